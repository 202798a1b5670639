"""Both commands under Hydra's working folders and launchers."""

import pytest
from joblib.externals.loky import get_reusable_executor

import wedmd_torch as wk
from tests.cli.tiny import TINY
from wedmd_torch.cli import main
from wedmd_torch.training import module

FIXED = [*TINY, "dictionary=monomial", "dictionary.order=1"]
JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
SUBMITIT = ["hydra/launcher=submitit_local"]
pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(module, "log_pictures", lambda *_: None)


@pytest.fixture(autouse=True, scope="module")
def no_workers_left():
    yield
    get_reusable_executor().shutdown()


def test_a_change_of_folder_loses_nothing(tmp_path, capsys):
    simulate = ["simulate", "hydra.job.chdir=true", "starts=5", "dt=0.1", "duration=4"]
    assert main(simulate) == 0
    assert main([*simulate, "--multirun", "seed=1"]) == 0
    assert main(["train", *FIXED, "hydra.job.chdir=true", "data=file", "data.path=simulation.csv"]) == 0
    assert main([*simulate, "hydra.run.dir=named"]) == 0
    assert f"Working in {tmp_path / 'named'}" in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"simulation.csv", "simulation-0.csv", "runs", "named"}
    assert wk.load("runs/train/model.safetensors").names == ["x1", "x2"]
    assert (tmp_path / "named" / "simulation.csv").read_bytes() == (tmp_path / "simulation.csv").read_bytes()


@pytest.mark.parametrize(
    "launcher", [JOBLIB, pytest.param(SUBMITIT, marks=pytest.mark.slow)], ids=["joblib", "submitit"]
)
def test_a_run_that_fails_in_another_process_fails_the_sweep(launcher, tmp_path, capsys):
    assert main(["simulate", "--multirun", *launcher, "duration=1", "dt=-1,0.1", "hydra.job.chdir=true"]) == 1
    assert "run 0 failed: dt must be positive" in capsys.readouterr().err
    assert [path.name for path in tmp_path.glob("*.csv")] == ["simulation-1.csv"]


@pytest.mark.slow
def test_joblib_trains_a_sweep_into_one_new_folder(tmp_path):
    assert main(["train", "--multirun", *JOBLIB, *FIXED, "seed=3,4"]) == 0
    assert [path.relative_to(tmp_path).as_posix() for path in tmp_path.glob("*/*")] == ["runs/train"]
    assert [wk.load(f"runs/train/{number}/model.safetensors").metadata["training"]["seed"] for number in "01"] == [3, 4]


@pytest.mark.slow
def test_submitit_trains_and_keeps_what_the_run_printed(tmp_path):
    assert main(["train", "--multirun", *SUBMITIT, *FIXED, "output_dir=sweep"]) == 0
    assert wk.load("sweep/0/model.safetensors").names == ["x1", "x2"]
    (log,) = tmp_path.glob("multirun/*/*/.submitit/*/*.out")
    assert "Wrote sweep/0" in log.read_text()
