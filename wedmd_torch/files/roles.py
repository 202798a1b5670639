"""Give each column of a table its role, and put each trajectory's rows in the order of time."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from wedmd_torch.files.clock import time_unit
from wedmd_torch.files.options import Options, is_none
from wedmd_torch.files.table import Column, Table, counted, listed, printable
from wedmd_torch.files.timing import Stamps, find_time, read_time

_TRAJECTORY_NAME = re.compile(r"(?:trajectory|traj|trial|run|episode|experiment)(?:[ _]?(?:id|no|number))?")
# A column with under a quarter of the values of the fullest one would leave few whole rows to fit.
_SPARSE = 0.25


@dataclass
class Run:
    """One trajectory: its label, its increasing times, and its channels followed by its inputs."""

    label: str
    stamps: Stamps
    data: np.ndarray


@dataclass
class Content:
    """The trajectories of one file, and the columns that they came from."""

    runs: list[Run]
    channels: list[Column]
    inputs: list[Column]
    timed: bool


def read_content(table: Table, options: Options, default_dt: float) -> Content:
    """Read the chosen columns. What is decided for the user goes into the table's notes."""
    channels = table.choose(options.columns, "--columns")
    inputs = table.choose(options.inputs, "--inputs")
    if options.inputs is None:
        inputs = [column for column in table.inputs if column not in channels]
    labels = _trajectory_column(table, channels + inputs, options)
    groups = _group_rows(table, labels)
    free = [column for column in table.columns if column not in (*channels, *inputs, labels)]
    time, clocks = find_time(table, free, max(groups.values(), key=len), options)
    roles: dict[str, list] = {
        "--time": time,
        "--columns": channels,
        "--inputs": inputs,
        "--trajectory": [labels],
    }
    for column in time + channels + inputs:
        if len(flags := [flag for flag, columns in roles.items() if column in columns]) > 1:
            raise ValueError(f"column {column.name!r} is given for both {flags[0]} and {flags[1]}.")
    if options.columns is None:
        channels, values = _default_channels(table, [c for c in free if c not in time], clocks, options)
    else:
        values = [_required(table, column, options) for column in channels]
    values += [_required(table, column, options) for column in inputs]
    if not values:
        raise ValueError("no column is chosen. Name one or more with --columns.")
    data = np.stack(values, axis=1)
    if time:
        stamps = read_time(table, time, options)
        table.notes.append(f"Time is taken from {listed(time)}.")
        runs = [_in_order(table, label, rows, stamps, data, options) for label, rows in groups.items()]
    else:
        runs = _numbered(table, groups, data, options, default_dt)
    return Content(runs, channels, inputs, bool(time) or table.dt is not None or options.dt is not None)


def _trajectory_column(table: Table, taken: list[Column], options: Options) -> Column | None:
    if options.trajectory is not None and not is_none(options.trajectory):
        chosen = table.choose(options.trajectory, "--trajectory")
        if len(chosen) != 1:
            raise ValueError("--trajectory takes one column.")
        return chosen[0]
    if table.trajectory is not None or options.trajectory is not None:
        return table.trajectory
    for column in table.columns:
        if column in taken or column.kind == "empty" or not _TRAJECTORY_NAME.fullmatch(column.stem):
            continue
        if 2 * len(set(column.cells)) <= len(column.cells):
            table.notes.append(f"{column.name!r} tells trajectories apart. If not, give --trajectory none.")
            return column
    return None


def _group_rows(table: Table, labels: Column | None) -> dict[str, np.ndarray]:
    if labels is None:
        return {"": np.arange(len(table.lines))}
    groups: dict[str, list[int]] = {}
    label = ""
    for row, cell in enumerate(labels.cells.tolist() if isinstance(labels.cells, np.ndarray) else labels.cells):
        # A label printed once holds for the rows below it.
        label = str(cell).strip() or label
        groups.setdefault(label, []).append(row)
    if 2 * len(groups) > len(table.lines):
        raise ValueError(f"most rows have a label of their own in {labels.name!r}. Give another --trajectory.")
    return {label: np.array(rows) for label, rows in groups.items()}


def _default_channels(
    table: Table, free: list[Column], clocks: list[Column], options: Options
) -> tuple[list[Column], list[np.ndarray]]:
    """Take every column of measurements, and say which columns were passed over."""
    measured = [c for c in free if c.kind == "number" and c not in clocks and c not in table.optional]
    values = {column: table.measurements(column, options) for column in measured}
    counts = {column: int(np.isfinite(numbers).sum()) for column, numbers in values.items()}
    enough = max(1, _SPARSE * max(counts.values(), default=0))
    channels = [column for column in measured if counts[column] >= enough]
    reasons: dict[str, list[Column]] = {}
    for column in free:
        if column.kind == "empty" or counts.get(column) == 0:
            reason = "empty" if column.named else ""
        elif column in values:
            reason = "" if counts[column] >= enough else "mostly empty"
        elif column in table.optional:
            reason = "the noise-free truth"
        else:
            reason = "text" if column.kind == "text" else "a clock or a row number"
        if reason:
            reasons.setdefault(reason, []).append(column)
    left_out = [f"Left out {listed(columns)}: {reason}." for reason, columns in reasons.items()]
    if not channels:
        raise ValueError(" ".join(["it has no column of measurements beside the time.", *left_out]))
    table.notes.extend(left_out)
    return channels, [values[column] for column in channels]


def _required(table: Table, column: Column, options: Options) -> np.ndarray:
    values = table.measurements(column, options)
    if np.isnan(values).all():
        raise ValueError(f"column {column.name!r} is empty. Choose another.")
    return values


def _numbered(
    table: Table, groups: dict[str, np.ndarray], data: np.ndarray, options: Options, default_dt: float
) -> list[Run]:
    dt = options.dt or table.dt
    if dt is None:
        table.notes.append(
            f"No time column is used, so rows count as {default_dt:g} apart. Set that with --dt or --time."
        )
    unit = time_unit(options.time_unit or "")
    return [
        Run(printable(label), Stamps(np.arange(len(rows)) * float(dt or default_dt), "time", unit), data[rows])
        for label, rows in groups.items()
    ]


def _in_order(table: Table, label: str, rows: np.ndarray, stamps: Stamps, data: np.ndarray, options: Options) -> Run:
    timeless = np.isnan(stamps.values[rows])
    lost = rows[timeless & np.isfinite(data[rows]).any(axis=1)]
    if len(lost) > max(3, len(rows) / 20) or timeless.all():
        raise ValueError(
            f"{counted(timeless.sum(), 'row')} lack a time, first {table.place(rows[timeless][0])}. "
            "Fill them in, or give another --time, or --dt."
        )
    if len(lost):
        table.notes.append(f"Left out {counted(len(lost), 'row')} without a time, first {table.place(lost[0])}.")
    rows = rows[~timeless]
    times = stamps.values[rows]
    if (times[1:] < times[:-1]).sum() > (times[1:] > times[:-1]).sum():
        table.notes.append("The rows run newest first, and were reversed.")
        rows, times = rows[::-1], times[::-1]
    same = np.flatnonzero(times[1:] == times[:-1])
    before, after = data[rows[same]], data[rows[same + 1]]
    copies = same[((before == after) | (np.isnan(before) & np.isnan(after))).all(axis=1)] + 1
    if len(copies):
        first = table.place(rows[copies[0]])
        table.notes.append(f"Left out {counted(len(copies), 'row')} written twice, first {first}.")
        rows, times = np.delete(rows, copies), np.delete(times, copies)
    values = data[rows]
    if len(wrong := np.flatnonzero(times[1:] <= times[:-1])):
        if not options.sort_times:
            raise ValueError(_disorder(table, rows[wrong[0] :], times[wrong[0] :]))
        times, values = _sorted(times, values)
        table.notes.append("The rows were sorted by time, and those that share a time were averaged.")
    return Run(printable(label), replace(stamps, values=times), values)


def _disorder(table: Table, rows: np.ndarray, times: np.ndarray) -> str:
    earlier, later = (str(time).removesuffix(".000000").removesuffix("T00:00:00") for time in times[:2])
    cause = f"repeats ({later})" if times[0] == times[1] else f"goes back from {earlier} to {later}"
    return (
        f"the time {cause} in {table.place(rows[1])}. If a column tells several trajectories apart, give "
        "--trajectory COLUMN. To sort the rows and average those that share a time, give --sort-times. "
        "If the rows are evenly spaced whatever their times say, give --dt."
    )


def _sorted(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, index = np.unique(times, return_inverse=True)
    sums, counts = np.zeros((2, len(distinct), values.shape[1]))
    np.add.at(sums, index, np.nan_to_num(values))
    np.add.at(counts, index, np.isfinite(values))
    return distinct, sums / np.where(counts > 0, counts, np.nan)
