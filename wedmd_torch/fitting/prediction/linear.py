"""A long linear predictor with a ridge."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.record import Record
from ...estimation.lagged import window_moments
from ...estimation.predictor import Predictor
from ...estimation.ridge import Ridge
from .plan import Plan, Solver

# The prior size of a weight falls by this power of its age.
FADING = 0.5


@dataclass(frozen=True)
class LinearPlan(Plan):
    """The choices of a linear predictor.

    Attributes:
    pooling: ``"joint"``: each channel is predicted from all. Otherwise from its own past, by weights that are its
        ``"own"`` or are ``"shared"``.
    level: ``"fixed"`` if the record has one, to which forecasts return. Otherwise they follow any shift of the
        window, and the level is ``"free"``, or ``"drifting"`` at a fitted rate.
    reversible: whether it is fitted backwards in time too. That keeps its roots near or inside the unit circle.
    """

    pooling: str = "joint"
    level: str = "fixed"
    reversible: bool = False

    @property
    def kind(self) -> str:
        return f"linear predictor ({self.pooling} weights, {self.level} level)"

    def terms(self, channels: int, inputs: int) -> int:
        return super().terms(channels, inputs) if self.pooling == "joint" else self.lags

    def rows_needed(self, channels: int, inputs: int) -> float:
        return 1.5 * self.terms(channels, inputs) / (channels if self.pooling == "shared" else 1)

    def solver(self, records: list[Record]) -> Solver:
        like, apart = records[0].longest, self.pooling != "joint"
        channels, inputs = 1 if apart else like.values.shape[1], like.inputs.shape[1]
        seen, predicted = self.columns(channels, inputs)
        moments = torch.stack([window_moments(self._series(record), self.taps) for record in records])
        if inputs:
            index = torch.tensor([-1, *seen, *predicted], device=like.values.device) + 1
            moments = moments.index_select(2, index).index_select(3, index)
        level, shifted = self._levels(channels, len(seen), moments)
        if self.level != "fixed":
            change = (moments @ level - shifted.T @ (level.T @ moments @ level) / 2) @ shifted
            moments = moments - change - change.mT
        ridge = Ridge(moments, self._ages(channels, inputs, moments) ** -FADING, self.level != "free")
        size, none = 1 + len(seen), moments.new_zeros(0, len(seen))

        def solved(boost: float) -> Predictor:
            weights = ridge.solved(boost)
            if self.level != "fixed":
                weights = weights + level[:size] @ (shifted[:, size:] - shifted[:, :size] @ weights)
            bounds = moments.new_zeros(2, like.values.shape[1])
            return Predictor(self.block, self.lags, self.input_lags, apart, weights, none.sum(0), none, bounds)

        return solved

    def _series(self, record: Record) -> list[Tensor]:
        """Stretches ``(g, T, k)``, whose windows are the equations of g sets of weights."""
        stretches = [x[None] if self.pooling == "joint" else x.T[..., None] for x in self.stretches(record)]
        if self.pooling == "shared":
            stretches = [series[None] for x in stretches for series in x]
        return stretches + [x.flip(1) for x in stretches if self.reversible]

    def _ages(self, channels: int, inputs: int, like: Tensor) -> Tensor:
        """For each value that it sees, 1 if it is the latest of its signal, and so on."""
        counts = ((self.lags, channels), (self.input_lags, inputs))
        return like.new_tensor([age for lags, size in counts for age in range(lags, 0, -1) for _ in range(size)])

    def _levels(self, channels: int, seen: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """``rows @ level`` ``(·, c)`` are the levels of the windows; ``shifted`` ``(c, S)`` says what has each."""
        identity = torch.eye(channels, dtype=like.dtype, device=like.device)
        own = self.lags * channels
        level, shifted = like.new_zeros(like.shape[-1], channels), like.new_zeros(channels, like.shape[-1])
        level[1 + own - channels : 1 + own] = identity
        shifted[:, 1 : 1 + own], shifted[:, 1 + seen :] = identity.repeat(1, self.lags), identity.repeat(1, self.ahead)
        return level, shifted
