"""The samples that forecasts start from: fresh ones or the fitted record, in batches that have the same steps."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.arguments import by_name, has_time_index, is_list_of_arrays, parse
from ..data.checks import all_finite, as_tensor
from ..data.record import Record, Segment
from ..data.sample_form import SampleForm
from ..forecasters.fitted import Fitted


class Alike(NamedTuple):
    """The trajectories of these ``numbers``, along a leading axis of ``segments``. Their clocks begin at ``starts``."""

    numbers: list[int]
    starts: list[float]
    segments: list[Segment]


def grouped(record: Record) -> list[Alike]:
    """The trajectories of ``record``, by the steps at which they have samples."""
    trajectories = record.trajectories()
    layouts: dict[Any, list[int]] = {}
    for number, segments in enumerate(trajectories):
        if not segments:
            raise ValueError(f"Trajectory {number} has no samples to start from.")
        layouts.setdefault(tuple((part.offset, part.end) for part in segments), []).append(number)

    def joined(*parts: Segment) -> Segment:
        values, inputs = _stack([part.values for part in parts]), _stack([part.inputs for part in parts])
        return Segment(values, inputs, offset=parts[0].offset)

    return [
        Alike(numbers, [record.starts[n] for n in numbers], list(map(joined, *(trajectories[n] for n in numbers))))
        for numbers in layouts.values()
    ]


class Histories(NamedTuple):
    """Reads fresh samples for ``fitted``, whose channels have ``names`` and come in ``form``."""

    fitted: Fitted
    names: list[str]
    epoch: int | None
    form: SampleForm

    def record(self, y: Any, t: Any, u: Any, name: str) -> tuple[Record, bool]:
        """The samples on the model's grid and in its working units, and whether they are a batch."""
        record, batched = self._parsed(y, t, u, name)
        return record.map(self.fitted.channels.encode, self._encode_inputs), batched

    def groups(self, y: Any, t: Any, u: Any) -> tuple[list[Alike], bool]:
        """``record``, ``grouped``. Complete arrays on one clock are never taken apart, so any number costs as one."""
        samples = _complete("history", y, self.form) if t is None or _is_vector(t) else None
        if samples is not None and (inputs := _complete_inputs(u, samples)) is not None:
            batched = is_list_of_arrays(y) or y.ndim == 2 + (len(self.form.shape) or 1)
            # The first trajectory stands for all in the checks of the clock and the channels.
            first, _ = self._parsed(y[0] if batched else y, t, None if u is None else inputs[0], "history")
            if not first.interpolated and len(first.longest) == samples.shape[1]:
                whole = Segment(self.fitted.channels.encode(samples), self._encode_inputs(inputs))
                return [Alike(list(range(len(samples))), first.starts * len(samples), [whole])], batched
        record, batched = self.record(y, t, u, "history")
        return grouped(record), batched

    def _encode_inputs(self, u: Tensor) -> Tensor:
        inputs = self.fitted.input_channels
        return inputs.encode(u) if inputs else u.to(self.fitted.channels.center.device)

    def _parsed(self, y: Any, t: Any, u: Any, name: str) -> tuple[Record, bool]:
        fitted, names, epoch, form = self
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
        return record, parsed.batched


def _stack(parts: list[Tensor]) -> Tensor:
    return torch.stack(parts) if len(parts) > 1 else parts[0][None]


def _is_array(x: Any) -> bool:
    """Whether ``x`` is just numbers, with no labels, times or mask."""
    return isinstance(x, Tensor) or type(x) is np.ndarray


def _is_vector(t: Any) -> bool:
    return not isinstance(t, str) and not is_list_of_arrays(t) and getattr(t, "ndim", 1) == 1


def _complete(name: str, x: Any, form: SampleForm) -> Tensor | None:
    """``x`` as ``(B, T, d)``, if it is one array or a list of like ones, and all finite."""
    listed = is_list_of_arrays(x)
    items = x if listed else [x]
    if not all(map(_is_array, items)) or len({(a.shape, a.dtype, getattr(a, "device", None)) for a in items}) > 1:
        return None
    axes = items[0].ndim - (len(form.shape) or 1)
    if not (0 if not form.shape else 1) <= axes <= 2 - listed:
        return None
    array = as_tensor(name, x, complex_too=True)
    array = array[..., None] if axes == 0 else array
    array = form.flat(name, array if listed or axes == 2 else array[None])
    return array if array.numel() and all_finite(array) else None


def _complete_inputs(u: Any, samples: Tensor) -> Tensor | None:
    """The same for the inputs of ``samples``, which may share theirs."""
    if u is None:
        return samples[..., :0]
    if _is_array(u) and len(samples) > 1 and u.shape == samples.shape[:2]:
        u = u[..., None]
    inputs = _complete("u", u, SampleForm())
    count = len(samples) if is_list_of_arrays(u) or getattr(u, "ndim", 0) == 3 else 1
    if inputs is None or inputs.shape[:2] != (count, samples.shape[1]):
        return None
    return inputs.expand(len(samples), -1, -1)
