"""``fit``: check the arguments, choose what is open, fit the whole record, and say what happened."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..data.arguments import Parsed, parse
from ..data.checks import FitWarning
from ..data.outliers import without_spikes
from ..estimation.factors import factorise
from ..estimation.regression import RANK_TOLERANCE
from ..forecasters.engine import Engine
from ..forecasters.fitted import Fitted, Settings
from ..forecasters.linear import Linear
from ..forecasters.map import Map
from ..forecasters.modal import Modal
from ..forecasters.realisation import realise
from ..model.model import About, KoopmanModel
from ..model.storage.modules import working_copy
from ..weak.windows import OVERLAP, TAU
from . import verdict
from .candidate import Candidate
from .diagnosis.inputs import likeliest_hold
from .diagnosis.pilot import Pilot, Units
from .diagnosis.process_noise import ProcessNoise
from .diagnosis.timescales import structureless
from .finish import account, finish, retained
from .keywords import SHORTEST, Options
from .lifts import embedding_for, monomials
from .preparation import check_sizes, has_constant, labels, units_for, usual_coupling, with_inputs_checked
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


@torch.no_grad()
def fit(
    y: Any,
    dt: float | None = None,
    *,
    t: Any = None,
    u: Any = None,
    dictionary: nn.Module | None = None,
    support: float | str = "validation",
    overlap: float = OVERLAP,
    tau: float = TAU,
    estimator: str = "auto",
    forecaster: str = "auto",
    max_mode_error: float | None = None,
    delays: int | str = "auto",
    horizon: float | None = None,
    instrument: float | None = None,
    gap: float | None = None,
    names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    progress: Progress | None = None,
    form: str = "auto",
    hold: str = "auto",
    coupling: str = "auto",
) -> KoopmanModel:
    """Fit a Koopman generator to samples, and return the model that forecasts them.

    What is left open is chosen by the error of forecasts on held-out samples; ``print(model)`` says what was
    chosen and how well it did. A fixed choice is never searched or overridden. If the dictionary, the support
    and the forecaster (with its mode filter) are all fixed, nothing is validated and the fit is one pass.

    Args:
        y: ``(T,)``, ``(T, d)``, ``(B, T, d)``, a list of ``(T_i, d)``, or a DataFrame. NaN marks a missing value.
        dt: the sampling step. Give this or ``t``; a DataFrame's float or date index serves for ``t``.
        t: rising times ``(T,)``, one such for each trajectory, or the name of a column. They may be uneven.
            Dates become seconds since the first.
        u: control inputs, sampled like ``y``.
        dictionary: any module from ``(..., d)`` to ``(..., N)``, applied to the data as given. A polynomial one
            may take the inputs too, after the channels.
        support: the width of a test function in time units, or a rule: ``"validation"``, ``"mode_error"``
            (the paper's) or ``"corner"``.
        overlap, tau: the paper's s and τ.
        estimator: ``"least_squares"`` (the paper's), ``"causal"``, or ``"auto"``.
        forecaster: ``"modal"`` (the paper's), ``"linear"``, ``"flow"``, ``"map"``, or ``"auto"``.
        max_mode_error: the paper's mode filter. It implies ``forecaster="modal"``.
        delays: how many earlier samples join the state, or ``"auto"`` (none under a given dictionary).
        horizon: how far ahead to validate, in time units. By default ten periods, or what the record allows.
        instrument, gap: the length of the causal instrument, and extra time between it and its window. Set
            ``gap`` to the correlation time of coloured measurement noise. Either implies ``estimator="causal"``.
        names, input_names: of the channels and the inputs. By default a DataFrame's columns.
        progress: called with the name of a stage and the share of the work that is done.
        form: ``"continuous"`` (the paper's), ``"discrete"`` (exact for maps and held inputs; at a support of one step
            it is EDMD or ARX), or ``"auto"``: continuous under a given dictionary or support rule, else chosen.
        hold: how ``u`` goes between samples: ``"zero"`` (held until the next), ``"linear"``, ``"smooth"``, or
            ``"auto"``, which tells it from the data.
        coupling: whether an input is ``"additive"``, multiplies every observable (``"bilinear"``), or is a variable
            of the polynomial dictionary (``"joint"``); or ``"auto"``.

    Warns:
        FitWarning: if the model validates badly, finds nothing to forecast, is a biased estimate, or has an
            input that cannot identify the plant.
    """
    if dt is not None and t is not None:
        raise ValueError("Give dt (the sampling step) or t (the sample times), not both.")
    options = Options.checked(
        dictionary,
        support,
        overlap,
        tau,
        estimator,
        forecaster,
        max_mode_error,
        delays,
        horizon,
        instrument,
        gap,
        form,
        hold,
        coupling,
    )
    data = parse(y, dt, t, u)
    longest = data.record.longest
    options = with_inputs_checked(options, longest.values.shape[1], longest.inputs.shape[1])
    options = options.for_step(data.record.dt, len(longest))
    check_sizes(data.record, options)
    names, input_names = labels(data, names, input_names)
    if options.dictionary is not None:
        options = replace(options, dictionary=working_copy(options.dictionary, longest.values.device))
    else:
        record, spikes = without_spikes(data.record)
        data = replace(data, record=record, notes=data.notes + spikes)
    units, notes = units_for(data.record, options, names, input_names)
    shown = False
    if input_names and options.hold is None:
        hold, shown = likeliest_hold(retained(data.record, units, 1))
        options = replace(options, hold=hold, hold_was_open=True)
    report = progress or (lambda stage, done: None)
    as_told = options.is_complete and not is_asked_for(options)
    fitted, summary = (_fit_as_told if as_told else _fit_by_search)(data, units, options, report)
    if options.hold_was_open:
        fitted = _with_settled_hold(fitted)
        verdict.on_hold(summary, fitted, shown or (fitted.windows.is_discrete and fitted.windows.hold != "smooth"))
    verdict.on_inputs(summary, fitted, input_names)
    summary["notes"] = data.notes + notes + summary["notes"]
    report("done", 1.0)
    for message in summary["warnings"]:
        warnings.warn(message, FitWarning, stacklevel=3)
    about = About(names, input_names, data.batched, str(data.dtype).removeprefix("torch."), data.epoch, summary)
    return KoopmanModel(fitted, about, data.device)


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
    if is_asked_for(options):
        return opinion.as_asked()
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
            if verdict.stays_bounded(fitted, validation.folds.horizon * pilot.factor, validation.largest_change):
                break
        fitted = replace(fitted, error_profile=validation.profile(trial))
        verdict.on_validation(summary, validation, trial, options, kind, rules.is_causal)
    exact = validation is not None and bool(trials) and validation.is_exact(trial)
    verdict.on_estimator(summary, fitted, options, None if exact else rules.process_noise)
    progress("checking the spectrum", 0.95)
    return (fitted, summary) if kind else opinion.on(fitted, summary, trial if trials else None)


def _with_settled_hold(fitted: Fitted) -> Fitted:
    """A linear map of delays that needs the next input has one that is not held, or else a direct feedthrough.

    The steps are the same. It is the first if that explains most of the feedthrough away.
    """
    lift = fitted.lift
    if not (lift.ahead and lift.span > 1 and lift.is_affine and lift.coupling == "additive"):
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
    record, lift, windows = data.record, candidate.lift, candidate.windows
    factor = factorise(lift, windows, record.segments, units.encode)
    if factor is None:
        subject = "the record" if len(record.segments) == 1 else "the longest unbroken stretch"
        raise ValueError(
            windows.too_short(len(record.longest) - lift.span + 1, subject + " less its delays" * (lift.span > 1))
        )
    kept = retained(record, units, lift.span)
    fitted = finish(candidate, factor, kept, units, kept.samples < record.samples, RANK_TOLERANCE[data.dtype])
    summary = account(fitted, candidate)
    verdict.on_short_segments(summary, record, windows.width + lift.span - 1)
    return fitted, summary
