"""The poles of the instrumented equations at each order, their standard errors, and which of them are borne out."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..weak import Windows
from .subspace import Equations

# Higher orders in which a pole is looked for. It must be in half of them.
LATER_ORDERS = 8
# It is found there if within this many standard errors, or this share of its decay rate.
STANDARD_ERRORS = 3.0
SHARE_OF_DECAY = 0.25
# A float64 record cannot show more e-folds of growth, so a pole that claims more is reflected into the unit circle.
MOST_GROWTH = 36.0


@dataclass(frozen=True)
class Poles:
    """Complex ``rates`` ``(r,)`` per step, the logs of the multipliers.

    Attributes:
        errors: ``(r, 2)``, standard errors of their real and imaginary parts.
        borne_out: ``(r,)``, whether a pole is well determined, and stays put at higher orders.
        by_order: the rates of every order that was solved.
    """

    rates: Tensor
    errors: Tensor
    borne_out: Tensor
    by_order: dict[int, Tensor]

    @classmethod
    def of(cls, equations: Equations, order: int, windows: Windows, length: int) -> "Poles":
        """The poles at ``order``, for a record whose longest stretch has ``length`` samples."""
        last = min(equations.size, order + LATER_ORDERS)
        by_order = {size: decomposed(equations.generator(size), windows)[0] for size in range(1, last + 1)}
        rates, vectors = decomposed(equations.generator(order), windows)
        changes = torch.linalg.pinv(vectors, rtol=1e-13) @ equations.scatter(order).to(vectors.dtype)
        shifts = windows.dt * (changes * vectors.T).sum(-1) / (rates.exp() if windows.is_discrete else 1)
        errors = torch.view_as_real(shifts).square().mean(0).sqrt()
        size, doubt = errors.norm(dim=1), errors[:, 0]
        near = torch.maximum(STANDARD_ERRORS * size, SHARE_OF_DECAY * (rates.real.abs() + 1 / length))
        moves = [_to_nearest(rates, by_order[later]) for later in range(order + 1, last + 1)] or [0 * rates]
        persists = (torch.stack(moves).abs() <= near).double().mean(0) >= 0.5
        # The jackknife holds the order fixed. How far a pole typically moves at higher orders is the doubt in that.
        moved = torch.view_as_real(torch.stack(moves)).quantile(0.5, 0).abs()
        errors = errors.hypot(torch.minimum(moved, near[:, None]))
        # Damping that cannot be told from zero is a finding only if it would not show over the whole record.
        signed = (rates.real < -doubt) | (rates.real > STANDARD_ERRORS * doubt) | (doubt * length < 1)
        wild = rates.real * length > MOST_GROWTH
        return cls(tamed(rates, length), errors, persists & signed & ~wild & (2 * size < rates.abs()), by_order)

    @property
    def rings(self) -> Tensor:
        """Which poles oscillate, below half the sampling rate, for at least half a period before they fade by e."""
        turn = self.rates.imag.abs()
        return (turn > -torch.pi * self.rates.real) & (turn > 0) & (turn < torch.pi - 1e-9)

    def __getitem__(self, index: Tensor) -> "Poles":
        return replace(self, rates=self.rates[index], errors=self.errors[index], borne_out=self.borne_out[index])

    def nearest(self, rates: Tensor) -> "Poles":
        """These poles in the order of ``rates``, which are the same ones from another decomposition."""
        return self[(rates.exp()[:, None] - self.rates.exp()).abs().argmin(1)]


def _to_nearest(rates: Tensor, others: Tensor) -> Tensor:
    """The step ``(r,)`` from each of ``rates`` to the nearest of ``others``."""
    return others[(rates[:, None] - others).abs().argmin(1)] - rates


def conjugate_partners(values: Tensor) -> Tensor:
    """``(..., r)``: the place of each one's conjugate among complex ``values`` ``(..., r)``."""
    return (values.conj()[..., None] - values[..., None, :]).abs().argmin(-1)


def decomposed(generator: Tensor, windows: Windows) -> tuple[Tensor, Tensor]:
    """The rates per step ``(r,)`` of ``generator``, which was solved for in ``windows``, and its right vectors."""
    values, vectors = torch.linalg.eig(generator)
    return windows.dt * windows.to_rates(values), vectors


def tamed(rates: Tensor, length: int) -> Tensor:
    """``rates`` with the growth that ``length`` samples rule out turned into decay."""
    return torch.where(rates.real * length > MOST_GROWTH, -rates.conj(), rates)
