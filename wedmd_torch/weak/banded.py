"""Strided correlation of long signals with a few short kernels, as one dense matrix product.

The signal is cut into blocks that do not overlap. Every block is multiplied by the same small block-Toeplitz
matrix, which gives its share of each window that touches it, and the shares are added up. Time and memory are
linear in the length, and the work is done by the device's best kernel. ``conv1d`` is much slower in float64,
and on CUDA it rounds to TF32 by default.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def windows_per_block(width: int, stride: int) -> int:
    """How many windows start in one block: few enough to waste little on zeros, enough for a fast product."""
    return max(1, round(max(width / 2, 16) / stride))


def toeplitz_block(kernels: Tensor, stride: int) -> Tensor:
    """Arrange ``kernels`` ``(kinds, width)`` as ``(block length, blocks touched, kinds, windows)``."""
    kinds, width = kernels.shape
    starts = windows_per_block(width, stride)
    block = starts * stride
    touched = -(-(block - stride + width) // block)
    rows = [pad(kernels, (j * stride, touched * block - width - j * stride)) for j in range(starts)]
    return torch.stack(rows, -1).reshape(kinds, touched, block, starts).permute(2, 1, 0, 3).contiguous()


def correlate(signal: Tensor, toeplitz: Tensor, count: int) -> tuple[Tensor, ...]:
    """The first ``count`` windows of ``signal`` ``(..., T, C)``: one ``(..., count, C)`` for each kernel."""
    block, touched, kinds, starts = toeplitz.shape
    filled = -(-count // starts)
    blocks = filled + touched - 1
    series = signal.mT
    if series.shape[-1] != blocks * block:
        series = pad(series, (0, blocks * block - series.shape[-1]))
    leading = series.shape[:-1]
    shares = series.reshape(-1, block) @ toeplitz.reshape(block, -1)
    first, *later = shares.reshape(*leading, blocks, touched, kinds, starts).unbind(-3)
    total = first[..., :filled, :, :]
    for shift, share in enumerate(later, 1):
        total = total + share[..., shift : shift + filled, :, :]
    return tuple(kind.flatten(-2)[..., :count].mT for kind in total.unbind(-2))
