"""One recipe on short input-output records: free-run errors of the trained model and of a plain fit.

    python scripts/benchmarks training_identification --recordings FOLDER [--only tanks] [--seeds 3]

Each run is ``wedmd train experiment=system_identification seed=N`` on a file of the training part. The records, their
splits and their errors are those of the ``peers`` benchmark. The trained model starts from the last 20 known samples
at most, and ``wk.fit`` from all. A star marks a run whose verdict warned. The folder holds ``cascaded_tanks.csv``
(Schoukens, Mattsson, Wigren and Noël, 2016), ``electric_drives.mat`` (Wigren, 2010) and ``hair_dryer.dat`` (Ljung);
the other records need the ``bench`` extra.
"""

import argparse
import statistics
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import wedmd_torch as wk

from .comparison import methods, recordings, series
from .comparison.problem import Absent
from .training import add_run_flags, train

MOST_KNOWN = 20
SERIES = {each.name: each for each in series.DRIVEN}
RECORDS = {
    "tanks": lambda folder: recordings.tanks(folder / "cascaded_tanks.csv"),
    "drives": lambda folder: recordings.drives(folder / "electric_drives.mat"),
    "drives2": lambda folder: recordings.drives(folder / "electric_drives.mat", 2),
    "dryer": lambda folder: recordings.dryer(folder / "hair_dryer.dat"),
    "demand": lambda _: SERIES["Daily demand and heat"].problem(0),
    "casualties": lambda _: SERIES["Casualties and traffic"].problem(0),
    "blood_flow": lambda _: SERIES["Evoked blood flow"].problem(0),
}


def trained(problem, overrides):
    """The error of one run, and the openings of its warnings."""
    rows = problem.train[0]
    names = [f"{'y' if column < problem.channels else 'u'}{column}" for column in range(rows.shape[1])]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "record.csv")
        pd.DataFrame(rows, problem.dt * np.arange(len(rows)), names).to_csv(path, index_label="t")
        inputs = f"data.inputs=[{','.join(names[problem.channels :])}]"
        model = train("experiment=system_identification", f"data.path={path}", inputs, *overrides)[1]
    error = problem.error(methods.forecasts(model, replace(problem, history=problem.history[:, -MOST_KNOWN:])))
    return error, [text.partition(":")[0] for text in model.summary["warnings"]]


def report(name, problem, arguments):
    runs = []
    for seed in range(arguments.seeds):
        runs.append(trained(problem, [f"seed={seed}", *arguments.set]))
        print(f"  seed {seed}: {runs[-1][0]:.3g}, warnings {runs[-1][1]}", flush=True)
    each = ", ".join(f"{error:.3g}{'*' * bool(said)}" for error, said in runs)
    median, plain = statistics.median(error for error, _ in runs), methods.Ours(cap_delays=True)(problem).error
    print(f"{name}, {problem.train.shape[1]} samples: {median:.3g} ({each}); wk.fit {plain:.3g}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--recordings", type=Path, required=True, help="the folder that holds the records")
    parser.add_argument("--only", nargs="+", choices=RECORDS, default=list(RECORDS))
    arguments = add_run_flags(parser).parse_args()
    warnings.simplefilter("ignore", wk.FitWarning)
    for name in arguments.only:
        try:
            report(name, RECORDS[name](arguments.recordings), arguments)
        except Absent as reason:
            print(f"{name}: skipped, as {reason}")
