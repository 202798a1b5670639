"""The spread of a tracked forecast, from many paths.

Each is drawn with a replicate of the fit (parameter noise), a state from the filter (state noise), Brownian kicks
(process noise) and measurement noise.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..estimation.noise import covariance_root
from ..weak.columns import as_columns, from_columns
from .base import Request
from .engine import Engine
from .forcing import STEP_ANGLE, Forcing, inputs_at
from .timeline import recent
from .tracking import Tracker

PATHS = 1024
# Radians of the motion between Brownian kicks. Wider steps inflate the spread where the drift is stiff.
KICK_ANGLE = 0.05
# Paths stop at each of so many leads. Of more, they pass those that are close together.
EVERY_LEAD = 32
# Kicks are prepared so many values at a time.
DRAWN_VALUES = 1 << 16


def stops(leads: Tensor, tracker: Tracker) -> list[int]:
    """The rows of the rising ``leads`` between which widths are straight, within the scatter of ``PATHS`` paths."""
    if len(leads) <= EVERY_LEAD:
        return list(range(len(leads)))
    rows = {lead: row for row, lead in enumerate(leads.tolist())}
    first, *others = rows
    kept, longest = [first], STEP_ANGLE / (tracker.rate * tracker.dt)
    for lead, following in pairwise(others):
        # Early on, a width grows like the root of the lead.
        if following - kept[-1] > min(longest, kept[-1] / 2):
            kept.append(lead)
    return [rows[lead] for lead in kept + others[-1:]]


def path_quantiles(
    engine: Engine, single: Tracker, request: Request, level: float, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The ends ``(Q, d)``, in the user's units, of the central share ``level`` of paths around ``single``."""
    (segments, positions, given, _), fitted, sde = request, engine.fitted, engine.is_polynomial_sde
    scattered = engine.replicates
    if not bool(scattered.drift.isfinite().all()):
        raise ValueError("The record is too short to measure the error of the fit, so there is no interval.")
    count = len(scattered.drift)
    scattered = replace(scattered, readout=single.operator.readout.expand(count, -1, -1))
    tracker = replace(single, operator=scattered)
    segment = [part for part in segments if len(part) >= fitted.lift.span][-1]
    leads = (positions - (segment.end - 1)) * tracker.dt
    z, forcing = recent(tracker, segment, float(leads[-1]) / tracker.dt, given, [])
    x, covariance, now = tracker.state(z, forcing, careful=False)
    draws = _Draws(count, PATHS // count // (2 if sde and len(noise) <= 64 else 4) * 2, z.device)
    x = x + draws.paired([draws.half(x.shape[-1])])[0].movedim(0, -1) @ covariance_root(covariance)[:, 0].mT
    missed = 0.0 if tracker.tracks_channels or fitted.lift.decoder is not None else 1.0
    spread = (noise + missed * engine.in_channels(fitted.operator.readout_residual)).sqrt()
    bounds, done = [], 0
    for states, errors in _walk(engine, tracker, x, now, leads.tolist(), forcing, draws, len(noise)):
        w = inputs_at(forcing, leads[None, done : (done := done + len(errors))].repeat_interleave(draws.each, 1))
        y = fitted.channels.decode(tracker.decode(states[:, None], w))[:, 0].unflatten(1, (-1, draws.each))
        y = torch.addcmul(y.permute(1, 3, 0, 2), errors, spread[:, None, None]).flatten(2)
        bounds.append(torch.stack([_lower_end(y, level), -_lower_end(-y, level)]))
    lower, upper = torch.cat(bounds, 1)
    return lower, upper


class _Draws:
    """White noise for ``each`` paths of ``count`` replicates, in opposite pairs.

    The order and the shapes of the draws are those under which saved models keep their intervals.
    """

    def __init__(self, count: int, each: int, device: torch.device) -> None:
        self.count, self.each, self.device = count, each, device
        self.generator = torch.Generator(device).manual_seed(0)

    def half(self, size: int) -> Tensor:
        """``size`` values for one path of each pair."""
        shape = self.count * self.each // 2, size
        return torch.randn(shape, dtype=torch.float64, device=self.device, generator=self.generator)

    def paired(self, halves: list[Tensor], root: Tensor | None = None) -> Tensor:
        """Columns ``(len(halves), ·, count, each)`` for all paths, multiplied by any ``root``."""
        columns = torch.stack(halves).mT
        columns = (columns if root is None else root @ columns).unflatten(2, (self.count, -1))
        return torch.cat([columns, -columns], 3)

    def on_legs(
        self, kicks: list[int], size: int, root: Tensor | None, channels: int, errors: list[Tensor]
    ) -> Iterator[Tensor]:
        """So many ``kicks`` on each leg. A ``half`` for the ``channels`` at its end is added to ``errors``."""
        waiting: list[Tensor] = []
        for count in kicks:
            for _ in range(count):
                if len(waiting) * self.count * self.each * size >= DRAWN_VALUES:
                    yield from self.paired(waiting, root)
                    waiting = []
                waiting.append(self.half(size))
            errors.append(self.half(channels))
        yield from self.paired(waiting, root) if waiting else ()


def _walk(
    engine: Engine,
    tracker: Tracker,
    x: Tensor,
    now: float,
    leads: list[float],
    forcing: Forcing | None,
    draws: _Draws,
    channels: int,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Paths from ``x`` ``(B, each, n)``, some L leads at a time: ``(B, L each, n)``, and white ``(L, d, B, each)``."""
    sde, discrete, size = engine.is_polynomial_sde, tracker.windows.is_discrete, x.shape[-1]
    constant = covariance_root(tracker.noise.process)[0] * tracker.settings.process_noise
    root = None if sde and engine.diffusion.degree else pad(constant, (0, 0, 1, 0))
    walls = [as_columns(wall[None, None]) for wall in _walls(engine, x)] if sde else None
    legs = _legs(tracker, now, leads, forcing, (KICK_ANGLE if sde else STEP_ANGLE) if bool(constant.any()) else None)
    starts = [leg.start + done * leg.h for leg in legs for done in range(leg.kicks * leg.steps)]
    lengths = [leg.h for leg in legs for _ in range(leg.kicks * leg.steps)]
    moves = tracker.dynamics.moves(starts, lengths, x, forcing)

    def kicked(x: Tensor, shock: Tensor, duration: float) -> Tensor:
        if root is None:
            roots = covariance_root(engine.diffusion(from_columns(x).nan_to_num(0.0, 0.0, 0.0)))
            shock = pad((roots * shock.movedim(0, -1)[..., None, :]).sum(-1), (1, 0)).movedim(-1, 0)
        return torch.add(x, shock, alpha=duration**0.5)

    # A flow is kicked on both sides of a step, and a map after it.
    sides, together = 1 if discrete else 2, max(1, (1 << 18) // (draws.count * draws.each * max(size, channels)))
    x = as_columns(x)
    for first in range(0, len(legs), together):
        part, states = legs[first : first + together], []
        errors: list[Tensor] = []
        shocks = draws.on_legs([sides * leg.kicks for leg in part], size, root, channels, errors)
        for leg in part:
            duration = leg.steps * leg.h / sides
            for _ in range(leg.kicks):
                x = x if discrete else kicked(x, next(shocks), duration)
                for _ in range(leg.steps):
                    x = next(moves)(x)
                x = kicked(x, next(shocks), duration)
                x = x if walls is None else x.clamp(*walls)
            states.append(x)
        next(shocks, None)  # Legs without any kick have not drawn their errors yet.
        yield from_columns(torch.cat(states, 2)), draws.paired(errors)


class _Leg(NamedTuple):
    """The way from ``start`` to the next lead: so many ``kicks``, each after so many ``steps`` of length ``h``."""

    start: float
    kicks: int
    steps: int
    h: float


def _legs(tracker: Tracker, now: float, leads: list[float], forcing: Forcing | None, angle: float | None) -> list[_Leg]:
    """With a kick about every ``angle`` radians, or with one for each lead."""
    legs = []
    for start, lead in pairwise([now, *leads]):
        kicks = math.ceil((lead - start) * tracker.rate / angle) if angle else 1
        if tracker.windows.is_stepped:
            samples = round((lead - start) / tracker.dt)
            kicks = samples * (1 if tracker.windows.is_discrete else math.ceil(kicks / max(samples, 1)))
        duration = (lead - start) / max(kicks, 1)
        steps = max(1, tracker.dynamics.substeps(duration, tracker.rate, forcing))
        legs.append(_Leg(start, kicks if duration > 0 else 0, steps, duration / steps))
    return legs


def _lower_end(y: Tensor, level: float) -> Tensor:
    """Where the central share ``level`` of the last axis begins. A path that escaped counts against both ends."""
    below, part = divmod((1 - level) / 2 * (y.shape[-1] - 1), 1)
    least = y.nan_to_num(-1e300, -1e300, -1e300).topk(int(below) + 2, largest=False).values
    end = torch.lerp(least[..., -2], least[..., -1], part)
    return end.masked_fill(end < -1e250, -torch.inf)


def _walls(engine: Engine, start: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds ``(n,)`` for paths of a nonlinear SDE whose record keeps returning to the same range.

    Outside that range a fitted polynomial may push outwards, and paths would escape where the system never did.
    """
    fitted = engine.fitted
    halves = zip(*(fitted.lift.of(s).z.tensor_split(2) for s in fitted.record.segments if len(s) > 1), strict=True)
    (low, high), (later_low, later_high) = (torch.cat(half).aminmax(dim=0) for half in halves)
    margin = (high - low) / 4
    settled = (later_low > low - margin) & (later_high < high + margin) & (not fitted.lift.is_affine)
    states = torch.cat([torch.stack([low, high, later_low, later_high]), start.flatten(0, 1)])
    return states.amin(0).where(settled, -torch.inf), states.amax(0).where(settled, torch.inf)
