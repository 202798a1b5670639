"""The columns of one file, whatever its format, before any of them has a role."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wedmd_torch.files.cells import CellError, parse_numbers, printable, quoted
from wedmd_torch.files.clock import time_unit
from wedmd_torch.files.codes import find_codes
from wedmd_torch.files.options import MAX_COLUMNS, Choice, Options, check_size
from wedmd_torch.files.settings import Settings

_UNIT_IN_NAME = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\]|/ ?([^/]+(?:/\w+)?)| in (\S+))")


@dataclass(eq=False)
class Column:
    """One column, as text or as an array.

    ``kind`` is number, date, clock (a time of day), text, settings or empty. The columns of a 2-D array
    share its name as their ``group``. A column without a heading is called by its number, and is not ``named``.
    ``zone`` is the offset from UTC of an array of dates. ``field`` is the shape of the image that it is a point of.
    """

    name: str
    kind: str
    cells: Any
    unit: str = ""
    group: str = ""
    named: bool = True
    zone: str = ""
    parsed: np.ndarray | None = None
    field: tuple[int, ...] = ()

    @property
    def stem(self) -> str:
        """The name without its unit, folded for comparison: ``time`` for ``Time [s]``."""
        return stem(self.name)

    @property
    def key(self) -> str:
        """The stem by which the role is told: without the path of a variable, or the number of a repeated name."""
        name = self.name.rpartition(".")[2] if self.name == self.group else self.name
        return stem(re.sub(r" #\d+$|(?<=\w) ?#$", "", name))

    @property
    def stated_time_unit(self) -> str | None:
        """The unit of time, if it stands as a unit: ``min`` in a name may as well mean the least."""
        return self.time_unit if self.unit or self.stem != fold(self.name) else None

    @property
    def time_unit(self) -> str | None:
        """The unit of time that the unit row or the name gives: ``t (ms)``, ``time_s``, ``Days``."""
        match = _UNIT_IN_NAME.fullmatch(self.name)
        inside = next((group for group in match.groups()[1:] if group), "") if match else ""
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name))
        # A lone letter such as y or d names a variable, not a unit.
        words = words[::-1] if len(words) > 1 or len(self.name) > 2 else []
        stated = self.unit or inside
        return time_unit(stated.split(" ")[0]) if stated else next(filter(None, map(time_unit, words)), None)


@dataclass
class Table:
    """Columns of equal length.

    Attributes:
        columns: In the file's order.
        lines: Where each row stands in the file, counted from 1, for errors.
        notes: What the reader understood so far.
        row_word: What the format calls a row.
        usual_mark: The decimal mark that the file shows, if any.
        settings: The sampling step and the like, if the file states them.
        trajectory: The trajectory column, if the format fixes it.
        inputs: The control inputs, if the format fixes them.
        optional: Columns that are channels only when chosen by name.
    """

    columns: list[Column]
    lines: np.ndarray
    notes: list[str]
    row_word: str = "line"
    usual_mark: str | None = None
    settings: Settings = field(default_factory=Settings)
    trajectory: Column | None = None
    inputs: list[Column] = field(default_factory=list)
    optional: list[Column] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_size(len(self.columns), MAX_COLUMNS, "columns")
        taken: set[str] = set()
        for number, column in enumerate(self.columns, 1):
            column.name, column.unit = printable(column.name), printable(column.unit)
            if not column.name:
                column.name, column.named = f"column {number}", False
            if column.name in taken:
                self.notes.append(f"Two columns are called {column.name!r}: the later one gets its number.")
            while column.name in taken:
                column.name += f" #{number}"
            taken.add(column.name)

    def place(self, row: int) -> str:
        """Say where a row stands in the file."""
        return f"{self.row_word} {self.lines[row]}"

    @contextmanager
    def reading(self, column: Column) -> Iterator[None]:
        """Turn a ``CellError`` into an error that names the line, the column and the cell."""
        try:
            yield
        except CellError as error:
            cell = str(column.cells[error.row]).strip()[:60]
            raise ValueError(f"{self.place(error.row)}, column {column.name!r}: {cell!r} {error}.") from None

    def numbers(self, column: Column, options: Options) -> np.ndarray:
        """Read a column as float64, with NaN for empty cells. The array is shared: do not write to it."""
        if column.parsed is not None:
            return column.parsed
        with self.reading(column):
            if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind in "biuf":
                values = column.cells.astype(float, copy=False)
            else:
                cells = list(map(str, column.cells))
                values, unit = parse_numbers(cells, options.decimal, self.usual_mark, options.spellings)
                column.unit = column.unit or unit
            for token in options.spellings:
                if re.fullmatch(r"[+-]?(\d+\.?\d*(e[+-]?\d+)?|inf)", token):
                    values = np.where(values == float(token), np.nan, values)
            if (infinite := np.isinf(values)).any():
                flags = " ".join(f"--missing={value}" for value in np.unique(values[infinite]))
                raise CellError(int(infinite.argmax()), f"is infinite. If it means no value, give {flags}")
        column.parsed = values
        return values

    def measurements(self, column: Column, options: Options) -> np.ndarray:
        """Read a column as ``numbers`` does, and also take a logger's codes, such as -999, for empty."""
        values = self.numbers(column, options)
        if options.keep_codes:
            return values

        def blank(codes: list[float], reason: str) -> np.ndarray:
            if not codes or not (found := np.isin(values, codes)).any():
                return values
            self.notes.append(
                f"In {column.name!r}, {' and '.join(f'{code:.7g}' for code in np.unique(values[found]))} {reason}, "
                f"and was read as empty ({counted(found.sum(), 'cell')}). If it is a reading, give --keep-codes."
            )
            return np.where(found, np.nan, values)

        values = blank(self.settings.codes, "is the header's code for no value")
        codes, doubts = find_codes(values)
        for value in doubts:
            self.notes.append(
                f"In {column.name!r}, {value:.7g} stands apart from all other values, and was kept. "
                f"If it means no value, give --missing={str(value).removesuffix('.0')}."
            )
        alone = bool(codes) and np.nanmin(values) == np.nanmax(values)
        return blank(codes, "is the only value" if alone else "stands apart from all other values")

    def choose(self, choice: Choice, flag: str) -> list[Column]:
        """Find the columns that the user gave with ``flag``: names, numbers from 1, or ranges such as 2-5."""
        if isinstance(choice, str):
            chosen, parts = [], choice.split(",")
            while parts:
                # A name may hold commas itself: take the longest run of parts that is one.
                runs = range(min(len(parts), 4), 1, -1)
                length = next((n for n in runs if self._named(",".join(parts[:n]))), 1)
                if (word := ",".join(parts[:length])).strip():
                    chosen += self._find(word, flag)
                parts = parts[length:]
        else:
            items = [choice] if isinstance(choice, int) else choice or []
            chosen = [column for item in items for column in self._find(item, flag)]
        if len(set(chosen)) < len(chosen):
            twice = next(column for column in chosen if chosen.count(column) > 1)
            raise ValueError(f"{flag} gives {twice.name!r} twice.")
        return chosen

    def _named(self, word: str) -> list[Column]:
        word, folded = printable(word), fold(word)
        tests = (
            lambda column: word in (column.name, column.group),
            lambda column: folded in (fold(column.name), fold(column.group)),
            lambda column: folded == column.stem,
            # Lab software writes a name, a symbol and a unit: "angle w / rad".
            lambda column: "/" in column.name and folded == column.stem.split(" ")[0],
        )
        return next(filter(None, (list(filter(test, self.columns)) for test in tests if word)), [])

    def _find(self, item: str | int, flag: str) -> list[Column]:
        found = self._named(item) if isinstance(item, str) else []
        if len(found) > 1 and not (found[0].group and len({column.group for column in found}) == 1):
            raise ValueError(f"{flag} {item!r} could mean {listed(found)}. Give the full name or the number.")
        if found:
            return found
        if match := re.fullmatch(r"(\d+)(?:-(\d+))?", str(item).strip()):
            first, last = int(match[1]), int(match[2] or match[1])
            if 1 <= first <= last <= len(self.columns):
                return self.columns[first - 1 : last]
        numbered = [f"{number} {column.name!r}" for number, column in enumerate(self.columns, 1)]
        raise ValueError(f"there is no column {item!r} for {flag}. The columns are {shortened(numbered, 12)}.")


def fold(name: str) -> str:
    """Reduce a name to what is compared. The apostrophe is the one that guards a formula in our CSV."""
    return unicodedata.normalize("NFKC", printable(name)).lstrip("'").casefold()


def stem(name: str) -> str:
    """Fold a heading, and drop its unit."""
    match = _UNIT_IN_NAME.fullmatch(name.strip()[:300])
    return fold(match[1] if match else name)


def counted(count: Any, noun: str) -> str:
    """Spell ``1 row`` or ``2,500 rows``."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def shortened(items: Sequence[str], limit: int = 6) -> str:
    """Join the first few items, and count the rest."""
    return ", ".join(items[:limit]) + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def listed(columns: Sequence[Column]) -> str:
    """Name the first few columns."""
    return shortened([repr(column.name) for column in columns])


def spelled(flag: str, *columns: Column) -> str:
    """Spell a flag with its columns, ready to be pasted into a command."""
    names = ",".join(column.name for column in columns)
    return f"{flag}{'=' if names.startswith('-') else ' '}{quoted(names)}"
