"""From the trials of a search to a fit of the whole record, its checks and its verdict."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..data.arguments import Parsed
from ..estimation.predictor import Predictor
from ..forecasters.fitted import Fitted, Settings
from ..forecasters.modal import Modal
from . import verdict
from .candidate import Candidate
from .diagnosis.timescales import noise_variance
from .divergence import stays_bounded
from .keywords import Options
from .search.averages import Averaged, with_predictors
from .search.families.levels import Levels
from .search.families.predicting import PredictorEntry
from .search.race import Race
from .search.trials import Trial
from .second_opinion import is_overruled, trial_of
from .whole import whole_fit

# This much validated skill overrules the tests that found no structure.
DECISIVE_SKILL = 0.3
# Held-out errors this many times what a Kalman model claims say that its intervals are too narrow.
MISFIT = 2.0
# How far beyond the states of the record a drift must hold, at most, relative to their distance from the mean.
MOST_REACH = 0.3
PREDICTOR_VALUES = 1 << 19

Fit = tuple[Fitted, dict[str, Any]]


@dataclass(frozen=True)
class Outcome:
    """Turns the trials of a ``race`` into a fit of ``data``."""

    data: Parsed
    options: Options
    race: Race

    def fit(self, blank: str | None, replaceable: bool) -> Fit | None:
        """None if nothing could be tried. ``blank`` is what the spectrum cannot be told from, if anything."""
        race, validation = self.race, self.race.judge.validation
        models = race.judge.models
        if not models:
            return None
        winner = with_predictors(race, models)
        # A chaotic map has the spectrum of noise, and skill only for its first steps.
        skills, is_chaotic = validation.skills(winner), winner.complexity.stepped or winner.complexity.predictors
        if (skills[1] if is_chaotic else skills[-2:].min()) > DECISIVE_SKILL:
            blank = None
        if blank and replaceable and (naive := race.tried(self._naive(blank), Levels.name)):
            return self._reported(*self._whole(naive), naive, naive, blank)
        # A predictor that needs only one sample shows that the channels make a state.
        is_state = all(isinstance(m.entry, PredictorEntry) and m.entry.plan.span == 1 for m in winner.members)
        if is_state:
            models = [model for model in models if not model.complexity.delayed] or models
        model, winner, (fitted, summary) = self._first_sound(models, winner)
        subspace = race.diagnosis.subspace
        is_open = isinstance(model.entry, Candidate) and not (blank or is_state)
        if is_open and is_overruled(subspace, fitted, summary, race, model):
            model = trial_of(subspace, race) or model
            fitted, summary = subspace.finished()
            winner = with_predictors(race, [model])
        averaged, barred = replace(fitted, predictors=self._predictors(winner)), set()
        while averaged.predictors and not self._stays_bounded(averaged):
            barred |= {member for member in winner.members if member is not model}
            winner = with_predictors(race, [model], barred)
            averaged = replace(fitted, predictors=self._predictors(winner))
        return self._reported(averaged, summary, model, winner, blank)

    def _first_sound(self, models: list[Trial], winner: Trial) -> tuple[Trial, Trial, Fit]:
        """The Koopman model of ``winner``, the winner, and the former's fit; or those of the runner-up, and so on.

        More samples can bring in a growing mode that no fold had, or show that a nonlinear model led by luck.
        """
        race, first = self.race, None
        while models:
            model = next((each for each in winner.members if each in models), None) or self._for_the_spectrum(models)
            fit = self._whole(model)
            if model in race.judge.exact:
                return model, winner, fit
            linear = [each for each in models if not isinstance(each.entry, Candidate) or each.entry.lift.is_affine]
            if linear and lost_its_curvature(fit[0]):
                models = [each for each in models if each.family != model.family or each in linear]
            elif self._stays_bounded(fit[0], self._reach(model)):
                return model, winner, fit
            else:
                # Other settings of its forecaster would not mend it.
                models = [each for each in models if (each.family, each.complexity) != (model.family, model.complexity)]
                first, known = first or (model, winner, fit), len(race.judge.models)
                models += race.judge.models[known:] if not models and race.reopen() else []
            winner = with_predictors(race, models) if models else winner
        assert first is not None
        first[2][1]["warnings"].append(
            "Every model that the fixed choices allow diverges on this record. Leave more of them open."
        )
        return first

    def _for_the_spectrum(self, models: list[Trial]) -> Trial:
        """The Koopman model beside predictors that make the whole forecast.

        Of modes in delays that forecast alike, those of the longest window are best told apart.
        """
        judge, model = self.race.judge, self.race.winner(models)
        assert model is not None
        spans = {
            each: each.entry.lift.span
            for each in models
            if isinstance(each.entry, Candidate) and each.entry.settings.forecaster.selects_modes
            if each.family == model.family and judge.is_tied(each, model)
        }
        return (
            max(spans, key=lambda each: (spans[each], each is model, -judge.score(each))) if model in spans else model
        )

    def _whole(self, model: Trial) -> Fit:
        diagnosis = self.race.diagnosis
        if not isinstance(model.entry, Candidate):
            return diagnosis.subspace.finished()
        candidate = diagnosis.on_all_samples(model.entry).at_full_rate(diagnosis.pilot.factor, self.options.hold)
        return whole_fit(candidate, self.data, diagnosis.held_out.units)

    def _stays_bounded(self, fitted: Fitted, reach: float | None = None) -> bool:
        validation = self.race.judge.validation
        steps = validation.folds.horizon * self.race.diagnosis.pilot.factor
        return stays_bounded(fitted, steps, validation.largest_change, reach)

    def _reach(self, model: Trial) -> float | None:
        """A drift that a test has borne out may have orbits that truly escape, so only its own must not."""
        validation, diagnosis = self.race.judge.validation, self.race.diagnosis
        if diagnosis.options.dictionary is not None or any(model is each.borne_out for each in self.race.families):
            return None
        missed = math.sqrt(max(0.0, model.errors[:, 0].mean() - validation.noise) / diagnosis.channels)
        return 1 + min(missed, MOST_REACH)

    def _naive(self, blank: str) -> Candidate:
        """The mean for white noise, the last value for a random walk."""
        rules = self.race.diagnosis.rules
        memory = math.inf if blank == "white noise" else rules.record.dt / 10
        return replace(rules.plainest(), settings=Settings(Modal, memory)).without_modes()

    def _predictors(self, winner: Trial) -> tuple[Predictor, ...]:
        """Those of ``winner``, fitted on the end of the whole record."""
        diagnosis, found = self.race.diagnosis, []
        average, factor = (
            winner.entry if isinstance(winner.entry, Averaged) else Averaged((winner,)),
            diagnosis.pilot.factor,
        )
        for member in average.members:
            if isinstance(entry := member.entry, PredictorEntry):
                plan, (share, late) = replace(entry.plan, block=entry.plan.block * factor), average.shares(member)
                tail = self.data.record.latest(
                    plan.block * PREDICTOR_VALUES // sum(entry.sizes), 4 * plan.taps * plan.block
                )
                predictor = plan.solver([diagnosis.held_out.units.encode_record(tail)])(plan.boost)
                found.append(replace(predictor, share=share, late_share=late, handover=average.handover * factor))
        return tuple(found)

    def _reported(self, fitted: Fitted, summary: dict[str, Any], model: Trial, winner: Trial, blank: str | None) -> Fit:
        """With the held-out errors of ``winner``, whose Koopman model is ``model``, and with the verdict."""
        diagnosis, validation = self.race.diagnosis, self.race.judge.validation
        is_weak, noise = isinstance(model.entry, Candidate), diagnosis.rules.process_noise
        if is_weak or fitted.predictors or self._is_misfit(winner):
            profile = validation.profile(winner)
            if fitted.predictors:
                # These errors are all that its intervals have, and means of many samples hold less noise than one.
                missing = noise_variance(fitted.record) * (1 - 1 / diagnosis.pilot.factor)
                profile = replace(profile, errors=profile.errors + missing)
            fitted = replace(fitted, error_profile=profile)
        stochastic = not is_weak or (diagnosis.rules.is_causal and fitted.windows.instrument > 0)
        verdict.on_validation(summary, validation, winner, self.options, blank, stochastic, model)
        if is_weak:
            explained = validation.is_exact(model) or self.race.is_explained_by(model)
            verdict.on_estimator(summary, fitted, self.options, None if explained else noise)
        summary["choices"] = {"family": model.family} | summary["choices"]
        verdict.on_predictors(summary, fitted, [str(each.entry) for each in winner.members if each is not model])
        return fitted, summary | {"tried": self.race.account()}

    def _is_misfit(self, trial: Trial) -> bool:
        diagnosis = self.race.diagnosis
        claimed = diagnosis.subspace.whole.expected_error(diagnosis.folds.leads * diagnosis.pilot.factor)
        return bool(trial.errors[:, -1].mean() > MISFIT * claimed)


def lost_its_curvature(fitted: Fitted) -> bool:
    """Whether ``fitted`` moves by a nonlinear drift of which only the linear terms were told from zero."""
    lift, segment = fitted.lift, fitted.record.longest
    if lift.is_affine or not fitted.settings.forecaster.uses_drift or fitted.channels.encoder is None:
        return False
    _, z, w = lift.of(segment.cut(segment.end - lift.span - 64, segment.end))
    none, once, twice = (lift.regressors(k * z, k * w) @ fitted.operator.drift for k in range(3))
    return bool((twice - 2 * once + none).norm() < 1e-9 * (once - none).norm())
