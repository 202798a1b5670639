"""Sample paths of the fitted SDE, through torchsde, or of the fitted map."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..data.interpolation import interpolate
from ..estimation.noise import covariance_root
from ..forecasters.engine import Engine
from ..forecasters.forcing import Forcing, inputs_at
from ..forecasters.tracking import Tracker

# The Euler-Maruyama step, in radians of the motion. Its bias in a decay rate is about half of this.
STEP_ANGLE = 0.005
MOST_STEPS = 1_000_000


class _FittedSDE(torch.nn.Module):
    noise_type = "general"
    sde_type = "ito"

    def __init__(self, engine: Engine, tracker: Tracker, forcing: Forcing | None) -> None:
        super().__init__()
        self.engine, self.tracker, self.forcing = engine, tracker, forcing

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        w = inputs_at(self.forcing, t.reshape(1, 1))
        return self.tracker.dynamics.field(z[None, :, None], w)[0, :, 0]

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        diffusion = self.engine.diffusion
        root = covariance_root(diffusion(z.nan_to_num(0.0, 0.0, 0.0) if diffusion.degree else z[:1]))
        return root.expand(len(z), -1, -1)


def sample_paths(
    engine: Engine, tracker: Tracker, z: Tensor, paths: int, times: Tensor, forcing: Forcing | None, seed: int
) -> Tensor:
    """Paths from states ``(O, n)``, at rising ``times`` ≥ 0: working channels ``(paths * O, T, c)``."""
    z = z.repeat(paths, 1)
    if forcing is not None and len(forcing.values) > 1:
        forcing = replace(forcing, values=forcing.values.repeat(paths, 1, 1))
    draw = _stepped if tracker.windows.is_discrete else _integrated
    marks, path = draw(engine, tracker, z, times, forcing, seed)
    return tracker.decode(interpolate(marks, path.transpose(0, 1), times, 2)[None], inputs_at(forcing, times[None]))[0]


def _stepped(
    engine: Engine, tracker: Tracker, z: Tensor, times: Tensor, forcing: Forcing | None, seed: int
) -> tuple[Tensor, Tensor]:
    """The times ``(K,)`` of the steps of a map, and its states ``(K, paths, n)``, kicked after each."""
    dt, generator = tracker.dt, torch.Generator(z.device).manual_seed(seed)
    marks = dt * torch.arange(_checked(math.ceil(float(times[-1]) / dt - 1e-6)) + 1, dtype=z.dtype, device=z.device)
    equation, path = _FittedSDE(engine, tracker, forcing), [z]
    for time in marks[:-1]:
        kick = torch.randn(*z.shape, 1, dtype=z.dtype, device=z.device, generator=generator)
        path.append(z := z + dt * equation.f(time, z) + dt**0.5 * (equation.g(time, z) @ kick)[..., 0])
    return marks, torch.stack(path)


def _integrated(
    engine: Engine, tracker: Tracker, z: Tensor, times: Tensor, forcing: Forcing | None, seed: int
) -> tuple[Tensor, Tensor]:
    """The same for an SDE, near the ``times``."""
    import torchsde

    gaps = times.diff(prepend=times.new_zeros(1))
    spacing = float(gaps[gaps > 0].median())
    # torchsde draws straight lines between its steps, so the step divides the spacing of the times.
    step = spacing / math.ceil(spacing * tracker.rate / STEP_ANGLE)
    steps = _checked(math.ceil(float(times[-1]) / step - 1e-6))
    marks = torch.cat([times.new_zeros(1), (times / step).round().clamp(1, steps)]).unique() * step
    with torch.device(z.device):
        # Without dt the Brownian tree can hang, and only entropy seeds it.
        brownian = torchsde.BrownianInterval(
            0.0, (steps + 1) * step, size=z.shape, dtype=z.dtype, device=z.device, entropy=seed, dt=step
        )
        path = torchsde.sdeint(_FittedSDE(engine, tracker, forcing), z, marks, bm=brownian, method="euler", dt=step)
    return marks, path


def _checked(steps: int) -> int:
    if steps > MOST_STEPS:
        raise ValueError(f"These times need {steps} steps, past the limit of {MOST_STEPS}. Sample a shorter stretch.")
    return steps
