"""What every family of candidates needs: to be entered, compared, and given its forecaster's best settings."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ...data.embedding import Embedding
from ...estimation.lift import Lift
from ...forecasters.base import Forecaster
from ...forecasters.flow import Flow
from ...forecasters.map import Map
from ...forecasters.modal import Modal
from ...forecasters.tracked import Tracked
from ...weak import Windows
from ...weak.coupling import COUPLINGS
from .. import supports
from ..candidate import Candidate
from ..diagnosis.pilot import Pilot
from ..lifts import monomials
from ..rules import Rules
from . import penalties
from .validation import Trial, Validation


class Contest:
    """The candidates that ``rules`` allow, tried by ``validation``. Durations are in time units.

    ``winner`` is set once a candidate leaves nothing to explain, and ends the search.
    """

    def __init__(self, pilot: Pilot, rules: Rules, validation: Validation) -> None:
        self.pilot, self.rules, self.validation = pilot, rules, validation
        self.options, self.record = rules.options, pilot.searched
        self.channels = self.record.longest.values.shape[1]
        self.controlled = self.record.longest.inputs.shape[1] > 0
        self.may_be_modal = self.options.allows(Modal) and not self.controlled
        self.horizon = validation.folds.horizon * self.record.dt
        self.period = pilot.timescales.slow * self.record.dt
        self.training_samples = validation.folds.shortest_training
        self.winner: Trial | None = None

    def best(self, entries: Iterable[Candidate | Trial | None]) -> Trial | None:
        """The best of ``entries``, after trying those that are not trials yet."""
        trials = [self.validation.run(entry) if isinstance(entry, Candidate) else entry for entry in entries]
        return next(iter(self.validation.ranked([trial for trial in trials if trial])), None)

    def settles(self, trial: Trial | None) -> bool:
        """Whether there is no need to look further than ``trial``."""
        return self.winner is not None or (trial is not None and self.validation.at_noise_level(trial))

    def polynomial(
        self, order: int, embedding: Embedding, inputs: Embedding | None = None, coupling: str | None = None
    ) -> Lift:
        """Total-degree monomials of the states of ``embedding``."""
        dictionary = monomials(embedding.size(self.channels), order, self.record.longest.values)
        return self.options.lift(
            dictionary, embedding, inputs or Embedding(), coupling or self.options.coupling or "additive"
        )

    def candidate(self, lift: Lift, windows: Windows, forecaster: type[Forecaster], penalty: float) -> Candidate:
        """A candidate with the likeliest settings for its forecaster."""
        candidate = self.rules.candidate(lift, windows, forecaster)
        if self.rules.process_noise is not None and not (windows.instrument and lift.span == 1):
            penalty += penalties.BIASED
        if windows.instrument and forecaster.uses_drift:
            penalty += penalties.NOT_THE_MEAN
        if forecaster.selects_modes:
            penalty += penalties.MODAL
            memory = max(self.horizon, lift.span * self.record.dt)
            candidate = candidate.with_settings(memory=memory, process_noise=False)
        return replace(candidate, penalty=penalty)

    def windows(self, lift: Lift) -> list[Windows]:
        """The windows to try on ``lift``, the likeliest first. Those of an SDE come from ``rules`` instead."""
        options, causal = self.options, self.options.estimator == "causal"
        if options.support != "validation":
            return [self.rules.windows(lift, self.record, causal)]
        widths: Sequence[float]
        if lift.span == 1:
            widths = supports.half_widths_to_try(self.record, self.pilot.timescales, options.tau, self.training_samples)
        else:
            widths = [supports.half_width_for(self.record, lift, self.training_samples)]
        if options.form == "discrete" and lift.embedding.projection is None:
            widths = [*widths, 0.5, 1.5]
        found = [options.windows(self.record.dt, width) for width in widths]
        return [self.rules.instrumented(windows, lift) for windows in found] if causal else found

    def integrator(self, order: int) -> type[Forecaster] | None:
        """The allowed forecaster that moves a polynomial model best. At order 1 the two are the same."""
        return self.options.integrator(order == 1)

    @property
    def couplings(self) -> tuple[str, ...]:
        """The ways in which inputs may enter, the plainest first."""
        options = self.options
        if options.coupling or not self.controlled:
            return (options.coupling or "additive",)
        return COUPLINGS if options.dictionary is None and options.forecaster in (None, Flow, Map) else COUPLINGS[:2]

    @property
    def may_refine(self) -> bool:
        """Refinement goes beyond either estimator, so it is only for a fit that fixes neither it nor a dictionary."""
        return self.options.dictionary is None and self.options.estimator is None

    def polished(self, trial: Trial | None) -> Trial | None:
        """``trial`` with the best settings of its forecaster."""
        if trial is None:
            return None
        if not issubclass(trial.candidate.settings.forecaster, Tracked):
            return trial
        return self._modal(trial) if trial.candidate.settings.forecaster.selects_modes else self._tracked(trial)

    def _improved(self, trial: Trial, variants: Iterable[Candidate]) -> Trial:
        return self.best([trial, *variants]) or trial

    def _tracked(self, trial: Trial) -> Trial:
        """A longer memory for as long as that helps; then, if little but noise is left, a refined drift."""
        candidate, plain = trial.candidate, trial.candidate.lift.span == 1
        for memory in (self.period / 2, math.inf) if plain else (self.period / 8, self.period):
            longer = self.validation.run(candidate.with_settings(memory=memory, process_noise=False))
            if longer is None or longer.errors[:, -1].mean() > 1.5 * trial.errors[:, -1].mean():
                break
            trial = self.validation.ranked([trial, longer])[0]
        uses_drift = candidate.settings.forecaster.uses_drift or candidate.lift.is_affine
        if (
            self.may_refine
            and plain
            and uses_drift
            and self.rules.is_noisy
            and self.validation.at_noise_level(trial, 3.0)
        ):
            start = trial.candidate.with_settings(process_noise=False)
            return self._improved(trial, [replace(start, refined=True, penalty=start.penalty - penalties.TIE_BREAK)])
        return trial

    def _modal(self, trial: Trial) -> Trial:
        """The mode filter, the memory, refined eigenvalues and the trend, one after the other."""
        usual = trial.candidate.settings.memory
        if self.options.max_mode_error is None:
            limits = (share * 2 * math.pi / self.period for share in (0.03, 0.1, 0.3))
            trial = self._improved(trial, [replace(trial.candidate, max_residual=limit) for limit in limits])
        trial = self._with_memory(trial, (usual / 12, usual / 3, math.inf))
        if self.may_refine:
            refined = replace(trial.candidate, refined=True)
            recent, whole = (refined.with_settings(memory=m) for m in (min(usual, refined.settings.memory), math.inf))
            trial = self._improved(trial, [recent, whole, replace(whole, steady=True)])
        if trial.candidate.settings.trend:
            trial = self._improved(trial, [with_trend(trial.candidate, degree) for degree in (0, 2)])
            trial = self._with_memory(trial, (usual / 3, usual, math.inf))
        return trial

    def _with_memory(self, trial: Trial, memories: Iterable[float]) -> Trial:
        others = [memory for memory in memories if memory != trial.candidate.settings.memory]
        return self._improved(trial, [trial.candidate.with_settings(memory=memory) for memory in others])


def with_trend(candidate: Candidate, degree: int) -> Candidate:
    """``candidate`` with a polynomial of ``degree`` beside its modes."""
    penalty = candidate.penalty + penalties.PER_TREND * (degree - candidate.settings.trend)
    return replace(candidate.with_settings(trend=degree), penalty=penalty)
