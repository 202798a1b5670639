"""Pictures of plain arrays, or of tensors on any device, for callers that have no model yet."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .canvas import MODEL, array, eigenvalue_label, figure_of, panels
from .films import FRAMES, SIZE, draw_film
from .plane import label_plane
from .series import MAX_CHANNELS, Series, Timelines

MAX_EIGENFUNCTIONS = 6


def forecast_figure(
    measured: Series | None,
    forecast: Series,
    names: Sequence[str] | None = None,
    time_label: str = "time",
    channels: Sequence[int] | None = None,
) -> Figure:
    """Draw the data and a forecast, one panel for each of ``channels``: by default the first four."""
    timelines = Timelines(measured, None, forecast, names, time_label)
    channels = range(min(timelines.width, MAX_CHANNELS)) if channels is None else channels
    column = panels(None, len(channels), size=(11, 1 + 2 * len(channels)))
    timelines.draw(column, channels)
    return figure_of(column[0])


def frames_figure(measured: Series | None, forecast: Series, shape: Sequence[int]) -> Figure:
    """Draw the data and a forecast as images of that ``shape``, at a few times up to the end of the forecast."""
    grid = panels(None, 2, FRAMES, SIZE)
    draw_film(grid, Timelines(measured, None, forecast), tuple(shape))
    return figure_of(grid[0])


def spectrum_figure(eigenvalues: Any) -> Figure:
    """Draw complex ``(modes,)`` eigenvalues."""
    axes, eigenvalues = panels(None, size=(6, 4.5))[0], array(eigenvalues)
    axes.axvline(0, color="0.85", linewidth=1, zorder=0)
    axes.scatter(eigenvalues.real, eigenvalues.imag, color=MODEL, zorder=3)
    label_plane(axes, None)
    axes.set_title("Spectrum", fontsize=10)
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
