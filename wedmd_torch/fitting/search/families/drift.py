"""A polynomial drift of the channels themselves, by least squares."""

import math
from dataclasses import replace

import numpy as np

from ....data.embedding import Embedding
from ...candidate import Candidate
from ..trials import Trial
from .base import Rounds
from .polynomials import Polynomials

LEAST_SKILL = 0.2
MEMORIES = (4.0, 0.5)
# Times the variance of the white noise.
NEAR_NOISE = 4.0


class Drift(Polynomials):
    """It explains all if one sparse drift leaves only white measurement noise, or rounding error."""

    name = "a polynomial drift"

    def applies(self) -> bool:
        is_sde = self.diagnosis.rules.is_causal and self.options.estimator == "causal"
        return super().applies() and not self.options.delays and not is_sde

    @property
    def turn(self) -> float:
        return 1.0

    def opening(self) -> Rounds:
        diagnosis = self.diagnosis
        if candidate := self._explanation():
            trial = yield from self.best_of(self._memories(candidate))
            if trial and (not candidate.refined or self._leaves_noise(trial)):
                self.borne_out, self.explains_all = trial, True
        if not self.explains_all:
            yield from self.opened([Embedding()], diagnosis.couplings)

    def _memories(self, candidate: Candidate) -> list[Candidate]:
        """Over many periods, the least error of a nonlinear drift leads a filter astray that never forgets."""
        if not candidate.refined or candidate.lift.is_affine:
            return [candidate]
        return [candidate.with_settings(memory=periods * self.diagnosis.period) for periods in MEMORIES]

    def _leaves_noise(self, trial: Trial) -> bool:
        """An orbit is tested on means of samples, which may hide a fast signal, and a still one fits white noise."""
        validation = self.judge.validation
        is_near = np.median(trial.errors[:, 0]) < NEAR_NOISE * validation.noise
        return bool(is_near and validation.skills(trial).max() > LEAST_SKILL)

    def _explanation(self) -> Candidate | None:
        diagnosis = self.diagnosis
        if not (found := diagnosis.explanation) or not (kind := diagnosis.integrator(found.order)):
            return None
        windows = diagnosis.plain_windows
        candidate = replace(Candidate.usual(self.options, found.lift, windows, kind, False), start=found.drift)
        if found.noisy:
            return replace(candidate.with_settings(memory=math.inf, process_noise=False), refined=True)
        return candidate.with_settings(memory=0.0, process_noise=False) if found.exact else candidate
