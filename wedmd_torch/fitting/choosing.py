"""From a checked record and its options to a fit: by the rules alone, or by a search, and with its verdict."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from ..data.arguments import Excerpt, Parsed
from ..data.record import Segment
from ..estimation.factors import factorise
from ..estimation.regression import RANK_TOLERANCE
from ..forecasters.engine import Engine
from ..forecasters.fitted import Fitted, Settings
from ..forecasters.linear import Linear
from ..forecasters.map import Map
from ..forecasters.modal import Modal
from ..forecasters.realisation import realise
from . import verdict
from .candidate import Candidate
from .diagnosis.inputs import likeliest_hold
from .diagnosis.pilot import Pilot, Units
from .diagnosis.process_noise import ProcessNoise
from .diagnosis.timescales import structureless
from .finish import account, finish, retained
from .keywords import SHORTEST, Options
from .lifts import embedding_for, monomials
from .preparation import has_constant, usual_coupling
from .rules import Rules
from .search.contest import Contest
from .search.families.maps import is_linear_plant
from .search.folds import Folds
from .search.sequence import search
from .search.validation import Validation
from .second_opinion import SecondOpinion, is_asked_for

PERIODS_AHEAD = 10
MOST_REFITS = 6
# Origins in a fold, where each tells little: it is one of few steps, or it must rank free runs of near equals.
MANY_ORIGINS = 12
# On fewer samples the tests for structure have little power, and this much validated skill overrules them.
DECISIVE_SAMPLES = 400
DECISIVE_SKILL = 0.3

Progress = Callable[[str, float], None]


def chosen_fit(
    data: Parsed, units: Units, options: Options, input_names: list[str], progress: Progress
) -> tuple[Fitted, dict[str, Any]]:
    """The fit of the whole record, and its ``summary``."""
    shown = False
    if input_names and options.hold is None:
        hold, shown = likeliest_hold(retained(data.record, units, 1))
        options = replace(options, hold=hold, hold_was_open=True)
    as_told = options.is_complete and not is_asked_for(options)
    fitted, summary = (_fit_as_told if as_told else _fit_by_search)(data, units, options, progress)
    if options.hold_was_open:
        fitted = _with_settled_hold(fitted)
        verdict.on_hold(summary, fitted, shown or (fitted.windows.is_discrete and fitted.windows.hold != "smooth"))
    verdict.on_inputs(summary, fitted, input_names)
    return fitted, summary


def _fit_as_told(data: Parsed, units: Units, options: Options, progress: Progress) -> tuple[Fitted, dict[str, Any]]:
    record = retained(data.record, units, (options.delays or 0) + 1)
    noise = None if options.estimator == "least_squares" else ProcessNoise.find(record, options.hold)
    progress("fitting", 0.0)
    candidate = _by_rule(Rules(options, record, noise, RANK_TOLERANCE[data.dtype]))
    fitted, summary = _final(candidate, data, units)
    if options.estimator == "least_squares" and verdict.may_be_biased(fitted):
        noise = ProcessNoise.find(record, options.hold)
    verdict.on_estimator(summary, fitted, options, noise)
    return SecondOpinion(data.record, units, options).on(fitted, summary)


def _fit_by_search(data: Parsed, units: Units, options: Options, progress: Progress) -> tuple[Fitted, dict[str, Any]]:
    progress("looking at the data", 0.0)
    counted = options.support != "validation" or options.delays or options.instrument or options.gap
    stepped = options.hold not in (None, "smooth") and is_linear_plant(retained(data.record, units, 1))
    pilot = Pilot.of(data.record, units, may_coarsen=not (counted or stepped or options.form == "discrete"))
    hold = options.hold
    if pilot.factor > 1 and hold:
        options = replace(options, hold="smooth")  # Means of many samples are neither held nor joined by lines.
    rules = Rules(options, pilot.tested, ProcessNoise.find(pilot.tested, options.hold), RANK_TOLERANCE[data.dtype])
    record = pilot.searched
    ahead = min(
        PERIODS_AHEAD * pilot.timescales.slow,
        max(sum(map(len, parts)) for parts in record.trajectories()) / 4,
    )
    ahead = ahead if options.horizon is None else options.horizon / record.dt
    origins = 3 if rules.process_noise is None else min(24, max(4, record.samples // 500))
    if len(record.longest) < SHORTEST or (units.inputs and record.samples > 4 * MANY_ORIGINS * ahead):
        origins = max(origins, MANY_ORIGINS)
    folds = Folds.of(record, round(ahead), origins)
    kind = None if units.inputs else structureless(pilot.tested)
    validation, trials = None, []
    if folds is not None:
        validation = Validation(folds, units, options.horizon is not None, rules.tolerance, pilot.samples)
    opinion = SecondOpinion(data.record, units, replace(options, hold=hold), validation)
    if settled := opinion.at_once():
        return settled
    if validation is not None:
        replaceable = options.dictionary is None and options.allows(Modal) and not options.delays
        trials = search(
            Contest(pilot, rules, validation),
            progress,
            bool(kind and replaceable and record.samples >= DECISIVE_SAMPLES),
        )
        if trials:
            # A chaotic map has the spectrum of noise, and skill only for its first steps.
            skills, chaotic = validation.skills(trials[0]), trials[0].candidate.settings.forecaster is Map
            kind = None if (skills[1] if chaotic else skills[-2:].min()) > DECISIVE_SKILL else kind
        if kind and replaceable:
            trials = list(filter(None, [validation.run(_naive(rules, kind))]))
    progress("fitting the whole record", 0.9)
    if validation is None or not trials:
        fitted, summary = _final(_by_rule(rules).at_full_rate(pilot.factor, hold), data, units)
        summary["warnings"].append("The record is too short to hold any of it out, so the model is not validated.")
    else:
        # More samples can bring in a growing mode that no fold had. The runner-up then takes over.
        for trial in [*trials[:MOST_REFITS], trials[0]]:
            fitted, summary = _final(trial.candidate.at_full_rate(pilot.factor, hold), data, units)
            steps = validation.folds.horizon * pilot.factor
            if validation.is_exact(trial) or verdict.stays_bounded(fitted, steps, validation.largest_change):
                break
        fitted = replace(fitted, error_profile=validation.profile(trial))
        verdict.on_validation(summary, validation, trial, options, kind, rules.is_causal)
    exact = validation is not None and bool(trials) and validation.is_exact(trial)
    verdict.on_estimator(summary, fitted, options, None if exact else rules.process_noise)
    progress("checking the spectrum", 0.95)
    return (fitted, summary) if kind else opinion.on(fitted, summary, trial if trials else None)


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


def _by_rule(rules: Rules) -> Candidate:
    """The candidate that the fixed choices name, with the plainest option for any that is open."""
    options, record = rules.options, rules.record
    like, span = record.longest.values, (options.delays or 0) + 1
    dictionary = monomials(like.shape[1] * span, 1, like) if options.dictionary is None else options.dictionary
    driven = record.longest.inputs.shape[1] > 0
    coupling = usual_coupling(options, has_constant(record, options)) if driven else "additive"
    lift = options.lift(dictionary, *embedding_for(dictionary, record, span - 1), coupling)
    forecaster = options.forecaster or options.integrator(lift.coupling != "joint") or Linear
    windows = rules.windows(lift, record, rules.is_causal or options.estimator == "causal")
    return rules.candidate(lift, windows, forecaster)


def _naive(rules: Rules, kind: str) -> Candidate:
    """The mean for white noise, the last value for a random walk."""
    memory = math.inf if kind == "white noise" else rules.record.dt / 10
    return replace(_by_rule(rules), settings=Settings(Modal, memory), max_residual=-1.0)


def _final(candidate: Candidate, data: Parsed, units: Units) -> tuple[Fitted, dict[str, Any]]:
    groups: Iterable[list[Segment]] = [data.record.segments]
    factor, truncated = None, False
    if isinstance(data, Excerpt):
        groups, truncated = data.groups(), data.truncated
        candidate = replace(candidate, lift=replace(candidate.lift, decodes_delays=data.decodes_delays))
    record, lift, windows = data.record, candidate.lift, candidate.windows
    for segments in groups:
        factor = factorise(lift, windows, segments, units.encode, factor)
    if factor is None:
        subject = "the record" if len(record.segments) == 1 else "the longest unbroken stretch"
        raise ValueError(
            windows.too_short(len(record.longest) - lift.span + 1, subject + " less its delays" * (lift.span > 1))
        )
    kept = retained(record, units, lift.span)
    truncated = truncated or kept.samples < record.samples
    fitted = finish(candidate, factor, kept, units, truncated, RANK_TOLERANCE[data.dtype])
    summary = account(fitted, candidate)
    verdict.on_short_segments(summary, record, windows.width + lift.span - 1)
    return fitted, summary
