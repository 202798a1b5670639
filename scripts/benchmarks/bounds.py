"""Residual bounds on systems that preserve a measure and have known spectra, against ResDMD.

    python scripts/benchmarks bounds [--seeds 5]

Both methods get the same samples and the same dictionary. ResDMD's residual at a lag is divided by that lag, and each
true mode gets the lag that suits it best. A longer lag than half the mode's period cannot tell it from its aliases,
and is not tried.

"Beyond" counts eigenvalues further from the true spectrum than their bound plus two standard errors, and "grid" the
points of a grid at which the pseudospectrum is more than 5 % below the true distance. Bounds are medians over the
seeds. "Ratio" is the largest median ratio of the two for any mode, and in brackets the largest in any run.
"""

import argparse
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ellipj, ellipk

import wedmd_torch as wk

NOISES = (0.0, 0.05, 0.1, 0.2)
DT = 0.02
TIMES = DT * np.arange(5000)
GRID = (np.linspace(-0.5, 0.5, 11)[:, None] + 1j * np.linspace(0, 4, 41)).ravel()


@dataclass
class System:
    """An ``orbit`` ``(T, d)``, the whole ``spectrum`` as far as it matters, and the ``modes`` that are compared."""

    orbit: Callable[[np.ndarray], np.ndarray]
    order: int
    spectrum: np.ndarray
    modes: np.ndarray


def circle(t):
    return np.c_[np.cos(t), np.sin(t)]


def pendulum(t):
    """Released from 2 rad, without friction."""
    sn, cn, _, _ = ellipj(t, math.sin(1) ** 2)
    return np.c_[2 * np.arcsin(math.sin(1) * sn), 2 * math.sin(1) * cn]


def torus(t):
    return np.c_[circle(t), circle(math.sqrt(2) * t)]


def systems():
    swing, harmonics = math.pi / 2 / ellipk(math.sin(1) ** 2), 1j * np.arange(-200, 201)
    # The whole lattice is dense on the axis. This is the part that noisy quadratics of the four channels can see.
    lattice = np.array(
        [1j * (a + math.sqrt(2) * b) for a, b in itertools.product(range(-2, 3), repeat=2) if abs(a) + abs(b) <= 2]
    )
    return {
        "circle": System(circle, 5, harmonics, 1j * np.arange(1, 4)),
        "pendulum": System(pendulum, 5, swing * harmonics, 1j * swing * np.arange(1, 4)),
        "torus": System(torus, 2, lattice, 1j * np.array([1, math.sqrt(2), 1 + math.sqrt(2)])),
    }


def resdmd(lifted, modes):
    """For each of ``modes``, the least residual per unit time of its nearest EDMD eigenpair, over the lags."""
    left, values, _ = np.linalg.svd(lifted, full_matrices=False)
    white, best = left[:, values > 1e-9 * values[0]], np.full(len(modes), np.inf)
    longest = (np.pi / np.abs(modes) / DT).astype(int)
    for lag in np.unique(np.r_[np.geomspace(1, longest.max(), 40).astype(int), longest]):
        now, later = white[:-lag], white[lag:]
        multipliers, vectors = np.linalg.eig(np.linalg.lstsq(now, later, rcond=None)[0])
        residuals = np.linalg.norm(later @ vectors - now @ vectors * multipliers, axis=0)
        residuals /= np.linalg.norm(now @ vectors, axis=0) * lag * DT
        multipliers[np.abs(multipliers - 1).argmin()] = np.inf  # The constant is no rival.
        nearest = np.abs(multipliers[:, None] - np.exp(modes * lag * DT)).argmin(0)
        best = np.where(lag <= longest, np.minimum(best, residuals[nearest]), best)
    return best


def measure(system, noise, seed):
    """Counts of eigenvalues, of those beyond their bound and of bad grid points; the true modes' bounds; ResDMD's."""
    y = system.orbit(TIMES)
    y = y + noise * np.random.default_rng(seed).normal(size=y.shape)
    dictionary = wk.MonomialDictionary(y.shape[1], system.order, total_degree=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wk.FitWarning)
        model = wk.fit(y, dt=DT, dictionary=dictionary, support=2.0, forecaster="linear")
    eigenvalues, bounds = model.eigenvalues.numpy(), model.residual_bounds.numpy()

    def distance(z):
        return np.abs(z[:, None] - system.spectrum).min(1)

    beyond = distance(eigenvalues) > bounds + 2 * model.eigenvalue_errors.norm(dim=1).numpy() + 1e-7
    below = model.pseudospectrum(GRID).numpy() < 0.95 * distance(GRID) - 1e-7
    ours = bounds[np.abs(eigenvalues[:, None] - system.modes).argmin(0)]
    return [len(beyond), beyond.sum(), below.sum()], ours, resdmd(dictionary(torch.tensor(y)).numpy(), system.modes)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    print("| System | Noise | Beyond | Grid | Bounds of three true modes | ResDMD | Ratio |")
    print("|---|---|---|---|---|---|---|")
    for (name, system), noise in itertools.product(systems().items(), NOISES):
        runs = [measure(system, noise, seed) for seed in (seeds if noise else seeds[:1])]
        counts, ours, theirs = (np.array(column) for column in zip(*runs, strict=True))
        total, beyond, below = counts.sum(0)
        medians = (", ".join(f"{value:.2g}" for value in np.median(column, 0)) for column in (ours, theirs))
        ratio = f"{np.median(ours / theirs, 0).max():.2f} ({(ours / theirs).max():.2f})" if noise else ""
        cells = [name, f"{noise:g}", f"{beyond} of {total}", f"{below} of {len(GRID) * len(runs)}", *medians, ratio]
        print(f"| {' | '.join(cells)} |")
