"""What all pictures share: colours, panels and saving. Nothing here touches matplotlib's global state."""

import os
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DATA, MODEL, FORECAST, DOUBTFUL = "0.6", "tab:blue", "tab:red", "0.35"
MAX_LABEL = 24


def panels(ax: Any, rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.5, 4.5)) -> list[Axes]:
    """The user's ``ax``, one or an array of them, as a list; or if None a grid on a new figure of ``size`` inches."""
    if ax is None:
        return list(Figure(figsize=size, layout="constrained").subplots(rows, columns, squeeze=False).flat)
    found = list(np.asarray(ax, dtype=object).flat)
    if not found or not all(isinstance(axes, Axes) for axes in found):
        raise TypeError(f"ax must be matplotlib axes, or an array of them; got {type(ax).__name__}.")
    return found


def figure_of(axes: Axes) -> Figure:
    """The whole figure that ``axes`` is part of."""
    return axes.figure.figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a PNG. A letter that the font lacks is drawn as a box, without a warning for each."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(path, dpi=110, format="png")


def array(values: Any) -> np.ndarray:
    """A tensor on any device, or anything like an array, as NumPy."""
    return values.detach().cpu().resolve_conj().numpy() if hasattr(values, "detach") else np.asarray(values)


def short(label: str) -> str:
    """``label``, cut to fit beside a panel."""
    return label if len(label) <= MAX_LABEL else label[: MAX_LABEL - 1] + "…"


def eigenvalue_label(value: complex) -> str:
    """Such as ``λ = -0.05 +0.999i``."""
    real = value.real if abs(value.real) > 1e-10 * abs(value) else 0.0
    return f"λ = {real:.3g}" + f" {value.imag:+.3g}i" * bool(value.imag)
