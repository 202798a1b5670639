"""A model's forecast, alone or on one page with its spectrum and its modes."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..model.model import KoopmanModel
from .canvas import array, figure_of, panels
from .densities import power
from .figures import forecast_figure, frames_figure
from .films import FRAMES, SIZE, draw_film
from .plane import poles, spectrum
from .records import carriers, timelines
from .series import MAX_CHANNELS, Series, Timelines
from .shapes import COLUMNS, modes

LEAST_HISTORY = 200


def forecast(
    model: KoopmanModel,
    ax: Any = None,
    *,
    times: Any = None,
    u: Any = None,
    level: float | None = 0.9,
    trajectory: int | None = None,
    time_label: str = "time",
) -> Figure:
    """Draw the record, the model's fit and its forecast, for the channels that carry most signal.

    Args:
        ax: axes, one for each channel to draw. By default a new figure, with up to four.
        times: of the forecast, as numbers. By default a quarter of the drawn record ahead, or the steps of ``u``.
        u: the control inputs at those times. Without them, a model that has inputs shows only its fit.
        level: of the interval; None for none.
        trajectory: which one to draw. By default the first that is long enough to forecast.
    """
    count = len(carriers(model, MAX_CHANNELS))
    column = panels(ax, count, size=(11, 1 + 2 * count))
    lines = replace(timelines(model, times, u, level, trajectory), time_label=time_label)
    lines.draw(column, carriers(model, len(column)))
    return figure_of(column[0])


def frames(
    model: KoopmanModel, ax: Any = None, *, times: Any = None, u: Any = None, trajectory: int | None = None
) -> Figure:
    """Draw images or fields at a few times: the record in one row, and the model's fit and forecast in another.

    ``ax`` are two rows of axes. The other arguments are those of ``forecast``.
    """
    if not model._form.shape:
        raise ValueError("This model's samples are vectors. Fit it with sample_shape=, or draw plots.forecast.")
    grid = panels(ax, 2, FRAMES, SIZE)
    if len(grid) % 2:
        raise ValueError(f"ax must be two rows of axes, but there are {len(grid)} in all.")
    draw_film(grid, timelines(model, times, u, None, trajectory), model._form.shape)
    return figure_of(grid[0])


def report(
    model: KoopmanModel,
    ax: Any = None,
    *,
    times: Any = None,
    u: Any = None,
    time_unit: str | None = None,
    title: str = "",
) -> Figure:
    """Draw ``forecast``, ``spectrum`` and ``power`` on one page, with ``poles`` and ``modes`` where they tell more.

    Images and fields get ``frames`` too. Given axes get one picture each, in the first order, as far as they go; all
    after the third get a mode's shape.
    """
    label = f"time ({time_unit})" if time_unit else "time"
    if ax is None:
        return _page(model, replace(timelines(model, times, u, 0.9, None), time_label=label), time_unit, title)
    first, *others = panels(ax)
    forecast(model, first, times=times, u=u, time_label=label)
    for draw, axes in zip((spectrum, power), others, strict=False):
        draw(model, axes, time_unit=time_unit)
    if others[2:]:
        modes(model, others[2:])
    if title:
        figure_of(first).suptitle(title, parse_math=False)
    return figure_of(first)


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
    """``report`` around the caller's own series, such as a forecast over held-out samples."""
    if (empty := model._form.empty) is not None:
        measured, forecast = (
            replace(series, values=np.where(array(empty), np.nan, array(series.values)))
            for series in (measured, forecast)
        )
    return _page(model, Timelines(measured, fitted, forecast, model.names, time_label), time_unit, title)


def continuation_figure(model: KoopmanModel, history: Series, forecast: Series, time_label: str) -> Figure:
    """The caller's ``forecast`` after the end of its ``history``: as frames, or in the least noisy channels."""
    shape, ahead = model._form.shape, len(forecast.times)
    rows = 1 + ahead // 3 if shape else max(LEAST_HISTORY, 4 * ahead)
    recent = Series(history.times[-rows:], history.values[-rows:])
    if shape:
        return frames_figure(recent, forecast, shape)
    return forecast_figure(recent, forecast, model.names, time_label, carriers(model, MAX_CHANNELS))


def _page(model: KoopmanModel, lines: Timelines, time_unit: str | None, title: str) -> Figure:
    shape = model._form.shape
    channels = carriers(model, 1 if shape else MAX_CHANNELS)
    # Two channels have no shape to speak of.
    heights = [SIZE[1]] * bool(shape) + [0.8 + 1.9 * len(channels), 4.0] + [2.6] * (len(model.names) > 2)
    figure = Figure(figsize=(12, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    rows = [figure.add_subfigure(grid[row]) for row in range(len(heights))]
    if shape:
        draw_film(list(rows.pop(0).subplots(2, FRAMES).flat), lines, shape)
    top, middle, *bottom = rows
    window = lines.close_up(channels[0])
    views = [None, window] if window else [None]
    columns = top.subplots(len(channels), len(views), sharex="col", squeeze=False, width_ratios=[2, 1][: len(views)]).T
    for column, view in zip(columns, views, strict=True):
        lines.draw(list(column), channels, view)
    pictures: list[Any] = [spectrum, power] + [poles] * (model._forecaster.poles_by_order() is not None)
    for draw, axes in zip(pictures, middle.subplots(1, len(pictures)), strict=True):
        draw(model, axes, time_unit=time_unit)
    for row in bottom:
        modes(model, row.subplots(1, COLUMNS))
    if title:
        figure.suptitle(title, parse_math=False)
    return figure
