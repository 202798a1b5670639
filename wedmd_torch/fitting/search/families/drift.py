"""A polynomial drift of the channels themselves, by least squares."""

import math
from dataclasses import replace

from ....data.embedding import Embedding
from ...candidate import Candidate
from ...sparse.likeliest import affordable_order, likeliest_drift
from .base import Rounds
from .polynomials import Polynomials

LEAST_SKILL = 0.2
# Times the variance of the white noise.
NEAR_NOISE = 2.0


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
        if diagnosis.may_refine and diagnosis.integrator(1) and (candidate := self._explanation()):
            trial = yield from self.best_of([candidate])
            # An orbit that hardly moves explains any record that looks white.
            if trial and (not candidate.refined or self.judge.validation.skills(trial).max() > LEAST_SKILL):
                self.borne_out, self.explains_all = trial, True
        if not self.explains_all:
            yield from self.opened([Embedding()], diagnosis.couplings)

    def _explanation(self) -> Candidate | None:
        diagnosis = self.diagnosis
        windows = diagnosis.windows(diagnosis.polynomial(1, Embedding()))[0]
        order, units = affordable_order(diagnosis.record), diagnosis.held_out.units
        found = likeliest_drift(diagnosis.record, units, windows, order, diagnosis.couplings[0])
        if found is None or not (kind := diagnosis.integrator(found.order)):
            return None
        # Means of many samples, on which the orbit is tested, may hide a fast signal beside the noise.
        is_noise = found.noisy and found.error**2 * diagnosis.channels < NEAR_NOISE * self.judge.validation.noise
        if not (is_noise or found.exact or found.compromise):
            return None
        candidate = replace(Candidate.usual(self.options, found.lift, windows, kind, False), start=found.drift)
        if found.noisy:
            return replace(candidate.with_settings(memory=math.inf, process_noise=False), refined=True)
        return candidate.with_settings(memory=0.0, process_noise=False) if found.exact else candidate
