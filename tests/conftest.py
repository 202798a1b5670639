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
