"""Forecast intervals.

A forecaster's own spread knows nothing of a wrong model. So unless the data were fitted as an SDE, an interval is
never narrower than the errors seen on held-out data.
"""

import torch
from torch import Tensor

from ..data.interpolation import interpolate
from ..forecasters.average import Average
from ..forecasters.base import Request, normal_reach
from ..forecasters.engine import Engine
from ..forecasters.short_start import Window

MOST_LEADS = 384
# Held-out errors come from a few folds and from the winner of many candidates, so they flatter.
OPTIMISM = 2.0


def interval_offsets(
    average: Average, request: Request, window: Window | None, mean: Tensor, level: float, measured: bool
) -> tuple[Tensor, Tensor]:
    """How far below and above the forecast ``mean`` ``(O, Q, d)`` the interval reaches, from a start in ``window``.

    Times inside the record get the interval of its last sample.
    """
    forecaster, (leads, order) = average.own, (request.positions - request.last).sort()
    grid = _thinned(leads.clamp_min(0).unique())
    noise = average.measurement_variance
    seen = _held_out_variance(forecaster.engine, grid, noise)
    misfit = seen > 1.6 * noise
    on_grid, rows = request.at(request.last + grid), torch.searchsorted(leads, grid).clamp_max(len(leads) - 1)
    if not average.predictors and torch.equal(leads[rows], grid):
        on_grid = on_grid._replace(mean=mean[:, order[rows]])
    started = average.started(on_grid, window)
    if bool(misfit.all()) or (bool(seen.any()) and (average.predictors or not forecaster.knows_its_spread(started))):
        below = above = normal_reach(level, torch.maximum(seen, noise) - noise * (not measured))
    else:
        spreads = (forecaster.spread(started.of(row), level, noise * measured) for row in range(len(mean)))
        below, above = map(torch.stack, zip(*spreads, strict=True))
    floor = normal_reach(level, torch.where(misfit, seen - noise * (not measured), 0.0))
    start = normal_reach(level, forecaster.engine.in_channels(average.start_variance(on_grid, window)))
    steps = (request.positions - request.last).clamp_min(0)
    low, high = (interpolate(grid, torch.maximum(side, floor).hypot(start), steps, 2) for side in (below, above))
    return low.nan_to_num(torch.inf, torch.inf), high.nan_to_num(torch.inf, torch.inf)


def _thinned(leads: Tensor) -> Tensor:
    """At most ``MOST_LEADS`` of the sorted ``leads``, closer together at the start, where widths change fast."""
    if len(leads) <= MOST_LEADS:
        return leads
    share = torch.linspace(0, 1, MOST_LEADS, dtype=leads.dtype, device=leads.device)
    return leads[(share**1.5 * (len(leads) - 1)).round().long().unique()]


def _held_out_variance(engine: Engine, steps: Tensor, noise: Tensor) -> Tensor:
    """Validation errors at these leads. Past the validated horizon their growth goes on, steeper, up to a limit."""
    profile = engine.fitted.error_profile
    if profile is None or (engine.is_stochastic and not engine.fitted.predictors):
        return steps.new_zeros(len(steps), 1)
    leads = steps * engine.fitted.record.dt
    inside = interpolate(profile.leads, profile.errors, leads.clamp(profile.leads[0], profile.leads[-1]), 2)
    errors = engine.in_channels(inside) + engine.fitted.channels.unexplained
    excess = (errors - noise).clamp_min(0)
    further = (leads / profile.leads[-1]).clamp_min(1)[:, None]
    earlier = max(0, len(profile.leads) - 3)
    rise = (profile.errors[-1].sum() / profile.errors[earlier].sum()).log() / (
        profile.leads[-1] / profile.leads[earlier]
    ).log()
    limit = torch.maximum(2 * engine.fitted.channels.scale.square(), OPTIMISM * excess * further)
    return (
        errors - excess + torch.minimum(OPTIMISM * excess * further ** (2 * rise).nan_to_num(1.0).clamp(0.5, 3), limit)
    )
