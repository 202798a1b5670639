"""The cheapest set of terms under a quadratic misfit, where each term has a price."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .terms import Basis

# Keeps terms that are the same on these samples apart. It is relative to columns of unit length.
RIDGE = 1e-12
ROUNDING = 1e-11


class Choice(NamedTuple):
    """The ``free`` coefficients ``(P,)`` in basis number ``basis``."""

    basis: int
    free: np.ndarray


def choice_of(drift: np.ndarray, bases: list[Basis]) -> Choice | None:
    """The terms of a ``drift`` ``(F, n)`` that is sparse in one of ``bases``; else None."""
    sizes = [np.abs(np.linalg.solve(basis.matrix, drift - basis.offset)) for basis in bases]
    free = [size > ROUNDING * size.max() for size in sizes]
    best = min(range(len(bases)), key=lambda number: free[number].sum())
    return None if free[best].all() else Choice(best, free[best].ravel())


class Solution(NamedTuple):
    """The best ``drift`` ``(F, n)`` under a ``choice``, its χ² ``misfit``, and a root ``(F · n, ·)`` of its error."""

    choice: Choice
    drift: np.ndarray
    misfit: float
    error: np.ndarray


def triangle(rows: np.ndarray) -> np.ndarray:
    """A square R with ``RᵀR = rowsᵀ rows``."""
    size = rows.shape[1]
    factor = np.triu(lapack.dgeqrt(min(32, *rows.shape), rows)[0][:size])
    return np.concatenate([factor, np.zeros((size - len(factor), size))])


@dataclass(frozen=True)
class Misfit:
    """χ² = ‖``root`` @ (drift − ``around``).ravel() − ``target``‖² of a drift ``(F, n)``, read in one of ``bases``."""

    root: np.ndarray
    target: np.ndarray
    around: np.ndarray
    bases: list[Basis]
    _problems: "dict[int, _Problem]" = field(default_factory=dict, init=False)

    def solved(self, choice: Choice) -> Solution:
        """With all but the free coefficients at zero."""
        basis, problem = self.bases[choice.basis], self._problem(choice.basis)
        inverse, projected, misfit = problem.solved(choice.free)
        values = np.zeros((len(choice.free), 1 + len(inverse)))
        values[choice.free] = np.column_stack([inverse @ projected, inverse]) / problem.scale[choice.free, None]
        values = (basis.matrix @ values.reshape(len(basis.matrix), -1)).reshape(*self.around.shape, -1)
        return Solution(choice, values[..., 0] + basis.offset, misfit, values[..., 1:].reshape(len(choice.free), -1))

    def dense(self) -> Solution:
        """With every term."""
        centred = min(range(len(self.bases)), key=lambda number: np.abs(self.bases[number].matrix).sum())
        return self.solved(Choice(centred, np.ones(self.around.size, dtype=bool)))

    def sparsest(self, costs: np.ndarray, near: Choice | None = None) -> Solution:
        """The least misfit plus ``costs`` ``(F,)`` of the terms; only among the neighbours of a choice ``near``."""
        costs = np.repeat(costs, self.around.shape[1])
        if near is not None:
            return self.solved(Choice(near.basis, self._problem(near.basis).improved(near.free, costs)[1]))
        found = [self._problem(number).searched(costs) for number in range(len(self.bases))]
        # The likelier origin comes first, and another must be better by a term.
        best = min(range(len(found)), key=lambda number: found[number][0] + number * costs.min())
        return self.solved(Choice(best, found[best][1]))

    def _problem(self, number: int) -> "_Problem":
        if number in self._problems:
            return self._problems[number]
        basis, states = self.bases[number], self.around.shape[1]
        columns = (basis.matrix.T @ self.root.reshape(len(self.root), -1, states)).reshape(len(self.root), -1)
        scale = np.linalg.norm(columns, axis=0) + 1e-150
        target = self.target + self.root @ (self.around - basis.offset).ravel()
        rows = np.concatenate([np.column_stack([columns / scale, target]), RIDGE * np.eye(len(scale), len(scale) + 1)])
        self._problems[number] = _Problem(np.asfortranarray(triangle(rows)), scale)
        return self._problems[number]


@dataclass(frozen=True)
class _Problem:
    """Least squares of the last column of the triangle ``rows`` on some of the others, once divided by ``scale``."""

    rows: np.ndarray
    scale: np.ndarray

    def solved(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """R⁻¹ and Qᵀ target for the ``free`` columns QR, and the misfit."""
        factor = self.rows if free.all() else triangle(self.rows[:, np.append(free, True)])
        return _inverse(factor[:-1, :-1]), factor[:-1, -1], float(factor[-1, -1] ** 2)

    def searched(self, costs: np.ndarray) -> tuple[float, np.ndarray]:
        """From all terms down and from none up: among terms that are much alike, either way alone can go astray."""
        down = self.improved(self._eliminated(costs), costs)
        up = self.improved(np.zeros_like(down[1]), costs, most=min(int(down[1].sum()) + 4, 48))
        return up if up[0] < down[0] else down

    def _eliminated(self, costs: np.ndarray) -> np.ndarray:
        """Drop the weakest term for as long as it is not worth its cost."""
        kept = np.arange(len(costs))
        inverse, projected, _ = self.solved(np.ones(len(costs), dtype=bool))
        while len(kept):
            variances = np.einsum("ij,ij->i", inverse, inverse) + 1e-300
            worth = (inverse @ projected) ** 2 / variances / costs[kept]
            weakest = int(worth.argmin())
            if not worth[weakest] < 1:
                break
            direction = inverse[weakest] / np.sqrt(variances[weakest])
            inverse[weakest], kept[weakest] = inverse[-1], kept[-1]
            inverse, kept = inverse[:-1], kept[:-1]
            inverse -= np.outer(inverse @ direction, direction)
        return np.isin(np.arange(len(costs)), kept)

    def improved(self, free: np.ndarray, costs: np.ndarray, most: int | None = None) -> tuple[float, np.ndarray]:
        """Drop, add or exchange one term at a time, up to ``most`` terms. Returns the score and the terms."""
        best = np.inf, free
        for _ in range(4 * len(costs)):
            score, change = self._best_change(free, costs)
            if not score < best[0]:
                break
            best, free = (score, free), free.copy()
            free[change] ^= True
            if not change or (most is not None and free.sum() > most):
                break
        return best

    def _best_change(self, free: np.ndarray, costs: np.ndarray) -> tuple[float, list[int]]:
        inside, outside = np.flatnonzero(free), np.flatnonzero(~free)
        count, left = len(inside), self.rows[:, np.append(outside, -1)]
        # What each term alone adds to the span, as seen by the other columns and by the target.
        own = np.zeros((count + 1, left.shape[1]))
        if count:
            factor, reflections, _ = lapack.dgeqrt(count, self.rows[:, inside])
            turned = lapack.dgemqrt(factor, reflections, left, trans="T", overwrite_c=True)[0]
            inverse, left = _inverse(factor[:count] * _upper(count)), turned[count:]
            own[:-1] = inverse @ turned[:count] / np.sqrt(np.einsum("ij,ij->i", inverse, inverse))[:, None]
        slopes, sizes = left[:, -1] @ left, np.einsum("ij,ij->j", left, left)
        gains = (slopes + own * own[:, -1:]) ** 2 / (sizes + own**2)
        gains[:, :-1] -= costs[outside]
        # The last row drops nothing, and the last column adds nothing.
        gains[:, -1] = 0
        gains[:-1] += costs[inside, None] - own[:-1, -1:] ** 2
        dropped, added = divmod(int(np.fmax(gains, -np.inf).argmax()), gains.shape[1])
        change = [*inside[dropped : dropped + 1], *outside[added : added + 1]]
        return float(sizes[-1] + costs[inside].sum()), change


@lru_cache(maxsize=64)
def _upper(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool).T


def _inverse(factor: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(lapack.dtrtri(factor)[0]) if len(factor) else factor
