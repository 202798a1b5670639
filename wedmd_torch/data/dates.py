"""Dates and durations as seconds.

An int64 of nanoseconds spans only 584 years, and a difference of two only 292. Here whole seconds and the
nanoseconds beyond them are kept apart, and an epoch is a Python int, which has no limit.
"""

from datetime import UTC, date, timedelta
from typing import Any

import numpy as np

_BILLION = 10**9
_FINE_UNITS = {"ms": 10**3, "us": 10**6, "ns": _BILLION}


def as_stamps(value: Any) -> np.ndarray | None:
    """``value`` as ``datetime64`` in UTC or as ``timedelta64``, in its own resolution. None if it holds neither."""
    dtype = getattr(value, "dtype", None)
    kind = getattr(dtype, "kind", None)
    if kind in ("m", "M") and not isinstance(value, np.generic):
        # A pandas type with a time zone has the plain type as its base.
        return np.asarray(value, dtype=getattr(dtype, "base", None))
    # Pandas holds dates as objects where they are out of its range.
    items = np.ravel(value) if kind == "O" else value if isinstance(value, list | tuple) else [value]
    if not len(items) or not all(map(_is_stamp, items)):
        return None
    stamps = [_as_stamp(item) for item in items]
    # NumPy joins resolutions in the finest one, and wraps round where that is too short.
    joined = np.array(stamps)
    if joined.dtype.kind not in "mM":
        return None
    coarse = np.array([stamp.astype(f"{joined.dtype.kind}8[us]") for stamp in stamps])
    if np.datetime_data(joined.dtype)[0] == "ns" and (joined.astype(coarse.dtype) != coarse).any():
        joined = coarse
    return joined.reshape(np.shape(value) if kind == "O" else -1)


def nanoseconds(stamp: np.ndarray) -> int:
    """The first of some dates, in nanoseconds since 1970."""
    whole, rest = _split(stamp.ravel()[:1])
    return int(whole[0]) * _BILLION + int(rest[0])


def seconds(stamps: np.ndarray, epoch: int) -> np.ndarray:
    """Float64 seconds from ``epoch``, in nanoseconds since 1970, to each date. NaT gives NaN."""
    whole, rest = _split(stamps)
    epoch_whole, epoch_rest = divmod(epoch, _BILLION)
    if abs(epoch_whole) >= 2**62:
        raise ValueError(f"The date of time 0, {epoch} ns after 1970, is out of range.")
    whole, rest = whole - epoch_whole, rest - epoch_rest
    # One rounding while the nanoseconds are exact in float64. Past that, whole seconds must stay whole.
    near = np.abs(whole) < 2**53 // _BILLION
    return np.where(np.isnat(stamps), np.nan, np.where(near, (whole * 1e9 + rest) / 1e9, whole + rest / 1e9))


def as_dates(times: np.ndarray, epoch: int) -> np.ndarray:
    """The dates at float64 seconds after ``epoch``: in nanoseconds where those reach, else in microseconds."""
    epoch_whole, epoch_rest = divmod(epoch, _BILLION)
    whole = np.floor(times).astype(np.int64)
    rest = np.round((times - whole) * 1e9).astype(np.int64) + epoch_rest
    unit = "ns" if np.abs(whole + epoch_whole).max() < 2**63 // _BILLION - 2 else "us"
    return ((whole + epoch_whole) * _FINE_UNITS[unit] + rest // (_BILLION // _FINE_UNITS[unit])).astype(f"M8[{unit}]")


def _split(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unit, multiple = np.datetime_data(stamps.dtype)
    if unit in ("ps", "fs", "as") or (unit in _FINE_UNITS and multiple > 1):
        return _split(stamps.astype(f"{stamps.dtype.kind}8[{unit if unit in _FINE_UNITS else 'ns'}]"))
    if unit in _FINE_UNITS:
        whole, rest = np.divmod(stamps.astype(np.int64), _FINE_UNITS[unit])
        return whole, rest * (_BILLION // _FINE_UNITS[unit])
    whole = stamps.astype(f"{stamps.dtype.kind}8[s]").astype(np.int64)
    return whole, np.zeros_like(whole)


def _is_stamp(item: Any) -> bool:
    return isinstance(item, date | timedelta | np.datetime64 | np.timedelta64) or type(item).__name__ == "Period"


def _as_stamp(item: Any) -> Any:
    if type(item).__name__ == "Period":
        # The start of a pandas Period, by way of seconds: its own start_time is in nanoseconds.
        fine = item.freqstr.lstrip("0123456789") in _FINE_UNITS
        return item.start_time.to_numpy() if fine else np.datetime64(item.asfreq("s", "start").ordinal, "s")
    if hasattr(item, "to_numpy"):
        return item.to_numpy()
    if getattr(item, "tzinfo", None):
        item = item.astimezone(UTC).replace(tzinfo=None)
    return np.timedelta64(item) if isinstance(item, timedelta | np.timedelta64) else np.datetime64(item)
