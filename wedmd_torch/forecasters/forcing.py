"""Control inputs over the time of a forecast."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..data.checks import announce
from ..data.gridding import BRIDGED_STEPS
from ..data.interpolation import interpolate, lagrange_weights
from ..data.record import Segment
from ..estimation.lift import Lift
from ..weak import Windows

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
    def through(cls, samples: Tensor, start: float, dt: float, windows: Windows) -> "Forcing | None":
        """The input through ``samples`` ``(O, T, m)``, as ``windows`` took it; None if there are no inputs."""
        if samples.shape[-1] == 0:
            return None
        if samples.shape[-2] == 1:
            samples = torch.cat([samples, samples], -2)
        # Long steps follow a slow input well, but a gradient asks for the effect of every sample.
        resolution = dt * (0.5 if samples.requires_grad else max(0.5, STEP_ANGLE / 2 / _pace(samples)))
        if windows.is_stepped or (windows.hold == "linear" and resolution < 2 * dt):
            knots = start + dt * torch.arange(samples.shape[-2], dtype=samples.dtype, device=samples.device)
            return Piecewise.at(knots, samples, windows)
        if windows.hold == "linear":
            return cls(samples.contiguous(), start, dt, resolution)
        return cls(_refined(samples, cls.REFINEMENT), start, dt / cls.REFINEMENT, resolution)

    def __call__(self, times: Tensor) -> Tensor:
        """``(..., O or 1, K)`` to ``(..., O, K, m)``. The first and last values are held outside."""
        last = self.values.shape[-2] - 1
        position = self._position(times.nan_to_num(self.start)).clamp_(0, last)
        index = position.long().clamp_max_(last - 1)
        return torch.lerp(self._rows(index), self._rows(index, 1), (position - index)[..., None])

    def _rows(self, index: Tensor, after: int = 0) -> Tensor:
        """The values so many ``after`` each ``index`` ``(..., O or 1, K)``."""
        values = self.values[..., after:, :]
        leading = np.broadcast_shapes(values.shape[:-2], index.shape[:-1])
        return values.expand(*leading, -1, -1).gather(-2, index[..., None].expand(*leading, -1, values.shape[-1]))

    def during(self, times: Tensor, duration: Tensor | float) -> tuple[Tensor, ...]:
        """The input at the start, in the middle and at the end of steps that begin at ``times``."""
        return self(torch.cat([times, times + duration / 2, times + duration], -1)).chunk(3, -2)

    def within(self, times: Tensor, duration: Tensor, places: Tensor) -> Tensor:
        """The input ``(..., O, P, m)`` at ``places`` ``(P,)``, shares of one step from ``times`` ``(..., O, 1)``."""
        return self(torch.addcmul(times, duration, places))

    def allowed(self, times: Tensor, duration: Tensor) -> Tensor:
        """As much of ``duration`` as a step from ``times`` may take without crossing a jump or a kink."""
        return duration

    def corners(self, horizon: float) -> Tensor:
        """The times 0 and ``horizon``, and between them those of the jumps and kinks."""
        return self.values.new_tensor([0.0, horizon])

    def even_step(self, longest: float) -> float | None:
        """A step of about ``longest`` or less, whose multiples cross no jump or kink; None if there is none."""
        return min(self.resolution, max(longest, self.step))

    def averaged(self, duration: float) -> Self:
        """An input that takes fewer steps to follow, and has the same means over ``duration``."""
        return self

    def shifted(self, origin: float) -> Self:
        """The same input on a clock whose time 0 is ``origin``."""
        return replace(self, start=self.start - origin)

    def _position(self, times: Tensor) -> Tensor:
        return (times - self.start) / self.step


@dataclass(frozen=True)
class Piecewise(Forcing):
    """``values`` at ``start + knots``, ``held`` until the next or joined by lines. ``step`` is the least gap."""

    knots: Tensor
    held: bool

    MOST_SUBSTEPS = 64

    @classmethod
    def at(cls, times: Tensor, samples: Tensor, windows: Windows) -> "Piecewise":
        """From ``samples`` ``(O, T, m)`` at two or more rising ``times``."""
        least, most = map(float, times.diff().aminmax())
        # A discrete step has the next input among its terms, where it needs it.
        return cls(samples.contiguous(), float(times[0]), least, most, times - times[0], windows.is_stepped)

    def __call__(self, times: Tensor) -> Tensor:
        if not self.held:
            return super().__call__(times)
        return self._rows(self._knots_until(times).clamp_min_(1) - 1)

    def during(self, times: Tensor, duration: Tensor | float) -> tuple[Tensor, ...]:
        return (self(times + duration / 2),) * 3 if self.held else super().during(times, duration)

    def within(self, times: Tensor, duration: Tensor, places: Tensor) -> Tensor:
        if not self.held:
            return super().within(times, duration, places)
        held = self(times.add(duration, alpha=0.5))
        return held.expand(*held.shape[:-2], len(places), -1)

    def allowed(self, times: Tensor, duration: Tensor) -> Tensor:
        after = self._knots_until(times)
        left = self.knots[after.clamp_max(len(self.knots) - 1)] + self.start - times
        return torch.where(after < len(self.knots), torch.minimum(duration, left), duration)

    def corners(self, horizon: float) -> Tensor:
        times, ends = self.knots + self.start, super().corners(horizon)
        return torch.cat([ends[:1], times[(times > EDGE * self.step) & (times < horizon - EDGE * self.step)], ends[1:]])

    def even_step(self, longest: float) -> float | None:
        step = float(self.knots[-1]) / (len(self.knots) - 1)
        if self.resolution - self.step > EDGE * step or abs(math.remainder(self.start, step)) > EDGE * step:
            return None
        return step / min(math.ceil(2 * step / longest), self.MOST_SUBSTEPS)

    def averaged(self, duration: float) -> Self:
        count = min(int(duration / self.resolution), len(self.knots) // 2)
        if count < 2 or not self.held:
            return self
        # A block begins at time 0, where the integration does.
        first = int(self._knots_until(self.knots.new_zeros(1)) - 1) % count
        values = torch.cat([self.values[..., first:, :], self.values[..., -1:, :].repeat_interleave(count, -2)], -2)
        values, knots = values.unfold(-2, count, count).mean(-1), self.knots[first::count]
        return replace(
            self,
            values=values[..., : len(knots), :].contiguous(),
            knots=knots.contiguous(),
            resolution=count * self.resolution,
        )

    def _knots_until(self, times: Tensor) -> Tensor:
        return torch.searchsorted(self.knots, (times + (EDGE * self.step - self.start)).contiguous())

    def _position(self, times: Tensor) -> Tensor:
        index = (self._knots_until(times) - 1).clamp_(0, len(self.knots) - 2)
        return index + (times - self.start - self.knots[index]) / (self.knots[index + 1] - self.knots[index])


def _refined(samples: Tensor, factor: int) -> Tensor:
    """``interpolate`` of even ``samples`` ``(..., T, m)`` at ``factor`` times their rate."""
    points = min(4, samples.shape[-2])
    fine = torch.arange((points - 1) * factor + 1, dtype=samples.dtype, device=samples.device)
    weights = lagrange_weights(fine[::factor].expand(len(fine), -1), fine)
    if points < 4:
        return weights @ samples
    count = samples.shape[-2] - 3
    stencils = torch.stack([samples[..., first : first + count, :] for first in range(4)], -1)
    inner = (stencils @ weights[factor : 2 * factor].T).mT.flatten(-3, -2)
    return torch.cat([weights[:factor] @ samples[..., :4, :], inner, weights[2 * factor :] @ samples[..., -4:, :]], -2)


def _pace(samples: Tensor) -> float:
    """The largest change in a step, as a share of the range. Folds ``(B, O, T, m)`` of one record share that."""
    changes, (low, high) = samples.diff(dim=-2).abs(), samples.aminmax(dim=-2)
    if samples.ndim == 4:
        low, high = low.amin((0, 1)), high.amax((0, 1))
    return max(1e-12, float((changes.amax((-2, -1)) / (high - low).amax(-1).clamp_min(1e-300)).amax()))


def as_batch(samples: Tensor) -> Tensor:
    """``([O,] T, ·)`` with its leading axis."""
    return samples if samples.ndim == 3 else samples[None]


def on_steps(at: Tensor, values: Tensor, steps: Tensor, hold: str, even: bool = True) -> Tensor:
    """Inputs ``values`` ``(..., Q, m)``, given at the rising positions ``at``, at the whole ``steps``.

    A held input is the first one given within its step, or else the last one before it.
    """
    if hold != "zero":
        rows = torch.searchsorted(at.contiguous(), steps).clamp_max(len(at) - 1)
        if torch.equal(at[rows], steps):
            return values[..., rows, :]
        return interpolate(at, values, steps, 4 if even and hold == "smooth" else 2)
    first, after = (torch.searchsorted(at.contiguous(), edge - 1e-3) for edge in (steps, steps + 1))
    chosen, latest = torch.minimum(first, after - 1).clamp_min(0), (after - 1).clamp_min(0)
    # After more than a step with no value, one in the middle of a step says when the input changed.
    sudden = (at[chosen] > steps + 1e-3) & (at[chosen] - at[(chosen - 1).clamp_min(0)] > 1 + 1e-3)
    if bool((values[..., torch.where(sudden, chosen - 1, latest), :] != values[..., chosen, :]).any()):
        message = "u changes within a sampling step, but the model holds it over each: the first value in it is used."
        announce(message)
    return values[..., chosen, :]


def inputs_at(forcing: Forcing | None, times: Tensor) -> Tensor | None:
    """``forcing(times)``, or None for a model without inputs."""
    return None if forcing is None else forcing(times)


@dataclass(frozen=True)
class GivenInputs:
    """Working inputs ``values`` ``([O,] Q, m)`` that the user gave, at rising ``positions`` ``(Q,)``."""

    positions: Tensor
    values: Tensor


def forcing_after(
    lift: Lift, windows: Windows, tail: Segment, steps: float, given: GivenInputs | None, later: list[Segment]
) -> Forcing | None:
    """The forcing of the states of ``tail``, whose last sample is at time 0, and of ``steps`` steps after it."""
    if tail.inputs.shape[-1] == 0:
        return None
    inputs = torch.cat([tail.inputs.double(), future_inputs(tail, steps, given, later, windows.hold)], -2)
    start = (lift.span - len(tail)) * windows.dt
    return Forcing.through(as_batch(lift.input_terms(inputs)), start, windows.dt, windows)


def future_inputs(segment: Segment, steps: float, given: GivenInputs | None, later: list[Segment], hold: str) -> Tensor:
    """The input ``([O,] ·, m)`` on the grid after ``segment``, for ``steps`` steps."""
    known = segment.inputs[..., -2:, :].double()
    at = torch.arange(1 - known.shape[-2], 1, dtype=known.dtype, device=known.device)
    if given is not None:
        past = int((given.positions <= segment.end - 1 + 1e-3).sum())
        at = torch.cat([at, given.positions[past:] - (segment.end - 1)])
        known = torch.cat([known, given.values[..., past:, :]], -2)
    grid = torch.arange(1, math.ceil(steps - EDGE) + 1, dtype=at.dtype, device=at.device)
    gaps = at[min(len(segment), 2) - 1 :].diff()
    longest = max(BRIDGED_STEPS[1], 2 * float(gaps[1:].median()) if len(gaps) > 1 else 0.0)
    if float(at[-1]) >= steps - BRIDGED_STEPS[0] * (given is not None) - EDGE and bool((gaps <= longest).all()):
        even = bool((gaps <= 3 * gaps.amin()).all()) if len(gaps) else True
        if hold == "zero":
            # The step that the last sample begins is under its recorded input.
            fresh = (at <= 0) | (at > 1 - 1e-3)
            at, known, last = at[fresh], known[..., fresh, :], min(len(segment), 2) - 1
            is_late = len(at) > last + 1 and float(at[last + 1]) > 2 - 1e-3
            if is_late and not torch.equal(known[..., last, :], known[..., last + 1, :]):
                message = "u is not given for the first steps after the last sample, so its last value is held there."
                announce(f"{message} Let the times and u run from the last sample on.")
            return on_steps(at, known, grid, hold)
        return on_steps(at, known, grid.clamp_max(float(at[-1]) + 1), hold, even) if len(grid) else known[..., :0, :]
    if not later:
        problem = "" if given is None else "; the u given leaves part of that stretch out"
        raise ValueError(
            "This model has control inputs: to forecast, pass u= with one row for each of the times, and let the "
            f"times run from the last sample on{problem}."
        )
    announce("The input is not known in a gap of the record; it is taken to change linearly.")
    ends = at.new_tensor([0, later[0].offset - segment.end + 1])
    around = torch.cat([segment.inputs[..., -1:, :], later[0].inputs[..., :1, :]], -2)
    return interpolate(ends, around.double(), grid.clamp_max(ends[1]))
