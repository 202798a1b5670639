"""What default fits of 10,000 samples launch and read back on the stand-in: ``python tests/devices/fit_launches.py``.

It counts for whichever ``wedmd_torch`` is first on the path, so it serves for an earlier release too.
"""

import warnings

import numpy as np
import standin
import torch
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import wedmd_torch as wk

SAMPLES = 10_000


def noisy_orbit(field, start, dt, noise):
    t = dt * np.arange(SAMPLES)
    y = solve_ivp(field, (0, t[-1]), start, t_eval=t, rtol=1e-9, atol=1e-9).y.T
    return y + noise * np.random.default_rng(0).normal(size=y.shape)


def records():
    cycle = noisy_orbit(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [1, 0], 0.01, 0.1)
    chaos = noisy_orbit(
        lambda t, x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]], [1, 2, 20], 0.01, 0.2
    )
    noise, steps = np.random.default_rng(0).normal(size=SAMPLES), np.arange(SAMPLES)
    yield "Van der Pol", cycle
    yield "Van der Pol, x alone", cycle[:, 0]
    yield "Lorenz", chaos
    yield "Lorenz, x alone", chaos[:, 0]
    yield "Two tones", np.sin(0.1 * steps) + 0.5 * np.sin(0.23 * steps) + 0.1 * noise
    yield "A resonance that noise drives", lfilter([1], [1, -1.9, 0.97], noise)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    gpu = standin.install()
    for name, y in records():
        with standin.counting() as counts:
            wk.fit(torch.tensor(y).to(gpu), dt=0.01)
        print(f"| {name} | {counts['launches']:,} | {counts['reads']:,} |", flush=True)
