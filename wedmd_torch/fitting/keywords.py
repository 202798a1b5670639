"""The choices that the user fixed, checked."""

from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from ..data.checks import count, fraction, one_of, positive
from ..data.embedding import Embedding
from ..estimation.lift import Lift
from ..forecasters.base import FORECASTERS, Forecaster
from ..forecasters.flow import Flow
from ..forecasters.linear import Linear
from ..forecasters.map import Map
from ..forecasters.modal import Modal
from ..weak.coupling import COUPLINGS
from ..weak.windows import FORMS, HOLDS, MIN_HALF_WIDTH, OVERLAP, TAU, Windows, whole_samples

ESTIMATORS = ("least_squares", "causal")
SUPPORT_RULES = ("validation", "mode_error", "corner")

# Interpolation spreads the noise of one sample over this many neighbours.
INTERPOLATION_REACH = 4
# The samples in a row that the continuous form needs. The discrete one takes them in any number of stretches.
SHORTEST = 8


@dataclass(frozen=True)
class Options:
    """The keywords of ``fit``. None stands for "choose it".

    Once the data have told the ``hold``, it stands here too, and ``hold_was_open`` says so.
    """

    dictionary: nn.Module | None
    support: float | str
    overlap: float
    tau: float
    estimator: str | None
    forecaster: type[Forecaster] | None
    max_mode_error: float | None
    delays: int | None
    horizon: float | None
    instrument: float | None
    gap: float | None
    form: str | None
    hold: str | None
    coupling: str | None
    max_delays: int | None
    hold_was_open: bool = False

    @classmethod
    def checked(
        cls,
        dictionary: Any = None,
        support: Any = "validation",
        overlap: Any = OVERLAP,
        tau: Any = TAU,
        estimator: Any = "auto",
        forecaster: Any = "auto",
        max_mode_error: Any = None,
        delays: Any = "auto",
        horizon: Any = None,
        instrument: Any = None,
        gap: Any = None,
        form: Any = "auto",
        hold: Any = "auto",
        coupling: Any = "auto",
        max_delays: Any = None,
    ) -> "Options":
        """Refuse values that are wrong alone or together."""
        estimator = one_of("estimator", estimator, ("auto", *ESTIMATORS))
        forecaster = one_of("forecaster", forecaster, ("auto", *FORECASTERS))
        kind = FORECASTERS.get(forecaster)
        if max_mode_error is not None:
            if kind and not kind.selects_modes:
                raise ValueError(f"max_mode_error filters the modal forecaster, but forecaster={forecaster!r}.")
            kind = kind or Modal
        if instrument is not None or gap is not None:
            if estimator == "least_squares":
                raise ValueError("instrument and gap belong to the causal estimator, but estimator='least_squares'.")
            estimator = "causal"
        form = _form(
            _chosen("form", form, FORMS),
            kind,
            dictionary is not None or (isinstance(support, str) and support != "validation"),
        )
        if (coupling := _chosen("coupling", coupling, COUPLINGS)) == "joint" and kind and not kind.uses_drift:
            raise ValueError(
                f"With the inputs inside the dictionary, forecaster={kind.name!r} has no linear system to follow. "
                "Leave the forecaster out, or use coupling='additive' or 'bilinear'."
            )
        if isinstance(delays, str):
            one_of("delays", delays, ("auto",))
            delays = None if dictionary is None else 0
        if max_delays is not None:
            if count("max_delays", max_delays) < (0 if delays is None else count("delays", delays)):
                raise ValueError(f"delays={delays} is above max_delays={max_delays}. Leave one of them out.")
            delays = 0 if max_delays == 0 else delays
        return cls(
            dictionary,
            one_of("support", support, SUPPORT_RULES) if isinstance(support, str) else positive("support", support),
            fraction("overlap", overlap),
            fraction("tau", tau),
            None if estimator == "auto" else estimator,
            kind,
            max_mode_error if max_mode_error in (None, float("inf")) else positive("max_mode_error", max_mode_error),
            None if delays is None else count("delays", delays),
            None if horizon is None else positive("horizon", horizon),
            None if instrument is None else positive("instrument", instrument),
            None if gap is None else positive("gap", gap, zero=True),
            form,
            _chosen("hold", hold, HOLDS),
            coupling,
            max_delays,
        )

    @property
    def is_complete(self) -> bool:
        """Whether nothing is left that held-out forecasts would have to choose."""
        if self.dictionary is None or self.forecaster is None or self.support == "validation":
            return False
        return self.max_mode_error is not None or not self.forecaster.selects_modes

    @property
    def leaves_the_model_open(self) -> bool:
        """Whether none of the choices that describe a Koopman model is fixed, so that predictors may join it."""
        fixed = self.dictionary, self.estimator, self.forecaster, self.delays, self.form, self.coupling
        return self.support == "validation" and all(choice is None for choice in fixed)

    def within_cap(self, span: int, factor: int = 1) -> int:
        """``span``, or as much of it as ``max_delays`` allows, in samples that are means of ``factor`` each."""
        return span if self.max_delays is None else min(span, (self.max_delays + 1) // factor)

    def allows(self, forecaster: type[Forecaster]) -> bool:
        """Whether ``forecaster`` may be chosen."""
        return self.forecaster in (None, forecaster)

    def integrator(self, linear: bool, form: str | None = None) -> type[Forecaster] | None:
        """The allowed forecaster that best moves a model of ``form`` whose drift is ``linear``, or is not."""
        form = form or self.form or "continuous"
        if fixed := self.forecaster:
            return None if fixed.selects_modes or form not in fixed.forms else fixed
        return Linear if linear else Map if form == "discrete" else Flow

    def for_step(self, dt: float, samples: int) -> "Options":
        """These options, in the discrete form if no other fits the support, or stretches of ``samples`` samples."""
        narrow = not isinstance(self.support, str) and whole_samples(self.support, 2 * dt) < MIN_HALF_WIDTH
        return replace(self, form="discrete") if self.form is None and (narrow or samples < SHORTEST) else self

    def lift(self, dictionary: nn.Module, embedding: Embedding, inputs: Embedding, coupling: str) -> Lift:
        """A lift with the input terms that the form and the hold call for."""
        lift = Lift(
            dictionary, embedding, inputs, coupling, self.form == "discrete" and self.hold not in (None, "zero")
        )
        return replace(lift, coupling="additive") if coupling == "joint" and lift.is_affine else lift

    def windows(self, dt: float, half_width: float) -> Windows:
        """Least-squares windows of ``half_width`` samples, unless the support is fixed."""
        form, hold = self.form or "continuous", self.hold or "smooth"
        if isinstance(self.support, str):
            return Windows(dt, half_width, self.overlap, self.tau, form=form, hold=hold)
        return Windows.from_support(self.support, dt, self.overlap, self.tau, form, hold)

    def instrumented(self, windows: Windows, length: int, gap: int, span: int, interpolated: bool) -> Windows:
        """``windows`` with an instrument of the given ``length`` and ``gap``, unless those are fixed.

        A delay state shares its samples, and so their noise, with the states of a whole ``span`` before it.
        """
        length = length if self.instrument is None else whole_samples(self.instrument, windows.dt)
        gap = gap if self.gap is None else whole_samples(self.gap, windows.dt)
        return replace(windows, instrument=max(1, length), gap=gap + span - 1 + INTERPOLATION_REACH * interpolated)


def _chosen(name: str, value: Any, options: tuple[str, ...]) -> str | None:
    return None if one_of(name, value, ("auto", *options)) == "auto" else value


def _form(form: str | None, forecaster: type[Forecaster] | None, as_in_the_paper: bool) -> str | None:
    """The form that the keywords fix, if they do."""
    if forecaster is None or forecaster.forms == FORMS:
        return form or ("continuous" if as_in_the_paper else None)
    if form not in (None, *forecaster.forms):
        able = ", ".join(repr(name) for name, kind in FORECASTERS.items() if form in kind.forms)
        raise ValueError(
            f"forecaster={forecaster.name!r} needs form={forecaster.forms[0]!r}, but form={form!r}. Leave one of them "
            f"out, or use one of the forecasters {able}."
        )
    return forecaster.forms[0]
