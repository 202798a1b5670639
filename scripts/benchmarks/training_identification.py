"""One recipe on short input-output records: free-run errors of the trained model and of a plain fit.

    python scripts/benchmarks training_identification --recordings FOLDER [--only tanks] [--seeds 3]

Each run is ``wedmd train experiment=system_identification seed=N`` on a file of the training part. The figure is the
RMSE of a free run on the test inputs, after the first n₀ test samples. The trained model starts from the last 20 of
those at most, and ``wk.fit`` from all. The folder holds ``cascaded_tanks.csv`` (Schoukens, Mattsson, Wigren and Noël,
2016), ``electric_drives.mat`` (Wigren, 2010) and ``hair_dryer.dat`` (Ljung).
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

import wedmd_torch as wk

from .training import add_run_flags, summary, train

MOST_KNOWN = 20


def tanks(folder):
    table = pd.read_csv(folder / "cascaded_tanks.csv")
    return table[["uEst", "yEst"]].to_numpy(), table[["uVal", "yVal"]].to_numpy(), 4.0, 50


def drives(folder):
    content = loadmat(folder / "electric_drives.mat")
    return *np.split(np.column_stack([content["u1"], content["z1"]]), 2), 0.02, 30


def dryer(folder):
    return *np.split(np.loadtxt(folder / "hair_dryer.dat"), 2), 0.08, 30


RECORDS = {record.__name__: record for record in (tanks, drives, dryer)}


def free_run_error(model, test, dt, known, most):
    u, y = test[max(0, known - most) :].T
    known = min(known, most)
    forecast = model.forecast(dt * np.arange(known, len(y)), u=u[known:], history=y[:known], history_u=u[:known])
    return float(np.sqrt(np.mean((forecast[:, 0].numpy() - y[known:]) ** 2)))


def report(name, training, test, dt, known, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wk.FitWarning)
        plain = wk.fit(training[:, 1], dt, u=training[:, 0], max_delays=known - 1)
    errors, began = [], time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "record.csv")
        pd.DataFrame({"t": dt * np.arange(len(training)), "u": training[:, 0], "y": training[:, 1]}).to_csv(
            path, index=False
        )
        for seed in range(arguments.seeds):
            words = ["experiment=system_identification", f"data.path={path}", "data.inputs=u", f"seed={seed}"]
            model = train(*words, *arguments.set)[1]
            errors.append(free_run_error(model, test, dt, known, MOST_KNOWN))
            said = [text.partition(":")[0] for text in model.summary["warnings"]]
            print(f"  seed {seed}: {errors[-1]:.3g}, warnings {said}", flush=True)
    seconds = (time.process_time() - began) / arguments.seeds
    print(f"{name}: {summary(errors)}, {seconds:.0f} CPU s; wk.fit {free_run_error(plain, test, dt, known, known):.3g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--recordings", type=Path, required=True, help="the folder that holds the records")
    parser.add_argument("--only", nargs="+", choices=RECORDS, default=list(RECORDS))
    arguments = add_run_flags(parser).parse_args()
    for name in arguments.only:
        report(name, *RECORDS[name](arguments.recordings), arguments)
