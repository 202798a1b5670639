"""Latent dynamics beyond one matrix."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.systems.wake import MeanFieldWake
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule
from wedmd_torch.training.dynamics.guide import Guide
from wedmd_torch.training.optimizers import configured
from wedmd_torch.weak import Windows

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger configured)"),
    pytest.mark.filterwarnings("error::wedmd_torch.FitWarning"),
]
KINDS = {
    "amplitude": {"kind": "amplitude", "degree": 6},
    "nonlinear": {"kind": "nonlinear", "features": 96, "ridge": 1e-11},
}


def rate(x):
    """The complex rate of a Stuart-Landau oscillator."""
    squares = x.square().sum(-1)
    return torch.complex(0.2 - 0.3 * squares, 1 + 0.5 * squares)


def landau(x, u=None):
    change = torch.view_as_real(rate(x) * torch.complex(*x.unbind(-1)))
    return change if u is None else change + u * x.new_tensor([0.0, 0.5])


def runs(forced=False, hold="zero", paths=24, **options):
    system = systems.CustomSystem(landau, 2, input_dim=int(forced))
    drive = {"u": systems.RandomSteps(steps=5, offset=0.5), "hold": hold} if forced else {}
    return systems.simulate(system, paths, dt=0.05, duration=4, step=0.025, **drive, **options)


def relative(found, expected):
    return ((found - expected).norm() / (expected - expected.mean((0, 1))).norm()).item()


def solved(kind, run, **options):
    """The state is its own latent, so nothing is trained."""
    torch.manual_seed(0)
    data = TrajectoryDataModule(run.values, 0.05, u=run.inputs)
    module = KoopmanModule(wk.MonomialDictionary(2, 1, True), 0.8, dynamics=KINDS[kind], **options)
    module.prepare(data, "64-true")
    return module, module.to_model(data, baseline=False)


@pytest.mark.parametrize(("form", "hold"), [("continuous", None), ("continuous", "zero"), ("discrete", "linear")])
@pytest.mark.parametrize("kind", KINDS)
def test_the_weak_equations_give_the_motion_and_the_model_moves_as_the_module(kind, form, hold):
    run = runs(bool(hold), hold)
    module, model = solved(kind, run, form=form, **{"hold": hold} if hold else {})
    y, u = run.values[-4:], None if hold is None else run.inputs[-4:]
    forecast = model.simulate(y[:, 0], run.times, u=u)
    assert model.forecaster == kind and relative(forecast, y) < 0.03
    assert relative(module(y, u), forecast) < 0.003
    assert module.losses({"y": y, "u": u})["forecast"] < 1e-3


def test_eigenvalues_follow_the_amplitude():
    run = runs()
    model = solved("amplitude", run)[1]
    x = run.values[:, 10]
    torch.testing.assert_close(
        model.local_eigenvalues(x), torch.stack([rate(x), rate(x).conj()], -1), atol=2e-3, rtol=0
    )
    torch.testing.assert_close(model.drift(x), landau(x), atol=2e-3, rtol=0)
    table = model.summary["latent_spectrum"]
    expected = rate(torch.tensor([[row["amplitude"]] for row in table]))
    np.testing.assert_allclose([complex(row["real"], row["imag"]) for row in table], expected, atol=2e-3)
    assert table[-1]["amplitude"] > 2 * table[0]["amplitude"] and "at amplitude" in str(model)


def test_an_undamped_pair_keeps_its_amplitude_and_a_single_latent_still_decays():
    system = systems.Linear([[0.0, 2.0, 0.0], [-2.0, 0.0, 0.0], [0.0, 0.0, -0.5]])
    data = TrajectoryDataModule(systems.simulate(system, 20, dt=0.1, duration=3, measurement_noise=0.01).values, 0.1)
    dynamics = {"kind": "amplitude", "degree": 1, "damped": False}
    found = KoopmanModule(nn.Identity(), 1.0, dynamics=dynamics).to_model(data).local_eigenvalues([0.5, 0.5, 0.5])
    assert found.tolist() == pytest.approx([2j, -2j, -0.5], abs=0.02) and not found[:2].real.any()
    with pytest.raises(ValueError, match="form='continuous'"):
        KoopmanModule(nn.Identity(), form="discrete", dynamics=dynamics).prepare(data)


def test_a_nonlinear_motion_gives_the_eigenvalues_of_its_equilibrium():
    model = solved("nonlinear", runs())[1]
    (row,) = model.summary["latent_spectrum"]
    assert complex(row["real"], row["imag"]) == pytest.approx(0.2 + 1j, abs=0.02)
    x = torch.tensor([0.5, 0.3], dtype=torch.float64)
    expected = torch.linalg.eigvals(torch.func.jacrev(landau)(x))
    torch.testing.assert_close(model.local_eigenvalues(x), expected, atol=0.02, rtol=0)


def test_a_plain_fit_gives_the_eigenvalues_of_its_jacobian():
    run = runs(paths=6)
    model = wk.fit(run.values, 0.05, dictionary=wk.MonomialDictionary(2, 3, True), support=0.8, forecaster="flow")
    x = torch.tensor([0.5, 0.3], dtype=torch.float64)
    expected = torch.linalg.eigvals(torch.func.jacrev(landau)(x))
    torch.testing.assert_close(model.local_eigenvalues(x), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_filters_a_noisy_history_and_its_intervals_cover(kind, tmp_path):
    torch.manual_seed(0)
    run, unseen = runs(measurement_noise=0.03, paths=60), runs(paths=6, seed=1)
    data = TrajectoryDataModule(run.values, 0.05)
    KoopmanModule(nn.Identity(), 0.8, dynamics=kind).to_model(data).save(tmp_path / "model")
    model = wk.load(tmp_path / "model", dictionary=nn.Identity())
    y = unseen.values + 0.03 * torch.randn_like(unseen.values)
    mean, lower, upper = model.forecast_interval(unseen.times[40::4], history=y[:, :40])
    assert relative(mean, unseen.values[:, 40::4]) < min(
        0.05, relative(model(y[:, 39], 0.05 + unseen.times[:41:4]), unseen.values[:, 40::4])
    )
    assert ((lower < y[:, 40::4]) & (y[:, 40::4] < upper)).double().mean() > 0.8 and (upper - lower).mean() < 0.2
    assert relative(model.sample_paths(y[:, 0], [0.2, 0.4])[0], model(y[:, 0], [0.2, 0.4])) < 0.05
    assert model.diffusion(y[0, 0]).abs().max() < 1e-3 and model.mode_table() and model.score(unseen.values[:1]) < 0.1
    with pytest.raises(ValueError, match="no state space"):
        model.state_space()


def test_the_causal_estimator_keeps_the_damping_of_a_noisy_oscillator():
    y = systems.simulate(
        systems.Linear([[-0.3, 1.0], [-1.0, -0.3]]), 200, dt=0.1, duration=20, process_noise=0.5, step=0.1
    )
    data, found = TrajectoryDataModule(y.values, 0.1), []
    for dynamics in ({"kind": "amplitude", "degree": 0}, {"kind": "nonlinear", "features": 2, "ridge": 1e-3}):
        torch.manual_seed(0)
        model = KoopmanModule(nn.Identity(), 0.8, estimator="causal", dynamics=dynamics).to_model(data)
        found.append(model.local_eigenvalues([0.3, 0.3])[0].item())
    assert found == pytest.approx([-0.3 + 1j] * 2, abs=0.06)


@pytest.mark.parametrize(("kind", "form"), [("nonlinear", "discrete"), ("amplitude", "continuous")])
def test_a_state_from_a_window_of_samples_and_inputs_survives_every_copy(kind, form, trainer, tmp_path):
    torch.manual_seed(0)
    run = runs(True, paths=8)
    y, u = run.values[..., :1], 3 + 10 * run.inputs
    data = TrajectoryDataModule(y, 0.05, u=u, delays=4, steps_per_epoch=4)
    module = KoopmanModule(wk.EncoderDictionary(5, 2, (8,)), 0.4, form=form, dynamics=kind, horizon=0.4, method="soap")
    (stock := trainer(precision=64, num_sanity_val_steps=0)).fit(module, datamodule=data)
    assert module.dynamics.motion.past_weight.abs().min() > 0
    stock.save_checkpoint(tmp_path / "run.ckpt")
    batch = data.reference_batch()
    forecast = module(batch)
    for other in (KoopmanModule.load_from_checkpoint(tmp_path / "run.ckpt"), copy.deepcopy(module)):
        torch.testing.assert_close(other(batch), forecast)
    module.prepare(TrajectoryDataModule(y[:4], 0.05, u=2 * u[:4], delays=4), "64-true")  # Its scales are not taken.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The trained model")  # Four steps of training make no good one.
        module.to_model(data, baseline=False).save(tmp_path / "model")
    found = wk.load(tmp_path / "model").simulate(y[:6, :5], run.times[:20], u=u[:6, 4:24], history_u=u[:6, :4])
    assert relative(found, forecast[:, :20, -1:]) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_of_the_loss_is_its_slope(kind):
    torch.manual_seed(0)
    y = runs(paths=4).values
    module = KoopmanModule(
        nn.Sequential(nn.Linear(2, 3), nn.Tanh()), dt=0.05, dynamics=kind, stability=1.0, horizon=0.5
    )
    module.prepare([y], "64-true")
    module.losses(y)["loss"].backward()
    weight, losses = module.dictionary[0].weight, []
    for nudge in (1e-4, -2e-4):
        weight.data[0, 0] += nudge
        losses.append(module.losses(y)["loss"].item())
    assert weight.grad[0, 0].item() == pytest.approx((losses[0] - losses[1]) / 2e-4, rel=1e-2)


def test_the_guide_finds_the_distance_from_a_curved_slow_manifold():
    y = systems.simulate(MeanFieldWake(on_bowl=False), 100, dt=0.01, duration=0.6).values
    x = Guide.of(y, Windows(0.01, 6), pairs=1, size=3).nearest(0 * y, y).flatten(0, 1)
    a, b, height = y.flatten(0, 1).T
    assert abs(np.corrcoef(x[:, 2], height - a**2 - b**2)[0, 1]) > 0.99
    assert np.corrcoef(x[:, :2].norm(dim=1), a.hypot(b))[0, 1] > 0.99


def test_soap_fits_a_small_network_better_than_adam():
    errors = {}
    for method in ("soap", "adamw"):
        torch.manual_seed(0)
        net, x = nn.Sequential(nn.Linear(2, 16), nn.SiLU(), nn.Linear(16, 1)), 4 * torch.rand(128, 2) - 2
        made = configured(net.parameters(), {"method": method, "learning_rate": 0.05, "weight_decay": 0.0}, 300)
        for _ in range(300):
            net.zero_grad()
            errors[method] = (net(x)[:, 0] - x[:, 0].sin() * x[:, 1]).square().mean()
            errors[method].backward()
            made["optimizer"].step()
            made["lr_scheduler"]["scheduler"].step()
    assert errors["soap"] < 0.5 * errors["adamw"]


def test_wrong_dynamics_are_refused_with_the_way_out():
    dictionary, data = nn.Identity(), TrajectoryDataModule(runs(paths=3).values, 0.05)
    with pytest.raises(ValueError, match="'amplitude'"):
        KoopmanModule(dictionary, dynamics="amplitudes")
    with pytest.raises(ValueError, match="Its options are: features, ridge"):
        KoopmanModule(dictionary, dynamics={"kind": "nonlinear", "pairs": 1})
    with pytest.raises(ValueError, match="needs 4 latents"):
        KoopmanModule(dictionary, dynamics={"kind": "amplitude", "pairs": 2}).prepare(data)
    with pytest.raises(ValueError, match="is not what dynamics='amplitude' were trained for"):
        KoopmanModule(dictionary, dynamics="amplitude").to_model(data, forecaster="linear")
    for fixed in ({}, {"dictionary": dictionary, "support": 0.8}):
        with pytest.raises(ValueError, match="needs a training"):
            wk.fit(data.record.longest.values, 0.05, forecaster="nonlinear", **fixed)
