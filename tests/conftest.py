"""Fixtures that every test folder shares."""

from pathlib import Path

import pytest
import torch

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "data"

# The tests are many and small: parallel workers beat parallel kernels.
torch.set_num_threads(1)

DEVICES = ["cpu"]
if torch.cuda.is_available():
    DEVICES.append("cuda")
if torch.backends.mps.is_available():
    DEVICES.append("mps")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("slow: pass --slow")


@pytest.fixture(params=DEVICES)
def device(request):
    """Every device that this machine has."""
    return torch.device(request.param)


@pytest.fixture
def recordings():
    """The folder of measured recordings, which is not part of the repository."""
    if not RECORDINGS.is_dir():
        pytest.skip("the measured recordings are not beside this checkout")
    return RECORDINGS
