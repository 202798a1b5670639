"""Eigenvalues and eigenfunctions of a generator, with their standard errors and the paper's mode error."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.record import Record
from ..estimation.lift import Lift
from ..estimation.operator import Operator
from ..weak import Windows

# Per sample. A slower rate is rounding error.
ZERO_RATE = 1e-10


def is_zero(rates: Tensor, dt: float) -> Tensor:
    """Which real or complex ``rates``, per unit time, are zero but for rounding, as that of a constant is."""
    return rates.abs() * dt < ZERO_RATE


@dataclass(frozen=True)
class Spectrum:
    """``eigenvalues`` ``(r,)``, largest real part first, and unit right ``vectors`` ``(r, r)``; or a batch."""

    eigenvalues: Tensor
    vectors: Tensor

    def __getitem__(self, index: int | None) -> "Spectrum":
        """One member of a batch or, for None, a batch of this one."""
        return Spectrum(self.eigenvalues[index], self.vectors[index])

    @classmethod
    def of(cls, generator: Tensor, windows: Windows) -> "Spectrum":
        """Decompose the ``generator`` ``(r, r)`` of ``windows``. Conjugates are neighbours, the positive one first."""
        values, vectors = torch.linalg.eig(generator)
        values = windows.to_rates(values)
        order = cls.order(values)
        return cls(values.gather(-1, order), vectors.take_along_dim(order[..., None, :], -1))

    @staticmethod
    def order(values: Tensor) -> Tensor:
        """The indices that sort eigenvalues, which ``eig`` returns in no order."""
        order = values.imag.argsort(descending=True, stable=True)
        order = order.gather(-1, values.imag.gather(-1, order).abs().argsort(stable=True))
        return order.gather(-1, values.real.gather(-1, order).argsort(descending=True, stable=True))

    def expand(self, coefficients: Tensor, kept: Tensor | None = None) -> Tensor:
        """Least-squares weights of the (``kept``) eigenfunctions in the functions ``s @ coefficients``."""
        vectors = self.vectors if kept is None else self.vectors[:, kept]
        return torch.linalg.pinv(vectors, rtol=1e-13) @ coefficients.to(vectors.dtype)

    def residuals(self, operator: Operator, mass: float) -> Tensor:
        """‖(D + λG)w‖ / ‖Gw‖ for each mode, per unit time. Integration has averaged the noise out of it."""
        moment = operator.residual.to(self.vectors.dtype) @ self.vectors
        return (self.vectors.conj() * moment).sum(-2).real.clamp_min(0).sqrt() / mass

    def imposed(self, operator: Operator, eigenvalues: Tensor, windows: Windows) -> Operator:
        """``operator`` with the same eigenfunctions and other ``eigenvalues``, closed under conjugation."""
        shifts = windows.from_rates(eigenvalues) - windows.from_rates(self.eigenvalues)
        change = (self.vectors * shifts) @ torch.linalg.pinv(self.vectors, rtol=1e-13)
        return with_generator_changed(operator, change.real)


def with_generator_changed(operator: Operator, change: Tensor) -> Operator:
    """``operator`` with ``change`` ``(r, r)`` added to its generator."""
    shift = torch.nn.functional.pad(operator.basis @ change, (0, 0, 0, len(operator.rates) - len(operator.basis)))
    return replace(
        operator, rates=operator.rates + shift, coefficients=operator.coefficients + shift @ operator.projector
    )


def eigenvalue_errors(spectrum: Spectrum, operator: Operator, scattered: Operator, windows: Windows) -> Tensor:
    """Standard errors ``(r, 2)`` of the real and imaginary parts, from first-order perturbations."""
    change = (scattered.generator - operator.generator).to(spectrum.vectors.dtype)
    left = torch.linalg.pinv(spectrum.vectors, rtol=1e-13)
    shifts = (left @ change * spectrum.vectors.T).sum(-1)
    if windows.is_discrete:
        shifts = shifts * torch.exp(-windows.dt * spectrum.eigenvalues)
    return torch.view_as_real(shifts).square().mean(0).sqrt()


def mode_errors(spectrum: Spectrum, operator: Operator, lift: Lift, record: Record) -> Tensor:
    """The paper's error of each mode: ‖φ(y_j) − φ(y_0) exp(λ t_j)‖ / ‖φ(y_j)‖, pooled over the segments."""
    weights = (operator.unblur @ operator.basis).to(spectrum.vectors.dtype) @ spectrum.vectors
    missed, total = torch.zeros_like(spectrum.eigenvalues.real), torch.zeros_like(spectrum.eigenvalues.real)
    for segment in record.segments:
        if len(segment) <= lift.span:
            continue
        first, done = None, 0
        for z in lift.of(segment).z.split(1 << 13):
            lifted = lift.observables(z)
            values = torch.complex(lifted @ weights.real, lifted @ weights.imag)
            first = values[0] if first is None else first
            times = record.dt * torch.arange(done, done + len(z), dtype=z.dtype, device=z.device)
            missed += power_of(values - first * torch.exp(times[:, None] * spectrum.eigenvalues)).sum(0)
            total += power_of(values).sum(0)
            done += len(z)
    return (missed / total).sqrt().nan_to_num(nan=torch.inf, posinf=torch.inf)


def power_of(values: Tensor) -> Tensor:
    """|z|² of complex ``values``, without the root that ``abs`` takes."""
    return values.real.square() + values.imag.square()


def spectral_distance(noisy: Iterable[Any], clean: Iterable[Any]) -> float:
    """The paper's d_S: the largest distance from an eigenvalue in ``noisy`` to its nearest in ``clean``.

    Both are vectors of complex eigenvalues per unit time, of any lengths. The distance is not symmetric.
    """
    first, second = (
        np.asarray(x.detach().cpu().resolve_conj() if isinstance(x, Tensor) else x, dtype=complex)
        for x in (noisy, clean)
    )
    if first.ndim != 1 or second.ndim != 1 or not first.size or not second.size:
        raise ValueError(f"The spectra must be non-empty vectors, got shapes {first.shape} and {second.shape}.")
    return float(np.abs(first[:, None] - second).min(1).max())
