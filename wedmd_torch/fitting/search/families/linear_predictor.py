"""A linear predictor on a long window of the past, with a ridge: for what no few modes describe."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import cast

from ...candidate import Candidate
from ...diagnosis.ambient import is_steady
from ...prediction.linear import LinearPlan
from ..trials import Trial
from .predicting import Predicting, PredictorEntry

MOST_TERMS = 400
# Of all channels together, where each has weights of its own.
MOST_OWN_TERMS = 1200
MOST_PREDICTED = 400
NODES_PER_PERIOD = 8
# A multiple of the ridge that leaves nothing of the weights.
NO_WEIGHTS = 1e20


class LinearPredictor(Predicting[LinearPlan]):
    name = "a linear predictor"

    @property
    def turn(self) -> float:
        return 4.5

    def applies(self) -> bool:
        return super().applies() and not self.diagnosis.is_blank

    @property
    def doubts_the_noise(self) -> bool:
        """A jagged season passes for noise in any test of neighbouring samples. A clean drift claims no noise."""
        entries = (trial.entry for trial in self.judge.models)
        return not any(isinstance(each, Candidate) and each.start is not None and not each.refined for each in entries)

    def affords(self, plan: LinearPlan) -> bool:
        channels, inputs = self.diagnosis.channels, self.diagnosis.inputs
        size = plan.terms(channels, inputs)
        within = size <= MOST_TERMS and (plan.pooling != "own" or size * channels <= MOST_OWN_TERMS)
        return (
            within
            and plan.ahead * (channels if plan.pooling == "joint" else 1) <= MOST_PREDICTED
            and super().affords(plan)
        )

    def delegates(self) -> list[Trial]:
        """One with a fixed level and one without: a record seldom tells whether it will return to its mean."""
        is_fixed = {trial: cast(PredictorEntry[LinearPlan], trial.entry).plan.level == "fixed" for trial in self.trials}
        kinds = ([trial for trial in self.trials if is_fixed[trial] == kind] for kind in (True, False))
        return list(filter(None, map(self.judge.preferred, kinds)))

    def first_plans(self) -> list[LinearPlan]:
        diagnosis = self.diagnosis
        plain = LinearPlan(1, 1, pooling="shared" if diagnosis.channels > 1 and not diagnosis.inputs else "joint")
        plain = replace(plain, reversible=is_steady(diagnosis.record))
        longest = max(2, min(diagnosis.folds.shortest_training // 3, diagnosis.folds.history))
        longest = self.options.within_cap(
            min(longest, max(MOST_TERMS, 2 * diagnosis.folds.horizon)), diagnosis.pilot.factor
        )
        plans = [self._spanning(plain, max(2, longest // share)) for share in (1, 4, 16)]
        # With inputs there are no levels in the race. These two are the mean and the last value.
        naive = [LinearPlan(1, 1, 1, boost=NO_WEIGHTS, level=level) for level in ("fixed", "free") if diagnosis.inputs]
        return [*plans, replace(plans[0], level="free"), *naive]

    def changes(self) -> list[Callable[[LinearPlan], Iterable[LinearPlan]]]:
        diagnosis = self.diagnosis
        levels = ("fixed", "free", "drifting")[: 2 + diagnosis.timescales.has_trend]

        def windows(plan: LinearPlan) -> list[LinearPlan]:
            return [self._spanning(plan, round(plan.lags * plan.block * factor)) for factor in (0.5, 2.0)]

        def poolings(plan: LinearPlan) -> list[LinearPlan]:
            others = [replace(plan, pooling=pooling) for pooling in ("joint", "own")]
            return [self._spanning(other, plan.lags * plan.block) for other in others if diagnosis.channels > 1]

        def direct(plan: LinearPlan) -> list[LinearPlan]:
            return [replace(plan, ahead=min(-(-diagnosis.folds.horizon // plan.block), plan.lags))]

        def input_lags(plan: LinearPlan) -> list[LinearPlan]:
            return [replace(plan, lags=max(1, plan.lags // 4)), replace(plan, input_lags=max(1, plan.input_lags // 4))]

        return [
            lambda plan: [self._spanning(replace(plan, level=level), plan.lags * plan.block) for level in levels],
            input_lags if diagnosis.inputs else poolings,
            windows,
            lambda plan: [replace(plan, boost=plan.boost * 10)],
            *([] if diagnosis.inputs else [lambda plan: [replace(plan, reversible=False)], direct]),
        ]

    def _spanning(self, plan: LinearPlan, span: int) -> LinearPlan:
        """``plan`` on the longest window up to ``span`` samples that can be afforded, in means if need be."""
        diagnosis = self.diagnosis
        apart = plan.pooling != "joint" or diagnosis.channels + diagnosis.inputs == 1
        signals = 1 if apart else diagnosis.channels + diagnosis.inputs
        coarsest = max(1, int(diagnosis.timescales.fast // NODES_PER_PERIOD))
        block = max(1, min(coarsest, -(-span * signals // (MOST_TERMS // 2))))
        lags = max(1, min(span // block, MOST_TERMS // signals - 1))
        while True:
            plan = replace(plan, block=block, lags=lags, input_lags=(lags + 1) * (diagnosis.inputs > 0))
            plan = replace(plan, reversible=plan.reversible and apart and plan.level != "drifting")
            if lags == 1 or self.affords(plan):
                return plan
            lags = 3 * lags // 4
