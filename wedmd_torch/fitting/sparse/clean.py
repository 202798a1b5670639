"""The drift of samples without noise, by shooting from each to a later one.

The weak form leaves an error of quadrature, which spurious terms soak up. Accurate steps leave none, so the true terms
come out exact. What is left is the error of the model or of the data's own solver. That is not random, and does not
average out: a term is told from zero only if it does more than all of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .excerpt import Excerpt
from .selection import Choice, Misfit, triangle
from .steps import Steps
from .terms import Terms

# Misses are relative to the change over a step. Below the first they are rounding error, below the second they do not
# show in a forecast, and above the third the samples are not clean.
ROUNDING, EXACT, CLEAN = 1e-10, 1e-5, 1e-2
# A first guess of the miss that is above this is not mended by further steps.
HOPELESS = 0.03
PAIRS, POOL = 256, 2048
MOST_STEPS = 8


class CleanDrift(NamedTuple):
    """A ``drift`` ``(F, n)`` of that many ``terms``, and its relative ``miss``."""

    drift: np.ndarray
    terms: int
    miss: float


@dataclass(frozen=True)
class Pairs:
    """States ``(K, n)`` at the ``start`` and the ``end`` of ``steps``. The record has room for ``distinct`` such."""

    start: np.ndarray
    end: np.ndarray
    steps: Steps
    distinct: int

    @classmethod
    def of(cls, excerpt: Excerpt, terms: Terms, drift: np.ndarray) -> "Pairs":
        """From all over ``excerpt``, and from its rarest states, which tell most about the ``terms``."""
        samples = excerpt.stride(terms, drift)
        starts = np.flatnonzero(excerpt.after >= samples)
        distinct, count = len(starts) // samples, max(PAIRS, 4 * len(terms))
        if len(starts) > count:
            pool = _evenly(starts, POOL)
            values = terms(np.column_stack([excerpt.z[pool], excerpt.w[pool]]).T)
            gram = values @ values.T
            leverage = (values * np.linalg.solve(gram + np.diag(1e-10 * gram.diagonal() + 1e-300), values)).sum(0)
            starts = np.union1d(_evenly(starts, count - count // 4), pool[np.argsort(-leverage)[: count // 4]])
        return cls(excerpt.z[starts], excerpt.z[starts + samples], excerpt.steps(starts, samples), distinct)

    def fitted(self, terms: Terms, drift: np.ndarray) -> CleanDrift:
        """The drift with every term, from a first ``drift``. It is given up early where the samples are not clean."""
        miss = np.inf
        for _ in range(MOST_STEPS):
            found = self._misfit(terms, drift, min(miss, 1.0))
            if found is None:
                return CleanDrift(drift, drift.size, np.inf)
            dense = found.dense()
            before = np.sqrt(found.target @ found.target / self._freedom(drift))
            drift, miss = dense.drift, np.sqrt(dense.misfit / self._freedom(drift))
            if miss > HOPELESS + before / 4 or miss > 0.7 * before or before < ROUNDING:
                break
        return CleanDrift(drift, drift.size, float(miss))

    def pruned(self, terms: Terms, dense: CleanDrift) -> CleanDrift:
        """``dense`` without the terms that do less than what it misses."""
        # Where the miss is too small to matter, so is a term some times as large, which mimics the data's solver.
        least = max(dense.miss, min(10 * dense.miss, EXACT), 10 * ROUNDING)
        costs = len(self.start) * least**2 * (1 + terms.degrees / 100)
        drift, miss = dense.drift, dense.miss
        choice: Choice | None = None
        for _ in range(3):
            found = self._misfit(terms, drift, dense.miss)
            if found is None:
                return dense
            sparse = found.sparsest(costs, choice)
            choice, drift, miss = sparse.choice, sparse.drift, np.sqrt(sparse.misfit / self.start.size)
            if found.target @ found.target < 1.2 * sparse.misfit + ROUNDING**2 and found.around is not dense.drift:
                break
        assert choice is not None
        return CleanDrift(drift, int(choice.free.sum()), float(miss))

    def _freedom(self, drift: np.ndarray) -> int:
        return max(1, self.start.size - drift.size)

    def _misfit(self, terms: Terms, drift: np.ndarray, miss: float) -> Misfit | None:
        """Linearised at ``drift``, in steps whose own error is far below ``miss``. None if the steps escape."""
        rough = self.steps.substeps(terms, drift, self.start, 0.5, 8)
        fine = self.steps.substeps(terms, drift, self.start, max(miss, ROUNDING) ** 0.25, 96)
        moved, _, by_drift = self.steps.linearised(terms, drift, self.start, rough)
        if fine > rough:
            moved = self.steps.moved(terms, drift, self.start, fine)
        unit = np.sqrt(np.square(self.end - self.start).mean(0)) + 1e-150
        rows = (np.concatenate([by_drift, (self.end - moved)[..., None]], 2) / unit[:, None]).reshape(moved.size, -1)
        if not np.abs(rows).max() < 1e100:
            return None
        factor = triangle(rows)
        return Misfit(factor[:, :-1], factor[:, -1], drift, terms.bases)


def _evenly(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)]
