"""The pictures that a validation leaves in TensorBoard."""

from collections.abc import Sequence

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from ..dictionaries.encoder import spatial_axes
from ..plots import Series, eigenfunction_figure, forecast_figure, frames_figure, spectrum_figure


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
    shape: tuple[int, ...] = (),
) -> None:
    """Draw a ``spectrum`` of eigenvalues and vectors, its slowest eigenfunctions over ``states``, and one forecast.

    ``lifted`` ``(n, N)`` are the observables of ``states`` ``(n, d)``. ``forecast`` and ``measured`` are
    ``(S, d)`` at lead ``times`` ``(S,)``, and are drawn as frames if a state has the ``shape`` of a field.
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
        states = states @ torch.linalg.svd(states[:: -(-len(states) // 200)], full_matrices=False).Vh[:2].T
    series = Series(times, measured), Series(times, forecast)
    is_field = len(shape) > 1 and bool(spatial_axes(shape))
    figures = {
        "spectrum": spectrum_figure(eigenvalues),
        "forecast": frames_figure(*series, shape) if is_field else forecast_figure(*series, names, "lead time"),
        "eigenfunctions": eigenfunction_figure(states, values[:, shown], eigenvalues[shown]),
    }
    for board in boards:
        for name, figure in figures.items():
            board.experiment.add_figure(name, figure, step, close=False)
