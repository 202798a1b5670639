"""``wedmd simulate``: write trajectories of a system to a file that the other commands read."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from wedmd_torch import systems
from wedmd_torch.cli import terminal
from wedmd_torch.cli.configuration import (
    Settings,
    build,
    build_system,
    channel_names,
    check_keys,
    keywords_of,
    with_functions,
)
from wedmd_torch.cli.launching import launch

_FORMATS = (".csv", ".npz")


def main(argv: Sequence[str]) -> int:
    """Run the command on its Hydra overrides, and return its exit status."""
    return launch("simulate", argv, _job)


def _job(settings: Settings, number: int | None) -> None:
    check_keys("", settings, [*keywords_of(systems.simulate), "output", "overwrite"])
    path = Path(str(settings.pop("output"))).expanduser()
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"output must end in {' or '.join(_FORMATS)}, got {path.name!r}.")
    if number is not None:
        path = path.with_stem(f"{path.stem}-{number}")
    if not settings.pop("overwrite") and path.exists():
        raise ValueError(f"{path} exists. Give another output, or overwrite=true to replace it.")
    system = build_system(settings.pop("system"))
    if isinstance(settings["u"], dict):
        settings["u"] = build("u", with_functions(settings["u"], "function"), systems.Signal)
    with terminal.collected_warnings():
        run = systems.simulate(system, **settings)
    values = (run.values if run.escaped.ndim else run.values[None]).numpy()
    names = channel_names(system, values[0, 0].size)
    inputs = (
        np.empty((*values.shape[:2], 0)) if run.inputs is None else run.inputs.reshape(*values.shape[:2], -1).numpy()
    )
    input_names = [f"u{number + 1}" for number in range(inputs.shape[-1])]
    _write(path, run.times.numpy(), values, names, inputs, input_names)
    terminal.say(f"Wrote {path}: {len(values)} × {values.shape[1]} samples of {len(names)} channel(s).")
    if input_names:
        terminal.say(f"It holds the inputs too: give wedmd fit --inputs {','.join(input_names)}.")


def _write(
    path: Path, times: np.ndarray, values: np.ndarray, names: list[str], inputs: np.ndarray, input_names: list[str]
) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            if path.suffix.lower() == ".npz":
                forced: Settings = {"u": inputs, "input_names": np.array(input_names)} if input_names else {}
                np.savez(file, t=times, y=values, names=np.array(names), **forced)
            else:
                table = pd.DataFrame(
                    np.concatenate(np.dstack([values.reshape(*inputs.shape[:2], -1), inputs])),
                    columns=names + input_names,
                )
                table.insert(0, "time", np.tile([f"{time:.15g}" for time in times], len(values)))
                if len(values) > 1:
                    table["trajectory"] = np.arange(len(values)).repeat(len(times))
                table.dropna().to_csv(file, index=False, lineterminator="\n")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
