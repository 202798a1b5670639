"""The spread of a tracked forecast, from many paths.

Each is drawn with a replicate of the fit (parameter noise), a state from the filter (state noise), Brownian kicks
(process noise) and measurement noise.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..estimation.noise import covariance_root
from .base import Request
from .engine import Engine
from .forcing import STEP_ANGLE, inputs_at
from .timeline import recent
from .tracking import Tracker

PATHS = 1024
# Radians of the motion between Brownian kicks. Wider steps inflate the spread where the drift is stiff.
KICK_ANGLE = 0.05


def path_quantiles(
    engine: Engine, single: Tracker, request: Request, level: float, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The ends ``(Q, d)``, in the user's units, of the central share ``level`` of paths around ``single``."""
    (segments, positions, given), fitted, sde = request, engine.fitted, engine.is_polynomial_sde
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
    missed = 0.0 if tracker.tracks_channels else 1.0
    spread = (
        noise + missed * engine.in_channels(fitted.operator.readout_residual) * (fitted.lift.decoder is None)
    ).sqrt()
    walls = _walls(engine, x) if sde else (z.new_tensor(-torch.inf), z.new_tensor(torch.inf))
    shares = z.new_tensor([(1 - level) / 2, (1 + level) / 2])
    bounds, noisy, discrete = [], bool(constant.any()), tracker.windows.is_discrete
    for lead in leads.tolist():
        kicks = math.ceil((lead - now) * tracker.rate / (KICK_ANGLE if sde else STEP_ANGLE)) if noisy else 1
        if tracker.windows.is_stepped:
            steps = round((lead - now) / tracker.dt)
            kicks = steps * (1 if discrete else math.ceil(kicks / max(steps, 1)))
        duration = (lead - now) / max(kicks, 1)
        for done in range(kicks if duration > 0 else 0):
            # A flow is kicked on both sides of a step, and a map after it.
            time, after = z.new_full((1, 1), now + done * duration), duration if discrete else duration / 2
            x = tracker.dynamics.step(x if discrete else kicked(x, after), time, duration, tracker.rate, forcing)
            x = kicked(x, after).clamp(*walls)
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
