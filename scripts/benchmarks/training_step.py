"""Show where the time of one training step goes.

    python scripts/benchmarks training_step [--device cuda] [--experiments van_der_pol prinz] [--compile]

Each stage is timed alone, forward and backward, on the batches of the experiment. The last column is a whole
step, with clipping and the optimiser, but without Lightning's loop. ``--compile`` adds that step under inductor, and
the seconds that its first one takes.
"""

import argparse
import math
import os
import statistics
import time

import torch

from wedmd_torch.cli.configuration import compose
from wedmd_torch.cli.train import build_module, in_time_units
from wedmd_torch.cli.train_data import load_source
from wedmd_torch.training.moments import Moments
from wedmd_torch.training.optimizers import configured


def clock(device):
    """Seconds, once the device's queue is drained. One CPU thread counts its own time, and its compilers'."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    elif torch.get_num_threads() == 1:
        return time.process_time() + sum(os.times()[2:4])
    return time.perf_counter()


def milliseconds(work, device, repeats):
    """The median time of ``work()``."""
    times = []
    for _ in range(repeats + 3):
        began = clock(device)
        work()
        times.append(clock(device) - began)
    return 1e3 * statistics.median(times[3:])


def backward(*outputs):
    torch.autograd.backward(outputs, [torch.ones_like(output) for output in outputs])


def stages(experiment, device):
    """The module of an experiment, and the stages of its step, by name, as functions without arguments."""
    settings = compose("train", [f"experiment={experiment}", "simulation.test_starts=0"])
    data = load_source(settings).data
    module = build_module(in_time_units(settings, data), data.state_dim, data.sample_shape)
    module.prepare(data)
    objective, batches = module.to(device).objective, data.train_dataloader()
    optimizer = configured(module.parameters(), {**module.hparams, "learning_rate": 1e-4}, math.inf)["optimizer"]
    y, w, _ = module._stretches(next(iter(batches)))
    with torch.no_grad():
        batch, lifted = objective.assemble(y, w), objective.lift(y)
        L = module._solve(batch)
    for leaf in (lifted, L, batch.observed, batch.moments.products):
        leaf.requires_grad_()

    def integrals():
        objective.means(y)
        backward(Moments.of(objective.dynamics.equations(lifted, w), False).products)

    def update():
        torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimizer.step()

    def whole():
        optimizer.zero_grad()
        module.losses(next(iter(batches)))["loss"].backward()
        update()

    return module, {
        "batch": lambda: module._stretches(next(iter(batches))),
        "encoder": lambda: backward(objective.lift(y)),
        "weak integrals": integrals,
        "solve": lambda: backward(module._solve(batch)),
        "terms": lambda: objective.terms(batch, L, module.scale, objective.phase(0, device), False)["loss"].backward(),
        "optimiser": update,
        "whole step": whole,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument(
        "--experiments",
        nargs="+",
        default=["van_der_pol", "pendulum_sensors", "duffing_sde"],
        help="of linear dynamics",
    )
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--repeats", type=int, default=30)
    arguments = parser.parse_args()
    print(f"Milliseconds on {arguments.device}, {torch.get_num_threads()} thread(s), median of {arguments.repeats}\n")
    for number, experiment in enumerate(arguments.experiments):
        module, work = stages(experiment, arguments.device)
        cells = {name: milliseconds(stage, arguments.device, arguments.repeats) for name, stage in work.items()}
        if arguments.compile:
            began, _ = clock(arguments.device), module.compile_losses()
            work["whole step"]()
            seconds = clock(arguments.device) - began
            cells["compiled"] = milliseconds(work["whole step"], arguments.device, arguments.repeats)
            cells["compiling, s"] = seconds
        if number == 0:
            print("| experiment | " + " | ".join(cells) + " |\n|" + "---|" * (len(cells) + 1))
        print(f"| `{experiment}` | " + " | ".join(f"{cell:.1f}" for cell in cells.values()) + " |", flush=True)
