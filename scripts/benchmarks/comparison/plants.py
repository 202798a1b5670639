"""Simulated driven plants. Each maps a generator to the inputs ``(T, m)`` and the clean outputs ``(T, d)``."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.signal import butter, cheby1, lfilter

from .problem import Problem, Task, windows

TRAIN, RUNS, RUN = 2000, 4, 400
SETTLING = 300
LENGTH = SETTLING + TRAIN + RUNS * RUN

Signals = tuple[np.ndarray, np.ndarray]


def band_noise(rng: np.random.Generator, cutoff: float) -> np.ndarray:
    u = lfilter(*butter(4, cutoff), rng.normal(size=LENGTH))
    return u / u.std()


def levels(rng: np.random.Generator, longest: int) -> np.ndarray:
    """Steps of random height in (−1, 1), each held for up to ``longest`` samples."""
    return np.repeat(rng.uniform(-1, 1, LENGTH), rng.integers(1, longest + 1, LENGTH))[:LENGTH]


def resonance(u: np.ndarray, radius: float, angle: float) -> np.ndarray:
    y = lfilter([0, 1, 0.5], [1, -2 * radius * np.cos(angle), radius**2], u)
    return y / y.std()


def integrated(field: Callable, size: int, u: np.ndarray, dt: float, substeps: int = 4) -> np.ndarray:
    """States ``(T, size)`` from rest under a held input, by the classical Runge-Kutta rule."""
    x, h, path = np.zeros(size), dt / substeps, []
    for held in u:
        path.append(x)
        for _ in range(substeps):
            a = np.array(field(*x, held))
            b = np.array(field(*(x + h / 2 * a), held))
            c = np.array(field(*(x + h / 2 * b), held))
            x = x + h / 6 * (a + 2 * b + 2 * c + np.array(field(*(x + h * c), held)))
    return np.array(path)


def wiener(rng: np.random.Generator) -> Signals:
    u = band_noise(rng, 0.4)
    return u, np.tanh(resonance(u, 0.9, 0.3) + 0.3)


def hammerstein(rng: np.random.Generator) -> Signals:
    u = levels(rng, 10)
    return u, resonance(u - np.clip(u, -0.3, 0.2), 0.88, 0.25)


def wiener_hammerstein(rng: np.random.Generator) -> Signals:
    u = band_noise(rng, 0.4)
    inner = lfilter(*cheby1(3, 0.5, 0.17), u)
    return u, lfilter(*butter(3, 0.2), inner - 0.2 * np.logaddexp(0, 4 * (inner - 0.3)))


def bouc_wen(rng: np.random.Generator) -> Signals:
    def field(x: float, v: float, z: float, force: float) -> tuple:
        return v, force - 0.05 * v - 0.5 * x - z, 0.5 * v - 0.8 * abs(v) * z + 0.3 * v * abs(z)

    u = 0.5 * band_noise(rng, 0.3)
    return u, integrated(field, 3, u, 0.35)[:, 0]


def slow_motor(rng: np.random.Generator) -> Signals:
    """A fast current, a speed that takes 80 samples, and a winding that warms over 600. Only the speed is seen."""

    def field(current: float, speed: float, heat: float, volts: float) -> tuple:
        drag = 0.2 * speed + 0.2 * speed * abs(speed)
        return (volts - (1 + 0.5 * heat) * current - speed) / 2, (current - drag) / 100, (current**2 - heat) / 600

    u = 1 + levels(rng, 120)
    return u, integrated(field, 3, u, 1.0, 1)[:, 1]


def coupled_lines(rng: np.random.Generator) -> Signals:
    """Two inputs, three outputs and six states."""
    u = np.column_stack([levels(rng, 6), band_noise(rng, 0.5)])
    modes = [resonance(u @ rng.normal(size=2), *pole) for pole in [(0.97, 0.12), (0.93, 0.5), (0.85, 1.1)]]
    return u, np.column_stack(modes) @ rng.normal(size=(3, 3))


def dead_time(rng: np.random.Generator) -> Signals:
    u = levels(rng, 25)
    return u, lfilter([0] * 12 + [-1, 1.2], np.poly([0.95, 0.8]), u)


def heat_exchanger(rng: np.random.Generator) -> Signals:
    """The input is the flow, which multiplies the temperatures."""

    def field(first: float, second: float, wall: float, flow: float) -> tuple:
        return wall - first - flow * first, wall - second + flow * (first - second), (2 + first + second - 4 * wall) / 8

    u = 1.2 + levels(rng, 15)
    return u, integrated(field, 3, u, 0.25, 2)[:, 1]


def friction(rng: np.random.Generator) -> Signals:
    """A driven pendulum with dry friction, whose angle and speed are seen."""

    def field(angle: float, speed: float, torque: float) -> tuple:
        return speed, torque - np.sin(angle) - 0.3 * speed - 0.08 * np.tanh(20 * speed)

    u = 0.3 * band_noise(rng, 0.2)
    return u, integrated(field, 2, u, 0.25)


# The plant, its noise relative to the output, the noise's correlation from step to step, and the samples to start from.
PLANTS = {
    "Wiener": (wiener, 0.02, 0.0, 30),
    "Hammerstein": (hammerstein, 0.05, 0.0, 30),
    "Wiener-Hammerstein": (wiener_hammerstein, 0.01, 0.0, 50),
    "Bouc-Wen": (bouc_wen, 0.01, 0.0, 50),
    "Slow motor": (slow_motor, 0.02, 0.0, 20),
    "MIMO, coloured noise": (coupled_lines, 0.2, 0.8, 40),
    "Dead time": (dead_time, 0.1, 0.0, 40),
    "Heat exchanger": (heat_exchanger, 0.03, 0.5, 30),
    "Dry friction": (friction, 0.02, 0.0, 10),
}


def free_runs(plant: Callable, noise: float, colour: float, known: int, seed: int) -> Problem:
    """Noisy samples train and start the runs, which are scored on the clean output, relative to its spread."""
    rng = np.random.default_rng(seed)
    u, clean = (signal.reshape(LENGTH, -1)[SETTLING:] for signal in plant(rng))
    scale = clean[:TRAIN].std(0)
    errors = lfilter([np.sqrt(1 - colour**2)], [1, -colour], rng.normal(size=clean.shape), axis=0)
    seen, origins = np.hstack([clean + noise * scale * errors, u]), TRAIN + known + RUN * np.arange(RUNS)
    history = windows(seen, origins, known, RUN - known)[0]
    future = windows(np.hstack([clean, u]), origins, known, RUN - known)[1]
    return Problem(1.0, clean.shape[1], seen[None, :TRAIN], history, future, scale)


def tasks() -> Iterator[Task]:
    return (Task(name, "plants", partial(free_runs, *plant), seeded=True) for name, plant in PLANTS.items())
