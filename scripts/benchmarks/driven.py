"""The discrete form: where wide windows beat one step.

python scripts/benchmarks driven [--seeds 9]
"""

import argparse

import numpy as np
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


def widths(seeds: int) -> None:
    print("| Plant | " + " | ".join(f"Noise {noise:g}" for noise in NOISES) + " |\n|" + "---|" * (len(NOISES) + 1))
    for name, case in CASES.items():
        cells = []
        for noise in NOISES:
            errors = []
            for rng in map(np.random.default_rng, range(seeds)):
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=9)
    widths(parser.parse_args().seeds)
