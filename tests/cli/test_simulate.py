import numpy as np
import pytest

import wedmd_torch as wk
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


@pytest.mark.parametrize("name", ["paths.csv", "paths.npz"])
def test_the_inputs_are_written_for_the_fit_to_read(name, capsys):
    plant = ["system=forced_linear", "system.input_matrix=[[1,0],[0,2]]", "starts=2", "dt=0.05", "duration=8"]
    assert main(["simulate", *plant, "u=smooth", "u.timescale=0.5", f"output={name}"]) == 0
    assert "--inputs u1,u2" in capsys.readouterr().out
    system = systems.ForcedLinear(input_matrix=[[1, 0], [0, 2]])
    run = systems.simulate(system, 2, dt=0.05, duration=8, u=systems.SmoothRandom(0.5))
    recording = read_recording(name, inputs="u1,u2")
    np.testing.assert_allclose(recording.inputs, run.inputs, rtol=1e-10)
    np.testing.assert_allclose(recording.values, run.values, rtol=1e-10)
    assert main(["fit", name, "--inputs", "u1,u2", "--order", "1", "--total-degree", "--out", "fit"]) == 0
    model = wk.load("fit/model.safetensors")
    assert (list(model.names), list(model.input_names)) == (["x1", "x2"], ["u1", "u2"])
    assert (model.eigenvalues - (-0.1 + 1j)).abs().min() < 1e-3


@pytest.mark.parametrize("name", sorted({path.stem for path in (config_folder() / "u").iterdir()} - {"custom"}))
def test_every_signal_runs(name):
    assert main(["simulate", "system=forced_pendulum", f"u={name}", "u.offset=9", "duration=0.03", "output=a.npz"]) == 0
    assert np.load("a.npz")["u"].min() > 5


def test_a_custom_forced_drift_and_input_are_found_by_name():
    system = ["system=custom", "system.drift=torch.mul", "system.state_dim=1", "system.input_dim=1"]
    assert main(["simulate", *system, "u=custom", "u.function=torch.cos", "starts=[1]", "duration=2"]) == 0
    recording = read_recording("simulation.csv", inputs="u1")
    np.testing.assert_allclose(recording.values[0][:, 0], np.exp(np.sin(recording.times[0])), rtol=1e-8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate u=square", "VanDerPol takes no inputs"),
        ("simulate system=forced_duffing u.steps=3", "as in u=random"),
    ],
)
def test_inputs_that_cannot_be_used_are_refused(words, message, tmp_path, capsys):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.*"))


def test_frames_are_read_back_in_their_shape_from_either_format(tmp_path):
    words = ["simulate", "system=pendulum_video", "system.size=6", "starts=2", "dt=0.2", "duration=1"]
    assert main([*words, f"output={tmp_path / 'a.npz'}"]) == main([*words, f"output={tmp_path / 'a.csv'}"]) == 0
    array, table = read_recording(tmp_path / "a.npz"), read_recording(tmp_path / "a.csv", sample_shape=(6, 6))
    assert array.sample_shape == table.sample_shape == (6, 6)
    np.testing.assert_allclose(table.values, array.values, atol=1e-12)
