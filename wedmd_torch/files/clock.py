"""What a time means: its unit, and the date at which it is zero."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

_DAY = 86400.0
_YEAR = 365.2425 * _DAY
SECONDS = {
    "fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0,
    "d": _DAY, "week": 7 * _DAY, "month": _YEAR / 12, "year": _YEAR,
}  # fmt: skip
_SPELLINGS = {
    "fs": "femtosecond", "ps": "picosecond", "ns": "nanosecond nsec", "µs": "us μs usec microsecond micro",
    "ms": "msec millisecond milli", "s": "sec second sek", "min": "minute", "h": "hr hour", "d": "day",
    "week": "w wk", "month": "mo", "year": "y yr",
}  # fmt: skip
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in [unit, *words.split()]}
_MONTHS = {"month": 1, "year": 12}
_TERM = r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*([^\W\d]+)\s*"
_MICROSECOND = np.timedelta64(1, "us")


def time_unit(word: str) -> str | None:
    """Return the key of ``SECONDS`` that a word such as ``Hours`` spells, if any."""
    word = word.strip().lower()
    return _UNITS.get(word) or (_UNITS.get(word[:-1]) if word.endswith("s") else None)


@dataclass(frozen=True)
class Clock:
    """The meaning of a recording's times. ``Clock(**asdict(clock))`` rebuilds it from JSON.

    Attributes:
        name: Heading of the time column.
        unit: A key of ``SECONDS``, or None if the file does not say.
        origin: ISO date and time at which the clock reads zero, or None for plain numbers.
            With an origin, ``month`` and ``year`` count calendar months, whatever their length.
        month_end: Calendar steps fall on the last day of each month.
        zone: The offset from UTC of the dates, such as ``+02:00``, or empty.
    """

    name: str = "time"
    unit: str | None = None
    origin: str | None = None
    month_end: bool = False
    zone: str = ""

    @classmethod
    def for_dates(cls, name: str, runs: list[np.ndarray], zone: str = "") -> Clock:
        """Choose origin and unit for runs of increasing ``datetime64[us]``, so that even dates stay even."""
        dates = np.concatenate(runs)
        origin = str(dates.min())
        steps = np.concatenate([np.diff(run) / _MICROSECOND for run in runs]) * 1e-6
        step = float(np.median(steps)) if steps.size else _DAY
        if steps.size and steps.min() > 24 * _DAY:
            months, days = dates.astype("M8[M]"), dates.astype("M8[D]")
            to_end = ((months + 1).astype("M8[D]") - days).astype(int)
            # Monthly means are dated the 14th to the 16th, and closing prices the last working day.
            fixed_day = np.ptp((days - months).astype(int)) <= 3
            # Steps of exactly 30 or 365 days are even already, and drift through the calendar.
            drifting = np.ptp(steps) == 0 and np.ptp(days - months).astype(int) > 0 and to_end.max() > 1
            if (fixed_day or to_end.max() <= 4) and not drifting:
                unit = "year" if np.ptp(months.astype(int) % 12) == 0 else "month"
                return cls(name, unit, origin, bool(to_end.max() <= 4 and np.median(to_end) == 1), zone)
        return cls(name, "s" if step < 60 else "h" if step < 0.9 * _DAY else "d", origin, False, zone)

    def from_dates(self, dates: np.ndarray) -> np.ndarray:
        """Convert ``datetime64`` to float64 times on this clock."""
        assert self.origin and self.unit
        origin = np.datetime64(self.origin, "us")
        if self.unit not in _MONTHS:
            return (dates - origin) / _MICROSECOND / (1e6 * SECONDS[self.unit])
        months = (dates.astype("M8[M]") - origin.astype("M8[M]")).astype(np.int64)
        days_off = (dates - self._after_months(months)) / _MICROSECOND / (1e6 * _DAY)
        fraction = np.where(np.abs(days_off) <= 4, 0, days_off * _DAY / SECONDS["month"])
        return (months + fraction) / _MONTHS[self.unit]

    def stamps(self, times: np.ndarray) -> np.ndarray:
        """Return times as the user knows them: ``datetime64[us]`` if the clock has dates, else unchanged."""
        times = np.asarray(times, dtype=float)
        if not (self.origin and self.unit):
            return times
        if self.unit not in _MONTHS:
            elapsed = np.round(times * SECONDS[self.unit] * 1e6).astype("m8[us]")
            return np.datetime64(self.origin, "us") + elapsed
        months = np.round(times * _MONTHS[self.unit], 6)
        whole = np.floor(months).astype(np.int64)
        start = self._after_months(whole)
        return start + (self._after_months(whole + 1) - start) * (months - whole)

    def labels(self, times: np.ndarray) -> list[str]:
        """Spell times for a file: ISO dates no finer than they need be, or numbers."""
        stamps = self.stamps(times)
        if not self.origin:
            # Fifteen digits hide the rounding in 0.1 + 0.2, unless they would merge two times.
            short = [f"{time:.15g}" for time in stamps]
            return short if len(set(short)) == len(set(stamps)) else [repr(time) for time in stamps.tolist()]
        for precision in ("s" if self.zone else "D", "s", "ms", "us"):
            rounded = (stamps + 2 * _MICROSECOND).astype(f"M8[{precision}]")
            if (np.abs(rounded - stamps) <= 2 * _MICROSECOND).all() and precision != "us":
                stamps = rounded
                break
        return [text.replace("T", " ") + self.zone for text in np.datetime_as_string(stamps)]

    def duration(self, text: str, flag: str) -> float:
        """Convert ``12.5``, ``36h`` or ``1d 12h`` to this clock's unit. ``flag`` names it in errors."""
        try:
            length = float(text)
        except ValueError:
            terms = re.findall(_TERM, text) if re.fullmatch(f"(?:{_TERM})+", text[:100]) else []
            units = [time_unit(word) for _, word in terms]
            if not terms or None in units:
                raise ValueError(
                    f"{flag} {text!r} is not a duration. Give a number, alone or followed by one of "
                    f"{', '.join(SECONDS)}."
                ) from None
            if self.unit is None:
                raise ValueError(
                    f"{flag} {text!r} has a unit, but the unit of {self.name!r} is not known. "
                    "Give a plain number, or fit with --time-unit."
                ) from None
            seconds = sum(float(n) * SECONDS[str(unit)] for (n, _), unit in zip(terms, units, strict=True))
            length = seconds / SECONDS[self.unit]
        if not 0 < length < np.inf:
            raise ValueError(f"{flag} must be positive and finite, not {text}.")
        return length

    def span(self, length: float, digits: int = 4) -> str:
        """Spell a length of time in the unit that suits its size, such as ``12.42 h``."""
        if self.unit is None or not np.isfinite(length) or length == 0:
            return f"{length:.{digits}g}"
        seconds = abs(length) * SECONDS[self.unit]
        unit = self.unit
        if not 0.9995 <= abs(length) < 1000:
            fitting = [u for u in SECONDS if u not in ("week", "month") and seconds >= 0.9995 * SECONDS[u]]
            unit = fitting[-1] if fitting else "fs"
        number = f"{length * SECONDS[self.unit] / SECONDS[unit]:.{digits}g}"
        return f"{number} {unit}" + ("s" if unit in ("week", "month", "year") and number != "1" else "")

    @property
    def label(self) -> str:
        """The heading, with the unit where the heading does not hold it."""
        said = any(time_unit(word) == self.unit for word in re.findall(r"[^\W\d_]+", self.name))
        return self.name if self.origin or self.unit is None or said else f"{self.name} ({self.unit})"

    def _after_months(self, count: np.ndarray) -> np.ndarray:
        origin = np.datetime64(str(self.origin), "us")
        month, day = origin.astype("M8[M]"), origin.astype("M8[D]")
        last_day = (month + count + 1).astype("M8[D]") - 1
        same_day = np.minimum((month + count).astype("M8[D]") + (day - month), last_day)
        return (last_day if self.month_end else same_day) + (origin - day)
