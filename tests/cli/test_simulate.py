import numpy as np
import pytest

from wedmd_torch import systems
from wedmd_torch.cli import main
from wedmd_torch.cli.configuration import config_folder
from wedmd_torch.files import read_recording


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["paths, é=[1].csv", "paths.npz"])
def test_the_reader_gets_back_what_was_simulated(name, tmp_path):
    settings = ["system.mu=0.1", "starts=3", "duration=1", "process_noise=0.1", "measurement_noise=0.2"]
    assert main(["simulate", *settings, f"output={name}"]) == 0
    run = systems.simulate(systems.VanDerPol(0.1), 3, dt=0.01, duration=1, process_noise=0.1, measurement_noise=0.2)
    recording = read_recording(name)
    np.testing.assert_allclose(recording.values, run.values, rtol=1e-12)
    np.testing.assert_allclose(recording.times[2], run.times)
    assert recording.names == ["x1", "x2"]
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", sorted({path.stem for path in (config_folder() / "system").iterdir()} - {"custom"}))
def test_every_system_runs(name):
    assert main(["simulate", f"system={name}", "duration=0.03", "output=paths.npz"]) == 0
    assert np.isfinite(np.load("paths.npz")["y"]).all()


def test_a_custom_drift_is_found_by_name():
    assert main(["simulate", "system=custom", "system.drift=torch.neg", "system.state_dim=1", "starts=[2]"]) == 0
    recording = read_recording("simulation.csv")
    np.testing.assert_allclose(recording.values[0][:, 0], 2 * np.exp(-recording.times[0]), rtol=1e-6)


def test_escapes_are_reported_and_a_file_is_replaced_only_on_request(tmp_path, capsys):
    assert main(["simulate", "system=duffing", "starts=[[1,0],[2,2]]", "duration=1"]) == 0
    assert "1 of 2 paths escaped" in capsys.readouterr().err
    before = (tmp_path / "simulation.csv").read_bytes()
    assert main(["simulate", "duration=1"]) == 1
    assert (tmp_path / "simulation.csv").read_bytes() == before
    assert main(["simulate", "duration=1", "overwrite=true"]) == 0
    assert (tmp_path / "simulation.csv").read_bytes() != before


def test_a_sweep_numbers_its_files_and_survives_a_bad_run(tmp_path):
    assert main(["simulate", "duration=1", "--multirun", "dt=0.1,-1,0.2"]) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["simulation-0.csv", "simulation-2.csv"]
