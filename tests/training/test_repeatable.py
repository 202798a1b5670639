"""With inputs and each kind of dynamics, several processes and a broken run give the weights of a plain one."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

import wedmd_torch as wk
from tests.cli.tiny import TINY
from wedmd_torch import systems
from wedmd_torch.cli import main
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|fork|Checkpoint directory)")
CASES = {
    "linear": {"coupling": "bilinear"},
    "amplitude": {"coupling": "bilinear", "method": "soap", "dynamics": {"kind": "amplitude", "ridge": 1e-3}},
    "nonlinear": {"form": "discrete", "dynamics": "nonlinear"},
}


def made(kind, steps):
    """An odd batch gives two ranks unequal shares. The nonlinear case encodes a window of samples and inputs."""
    run = systems.simulate(systems.ForcedLinear(), 9, dt=0.1, duration=3, measurement_noise=0.05)
    delays = 2 * (kind == "nonlinear")
    data = TrajectoryDataModule(run.values, 0.1, u=run.inputs, batch_size=5, steps_per_epoch=steps, delays=delays)
    torch.manual_seed(0)
    dictionary = wk.EncoderDictionary(data.state_dim, 3, (8,))
    return KoopmanModule(
        dictionary, 0.8, horizon=0.6, residual=1.0, stability=1.0, **{"dynamics": kind} | CASES[kind]
    ), data


@pytest.mark.skipif(sys.platform != "linux", reason="forks the ranks")
@pytest.mark.parametrize("kind", CASES)
def test_two_processes_reach_the_weights_of_one(kind, trainer, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    weights = []
    for devices, strategy in ((1, "auto"), (2, "ddp_fork")):
        module, data = made(kind, 4)
        first = module.dictionary.encoder[0].weight.detach().double()
        stock = trainer(
            devices=devices, strategy=strategy, precision=64, limit_val_batches=0, enable_checkpointing=False
        )
        stock.fit(module, datamodule=data)
        weights.append(module.double().state_dict())
        assert (module.dictionary.encoder[0].weight - first).abs().max() > 1e-3
    torch.testing.assert_close(weights[1], weights[0], rtol=1e-5, atol=1e-6)


class Broken(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 9:
            raise InterruptedError


@pytest.mark.parametrize("kind", CASES)
def test_a_broken_run_resumes_to_the_same_weights(kind, trainer, tmp_path):
    options = {"max_epochs": 2, "limit_val_batches": 0}
    whole, data = made(kind, 6)
    trainer(**options, enable_checkpointing=False).fit(whole, datamodule=data)
    with pytest.raises(InterruptedError):
        trainer(**options, callbacks=[Broken()]).fit(made(kind, 6)[0], datamodule=data)
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    resumed = made(kind, 6)[0]
    trainer(**options).fit(resumed, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("kind", CASES)
def test_a_killed_command_resumes_to_the_same_weights_and_forecasts(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["train", *TINY, "system=forced_linear", f"dynamics={kind}", "optimizer=soap", "trainer.max_epochs=8"]
    words += ["dictionary.include_state=false", "dictionary.latent_dim=2", "loss.horizon=0.5"]
    words += ["dynamics.degree=1"] * (kind == "amplitude")
    last = tmp_path / "parts" / "checkpoints" / "last.ckpt"
    with subprocess.Popen([sys.executable, "-m", "wedmd_torch", *words, "output_dir=parts"]) as process:
        while not last.exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert process.returncode == -9 and torch.load(last)["epoch"] < 7
    assert main([*words, "output_dir=parts", "resume=true"]) == main([*words, "output_dir=whole"]) == 0
    parts, whole = (torch.load(f"{name}/checkpoints/last.ckpt")["state_dict"] for name in ("parts", "whole"))
    torch.testing.assert_close(parts, whole, rtol=0, atol=0)
    assert wk.load("parts/model.safetensors").forecaster == kind
    run = systems.simulate(systems.ForcedLinear(), 1, dt=0.05, duration=2)
    table = torch.cat([run.times[:, None], run.values.view(-1, 2), run.inputs.view(-1, 1)], 1).numpy()
    np.savetxt("past.csv", table[:30], delimiter=",", header="time,x1,x2,u1", comments="")
    np.savetxt("u.csv", table[30:, [0, 3]], delimiter=",", header="time,u1", comments="")
    assert main(["forecast", "parts/model.safetensors", "--history", "past.csv", "--future", "u.csv"]) == 0
