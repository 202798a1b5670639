"""Show where the time of one training step goes.

    python scripts/benchmarks training_step [--device cuda] [--experiments van_der_pol prinz]

Each stage is timed alone, forward and backward, on the batches of the experiment. The last column is a whole
step, with clipping and the optimiser, but without Lightning's loop.
"""

import argparse
import statistics
import time

import torch

from wedmd_torch.cli.configuration import compose
from wedmd_torch.cli.train import build_module
from wedmd_torch.cli.train_data import load_source


def milliseconds(work, device, repeats):
    """The median time of ``work()``, with the device's queue drained on both sides."""
    times = []
    for _ in range(repeats + 3):
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        began = time.perf_counter()
        work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times[3:])


def backward(*outputs):
    torch.autograd.backward(outputs, [torch.ones_like(output) for output in outputs])


def stages(experiment, device):
    """The stages of a step, by name, as functions without arguments."""
    settings = compose("train", [f"experiment={experiment}", "simulation.test_starts=0"])
    data = load_source(settings).data
    module = build_module(settings, data.state_dim)
    module.prepare(data)
    module.to(device)
    objective, scale = module.objective, module.scale
    optimizer = torch.optim.AdamW(module.parameters(), 1e-4, foreach=True)
    batches = data.train_dataloader()
    y = next(iter(batches)).float().to(device)

    lifted = objective.lift(y).detach().requires_grad_()
    batch = objective.assemble(y)
    batch = batch._replace(G=batch.G.detach().requires_grad_(), D=batch.D.detach().requires_grad_())
    batch = batch._replace(Z=None if batch.Z is None else batch.Z.detach().requires_grad_())
    L = objective.solve(batch, False).detach().requires_grad_()
    decode = objective.decoder(batch, False)

    def solve():
        generator = objective.solve(batch, False)
        backward(generator, objective.residual(batch, generator, False))

    def decoded_losses():
        loss = objective.reconstruction(batch, decode, scale, 0, False)
        if objective.weights["forecast"]:
            loss = loss + objective.forecast(batch, L, decode, scale, 0, False)
        loss.backward()

    def update():
        torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimizer.step()

    def whole():
        optimizer.zero_grad()
        module.losses(next(iter(batches)).float().to(device))["loss"].backward()
        update()

    return {
        "batch": lambda: next(iter(batches)).float().to(device),
        "encoder": lambda: backward(objective.lift(y)),
        "weak integrals": lambda: (
            objective.windows.integrate(y),
            backward(*objective.windows.integrate(lifted)),
        ),
        "solve, residual": solve,
        "decoded losses": decoded_losses,
        "optimiser": update,
        "whole step": whole,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--experiments", nargs="+", default=["van_der_pol", "pendulum_sensors", "duffing_sde"])
    parser.add_argument("--repeats", type=int, default=30)
    arguments = parser.parse_args()
    print(f"Milliseconds on {arguments.device}, {torch.get_num_threads()} thread(s), median of {arguments.repeats}\n")
    for number, experiment in enumerate(arguments.experiments):
        work = stages(experiment, arguments.device)
        if number == 0:
            print("| experiment | " + " | ".join(work) + " |\n|" + "---|" * (len(work) + 1))
        cells = [f"{milliseconds(stage, arguments.device, arguments.repeats):.1f}" for stage in work.values()]
        print(f"| `{experiment}` | " + " | ".join(cells) + " |", flush=True)
