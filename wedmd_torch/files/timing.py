"""Find the column that tells the time, and the further clocks and counters that are no measurements."""

from __future__ import annotations

import re
from contextlib import suppress
from copy import copy
from itertools import pairwise, product

import numpy as np

from wedmd_torch.files.clock import SECONDS
from wedmd_torch.files.grid import spread
from wedmd_torch.files.options import Options, is_none
from wedmd_torch.files.stamps import DAY_OF_YEAR, TIME_NAME, Stamps, holds_compact_dates, read_time
from wedmd_torch.files.table import Column, Table, fold, listed, spelled

# These may as well mean temperature, or the hour of the day: they tell the time only if they run on.
_DOUBTFUL_NAME = re.compile(r"(?:ts?|temps|tempo|epoch|year|month|week|day|hour|minute|second|sec)s?")
_COUNTER_NAME = re.compile(r"unnamed: \d+|index|idx|id|row|samples?|record|frame|step|scan|pt|n|i|k|no\.?|nr\.?|#")
_DATE_PARTS = [
    ("year", "yr", "yyyy", "yy", "jahr"), ("month", "mon", "mo", "mm", "monat"), ("day", "dy", "dd", "tag"),
    ("hour", "hr", "hh", "stunde", "hhmm", "hrmn"), ("minute", "min", "mn", "mm"), ("second", "sec", "ss"),
]  # fmt: skip
_CALENDAR_NAME = re.compile(r"year|month|week|weekday|day|hour|minute|second")
_CLOCK_WORD = re.compile(r"time|zeit|clock|stamp|elapsed")
_COUNTER_WORD = re.compile(
    r"(?:ticks?|counter|seq|sequence|(?:frame|sample|record|packet|scan)(?:[ _]?(?:n[or]\.?|number|index|id))?)$"
)
# So many rows settle whether a column is a clock.
_PROBED_ROWS = 50_000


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
    free, probed = [column for column in free if column.kind not in ("empty", "settings")], rows[:_PROBED_ROWS]
    counters = [column for column in free if _is_counter(table, column, probed, options)]
    candidates = _candidates(table, [column for column in free if column not in counters], rows, options)
    spare = counters + [column for candidate in candidates for column in candidate]
    if options.dt is not None or is_none(options.time):
        return [], spare
    if options.time is not None:
        chosen = table.choose(options.time, "--time")
    elif candidates:
        chosen = candidates[0] if len(candidates) == 1 else _best(table, candidates, rows, options)
    elif table.settings.dt is not None and not table.settings.source:
        chosen = []
    else:
        chosen = _by_pace(table, [column for column in free if column not in counters], probed, counters, options)
    return chosen, [column for column in spare if column not in chosen]


def is_second_clock(column: Column, values: np.ndarray, stamps: Stamps | None, rows: np.ndarray) -> bool:
    """Tell whether the ``values`` of a column only count the rows, or tell the time of ``stamps`` again.

    A ramp that has a unit or the name of a variable, or that rises at a pace of its own, is a measurement.
    """
    rows = rows[:_PROBED_ROWS]
    values = values[rows]
    if stamps and stamps.dated and (_CALENDAR_NAME.fullmatch(column.key) or DAY_OF_YEAR.fullmatch(column.key)):
        return True
    known = values[np.isfinite(values)]
    if len(known) < 8 or (column.group and not column.named):
        return False
    steps, counter = np.diff(known), _COUNTER_WORD.search(column.key)
    # A frame counter waits for its subframes, and theirs starts again with each frame.
    if counter and set(steps[steps > 0]) == {1} and len(set(known[1:][steps < 0])) <= 1:
        return True
    if _share_running_on(known) < 0.9:
        return False
    named = bool(counter or _CLOCK_WORD.search(column.key) or column.stated_time_unit)
    if not named and (len(column.name) == 1 or column.unit.strip("#") or column.stem != fold(column.name)):
        return False
    if counts_by_one(known) or (named and _ticks_evenly(known)):
        return True
    return stamps is not None and _agree(stamps.elapsed(rows), (values, column.time_unit), 1 if named else 0.01)


def counts_by_one(values: np.ndarray) -> bool:
    """Tell whether whole numbers mostly rise by one."""
    return len(values) > 1 and not (values % 1 > 0).any() and bool(np.mean(np.diff(values) == 1) > 0.8)


def _best(table: Table, candidates: list[list[Column]], rows: np.ndarray, options: Options) -> list[Column]:
    """Take the finest of several clocks, if they all tell the same time."""
    quiet = copy(table)
    quiet.notes = []
    try:
        stamps = [read_time(quiet, candidate, options) for candidate in candidates]
    except ValueError:
        stamps = []
    clocks = [each.elapsed(rows) for each in stamps]
    # Columns of one name each serve the channels that follow them, so they must also start together.
    twins = len({candidate[0].key for candidate in candidates}) == 1
    for other in clocks[1:]:
        if not _agree(clocks[0], other, 0.5 if twins else 1, same_start=twins):
            clocks = []

    def merit(index: int) -> tuple[bool, float, bool, bool]:
        steps = np.diff(clocks[index][0])
        even = np.mean(np.isclose(steps, np.nanmedian(steps), rtol=0.01, atol=0))
        return bool((steps != 0).all()), round(float(even), 1), stamps[index].dated, stamps[index].unit is not None

    if clocks:
        return candidates[max(range(len(clocks)), key=merit)]
    flags = [spelled("--time", *candidate) for candidate in candidates]
    firsts = [table.columns.index(candidate[0]) + 1 for candidate in candidates] + [len(table.columns) + 1]
    if twins and min(np.diff(firsts)) > 1:
        for index, (first, following) in enumerate(pairwise(firsts)):
            served = [n for n in range(first + 1, following) if table.columns[n - 1].kind == "number"]
            flags[index] += f" --columns {','.join(map(str, served))}" * bool(served)
    names = listed([candidate[0] for candidate in candidates])
    raise ValueError(f"more than one column could be the time: {names}. Give {' or '.join(flags[:4])}.")


def _agree(
    one: tuple[np.ndarray, str | None], other: tuple[np.ndarray, str | None], slack: float, same_start: bool = False
) -> bool:
    """Tell whether two clocks, each with its unit, keep within ``slack`` steps of each other."""
    known = np.isfinite(one[0]) & np.isfinite(other[0])
    (a, unit), (b, other_unit) = (one[0][known], one[1]), (other[0][known], other[1])
    if len(a) < 3 or not (np.ptp(a) and np.ptp(b)):
        return False
    sizes = [[SECONDS[word]] if word else list(SECONDS.values()) for word in (unit, other_unit)]
    ratios = [1.0] if same_start and unit == other_unit else [y / x for x in sizes[0] for y in sizes[1]]
    if not (unit or other_unit or same_start):
        ratios = [1.0, 1e3, 1e6, 1e-3, 1e-6, 60, 1 / 60, 3600, 1 / 3600]
    b = b * min(ratios, key=lambda ratio: abs(np.log(ratio * np.ptp(b) / np.ptp(a))))
    step = max(np.median(steps[steps > 0]) for steps in (np.abs(np.diff(a)), np.abs(np.diff(b))))
    # Two real clocks drift apart, and a decimal year is not even.
    allowed = slack * min(1.001 * step + 1e-3 * np.ptp(a) * (slack == 1), np.ptp(a) / 4)
    return bool((np.abs(a - b).max() if same_start else np.ptp(a - b)) <= allowed)


def _by_pace(
    table: Table, free: list[Column], rows: np.ndarray, counters: list[Column], options: Options
) -> list[Column]:
    """Find a time that no name gives away: a first column that ticks, or else a counter."""
    stated = table.settings.dt is not None
    for column in free:
        if column.kind == "text" and not stated and _reads_like_time(column, column is table.columns[0]):
            raise ValueError(
                f"column {column.name!r} looks like the time, but {str(column.cells[0])[:40]!r} is neither a "
                "number nor a known form of date. Write it like 2024-03-31 14:30:00, or give --dt."
            )
    numeric = [column for column in table.columns if column.kind == "number" and column not in counters]
    if parts := _unnamed_date(table, [column for column in numeric[:9] if column in free], rows, options):
        return parts
    first = _values(table, numeric[0], rows, options) if len(numeric) > 1 and numeric[0] in free else np.empty(0)
    if _ticks_evenly(first):
        return numeric[:1]
    # A hint in the name or the unit is enough for a later column that ticks, even if it starts again and again.
    hinted = [c for c in numeric if c.name == "t" or c.stated_time_unit or re.search("time|zeit", c.key)]
    ticking = [[c] for c in hinted if c in free and _ticks_evenly(_values(table, c, rows, options), restarts=True)]
    if ticking and len(numeric) > 1:
        return ticking[0] if len(ticking) == 1 else _best(table, ticking, rows, options)
    if len(first) > 5 and not (numeric[0].named or stated) and _share_running_on(first) >= 0.95:
        number = table.columns.index(numeric[0]) + 1
        raise ValueError(
            f"column {number} runs one way, but not in even steps. Give --time {number} if it is the "
            "time. If it is a measurement, give --dt."
        )
    if len(numeric) > 1 and not (counters or options.columns or stated):
        even = [c for c in numeric[1:20] if c in free and _ticks_evenly(_values(table, c, rows, options))]
        if even and len(rows) > 5 and not even[0].group:
            raise ValueError(
                f"no column is called time, but {even[0].name!r} advances like a clock. Give "
                f"{spelled('--time', even[0])} if it is the time. If it is a measurement, give --dt."
            )
    return counters[:1]


def _candidates(table: Table, free: list[Column], rows: np.ndarray, options: Options) -> list[list[Column]]:
    """List the columns, and groups of columns, that their content or their name makes a time."""
    numeric = [column for column in free if column.kind == "number"]
    parts, whole_day = _date_parts(numeric)
    free = [column for column in free if column not in parts]
    dates = [column for column in free if column.kind == "date" or holds_compact_dates(column)]
    clocks = [column for column in free if column.kind == "clock"]
    if not clocks and len(dates) == 1 and _repeats(dates[0], rows):
        clocks = [column for column in numeric if column in free and column.key in _DATE_PARTS[3]]
    groups = [parts] * bool(parts) + [[column] for column in dates]
    if len(groups) == 1 and len(clocks) == 1 and (whole_day or not parts) and not _has_own_clock(groups[0][0]):
        groups[0] = groups[0] + clocks
    else:
        groups += [[column] for column in clocks]
    taken, probed = {column for group in groups for column in group}, rows[:_PROBED_ROWS]
    numeric = [column for column in numeric if column not in taken]
    for column in numeric:
        if TIME_NAME.fullmatch(column.key):
            doubtful = _DOUBTFUL_NAME.fullmatch(column.key) and not column.name.startswith(("t ", "t(", "t["))
            if not doubtful or _is_time_despite_name(table, column, probed, options):
                groups.append([column])
    # The day of the experiment, repeated in every row, is a label.
    sample = rows[:: max(1, len(rows) // 50)].tolist()
    return [group for group in groups if any(len({str(c.cells[i]) for i in sample}) > 1 for c in group)] or groups[:1]


def _unnamed_date(table: Table, numeric: list[Column], rows: np.ndarray, options: Options) -> list[Column]:
    """Find a year, and the fewest columns after it that make dates in even steps. One may stand between."""
    for at, column in enumerate(numeric[:3]):
        years = _values(table, column, rows, options)
        if column.named or len(years) < 4 or not 1600 <= years.min() <= years.max() <= 2200 or (years % 1).any():
            continue
        if (np.diff(years) < 0).any() or (np.diff(years) > 0).all():
            continue
        quiet = copy(table)
        quiet.notes = []
        for count, skipped in product(range(1, 6), (0, 1)):
            parts = [column, *numeric[at + 1 + skipped : -1][:count]]
            with suppress(ValueError):
                steps = np.diff(read_time(quiet, parts, options).elapsed(rows)[0])
                # Months differ in length by a tenth.
                if len(parts) > 1 and steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.11) > 0.9:
                    return parts
    return []


def _date_parts(numeric: list[Column]) -> tuple[list[Column], bool]:
    """Return the columns of year, month, day and so on, and whether they end with the day."""
    parts: list[Column] = []

    def take(names: tuple[str, ...]) -> bool:
        parts.extend([column for column in numeric if column.key in names and column not in parts][:1])
        return bool(parts) and parts[-1].key in names

    day = 0
    if take(_DATE_PARTS[0]):
        ordinal = tuple(column.key for column in numeric if DAY_OF_YEAR.fullmatch(column.key))
        day = (
            len(parts) if (take(_DATE_PARTS[1]) and take(_DATE_PARTS[2])) or (len(parts) == 1 and take(ordinal)) else 0
        )
    if day and take(_DATE_PARTS[3]) and take(_DATE_PARTS[4]):
        take(_DATE_PARTS[5])
    return (parts, len(parts) == day) if len(parts) > 1 else ([], False)


def _is_time_despite_name(table: Table, column: Column, rows: np.ndarray, options: Options) -> bool:
    first = column is table.columns[0]
    if column.name == "t" and first:
        return True
    values = _values(table, column, rows, options)
    if column.name[0] == "T" and not first:
        return _ticks_evenly(values)
    return _share_running_on(values) >= 0.9 and (first or len(np.unique(values)) > len(values) / 2)


def _values(table: Table, column: Column, rows: np.ndarray, options: Options) -> np.ndarray:
    """Return the numbers of a column. A cell that cannot be read is reported only if the column is used."""
    try:
        values = table.numbers(column, options)[rows]
    except ValueError:
        values = np.array(
            [float(cell) for row in rows if re.fullmatch(r" *-?\d+\.?\d* *", cell := str(column.cells[row]))]
        )
    return values[np.isfinite(values)]


def _share_running_on(values: np.ndarray) -> float:
    """Return the share of the steps that go the usual way, among those that move."""
    steps = np.diff(values)
    return max((steps > 0).sum(), (steps < 0).sum()) / max(1, np.count_nonzero(steps))


def _ticks_evenly(values: np.ndarray, restarts: bool = False) -> bool:
    """Tell a clock, with its jitter and gaps, from a signal that rises or falls: its pace does not drift."""
    steps = np.diff(values)
    if restarts and 4 * (steps < 0).sum() < (steps > 0).sum() and len(np.unique(values[1:][steps < 0])) == 1:
        return _ticks_evenly(np.cumsum(steps[steps > 0]))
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
    if not (_COUNTER_NAME.fullmatch(column.key) if column.named else column is table.columns[0]):
        return False
    values = _values(table, column, rows, options)
    counts = counts_by_one(values) or counts_by_one(-values)
    return bool(counts and (column.named or values.min() <= 1 or table.columns[1].named))


def _reads_like_time(column: Column, first: bool) -> bool:
    sample = [str(cell) for cell in spread(column.cells, 20)]
    dated = all(re.search(r"\d[-/:.]\d|\d.*[:/]", cell) for cell in sample) and len(set(sample)) > 1
    return bool(TIME_NAME.fullmatch(column.stem)) or (first and dated)


def _has_own_clock(column: Column) -> bool:
    return any(re.search(r":", cell) and not cell.endswith("00:00:00") for cell in map(str, spread(column.cells, 50)))


def _repeats(column: Column, rows: np.ndarray) -> bool:
    return len({column.cells[row] for row in rows[:50]}) < len(rows[:50])
