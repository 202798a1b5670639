"""Images and fields at a few times: the data in one row, and the model's frames under them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..dictionaries.encoder import spatial_axes
from .canvas import FORECAST, MODEL, array
from .series import Series, Timelines

FRAMES = 8
SIZE = (12, 3.5)


def as_image(sample: np.ndarray) -> np.ndarray:
    """A sample of any shape as a matrix: its colours or quantities side by side, and of a volume the middle slice."""
    space = spatial_axes(sample.shape)
    if sample.ndim == 2 or not space:
        return sample.reshape(len(sample), -1)
    for axis in reversed(space[:-2]):
        sample = sample.take([sample.shape[axis] // 2], axis)
    sample = np.moveaxis(sample, space[-2:], range(-len(space[-2:]), 0))
    return (
        np.hstack(list(sample.reshape(-1, *sample.shape[-2:]))) if space[1:] else sample.reshape(-1, sample.shape[-1])
    )


def draw_film(grid: Sequence[Axes], lines: Timelines, shape: tuple[int, ...]) -> None:
    """Fill two rows of axes with the samples of ``lines``, of that ``shape``, on the colour scale of the data."""
    count = len(grid) // 2
    models = [(s, colour, name) for s, colour, name in _models(lines) if s is not None and len(array(s.times))]
    times = np.unique(np.concatenate([array(series.times) for series, _, _ in models]))
    if lines.measured is not None and lines.fitted is None:
        times = np.union1d(times, (earlier := array(lines.measured.times))[earlier < times[0]])
    shown = times[np.linspace(0, len(times) - 1, min(count, len(times))).round().astype(int)]
    known = array((lines.measured or models[0][0]).values)
    low, high = np.nanquantile(known.ravel()[:: 1 + known.size // 100_000 | 1], [0.002, 0.998])
    for axes in grid:
        axes.set(xticks=[], yticks=[], frame_on=False)

    def draw(axes: Axes, series: Series | None, time: Any) -> bool:
        if series is None or not (at := array(series.times)).size:
            return False
        row = np.abs(at - time).argmin()
        if np.abs(at[row] - time) > (np.median(np.abs(np.diff(at))) / 2 if len(at) > 1 else time - time):
            return False
        values = array(series.values)[row].ravel()
        # Of complex samples, the real part.
        image = as_image(values[:: values.size // np.prod(shape)].reshape(shape))
        axes.imshow(image, cmap="magma", vmin=low, vmax=high, aspect="equal" if min(image.shape) > 4 else "auto")
        return True

    for above, below, time in zip(grid[:count], grid[count:], shown, strict=False):
        draw(above, lines.measured, time)
        above.set_title(_title(time), fontsize=9)
        for series, colour, name in models:
            if draw(below, series, time):
                below.set_xlabel(name, color=colour, fontsize=9)
                break
    grid[0].set_ylabel("data")
    grid[count].set_ylabel("model")


def _title(time: Any) -> str:
    if not isinstance(time, np.datetime64):
        return f"t = {time:.4g}"
    return str(np.datetime_as_string(time, "s")).removesuffix("T00:00:00").replace("T", "\n")


def _models(lines: Timelines) -> list[tuple[Series | None, str, str]]:
    return [(lines.forecast, FORECAST, "forecast"), (lines.fitted, MODEL, "fit")]
