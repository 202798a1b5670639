"""A polynomial drift of the channels under process noise, by the causal estimator."""

from ....data.embedding import Embedding
from ....forecasters.flow import Flow
from ....forecasters.linear import Linear
from ...diagnosis.contradiction import has_memory
from ...diagnosis.process_noise import drift_order, highest_order
from .base import Family, Rounds, candidate_of

MOST_TERMS = 65


class StochasticDrift(Family):
    """It is borne out if the far past does not predict its residual: the channels are then a Markov state."""

    name = "a stochastic drift"

    def applies(self) -> bool:
        return super().applies() and self.diagnosis.rules.is_causal and not self.options.delays

    @property
    def turn(self) -> float:
        return 1.5

    def opens_behind(self, leader: object) -> bool:
        return True

    def opening(self) -> Rounds:
        diagnosis = self.diagnosis
        windows = diagnosis.rules.windows(diagnosis.polynomial(1, Embedding()), diagnosis.record, True)
        if windows.width > len(diagnosis.record.longest):
            return
        order = drift_order(diagnosis.pilot.tested, windows)
        entries = [(order, diagnosis.integrator(1))]
        if order > 1 and self.options.forecaster is None:
            entries.append((order, Flow))
        # A conditional mean needs more terms than the drift.
        if order > 1 and self.options.allows(Linear) and highest_order(diagnosis.channels, MOST_TERMS, 7) >= order + 2:
            entries.append((order + 2, Linear))
        yield [diagnosis.candidate(diagnosis.polynomial(k, Embedding()), windows, kind) for k, kind in entries if kind]
        if self.leader and not has_memory(diagnosis.held_out.fitted(candidate_of(self.leader))):
            self.borne_out = self.leader
