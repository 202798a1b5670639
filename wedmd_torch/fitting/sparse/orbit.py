"""The drift whose orbits pass closest to noisy samples, by Gauss-Newton steps on the drift and the path together.

The miss of a step from node k is ε_{k+1} − A_k ε_k for the measurement noise ε, so the misses have a block-tridiagonal
covariance. One banded Cholesky factor gives the innovations of the Kalman filter, and its smoothed path. The path
starts at the data, not at a simulation, so chaos and a poor first drift do no harm.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...forecasters.forcing import STEP_ANGLE
from .excerpt import Excerpt
from .selection import Choice, Misfit, Solution, triangle
from .steps import Steps
from .terms import Terms

# Nodes times states times coefficients: what one step may hold.
MOST_SENSITIVITIES = 1 << 22
MOST_STEPS, DENSE_STEPS = 12, 2
# The variance by which a step may miss, as a share of the noise, in the first iterations and from then on.
SLACKS = (1e-2, 1e-4, 1e-8)
# A misfit this many times the measurement noise means a wrong model, which no further step mends.
HOPELESS = 3.0
# The share of the residual that may be an error of the model, where an orbit is still said to explain the samples.
TOLERATED = 0.15

# The side on which the run lies, the nodes, and whether it has two nodes to extrapolate from.
_Ends = tuple[int, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Orbit:
    """A drift of ``terms``, as ``solution`` has it, with its ``path`` ``(K, n)`` through the nodes.

    Attributes:
        noise: ``(n, n)``, the covariance of the nodes about the path.
        score: the deviance plus the price of the terms. It compares orbits through the same nodes.
        explains: whether the orbit leaves only white noise.
        error: a root of the covariance of the drift.
    """

    terms: Terms
    solution: Solution
    path: np.ndarray
    noise: np.ndarray
    score: float
    explains: bool
    error: np.ndarray

    @property
    def drift(self) -> np.ndarray:
        """``(F, n)``."""
        return self.solution.drift


@dataclass(frozen=True)
class Nodes:
    """``means`` ``(K, n)`` of blocks of samples, and the ``steps`` from those numbered ``first`` to the next.

    ``noise`` is the most that their covariance can be, and ``samples`` the count of all values behind them.
    """

    means: np.ndarray
    first: np.ndarray
    steps: Steps
    noise: np.ndarray
    samples: int

    @classmethod
    def of(cls, excerpt: Excerpt, terms: Terms, drift: np.ndarray, memory: float = math.inf) -> "Nodes":
        """Blocks as long as the pace of ``drift`` allows, so that the cost does not follow the sampling rate."""
        block, windows = 1, excerpt.windows
        if not windows.is_stepped:
            # The error of a block grows like the fourth power of its angle, and must stay well below the noise.
            noise = np.sqrt((excerpt.roughness.diagonal() / excerpt.scale**2).mean())
            angle = np.clip(noise**0.25, STEP_ANGLE / 8, STEP_ANGLE)
            longest = min(angle / excerpt.pace(terms, drift), memory / windows.dt / 3, excerpt.lengths.max() / 8)
            block = max(1, int(longest))
        starts = np.flatnonzero((excerpt.before % block == 0) & (excerpt.after >= block - 1))
        means = excerpt.z[starts[:, None] + np.arange(block)].mean(1)
        first = np.flatnonzero(excerpt.after[starts] >= 2 * block - 1)
        steps = excerpt.steps(starts[first], block, (block - 1) / 2)
        return cls(means, first, steps, excerpt.roughness / block, excerpt.z.size)

    def affords(self, terms: Terms) -> bool:
        """Whether the nodes determine that many ``terms``, and are not too many for them."""
        return 2 * len(terms) <= len(self.first) <= MOST_SENSITIVITIES // (len(terms) * terms.states**2)

    def orbit(
        self,
        terms: Terms,
        drift: np.ndarray,
        memory: float = math.inf,
        earlier: Orbit | None = None,
        dense_steps: int = DENSE_STEPS,
        is_close: bool = False,
        known: Choice | None = None,
    ) -> Orbit | None:
        """The likeliest drift, from a first ``drift``, or the path of an ``earlier`` orbit. None if it fails.

        Samples lose their say in the path over the time ``memory``. The first ``dense_steps`` keep every term. If
        ``drift`` ``is_close``, they only move the path. A ``known`` choice of terms is mended, and not sought afresh.
        """
        path, noise = (self.means, self.noise) if earlier is None else (earlier.path, earlier.noise)
        least = min(self.steps.samples * self.steps.dt / memory, 8.0) ** 2
        costs, ceiling = terms.costs(self.samples), _floored(self.noise).diagonal()
        choice: Choice | None = None
        measured = earlier is not None
        for number in range(len(SLACKS) * (earlier is not None), MOST_STEPS):
            slack = max(least, SLACKS[min(number, len(SLACKS) - 1)])
            is_held = is_close and number < dense_steps
            filtered = _Filtered.of(self, terms, drift, path, _floored(noise), slack, is_held)
            if filtered is None:
                return None
            if is_held:
                missed = filtered.after(np.zeros(0))[1]
                path = self.centres(path) - missed
                if number > 0 and math.isinf(memory):
                    noise, measured = missed.T @ missed / len(missed), True
                continue
            misfit, variance = filtered.misfit(terms, drift, float(measured))
            excess = variance * float(np.mean(_floored(noise).diagonal() / ceiling))
            if number > 0 and excess > HOPELESS:
                return None
            # The set of terms is sought afresh until the path is an orbit, and then only mended.
            near = choice or known if known or number > len(SLACKS) else None
            found = misfit.dense() if number < dense_steps else misfit.sparsest(costs, near)
            step = (found.drift - drift).ravel()
            innovations, missed, drift = *filtered.after(step), found.drift
            settled = choice is not None and np.square(misfit.root @ step).sum() < max(1.0, choice.free.sum() / 4)
            if number >= len(SLACKS) - 1:
                choice = found.choice
            path = self.centres(path) - missed
            if settled:
                deviance = innovations.size * math.log(np.square(innovations).mean()) + filtered.log_volume
                price = float(costs @ found.choice.free.reshape(drift.shape).sum(1))
                explains = _is_noise(innovations) and excess < 1 + TOLERATED + 3 * math.sqrt(2 / innovations.size)
                # A linear drift gives the eigenvalues, whose errors must not vanish with a term that was dropped.
                error = (misfit.dense() if terms.is_linear else found).error
                return Orbit(terms, found, path, variance * noise, deviance + price, explains, error)
            if number > 0 and math.isinf(memory):
                noise, measured = missed.T @ missed / len(missed), True
        return None

    def centres(self, path: np.ndarray) -> np.ndarray:
        """The samples at the middle of each block. Its mean lies off that by the curvature of ``path``."""
        if self.steps.samples == 1:
            return self.means
        bend, (inner, *edges) = np.zeros_like(path), self._neighbours
        bend[inner] = path[inner - 1] - 2 * path[inner] + path[inner + 1]
        for side, ends, has_two in edges:
            bend[ends] = bend[ends + side] + has_two * (bend[ends + side] - bend[ends + 2 * side])
        return self.means - bend * (1 - self.steps.samples**-2) / 24

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, _Ends, _Ends]:
        """The nodes between two others, and those that begin and that end a run of them."""
        inner = self.first[1:][self.joined]

        def ends(side: int) -> _Ends:
            nodes = np.setdiff1d(inner - side, inner)
            return side, nodes, np.isin(nodes + 2 * side, inner)[:, None]

        return inner, ends(1), ends(-1)

    @cached_property
    def joined(self) -> np.ndarray:
        """Whether each step but the first begins where the one before it ends."""
        return np.asarray(np.diff(self.first) == 1)


@dataclass(frozen=True)
class _Filtered:
    """The innovations ``rows[:, -1] − rows[:, :-1] @ step`` after a step of the drift, in units of ``root``.

    If the drift is held, ``rows`` have only their last column.
    """

    nodes: Nodes
    rows: np.ndarray
    band: np.ndarray
    A: np.ndarray
    root: np.ndarray

    @classmethod
    def of(
        cls,
        nodes: Nodes,
        terms: Terms,
        drift: np.ndarray,
        path: np.ndarray,
        noise: np.ndarray,
        slack: float,
        is_held: bool,
    ) -> "_Filtered | None":
        first, size, start = nodes.first, terms.states, path[nodes.first]
        angle = np.clip(np.sqrt(noise.diagonal() / nodes.means.var(0)).min() ** 0.25, 0.1, 0.5)
        substeps = nodes.steps.substeps(terms, drift, start, angle, 12)
        moved, A, by_drift = nodes.steps.linearised(terms, drift, start, substeps, not is_held)
        seen, root = nodes.centres(path), np.linalg.cholesky(noise)
        misses = (seen[first + 1] - moved)[..., None] - A @ (seen[first] - start)[..., None]
        inverse = np.linalg.inv(root)
        rows, A = (inverse @ np.concatenate([by_drift, misses], 2)).reshape(moved.size, -1), inverse @ A @ root
        if not (np.abs(rows).max() < 1e100 and np.abs(A).max() < 1e50):
            return None
        # Each block column of the covariance, from its diagonal down, is sheared into LAPACK's banded storage.
        blocks = np.zeros((len(first), 3 * size, size))
        blocks[:, :size] = A @ A.transpose(0, 2, 1) + (1 + slack) * np.eye(size)
        blocks[:-1, size : 2 * size] = -A[1:] * nodes.joined[:, None, None]
        column = np.arange(size)[:, None]
        band, failed = lapack.dpbtrf(blocks[:, column + np.arange(2 * size), column].reshape(-1, 2 * size).T, lower=1)
        return None if failed else cls(nodes, lapack.dtbtrs(band, rows, uplo="L")[0], band, A, root)

    @property
    def log_volume(self) -> float:
        """The log determinant of the covariance of the misses."""
        return float(2 * np.log(self.band[0]).sum() + 2 * len(self.A) * np.log(self.root.diagonal()).sum())

    def misfit(self, terms: Terms, drift: np.ndarray, least: float) -> tuple[Misfit, float]:
        """The χ² around ``drift``, and the variance of the innovations by which it was scaled: at ``least`` that."""
        factor = triangle(self.rows)
        variance = max(factor[-1, -1] ** 2 / (len(self.rows) - drift.size), least, 1e-200)
        factor = factor / math.sqrt(variance)
        return Misfit(factor[:, :-1], factor[:, -1], drift, terms.bases), variance

    def after(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The innovations of the steps and the noise of the nodes, each ``(·, n)``."""
        innovations = self.rows @ np.append(-step, 1.0)
        pull = lapack.dtbtrs(self.band, innovations[:, None], uplo="L", trans="T")[0].reshape(len(self.A), -1)
        noise = np.zeros_like(self.nodes.means)
        noise[self.nodes.first + 1] += pull
        noise[self.nodes.first] -= np.einsum("kij,ki->kj", self.A, pull)
        return innovations.reshape(pull.shape), noise @ self.root.T


def _floored(noise: np.ndarray) -> np.ndarray:
    """A channel without noise must not be met more closely than the steps are accurate."""
    return np.asarray(noise + (1e-4 * noise.diagonal().mean() + 1e-24) * np.eye(len(noise)))


def _is_noise(innovations: np.ndarray) -> bool:
    """An error of the model is smooth, so its share is the correlation of neighbours: of all states, and of each."""
    sizes = np.square(innovations).sum(0)
    shares = np.abs((innovations[1:] * innovations[:-1]).sum(0)) / (np.maximum(sizes, sizes.mean()) + 1e-300)
    doubt = 3 / math.sqrt(len(innovations))
    return bool(shares.mean() < TOLERATED + doubt / math.sqrt(len(shares)) and shares.max() < 2 * TOLERATED + doubt)
