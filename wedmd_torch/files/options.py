"""What the user can tell the reader, and the sizes that it refuses."""

from __future__ import annotations

import codecs
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from wedmd_torch.files.clock import SECONDS, time_unit

MAX_TEXT_BYTES = 256 * 2**20
MAX_TEXT_CELLS = 20_000_000
MAX_SHEET_CELLS = 5_000_000
MAX_ARRAY_BYTES = 2**30
MAX_ARRAY_VALUES = 100_000_000
MAX_COLUMNS = 20_000
MAX_NODES = 50_000

Choice = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class Options:
    """The keywords of ``read_recording``. Each is also a flag of the command, and errors name it so.

    Columns are chosen by name in any letter case or by number from 1, in a list or parted by commas.

    Attributes:
        time: The time column, or a date and a time-of-day column; ``"none"`` to number the rows.
        columns: The measured channels. By default, every column of numbers that has no other role.
        inputs: Control inputs.
        trajectory: A column whose labels tell trajectories apart; ``"none"`` for one trajectory.
        dt: The step between rows, in place of a time column.
        time_unit: The unit of numeric times, where the heading does not give it.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        decimal: ``"."`` or ``","``.
        missing: Further spellings of an empty cell.
        keep_codes: Read a number such as 99 or -999 as a value, even if it looks like a code for empty.
        encoding: The encoding of a text file without a byte-order mark.
        sheet: The worksheet, by name or number.
        skip_rows: Lines to ignore at the top.
        sort_times: Sort the rows by time, and average those that share one.
        sample_shape: The shape of one image or field, such as ``(24, 32)`` or ``"24,32"``.
    """

    time: Choice = None
    columns: Choice = None
    inputs: Choice = None
    trajectory: str | int | None = None
    dt: float | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | int | None = None
    skip_rows: int = 0
    sort_times: bool = False
    keep_codes: bool = False
    sample_shape: str | Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.dt is not None and not 0 < self.dt < math.inf:
            raise ValueError(f"--dt must be positive and finite, not {self.dt}.")
        if self.dt is not None and self.time is not None and not is_none(self.time):
            raise ValueError("--time and --dt both set the times. Give one of them.")
        if self.time_unit is not None and time_unit(self.time_unit) is None:
            raise ValueError(f"--time-unit must be one of {', '.join(SECONDS)}, not {self.time_unit!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be . or , and not {self.decimal!r}.")
        if self.skip_rows < 0:
            raise ValueError(f"--skip-rows cannot be negative, and is {self.skip_rows}.")
        if self.encoding is not None:
            try:
                b"a".decode(codecs.lookup(self.encoding).name, errors="ignore")
            except LookupError:
                raise ValueError(f"--encoding {self.encoding!r} is unknown. Try utf-8 or cp1252.") from None
        if self.sample_shape is not None and not self.shape:
            raise ValueError(f"--sample-shape must be whole sizes, such as 24,32, not {self.sample_shape!r}.")

    @property
    def shape(self) -> tuple[int, ...]:
        """``sample_shape`` as numbers; empty if there is none."""
        given = self.sample_shape
        words = [str(size).strip() for size in (given if isinstance(given, list | tuple) else str(given).split(","))]
        return tuple(map(int, words)) if all(word.isdecimal() and int(word) > 0 for word in words) else ()

    @property
    def spellings(self) -> set[str]:
        """The further spellings of empty, as they are compared. A single one may be given without a list."""
        tokens = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        return {str(token).strip().lower() for token in tokens}


def is_none(choice: Choice) -> bool:
    """Tell whether the user switched a role off with the word ``none``."""
    return isinstance(choice, str) and choice.strip().lower() == "none"


def check_size(size: int, limit: int, what: str) -> None:
    """Refuse input past a limit, before it is loaded."""
    if size > limit:
        raise ValueError(
            f"it holds {size:,} {what}, and the limit is {limit:,}. Thin or split it, or load it yourself "
            "and call wedmd_torch.fit."
        )


def optional(module: str, formats: str) -> Any:
    """Import a library that only some formats need."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"it is {formats}, which needs {package}. Install that with: pip install {package}") from None
