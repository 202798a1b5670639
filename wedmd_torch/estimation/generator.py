"""The generator matrix from G and D, and the residual that is left: both differentiable.

Gradients never pass through a factorisation, whose backward is NaN at repeated singular values. A basis that
whitens G is found without gradients; the answer does not depend on that basis, and in it the normal equations
are perfectly conditioned.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.checks import all_finite, positive, to_double
from .pooling import pooled_list, pooled_sum
from .regression import RANK_TOLERANCE, instrumented_bases, solve_projected, triangular_factor, whitening_basis

# At the default overlap, this many neighbouring windows hold the information of one independent window.
WINDOWS_PER_INDEPENDENT = 6


def weak_residual(G: Tensor, D: Tensor, generator: Tensor) -> Tensor:
    """Return ``D + G L``, shaped ``(..., windows, observables)``: zero on an invariant dictionary."""
    return D + G @ generator


def solve_generator(
    G: Tensor, D: Tensor, Z: Tensor | None = None, *, ridge: float = 0.0, distributed: bool = False
) -> Tensor:
    """Return the generator matrix L ``(F, N)``, per unit time, with ``D + G @ L ≈ 0``.

    F is N, unless G holds input terms; their rows then follow the square part. In the discrete form, the one-step
    operator is ``I + dt * L``.

    Without Z this is the paper's least squares, which process noise biases towards no damping. With the
    instrument Z of ``WeakKoopmanLayer.instrumented`` it is the causal estimator, ``Zᵀ(D + G L) = 0``.

    Directions in which G is rank-deficient, or the instrument weak, are left out. L maps into the other
    ones, so it has one zero eigenvalue for each, and gradients treat that subspace as fixed. The work is
    done in float64, and L has the dtype and device of G.

    Args:
        G, D, Z: ``(..., K, F)``, ``(..., K, N)`` and ``(..., K, F)``. Leading axes are pooled.
        ridge: a penalty on ‖L‖², relative to the squared column norms of G.
        distributed: pool the rows of all ``torch.distributed`` processes, whose K may differ. Every process
            gets the same L, and gradients are right once DDP has averaged them.
    """
    return _Problem.pose(G, D, Z, ridge, distributed).generator().to(G.dtype).to(G.device)


def weak_residual_loss(
    G: Tensor,
    D: Tensor,
    L: Tensor | None = None,
    *,
    whiten: bool = True,
    ridge: float = 0.0,
    distributed: bool = False,
) -> Tensor:
    """The mean square of the weak residual ``D + G L``: a scalar, per unit time squared when whitened.

    Whitened, the residual is measured in coordinates in which G has unit covariance. No invertible linear map
    of the observables changes it then, so an encoder cannot lower it by shrinking. The raw residual
    (``whiten=False``) rewards exactly that collapse.

    Args:
        G, D: ``(..., K, F)`` and ``(..., K, N)``, where F exceeds N by the number of input terms.
        L: ``(F, N)``. By default the least-squares generator, differentiated through.
        ridge, distributed: as for ``solve_generator``.
    """
    problem = _Problem.pose(G, D, None, ridge, distributed)
    shape = G.shape[-1], D.shape[-1]
    if L is not None and L.shape != shape:
        raise ValueError(f"L must be shaped {shape}, got {tuple(L.shape)}.")
    residual = weak_residual(problem.G, problem.D, problem.generator() if L is None else to_double(L))
    if G.shape != D.shape:
        # The residual is one of the observables, so they alone whiten it.
        problem = _Problem.pose(G[..., : shape[1]], D, None, ridge, distributed)
    return problem.loss(residual, whiten).to(G.dtype).to(G.device)


@dataclass
class _Problem:
    """``(test rows)ᵀ (D + G L) = 0`` with L in the span of ``trial``, in float64."""

    G: Tensor
    D: Tensor
    trial: Tensor
    test_rows: Tensor
    cross: Tensor
    distributed: bool

    @classmethod
    def pose(cls, G: Tensor, D: Tensor, Z: Tensor | None, ridge: float, distributed: bool) -> "_Problem":
        ridge = positive("ridge", ridge, zero=True)
        given = [G, D] if Z is None else [G, D, Z]
        if not all(isinstance(matrix, Tensor) and matrix.is_floating_point() for matrix in given):
            raise TypeError("G and D must be real floating tensors, as WeakKoopmanLayer returns them.")
        if G.ndim < 2 or G.numel() == 0 or not _agree(G, D, Z):
            shapes = " and ".join(str(tuple(matrix.shape)) for matrix in given)
            raise ValueError(
                f"The weak matrices must share one non-empty shape (..., K, N), got {shapes}. Only input terms may "
                "make G and Z wider than D."
            )
        tolerance = RANK_TOLERANCE.get(G.dtype, RANK_TOLERANCE[torch.float32])
        size = G.shape[-1]
        G, D, *instrument = (to_double(matrix).flatten(0, -2) for matrix in given)
        pool = pooled_sum if distributed else _local
        with torch.no_grad():
            # Zero times the sum of D carries any NaN in D to the one check below, on every process.
            factor = triangular_factor(torch.cat([G, *instrument], 1)) + 0 * D.sum()
            factor = torch.cat(pooled_list(factor)) if distributed else factor
            if not all_finite(factor):
                raise ValueError("The weak matrices hold NaN or inf. Check the samples and the dictionary.")
            if instrument:
                independent = pool(G.new_full((), len(G))) / WINDOWS_PER_INDEPENDENT
                trial, test = instrumented_bases(factor[:, :size], factor[:, size:], independent, tolerance)
            else:
                trial = test = whitening_basis(factor, tolerance)
        trial_rows = G @ trial
        test_rows = instrument[0] @ test if instrument else trial_rows
        cross = pool(test_rows.T @ trial_rows)
        if ridge:
            cross = cross + ridge * (trial.T * pool(G.square().sum(0))) @ trial
        return cls(G, D, trial, test_rows, cross, distributed)

    def pool(self, local: Tensor) -> Tensor:
        return pooled_sum(local) if self.distributed else local

    def loss(self, residual: Tensor, whiten: bool) -> Tensor:
        if not whiten:
            return self.pool(residual.square().sum()) / self.pool(residual.new_full((), residual.numel()))
        white = residual @ self.trial
        return solve_projected(self.cross, self.pool(white.T @ white), self.trial).diagonal().mean()

    def generator(self) -> Tensor:
        return -self.trial @ solve_projected(self.cross, self.pool(self.test_rows.T @ self.D), self.trial)


def _agree(G: Tensor, D: Tensor, Z: Tensor | None) -> bool:
    return D.shape[:-1] == G.shape[:-1] and 0 < D.shape[-1] <= G.shape[-1] and (Z is None or Z.shape == G.shape)


def _local(value: Tensor) -> Tensor:
    return value
