"""Channels against time. Names are drawn as typed, never as mathematics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from .canvas import DATA, FORECAST, MODEL, array, short

MAX_CHANNELS = 4
CLOSE_UP_CROSSINGS = 8
CLOSE_UP_SAMPLES = 50


@dataclass
class Series:
    """Values ``(T, d)`` at times ``(T,)``, numbers or ``datetime64``, with an optional interval."""

    times: Any
    values: Any
    lower: Any = None
    upper: Any = None


@dataclass
class Timelines:
    """The ``measured`` samples, the model's ``fitted`` values and its ``forecast``, of which any may be missing."""

    measured: Series | None
    fitted: Series | None
    forecast: Series | None
    names: Sequence[str] | None = None
    time_label: str = "time"

    @property
    def width(self) -> int:
        """The number of channels."""
        return _columns(self._any.values).shape[1]

    @property
    def _any(self) -> Series:
        return next(series for series in (self.forecast, self.fitted, self.measured) if series is not None)

    def draw(self, column: Sequence[Axes], channels: Sequence[int], window: tuple[Any, Any] | None = None) -> None:
        """One of ``channels`` on each of the axes in ``column``. A ``window`` of times makes it a close-up."""
        column = column[: len(channels)]
        for channel, axes in zip(channels, column, strict=False):
            _draw_channel(
                axes, *(_part(series, channel, window) for series in (self.measured, self.fitted, self.forecast))
            )
            if array(self._any.times).dtype.kind == "M":
                locator = AutoDateLocator(minticks=3, maxticks=6 if window else 10)
                axes.xaxis.set_major_locator(locator)
                axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=axes is column[-1]))
            else:
                axes.xaxis.set_major_locator(MaxNLocator(4 if window else 8))
            axes.tick_params(labelbottom=axes is column[-1])
            if window is None:
                axes.set_ylabel(
                    short(self.names[channel]) if self.names else f"channel {channel + 1}", parse_math=False
                )
        column[-1].set_xlabel(short(self.time_label), parse_math=False)
        if window:
            column[0].set_title("Start of the forecast", fontsize=10)
            return
        column[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
        if self.width > len(column):
            first = list(channels[: len(column)]) == list(range(len(column)))
            column[0].set_title(f"{'first ' * first}{len(column)} of {self.width} channels", loc="left", fontsize=10)

    def close_up(self, channel: int) -> tuple[Any, Any] | None:
        """A window of a few swings of ``channel`` on either side of the forecast's start, if there is one."""
        if self.measured is None or self.forecast is None:
            return None
        times, values = array(self.measured.times), _columns(self.measured.values)[:, channel]
        ahead, known = array(self.forecast.times), np.isfinite(values)
        if len(ahead) < 2 or known.sum() < CLOSE_UP_SAMPLES:
            return None
        crossings = np.count_nonzero(np.diff(values[known] > np.median(values[known])))
        rows = max(30, CLOSE_UP_CROSSINGS * len(times) // max(int(crossings), 1))
        reach = min(ahead[min(rows, len(ahead) - 1)] - ahead[0], (times[-1] - times[0]) / 10)
        return ahead[0] - reach, ahead[0] + reach


def _columns(values: Any) -> np.ndarray:
    values = array(values)
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def _part(series: Series | None, channel: int, window: tuple[Any, Any] | None) -> Series | None:
    """One channel within ``window``, with what is too large to draw blanked."""
    if series is None:
        return None
    times = array(series.times)
    rows = slice(None) if window is None else (window[0] <= times) & (times <= window[1])

    def cut(band: Any) -> np.ndarray:
        values = _columns(band)[rows, channel].astype(float)
        return np.where(np.abs(values) < 1e150, values, np.nan)

    return Series(
        times[rows], *(None if band is None else cut(band) for band in (series.values, series.lower, series.upper))
    )


def _draw_channel(axes: Axes, measured: Series | None, fitted: Series | None, forecast: Series | None) -> None:
    styles = ((DATA, 1.8, "data"), (MODEL, 0.7, "fit"), (FORECAST, 0.9, "forecast"))
    for series, (colour, width, label) in zip((measured, fitted, forecast), styles, strict=True):
        if series is None or not len(series.times):
            continue
        axes.plot(series.times, series.values, color=colour, linewidth=width, label=label)
        # A sample between two missing ones has no line to be part of.
        known = np.isfinite(series.values)
        alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
        axes.plot(series.times[alone], series.values[alone], ".", color=colour, markersize=3)
        if series.lower is not None:
            band = series.times, series.lower, series.upper
            axes.fill_between(*band, color=colour, alpha=0.2, linewidth=0, label="interval")
    if measured is not None:
        _limit_to_data(axes, measured.values)


def _limit_to_data(axes: Axes, data: np.ndarray) -> None:
    """Let a diverging forecast leave the panel, so that it does not flatten the data."""
    data = data[np.isfinite(data)]
    if data.size and (spread := np.ptp(data)) > 0:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, data.min() - 2 * spread), min(high, data.max() + 2 * spread))
