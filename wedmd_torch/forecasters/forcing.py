"""Control inputs over the time of a forecast."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.checks import FitWarning
from ..data.gridding import BRIDGED_STEPS
from ..data.interpolation import interpolate
from ..data.record import Segment
from ..estimation.lift import Lift

# Positions this close to a sample, in steps, are on it.
EDGE = 1e-6
# The largest Runge-Kutta step of fixed size, in radians of the motion.
STEP_ANGLE = 0.25


@dataclass(frozen=True)
class Forcing:
    """Input terms ``values`` ``([B,] O or 1, T, m)`` at times ``start``, ``start + step``, ….

    ``resolution`` is the longest integration step that still follows them.
    """

    values: Tensor
    start: float
    step: float
    resolution: float

    REFINEMENT = 4

    @classmethod
    def through(cls, samples: Tensor, start: float, dt: float) -> "Forcing | None":
        """A smooth input through ``samples`` ``(O, T, m)``; None if there are no inputs."""
        if samples.shape[-1] == 0:
            return None
        if samples.shape[-2] == 1:
            samples = torch.cat([samples, samples], -2)
        fine = torch.arange((samples.shape[-2] - 1) * cls.REFINEMENT + 1, device=samples.device).double()
        values = interpolate(fine[:: cls.REFINEMENT], samples, fine).contiguous()
        rows = samples.flatten(0, -2)
        pace = float(samples.diff(dim=-2).abs().amax() / (rows.amax(0) - rows.amin(0)).amax().clamp_min(1e-300))
        return cls(values, start, dt / cls.REFINEMENT, dt * max(0.5, STEP_ANGLE / 2 / max(pace, 1e-12)))

    def __call__(self, times: Tensor) -> Tensor:
        """``(..., O or 1, K)`` to ``(..., O, K, m)``. The first and last values are held outside."""
        last = self.values.shape[-2] - 1
        position = ((times - self.start) / self.step).nan_to_num(0.0).clamp(0, last)
        index = position.long().clamp_max(last - 1)
        rows = self.values.flatten(0, -2)
        first = torch.arange(0, len(rows), last + 1, device=times.device).view(*self.values.shape[:-2], 1)
        return torch.lerp(rows[first + index], rows[first + index + 1], (position - index)[..., None])


def inputs_at(forcing: Forcing | None, times: Tensor) -> Tensor | None:
    """``forcing(times)``, or None for a model without inputs."""
    return None if forcing is None else forcing(times)


@dataclass(frozen=True)
class GivenInputs:
    """Working inputs ``values`` ``(Q, m)`` that the user gave, at rising ``positions`` ``(Q,)``."""

    positions: Tensor
    values: Tensor


def forcing_after(
    lift: Lift, tail: Segment, dt: float, steps: float, given: GivenInputs | None, later: list[Segment]
) -> Forcing | None:
    """The forcing of the states of ``tail``, whose last sample is at time 0, and of ``steps`` steps after it."""
    if tail.inputs.shape[1] == 0:
        return None
    inputs = torch.cat([tail.inputs.double(), _future_inputs(tail, steps, given, later)])
    return Forcing.through(lift.input_embedding(inputs)[None], (lift.span - len(tail)) * dt, dt)


def _future_inputs(segment: Segment, steps: float, given: GivenInputs | None, later: list[Segment]) -> Tensor:
    """The input on the grid after ``segment``, for ``steps`` steps."""
    known = segment.inputs[-2:].double()
    at = torch.arange(1 - len(known), 1, dtype=known.dtype, device=known.device)
    if given is not None:
        ahead = given.positions > segment.end - 1 + 1e-3
        at, known = (
            torch.cat([at, given.positions[ahead] - (segment.end - 1)]),
            torch.cat([known, given.values[ahead]]),
        )
    grid = torch.arange(1, math.ceil(steps - EDGE) + 1, dtype=at.dtype, device=at.device)
    gaps = at[at >= 0].diff()
    longest = max(BRIDGED_STEPS[1], 2 * float(gaps[1:].median()) if len(gaps) > 1 else 0.0)
    if float(at[-1]) >= steps - BRIDGED_STEPS[0] * (given is not None) - EDGE and bool((gaps <= longest).all()):
        even = bool((gaps <= 3 * gaps.amin()).all()) if len(gaps) else True
        return interpolate(at, known, grid.clamp_max(float(at[-1]) + 1), 4 if even else 2) if len(grid) else known[:0]
    if not later:
        problem = "" if given is None else "; the u given leaves part of that stretch out"
        raise ValueError(
            "This model has control inputs: to forecast, pass u= with one row for each of the times, and let the "
            f"times run from the last sample on{problem}."
        )
    warnings.warn("The input is not known in a gap of the record; it is taken to change linearly.", FitWarning, 2)
    ends = at.new_tensor([0, later[0].offset - segment.end + 1])
    return interpolate(ends, torch.cat([segment.inputs[-1:], later[0].inputs[:1]]).double(), grid.clamp_max(ends[1]))
