"""The discrete form: where wide windows beat one step, and the default fit on Silverbox.

python scripts/benchmarks driven [--only widths silverbox] [--recordings FOLDER] [--seeds 9]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.signal import cont2discrete, dlsim, lfilter

import wedmd_torch as wk

STEPS = (1, 3, 7, 15, 31, 63)
NOISES = (0.0, 0.001, 0.01, 0.1, 0.3)
SAMPLES = 4000
OSCILLATOR = np.array([[0, 1], [-1, -0.2]]), np.array([[0], [1]]), np.eye(2), np.zeros((2, 1))


def multiplier_error(y: np.ndarray, truth: complex, steps: int, delays: int = 0, u: np.ndarray | None = None) -> float:
    """The error of the multiplier nearest to ``truth``, over its distance from 1 or −1."""
    states, inputs = (
        x if x is None else np.column_stack([x[k : SAMPLES - delays + k] for k in range(delays + 1)]) for x in (y, u)
    )
    layer = wk.WeakKoopmanLayer(torch.nn.Identity(), steps, form="discrete")
    L = wk.solve_generator(*layer(torch.tensor(states), 1.0, u=inputs))[: states.shape[1]]
    return float((1 + torch.linalg.eigvals(L) - truth).abs().min()) / abs(np.sign(truth.real) - truth)


def oscillator(dt: float, channels: int):
    def case(rng: np.random.Generator) -> tuple[np.ndarray, complex, dict]:
        u, sampled = np.repeat(rng.uniform(-1, 1, SAMPLES // 5), 5), cont2discrete(OSCILLATOR, dt)
        truth = complex(np.linalg.eigvals(sampled[0])[0])
        return dlsim(sampled, u)[1][:, :channels], truth, {"u": u, "delays": 2 - channels}

    return case


def first_order(multiplier: float, known: bool):
    def case(rng: np.random.Generator) -> tuple[np.ndarray, complex, dict]:
        u = rng.normal(size=SAMPLES)
        return lfilter([0, 1], [1, -multiplier], u)[:, None], complex(multiplier), {"u": u if known else None}

    return case


CASES = {
    "Oscillator, 63 samples a period": oscillator(0.1, 2),
    "The same, position only (ARX)": oscillator(0.1, 1),
    "Oscillator, 6 samples a period": oscillator(1.0, 2),
    "Multiplier −0.9": first_order(-0.9, known=True),
    "Multiplier 0.9, unmeasured input": first_order(0.9, known=False),
}


def widths(arguments: argparse.Namespace) -> None:
    print("| Plant | " + " | ".join(f"Noise {noise:g}" for noise in NOISES) + " |\n|" + "---|" * (len(NOISES) + 1))
    for name, case in CASES.items():
        cells = []
        for noise in NOISES:
            errors = []
            for rng in map(np.random.default_rng, range(arguments.seeds)):
                clean, truth, keywords = case(rng)
                y = clean + noise * clean.std(0) * rng.normal(size=clean.shape)
                errors.append([multiplier_error(y, truth, steps, **keywords) for steps in STEPS])
            one, *wider = np.median(errors, 0)
            best = int(np.argmin(wider))
            pair = [f"{one:.1g}", f"{wider[best]:.1g} ({STEPS[1 + best]})"]
            if max(one, wider[best]) > 1.5 * min(one, wider[best]):
                pair[int(wider[best] < one)] = f"**{pair[int(wider[best] < one)]}**"
            cells.append("exact" if max(one, wider[best]) < 1e-10 else " / ".join(pair))
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def silverbox(arguments: argparse.Namespace) -> None:
    if arguments.recordings is None:
        print("Left out: it needs --recordings.")
        return
    table, dt, known = pd.read_csv(arguments.recordings / "silverbox.csv"), 1 / 610.35, 50
    u, y = table["V1"].to_numpy(), table["V2"].to_numpy()
    began = time.perf_counter()
    model = wk.fit(y[40650:105712], dt, u=u[40650:105712])
    print(f"{model.describe()}\nfitted in {time.perf_counter() - began:.1f} s\n")
    print("| Test | RMSE, mV | Time |\n|---|---|---|")
    tests = {"Multisine": (105712, 127400), "Arrow": (100, 40575), "Arrow, no extrapolation": (100, 32100)}
    for name, (start, stop) in tests.items():
        first, later, began = slice(start, start + known), slice(start + known, stop), time.perf_counter()
        found = model.forecast(dt * np.arange(known, stop - start), u=u[later], history=y[first], history_u=u[first])
        error = 1000 * np.sqrt(np.mean((found[:, 0].numpy() - y[later]) ** 2))
        print(f"| {name} | {error:.3f} | {time.perf_counter() - began:.1f} s |", flush=True)


PARTS = {part.__name__: part for part in (widths, silverbox)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--recordings", type=Path, help="the folder that holds silverbox.csv")
    parser.add_argument("--seeds", type=int, default=9)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wk.FitWarning)
    for name in arguments.only:
        print(f"\n--only {name}\n")
        PARTS[name](arguments)
