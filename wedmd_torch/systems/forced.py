"""The built-in systems that take inputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from wedmd_torch.systems.base import ForcedSystem, in_double
from wedmd_torch.systems.catalogue import Linear


class ForcedLinear(ForcedSystem, Linear):
    """``x′ = A x + B u``, for a square ``matrix`` A and an ``input_matrix`` B shaped ``(d, m)``.

    The default is a damped rotation, eigenvalues −0.1 ± i. Without B, one input drives the last variable.
    """

    def __init__(
        self,
        matrix: Tensor | Sequence[Sequence[float]] = ((-0.1, 1.0), (-1.0, -0.1)),
        input_matrix: Tensor | Sequence[Sequence[float]] | None = None,
        start_range: float = 1.0,
    ) -> None:
        super().__init__(matrix, start_range)
        self.input_matrix = in_double(torch.eye(self.state_dim)[:, -1:] if input_matrix is None else input_matrix)
        shape = tuple(self.input_matrix.shape)
        if len(shape) != 2 or shape[0] != self.state_dim or shape[1] == 0:
            raise ValueError(
                f"input_matrix must be shaped ({self.state_dim}, m), a column for each input; got {shape}."
            )
        self.input_dim = shape[1]

    def forced_drift(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ self.matrix.to(x).T + u @ self.input_matrix.to(x).T


@dataclass
class ForcedDuffing(ForcedSystem):
    """``x″ = −stiffness x − cubic x³ − damping x′ + u``: a hardening spring, or two wells if stiffness < 0."""

    damping: float = 0.2
    stiffness: float = 1.0
    cubic: float = 1.0
    start_range: float = 1.0
    state_dim = 2

    def forced_drift(self, x: Tensor, u: Tensor) -> Tensor:
        position, velocity = x.unbind(-1)
        spring = self.stiffness * position + self.cubic * position**3
        return torch.stack([velocity, u[..., 0] - spring - self.damping * velocity], -1)


@dataclass
class ForcedPendulum(ForcedSystem):
    """``θ″ = −sin θ − damping θ′ + u``: a pendulum under a torque."""

    damping: float = 0.2
    start_range: float = 1.0
    state_dim = 2

    def forced_drift(self, x: Tensor, u: Tensor) -> Tensor:
        angle, rate = x.unbind(-1)
        return torch.stack([rate, u[..., 0] - angle.sin() - self.damping * rate], -1)


@dataclass
class ForcedVanDerPol(ForcedSystem):
    """``x₁′ = 2x₂``, ``x₂′ = −0.8x₁ + 2x₂ − 10x₁²x₂ − u`` (Korda and Mezić, 2018)."""

    start_range: float = 1.0
    state_dim = 2

    def forced_drift(self, x: Tensor, u: Tensor) -> Tensor:
        first, second = x.unbind(-1)
        return torch.stack([2 * second, (2 - 10 * first**2) * second - 0.8 * first - u[..., 0]], -1)
