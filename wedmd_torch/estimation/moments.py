"""Instrumented regressions on correlated rows, and the test of what they leave over."""

from torch import Tensor

from ..weak import Windows
from .regression import regress, used, whitening_basis


def solve_instrumented(G: Tensor, targets: Tensor, Z: Tensor) -> Tensor:
    """X with ``Zᵀ(G X − targets) = 0``, in the least-squares sense if Z has more columns than G."""
    test = Z @ whitening_basis(Z)
    return regress(test.T @ G, test.T @ targets)


def moment_statistic(Z: Tensor, residuals: Tensor, windows: Windows) -> float:
    """How clearly the past Z ``(K, N)`` still predicts ``residuals`` ``(K, C)``: about χ² with N·C degrees.

    Overlapping windows are correlated and their variance may depend on the state, so the covariance of the
    moments is measured from sums over blocks of many windows.
    """
    basis = whitening_basis(Z)
    test = Z @ basis[:, used(basis)]
    length = max(1, windows.width // windows.stride, len(Z) // 4096)
    blocks = len(Z) // length
    if blocks < 2 or test.shape[1] == 0:
        return 0.0
    test, residuals = (x[: blocks * length].unflatten(0, (blocks, length)) for x in (test, residuals))
    sums = (test.mT @ residuals).permute(2, 0, 1)
    if blocks < 16 * test.shape[2]:
        # Too few blocks for a whole covariance: give every moment the same variance.
        return float((sums.sum(1).square().sum(1) / sums.square().sum(1).mean(1).clamp_min(1e-300)).sum())
    return float((sums @ whitening_basis(sums, 1e-7)).sum(1).square().sum())
