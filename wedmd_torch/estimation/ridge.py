"""Ridge regression from second moments, with the ridge that the data make likeliest."""

import torch
from torch import Tensor

# Ridges are tried from the largest eigenvalue times 10 to these powers, in so many steps.
GRID = (-13.0, 1.0, 57)


def likeliest_ridge(gram: Tensor, cross: Tensor, power: Tensor, rows: Tensor) -> Tensor:
    """The ridge ``(...,)`` of greatest marginal likelihood, if the coefficients have independent priors of one size.

    ``gram`` ``(..., F, F)`` and ``cross`` ``(..., F, K)`` are sums over that many ``rows`` ``(...,)``, and ``power``
    ``(..., K)`` holds the sums of squares of the targets. Each target has a noise of its own.
    """
    values, vectors = torch.linalg.eigh(gram)
    values = values.clamp_min(0)[..., None, :]
    top = values.amax(-1, keepdim=True).clamp_min(1e-30)
    ridges = top * torch.logspace(*GRID, dtype=gram.dtype, device=gram.device)[:, None]
    left = power[..., None, :] - (values + ridges).reciprocal() @ (vectors.mT @ cross).square()
    misfit = torch.maximum(left, 1e-14 * power[..., None, :] + 1e-300).log().mean(-1)
    deviance = rows[..., None] * misfit + (values / ridges).log1p().sum(-1)
    return ridges[..., 0].take_along_dim(deviance.argmin(-1, keepdim=True), -1)[..., 0]


class Ridge:
    """Regressions with ``moments`` ``(B, g, S, S)`` of rows that hold a 1, the features and then the targets.

    ``prior`` ``(F,)`` holds the relative standard deviations of the coefficients. The constant is free, or absent.
    The ridge is chosen on the first member of the batch.
    """

    def __init__(self, moments: Tensor, prior: Tensor, constant: bool = True) -> None:
        rows, size, self.prior = moments[..., :1, :1], len(prior), prior[:, None]
        self.means = moments[..., :1, 1:] / rows * constant
        centred = moments[..., 1 : size + 1, 1:].addcmul(rows * self.means[..., :size].mT, self.means, value=-1)
        self.gram, self.cross = centred[..., :size] * (prior * self.prior), centred[..., size:] * self.prior
        power = moments.diagonal(dim1=-2, dim2=-1)[..., size + 1 :] - (rows * self.means[..., size:] ** 2)[..., 0, :]
        self.ridge = likeliest_ridge(self.gram[0], self.cross[0], power[0], rows[0, :, 0, 0])

    def solved(self, boost: float = 1.0) -> Tensor:
        """The constant and the coefficients ``(B, g, 1 + F, K)``, under ``boost`` times the likeliest ridge."""
        size = len(self.prior)
        shifted = self.gram.clone()
        shifted.diagonal(dim1=-2, dim2=-1).add_(self.ridge[:, None], alpha=boost)
        root = torch.linalg.cholesky_ex(shifted.mT).L
        half = torch.linalg.solve_triangular(root, self.cross, upper=False)
        weights = torch.linalg.solve_triangular(root.mT, half, upper=True) * self.prior
        return torch.cat([self.means[..., size:] - self.means[..., :size] @ weights, weights], -2)
