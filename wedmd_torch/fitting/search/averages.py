"""Averages of a Koopman model and predictors, which are judged like any other model."""

from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from .folds import Folds
from .race import Race
from .trials import Complexity, Trial

NAME = "an average"
MOST_PREDICTORS = 2


@dataclass(frozen=True)
class Averaged:
    """The mean of the forecasts of ``members``, of which at most one is a Koopman model."""

    members: tuple[Trial, ...]

    @property
    def complexity(self) -> Complexity:
        # An error in a coefficient enters the mean square of the average by the square of its member's share.
        return Complexity(True, numbers=sum(each.complexity.numbers for each in self.members) / len(self.members) ** 2)

    def forecasts(self, folds: Folds) -> Tensor:
        return torch.stack([member.forecasts for member in self.members]).double().mean(0)

    def __str__(self) -> str:
        return "; ".join(str(member.entry) for member in self.members)


def with_predictors(race: Race, models: list[Trial]) -> Trial:
    """The winner among Koopman ``models``, the predictors, and averages of the leaders of both."""
    judge = race.judge
    alone = [trial for trial in judge.trials if trial.complexity.predictors and not isinstance(trial.entry, Averaged)]
    leaders = [family.leader for family in race.families if family.leader in alone and family.leader]
    leaders = sorted(leaders, key=judge.score)[:MOST_PREDICTORS]
    tried = {trial.members: trial for trial in judge.trials}
    averages = []
    for model in filter(None, dict.fromkeys([race.winner(models), judge.best(models)])):
        for count in range(2, len(leaders) + 2):
            for members in combinations([model, *leaders], count):
                if members not in tried and (trial := race.tried(Averaged(members), NAME)):
                    tried[members] = trial
                averages.append(tried[members])
    winner = race.winner([*models, *alone, *averages])
    assert winner is not None
    return winner
