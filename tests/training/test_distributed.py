import sys

import pytest
import torch
from lightning.pytorch import Callback

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule


class RecordFirstStep(Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_before_backward(self, trainer, module, loss):
        self.loss = loss.detach()

    def on_before_optimizer_step(self, trainer, module, optimizer):
        gradients = {name: parameter.grad for name, parameter in module.named_parameters()}
        torch.save({"loss": self.loss, **gradients}, self.folder / f"{trainer.world_size}-{trainer.global_rank}.pt")


CASES = {
    "decoder": (lambda: wk.EncoderDictionary(2, 3, (8,)), "least_squares"),
    "causal, read out": (lambda: torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh()), "causal"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="forks the ranks")
@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|fork)")
@pytest.mark.parametrize("case", CASES)
def test_two_processes_give_the_loss_and_gradients_of_one(case, trainer, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    growing = systems.Linear([[0.1, 1.0], [-1.0, 0.1]])
    y = systems.simulate(growing, 20, dt=0.1, duration=8, measurement_noise=0.05).values
    dictionary, estimator = CASES[case]
    for devices, strategy in ((1, "auto"), (2, "ddp_fork")):
        torch.manual_seed(0)
        module = KoopmanModule(dictionary(), 0.8, estimator=estimator, residual=1.0, stability=1.0)
        # An odd batch gives the ranks unequal shares.
        data = TrajectoryDataModule(y, 0.1, stretch=6.0, batch_size=15, steps_per_epoch=1)
        stock = trainer(devices=devices, strategy=strategy, precision=64, callbacks=[RecordFirstStep(tmp_path)])
        stock.fit(module, datamodule=data)
        assert stock.callback_metrics["train/stability"] > 0
    alone = torch.load(tmp_path / "1-0.pt")
    assert all(value.abs().max() > 0 for value in alone.values())
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"2-{rank}.pt"), alone, rtol=1e-8, atol=1e-10)
