"""The built-in systems."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from wedmd_torch.data.checks import count
from wedmd_torch.systems.base import System, in_double


class Linear(System):
    """``x′ = A x`` for a square ``matrix`` A. The default is a damped rotation, eigenvalues −0.1 ± i."""

    def __init__(
        self,
        matrix: Tensor | Sequence[Sequence[float]] = ((-0.1, 1.0), (-1.0, -0.1)),
        start_range: float = 1.0,
    ) -> None:
        self.matrix = in_double(matrix)
        if self.matrix.ndim != 2 or self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(f"matrix must be square, got shape {tuple(self.matrix.shape)}.")
        self.state_dim = len(self.matrix)
        self.start_range = start_range
        self.max_step = 0.05 / max(float(torch.linalg.matrix_norm(self.matrix, 2)), 1e-12)

    def drift(self, x: Tensor) -> Tensor:
        return x @ self.matrix.to(x).T


class OrnsteinUhlenbeck(Linear):
    """``dX = −rate X dt + dW``. The generator's eigenvalues are 0, −rate, −2 rate, ..."""

    process_noise = 1.0

    def __init__(self, rate: float = 1.0, start_range: float = 1.0) -> None:
        super().__init__([[-rate]], start_range)


@dataclass
class Duffing(System):
    """``x″ = −x + x³/6 − damping x′``. Paths that pass the saddles at ±√6 blow up."""

    damping: float = 0.1
    start_range: float = 1.2
    state_dim = 2

    def drift(self, x: Tensor) -> Tensor:
        position, velocity = x.unbind(-1)
        return torch.stack([velocity, position**3 / 6 - position - self.damping * velocity], -1)

    def escaped(self, x: Tensor) -> Tensor:
        position, velocity = x.unbind(-1)
        return super().escaped(x) | ((position.abs() > math.sqrt(6)) & (position * velocity >= 0))


@dataclass
class VanDerPol(System):
    """``x″ = mu (1 − x²) x′ − x``: a limit cycle of amplitude near 2."""

    mu: float = 1.0
    start_range: float = 3.0
    state_dim = 2

    def __post_init__(self) -> None:
        self.max_step = 0.01 / max(1.0, abs(self.mu))

    def drift(self, x: Tensor) -> Tensor:
        position, velocity = x.unbind(-1)
        return torch.stack([velocity, self.mu * (1 - position**2) * velocity - position], -1)


@dataclass
class Pendulum(System):
    """``θ″ = −sin θ − damping θ′``. Starts are uniform on ``θ′²/2 − cos θ < max_energy``."""

    damping: float = 0.2
    max_energy: float = 0.5
    state_dim = 2

    def __post_init__(self) -> None:
        if not self.max_energy > -1:
            raise ValueError(f"max_energy must exceed −1, the energy at rest; got {self.max_energy}.")

    def drift(self, x: Tensor) -> Tensor:
        angle, rate = x.unbind(-1)
        return torch.stack([rate, -angle.sin() - self.damping * rate], -1)

    def draw_starts(self, count: int, generator: torch.Generator) -> Tensor:
        box = torch.tensor([math.acos(max(-self.max_energy, -1)), math.sqrt(2 * (self.max_energy + 1))])
        starts = torch.empty(0, 2, dtype=torch.float64)
        while len(starts) < count:
            drawn = super().draw_starts(count, generator) * box
            starts = torch.cat([starts, drawn[drawn[:, 1] ** 2 / 2 - drawn[:, 0].cos() < self.max_energy]])
        return starts[:count]


class PendulumSensors(Pendulum):
    """The pendulum seen only through 64 Gaussian sensors on an 8 × 8 grid in the (θ, θ′) plane.

    Channel ``8i + j`` is ``exp(−((θ − c_j)² + (θ′ − c_i)²) / 0.5)``, with c from −2.1 to 2.1.
    """

    def observe(self, x: Tensor) -> Tensor:
        centers = torch.linspace(-2.1, 2.1, 8, dtype=x.dtype, device=x.device)
        angle, rate = torch.exp(-((x[..., None] - centers) ** 2) / 0.5).unbind(-2)
        return (rate[..., :, None] * angle[..., None, :]).flatten(-2)


@dataclass
class PendulumVideo(Pendulum):
    """The pendulum filmed: frames ``(size, size)`` of a bright rod on black, which show θ and nothing of θ′.

    The frame spans [−1, 1]², and the rod hangs from its centre to 0.8. A pixel is ``exp(−r² / 0.02)``, where r is its
    distance from the rod.
    """

    size: int = 24

    def __post_init__(self) -> None:
        super().__post_init__()
        count("size", self.size, 2)

    def observe(self, x: Tensor) -> Tensor:
        grid = torch.linspace(-1, 1, self.size, dtype=x.dtype, device=x.device)
        angle, down, right = x[..., 0, None, None], grid[:, None], grid
        along = right * angle.sin() + down * angle.cos()
        nearest = along.clamp(0, 0.8)
        return torch.exp((nearest * (2 * along - nearest) - down**2 - right**2) / 0.02)


@dataclass
class SlowManifold(System):
    """``x₁′ = slow x₁``, ``x₂′ = fast (x₂ − x₁²)`` (Lusch, Kutz and Brunton, 2018).

    ``x₁``, ``x₂`` and ``x₁²`` span an invariant subspace with eigenvalues slow, fast and 2 slow.
    """

    slow: float = -0.05
    fast: float = -1.0
    start_range: float = 0.5
    state_dim = 2

    def drift(self, x: Tensor) -> Tensor:
        first, second = x.unbind(-1)
        return torch.stack([self.slow * first, self.fast * (second - first**2)], -1)


@dataclass
class Prinz(System):
    """``dX = −V′(X) dt + √2 dW`` in a potential with four wells.

    ``V = 4 (x⁸ + 0.8 exp(−80x²) + 0.2 exp(−80(x − 0.5)²) + 0.5 exp(−40(x + 0.5)²))``.
    The generator's eigenvalues begin 0, −1.20, −7.89, −15.36.
    """

    start_range: float = 0.9
    state_dim = 1
    process_noise = math.sqrt(2)
    max_step = 1e-4

    def drift(self, x: Tensor) -> Tensor:
        right, left = x - 0.5, x + 0.5
        return (
            512 * x * torch.exp(-80 * x * x)
            + 128 * right * torch.exp(-80 * right * right)
            + 160 * left * torch.exp(-40 * left * left)
            - 32 * x**7
        )


@dataclass
class Lorenz(System):
    """The Lorenz system of 1963. Random starts fill a cube around the attractor's middle."""

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    start_range: float = 15.0
    state_dim = 3
    max_step = 0.002

    def drift(self, x: Tensor) -> Tensor:
        a, b, c = x.unbind(-1)
        return torch.stack([self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c], -1)

    def draw_starts(self, count: int, generator: torch.Generator) -> Tensor:
        return super().draw_starts(count, generator) + torch.tensor([0.0, 0.0, self.rho - 1])
