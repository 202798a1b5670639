"""The forms in which users pass samples, times and inputs, checked at the door."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import all_finite, as_tensor, double_device, positive, to_double
from .dates import as_stamps, nanoseconds, seconds
from .gridding import Trajectory, evenly_sampled
from .record import Record, Segment
from .sample_form import SampleForm, looks_like_frames, time_first

MAX_CHANNELS = 100_000
_PLAIN = SampleForm()


@dataclass(frozen=True)
class Parsed:
    """A record, and what is needed to answer in the form in which it was given.

    ``epoch`` is the date of time 0, in nanoseconds since 1970, if the times were dates. ``doubts`` are warnings.
    """

    record: Record
    batched: bool
    dtype: torch.dtype
    device: torch.device
    names: list[str] | None
    input_names: list[str] | None
    epoch: int | None
    notes: list[str]
    form: SampleForm = field(default=SampleForm(), kw_only=True)
    doubts: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Excerpt(Parsed):
    """Checked samples that may be too many to hold on the device, as training hands them to ``fit``.

    ``record`` is the part that a model keeps, and is all of them unless ``truncated``. ``groups`` gives all segments,
    on any device, for the equations. ``decodes_delays`` is that of ``Lift``.
    """

    groups: Callable[[], Iterable[list[Segment]]]
    truncated: bool
    decodes_delays: bool


def parse(
    y: Any,
    dt: float | None,
    t: Any,
    u: Any,
    *,
    name: str = "y",
    time_name: str = "t",
    epoch: int | None = None,
    differentiable: bool = False,
    form: SampleForm | None = _PLAIN,
    sample_shape: Any = None,
) -> Parsed:
    """Check samples ``y`` with their times ``t`` and inputs ``u``, and put them on a grid of step ``dt``.

    Either of ``dt`` and ``t`` may be None. A table's ``t`` may name one of its columns. Only a ``differentiable``
    record keeps the graphs of ``y`` and ``u``. If ``form`` is None, it follows from the samples and ``sample_shape``.
    """
    listed = is_list_of_arrays(y)
    axes = form.axes if form else tuple(time_first(y[0] if listed else y)[2])
    tables, indexes, sizes = map(list, zip(*(time_first(item, axes) for item in (y if listed else [y])), strict=True))
    sample_shape, ignored = (tuple(sizes[0].values()) or None) if sample_shape is None else sample_shape, []
    indexes = [table.index if has_time_index(table) else index for table, index in zip(tables, indexes, strict=True)]
    if isinstance(t, str):
        if not all(t in getattr(table, "columns", ()) for table in tables):
            raise ValueError(f"{time_name}={t!r} names no column of {name}.")
        t, tables = [table[t] for table in tables], [table.drop(columns=t) for table in tables]
    elif (
        t is None and all(index is not None for index in indexes) and (dt is None or indexes[0].dtype.kind not in "iu")
    ):
        if dt is None or all(_has_step(index, positive("dt", dt)) for index in indexes):
            t = indexes if listed else indexes[0]
        else:
            ignored = ["The index of the table does not have the step dt, so it is ignored: time starts at 0."]
    if dt is None and t is None:
        raise ValueError("Give dt (the sampling step) or t (the sample times). dt=1 counts in samples.")
    names = _column_names(tables, name)
    arrays = [as_tensor(name, table, complex_too=True) for table in tables]
    doubts = _frame_doubts(arrays[0]) if form is None and sample_shape is None else ()
    form = form or replace(SampleForm.of(arrays, listed, sample_shape), axes=axes)
    values, batched = _trajectories(name, [form.flat(name, array) for array in arrays], listed)
    device = values[0].device
    dtype = torch.float64 if any(part.dtype == torch.float64 for part in values) else torch.float32
    values = [part.to(double_device(device)) for part in values]
    inputs, input_names = _inputs(u, values)
    if not differentiable:
        values, inputs = ([part.detach() for part in parts] for parts in (values, inputs))
    clocks, epoch = _clocks(time_name, t, values, epoch)
    trajectories = [Trajectory(y, u, *clock) for y, u, clock in zip(values, inputs, clocks, strict=True)]
    record, notes = evenly_sampled(trajectories, None if dt is None else positive("dt", dt))
    return Parsed(record, batched, dtype, device, names, input_names, epoch, ignored + notes, form=form, doubts=doubts)


def _frame_doubts(array: Tensor) -> tuple[str, ...]:
    if array.ndim != 3 or not looks_like_frames(array.detach().real):
        return ()
    runs, rows, columns = array.shape
    return (
        f"y was read as {runs} trajectories of {rows} samples, but looks like {runs} frames. If it is, pass "
        f"sample_shape=({rows}, {columns}); if not, sample_shape=({columns},) ends this warning.",
    )


def has_time_index(table: Any) -> bool:
    """Whether ``table`` is a pandas table whose index holds times, as opposed to row numbers or labels."""
    return hasattr(table, "iloc") and (table.index.dtype.kind == "f" or as_stamps(table.index[:1]) is not None)


def _has_step(index: Any, dt: float) -> bool:
    return len(index) < 2 or abs(float(as_times("The index", index, 0).diff().median()) / dt - 1) < 0.1


def by_name(name: str, table: Any, columns: list[str]) -> Any:
    """The ``columns`` of a table that has them, in that order. Anything without those names is read by position."""
    if is_list_of_arrays(table):
        return [by_name(name, item, columns) for item in table]
    if not hasattr(table, "iloc"):
        return table
    labels = {str(label): label for label in (table.columns if table.ndim == 2 else table.index[: len(columns) + 1])}
    missing = [column for column in columns if column not in labels]
    if missing and len(missing) < len(columns):
        raise ValueError(f"{name} has some of the model's columns, but not {missing}.")
    return table if missing else table[[labels[column] for column in columns]]


def is_list_of_arrays(value: Any) -> bool:
    """Whether ``value`` holds one array for each trajectory, as opposed to being nested numbers."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(getattr(item, "ndim", 0) >= 1 for item in value)


def as_times(name: str, value: Any, epoch: int | None) -> Tensor:
    """Finite float64 times. Durations become seconds, and dates seconds since ``epoch``."""
    if not isinstance(value, Tensor):
        stamps = as_stamps(value)
        if stamps is not None:
            if stamps.dtype.kind == "M" and epoch is None:
                raise TypeError(f"{name} holds dates, but the model was fitted on numeric times.")
            value = seconds(stamps, (epoch or 0) if stamps.dtype.kind == "M" else 0)
    times = to_double(as_tensor(name, value).detach())
    if not all_finite(times):
        raise ValueError(f"{name} holds NaN or inf at position {int((~times.isfinite()).flatten().nonzero()[0])}.")
    return times


def _column_names(tables: Sequence[Any], name: str) -> list[str] | None:
    def names_of(table: Any) -> list[str] | None:
        if hasattr(table, "columns"):
            for column, dtype in zip(table.columns, table.dtypes, strict=True):
                if getattr(dtype, "kind", "f") in "mM":
                    raise TypeError(f"Column {column!r} of {name} holds times. Pass t={column!r}, or drop it.")
            return [str(column) for column in table.columns]
        return [str(table.name)] if hasattr(table, "iloc") and table.name is not None else None

    found = [names for names in map(names_of, tables) if names]
    for names in found:
        if names != found[0]:
            raise ValueError(f"The tables in {name} have different columns: {found[0]} and {names}.")
    return found[0] if found else None


def _trajectories(name: str, tables: Sequence[Any], listed: bool) -> tuple[list[Tensor], bool]:
    """One ``(T, d)`` tensor for each trajectory, and whether they came as a batch."""
    arrays = [as_tensor(name, table) for table in tables]
    for array in arrays:
        if not 1 <= array.ndim <= (2 if listed else 3):
            raise ValueError(
                f"{name} must be shaped (T,), (T, d) or (B, T, d), or be a list of (T, d); got {tuple(array.shape)}."
            )
        if array.numel() == 0:
            raise ValueError(f"Too few samples: {name} is empty, with shape {tuple(array.shape)}.")
    stacked = arrays[0].ndim == 3
    parts = list(arrays[0]) if stacked else [array[:, None] if array.ndim == 1 else array for array in arrays]
    if parts[0].shape[1] > MAX_CHANNELS:
        raise ValueError(f"{name} has {parts[0].shape[1]} channels, past the limit of {MAX_CHANNELS}. Rows are time.")
    for number, part in enumerate(parts):
        where = f"trajectory {number} of {name}" if len(parts) > 1 else name
        if part.shape[1] != parts[0].shape[1]:
            raise ValueError(f"{where} has {part.shape[1]} channels, but trajectory 0 has {parts[0].shape[1]}.")
        if part.device != parts[0].device:
            raise ValueError(f"{where} is on {part.device}, but trajectory 0 is on {parts[0].device}.")
        if not all_finite(part):
            if bool(part.isinf().any()):
                row, channel = part.isinf().nonzero()[0].tolist()
                raise ValueError(f"{where} holds inf in row {row}, channel {channel}. Mark missing values with NaN.")
            if bool(part.isnan().all(0).any()):
                raise ValueError(f"Channel {int(part.isnan().all(0).nonzero()[0])} of {where} is all NaN.")
    return parts, stacked or listed


def _inputs(u: Any, values: list[Tensor]) -> tuple[list[Tensor], list[str] | None]:
    if u is None:
        return [part[:, :0] for part in values], None
    listed = is_list_of_arrays(u)
    tables = [time_first(item)[0] for item in (u if listed else [u])]
    names = _column_names(tables, "u")
    if not listed and len(values) > 1 and tuple(getattr(u, "shape", ())) == (len(values), len(values[0])):
        tables = [as_tensor("u", u)[..., None]]
    inputs, batched = _trajectories("u", tables, listed)
    inputs = inputs if batched else inputs * len(values)
    if [len(part) for part in inputs] != [len(part) for part in values]:
        lengths = [[len(part) for part in parts[:4]] for parts in (inputs, values)]
        raise ValueError(f"u must have one row for each sample, but has lengths {lengths[0]} for {lengths[1]}.")
    return [part.to(values[0].device) for part in inputs], names


def _clocks(
    name: str, t: Any, values: list[Tensor], epoch: int | None
) -> tuple[list[tuple[Tensor | None, float]], int | None]:
    """The times of each trajectory with their rounding error, and the epoch of dates."""
    if t is None:
        return [(None, 0.0)] * len(values), epoch
    several = is_list_of_arrays(t) or (getattr(t, "ndim", 1) == 2 and t.shape[1] > 1)
    given = list(t) if several else [t] * len(values)
    if len(given) != len(values):
        raise ValueError(f"{name} has times for {len(given)} trajectories, but there are {len(values)}.")
    if epoch is None:
        dates = [stamps for stamps in map(as_stamps, given) if stamps is not None and stamps.dtype.kind == "M"]
        known = [stamps[~np.isnat(stamps)] for stamps in dates]
        epoch = min((nanoseconds(stamps) if stamps.size else 0 for stamps in known), default=None)
    clocks: list[tuple[Tensor | None, float]] = []
    for number, (clock, part) in enumerate(zip(given, values, strict=True)):
        times = as_times(name, clock, epoch).to(part.device)
        where = f"{name} of trajectory {number}" if len(values) > 1 else name
        if times.shape not in ((len(part),), (len(part), 1)):
            raise ValueError(f"{where} must hold one time for each of {len(part)} samples, got {tuple(times.shape)}.")
        times = times.flatten()
        if not bool((times.diff() > 0).all()):
            row = int((times.diff() <= 0).nonzero()[0]) + 1
            raise ValueError(
                f"{where} must be strictly increasing, but row {row} ({float(times[row]):.10g}) is not later than "
                f"row {row - 1} ({float(times[row - 1]):.10g}). Sort the rows, or pass trajectories as a list."
            )
        single = getattr(clock, "dtype", None) in (torch.float32, np.dtype(np.float32))
        clocks.append(
            (
                times,
                torch.finfo(torch.float32 if single else torch.float64).eps * 2 * float(times.abs().amax()),
            )
        )
    return clocks, epoch
