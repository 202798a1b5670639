"""Read the columns that tell the time."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from wedmd_torch.files.cells import CellError
from wedmd_torch.files.clock import SECONDS, time_unit
from wedmd_torch.files.dates import parse_clock, parse_dates
from wedmd_torch.files.grid import spread
from wedmd_torch.files.options import Options
from wedmd_torch.files.table import Column, Table, listed

TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel|decimal|unix|local|sample|sim|utc)[ _.]?)?"
    r"(?:time[s\d]?|time[ _]?stamp|date[ _]?time|dates?|ts?|tspan|tout|zeit|temps|tiempo|tempo|tijd|tid"
    r"|datum|fecha|时间|時間|время|elapsed|epoch|millis|micros|x_value"
    r"|years?|jahr|months?|weeks?|days?|hours?|minutes?|seconds?|secs?)"
    r"(?:[ _.]?(?:[mnuµμ]?s|secs?|seconds|min|h|hours|d|days|utc|gmt|elapsed))?"
)
DAY_OF_YEAR = re.compile(r"doy|jday|yday|day[ _]?of[ _]?year|julian[ _]?day")
_CLOCK_PARTS = [("hour", 24, 3600), ("minute", 60, 60), ("second", 61, 1)]
# Microseconds in an int64 reach 292,000 years, and so must the difference of two dates.
_MOST_YEARS = 100_000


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

    def elapsed(self, rows: np.ndarray) -> tuple[np.ndarray, str | None]:
        """Return the times of some rows as numbers, with their unit."""
        values = self.values[rows]
        return ((values - np.datetime64(0, "us")) / np.timedelta64(1, "s"), "s") if self.dated else (values, self.unit)


def read_time(table: Table, columns: list[Column], options: Options) -> Stamps:
    """Read the time from one column, from a date and a time of day, or from year, month, day and so on."""
    first = columns[0]
    if len(columns) > 1 and first.kind == "number" and not holds_compact_dates(first):
        return Stamps(_join_parts(table, columns, options), "date")
    if first.kind == "date" or (holds_compact_dates(first) and options.time_unit is None):
        return _read_dates(table, columns, options)
    if len(columns) > 1:
        raise ValueError(f"--time cannot join {listed(columns)}. Give the date first, then the time of day.")
    if first.kind == "clock":
        return _time_of_day(_seconds(table, first, options), first.name)
    values = table.numbers(first, options)
    # Under any other name, only a record that is short beside its distance from 1970 is taken for Unix time.
    distant = np.fmin.reduce(values) > max(0.9 * np.fmax.reduce(values), 1e9)
    if (distant or re.search("stamp|epoch|unix", first.stem)) and not (options.time_unit or first.time_unit):
        for tick in ("s", "ms", "µs", "ns"):
            if 5e8 < np.nanmedian(values) * SECONDS[tick] < 5e9:
                table.notes.append(f"{first.name!r} was read as Unix time, in {tick}.")
                return Stamps(values, first.name, tick)
    serial = np.isnan(values) | ((values > 10_000) & (values < 75_000))
    if re.match("dat|fecha", first.stem) and serial.all() and not (options.time_unit or first.time_unit):
        table.notes.append(f"{first.name!r} was read as Excel's day numbers. If it is not, give --time-unit.")
        # Excel prints too few digits to hold a whole second exactly.
        seconds = np.round(values * SECONDS["d"], 3)
        return Stamps(np.datetime64("1899-12-30", "us") + np.round(seconds * 1e6).astype("m8[us]"), first.name)
    unit = time_unit(options.time_unit or "") or first.time_unit or table.settings.unit
    if unit is None and serial.all():
        table.notes.append(f"If {first.name!r} holds Excel's day numbers, give --time-unit d, or call it 'date'.")
    if unit is None and (seconds_of_day := _packed_clock(values)) is not None:
        table.notes.append(f"{first.name!r} was read as a time of day without colons. If it is not, give --time-unit.")
        return _time_of_day(seconds_of_day, first.name)
    return Stamps(values, first.name if first.named else "time", unit)


def _time_of_day(seconds: np.ndarray, name: str) -> Stamps:
    steps = np.abs(np.diff(seconds[np.isfinite(seconds)]))
    unit = "h" if steps.size and np.median(steps) >= 60 else "s"
    return Stamps(seconds / SECONDS[unit], name, unit)


def _packed_clock(values: np.ndarray) -> np.ndarray | None:
    """Return seconds for ``1459, 1500`` as hhmm or hhmmss, if only that makes their steps even."""
    steps = np.diff(values[:10_000])
    if len(steps) < 4 or not steps.max() >= steps.min() + 40 or not 0 <= values.min() <= values.max() <= 240_000:
        return None
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    if (minutes > 59).any() or (seconds >= 60).any():
        return None
    counts = 3600 * hours + 60 * minutes + seconds
    # Without seconds, the same fields are hours and minutes.
    counts = 60 * counts if values.max() <= 2400 and not (values % 1).any() else counts
    counts = np.unwrap(counts, period=86400, discont=0.75 * 86400)
    steps = np.diff(counts)
    return counts if np.mean(np.isclose(steps, np.median(steps))) > 0.99 else None


def _read_dates(table: Table, columns: list[Column], options: Options) -> Stamps:
    first, zone = columns[0], ""
    if len(columns) > 2:
        raise ValueError(f"--time cannot join {listed(columns)}. Give a date and a time of day.")
    if isinstance(first.cells, np.ndarray) and first.cells.dtype.kind == "M":
        years = first.cells[~np.isnat(first.cells)].astype("M8[Y]").astype(np.int64)
        if (np.abs(years) > _MOST_YEARS).any():
            raise ValueError(f"{first.name!r} has dates over {_MOST_YEARS:,} years away. Save the years as numbers.")
        dates, zone = first.cells.astype("M8[us]"), first.zone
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
    if column.kind != "number":
        raise ValueError(f"column {column.name!r} is not a time of day. Write it like 14:30, or give --dt.")
    if column.time_unit not in ("h", None):
        return table.numbers(column, options) * SECONDS[column.time_unit]
    return _within_day(table, [column], options)


def _within_day(table: Table, columns: list[Column], options: Options) -> np.ndarray:
    """Add up columns of hours, minutes and seconds. A lone one may hold ``1430`` for half past two."""
    parts = [table.numbers(column, options) for column in columns]
    if len(parts) == 1 and np.mean(parts[0] >= 100) > 0.1 and not (parts[0] % 100 > 59).any():
        columns, parts = columns * 2, list(np.divmod(parts[0], 100))
    total = np.zeros(len(table.lines))
    for column, part, (word, most, size) in zip(columns, parts, _CLOCK_PARTS, strict=False):
        with table.reading(column):
            if (wrong := (part < 0) | (part > most)).any():
                raise CellError(int(wrong.argmax()), f"is no {word} of a day. Correct or delete that row, or give --dt")
        total = total + size * part
    return total


def _join_parts(table: Table, columns: list[Column], options: Options) -> np.ndarray:
    """Join a year, a month and a day, or a year and a day of the year, with what follows of the time of day."""
    clock = columns[-1] if columns[-1].kind == "clock" else None
    columns = [column for column in columns if column is not clock]
    parts = [table.numbers(column, options) for column in columns[:3]]
    known = np.asarray(np.isfinite(parts).all(axis=0))
    year, month, day = [np.where(known, part, 1) for part in parts] + [np.ones(len(known))] * (3 - len(parts))
    size, days = 3, np.zeros(len(known))
    if len(parts) > 1 and (DAY_OF_YEAR.fullmatch(columns[1].key) or np.median(month) > 12):
        size, days, month, day = 2, month - 1, np.ones(len(known)), np.ones(len(known))
        with table.reading(columns[1]):
            if (wrong := (days < -1) | (days >= 366)).any():
                raise CellError(int(wrong.argmax()), "is no day of a year. Correct or delete that row, or give --dt")
    with table.reading(columns[0]):
        if len(columns) > size + 3 or (np.array([year, month, day]) % 1).any():
            raise CellError(0, "does not start a date. Give --time one column, or year, month, day in this order")
        # Years below 100 are short for recent ones, unless the record runs on into the second century.
        digits = 2 if (year[known] < 100).all() else 4
        starts = np.flatnonzero(np.diff([year, month, day, known], prepend=np.nan).any(axis=0))
        texts = [f"{year[i]:0{digits}.0f}-{month[i]:.0f}-{day[i]:.0f}" * bool(known[i]) for i in starts]
        repeats = np.diff(starts, append=len(known))
        dates, _ = parse_dates(np.repeat(np.array(texts, object), repeats).tolist(), "ymd", [])
    seconds = SECONDS["d"] * days + _within_day(table, columns[size:], options)
    if clock is not None:
        seconds = seconds + _seconds(table, clock, options, past_midnight=False)
    return dates + np.round(seconds * 1e6).astype("m8[us]")


def holds_compact_dates(column: Column) -> bool:
    """Recognise ``19580329``, also with a time of day, and ``195803`` under a heading that says date."""
    if column.kind != "number":
        return False
    says_date = bool(re.search("dat|month|yyyy|fecha", column.stem))
    if column.named and not (says_date or TIME_NAME.fullmatch(column.stem)):
        return False
    day = r"(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?"
    pattern = rf"(?:1[6-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:{day}){'?' * says_date}"
    if says_date:
        pattern += r"|[12]\d{3}(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
    texts = [text for cell in spread(column.cells, 200) if (text := _as_text(cell)) not in ("", "nan")]
    return bool(texts) and sum(bool(re.fullmatch(pattern, text)) for text in texts) >= 0.95 * len(texts)


def _as_text(cell: object) -> str:
    return re.sub(r"^(\d{6,14})\.0$", r"\1", str(cell).strip())


def _as_texts(column: Column) -> list[str]:
    return list(map(_as_text if column.kind == "number" else str, column.cells))
