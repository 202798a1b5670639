"""``wedmd train``: learn a dictionary, refit the generator, and leave a run folder."""

import os
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import nn

from wedmd_torch import EncoderDictionary, fit
from wedmd_torch.cli import outputs, terminal, train_folder
from wedmd_torch.cli.configuration import Settings, build, check_keys, keywords_of, launch
from wedmd_torch.cli.train_data import Source, load_source
from wedmd_torch.data.checks import count
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.training import KoopmanModule
from wedmd_torch.training.callbacks import failing_on_sigterm
from wedmd_torch.training.run import Run

_SECTIONS = ("data", "system", "simulation", "dictionary", "weak", "loss", "optimizer", "trainer", "refit")
_MODULE_KEYS = {
    "weak": ("support", "overlap", "estimator", "instrument", "gap", "ridge"),
    "loss": ("residual", "reconstruction", "forecast", "stability", "horizon"),
    "optimizer": ("learning_rate", "weight_decay", "schedule"),
}
_SET_BY_DATA = ("y", "dt", "t", "u", "names", "input_names", "dictionary", "delays", "progress")


def main(argv: Sequence[str]) -> int:
    """Run the command on its Hydra overrides, and return its exit status."""
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        raise ValueError(
            "wedmd train starts its own processes: run it once, with trainer.devices=N. "
            "Under torchrun or on several nodes, use KoopmanModule with your own Trainer."
        )
    # The runs of a sweep share one new folder.
    new_folder = cache(lambda: outputs.choose_folder(None, "train", (), overwrite=False))

    def job(settings: Settings, number: int | None) -> float:
        if settings["output_dir"] is None and settings["resume"]:
            raise ValueError("resume=true needs the output_dir of the run to continue.")
        given = settings["output_dir"]
        folder = new_folder() if given is None else Path(str(given)).expanduser()
        with terminal.collected_warnings() as doubts:
            return _train(settings, folder if number is None else folder / str(number), doubts)

    try:
        with failing_on_sigterm():
            return launch("train", argv, job)
    except SystemExit as stop:
        if stop.code in (1, 143):
            terminal.complain("wedmd: stopped. To continue, repeat the command with its output_dir and resume=true.")
        raise


def build_module(settings: Settings, state_dim: int) -> KoopmanModule:
    """The module that the settings describe, with its weights drawn from their seed."""
    keywords: Settings = {}
    for section, keys in _MODULE_KEYS.items():
        check_keys(section, settings[section], keys)
        keywords |= settings[section]
    dictionary = dict(settings["dictionary"])
    if dictionary.get("_target_") == "wedmd_torch.MonomialDictionary":
        # An experiment's network settings stay behind when dictionary=monomial replaces its encoder.
        network = set(keywords_of(EncoderDictionary)) - {"state_dim"}
        dictionary = {key: value for key, value in dictionary.items() if key not in network}
    if dictionary.get("state_dim", 0) is None:
        dictionary["state_dim"] = state_dim
    torch.manual_seed(settings["seed"])
    return KoopmanModule(build("dictionary", dictionary, nn.Module), **keywords)


def _train(settings: Settings, folder: Path, doubts: list[str]) -> float:
    """One run. Whatever can be refused is refused before the folder is touched."""
    _check(settings)
    if "path" in settings["data"]:
        del settings["system"], settings["simulation"]
        paths = settings["data"]["path"]
        outputs.protect(paths if isinstance(paths, list) else [paths], folder, outputs.RUN_FILES)
    train_folder.check(folder, settings)
    source = load_source(settings)
    settings["data_digest"] = source.digest()
    data = source.data
    module = build_module(settings, data.state_dim)
    run = Run(module, data, folder, terminal.complain, **settings["trainer"])

    with train_folder.claimed(folder, settings):
        terminal.complain(f"Training in {folder}")
        began = time.monotonic()
        best = run.train()
        refit = {key: value for key, value in settings["refit"].items() if value is not None}
        try:
            model = module.to_model(data, **refit)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"refit: {error} The training is kept: mend the refit keys, and add resume=true."
            ) from error
        model.metadata.update(source.metadata, training=settings)
        if "labels" in model.metadata:
            model.metadata["labels"] = model.metadata["labels"][: len(model.spans)]
        errors = {"validation_error": best.get("val/forecast_error"), "test_error": source.test_error(model)}
        scores = {name: value for name, value in errors.items() if value is not None}
        training = {**best, "seconds": time.monotonic() - began}
        notes, warned = data.notes + model.summary["notes"], doubts + model.summary["warnings"]
        metrics = {**scores, "training": training, "dt": model.dt, **model.summary}
        metrics |= {"notes": list(dict.fromkeys(notes)), "warnings": list(dict.fromkeys(warned))}
        _write(folder, model, source, module, metrics)
        run.log_summary(settings, scores)

    clock = outputs.clock_of(model)
    terminal.section("Modes, trusted first (± one standard error)", terminal.mode_table(model.mode_table(), clock))
    for name, value in scores.items():
        terminal.say(f"{name.replace('_', ' ').capitalize()}: {value:.3g}")
    terminal.say(f"Wrote {folder}: model.safetensors, modes.csv, metrics.json, report.png")
    return best.get("val/loss", float("inf"))


def _check(settings: Settings) -> None:
    check_keys("", settings, [*_SECTIONS, "seed", "output_dir", "resume", "overwrite"])
    if wrong := [name for name in _SECTIONS if not isinstance(settings.get(name), dict)]:
        raise ValueError(f"{wrong[0]} must be a section of keys, got {settings.get(wrong[0])!r}.")
    count("seed", settings["seed"])
    for flag in ("resume", "overwrite"):
        if not isinstance(settings[flag], bool):
            raise ValueError(f"{flag} must be true or false, got {settings[flag]!r}.")
    choices = [key for key in keywords_of(fit) if key not in _SET_BY_DATA]
    check_keys("refit", settings["refit"], ["include_validation", *choices])


def _write(folder: Path, model: KoopmanModel, source: Source, module: KoopmanModule, metrics: dict[str, Any]) -> None:
    """Leave the files. The report shows a forecast of held-out data from their first window."""
    record, windows = source.data.validation_record, module.objective.windows
    shown = record.longest
    known = windows.width + model.delays
    values = shown.values[: known + module.objective.horizon * windows.stride].double()
    times = record.starts[shown.trajectory] + record.dt * (shown.offset + torch.arange(len(values)).double())
    forecast = model.forecast(times[known:], history=values[:known], history_times=times[:known])
    title = "A forecast of held-out data"
    outputs.write_run(folder, model, times, values, times[known:], forecast, metrics, title=title)
