"""What a method is given, and how its answer is scored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MEASURES = {
    "rms": lambda missed: np.sqrt(np.mean(missed**2)),
    "mean square": lambda missed: np.mean(missed**2),
    "mean norm": lambda missed: np.linalg.norm(missed, axis=-1).mean(),
}


@dataclass
class Problem:
    """One fit, and the forecasts that are asked of it. Rows hold the d channels and then the inputs, if any.

    Attributes:
        train: ``(runs, T, d + m)``, at step ``dt``.
        history: ``(origins, n, d + m)``, the samples that each forecast may start from.
        future: ``(origins, H, d + m)``, the truth and the known inputs. NaN is not scored.
        scale: what each channel's error is divided by, before ``measure`` is taken.
        continues: whether the only history is the training record itself.
        clock: the times of that record and its future, if they are uneven.
    """

    dt: float
    channels: int
    train: np.ndarray
    history: np.ndarray
    future: np.ndarray
    scale: np.ndarray | float = 1.0
    measure: str = "rms"
    continues: bool = False
    clock: np.ndarray | None = None

    @classmethod
    def continuing(cls, dt: float, train: np.ndarray, future: np.ndarray, center: float | None, inputs: int = 0):
        """One forecast from the end of ``train``, relative to the truth less ``center`` or else its own mean."""
        channels = train.shape[1] - inputs
        truth = future[:, :channels]
        scale = np.sqrt(np.nanmean((truth - (np.nanmean(truth, 0) if center is None else center)) ** 2))
        return cls(dt, channels, train[None], train[None], future[None], scale, continues=True)

    @property
    def steps(self) -> int:
        return self.future.shape[1]

    @property
    def driven(self) -> bool:
        return self.train.shape[2] > self.channels

    def error(self, forecast: np.ndarray) -> float:
        """The score of forecasts ``(origins, H, d)``; inf if one that counts is not finite."""
        truth = self.future[..., : self.channels]
        with np.errstate(over="ignore", invalid="ignore"):
            error = MEASURES[self.measure](((forecast - truth) / self.scale)[~np.isnan(truth).any(-1)])
        return float(error) if np.isfinite(error) else np.inf


@dataclass
class ModeProblem:
    """A record ``(T, d)`` of a structure that only noise shakes, and its true eigenvalues, one of each pair."""

    NEAR = 0.025

    dt: float
    train: np.ndarray
    eigenvalues: np.ndarray

    def near(self, values: np.ndarray) -> np.ndarray:
        """Booleans ``(modes, len(values))``: which values have the frequency of each true mode."""
        return (values.imag > 0) & (np.abs(np.abs(values / self.eigenvalues[:, None]) - 1) < self.NEAR)

    def judged(self, found: np.ndarray) -> tuple[float, str]:
        """The mean relative error of the damping ratios, and a description. A mode that is NaN counts 1."""
        ratios, true = (-values.real / np.abs(values) for values in (found, self.eigenvalues))
        error, seen = float(np.nan_to_num(np.abs(ratios / true - 1), nan=1.0).mean()), ~np.isnan(found)
        words = f"{seen.sum()} of {len(found)} modes"
        if seen.any():
            off = 100 * np.abs(np.abs(found[seen] / self.eigenvalues[seen]) - 1).max()
            words += f" within {off:.1f} %, damping {100 * ratios[seen].min():.2f} to {100 * ratios[seen].max():.2f} %"
        return error, words


class Absent(Exception):
    """The file or package that a task needs is not there."""


@dataclass
class Task:
    """A named problem. ``build`` takes a seed, which matters only if ``seeded``. ``target`` is the error to keep."""

    name: str
    group: str
    build: Callable[[int], Problem | ModeProblem]
    seeded: bool = False
    target: float | None = None


def windows(rows: np.ndarray, origins: np.ndarray, known: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The ``known`` rows before each origin, and the ``steps`` rows from it on."""
    origins = np.asarray(origins)[:, None]
    return rows[origins + np.arange(-known, 0)], rows[origins + np.arange(steps)]


def spread_origins(first: int, last: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(first, last, most).round().astype(int))
