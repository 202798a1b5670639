"""Forecast unseen films of a pendulum: the trained convolutional model, against a plain fit of the same frames.

    python scripts/benchmarks training_video [--seeds 3] [--set KEY=VALUE ...]

Each run is ``wedmd train experiment=pendulum_video seed=N``, and ``wk.fit`` of its training films with every choice
open. Both forecast 64 unseen films to t = 10 from the same noisy frames: the fewest that both can start from. The
error is the relative L2 error against the clean frames less their mean.
"""

import time
import warnings

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.cli.configuration import build_system, compose
from wedmd_torch.cli.train_data import load_source

from .training import over_seeds, train

UNSEEN = 2_000_003


def errors(seed, overrides):
    words = ["experiment=pendulum_video", f"seed={seed}", *overrides]
    settings, began = compose("train", words), time.process_time()
    metrics, trained = train(*words, "refit.baseline=false")
    seconds = time.process_time() - began
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wk.FitWarning)
        plain = wk.fit(**load_source(settings).data.fit_arguments() | {"delays": "auto"})
    sampling = {key: settings["simulation"][key] for key in ("dt", "duration", "measurement_noise")}
    films = systems.simulate(build_system(settings["system"]), 64, **sampling, seed=seed + UNSEEN)
    known = 1 + max(trained.delays, plain.delays)
    truth = films.clean[:, known:]
    forecasts = (model.forecast(films.times[known:], history=films.values[:, :known]) for model in (trained, plain))
    ours, theirs = (float((each - truth).norm() / (truth - truth.mean((0, 1))).norm()) for each in forecasts)
    print(f"seed {seed}: {ours:.3g} against {theirs:.3g} ({plain.forecaster}), from {known} frames", flush=True)
    return {
        "trained": ours,
        "wk.fit": theirs,
        "ratio": ours / theirs,
        "trained, from clean frames": metrics["test_error"],
        "CPU seconds": seconds,
    }


def main():
    over_seeds(__doc__, errors)
