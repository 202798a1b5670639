"""Strided correlation of long signals with a few short kernels, as one batched matrix product.

Overlapping tiles of the signal, which are views and not copies, are multiplied by one small block-Toeplitz matrix.
Time and memory are linear in the length. ``conv1d`` is much slower in float64, and on CUDA it rounds to TF32.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import checks

# A series of more values than this is not copied for the sake of its last tile.
MOST_COPIED = 1 << 15


def product_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype in which to multiply data of ``dtype``, so that the product keeps their precision.

    ``set_float32_matmul_precision`` lets a float32 product round its operands to 10 bits, which the cancellation in D
    cannot bear. Float64 is out of its reach. MPS has neither that type nor that rounding.
    """
    rounds = _cpu_rounds() if device.type == "cpu" else checks.double_device(device) == device
    return torch.float64 if rounds else dtype


def _cpu_rounds() -> bool:
    return torch.backends.mkldnn.matmul.fp32_precision not in ("none", "ieee")  # type: ignore[attr-defined]


# As torch.compiler.assume_constant_result marks it; that decorator would import the compiler, which takes seconds.
_cpu_rounds._dynamo_marked_constant = True  # type: ignore[attr-defined]


def windows_per_tile(width: int, stride: int) -> int:
    """Few enough to waste little on the zeros of the band, and enough for a fast product. Even is quicker."""
    return 2 * max(2, min(4, round(width / (4 * stride)))) if width > 2 * stride else 1


def toeplitz_block(kernels: Tensor, stride: int) -> Tensor:
    """Arrange ``kernels`` ``(kinds, width)`` as ``(windows of a tile, kinds, blocks of a tile, block length)``."""
    kinds, width = kernels.shape
    starts = windows_per_tile(width, stride)
    block = starts * stride
    blocks = -(-(block - stride + width) // block)
    rows = [pad(kernels, (j * stride, blocks * block - width - j * stride)) for j in range(starts)]
    return torch.stack(rows).reshape(starts, kinds, blocks, block)


def correlate(signal: Tensor, toeplitz: Tensor, span: int, count: int) -> Tensor:
    """The first ``count`` windows ``(..., count, kinds, C)`` of ``signal`` ``(..., T, C)``.

    The windows of a tile cover ``span`` samples. The rest of ``toeplitz`` is zero.
    """
    kinds = toeplitz.shape[1]
    product = _BandedProduct.apply if signal.requires_grad else _product
    rows: Tensor = product(signal.reshape(-1, *signal.shape[-2:]), toeplitz.flatten(0, 1), span, count * kinds)
    return rows.reshape(*signal.shape[:-2], count, kinds, -1)


class _BandedProduct(torch.autograd.Function):
    """``_product`` with its adjoint, a product of the same kind. Autograd's backward through tiles is far slower."""

    generate_vmap_rule = True

    @staticmethod
    def forward(series: Tensor, band: Tensor, span: int, rows: int) -> Tensor:
        return _product(series, band, span, rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int, int], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.samples = inputs[0].shape[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        (band,) = ctx.saved_tensors
        delay = (band.shape[1] - 1) * len(band)
        return (
            _product(gradient, band.flip(1).permute(2, 1, 0), delay + len(band), ctx.samples, delay),
            None,
            None,
            None,
        )


def _product(series: Tensor, band: Tensor, span: int, rows: int, delay: int = 0) -> Tensor:
    """``band`` ``(outputs, blocks, block length)`` times ``span`` samples from each block of ``series`` ``(B, T, C)``.

    The series begin after ``delay`` zeros and go on with zeros. Returns the first ``rows`` outputs, ``(B, rows, C)``.
    """
    outputs, _, block = band.shape
    tiles = -(-rows // outputs)
    whole = min(tiles, (series.shape[1] - span) // block + 1)
    if len(series) == 1 and delay == 0 and (whole == tiles or whole * block * series.shape[2] > MOST_COPIED):
        head = _tiles_times(series[0, : (whole - 1) * block + span], band, span)[None]
        if whole == tiles:
            return head[:, :rows]
        return torch.cat([head, _product(series[:, whole * block :], band, span, rows - whole * outputs)], 1)
    # With time first, all series stand side by side, and each tile is one wide matrix.
    count, length = len(series), (tiles - 1) * block + span
    body = series[:, : length - delay].transpose(0, 1)
    zeros = series.new_zeros(()).expand(length, *body.shape[1:])
    stream = torch.cat([zeros[:delay], body, zeros[delay + len(body) :]]).flatten(1)
    return _tiles_times(stream, band, span)[:rows].unflatten(1, (count, -1)).transpose(0, 1)


def _tiles_times(stream: Tensor, band: Tensor, span: int) -> Tensor:
    tiles = stream.unfold(0, span, band.shape[2]).mT
    return torch.bmm(band.flatten(1)[:, :span].expand(len(tiles), -1, -1), tiles).flatten(0, 1)
