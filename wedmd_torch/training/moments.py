"""The second moments of a batch's weak rows, from which a step takes its coefficients and its residual.

They cost one tall product, and one sum over the processes. In float64 they resolve singular values down to 1e-8 of
the largest, which is below the rounding error of a float32 network. The final fit factorises the rows instead.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.checks import to_double
from ..estimation.generator import WINDOWS_PER_INDEPENDENT
from ..estimation.pooling import pooled_sum
from ..estimation.regression import RANK_TOLERANCE, instrumented_bases, solve_projected, whitening_basis

TOLERANCE = RANK_TOLERANCE[torch.float32]


class Moments(NamedTuple):
    """The ``products`` ``(C, C)`` of the columns of G, D and any Z, summed over so many ``rows``; both float64.

    G has ``terms`` columns, which begin with the ``size`` observables or latents that D has.
    """

    products: Tensor
    rows: Tensor
    terms: int
    size: int

    @classmethod
    def of(cls, equations: tuple[Tensor, ...], distributed: bool) -> "Moments":
        """Of G, D and any Z, each ``(B, K, ·)``; if ``distributed``, of those of all processes."""
        G, D = equations[:2]
        columns = to_double(torch.cat([*equations, torch.ones_like(D[..., :1])], -1)).flatten(0, -2)
        products = _Gram.apply(columns)
        products = pooled_sum(products) if distributed else products
        return cls(products[:-1, :-1], products[-1, -1].detach(), G.shape[-1], D.shape[-1])

    @property
    def observed(self) -> Tensor:
        """``(N, N)``, of the observables' own columns of G."""
        return self.products[: self.size, : self.size]

    @property
    def changed(self) -> Tensor:
        """``DᵀD``."""
        return self.products[self.terms : self.terms + self.size, self.terms : self.terms + self.size]

    def residual(self, L: Tensor) -> Tensor:
        """``RᵀR`` of the weak residual ``R = D + G L``."""
        weights = torch.cat([to_double(L), torch.diag(self.products.new_ones(self.size))])
        return weights.T @ self.products[: len(weights), : len(weights)] @ weights

    def generator(self, ridge: float) -> Tensor:
        """That of ``solve_generator`` for the rows, at its tolerance for float32."""
        G, D, Z = slice(self.terms), slice(self.terms, self.terms + self.size), slice(self.terms + self.size, None)
        products, causal = self.products, len(self.products) > self.terms + self.size
        with torch.no_grad():
            if causal:
                root = _root(products)
                trial, test = instrumented_bases(root[:, G], root[:, Z], self.rows / WINDOWS_PER_INDEPENDENT, TOLERANCE)
            else:
                trial = test = whitening_basis(_root(products[G, G]), TOLERANCE)
        tested = test.T @ products[Z if causal else G]
        cross = tested[:, G] @ trial
        if ridge:
            cross = cross + ridge * (trial.T * products.diagonal()[G]) @ trial
        return -trial @ solve_projected(cross, tested[:, D], trial)


class _Gram(torch.autograd.Function):
    """``rowsᵀ rows``. Autograd does not see that the two factors are one, and would take two products for them."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return rows.T @ rows

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (rows,) = ctx.saved_tensors
        return rows @ (gradient + gradient.T)


def _root(products: Tensor) -> Tensor:
    """A square R with ``RᵀR = products``, accurate for columns of any scale."""
    norms = products.diagonal().sqrt().clamp_min(1e-150)
    values, vectors = torch.linalg.eigh(products / norms / norms[:, None])
    return values.clamp_min(0).sqrt()[:, None] * vectors.T * products.diagonal().sqrt()
