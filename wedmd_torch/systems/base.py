"""What the sampler needs to know of a dynamical system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from wedmd_torch.data.checks import count, to_double

ESCAPE_RADIUS = 1e12


class System(ABC):
    """The Itô equation ``dX = drift(X) dt + σ diffusion(X) dW``, measured as ``observe(X)``.

    A subclass sets ``state_dim`` and defines ``drift``. σ is the sampler's ``process_noise``.

    Attributes:
        state_dim: The number d of state variables.
        start_range: Random starts are uniform in ``[-start_range, start_range]^d``.
        process_noise: σ when the sampler is given none.
        max_step: The longest integration step that resolves the dynamics, in time units.
    """

    state_dim: int
    start_range: float = 1.0
    process_noise: float = 0.0
    max_step: float = 0.01

    @abstractmethod
    def drift(self, x: Tensor) -> Tensor:
        """Return the velocity ``(..., d)`` at states ``(..., d)``."""

    def diffusion(self, x: Tensor) -> Tensor | None:
        """Return the noise's shape at states ``(B, d)``: a diagonal ``(B, d)`` or a matrix ``(B, d, m)``.

        ``None`` is the identity: one independent Brownian motion for each variable.
        """
        return None

    def observe(self, x: Tensor) -> Tensor:
        """Return the measured channels ``(..., channels)``, or frames ``(..., H, W)``, of states ``(..., d)``."""
        return x

    def draw_starts(self, count: int, generator: torch.Generator) -> Tensor:
        """Return ``count`` random starts, ``(count, d)`` in float64."""
        uniform = torch.rand(count, self.state_dim, generator=generator, dtype=torch.float64)
        return (2 * uniform - 1) * self.start_range

    def escaped(self, x: Tensor) -> Tensor:
        """Return, for states ``(..., d)``, whether each is on its way to infinity."""
        return ~(x.abs() < ESCAPE_RADIUS).all(-1)


class ForcedSystem(System):
    """A system with inputs: ``dX = forced_drift(X, u) dt + σ diffusion(X) dW``.

    A subclass sets ``state_dim`` and defines ``forced_drift``. Its ``drift`` is that at zero input.

    Attributes:
        input_dim: The number m of inputs.
    """

    input_dim: int = 1

    @abstractmethod
    def forced_drift(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the velocity ``(..., d)`` at states ``(..., d)`` under inputs ``(..., m)``."""

    def drift(self, x: Tensor) -> Tensor:
        return self.forced_drift(x, x.new_zeros(*x.shape[:-1], self.input_dim))


class CustomSystem(ForcedSystem):
    """A system made of your own functions, which follow the methods of :class:`System`.

    Example:
        ``CustomSystem(lambda x: x - x**3, state_dim=1, diffusion=lambda x: 0.3 * x)``

    With a ``diffusion``, the process noise σ defaults to 1, so the function is used as written.
    With ``input_dim`` above zero, ``drift`` is called as ``drift(x, u)``.
    """

    def __init__(
        self,
        drift: Callable[..., Tensor],
        state_dim: int,
        diffusion: Callable[[Tensor], Tensor] | None = None,
        observe: Callable[[Tensor], Tensor] | None = None,
        start_range: float = 1.0,
        input_dim: int = 0,
    ) -> None:
        if state_dim < 1:
            raise ValueError(f"state_dim must be at least 1, got {state_dim}.")
        self._drift, self._diffusion, self._observe = drift, diffusion, observe
        self.state_dim, self.input_dim = state_dim, count("input_dim", input_dim)
        self.start_range = start_range
        self.process_noise = 0.0 if diffusion is None else 1.0

    def forced_drift(self, x: Tensor, u: Tensor) -> Tensor:
        return self._drift(x, u) if self.input_dim else self._drift(x)

    def diffusion(self, x: Tensor) -> Tensor | None:
        return None if self._diffusion is None else self._diffusion(x)

    def observe(self, x: Tensor) -> Tensor:
        return x if self._observe is None else self._observe(x)


def input_count(system: System) -> int:
    """The number of inputs that ``system`` takes."""
    return system.input_dim if isinstance(system, ForcedSystem) else 0


def velocity(system: System, x: Tensor, u: Tensor | None) -> Tensor:
    """The drift of ``system`` at states ``(B, d)``, under inputs ``(B, m)`` if there are any."""
    return system.forced_drift(x, u) if u is not None and isinstance(system, ForcedSystem) else system.drift(x)


def in_double(values: Any) -> Tensor:
    """``values`` in float64. A tensor stays on its device if that has the type."""
    return to_double(values) if isinstance(values, Tensor) else torch.as_tensor(values, dtype=torch.float64)
