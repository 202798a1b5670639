"""Find the column that tells the time, and read it."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from wedmd_torch.files.cells import CellError
from wedmd_torch.files.clock import SECONDS, time_unit
from wedmd_torch.files.dates import parse_clock, parse_dates
from wedmd_torch.files.layout import spread
from wedmd_torch.files.options import Options, is_none
from wedmd_torch.files.table import Column, Table, listed

_TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel|decimal|unix|local|sample|sim|utc)[ _.]?)?"
    r"(?:time[s\d]?|time[ _]?stamp|date[ _]?time|dates?|ts?|tspan|tout|zeit|temps|tiempo|tempo|tijd|tid"
    r"|datum|fecha|时间|時間|время|elapsed|epoch|millis|micros"
    r"|years?|jahr|months?|weeks?|days?|hours?|minutes?|seconds?|secs?)"
    r"(?:[ _.]?(?:[mnuµμ]?s|secs?|seconds|min|h|hours|d|days|utc|gmt|elapsed))?"
)
# These may as well mean temperature, or the hour of the day: they tell the time only if they run on.
_DOUBTFUL_NAME = re.compile(r"(?:ts?|temps|tempo|epoch|year|month|week|day|hour|minute|second|sec)s?")
_COUNTER_NAME = re.compile(r"unnamed: \d+|index|idx|id|row|samples?|record|frame|step|scan|n|i|k|no\.?|nr\.?|#")
_DATE_PARTS = [
    ("year", "yr", "yyyy", "yy", "jahr"), ("month", "mon", "mo", "mm", "monat"), ("day", "dy", "dd", "tag"),
    ("hour", "hr", "hh", "stunde"), ("minute", "min", "mn", "mm"), ("second", "sec", "ss"),
]  # fmt: skip


@dataclass
class Stamps:
    """The time of each row: float64 or ``datetime64[us]``, with NaN or NaT where the row has none."""

    values: np.ndarray
    name: str
    unit: str | None = None
    zone: str = ""

    @property
    def dated(self) -> bool:
        """Whether the values are dates."""
        return self.values.dtype.kind == "M"


def find_time(
    table: Table, free: list[Column], rows: np.ndarray, options: Options
) -> tuple[list[Column], list[Column]]:
    """Return the columns that together tell the time, and other clocks and counters, which are no channels.

    Args:
        table: The file.
        free: The columns that the user gave no other role.
        rows: The rows of the longest trajectory.
        options: The user's choices.
    """
    free = [column for column in free if column.kind != "empty"]
    counters = [column for column in free if _is_counter(table, column, rows, options)]
    candidates = _candidates(table, [column for column in free if column not in counters], rows, options)
    spare = counters + [column for candidate in candidates for column in candidate]
    if options.dt is not None or is_none(options.time):
        return [], spare
    if options.time is not None:
        chosen = table.choose(options.time, "--time")
        return chosen, [column for column in spare if column not in chosen]
    if len(candidates) > 1:
        flags = [f"--time {','.join(column.name for column in candidate)!r}" for candidate in candidates[:4]]
        names = listed([candidate[0] for candidate in candidates])
        raise ValueError(f"more than one column could be the time: {names}. Give {' or '.join(flags)}.")
    if candidates:
        return candidates[0], counters
    if table.dt is not None:
        return [], counters
    for column in free:
        if column.kind == "text" and _reads_like_time(column, column is table.columns[0]):
            raise ValueError(
                f"column {column.name!r} looks like the time, but {str(column.cells[0])[:40]!r} is neither a "
                "number nor a known form of date. Write it like 2024-03-31 14:30:00, or give --dt."
            )
    numeric = [column for column in table.columns if column.kind == "number" and column not in counters]
    if len(numeric) > 1 and numeric[0] in free:
        first = _values(table, numeric[0], rows, options)
        if _ticks_evenly(first):
            return numeric[:1], counters
        if not numeric[0].named and len(first) > 5 and _share_running_on(first) >= 0.95:
            number = table.columns.index(numeric[0]) + 1
            raise ValueError(
                f"column {number} runs one way, but not in even steps. Give --time {number} if it is the "
                "time. If it is a measurement, give --dt."
            )
    if len(numeric) > 1 and not counters and not options.columns:
        even = [c for c in numeric[1:20] if c in free and _ticks_evenly(_values(table, c, rows, options))]
        if even and len(rows) > 5 and not even[0].group:
            raise ValueError(
                f"no column is called time, but {even[0].name!r} advances like a clock. Give "
                f"--time {even[0].name!r} if it is the time. If it is a measurement, give --dt."
            )
    return counters[:1], counters[1:]


def read_time(table: Table, columns: list[Column], options: Options) -> Stamps:
    """Read the time from one column, from a date and a time of day, or from year, month, day and so on."""
    first = columns[0]
    if len(columns) > 1 and first.kind == "number" and not _holds_compact_dates(first):
        return Stamps(_join_parts(table, columns, options), "date")
    if first.kind == "date" or (_holds_compact_dates(first) and options.time_unit is None):
        return _read_dates(table, columns, options)
    if len(columns) > 1:
        raise ValueError(f"--time cannot join {listed(columns)}. Give the date first, then the time of day.")
    if first.kind == "clock":
        seconds = _seconds(table, first, options)
        steps = np.abs(np.diff(seconds[np.isfinite(seconds)]))
        unit = "h" if steps.size and np.median(steps) >= 60 else "s"
        return Stamps(seconds / SECONDS[unit], first.name, unit)
    values = table.numbers(first, options)
    if re.search("stamp|epoch|unix", first.stem) and not (options.time_unit or first.time_unit):
        for unit in ("s", "ms", "µs", "ns"):
            if 5e8 < np.nanmedian(values) * SECONDS[unit] < 5e9:
                table.notes.append(f"{first.name!r} was read as Unix time, in {unit}.")
                return Stamps(values, first.name, unit)
    serial = np.isnan(values) | ((values > 10_000) & (values < 75_000))
    if re.match("dat|fecha", first.stem) and serial.all() and not (options.time_unit or first.time_unit):
        table.notes.append(f"{first.name!r} was read as Excel's day numbers. If it is not, give --time-unit.")
        # Excel prints too few digits to hold a whole second exactly.
        seconds = np.round(values * SECONDS["d"], 3)
        return Stamps(np.datetime64("1899-12-30", "us") + np.round(seconds * 1e6).astype("m8[us]"), first.name)
    return Stamps(values, first.name if first.named else "time", time_unit(options.time_unit or "") or first.time_unit)


def _read_dates(table: Table, columns: list[Column], options: Options) -> Stamps:
    first, zone = columns[0], ""
    if len(columns) > 2:
        raise ValueError(f"--time cannot join {listed(columns)}. Give a date and a time of day.")
    if isinstance(first.cells, np.ndarray) and first.cells.dtype.kind == "M":
        dates = first.cells.astype("M8[us]")
    else:
        with table.reading(first):
            dates, zone = parse_dates(_as_texts(first), options.date_order, table.notes)
    if len(columns) == 1:
        return Stamps(dates, first.name if first.named else "date", zone=zone)
    seconds = _seconds(table, columns[1], options, past_midnight=False)
    # Reports often print the date only in the first row of each day.
    last_dated = np.maximum.accumulate(np.where(np.isnat(dates), 0, np.arange(len(dates))))
    dates = dates[last_dated].astype("M8[D]") + np.round(seconds * 1e6).astype("m8[us]")
    name = " ".join(column.name for column in columns if column.named) or "date"
    return Stamps(dates, name, zone=zone)


def _seconds(table: Table, column: Column, options: Options, past_midnight: bool = True) -> np.ndarray:
    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind == "m":
        return column.cells / np.timedelta64(1, "s")
    if column.kind == "clock":
        with table.reading(column):
            return parse_clock(_as_texts(column), table.notes, past_midnight)
    if column.kind != "number" or column.time_unit is None:
        raise ValueError(f"column {column.name!r} is not a time of day. Write it like 14:30, or call it 'hour'.")
    return table.numbers(column, options) * SECONDS[column.time_unit]


def _join_parts(table: Table, columns: list[Column], options: Options) -> np.ndarray:
    clock = columns[-1] if columns[-1].kind == "clock" else None
    parts = [table.numbers(column, options) for column in columns if column is not clock]
    known = np.asarray(np.isfinite(parts).all(axis=0))
    year, month, day, *rest = [np.where(known, part, 1) for part in parts] + [np.ones(len(known))] * (3 - len(parts))
    with table.reading(columns[0]):
        if len(parts) > 6 or (np.array([year, month, day]) % 1).any():
            raise CellError(0, "does not start a date. Give --time one column, or year, month, day in this order")
        texts = [f"{y:04.0f}-{m:.0f}-{d:.0f}" for y, m, d in zip(year, month, day, strict=True)]
        dates, _ = parse_dates([text * ok for text, ok in zip(texts, known.tolist(), strict=True)], None, [])
    seconds = sum((part * size for part, size in zip(rest, (3600, 60, 1), strict=False)), np.zeros(len(known)))
    if clock is not None:
        seconds = seconds + _seconds(table, clock, options, past_midnight=False)
    return dates + np.round(seconds * 1e6).astype("m8[us]")


def _candidates(table: Table, free: list[Column], rows: np.ndarray, options: Options) -> list[list[Column]]:
    """List the columns, and groups of columns, that their content or their name makes a time."""
    parts: list[Column] = []
    for names in _DATE_PARTS:
        part = next((c for c in free if c.stem in names and c.kind == "number" and c not in parts), None)
        if part is None:
            break
        parts.append(part)
    parts = parts if len(parts) > 1 else []
    free = [column for column in free if column not in parts]
    dates = [column for column in free if column.kind == "date" or _holds_compact_dates(column)]
    clocks = [column for column in free if column.kind == "clock"]
    if not clocks and len(dates) == 1 and _repeats(dates[0], rows):
        clocks = [column for column in free if column.stem in _DATE_PARTS[3] and column.kind == "number"]
    groups = [parts] * bool(parts) + [[column] for column in dates]
    if len(groups) == 1 and len(clocks) == 1 and len(parts) in (0, 3) and not _has_own_clock(groups[0][0]):
        groups[0] = groups[0] + clocks
    else:
        groups += [[column] for column in clocks]
    taken = {column for group in groups for column in group}
    for column in free:
        if column.kind == "number" and column not in taken and _TIME_NAME.fullmatch(column.stem):
            doubtful = _DOUBTFUL_NAME.fullmatch(column.stem) and not column.name.startswith(("t ", "t(", "t["))
            if not doubtful or _is_time_despite_name(table, column, rows, options):
                groups.append([column])
    # The day of the experiment, repeated in every row, is a label.
    moving = [group for group in groups if any(len({c.cells[i] for i in spread(rows.tolist(), 50)}) > 1 for c in group)]
    return moving or groups[:1]


def _is_time_despite_name(table: Table, column: Column, rows: np.ndarray, options: Options) -> bool:
    first = column is table.columns[0]
    if column.name == "t" and first:
        return True
    values = _values(table, column, rows, options)
    if column.name[0] == "T" and not first:
        return _ticks_evenly(values)
    return _share_running_on(values) >= 0.9 and (first or len(np.unique(values)) > len(values) / 2)


def _values(table: Table, column: Column, rows: np.ndarray, options: Options) -> np.ndarray:
    values = table.numbers(column, options)[rows]
    return values[np.isfinite(values)]


def _share_running_on(values: np.ndarray) -> float:
    """Return the share of the steps that go the usual way, among those that move."""
    steps = np.diff(values)
    return max((steps > 0).sum(), (steps < 0).sum()) / max(1, np.count_nonzero(steps))


def _ticks_evenly(values: np.ndarray) -> bool:
    """Tell a clock, with its jitter and gaps, from a signal that rises or falls: its pace does not drift."""
    steps = np.diff(values)
    if len(steps) < 2 or _share_running_on(values) < 0.95 or 2 * np.count_nonzero(steps) <= len(steps):
        return False
    steps = steps / np.median(steps[steps != 0])
    if np.mean(np.abs(steps - 1) < 1e-3) > 0.6 and abs(np.median(steps[: len(steps) // 4 + 1]) - 1) < 1e-3:
        return True
    if len(steps) < 12:
        return False
    paces = [np.median(part) for part in np.array_split(steps, 4)]
    jitter = np.median(np.abs(np.diff(steps)))
    return bool(np.ptp(paces) <= min(0.5, 0.01 + 12 * jitter / np.sqrt(len(steps))))


def _is_counter(table: Table, column: Column, rows: np.ndarray, options: Options) -> bool:
    if column.kind != "number" or len(table.columns) == 1:
        return False
    if not (_COUNTER_NAME.fullmatch(column.stem) if column.named else column is table.columns[0]):
        return False
    values = _values(table, column, rows, options)
    steps = np.abs(np.diff(values))
    counts = len(steps) > 0 and not (values % 1).any() and np.mean(steps == 1) > 0.8
    return bool(counts and (column.named or values.min() <= 1 or table.columns[1].named))


def _reads_like_time(column: Column, first: bool) -> bool:
    sample = [str(cell) for cell in spread(column.cells, 20)]
    dated = all(re.search(r"\d[-/:.]\d|\d.*[:/]", cell) for cell in sample) and len(set(sample)) > 1
    return bool(_TIME_NAME.fullmatch(column.stem)) or (first and dated)


def _holds_compact_dates(column: Column) -> bool:
    """Recognise ``19580329``, also with a time of day, and ``195803`` under a heading that says date."""
    if column.kind != "number":
        return False
    says_date = bool(re.search("dat|month|yyyy|fecha", column.stem))
    if column.named and not (says_date or _TIME_NAME.fullmatch(column.stem)):
        return False
    day = r"(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?"
    pattern = rf"(?:1[6-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:{day}){'?' * says_date}"
    texts = [text for cell in spread(column.cells, 200) if (text := _as_text(cell)) not in ("", "nan")]
    return bool(texts) and sum(bool(re.fullmatch(pattern, text)) for text in texts) >= 0.95 * len(texts)


def _has_own_clock(column: Column) -> bool:
    return any(re.search(r":", cell) and not cell.endswith("00:00:00") for cell in map(str, spread(column.cells, 50)))


def _repeats(column: Column, rows: np.ndarray) -> bool:
    return len({column.cells[row] for row in rows[:50]}) < len(rows[:50])


def _as_text(cell: object) -> str:
    return re.sub(r"^(\d{6,14})\.0$", r"\1", str(cell).strip())


def _as_texts(column: Column) -> list[str]:
    return list(map(_as_text if column.kind == "number" else str, column.cells))
