"""State-dependent diffusion from the squares of the weak residuals.

The residual of the state over a window is ∫ψ C dW, so by Itô's isometry its square has the mean ∫ψ² C Cᵀ dt
given the past. That needs no products of the drift in the dictionary, as 𝓛(x xᵀ) − x bᵀ − b xᵀ would, and it
does not inherit their error.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.record import Record
from ..dictionaries import MonomialDictionary
from ..weak import Windows
from .factors import row_pieces
from .lift import Lift, map_regressors
from .moments import moment_statistic, solve_instrumented
from .noise import Noise, blur, nearest_covariance, residual_weights
from .operator import Operator
from .regression import instrumented_bases, used

MAX_DEGREE = 4
MAX_TERMS = 35
MAX_VALUES = 1 << 23


@dataclass(frozen=True)
class Diffusion:
    """C Cᵀ of the state per unit time: a polynomial of ``degree`` in ``(z − center) / scale``.

    ``coefficients`` is ``(terms, n, n)``.
    """

    center: Tensor
    scale: Tensor
    degree: int
    coefficients: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        """``(..., n)`` to positive semi-definite ``(..., n, n)``."""
        if self.degree == 0:
            return self.coefficients[0].expand(*z.shape[:-1], -1, -1)
        terms = MonomialDictionary(z.shape[-1], self.degree, True)((z - self.center) / self.scale)
        return nearest_covariance(torch.einsum("...k,kij->...ij", terms, self.coefficients))


def fit_diffusion(record: Record, lift: Lift, windows: Windows, operator: Operator, noise: Noise) -> Diffusion:
    """The polynomial of lowest degree that the instrumented squared residuals determine and do not reject."""
    size = len(noise.process)
    constant = Diffusion(noise.process.new_zeros(size), noise.process.new_ones(size), 0, noise.process[None])
    degrees = [degree for degree in range(1, MAX_DEGREE + 1) if math.comb(size + degree, degree) <= MAX_TERMS]
    if not (windows.instrument and degrees and lift.embedding.is_identity and bool(noise.process.any())):
        return constant
    terms = MonomialDictionary(size, degrees[-1], True)
    record = record.latest(MAX_VALUES * windows.stride // (terms.size + size**2))
    states = record.scattered(1 << 14)[0].double()
    center, scale = states.mean(0), states.std(0).clamp_min(1e-300)
    drift = map_regressors(operator.unblur, operator.drift, lift.bilinear)
    residual = torch.cat([rows.state_D + rows.G @ drift for rows in row_pieces(lift, windows, record.segments)])
    measured, driven = residual_weights(windows)
    squares = (residual[:, :, None] * residual[:, None, :] - measured * noise.measurement).flatten(1) / driven
    standard = record.map(lambda values: (values - center) / scale, lambda inputs: inputs[:, :0])
    pieces = [(rows.G, rows.Z) for rows in row_pieces(Lift(terms), windows, standard.segments)]
    G, Z = torch.cat([G for G, _ in pieces]) / windows.mass, torch.cat([Z for _, Z in pieces])
    # Squares scatter in proportion to their mean, so each is weighted by what the past predicts of it.
    varying = noise.process.diagonal() > 0
    relative = (squares[:, :: size + 1] / noise.process.diagonal())[:, varying].mean(1, keepdim=True)
    quadratic = [i for i, powers in enumerate(terms.exponents) if sum(powers) <= 2]
    level = Z[:, quadratic] @ solve_instrumented(Z[:, quadratic], relative, Z[:, quadratic])
    Z = Z / level.clamp_min(0.5).square()
    best, lowest, independent = constant, math.inf, len(G) * windows.independence
    for degree in [0, *degrees]:
        kept = [i for i, powers in enumerate(terms.exponents) if sum(powers) <= degree]
        if degree and not bool(used(instrumented_bases(G[:, kept], Z[:, kept], independent)[0]).all()):
            break
        coefficients = solve_instrumented(G[:, kept], squares, Z[:, kept])
        upper = torch.ones_like(noise.process, dtype=torch.bool).triu().flatten()
        misfit = moment_statistic(Z, (squares - G[:, kept] @ coefficients)[:, upper], windows)
        score = misfit + len(kept) * int(upper.sum()) * math.log(max(independent, 8)) / 2
        if score < lowest:
            fitted = Diffusion(center, scale, degree, coefficients.unflatten(1, (size, size)))
            best, lowest = _sharpened(fitted, noise) if degree else constant, score
    return best


def _sharpened(diffusion: Diffusion, noise: Noise) -> Diffusion:
    """Take the polynomial from noisy states to true ones."""
    terms = MonomialDictionary(len(diffusion.center), diffusion.degree, True)
    change = blur(terms, noise.measurement.diagonal() / diffusion.scale.square())
    return replace(diffusion, coefficients=torch.einsum("kl,lij->kij", change, diffusion.coefficients))
