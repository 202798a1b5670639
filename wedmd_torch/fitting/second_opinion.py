"""A fitted spectrum stands only where the data do not contradict it.

Forecast error cannot show a wrong damping: an undamped model with a short memory forecasts nearly as well. So the
record is identified once more, by an estimator that process noise and hidden states do not bias, and the two spectra
are compared.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch.linalg import LinAlgError

from ..data.channels import Channels
from ..data.record import Record
from ..estimation.source import Source
from ..forecasters.fitted import Fitted
from ..forecasters.kalman import Kalman
from . import verdict
from .diagnosis.ambient import is_ambient, looks_shaken
from .diagnosis.contradiction import contradiction, has_feedback, has_memory
from .diagnosis.pilot import Units
from .instrumented import LEAST_SAMPLES, Instrumented, is_long_enough
from .keywords import Options
from .search.validation import Trial, Validation

Fit = tuple[Fitted, dict[str, Any]]

# In log mean square error. The search's winner is the best of many, so a rival may trail it by this much.
LUCK = math.log(1.15)
# Held-out errors this many times what the model claims say that its intervals are too narrow.
MISFIT = 2.0


def is_asked_for(options: Options) -> bool:
    """Whether the user fixed the choices to those of the instrumented model."""
    return options.forecaster is Kalman


@dataclass(frozen=True)
class SecondOpinion:
    """On the whole ``record``, which is read in ``units``. ``validation`` is None if nothing is held out."""

    record: Record
    units: Units
    options: Options
    validation: Validation | None = None

    def at_once(self) -> Fit | None:
        """The instrumented model, if it was asked for or leaves a search nothing to find."""
        if is_asked_for(self.options):
            return self.as_asked()
        if self._obstacles or self.validation is None or not looks_shaken(self.validation.folds.record):
            return None
        # A record so degenerate that the identification is singular is left to the search.
        with suppress(LinAlgError):
            if self._pilot is not None and is_ambient(self._pilot.source, self._pilot.found):
                return self._taken(self._whole, self._tried())
        return None

    def as_asked(self) -> Fit:
        """The instrumented model, whatever others would do."""
        if obstacles := self._obstacles:
            raise ValueError(f"forecaster='kalman' finds its own state by the causal estimator. Leave out {obstacles}.")
        if not is_long_enough(self._source, self.options):
            raise ValueError(
                f"forecaster='kalman' needs at least {LEAST_SAMPLES} samples, more for many channels or delays, in "
                f"stretches of several windows; got {self.record.samples}. Leave the forecaster out."
            )
        model = self._whole
        fitted, summary = self._finished(model, self._tried())
        if has_feedback(model.source, model.found):
            summary["warnings"].append(
                "The inputs answer the channels, as in a closed loop, which biases the estimator behind "
                "forecaster='kalman'. Leave the forecaster out."
            )
        return fitted, summary

    def on(self, fitted: Fitted, summary: dict[str, Any], trial: Trial | None = None) -> Fit:
        """``fitted`` with its ``summary`` and what must be added to it; or the instrumented model in its place."""
        with suppress(LinAlgError):
            if self._is_in_doubt(fitted, trial):
                return self._compared(fitted, summary, trial)
        return fitted, summary

    def _compared(self, fitted: Fitted, summary: dict[str, Any], trial: Trial | None) -> Fit:
        obstacles = self._obstacles
        source, options = self._source, self.options
        if obstacles:
            source = replace(source, record=self.record.latest(1 << 16, 256))
            options = self._freed
        if not is_long_enough(source, options):
            return fitted, summary
        model = Instrumented.of(source, options) if obstacles else self._whole
        against = contradiction(fitted, model.found, self.record.dt)
        if (obstacles and against is None) or has_feedback(source, model.found):
            return fitted, summary
        rival = self._tried()
        behind, doubt = self._handicap(rival, trial)
        evidence = f"With a whole window of the past as its instrument, the causal estimator finds {against}"
        if behind - min(doubt, LUCK) > LUCK:
            if against is not None:
                reason = "forecasts clearly worse" if rival else "cannot be validated on so few samples"
                summary["notes"].append(
                    f"{evidence}. That linear model {reason}, so it was not taken. If noise drives these data, its "
                    "decay rates are the better ones; forecaster='kalman' gives it."
                )
        elif obstacles:
            summary["warnings"].append(f"The data contradict this spectrum. {evidence}. Leave out {obstacles}.")
        # One mean is a weaker instrument than the whole window, and a residual that the past predicts is a misfit.
        elif against is not None or (fitted.windows.instrument and fitted.lift.span > 1) or behind + doubt < 0:
            return self._taken(model, rival)
        elif behind <= doubt and self._lags_stand_in_for_a_filter(fitted, trial):
            fitted, summary = self._finished(model, rival)
        return fitted, summary

    def _lags_stand_in_for_a_filter(self, fitted: Fitted, trial: Trial | None) -> bool:
        """Whether this is a linear plant on noisy lags. These add poles that the plant does not have."""
        lagged_plant = self.units.inputs is not None and fitted.lift.span > 1 and fitted.lift.is_affine
        return (
            lagged_plant and self.validation is not None and trial is not None and not self.validation.is_exact(trial)
        )

    @cached_property
    def _source(self) -> Source:
        return Source(self.record, Units(self._channels, self.units.inputs).encode)

    @cached_property
    def _whole(self) -> Instrumented:
        """The model of the whole record."""
        folds = self.validation and self.validation.folds
        if folds and (folds.record.dt, folds.record.samples) == (self.record.dt, self.record.samples) and self._pilot:
            return replace(self._pilot, source=self._source)
        return Instrumented.of(self._source, self.options)

    @cached_property
    def _pilot(self) -> Instrumented | None:
        """The model of the record that the folds are cut from, if each fold is long enough for one."""
        if self.validation is None:
            return None
        folds, given = self.validation.folds, self.options.dictionary is not None
        source = Source(folds.record, Units(self._channels, None).encode) if given else Source(folds.record)
        options = self._freed if self._obstacles else self.options
        if not all(is_long_enough(replace(source, record=training), options) for training in folds.training):
            return None
        return Instrumented.of(source, options)

    @property
    def _freed(self) -> Options:
        """The options without those sizes that were fixed for another model."""
        return replace(self.options, delays=None, max_delays=None, support="validation", form=None)

    @cached_property
    def _channels(self) -> Channels:
        """Few and well scaled, also where a given dictionary takes the channels as they are."""
        if self.options.dictionary is None:
            return self.units.channels
        return Channels.standardised(self.record.scattered(1 << 12)[0])

    @property
    def _obstacles(self) -> str:
        """The fixed choices that rule the instrumented model out."""
        options = self.options
        fixed = {
            "estimator='least_squares'": options.estimator == "least_squares",
            "the dictionary": options.dictionary is not None,
            "the forecaster": not options.allows(Kalman),
            "the coupling": options.coupling not in (None, "additive"),
            "delays=0": options.delays == 0 and options.dictionary is None,
            "the rule for the support": options.support in ("mode_error", "corner"),
            "instrument and gap": options.instrument is not None or options.gap is not None,
        }
        return ", ".join(name for name, is_fixed in fixed.items() if is_fixed)

    def _is_in_doubt(self, fitted: Fitted, trial: Trial | None) -> bool:
        """Whether there is room for a contradiction, by tests that cost far less than the identification."""
        if fitted.windows.instrument and fitted.lift.span == 1:
            return has_memory(fitted)
        if self.validation is None or trial is None:
            # Without held-out forecasts, a linear model's word counts only against another linear one.
            return fitted.lift.is_affine and not fitted.windows.instrument and verdict.may_be_biased(fitted)
        return not self.validation.at_noise_level(trial) or self._lags_stand_in_for_a_filter(fitted, trial)

    def _tried(self) -> Trial | None:
        """The held-out errors of the instrumented model, on the folds of the search."""
        if self.validation is None or self._pilot is None:
            return None
        forecasts = self._pilot.forecasts(self.validation.folds)
        forecasts = forecasts if self.options.dictionary is None else self._channels.decode(forecasts)
        return self.validation.judged(self._pilot.candidate, forecasts)

    def _handicap(self, trial: Trial | None, rival: Trial | None) -> tuple[float, float]:
        """By how much the log of the errors of ``trial`` exceeds that of ``rival``, and the standard error of that."""
        if self.validation is None or rival is None:
            return 0.0, 0.0
        if trial is None:
            return math.inf, 0.0
        ratios = np.log((trial.errors + 1e-300) / (rival.errors + 1e-300))
        weighted = ratios @ self.validation.share_weights
        return float(weighted.mean()), float(weighted.std(ddof=1)) / math.sqrt(len(weighted))

    def _taken(self, model: Instrumented, trial: Trial | None) -> Fit:
        fitted, summary = self._finished(model, trial)
        summary["notes"].append(
            "The data are driven by noise and the channels are not a whole state, which would bias least squares: "
            "the estimator is causal, with a whole window of the past as its instrument."
        )
        return fitted, summary

    def _finished(self, model: Instrumented, trial: Trial | None) -> Fit:
        fitted, summary = model.finished(self.units)
        needed = 2 * model.found.past.reach + model.windows.steps
        if unused := sum(len(segment) for segment in self.record.segments if len(segment) < needed):
            summary["notes"].append(
                f"{unused} samples are in stretches shorter than the {needed} that a window and its instrument need, "
                "and give no equations."
            )
        if self.validation is None or trial is None:
            summary["warnings"].append("The record is too short to hold any of it out, so the model is not validated.")
            return fitted, summary
        verdict.on_validation(summary, self.validation, trial, self.options, None, True)
        folds = self.validation.folds
        claimed = model.expected_error(folds.leads * round(folds.record.dt / self.record.dt))
        if trial.errors[:, -1].mean() > MISFIT * claimed:
            fitted = replace(fitted, error_profile=self.validation.profile(trial))
        return fitted, summary
