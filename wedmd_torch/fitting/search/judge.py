"""Which trial is the best, and which is the simplest that cannot be told from it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .folds import FOLDS
from .trials import Trial
from .validation import GOOD_ENOUGH, Validation

# The weights of the shares of the horizon, before each is scaled by the skill that any model has there.
LEAD_WEIGHTS = (0.05, 0.15, 0.3, 0.5)
# Those for a horizon that was given, and for the free runs of a driven system.
WHOLE_RUN_WEIGHTS = (0.0, 0.05, 0.15, 0.8)
# In log mean square error. However small its standard error, a gain of 1 % in the error is none; however large, one
# of 10 % counts.
LEAST_MARGIN, MOST_MARGIN = 0.02, 0.2
# Models whose numbers differ by less than this factor are equally simple.
ALIKE = 1.25
# A share of the horizon has half its weight if the held-out samples hold this many stretches of its length.
FEW_STRETCHES = 2.0
MOST_LUCK = 0.5


class Gap(NamedTuple):
    """By how much one score exceeds another, and the paired standard error of that."""

    size: float
    error: float


class Judge:
    """Keeps the ``trials``. A score is the log of the mean square error above the noise, averaged over lead times.

    The best of many trials owes part of its score to luck. So every score is raised by its family's luck: what the
    family loses when each fold is forecast by the trial that did best on the other folds.

    ``exact`` holds the Koopman models that leave only rounding error.
    """

    def __init__(self, validation: Validation, whole_runs: bool) -> None:
        self.validation, self._whole_runs = validation, whole_runs
        self.trials: list[Trial] = []
        self.exact: set[Trial] = set()
        self._least, self._floor = validation.naive, GOOD_ENOUGH**2 * validation.spread + 1e-300
        self._weights = self._share_weights()
        self._scores: dict[Trial, float] = {}
        self._luck_of: dict[Trial, float] = {}
        self._jackknives: dict[Trial, np.ndarray] = {}

    def add(self, trial: Trial) -> None:
        """Record ``trial``. What it shows of the noise and the skill enters every score."""
        self.trials.append(trial)
        if not trial.complexity.predictors and self.validation.is_exact(trial):
            self.exact.add(trial)
        self._least = np.minimum(self._least, trial.errors)
        self._weights = self._share_weights()

    def score(self, trial: Trial) -> float:
        """Lower is better. Rounding decides nothing: of two equal trials, the earlier wins."""
        if len(self._scores) < len(self.trials):
            self._score_all()
        return self._scores[trial]

    def naive_gap(self, trial: Trial) -> float:
        """By how much ``trial`` beats the naive forecast."""
        return float(self._scored(self._excess(self.validation.naive))[0]) - self.score(trial)

    def gap(self, trial: Trial, rival: Trial) -> Gap:
        """By how much ``trial`` trails ``rival``. The error is a jackknife over the groups of origins."""
        size = self.score(trial) - self.score(rival)
        differences = self._jackknives[trial] - self._jackknives[rival]
        # Groups whose forecasts overlap tell no more than the stretches that there is room for.
        overlap = np.maximum(1, len(differences) / self.validation.stretches) @ self._weights
        return Gap(size, float(differences.std()) * math.sqrt((len(differences) - 1) * overlap))

    def is_tied(self, trial: Trial, best: Trial, errors: float = 1.0, most: float = MOST_MARGIN) -> bool:
        """Whether ``trial`` trails ``best`` by no more than so many standard ``errors``, nor by over ``most``."""
        gap = self.gap(trial, best)
        # With the noise left in, since the user's error holds it too.
        whole = np.log((trial.errors + self._floor).mean(0) / (best.errors + self._floor).mean(0)) @ self._weights
        whole += self._luck_of[trial] - self._luck_of[best]
        return gap.size <= errors * max(gap.error, LEAST_MARGIN) and min(gap.size, whole) <= most

    def best(self, trials: Iterable[Trial | None]) -> Trial | None:
        """The one of least score. A Koopman model that leaves only rounding error comes first."""
        return min(self._eligible(trials), key=self.score, default=None)

    def preferred(self, trials: Iterable[Trial | None]) -> Trial | None:
        """The simplest that is within a paired standard error of the best."""
        eligible = self._eligible(trials)
        if (best := self.best(eligible)) is None:
            return None
        tied = [trial for trial in eligible if trial.complexity <= best.complexity and self.is_tied(trial, best)]
        *kind, numbers = min(trial.complexity for trial in tied)
        return self.best(trial for trial in tied if trial.complexity <= (*kind, ALIKE * numbers))

    @property
    def models(self) -> list[Trial]:
        """The trials of Koopman models, which every fit needs one of for its spectrum."""
        return [trial for trial in self.trials if not trial.complexity.predictors]

    def _eligible(self, trials: Iterable[Trial | None]) -> list[Trial]:
        given = [trial for trial in trials if trial is not None]
        return [trial for trial in given if trial in self.exact] or given

    def _share_weights(self) -> np.ndarray:
        """Those of the shares of the horizon. Each counts as far as there is skill, and room to measure it."""
        if self._whole_runs:
            return np.array(WHOLE_RUN_WEIGHTS)
        validation = self.validation
        skill = 1 - np.sqrt(self._least.mean(0) / np.maximum(validation.naive.mean(0), 1e-300))
        weights: np.ndarray = LEAD_WEIGHTS * (skill + 0.05) / (1 + FEW_STRETCHES / validation.stretches)
        return weights / weights.sum()

    def _excess(self, errors: np.ndarray) -> np.ndarray:
        floor = self._floor
        noise = min(self.validation.noise, self._least.mean(0).min())
        excess = errors - 0.9 * np.minimum(noise, self._least)
        # Below the floor, a smaller error only breaks ties.
        above: np.ndarray = np.maximum(excess, floor * np.clip(excess / floor, 1e-30, 1) ** 0.0003)
        return above

    def _scored(self, excess: np.ndarray, means: np.ndarray | None = None) -> np.ndarray:
        """From ``(..., groups, shares)`` to one score for each row of ``means``.

        By default those are all groups, and then all without each.
        """
        groups = excess.shape[-2]
        if means is None:
            means = np.vstack([np.ones(groups) / groups, (1 - np.eye(groups)) / (groups - 1)])
        # The typical group and the mean over groups count alike: the first is robust, the second sees disasters.
        scores: np.ndarray = (means @ np.log(excess) + np.log(means @ excess)) @ self._weights / 2
        return scores

    def _score_all(self) -> None:
        excess = self._excess(np.stack([trial.errors for trial in self.trials]))
        families = np.array([trial.family for trial in self.trials])
        luck = {family: self._luck(excess[families == family]) for family in set(families.tolist())}
        scores = self._scored(excess)
        self._jackknives = dict(zip(self.trials, scores[:, 1:], strict=True))
        for trial, score in zip(self.trials, scores[:, 0].tolist(), strict=True):
            self._luck_of[trial] = sum(luck[each.family] for each in trial.members) / len(trial.members)
            self._scores[trial] = round(score + self._luck_of[trial], 6)

    def _luck(self, excess: np.ndarray) -> float:
        """That of a family whose trials have ``excess`` ``(trials, groups, shares)``."""
        groups = excess.shape[1]
        folds = np.arange(groups) * FOLDS // groups
        others = folds != np.arange(FOLDS)[:, None]
        scores = self._scored(excess, np.vstack([np.ones(groups) / groups, others / others.sum(1, keepdims=True)]))
        best, *chosen = scores.argmin(0)
        losses = np.log(excess[np.array(chosen)[folds], np.arange(groups)] / excess[best]) @ self._weights
        return float(np.clip(losses.mean(), 0.0, MOST_LUCK))
