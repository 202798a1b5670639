"""Repeat the experiments of Curtis and Bortz, "Weak-form Extended Dynamic Mode Decomposition".

Prints the tables of docs/paper.md as Markdown, and draws the paper's figures into a folder.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import torch

import wedmd_torch as wk
from wedmd_torch.systems import EscapeWarning

from . import clean, linear, noisy
from .setting import Run

EXPERIMENTS = {
    "linear-spectrum": linear.spectrum,
    "variance": linear.variance,
    "generator": linear.generator,
    "mode-errors": clean.mode_errors,
    "clean-forecasts": clean.forecasts,
    "bases": clean.bases,
    "spectra": noisy.spectra,
    "noisy-forecasts": noisy.forecasts,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=EXPERIMENTS,
        default=list(EXPERIMENTS),
        metavar="NAME",
        help=", ".join(EXPERIMENTS),
    )
    parser.add_argument("--realisations", type=int, default=10, help="of the noise, for spectra (default: 10)")
    parser.add_argument("--seeds", type=int, default=5, help="of the noise, for forecasts (default: 5)")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="folder for the figures")
    arguments = parser.parse_args()
    if min(arguments.realisations, arguments.seeds) < 1:
        parser.error("--realisations and --seeds must be at least 1")
    torch.set_num_threads(1)
    # Poor fits are what is being measured, and escaped paths are counted in the tables.
    warnings.simplefilter("ignore", wk.FitWarning)
    warnings.simplefilter("ignore", EscapeWarning)
    arguments.out.mkdir(parents=True, exist_ok=True)
    run = Run(arguments.out, arguments.realisations, arguments.seeds)
    for name in arguments.only:
        start = time.perf_counter()
        print(f"### {name}\n\n{EXPERIMENTS[name](run)}\n", flush=True)
        print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    print(f"Figures are in {arguments.out}.", file=sys.stderr)
