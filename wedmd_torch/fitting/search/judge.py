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


class _Standing(NamedTuple):
    """A trial's ``score`` before luck, and its scores without each group, without each fold and on each group.

    ``whole`` is a score with the noise left in, as the user's error has it.
    """

    score: float
    whole: float
    jackknife: np.ndarray
    without_fold: np.ndarray
    by_group: np.ndarray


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
        self._standings: dict[Trial, _Standing] = {}
        self._luck: dict[str, float] = {}
        self._scores: dict[Trial, float] = {}
        groups = len(validation.naive)
        self._fold = np.arange(groups) * FOLDS // groups
        # Means over all groups, then without each group, then without each fold.
        kept = np.vstack([np.ones(groups), 1 - np.eye(groups), self._fold != np.arange(FOLDS)[:, None]])
        self._means = kept / kept.sum(1, keepdims=True)

    def add(self, trial: Trial) -> None:
        """Record ``trial``. What it shows of the noise and the skill enters every score."""
        self.trials.append(trial)
        if not trial.complexity.predictors and self.validation.is_exact(trial):
            self.exact.add(trial)
        self._luck.pop(trial.family, None)
        self._scores = {}
        if (trial.errors < self._least).any():
            self._least = np.minimum(self._least, trial.errors)
            self._weights, self._standings, self._luck = self._share_weights(), {}, {}

    def score(self, trial: Trial) -> float:
        """Lower is better. Rounding decides nothing: of two equal trials, the earlier wins."""
        if trial not in self._scores:
            self._scores[trial] = round(self._standing(trial).score + self._luck_of(trial), 6)
        return self._scores[trial]

    def naive_gap(self, trial: Trial) -> float:
        """By how much ``trial`` beats the naive forecast."""
        return float(self._scored(np.log(self._excess(self.validation.naive)))[0]) - self.score(trial)

    def gap(self, trial: Trial, rival: Trial) -> Gap:
        """By how much ``trial`` trails ``rival``. The error is a jackknife over the groups of origins."""
        differences = self._standing(trial).jackknife - self._standing(rival).jackknife
        groups = len(differences)
        differences -= differences.sum() / groups
        # Groups whose forecasts overlap tell no more than the stretches that there is room for.
        overlap = np.maximum(1, groups / self.validation.stretches) @ self._weights
        variance = differences @ differences * (groups - 1) / groups * overlap
        return Gap(self.score(trial) - self.score(rival), math.sqrt(variance))

    def is_tied(self, trial: Trial, best: Trial, errors: float = 1.0, most: float = MOST_MARGIN) -> bool:
        """Whether ``trial`` trails ``best`` by no more than so many standard ``errors``, nor by over ``most``."""
        size = self.score(trial) - self.score(best)
        whole = self._standing(trial).whole + self._luck_of(trial) - self._standing(best).whole - self._luck_of(best)
        return min(size, whole) <= most and size <= errors * max(self.gap(trial, best).error, LEAST_MARGIN)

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

    def _scored(self, logs: np.ndarray) -> np.ndarray:
        """From the log of the excess ``(..., groups, shares)`` to one score for each of the means over groups."""
        # The typical group and the mean over groups count alike: the first is robust, the second sees disasters.
        scores: np.ndarray = (self._means @ logs + np.log(self._means @ np.exp(logs))) @ self._weights / 2
        return scores

    def _standing(self, trial: Trial) -> _Standing:
        if trial not in self._standings:
            new = [each for each in self.trials if each not in self._standings]
            errors = np.stack([each.errors for each in new])
            logs = np.log(self._excess(errors))
            scores, wholes = self._scored(logs), np.log((errors + self._floor).mean(1)) @ self._weights
            parts = (
                scores[:, 0].tolist(),
                wholes.tolist(),
                scores[:, 1:-FOLDS],
                scores[:, -FOLDS:],
                logs @ self._weights,
            )
            self._standings.update(zip(new, map(_Standing, *parts), strict=True))
        return self._standings[trial]

    def _luck_of(self, trial: Trial) -> float:
        members = trial.members
        if len(members) > 1:
            return sum(map(self._luck_of, members)) / len(members)
        family = members[0].family
        if family not in self._luck:
            own = [self._standing(each) for each in self.trials if each.family == family]
            best = min(own, key=lambda each: each.score)
            chosen = np.array([each.without_fold for each in own]).argmin(0)[self._fold]
            losses = [own[index].by_group[group] - best.by_group[group] for group, index in enumerate(chosen)]
            self._luck[family] = min(max(float(sum(losses)) / len(losses), 0.0), MOST_LUCK)
        return self._luck[family]
