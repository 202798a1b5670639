"""Read one or more files as trajectories on one clock."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wedmd_torch.files.cells import printable
from wedmd_torch.files.clock import SECONDS, Clock
from wedmd_torch.files.dates import zone_offset
from wedmd_torch.files.formats import read_table
from wedmd_torch.files.options import Options
from wedmd_torch.files.roles import Content, read_content
from wedmd_torch.files.stamps import Stamps
from wedmd_torch.files.table import counted, fold, listed, shortened

PathLike = str | os.PathLike[str]


@dataclass
class Recording:
    """Trajectories as float64 arrays. The lists have one entry for each trajectory.

    Attributes:
        times: ``(T,)``, increasing, on ``clock``, as uneven as in the file.
        values: ``(T, d)``, with NaN for empty cells.
        inputs: ``(T, m)`` control inputs; ``m`` is 0 without any.
        labels: What tells each trajectory apart: its file, or its label in the trajectory column.
        names: Headings of the channels.
        input_names: Headings of the inputs.
        units: Units of the channels, by heading, where a unit row or the cells give them.
        clock: The meaning of the times.
        timed: False if neither the file nor the user gave times, so that the rows were merely counted.
        notes: What the reader understood and decided, in sentences for the user.
        sample_shape: That of one image or field, if the channels are its points, row by row; else None.
    """

    times: list[np.ndarray]
    values: list[np.ndarray]
    inputs: list[np.ndarray]
    labels: list[str]
    names: list[str]
    input_names: list[str]
    units: dict[str, str]
    clock: Clock
    timed: bool
    notes: list[str]
    sample_shape: tuple[int, ...] | None = None

    def describe(self) -> str:
        """Say what was read: the extent, the columns and the notes, one to a line."""
        steps = np.concatenate([np.diff(times) for times in self.times])
        extent = counted(sum(map(len, self.times)), "row")
        if len(self.times) > 1:
            extent += f" in {len(self.times):,} trajectories"
        first, last = self.clock.labels(np.array([min(t[0] for t in self.times), max(t[-1] for t in self.times)]))
        extent += f", from {first} to {last}"
        if steps.size:
            step, low, high = (self.clock.span(pick(steps)) for pick in (np.median, np.min, np.max))
            extent += f", step {step}" + (f" (from {low} to {high})" if np.ptp(steps) > 0.02 * steps.min() else "")
        lines = [extent]
        for role, names, blocks in (
            ("Channels", self.names, self.values),
            ("Inputs", self.input_names, self.inputs),
        ):
            if names:
                shown = [f"{name} [{self.units[name]}]" if name in self.units else name for name in names]
                empty = sum(int(np.isnan(block).sum()) for block in blocks)
                lines.append(f"{role}: {shortened(shown, 8)}" + f" ({counted(empty, 'empty cell')})" * bool(empty))
        return "\n".join(lines + self.notes)


def read_recording(
    paths: PathLike | Sequence[PathLike],
    *,
    clock: Clock | None = None,
    default_dt: float = 1.0,
    **choices: Any,
) -> Recording:
    """Read text, xlsx, NumPy, MATLAB, Parquet, HDF5, netCDF or wav files, each of one or more trajectories.

    Args:
        paths: One file or several with the same channels.
        clock: Put the times on this clock, that of a fitted model, instead of choosing one.
        default_dt: The step between rows that have no times.
        **choices: ``time``, ``columns``, ``inputs``, ``trajectory``, ``dt`` and the rest of ``Options``.

    Raises:
        ValueError: A file is missing, damaged, too large or ambiguous. The message names the file, the
            cause, and the flag of ``wedmd fit`` that settles it.
    """
    options = Options(**choices)
    files = [Path(path).expanduser() for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not files:
        raise ValueError("No file was given.")
    contents: list[Content] = []
    notes: dict[str, list[str]] = {}
    for path in files:
        try:
            table = read_table(path, options)
            content = read_content(table, options, default_dt)
            if contents:
                _align(content, contents[0], files[0])
        except OSError as error:
            raise ValueError(f"Cannot read {path}: {error.strerror or error}.") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        contents.append(content)
        for note in dict.fromkeys(table.notes):
            notes.setdefault(note, []).append(path.name)
    runs = [run for content in contents for run in content.runs]
    clock = clock or _choose_clock([run.stamps for run in runs])
    if clock.origin and not runs[0].stamps.dated:
        clock = Clock(runs[0].stamps.name, clock.unit)
    times, labels = [], []
    for path, content in zip(files, contents, strict=True):
        times += [_on_clock(run.stamps, clock, path) for run in content.runs]
        file_label = path.name if len({file.name for file in files}) == len(files) else str(path)
        labels += [printable(f"{file_label * (len(files) > 1)} {run.label}") for run in content.runs]
    if len(set(labels)) < len(labels):
        labels = [f"{number} {label}" for number, label in enumerate(labels, 1)]
    first, width = contents[0], len(contents[0].channels)
    return Recording(
        times=times,
        values=[np.ascontiguousarray(run.data[:, :width]) for run in runs],
        inputs=[np.ascontiguousarray(run.data[:, width:]) for run in runs],
        labels=labels,
        names=[column.name for column in first.channels],
        input_names=[column.name for column in first.inputs],
        units={column.name: column.unit for column in first.channels + first.inputs if column.unit},
        clock=clock,
        timed=all(content.timed for content in contents),
        notes=[note if len(names) == len(files) else f"{shortened(names, 3)}: {note}" for note, names in notes.items()],
        sample_shape=_sample_shape(first, options),
    )


def _sample_shape(content: Content, options: Options) -> tuple[int, ...] | None:
    shape, width = options.shape or content.channels[0].field, len(content.channels)
    if options.shape and math.prod(shape) != width:
        raise ValueError(f"--sample-shape {shape} has {math.prod(shape):,} points, but there are {width:,} channels.")
    is_whole = math.prod(shape) == width and (options.shape or len({c.group for c in content.channels}) == 1)
    return shape if len(shape) > 1 and is_whole else None


def _align(content: Content, first: Content, first_path: Path) -> None:
    """Put a later file's channels in the order of the first file's, or refuse it."""
    wanted, found = first.channels + first.inputs, content.channels + content.inputs
    wanted_names, found_names = [fold(c.name) for c in wanted], [fold(c.name) for c in found]
    by_position = not all(column.named for column in wanted + found) and len(wanted) == len(found)
    if len(first.channels) != len(content.channels) or not (by_position or sorted(wanted_names) == sorted(found_names)):
        raise ValueError(
            f"it has the columns {listed(found)}, but {first_path} has {listed(wanted)}. "
            "Choose columns that all files have with --columns."
        )
    if content.timed != first.timed or content.runs[0].stamps.dated != first.runs[0].stamps.dated:
        raise ValueError(f"it does not tell the time as {first_path} does. Give --time or --dt.")
    order = list(range(len(found)))
    if not by_position and wanted_names != found_names:
        order = [found_names.index(name) for name in wanted_names]
    for column, index in zip(wanted, order, strict=True):
        if column.unit and found[index].unit and column.unit != found[index].unit:
            raise ValueError(f"{column.name!r} is in {found[index].unit}, but in {column.unit} in {first_path}.")
    for run in content.runs:
        run.data = run.data[:, order]


def _choose_clock(stamps: list[Stamps]) -> Clock:
    first = stamps[0]
    if not first.dated:
        return Clock(first.name, first.unit)
    return Clock.for_dates(first.name, [_in_zone(each, first.zone) for each in stamps], first.zone)


def _in_zone(stamps: Stamps, zone: str) -> np.ndarray:
    return stamps.values + (zone_offset(zone) - zone_offset(stamps.zone)) if zone and stamps.zone else stamps.values


def _on_clock(stamps: Stamps, clock: Clock, path: Path) -> np.ndarray:
    if stamps.dated and clock.origin:
        times = clock.from_dates(_in_zone(stamps, clock.zone))
        if (np.diff(times) <= 0).any():
            raise ValueError(f"{path}: its dates are days apart, but the model counts in {clock.unit}s.")
        return times
    if stamps.dated:
        raise ValueError(f"{path}: it has dates, but the model's times are plain numbers. Give --time or --dt.")
    if stamps.unit and clock.unit and stamps.unit != clock.unit:
        return stamps.values * (SECONDS[stamps.unit] / SECONDS[clock.unit])
    return stamps.values
