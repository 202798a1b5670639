"""Forecast intervals.

For ``linear`` and ``flow``, paths are drawn with a replicate of the fit (parameter noise), a state from the
filter (state noise), Brownian kicks (process noise) and measurement noise, and their quantiles are taken. For
``modal`` the linearised variance of the fit is used. None of that knows of a wrong model, so unless the data
were fitted as an SDE, an interval is never narrower than the errors seen on held-out data.
"""

import math
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from ..data.interpolation import interpolate
from ..data.record import Segment, dense
from ..dictionaries import PolynomialDictionary
from ..estimation.noise import covariance_root
from ..forecasters.dynamics import STEP_ANGLE, inputs_at
from ..forecasters.timeline import GivenInputs, recent
from .engine import Engine

PATHS = 1024
MOST_LEADS = 384
# Radians of the motion between Brownian kicks. Wider steps inflate the spread where the drift is stiff.
KICK_ANGLE = 0.05
# Held-out errors come from a few folds and from the winner of many candidates, so they flatter.
OPTIMISM = 2.0


def interval_offsets(
    engine: Engine,
    segments: list[Segment],
    positions: Tensor,
    given: GivenInputs | None,
    level: float,
    measured: bool,
) -> tuple[Tensor, Tensor]:
    """How far below and above the forecast the interval reaches: two ``(len(positions), d)``.

    Times inside the record get the interval of its last sample.
    """
    last = segments[-1].end - 1
    steps = (positions - last).clamp_min(0)
    grid = _thinned(steps.unique())
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    noise = engine.measurement_variance
    seen = _held_out_variance(engine, grid)
    misfit = seen > 1.6 * noise
    if bool(misfit.all()) or (engine.fitted.lift.span > 1 and bool(seen.any()) and engine.is_tracked(segments)):
        # The noise of delay coordinates is not white, and that of a wrong model is not what limits it.
        below = above = quantile * (torch.maximum(seen, noise) - noise * (not measured)).sqrt()
    elif engine.is_tracked(segments):
        mean = engine.fitted.channels.decode(engine.along(segments, last + grid, given))
        lower, upper = _path_quantiles(engine, segments, grid, given, level, noise * measured)
        below, above = (mean - lower).clamp_min(0), (upper - mean).clamp_min(0)
    else:
        samples = dense(segments, max(segments[0].offset, last + 1 - engine.modes.reach()), last + 1)
        variance, scatter = (_in_channels(engine, part[0]) for part in engine.modes.variance(samples[None], grid))
        unmodelled = (scatter - noise).clamp_min(0) * (scatter > 1.3 * noise) * (engine.fitted.error_profile is None)
        below = above = quantile * (variance + unmodelled + noise * measured).sqrt()
    floor = quantile * torch.where(misfit, seen - noise * (not measured), 0.0).sqrt()
    low, high = (interpolate(grid, torch.maximum(side, floor), steps, 2) for side in (below, above))
    return low.nan_to_num(torch.inf, torch.inf), high.nan_to_num(torch.inf, torch.inf)


def _thinned(leads: Tensor) -> Tensor:
    """At most ``MOST_LEADS`` of the sorted ``leads``, closer together at the start, where widths change fast."""
    if len(leads) <= MOST_LEADS:
        return leads
    share = torch.linspace(0, 1, MOST_LEADS, dtype=leads.dtype, device=leads.device)
    return leads[(share**1.5 * (len(leads) - 1)).round().long().unique()]


def _in_channels(engine: Engine, variances: Tensor) -> Tensor:
    decoder = engine.fitted.channels.decoder
    return variances if decoder is None else variances @ decoder.square()


def _held_out_variance(engine: Engine, steps: Tensor) -> Tensor:
    """Validation errors at these leads. Past the validated horizon their growth goes on, steeper, up to a limit."""
    profile = engine.fitted.error_profile
    if profile is None or engine.is_stochastic:
        return steps.new_zeros(len(steps), 1)
    leads = steps * engine.fitted.record.dt
    inside = interpolate(profile.leads, profile.errors, leads.clamp(profile.leads[0], profile.leads[-1]), 2)
    errors = _in_channels(engine, inside) + engine.fitted.channels.unexplained
    excess = (errors - engine.measurement_variance).clamp_min(0)
    further = (leads / profile.leads[-1]).clamp_min(1)[:, None]
    earlier = max(0, len(profile.leads) - 3)
    rise = (profile.errors[-1].sum() / profile.errors[earlier].sum()).log() / (
        profile.leads[-1] / profile.leads[earlier]
    ).log()
    limit = torch.maximum(2 * engine.fitted.channels.scale.square(), OPTIMISM * excess * further)
    return (
        errors - excess + torch.minimum(OPTIMISM * excess * further ** (2 * rise).nan_to_num(1.0).clamp(0.5, 3), limit)
    )


def _path_quantiles(
    engine: Engine,
    segments: list[Segment],
    steps: Tensor,
    given: GivenInputs | None,
    level: float,
    noise: Tensor,
) -> tuple[Tensor, Tensor]:
    fitted = engine.fitted
    # The lifted linear system has the right mean, but only the SDE of the state has the right distribution.
    sde = engine.is_stochastic and isinstance(fitted.lift.dictionary, PolynomialDictionary)
    single = engine.flow if sde else engine.tracker
    scattered = engine.replicates
    if not bool(scattered.drift.isfinite().all()):
        raise ValueError("The record is too short to measure the error of the fit, so there is no interval.")
    count = len(scattered.drift)
    scattered = replace(scattered, readout=single.operator.readout.expand(count, -1, -1))
    tracker = replace(single, operator=scattered)
    segment = [part for part in segments if len(part) >= fitted.lift.span][-1]
    leads = (steps + segments[-1].end - segment.end) * tracker.dt
    z, forcing = recent(tracker, segment, float(leads[-1]) / tracker.dt, given, [])
    x, covariance, now = tracker.state(z, forcing, careful=False)
    generator = torch.Generator(z.device).manual_seed(0)
    each = PATHS // count // (1 if sde and len(noise) <= 64 else 2)

    def draws(size: int) -> Tensor:
        half = torch.randn(count, 1, each // 2, size, dtype=z.dtype, device=z.device, generator=generator)
        return torch.cat([half, -half], 2)

    constant = covariance_root(tracker.noise.process)[:, None] * tracker.settings.process_noise

    def kicked(x: Tensor, duration: float) -> Tensor:
        if sde and engine.diffusion.degree:
            root = covariance_root(engine.diffusion(x.nan_to_num(0.0, 0.0, 0.0)))
            return x + (root @ draws(x.shape[-1])[..., None])[..., 0] * duration**0.5
        return x + draws(x.shape[-1]) @ constant.mT * duration**0.5

    x = x[:, :, None] + draws(x.shape[-1]) @ covariance_root(covariance).mT
    missed = 0.0 if tracker.settings.forecaster == "flow" and fitted.lift.embedding.is_identity else 1.0
    spread = (
        noise + missed * _in_channels(engine, fitted.operator.readout_residual) * (fitted.lift.decoder is None)
    ).sqrt()
    walls = _walls(engine, x) if sde else (z.new_tensor(-torch.inf), z.new_tensor(torch.inf))
    shares = z.new_tensor([(1 - level) / 2, (1 + level) / 2])
    bounds = []
    for lead in leads.tolist():
        kicks = (
            math.ceil((lead - now) * tracker.rate / (KICK_ANGLE if sde else STEP_ANGLE)) if bool(constant.any()) else 1
        )
        duration = (lead - now) / max(kicks, 1)
        for done in range(kicks if duration > 0 else 0):
            time = z.new_full((1, 1), now + done * duration)
            x = kicked(
                tracker.dynamics.step(kicked(x, duration / 2), time, duration, tracker.rate, forcing),
                duration / 2,
            ).clamp(*walls)
        now = lead
        y = fitted.channels.decode(tracker.decode(x, inputs_at(forcing, z.new_full((1, 1), now))))
        y = (y + draws(len(noise)) * spread).flatten(0, 2)
        # A path that escaped counts against both ends.
        lower = y.nan_to_num(-1e300, -1e300, -1e300).quantile(shares[0], 0)
        bounds.append(torch.stack([lower, y.nan_to_num(1e300, 1e300, 1e300).quantile(shares[1], 0)]))
    lower, upper = torch.stack(bounds, 1)
    return lower.masked_fill(lower < -1e250, -torch.inf), upper.masked_fill(upper > 1e250, torch.inf)


def _walls(engine: Engine, start: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds ``(n,)`` for paths of a nonlinear SDE whose record keeps returning to the same range.

    Outside that range a fitted polynomial may push outwards, and paths would escape where the system never did.
    """
    fitted = engine.fitted
    halves = zip(*(fitted.lift.of(s).z.tensor_split(2) for s in fitted.record.segments if len(s) > 1), strict=True)
    (low, high), (later_low, later_high) = (torch.cat(half).aminmax(dim=0) for half in halves)
    margin = (high - low) / 4
    settled = (later_low > low - margin) & (later_high < high + margin) & (not fitted.lift.is_affine)
    states = torch.cat([torch.stack([low, high, later_low, later_high]), start.flatten(0, 2)])
    return states.amin(0).where(settled, -torch.inf), states.amax(0).where(settled, torch.inf)
