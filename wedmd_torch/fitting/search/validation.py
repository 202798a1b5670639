"""The errors of held-out forecasts, beside the noise and a naive forecast."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...forecasters.fitted import ErrorProfile
from ..diagnosis.timescales import noise_variance
from ..keywords import SHORTEST
from .folds import MOST_PAST, Folds
from .trials import Trial

# Errors are taken up to these shares of the horizon: a chaotic or a noisy system shows its skill only early.
SHARES = (1 / 64, 1 / 16, 1 / 4, 1.0)
# Relative errors below this are ties.
GOOD_ENOUGH = 2e-3
EXACT = 1e-7
# Each fold's origins are judged in this many groups, whose scatter gives the standard errors.
GROUPS = 2
# Times the best mean square error.
HOPELESS = 6.0


class Validation:
    """Measures forecasts from the origins of ``folds``. ``weights`` ``(c,)`` make the channels comparable.

    Attributes:
        noise: the mean square of the white measurement noise.
        stretches: ``(shares,)``, how many forecasts of each length the held-out samples have room for.
        spread: ``(groups, 1)``, that of the held-out samples about their own level.
        naive: ``(groups, shares)``, the errors of the past mean or of the last value, whichever is the better.
    """

    def __init__(self, folds: Folds, weights: Tensor, tolerance: float) -> None:
        self.folds, self.weights, self.tolerance = folds, weights, tolerance
        truth, origins = folds.truth, len(folds.origins[0])
        self._known = ~truth.isnan().any(-1)
        self._within = torch.stack([folds.leads <= max(1, share * folds.horizon) for share in SHARES], 1).double()
        groups = torch.arange(min(GROUPS, origins), device=truth.device)
        self._groups = (torch.arange(origins, device=truth.device) * len(groups) // origins == groups[:, None]).double()
        self._counts = (self._groups @ self._known.double() @ self._within).clamp_min(1)
        self.stretches = folds.held_out / np.maximum(1, folds.horizon * np.array(SHARES))
        self.noise = float(noise_variance(folds.record) @ weights)
        # A step or two have no spread of their own.
        level = truth.nanmean(2 if len(folds.record.longest) >= SHORTEST else (1, 2), keepdim=True)
        self._known_by_lead, self._limit = self._known.sum((0, 1))[:, None], self._limit_at(math.inf)
        self.spread = self.errors(level)[0][:, -1:]
        mean, last = (self.errors(folds.past(length).nanmean(2, keepdim=True))[0] for length in (MOST_PAST, 1))
        self.naive = np.where(mean.mean(0) < last.mean(0), mean, last)
        self.largest_change = float(last[:, -1].max())
        self._limit = self._limit_at(100 * float(np.maximum(mean, last).max()) + 1e-300)

    @torch.inference_mode()
    def errors(self, forecasts: Tensor) -> tuple[np.ndarray, Tensor]:
        """``errors`` and ``by_lead`` of a trial with these ``forecasts`` ``(folds, origins, leads, c)``."""
        squares = (forecasts - self.folds.truth).square_().nan_to_num_(torch.inf).clamp_max_(self._limit)
        errors = self._groups @ (squares @ self.weights) @ self._within / self._counts
        return errors.flatten(0, 1).cpu().numpy(), squares.sum((0, 1)) / self._known_by_lead

    def _limit_at(self, ceiling: float) -> Tensor:
        """The most that each square counts for: its share of ``ceiling``, and nothing where no truth is known."""
        return (ceiling / self.weights.clamp_min(1e-300)).clamp_max(1e200) * self._known[..., None]

    def hopeless(self, firsts: list[Tensor], best: Trial | None) -> list[bool]:
        """Whether the first steps of each forecast, up to ``probation``, are so bad that the rest need not be made.

        Each is compared with the ``best`` trial, and with those before it.
        """
        least, found = math.inf if best is None else float(np.median(best.errors[:, 1])), []
        for first in firsts:
            error = float(
                np.median(self.errors(pad(first, (0, 0, 0, len(self.folds.leads) - first.shape[2])))[0][:, 1])
            )
            found.append(bool(error > HOPELESS * least + self.noise + 0.02 * self.naive[:, 1].mean()))
            least = min(least, error)
        return found

    @cached_property
    def probation(self) -> int:
        """How many of the leads show whether a costly forecast is worth finishing."""
        return int(self._within[:, 1].sum())

    def at_noise_level(self, trial: Trial, slack: float = 1.15) -> bool:
        """Whether ``trial`` leaves so little that no other kind of model could be told to be better."""
        least = slack * self.noise + GOOD_ENOUGH**2 * self.spread.mean()
        return bool(trial.errors[:, -1].mean() < least) and self.skills(trial)[-1] > 0.2

    def is_exact(self, trial: Trial) -> bool:
        """Whether ``trial`` leaves only rounding error, over a stretch in which something happens."""
        rounding = max(EXACT, 100 * self.tolerance)
        return bool(trial.errors[:, -1].mean() < rounding**2 * self.spread.mean())

    def skills(self, trial: Trial) -> np.ndarray:
        """1 − error / naive error, at each share of the horizon."""
        skills: np.ndarray = 1 - np.sqrt(trial.errors.mean(0) / np.maximum(self.naive.mean(0), 1e-300))
        return skills

    def error(self, trial: Trial, share: int = -1) -> float:
        """Up to one share of the horizon, relative to the spread of the held-out samples."""
        return self._relative(trial.errors[:, share].mean())

    def summary(self, trial: Trial, share: int = -1) -> dict[str, Any]:
        """The ``validation`` of a model's summary, up to one share of the horizon."""
        return {
            "error": self.error(trial, share),
            "naive_error": self._relative(self.naive[:, share].mean()),
            # No forecast errs by less than the noise, so an error bounds an estimate that took signal for noise.
            "noise_floor": self._relative(min(self.noise, trial.errors.mean(0).min())),
            "skill": float(self.skills(trial)[share]),
            "horizon": max(1, int(SHARES[share] * self.folds.horizon)) * self.folds.record.dt,
            "origins": sum(map(len, self.folds.origins)),
        }

    def profile(self, trial: Trial) -> ErrorProfile:
        """The errors of ``trial`` in a few bins of lead time."""
        leads = self.folds.leads.double() * self.folds.record.dt
        edges = sorted({round(len(leads) * share) for share in (0, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1)})
        bins = [slice(low, high) for low, high in pairwise(edges)]
        errors = torch.stack([trial.by_lead[part].nanmean(0) for part in bins]).nan_to_num(0.0)
        return ErrorProfile(torch.stack([leads[part].mean() for part in bins]), errors.cummax(0).values)

    def _relative(self, mean_square: float) -> float:
        return math.sqrt(mean_square / max(float(self.spread.mean()), 1e-300))
