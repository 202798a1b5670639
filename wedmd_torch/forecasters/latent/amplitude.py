"""``amplitude``: eigenvalues that depend on each mode's own amplitude, after Lusch, Kutz and Brunton (2018).

A pair of latents is a complex z with z′ = z Σ_j b_j ρ^j, where ρ = 4|z|² / (16 + |z|²) lies in [0, 4). A single latent
does the same with real b. So no rate is unbounded, and the free motion never blows up in finite time.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ...data.checks import count, positive
from ...weak.windows import Windows
from .forecaster import Latent
from .motion import Layout, Motion, Shapes

# The squared amplitude at which ρ is half its bound. It lies beyond the data: a lower one spreads the small amplitudes,
# which weigh little in the fit, over much of the range of ρ, and the polynomial then swings at rest.
KNEE = 16.0
# It keeps the powers of ρ near 1 on the data, and so clear of the ridge.
RHO_BOUND = 4.0
LEVELS, PHASES = 9, 16


class AmplitudeMotion(Motion):
    """The first latents form ``pairs`` (by default all that can), and the rates are polynomials of ``degree`` in ρ.

    Unless they are ``damped``, the pairs keep their amplitude, as in a system that conserves energy.

    Attributes:
        shared: ``(n, n)``, with ``x² @ shared`` the squared amplitude of the mode of each latent.
        turn: ``(n, n)``, with ``x @ turn`` each pair times i, and zero for the other latents.
    """

    shapes: ClassVar[Shapes] = {
        **Motion.shapes,
        "shared": ("latents", "latents"),
        "turn": ("latents", "latents"),
        "powers": ("powers",),
    }
    shared: Tensor
    turn: Tensor
    powers: Tensor

    def __init__(self, pairs: int | None = None, degree: int = 4, ridge: float = 1e-8, damped: bool = True) -> None:
        super().__init__()
        if not isinstance(damped, bool):
            raise ValueError(f"damped must be true or false, got {damped!r}.")
        self.damped = damped
        self.pairs = None if pairs is None else count("pairs", pairs)
        self.degree, self.ridge = count("degree", degree), positive("ridge", ridge, zero=True)

    @property
    def turning_pairs(self) -> int:
        return int((self.turn > 0).sum())

    def build(self, layout: Layout, generator: torch.Generator) -> None:
        if layout.discrete and not self.damped:
            raise ValueError("damped=False is no linear constraint on a map. Use form='continuous', or leave it out.")
        super().build(layout, generator)

    def standardisation(self, values: Tensor) -> tuple[float, Tensor]:
        return 0.0, values.square().mean().sqrt()

    def first_tensors(self, size: int, inputs: int, generator: torch.Generator) -> dict[str, Tensor]:
        pairs = size // 2 if self.pairs is None else self.pairs
        if 2 * pairs > size:
            raise ValueError(
                f"pairs={pairs} needs {2 * pairs} latents, but the dictionary has {size}. Use fewer pairs."
            )
        identity = torch.eye(size, dtype=torch.float64, device="cpu")
        upper = identity[:, 0 : 2 * pairs : 2] @ identity[1 : 2 * pairs : 2]
        powers = torch.arange(self.degree + 1, dtype=torch.float64, device="cpu")
        return {"shared": identity + upper + upper.T, "turn": upper - upper.T, "powers": powers}

    def terms(self, x: Tensor, w: Tensor) -> Tensor:
        own = _powers(self._level(x), self._exponents()) * torch.cat([x] * len(self.powers), -1)
        # The inputs have lost their mean, and the constant gives it back.
        return torch.cat([own, x.new_ones(*x.shape[:-1], 1), *self.pushes(x, w)], -1) if w.shape[-1] else own

    def shrunk(self, terms: int) -> slice:
        return slice(len(self.shared), len(self.shared) * len(self.powers))

    def pattern(self, terms: int) -> Tensor:
        size, own = len(self.shared), len(self.shared) * len(self.powers)
        # A pair's first latent stands for its growth, and its second for its turning.
        second = (self.turn.sum(0) > 0)[:, None, None]
        modes = self.shared[:, :, None] * torch.where(second, self.turn, torch.diag(self.shared.diagonal()))
        if not self.damped:
            modes = modes * (self.turn.sum(0) >= 0)[:, None, None]
        free = torch.diag(self.shared.new_ones(terms * size))[own * size :].unflatten(1, (terms, size))
        placed = [torch.nn.functional.pad(modes, (0, 0, row, terms - size - row)) for row in range(0, own, size)]
        return torch.cat([*placed, free])

    def far_generator(self, L: Tensor) -> Tensor:
        return (self._blocks(L) * RHO_BOUND ** self.powers[:, None, None]).sum(0)

    def sizes(self, x: Tensor) -> Tensor:
        return x.square() @ self.shared / self.shared.sum(0)

    def is_stepped(self, windows: Windows, inputs: int) -> bool:
        return windows.is_discrete or inputs > 0

    def path(self, L: Tensor, x: Tensor, w: Tensor, samples: Tensor, windows: Windows) -> Tensor:
        """A free flow is followed by the midpoint rule in the logarithm of the amplitude: exact at constant rates."""
        if self.is_stepped(windows, w.shape[-1]):
            return super().path(L, x, w, samples, windows)
        growth, turning = self._rates(L)
        parts = -(-w.shape[-2] // (len(samples) * max(1, windows.steps // 4)))
        steps = samples.diff(prepend=samples.new_zeros(1)).to(x.dtype) * (windows.dt / parts)
        exponents, level = self._exponents(), self._level(x)
        first, integrals = level, [x.new_zeros(*x.shape[:-1], len(growth))]
        for step in (step for step in steps.unbind() for _ in range(parts)):
            middle = level.addcmul(_powers(level, exponents) @ growth, step)
            integrals.append(integrals[-1].addcmul(_powers(middle, exponents), step))
            level = first.add(integrals[-1] @ growth, alpha=2)
        wanted = torch.stack(integrals[parts::parts], -2)
        gain, angle = (wanted @ growth).clamp_max(10).exp(), wanted @ turning
        return gain * (x[..., None, :] * angle.cos() + (x @ self.turn)[..., None, :] * angle.sin())

    def eigenvalues(self, L: Tensor, x: Tensor) -> Tensor:
        growth, turning = (_powers(self._level(x), self._exponents()) @ part for part in self._rates(L))
        return torch.complex(growth, turning.abs() * self.turn.sum(1))

    def orbits(self, x: Tensor) -> Tensor:
        leads = (self.turn.sum(1) >= 0).nonzero().flatten()
        amplitudes = (x.square() @ self.shared).sqrt()[:, leads]
        levels = amplitudes.quantile(torch.linspace(0.02, 0.98, LEVELS, dtype=x.dtype, device=x.device), 0).T
        angles = torch.arange(PHASES, dtype=x.dtype, device=x.device)[:, None] * (2 * math.pi / PHASES)
        axes, turned = torch.diag(self.shared.diagonal())[leads, None], self.turn[leads, None]
        single = (turned == 0).all(-1, keepdim=True)
        # A single latent has only a sign for a phase, and may be seen with just one.
        circles = torch.where(single, axes * x.mean(0).sgn(), axes * angles.cos() + turned * angles.sin())
        return levels[:, :, None, None] * circles[:, None]

    def _level(self, x: Tensor) -> Tensor:
        """The logarithm of the squared amplitude, of which ρ is a logistic function."""
        return (x.square() @ (self.shared / KNEE) + 1e-20).log()

    def _exponents(self) -> Tensor:
        return torch.kron(self.powers[None], torch.diag(self.shared.diagonal()))

    def _blocks(self, L: Tensor) -> Tensor:
        return L[: len(self.powers) * L.shape[1]].unflatten(0, (len(self.powers), -1))

    def _rates(self, L: Tensor) -> tuple[Tensor, Tensor]:
        """The matrices that take ``_powers`` to the real and the imaginary part of the rate of each latent."""
        blocks = self._blocks(L)
        growth, turning = blocks.diagonal(dim1=1, dim2=2), (blocks * self.turn).sum(1)
        return torch.diag_embed(growth).flatten(0, 1), torch.diag_embed(turning).flatten(0, 1)


def _powers(level: Tensor, exponents: Tensor) -> Tensor:
    """All powers of ρ, ``(..., powers * n)``. A product is much quicker than broadcasting over a short last axis."""
    return ((torch.nn.functional.logsigmoid(level) + math.log(RHO_BOUND)) @ exponents).exp()


class Amplitude(Latent):
    """For continuous spectra: oscillations whose frequency and damping change with their size."""

    name = "amplitude"
    moves = AmplitudeMotion
