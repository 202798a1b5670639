"""The stretch to be forecast: its times, its control inputs, and the forecast itself."""

from __future__ import annotations

import argparse
import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from wedmd_torch.cli import terminal
from wedmd_torch.cli.outputs import as_array
from wedmd_torch.data.checks import FitWarning
from wedmd_torch.files import Clock, Recording, read_recording
from wedmd_torch.files.options import Options
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.plots import Series
from wedmd_torch.plots.records import flat_view

MAX_FORECAST_ROWS = 1_000_000
MAX_FORECAST_VALUES = 20_000_000
# The inputs of a forecast may start this many steps after the record ends.
_INPUT_SLACK = 4.5


@dataclass
class Stretch:
    """Rows of one trajectory: ``times`` ``(T,)``, ``values`` ``(T, d)`` and ``inputs`` ``(T, m)``."""

    times: np.ndarray
    values: np.ndarray
    inputs: np.ndarray

    @classmethod
    def at(cls, times: np.ndarray, inputs: int = 0) -> Stretch:
        """Return rows at which nothing is known."""
        return cls(times, np.empty((len(times), 0)), np.full((len(times), inputs), np.nan))

    def followed_by(self, other: Stretch) -> Stretch:
        """Return the times and inputs of both, without their values."""
        times = np.concatenate([self.times, other.times])
        return Stretch(times, np.empty((len(times), 0)), np.concatenate([self.inputs, other.inputs]))

    def __getitem__(self, rows: Any) -> Stretch:
        return Stretch(self.times[rows], self.values[rows], self.inputs[rows])

    def __len__(self) -> int:
        return len(self.times)

    def measured(self) -> int:
        """Count the rows up to the last one that holds a measurement."""
        rows = np.flatnonzero(np.isfinite(self.values).any(axis=1))
        return int(rows[-1]) + 1 if len(rows) else 0


def stretches(recording: Recording) -> list[Stretch]:
    """Return the trajectories of a recording."""
    return [Stretch(*parts) for parts in zip(recording.times, recording.values, recording.inputs, strict=True)]


def reader_choices(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the reader's flags that the user gave."""
    flags = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)}
    return {name: value for name, value in flags.items() if value is not None}


def checked_device(name: str) -> torch.device:
    """Return the device of ``--device``, if this machine has it."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception:  # Each backend refuses with an error type of its own.
        raise ValueError(f"--device {name} is not available here. Leave it out to use the CPU.") from None
    return device


def most_steps(channels: int, count: int) -> int:
    """Return the limit on the steps of each of ``count`` forecasts."""
    return min(MAX_FORECAST_ROWS, MAX_FORECAST_VALUES // channels) // count


def steps_after(end: float, dt: float, horizon: float, channels: int, count: int, clock: Clock) -> np.ndarray:
    """Return the even times after ``end`` up to the horizon, for one of ``count`` trajectories."""
    steps = horizon / dt + 0.5
    if steps < 1:
        raise ValueError(f"--horizon is {clock.span(horizon)}, less than one step of {clock.span(dt)}.")
    most = most_steps(channels, count)
    if steps >= most + 1:
        raise ValueError(
            f"--horizon is {steps:,.0f} steps of {clock.span(dt)}, and the limit here is {most:,}. "
            f"Give at most {most * dt:.6g}."
        )
    return end + dt * np.arange(1, int(steps) + 1)


def read_future(
    path: str,
    input_names: Sequence[str],
    ends: Sequence[float],
    dt: float,
    clock: Clock,
    choices: dict[str, Any],
) -> list[Stretch]:
    """Read ``--future``: the inputs after each trajectory's end. Rows without times follow on directly."""
    if not input_names:
        raise ValueError("--future gives control inputs, but the model has none. Fit with --inputs.")
    spelling = ("date_order", "decimal", "missing", "keep_codes", "encoding")
    shared = {key: choices[key] for key in spelling if key in choices}
    future = read_recording(path, columns=list(input_names), inputs=[], clock=clock, default_dt=dt, **shared)
    if future.timed and clock.origin and not future.clock.origin:
        raise ValueError(f"{path}: the record has dates, so the future inputs need dates too, or no time column.")
    if len(future.times) not in (1, len(ends)):
        raise ValueError(f"{path} has {len(future.times)} trajectories. Give one, or one for each of {len(ends)}.")
    found = []
    for number, end in enumerate(ends):
        times, inputs = (parts[number % len(parts)] for parts in (future.times, future.values))
        times = times if future.timed else times + end + dt
        later = times > end + 1e-3 * dt
        if not later.any() or times[later][0] > end + _INPUT_SLACK * dt:
            first, last, stop = clock.labels(np.array([times[0], times[-1], end]))
            raise ValueError(
                f"{path} runs from {first} to {last}, but the inputs are needed from the end of the record, "
                f"{stop}. Give them on the record's clock, or without a time column."
            )
        found.append(Stretch(times[later], np.empty((later.sum(), 0)), inputs[later]))
    return found


def inputs_ahead(future: Stretch, end: float, dt: float, horizon: float | None, clock: Clock) -> Stretch:
    """Cut known inputs to the horizon, and fill their empty cells by interpolation."""
    known = np.isfinite(future.inputs)
    reach = min(future.times[column][-1] if column.any() else end for column in known.T)
    if reach <= end or (horizon is not None and reach < end + horizon - 0.5 * dt):
        lack = "are not known past the last measurement"
        if horizon is not None and reach > end:
            lack = f"are known only {clock.span(reach - end)} ahead, and --horizon is {clock.span(horizon)}"
        raise ValueError(f"The model's control inputs {lack}. Give the inputs to come with --future FILE.")
    future = future[future.times <= (reach if horizon is None else min(reach, end + horizon + 0.5 * dt))]
    if not len(future) or not np.isfinite(future.inputs).any(axis=0).all():
        raise ValueError("No row of inputs lies within the horizon. Give a longer --horizon.")
    columns = [np.interp(future.times, future.times[np.isfinite(u)], u[np.isfinite(u)]) for u in future.inputs.T]
    return Stretch(future.times, future.values, np.stack(columns, axis=1))


def forecast_stretches(model: KoopmanModel, ahead: Sequence[Stretch], level: float, **history: Any) -> list[Series]:
    """Forecast each trajectory at its own times, as flat rows. An interval or a channel that is lacking is NaN."""
    times = [stretch.times for stretch in ahead]
    inputs = [stretch.inputs for stretch in ahead] if model.input_names else None
    flat = flat_view(model)
    try:
        means, lower, upper = flat.forecast_interval(times, level=level, u=inputs, **history)
    except ValueError as error:
        means = flat.forecast(times, u=inputs, **history)  # Raises again if the fault is not the interval's.
        lower = upper = [torch.full_like(mean, torch.nan) for mean in means]
        warnings.warn(str(error), FitWarning, stacklevel=2)
    return [Series(at, *map(as_array, bands)) for at, *bands in zip(times, means, lower, upper, strict=True)]


def say_if_past_validation(model: KoopmanModel, forecasts: Sequence[Series], clock: Clock) -> None:
    """Say so if the forecast is over twice as long as those that the model was validated on."""
    validation = model.summary["validation"]
    reach = max(series.times[-1] - series.times[0] for series in forecasts) + model.dt
    if validation and reach > 2 * validation["horizon"]:
        validated = clock.span(validation["horizon"])
        terminal.say(f"The forecast reaches {clock.span(reach)} ahead, and the model was validated to {validated}.")
