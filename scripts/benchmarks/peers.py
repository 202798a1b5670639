"""Forecast accuracy of the default ``wk.fit`` beside four peers. Needs the ``bench`` extra.

    python scripts/benchmarks peers [--recordings FOLDER] [--only orbits recordings dysts] [--seeds 1]

Every method is told the horizon. Each peer tries its grid of settings on the four rolling folds that ``wk.fit``
validates on, and is refitted with the best. The table gives relative errors (medians over the seeds).
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import wedmd_torch as wk
from wedmd_torch.data.arguments import parse
from wedmd_torch.fitting.diagnosis.timescales import Timescales
from wedmd_torch.fitting.search.folds import Folds

from .comparison import tasks
from .comparison.peers import PEERS


def tuned_forecast(method: Callable, settings: list[dict], task: tasks.Task) -> np.ndarray:
    filled = pd.DataFrame(task.train).interpolate(limit_direction="both").to_numpy()
    mean, scale = filled.mean(0), filled.std(0)
    y = (filled - mean) / scale
    record = parse(y, task.dt, None, None).record
    period, folds = Timescales.of(record).slow, Folds.of(record, len(task.truth), 3)

    def attempt(samples: np.ndarray, steps: int, setting: dict) -> np.ndarray:
        try:
            forecast = method(samples, steps, period, **setting)
        except (ValueError, np.linalg.LinAlgError, AttributeError):  # A fit or a path that blew up.
            return np.full((steps, y.shape[1]), np.inf)
        return forecast if len(forecast) == steps else np.full((steps, y.shape[1]), np.inf)

    def validation_error(setting: dict) -> float:
        errors = []
        for (cut,) in folds.limits:
            truth = y[cut : cut + folds.horizon]
            errors.append(np.mean((attempt(y[:cut], len(truth), setting) - truth) ** 2))
        return float(np.log(np.nan_to_num(errors, nan=1e3).clip(1e-12, 1e3)).mean())

    return attempt(y, len(task.truth), min(settings, key=validation_error)) * scale + mean


def our_forecast(task: tasks.Task) -> np.ndarray:
    model = wk.fit(task.train, dt=task.dt, horizon=len(task.truth) * task.dt)
    return model.forecast(task.dt * (len(task.train) + np.arange(len(task.truth)))).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--recordings", type=Path, help="the folder of measured recordings; left out without it")
    parser.add_argument("--only", nargs="+", default=["orbits", "recordings", "dysts"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-system", type=int, default=0, help="another number gives another dozen from dysts")
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    groups: dict[str, list[tasks.Task]] = defaultdict(list)
    for seed in range(arguments.seeds):
        sources = {
            "orbits": tasks.noisy_orbits(seed),
            "recordings": tasks.recordings(arguments.recordings) if arguments.recordings and seed == 0 else [],
            "dysts": tasks.chaotic_systems(seed, arguments.first_system),
        }
        for task in (task for name in arguments.only for task in sources[name]):
            groups[task.name].append(task)

    print(
        "| Task | " + " | ".join(["wedmd_torch", *arguments.peers]) + " |\n|---|" + "---|" * (1 + len(arguments.peers))
    )
    for name, repeats in groups.items():
        forecasts = [
            [our_forecast(task), *(tuned_forecast(*PEERS[peer], task) for peer in arguments.peers)] for task in repeats
        ]
        errors = np.median([list(map(task.error, row)) for task, row in zip(repeats, forecasts, strict=True)], 0)
        cells = [f"**{error:.2g}**" if error == errors.min() else f"{error:.2g}" for error in errors]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
