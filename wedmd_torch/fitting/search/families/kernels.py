"""Gaussian kernels on the channels or on a window of them, for dynamics that no polynomial follows."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice

from ...prediction.kernel import KernelPlan
from .predicting import Predicting

MOST_SEEN = 96
MOST_PREDICTED = 256
NODES_PER_PERIOD = 12
LEAST_SAMPLES = 60


class Kernels(Predicting[KernelPlan]):
    name = "Gaussian kernels"

    @property
    def turn(self) -> float:
        return 6.5

    def applies(self) -> bool:
        """Kernels know only where the record has been, so not if it is mostly somewhere new by the last fold."""
        folds = self.diagnosis.folds
        low, high = folds.training[0].scattered(1 << 12)[0].aminmax(dim=0)
        is_new = ((folds.truth[-1] < low) | (folds.truth[-1] > high)).double().mean() > 0.5
        return super().applies() and folds.record.samples >= LEAST_SAMPLES and not bool(is_new)

    def affords(self, plan: KernelPlan) -> bool:
        is_small = plan.seen(*self._sizes) <= MOST_SEEN and plan.ahead * self.diagnosis.channels <= MOST_PREDICTED
        return is_small and super().affords(plan)

    def first_plans(self) -> list[KernelPlan]:
        diagnosis = self.diagnosis
        block = max(1, int(diagnosis.timescales.fast // NODES_PER_PERIOD))
        short, middle, long = (1, 4, 12) if diagnosis.channels + diagnosis.inputs > 1 else (3, 10, 32)
        plans = [self._lagged(KernelPlan(block, 1), short), self._lagged(KernelPlan(block, 1, width=2.0), middle)]
        # One step of a map may fold the state many times.
        plans += [KernelPlan(1, 1, width=0.25)] * (diagnosis.is_rough and not diagnosis.inputs)
        staged = KernelPlan(block, 1, width=0.5, staged=True)
        longest = (plan for lags in (long, long // 2, long // 4) if self.affords(plan := self._lagged(staged, lags)))
        return [*plans, *islice(longest, 1)]

    def changes(self) -> list[Callable[[KernelPlan], Iterable[KernelPlan]]]:
        diagnosis = self.diagnosis

        def widths(plan: KernelPlan) -> list[KernelPlan]:
            return [replace(plan, width=plan.width * factor) for factor in (0.5, 2.0)]

        def direct(plan: KernelPlan) -> list[KernelPlan]:
            ahead = min(-(-diagnosis.folds.horizon // plan.block), MOST_PREDICTED // diagnosis.channels)
            return [replace(plan, ahead=ahead)] * (not diagnosis.inputs)

        return [
            widths,
            lambda plan: [replace(plan, staged=not plan.staged)],
            lambda plan: [self._lagged(plan, lags) for lags in (2 * plan.lags // 3, (3 * plan.lags + 1) // 2)],
            lambda plan: [replace(plan, boost=plan.boost * 10)],
            direct,
            lambda plan: [replace(plan, block=max(1, plan.block // 2))],
        ]

    def _lagged(self, plan: KernelPlan, lags: int) -> KernelPlan:
        return replace(plan, lags=lags, input_lags=(lags + 1) * (self.diagnosis.inputs > 0))
