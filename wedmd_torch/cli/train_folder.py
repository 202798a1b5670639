"""Whose folder it is: a training starts in one, resumes in it or replaces it, and only when asked."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from wedmd_torch.cli.configuration import Settings
from wedmd_torch.cli.outputs import RUN_FILES
from wedmd_torch.cli.train_changes import as_it_began, changes
from wedmd_torch.training.run import CHECKPOINTS, LOGS

CONFIG_FILE = "config.yaml"
_OWNED = (CONFIG_FILE, CHECKPOINTS, LOGS, *RUN_FILES)


def check(folder: Path, settings: Settings) -> None:
    """Raise unless the settings allow a training in ``folder``."""
    if settings["resume"] and settings["overwrite"]:
        raise ValueError("resume=true continues a run and overwrite=true replaces it. Give one of them.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"Cannot write to {folder}: {nearest} is a file. Give a folder as output_dir.")
    taken = [name for name in _OWNED if (folder / name).exists()]
    if not taken or settings["overwrite"]:
        return
    if not settings["resume"]:
        raise ValueError(
            f"{folder} already holds {', '.join(taken)}. Add resume=true to continue that run, "
            "overwrite=true to replace it, or give another output_dir."
        )
    if changed := changes(_saved_settings(folder), settings):
        key, before, now = changed[0]
        raise ValueError(
            f"Cannot resume: the run in {folder} had "
            + ("other data. " if key == "data_digest" else f"{key}={_spelled(before)}, not {_spelled(now)}. ")
            + f"Repeat the settings in its {CONFIG_FILE}, or give another output_dir."
        )


def recalled(folder: Path, settings: Settings) -> dict[str, Any]:
    """``as_it_began`` of the run in ``folder``, if there is one."""
    return as_it_began(_saved_settings(folder), settings) if (folder / CONFIG_FILE).exists() else {}


def _spelled(value: Any) -> str:
    return "null" if value is None else str(value)


@contextmanager
def claimed(folder: Path, settings: Settings) -> Iterator[None]:
    """Hold ``folder`` against other trainings, clear it if asked, and record the settings in it."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"Another training is running in {folder}. Give another output_dir.") from None
    try:
        check(folder, settings)
        if settings["overwrite"]:
            _clear(folder)
        partial = folder / f".{CONFIG_FILE}.partial"
        partial.write_text(OmegaConf.to_yaml(settings), encoding="utf-8")
        partial.replace(folder / CONFIG_FILE)
        yield
    finally:
        lock.release()


def _clear(folder: Path) -> None:
    """Remove what a run wrote, and nothing that the user put beside it."""
    ours = [*(folder / CHECKPOINTS).glob("best.ckpt*"), *(folder / CHECKPOINTS).glob("last.ckpt*")]
    for path in [
        *ours,
        *(folder / LOGS).glob("events.out.tfevents.*"),
        folder / LOGS / "hparams.yaml",
        *(folder / name for name in RUN_FILES),
    ]:
        path.unlink(missing_ok=True)


def _saved_settings(folder: Path) -> Settings:
    try:
        saved: Any = OmegaConf.to_container(OmegaConf.load(folder / CONFIG_FILE))
    except Exception:  # Missing, or not YAML.
        saved = None
    if not isinstance(saved, dict):
        raise ValueError(f"Cannot resume: {folder} holds no readable {CONFIG_FILE}. Give another output_dir.")
    return saved
