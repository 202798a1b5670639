"""The directions of a dictionary that the data determine.

``lstsq`` is not used anywhere: its default CPU driver misjudges rank, and its CUDA driver assumes full rank.
"""

import torch
from torch import Tensor

# Singular values below this share of the largest, after columns are scaled alike, count as rounding error.
RANK_TOLERANCE = {torch.float64: 1e-11, torch.float32: 1e-6}

# An instrumented direction is kept when its first-stage F statistic, per regressor, is above this.
STRONG_INSTRUMENT = 9.0


def triangular_factor(rows: Tensor) -> Tensor:
    """A square R with ``RᵀR = rowsᵀ rows``. It stands in for ``rows`` ``(..., K, C)`` in any regression."""
    factor = torch.linalg.qr(rows, mode="r").R
    missing = rows.shape[-1] - factor.shape[-2]
    return torch.nn.functional.pad(factor, (0, 0, 0, missing)) if missing else factor


def whitening_basis(rows: Tensor, tolerance: float = RANK_TOLERANCE[torch.float64]) -> Tensor:
    """V ``(..., N, N)`` such that ``rows @ V`` has orthonormal columns, then zero columns past the rank.

    Dropped directions are zeroed, not cut off, so that no shape depends on a value held by the device.
    """
    factor = triangular_factor(rows) if rows.shape[-2] != rows.shape[-1] else rows
    norms = torch.linalg.vector_norm(factor, dim=-2, keepdim=True)
    norms = norms + norms.logical_not()
    _, values, directions = torch.linalg.svd(factor / norms)
    values = values.masked_fill(values <= tolerance * values[..., :1], torch.inf)
    return (directions / norms).mT / values[..., None, :]


def instrumented_bases(
    G: Tensor, Z: Tensor, independent: float | Tensor, tolerance: float = RANK_TOLERANCE[torch.float64]
) -> tuple[Tensor, Tensor]:
    """Canonical directions of G and of its instrument Z, with the weakly correlated pairs zeroed.

    What the past cannot predict has a correlation at the sampling floor of ``independent`` independent rows.
    Solving in such a direction divides noise by noise, and gives wild eigenvalues.
    """
    trial, test = whitening_basis(G, tolerance), whitening_basis(Z, tolerance)
    left, correlation, right = torch.linalg.svd((Z @ test).mT @ (G @ trial))
    floor = STRONG_INSTRUMENT * used(trial).sum(-1, keepdim=True)
    strong = (correlation.square() * (independent + floor) > floor)[..., None, :]
    return trial @ right.mT * strong, test @ left * strong


def used(basis: Tensor) -> Tensor:
    """Which columns of ``basis`` ``(..., N, N)`` were kept: ``(..., N)`` booleans."""
    return basis.any(-2)


def solve_projected(cross: Tensor, targets: Tensor, basis: Tensor) -> Tensor:
    """Solve ``cross @ X = targets``, where ``cross`` is zero in the directions that ``basis`` dropped."""
    return torch.linalg.solve_ex(cross + torch.diag_embed(~used(basis)), targets).result


def regress(features: Tensor, targets: Tensor, tolerance: float = RANK_TOLERANCE[torch.float64]) -> Tensor:
    """Least-squares coefficients ``(..., N, C)`` of ``targets`` on ``features``, of any rank."""
    basis = whitening_basis(features, tolerance)
    return basis @ projected(features @ basis, targets)


def projected(white: Tensor, targets: Tensor) -> Tensor:
    """``regress`` on whitened features. Rounding leaves them not quite orthonormal, which a second pass makes good."""
    first = white.mT @ targets
    return first + white.mT @ (targets - white @ first)
