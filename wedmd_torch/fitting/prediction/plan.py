"""The choices behind a predictor, and what its two kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.record import Record, Segment, bridged
from ...estimation.predictor import Predictor

# A gap is bridged if the samples beside it are this many times as many. Else a long window would find no room.
BESIDE_A_GAP = 8

# From a multiple of the likeliest ridge to the predictors of a batch of records.
Solver = Callable[[float], Predictor]


@dataclass(frozen=True)
class Plan(ABC):
    """A predictor that could be fitted. ``block``, ``lags`` and ``input_lags`` are those of ``Predictor``.

    Attributes:
        ahead: the nodes that it predicts at once. With 1 it is iterated; with more, each has a regression of its own.
        boost: its ridge, as a multiple of the likeliest.
    """

    block: int
    lags: int
    input_lags: int = 0
    ahead: int = 1
    boost: float = 1.0

    @property
    def past(self) -> int:
        """The nodes that a forecast starts from."""
        return max(self.lags, self.input_lags - 1)

    @property
    def span(self) -> int:
        """The samples that a forecast starts from."""
        return self.past * self.block

    @property
    def taps(self) -> int:
        """The nodes in a row that one equation needs."""
        return self.past + self.ahead

    @property
    @abstractmethod
    def kind(self) -> str:
        """What it is, in a few words."""

    def seen(self, channels: int, inputs: int) -> int:
        """The values in its window."""
        return self.lags * channels + self.input_lags * inputs

    def terms(self, channels: int, inputs: int) -> int:
        """The coefficients behind one predicted value."""
        return self.seen(channels, inputs)

    def rows_needed(self, channels: int, inputs: int) -> float:
        """The fewest equations that are worth solving. With its ridge, they need barely outnumber the terms."""
        return 1.5 * self.seen(channels, inputs)

    @abstractmethod
    def solver(self, records: list[Record]) -> Solver:
        """Gather the equations of each of ``records``, the shortest first. They serve every ``boost``."""

    def __str__(self) -> str:
        means = f" in means of {self.block}" * (self.block > 1)
        return f"{self.kind} on {self.span} samples{means}, {'direct' if self.ahead > 1 else 'iterated'}"

    def stretches(self, record: Record) -> list[Tensor]:
        """The nodes ``(T, c + m)`` of the channels and the inputs, in runs that give an equation."""
        found = []
        for part in joined(record):
            if len(part) >= self.taps * self.block:
                samples = torch.cat([part.values, part.inputs], 1)[len(part) % self.block :]
                found.append(samples.unflatten(0, (-1, self.block)).mean(1))
        return found

    def columns(self, channels: int, inputs: int) -> tuple[list[int], list[int]]:
        """Where the values that it sees, and those that it predicts, stand in a window of ``taps`` nodes."""
        width, past = channels + inputs, self.past
        own, driving = range(past - self.lags, past), range(past + 1 - self.input_lags, past + 1)
        seen = [tap * width + i for tap in own for i in range(channels)]
        seen += [tap * width + channels + i for tap in driving for i in range(inputs)]
        return seen, [tap * width + i for tap in range(past, self.taps) for i in range(channels)]


def joined(record: Record) -> list[Segment]:
    """The segments of ``record``, with short gaps between them bridged."""
    found = []
    for parts in filter(None, record.trajectories()):
        run = parts[:1]
        for part in parts[1:]:
            if BESIDE_A_GAP * (part.offset - run[-1].end) > sum(map(len, parts)) or part.inputs.shape[1]:
                found.append(bridged(run))
                run = []
            run.append(part)
        found.append(bridged(run))
    return found
