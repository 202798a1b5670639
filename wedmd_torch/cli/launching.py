"""Run a job for each point of a Hydra command line, in this process or wherever Hydra's launcher sends it."""

import contextlib
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from wedmd_torch.cli.configuration import Settings, config_folder, flags_first, quoted, resolved, reworded
from wedmd_torch.cli.terminal import complain

_failures: list["_Failure"] = []


class _Failure(float):
    """What a failed run returns: an infinite loss to a sweeper, and an entry in ``_failures``.

    Hydra hands the command no results. But a launcher unpickles them in the command's process, which makes the
    entry there too, from any machine.
    """

    number: int | None
    reason: str

    def __new__(cls, number: int | None, reason: str) -> Self:
        self = super().__new__(cls, math.inf)
        self.number, self.reason = number, reason
        _failures.append(self)
        return self

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.number, self.reason)


def launch(command: str, argv: Sequence[str], job: Callable[[Settings, int | None], Any]) -> int:
    """Call ``job(settings, number)`` for each run of the command line. ``number`` is None outside a sweep.

    A run of a sweep that fails on its settings does not stop the others, but the command then fails. A launcher
    pickles ``job``, so it may share no state between runs.
    """
    home = Path.cwd()
    own = [key for key in ("hydra.run.dir", "hydra.sweep.dir") if not any(key in word for word in argv)]

    def task(config: DictConfig) -> Any:
        state = HydraConfig.get()
        number = state.job.num if state.mode == RunMode.MULTIRUN else None
        if number is not None:
            complain(f"Run {number}: {' '.join(state.overrides.task)}")
        # hydra.job.chdir holds only for a folder that the user named. The one chosen here may be temporary.
        moved = state.job.chdir and ("hydra.run.dir" if number is None else "hydra.sweep.dir") not in own
        if moved:
            complain(f"Working in {Path.cwd()}")
        try:
            with contextlib.chdir(Path.cwd() if moved else home):
                return job(resolved(config, command), number)
        except (ValueError, TypeError, OSError, FloatingPointError) as error:
            if os.environ.get("WEDMD_TRACEBACK"):
                raise
            complain(f"wedmd: error: {error}")
            return _Failure(number, str(error))

    words = sys.argv
    _failures.clear()
    try:
        # With HYDRA_FULL_ERROR Hydra raises, and the command words the error.
        with tempfile.TemporaryDirectory() as scratch, env_override({"HYDRA_FULL_ERROR": "1"}):
            # Submitit keeps its jobs and their output in the sweep's folder, which other machines must see.
            lasting = str(home / "multirun" / time.strftime("%Y-%m-%d/%H-%M-%S"))
            OmegaConf.register_new_resolver(
                "wedmd_sweep_dir", lambda launcher: lasting if "submitit" in launcher else scratch, replace=True
            )
            folders = {"hydra.run.dir": scratch, "hydra.sweep.dir": "${wedmd_sweep_dir:${hydra.launcher._target_}}"}
            sys.argv = [f"wedmd {command}", *flags_first(argv), *(f"{key}={quoted(folders[key])}" for key in own)]
            hydra.main(str(config_folder()), command, version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise ValueError(reworded(error, command)) from error
    finally:
        sys.argv = words
    if os.path.isdir(lasting):
        complain(f"What the runs printed is in {lasting}/.submitit.")
    for number, reason in sorted({(f.number, f.reason) for f in _failures if f.number is not None}):
        complain(f"wedmd: run {number} failed: {reason}")
    return 1 if _failures else 0
