"""Train the shipped experiments from several seeds, and print their scores.

    python scripts/benchmarks training [--experiments van_der_pol] [--seeds 3] [--set KEY=VALUE ...]
    python scripts/benchmarks training --against CHECKOUT

Each run is ``wedmd train experiment=NAME seed=N``. The seed fixes the data, the first weights and the test
starts. The error is the run's ``test_error``: the relative L2 error of ``linear`` forecasts from 64 unseen
clean starts over t ≤ 10, against the true orbits less their mean.

``--against`` times the whole command in CPU seconds, imports and final fit included, in turns with that of another
version's source folder. The simulations are cached first.
"""

import argparse
import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import wedmd_torch as wk
from wedmd_torch import cli
from wedmd_torch.cli.configuration import compose
from wedmd_torch.cli.train_data import load_source

KNOWN_EIGENVALUES = {"slow_manifold": (-0.05, -0.1, -1.0)}


def train(*overrides):
    """Run ``wedmd train``, and return its metrics and its model."""
    output = io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            status = cli.main(["train", *overrides, f"output_dir={folder}"])
        if status:
            raise SystemExit(output.getvalue())
        return json.loads(Path(folder, "metrics.json").read_text()), wk.load(Path(folder, "model.safetensors"))


def summary(values, digits=3):
    """The median, and each value in brackets."""
    each = ", ".join(f"{value:.{digits}g}" for value in values)
    return f"{statistics.median(values):.{digits}g}" + (f" ({each})" if len(values) > 1 else "")


def add_run_flags(parser):
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="overrides for every run")
    return parser


def over_seeds(description, figures):
    """The ``main`` of a benchmark whose ``figures(seed, overrides)`` are numbers by name."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    arguments = add_run_flags(parser).parse_args()
    print_summaries([figures(seed, arguments.set) for seed in range(arguments.seeds)])


def print_summaries(runs):
    for name in runs[0]:
        print(f"  {name}: {summary([run[name] for run in runs])}", flush=True)


def timed(source, words):
    """The error and the CPU time of the command of the package in the folder ``source``."""
    with tempfile.TemporaryDirectory() as folder:
        command, before = [sys.executable, "-m", "wedmd_torch", "train", *words, f"output_dir={folder}"], os.times()
        done = subprocess.run(command, cwd=source, capture_output=True, text=True, check=False)
        if done.returncode:
            raise SystemExit(done.stderr)
        seconds = sum(os.times()[2:4]) - sum(before[2:4])
        return {"error": json.loads(Path(folder, "metrics.json").read_text())["test_error"], "CPU seconds": seconds}


def compare(name, commands, other):
    runs = []
    for words in commands:
        load_source(compose("train", words))
        ours, theirs = timed(Path(wk.__file__).parents[1], words), timed(other, words)
        print(f"{' '.join(words)}: {ours}, against {theirs}", flush=True)
        ratio = ours["CPU seconds"] / theirs["CPU seconds"]
        runs.append(ours | {f"{key} of the other": value for key, value in theirs.items()} | {"ratio of times": ratio})
    print(name)
    print_summaries(runs)


def report(label, runs):
    metrics, models = zip(*runs, strict=True)
    kind = "test_error" if "test_error" in metrics[0] else "validation_error"
    seconds = statistics.median(m["training"]["seconds"] for m in metrics)
    size = len(models[0].generator)
    print(f"{label}: {size} observables, {kind} {summary([m[kind] for m in metrics])}, {seconds:.0f} s", flush=True)
    if all("plain_fit_test_error" in m for m in metrics):
        print(f"  a plain fit: {summary([m['plain_fit_test_error'] for m in metrics])}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--experiments", nargs="+", default=["van_der_pol", "pendulum_sensors", "slow_manifold"])
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="time the command beside that of this one")
    arguments = add_run_flags(parser).parse_args()
    for name in arguments.experiments:
        commands = [[f"experiment={name}", f"seed={seed}", *arguments.set] for seed in range(arguments.seeds)]
        if arguments.against:
            compare(name, commands, arguments.against)
            continue
        runs = [train(*command) for command in commands]
        report(name, runs)
        for truth in KNOWN_EIGENVALUES.get(name, ()):
            nearest = [min(model.eigenvalues.tolist(), key=lambda z: abs(z - truth)) for _, model in runs]
            print(f"  eigenvalue {truth}: {summary([z.real for z in nearest], 5)}")
        if len(runs[0][1].names) == 2:
            report("  monomials of total degree 5", [train(*c, "dictionary=monomial") for c in commands])
