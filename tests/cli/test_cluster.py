"""``wedmd train`` as SLURM and torchrun start it. Each "machine" is a folder of its own, and they meet on loopback."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from unittest import mock

import pytest
import torch

from tests.cli.tiny import TINY
from wedmd_torch.cli import main
from wedmd_torch.cli.configuration import compose
from wedmd_torch.cli.train_changes import check_alike
from wedmd_torch.training import module
from wedmd_torch.training.cluster import Cluster

TRAIN = ["train", *TINY, "trainer.precision=64", "optimizer.schedule=constant", "output_dir=run"]
BATCH = {"SLURM_JOB_ID": "12", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NNODES": "2"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NODELIST": "127.0.0.1"}
pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface"),
    pytest.mark.filterwarnings("ignore:.*LeafSpec"),
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "first")
    monkeypatch.setattr(module, "log_pictures", lambda *_: None)
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME="lo"):
        for name in ("MASTER_ADDR", "MASTER_PORT"):
            os.environ.pop(name, None)
        yield


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The folders of a run in one process, after one epoch and after both."""
    half, whole = (tmp_path_factory.mktemp(name) for name in ("half", "whole"))
    with mock.patch.object(module, "log_pictures"):
        assert main([*TRAIN, "trainer.max_epochs=1", f"output_dir={half}"]) == 0
        assert main([*TRAIN, f"output_dir={whole}"]) == 0
    return half, whole


def assert_same_weights(*folders, tolerance=1e-6):
    weights = [torch.load(folder / "checkpoints" / "last.ckpt")["state_dict"] for folder in folders]
    torch.testing.assert_close(*weights, rtol=10 * tolerance, atol=tolerance)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@contextmanager
def started(words, folder, **variables):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, "-m", *words], cwd=folder, env=os.environ | variables, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def srun(words, folder):
    """Two tasks, of which this process is the first. Return their statuses, and what the second printed."""
    os.environ.update(STEP, MASTER_PORT=free_port())
    with started(["wedmd_torch", *words], folder, SLURM_PROCID="1") as second:
        status = main(words)
        printed = second.communicate(timeout=300)[0]
    # Older builds of torch announce each connection.
    return [status, second.returncode], "".join(line for line in printed.splitlines() if not line.startswith("[Gloo]"))


@pytest.mark.slow
def test_two_torchrun_nodes_without_a_shared_disk_resume_to_the_weights_of_one_process(alone, tmp_path):
    half, whole = alone
    shutil.copytree(half, "run")
    torchrun = ["torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = ["-m", "wedmd_torch", *TRAIN, "resume=true", "+trainer.strategy=ddp", "+trainer.num_nodes=2"]
    with (
        started([*torchrun, "--node-rank=0", *command], tmp_path / "first") as first,
        started([*torchrun, "--node-rank=1", *command], tmp_path / "second") as second,
    ):
        printed = [node.communicate(timeout=300)[0] for node in (first, second)]
    assert (first.returncode, second.returncode) == (0, 0), printed
    assert [("epoch 1/2" in text, "epoch 2/2" in text, "Wrote" in text) for text in printed] == [(0, 1, 1), (0, 0, 0)]
    assert not list((tmp_path / "second").iterdir())
    assert_same_weights(tmp_path / "first" / "run", whole)


def test_the_tasks_of_srun_train_one_model_into_one_new_folder(alone, tmp_path):
    assert srun([*TRAIN, "output_dir=null"], tmp_path / "first") == ([0, 0], "")
    (folder,) = (tmp_path / "first" / "runs").iterdir()
    assert_same_weights(folder, alone[1])


@pytest.mark.slow
def test_what_stops_one_task_stops_all_and_spares_the_folder(alone, tmp_path):
    shutil.copytree(alone[0], "run")
    statuses, printed = srun(TRAIN, tmp_path / "second")
    assert statuses == [1, 1] and "Process 0 of 2 failed: run already holds" in printed
    assert_same_weights(tmp_path / "first" / "run", alone[0], tolerance=0)


@pytest.mark.parametrize("word", ["seed=1", "trainer.max_epochs=3"])
def test_tasks_with_unlike_settings_are_refused(word):
    with pytest.raises(ValueError, match=f"Processes 0 and 2 differ in {word.split('=')[0]}"):
        check_alike([compose("train", [*TINY, *more]) for more in ([], ["output_dir=elsewhere"], [word])])


def test_a_batch_script_for_four_tasks_trains_alone(alone, tmp_path, capsys):
    os.environ.update(BATCH)
    assert main([*TRAIN, "+trainer.num_nodes=2"]) == 1
    assert "Start the command with srun or torchrun" in capsys.readouterr().err
    (tmp_path / "first" / "hpc_ckpt_1.ckpt").write_text("Another program's, which Lightning would resume from.")
    assert main([*TRAIN, "+trainer.strategy=ddp"]) == 0
    assert_same_weights(tmp_path / "first" / "run", alone[1], tolerance=0)


def test_a_sweep_is_not_started_in_every_task(capsys):
    os.environ.update(STEP)
    assert main([*TRAIN, "--multirun"]) == 1
    assert "hydra/launcher=submitit_slurm" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (BATCH | {"SLURM_STEP_ID": "4294967290"}, (0, 1, "")),
        (STEP | {"SLURM_STEP_NUM_TASKS": "1"}, (0, 1, "")),
        (STEP | {"SLURM_PROCID": "1", "WORLD_SIZE": "1"}, (0, 1, "")),
        (STEP | {"SLURM_PROCID": "1", "SLURM_STEP_NODELIST": "a[07],b[1-3,5]"}, (1, 2, "a07")),
        (STEP | {"SLURM_STEP_NODELIST": "r[1-2]n[3,4]", "WORLD_SIZE": "2"}, (0, 2, "r1n3")),
        (STEP | {"RANK": "5", "WORLD_SIZE": "8", "MASTER_ADDR": "a", "MASTER_PORT": "1"}, (5, 8, "a")),
    ],
    ids=[
        "salloc's shell",
        "one task of four",
        "each its own",
        "srun",
        "srun with an exported size",
        "torchrun under srun",
    ],
)
def test_the_launchers_variables_are_read(variables, expected):
    os.environ.update(variables)
    cluster = Cluster.detect()
    assert (cluster.rank, cluster.size, cluster.address) == expected
