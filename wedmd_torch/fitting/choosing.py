"""From a checked record and its options to a fit: by the rules alone, or by a search, and with its verdict."""

from dataclasses import replace
from typing import Any

from ..data.arguments import Parsed
from ..estimation.regression import RANK_TOLERANCE
from ..forecasters.engine import Engine
from ..forecasters.fitted import Fitted
from ..forecasters.kalman import Kalman
from ..forecasters.realisation import realise
from . import verdict
from .diagnosis.inputs import likeliest_hold
from .diagnosis.pilot import Units
from .diagnosis.process_noise import ProcessNoise
from .finish import retained
from .keywords import Options
from .rules import Rules
from .searched import Progress, fit_by_search
from .second_opinion import is_overruled
from .subspace import Subspace
from .whole import whole_fit


def chosen_fit(
    data: Parsed, units: Units, options: Options, input_names: list[str], progress: Progress
) -> tuple[Fitted, dict[str, Any]]:
    """The fit of the whole record, and its ``summary``."""
    shown = False
    if input_names and options.hold is None:
        hold, shown = likeliest_hold(retained(data.record, units, 1))
        options = replace(options, hold=hold, hold_was_open=True)
    as_told = options.is_complete and options.forecaster is not Kalman
    fitted, summary = (_fit_as_told if as_told else fit_by_search)(data, units, options, progress)
    if options.hold_was_open:
        fitted = _with_settled_hold(fitted)
        verdict.on_hold(summary, fitted, shown or (fitted.windows.is_discrete and fitted.windows.hold != "smooth"))
    verdict.on_inputs(summary, fitted, input_names)
    return fitted, summary


def _fit_as_told(data: Parsed, units: Units, options: Options, progress: Progress) -> tuple[Fitted, dict[str, Any]]:
    record = retained(data.record, units, (options.delays or 0) + 1)
    noise = None if options.estimator == "least_squares" else ProcessNoise.find(record, options.hold)
    progress("fitting", 0.0)
    candidate = Rules(options, record, noise, RANK_TOLERANCE[data.dtype]).plainest()
    fitted, summary = whole_fit(candidate, data, units)
    if options.estimator == "least_squares" and verdict.may_be_biased(fitted):
        noise = ProcessNoise.find(record, options.hold)
    verdict.on_estimator(summary, fitted, options, noise)
    subspace = Subspace(data.record, units, options)
    return subspace.finished() if is_overruled(subspace, fitted, summary) else (fitted, summary)


def _with_settled_hold(fitted: Fitted) -> Fitted:
    """A linear map that needs the next input has one that is not held, or else a direct feedthrough.

    The steps are the same. It is the first if that explains most of the feedthrough away.
    """
    lift = fitted.lift
    if not (lift.ahead and lift.is_affine and lift.coupling == "additive"):
        return fitted
    held = replace(fitted, windows=replace(fitted.windows, hold="zero"))
    ramped, direct = (realise(Engine(each)).flow for each in (fitted, held))
    return held if ramped and direct and float(ramped.D.norm()) > float(direct.D.norm()) / 2 else fitted
