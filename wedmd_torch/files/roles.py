"""Give each column of a table its role, and put each trajectory's rows in the order of time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wedmd_torch.files.cells import printable
from wedmd_torch.files.clock import SECONDS, time_unit
from wedmd_torch.files.options import Options
from wedmd_torch.files.stamps import TIME_NAME, Stamps, read_time
from wedmd_torch.files.table import Column, Table, counted, listed, spelled
from wedmd_torch.files.timing import counts_by_one, find_time, is_second_clock
from wedmd_torch.files.trials import find_labels, group_rows, merge_spellings, separating_column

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
    labels = find_labels(table, channels + inputs, options)
    groups = group_rows(table, labels)
    longest = max(groups.values(), key=len)
    free = [column for column in table.columns if column not in (*channels, *inputs, labels)]
    time, clocks = find_time(table, [column for column in free if not column.field], longest, options)
    roles: dict[str, list] = {
        "--time": time,
        "--columns": channels,
        "--inputs": inputs,
        "--trajectory": [labels],
    }
    for column in time + channels + inputs:
        if len(flags := [flag for flag, columns in roles.items() if column in columns]) > 1:
            raise ValueError(f"column {column.name!r} is given for both {flags[0]} and {flags[1]}.")
    stamps = _read_stamps(table, time, longest, options)
    if options.columns is None:
        rest = [column for column in free if column not in time]
        channels, values = _default_channels(table, rest, clocks, stamps, longest, options)
    else:
        fields = {column.group for column in channels if column.field and column.kind != "empty"}
        values = [_required(table, column, options, column.group in fields) for column in channels]
    values += [_required(table, column, options) for column in inputs]
    if not values:
        raise ValueError("no column is chosen. Name one or more with --columns.")
    groups = merge_spellings(table, groups, stamps)
    if stamps is None:
        runs = _numbered(table, groups, values, options, default_dt)
    else:
        runs = [_in_order(table, label, rows, stamps, values, options) for label, rows in groups.items()]
    return Content(runs, channels, inputs, bool(time) or table.settings.dt is not None or options.dt is not None)


def _read_stamps(table: Table, time: list[Column], rows: np.ndarray, options: Options) -> Stamps | None:
    """Read the time, if a column tells it. A column that only counts the rows takes the header's step."""
    if not time:
        return None
    stamps, settings = read_time(table, time, options), table.settings
    if settings.dt and options.time is None and not stamps.dated and counts_by_one(counts := stamps.values[rows]):
        if not (TIME_NAME.fullmatch(time[0].key) or time[0].time_unit):
            table.notes.append(f"{time[0].name!r} counts the samples.")
            if (np.diff(counts) <= 0).any():
                return None
            times = settings.start + (stamps.values - np.nanmin(stamps.values)) * _stated_step(table, options)
            return Stamps(times, "time", time_unit(options.time_unit or "") or settings.unit)
        if settings.dt != 1 and not time[0].time_unit:
            table.notes.append(f"The header's {settings.source!r} is not used. To use it, give --dt {settings.dt:.9g}.")
    table.notes.append(f"Time is taken from {listed(time)}.")
    return stamps


def _stated_step(table: Table, options: Options) -> float:
    """Return the file's own step in the unit that the user wants."""
    settings, wanted = table.settings, time_unit(options.time_unit or "")
    assert settings.dt
    if settings.source:
        step = f"{settings.dt:.6g} {settings.unit or wanted or ''}".strip()
        table.notes.append(f"The step is {step}, from {settings.source!r}. If that is wrong, give --dt.")
    return settings.dt * (SECONDS[settings.unit] / SECONDS[wanted] if wanted and settings.unit else 1)


def _default_channels(
    table: Table, free: list[Column], clocks: list[Column], stamps: Stamps | None, rows: np.ndarray, options: Options
) -> tuple[list[Column], list[np.ndarray]]:
    """Take every column of measurements, and say which columns were passed over."""
    measured = [c for c in free if c.kind == "number" and c not in clocks and c not in table.optional]
    others = [c for c in measured if c.field or not is_second_clock(c, table.numbers(c, options), stamps, rows)]
    values = {column: table.measurements(column, options) for column in others or measured}
    counts = {column: int(np.isfinite(numbers).sum()) for column, numbers in values.items()}
    enough = max(1, _SPARSE * max(counts.values(), default=0))
    channels = [column for column in values if counts[column] >= enough]
    reasons: dict[str, list[Column]] = {}
    for column in free:
        if column.kind == "empty" or counts.get(column) == 0:
            reason = "empty" if column.named or column.group or column in values else ""
        elif column in values:
            reason = "" if counts[column] >= enough else "mostly empty"
        elif column in table.optional:
            reason = "the noise-free truth"
        else:
            reason = {"text": "text", "settings": ""}.get(column.kind, "a clock or a row number")
        if reason:
            reasons.setdefault(reason, []).append(column)
    left_out = [f"Left out {listed(columns)}: {reason}." for reason, columns in reasons.items()]
    if not channels:
        raise ValueError(" ".join(["it has no column of measurements beside the time.", *_on_codes(table), *left_out]))
    table.notes.extend(left_out)
    # The points of a field that were left out, such as land in a sea, stay as empty ones, so that it keeps its shape.
    fields, nothing = {column.group for column in channels if column.field}, np.full(len(table.lines), np.nan)
    values = {column: values[column] for column in channels}
    channels = [column for column in free if column in values or (column.field and column.group in fields)]
    return channels, [values.get(column, nothing) for column in channels]


def _required(table: Table, column: Column, options: Options, may_be_empty: bool = False) -> np.ndarray:
    values = table.measurements(column, options)
    if not may_be_empty and np.isnan(values).all():
        raise ValueError(" ".join([f"column {column.name!r} is empty. Choose another.", *_on_codes(table)[-1:]]))
    return values


def _on_codes(table: Table) -> list[str]:
    return [note for note in table.notes if "--keep-codes" in note][-3:]


def _numbered(
    table: Table, groups: dict[str, np.ndarray], values: list[np.ndarray], options: Options, default_dt: float
) -> list[Run]:
    dt, start, unit = options.dt or default_dt, 0.0, time_unit(options.time_unit or "")
    if options.dt is None and table.settings.dt is not None:
        dt, unit = _stated_step(table, options), unit or table.settings.unit
        start = table.settings.start * dt / table.settings.dt
    elif options.dt is None:
        note = f"No time column is used, so rows count as {default_dt:g} apart. Set that with --dt or --time."
        table.notes.append(f"{note} {table.settings.hint}".strip())
    return [
        Run(printable(label), Stamps(start + np.arange(len(rows)) * float(dt), "time", unit), _gather(values, rows))
        for label, rows in groups.items()
    ]


def _gather(values: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    data = np.empty((len(rows), len(values)))
    for index, column in enumerate(values):
        data[:, index] = column[rows]
    return data


def _in_order(
    table: Table, label: str, rows: np.ndarray, stamps: Stamps, values: list[np.ndarray], options: Options
) -> Run:
    times = stamps.values[rows]
    if (times[1:] > times[:-1]).all() and not np.isnan(times[0]):
        return Run(printable(label), replace(stamps, values=times), _gather(values, rows))
    timeless = np.isnan(times)
    lost = rows[timeless][np.isfinite(_gather(values, rows[timeless])).any(axis=1)]
    if len(lost) > max(3, len(rows) / 20) or timeless.all():
        raise ValueError(
            f"{counted(timeless.sum(), 'row')} lack a time, first {table.place(rows[timeless][0])}. "
            "Fill them in, or give another --time, or --dt."
        )
    if len(lost):
        table.notes.append(f"Left out {counted(len(lost), 'row')} without a time, first {table.place(lost[0])}.")
    rows, times = rows[~timeless], times[~timeless]
    if (times[1:] < times[:-1]).sum() > (times[1:] > times[:-1]).sum():
        table.notes.append("The rows run newest first, and were reversed.")
        rows, times = rows[::-1], times[::-1]
    same = np.flatnonzero(times[1:] == times[:-1])
    before, after = _gather(values, rows[same]), _gather(values, rows[same + 1])
    copies = same[((before == after) | (np.isnan(before) & np.isnan(after))).all(axis=1)] + 1
    if len(copies):
        first = table.place(rows[copies[0]])
        table.notes.append(f"Left out {counted(len(copies), 'row')} written twice, first {first}.")
        rows, times = np.delete(rows, copies), np.delete(times, copies)
    data = _gather(values, rows)
    if (times[1:] <= times[:-1]).any():
        if not options.sort_times:
            raise ValueError(_disorder(table, rows, times))
        times, data = _sorted(times, data)
        table.notes.append("The rows were sorted by time, and those that share a time were averaged.")
    return Run(printable(label), replace(stamps, values=times), data)


def _disorder(table: Table, rows: np.ndarray, times: np.ndarray) -> str:
    at = int(np.argmax(times[1:] <= times[:-1]))
    earlier, later = (str(time).removesuffix(".000000").removesuffix("T00:00:00") for time in times[at : at + 2])
    cause = f"repeats ({later})" if times[at] == times[at + 1] else f"goes back from {earlier} to {later}"
    if column := separating_column(table, rows, times):
        advice = f"If {column.name!r} tells trajectories apart, give {spelled('--trajectory', column)}."
    else:
        advice = "If these are several trajectories, add a column of labels, and name it with --trajectory."
    stated = f" {table.settings.dt:.9g}, the header's step" if table.settings.dt else ""
    return (
        f"the time {cause} in {table.place(rows[at + 1])}. {advice} To sort the rows and average those that share "
        f"a time, give --sort-times. If the rows are evenly spaced whatever their times say, give --dt{stated}."
    )


def _sorted(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, index = np.unique(times, return_inverse=True)
    sums, counts = np.zeros((2, len(distinct), values.shape[1]))
    np.add.at(sums, index, np.nan_to_num(values))
    np.add.at(counts, index, np.isfinite(values))
    return distinct, sums / np.where(counts > 0, counts, np.nan)
