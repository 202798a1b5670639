"""Korda and Mezić's forced oscillator under noise: the trained model against EDMD on their lift, and LQR on it.

    python scripts/benchmarks training_control [--seeds 3] [--set KEY=VALUE ...]

Each run is ``wedmd train experiment=forced_van_der_pol seed=N``. EDMD gets the same noisy paths, the held-out ones
too, and lifts the state by 100 thin-plate functions. The test is theirs: 300 steps under a square wave that changes
sign every 30, here from 64 unseen starts. The error is the relative L2 error against the orbits less their mean. LQR
is designed on ``state_space(dt)``, and runs the true plant from those starts for 10 time units.
"""

import time

import numpy as np
import torch
from scipy.linalg import solve_discrete_are

from wedmd_torch import systems
from wedmd_torch.cli.configuration import compose
from wedmd_torch.cli.train_data import load_source

from .training import over_seeds, train

PLANT, DT, UNSEEN = systems.ForcedVanDerPol(), 0.01, 2_000_003


def stepped(A, B, C, states, u):
    """The outputs of x[k+1] = A x[k] + B u[k]."""
    path = [states]
    for now in u[:, :-1].unbind(1):
        path.append(path[-1] @ A.T + now @ B.T)
    return torch.stack(path, 1) @ C.T


def edmd(y, u, test, seed):
    centers = 2 * torch.rand(100, 2, dtype=y.dtype, generator=torch.Generator().manual_seed(seed)) - 1

    def lift(x):
        distances = torch.cdist(x, centers)
        return torch.cat([x, torch.xlogy(distances**2, distances)], -1)

    lifted = lift(y)
    before, after = torch.cat([lifted[:, :-1], u[:, :-1]], -1).flatten(0, 1), lifted[:, 1:].flatten(0, 1)
    A, B = torch.from_numpy(np.linalg.lstsq(before.numpy(), after.numpy(), rcond=None)[0]).T.tensor_split([-1], 1)
    return stepped(A, B, torch.eye(2, len(A), dtype=A.dtype), lift(test.values[:, 0]), test.inputs)


def distance_under_lqr(model, x):
    """The farthest that any of the states ``x`` ends from the origin."""
    # The last state is the constant, which no input can move.
    A, B, C = (matrix.numpy() for matrix in model.state_space(DT)[:3])
    A, B, C, R = A[:-1, :-1], B[:-1], C[:, :-1], 0.01 * np.eye(1)
    P = solve_discrete_are(A, B, C.T @ C, R)
    gain = torch.from_numpy(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    for _ in range(1000):
        x = systems.advance(PLANT, x, -model.lift(x)[:, :-1] @ gain.T, DT)
    return float(x.norm(dim=1).max())


def figures(seed, overrides):
    words, began = ["experiment=forced_van_der_pol", f"seed={seed}", *overrides], time.process_time()
    model = train(*words, "refit.baseline=false")[1]
    seconds, data = time.process_time() - began, load_source(compose("train", words)).data.fit_arguments(True)
    test = systems.simulate(PLANT, 64, dt=DT, duration=3, u=systems.SquareWave(0.6), seed=seed + UNSEEN)
    starts, spread = test.values[:, 0], (test.values - test.values.mean((0, 1))).norm()
    forecasts = {
        "trained": model.simulate(starts, test.times, u=test.inputs),
        "its state space alone": stepped(*model.state_space(DT)[:3], model.lift(starts), test.inputs),
        "EDMD": edmd(torch.stack(data["y"]), torch.stack(data["u"]), test, seed),
    }
    found = {name: float((each - test.values).norm() / spread) for name, each in forecasts.items()}
    found["ratio"] = found["trained"] / found["EDMD"]
    print(f"seed {seed}: {found['trained']:.3g} against {found['EDMD']:.3g}", flush=True)
    return found | {"largest distance after LQR": distance_under_lqr(model, starts), "CPU seconds": seconds}


def main():
    over_seeds(__doc__, figures)
