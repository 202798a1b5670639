"""Tiny models of every kind, and the questions whose answers are kept beside their files.

To add the fixtures of a release, run this with that release on the path, and never run it for that one again:

    python tests/released/cases.py tests/released/COMMIT
"""

import contextlib
import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from torch import nn

import wedmd_torch as wk
from wedmd_torch.cli import main

TRAINING = [
    "data=file",
    "data.path=trials.csv",
    "data.batch_size=4",
    "data.steps_per_epoch=10",
    "dictionary.latent_dim=2",
    "dictionary.hidden=[4]",
    "optimizer.schedule=constant",
    "optimizer.learning_rate=0.05",
    "trainer.accelerator=cpu",
    "trainer.precision=64",
    "output_dir=train",
]


class Features(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)

    def forward(self, x):
        return torch.cat([x, self.layer(x).tanh()], -1)


def duffing(t, start=(1.5, 0.0), drive=lambda time: 0.0):
    def field(time, x):
        return [x[1], x[0] ** 3 / 6 - x[0] - 0.1 * x[1] + drive(time)]

    return solve_ivp(field, (0, t[-1]), start, t_eval=t, rtol=1e-10, atol=1e-12).y.T


def drive(t):
    return 0.2 * np.sin(0.6 * t) + 0.3 * np.sin(1.7 * t + 1) + 0.2 * np.cos(2.9 * t)


def models():
    torch.manual_seed(0)
    rng, t = np.random.default_rng(0), 0.1 * np.arange(240)

    def noisy(clean, level=0.01):
        return clean + level * rng.normal(size=clean.shape)

    def fixed(dictionary, samples=None, **choices):
        choices = {"support": 2.0, "estimator": "least_squares", "forecaster": "linear"} | choices
        return wk.fit(y if samples is None else samples, dt=0.1, dictionary=dictionary, **choices)

    y, forced = noisy(duffing(t)), noisy(duffing(t, (0.5, 0), drive), 0.002)
    holed, quadratic = y.copy(), wk.MonomialDictionary(2, 2, True)
    holed[50:52] = holed[100:130] = np.nan
    wandering = lfilter([0.4], [1, -0.9], rng.normal(size=1200))
    seasons = np.sin(2 * np.pi * np.arange(400) / 12) + 0.01 * np.arange(400) + 0.5 * wandering[:400]
    return {
        "monomial_flow": fixed(wk.MonomialDictionary(2, 3, True), forecaster="flow"),
        "legendre_modal": fixed(wk.LegendreDictionary(2, 2), forecaster="modal", max_mode_error=1.0),
        "hermite_causal": wk.fit(noisy(wandering, 0.1), dt=0.1, dictionary=wk.HermiteDictionary(1, 2)),
        "rbf": fixed(wk.RBFDictionary(y[:60:10], 1.5)),
        "encoder": fixed(wk.EncoderDictionary(2, 2, [4], include_state=True)),
        "user": fixed(Features()),
        "refined_drift": wk.fit(y, dt=0.1),
        "refined_modes": wk.fit(noisy(np.cos(2 * t), 0.05).astype("float32"), dt=0.1, forecaster="modal"),
        "autoregression": wk.fit(seasons, dt=1.0),
        "delays_stacked": fixed(wk.MonomialDictionary(4, 1, True), delays=1),
        "delays_flow": fixed(quadratic, y[:, 0], delays=12, forecaster="flow"),
        "delays_causal": fixed(wk.MonomialDictionary(1, 1), wandering[:600], delays=3, estimator="causal", support=0.4),
        "inputs_additive": fixed(wk.MonomialDictionary(2, 3, True), forced, u=drive(t), forecaster="flow"),
        "inputs_bilinear": fixed(quadratic, forced, u=drive(t)),
        "inputs_delays": wk.fit(forced[:, 0], dt=0.1, u=drive(t), delays=9, forecaster="linear"),
        "components": wk.fit(noisy(duffing(t[:100]) @ rng.normal(size=(2, 14))), dt=0.1, delays=0, forecaster="linear"),
        "gaps_and_trials": fixed(quadratic, [holed, y[60:]]),
        "dated": wk.fit(y, t=np.datetime64("2020-01-01") + np.arange(len(y)).astype("m8[s]"), dictionary=quadratic),
        "streamed": wk.StreamingFit(quadratic, 2.0, 0.1).fit_pieces(np.array_split(y, 3)).model(),
    }


def load(path):
    return wk.load(path, dictionary=Features() if path.stem == "user" else None)


def answers(model):
    """What the released methods say, as float64 arrays. None of it depends on the sign of an eigenvector."""
    model, end, steps = model.double(), model.spans[0][1], np.arange(1, 9)
    times = np.r_[end - 7.5 * model.dt, end + model.dt * steps]
    driven = bool(model.input_names)
    inputs = {"u": drive(times)} if driven else {}
    x = 0.3 + 0.1 * np.cos(np.arange((model.delays + 1) * len(model.names))).reshape(model.delays + 1, -1)
    x = x if model.delays else x[0]
    found = {
        "eigenvalues": torch.view_as_real(model.eigenvalues),
        "eigenvalue_errors": model.eigenvalue_errors,
        "generator": model.generator,
        "forecast": model.forecast(times, **inputs),
        "interval": torch.stack(model.forecast_interval(times, **inputs)[1:]),
        "drift": model.drift(x),
        "diffusion": model.diffusion(x),
        "eigenfunctions": model.eigenfunctions(x).abs(),
        "modes": model.modes.abs(),
        "mode_residuals": model.mode_residuals,
        "measurement_noise": model.measurement_noise,
    }
    if not (driven and model.delays):
        ahead = model.dt * (steps - 1)
        found["simulate"] = model.simulate(x, ahead, **({"u": drive(ahead)} if driven else {}))
    return {name: value.numpy() for name, value in found.items()}


def write(folder):
    folder.mkdir()
    with contextlib.chdir(folder):
        Path("models").mkdir()
        for name, model in models().items():
            model.metadata["kind"] = name
            model.save(f"models/{name}.safetensors")
            print(name, model.summary["choices"])
        t = 0.1 * np.arange(60)
        starts = [(1, 0), (0, 1), (-1.2, 0.3), (0.4, -0.8), (0.7, 0.7)]
        rows = np.vstack([np.c_[t, duffing(t, start), np.full(60, number)] for number, start in enumerate(starts)])
        np.savetxt("trials.csv", rows, "%.4g", ",", header="time,x,v,trajectory", comments="")
        assert main(["fit", "trials.csv", "--order", "2", "--total-degree", "--out", "fit"]) == 0
        assert main(["train", *TRAINING, "trainer.max_epochs=3"]) == 0
        files = {"resumed": load(Path("train/model.safetensors"))}
        shutil.rmtree("train")
        assert main(["train", *TRAINING, "trainer.max_epochs=2"]) == 0
        # Pictures and logs are large, and nothing reads them back.
        shutil.rmtree("train/tensorboard")
        for path in [*Path().glob("*/report.png"), *Path().glob("*/.lock")]:
            path.unlink()
        files |= {path.as_posix(): load(path) for path in sorted(Path().glob("*/*.safetensors"))}
        kept = {name: {key: value.tolist() for key, value in answers(model).items()} for name, model in files.items()}
        lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in kept.items())
        Path("answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", wk.FitWarning)
    torch.set_num_threads(1)
    write(Path(sys.argv[1]))
