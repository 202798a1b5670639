"""Explicit Runge-Kutta steps in few operations: each slope is added to all later stages at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

Slope = Callable[[Tensor, Tensor | None], Tensor]


class Step(NamedTuple):
    """The state that a step ``moved`` to, the slope ``arriving`` there, and an estimate of its ``error``.

    At the share θ of the step, the path lies θ²(1 − θ)² ``bulge`` off the cubic through its ends and their slopes.
    """

    moved: Tensor
    arriving: Tensor
    error: Tensor
    bulge: Tensor


@dataclass(frozen=True)
class Rule:
    """The ``places`` of the stages after the first, and for each the weights of the slopes before it.

    The last stage is the end of the step. ``error`` and ``bulge`` weigh all slopes, and the error is of ``order``
    in the length of the step. That length should stay below ``longest`` times what the classical rule may take.
    With its estimate times ``caution``, a whole path errs by less than the classical rule's at the same tolerance.
    """

    places: tuple[float, ...]
    stages: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]
    bulge: tuple[float, ...]
    order: int
    longest: float
    caution: float

    def step(self, field: Slope, x: Tensor, slope: Tensor, h: Tensor, drives: Sequence[Tensor] | None = None) -> Step:
        """From ``x`` and its ``slope``, by ``h``, which has as many axes. ``drives`` are the inputs at ``places``."""
        weights, starts = _tables(self, x.ndim, x.dtype, x.device)
        first, *later = (weights * h).unbind(0)
        sums = torch.addcmul(starts * x, first, slope)
        for stage, weight in enumerate(later):
            slope = field(sums[stage], None if drives is None else drives[stage])
            sums = torch.addcmul(sums, weight, slope)
        return Step(sums[-3], slope, sums[-2], sums[-1])


@lru_cache(maxsize=32)
def _tables(rule: Rule, axes: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """What each slope adds to each stage, to the error and to the bulge; and which of those begin at the state."""
    rows = [(*row, *[0.0] * (len(rule.error) - len(row))) for row in (*rule.stages, rule.error, rule.bulge)]
    with torch.inference_mode(False):  # They must still serve a later backward pass.
        weights, starts = (
            torch.tensor(table, dtype=dtype, device=device) for table in (rows, [1.0] * len(rule.stages) + [0.0] * 2)
        )
        return weights.T.reshape(-1, len(rows), *[1] * axes), starts.view(-1, *[1] * axes)


CLASSICAL = Rule(
    places=(1 / 2, 1 / 2, 1, 1),
    stages=((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    error=(0, 0, 0, 1 / 6, -1 / 6),
    bulge=(),
    order=4,
    longest=1.0,
    caution=1.0,
)
# Dormand and Prince, "A family of embedded Runge-Kutta formulae" (1980), with Shampine's interpolant (1986).
DORMAND_PRINCE = Rule(
    places=(1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1),
    stages=(
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    error=(71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
    bulge=(
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ),
    order=5,
    longest=2.5,
    caution=2.5,
)


def classical_step(
    field: Slope, x: Tensor, slope: Tensor, h: Tensor, middle: Tensor | None = None, end: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The end of a ``CLASSICAL`` step, and its last stage, in the least arithmetic: for many states at once."""
    half = h / 2
    second = field(torch.addcmul(x, half, slope), middle)
    third = field(torch.addcmul(x, half, second), middle)
    fourth = field(torch.addcmul(x, h, third), end)
    return torch.addcmul(x, h, torch.add(slope + fourth, second + third, alpha=2), value=1 / 6), fourth


def hermite(
    times: Tensor, states: Tensor, leaving: Tensor, arriving: Tensor, at: Tensor, bulges: Tensor | None = None
) -> Tensor:
    """The piecewise cubic through ``states`` ``(..., K, n)`` at ``times`` ``(..., K)``.

    ``leaving`` and ``arriving`` ``(..., K − 1, n)`` are the slopes at the two ends of each piece. The ``bulges`` of
    the steps make it a quartic.
    """
    left = torch.searchsorted(times.contiguous(), at.contiguous()).clamp(1, times.shape[-1] - 1)[..., None] - 1
    t0, t1 = (times[..., None].gather(-2, index) for index in (left, left + 1))
    left = left.expand(*left.shape[:-1], states.shape[-1])
    x0, x1, s0, s1 = (column.gather(-2, left) for column in (states, states[..., 1:, :], leaving, arriving))
    h = t1 - t0
    part = (at[..., None] - t0) / torch.where(h > 0, h, 1.0)
    rise = x1 - x0
    bend = torch.lerp(h * s0 - rise, rise - h * s1, part)
    if bulges is not None:
        bend = torch.addcmul(bend, part * (1 - part), bulges.gather(-2, left))
    return torch.addcmul(x0, part, torch.addcmul(rise, 1 - part, bend))
