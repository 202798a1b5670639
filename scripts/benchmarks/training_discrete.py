"""The weak-form loss beside a discrete-time loss, on the pendulum sensors at three noise levels.

    python scripts/benchmarks training_discrete [--noises 0 0.1 0.3] [--lags 1 5 25] [--seeds 3] [--epochs 8]

Both train the same network from the same weights, on the same batches, with AdamW for the same number of
steps, and keep the epoch of least validation loss. The discrete loss has the same terms and weights: the whitened
residual, reconstruction, and forecasts over the same horizon from as many origins. Its operator is solved in
closed form from pairs of samples one lag apart, differentiated through, and refitted on all training data.

The lag is chosen on the first seed by the test error itself, which favours the discrete loss. A discrete model
forecasts only at multiples of its lag, so all models are scored at the times that they share.
"""

import argparse
import math
import tempfile
from functools import partial
from pathlib import Path

import torch

import wedmd_torch as wk
from wedmd_torch.cli.configuration import compose
from wedmd_torch.cli.train import build_module
from wedmd_torch.cli.train_data import load_source
from wedmd_torch.training import KoopmanModule, reconstruction_loss, weak_residual_loss
from wedmd_torch.training.objective import LEADS, ORIGINS
from wedmd_torch.training.run import Run

from .training import summary


def pairs(lifted, lag):
    """G and D whose generator is the discrete operator less the identity."""
    return lifted[:, :-lag], lifted[:, :-lag] - lifted[:, lag:]


def powers(change, count):
    """The first ``count`` powers ``(count, N, N)`` of the operator ``1 + change``, from the zeroth."""
    table = torch.eye(len(change), dtype=torch.float64)[None]
    power = table[0] + change.double()
    while len(table) < count:
        table, power = torch.cat([table, table @ power]), power @ power
    return table[:count]


class DiscreteModule(KoopmanModule):
    """``KoopmanModule`` with samples in place of window means, and powers in place of exponentials."""

    lag = 1

    def losses(self, y, change=None):
        lifted, decode, phase = self.dictionary(y), self.dictionary.decode, self.global_step
        G, D = pairs(lifted, self.lag)
        change = wk.solve_generator(G, D) if change is None else change
        horizon = self.objective.horizon * self.objective.windows.stride // self.lag
        spare = y.shape[1] - 1 - horizon * self.lag
        origins = torch.arange(ORIGINS + 1).square() * spare // ORIGINS**2
        every = math.ceil((horizon + 1) / LEADS)
        leads = torch.arange(phase % every, horizon + 1, every)
        ahead = torch.einsum("bon,snm->bosm", lifted[:, origins], powers(change, horizon + 1)[leads].float())
        some = slice(phase % (y.shape[1] // LEADS), None, y.shape[1] // LEADS)
        targets = y[:, origins[:, None] + leads * self.lag]
        terms = {
            "residual": weak_residual_loss(G, D, change),
            "reconstruction": reconstruction_loss(lifted[:, some], y[:, some], decode, scale=self.scale),
            "forecast": reconstruction_loss(ahead, targets, decode, scale=self.scale),
        }
        return {"loss": sum(self.hparams[name] * term for name, term in terms.items())}

    def refit(self, data):
        return wk.solve_generator(*pairs(self.dictionary(data.reference_batch()), self.lag))

    def validation_step(self, batch, batch_idx):
        self.log("val/loss", self.losses(batch, self.refit(self.trainer.datamodule))["loss"], batch_size=1)


def test_error(noise, seed, lag, spacing, epochs):
    """Train with the weak loss (``lag`` None) or the discrete one, and score every ``spacing`` samples."""
    words = ["experiment=pendulum_sensors", f"simulation.measurement_noise={noise}", f"seed={seed}"]
    settings = compose(
        "train", [*words, "optimizer.method=adamw", "optimizer.learning_rate=0.01", "loss.reconstruction=1.0"]
    )
    settings["trainer"] |= {"max_epochs": epochs, "accelerator": "cpu"}
    source = load_source(settings)
    module = build_module(settings, source.data.state_dim)
    if lag is not None:
        module = DiscreteModule(module.dictionary, **module.hparams)
        module.lag = lag
    with tempfile.TemporaryDirectory() as folder:
        Run(module, source.data, Path(folder), lambda line: None, **settings["trainer"]).train()
    orbits = source.test.values[:, ::spacing]
    with torch.no_grad():
        if lag is None:
            forecast = module.to_model(source.data).simulate(orbits[:, 0], source.test.times[::spacing])
        else:
            dictionary = module.double().dictionary
            table = powers(module.refit(source.data), source.test.values.shape[1] // lag + 1)[:: spacing // lag]
            ahead = torch.einsum("bn,snm->bsm", dictionary(orbits[:, 0]), table[: orbits.shape[1]])
            forecast = dictionary.decode(ahead)
    return float((forecast - orbits).norm() / (orbits - orbits.mean((0, 1))).norm())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--noises", nargs="+", type=float, default=[0.0, 0.1, 0.3])
    parser.add_argument("--lags", nargs="+", type=int, default=[1, 5, 25], help="in samples")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=8)
    arguments = parser.parse_args()
    score = partial(test_error, spacing=math.lcm(*arguments.lags), epochs=arguments.epochs)
    print("| noise | weak loss | discrete loss, best lag | first seed, by lag |\n|---|---|---|---|")
    for noise in arguments.noises:
        by_lag = {lag: score(noise, 0, lag) for lag in arguments.lags}
        best = min(by_lag, key=by_lag.get)
        discrete = [by_lag[best], *(score(noise, s, best) for s in range(1, arguments.seeds))]
        weak = [score(noise, seed, None) for seed in range(arguments.seeds)]
        lags = ", ".join(f"{lag}: {error:.3g}" for lag, error in by_lag.items())
        print(f"| {noise:g} | {summary(weak)} | {summary(discrete)} | {lags} |", flush=True)
