"""A model's eigenvalues: in the complex plane over their pseudospectrum, and against the order of the fit."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model.description import distinct_modes
from ..model.model import KoopmanModel
from .canvas import DOUBTFUL, FORECAST, MODEL, array, figure_of, panels

FRAMED_MODES = 6
# Points times modes cubed: what the pseudospectrum of one picture may cost. Too coarse a grid is left out.
GRID_WORK, MOST_POINTS, LEAST_POINTS = 6e8, 2400, 250
# A pole stays put if the order before has one so near, relative to its size.
PERSISTENT = 0.01


def spectrum(
    model: KoopmanModel, ax: Any = None, *, pseudospectrum: bool = True, time_unit: str | None = None
) -> Figure:
    """Draw the eigenvalues of the upper half-plane with one standard error, over their pseudospectrum.

    The view holds the trusted and the leading modes. With more than about 130 modes the pseudospectrum is left out.
    """
    axes, table = panels(ax)[0], model.mode_table()
    rows = [row for row in table if row["imag"] >= 0]
    moving = distinct_modes(table)
    framed = [
        row for place, row in enumerate(moving) if row["trusted"] or (place < FRAMED_MODES and not row["too_fast"])
    ]
    xlim, ylim = _frame(np.array([complex(row["real"], row["imag"]) for row in framed or moving]), model.dt)
    points = min(MOST_POINTS, GRID_WORK / len(table) ** 3)
    if pseudospectrum and points >= LEAST_POINTS:
        _draw_pseudospectrum(axes, model, xlim, ylim, int(points), framed)
    axes.axvline(0, color="0.7", linewidth=0.8)
    groups = {
        "principal": ([row for row in rows if row["principal"]], FORECAST, "*", 11),
        "trusted": ([row for row in rows if row["trusted"] and not row["principal"]], "k", "o", 5),
        "not trusted": ([row for row in rows if not row["trusted"]], DOUBTFUL, "x", 5),
    }
    for label, (members, colour, marker, size) in groups.items():
        if members:
            x, y, *errors = (
                np.array([row[key] for row in members]) for key in ("real", "imag", "real_error", "imag_error")
            )
            across, up = np.nan_to_num(errors, posinf=0)
            axes.errorbar(x, y, up, across, fmt="none", ecolor=colour, linewidth=0.6, alpha=0.6)
            axes.plot(x, y, marker, color=colour, markersize=size, label=label, zorder=3)
    axes.set(xlim=xlim, ylim=ylim)
    outside = sum(not (xlim[0] <= row["real"] <= xlim[1] and row["imag"] <= ylim[1]) for row in rows)
    axes.set_title("Spectrum" + f" ({outside} more out of view)" * (outside > 0), fontsize=10)
    axes.legend(fontsize=8, loc="best")
    label_plane(axes, time_unit)
    return figure_of(axes)


def poles(model: KoopmanModel, ax: Any = None, *, time_unit: str | None = None) -> Figure:
    """Draw the frequencies of the poles against the order of the fit. Those of the system stay put as it grows.

    Only a subspace fit has several orders. Any other shows its own.
    """
    axes = panels(ax)[0]
    orders = model._forecaster.poles_by_order() or {len(model.eigenvalues): model.eigenvalues}
    before, found = np.zeros(0, complex), []
    for order, values in sorted(orders.items()):
        upper = array(values)[array(values).imag >= 0]
        nearest = np.abs(upper[:, None] - before).min(1, initial=np.inf)
        found.append(np.c_[upper.imag / math.tau, np.full(len(upper), order), nearest <= PERSISTENT * np.abs(upper)])
        before = upper
    points = np.concatenate(found)
    stays = points[:, 2] > 0
    axes.plot(*points[~stays, :2].T, "x", color="0.6", markersize=4, label="pole")
    if stays.any():
        axes.plot(*points[stays, :2].T, "o", color=MODEL, markersize=3.5, label="stays put")
    trusted = [row["frequency"] for row in distinct_modes(model.mode_table()) if row["trusted"]]
    for number, frequency in enumerate(trusted):
        axes.axvline(frequency, color=FORECAST, linewidth=0.6, zorder=0, label=None if number else "trusted")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel(frequency_label(time_unit), parse_math=False)
    axes.set_ylabel("order")
    axes.set_title("Poles against order" + " (this fit has only one)" * (len(orders) == 1), fontsize=10)
    axes.legend(fontsize=8, loc="lower right")
    return figure_of(axes)


def label_plane(axes: Axes, time_unit: str | None) -> None:
    """Name the axes of the complex plane of rates."""
    per = time_unit or "time unit"
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.set_xlabel(f"growth rate, Re λ (1 / {per})", parse_math=False)
    axes.set_ylabel(f"Im λ (rad / {per})", parse_math=False)


def frequency_label(time_unit: str | None) -> str:
    """The name of an axis in cycles per unit time."""
    return "frequency (Hz)" if time_unit == "s" else f"frequency (1 / {time_unit or 'time unit'})"


def _frame(values: np.ndarray, dt: float) -> tuple[tuple[float, float], tuple[float, float]]:
    """Limits that hold ``values`` and the origin, with room to see the pseudospectrum around them."""
    size = np.abs(values).max(initial=0) or 0.1 / dt
    left, right, top = values.real.min(initial=0), values.real.max(initial=0), values.imag.max(initial=0)
    margin, top = max(0.25 * (right - left), 0.02 * size), max(top, 0.3 * size)
    return (left - margin, right + margin), (-0.06 * top, 1.15 * top)


def _draw_pseudospectrum(
    axes: Axes,
    model: KoopmanModel,
    xlim: tuple[float, float],
    ylim: tuple[float, float],
    points: int,
    rows: list[Any],
) -> None:
    columns = int(math.sqrt(points / 3))
    # A valley may be narrower than the grid, so lines of the grid pass through the leading modes.
    x, y = (
        np.unique(np.r_[np.linspace(*limits, count), 0, [row[key] for row in rows[: count // 4]]])
        for limits, count, key in ((xlim, columns, "real"), (ylim, 3 * columns, "imag"))
    )
    values = array(model.pseudospectrum(x + 1j * y[:, None]))
    levels = np.geomspace(min(np.quantile(values, 0.01), values.max() / 10), values.max() * 1.001, 9)
    shading = axes.contourf(
        x, y, values.clip(levels[0] / 2), levels, norm=LogNorm(), cmap="Blues_r", alpha=0.6, extend="min"
    )
    axes.figure.colorbar(
        shading, ax=axes, label="pseudospectrum: least residual", format="%.2g", ticks=levels[::2]
    ).minorticks_off()
