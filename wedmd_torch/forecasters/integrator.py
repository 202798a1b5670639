"""Paths of a batch of flows, each with a step size of its own, so that one that escapes does not stall the others."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..estimation.runge_kutta import CLASSICAL, Rule, Slope, hermite
from ..weak.columns import as_columns, from_columns
from .forcing import STEP_ANGLE, Forcing, Piecewise

# The longest classical step whose error is controlled, in radians of the motion.
LONGEST_ANGLE = 1.2 * STEP_ANGLE
SAFETY = 0.85


@dataclass(frozen=True)
class StepControl:
    """The local error allowed, the multiple of the scale that is an escape, and steps allowed per radian.

    A held input may be replaced by its means over ``averaging`` radians. The batch is made of so many ``teams``, and
    one is given up once more than the share ``most_escapes`` of its paths has escaped.
    Saved models keep their forecasts under the classical ``rule``.
    """

    tolerance: float
    escape: float = 1e6
    effort: float = 1000.0
    most_steps: int = 1_000_000
    averaging: float = 0.0
    most_escapes: float = 1.0
    teams: int = 1
    rule: Rule = CLASSICAL


def is_differentiated(x: Tensor, forcing: Forcing | None) -> bool:
    """Whether a gradient is asked for, by the start or by the input."""
    return x.requires_grad or (forcing is not None and forcing.values.requires_grad)


def integrate(
    field: Slope, x: Tensor, leads: Tensor, forcing: Forcing | None, rate: float, scale: Tensor, control: StepControl
) -> Tensor:
    """From states ``(B, O, n)`` at time 0 to ``(B, O, len(leads), n)``; NaN after an escape.

    ``field`` takes states and inputs as columns, and ``scale`` is ``(n,)`` or ``(B, n)``. Where the input jumps or
    bends, steps are short whatever the rule, and the classical one has the fewest stages.
    """
    horizon, is_broken = float(leads.amax()), isinstance(forcing, Piecewise)
    rule = CLASSICAL if is_broken else control.rule
    quantised, resolved = (
        is_broken or is_differentiated(x, forcing),
        math.inf if forcing is None else forcing.resolution,
    )
    shortest = min(LONGEST_ANGLE / rate, resolved)
    largest, x, scale = rule.longest * shortest, as_columns(x), as_columns(scale.view(-1, 1, x.shape[-1]))
    t, places = torch.zeros_like(x[:1]), x.new_tensor([0, *rule.places])
    h = torch.full_like(t, min(largest, control.tolerance ** (1 / rule.order) / rate))
    slope = field(x, None if forcing is None else forcing(t[0, ..., None])[..., 0, :].permute(2, 0, 1))
    bound = control.escape * torch.maximum(scale, x.detach().abs())
    path, drives, next_look = [(t, x, slope, slope, slope)], None, 0.0
    budget = 64 + math.ceil(control.effort * horizon * max(rate, STEP_ANGLE / shortest))
    # Errors are measured in units at which a step stays as long as it is.
    unit, limit = control.tolerance / rule.caution * SAFETY**rule.order, SAFETY**-rule.order
    for done in range(min(budget, control.most_steps)):
        if done % 4 == 0:
            size, is_due = x.detach().abs(), t < horizon
            is_sound = (size < bound).all(0, keepdim=True) & (h > 1e-7 / rate)
            active = is_due & is_sound
            if done >= next_look:
                escaped = (is_due & ~is_sound).view(control.teams, -1).double().mean(1, keepdim=True)
                active = (active.view(control.teams, -1) & (escaped <= control.most_escapes)).view_as(t)
                if (left := float(torch.where(active, horizon - t, 0.0).amax())) == 0:
                    break
                # No member arrives before the last could at the longest steps, so there is no need to ask sooner.
                next_look = done + min(left / largest, 8 + done / 2)
            h, allowed = h * active, unit * (scale + size)
        taken = h
        if forcing is not None:
            taken = forcing.allowed(t, h)
            within = forcing.within(t[0, ..., None], taken[0, ..., None], places)
            start, *drives = within.permute(2, 3, 0, 1).clone(memory_format=torch.contiguous_format)
            slope = field(x, start) if is_broken else slope
        step = rule.step(field, x, slope, taken, drives)
        error = (step.error.detach() / allowed).abs_().amax(0, keepdim=True).nan_to_num_(1e4)
        good = error <= limit
        t, x = torch.addcmul(t, taken, good), step.moved.where(good, x)
        path.append((t, x, slope, slope := step.arriving.where(good, slope), step.bulge))
        wanted = error.pow_(-1 / rule.order).clamp_(0.2, 3.0).mul_(taken).clamp_max_(largest)
        if quantised:
            # Steps that stay as they are under a small change make the gradient that of the result itself.
            wanted = wanted.div_(largest).log2_().floor_().exp2_().mul_(largest)
        h = wanted if taken is h else torch.where(good & (taken < h), h, wanted)
    times, *columns = (torch.stack(column, 1) for column in zip(*path, path[-1], strict=True))
    states, leaving, arriving, bulges = (from_columns(column).movedim(0, 2) for column in columns)
    times, at = times[0].movedim(0, 2).clone(memory_format=torch.contiguous_format), leads.repeat(*x.shape[1:], 1)
    values = hermite(times, states, leaving[:, :, 1:], arriving[:, :, 1:], at, bulges[:, :, 1:])
    return torch.where(leads[:, None] <= t[0, ..., None, None], values, torch.nan)
