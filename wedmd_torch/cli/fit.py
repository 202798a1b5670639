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
from wedmd_torch.cli.holdout import Split
from wedmd_torch.data.checks import double_device
from wedmd_torch.data.sample_form import looks_like_frames
from wedmd_torch.files import Clock, Recording, read_recording
from wedmd_torch.files.table import printable, shortened
from wedmd_torch.fitting.keywords import SUPPORT_RULES
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.plots import Series
from wedmd_torch.plots.records import flat_view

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
        if not (recording.sample_shape or arguments.sample_shape):
            _doubt_frames(recording)
        parts = _split(recording, arguments.holdout)
        keywords = _model_keywords(arguments, clock, len(recording.names)) | {"horizon": horizon}
        step = float(np.median(np.concatenate([np.diff(part.fitted.times) for part in parts])))
        _plan(arguments, recording, parts, step, horizon)
        with terminal.progress() as report:
            model, parts = _fit(recording, parts, device, keywords | {"progress": report})
            labels = [part.label for part in parts]
            model.metadata.update(clock=asdict(clock), units=recording.units, labels=labels, reader=choices)
            report("forecasting", 1.0)
            ahead = _plan(arguments, recording, parts, model.dt, horizon)
            forecasts = future.forecast_stretches(model, ahead, arguments.level) if ahead else []
            denoised = _denoised(model, parts[0].fitted.times)
        _print_model(model, clock)

        metrics = {"files": arguments.files, "columns": recording.names, "inputs": recording.input_names}
        metrics |= {"time_unit": clock.unit, "dt": model.dt, "reader_notes": recording.notes, **model.summary}
        if arguments.holdout is not None:
            scores = holdout.score(parts, forecasts, recording.names, outputs.as_array(model.measurement_noise))
            metrics["holdout"] = {"fraction": arguments.holdout, "level": arguments.level, **scores}
            terminal.section("Held out", holdout.describe(scores, arguments.level))
            if scores["score"] > max(1, scores["naive_score"]):
                _warn("On the held-out rows, the forecast is worse than repeating the last fitted value.")
        if forecasts:
            future.say_if_past_validation(model, forecasts, clock)
        else:
            _warn("There is no forecast: the model needs its future inputs. Give them with --future FILE.")
            forecasts = [Series(np.empty(0), *np.empty((3, 0, len(recording.names))))]
        metrics["warnings"] = doubts

        first, shown = parts[0], forecasts[0]
        outputs.write_run(
            folder,
            model,
            np.concatenate([first.fitted.times, first.later.times]),
            np.concatenate([first.fitted.values, first.later.values]),
            shown.times,
            shown.values,
            metrics,
            lower=shown.lower,
            upper=shown.upper,
            fitted=denoised,
            title=printable(Path(arguments.files[0]).name) + f" (first of {len(parts)})" * (len(parts) > 1),
            forecasts=dict(zip(labels, forecasts, strict=False)),
        )
        terminal.say(f"Wrote {folder}: {', '.join(outputs.RUN_FILES)}")


def _fit(
    recording: Recording, parts: list[Split], device: torch.device, keywords: dict[str, Any]
) -> tuple[KoopmanModel, list[Split]]:
    """Fit, and fit again without any trajectory that is too short for the model to start from."""
    shape = recording.sample_shape or (len(recording.names),)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wk.FitWarning)  # Those of the final model are in its summary.
        model = wk.fit(
            [torch.as_tensor(part.fitted.values, device=double_device(device)).unflatten(1, shape) for part in parts],
            sample_shape=shape,
            t=[part.fitted.times for part in parts],
            u=[part.fitted.inputs for part in parts] if recording.input_names else None,
            names=recording.names,
            input_names=recording.input_names or None,
            **keywords,
        )
    steps = [round((last - first) / model.dt) for first, last in model.spans]
    short = [part.label for part, count in zip(parts, steps, strict=True) if count < model.delays]
    if 0 < len(short) < len(parts):
        _warn(f"Left out, as shorter than the model's delays: trajectory {shortened(short)}.")
        return _fit(recording, [part for part in parts if part.label not in short], device, keywords)
    for doubt in model.summary["warnings"]:
        _warn(doubt)
    return model, parts


def _warn(message: str) -> None:
    warnings.warn(message, wk.FitWarning, stacklevel=2)


def _doubt_frames(recording: Recording) -> None:
    """Warn if an array of three axes, which was read as trajectories, looks like a film."""
    runs = recording.values
    if len({run.shape for run in runs}) == 1 and looks_like_frames(torch.tensor(np.stack([r[:64] for r in runs[:64]]))):
        rows, columns = runs[0].shape
        _warn(
            f"The data were read as {len(runs):,} trajectories of {rows} samples, but look like frames. "
            f"If they are, give --sample-shape {rows},{columns}; if not, --sample-shape {columns} ends this warning."
        )


def _split(recording: Recording, share: float | None) -> list[Split]:
    """Split each trajectory, and check that there is something on both sides."""
    parts, too_short = [], []
    measured = np.any([np.isfinite(values).any(axis=0) for values in recording.values], axis=0)
    for label, whole in zip(recording.labels, future.stretches(recording), strict=True):
        part = Split.of(label, whole, share)
        if len(part.fitted) < 2:
            too_short.append(label)
            continue
        blank = np.isnan(np.hstack([part.fitted.values, part.fitted.inputs])).all(axis=0)
        blank[: len(measured)] &= measured  # A field may have points that are empty throughout.
        if blank.any():
            name, where = (recording.names + recording.input_names)[blank.argmax()], f" of {label}" * bool(label)
            raise ValueError(f"{name!r} is empty in all the rows to fit{where}. Choose others with --columns.")
        if share is not None and not part.later.measured():
            raise ValueError(f"--holdout {share:g} keeps back no measurement. Give a larger share.")
        parts.append(part)
    if not parts:
        cause = "" if share is None else f" after --holdout {share:g}"
        raise ValueError(f"Too few samples: fewer than 2 rows are left to fit{cause}.")
    if too_short:
        _warn(f"Left out, with fewer than 2 rows to fit: trajectory {shortened(too_short)}.")
    return parts


def _model_keywords(arguments: argparse.Namespace, clock: Clock, channels: int) -> dict[str, Any]:
    """Turn the model's flags into keywords of ``fit``. What the user left out stays out."""
    plain = ("overlap", "estimator", "forecaster", "max_mode_error", "delays", "max_delays", "form", "hold", "coupling")
    keywords = {name: value for name in plain if (value := getattr(arguments, name)) is not None}
    for name in ("support", "instrument", "gap"):
        text = getattr(arguments, name)
        if name == "support" and text in SUPPORT_RULES:
            keywords[name] = text
        elif text is not None:
            keywords[name] = 0.0 if (name, text) == ("gap", "0") else clock.duration(text, f"--{name}")
    if arguments.order is not None:
        family = _DICTIONARIES[arguments.dictionary or "monomial"]
        if (arguments.delays in (None, "auto", 0)) != (arguments.states is None):
            raise ValueError("With --order, give both or neither of --delays N and --states K, such as --states 2.")
        keywords["dictionary"] = family(
            channels if arguments.states is None else arguments.states, arguments.order, arguments.total_degree
        )
    elif arguments.dictionary or arguments.total_degree or arguments.states:
        raise ValueError("--dictionary, --total-degree and --states need --order.")
    return keywords


def _plan(
    arguments: argparse.Namespace,
    recording: Recording,
    parts: list[Split],
    dt: float,
    horizon: float | None,
) -> list[Stretch]:
    """Return the times and inputs of each forecast; none, if inputs are lacking and no horizon was asked for.

    The rows after the fitted ones come first, so that a held-out score needs no interpolation.
    """
    fitted, later = [part.fitted for part in parts], [part.later for part in parts]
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


def _denoised(model: KoopmanModel, times: np.ndarray) -> Series:
    """Reconstruct the end of the first trajectory, for the report."""
    start, stop = model.spans[0]
    inside = np.clip(times[times >= start][-_MAX_DRAWN_ROWS:], start, stop)
    asked = [inside, *(np.array([last]) for _, last in model.spans[1:])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wk.FitWarning)  # The picture shows it.
        return Series(inside, outputs.as_array(flat_view(model).forecast(asked)[0]))


def _print_model(model: KoopmanModel, clock: Clock) -> None:
    lines = [line for line in model.describe().splitlines() if not line.startswith("warning:")]
    terminal.section("Model" + (f" (times in {clock.unit})" if clock.unit else ""), "\n".join(lines))
    terminal.section("Modes, trusted first (± one standard error)", terminal.mode_table(model.mode_table(), clock))
