"""What makes a run safe to stop and exact to resume."""

import math
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from .data import SIGTERM_STATUS

BEST, LAST = "best.ckpt", "last.ckpt"


class BestAndLast(Checkpoint):
    """Keep the latest checkpoint and the one of least ``monitor``, and stop when that stays the best.

    Lightning's ``ModelCheckpoint`` forgets its best score when the folder has moved, and its
    ``EarlyStopping`` trains on when a run that had stopped is resumed.

    Attributes:
        monitor: The name of a logged metric.
        patience: Validations without a new best after which training stops; None never stops.
        best: The logged metrics of the best epoch, with its number.
    """

    def __init__(self, folder: Path, patience: int | None, monitor: str = "val/loss") -> None:
        self.folder, self.patience, self.monitor = folder, patience, monitor
        self.best: dict[str, float] = {}
        self.waited = 0
        self._validated = False

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "waited": self.waited}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.waited = state_dict["best"], state_dict["waited"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop_if_out_of_patience(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._validated:
            metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
            self._validated, self.waited = False, self.waited + 1
            if metrics[self.monitor] < self.best.get(self.monitor, math.inf):
                self.best, self.waited = {"best_epoch": trainer.current_epoch + 1, **metrics}, 0
                self._save(trainer, BEST)
        self._save(trainer, LAST)
        self._stop_if_out_of_patience(trainer)

    def _stop_if_out_of_patience(self, trainer: Trainer) -> None:
        if self.patience is not None and self.waited >= self.patience:
            trainer.should_stop = True

    def _save(self, trainer: Trainer, name: str) -> None:
        # Lightning stages its write in the system's temporary folder, from which a move may be a copy.
        partial = self.folder / f"{name}.partial"
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(self.folder / name)


class SeedEachEpoch(Callback):
    """Checkpoints hold no random state, so each epoch gets its own: dropout then repeats after a resume."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if batch_idx == 0:
            place = [self.seed, trainer.current_epoch, trainer.global_rank]
            torch.manual_seed(int(np.random.SeedSequence(place).generate_state(1)[0]))


class StopAtOnce(Callback):
    """Put back the SIGTERM handler that Lightning wraps. Its own starts a collective inside the handler."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _handle_sigterm(_exit)


class EpochLines(Callback):
    """Hand ``say`` one line for each epoch, which reads as well in a log as on a terminal."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        names = ("train/loss", "val/loss", "val/forecast_error")
        metrics = trainer.callback_metrics
        if trainer.is_global_zero:
            parts = [f"{name} {float(metrics[name]):.4g}" for name in names if name in metrics]
            self.say("  ".join([f"epoch {trainer.current_epoch + 1}/{trainer.max_epochs}", *parts]))


@contextmanager
def failing_on_sigterm() -> Iterator[None]:
    """Inside, SIGTERM raises ``SystemExit(143)``, so that files are closed and children are stopped."""
    previous = _handle_sigterm(_exit)
    try:
        yield
    finally:
        _handle_sigterm(previous)


def _exit(*_: Any) -> None:
    raise SystemExit(SIGTERM_STATUS)


def _handle_sigterm(handler: Any) -> Any:
    try:
        return signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
    except ValueError:  # Only the main thread may set a handler, and only it is ever called by one.
        return None
