"""A training in a folder of its own, with checkpoints and TensorBoard logs."""

import logging
import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from ..data.checks import count, one_of
from .callbacks import BEST, LAST, BestAndLast, EpochLines, SeedEachEpoch, StopAtOnce
from .cluster import Cluster
from .compiling import check_compiler
from .data import TrajectoryDataModule
from .module import KoopmanModule
from .placement import placement

CHECKPOINTS, LOGS = "checkpoints", "tensorboard"
SHORT_PATIENCE = 5
_LIGHTNING_LOGS = ("lightning.pytorch", "lightning.fabric")


class Run:
    """Train ``module`` on ``data``, from the last checkpoint in ``folder`` if there is one.

    Making a ``Run`` checks its settings and writes nothing. ``options`` are keywords of Lightning's ``Trainer``.
    The epoch of least ``val/{monitor}`` is kept. With ``"auto"``, a short record stops early, on its free-run error.
    In a ``cluster``, every process makes one. The first writes ``folder``; give the others empty ones of their own.
    """

    def __init__(
        self,
        module: KoopmanModule,
        data: TrajectoryDataModule,
        folder: Path,
        say: Callable[[str], None],
        *,
        max_epochs: int,
        patience: int | str | None = None,
        monitor: str = "loss",
        compile: bool = False,
        cluster: Cluster | None = None,
        **options: Any,
    ) -> None:
        self.module, self.data, self.checkpoints = module, data, folder / CHECKPOINTS
        self.cluster = cluster or Cluster()
        if not isinstance(compile, bool):
            raise ValueError(f"trainer.compile must be true or false, got {compile!r}.")
        overfits = data.is_short and module.hparams["forecast"] > 0
        if one_of("monitor", monitor, ("auto", "loss", "forecast_error")) == "auto":
            monitor = "forecast_error" if overfits else "loss"
        if patience == "auto":
            patience = SHORT_PATIENCE if overfits else None
        patience = None if patience is None else count("patience", patience, 1)
        self.keeper = BestAndLast(self.checkpoints, patience, f"val/{monitor}")
        self.logger = TensorBoardLogger(folder, name=LOGS, version="", default_hp_metric=False)
        defaults: dict[str, Any] = {
            # Under SLURM, Lightning resumes from any hpc_ckpt file that it finds here.
            "default_root_dir": self.checkpoints,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "log_every_n_steps": 1,
            "limit_train_batches": None if module.learns else 1,
        }
        if taken := [key for key in ("logger", "callbacks", "plugins") if key in options]:
            raise ValueError(
                f"trainer.{taken[0]} is set by the run itself. For your own, use KoopmanModule with your own Trainer."
            )
        with _without_advice():
            try:
                self.trainer = Trainer(
                    max_epochs=count("max_epochs", max_epochs, 1) if module.learns else 1,
                    logger=self.logger,
                    callbacks=[SeedEachEpoch(data.seed), StopAtOnce(), _QuietRanks(), EpochLines(say), self.keeper],
                    **defaults | options | placement(options, self.cluster, say),
                )
            except MisconfigurationException as error:
                raise ValueError(f"trainer: {error}") from None
        data.check_shares(self.trainer.world_size)
        module.prepare(data, self.trainer.precision)
        if compile and module.learns:
            strategy = self.trainer.strategy
            # A process that has used a GPU cannot fork ranks that do.
            check_compiler(strategy.root_device if strategy.launcher is None else torch.device("cpu"))
            module.compile_losses()

    def train(self) -> dict[str, float]:
        """Train, leave the best epoch's weights in the writing process's module, and return that epoch's metrics."""
        last = self.checkpoints / LAST
        self._share(last)
        if multiprocessing.get_start_method(allow_none=True) == "loky":
            # Spawned ranks would inherit this setting of a joblib worker, and not know it.
            multiprocessing.set_start_method("spawn", force=True)
        try:
            with _without_advice(), self.cluster.connected("train", self.trainer.strategy.root_device):
                self.trainer.fit(
                    self.module,
                    datamodule=self.data,
                    ckpt_path=last if last.exists() else None,
                    weights_only=True,
                )
        except (ProcessRaisedException, ProcessExitedException) as error:
            raise ChildProcessError(f"{str(error).strip().splitlines()[-1]} {self._kept()}") from error
        except FloatingPointError as error:
            raise FloatingPointError(f"{error} {self._kept()}") from error
        finally:
            for rank in getattr(self.trainer.strategy.launcher, "procs", []):
                if rank in multiprocessing.active_children():
                    rank.kill()
        if not self.cluster.writes:
            return self.keeper.best
        final = _read(last)
        best = final["callbacks"][self.keeper.state_key]["best"]
        chosen = _read(self.checkpoints / BEST) if best else final
        self.module.on_load_checkpoint(chosen)
        self.module.load_state_dict(chosen["state_dict"])
        return {"epochs": final["epoch"] + 1, **best}

    def log_summary(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """Fill TensorBoard's table of hyperparameters."""
        self.logger.log_hyperparams(dict(settings), {f"final/{name}": value for name, value in metrics.items()})
        self.logger.experiment.close()

    def _share(self, checkpoint: Path) -> None:
        """Check the checkpoint to resume from, and give the other processes a copy: they may share no disk."""
        with self.cluster.together("resume") as found:
            if self.cluster.writes and checkpoint.exists():
                _read(checkpoint)
                found.append(checkpoint.read_bytes())
        if found and not self.cluster.writes:
            checkpoint.parent.mkdir(parents=True, exist_ok=True)
            checkpoint.write_bytes(found[0])

    def _kept(self) -> str:
        if not self.cluster.writes:
            return "The first process keeps the checkpoints."
        last = self.checkpoints / LAST
        return f"The last good checkpoint is {last}." if last.exists() else "No epoch was completed."


def _read(path: Path) -> dict[str, Any]:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(
            f"Cannot read the checkpoint {path} ({type(error).__name__}). Restore it, or start afresh."
        ) from error


def _hide_advice() -> None:
    """Hide Lightning's notices and tips, none of which applies to data held in memory."""
    for name in _LIGHTNING_LOGS:
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|tensorboardX|srun|_prims_common)")


@contextmanager
def _without_advice() -> Iterator[None]:
    levels = {name: logging.getLogger(name).level for name in _LIGHTNING_LOGS}
    try:
        with warnings.catch_warnings():
            _hide_advice()
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


class _QuietRanks(Callback):
    """Spawned processes inherit neither log levels nor warning filters."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        _hide_advice()
