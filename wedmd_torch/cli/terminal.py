"""What the commands print. Names from a file are shown as text: no markup and no control characters."""

from __future__ import annotations

import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from wedmd_torch.files import Clock

MAX_TABLE_ROWS = 12
_LOG_SECONDS = 10.0


def say(text: str = "") -> None:
    """Print a result."""
    _write(sys.stdout, text)


def complain(text: str) -> None:
    """Print a warning or an error."""
    _write(sys.stderr, text)


def section(title: str, body: str) -> None:
    """Print a heading over an indented block."""
    say("\n".join([title, *(f"  {line}".rstrip() for line in body.splitlines()), ""]))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather each distinct warning in the yielded list. All are printed at the end, where they are seen."""
    messages: list[str] = []

    def keep(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in messages:
            messages.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = keep
        try:
            yield messages
        finally:
            for message in messages:
                complain(f"warning: {message}")


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yield ``report(stage, fraction)``: a bar on a terminal, and a line every ten seconds in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
        with Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("starting", total=1.0)
            yield lambda stage, fraction: bar.update(task, description=stage, completed=min(fraction, 0.99))
        return
    last = time.monotonic()

    def log(stage: str, fraction: float) -> None:
        nonlocal last
        if fraction < 1 and time.monotonic() - last >= _LOG_SECONDS:
            last = time.monotonic()
            complain(f"{stage}: {fraction:.0%}")

    yield log


def mode_table(modes: Sequence[Mapping[str, Any]], clock: Clock) -> str:
    """Lay out the first rows of ``model.mode_table()``, a conjugate pair as one, less the constant."""
    from wedmd_torch.model.description import distinct_modes, remarks, standing

    modes = distinct_modes(modes)
    if not modes:
        return "none"
    per = f" (1/{clock.unit})" if clock.unit else ""
    frequency = "frequency" + (" (Hz)" if clock.unit == "s" else per)
    rows = [[frequency, "period", "growth rate" + per, "decay time", "damping", "amplitude", "bound", ""]]
    for mode in modes[:MAX_TABLE_ROWS]:
        turns = mode["imag"] > 0
        rows.append(
            [
                with_error(mode["frequency"], mode["imag_error"] / math.tau) if turns else "0",
                clock.span(mode["period"]) if turns else "-",
                with_error(mode["real"], mode["real_error"]),
                clock.span(mode["decay_time"], 3) if 0 < mode["decay_time"] < math.inf else "-",
                f"{round(100 * mode['damping_ratio'], 4) + 0:.3g} %" if turns else "-",
                f"{mode['amplitude']:.3g}",
                _rounded(mode["residual_bound"], 2),
                standing(mode),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]) for row in rows]
    if len(modes) > MAX_TABLE_ROWS:
        lines.append(f"and {len(modes) - MAX_TABLE_ROWS} more in modes.csv")
    return "\n".join(lines + remarks(modes))


def with_error(value: float, error: float) -> str:
    """Spell ``1.2754 ± 0.0031``: the value to the second digit of its error, and to seven at most."""
    if not 0 < error < math.inf:
        return f"{value:.5g}"
    digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    sign = "±" if "utf" in (getattr(sys.stdout, "encoding", None) or "utf").lower() else "+-"
    return f"{_rounded(value, min(max(digits, 2), 7))} {sign} {_rounded(error, 2)}"


def _rounded(value: float, digits: int) -> str:
    """Spell so many significant digits, without an exponent where a plain number is as short."""
    text = f"{value:#.{digits}g}"
    return f"{float(text):.0f}" if 10 ** (digits - 1) <= abs(float(text)) < 1e7 else text


def _write(stream: TextIO, text: str) -> None:
    try:
        print("".join(c if c.isprintable() or c == "\n" else " " for c in text), file=stream, flush=True)
    except BrokenPipeError:
        # The reader, such as head, has seen enough. The files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
