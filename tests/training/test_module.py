import signal
from collections import Counter

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger configured)")


def encoder(**options):
    torch.manual_seed(0)
    return wk.EncoderDictionary(**{"state_dim": 2, "latent_dim": 2, "hidden": (16,)} | options)


def leading_pair(model):
    return model.eigenvalues[model.eigenvalues.imag.argmax()].item()


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
def test_training_recovers_a_linear_system(precision, spirals, trainer):
    data = TrajectoryDataModule(100 + 10 * spirals, 0.1, batch_size=8, steps_per_epoch=120)
    module = KoopmanModule(encoder(), learning_rate=0.02)
    stock = trainer(precision=precision)
    stock.fit(module, datamodule=data)
    model, times = module.to_model(data), torch.linspace(0, 5, 11, dtype=torch.float64)
    truth = 100 + 5 * torch.exp(-0.1 * times)[:, None] * torch.stack([times.cos(), -times.sin()], 1)
    assert leading_pair(model) == pytest.approx(-0.1 + 1j, abs=0.02)
    torch.testing.assert_close(model.simulate(truth[0], times), truth, atol=0.4, rtol=0)
    assert stock.callback_metrics["val/forecast_error"] < 0.1
    assert stock.callback_metrics["latent/rank"] == 3
    assert (model.forecaster, len(model.spans)) == ("linear", 16)


def test_the_residual_term_is_the_public_loss_and_shrinking_does_not_lower_it(spirals):
    module = KoopmanModule(encoder(), 1.0)
    module.prepare(TrajectoryDataModule(spirals, 0.1), "64-true")
    G, D = wk.WeakKoopmanLayer(module.dictionary, 1.0, overlap=0.5)(spirals, 0.1)
    before = module.losses(spirals)["residual"].item()
    assert before == pytest.approx(wk.weak_residual_loss(G, D).item())
    for parameter in module.dictionary.encoder[-1].parameters():
        parameter.data *= 1e-3
    assert module.losses(spirals)["residual"].item() == pytest.approx(before)


def test_a_collapsed_dictionary_shows_in_the_log(spirals, trainer):
    twins = nn.Linear(2, 3, bias=False)
    twins.weight.data[2] = twins.weight.data[1]
    data = TrajectoryDataModule(spirals, 0.1)
    (metrics,) = trainer().validate(KoopmanModule(twins), datamodule=data, verbose=False)
    assert metrics["latent/rank"] == 2 and metrics["latent/condition"] > 1e6


def test_a_fixed_dictionary_runs_under_stock_callbacks(spirals, trainer):
    data = TrajectoryDataModule(spirals, 0.1, steps_per_epoch=2)
    module, best = KoopmanModule(wk.MonomialDictionary(2, 1)), ModelCheckpoint(monitor="val/loss")
    stock = trainer(max_epochs=9, callbacks=[best, EarlyStopping("val/loss", patience=1)], precision="bf16-mixed")
    stock.fit(module, datamodule=data)
    assert stock.current_epoch == 2 and stock.callback_metrics["val/forecast_error"] < 0.05
    again = KoopmanModule.load_from_checkpoint(best.best_model_path, dictionary=wk.MonomialDictionary(2, 1))
    assert leading_pair(again.to_model(data)) == pytest.approx(-0.1 + 1j, abs=0.01)


def test_a_convolutional_pair_learns_a_travelling_wave(trainer, tmp_path):
    def pair():
        down = nn.Conv1d(1, 4, 4, stride=4), nn.Tanh(), nn.Flatten(), nn.Linear(16, 2)
        up = nn.Linear(2, 16), nn.Unflatten(1, (4, 4)), nn.ConvTranspose1d(4, 1, 4, stride=4), nn.Flatten()
        modules = {"encoder": nn.Sequential(nn.Unflatten(1, (1, 16)), *down), "decoder": nn.Sequential(*up)}
        return wk.EncoderDictionary(16, 2, **modules)

    torch.manual_seed(0)
    times = 0.1 * torch.arange(50.0)
    waves = torch.sin(torch.arange(16) * torch.pi / 8 - 2 * times[:, None] + 6.3 * torch.rand(11, 1, 1))
    noisy = waves[1:] + 0.05 * torch.randn(10, 50, 16)
    data = TrajectoryDataModule(noisy, 0.1, per_channel=False, batch_size=4, steps_per_epoch=100)
    module = KoopmanModule(pair(), learning_rate=0.02)
    trainer().fit(module, datamodule=data)
    module.to_model(data).save(tmp_path / "wave.safetensors")
    model = wk.load(tmp_path / "wave.safetensors", dictionary=pair())
    assert leading_pair(model) == pytest.approx(2j, abs=0.02)
    assert (model.simulate(waves[0, 0], times) - waves[0]).norm() < 0.1 * waves[0].norm()


def test_one_channel_trains_with_delays(trainer):
    times = 0.1 * torch.arange(600, dtype=torch.float64)
    y = torch.sin(2 * times) + 0.02 * torch.randn(600, generator=torch.Generator().manual_seed(0))
    data = TrajectoryDataModule(y, t=times + 7, delays=7, steps_per_epoch=30)
    module = KoopmanModule(encoder(state_dim=data.state_dim))
    trainer().fit(module, datamodule=data)
    forecast = module.to_model(data, include_validation=True).forecast(times[:30] + 67)
    torch.testing.assert_close(forecast[:, 0], torch.sin(2 * (times[:30] + 60)), atol=0.1, rtol=0)


def test_causal_training_keeps_the_damping_that_least_squares_loses(trainer):
    paths = systems.simulate(systems.OrnsteinUhlenbeck(), 100, dt=0.05, duration=50, measurement_noise=0.2)
    data = TrajectoryDataModule(paths.values, 0.05, stretch=10.0, steps_per_epoch=40)
    module = KoopmanModule(encoder(state_dim=1, latent_dim=1), 0.8, estimator="causal", horizon=2.0)
    trainer().fit(module, datamodule=data)
    assert module.to_model(data).eigenvalues.real.min().item() == pytest.approx(-1, abs=0.08)
    with pytest.warns(wk.FitWarning, match="process noise"):
        assert module.to_model(data, estimator="least_squares").eigenvalues.real.min() > -0.1


def test_checkpoints_hold_plain_values_a_format_and_exact_float64(spirals, trainer, tmp_path):
    module, stock = KoopmanModule(encoder(), np.float64(0.8), stability=np.float32(1)), trainer(precision=64)
    stock.fit(module, datamodule=TrajectoryDataModule(spirals, 0.1, steps_per_epoch=2))
    stock.save_checkpoint(path := tmp_path / "saved.ckpt")
    again = KoopmanModule.load_from_checkpoint(path, dictionary=encoder(), weights_only=True)
    torch.testing.assert_close(again.state_dict(), module.state_dict(), atol=0, rtol=0)
    assert again.hparams == module.hparams
    torch.save(torch.load(path, weights_only=True) | {"wedmd_checkpoint_format": 2}, path)
    with pytest.raises(ValueError, match="has format 2"):
        KoopmanModule.load_from_checkpoint(path, dictionary=encoder())


def test_sigterm_under_a_stock_trainer_is_a_failure(spirals, trainer):
    class Terminate(Callback):
        def on_train_batch_start(self, *_):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit) as stop:
        trainer(callbacks=[Terminate()]).fit(KoopmanModule(encoder()), datamodule=TrajectoryDataModule(spirals, 0.1))
    assert stop.value.code == 143


class HostReads(TorchDispatchMode):
    """Counts the operations that make an accelerator wait: reads, shapes set by values, and uploads."""

    WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "equal", "lift_fresh", "linalg_")

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        never_waits = any(part in name for part in ("solve_ex", "lu_solve", "norm"))
        if any(part in name for part in self.WAITING) and not never_waits:
            self.counts[name] += 1
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("estimator", ["least_squares", "causal"])
@pytest.mark.parametrize("dictionary", [encoder, lambda: nn.Linear(2, 3)], ids=["decoder", "readout"])
def test_a_step_waits_for_the_device_only_in_the_solve(estimator, dictionary, spirals):
    module, y = KoopmanModule(dictionary(), 0.8, estimator=estimator, stability=1.0), spirals.float()
    module.prepare(TrajectoryDataModule(spirals, 0.1))
    module.losses(y)  # Fills the cache of test functions.
    batch = module.objective.assemble(y, y[..., :0])
    with HostReads() as solve:
        module._solve(batch)
    with HostReads() as step:
        module.losses(y)["loss"].backward()
    assert step.counts == solve.counts and solve.counts["_local_scalar_dense"] == 1


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"support": 6.0}, {}, "Use a shorter support or a longer stretch"),
        ({"estimator": "auto"}, {}, "estimator must be one of"),
        ({"residual": 0, "reconstruction": 0, "forecast": 0}, {}, "At least one of the weights"),
        ({}, {"precision": "bf16-true"}, "too coarse"),
    ],
)
def test_bad_settings_are_named(settings, options, message, spirals, trainer):
    with pytest.raises(ValueError, match=message):
        trainer(**options).fit(KoopmanModule(encoder(), **settings), datamodule=TrajectoryDataModule(spirals, 0.1))


def test_an_offset_that_float32_cannot_resolve_is_refused(spirals):
    with pytest.raises(ValueError, match="precision 64"):
        KoopmanModule(encoder()).prepare(TrajectoryDataModule(spirals + 1e7, 0.1))
