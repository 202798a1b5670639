"""States as columns ``(1 + n, B, O)``: a row of ones, then a row for each coordinate.

An integrator makes many small calls, whose cost is their number of operations. In this layout a polynomial field takes
three: whole rows are gathered, multiplied, and weighted. Inputs are columns ``(m, B, O)``, without the ones.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


def as_columns(x: Tensor) -> Tensor:
    """From ``(..., n)``."""
    return torch.cat([x.new_ones(1, *x.shape[:-1]), x.movedim(-1, 0)])


def from_columns(columns: Tensor) -> Tensor:
    """To ``(..., n)``."""
    return columns[1:].movedim(0, -1)


def polynomial_field(factors: Tensor, coefficients: Tensor) -> Callable[[Tensor, Tensor | None], Tensor]:
    """Σ ``coefficients`` ``(B, F, n)`` times the products of the rows ``factors`` ``(·, F)`` of [1, x, w]."""
    rows, weights = factors.flatten(), pad(coefficients, (1, 0)).mT.contiguous()
    shape = *factors.shape, len(coefficients), -1

    def field(x: Tensor, w: Tensor | None) -> Tensor:
        table = x if w is None else torch.cat([x, w])
        return torch.bmm(weights, table.index_select(0, rows).view(shape).prod(0).transpose(0, 1)).transpose(0, 1)

    return field


def linear_field(coefficients: Tensor, bilinear: bool) -> Callable[[Tensor, Tensor | None], Tensor]:
    """``with_inputs`` of the states, times ``coefficients`` ``(B, F, n)``."""
    weights = pad(coefficients, (1, 0, 1, 0)).mT.contiguous()

    def field(x: Tensor, w: Tensor | None) -> Tensor:
        if w is not None:
            x = torch.cat([x, (w[:, None] * x[1:]).flatten(0, 1) if bilinear else w])
        return torch.bmm(weights, x.transpose(0, 1)).transpose(0, 1)

    return field


def on_columns(field: Callable[[Tensor, Tensor | None], Tensor]) -> Callable[[Tensor, Tensor | None], Tensor]:
    """Any ``field`` of states ``(B, O, n)`` and inputs ``(B, O, m)``, for columns."""
    return lambda x, w: pad(field(from_columns(x), w if w is None else w.movedim(0, -1)), (1, 0)).movedim(-1, 0)
