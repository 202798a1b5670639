"""Products with a triangular factor or a symmetric result, in blocks that skip most of the needless half."""

from collections.abc import Iterator
from itertools import pairwise

from torch import Tensor

# Rows in a block. Smaller ones would lose more in the speed of the product than they save.
BLOCK = 80


def _blocks(size: int) -> Iterator[tuple[int, int]]:
    count = max(1, min(size // BLOCK, 6))
    return pairwise(size * number // count for number in range(count + 1))


def lower_times(lower: Tensor, matrix: Tensor) -> list[Tensor]:
    """``lower @ matrix``, as blocks of its rows."""
    return [lower[start:end, :end] @ matrix[:end] for start, end in _blocks(len(lower))]


def gram(rows: Tensor) -> Tensor:
    """``rows @ rows.T``."""
    products = rows.new_empty(len(rows), len(rows))
    for start, end in _blocks(len(rows)):
        products[start:end, :end] = block = rows[start:end] @ rows[:end].T
        if start:
            products[:start, start:end] = block[:, :start].T
    return products
