"""The paper's systems and its algorithm, and what the experiments share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import wedmd_torch as wk
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.plots import save_figure
from wedmd_torch.systems import Duffing, VanDerPol, simulate

FITTED_SHARE = 0.9
METHODS = ("paper, as printed", "paper, fitted amplitudes", "default")
SYSTEMS = {"Duffing": (Duffing(damping=0.1), 20.0), "Van der Pol": (VanDerPol(mu=0.1), 40.0)}


@dataclass(frozen=True)
class Run:
    """The folder for figures, and how many noise realisations spectra and forecasts get."""

    folder: Path
    realisations: int
    seeds: int

    def save(self, figure: Figure, name: str) -> None:
        save_figure(figure, self.folder / f"{name}.png")


@dataclass(frozen=True)
class Case:
    """One of ``SYSTEMS`` from one start."""

    system: str
    start: tuple[float, float]

    def __str__(self) -> str:
        return f"{self.system} ({self.start[0]:g}, {self.start[1]:g})"


# The paper gives no starts. These two meet its claims on clean data.
CASES = (Case("Duffing", (1, 0)), Case("Van der Pol", (3, 0)))


@cache
def clean_orbit(case: Case, dt: float) -> tuple[Tensor, Tensor]:
    """Times ``(T,)`` and the RK4 orbit ``(T, 2)``."""
    system, duration = SYSTEMS[case.system]
    orbit = simulate(system, case.start, dt=dt, duration=duration)
    return orbit.times, orbit.clean


@cache
def noisy_orbits(case: Case, dt: float, noise: str, sigma: float, count: int) -> Tensor:
    """``(count, T, 2)`` realisations of ``"additive"`` or ``"SDE"`` noise, less the paths that escape."""
    if noise == "additive":
        clean = clean_orbit(case, dt)[1]
        draws = np.random.default_rng(0).standard_normal((count, *clean.shape))
        return clean + sigma * torch.from_numpy(draws)
    system, duration = SYSTEMS[case.system]
    paths = simulate(system, [case.start] * count, dt=dt, duration=duration, process_noise=sigma)
    return paths.values[~paths.escaped]


def paper_fit(y: Tensor, dt: float, dictionary: nn.Module, max_mode_error: float = 0.1) -> KoopmanModel:
    """The paper's algorithm: least squares, its support rule and its mode filter."""
    return wk.fit(
        y,
        dt=dt,
        dictionary=dictionary,
        support="mode_error",
        estimator="least_squares",
        forecaster="modal",
        max_mode_error=max_mode_error,
    )


def printed_forecast(model: KoopmanModel, y: Tensor, times: Tensor) -> Tensor:
    """The paper's Θ(x) W exp(Λt) K: kept modes run from the first sample, with K regressed on the data."""
    values = model.eigenfunctions(y)[:, model.kept].numpy()
    K = np.linalg.lstsq(values, y.numpy(), rcond=None)[0]
    waves = np.exp(np.outer(times.numpy(), model.eigenvalues[model.kept].numpy()))
    return torch.from_numpy((values[0] * waves @ K).real)


def three_forecasts(y: Tensor, times: Tensor, dt: float, order: int, max_mode_error: float) -> tuple[list[Tensor], int]:
    """Fit the first 90 % of ``y``. Return the orbit by each of ``METHODS``, and the count of kept modes."""
    y = y[: fitted_rows(times)]
    model = paper_fit(y, dt, wk.MonomialDictionary(2, order), max_mode_error)
    orbits = [printed_forecast(model, y, times), model.forecast(times), wk.fit(y, dt=dt).forecast(times)]
    return orbits, int(model.kept.sum())


def fitted_rows(times: Tensor) -> int:
    return round(FITTED_SHARE * (len(times) - 1)) + 1


def pointwise_error(orbit: Tensor, truth: Tensor) -> Tensor:
    return (orbit - truth).norm(dim=-1) / truth.norm(dim=-1)


def relative_error(values: Tensor, truth: Tensor) -> float:
    return float((values - truth).norm() / truth.norm())


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(5 * columns, 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table, with floats to two digits."""
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 10 <= abs(value) < 1e4 else f"{value:#.2g}"
