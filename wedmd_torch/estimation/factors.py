"""The weak equations of a record, assembled in pieces and merged into one small triangular factor.

Fitting in memory, in chunks and across processes are all the same merge. It never squares the condition
number, and never holds more than one piece of the lifted record.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.checks import all_finite
from ..data.record import Segment
from ..dictionaries import PolynomialDictionary
from ..weak import Windows
from .lift import Lift, Signals
from .regression import triangular_factor

# Values in one lifted piece: a CPU wants it in cache, an accelerator wants few launches.
PIECE_VALUES = {"cpu": 1 << 20}
ACCELERATOR_PIECE_VALUES = 1 << 25

Encoder = Callable[[Segment], Segment]


@dataclass(frozen=True)
class WeakRows:
    """``count`` weak equations as the rows of ``matrix`` ``(..., rows, columns)``, or a factor of those rows.

    ``widths`` cuts the columns into G of the regressors, their instruments Z (none for least squares), D of
    the observables, D of the state and G of the channels.
    """

    matrix: Tensor
    widths: tuple[int, ...]
    count: Tensor

    @property
    def G(self) -> Tensor:
        return self._block(0)

    @property
    def Z(self) -> Tensor:
        return self._block(1)

    @property
    def D(self) -> Tensor:
        return self._block(2)

    @property
    def state_D(self) -> Tensor:
        return self._block(3)

    @property
    def channel_G(self) -> Tensor:
        return self._block(4)

    def _block(self, number: int) -> Tensor:
        return self.matrix.narrow(-1, sum(self.widths[:number]), self.widths[number])

    def merged(self, other: "WeakRows | None") -> "WeakRows":
        """A square factor that stands for the rows of both."""
        if other is None:
            return replace(self, matrix=triangular_factor(self.matrix))
        rows = torch.cat([other.matrix, self.matrix], -2)
        return WeakRows(triangular_factor(rows), self.widths, self.count + other.count)

    def restricted(self, terms: list[int], states: int, bilinear: bool) -> "WeakRows":
        """The equations that a dictionary of only these ``terms``, on the first ``states`` states, would give."""
        regressors, instruments, size, _, channels = self.widths
        if bilinear:
            kept = [block + term for block in range(0, regressors, size) for term in terms]
        else:
            kept = terms + list(range(size, regressors))
        blocks = [kept, kept if instruments else [], terms, list(range(states)), list(range(channels))]
        columns = [sum(self.widths[:number]) + i for number, block in enumerate(blocks) for i in block]
        return WeakRows(self.matrix[..., columns], tuple(map(len, blocks)), self.count)


def weak_rows(lift: Lift, windows: Windows, signals: Signals) -> WeakRows:
    """One row for each window of ``signals`` ``(T, ·)``."""
    v, z, w = signals
    observables = lift.observables(z)
    G, D, *past = lifted = windows.integrate(observables)
    if lift.embedding.is_identity and isinstance(lift.dictionary, PolynomialDictionary):
        targets = [matrix[:, lift.dictionary.linear_terms] for matrix in lifted]
    else:
        targets = list(windows.integrate(z if lift.embedding.is_identity else torch.cat([z, v], -1)))
    Z = past[0] if past else G[:, :0]
    if w.shape[-1]:
        G = torch.cat([G, windows.integrate_forced(lambda a, b: lift.forced(z[a], observables[a], w[b]), len(z))], -1)
    if w.shape[-1] and past:
        # An input is not driven by the noise, so it is its own instrument.
        present = windows.integrate(w)[0] / windows.mass
        Z = torch.cat([Z, lift.forced(targets[2][:, : z.shape[-1]], Z, present)], -1)
    blocks = [G, Z, D, targets[1][:, : z.shape[-1]], targets[0][:, -v.shape[-1] :]]
    matrix = torch.cat(blocks, -1)
    return WeakRows(matrix, tuple(block.shape[-1] for block in blocks), matrix.new_full((), len(matrix)))


def row_pieces(
    lift: Lift, windows: Windows, segments: list[Segment], encode: Encoder | None = None
) -> Iterator[WeakRows]:
    """The rows of all windows of ``segments``, in order, a piece at a time.

    Long segments are cut and short ones are joined; windows that would cross a joint are left out. ``encode``
    takes a piece of a segment to working channels.
    """
    needed = windows.width + lift.span - 1
    segments = [segment for segment in segments if len(segment) >= needed]
    if not segments:
        return
    prepare = encode or (lambda segment: segment)
    probe = lift.of(prepare(segments[0].cut(0, segments[0].offset + lift.span)))
    breadth = lift.regressors(probe.z, probe.w).shape[-1] + segments[0].values.shape[1]
    values = PIECE_VALUES.get(probe.z.device.type, ACCELERATOR_PIECE_VALUES)
    # Pieces overlap by a window, and each is merged with a square factor: both must stay small beside it.
    capacity = max(values // max(breadth, 32) // windows.stride, 4 * needed // windows.stride, 1)
    capacity = max(capacity, min(8 * breadth, 8 * values // breadth // windows.stride))
    waiting: list[Signals] = []
    filled = 0
    for segment in segments:
        total = windows.count(len(segment) - lift.span + 1)
        for first in range(0, total, capacity):
            count = min(capacity, total - first)
            if waiting and filled + count > capacity:
                yield _joined(lift, windows, waiting)
                waiting, filled = [], 0
            start = segment.offset + first * windows.stride
            waiting.append(lift.of(prepare(segment.cut(start, start + (count - 1) * windows.stride + needed))))
            filled += count + windows.width // windows.stride
    yield _joined(lift, windows, waiting)


def _joined(lift: Lift, windows: Windows, pieces: list[Signals]) -> WeakRows:
    if len(pieces) == 1:
        return weak_rows(lift, windows, pieces[0])
    # Every piece is one window longer than a whole number of strides, so one filler brings the next in step.
    filler = -windows.width % windows.stride
    columns = zip(*pieces, strict=True)
    joined = (torch.cat([x for part in parts for x in (part, part[-1:].expand(filler, -1))]) for parts in columns)
    equations = weak_rows(lift, windows, Signals(*joined))
    rows, first = [], 0
    for piece in pieces:
        rows.append(torch.arange(first, first + windows.count(len(piece.z)), device=piece.z.device))
        first += (len(piece.z) + filler) // windows.stride
    matrix = equations.matrix[torch.cat(rows)]
    return WeakRows(matrix, equations.widths, matrix.new_full((), len(matrix)))


def all_rows(lift: Lift, windows: Windows, segments: list[Segment]) -> WeakRows:
    """Every row at once, for a record known to be short."""
    pieces = list(row_pieces(lift, windows, segments))
    matrix = torch.cat([piece.matrix for piece in pieces])
    return WeakRows(matrix, pieces[0].widths, matrix.new_full((), len(matrix)))


def factorise(
    lift: Lift,
    windows: Windows,
    segments: list[Segment],
    encode: Encoder | None = None,
    factor: WeakRows | None = None,
) -> WeakRows | None:
    """Merge the windows of ``segments`` into ``factor``. None if there are no windows at all."""
    for piece in row_pieces(lift, windows, segments, encode):
        factor = piece.merged(factor)
    if factor is not None and not all_finite(factor.matrix):
        raise ValueError("The dictionary gave NaN or inf on these samples. Scale them, or lower its order.")
    return factor
