"""Forecasting tasks: noisy training samples, and what follows them."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from wedmd_torch import systems

ORBITS = [
    ("Duffing (1, 0)", systems.Duffing(), [1.0, 0.0], 20),
    ("Duffing (1.5, 0.5)", systems.Duffing(), [1.5, 0.5], 20),
    ("Duffing (2, 0)", systems.Duffing(), [2.0, 0.0], 20),
    ("Van der Pol (1, 0)", systems.VanDerPol(mu=0.1), [1.0, 0.0], 40),
    ("Van der Pol (3, 0)", systems.VanDerPol(mu=0.1), [3.0, 0.0], 40),
]
# Name, file, columns, step, rows that are forecast.
RECORDINGS = [
    ("Pendulum, both columns", "pendulum_single.csv", ["theta", "omega"], 0.01, 800),
    ("Pendulum, theta", "pendulum_single.csv", ["theta"], 0.01, 800),
    ("Beam", "double_beam.csv", ["velocity"], 1 / 5120, 420),
    ("Tide", "tide_mayport.csv", ["Verified (m)"], 0.1, 1240),
    ("CO2", "co2_weekly.csv", ["co2"], 7 / 365.25, 520),
]
SAMPLES_PER_PERIOD = 50


@dataclass
class Task:
    """``train`` ``(T, d)`` at step ``dt``, and the ``truth`` after it. Errors are relative to ``truth - center``."""

    name: str
    dt: float
    train: np.ndarray
    truth: np.ndarray
    center: np.ndarray | float = 0.0

    def error(self, forecast: np.ndarray) -> float:
        known = ~np.isnan(self.truth)
        missed = np.linalg.norm((forecast - self.truth)[known]) / np.linalg.norm((self.truth - self.center)[known])
        return float(missed) if np.isfinite(missed) else np.inf


def noisy_orbits(seed: int) -> Iterator[Task]:
    """The paper's two systems with measurement noise 0.1. The last tenth is forecast, and scored on the clean orbit."""
    for name, system, start, duration in ORBITS:
        clean = systems.simulate(system, start, dt=0.01, duration=duration).clean.numpy()
        cut = int(0.9 * len(clean))
        yield Task(name, 0.01, clean[:cut] + 0.1 * np.random.default_rng(seed).normal(size=(cut, 2)), clean[cut:])


def recordings(folder: Path) -> Iterator[Task]:
    """The first 60 % of the rows train; the next ten periods or so are scored, about their own mean."""
    for name, file, columns, dt, rows in RECORDINGS:
        values = pd.read_csv(folder / file)[columns].to_numpy()
        cut = int(0.6 * len(values))
        truth = values[cut : cut + rows]
        yield Task(name, dt, values[:cut], truth, np.nanmean(truth, 0))


def chaotic_systems(seed: int, first: int = 0) -> Iterator[Task]:
    """Every ninth flow of ``dysts`` from number ``first``: 40 periods with 2 % noise train, the next is scored."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from dysts import flows
        from dysts.systems import get_attractor_list

    candidates = (getattr(flows, name)() for name in get_attractor_list())
    plain = [system for system in candidates if not getattr(system, "delay", False) and not system.unbounded_indices]
    for system in plain[first::9][:12]:
        dt = system.period / SAMPLES_PER_PERIOD
        times = dt * np.arange((41 + 3 * seed) * SAMPLES_PER_PERIOD)
        path = solve_ivp(
            lambda t, x, system=system: system.rhs(x, t),
            (0, times[-1]),
            system.ic,
            "LSODA",
            times,
            rtol=1e-9,
            atol=1e-10,
        ).y.T[-41 * SAMPLES_PER_PERIOD :]
        clean = (path - path.mean(0)) / path.std(0)
        train = clean[:-SAMPLES_PER_PERIOD]
        noise = 0.02 * np.random.default_rng(seed).normal(size=train.shape)
        yield Task(system.name, dt, train + noise, clean[-SAMPLES_PER_PERIOD:])
