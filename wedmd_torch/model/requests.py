"""Arguments of a model's methods, checked and taken from the user's units to working ones."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.arguments import as_times, is_list_of_arrays
from ..data.checks import all_finite, announce, as_tensor, to_double
from ..forecasters.base import Request
from ..forecasters.fitted import Fitted
from ..forecasters.forcing import EDGE, Forcing, GivenInputs, Piecewise, on_steps
from .histories import Alike

# A forecast this many standard deviations from the mean of the data, and from its own start, has diverged.
DIVERGED = 30.0
# About so many values are held at once for a batch of trajectories. A larger batch is forecast in parts.
BATCH_VALUES = {"cpu": 1 << 24}
ACCELERATOR_BATCH_VALUES = 1 << 27


class Batch(NamedTuple):
    """One ``request`` for the trajectories of these ``numbers``."""

    numbers: list[int]
    request: Request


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
        announce(
            f"u is given only about every {lag} samples, and is interpolated in between, but the recorded input "
            "changed a lot in that time. Give it at closer times."
        )


def forecast_batches(fitted: Fitted, groups: list[Alike], times: Any, u: Any, epoch: int | None) -> list[Batch]:
    """The trajectories of ``groups`` in as few requests as their ``times`` and inputs ``u`` allow."""
    count = sum(len(group.numbers) for group in groups)
    vectors = list(times) if is_list_of_arrays(times) else [times] * count
    checked = {id(vector): vector for vector in vectors}
    checked = {key: time_vector(fitted, vector, epoch) for key, vector in checked.items()}
    vectors = [checked[id(vector)] for vector in vectors]
    single = fitted.input_channels is not None and len(fitted.input_channels.center) == 1
    shape = tuple(getattr(u, "shape", ()))
    if len(shape) == 3 or (single and count > 1 and shape == (count, len(vectors[0]))):
        u = list(to_double(as_tensor("u", u), vectors[0].device))
    each = is_list_of_arrays(u)
    if len(vectors) != count or (each and len(u) != count):
        raise ValueError(f"Give times and u once for all {count} trajectories, or once for each.")
    batches = []
    for group in groups:
        for rows, positions in _by_positions(fitted, group, vectors):
            numbers, request = [group.numbers[row] for row in rows], Request(group.segments, positions)
            if len(rows) < len(group.numbers):
                request = request.of(rows)
            if u is None:
                batches.append(Batch(numbers, request))
                continue
            values = _stacked_inputs(fitted, [u[number] for number in numbers] if each else [u], len(positions))
            batches += _driven(fitted, Batch(numbers, request), values.expand(len(rows), -1, -1))
    return [part for batch in batches for part in _affordable(fitted, batch)]


def _by_positions(fitted: Fitted, group: Alike, vectors: list[Tensor]) -> list[tuple[list[int], Tensor]]:
    """The rows of ``group`` that are asked about the same positions, and those."""
    clocks: dict[Any, tuple[list[int], Tensor]] = {}
    for row, (number, start) in enumerate(zip(group.numbers, group.starts, strict=True)):
        if (key := (id(vectors[number]), start)) not in clocks:
            positions = (vectors[number] - start) / fitted.record.dt
            whole = positions.round()
            clocks[key] = [], torch.where((positions - whole).abs() < 1e-3, whole, positions)
        clocks[key][0].append(row)
    if len(clocks) == 1:
        return list(clocks.values())
    merged: dict[bytes, tuple[list[int], Tensor]] = {}
    for rows, positions in clocks.values():
        merged.setdefault(positions.cpu().numpy().tobytes(), ([], positions))[0].extend(rows)
    return [(sorted(rows), positions) for rows, positions in merged.values()]


def _stacked_inputs(fitted: Fitted, inputs: list[Any], rows: int) -> Tensor:
    """``working_inputs`` of several trajectories, ``(O, rows, m)``."""
    items = [to_double(as_tensor("u", item), fitted.channels.center.device) for item in inputs]
    shapes = {item.shape: item for item in items}
    for item in shapes.values():
        if working_inputs(fitted, item, rows).ndim != 2:
            raise ValueError(f"u must have one row for each time, got shape {tuple(item.shape)}.")
    stacked = torch.stack(items if len(shapes) == 1 else [item.reshape(rows, -1) for item in items])
    return working_inputs(fitted, stacked.reshape(len(items), rows, -1), rows)


def _driven(fitted: Fitted, batch: Batch, values: Tensor) -> Iterator[Batch]:
    """``batch`` under the inputs ``values`` ``(O, Q, m)``. Trajectories that lack them at different times part."""
    (numbers, request), known = batch, ~values.isnan().any(2)
    if not bool((known == known[0]).all()):
        for row, number in enumerate(numbers):
            yield from _driven(fitted, Batch([number], request.of([row])), values[row : row + 1])
        return
    known = known[0].nonzero()[:, 0]
    at, index = request.positions[known].unique(return_inverse=True)
    values = values.new_zeros(len(values), len(at), values.shape[2]).index_copy(1, index, values[:, known])
    past = int((at <= request.last).sum())
    _announce_sparse_inputs(fitted, at[past:], values[:, past:])
    *earlier, last = request.segments
    if fitted.windows.hold == "zero" and past and float(at[past - 1]) == request.last:
        # A held input acts after its sample, so the last one is still open.
        last = replace(last, inputs=torch.cat([last.inputs[:, :-1], values[:, past - 1 : past]], 1))
    yield Batch(numbers, Request([*earlier, last], request.positions, GivenInputs(at, values)))


def _affordable(fitted: Fitted, batch: Batch) -> list[Batch]:
    """``batch`` in parts that fit in memory."""
    (numbers, request), (terms, states) = batch, fitted.operator.drift.shape
    # Unless the dynamics are linear, each sample has a Jacobian of its own.
    jacobian = terms if fitted.lift.bilinear else states + 1 if fitted.settings.forecaster.uses_drift else 1
    samples = max(sum(map(len, request.segments)), fitted.lift.span, *(each.span for each in fitted.predictors))
    each = (samples + len(request.positions)) * terms * jacobian
    size = max(1, BATCH_VALUES.get(request.positions.device.type, ACCELERATOR_BATCH_VALUES) // each)
    if len(numbers) <= size:
        return [batch]
    parts = [slice(first, first + size) for first in range(0, len(numbers), size)]
    return [Batch(numbers[part], request.of(part)) for part in parts]


def announce_divergence(fitted: Fitted, values: Tensor, start: Tensor) -> None:
    """Warn if ``values`` ``(O, Q, d)`` left the range of the data and of their samples ``start`` ``(O or 1, ·, d)``."""
    center, scale = fitted.channels.center, fitted.channels.scale
    reach = DIVERGED * scale + 3 * (start.detach() - center).abs().amax(1, keepdim=True) + 1e-6 * center.abs()
    # A decoder gives a constant channel back only as well as any other.
    reach = torch.where(scale == 0, reach.amax(2, keepdim=True), reach)
    # One quick pass over everything settles the usual case.
    low, high = torch.aminmax(values.detach())
    if bool(((low >= center - reach) & (high <= center + reach)).all()):
        return
    if not bool(((values.detach() - center).abs() <= reach).all()):
        ending = "" if all_finite(values) else ", and is NaN or inf after it escapes"
        announce(
            f"The forecast diverges: it goes far outside the range of the data{ending}. Use a shorter horizon, or "
            "a start closer to the data."
        )
