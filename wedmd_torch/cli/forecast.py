"""``wedmd forecast``: continue a saved model's own record, or fresh samples, without a refit."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import wedmd_torch as wk
from wedmd_torch.cli import future, outputs, terminal
from wedmd_torch.cli.future import Stretch
from wedmd_torch.data.checks import double_device
from wedmd_torch.files import Clock, Recording, read_recording
from wedmd_torch.files.table import counted, fold, shortened
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.plots import Series
from wedmd_torch.plots.records import Kept

# What settled the fitted file, and may be needed again for a file from the same source.
_REMEMBERED = (
    "time",
    "trajectory",
    "date_order",
    "decimal",
    "missing",
    "encoding",
    "sheet",
    "sort_times",
    "sample_shape",
)


def run(arguments: argparse.Namespace) -> None:
    """Do the command."""
    path = Path(arguments.model).expanduser()
    path = path / outputs.MODEL_FILE if path.is_dir() else path
    if not path.is_file():
        raise ValueError(f"There is no model at {path}. Give a file or folder that wedmd fit or train wrote.")
    name = path.resolve().parent.name if path.name == outputs.MODEL_FILE else path.stem
    folder = outputs.choose_folder(arguments.out, f"{name}-forecast", outputs.FORECAST_FILES, arguments.overwrite)
    outputs.protect([*(arguments.history or []), arguments.future], folder, outputs.FORECAST_FILES)
    model = wk.load(path, device=double_device(future.checked_device(arguments.device)))
    clock, choices = outputs.clock_of(model), future.reader_choices(arguments)
    if choices and not (arguments.history or arguments.future):
        raise ValueError(f"--{next(iter(choices)).replace('_', '-')} needs --history.")

    with terminal.collected_warnings():
        history: dict[str, Any] = {}
        if arguments.history:
            recording = _read_history(arguments.history, model, clock, choices)
            terminal.section(f"Read {shortened(arguments.history, 3)}", recording.describe())
            clock, labels, whole = recording.clock, recording.labels, future.stretches(recording)
            past, later = [s[: s.measured()] for s in whole], [s[s.measured() :] for s in whole]
            _check_history(past, model, clock)
            ends = [stretch.times[-1] for stretch in past]
            history = {"history": [s.values for s in past], "history_times": [s.times for s in past]}
            history["history_u"] = [s.inputs for s in past] if model.input_names else None
            shown = Series(past[0].times, past[0].values)
        else:
            ends = [last for _, last in model.spans]
            kept = Kept.of(model, model._fitted.record.trajectories()[0])
            shown = Series(kept.times, kept.values)
            labels = model.metadata.get("labels", [])
            labels = labels if len(labels) == len(ends) else [str(n) for n in range(1, len(ends) + 1)]
            later = [Stretch.at(np.empty(0), len(model.input_names))] * len(ends)
        ahead = _plan(arguments, model, clock, ends, later, choices)
        with terminal.progress() as report:
            report("forecasting", 0.0)
            forecasts = future.forecast_stretches(model, ahead, arguments.level, **history)
        for doubt in model.summary["warnings"]:
            warnings.warn(f"When the model was fitted: {doubt}", wk.FitWarning, stacklevel=1)
        outputs.write_forecast(folder, model, clock, shown, dict(zip(labels, forecasts, strict=True)))
        first, last = clock.labels(ahead[0].times[[0, -1]])
        others = f", and {len(ahead) - 1:,} more trajectories" * (len(ahead) > 1)
        rows = counted(len(ahead[0]), "row")
        terminal.say(f"Forecast {rows} of {shortened(model.names)}, from {first} to {last}{others}.")
        future.say_if_past_validation(model, forecasts, clock)
        terminal.say(f"Wrote {folder}: {', '.join(outputs.FORECAST_FILES)}")


def _read_history(paths: list[str], model: KoopmanModel, clock: Clock, choices: dict[str, Any]) -> Recording:
    """Find the model's channels by name. Where that is not enough, read as the fitted file was read."""
    fitted = model.metadata.get("reader", {})
    always = {key: fitted[key] for key in ("time_unit", "keep_codes") if key in fitted}
    if "time" not in choices:
        always["dt"] = fitted.get("dt")
    remembered = {key: fitted[key] for key in _REMEMBERED if key in fitted}
    by_name = {"columns": model.names, "inputs": model.input_names}

    def read(guesses: dict[str, Any]) -> Recording:
        return read_recording(paths, clock=clock, default_dt=model.dt, **(always | guesses | choices))

    failure = None
    for guesses in (by_name, remembered | by_name, remembered):
        try:
            recording = read(guesses)
        except ValueError as error:
            failure = failure or error
            continue
        # Other headings mean other quantities, unless the model or the file has none to compare.
        unnamed = "reader" not in model.metadata or any(
            all(name.startswith("column ") for name in names) for names in (model.names, recording.names)
        )
        if "columns" in guesses or (unnamed and not {*map(fold, model.names)} & {*map(fold, recording.names)}):
            break
    else:
        raise ValueError(
            f"{failure}\nThe model's channels are {shortened(model.names)}. --columns names them in the file."
        )
    for flag, found, wanted in (
        ("--columns", recording.names, model.names),
        ("--inputs", recording.input_names, model.input_names),
    ):
        if len(found) != len(wanted):
            raise ValueError(
                f"The model needs {counted(len(wanted), 'column')} for {flag} ({shortened(wanted)}), but the "
                f"history gives {len(found)} ({shortened(found)})."
            )
    if list(map(fold, recording.names)) != list(map(fold, model.names)):
        if sorted(map(fold, recording.names)) == sorted(map(fold, model.names)):
            raise ValueError(f"Give --columns in the model's order, {shortened(model.names)}, or leave it out.")
        recording.notes.append(f"The channels stand, in this order, for the model's {shortened(model.names)}.")
    for name, unit in recording.units.items():
        if model.metadata.get("units", {}).get(name, unit) != unit:
            raise ValueError(f"{name!r} is in {unit}, but the model was fitted in {model.metadata['units'][name]}.")
    return recording


def _check_history(past: list[Stretch], model: KoopmanModel, clock: Clock) -> None:
    if not all(map(len, past)):
        raise ValueError("A trajectory of the history holds no measurement. Remove it.")
    steps = np.concatenate([np.diff(stretch.times) for stretch in past])
    if steps.size and not 0.5 < (step := float(np.median(steps))) / model.dt < 2:
        message = (
            f"The history's step is {clock.span(step)}, and the model's is {clock.span(model.dt)}. "
            "If its times are in another unit, give --time-unit or --dt."
        )
        if not 0.02 < step / model.dt < 50:
            raise ValueError(message)
        warnings.warn(message, wk.FitWarning, stacklevel=1)


def _plan(
    arguments: argparse.Namespace,
    model: KoopmanModel,
    clock: Clock,
    ends: list[float],
    later: list[Stretch],
    choices: dict[str, Any],
) -> list[Stretch]:
    """Return the times and inputs of each forecast. ``later`` holds the history's rows of inputs alone."""
    horizon = None if arguments.horizon is None else clock.duration(arguments.horizon, "--horizon")
    if arguments.future:
        later = future.read_future(arguments.future, model.input_names, ends, model.dt, clock, choices)
    if model.input_names:
        pairs = zip(later, ends, strict=True)
        return [future.inputs_ahead(rest, end, model.dt, horizon, clock) for rest, end in pairs]
    if horizon is None:
        raise ValueError(f"Say how far to forecast, such as --horizon {100 * model.dt:.3g} for 100 steps.")
    size = len(model.names), len(ends)
    return [Stretch.at(future.steps_after(end, model.dt, horizon, *size, clock)) for end in ends]
