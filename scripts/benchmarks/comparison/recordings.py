"""Tasks on the files of the recordings folder. ``docs/benchmarks.md`` credits each."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

from .problem import Absent, ModeProblem, Problem, Task, windows


def first_part(path: Path, columns: list[str], dt: float, steps: int) -> Problem:
    values = pd.read_csv(path)[columns].to_numpy()
    cut = int(0.6 * len(values))
    return Problem.continuing(dt, values[:cut], values[cut : cut + steps], None)


def driven_oscillator(path: Path) -> Problem:
    table = pd.read_csv(
        path, sep="\t", decimal=",", skiprows=5, header=None, lineterminator="\n", usecols=[0, 2, 4], dtype=str
    )
    rows = table.dropna().map(lambda cell: float(cell.replace(",", "."))).to_numpy()
    cut = int(0.6 * len(rows))
    t, values = rows[: cut + 1000, 0], rows[: cut + 1000, 1:]
    problem = Problem.continuing(float(np.diff(t[:cut]).mean()), values[:cut], values[cut:], None, inputs=1)
    return replace(problem, clock=t)


def free_run(dt: float, train: np.ndarray, test: np.ndarray, known: int, unit: float = 1.0) -> Problem:
    """Rows of an output and an input. The test is run from its first ``known`` rows, which are not scored."""
    return Problem(dt, 1, train[None], test[None, :known], test[None, known:], unit)


def silverbox(path: Path, start: int, stop: int) -> Problem:
    rows = pd.read_csv(path)[["V2", "V1"]].to_numpy()
    return free_run(1 / 610.35, rows[40650:105712], rows[start:stop], 50, unit=1e-3)


def tanks(path: Path) -> Problem:
    table = pd.read_csv(path)
    return free_run(4.0, table[["yEst", "uEst"]].to_numpy(), table[["yVal", "uVal"]].to_numpy(), 50)


def dryer(path: Path) -> Problem:
    rows = np.loadtxt(path)[:, [1, 0]]
    return free_run(0.08, rows[:500], rows[500:], 30)


def drives(path: Path, number: int = 1) -> Problem:
    data = loadmat(path)
    rows = np.hstack([data[f"z{number}"], data[f"u{number}"]])
    return free_run(0.02, rows[:250], rows[250:], 30)


def bridge(path: Path) -> ModeProblem:
    data = loadmat(path)
    ratios = data["zetaStruct"][:, 0]
    truth = data["wn"][0] * (-ratios + 1j * np.sqrt(1 - ratios**2))
    return ModeProblem(float(np.diff(data["t"][0]).mean()), data["rz"].T, truth)


def wake(path: Path) -> Problem:
    runs = np.stack([run.T for run in loadmat(path)["PODTraj"][:, 1]])
    largest = np.linalg.norm(runs[8], axis=1).max()
    return Problem(0.2, 20, runs[:8], runs[8:, :1], runs[8:, 1:], largest, "mean norm")


def transformer(path: Path) -> Problem:
    rows = pd.read_csv(path).drop(columns="date").to_numpy()
    rows = (rows - rows[:8640].mean(0)) / rows[:8640].std(0)
    return Problem(1.0, 7, rows[None, :8640], *windows(rows, np.arange(11520, 14305, 29), 336, 96), 1.0, "mean square")


def laser(path: Path) -> Problem:
    rows = np.load(path).astype(float)
    asked = windows(rows, np.arange(1000, 9801, 200), 1000, 100)
    return Problem(1.0, 1, rows[None, :1000], *asked, rows.std(), "mean square")


def forecast_of(columns: list[str], dt: float, steps: int) -> partial:
    return partial(first_part, columns=columns, dt=dt, steps=steps)


# Name, file, reader, target.
GROUPS = {
    "recordings": [
        ("Pendulum, both columns", "pendulum_single.csv", forecast_of(["theta", "omega"], 0.01, 800), 0.03),
        ("Pendulum, theta", "pendulum_single.csv", forecast_of(["theta"], 0.01, 800), 0.03),
        ("Beam", "double_beam.csv", forecast_of(["velocity"], 1 / 5120, 420), 0.01),
        ("Tide", "tide_mayport.csv", forecast_of(["Verified (m)"], 0.1, 1240), 0.55),
        ("CO2", "co2_weekly.csv", forecast_of(["co2"], 7 / 365.25, 520), 0.30),
        ("Driven oscillator", "driven_oscillator.txt", driven_oscillator, None),
    ],
    "public": [
        ("Silverbox, multisine", "silverbox.csv", partial(silverbox, start=105712, stop=127400), 0.25),
        ("Silverbox, arrow", "silverbox.csv", partial(silverbox, start=100, stop=40575), 0.60),
        ("Silverbox, no extrapolation", "silverbox.csv", partial(silverbox, start=100, stop=32100), 0.25),
        ("Tanks", "cascaded_tanks.csv", tanks, 0.63),
        ("Dryer", "hair_dryer.dat", dryer, 0.125),
        ("Drives", "electric_drives.mat", drives, None),
        ("Bridge", "bridge.mat", bridge, None),
        ("Wake", "cylinder_wake.mat", wake, 0.10),
        ("ETTh1", "ETTh1.csv", transformer, 0.385),
        ("Laser", "santa_fe_laser.npy", laser, 0.40),
    ],
}


def located(folder: Path | None, file: str) -> Path:
    if folder is None:
        raise Absent("no --recordings folder was given")
    if not (folder / file).is_file():
        raise Absent(f"{folder / file} is absent")
    return folder / file


def tasks(folder: Path | None) -> Iterator[Task]:
    for group, members in GROUPS.items():
        for name, file, read, target in members:
            yield Task(name, group, lambda seed, file=file, read=read: read(located(folder, file)), target=target)
