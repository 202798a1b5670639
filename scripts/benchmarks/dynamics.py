"""Train the experiments with amplitude dynamics from several seeds, and print their errors.

    python scripts/benchmarks dynamics [--experiments NAME ...] [--seeds 0 1 2] [--noise 0.05] [--set KEY=VALUE ...]

Each run is ``wedmd train experiment=NAME seed=N``. The seed fixes the data, the first weights and the test starts,
which are clean and unseen. ``--noise`` is added to the training data of Lusch's tasks.

pendulum_frictionless: the relative L2 error of 256 forecasts, against the true orbits less their mean, to t = 10 and
to t = 30; and the worst relative error of the frequency against the elliptic integral: at the energy of an orbit,
where it is the mean of ``local_eigenvalues`` along that orbit, and at its start alone.
Lusch's tasks: the mean square error of the states over 30 steps, from 5,000 starts.
"""

import argparse
import math
import time

import numpy as np
from scipy.special import ellipk

from wedmd_torch import systems
from wedmd_torch.cli.configuration import build_system

from .training import print_summaries, train

# Derived from the losses that Lusch, Kutz and Brunton logged.
PUBLISHED = {"lusch_slow_manifold": 4.7e-7, "lusch_pendulum": 2.9e-5, "lusch_flow_on": 2.3e-6, "lusch_flow_off": 9.3e-6}
TEST_SEED = 2_000_003


def pendulum_errors(model, system, seed):
    run = systems.simulate(systems.Pendulum(0.0, system.max_energy), 256, dt=model.dt, duration=30, seed=seed)
    orbits = system.observe(run.values)
    forecast, errors = model.simulate(orbits[:, 0], run.times), {}
    for end in (10, 30):
        found, truth = (part[:, run.times <= end + 1e-9] for part in (forecast, orbits))
        errors[f"error to t = {end}"] = float((found - truth).norm() / (truth - truth.mean((0, 1))).norm())
    angle, speed = run.values[:, 0].numpy().T
    exact = math.pi / 2 / ellipk((1 + speed**2 / 2 - np.cos(angle)) / 2)
    misses = model.local_eigenvalues(orbits[:, :251:5]).imag.amax(-1).numpy() / exact[:, None] - 1
    worst = {"at an energy": np.abs(misses.mean(1)).max(), "at a start": np.abs(misses[:, 0]).max()}
    return errors | {f"worst frequency error {where}, %": 100 * value for where, value in worst.items()}


def lusch_errors(model, system, seed):
    run = systems.simulate(system, 5000, dt=model.dt, duration=30 * model.dt, seed=seed)
    return {"MSE": float((model.simulate(run.values[:, 0], run.times[1:]) - run.values[:, 1:]).square().mean())}


def measured(name, seed, overrides):
    began = time.process_time()
    _, model = train(
        f"experiment={name}", f"seed={seed}", "refit.baseline=false", "simulation.test_starts=0", *overrides
    )
    seconds, system = time.process_time() - began, build_system(model.metadata["training"]["system"])
    errors = (lusch_errors if name in PUBLISHED else pendulum_errors)(model, system, TEST_SEED + seed)
    print(f"  seed {seed}: " + ", ".join(f"{value:.3g}" for value in errors.values()), flush=True)
    return errors | {"CPU s": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--experiments", nargs="+", default=["pendulum_frictionless", *PUBLISHED])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--noise", type=float, default=0.0)
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="overrides for every run")
    arguments = parser.parse_args()
    for name in arguments.experiments:
        noise = [f"simulation.measurement_noise={arguments.noise}"] * (name in PUBLISHED)
        print(
            name + (f" with noise {arguments.noise:g} (published, clean: {PUBLISHED[name]:g})" if noise else ""),
            flush=True,
        )
        print_summaries([measured(name, seed, noise + arguments.set) for seed in arguments.seeds])
