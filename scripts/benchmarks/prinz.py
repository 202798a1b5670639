"""The three slow rates of diffusion in the Prinz potential, under measurement noise 0.1.

    python scripts/benchmarks prinz [--paths 100 400] [--seeds 3]

Every method gets the same paths (t ≤ 10, sampled at 0.001). The table gives the three eigenvalues of largest
real part after the stationary one, as medians over the seeds, so a spurious eigenvalue to the right of a true
one shows as an error. The last column is the worst of the three relative errors, for each seed.

VAMPNet has the network, the number of outputs and of steps, and the samples in a step of the learned dictionary.
It needs the ``bench`` extra.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from deeptime.decomposition import EDMD, VAMP
from deeptime.decomposition.deep import VAMPNet

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.cli.configuration import compose
from wedmd_torch.cli.train import build_module
from wedmd_torch.training import TrajectoryDataModule
from wedmd_torch.training.run import Run

TRUTH = np.array([-1.20, -7.89, -15.36])
EDMD_LAGS = (1, 10, 50, 200, 400)
VAMPNET_LAGS = (50, 200)
EDMD_PAIRS = 1_000_000


def gaussians():
    return wk.RBFDictionary(torch.linspace(-1.1, 1.1, 20, dtype=torch.float64)[:, None], 0.12)


def slowest(eigenvalues):
    """The three eigenvalues of largest real part, once the one nearest to zero is set aside."""
    eigenvalues = np.asarray(eigenvalues, dtype=complex)
    rest = np.delete(eigenvalues, np.abs(eigenvalues).argmin())
    return np.concatenate([rest[np.argsort(-rest.real)], np.full(3, np.nan)])[:3]


def rates(multipliers, lag, dt):
    return np.log(np.asarray(multipliers, dtype=complex)) / (lag * dt)


def causal_gaussians(y, dt):
    """The estimator and the support are left to ``fit``."""
    return slowest(wk.fit(y, dt, dictionary=gaussians()).eigenvalues)


def causal_learned(y, held_out, dt, settings):
    batching = settings["data"] | {"validation": len(held_out) / (len(y) + len(held_out))}
    data = TrajectoryDataModule(torch.cat([y, held_out]), dt, **batching, seed=settings["seed"])
    module = build_module(settings, 1)
    with tempfile.TemporaryDirectory() as folder:
        Run(module, data, Path(folder), lambda line: None, **settings["trainer"]).train()
    return slowest(module.to_model(data).eigenvalues.cpu())


def edmd(y, dt, lag):
    basis = gaussians()
    every = max(1, y.numel() // EDMD_PAIRS)
    now, later = (part[:, ::every].reshape(-1, 1).numpy() for part in (y[:, :-lag], y[:, lag:]))
    model = EDMD(lambda x: basis(torch.tensor(x)).numpy()).fit((now, later)).fetch_model()
    return slowest(rates(model.eigenvalues, lag, dt))


def vampnet(y, dt, lag, settings):
    torch.manual_seed(settings["seed"])
    network = settings["dictionary"]
    lobe = wk.EncoderDictionary(1, network["latent_dim"], network["hidden"]).encoder
    y = ((y - y.mean()) / y.std()).float()
    estimator = VAMPNet(lobe, learning_rate=5e-3, score_method="VAMP2")
    size = settings["data"]["batch_size"] * round(settings["data"]["stretch"] / dt) // 2
    for _ in range(settings["trainer"]["max_epochs"] * settings["data"]["steps_per_epoch"]):
        path, first = torch.randint(len(y), (size,)), torch.randint(y.shape[1] - lag, (size,))
        estimator.partial_fit((y[path, first], y[path, first + lag]))
    with torch.no_grad():
        features = [lobe(path).double().numpy() for path in y]
    # The features are centred, so the stationary eigenvalue is not among these.
    covariances = VAMP(lagtime=lag).fit(features).fetch_model().cov
    multipliers = np.linalg.eigvals(np.linalg.solve(covariances.cov_00, covariances.cov_0t))
    return slowest([0, *rates(multipliers, lag, dt)])


def one_seed(seed, counts):
    """Yield each method's name and its eigenvalues, for each number of paths."""
    settings = compose("train", ["experiment=prinz", f"seed={seed}"])
    simulation = {key: value for key, value in settings["simulation"].items() if key != "test_starts"}
    simulation["starts"] = max(counts) + max(counts) // 4
    paths, dt = systems.simulate(systems.Prinz(), **simulation, seed=seed).values, simulation["dt"]
    for count in counts:
        y, held_out = paths[:count], paths[-(count // 4) :]
        yield (count, "causal, 20 Gaussians"), causal_gaussians(y, dt)
        yield (count, "causal, 3 learned observables"), causal_learned(y, held_out, dt, settings)
        for lag in EDMD_LAGS:
            yield (count, f"EDMD, 20 Gaussians, lag {lag}"), edmd(y, dt, lag)
        for lag in VAMPNET_LAGS:
            yield (count, f"VAMPNet, lag {lag}"), vampnet(y, dt, lag, settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--paths", nargs="+", type=int, default=[100, 400])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wk.FitWarning)
    found = {}
    for seed in range(arguments.seeds):
        for key, eigenvalues in one_seed(seed, arguments.paths):
            found.setdefault(key, []).append(eigenvalues)
    print("| paths | method | " + " | ".join(f"{value:.2f}" for value in TRUTH) + " | worst error, % |")
    print("|---" * 6 + "|")
    for (count, method), runs in found.items():
        medians = " | ".join(f"{value:.2f}" for value in np.median(np.real(runs), 0))
        worst = ", ".join(f"{100 * np.abs(run / TRUTH - 1).max():.1f}" for run in runs)
        print(f"| {count} | {method} | {medians} | {worst} |")
