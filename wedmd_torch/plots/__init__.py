"""Pictures of a fitted model."""

from .figures import Series, eigenfunction_figure, forecast_figure, report_figure, save_figure, spectrum_figure

__all__ = ["Series", "eigenfunction_figure", "forecast_figure", "report_figure", "save_figure", "spectrum_figure"]
