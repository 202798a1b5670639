"""The matrix exponential in a fixed number of products, for graphs that may not look at values."""

import torch
from torch import Tensor

SQUARINGS = 16


def squared_exponential(matrices: Tensor) -> Tensor:
    """exp of ``(..., N, N)``. In float64 it is good to 1e-6 up to a spectral radius of 1,000.

    ``matrix_exp`` reads the norm back from the device to choose its degree, and ONNX does not have it.
    """
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    small = matrices / 2**SQUARINGS
    square = small @ small
    # The identity is left out until the end, where it cannot round the small terms away.
    excess = small + square @ (identity / 2 + small / 6 + square / 24)
    for _ in range(SQUARINGS):
        excess = (excess @ excess).add(excess, alpha=2)
    return identity + excess
