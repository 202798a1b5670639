"""Averages of a Koopman model and predictors, which are judged like any other model."""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from ...estimation.predictor import lateness
from ...model.storage.schema import MOST_PREDICTORS
from .families.predicting import Predicting
from .folds import Folds
from .race import Race
from .trials import Complexity, Trial
from .validation import SHARES

NAME = "an average"
# With three times the mean square error of another, a model spoils their average even if their errors are unrelated.
TOO_WEAK = math.log(3)


@dataclass(frozen=True)
class Averaged:
    """The mean of the forecasts of ``early``, of which at most one is a Koopman model.

    Around ``handover`` steps ahead it gives way to that of ``late``, if there is one.
    """

    early: tuple[Trial, ...]
    late: Trial | None = None
    handover: float = 1.0

    @property
    def members(self) -> tuple[Trial, ...]:
        return tuple(dict.fromkeys([*self.early, *filter(None, [self.late])]))

    def shares(self, member: Trial) -> tuple[float, float]:
        """Those of ``member`` before the handover and after it."""
        share = (member in self.early) / len(self.early)
        return share, share if self.late is None else float(member is self.late)

    @property
    def complexity(self) -> Complexity:
        # An error in a coefficient enters the mean square of the average by the square of its member's share.
        squares = [sum(share**2 for share in self.shares(each)) / 2 for each in self.members]
        return Complexity(
            True, numbers=sum(x * each.complexity.numbers for x, each in zip(squares, self.members, strict=True))
        )

    def forecasts(self, folds: Folds) -> Tensor:
        mean = torch.stack([member.forecasts for member in self.early]).double().mean(0)
        if self.late is None:
            return mean
        late = lateness(folds.leads.double(), self.handover)[:, None]
        return torch.where(late < 1, mean * (1 - late), 0.0) + late * self.late.forecasts

    def __str__(self) -> str:
        ending = f"; from {self.handover:.0f} steps on, {self.late.entry}" if self.late else ""
        return "; ".join(str(member.entry) for member in self.early) + ending


def with_predictors(race: Race, models: list[Trial], barred: Container[Trial] = ()) -> Trial:
    """The winner among Koopman ``models``, the predictors that are not ``barred``, and averages of the leaders."""
    judge, horizon = race.judge, race.diagnosis.folds.horizon
    known = {trial.entry: trial for trial in judge.trials if isinstance(trial.entry, Averaged)}

    def tried(entries: Iterable[Averaged]) -> list[Trial | None]:
        return [known.get(entry) or race.tried(entry, NAME) for entry in dict.fromkeys(entries)]

    alone = [trial for trial in judge.trials if trial.complexity.predictors and trial.family != NAME]
    alone = [trial for trial in alone if trial not in barred]
    leaders = [trial for family in race.families if isinstance(family, Predicting) for trial in family.delegates()]
    leaders = sorted((trial for trial in leaders if trial in alone), key=judge.score)[:MOST_PREDICTORS]
    pools = [[model, *leaders] for model in (race.winner(models), judge.best(models)) if model]
    least = min(judge.score(trial) for pool in pools for trial in pool)
    pools = [[trial for trial in pool if judge.score(trial) < least + TOO_WEAK] for pool in pools]
    averages = tried(
        Averaged(some) for pool in pools for n in range(2, len(pool) + 1) for some in combinations(pool, n)
    )
    entered = [*models, *alone, *filter(None, averages)]
    winner = race.winner(entered)
    assert winner is not None
    # What foresees the next steps best may do worse than another once they cannot be foreseen.
    late = min(leaders, key=lambda trial: trial.errors[:, -1].mean(), default=winner)
    is_room = len({late, *(member for member in winner.members if member.complexity.predictors)}) <= MOST_PREDICTORS
    if is_room and late.errors[:, -1].mean() < winner.errors[:, -1].mean():
        entered += filter(
            None, tried(Averaged(winner.members, late, horizon * s) for s in SHARES[:-1] if horizon * s > 1)
        )
    return race.winner(entered) or winner
