"""Pictures of a fitted model. Each function returns a matplotlib figure and touches no global state.

Arguments are arrays or tensors on any device. Names are drawn as typed, never as mathematics.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from wedmd_torch.model.model import KoopmanModel

MAX_CHANNELS = 4
MAX_EIGENFUNCTIONS = 6
_MAX_LABEL = 24
_CLOSE_UP_CROSSINGS = 8
_DATA, _MODEL, _FORECAST = "0.6", "tab:blue", "tab:red"


@dataclass
class Series:
    """Values ``(T, d)`` at times ``(T,)``, numbers or ``datetime64``, with an optional interval."""

    times: Any
    values: Any
    lower: Any = None
    upper: Any = None


def forecast_figure(
    measured: Series | None, forecast: Series, names: Sequence[str] | None = None, time_label: str = "time"
) -> Figure:
    """Draw the data and a forecast, one panel for each of the first four channels."""
    figure = Figure(figsize=(11, 1 + 2 * _panels(forecast)), layout="constrained")
    _draw_channels(figure, measured, forecast, None, names, time_label)
    return figure


def spectrum_figure(eigenvalues: Any, mode_errors: Any = None, standard_errors: Any = None, kept: Any = None) -> Figure:
    """Draw complex ``(modes,)`` eigenvalues, coloured by mode error, with ``(modes, 2)`` standard errors."""
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    _draw_spectrum(figure.subplots(), eigenvalues, mode_errors, standard_errors, kept, None)
    return figure


def eigenfunction_figure(states: Any, values: Any, eigenvalues: Any) -> Figure:
    """Draw the real parts of the first six eigenfunctions ``(n, modes)`` over states ``(n, d)``.

    One channel gives curves. More give a scatter over the first two channels.
    """
    states, values, eigenvalues = _array(states), _array(values).real, _array(eigenvalues)
    count = min(values.shape[1], MAX_EIGENFUNCTIONS)
    columns = max(1, min(count, 3))
    rows = max(1, math.ceil(count / columns))
    figure = Figure(figsize=(3.8 * columns, 3 * rows), layout="constrained")
    for mode in range(count):
        axes = figure.add_subplot(rows, columns, mode + 1)
        if states.shape[1] == 1:
            order = np.argsort(states[:, 0])
            axes.plot(states[order, 0], values[order, mode], color=_MODEL)
        else:
            points = axes.scatter(states[:, 0], states[:, 1], c=values[:, mode], s=5, cmap="coolwarm")
            figure.colorbar(points, ax=axes)
        axes.set_title(f"λ = {eigenvalues[mode].real:.3g} {eigenvalues[mode].imag:+.3g}i", fontsize=10)
    return figure


def report_figure(
    model: KoopmanModel,
    measured: Series,
    forecast: Series,
    fitted: Series | None = None,
    *,
    time_label: str = "time",
    time_unit: str | None = None,
    title: str = "",
) -> Figure:
    """Draw the data with the model's fit and forecast, the spectrum, and the mode errors."""
    height = 0.8 + 1.9 * _panels(forecast)
    figure = Figure(figsize=(12, height + 4), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[height, 4])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _draw_channels(top, measured, forecast, fitted, model.names, time_label, _close_up(measured, forecast))
    left, right = bottom.subplots(1, 2)
    _draw_spectrum(left, model.eigenvalues, model.mode_errors, model.eigenvalue_errors, model.kept, time_unit)
    moving = _moving(_array(model.eigenvalues))
    _draw_mode_errors(right, *(_array(x)[moving] for x in (model.mode_errors, model.mode_residuals, model.kept)))
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG. A letter that the font lacks is drawn as a box, without a warning for each."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(path, dpi=110, format="png")


def _array(values: Any) -> np.ndarray:
    return values.detach().cpu().resolve_conj().numpy() if hasattr(values, "detach") else np.asarray(values)


def _columns(values: Any) -> np.ndarray:
    """Shape as ``(T, d)``, and blank what is too large to draw."""
    array = _array(values).astype(float)
    array = array[:, None] if array.ndim == 1 else array
    return np.where(np.abs(array) < 1e150, array, np.nan)


def _panels(series: Series) -> int:
    return min(_columns(series.values).shape[1], MAX_CHANNELS)


def _short(label: str) -> str:
    return label if len(label) <= _MAX_LABEL else label[: _MAX_LABEL - 1] + "…"


def _draw_channels(
    figure: FigureBase,
    measured: Series | None,
    forecast: Series,
    fitted: Series | None,
    names: Sequence[str] | None,
    time_label: str,
    window: tuple[Any, Any] | None = None,
) -> None:
    """Draw a row for each channel and, given a ``window`` of times, a close-up beside it."""
    views, channels = [None, window] if window else [None], _columns(forecast.values).shape[1]
    grid = figure.subplots(
        _panels(forecast), len(views), sharex="col", squeeze=False, width_ratios=[2, 1][: len(views)]
    )
    for panels, view in zip(grid.T, views, strict=True):
        for channel, axes in enumerate(panels):
            _draw_channel(axes, *(_part(series, channel, view) for series in (measured, fitted, forecast)))
        if _array(forecast.times).dtype.kind == "M":
            locator = AutoDateLocator(minticks=3, maxticks=6 if view else 10)
            panels[-1].xaxis.set_major_locator(locator)
            panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            panels[-1].xaxis.set_major_locator(MaxNLocator(4 if view else 8))
        panels[-1].set_xlabel(_short(time_label), parse_math=False)
    for channel, axes in enumerate(grid[:, 0]):
        axes.set_ylabel(_short(names[channel]) if names else f"channel {channel + 1}", parse_math=False)
    grid[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
    if channels > len(grid):
        grid[0, 0].set_title(f"first {len(grid)} of {channels} channels", loc="left", fontsize=10)
    if window:
        grid[0, 1].set_title("Start of the forecast", fontsize=10)


def _part(series: Series | None, channel: int, window: tuple[Any, Any] | None) -> Series | None:
    if series is None:
        return None
    times = _array(series.times)
    rows = slice(None) if window is None else (window[0] <= times) & (times <= window[1])
    bands = (series.values, series.lower, series.upper)
    return Series(times[rows], *(None if band is None else _columns(band)[rows, channel] for band in bands))


def _close_up(measured: Series, forecast: Series) -> tuple[Any, Any] | None:
    """Return a window of a few swings on either side of the forecast's start, if the record has many."""
    times, values = _array(measured.times), _columns(measured.values)[:, 0]
    ahead, known = _array(forecast.times), np.isfinite(values)
    if len(ahead) < 2 or known.sum() < 2:
        return None
    crossings = np.count_nonzero(np.diff(values[known] > np.median(values[known])))
    rows = max(30, _CLOSE_UP_CROSSINGS * len(times) // max(int(crossings), 1))
    reach = min(ahead[min(rows, len(ahead) - 1)] - ahead[0], (times[-1] - times[0]) / 10)
    return ahead[0] - reach, ahead[0] + reach


def _draw_channel(axes: Axes, measured: Series | None, fitted: Series | None, forecast: Series | None) -> None:
    styles = ((_DATA, 1.8, "data"), (_MODEL, 0.7, "fit"), (_FORECAST, 0.9, "forecast"))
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


def _moving(eigenvalues: np.ndarray) -> np.ndarray:
    """Mark all modes but the constant, whose error of zero would stretch every scale."""
    return np.abs(eigenvalues) > 1e-9 * np.abs(eigenvalues).max(initial=0)


def _draw_spectrum(
    axes: Axes, eigenvalues: Any, mode_errors: Any, standard_errors: Any, kept: Any, time_unit: str | None
) -> None:
    eigenvalues = _array(eigenvalues)
    x, y = eigenvalues.real, eigenvalues.imag
    kept = np.ones(len(x), bool) if kept is None else _array(kept)
    axes.axvline(0, color="0.85", linewidth=1, zorder=0)
    if mode_errors is None:
        axes.scatter(x, y, color=_MODEL, zorder=3)
    else:
        errors = np.clip(np.nan_to_num(_array(mode_errors), nan=10), 1e-8, 10)
        scale = LogNorm(errors[_moving(eigenvalues)].min(initial=0.1), errors.max(initial=1))
        points = axes.scatter(x[kept], y[kept], c=errors[kept], norm=scale, edgecolors="k", lw=0.4, zorder=3)
        if not kept.all():
            axes.scatter(x[~kept], y[~kept], c=errors[~kept], norm=scale, marker="x", s=20, zorder=2)
        axes.figure.colorbar(points, ax=axes, label="mode error")
    if standard_errors is not None:
        bars = np.nan_to_num(_array(standard_errors), posinf=0)
        # The view makes room for the usual error bar: a wild one must not shrink the spectrum to a dot.
        margins = 1.5 * np.median(bars, axis=0)[:, None] * [-1, 1] if len(bars) else np.zeros((2, 2))
        axes.set(xlim=axes.get_xlim() + margins[0], ylim=axes.get_ylim() + margins[1])
        axes.errorbar(x, y, xerr=bars[:, 0], yerr=bars[:, 1], fmt="none", ecolor="0.5", linewidth=0.8)
    per = time_unit or "time unit"
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.set_xlabel(f"growth rate, Re λ (1 / {per})", parse_math=False)
    axes.set_ylabel(f"Im λ (rad / {per})", parse_math=False)
    marks = ["bars: one standard error"] * (standard_errors is not None) + ["×: not kept"] * (not kept.all())
    axes.set_title("Spectrum" + (f" ({'; '.join(marks)})" if marks else ""), fontsize=10)


def _draw_mode_errors(axes: Axes, errors: np.ndarray, residuals: np.ndarray, kept: np.ndarray) -> None:
    order = np.argsort(errors)
    rank = np.arange(1, len(order) + 1)
    errors, residuals, kept = np.clip(errors[order], 1e-16, 1e6), residuals[order], kept[order]
    axes.semilogy(rank[kept], errors[kept], "o", color=_MODEL, label="mode error")
    if not kept.all():
        axes.semilogy(rank[~kept], errors[~kept], "x", color=_MODEL, label="mode error, not kept")
    axes.semilogy(rank, np.clip(residuals, 1e-16, 1e6), "+", color="tab:orange", label="weak residual, per unit time")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("modes, best first")
    axes.set_title("Mode errors", fontsize=10)
    axes.grid(color="0.92")
    axes.legend(fontsize=9)
