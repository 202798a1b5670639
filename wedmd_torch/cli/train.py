"""``wedmd train``: learn a dictionary, refit the generator, and leave a run folder."""

import copy
import io
import tempfile
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from wedmd_torch import ConvolutionalDictionary, EncoderDictionary, FitWarning, MonomialDictionary, fit
from wedmd_torch.cli import outputs, terminal, train_folder
from wedmd_torch.cli.configuration import Settings, build, check_keys, keywords_of
from wedmd_torch.cli.launching import launch
from wedmd_torch.cli.train_changes import check_alike
from wedmd_torch.cli.train_data import Source, load_source
from wedmd_torch.data.checks import count
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule
from wedmd_torch.training.callbacks import failing_on_sigterm
from wedmd_torch.training.cluster import Cluster
from wedmd_torch.training.data import steps_in
from wedmd_torch.training.finishing import check_steps
from wedmd_torch.training.run import Run
from wedmd_torch.training.verdict import Judge

_SECTIONS = ("data", "system", "simulation", "dictionary", "weak", "loss", "optimizer", "trainer", "refit")
_MODULE_KEYS = {
    "weak": ("support", "overlap", "estimator", "instrument", "gap", "ridge", "form", "hold", "coupling"),
    "loss": ("residual", "reconstruction", "forecast", "stability", "horizon"),
    "optimizer": ("learning_rate", "weight_decay", "schedule", "method"),
}
_DURATIONS = (("weak", "support"), ("weak", "instrument"), ("weak", "gap"), ("loss", "horizon"))
_SET_BY_DATA = ("y", "dt", "t", "u", "names", "input_names", "dictionary", "delays", "progress", "sample_shape")
_BUILT_IN: dict[str, Any] = {
    f"wedmd_torch.{kind.__name__}": kind for kind in (EncoderDictionary, ConvolutionalDictionary, MonomialDictionary)
}


def main(argv: Sequence[str]) -> int:
    """Run the command on its Hydra overrides, and return its exit status."""
    # The runs of a sweep share one new folder, so it is chosen before they part.
    sweep_folder = None
    with suppress(ValueError):  # A run that needs the folder tries again, and reports the cause.
        sweep_folder = _new_folder()
    try:
        with failing_on_sigterm():
            return launch("train", argv, partial(_job, sweep_folder=sweep_folder, copies=Cluster.detect().size))
    except SystemExit as stop:
        if stop.code in (1, 143):
            terminal.complain("wedmd: stopped. To continue, repeat the command with its output_dir and resume=true.")
        raise


def build_module(settings: Settings, state_dim: int, sample_shape: Sequence[int] = ()) -> KoopmanModule:
    """The module that the settings describe, with its weights drawn from their seed."""
    keywords: Settings = {"dynamics": settings["dynamics"]} if "dynamics" in settings else {}
    for section, keys in _MODULE_KEYS.items():
        check_keys(section, settings[section], keys)
        keywords |= settings[section]
    dictionary = dict(settings["dictionary"])
    if kind := _BUILT_IN.get(dictionary.get("_target_", "")):
        # An experiment's network settings stay behind when another dictionary replaces its own.
        foreign = {key for other in _BUILT_IN.values() for key in keywords_of(other)} - set(keywords_of(kind))
        dictionary = {key: value for key, value in dictionary.items() if key not in foreign}
    shape, delays = list(sample_shape or [state_dim]), settings["data"].get("delays", 0)
    stacked = [delays + 1] * (delays > 0) + shape if len(shape) > 1 else state_dim
    of_data = {
        "state_dim": stacked if kind is EncoderDictionary else state_dim,
        "sample_shape": shape,
        "delays": delays,
    }
    dictionary |= {key: value for key, value in of_data.items() if dictionary.get(key, 0) is None}
    torch.manual_seed(settings["seed"])
    return KoopmanModule(build("dictionary", dictionary, nn.Module), **keywords)


def in_time_units(settings: Settings, data: TrajectoryDataModule) -> Settings:
    """``settings`` with each duration such as ``64 steps`` as a number. Such a horizon is cut to fit in a stretch."""
    settings = copy.deepcopy(settings)
    for section, key in _DURATIONS:
        if isinstance(given := settings[section].get(key), str):
            steps = steps_in(f"{section}.{key}", given)
            settings[section][key] = data.dt * (min(steps, 3 * data.samples // 4) if key == "horizon" else steps)
    return settings


def _new_folder() -> Path:
    return outputs.choose_folder(None, "train", (), overwrite=False)


def _job(settings: Settings, number: int | None, sweep_folder: Path | None, copies: int) -> float:
    """This process's part in one run. Whatever can be refused is refused before the folder is touched."""
    if number is not None and copies > 1:
        raise ValueError(
            "A sweep cannot be started by torchrun or srun. Start each run by itself, or let Hydra start them: "
            "wedmd train --multirun hydra/launcher=submitit_slurm hydra.launcher.tasks_per_node=N."
        )
    cluster = Cluster.detect()
    with ExitStack() as stack:
        doubts = stack.enter_context(terminal.collected_warnings())
        if not cluster.writes:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.callback(doubts.clear)
        elif cluster.size > 1:
            terminal.complain(f"Gathering {cluster.size} processes at {cluster.address}:{cluster.port}")

        with cluster.together("recall") as recalled:
            _check(settings)
            if cluster.writes:
                folder = _chosen_folder(settings, number, sweep_folder)
                recalled.append(train_folder.recalled(folder, settings) if settings["resume"] else {})
            else:  # The run folder may be on a disk that this machine does not have.
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name, value in recalled[0].items():
            section, key = name.split(".")
            settings[section][key] = value

        with cluster.together("check") as everyones:
            if "path" in settings["data"]:
                if settings.pop("u") is not None:
                    raise ValueError("u is the input of a simulated system. Name a file's inputs with data.inputs.")
                del settings["system"], settings["simulation"]
            if cluster.writes:
                train_folder.check(folder, settings)
            source = load_source(settings)
            check_steps(settings["refit"].get("steps") or 0, source.data, settings["refit"].get("include_validation"))
            settings["data_digest"] = source.digest()
            module = build_module(in_time_units(settings, source.data), source.data.state_dim, source.data.sample_shape)
            run = Run(module, source.data, folder, terminal.complain, cluster=cluster, **settings["trainer"])
            everyones.append(settings)
        check_alike(everyones)

        with cluster.together("claim"):
            if cluster.writes:
                stack.enter_context(train_folder.claimed(folder, settings))
                terminal.complain(f"Training in {folder}")
        began = time.monotonic()
        best = run.train()
        with cluster.together("finish"):
            if cluster.writes:
                _finish(settings, folder, source, run, best, began, doubts)
    return best.get("val/loss", float("inf"))


def _chosen_folder(settings: Settings, number: int | None, sweep_folder: Path | None) -> Path:
    if settings["output_dir"] is not None:
        folder = Path(str(settings["output_dir"])).expanduser()
    elif settings["resume"]:
        raise ValueError("resume=true needs the output_dir of the run to continue.")
    else:
        folder = _new_folder() if number is None or sweep_folder is None else sweep_folder
    folder = folder if number is None else folder / str(number)
    if paths := settings["data"].get("path"):
        outputs.protect(paths if isinstance(paths, list) else [paths], folder, outputs.RUN_FILES)
    return folder


def _finish(
    settings: Settings, folder: Path, source: Source, run: Run, best: dict[str, float], began: float, doubts: list[str]
) -> None:
    """Make the final fit, write it and print it."""
    refit = {key: value for key, value in settings["refit"].items() if value is not None}
    seconds, plain = time.monotonic() - began, None
    try:
        if refit.get("baseline", True) and run.module.learns:
            plain = Judge.of_trajectories(source.data, refit.get("horizon")).plain_fit()
        if isinstance(plain, KoopmanModel):  # Where it was refused, to_model meets that again, and says why.
            refit["baseline"] = plain
        model = run.module.to_model(source.data, **refit)
    except (ValueError, TypeError) as error:
        raise ValueError(f"refit: {error} The training is kept: mend the refit keys, and add resume=true.") from error
    model.metadata.update(source.metadata, training=settings)
    if "labels" in model.metadata:
        model.metadata["labels"] = model.metadata["labels"][: len(model.spans)]
    validation = model.summary["validation"] or {}
    errors = {"validation_error": validation.get("error"), "test_error": source.test_error(model)}
    if isinstance(plain, KoopmanModel):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # They would be taken for the trained model's.
            errors["plain_fit_test_error"] = source.test_error(plain)
    scores = {name: value for name, value in errors.items() if value is not None}
    training = {**best, "seconds": seconds}
    notes, warned = source.data.notes + model.summary["notes"], doubts + model.summary["warnings"]
    metrics = {**scores, "training": training, "dt": model.dt, **model.summary}
    metrics |= {"notes": list(dict.fromkeys(notes)), "warnings": list(dict.fromkeys(warned))}
    _write(folder, model, source, run.module, metrics)
    run.log_summary(settings, scores)

    clock = outputs.clock_of(model)
    terminal.section("Modes, trusted first (± one standard error)", terminal.mode_table(model.mode_table(), clock))
    if validation:
        terminal.say(
            f"Validation error: {validation['error']:.3g}, {clock.span(validation['horizon'])} ahead. A naive forecast "
            f"has {validation['naive_error']:.3g}{_beside(validation.get('plain_fit_error'))}."
        )
    if "test_error" in scores:
        terminal.say(f"Test error: {scores['test_error']:.3g}{_beside(scores.get('plain_fit_test_error'))}.")
    terminal.say(f"Wrote {folder}: model.safetensors, modes.csv, metrics.json, report.png")


def _beside(plain: float | None) -> str:
    return "" if plain is None else f", and a plain fit has {plain:.3g}"


def _check(settings: Settings) -> None:
    check_keys("", settings, [*_SECTIONS, "dynamics", "u", "seed", "output_dir", "resume", "overwrite"])
    if wrong := [name for name in _SECTIONS if not isinstance(settings.get(name), dict)]:
        raise ValueError(f"{wrong[0]} must be a section of keys, got {settings.get(wrong[0])!r}.")
    count("seed", settings["seed"])
    for flag in ("resume", "overwrite"):
        if not isinstance(settings[flag], bool):
            raise ValueError(f"{flag} must be true or false, got {settings[flag]!r}.")
    choices = [key for key in keywords_of(fit) if key not in _SET_BY_DATA]
    check_keys("refit", settings["refit"], ["include_validation", "baseline", "steps", *choices])
    if not isinstance(baseline := settings["refit"].get("baseline", True), bool):
        raise ValueError(f"refit.baseline must be true or false, got {baseline!r}.")


def _write(folder: Path, model: KoopmanModel, source: Source, module: KoopmanModule, metrics: dict[str, Any]) -> None:
    """Leave the files. The report shows a forecast of held-out data from their first window."""
    record, windows = source.data.validation_record, module.objective.windows
    shown = record.longest
    known = windows.width + model.delays
    values = shown.values[: known + max(source.data.samples, module.objective.horizon * windows.stride)].double()
    times = record.starts[shown.trajectory] + record.dt * (shown.offset + torch.arange(len(values)).double())
    u = shown.inputs[: len(values)].double()
    forced: Settings = {"u": u[known:], "history_u": u[:known]} if model.input_names else {}
    forecast = model._in_channels().forecast(
        times[known:], history=values[:known], history_times=times[:known], **forced
    )
    title = "A forecast of held-out data"
    outputs.write_run(folder, model, times, values, times[known:], forecast, metrics, title=title)
