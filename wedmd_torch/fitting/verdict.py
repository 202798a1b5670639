"""What the user must be told about a fit. Each ``on_`` function adds to a model's ``summary``."""

from typing import Any

import numpy as np

from ..data.record import Record
from ..estimation.noise import Roughness, drift_echo, process_excess
from ..forecasters.engine import Engine
from ..forecasters.fitted import Fitted
from .diagnosis.inputs import follows_the_state, needed_rank, spectral_ranks
from .diagnosis.process_noise import ECHO_MARGIN, MATERIAL_BIAS, ProcessNoise
from .keywords import Options
from .search.trials import Trial
from .search.validation import Validation

LEAST_SKILL = 0.1
# Relative to the spread of the held-out samples. Above this, a forecast is little more than a level.
POOR_ERROR = 0.8


def may_be_biased(fitted: Fitted) -> bool:
    """A quick look: does the residual hold more than measurement noise explains, and enough to matter?"""
    if not fitted.lift.embedding.is_identity:
        return True
    record = fitted.record
    roughness = Roughness.around(record.latest(1 << 12, 48), fitted.lift, fitted.windows, fitted.operator.drift)
    process = process_excess(roughness, fitted.operator.state_residual, fitted.windows, fitted.fitted_windows)
    if not bool(process.any()):
        return False
    level = process.diagonal() - ECHO_MARGIN * drift_echo(record, fitted.lift, fitted.operator.drift, 1 << 10)
    return bool((level * fitted.channels.weights * len(record.longest) * record.dt > MATERIAL_BIAS).any())


def warn_of(summary: dict[str, Any], cause: str, text: str) -> None:
    """Add a warning that a caller can find under ``summary["causes"]``, whatever its wording."""
    summary["warnings"].append(text)
    summary.setdefault("causes", {})[cause] = text


def on_estimator(summary: dict[str, Any], fitted: Fitted, options: Options, noise: ProcessNoise | None) -> None:
    """Say why the estimator was chosen, or that the one asked for is biased here."""
    causal = fitted.windows.instrument > 0
    if options.estimator == "least_squares" and noise is not None:
        warn_of(
            summary,
            "process_noise",
            "These data are driven by process noise, which biases least squares towards no damping, however long "
            "the record. Use estimator='causal', or leave the estimator out.",
        )
    elif options.estimator is None and causal and (noise is not None or not fitted.windows.is_discrete):
        summary["notes"].append(
            "The data are driven by noise, which would bias least squares: the estimator is causal."
        )
    elif options.estimator is None and not causal and noise is not None and fitted.drift_scatter is None:
        summary["notes"].append(
            "The data look partly driven by noise, but least squares forecast clearly better than the causal "
            "estimator. Its decay rates describe the coherent part of the signal only."
        )


def on_predictors(summary: dict[str, Any], fitted: Fitted, kinds: list[str]) -> None:
    """Say which part of the forecast is not the Koopman model's. ``kinds`` describes each predictor."""
    if not fitted.predictors:
        return
    share = sum(predictor.share for predictor in fitted.predictors)
    summary["choices"] |= {"predictors": "; ".join(kinds), "predictor_share": share}
    for kind, predictor in zip(kinds, fitted.predictors, strict=True):
        if predictor.late_share > predictor.share:
            summary["choices"]["handover"] = f"about {predictor.handover * fitted.record.dt:.3g} ahead, to the {kind}"
    summary["notes"].append(
        f"On held-out samples, forecasts were clearly better {'averaged with' if share < 1 else 'left to'} "
        f"{'a predictor' if len(kinds) == 1 else 'predictors'}. The spectrum, the drift and the denoised record are "
        "those of the Koopman model alone; fix the forecaster to have its forecasts too."
    )


def on_hold(summary: dict[str, Any], fitted: Fitted, shown: bool) -> None:
    """Say which hold was taken, and whether the response has ``shown`` it."""
    hold = summary["choices"]["hold"] = fitted.windows.hold
    way = {"zero": "held over each step", "linear": "a straight line between samples", "smooth": "a smooth signal"}[
        hold
    ]
    reason = "which fits the response best" if shown else "as it looks; the response does not tell"
    summary["notes"].append(f"The input is taken as {way} (hold={hold!r}), {reason}.")


def on_inputs(summary: dict[str, Any], fitted: Fitted, names: list[str]) -> None:
    """Warn of each input that cannot tell the plant from others."""
    inputs, record, lift = fitted.input_channels, fitted.record, fitted.lift
    if inputs is None:
        return
    used = names if inputs.encoder is None else [names[i] for i in inputs.encoder.abs().argmax(0).tolist()]
    needed = needed_rank(lift.embedding.size(fitted.channels.size))
    fed_back = follows_the_state(record, lift, Engine(fitted).noise.measurement)
    for name, rank, follows in zip(used, spectral_ranks(record), fed_back, strict=True):
        if follows:
            others = " and the other inputs" * (len(used) > 1)
            cause = (
                f"is a function of the state{others}, as under feedback or in the steady response to a periodic drive"
            )
            cure = "Add an independent, broadband signal to it"
        elif 2 <= rank < needed:
            cause = f"excites too few frequencies ({'one sine' if rank == 2 else f'about {-(-rank // 2)}'})"
            cure = "Record under a richer input, such as a random, stepped or swept one"
        else:
            continue
        summary["warnings"].append(
            f"The input {name!r} {cause}, so it cannot identify the plant: the eigenvalues, the equations and the "
            f"response to other inputs may all be wrong. {cure}."
        )


def on_short_segments(summary: dict[str, Any], record: Record, needed: int) -> None:
    """Name samples that no window covers."""
    unused = [segment for segment in record.segments if len(segment) < needed]
    if unused:
        samples = sum(map(len, unused))
        whole = [str(i) for i, parts in enumerate(record.trajectories()) if max(map(len, parts)) < needed]
        message = (
            f"{samples} samples are in stretches shorter than the {needed} that a window needs, and give no equations."
        )
        if whole:
            listed = ", ".join(whole[:8]) + ", …" * (len(whole) > 8)
            message += f" That is all of trajectory {listed}. A smaller support would use them."
        summary["warnings" if whole else "notes"].append(message)


def on_validation(
    summary: dict[str, Any],
    validation: Validation,
    trial: Trial,
    options: Options,
    kind: str | None,
    stochastic: bool,
    model: Trial,
) -> None:
    """State the skill against a naive forecast, and warn if there is little. ``model`` is the Koopman part."""
    skills = validation.skills(trial)
    # An SDE forgets its state, so its skill is stated as far ahead as most of it lasts.
    share = max(i for i, skill in enumerate(skills) if skill >= min(skills.max(), 0.7 * skills.max()))
    stochastic = stochastic and options.horizon is None
    result = summary["validation"] = validation.summary(trial, share if stochastic else -1)
    if model is not trial:
        result["predictor_gain"] = float(np.sqrt(model.errors.mean(0) / (trial.errors.mean(0) + 1e-300)).max())
    if options.horizon is not None and result["horizon"] < 0.9 * options.horizon:
        summary["notes"].append(
            f"The record allows validation only {result['horizon']:.4g} ahead, short of the horizon."
        )
    poor = skills[-1] < LEAST_SKILL * (3 if result["error"] > POOR_ERROR else 1)
    if kind is not None:
        summary["warnings"].append(f"Found nothing to forecast: the data cannot be told from {kind}.")
    elif skills.max() < (LEAST_SKILL / 5 if stochastic else LEAST_SKILL):
        summary["warnings"].append(
            "Found nothing to forecast: on held-out samples the model is no better than their past mean or last value."
        )
    elif not stochastic and poor and not validation.at_noise_level(trial):
        good = [validation.summary(trial, i)["horizon"] for i, skill in enumerate(skills) if skill >= 3 * LEAST_SKILL]
        summary["warnings"].append(
            f"The model validates badly: {result['horizon']:.4g} ahead its error is {result['error']:.2g} of the "
            f"signal, against {result['naive_error']:.2g} for a naive forecast."
            + (f" It does clearly better up to {max(good):.4g} ahead." if good else "")
        )
