"""Batches of noisy trajectories from a system, reproducible from one seed."""

import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from wedmd_torch.data.checks import as_tensor, to_double
from wedmd_torch.systems.base import System, in_double, input_count, velocity
from wedmd_torch.systems.cache import cached_paths
from wedmd_torch.systems.forcing import Forcing, Input
from wedmd_torch.systems.integrators import rk4_paths, sde_paths
from wedmd_torch.systems.signals import RandomSteps, Request


class EscapeWarning(UserWarning):
    """Some simulated paths blew up."""


class _Paths(NamedTuple):
    times: Tensor
    values: Tensor
    clean: Tensor
    states: Tensor
    escaped: Tensor


class Simulation(_Paths):
    """Sampled trajectories, in float64. A path is NaN from the moment that it escapes.

    It unpacks as the first five attributes, with or without inputs.

    Attributes:
        times: ``(T,)``, from 0.
        values: ``(B, T, channels)``, the measurements with their noise. Frames keep their shape.
        clean: The same without measurement noise.
        states: ``(B, T, d)``, the states behind them.
        escaped: ``(B,)``, true for the paths that blew up.
        inputs: ``(B, T, m)``, the inputs at the samples; None if the system takes none.
    """

    inputs: Tensor | None = None

    def __new__(cls, *fields: Tensor, inputs: Tensor | None = None, **named: Tensor) -> Self:
        self = super().__new__(cls, *fields, **named)
        self.inputs = inputs
        return self

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), "inputs": self.inputs, **changes})


@torch.no_grad()
def simulate(
    system: System,
    starts: int | Tensor | ArrayLike = 1,
    *,
    dt: float,
    duration: float,
    u: Input | None = None,
    hold: str = "auto",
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
            results without the leading ``B``. The results are on their device, or on the CPU if that has no float64.
        dt: The spacing of the samples, in time units.
        duration: The last time sampled, rounded down to a whole number of samples.
        u: The input of a forced system: a :class:`Signal`, a function of time, one number, or samples ``(T, m)``
            or ``(B, T, m)``. By default ``RandomSteps()``.
        hold: How ``u`` goes between samples: ``"zero"`` (held until the next) or ``"linear"``. With ``"auto"``,
            samples, random steps and square waves are held, and other signals are followed exactly.
        process_noise: σ in ``dX = drift dt + σ diffusion dW``. By default the system's own.
        measurement_noise: The standard deviation of white Gaussian noise added to each channel.
        step: The longest integration step; it is shortened to divide ``dt``. By default the system's own.
        seed: Fixes the starts, the input and both noises. Changing one of them leaves the other draws as they are.
        cache_dir: A folder in which to keep the integrated paths for the next call.

    Warns:
        EscapeWarning: If paths blow up.
    """
    process_noise = system.process_noise if process_noise is None else process_noise
    step = system.max_step if step is None else step
    _check_settings(dt, duration, step, process_noise, measurement_noise, seed)
    start_rng, process_rng, measurement_rng, input_rng = (
        torch.Generator().manual_seed(int(state)) for state in np.random.SeedSequence(seed).generate_state(4)
    )
    given = _resolve_starts(system, starts, start_rng)
    batch = torch.atleast_2d(given)
    samples = math.floor(duration / dt + 1e-9) + 1
    substeps = _substeps(dt, step)
    forcing = None
    if input_count(system) or u is not None or hold != "auto":
        request = Request(len(batch), samples, _required_inputs(system), dt, input_rng)
        forcing = Forcing.of(RandomSteps() if u is None else u, hold, request, batch.device)
    _check_drift(system, batch, forcing)

    def integrate() -> Tensor:
        if process_noise == 0:
            return rk4_paths(system, batch, samples, dt, substeps, forcing)
        return sde_paths(system, batch, samples, dt, substeps, forcing, process_noise, process_rng)

    if cache_dir is None:
        states = integrate()
    else:
        settings = (samples, float(dt), substeps, float(process_noise), seed)
        states = cached_paths(Path(cache_dir).expanduser(), system, batch, forcing, substeps, settings, integrate)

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
    paths = 0 if given.ndim == 1 else slice(None)
    inputs = None if forcing is None else forcing.samples[paths]
    return Simulation(times, values[paths], clean[paths], states[paths], escaped[paths], inputs=inputs)


def advance(
    system: System,
    x: Tensor | ArrayLike,
    u: Tensor | ArrayLike,
    dt: float,
    *,
    process_noise: float | None = None,
    step: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Return the states of a forced system one sample later, under a held input: the plant of a closed loop.

    The result is shaped like ``x``, in float64, and differentiable in ``x`` and ``u``.

    Args:
        system: The equation.
        x: States ``(..., d)``.
        u: Inputs ``(..., m)``, or ``(m,)`` or one number for all states.
        dt: How long ``u`` is held, in time units.
        process_noise, step: As in :func:`simulate`.
        generator: A CPU generator for the process noise. By default torch's own.
    """
    process_noise = system.process_noise if process_noise is None else process_noise
    step = system.max_step if step is None else step
    _check_settings(dt, dt, step, process_noise, 0.0, 0)
    d, m = system.state_dim, _required_inputs(system)
    states = to_double(as_tensor("x", x))
    inputs = to_double(as_tensor("u", u), states.device)
    if states.shape[-1:] != (d,) or inputs.shape not in ((), (m,), (*states.shape[:-1], m)):
        raise ValueError(
            f"x and u must be shaped (..., {d}) and (..., {m}) for this system, with the same leading axes; "
            f"got {tuple(states.shape)} and {tuple(inputs.shape)}."
        )
    for name, values in {"x": states, "u": inputs}.items():
        if not values.isfinite().all():
            raise ValueError(f"{name} must be finite. If a loop has blown up, lower its gain, or shorten step.")
    batch = states.reshape(-1, d)
    forcing = Forcing(inputs.expand(*states.shape[:-1], m).reshape(-1, 1, m).expand(-1, 2, -1), dt, held=True)
    _check_drift(system, batch, forcing)
    if process_noise == 0:
        paths = rk4_paths(system, batch, 2, dt, _substeps(dt, step), forcing)
    else:
        # The integrator puts torch's own generator back as it was, so it gets one that is seeded from it.
        generator = generator or torch.Generator().manual_seed(int(torch.randint(2**62, ())))
        paths = sde_paths(system, batch, 2, dt, _substeps(dt, step), forcing, process_noise, generator)
    return paths[:, 1].reshape(states.shape)


def _substeps(dt: float, step: float) -> int:
    return max(1, math.ceil(dt / step - 1e-9))


def _required_inputs(system: System) -> int:
    if not input_count(system):
        raise ValueError(
            f"u and hold are for forced systems, but {type(system).__name__} takes no inputs. Choose a forced system "
            "of the catalogue, give a custom system its input_dim, or subclass ForcedSystem."
        )
    return input_count(system)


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
        points = in_double(starts)
    if points.ndim not in (1, 2) or points.shape[-1] != d or points.numel() == 0:
        raise ValueError(
            f"starts must be a whole number, or shaped ({d},) or (B, {d}) for this system; "
            f"got shape {tuple(points.shape)}."
        )
    if not points.isfinite().all():
        raise ValueError("starts must be finite.")
    return points


def _check_drift(system: System, states: Tensor, forcing: Forcing | None) -> None:
    shape = velocity(system, states, None if forcing is None else forcing.samples[:, 0]).shape
    if shape != states.shape:
        raise ValueError(
            f"drift must keep the shape of its states, but it mapped {tuple(states.shape)} to {tuple(shape)}."
        )
