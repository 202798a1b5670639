"""The search: every family that applies opens, and then the work goes to those that may still win."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..candidate import Candidate
from .diagnosis import Diagnosis
from .families.base import FAMILIES, Entry, Family, Rounds
from .held_out import Probation
from .judge import MOST_MARGIN, Judge
from .trials import Trial

# Times the mean square of the noise, and relative to the signal.
NEAR_NOISE, NEAR_EXACT = 4.0, 0.02
# A family may yet gain this share of what the best has gained over the naive forecast. The share has halved once it
# has had the second many trials.
HOPE, PATIENCE = 0.6, 5
# A model that a test on the whole record bears out gives way only to one that beats it by so many standard errors.
CLEARLY = 2.5


@dataclass
class Race:
    """The ``families`` that were opened on ``diagnosis``, and the ``judge`` of their trials."""

    diagnosis: Diagnosis
    judge: Judge
    families: list[Family] = field(default_factory=list)

    def run(self, progress: Callable[[str, float], None]) -> None:
        """Try candidates until one leaves nothing to explain, or no family has any that could win."""
        kinds = [kind(self.diagnosis, self.judge) for kind in FAMILIES.values() if kind not in map(type, self.families)]
        waiting = sorted((family for family in kinds if family.applies()), key=lambda family: family.turn)
        running: dict[Family, Rounds] = {}
        for number, family in enumerate(waiting):
            if not self._is_wanted(family):
                continue
            progress(f"trying {family.name}", 0.1 + 0.6 * number / len(waiting))
            self.families.append(family)
            for entries in family.opening():
                self._enter(family, entries)
            running[family] = family.refinements()
            while family in running and self._is_promising(family):
                self._advance(family, running)
        progress("refining the best", 0.7)
        while alive := [family for family in running if self._may_win(family)]:
            self._advance(min(alive, key=lambda family: len(family.trials)), running)
        if (winner := self.winner(self.judge.trials)) and not self.is_explained_by(winner):
            self.reopen()

    def reopen(self) -> bool:
        """Go on with the families spared by a model that has since failed or been beaten. False if there is none."""
        explaining = [family for family in self.families if family.explains_all]
        for family in explaining:
            family.borne_out, family.explains_all = None, False
        if explaining:
            self.run(lambda stage, done: None)
        return bool(explaining)

    def winner(self, trials: Iterable[Trial]) -> Trial | None:
        """The simplest of ``trials`` that is as good as any, unless a test has borne one out and it is not beaten."""
        trials = list(trials)
        for family in self.families:
            if (own := family.borne_out) is not None and own in trials:
                rival = self.judge.best([own, *(each for each in trials if each not in family.trials)]) or own
                exact, most = self.judge.exact, math.log(2) if family.explains_all else MOST_MARGIN
                if own in exact or (rival not in exact and self.judge.is_tied(own, rival, CLEARLY, most)):
                    return own
        return self.judge.preferred(trials)

    def tried(self, entry: Entry, family: str, coming: Sequence[Entry] = ()) -> Trial | None:
        """Forecast with ``entry`` on the folds, and record its errors. None if it cannot be tried.

        The entries that are ``coming`` next may share some of the work.
        """
        began, diagnosis, validation = time.perf_counter(), self.diagnosis, self.judge.validation
        if isinstance(entry, Candidate):
            best = self.judge.best(self.judge.trials)
            probation = Probation(validation.probation, lambda firsts: validation.hopeless(firsts, best))
            forecasts = diagnosis.held_out.forecasts(
                entry, probation, [each for each in coming if isinstance(each, Candidate)]
            )
        else:
            forecasts = entry.forecasts(diagnosis.folds)
        if forecasts is None:
            return None
        complexity = diagnosis.complexity(entry) if isinstance(entry, Candidate) else entry.complexity
        errors = validation.errors(forecasts)
        trial = Trial(entry, family, complexity, forecasts.float(), *errors, time.perf_counter() - began)
        self.judge.add(trial)
        return trial

    def is_explained_by(self, trial: Trial) -> bool:
        """Whether a test on the whole record has shown that ``trial`` leaves only noise."""
        return any(family.explains_all and family.borne_out is trial for family in self.families)

    def account(self) -> list[dict[str, Any]]:
        """For the summary: each trial, in the order of trying."""
        error = self.judge.validation.error
        return [
            {"family": trial.family, "model": str(trial.entry), "error": error(trial), "seconds": trial.seconds}
            for trial in self.judge.trials
        ]

    def _enter(self, family: Family, entries: Iterable[Entry | None]) -> None:
        given = [entry for entry in entries if entry is not None]
        for number, entry in enumerate(given):
            if trial := self.tried(entry, family.name, given[number + 1 :]):
                family.trials.append(trial)

    def _advance(self, family: Family, running: dict[Family, Rounds]) -> None:
        if (entries := next(running[family], None)) is None:
            del running[family]
        else:
            self._enter(family, entries)

    def _is_wanted(self, family: Family) -> bool:
        """Whether anything is left that ``family`` could explain. No predictor spares a Koopman model."""
        leader = self.winner(self.judge.trials if family.predicts else self.judge.models)
        if leader is None or self.judge.exact:
            return leader is None
        if any(other.explains_all for other in self.families):
            return family.doubts_the_noise
        is_settled = self.judge.validation.at_noise_level(leader)
        return family.doubts_the_noise or family.opens_behind(leader) or not is_settled

    def _is_promising(self, family: Family) -> bool:
        """Whether it leads, and is so near to ending the search that it goes on before others open."""
        best, validation = family.best, self.judge.validation
        if best is None or best is not self.judge.best(self.judge.trials if family.predicts else self.judge.models):
            return False
        is_near = validation.at_noise_level(best, NEAR_NOISE) or validation.error(best) < NEAR_EXACT
        return is_near and self._may_win(family)

    def _may_win(self, family: Family) -> bool:
        own, best = family.best, self.judge.best(self.judge.trials)
        if own is None or best is None or self.judge.exact or any(other.explains_all for other in self.families):
            return False
        # The best Koopman model gives the spectrum, however far the predictors are ahead.
        if own is self.judge.best(self.judge.models):
            return True
        gap = self.judge.gap(own, best)
        return gap.size - gap.error < HOPE * self.judge.naive_gap(best) / (1 + len(family.trials) / PATIENCE)
