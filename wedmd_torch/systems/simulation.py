"""Batches of noisy trajectories from a system, reproducible from one seed."""

import math
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from wedmd_torch.systems.base import System
from wedmd_torch.systems.cache import cached_paths
from wedmd_torch.systems.integrators import rk4_paths, sde_paths


class EscapeWarning(UserWarning):
    """Some simulated paths blew up."""


class Simulation(NamedTuple):
    """Sampled trajectories, in float64. A path is NaN from the moment that it escapes.

    Attributes:
        times: ``(T,)``, from 0.
        values: ``(B, T, channels)``, the measurements with their noise.
        clean: The same without measurement noise.
        states: ``(B, T, d)``, the states behind them.
        escaped: ``(B,)``, true for the paths that blew up.
    """

    times: Tensor
    values: Tensor
    clean: Tensor
    states: Tensor
    escaped: Tensor


@torch.no_grad()
def simulate(
    system: System,
    starts: int | Tensor | ArrayLike = 1,
    *,
    dt: float,
    duration: float,
    process_noise: float | None = None,
    measurement_noise: float = 0.0,
    step: float | None = None,
    seed: int = 0,
    cache_dir: str | os.PathLike | None = None,
) -> Simulation:
    """Sample a system: by RK4 when there is no process noise, else with torchsde.

    Args:
        system: The equation.
        starts: A number of random starts, or the starts themselves as ``(B, d)``. One start ``(d,)`` gives
            results without the leading ``B``.
        dt: The spacing of the samples, in time units.
        duration: The last time sampled, rounded down to a whole number of samples.
        process_noise: σ in ``dX = drift dt + σ diffusion dW``. By default the system's own.
        measurement_noise: The standard deviation of white Gaussian noise added to each channel.
        step: The longest integration step; it is shortened to divide ``dt``. By default the system's own.
        seed: Fixes the starts and both noises. Changing one noise level leaves the other draws as they are.
        cache_dir: A folder in which to keep the integrated paths for the next call.

    Warns:
        EscapeWarning: If paths blow up.
    """
    process_noise = system.process_noise if process_noise is None else process_noise
    step = system.max_step if step is None else step
    _check_settings(dt, duration, step, process_noise, measurement_noise, seed)
    start_rng, process_rng, measurement_rng = (
        torch.Generator().manual_seed(int(state)) for state in np.random.SeedSequence(seed).generate_state(3)
    )
    given = _resolve_starts(system, starts, start_rng)
    batch = torch.atleast_2d(given)
    samples = math.floor(duration / dt + 1e-9) + 1
    substeps = max(1, math.ceil(dt / step - 1e-9))

    def integrate() -> Tensor:
        if process_noise == 0:
            return rk4_paths(system, batch, samples, dt, substeps)
        return sde_paths(system, batch, samples, dt, substeps, process_noise, process_rng)

    if cache_dir is None:
        states = integrate()
    else:
        settings = (samples, float(dt), substeps, float(process_noise), seed)
        states = cached_paths(Path(cache_dir).expanduser(), system, batch, settings, integrate)

    gone = system.escaped(states).cumsum(1) > 0
    escaped = gone[:, -1]
    if escaped.any():
        warnings.warn(
            f"{int(escaped.sum())} of {len(batch)} paths escaped, the first at "
            f"t = {int(gone.any(0).int().argmax()) * dt:g}, and are NaN from there on. Start nearer the "
            "attractor, lower process_noise, or shorten step if the equation is stiff.",
            EscapeWarning,
            stacklevel=3,
        )
    states = states.masked_fill(gone[..., None], math.nan)
    values = clean = system.observe(states)
    if measurement_noise > 0:
        noise = torch.randn(clean.shape, generator=measurement_rng, dtype=clean.dtype)
        values = clean + measurement_noise * noise.to(clean.device)
    times = torch.arange(samples, dtype=torch.float64, device=batch.device) * dt
    if given.ndim == 1:
        return Simulation(times, values[0], clean[0], states[0], escaped[0])
    return Simulation(times, values, clean, states, escaped)


def _check_settings(
    dt: float, duration: float, step: float, process_noise: float, measurement_noise: float, seed: int
) -> None:
    for name, value in {"dt": dt, "duration": duration, "step": step}.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, got {value}.")
    for name, value in {"process_noise": process_noise, "measurement_noise": measurement_noise}.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be zero or positive, and finite; got {value}.")
    if duration < dt:
        raise ValueError(f"duration={duration} is shorter than one sample spacing, dt={dt}.")
    if seed < 0:
        raise ValueError(f"seed must be zero or positive, got {seed}.")


def _resolve_starts(system: System, starts: int | Tensor | ArrayLike, generator: torch.Generator) -> Tensor:
    d = system.state_dim
    if isinstance(starts, int | np.integer):
        if starts < 1:
            raise ValueError(f"The number of starts must be at least 1, got {starts}.")
        points = system.draw_starts(int(starts), generator)
    else:
        points = torch.as_tensor(starts, dtype=torch.float64)
    if points.ndim not in (1, 2) or points.shape[-1] != d or points.numel() == 0:
        raise ValueError(
            f"starts must be a whole number, or shaped ({d},) or (B, {d}) for this system; "
            f"got shape {tuple(points.shape)}."
        )
    if not points.isfinite().all():
        raise ValueError("starts must be finite.")
    batch = torch.atleast_2d(points)
    if (velocity := system.drift(batch)).shape != batch.shape:
        raise ValueError(
            f"drift must keep the shape of its states, but it mapped {tuple(batch.shape)} to {tuple(velocity.shape)}."
        )
    return points
