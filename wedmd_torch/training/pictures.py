"""The pictures that a validation leaves in TensorBoard."""

from collections.abc import Sequence

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from ..plots import Series, eigenfunction_figure, forecast_figure, spectrum_figure


def log_pictures(
    loggers: Sequence[object],
    step: int,
    spectrum: tuple[Tensor, Tensor],
    states: Tensor,
    lifted: Tensor,
    times: Tensor,
    forecast: Tensor,
    measured: Tensor,
    names: Sequence[str] | None,
) -> None:
    """Draw a ``spectrum`` of eigenvalues and vectors, its slowest eigenfunctions over ``states``, and one forecast.

    ``lifted`` ``(n, N)`` are the observables of ``states`` ``(n, d)``. ``forecast`` and ``measured`` are
    ``(S, d)`` at lead ``times`` ``(S,)``.
    """
    boards = [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]
    if not boards:
        return
    eigenvalues, vectors = spectrum
    values = lifted.cpu().to(vectors.dtype) @ vectors
    order = eigenvalues.real.argsort(descending=True)
    varies = values.std(0) > 1e-4 * values.abs().mean(0)
    shown = order[(varies & (eigenvalues.imag >= 0))[order]]
    states = states.cpu().double()
    if states.shape[1] > 2:
        # Two of many channels would hide the state: draw over the two principal directions.
        states = states - states.mean(0)
        states = states @ torch.linalg.svd(states, full_matrices=False).Vh[:2].T
    figures = {
        "spectrum": spectrum_figure(eigenvalues),
        "forecast": forecast_figure(Series(times, measured), Series(times, forecast), names, "lead time"),
        "eigenfunctions": eigenfunction_figure(states, values[:, shown], eigenvalues[shown]),
    }
    for board in boards:
        for name, figure in figures.items():
            board.experiment.add_figure(name, figure, step, close=False)
