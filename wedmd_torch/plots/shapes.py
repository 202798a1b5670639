"""The shapes of a model's leading modes over its channels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..data.checks import count as checked_count
from ..estimation.poles import conjugate_partners
from ..model.description import distinct_modes, standing
from ..model.model import KoopmanModel
from .canvas import DATA, MODEL, array, eigenvalue_label, figure_of, panels, short
from .films import as_image

COLUMNS = 4
MOST_NAMED = 12


def modes(model: KoopmanModel, ax: Any = None, *, count: int = 4) -> Figure:
    """Draw the shapes of the first ``count`` modes of ``mode_table()``, or of one for each of the axes ``ax``.

    Each is turned to be as real as it can, and scaled to a largest entry of 1. An imaginary part that is left means
    a travelling wave. A mode of frames is drawn as an image of its real part.
    """
    rows, shapes = distinct_modes(model.mode_table()), array(model.modes)
    # An entry of complex samples is named by its real channel.
    names = [name.removesuffix(".real") for name in model.names[::2]] if model._form.is_complex else model.names
    count = max(1, min(checked_count("count", count, 1), len(rows)))
    down, across = -(-count // COLUMNS), min(count, COLUMNS)
    grid = panels(ax, down, across, (0.5 + 3.2 * across, 2.8 * down))
    rows = rows[: count if ax is None else len(grid)]
    mates = conjugate_partners(model.eigenvalues).tolist()
    for axes, row in zip(grid, rows, strict=False):
        index, value = row["index"], complex(row["real"], row["imag"])
        # Complex samples may turn one way only, and then one mode of a conjugate pair has no shape.
        mate = mates[index]
        if model._form.is_complex and np.nansum(np.abs(shapes[mate])) > np.nansum(np.abs(shapes[index])):
            index, value = mate, value.conjugate()
        _draw_shape(axes, _normalised(shapes[index]), names, legend=axes is grid[0])
        axes.set_title(f"{eigenvalue_label(value)}\n{standing(row)}", fontsize=9)
    for axes in grid[len(rows) :]:
        axes.set_axis_off()
    if not rows:
        grid[0].set_title("No mode but the constant", fontsize=9)
    return figure_of(grid[0])


def _normalised(shape: np.ndarray) -> np.ndarray:
    measured = shape[np.isfinite(shape)]
    turn = np.exp(-0.5j * np.angle((measured**2).sum()))
    real = (turn * measured).real
    return shape * turn * np.sign(real[np.abs(real).argmax()]) / (np.abs(measured).max() or 1)


def _draw_shape(axes: Axes, shape: np.ndarray, names: list[str], legend: bool) -> None:
    if shape.ndim > 1:
        axes.imshow(as_image(shape.real), cmap="RdBu_r", vmin=-1, vmax=1)
        axes.set(xticks=[], yticks=[])
        return
    places, named = np.arange(1, len(shape) + 1), len(shape) <= MOST_NAMED
    axes.axhline(0, color="0.85", linewidth=0.8)
    for part, colour, label in ((shape.imag, DATA, "imaginary"), (shape.real, MODEL, "real")):
        axes.plot(places, part, "o-" if named else "-", color=colour, linewidth=1, markersize=4, label=label)
    axes.set_ylim(-1.1, 1.1)
    if named:
        upright = sum(map(len, names)) > 24
        axes.set_xticks(places, [short(name) for name in names], rotation=90 * upright, fontsize=8, parse_math=False)
    else:
        axes.set_xlabel("channel")
    if legend:
        axes.legend(fontsize=8)
