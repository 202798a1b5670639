import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
import torch
from filelock import FileLock
from joblib.externals import loky
from lightning.pytorch.accelerators import MPSAccelerator
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import wedmd_torch as wk
from tests.cli.tiny import TINY
from wedmd_torch.cli import main
from wedmd_torch.cli.configuration import compose, config_folder
from wedmd_torch.cli.train import build_module, in_time_units
from wedmd_torch.cli.train_changes import changes
from wedmd_torch.cli.train_data import load_source
from wedmd_torch.training import KoopmanModule, module

# Dropout makes the weights depend on the random state, which checkpoints do not hold.
STOPPABLE = [
    *TINY,
    "trainer.max_epochs=12",
    "dictionary.latent_dim=2",
    "dictionary.include_state=false",
    "dictionary.encoder={_target_:torch.nn.Dropout,p:0.1}",
]
pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """Drawing is most of a tiny run's time. The finished run is made before this applies."""
    monkeypatch.setattr(module, "log_pictures", lambda *_: None)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "naïve, [a=1]"
    assert main(["train", *TINY, f"output_dir={folder}"]) == 0
    return folder


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "log_pictures", lambda *_: None)
        assert main(["train", *STOPPABLE, f"output_dir={folder}"]) == 0
    return folder


def checkpoint(folder, name="last"):
    return torch.load(folder / "checkpoints" / f"{name}.ckpt", weights_only=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_a_run_leaves_its_files_and_the_best_weights(finished):
    expected = {"model.safetensors", "modes.csv", "metrics.json", "report.png", "config.yaml"}
    assert expected <= {path.name for path in finished.iterdir()}
    model, best = wk.load(finished / "model.safetensors"), checkpoint(finished, "best")["state_dict"]
    for name, weights in model.dictionary.named_parameters():
        assert torch.equal(weights, best[f"dictionary.{name}"].double())
    assert model.forecaster == "linear" and 0 < metrics(finished)["test_error"] < 2


def test_the_model_reloads_without_lightning_or_hydra_and_forecasts_the_same(finished):
    code = (
        "import json, sys, wedmd_torch as wk; model = wk.load(sys.argv[1]);"
        "print(json.dumps([model.simulate([1.0, 0.0], [0.5, 3.0]).tolist(), model.forecast([5.0]).tolist(),"
        "sorted({'lightning', 'hydra', 'omegaconf'} & {*sys.modules})]))"
    )
    found = json.loads(subprocess.check_output([sys.executable, "-c", code, finished / "model.safetensors"]))
    settings = compose("train", TINY)
    trained = KoopmanModule.load_from_checkpoint(
        finished / "checkpoints" / "best.ckpt", dictionary=build_module(settings, 2).dictionary
    )
    model = trained.to_model(load_source(settings).data)
    assert found == [model.simulate([1.0, 0.0], [0.5, 3.0]).tolist(), model.forecast([5.0]).tolist(), []]


def test_tensorboard_reads_scalars_pictures_and_hyperparameters(finished):
    events = EventAccumulator(str(finished / "tensorboard")).Reload()
    terms = {
        f"{part}/{term}" for part in ("train", "val") for term in ("loss", "residual", "reconstruction", "forecast")
    }
    assert terms | {"val/forecast_error", "latent/rank", "latent/condition"} <= set(events.Tags()["scalars"])
    assert set(events.Tags()["images"]) == {"spectrum", "forecast", "eigenfunctions"}
    assert b"optimizer/learning_rate" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ([], "Add resume=true"),
        (["resume=true", "loss.forecast=2"], "had loss.forecast=1.0, not 2"),
        (["overwrite=true", "weak.support=99"], "shorter support"),
    ],
)
def test_a_second_run_into_the_folder_destroys_nothing(extra, message, finished, capsys):
    before = contents(finished)
    assert main(["train", *TINY, f"output_dir={finished}", *extra]) == 1
    assert message in capsys.readouterr().err
    assert contents(finished) == before


def test_a_run_from_a_release_with_other_keys_resumes(finished, tmp_path, capsys):
    folder = shutil.copytree(finished, tmp_path / "old")
    saved = OmegaConf.load(folder / "config.yaml")
    del saved.weak, saved.dictionary.activation, saved.data.per_channel, saved.system.damping
    saved.retired, saved.loss.retired, saved.dictionary.retired = {"key": 1}, 2, 3
    OmegaConf.save(saved, folder / "config.yaml")
    command = ["train", *TINY, "output_dir=old", "resume=true"]
    assert main([*command, "weak.overlap=0.6"]) == 1
    assert "had weak.overlap=0.5, not 0.6" in capsys.readouterr().err
    assert main(command) == 0
    assert metrics(folder)["test_error"] == metrics(finished)["test_error"]


@pytest.mark.parametrize(
    "choice",
    [
        "experiment=van_der_pol",
        "--config-dir=mine experiment=rig optimizer=adamw",
        pytest.param("--config-dir=mine experiment=rig", marks=pytest.mark.slow),
        pytest.param("experiment=pendulum_sensors loss=forecast", marks=pytest.mark.slow),
    ],
)
def test_a_released_run_of_an_experiment_that_was_tuned_since_resumes_as_it_began(choice, tmp_path, no_report):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    (tmp_path / "mine" / "experiment" / "rig.yaml").write_text("# @package _global_\ndefaults: [van_der_pol]\n")
    small = ["simulation.starts=4", "simulation.duration=2", "data.steps_per_epoch=1", "trainer.max_epochs=1"]
    words = ["train", *TINY[1:], *choice.split(), *small, "output_dir=run"]
    rate = 0.01 if "pendulum" in choice else 0.015
    released = ["optimizer=adamw", f"optimizer.learning_rate={rate}", "optimizer.weight_decay=0.0"]
    assert main([*words, *released, "loss.reconstruction=1.0"]) == 0
    saved = OmegaConf.load(path := tmp_path / "run" / "config.yaml")
    del saved.dynamics, saved.optimizer.method
    OmegaConf.save(saved, path)
    assert main([*words, "resume=true", "optimizer.learning_rate=0.04"]) == 1
    assert main([*words, "resume=true", "optimizer=soap"]) == 1
    assert main([*words, "resume=true"]) == 0
    assert OmegaConf.load(path).optimizer.method == "adamw"


@pytest.mark.parametrize(
    ("now", "key"), [("null", "dictionary.encoder"), ("{_target_:torch.nn.Dropout}", "dictionary.encoder.p")]
)
def test_an_argument_that_is_left_out_on_resuming_is_a_change(now, key):
    given = compose("train", [*STOPPABLE[:-1], f"dictionary.encoder={now}"])
    assert [change.key for change in changes(compose("train", STOPPABLE), given)] == [key]


def test_double_precision_trains_on_a_machine_with_mps(monkeypatch, tmp_path):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert main(["train", *TINY, "trainer.accelerator=auto", "trainer.precision=64", "output_dir=run"]) == 0
    assert checkpoint(tmp_path / "run")["state_dict"]["dictionary.mean"].dtype == torch.float64


def test_a_folder_in_use_is_left_alone(finished, capsys):
    with FileLock(finished / ".lock"):
        assert main(["train", *TINY, f"output_dir={finished}", "overwrite=true"]) == 1
    assert "Another training is running" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", ["SIGTERM", pytest.param("SIGKILL", marks=pytest.mark.slow)])
def test_a_stopped_run_fails_and_resumes_to_the_weights_of_an_unbroken_one(stop, unbroken, tmp_path):
    first = tmp_path / "first"
    with subprocess.Popen([sys.executable, "-m", "wedmd_torch", "train", *STOPPABLE, "output_dir=first"]) as process:
        while not (first / "checkpoints" / "last.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(getattr(signal, stop))
    assert process.returncode == {"SIGTERM": 143, "SIGKILL": -9}[stop]
    assert checkpoint(first)["epoch"] < 11 and not (first / "model.safetensors").exists()
    moved = first.rename(tmp_path / "moved")
    assert main(["train", *STOPPABLE, "output_dir=moved", "resume=true"]) == 0
    for name in ("last", "best"):
        resumed, whole = (checkpoint(folder, name)["state_dict"] for folder in (moved, unbroken))
        torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert metrics(moved)["test_error"] == metrics(unbroken)["test_error"]


@pytest.mark.parametrize("step", [5, 7], ids=["within an epoch", "at its last step"])
def test_a_loss_that_is_not_finite_ends_the_run_and_keeps_the_good_checkpoint(step, monkeypatch, tmp_path, capsys):
    losses = KoopmanModule.losses
    monkeypatch.setattr(
        KoopmanModule,
        "losses",
        lambda self, y: {k: v * (torch.nan if self.global_step == step else 1) for k, v in losses(self, y).items()},
    )
    assert main(["train", *TINY, "output_dir=run"]) == 1
    error = capsys.readouterr().err
    assert "not finite" in error and "last.ckpt" in error
    kept = checkpoint(tmp_path / "run")
    assert kept["global_step"] == 4 and all(value.isfinite().all() for value in kept["state_dict"].values())
    assert not (tmp_path / "run" / "model.safetensors").exists()


def test_early_stopping_holds_across_a_resume_and_overwrite_spares_other_files(tmp_path):
    stalled = ["train", *TINY, "optimizer.learning_rate=1e-30", "trainer.max_epochs=9", "output_dir=run"]
    assert main([*stalled, "trainer.patience=2"]) == 0
    assert main([*stalled, "trainer.patience=2", "resume=true"]) == 0
    assert (metrics(tmp_path / "run")["training"]["epochs"], checkpoint(tmp_path / "run", "best")["epoch"]) == (3, 0)
    (tmp_path / "run" / "checkpoints" / "mine.txt").write_text("kept")
    assert main([*stalled, "trainer.patience=1", "overwrite=true"]) == 0
    assert metrics(tmp_path / "run")["training"]["epochs"] == 2
    assert (tmp_path / "run" / "checkpoints" / "mine.txt").exists()


def test_a_short_record_keeps_the_epoch_of_its_best_free_run_and_stops(monkeypatch, tmp_path, no_report):
    errors = [0.9, 0.5, 0.6, 0.7, 0.6, 0.8, 0.7, 0.1, 0.1]
    monkeypatch.setattr(
        KoopmanModule, "_log_forecast_error", lambda self, _: self.log("val/forecast_error", errors[self.current_epoch])
    )
    words = ["train", *TINY, "trainer.max_epochs=9", "data.steps_per_epoch=1"]
    assert main([*words, "output_dir=short"]) == main([*words, "data.batch_size=4", "output_dir=long"]) == 0
    short, long = (metrics(tmp_path / name)["training"] for name in ("short", "long"))
    assert (short["best_epoch"], short["epochs"], long["epochs"]) == (2, 7, 9)


def test_a_film_in_a_file_trains_in_its_shape_and_is_judged_and_continued(tmp_path, capsys):
    times, grid = 0.2 * np.arange(100), np.arange(6.0)
    np.save("film.npy", np.sin(grid[:, None] + grid[:5] - times[:, None, None]))
    words = ["data=file", "data.path=film.npy", "data.dt=0.2", "data.sample_shape=[6,5]", "dictionary=convolutional"]
    assert main(["train", *TINY, *words, "refit.baseline=true", "trainer.max_epochs=1", "output_dir=run"]) == 0
    said, found = capsys.readouterr(), metrics(tmp_path / "run")
    assert "a plain fit has" in said.out and "lost to a plain wk.fit" in said.err
    assert found["validation_error"] == found["validation"]["error"] > found["validation"]["plain_fit_error"]
    assert wk.load("run/model.safetensors").forecast([21.0]).shape == (1, 6, 5)
    assert main(["forecast", "run", "--history", "film.npy", "--horizon", "1", "--out", "ahead"]) == 0
    assert np.loadtxt("ahead/forecast.csv", delimiter=",", skiprows=1).shape == (5, 1 + 3 * 30)


def test_the_recipe_for_a_plant_needs_only_a_file_and_counts_in_its_steps(no_report):
    assert main(["simulate", "system=forced_duffing", "dt=0.3", "duration=60", "output=rig.csv"]) == 0
    words = ["train", "experiment=system_identification", "data.path=rig.csv", "data.inputs=u1", "output_dir=run"]
    quick = [
        "trainer.max_epochs=1",
        "data.steps_per_epoch=2",
        "refit.steps=2",
        "refit.baseline=false",
        "trainer.accelerator=cpu",
    ]
    assert main([*words, *quick]) == 0
    model = wk.load("run/model.safetensors")
    assert model.forecaster == "nonlinear" and model.delays < 20
    assert model.summary["choices"]["support"] == pytest.approx(0.3)


def test_a_sweep_gives_each_run_a_folder_and_nothing_else(tmp_path):
    assert main(["train", "--multirun", *TINY, "dictionary=encoder,monomial"]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
    models = [wk.load(tmp_path / "runs" / "train" / number / "model.safetensors") for number in "01"]
    assert [type(model.dictionary) for model in models] == [wk.EncoderDictionary, wk.MonomialDictionary]


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [[], [8]], ids=["linear decoder", "hidden layer"])
def test_two_devices_end_with_the_weights_of_one_on_more_trajectories_than_open_files(
    hidden, tmp_path, monkeypatch, request
):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    request.addfinalizer(lambda: resource.setrlimit(resource.RLIMIT_NOFILE, limits))
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(1024, limits[0]), limits[1]))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    assert main(["simulate", "starts=1200", "dt=0.05", "duration=1", "measurement_noise=0.05"]) == 0
    many = [*TINY, "data=file", "data.path=simulation.csv", "trainer.precision=64", "+trainer.strategy=ddp"]
    many.append(f"dictionary.decoder_hidden={hidden}")
    # As in a worker of joblib, whose way to start processes the ranks do not know.
    request.addfinalizer(partial(multiprocessing.set_start_method, multiprocessing.get_start_method(True), True))
    multiprocessing.set_start_method(loky.backend.get_context("loky").get_start_method(), force=True)
    assert main(["train", "-m", *many, "trainer.devices=2,1", "output_dir=runs"]) == 0
    two, one = (checkpoint(tmp_path / "runs" / number)["state_dict"] for number in "01")
    if not hidden:
        reason = "The latents' bias has no gradient at first, and Adam scales up the rounding of the Gram solve."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=False))
    torch.testing.assert_close(two, one, rtol=1e-5, atol=1e-6)


def test_a_file_trains_and_its_model_continues_the_record(tmp_path, capsys):
    times = 100 + 0.1 * np.arange(400)
    table = np.column_stack([times, np.cos(times), np.sin(times)])
    np.savetxt("a, b.csv", table, delimiter=",", header="t,east,north", comments="")
    command = ["train", *TINY, "data=file", "data.path=a, b.csv", "dictionary=monomial", "dictionary.order=1"]
    assert main([*command, "output_dir=run"]) == 0
    model = wk.load(tmp_path / "run" / "model.safetensors")
    assert model.names == ["east", "north"] and model.spans[0][1] == pytest.approx(139.9)
    np.testing.assert_allclose(model.forecast([145.0])[0], [np.cos(145), np.sin(145)], atol=0.01)
    np.savetxt("a, b.csv", table * [1, 2, 2], delimiter=",", header="t,east,north", comments="")
    assert main([*command, "output_dir=run", "resume=true"]) == 1
    assert "had other data" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("optimizer.learning_rte=1", "There is no such key"),
        ("+epochs=1", "Unknown key epochs"),
        ("+loss.residaul=1", "Unknown key loss.residaul"),
        ("+data.batch=1", "Unknown key data.batch"),
        ("+refit.suport=1", "Unknown key refit.suport"),
        ("+trainer.max_epoch=1", "max_epoch"),
        ("+trainer.strategy=fsdp", "Use ddp"),
        ("+trainer.logger=false", "set by the run itself"),
        ("+dictionary.width=1", "width"),
        ("system=duffin", "Available options"),
        ("data=file", "Give a value for data.path"),
        ("trainer.max_epochs=many", "max_epochs must be a whole number"),
        ("resume=true", "needs the output_dir"),
    ],
)
def test_a_mistake_is_an_error_and_leaves_nothing(word, message, tmp_path, capsys):
    assert main(["train", *TINY, word]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", sorted(path.stem for path in (config_folder() / "experiment").iterdir()))
def test_every_experiment_gives_a_finite_loss_and_gradient(name):
    small = ["simulation.starts=5", "simulation.cache_dir=null", "simulation.test_starts=0"]
    if name == "system_identification":
        assert main(["simulate", "system=forced_duffing", "dt=0.1", "duration=30", "output=rig.csv"]) == 0
        small = ["data.path=rig.csv", "data.inputs=u1"]
    settings = compose("train", [f"experiment={name}", *small, *["simulation.duration=0.5"] * (name == "prinz")])
    data = load_source(settings).data
    built = build_module(in_time_units(settings, data), data.state_dim, data.sample_shape)
    built.prepare(data)
    built.losses(data.reference_batch())["loss"].backward()
    assert built.dictionary.size <= 32
    assert all(parameter.grad.isfinite().all() for parameter in built.parameters())


FORCED = ["system=forced_linear", "u=random", "u.steps=4", "weak.form=discrete"]


@pytest.fixture
def no_report(monkeypatch):
    for name in ("report_figure", "save_figure"):
        monkeypatch.setattr(f"wedmd_torch.cli.outputs.{name}", lambda *_, **__: None)


def test_a_forced_system_trains_and_resumes_to_the_weights_of_an_unbroken_run(capsys, no_report):
    words = ["train", *TINY, *FORCED, "weak.coupling=bilinear", "optimizer.schedule=constant", "data.steps_per_epoch=2"]
    words += ["simulation.measurement_noise=0", "optimizer.learning_rate=1e-4"]
    assert main([*words, "output_dir=whole"]) == main([*words, "output_dir=parts", "trainer.max_epochs=1"]) == 0
    assert main([*words, "output_dir=parts", "resume=true", "u.steps=5"]) == 1
    assert "u.steps=4, not 5" in capsys.readouterr().err
    assert main([*words, "output_dir=parts", "resume=true"]) == 0
    whole, parts = (torch.load(f"{name}/checkpoints/last.ckpt")["state_dict"] for name in ("whole", "parts"))
    torch.testing.assert_close(parts, whole, atol=0, rtol=0)
    with open("whole/metrics.json") as file:
        assert json.load(file)["test_error"] < 0.01


def test_the_inputs_of_a_file_give_the_state_space_of_its_plant(no_report):
    assert main(["simulate", *FORCED[:3], "dt=0.1", "duration=30", "output=rig.csv"]) == 0
    words = ["train", "data=file", "data.path=rig.csv", "data.inputs=u1", "dictionary=monomial", "dictionary.order=1"]
    assert main([*words, "weak.form=discrete", "trainer.accelerator=cpu", "output_dir=run"]) == 0
    model = wk.load("run/model.safetensors")
    A, B, *_ = model.state_space()
    np.testing.assert_allclose(torch.cat([A[:2, :2], B[:2]], 1), [[-0.1, 1, 0], [-1, -0.1, 1]], atol=1e-6)
    assert model.input_names == ["u1"]
    assert main([*words, "u=square"]) == 1
