"""Dates and times of day as people write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from wedmd_torch.files.cells import CellError, bare, is_missing

_MONTH_NAMES = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
]
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "est": -5, "edt": -4,
          "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}  # fmt: skip
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b")
_TIME = re.compile(
    r"(?<![\d:])(\d{1,5}):(\d\d?)(?::(\d\d?))?([.,]\d+)? ?([ap])?(?:(?<=[ap])\.?m\.?)?"
    rf" ?({'|'.join(_ZONES)})?(?: ?([+-])(\d\d):?(\d\d)?)?$"
)
_COMPACT = re.compile(r"(\d{8})[t_ ]?(\d\d)(\d\d)?(\d\d)?(z?)")
_NUMERIC_DAY = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_DAY_US = 86_400_000_000
_MINUTES = re.compile(r"[^:]*\d\d:(\d\d(?::\d\d(?:[.,]\d{1,9})?)?)(?![\d:.,])")
_PLACE_VALUES = np.array([6e8, 6e7, *10.0 ** np.arange(7, -4, -1)])  # Of the digits of mm:ss.fffffffff, in µs.
_CHUNK = 2**15

# The three numbers of a date as written, and the orders in which they could stand.
Day = tuple[tuple[int, int, int], tuple[str, ...]]


def date_kind(cell: str) -> str | None:
    """Return ``"date"`` for a date with or without a time, ``"clock"`` for a time alone, or None."""
    parts = _split(cell) if len(cell) < 64 else None
    if parts is None:
        return None
    if not parts[0]:
        return None if parts[1] is None else "clock"
    return "date" if _day(parts[0]) else None


def parse_dates(cells: Sequence[str], order: str | None, notes: list[str]) -> tuple[np.ndarray, str]:
    """Return ``datetime64[us]`` with NaT for empty cells, and their offset from UTC or an empty string.

    Dates with several offsets are converted to UTC.
    """
    hours, starts, within = _by_hour(cells)
    try:
        dates, zone = _parse_each(hours, order, notes)
    except CellError as error:
        raise CellError(int(starts[error.row]), str(error)) from None
    return np.repeat(dates, np.diff(starts, append=len(cells))) + within.view("m8[us]"), zone


def _by_hour(cells: Sequence[str]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the text of each new hour or day, the row where it starts, and every row's microseconds into it.

    Whatever the form of the date, its minutes and seconds follow the first colon. They are read for many rows
    at once, so that only one row of each hour is left to be read by itself.
    """
    new, within = np.ones(len(cells), bool), np.zeros(len(cells), np.int64)
    for start in range(0, len(cells), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        try:
            text = np.frombuffer("\n".join([*cells[chunk], ""]).encode("ascii"), np.uint8)
        except UnicodeError:
            continue
        ends = np.flatnonzero(text == ord("\n"))
        lengths = np.diff(ends, prepend=-1)
        if len(ends) != len(new[chunk]):
            continue
        for length in np.flatnonzero(np.bincount(np.minimum(lengths, 64))[:64]):
            rows = np.flatnonzero(lengths == length)
            letters = np.lib.stride_tricks.sliding_window_view(text, int(length))[ends[rows] + 1 - length]
            found = _MINUTES.match(cells[start + rows[0]])
            if found:
                places = [place for place in range(found.start(1), found.end(1)) if found.string[place].isdigit()]
                marks = [place for place in range(found.start(1) - 1, found.end(1)) if place not in places]
                digits = letters[:, places] - np.uint8(ord("0"))
                hours, following = letters[:, found.start(1) - 3 : found.start(1) - 1], letters[:, found.end(1)]
                plain = (letters[:, marks] == letters[0, marks]).all(axis=1) & (digits < 10).all(axis=1)
                plain &= (digits[:, 0:4:2] < 6).all(axis=1) & (hours != np.frombuffer(b"24", np.uint8)).any(axis=1)
                plain &= ~np.isin(following, list(b"0123456789:.,")) & (letters[:, : marks[0]] != ord(":")).all(axis=1)
                within[start + rows] = np.round(digits @ _PLACE_VALUES[: len(places)]) * plain
                letters[np.ix_(plain, places)] = ord("0")
            same = (letters[1:] == letters[:-1]).all(axis=1) & (np.diff(rows) == 1)
            new[start + rows[1:][same]] = False
    starts, zeroed = np.flatnonzero(new), re.compile(r":\d\d(?::\d\d(?:[.,]\d+)?)?")
    hours = [zeroed.sub(":00:00", cells[row], count=1) if within[row] else cells[row] for row in starts.tolist()]
    return hours, starts, within


def _parse_each(cells: Sequence[str], order: str | None, notes: list[str]) -> tuple[np.ndarray, str]:
    rows, indices, clocks, offsets = [], [], [], []
    days: dict[str, int] = {}
    parsed: list[Day] = []
    first_rows = []
    for row, cell in enumerate(cells):
        if is_missing(cell):
            continue
        text, clock, offset = _split(cell) or ("", None, None)
        if text not in days:
            day = _day(text)
            if day is None or (clock or 0) > _DAY_US:
                raise CellError(row, "is not a date. Write it like 2024-03-31 14:30:00, or give --dt")
            days[text] = len(parsed)
            parsed.append(day)
            first_rows.append(row)
        rows.append(row)
        indices.append(days[text])
        clocks.append(clock or 0)
        offsets.append(offset)
    dates = np.full(len(cells), np.datetime64("NaT"), "M8[us]")
    # The year 0050 is not 2050.
    short_years = not any(re.search(r"(?<!\d)00\d\d(?!\d)", text) for text in days)
    dates[rows] = _calendar(parsed, first_rows, order, short_years, notes)[indices] + np.array(clocks, "m8[us]")
    distinct = set(offsets)
    if len(distinct) <= 1:
        return dates, _spell_zone(next(iter(distinct), None))
    if None in distinct:
        row = rows[offsets.index(None)]
        raise CellError(row, "has no time zone, while other rows have one. Give one to all rows or to none")
    dates[rows] -= np.array(offsets, "m8[m]")
    notes.append("The dates have several offsets from UTC, and were converted to UTC.")
    return dates, _spell_zone(0)


def parse_clock(cells: Sequence[str], notes: list[str], past_midnight: bool) -> np.ndarray:
    """Return times of day or elapsed times such as ``01:30:05.2`` in seconds, counting on if told."""
    hours, starts, within = _by_hour(cells)
    micro = np.full(len(hours), np.nan)
    for index, cell in enumerate(hours):
        if not is_missing(cell):
            parts = _split(cell)
            if parts is None or parts[0] or parts[1] is None:
                raise CellError(int(starts[index]), "is not a time of day. Write it like 14:30:00, or give --dt")
            micro[index] = parts[1]
    seconds = (np.repeat(micro, np.diff(starts, append=len(cells))) + within) / 1e6
    known = np.flatnonzero(np.isfinite(seconds))
    short = bool(known.size) and cells[known[0]].count(":") == 1
    stopwatch = short and any(mark in cells[known[0]] for mark in ".,")
    if short and past_midnight and not stopwatch:
        notes.append(f"Times such as {cells[known[0]].strip()} were read as hours and minutes.")
    if past_midnight and known.size > 1:
        turn = 3600 if stopwatch else 86400
        if seconds[known].max() <= turn and np.abs(np.diff(seconds[known])).max() >= 0.75 * turn:
            seconds[known] = np.unwrap(seconds[known], period=turn, discont=0.75 * turn)
    return seconds


def zone_offset(zone: str) -> np.timedelta64:
    """Return the offset that a zone such as ``-03:30`` spells."""
    return np.timedelta64(int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[4:])), "m")


def _spell_zone(minutes: int | None) -> str:
    if minutes is None:
        return ""
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _split(cell: str) -> tuple[str, int | None, int | None] | None:
    """Split into the text of the day, microseconds into it, and minutes east of UTC."""
    cell = " ".join(bare(cell).lower().split())
    if compact := _COMPACT.fullmatch(cell):
        cell = f"{compact[1]} {compact[2]}:{compact[3] or 0}:{compact[4] or 0}{compact[5]}"
    if ":" not in cell:
        return cell, None, None
    # C's asctime puts the year last: "Mon Mar 4 14:30:00 2024".
    if cell[0].isalpha():
        cell = re.sub(r" (\d\d:[\d:.]+(?: [a-z]+)?) (\d{4})$", r" \2 \1", cell)
    match = _TIME.search(cell)
    if match is None:
        return None
    first, second, third, fraction, half, zone, sign, zone_hours, zone_minutes = match.groups()
    hours, minutes, seconds = int(first), int(second), int(third or 0)
    day = cell[: match.start()].removesuffix(" at ").rstrip(" ,_")
    day = day[:-1] if day[-1:] == "t" and day[-2:-1].isdigit() else day
    if elapsed := re.fullmatch(r"(\d{1,6}) days?", day):
        day, hours = "", hours + 24 * int(elapsed[1])
    if minutes > 59 or seconds > 60 or (half and hours > 12):
        return None
    if fraction and third is None and not day:
        hours, minutes, seconds = 0, hours, minutes
    if half:
        hours = hours % 12 + 12 * (half == "p")
    offset = None if zone is None else 60 * _ZONES[zone]
    if sign:
        offset = int(sign + "1") * (60 * int(zone_hours) + int(zone_minutes or 0))
    micro = round(float("." + fraction[1:]) * 1e6) if fraction else 0
    return day, (3600 * hours + 60 * minutes + seconds) * 1_000_000 + micro, offset


def _day(text: str) -> Day | None:
    text = _WEEKDAY.sub("", text).strip()
    text = re.sub("[年月]", "-", text).rstrip("日-")
    if match := _NUMERIC_DAY.fullmatch(text):
        numbers = (int(match[1]), int(match[3]), int(match[4]))
        if len(match[1]) == 4:
            return numbers, ("ymd",)
        if len(match[1]) > 2 or len(match[4]) == 3:
            return None
        orders = ("dmy", "mdy") if len(match[4]) == 4 else ("dmy", "mdy", "ymd")
        # Nobody puts the month first between dots, unless told so by --date-order.
        return numbers, tuple(order + "?" * (match[2] == "." and order == "mdy") for order in orders)
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return (int(match[1]), int(match[2]), int(match[3])), ("ymd",)
    if match := re.fullmatch(r"(\d{4})[-/m](\d\d?)|(\d{4})(\d\d)", text):
        return (int(match[1] or match[3]), int(match[2] or match[4]), 1), ("ymd",)
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return (int(match[2]), int(match[1]), 1), ("ymd",)
    if match := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", text):
        return (int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1), ("ymd",)
    if match := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        try:
            return date.fromisocalendar(int(match[1]), int(match[2]), 1).timetuple()[:3], ("ymd",)
        except ValueError:
            return None
    words, digits = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or words[0] not in _MONTHS or not 1 <= len(digits) <= 2:
        return None
    if not re.fullmatch(r"[\w ,./'-]{1,32}", text) or max(map(len, digits)) not in (2, 4):
        return None
    month = _MONTHS[words[0]]
    if len(digits) == 1:
        return (int(digits[0]), month, 1), ("ymd" if len(digits[0]) == 4 else "my",)
    year, day = digits if len(digits[0]) == 4 else digits[::-1]
    return (int(year), month, int(day)), ("ymd",)


def _calendar(days: list[Day], rows: list[int], order: str | None, short_years: bool, notes: list[str]) -> np.ndarray:
    """Read all days in one order: the one that the user gave, or the only one that fits them all."""
    open_days = [i for i, (_, orders) in enumerate(days) if len(orders) > 1]
    if not open_days:
        dates = _read_days(days, rows, "ymd", short_years)
        # "Jan-20" is a month and a year only if the month is what changes from row to row.
        if len(days) > 1 and days[0][1] == ("my",) and np.median(abs(np.diff(dates.astype(int)))) > 200 * _DAY_US:
            raise CellError(rows[0], "lacks a year in four digits. Write it like 2024-03-31, or give --dt")
        return dates
    candidates = [order] if order else [o for o in days[open_days[0]][1] if not o.endswith("?")]
    readings, failures = {}, []
    for candidate in candidates:
        try:
            readings[candidate] = _read_days(days, rows, candidate, short_years)
        except CellError as error:
            failures.append(error)
    if not readings:
        failure = max(failures, key=lambda error: error.row)
        for other in ("dmy", "mdy", "ymd"):
            with suppress(CellError):
                _read_days(days, rows, other, short_years)
                failure = CellError(
                    failure.row, f"is not a date in the order {candidates[0]}. Give --date-order {other}"
                )
                break
        raise failure
    # Read as a year, the day of the month spreads a record over decades.
    if "ymd" in readings and any(np.ptp(other) < np.ptp(readings["ymd"]) for other in readings.values()):
        del readings["ymd"]
    (chosen, dates), *others = readings.items()
    if any((other != dates).any() for _, other in others):
        raise CellError(
            rows[open_days[0]],
            "could be read day first or month first. Give "
            + " or ".join(f"--date-order {candidate}" for candidate in readings),
        )
    notes.append(f"Dates were read {({'d': 'day', 'm': 'month', 'y': 'year'})[chosen[0]]} first.")
    return dates


def _read_days(days: list[Day], rows: list[int], order: str, short_years: bool) -> np.ndarray:
    places = [order.index(part) for part in "ymd"]
    table = [[numbers[place] for place in places] if len(orders) > 1 else numbers for numbers, orders in days]
    year, month, day = np.array(table, dtype=np.int64).reshape(-1, 3).T
    if short_years and (short := year < 100).any():
        # Two-digit years run on through 99 to 00, and the latest is no later than 2068.
        running = np.unwrap(year[short], period=100).astype(np.int64)
        year[short] = running + (2068 - running.max()) // 100 * 100
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1)
    wrong = (month < 1) | (month > 12) | (year > 9999) | (dates.astype("M8[M]") != months)
    if wrong.any():
        index = int(wrong.argmax())
        reason = f" in the order {order}" * (len(days[index][1]) > 1)
        raise CellError(rows[index], f"is not a date{reason}. Correct or delete that row, or give --dt")
    return dates.astype("M8[us]")
