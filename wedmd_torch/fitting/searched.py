"""A fit by the search: look at the record, race the families, and fit the whole record by the winner."""

from collections.abc import Callable
from dataclasses import replace

from ..data.arguments import Parsed
from ..estimation.regression import RANK_TOLERANCE
from ..forecasters.kalman import Kalman
from ..forecasters.modal import Modal
from . import verdict
from .diagnosis.inputs import is_linear_plant
from .diagnosis.pilot import Pilot, Units
from .diagnosis.process_noise import ProcessNoise
from .diagnosis.timescales import structureless
from .finish import retained
from .keywords import SHORTEST, Options
from .outcome import Fit, Outcome
from .rules import Rules
from .search.diagnosis import Diagnosis
from .search.folds import Folds
from .search.held_out import HeldOut
from .search.judge import Judge
from .search.race import Race
from .search.validation import Validation
from .second_opinion import is_overruled, trial_of
from .subspace import Subspace
from .whole import whole_fit

PERIODS_AHEAD = 10
# Origins in a fold: usually, and at most, where each tells little because noise drives the record.
ORIGINS, MOST_ORIGINS = 8, 24
# On fewer samples the tests for structure have little power.
DECISIVE_SAMPLES = 400
UNVALIDATED = "The record is too short to hold any of it out, so the model is not validated."

Progress = Callable[[str, float], None]


def fit_by_search(data: Parsed, units: Units, options: Options, progress: Progress) -> Fit:
    """The fit of the whole record and its ``summary``, with the open ``options`` chosen by held-out forecasts."""
    progress("looking at the data", 0.0)
    counted = options.support != "validation" or options.delays or options.instrument or options.gap
    stepped = options.hold not in (None, "smooth") and is_linear_plant(retained(data.record, units, 1))
    pilot = Pilot.of(data.record, units, may_coarsen=not (counted or stepped or options.form == "discrete"))
    # Means of many samples are neither held nor joined by lines.
    searched = replace(options, hold="smooth") if pilot.factor > 1 and options.hold else options
    rules = Rules(searched, pilot.tested, ProcessNoise.find(pilot.tested, searched.hold), RANK_TOLERANCE[data.dtype])
    folds = _folds(pilot, rules)
    subspace = Subspace(data.record, units, options, folds)
    if options.forecaster is Kalman:
        subspace.check()
    replaceable = options.dictionary is None and options.allows(Modal) and not options.delays
    blank = None if units.inputs else structureless(pilot.tested)
    if folds is not None:
        is_blank = bool(blank and replaceable and folds.record.samples >= DECISIVE_SAMPLES)
        validation = Validation(folds, units.channels.weights, rules.tolerance)
        held_out = HeldOut(folds, units, rules.tolerance, (validation.noise / len(units.channels.weights)) ** 0.5)
        diagnosis = Diagnosis(pilot, rules, held_out, subspace, is_blank)
        race = Race(diagnosis, Judge(validation, whole_runs=options.horizon is not None or diagnosis.inputs > 0))
        if options.forecaster is Kalman:
            trial_of(subspace, race)
        else:
            race.run(progress)
        progress("fitting the whole record", 0.8)
        if found := Outcome(data, options, race).fit(blank, replaceable):
            return found
    if options.forecaster is not Kalman:
        fitted, summary = whole_fit(rules.plainest().at_full_rate(pilot.factor, options.hold), data, units)
        verdict.on_estimator(summary, fitted, options, rules.process_noise)
    if options.forecaster is Kalman or (not blank and is_overruled(subspace, fitted, summary)):
        fitted, summary = subspace.finished()
    summary["warnings"].append(UNVALIDATED)
    return fitted, summary


def _folds(pilot: Pilot, rules: Rules) -> Folds | None:
    record, horizon = pilot.searched, rules.options.horizon
    longest = max(sum(map(len, parts)) for parts in record.trajectories())
    ahead = min(PERIODS_AHEAD * pilot.timescales.slow, longest / 4) if horizon is None else horizon / record.dt
    origins = ORIGINS if rules.process_noise is None else min(MOST_ORIGINS, max(ORIGINS, record.samples // 500))
    if len(record.longest) < SHORTEST:
        origins = MOST_ORIGINS // 2
    return Folds.of(record, round(ahead), origins)
