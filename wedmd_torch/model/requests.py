"""Arguments of a model's methods, checked and taken from the user's units to working ones."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..data.arguments import as_times, by_name, has_time_index, is_list_of_arrays, parse
from ..data.checks import FitWarning, all_finite, as_tensor, to_double
from ..data.record import Record
from ..data.sample_form import SampleForm
from ..forecasters.base import Request
from ..forecasters.fitted import Fitted
from ..forecasters.forcing import EDGE, Forcing, GivenInputs, Piecewise, on_steps

# A forecast this many standard deviations from the mean of the data, and from its own start, has diverged.
DIVERGED = 30.0


def time_vector(fitted: Fitted, times: Any, epoch: int | None) -> Tensor:
    """``times`` as a non-empty float64 vector on the model's device."""
    vector = torch.atleast_1d(as_times("times", times, epoch)).to(fitted.channels.center.device)
    if vector.ndim != 1 or len(vector) == 0:
        raise ValueError(f"times must be a non-empty vector, got shape {tuple(vector.shape)}.")
    return vector


def state_windows(fitted: Fitted, x: Any, name: str) -> tuple[Tensor, torch.Size]:
    """States as windows of working channels ``(O, span, c)``, and their leading shape."""
    states = to_double(as_tensor(name, x), fitted.channels.center.device)
    channels, span = len(fitted.channels.center), fitted.lift.span
    if span > 1:
        if states.ndim < 2 or states.shape[-1] != channels or states.shape[-2] != span:
            raise ValueError(
                f"This model's state is a window of {span} samples, so {name} must be shaped (..., {span}, "
                f"{channels}), got {tuple(states.shape)}. Use forecast(times, history=samples) to continue fresh "
                "samples, or fit with delays=0."
            )
    elif torch.atleast_1d(states).shape[-1] != channels:
        raise ValueError(f"{name} must be shaped (..., {channels}), got {tuple(states.shape)}.")
    if states.numel() == 0 or not all_finite(states):
        raise ValueError(f"{name} is empty, or holds NaN or inf.")
    return fitted.channels.encode(states.reshape(-1, span, channels)), states.shape[: -2 if span > 1 else -1]


def working_inputs(fitted: Fitted, u: Any, rows: int) -> Tensor:
    """``u``, shaped ``(rows,)``, ``(rows, m)`` or ``(..., rows, m)``, in working units. NaN is passed on."""
    if fitted.input_channels is None:
        raise ValueError("u was given, but this model was fitted without control inputs.")
    inputs, size = (
        to_double(as_tensor("u", u), fitted.channels.center.device),
        len(fitted.input_channels.center),
    )
    if size == 1 and inputs.shape[-2:] != (rows, 1):
        inputs = inputs[..., None]
    if inputs.shape[-2:] != (rows, size) or bool(inputs.isinf().any()):
        raise ValueError(
            f"u must be finite and shaped ({rows}, {size}), a row for each time; got {tuple(inputs.shape)}."
        )
    return fitted.input_channels.encode(inputs)


def constant_inputs(fitted: Fitted, u: Any, leading: torch.Size) -> Tensor | None:
    """Input terms ``(O, ·)`` of inputs ``u`` ``(..., m)`` that are held constant; zero if ``u`` is None."""
    if fitted.input_channels is None:
        return None if u is None else working_inputs(fitted, u, 0)
    center = fitted.input_channels.center
    inputs = torch.zeros_like(center) if u is None else to_double(as_tensor("u", u), center.device)
    try:
        rows = inputs.expand(*leading, len(center)).reshape(-1, len(center))
    except RuntimeError:
        raise ValueError(f"u must be shaped {(*leading, len(center))}, got {tuple(inputs.shape)}.") from None
    windows = fitted.input_channels.encode(rows)[:, None].expand(-1, fitted.lift.span, -1)
    return fitted.lift.input_terms(windows)[:, -1]


def past_inputs(fitted: Fitted, u: Any, name: str, rows: int, leading: torch.Size) -> Tensor:
    """The user's inputs at ``rows`` samples of each state's window, as ``(O, rows, m)``."""
    assert fitted.input_channels is not None
    center = fitted.input_channels.center
    shape = (*leading, rows, len(center))
    if u is None:
        raise ValueError(f"With delays and inputs, past inputs matter: pass {name}=, shaped {shape}, oldest first.")
    inputs = to_double(as_tensor(name, u), center.device)
    inputs = inputs[..., None] if len(center) == 1 and inputs.shape[-2:] != shape[-2:] else inputs
    if inputs.shape not in (shape, shape[-2:]) or not all_finite(inputs):
        raise ValueError(f"{name} must be finite and shaped {shape}, oldest first; got {tuple(inputs.shape)}.")
    return inputs.expand(shape).reshape(-1, *shape[-2:])


def simulation_forcing(fitted: Fitted, u: Any, times: Tensor, leading: torch.Size, history_u: Any) -> Forcing | None:
    """The input of a simulation, from its samples at ``times`` and, with delays, at the samples before them."""
    lift, windows, dt = fitted.lift, fitted.windows, fitted.record.dt
    if history_u is not None and (lift.span == 1 or fitted.input_channels is None):
        raise ValueError("history_u is for a model with both delays and inputs. Leave it out.")
    if u is None and fitted.input_channels is None:
        return None
    if u is None:
        raise ValueError("This model has control inputs: pass u=, with one row for each of the times.")
    inputs = working_inputs(fitted, u, len(times))
    spacing = float(times.diff().median()) if len(times) > 1 else dt
    if not bool((times.diff() > 0).all()) or not 0 <= float(times[0]) <= 1.01 * max(dt, spacing):
        raise ValueError("With control inputs, times must rise from 0: the input is needed all the way.")
    if not all_finite(inputs):
        raise ValueError("u holds NaN. A simulation needs the input at every time.")
    if inputs.ndim > 2 and inputs.shape[:-2] != leading:
        raise ValueError(f"u has the leading shape {tuple(inputs.shape[:-2])}, and x0 has {tuple(leading)}.")
    _announce_sparse_inputs(fitted, times / dt, inputs)
    inputs = inputs.reshape(-1, *inputs.shape[-2:])
    if lift.span == 1 and not windows.is_discrete and windows.hold == "zero":
        ends = torch.cat([times, times[-1:] + spacing])
        return Piecewise.at(ends, torch.cat([inputs, inputs[:, -1:]], 1), windows)
    step = dt if lift.span > 1 or windows.is_discrete else min(dt, spacing) if spacing < 4 * dt else spacing / 4
    steps = torch.arange(math.ceil(float(times[-1]) / step - EDGE) + 1, dtype=times.dtype, device=times.device)
    inputs = on_steps(times / step, inputs, steps, windows.hold)
    if lift.span > 1 and fitted.input_channels is not None:
        past = fitted.input_channels.encode(past_inputs(fitted, history_u, "history_u", lift.span - 1, leading))
        inputs = torch.cat([past, inputs.expand(len(past), -1, -1)], 1)
    return Forcing.through(lift.input_terms(inputs), 0.0, step, windows)


def _announce_sparse_inputs(fitted: Fitted, positions: Tensor, inputs: Tensor) -> None:
    """Warn if ``inputs`` ``(..., Q, m)`` are given so rarely that the recorded input could not have been followed."""
    if len(positions) < 2 or fitted.windows.hold == "zero" or not bool(inputs.diff(dim=-2).any()):
        return
    recorded = fitted.record.longest.inputs
    lag = min(round(float(positions.diff().median())), len(recorded) // 2)
    if lag > 2 and bool(((recorded[lag:] - recorded[:-lag]).square().mean(0) > 0.7 * recorded.var(0)).any()):
        warnings.warn(
            f"u is given only about every {lag} samples, and is interpolated in between, but the recorded input "
            "changed a lot in that time. Give it at closer times.",
            FitWarning,
            stacklevel=5,
        )


def history_record(
    fitted: Fitted, names: list[str], epoch: int | None, form: SampleForm, y: Any, t: Any, u: Any, name: str = "history"
) -> tuple[Record, bool]:
    """Fresh samples on the model's grid and in its working units, and whether they are a batch."""
    time_name, input_name = ("t", "u") if name == "y" else ("history_times", "history_u")
    if (u is None) != (fitted.input_channels is None):
        raise ValueError(f"{input_name} must be given with {name} exactly when the model has control inputs.")
    tables = list(y) if is_list_of_arrays(y) else [y]
    if isinstance(t, str):
        if not all(t in getattr(table, "columns", ()) for table in tables):
            raise ValueError(f"{time_name}={t!r} names no column of {name}.")
        t, tables = [table[t] for table in tables], [table.drop(columns=t) for table in tables]
    elif t is None and all(
        has_time_index(item) and (item.index.dtype.kind == "f" or epoch is not None) for item in tables
    ):
        t = [table.index for table in tables]
    y = by_name(name, tables if is_list_of_arrays(y) else tables[0], names)
    parsed = parse(
        y, fitted.record.dt, t, u, name=name, time_name=time_name, form=form, epoch=epoch, differentiable=True
    )
    if t is not None and epoch is None and parsed.epoch is not None:
        raise TypeError(f"{time_name} holds dates, but the model was fitted on numeric times.")
    record = parsed.record
    inputs = fitted.input_channels
    sizes = (len(fitted.channels.center), len(inputs.center) if inputs else 0)
    found = (record.longest.values.shape[1], record.longest.inputs.shape[1])
    if found != sizes:
        raise ValueError(
            f"The model has {sizes[0]} channels and {sizes[1]} inputs; {name} has {found[0]} and {found[1]}."
        )
    device = fitted.channels.center.device
    return record.map(fitted.channels.encode, inputs.encode if inputs else lambda none: none.to(device)), parsed.batched


def forecast_requests(fitted: Fitted, record: Record, times: Any, u: Any, epoch: int | None) -> list[Request]:
    """One request for each trajectory of ``record``."""
    count = len(record.starts)
    vectors = list(times) if is_list_of_arrays(times) else [times] * count
    rows = len(time_vector(fitted, vectors[0], epoch))
    single = fitted.input_channels is not None and len(fitted.input_channels.center) == 1
    each = getattr(u, "ndim", 0) == 3 or (single and count > 1 and tuple(getattr(u, "shape", ())) == (count, rows))
    inputs = list(u) if each or is_list_of_arrays(u) else [u] * count
    if len(vectors) != count or len(inputs) != count:
        raise ValueError(f"Give times and u once for all {count} trajectories, or once for each.")
    requests = []
    for number, segments in enumerate(record.trajectories()):
        positions = (time_vector(fitted, vectors[number], epoch) - record.starts[number]) / record.dt
        positions = torch.where((positions - positions.round()).abs() < 1e-3, positions.round(), positions)
        if not segments:
            raise ValueError(f"Trajectory {number} has no samples to start from.")
        if record is fitted.record and fitted.truncated and float(positions.amin()) < segments[0].offset > 0:
            raise ValueError(
                "The model keeps only the end of a long record, from time "
                f"{record.starts[number] + segments[0].offset * record.dt:.10g}. Pass earlier samples as history=."
            )
        given = None
        if inputs[number] is not None:
            values = working_inputs(fitted, inputs[number], len(positions))
            if values.ndim != 2:
                raise ValueError(f"u must have one row for each time, got shape {tuple(values.shape)}.")
            known = ~values.isnan().any(1)
            at, index = positions[known].unique(return_inverse=True)
            given = GivenInputs(at, values.new_zeros(len(at), values.shape[1]).index_copy(0, index, values[known]))
            later = at > segments[-1].end - 1
            _announce_sparse_inputs(fitted, at[later], given.values[later])
            now = at == segments[-1].end - 1
            if fitted.windows.hold == "zero" and bool(now.any()):
                # A held input acts after its sample, so the last one is still open.
                last = segments[-1]
                segments = [*segments[:-1], replace(last, inputs=torch.cat([last.inputs[:-1], given.values[now]]))]
        requests.append(Request(segments, positions, given))
    return requests


def announce_divergence(fitted: Fitted, values: Tensor, start: Tensor) -> None:
    """Warn if ``values`` ``(..., d)`` left the range of the data and of the samples ``start`` ``(..., d)``."""
    center, scale = fitted.channels.center, fitted.channels.scale
    reach = (
        DIVERGED * scale + 3 * (start.detach().reshape(-1, len(center)) - center).abs().amax(0) + 1e-6 * center.abs()
    )
    reach = reach + 1e-6 * reach.amax() * (scale == 0)
    # One quick pass over everything settles the usual case.
    low, high = torch.aminmax(values.detach())
    if bool(((low >= center - reach) & (high <= center + reach)).all()):
        return
    if not bool(((values.detach() - center).abs() <= reach).all()):
        ending = "" if all_finite(values) else ", and is NaN or inf after it escapes"
        warnings.warn(
            f"The forecast diverges: it goes far outside the range of the data{ending}. Use a shorter horizon, or "
            "a start closer to the data.",
            FitWarning,
            stacklevel=4,
        )
