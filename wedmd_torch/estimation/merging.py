"""A triangular factor of many rows that come in pieces, for less than their QR would cost.

Products are quicker than reflections, but a Gram matrix squares the condition number. So the rows are first turned to
the singular directions of those before them, which is orthogonal and loses nothing. There the columns are nearly
uncorrelated, and their Gram matrix is as accurate in its smallest direction as in its largest. A piece after which
they would not be is merged by QR, and gives new directions.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .regression import triangular_factor

# Directions are taken after so many rows for each column: they are then steady, and their SVD is cheap beside the rest.
LEAST_ROWS = 16
# With more columns than this, the QR is as quick.
MOST_COLUMNS = 128
# The least eigenvalue of the correlations of the turned columns. Rounding is magnified by its inverse.
LEAST_EIGENVALUE = 1e-3
# The growth of the sum of squares after which the columns are scaled anew, since one may have outgrown the others.
MOST_GROWTH = 64.0
# Relative to a column. A direction below this holds only rounding, whose correlations mean nothing.
FLOOR = 1e-14


class RunningFactor:
    """``triangular_factor`` of all the rows that were added, up to the signs of its rows."""

    def __init__(self) -> None:
        self.count = 0
        self._factor: Tensor | None = None
        self._gram: _Gram | None = None
        self._next_try = self._refusals = 0

    def add(self, rows: Tensor) -> None:
        """Take in ``rows`` ``(K, C)``."""
        before, self.count, size = self.count, self.count + len(rows), rows.shape[1]
        if self._factor is not None and size <= MOST_COLUMNS and before >= max(LEAST_ROWS * size, self._next_try):
            gram = (self._gram or _Gram.of(self._factor)).plus(rows)
            if gram.is_accurate():
                self._gram, self._refusals = gram, 0
                return
            # A record that keeps moving on is tried ever more rarely.
            self._next_try, self._refusals = before + len(rows) * 2**self._refusals, self._refusals + 1
        earlier = self._gram.root() if self._gram else self._factor
        self._factor, self._gram = triangular_factor(rows if earlier is None else torch.cat([earlier, rows])), None

    def factor(self) -> Tensor:
        """``(C, C)``, once there are any rows."""
        assert self._factor is not None
        return triangular_factor(self._gram.root()) if self._gram else self._factor


@dataclass(frozen=True)
class _Gram:
    """The ``sums`` of products of the columns of ``rows @ turn.T``. ``back`` turns them back."""

    turn: Tensor
    back: Tensor
    sums: Tensor

    @classmethod
    def of(cls, factor: Tensor) -> "_Gram":
        norms = torch.linalg.vector_norm(factor, dim=0)
        # A column of zeros stays one. Should it cease to be, its gain ends these directions.
        gain = norms.clamp_min(1e-140).reciprocal()
        directions = torch.linalg.svd((factor * gain).nan_to_num(0.0, 0.0, 0.0)).Vh
        turn = (directions * gain).contiguous()
        return cls(turn, directions * norms, torch.zeros_like(turn)).plus(factor)

    def plus(self, rows: Tensor) -> "_Gram":
        turned = self.turn @ rows.T
        return replace(self, sums=torch.addmm(self.sums, turned, turned.T))

    def is_accurate(self) -> bool:
        failure = torch.linalg.cholesky_ex(self._correlations(1 - LEAST_EIGENVALUE)[0]).info
        return bool((failure == 0) & (self.sums.trace() < MOST_GROWTH * len(self.sums)))

    def root(self) -> Tensor:
        """A square matrix with the same second moments as the rows."""
        correlations, sizes = self._correlations(1.0)
        root: Tensor = torch.linalg.cholesky_ex(correlations, upper=True).L * sizes @ self.back
        return root

    def _correlations(self, diagonal: float) -> tuple[Tensor, Tensor]:
        """With that ``diagonal`` in place of their ones; and the sizes of the columns."""
        squares = self.sums.diagonal()
        sizes = torch.add(squares, squares.mean().clamp_min(1), alpha=FLOOR**2).sqrt()
        return (self.sums / torch.outer(sizes, sizes)).fill_diagonal_(diagonal), sizes
