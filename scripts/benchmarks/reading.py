"""Compare the reader with pandas.read_csv on long files, in time and in peak memory.

    python scripts/benchmarks reading [--rows 1000000] [--repeats 3] [--files numbers dates]

Each reading runs in a fresh process, after both libraries are imported. The time is CPU time, the least of the
repeats. The memory is how far the peak of the resident set rises above its size before the reading (Linux only).
Pandas is told the layout, and the form of the dates; a date and a time in two columns it leaves as text.
The reader is told nothing.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from wedmd_torch.files import read_recording

GERMAN_DATE = "%d.%m.%Y %H:%M:%S"
# How pandas writes each file, and how it reads it.
FILES = {
    "numbers": ({"float_format": "%.6f"}, {}),
    "17_digits": ({}, {}),
    "whole_numbers": ({}, {}),
    "one_channel": ({"float_format": "%.6f", "columns": ["t", "x"]}, {}),
    "spaces": ({"float_format": "%.6e", "sep": " "}, {"sep": r"\s+"}),
    "windows": (
        {"float_format": "%.6f", "sep": ";", "decimal": ",", "lineterminator": "\r\n"},
        {"sep": ";", "decimal": ","},
    ),
    "trials": ({"float_format": "%.6f"}, {}),
    "date_and_time": ({"float_format": "%.6f"}, {}),
    "dates": ({"float_format": "%.6f"}, {"parse_dates": ["t"], "date_format": "ISO8601"}),
    "dates_day_first": (
        {"float_format": "%.6f", "date_format": GERMAN_DATE},
        {"parse_dates": ["t"], "date_format": GERMAN_DATE},
    ),
    "remark": ({"float_format": "%.6f"}, {"comment": "P"}),
}


def write(name, rows, path):
    """Write a time and three channels."""
    count = np.arange(rows)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 3)), columns=["x", "y", "z"])
    frame.insert(0, "t", pd.date_range("2024-01-20", periods=rows, freq="s") if "dates" in name else count / 100)
    if name == "whole_numbers":
        frame = (frame * [100, 3000, 300, 30]).round().astype(int)
    if name == "date_and_time":
        moments = pd.date_range("2024-01-20", periods=rows, freq="s").astype(str)
        frame = frame.drop(columns="t").assign(date=moments.str[:10], time=moments.str[11:])
    if name == "trials":
        frame = frame.assign(t=count % 1000 / 100, trial=count // 1000)
    frame.to_csv(path, index=False, **FILES[name][0])
    if name == "remark":
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join([*lines[: rows // 2], "Paused\n", *lines[rows // 2 :]]))


def megabytes(field):
    status = Path("/proc/self/status")
    return int(re.search(rf"{field}:\s*(\d+)", status.read_text())[1]) / 1024 if status.exists() else np.nan


def measure(path, keywords):
    """Read with pandas, given its keywords, or else with the reader. Return rows, seconds and megabytes."""
    before, began = megabytes("VmRSS"), time.process_time()
    rows = sum(map(len, read_recording(path).times)) if keywords is None else len(pd.read_csv(path, **keywords))
    return rows, time.process_time() - began, megabytes("VmHWM") - before


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--files", nargs="+", choices=FILES, default=list(FILES))
    arguments = parser.parse_args()
    print("| File | Reader | pandas | Time | Memory |\n|---|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for name in arguments.files:
            path = Path(folder, "data.csv")
            write(name, arguments.rows, path)
            runs = [
                [pool.apply(measure, (path, way)) for way in (None, FILES[name][1])] for _ in range(arguments.repeats)
            ]
            ours, theirs = np.min(runs, axis=0)
            if not ours[0] == theirs[0] == arguments.rows:
                raise SystemExit(f"{name}: read {ours[0]:.0f} and {theirs[0]:.0f} rows of {arguments.rows}.")
            costs = [f"{seconds:.2f} s, {size:.0f} MB" for _, seconds, size in (ours, theirs)]
            ratios = [f"{ratio:.1f}×" for ratio in ours[1:] / theirs[1:]]
            print(f"| {' | '.join([name, *costs, *ratios])} |", flush=True)
