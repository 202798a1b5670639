"""The methods of a model that start from noisy samples: forecasts, their intervals and their error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.arguments import is_list_of_arrays
from ..data.checks import announce, fraction, positive
from ..forecasters.base import Request
from ..forecasters.short_start import Window, least_samples
from . import requests
from .core import ModelCore
from .histories import Histories, grouped
from .intervals import interval_offsets
from .requests import Batch
from .scoring import forecast_error


class Interval(NamedTuple):
    """A forecast and the ends of its interval, each shaped as ``forecast`` returns it."""

    mean: Any
    lower: Any
    upper: Any


class Forecasting(ModelCore):
    """The part of ``KoopmanModel`` that continues a record."""

    def forecast(
        self,
        times: Any,
        *,
        u: Any = None,
        history: Any = None,
        history_times: Any = None,
        history_u: Any = None,
    ) -> Any:
        """The record on its own clock: denoised inside, continued after. Returns ``(len(times), d)``.

        Several trajectories give a leading B; a list of one vector of times for each gives a list. The result is
        differentiable in ``u``, ``history`` and ``history_u``. Trajectories with samples at the same steps, and the
        same leads, are forecast as one batch.

        Args:
            times: any times, in any order.
            u: the control inputs at ``times``, ``(len(times), m)``. Needed for times after the last sample.
            history: fresh samples, in any form that ``fit`` takes, to use in place of the fitted record. They may be
                fewer than ``delays + 1``, down to about the order of the model; intervals are then wider.
            history_times: their times. By default 0, dt, 2 dt, ….
            history_u: their control inputs.
        """
        asked, batched = self._requests(times, u, history, history_times, history_u)
        return self._gathered(asked, [self._forecast(request)[0] for _, request in asked], times, batched)

    def forecast_interval(
        self,
        times: Any,
        level: float = 0.9,
        *,
        measurement_noise: bool = True,
        u: Any = None,
        history: Any = None,
        history_times: Any = None,
        history_u: Any = None,
    ) -> Interval:
        """``forecast`` with pointwise intervals that hold a future measurement with probability ``level``.

        They include parameter, state and process noise. With ``measurement_noise=False`` they are for the true
        signal. An end is infinite where too many paths of the fitted dynamics escape.
        """
        level = fraction("level", level)
        asked, batched = self._requests(times, u, history, history_times, history_u)
        parts = []
        for _, request in asked:
            mean, window = self._forecast(request)
            if not self._can_start(request):
                parts.append((mean, mean, mean))
                continue
            below, above = interval_offsets(self._average, request, window, mean, level, measurement_noise)
            parts.append((mean, mean - below, mean + above))
        return Interval(*(self._gathered(asked, column, times, batched) for column in zip(*parts, strict=True)))

    def score(self, y: Any, *, t: Any = None, u: Any = None, horizon: float | None = None) -> float:
        """The error of forecasts within fresh samples, as in validation: relative to their spread, so 0 is perfect.

        Args:
            y, t, u: samples, their times and their inputs, in any form that ``fit`` takes. No refit is made.
            horizon: how far each forecast looks, in time units. By default as far as was validated; at most half of
                the samples.
        """
        validated = self.summary["validation"]
        horizon = positive("horizon", horizon) if horizon is not None else validated and validated["horizon"]
        record, _ = self._histories.record(y, t, self._inputs(u), "y")
        with torch.no_grad():
            return forecast_error(self._average, record, horizon)

    @property
    def _histories(self) -> Histories:
        return Histories(self._fitted, self.names, self._epoch, self._form)

    def _requests(self, times: Any, u: Any, history: Any, t: Any, past_u: Any) -> tuple[list[Batch], bool]:
        f = self._fitted
        if history is not None:
            groups, batched = self._histories.groups(history, t, self._inputs(past_u))
        elif t is not None or past_u is not None:
            raise ValueError("history_times and history_u describe history=, which was not given.")
        else:
            groups, batched = grouped(f.record), self._batched
        asked = requests.forecast_batches(f, groups, times, self._inputs(u), self._epoch)
        for (number, *_), request in asked:
            first = request.segments[0].offset
            if history is None and f.truncated and float(request.positions.amin()) < first > 0:
                raise ValueError(
                    "The model keeps only the end of a long record, from time "
                    f"{f.record.starts[number] + first * self.dt:.10g}. Pass earlier samples as history=."
                )
            if history is not None and not self._can_start(request):
                raise ValueError(
                    f"This model needs {least_samples(f)} consecutive samples to start from, but trajectory "
                    f"{number} has at most {max(map(len, request.segments))}."
                )
        return asked, batched

    def _can_start(self, request: Request) -> bool:
        return request.has_state(self.delays + 1) or request.has_state(least_samples(self._fitted))

    def _forecast(self, request: Request) -> tuple[Tensor, Window | None]:
        """``(O, Q, d)``, and the window that it started from."""
        channels, positions = self._fitted.channels, request.positions
        if not self._can_start(request):
            message = f"A trajectory lacks the {least_samples(self._fitted)} samples in a row that a start needs"
            announce(f"{message}, so its forecast is NaN.")
            return positions.new_full((*request.leading, len(positions), len(self.names)), torch.nan), None
        window = self._average.window(request)
        values = channels.decode(self._average.along_from(request, window))
        extremes = [part for segment in request.segments for part in segment.values.double().aminmax(dim=1)]
        requests.announce_divergence(self._fitted, values, channels.decode(torch.stack(extremes, 1)))
        return values, window

    def _gathered(self, asked: list[Batch], parts: Sequence[Tensor], times: Any, batched: bool) -> Any:
        """The ``parts`` that answer ``asked``, in the order and the form of the question."""
        if len(parts) == 1 and not is_list_of_arrays(times):
            return self._samples(parts[0] if batched else parts[0][0])
        numbers = [number for batch in asked for number in batch.numbers]
        found = dict(zip(numbers, (row for part in parts for row in self._samples(part)), strict=True))
        rows = [found[number] for number in sorted(found)]
        return rows if is_list_of_arrays(times) else torch.stack(rows)
