import os
from unittest import mock

import pytest
from lightning.pytorch import Trainer

from wedmd_torch import systems


@pytest.fixture(scope="session")
def spirals():
    """20 noisy paths of a linear system with eigenvalues −0.1 ± i, sampled at 0.1."""
    return systems.simulate(systems.Linear(), 20, dt=0.1, duration=6.0, measurement_noise=0.01).values


@pytest.fixture
def trainer(tmp_path):
    """Makes a stock Trainer that prints nothing."""

    def make(**options):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        return Trainer(**{"default_root_dir": tmp_path, "accelerator": "cpu", "max_epochs": 1} | quiet | options)

    return make


@pytest.fixture(autouse=True)
def no_plain_fit(monkeypatch):
    """It would take longer than these trainings do. The tests of the verdict override this fixture."""
    monkeypatch.setattr("wedmd_torch.training.verdict.Judge.plain_fit", lambda _: None)


@pytest.fixture(autouse=True)
def environment():
    """Lightning leaves its ranks and ports in the environment, where later tests would find them."""
    with mock.patch.dict(os.environ):
        yield
