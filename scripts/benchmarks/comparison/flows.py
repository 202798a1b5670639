"""Tasks on simulated orbits: the paper's two systems, and chaotic flows of William Gilpin's ``dysts``."""

import warnings
from collections.abc import Iterator
from functools import partial
from types import ModuleType

import numpy as np
from scipy.integrate import solve_ivp

from wedmd_torch import systems

from .problem import Absent, Problem, Task, spread_origins, windows

ORBITS = [
    ("Duffing (1, 0)", systems.Duffing(), [1.0, 0.0], 20),
    ("Duffing (1.5, 0.5)", systems.Duffing(), [1.5, 0.5], 20),
    ("Duffing (2, 0)", systems.Duffing(), [2.0, 0.0], 20),
    ("Van der Pol (1, 0)", systems.VanDerPol(mu=0.1), [1.0, 0.0], 40),
    ("Van der Pol (3, 0)", systems.VanDerPol(mu=0.1), [3.0, 0.0], 40),
]
SAMPLES_PER_PERIOD = 50
# How a further flow is seen: its noise, and whether only the first coordinate is measured.
VIEWS = {"clean": (0.0, False), "noisy": (0.05, False), "clean x": (0.0, True), "noisy x": (0.02, True)}
FURTHER = {
    "clean": ["Chua", "Thomas", "HindmarshRose", "RabinovichFabrikant"],
    "noisy": ["Halvorsen", "HastingsPowell", "MooreSpiegel", "HenonHeiles", "Rucklidge"],
    "clean x": ["Lorenz", "Chen", "Arneodo", "ShimizuMorioka"],
    "noisy x": ["Dadras", "Finance", "GenesioTesi", "RikitakeDynamo", "Lorenz84"],
}


def noisy_orbit(system: systems.System, start: list[float], duration: float, seed: int) -> Problem:
    """Measurement noise 0.1. The last tenth is forecast, and scored on the clean orbit."""
    clean = systems.simulate(system, start, dt=0.01, duration=duration).clean.numpy()
    cut = int(0.9 * len(clean))
    noise = 0.1 * np.random.default_rng(seed).normal(size=(cut, 2))
    return Problem.continuing(0.01, clean[:cut] + noise, clean[cut:], 0.0)


def dysts() -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):
            import dysts.flows
            import dysts.systems
    except ImportError as error:
        raise Absent("dysts is not installed") from error
    return dysts


def dozen(first: int) -> list[str]:
    """Every ninth flow without delays or unbounded coordinates, from number ``first``."""
    candidates = (getattr(dysts().flows, name)() for name in dysts().systems.get_attractor_list())
    plain = [system for system in candidates if not getattr(system, "delay", False) and not system.unbounded_indices]
    return [system.name for system in plain[first::9][:12]]


def attractor(name: str, periods: int, skipped: int, per_period: int) -> tuple[float, np.ndarray]:
    """The step, and standardised samples of ``periods`` periods that follow ``skipped`` others."""
    system = getattr(dysts().flows, name)()
    dt = system.period / per_period
    times = dt * np.arange((periods + skipped) * per_period)
    solution = solve_ivp(
        lambda t, x: system.rhs(x, t), (0, times[-1]), system.ic, "LSODA", times, rtol=1e-9, atol=1e-10
    )
    path = solution.y.T[-periods * per_period :]
    return dt, (path - path.mean(0)) / path.std(0)


def next_period(name: str, seed: int) -> Problem:
    """40 periods with 2 % noise train, and the next is scored."""
    dt, clean = attractor(name, 41, 3 * seed, SAMPLES_PER_PERIOD)
    train = clean[:-SAMPLES_PER_PERIOD]
    noise = 0.02 * np.random.default_rng(seed).normal(size=train.shape)
    return Problem.continuing(dt, train + noise, clean[-SAMPLES_PER_PERIOD:], 0.0)


def later_periods(name: str, view: str, seed: int) -> Problem:
    """40 periods of 30 samples train. One period is scored from each of 10 origins in the next 15."""
    noise, partly = VIEWS[view]
    dt, clean = attractor(name, 55, 3 * seed, 30)
    clean = clean[:, :1] if partly else clean
    seen = clean + noise * np.random.default_rng(seed).normal(size=clean.shape)
    origins = spread_origins(1200, len(clean) - 30, 10)
    history, future = windows(seen, origins, 300, 30)[0], windows(clean, origins, 300, 30)[1]
    return Problem(dt, clean.shape[1], seen[None, :1200], history, future)


def orbit_tasks() -> Iterator[Task]:
    return (Task(name, "orbits", partial(noisy_orbit, *rest), seeded=True) for name, *rest in ORBITS)


def dozen_tasks(names: list[str]) -> Iterator[Task]:
    return (Task(name, "dysts", partial(next_period, name), seeded=True) for name in names)


def further_tasks() -> Iterator[Task]:
    for view, names in FURTHER.items():
        yield from (Task(f"{name}, {view}", "flows", partial(later_periods, name, view), seeded=True) for name in names)
