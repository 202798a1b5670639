"""Pictures of plain arrays, or of tensors on any device, for callers that have no model yet."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .canvas import MODEL, array, eigenvalue_label, figure_of, panels
from .films import FRAMES, SIZE, draw_film
from .plane import label_plane
from .series import MAX_CHANNELS, Series, Timelines

MAX_EIGENFUNCTIONS = 6


def forecast_figure(
    measured: Series | None, forecast: Series, names: Sequence[str] | None = None, time_label: str = "time"
) -> Figure:
    """Draw the data and a forecast, one panel for each of the first four channels."""
    timelines = Timelines(measured, None, forecast, names, time_label)
    count = min(timelines.width, MAX_CHANNELS)
    column = panels(None, count, size=(11, 1 + 2 * count))
    timelines.draw(column, range(count))
    return figure_of(column[0])


def frames_figure(measured: Series | None, forecast: Series, shape: Sequence[int]) -> Figure:
    """Draw the data and a forecast as images of that ``shape``, at a few times of the forecast."""
    grid = panels(None, 2, FRAMES, SIZE)
    draw_film(grid, Timelines(measured, None, forecast), tuple(shape))
    return figure_of(grid[0])


def spectrum_figure(eigenvalues: Any, mode_errors: Any = None, standard_errors: Any = None, kept: Any = None) -> Figure:
    """Draw complex ``(modes,)`` eigenvalues, coloured by mode error, with ``(modes, 2)`` standard errors."""
    axes = panels(None, size=(6, 4.5))[0]
    eigenvalues = array(eigenvalues)
    x, y = eigenvalues.real, eigenvalues.imag
    kept = np.ones(len(x), bool) if kept is None else array(kept)
    axes.axvline(0, color="0.85", linewidth=1, zorder=0)
    if mode_errors is None:
        axes.scatter(x, y, color=MODEL, zorder=3)
    else:
        errors = np.clip(np.nan_to_num(array(mode_errors), nan=10), 1e-8, 10)
        # The constant's error of zero would stretch the scale.
        moving = np.abs(eigenvalues) > 1e-9 * np.abs(eigenvalues).max(initial=0)
        scale = LogNorm(errors[moving].min(initial=0.1), errors.max(initial=1))
        points = axes.scatter(x[kept], y[kept], c=errors[kept], norm=scale, edgecolors="k", lw=0.4, zorder=3)
        if not kept.all():
            axes.scatter(x[~kept], y[~kept], c=errors[~kept], norm=scale, marker="x", s=20, zorder=2)
        axes.figure.colorbar(points, ax=axes, label="mode error")
    if standard_errors is not None:
        bars = np.nan_to_num(array(standard_errors), posinf=0)
        # The view makes room for the usual error bar: a wild one must not shrink the spectrum to a dot.
        margins = 1.5 * np.median(bars, axis=0)[:, None] * [-1, 1] if len(bars) else np.zeros((2, 2))
        axes.set(xlim=axes.get_xlim() + margins[0], ylim=axes.get_ylim() + margins[1])
        axes.errorbar(x, y, xerr=bars[:, 0], yerr=bars[:, 1], fmt="none", ecolor="0.5", linewidth=0.8)
    label_plane(axes, None)
    marks = ["bars: one standard error"] * (standard_errors is not None) + ["×: not kept"] * (not kept.all())
    axes.set_title("Spectrum" + (f" ({'; '.join(marks)})" if marks else ""), fontsize=10)
    return figure_of(axes)


def eigenfunction_figure(states: Any, values: Any, eigenvalues: Any) -> Figure:
    """Draw the real parts of the first six eigenfunctions ``(n, modes)`` over states ``(n, d)``.

    One channel gives curves. More give a scatter over the first two channels.
    """
    states, values, eigenvalues = array(states), array(values).real, array(eigenvalues)
    count = min(values.shape[1], MAX_EIGENFUNCTIONS)
    columns = max(1, min(count, 3))
    rows = max(1, math.ceil(count / columns))
    figure = Figure(figsize=(3.8 * columns, 3 * rows), layout="constrained")
    for mode in range(count):
        axes = figure.add_subplot(rows, columns, mode + 1)
        if states.shape[1] == 1:
            order = np.argsort(states[:, 0])
            axes.plot(states[order, 0], values[order, mode], color=MODEL)
        else:
            points = axes.scatter(states[:, 0], states[:, 1], c=values[:, mode], s=5, cmap="coolwarm")
            figure.colorbar(points, ax=axes)
        axes.set_title(eigenvalue_label(eigenvalues[mode]), fontsize=10)
    return figure
