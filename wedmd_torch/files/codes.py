"""Tell a logger's code for "no reading", such as 99.00 or -9999, from a reading of that value.

The look of a number only makes it a suspect. The verdict comes from the other values of its column.
"""

from __future__ import annotations

import numpy as np

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 10) for decimals in range(4)]
_LARGE = [6999, 7999, 7777, 8888, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1,
          *(10.0**power for power in (20, *range(30, 39))), 9.9e37, 9.91e37, 9.96921e36, 3.4028235e38]  # fmt: skip
# Compared in single precision, in which many files hold them.
_SUSPECTS = np.unique(np.array([-999.25, *(sign * code for code in _NINES + _LARGE for sign in (1, -1))], np.float32))
_FIRST_ROWS = 5000


def find_codes(values: np.ndarray) -> tuple[list[float], list[float]]:
    """Return the values of a column ``(T,)`` that are codes, and those that stand apart but may be readings."""
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
        within = _SUSPECTS[(np.float32(low) <= _SUSPECTS) & (np.float32(high) >= _SUSPECTS)]
    suspects = [float(values[found.argmax()]) for code in within if (found := single == code).any()]
    if suspects and low == high:
        return suspects * (abs(low) >= 99), []
    # Any number can serve as a code. It then comes back exactly, at one end of the range.
    repeated = [end for end in (low, high) if end not in suspects and np.count_nonzero(values == end) > 2]
    if suspects or repeated:
        # Most suspects are reached by ordinary steps, which the first readings suffice to show.
        first = values[:_FIRST_ROWS][~np.isin(values[:_FIRST_ROWS], suspects + repeated)]
        first = first[~np.isnan(first)]
        ordinary = min(np.ptp(first), 2 * np.abs(np.diff(first)).max()) if len(first) > 1 else 0
        suspects, repeated = (
            [v for v in found if not _usual_jump(values, v) <= ordinary] for found in (suspects, repeated)
        )
    codes: list[float] = []
    doubts: list[float] = []
    if suspects or repeated:
        known = values[~np.isnan(values)]
        readings = ~np.isin(known, suspects)
        for value in suspects:
            if _stands_apart(known, value, readings):
                # A switch or a set point takes a few whole values, and 99 may be one of them.
                levels = np.unique(known[readings])
                few = len(levels) < 5 and not (levels % 1).any() and not _looks_deliberate(value)
                lone = abs(value) < 99 and np.count_nonzero(known == value) == 1
                (doubts if few or lone else codes).append(value)
        for value in repeated:
            others = ~np.isin(known, [*codes, value])
            if _stands_apart(known, value, others) and len(np.unique(known[others])) >= 8:
                impossible = value < 0 <= known[others].min() and value % 1 == 0
                (codes if impossible else doubts).append(value)
    return codes, doubts


def _usual_jump(values: np.ndarray, value: float) -> float:
    """Return the median distance from ``value`` to its neighbours in time, or NaN if it has none."""
    at = values == value
    borders = np.flatnonzero(at[:-1] != at[1:])[:_FIRST_ROWS]
    jumps = np.abs(values[borders + 1] - values[borders])
    return float(np.nanmedian(jumps)) if np.isfinite(jumps).any() else np.nan


def _looks_deliberate(code: float) -> bool:
    return code <= -99 or (code >= 999 and code not in (2**15 - 1, 2**16 - 1))


def _stands_apart(known: np.ndarray, value: float, is_reading: np.ndarray) -> bool:
    """Tell whether the readings never come near ``value``, or never move as fast as they would have to."""
    readings = known[is_reading]
    if not readings.size:
        return False
    low, high = readings.min(), readings.max()
    gap = max(low - value, value - high)
    steps = np.abs(np.diff(readings))
    resolution = steps.min(where=steps > 0, initial=high - low)
    if high - low <= resolution:
        # One or two levels say nothing of how far the quantity can move.
        return bool(gap > max(high - low, abs(value) / 2))
    at = known == value
    borders = np.flatnonzero((at[:-1] & is_reading[1:]) | (is_reading[:-1] & at[1:]))
    jumps = np.abs(known[borders + 1] - known[borders])
    # Were the jumps steps like any other, the largest step would as likely be among the others, which are more.
    leaps = 1 < len(jumps) <= len(steps) and np.median(jumps) > max(2 * steps.max(), 3 * resolution)
    # The range of a few readings understates that of the quantity.
    reach = min((high - low) * max(1, 100 / len(readings)), max(high - low, abs(value) / 2))
    return bool(leaps or gap > max(reach, 3 * resolution))
