"""Supports, estimators and forecasters under the user's dictionary."""

from ....forecasters.modal import Modal
from ...lifts import embedding_for
from .base import Family, Rounds
from .tuning import tuned

MOST_FLOW_STATES = 12


class Given(Family):
    name = "the given dictionary"

    def applies(self) -> bool:
        return self.options.dictionary is not None

    def opening(self) -> Rounds:
        diagnosis, options, rules = self.diagnosis, self.options, self.diagnosis.rules
        assert options.dictionary is not None and options.delays is not None
        embedding, inputs = embedding_for(options.dictionary, diagnosis.record, options.delays)
        orders = (1, 2) if embedding.size(diagnosis.channels) <= MOST_FLOW_STATES else (1,)
        movers = dict.fromkeys(map(diagnosis.integrator, (2,) if options.coupling == "joint" else orders))
        kinds = [kind for kind in movers if kind]
        for coupling in diagnosis.couplings:
            lift = options.lift(options.dictionary, embedding, inputs, coupling)
            if rules.is_causal:
                windows = rules.windows(lift, diagnosis.record, True)
                yield [diagnosis.candidate(lift, windows, kind) for kind in kinds]
            if rules.is_causal and options.estimator == "causal":
                continue
            for kind in kinds + [Modal] * diagnosis.may_be_modal:
                start = yield from self.best_of(diagnosis.candidate(lift, w, kind) for w in diagnosis.windows(lift))
                yield from tuned(self, start)
