"""The model whose instrument is a window of the past, as a fit needs it: for the folds, and for the whole record."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.linalg import LinAlgError

from ..data.channels import Channels
from ..data.record import Record
from ..estimation.source import Source
from ..forecasters.fitted import Fitted
from ..forecasters.kalman import Kalman
from .diagnosis.contradiction import has_feedback
from .diagnosis.pilot import Units
from .instrumented import LEAST_SAMPLES, Instrumented, is_long_enough
from .keywords import Options
from .search.folds import Folds


@dataclass(frozen=True)
class Subspace:
    """Each identification of ``record``, which is read in ``units``, is made once and when first asked for."""

    record: Record
    units: Units
    options: Options
    folds: Folds | None = None

    @property
    def obstacles(self) -> str:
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

    @cached_property
    def source(self) -> Source:
        return Source(self.record, Units(self._channels, self.units.inputs).encode)

    @cached_property
    def whole(self) -> Instrumented:
        """The model of the whole record."""
        searched = self.folds and self.folds.record
        if searched and (searched.dt, searched.samples) == (self.record.dt, self.record.samples) and self.pilot:
            return replace(self.pilot, source=self.source)
        return Instrumented.of(self.source, self.options)

    @cached_property
    def pilot(self) -> Instrumented | None:
        """The model of the record that the folds are cut from, if each fold is long enough for one."""
        if (folds := self.folds) is None:
            return None
        given = self.options.dictionary is not None
        source = Source(folds.record, Units(self._channels, None).encode) if given else Source(folds.record)
        options = self._freed if self.obstacles else self.options
        if not all(is_long_enough(replace(source, record=training), options) for training in folds.training):
            return None
        # A record so degenerate that the identification is singular is left to the other models.
        with suppress(LinAlgError):
            return Instrumented.of(source, options)
        return None

    @cached_property
    def witness(self) -> Instrumented | None:
        """The model that another's spectrum is compared with, whatever was fixed. None if the record is too short."""
        if not self.obstacles:
            return self.whole if is_long_enough(self.source, self.options) else None
        source = replace(self.source, record=self.record.latest(1 << 16, 256))
        return Instrumented.of(source, self._freed) if is_long_enough(source, self._freed) else None

    def forecasts(self, folds: Folds) -> Tensor | None:
        """Those of the ``pilot``, in the working units of the search."""
        with suppress(LinAlgError):
            if self.pilot is not None:
                found = self.pilot.forecasts(folds)
                return found if self.options.dictionary is None else self._channels.decode(found)
        return None

    def check(self) -> None:
        """Refuse a request for this model that cannot be met."""
        if obstacles := self.obstacles:
            raise ValueError(f"forecaster='kalman' finds its own state by the causal estimator. Leave out {obstacles}.")
        if not is_long_enough(self.source, self.options):
            raise ValueError(
                f"forecaster='kalman' needs at least {LEAST_SAMPLES} samples, more for many channels or delays, in "
                f"stretches of several windows; got {self.record.samples}. Leave the forecaster out."
            )

    def finished(self) -> tuple[Fitted, dict[str, Any]]:
        """The fit of the whole record, and its summary."""
        model = self.whole
        fitted, summary = model.finished(self.units)
        needed = 2 * model.found.past.reach + model.windows.steps
        if unused := sum(len(segment) for segment in self.record.segments if len(segment) < needed):
            summary["notes"].append(
                f"{unused} samples are in stretches shorter than the {needed} that a window and its instrument need, "
                "and give no equations."
            )
        if self.options.forecaster is None:
            summary["notes"].append(
                "The channels are not a whole state, and where noise drives the data it would bias least squares: "
                "the estimator is causal, with a whole window of the past as its instrument."
            )
        elif has_feedback(model.source, model.found):
            summary["warnings"].append(
                "The inputs answer the channels, as in a closed loop, which biases the estimator behind "
                "forecaster='kalman'. Leave the forecaster out."
            )
        return fitted, summary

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
