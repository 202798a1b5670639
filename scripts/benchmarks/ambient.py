"""Modes and damping of structures that only noise shakes, beside pyOMA2's covariance-driven SSI.

python scripts/benchmarks ambient [--only synthetic bridge] [--records 100] [--first-seed 100] [--bridge bridge.mat]
"""

import argparse
import contextlib
import io
import logging
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.io
from scipy.signal import lfilter

import wedmd_torch as wk

Z90 = 1.645
# A true mode is found by a pole whose frequency is this close to it.
NEAR = 0.025
BLOCK_ROWS = (20, 40, 80)
MOST_ORDER = 40
LEAST_STABLE_POLES = 5
SETTLING = 20_000


def ambient_record(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples at step 1 of 2 to 5 modes on 1 to 6 noisy sensors, and the true eigenvalues.

    Periods are 4 to 100 samples, and in every third record the shortest is 3 to 4. Every other record has coloured
    forcing.
    """
    rng = np.random.default_rng(seed)
    modes, sensors, samples = rng.integers(2, 6), rng.integers(1, 7), rng.choice([8000, 12_000, 20_000, 30_000])
    while True:
        frequencies = np.sort(np.exp(rng.uniform(np.log(0.01), np.log(0.25), modes)))
        if seed % 3 == 0:
            frequencies[-1] = rng.uniform(1 / 4, 1 / 3)
        if (frequencies[1:] / frequencies[:-1]).min() > 1.15:
            break
    damping = np.exp(rng.uniform(np.log(0.005), np.log(0.05), modes))
    eigenvalues = 2 * np.pi * frequencies * (-damping + 1j * np.sqrt(1 - damping**2))
    forces = rng.normal(size=(modes, samples + SETTLING))
    forces = (np.eye(modes) + 0.5 * rng.normal(size=(modes, modes))) @ forces
    if seed % 2:
        forces = lfilter([1], [1, -rng.uniform(0.5, 0.95)], forces)
    pairs = zip(eigenvalues, forces, strict=True)
    motions = np.array([lfilter([1], [1, -np.exp(value)], force).imag[SETTLING:] for value, force in pairs]).T
    y = (motions / motions.std(0) * rng.uniform(0.3, 1, modes)) @ rng.normal(size=(modes, sensors))
    return y + rng.uniform(0.02, 0.3) * y.std(0) * rng.normal(size=y.shape), eigenvalues


def damping_of(eigenvalues: np.ndarray) -> np.ndarray:
    return -eigenvalues.real / np.abs(eigenvalues)


def by_ssi(y: np.ndarray, dt: float, truth: np.ndarray, block_rows: int) -> np.ndarray:
    """The median of the poles that pyOMA2 labels stable near each true mode; NaN where they are few.

    Knowing the truth spares the peer the choice of poles from its diagram.
    """
    from pyoma2.algorithms import SSI
    from pyoma2.setup import SingleSetup

    setup = SingleSetup((y - y.mean(0)) / y.std(0), fs=1 / dt)
    order = min(MOST_ORDER, (block_rows - 1) * y.shape[1])
    setup.add_algorithms(SSI(name="ssi", method="cov", br=block_rows, ordmax=order))
    with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        setup.run_by_name("ssi")
    result = setup["ssi"].result
    stable = result.Lab == 1
    sizes, ratios = 2 * np.pi * result.Fn_poles[stable], result.Xi_poles[stable]
    found = np.full(len(truth), np.nan, dtype=complex)
    for number, value in enumerate(truth):
        near = np.abs(sizes / abs(value) - 1) < NEAR
        if near.sum() >= LEAST_STABLE_POLES:
            ratio = np.median(ratios[near])
            found[number] = np.median(sizes[near]) * (-ratio + 1j * np.sqrt(1 - ratio**2))
    return found


def by_default_fit(y: np.ndarray, dt: float, truth: np.ndarray) -> tuple[wk.KoopmanModel, np.ndarray, np.ndarray]:
    """The model, its trusted eigenvalue nearest to each true one (NaN if none is near), and the standard errors."""
    model = wk.fit(y, dt)
    values = np.where(model.trusted.numpy(), model.eigenvalues.numpy(), 0)
    index = np.abs(values - truth[:, None]).argmin(1)
    near = np.abs(np.abs(values[index] / truth) - 1) < NEAR
    return model, np.where(near, values[index], np.nan), model.eigenvalue_errors.numpy()[index]


@dataclass
class Tally:
    """One method's eigenvalues for all true modes, and its CPU seconds for each record."""

    found: list[complex] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


def synthetic(arguments: argparse.Namespace) -> None:
    ours, peers = Tally(), {rows: Tally() for rows in BLOCK_ROWS}
    truths, errors, undamped, spurious, instrumented = [], [], 0, 0, 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.records):
        y, truth = ambient_record(seed)
        start = time.process_time()
        model, found, stated = by_default_fit(y, 1.0, truth)
        ours.seconds.append(time.process_time() - start)
        ours.found += list(found)
        for rows, peer in peers.items():
            start = time.process_time()
            peer.found += list(by_ssi(y, 1.0, truth, rows))
            peer.seconds.append(time.process_time() - start)
        truths += list(truth)
        errors += list(stated)
        trusted = model.eigenvalues[model.trusted & (model.eigenvalues.imag > 0)].numpy()
        undamped += bool((damping_of(trusted) < 0.001).any())
        spurious += sum(value not in found for value in trusted[damping_of(trusted) < 0.2])
        instrumented += model.forecaster == "kalman"
        if arguments.verbose:
            ratios = (damping_of(found) / damping_of(truth)).round(2)
            print(seed, y.shape, model.forecaster, f"{ours.seconds[-1]:.1f} s", ratios, len(trusted), flush=True)
    truth, found = np.array(truths), np.array(ours.found)

    def median_error(values: np.ndarray, among: np.ndarray) -> str:
        return f"{100 * np.median(np.abs(damping_of(values) / damping_of(truth) - 1)[among]):.1f} %"

    print(f"| Method | Found, of {len(truth)} | Also by the default | Damping error | The default's | Seconds |")
    print("|---" * 6 + "|")
    for name, tally in {"Default fit": ours, **{f"SSI, {rows} block rows": peers[rows] for rows in peers}}.items():
        values = np.array(tally.found)
        both = ~np.isnan(values) & ~np.isnan(found)
        cells = [(~np.isnan(values)).sum(), both.sum(), median_error(values, both), median_error(found, both)]
        print(f"| {name} | " + " | ".join(map(str, cells)) + f" | {np.median(tally.seconds):.1f} |")
    missed = (found - truth)[~np.isnan(found)]
    covered = np.abs(np.c_[missed.real, missed.imag]) < Z90 * np.array(errors)[~np.isnan(found)]
    print("\n90 % intervals hold {:.0f} % of decay rates and {:.0f} % of frequencies.".format(*100 * covered.mean(0)))
    print(f"Records with a trusted mode damped under 0.1 %: {undamped}. False trusted resonances: {spurious}.")
    print(f"The Kalman forecaster was chosen for {instrumented} records.")


def bridge(arguments: argparse.Namespace) -> None:
    if not arguments.bridge.is_file():
        print(f"Skipped: {arguments.bridge} is absent. It is the example data of github.com/ECheynet/SSICOV.")
        return
    data = scipy.io.loadmat(arguments.bridge)
    y, dt, ratios = data["rz"].T, float(np.diff(data["t"][0]).mean()), data["zetaStruct"][:, 0]
    truth = data["wn"][0] * (-ratios + 1j * np.sqrt(1 - ratios**2))
    start = time.process_time()
    model, found, errors = by_default_fit(y, dt, truth)
    seconds, peer = time.process_time() - start, by_ssi(y, dt, truth, BLOCK_ROWS[1])
    print("| True Hz | Default fit, Hz | Damping, % | SSI, Hz | Damping, % |\n" + "|---" * 5 + "|")
    for true, own, error, other in zip(truth, found, errors[:, 0], peer, strict=True):
        hertz = [f"{abs(value) / 2 / np.pi:.4f}" for value in (true, own, other)]
        damping = f"{100 * damping_of(own):.2f} ± {100 * error / abs(own):.2f}"
        print(f"| {hertz[0]} | {hertz[1]} | {damping} | {hertz[2]} | {100 * damping_of(other):.2f} |")
    growing = int((model.trusted & (model.eigenvalues.real * dt > 1e-10)).sum())
    print(f"\n{growing} growing modes are trusted. The fit took {seconds:.0f} s.")


PARTS = {part.__name__: part for part in (synthetic, bridge)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--bridge", type=Path, default=Path("bridge.mat"))
    parser.add_argument("--verbose", action="store_true", help="a line for each record")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wk.FitWarning)
    logging.disable(logging.INFO)
    for name in arguments.only:
        print(f"\n--only {name}\n")
        PARTS[name](arguments)
