"""What a release wrote opens for ever, and what was written against it runs."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import wedmd_torch as wk
from tests.released import cases
from wedmd_torch.cli import main
from wedmd_torch.training import KoopmanModule

HERE = Path(__file__).parent
ANSWERS = {path.parent: json.loads(path.read_text()) for path in sorted(HERE.glob("*/answers.json"))}
FILES = [(release, name) for release, kept in ANSWERS.items() for name in kept if name != "resumed"]

pytestmark = pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")
each_release = pytest.mark.parametrize("release", ANSWERS, ids=lambda release: release.name)


def assert_answers(model, expected):
    found = cases.answers(model)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(("release", "name"), FILES, ids=[f"{release.name}/{name}" for release, name in FILES])
def test_a_released_file_gives_its_answers_also_when_saved_again(release, name, tmp_path):
    model, again = cases.load(release / name), tmp_path / Path(name).name
    model.save(again)
    assert str(cases.load(again)) == str(model)
    assert cases.load(again).metadata == model.metadata != {}
    assert_answers(model, ANSWERS[release][name])
    assert torch.equal(cases.load(again).double().drift(state := window_of(model)), model.drift(state))


def window_of(model):
    return torch.ones(model.delays + 1, len(model.names))


@each_release
def test_a_released_run_resumes_to_the_model_of_an_unbroken_one(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    assert main(["train", *cases.TRAINING, "trainer.max_epochs=3", "resume=true"]) == 0
    assert_answers(wk.load("train/model.safetensors"), ANSWERS[release]["resumed"])


@each_release
def test_a_released_checkpoint_holds_the_weights_of_its_model(release):
    module = KoopmanModule.load_from_checkpoint(
        release / "train" / "checkpoints" / "best.ckpt", dictionary=wk.EncoderDictionary(2, 2, [4])
    )
    saved = wk.load(release / "train" / "model.safetensors").dictionary
    torch.testing.assert_close(module.dictionary.state_dict(), saved.state_dict(), rtol=0, atol=0)


@each_release
def test_the_command_repeats_the_forecast_in_a_released_folder(release, tmp_path):
    expected = np.loadtxt(release / "fit" / "forecast.csv", delimiter=",", skiprows=1)
    horizon = np.ptp(expected[:, 0]) + 0.1
    assert main(["forecast", str(release / "fit"), "--horizon", f"{horizon:g}", "--out", str(tmp_path)]) == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "forecast.csv", delimiter=",", skiprows=1), expected, atol=1e-8)


def test_a_program_written_against_the_first_release_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(HERE / "program.py"))
