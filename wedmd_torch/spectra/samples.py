"""The weak equations of a record in time order, with what it takes to cancel their measurement noise.

Integrated alone, the even samples give ``whole + alternating`` and the odd ones ``whole − alternating``, where
``alternating`` comes from the samples with every other sign turned. White noise is independent between the two halves,
so their cross-product, which is that of ``whole`` less that of ``alternating``, holds none of it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.record import Record, Segment
from ..estimation.factors import weak_rows
from ..estimation.lift import Lift, map_regressors
from ..estimation.operator import Operator
from ..weak.windows import OVERLAP, Windows

MOST_VALUES = 1 << 21
MOST_SEGMENTS = 512
END_SAMPLES = 512
PIECE_VALUES = 1 << 20


@dataclass(frozen=True)
class WeakSamples:
    """``G`` and ``D`` ``(2, K, r)`` of r observables: first ``whole``, then ``alternating``. D holds the inputs' part.

    Attributes:
        segment: ``(K,)``, rising numbers. Neighbouring rows of one segment are ``step`` apart.
        step: that time.
        spread: the standard deviation of a test function seen as a density, in rows.
        windows: those of the fit.
        starts, ends: ``(S, r)``, the observables at the first sample of each segment, and ``(·, r)`` at their last few.
    """

    G: Tensor
    D: Tensor
    segment: Tensor
    step: float
    spread: float
    windows: Windows
    starts: Tensor
    ends: Tensor

    @classmethod
    def of(cls, record: Record, lift: Lift, windows: Windows, operator: Operator) -> "WeakSamples":
        """The coordinates s of ``operator`` on ``record``, or on as much of it as is cheap to hold."""
        windows = replace(windows, instrument=0, overlap=OVERLAP)
        size, rank = operator.basis.shape
        needed = windows.width + lift.span - 1
        usable = [segment for segment in record.segments if len(segment) >= needed]
        usable = usable[:: -(-len(usable) // MOST_SEGMENTS) or 1]
        budget = max(MOST_VALUES // rank, 4 * rank) * windows.stride + len(usable) * needed
        basis = operator.unblur @ operator.basis
        gains = map_regressors(operator.unblur, operator.rates, lift.bilinear)[size:]
        count = max(PIECE_VALUES // len(operator.rates), 4 * needed) // windows.stride
        parts, numbers = [basis.new_zeros(2, 2, 0, rank)], [torch.zeros(0, dtype=torch.long, device=basis.device)]
        for number, segment in enumerate(replace(record, segments=usable).latest(budget, needed).segments):
            for start in range(segment.offset, segment.end - needed + 1, count * windows.stride):
                G, D = _split_rows(lift, windows, segment.cut(start, start + (count - 1) * windows.stride + needed))
                parts.append(torch.stack([G[..., :size] @ basis, D @ basis + G[..., size:] @ gains]))
                numbers.append(numbers[0].new_full(G.shape[1:2], number))
        G, D = torch.cat(parts, 2)
        last = lift.span + max(1, END_SAMPLES // max(1, len(usable)))
        edges = [
            [s.cut(0, s.offset + lift.span) for s in usable],
            [s.cut(s.end - min(last, lift.span + len(s) // 2), s.end) for s in usable],
        ]
        starts, ends = (
            torch.cat([basis[:0], *(lift.observables(lift.of(part).z) @ basis for part in cuts)]) for cuts in edges
        )
        step, spread = windows.stride * record.dt, windows.spread / windows.stride
        return cls(G, D, torch.cat(numbers), step, spread, windows, starts, ends)

    @property
    def independent(self) -> float:
        """What the overlapping rows are worth, counted in independent ones."""
        return len(self.segment) / max(1.0, 2 * math.sqrt(math.pi) * self.spread)

    def combined(self, vectors: Tensor) -> "WeakSamples":
        """The equations of the observables ``s @ vectors``, for complex ``vectors`` ``(r, q)``."""
        parts = self.G, self.D, self.starts, self.ends
        G, D, starts, ends = (torch.complex(rows @ vectors.real, rows @ vectors.imag) for rows in parts)
        return replace(self, G=G, D=D, starts=starts, ends=ends)

    def tuned(self, frequencies: Tensor) -> "WeakSamples":
        """Each column turned back at its angular frequency ``(r,)``, so that ``smoothed`` passes a band around it."""
        times = self.step * torch.arange(len(self.segment), dtype=frequencies.dtype, device=frequencies.device)
        turn = torch.exp(-1j * times[:, None] * frequencies)
        return replace(self, G=self.G * turn, D=self.D * turn)

    def smoothed(self, half_width: int) -> "WeakSamples":
        """Local means of the rows, over ``half_width`` to either side: the equations of wider test functions."""
        bump = Windows(1.0, half_width, overlap=0.75)
        count = bump.count(len(self.segment))
        first, last = (self.segment[shift :: bump.stride][:count] for shift in (0, bump.width - 1))

        def mean(rows: Tensor) -> Tensor:
            if count == 0:
                return rows[:, :0]
            if not rows.is_complex():
                return bump.integrate(rows)[0][:, first == last] / bump.mass
            return torch.view_as_complex(mean(torch.view_as_real(rows).flatten(-2)).unflatten(-1, (-1, 2)).contiguous())

        spread = math.hypot(self.spread, bump.spread) / bump.stride
        segment, step = first[first == last], self.step * bump.stride
        return replace(self, G=mean(self.G), D=mean(self.D), segment=segment, step=step, spread=spread)


def _split_rows(lift: Lift, windows: Windows, segment: Segment) -> tuple[Tensor, Tensor]:
    """G ``(2, K, F)`` of the regressors and D ``(2, K, N)`` of the observables."""
    signals = lift.of(segment)
    whole = weak_rows(lift, windows, signals)
    signs = 1 - 2 * (torch.arange(segment.offset, segment.end, device=signals.z.device) % 2)[:, None]
    z, w = signals.z, signals.w if signals.w.shape[-1] else None
    if lift.span == 1:
        turned = (lift.regressors(z, w) - lift.regressors(z.mean(0).expand_as(z), w)) * signs
    else:
        # Delay states share their samples, so the signs go on those. The dictionary follows to first order.
        values = segment.values.double()
        nudge = 1e-3 * lift.embedding((values - values.mean(0)) * signs)
        turned = (lift.regressors(z + nudge, w) - lift.regressors(z - nudge, w)) / 2e-3
    G, D = windows.integrate(turned)
    return torch.stack([whole.G, G]), torch.stack([whole.D, D[:, : whole.D.shape[1]]])
