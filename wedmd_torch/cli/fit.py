"""``wedmd fit``: read a recording, fit it, forecast it, and leave a run folder."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

import wedmd_torch as wk
from wedmd_torch.cli import future, holdout, outputs, terminal
from wedmd_torch.cli.future import Stretch
from wedmd_torch.data.checks import double_device
from wedmd_torch.data.files import Clock, Recording, read_recording
from wedmd_torch.data.files.table import printable, shortened
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.plots import Series

_SUPPORT_RULES = ("validation", "mode_error", "corner")
_DICTIONARIES = {
    "monomial": wk.MonomialDictionary,
    "legendre": wk.LegendreDictionary,
    "hermite": wk.HermiteDictionary,
}
_DEFAULT_HORIZON_SHARE = 0.2
_MAX_DRAWN_ROWS = 20_000


def run(arguments: argparse.Namespace) -> None:
    """Do the command. Whatever can be refused is refused before the fit begins."""
    stem = Path(arguments.files[0]).stem
    folder = outputs.choose_folder(arguments.out, stem, outputs.RUN_FILES, arguments.overwrite)
    outputs.protect([*arguments.files, arguments.future], folder, outputs.RUN_FILES)
    device = future.checked_device(arguments.device)
    choices = future.reader_choices(arguments)
    recording = read_recording(arguments.files, **choices)
    terminal.section(f"Read {shortened(arguments.files, 3)}", recording.describe())
    clock = recording.clock
    horizon = None if arguments.horizon is None else clock.duration(arguments.horizon, "--horizon")

    with terminal.collected_warnings() as doubts:
        labels, fitted, later = _split(recording, arguments.holdout)
        keywords = _model_keywords(arguments, clock, len(recording.names))
        step = float(np.median(np.concatenate([np.diff(stretch.times) for stretch in fitted])))
        _plan(arguments, recording, fitted, later, step, horizon)
        with terminal.progress() as report:
            model = wk.fit(
                [torch.as_tensor(s.values, device=double_device(device)) for s in fitted],
                t=[s.times for s in fitted],
                u=[s.inputs for s in fitted] if recording.input_names else None,
                names=recording.names,
                input_names=recording.input_names or None,
                horizon=horizon,
                progress=report,
                **keywords,
            )
            model.metadata.update(clock=asdict(clock), units=recording.units, labels=labels, reader=choices)
            report("forecasting", 1.0)
            ahead = _plan(arguments, recording, fitted, later, model.dt, horizon)
            forecasts = future.forecast_stretches(model, ahead, arguments.level) if ahead else []
            denoised = _denoised(model, fitted)
        _print_model(model, clock)

        metrics = {"files": arguments.files, "columns": recording.names, "inputs": recording.input_names}
        metrics |= {"time_unit": clock.unit, "dt": model.dt, "reader_notes": recording.notes, **model.summary}
        if arguments.holdout is not None:
            scores = holdout.score(fitted, later, forecasts, recording.names)
            metrics["holdout"] = {"fraction": arguments.holdout, "level": arguments.level, **scores}
            terminal.section("Held out", holdout.describe(scores, arguments.level))
            if scores["score"] > max(1, scores["naive_score"]):
                _warn("On the held-out rows, the forecast is worse than repeating the last fitted value.")
        if ahead and (validation := model.summary["validation"]):
            reach = max(rows.times[-1] - past.times[-1] for rows, past in zip(ahead, fitted, strict=True))
            if reach > 2 * validation["horizon"]:
                validated = clock.span(validation["horizon"])
                terminal.say(f"The forecast reaches {clock.span(reach)} ahead, and was validated to {validated}.")
        if not ahead:
            _warn("There is no forecast: the model needs its future inputs. Give them with --future FILE.")
        doubts += [doubt for doubt in model.summary["warnings"] if doubt not in doubts]
        metrics["warnings"] = doubts

        nothing = np.empty((0, len(recording.names)))
        forecasts = forecasts or [Series(np.empty(0), nothing, nothing, nothing)]
        shown = forecasts[0]
        outputs.write_run(
            folder,
            model,
            np.concatenate([fitted[0].times, later[0].times]),
            np.concatenate([fitted[0].values, later[0].values]),
            shown.times,
            shown.values,
            metrics,
            lower=shown.lower,
            upper=shown.upper,
            fitted=denoised,
            title=printable(Path(arguments.files[0]).name) + f" (first of {len(fitted)})" * (len(fitted) > 1),
            forecasts=dict(zip(labels, forecasts, strict=False)),
        )
        terminal.say(f"Wrote {folder}: {', '.join(outputs.RUN_FILES)}")


def _warn(message: str) -> None:
    warnings.warn(message, wk.FitWarning, stacklevel=2)


def _split(recording: Recording, share: float | None) -> tuple[list[str], list[Stretch], list[Stretch]]:
    """Return each trajectory's label, the rows to fit, and the rows after them."""
    labels, fitted, later, too_short = [], [], [], []
    for label, whole in zip(recording.labels, future.stretches(recording), strict=True):
        past, rest = holdout.split(whole, share)
        if len(past) < 2:
            too_short.append(label)
            continue
        columns = zip(recording.names + recording.input_names, [*past.values.T, *past.inputs.T], strict=True)
        if empty := [name for name, column in columns if np.isnan(column).all()]:
            where = f" of {label}" if label else ""
            raise ValueError(f"{empty[0]!r} is empty in all the rows to fit{where}. Choose others with --columns.")
        if share is not None and not rest.measured():
            raise ValueError(f"--holdout {share:g} keeps back no measurement. Give a larger share.")
        labels.append(label)
        fitted.append(past)
        later.append(rest)
    if not fitted:
        cause = "" if share is None else f" after --holdout {share:g}"
        raise ValueError(f"Too few samples: fewer than 2 rows are left to fit{cause}.")
    if too_short:
        _warn(f"Left out, with fewer than 2 rows to fit: trajectory {shortened(too_short)}.")
    return labels, fitted, later


def _model_keywords(arguments: argparse.Namespace, clock: Clock, channels: int) -> dict[str, Any]:
    """Turn the model's flags into keywords of ``fit``. What the user left out stays out."""
    plain = ("overlap", "estimator", "forecaster", "max_mode_error", "delays")
    keywords = {name: value for name in plain if (value := getattr(arguments, name)) is not None}
    for name in ("support", "instrument", "gap"):
        text = getattr(arguments, name)
        if name == "support" and text in _SUPPORT_RULES:
            keywords[name] = text
        elif text is not None:
            keywords[name] = 0.0 if (name, text) == ("gap", "0") else clock.duration(text, f"--{name}")
    if arguments.order is not None:
        family = _DICTIONARIES[arguments.dictionary or "monomial"]
        keywords["dictionary"] = family(channels, arguments.order, arguments.total_degree)
    elif arguments.dictionary or arguments.total_degree:
        raise ValueError("--dictionary and --total-degree need --order.")
    return keywords


def _plan(
    arguments: argparse.Namespace,
    recording: Recording,
    fitted: list[Stretch],
    later: list[Stretch],
    dt: float,
    horizon: float | None,
) -> list[Stretch]:
    """Return the times and inputs of each forecast; none, if inputs are lacking and no horizon was asked for.

    The rows after the fitted ones come first, so that a held-out score needs no interpolation.
    """
    clock, size = recording.clock, (len(recording.names), len(fitted))
    if arguments.future:
        later = [rest[np.isfinite(rest.inputs).any(axis=1) | (arguments.holdout is not None)] for rest in later]
        ends = [(rest if len(rest) else past).times[-1] for past, rest in zip(fitted, later, strict=True)]
        choices = future.reader_choices(arguments)
        given = future.read_future(arguments.future, recording.input_names, ends, dt, clock, choices)
        later = [rest.followed_by(more) for rest, more in zip(later, given, strict=True)]
    if recording.input_names:
        if horizon is None and not any(np.isfinite(rest.inputs).any() for rest in later):
            return []
        pairs = zip(fitted, later, strict=True)
        return [future.inputs_ahead(rest, past.times[-1], dt, horizon, clock) for past, rest in pairs]
    if horizon is None and arguments.holdout is not None:
        return later
    if horizon is None:
        steps = _DEFAULT_HORIZON_SHARE * max(map(len, fitted))
        horizon = dt * max(1, min(steps, future.most_steps(*size) // 100))
    ahead = []
    for past, rest in zip(fitted, later, strict=True):
        times = future.steps_after(past.times[-1], dt, horizon, *size, clock)
        if arguments.holdout is not None:
            held = rest.times[rest.times <= past.times[-1] + horizon + 0.5 * dt]
            if not rest[: len(held)].measured():
                raise ValueError(f"--horizon {arguments.horizon} reaches no held-out measurement. Give more.")
            times = np.concatenate([held, times[times > rest.times[-1] + 0.5 * dt]])
        ahead.append(Stretch.at(times))
    return ahead


def _denoised(model: KoopmanModel, fitted: list[Stretch]) -> Series:
    """Reconstruct the end of the first trajectory, for the report."""
    (start, stop), times = model.spans[0], fitted[0].times
    inside = np.clip(times[times >= start][-_MAX_DRAWN_ROWS:], start, stop)
    asked = [inside, *(np.array([last]) for _, last in model.spans[1:])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wk.FitWarning)  # The picture shows it.
        return Series(inside, outputs.as_array(model.forecast(asked)[0]))


def _print_model(model: KoopmanModel, clock: Clock) -> None:
    lines = [line for line in model.describe().splitlines() if not line.startswith("warning:")]
    terminal.section("Model" + (f" (times in {clock.unit})" if clock.unit else ""), "\n".join(lines))
    terminal.section("Modes, strongest first (± one standard error)", terminal.mode_table(model.mode_table(), clock))
