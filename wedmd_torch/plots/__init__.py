"""Pictures of a fitted model.

``spectrum``, ``poles``, ``power``, ``modes``, ``forecast``, ``frames`` and ``report`` take a model and, if wanted,
matplotlib axes to draw on. Each returns the figure. None of them touches pyplot, so they need no display.
"""

from .canvas import save_figure
from .densities import power
from .figures import eigenfunction_figure, forecast_figure, frames_figure, spectrum_figure
from .overview import forecast, frames, report, report_figure
from .plane import poles, spectrum
from .series import Series
from .shapes import modes

__all__ = [
    "Series",
    "eigenfunction_figure",
    "forecast",
    "forecast_figure",
    "frames",
    "frames_figure",
    "modes",
    "poles",
    "power",
    "report",
    "report_figure",
    "save_figure",
    "spectrum",
    "spectrum_figure",
]
