"""The choice of devices, on machines that are only pretended."""

import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from wedmd_torch.training.cluster import Cluster
from wedmd_torch.training.placement import placement


@pytest.mark.filterwarnings("ignore:GPU available but not used")
def test_double_precision_leaves_mps_for_the_cpu_unless_mps_was_asked_for(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    said = []
    assert placement({"accelerator": "auto", "precision": 64}, Cluster(), said.append)["accelerator"] == "cpu"
    assert "no float64" in said[0]
    with pytest.raises(ValueError, match=r"Use trainer\.accelerator=cpu"):
        placement({"accelerator": "mps", "precision": "64-true"}, Cluster(), print)


@pytest.mark.parametrize(
    ("visible", "devices", "expected"),
    [(4, 1, [1]), (4, 2, [1]), (1, 1, [0]), (4, [2, 3], [3])],
    ids=["all seen", "counted", "bound by the launcher", "listed"],
)
def test_each_process_takes_its_own_gpu(visible, devices, expected, monkeypatch):
    monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    cluster = Cluster(rank=3, size=4, local_rank=1, nodes=2)
    assert placement({"accelerator": "cuda", "devices": devices}, cluster, print)["devices"] == expected


def test_devices_that_the_launcher_did_not_start_are_refused():
    with pytest.raises(ValueError, match="Start one process for each device"):
        placement({"accelerator": "cpu", "devices": 4}, Cluster(size=2, nodes=2), print)
