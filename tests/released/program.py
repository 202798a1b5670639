"""A user's program, written against e0766cb: its names, keywords, flags and config keys. Never edit it to pass."""

import json
from pathlib import Path

import numpy as np
import torch

import wedmd_torch as wk
from wedmd_torch import systems, training
from wedmd_torch.cli import main
from wedmd_torch.data.files import read_recording

run = systems.simulate(
    systems.Linear([[-0.1, 1.0], [-1.0, -0.1]], start_range=1.0),
    starts=6,
    dt=0.1,
    duration=12,
    process_noise=0.0,
    measurement_noise=0.001,
    step=0.05,
    seed=0,
    cache_dir=None,
)
times, y = run.times, run.values
assert run.clean.shape == run.states.shape and not run.escaped.any()
for name in "Duffing Lorenz OrnsteinUhlenbeck Pendulum PendulumSensors Prinz SlowManifold VanDerPol".split():  # noqa: SIM905
    assert isinstance(getattr(systems, name)(), systems.System)
systems.CustomSystem(drift=torch.neg, state_dim=1, diffusion=None, observe=None, start_range=1.0)
assert issubclass(systems.EscapeWarning, Warning) and issubclass(wk.FitWarning, Warning)


def has_the_pair(eigenvalues):
    return wk.spectral_distance(noisy=[-0.1 + 1j], clean=eigenvalues) < 0.02


affine = wk.MonomialDictionary(state_dim=2, order=1, total_degree=True)
assert affine.term_names() == ["1", "x2", "x1"]
layer = wk.WeakKoopmanLayer(affine, 2.0, 0.9, tau=1e-10, instrument=0.5, gap=0.0)
G, D = layer(y, 0.1)
assert layer(y, t=times)[0].shape == G.shape and layer.windows(0.1, instrumented=False).half_width == 10
L = wk.solve_generator(G, D, ridge=0.0, distributed=False)
assert has_the_pair(torch.linalg.eigvals(L))
assert has_the_pair(torch.linalg.eigvals(wk.solve_generator(*layer.instrumented(y, dt=0.1))))
assert wk.weak_residual_loss(G, D, L, whiten=True, ridge=0.0, distributed=False) < 1e-3

fixed = {"support": 2.0, "overlap": 0.9, "tau": 1e-10, "names": ["x", "v"]}
stream = wk.StreamingFit(affine, dt=0.1, estimator="least_squares", forecaster="linear", first_sample=None, **fixed)
for model in [
    wk.fit(y, 0.1, delays=0, horizon=3.0, progress=lambda stage, done: None),
    wk.fit(y, t=times, dictionary=wk.LegendreDictionary(2, 1), forecaster="modal", max_mode_error=0.5, **fixed),
    wk.fit(y, 0.1, dictionary=wk.HermiteDictionary(2, 1, True), forecaster="flow", instrument=0.5, gap=0.0, **fixed),
    stream.partial_fit(y[0], new_trajectory=True).fit_pieces(y[1:], new_trajectories=True).model(distributed=False),
]:
    assert isinstance(model, wk.KoopmanModel) and has_the_pair(model.eigenvalues)
    assert torch.allclose(model.simulate(run.clean[0, 0], times), run.clean[0], atol=0.02)
    assert torch.allclose(model(run.clean[0, 0], times), model.linear_forecaster()(run.clean[0, 0], times), atol=0.02)
    assert torch.allclose(model.forecast(times[60:], history=y[0, :60], history_times=times[:60]), y[0, 60:], atol=0.02)
    mean, lower, upper = model.forecast_interval([13.0], level=0.8, measurement_noise=False)
    assert mean.shape == (6, 1, 2) and (lower <= upper).all()
    assert model.sample_paths([1.0, 0.0], [0.1], paths=2, seed=1).shape == (2, 1, 2)
    assert model.drift([1.0, 0.0]).shape == model.measurement_noise.shape == model.diffusion([1.0, 0.0]).shape[1:]
    assert model.eigenfunctions(y[0]).shape[1] == len(model.modes) == len(model.mode_table()) == len(model.kept)
    for name in "eigenvalue_errors frequencies decay_times mode_errors mode_residuals".split():  # noqa: SIM905
        assert len(getattr(model, name)) == len(model.eigenvalues)
    assert {"real", "imag", "frequency", "period", "decay_time", "amplitude", "kept"} <= set(model.mode_table()[0])
    assert {"choices", "validation", "notes", "warnings"} <= set(model.summary)
    assert len(model.equations()) == len(model.names) and model.describe() in str(model)
    assert (model.delays, model.input_names, len(model.spans), round(model.dt, 9)) == (0, [], 6, 0.1)
    assert len(model.generator) == model.dictionary(y).shape[-1] and isinstance(model.forecaster, str)
    model.metadata["by"] = "program"
    model.save("model.safetensors")
    assert wk.load("model.safetensors", dictionary=None, device="cpu").metadata == {"by": "program"}

t = 0.05 * np.arange(500)
u, x = np.sin(t) + np.sin(2.3 * t), sum((np.sin(w * t) - w * np.cos(w * t)) / (1 + w * w) for w in (1, 2.3))
driven = wk.fit(x, dt=0.05, u=u, input_names=["force"], dictionary=wk.MonomialDictionary(1, 1), forecaster="flow")
assert np.allclose(driven.forecast(t[100:], u=u[100:], history=x[:100], history_u=u[:100])[:, 0], x[100:], atol=1e-3)
assert np.allclose(driven.simulate(x[:1], t, u=u)[:, 0], x, atol=1e-3)
assert np.allclose(driven.drift([1.0], u=[3.0]), 2, atol=1e-3)

assert wk.RBFDictionary(centers=y[:, 0], width=1.0)(y).shape[-1] == 6
encoder = wk.EncoderDictionary(2, 2, [4], decoder_hidden=[], activation="tanh", include_state=True)
data = training.TrajectoryDataModule(y, 0.1, validation=0.3, batch_size=2, steps_per_epoch=1)
module = training.KoopmanModule(encoder, 2.0, overlap=0.5, residual=1e-3, forecast=1.0, learning_rate=1e-3)
module.prepare(data)
assert module.losses(y.float())["loss"].isfinite() and has_the_pair(module.to_model(data).eigenvalues)
assert all(map(callable, [training.forecast_loss, training.reconstruction_loss, training.stability_penalty]))

commands = """
simulate system=linear starts=6 dt=0.1 duration=12 measurement_noise=0.001 seed=1 output=paths.csv overwrite=true

fit paths.csv --time time --columns x1,x2 --trajectory trajectory --time-unit s --decimal . --missing none
--encoding utf-8 --skip-rows 0 --sort-times --order 1 --total-degree --dictionary legendre --support 2 --overlap 0.8
--estimator least_squares --forecaster modal --max-mode-error 0.5 --delays 0 --holdout 0.2 --horizon 2 --level 0.8
--device cpu --out fitted --overwrite

forecast fitted --history paths.csv --horizon 1 --out ahead

train data=file data.path=paths.csv data.validation=0.3 data.batch_size=2 data.steps_per_epoch=1 data.delays=0
dictionary=encoder dictionary.latent_dim=2 dictionary.hidden=[4] weak.support=2.0 weak.estimator=least_squares
loss=forecast loss.residual=0.001 optimizer.learning_rate=0.001 trainer.max_epochs=1 trainer.accelerator=cpu
trainer.devices=1 trainer.precision=32 refit.forecaster=linear seed=0 output_dir=trained
"""
for command in commands.split("\n\n"):
    assert main(command.split()) == 0, command
assert read_recording("paths.csv", columns=["x2"]).names == ["x2"]
assert json.loads(Path("fitted/metrics.json").read_text())["holdout"]["score"] < 0.1
assert Path("ahead/forecast.csv").read_text().startswith("time") and Path("trained/checkpoints/best.ckpt").is_file()
