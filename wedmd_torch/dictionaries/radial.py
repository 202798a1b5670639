"""Gaussian radial basis functions."""

from typing import Any

import torch
from torch import Tensor, nn

from ..data.checks import all_finite, as_tensor, positive
from .polynomial import MAX_TERMS


class RBFDictionary(nn.Module):
    """Gaussians exp(−‖x − c‖² / (2 width²)), mapping ``(..., d)`` to ``(..., N)``.

    Args:
        centers: ``(N, d)``, in the units of the data. N is at most 2,000.
        width: the standard deviation of each Gaussian, in the same units.
    """

    def __init__(self, centers: Any, width: float) -> None:
        super().__init__()
        points = as_tensor("centers", centers).detach().clone()
        if points.ndim != 2 or points.numel() == 0:
            raise ValueError(f"centers must be shaped (N, d), got {tuple(points.shape)}.")
        if len(points) > MAX_TERMS:
            raise ValueError(f"{len(points)} centers are more than the limit of {MAX_TERMS}.")
        if not all_finite(points):
            raise ValueError("centers hold NaN or inf.")
        self.state_dim = points.shape[1]
        self.width = positive("width", width)
        self.centers: Tensor
        self.register_buffer("centers", points)

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the Gaussians at ``x`` ``(..., d)``. Returns ``(..., N)``."""
        if x.ndim == 0 or x.shape[-1] != self.centers.shape[1]:
            raise ValueError(f"The dictionary takes (..., {self.centers.shape[1]}), got shape {tuple(x.shape)}.")
        # Expanding the square needs no (..., N, d) temporary; centring first keeps it from cancelling.
        centers = self.centers.to(x.dtype).to(x.device)
        middle = centers.mean(0)
        x, centers = (x - middle) / self.width, (centers - middle) / self.width
        exponent = x @ centers.T - 0.5 * (x.square().sum(-1, keepdim=True) + centers.square().sum(-1))
        return torch.exp(exponent)

    def config(self) -> dict[str, Any]:
        """The constructor's keywords, as a model file stores them."""
        return {"centers": self.centers.tolist(), "width": self.width}

    def extra_repr(self) -> str:
        return f"{len(self.centers)} centers, width={self.width:g}"
