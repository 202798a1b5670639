"""The weak equations of a record, assembled in pieces and merged into one small triangular factor.

Fitting in memory, in chunks and across processes are all the same merge. It keeps the accuracy of a QR
of all rows, and never holds more than one piece of the lifted record.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.checks import all_finite
from ..data.record import Segment
from ..dictionaries import PolynomialDictionary
from ..weak import Windows
from .lift import Lift, Signals
from .merging import RunningFactor
from .regression import triangular_factor

# Values in one lifted piece: a CPU wants it in cache, an accelerator wants few launches.
PIECE_VALUES = {"cpu": 1 << 21}
ACCELERATOR_PIECE_VALUES = 1 << 25
# On its way into the factor, a window's row takes the memory of about so many lifted samples.
ROW_COPIES = 6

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


class _Integrals(NamedTuple):
    """Weak equations with each column once, as it was computed. ``order`` picks those of ``WeakRows``."""

    matrix: Tensor
    order: tuple[int, ...]
    widths: tuple[int, ...]

    def arranged(self, count: int | None = None) -> WeakRows:
        """The equations themselves, or ``count`` of them if ``matrix`` is a factor."""
        matrix = self.matrix.gather(1, _index(self.order, self.matrix.device).expand(len(self.matrix), -1))
        return WeakRows(matrix, self.widths, matrix.new_full((), len(matrix) if count is None else count))


@lru_cache(maxsize=128)
def _index(order: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # It must still serve a later backward pass.
        return torch.tensor(order, device=device)


def _integrals(lift: Lift, windows: Windows, signals: Signals) -> _Integrals:
    v, z, w = signals
    blocks: list[Tensor] = []

    def placed(block: Tensor) -> list[list[int]]:
        """Add the columns of ``block`` ``(K, kinds, C)``, and say where each kind is."""
        first, (kinds, size) = sum(earlier.shape[1] for earlier in blocks), block.shape[1:]
        blocks.append(block.flatten(1))
        return [list(range(first + kind * size, first + (kind + 1) * size)) for kind in range(kinds)]

    observables = lift.observables(z)
    G, D, *past = columns = placed(lifted := windows.integrals(observables))
    if lift.embedding.is_identity and isinstance(lift.dictionary, PolynomialDictionary):
        own, terms = lifted, lift.dictionary.linear_terms
    else:
        own = windows.integrals(z if lift.embedding.is_identity else torch.cat([z, v], -1))
        columns, terms = placed(own), list(range(own.shape[2]))
    states, channels = terms[: z.shape[-1]], terms[-v.shape[-1] :]
    Z = past[0] if past else []
    if w.shape[-1]:
        forced = windows.integrate_forced(lambda a, b: lift.forced(z[a], observables[a], w[b]), len(z))
        G = G + placed(forced[:, None])[0]
    if w.shape[-1] and past:
        # An input is not driven by the noise, so it is its own instrument.
        present = windows.integrate(w)[0] / windows.mass
        Z = Z + placed(lift.forced(own[:, 2, states], lifted[:, 2], present)[:, None])[0]
    order = [G, Z, D, [columns[1][term] for term in states], [columns[0][term] for term in channels]]
    matrix = torch.cat(blocks, 1) if len(blocks) > 1 else blocks[0]
    return _Integrals(matrix, tuple(column for block in order for column in block), tuple(map(len, order)))


def weak_rows(lift: Lift, windows: Windows, signals: Signals) -> WeakRows:
    """One row for each window of ``signals`` ``(T, ·)``."""
    return _integrals(lift, windows, signals).arranged()


def row_pieces(
    lift: Lift, windows: Windows, segments: list[Segment], encode: Encoder | None = None
) -> Iterator[WeakRows]:
    """The rows of all windows of ``segments``, in order, a piece at a time.

    Long segments are cut and short ones are joined; windows that would cross a joint are left out. ``encode``
    takes a piece of a segment to working channels.
    """
    return (piece.arranged() for piece in _pieces(lift, windows, segments, encode))


def _pieces(lift: Lift, windows: Windows, segments: list[Segment], encode: Encoder | None) -> Iterator[_Integrals]:
    needed = windows.width + lift.span - 1
    segments = [segment for segment in segments if len(segment) >= needed]
    if not segments:
        return
    prepare = encode or (lambda segment: segment)
    probe = lift.of(prepare(segments[0].cut(0, segments[0].offset + lift.span)))
    breadth = lift.regressors(probe.z, probe.w).shape[-1] + segments[0].values.shape[1]
    values = PIECE_VALUES.get(probe.z.device.type, ACCELERATOR_PIECE_VALUES)
    capacity = values // max(breadth, 32) // max(windows.stride, ROW_COPIES)
    # Pieces overlap by a window, and each is merged with a square factor: both must stay small beside it.
    capacity = max(capacity, 4 * needed // windows.stride, 1)
    capacity = max(capacity, min(8 * breadth, 8 * values // breadth // windows.stride))
    capacity += -capacity % windows.per_tile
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


def _joined(lift: Lift, windows: Windows, pieces: list[Signals]) -> _Integrals:
    if len(pieces) == 1:
        return _integrals(lift, windows, pieces[0])
    # Every piece is one window longer than a whole number of strides, so one filler brings the next in step.
    filler = -windows.width % windows.stride
    columns = zip(*pieces, strict=True)
    joined = (torch.cat([x for part in parts for x in (part, part[-1:].expand(filler, -1))]) for parts in columns)
    equations = _integrals(lift, windows, Signals(*joined))
    rows, first = [], 0
    for piece in pieces:
        rows.append(np.arange(first, first + windows.count(len(piece.z))))
        first += (len(piece.z) + filler) // windows.stride
    kept = torch.tensor(np.concatenate(rows), device=equations.matrix.device)
    return equations._replace(matrix=equations.matrix.index_select(0, kept))


def all_rows(lift: Lift, windows: Windows, segments: list[Segment]) -> WeakRows:
    """Every row at once, for a record known to be short."""
    pieces = list(row_pieces(lift, windows, segments))
    if len(pieces) == 1:
        return pieces[0]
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
    running, piece = RunningFactor(), None
    for piece in _pieces(lift, windows, segments, encode):
        running.add(piece.matrix)
    if piece is not None:
        factor = piece._replace(matrix=running.factor()).arranged(running.count).merged(factor)
    if factor is not None and not all_finite(factor.matrix):
        raise ValueError("The dictionary gave NaN or inf on these samples. Scale them, or lower its order.")
    return factor
