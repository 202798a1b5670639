"""Many steps of a polynomial drift at once, with their exact derivatives. Samples run along the last axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .terms import Terms

# The classical Runge-Kutta rule: how far into a step each stage lies, and its weight.
PLACES, WEIGHTS = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Linearised(NamedTuple):
    """The states ``moved`` ``(K, n)``, with derivatives ``by_state`` ``(K, n, n)`` and ``by_drift`` ``(K, n, F n)``."""

    moved: np.ndarray
    by_state: np.ndarray
    by_drift: np.ndarray


@dataclass(frozen=True)
class Steps:
    """K steps, each over ``samples`` sampling steps of ``dt``.

    ``inputs(at, within)`` gives the input terms ``(m, K)`` at ``at`` samples into the steps, as the limit from the
    side of ``within`` where they jump. It is None without inputs.
    """

    dt: float
    samples: int
    inputs: Callable[[float, float], np.ndarray] | None

    def substeps(self, terms: Terms, drift: np.ndarray, x: np.ndarray, angle: float, most: int) -> int:
        """How many parts of a step turn the states ``x`` ``(K, n)`` by at most ``angle`` each; at most ``most``."""
        if terms.step is not None:
            return self.samples
        slopes = (terms.slopes(drift) @ self._terms(terms, x.T, 0.0, 0.5)).reshape(terms.states, terms.states, -1)
        rates = np.square(_product(slopes, slopes)).sum((0, 1)) ** 0.25
        wanted = np.nan_to_num(np.quantile(rates, 0.98)) * self.dt * self.samples / angle
        count = max(1, math.ceil(min(wanted, most)))
        # No part may cross a sample of an input, where that can jump or bend.
        return count if self.inputs is None else self.samples * math.ceil(count / self.samples)

    def moved(self, terms: Terms, drift: np.ndarray, x: np.ndarray, substeps: int) -> np.ndarray:
        """From states ``(K, n)`` to those at the ends of the steps."""
        return self._forward(terms, drift, x, substeps, None)

    def linearised(
        self, terms: Terms, drift: np.ndarray, x: np.ndarray, substeps: int, by_terms: bool = True
    ) -> Linearised:
        """``moved``, and its derivatives by the adjoint of the same rule. Those by the drift may be left empty."""
        places, weights = _rule(terms)
        count, size, h = *x.shape, self.dt * self.samples / substeps
        stages: list[np.ndarray] = []
        moved = self._forward(terms, drift, x, substeps, stages)
        slopes = terms.slopes(drift)
        total = np.repeat(np.eye(size)[..., None], count, 2)
        pushes = np.empty((len(stages), size, size, count))
        for first in reversed(range(0, len(stages), len(places))):
            after, later = total, 0 * total
            for stage in reversed(range(len(places))):
                pushes[first + stage] = push = h * (weights[stage] * after + later)
                passed = _product(push, (slopes @ stages[first + stage]).reshape(size, size, count))
                total, later = total + passed, places[stage] * passed
        if not by_terms:
            return Linearised(moved, total.transpose(2, 0, 1), np.empty((count, size, 0)))
        by_stage = np.ascontiguousarray(np.stack(stages).transpose(2, 1, 0))
        by_drift = by_stage[:, None] @ np.ascontiguousarray(pushes.transpose(3, 1, 0, 2))
        return Linearised(moved, total.transpose(2, 0, 1), by_drift.reshape(count, size, -1))

    def _forward(
        self, terms: Terms, drift: np.ndarray, x: np.ndarray, substeps: int, stages: list[np.ndarray] | None
    ) -> np.ndarray:
        places, weights = _rule(terms)
        part = self.samples / substeps
        x, change = np.ascontiguousarray(x.T), part * self.dt * drift.T
        for done in range(substeps):
            start, rise = x, x
            for place, weight in zip(places, weights, strict=True):
                at = start + place * rise if place else start
                values = self._terms(terms, at, (done + place) * part, (done + 0.5) * part)
                rise = change @ values
                x = x + weight * rise
                if stages is not None:
                    stages.append(values)
        return x.T

    def _terms(self, terms: Terms, x: np.ndarray, at: float, within: float) -> np.ndarray:
        return terms(x if self.inputs is None else np.concatenate([x, self.inputs(at, within)]))


def _rule(terms: Terms) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return (PLACES, WEIGHTS) if terms.step is None else ((0.0,), (1.0,))


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ijk,jlk->ilk", left, right))
