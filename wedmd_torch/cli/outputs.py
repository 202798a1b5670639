"""The files that a command leaves. They appear together and whole, or not at all."""

from __future__ import annotations

import csv
import itertools
import json
import math
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wedmd_torch.files import Clock
from wedmd_torch.files.clock import SECONDS
from wedmd_torch.files.table import fold
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.plots import Series, report_figure, save_figure
from wedmd_torch.plots.overview import continuation_figure

MODEL_FILE = "model.safetensors"
RUN_FILES = (MODEL_FILE, "modes.csv", "metrics.json", "report.png", "forecast.csv")
FORECAST_FILES = ("forecast.csv", "forecast.png")


def clock_of(model: KoopmanModel) -> Clock:
    """Return the clock that ``wedmd fit`` stored with a model, or one of plain numbers."""
    try:
        return Clock(**model.metadata.get("clock", {}))
    except TypeError as error:
        raise ValueError(f"The model's metadata['clock'] is damaged: {error}.") from None


def choose_folder(out: str | None, name: str, files: Sequence[str], overwrite: bool) -> Path:
    """Check, before any long work, that ``files`` can be written without replacing an earlier result.

    Without ``out`` the folder is the first free one of ``runs/NAME``, ``runs/NAME-2``, and so on.
    """
    if out is None:
        name = re.sub(r"[^\w.-]+", "_", name)[:80].strip(".") or "run"
        folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
        folder = next(folder for folder in folders if overwrite or not folder.exists())
    else:
        folder = Path(out).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"Cannot write to {folder}: {nearest} is a file. Give a folder with --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write to {folder}: permission denied. Give another folder with --out.")
    if blocked := [file for file in files if (folder / file).is_dir()]:
        raise ValueError(f"Cannot write {folder / blocked[0]}: it is a folder. Give another --out.")
    if not overwrite and (taken := [file for file in files if (folder / file).exists()]):
        raise ValueError(
            f"{folder} already holds {', '.join(taken)}. Give another --out, or --overwrite to replace them."
        )
    return folder


def protect(sources: Sequence[str | None], folder: Path, files: Sequence[str]) -> None:
    """Refuse to write over a file that the command reads, even with ``--overwrite``."""
    targets = {(folder / file).resolve() for file in files}
    for source in filter(None, sources):
        if Path(source).expanduser().resolve() in targets:
            raise ValueError(f"The results would replace {source}, which is being read. Give another --out.")


def write_run(
    folder: str | Path,
    model: KoopmanModel,
    times: Any,
    values: Any,
    forecast_times: Any,
    forecast: Any,
    metrics: Mapping[str, Any],
    *,
    lower: Any = None,
    upper: Any = None,
    fitted: Series | None = None,
    title: str = "",
    forecasts: Mapping[str, Series] | None = None,
) -> None:
    """Leave ``model.safetensors``, ``modes.csv``, ``metrics.json`` and ``report.png``, replacing old ones.

    Args:
        folder: Made if missing. Other files in it are left alone.
        model: The fitted model.
        times: ``(T,)`` times of the one trajectory that the report shows, on the model's clock.
        values: Its ``(T, d)`` samples.
        forecast_times: ``(H,)`` times of the forecast that is drawn over it.
        forecast: ``(H, d)`` forecast.
        metrics: The content of ``metrics.json``. Numbers that are not finite become null.
        lower: ``(H, d)`` lower end of the forecast's interval.
        upper: Its upper end.
        fitted: The model's reconstruction of the samples.
        title: Heading of the report.
        forecasts: One forecast for each trajectory, by label, to be left as ``forecast.csv``.
    """
    clock = clock_of(model)
    measured, ahead = Series(times, values), Series(forecast_times, forecast, lower, upper)
    stamped = _stamper(clock, measured, ahead)
    figure = report_figure(
        model,
        stamped(measured),
        stamped(ahead),
        None if fitted is None else stamped(fitted),
        time_label=clock.label,
        time_unit=clock.unit,
        title=title,
    )
    modes = model.mode_table()
    with _staged(Path(folder)) as stage:
        model.save(stage / MODEL_FILE)
        _write_csv(stage / "modes.csv", list(modes[0]) if modes else [], (row.values() for row in modes))
        text = json.dumps(_plain(metrics), indent=2, ensure_ascii=False, allow_nan=False)
        (stage / "metrics.json").write_text(text + "\n", encoding="utf-8", errors="replace")
        save_figure(figure, stage / "report.png")
        if forecasts:
            _write_forecasts(stage / "forecast.csv", forecasts, model.names, clock)


def write_forecast(
    folder: Path, model: KoopmanModel, clock: Clock, history: Series, forecasts: Mapping[str, Series]
) -> None:
    """Leave ``forecast.csv``, and ``forecast.png`` with the first forecast after its ``history``."""
    ahead = next(iter(forecasts.values()))
    stamped = _stamper(clock, history, ahead)
    figure = continuation_figure(model, stamped(history), stamped(ahead), clock.label)
    with _staged(folder) as stage:
        _write_forecasts(stage / "forecast.csv", forecasts, model.names, clock)
        save_figure(figure, stage / "forecast.png")


def as_array(values: Any) -> np.ndarray:
    """Return a tensor on any device, or an array, as float64 NumPy."""
    return np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values, dtype=float)


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder whose files move into ``folder`` once all of them are written."""
    made = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as stage:
            yield Path(stage)
            for path in sorted(Path(stage).iterdir()):
                path.replace(folder / path.name)
    except BaseException:
        if made:
            with suppress(OSError):
                folder.rmdir()
        raise


def _stamper(clock: Clock, *drawn: Series) -> Callable[[Series], Series]:
    """Return what puts a series on the time axis of a figure that shows ``drawn``."""

    def years(times: np.ndarray) -> np.ndarray:
        return 1970 + (clock.stamps(times) - np.datetime64(0, "us")) / np.timedelta64(1, "s") / SECONDS["year"]

    stamps = clock.stamps
    if clock.origin:
        shown = years(np.concatenate([as_array(series.times) for series in drawn]))
        # Matplotlib draws dates from the year 1 to 9999, and its margins and ticks reach past the data.
        if shown.min() - np.ptp(shown) / 4 < 2 or shown.max() + np.ptp(shown) / 4 > 9998:
            stamps = years
    return lambda series: Series(stamps(as_array(series.times)), series.values, series.lower, series.upper)


def _write_forecasts(path: Path, forecasts: Mapping[str, Series], names: Sequence[str], clock: Clock) -> None:
    taken = set(map(fold, names))

    def distinct(heading: str) -> str:
        """The channels keep their names, and any other heading gives way with a number."""
        numbered = (f"{heading}_{number}" for number in itertools.count(2))
        heading = next(free for free in itertools.chain([heading], numbered) if fold(free) not in taken)
        taken.add(fold(heading))
        return heading

    header = [distinct(clock.name), *names]
    if next(iter(forecasts.values())).lower is not None:
        header += [distinct(f"{name}_{end}") for name in names for end in ("lower", "upper")]
    several = len(forecasts) > 1

    def rows() -> Iterator[list[Any]]:
        for label, series in forecasts.items():
            table = as_array(series.values)
            if series.lower is not None:
                ends = np.stack([as_array(series.lower), as_array(series.upper)], axis=-1)
                table = np.hstack([table, ends.reshape(len(table), 2 * len(names))])
            for time, row in zip(clock.labels(as_array(series.times)), table.tolist(), strict=True):
                yield [time, *row, *[_as_text(label)] * several]

    _write_csv(path, header + [distinct("trajectory")] * several, rows())


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, header))
        writer.writerows(rows)


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula, also one that splits cells at semicolons."""
    if re.fullmatch(r"[+-]?\d+\.?\d*", name):
        return name
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", name)


def _plain(value: Any) -> Any:
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return [_plain(value.real), _plain(value.imag)]
    return None if isinstance(value, float) and not math.isfinite(value) else value
