"""How far the final fit of a training raises peak memory, on memory maps of several sizes. Linux only.

    python scripts/benchmarks refit_memory [--megabytes 195 780] [--no-baseline]

The file is one float32 record of 64 channels. Its pages are resident before the fit, as the data module has checked
them, so the rise is the fit's own. ``--no-baseline`` leaves out the plain fit that the verdict compares with.
"""

import argparse
import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import wedmd_torch as wk
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule

CHANNELS, PIECE = 64, 1 << 14


def memory(field):
    """A line of this process's status, in megabytes."""
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def written(path, megabytes):
    """A noisy travelling wave, mapped for reading."""
    random, shape = np.random.default_rng(0), (int(megabytes * 1e6 / 4 / CHANNELS), CHANNELS)
    with path.open("wb") as file:
        for start in range(0, shape[0], PIECE):
            wave = np.sin(0.1 * np.arange(start, min(start + PIECE, shape[0]))[:, None] + np.arange(CHANNELS))
            (wave + random.normal(0, 0.05, wave.shape)).astype(np.float32).tofile(file)
    return np.memmap(path, np.float32, "r", shape=shape)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--megabytes", nargs="+", type=float, default=[195, 780])
    parser.add_argument("--no-baseline", dest="baseline", action="store_false")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wk.FitWarning)  # The encoder is not trained.
    print("| file, MB | rise of peak memory, MB | CPU seconds |\n|---|---|---|")
    for megabytes in arguments.megabytes:
        with tempfile.TemporaryDirectory() as folder:
            data = TrajectoryDataModule(written(Path(folder) / "record", megabytes), 0.1)
            torch.manual_seed(0)
            module = KoopmanModule(wk.EncoderDictionary(CHANNELS, 8))
            module.prepare(data)
            Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from here.
            before, began = memory("VmRSS"), time.process_time()
            module.to_model(data, include_validation=True, baseline=arguments.baseline)
            print(f"| {megabytes:g} | {memory('VmHWM') - before:.0f} | {time.process_time() - began:.1f} |", flush=True)
