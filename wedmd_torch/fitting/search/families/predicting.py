"""What the families of predictors share: their entries, and a climb through their choices."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ...prediction.plan import Plan, Solver, joined
from ..diagnosis import Diagnosis
from ..folds import Folds
from ..judge import LEAST_MARGIN, Judge
from ..trials import Complexity, Trial
from .base import Family, Rounds

P = TypeVar("P", bound=Plan)


@dataclass(frozen=True)
class PredictorEntry(Generic[P]):
    """A ``plan``, for that many channels and inputs (``sizes``). ``solver`` gives the equations of the folds."""

    plan: P
    sizes: tuple[int, int]
    solver: Callable[[P], Solver]

    @property
    def complexity(self) -> Complexity:
        plan = self.plan
        return Complexity(True, numbers=plan.terms(*self.sizes) + plan.span)

    @torch.inference_mode()
    def forecasts(self, folds: Folds) -> Tensor | None:
        predictor = self.solver(replace(self.plan, boost=1.0))(self.plan.boost)
        values, inputs = folds.bridged(predictor.span, predictor.reach(folds.horizon))
        return predictor.forecast(values, inputs, folds.horizon)[:, :, folds.leads - 1]

    def __str__(self) -> str:
        return str(self.plan)


class Predicting(Family, Generic[P]):
    """A subclass names its first plans, and the changes to try on the best so far."""

    predicts = True

    def __init__(self, diagnosis: Diagnosis, judge: Judge) -> None:
        super().__init__(diagnosis, judge)
        self._solver = lru_cache(3)(lambda plan: plan.solver(diagnosis.folds.training))
        self._seen: set[P] = set()

    def applies(self) -> bool:
        return self.options.leaves_the_model_open

    def opens_behind(self, leader: Trial) -> bool:
        """Inputs, and whatever else a predictor can foresee, may pass for noise."""
        return self.diagnosis.inputs > 0 or self.diagnosis.is_rough

    @abstractmethod
    def first_plans(self) -> list[P]:
        """Those of the opening."""

    @abstractmethod
    def changes(self) -> list[Callable[[P], Iterable[P]]]:
        """Each gives the neighbours of a plan in one respect, and is repeated for as long as it helps."""

    def delegates(self) -> list[Trial]:
        """The trials that may join an average."""
        return list(filter(None, [self.leader]))

    def affords(self, plan: P) -> bool:
        """Whether every origin has the window of ``plan`` behind it, and every fold enough equations for it."""
        diagnosis = self.diagnosis
        longest = self.options.within_cap(diagnosis.folds.history, diagnosis.pilot.factor)
        rows = min(sum(max(0, length // plan.block - plan.taps + 1) for length in fold) for fold in self._lengths)
        return plan.lags > 0 and plan.span <= longest and rows >= max(8, plan.rows_needed(*self._sizes))

    def opening(self) -> Rounds:
        yield self._entries(self.first_plans())

    def refinements(self) -> Rounds:
        for change in self.changes():
            while (best := self.best) is not None:
                assert isinstance(best.entry, PredictorEntry)
                yield self._entries(change(best.entry.plan))
                if self.judge.gap(best, self.best or best).size < LEAST_MARGIN:
                    break

    @cached_property
    def _lengths(self) -> list[list[int]]:
        return [list(map(len, joined(training))) for training in self.diagnosis.folds.training]

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.diagnosis.channels, self.diagnosis.inputs

    def _entries(self, plans: Iterable[P]) -> list[PredictorEntry[P]]:
        fresh = [plan for plan in dict.fromkeys(plans) if plan not in self._seen and self.affords(plan)]
        self._seen.update(fresh)
        return [PredictorEntry(plan, self._sizes, self._solver) for plan in fresh]
