"""The samples that a model keeps, and what it makes of them."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..data.checks import FitWarning, fraction
from ..data.record import Segment, dense
from ..data.sample_form import SampleForm
from ..model.model import KoopmanModel
from .canvas import array
from .series import Series, Timelines

MOST_ROWS = 20_000
MOST_VALUES = 1 << 22
AHEAD_POINTS = 2000


def flat_view(model: KoopmanModel) -> KoopmanModel:
    """``model`` with real vectors for samples, in which a channel that was never measured is still NaN."""
    view = model._in_channels()
    view._form = SampleForm(empty=model._form.empty)
    return view


@dataclass(frozen=True)
class Kept:
    """The end of one trajectory in the user's units: ``values`` ``(T, d)`` and ``inputs`` ``(T, m)``, NaN in gaps.

    If the fit reduced the channels, these are what it kept of them.
    """

    model: KoopmanModel
    times: np.ndarray
    values: np.ndarray
    inputs: np.ndarray | None

    @classmethod
    def of(cls, model: KoopmanModel, segments: list[Segment], rows: int = MOST_ROWS) -> "Kept":
        """At most ``rows`` rows of ``segments``, which are those of one trajectory of the model's record."""
        fitted, stop = model._fitted, segments[-1].end
        rows = max(min(rows, MOST_VALUES // len(model.names)), 2 * fitted.lift.span)
        start = max(segments[0].offset, stop - rows)
        start = next(max(part.offset, start) for part in segments if part.end > start)
        values, inputs = (
            array(flat_view(model)._form.shaped(fitted.channels.decode(dense(segments, start, stop)))),
            None,
        )
        if fitted.input_channels is not None:
            given = [Segment(part.inputs, part.inputs, offset=part.offset) for part in segments]
            inputs = array(fitted.input_channels.decode(dense(given, start, stop)))
        return cls(
            model, fitted.record.starts[segments[0].trajectory] + model.dt * np.arange(start, stop), values, inputs
        )

    def history(self, rows: int | None = None) -> dict[str, Any]:
        """The keywords that make ``model.forecast`` start from the first ``rows`` of these samples."""
        inputs = None if self.inputs is None else self.inputs[:rows]
        return {"history": self.values[:rows], "history_times": self.times[:rows], "history_u": inputs}


def timelines(model: KoopmanModel, times: Any, u: Any, level: float | None, trajectory: int | None) -> Timelines:
    """One trajectory with the model's fit, and its forecast at ``times``: by default a quarter as far again."""
    level = level if level is None else fraction("level", level)
    model = flat_view(model)
    groups = model._fitted.record.trajectories()
    if trajectory is None:
        trajectory = next((n for n, group in enumerate(groups) if max(map(len, group)) > model.delays), 0)
    if not -len(groups) <= trajectory < len(groups):
        raise ValueError(f"trajectory={trajectory} is out of range: the model has {len(groups)}.")
    if times is not None and array(times).dtype.kind not in "fiu":
        raise ValueError("times must be numbers here. Dates count in seconds from the first sample: see model.spans.")
    kept = Kept.of(model, groups[trajectory])
    start = kept.history() if model._batched or len(groups) > 1 else {}
    if times is None and (u is not None or not model.input_names):
        steps = max(1, len(kept.times) // 4) if u is None else len(u)
        times = (
            kept.times[-1]
            + model.dt * np.arange(1, steps + 1)[:: 1 if u is not None else math.ceil(steps / AHEAD_POINTS)]
        )
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore", FitWarning)  # The picture shows it.
        fitted, ahead = Series(kept.times, model.forecast(kept.times, **start)), None
        if times is not None and level is not None:
            with suppress(ValueError):  # The record is too short to give an interval.
                ahead = Series(times, *model.forecast_interval(times, level, u=u, **start))
        if times is not None and ahead is None:
            ahead = Series(times, model.forecast(times, u=u, **start))
    return Timelines(Series(kept.times, kept.values), fitted, ahead, model.names)


def carriers(model: KoopmanModel, count: int) -> list[int]:
    """Up to ``count`` measured channels of which least is noise, in their order. Among equals, those that vary most."""
    scale, noise = array(model._fitted.channels.scale), array(model._in_channels().measurement_noise)
    share = 1 - np.divide(noise, scale, out=np.full_like(scale, 2), where=scale > 0) ** 2
    order = np.lexsort((-scale, -share.round(1)))
    return sorted((order if model._form.empty is None else order[~array(model._form.empty)[order]])[:count].tolist())
