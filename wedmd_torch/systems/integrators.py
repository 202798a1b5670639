"""Fixed-step integration of a system: RK4 without process noise, torchsde with it."""

import math
from functools import partial
from itertools import repeat

import torch
import torchsde
from torch import Tensor

from wedmd_torch.systems.base import System, velocity
from wedmd_torch.systems.forcing import Forcing


def rk4_paths(
    system: System, starts: Tensor, samples: int, dt: float, substeps: int, forcing: Forcing | None
) -> Tensor:
    """Return the orbits ``(B, samples, d)`` from ``starts`` ``(B, d)``, in ``substeps`` steps a sample."""
    step = dt / substeps
    x, states = starts, [starts]
    unforced = repeat((None,) * (2 * substeps + 1), samples - 1)
    for u in unforced if forcing is None else map(torch.unbind, forcing.intervals(substeps)):
        for first in range(0, 2 * substeps, 2):
            k1 = velocity(system, x, u[first])
            k2 = velocity(system, x.add(k1, alpha=step / 2), u[first + 1])
            k3 = velocity(system, x.add(k2, alpha=step / 2), u[first + 1])
            k4 = velocity(system, x.add(k3, alpha=step), u[first + 2])
            x = x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=step / 6)
        states.append(x)
    return torch.stack(states, 1)


def sde_paths(
    system: System,
    starts: Tensor,
    samples: int,
    dt: float,
    substeps: int,
    forcing: Forcing | None,
    process_noise: float,
    generator: torch.Generator,
) -> Tensor:
    """Return Itô paths ``(B, samples, d)``: by SRK where the noise allows it, else by Euler-Maruyama."""
    equation = _Equation(system, starts, process_noise, dt / substeps)
    # Time is counted in steps. Whole numbers add up exactly, so torchsde neither takes a sliver of a step
    # nor interpolates an output.
    steps = torch.arange(samples, dtype=torch.float64) * substeps
    noise = _ForwardBrownian((len(starts), equation.noise_dim), starts.device, generator)
    method = "euler" if equation.noise_type == "general" else "srk"
    solve = partial(torchsde.sdeint, equation, bm=noise, method=method, dt=1.0)
    # torchsde's contract check draws from the global generator.
    with torch.random.fork_rng(devices=[]):
        if forcing is None:
            return solve(starts, steps).transpose(0, 1).contiguous()
        # One solve for each interval: SRK reads the drift at a step's end, where a held input has not jumped yet.
        states = [starts]
        for inputs in forcing.intervals(substeps):
            equation.inputs = inputs
            states.append(solve(states[-1], steps[:2])[-1])
    return torch.stack(states, 1)


class _Equation:
    """The system as torchsde expects it, with the step as the unit of time, and ``inputs`` at every half step."""

    sde_type = "ito"
    inputs: Tensor | None = None

    def __init__(self, system: System, starts: Tensor, process_noise: float, step: float) -> None:
        self.system, self.step = system, step
        self.scale = process_noise * math.sqrt(step)
        paths, d = starts.shape
        shape = system.diffusion(starts)
        if shape is not None and (shape.shape[:2] != starts.shape or shape.ndim > 3):
            raise ValueError(
                f"diffusion must map states ({paths}, {d}) to a diagonal ({paths}, {d}) or to matrices "
                f"({paths}, {d}, m), but it returned {tuple(shape.shape)}."
            )
        self.noise_dim = d if shape is None else shape.shape[-1]
        if shape is None:
            self.noise_type = "additive"
        elif shape.ndim == 2 and _is_uncoupled(system, starts):
            self.noise_type = "diagonal"
        else:
            self.noise_type = "general"

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        u = None
        if self.inputs is not None:
            node, share = divmod(2 * float(t), 1)
            u = self.inputs[int(node)].lerp(self.inputs[int(node) + 1], share) if share else self.inputs[int(node)]
        return velocity(self.system, x, u) * self.step

    def g_prod(self, t: Tensor, x: Tensor, increment: Tensor) -> Tensor:
        shape = self.system.diffusion(x)
        if shape is not None:
            increment = shape * increment if shape.ndim == 2 else (shape * increment[:, None]).sum(-1)
        return self.scale * increment

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        shape = self.system.diffusion(x)
        shape = self.scale * (torch.ones_like(x) if shape is None else shape)
        return shape.diag_embed() if shape.ndim == 2 and self.noise_type != "diagonal" else shape


def _is_uncoupled(system: System, starts: Tensor) -> bool:
    """Whether each entry of a diagonal diffusion reads its own variable alone, as SRK requires."""
    offsets = torch.randn(16, starts.shape[1], generator=torch.Generator().manual_seed(0)).to(starts)
    probes = starts[torch.arange(16) % len(starts)] + offsets
    for variable in range(starts.shape[1]):
        moved = probes.roll(1, 0)
        moved[:, variable] = probes[:, variable]
        here, there = system.diffusion(probes), system.diffusion(moved)
        assert here is not None and there is not None
        if not torch.allclose(here[:, variable], there[:, variable], equal_nan=True):
            return False
    return True


class _ForwardBrownian(torchsde.BaseBrownian):
    """Brownian increments over successive unit steps, each asked for once.

    ``BrownianInterval`` keeps a tree so that any interval can be revisited. A fixed-step solver revisits
    none, and the tree would be most of its cost.
    """

    dtype = torch.float64
    levy_area_approximation = "space-time"

    def __init__(self, shape: tuple[int, int], device: torch.device, generator: torch.Generator) -> None:
        self._shape, self._device, self._generator = shape, device, generator

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def device(self) -> torch.device:
        return self._device

    def __call__(
        self, ta: Tensor, tb: Tensor | None = None, return_U: bool = False, return_A: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        normal = torch.randn(2, *self._shape, generator=self._generator, dtype=self.dtype).to(self._device)
        # U = ∫W dt over the step has variance 1/3, and covariance 1/2 with the increment.
        return (normal[0], normal[0] / 2 + normal[1] / math.sqrt(12)) if return_U else normal[0]

    def __repr__(self) -> str:
        return f"_ForwardBrownian(shape={self._shape})"
