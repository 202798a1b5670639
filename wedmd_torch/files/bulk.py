"""Read a text file. The layout of a long one is found from its two ends, and pandas parses the middle.

Pandas is trusted only with rows that are plain. At any doubt the whole file is read cell by cell, which
understands more, and can say what is wrong and where.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

import numpy as np

from wedmd_torch.files.cells import MISSING
from wedmd_torch.files.encoding import find_encoding, read_blocks
from wedmd_torch.files.grid import column_kind
from wedmd_torch.files.layout import POINTS, find_table
from wedmd_torch.files.options import MAX_TEXT_CELLS, Options, check_size
from wedmd_torch.files.table import Table
from wedmd_torch.files.text import holds_cells, read_grid

_HEAD_LINES = 600
_TAIL_LINES = 100
# Shorter files are read cell by cell in less time than pandas takes to load.
_SHORT = 2**19


class _NotPlainError(Exception):
    """The middle of a file cannot be left to pandas."""


def read_text(file: IO[bytes], options: Options) -> Table:
    """Read delimited text from a file that can seek."""
    encoding = find_encoding(file.read(4000), options.encoding)
    try:
        notes = [] if encoding in (None, "utf-8") else [f"The text is {encoding}."]
        return _read(file, encoding or "utf-8", "strict", options, notes)
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"it is not valid {encoding} ({error}). Save it again as UTF-8.") from None
    file.seek(0)
    start = file.read(_SHORT).decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", start)) > 4 * start.count("\ufffd"):
        return _read(file, "utf-8", "replace", options, ["Some bytes are not UTF-8, and were read as \ufffd."])
    notes = ["The text is not UTF-8, and was read as cp1252. If names look wrong, give --encoding."]
    return _read(file, "cp1252", "replace", options, notes)


def _read(file: IO[bytes], encoding: str, errors: str, options: Options, notes: list[str]) -> Table:
    try:
        return _read_quickly(read_blocks(file, encoding, errors), options, list(notes))
    except _NotPlainError:
        pass
    text = "".join(read_blocks(file, encoding, errors))
    check_size(max(map(text.count, "\t;|\n")), MAX_TEXT_CELLS, "cells")
    lines = text.split("\n")
    del text
    return find_table(read_grid(lines, range(1, len(lines) + 1), options, notes), options, notes)


def _read_quickly(blocks: Iterator[str], options: Options, notes: list[str]) -> Table:
    first = next(blocks)
    count = min(_HEAD_LINES + options.skip_rows, first.count("\n") // 2)
    if len(first) < _SHORT or count < options.skip_rows + _TAIL_LINES:
        raise _NotPlainError
    *head, first = first.split("\n", count)
    try:
        grid = read_grid([*head, ""], range(1, count + 2), options, [])
        middle = _Middle(find_table(grid, options, []), grid.delimiter, len(grid.rows[-1]), options, count + 1)
    except ValueError:
        raise _NotPlainError from None
    tail: list[str] = []
    for block in chain([first], blocks):
        text, *tail = ("\n".join(tail) + block).rsplit("\n", _TAIL_LINES)
        if len(tail) < _TAIL_LINES:
            tail.insert(0, text)
        else:
            middle.add(text)
    numbers = [*range(1, count + 1), *range(middle.next_line, middle.next_line + len(tail))]
    try:
        table = middle.put_into(find_table(read_grid(head + tail, numbers, options, notes), options, notes))
    except ValueError:
        raise _NotPlainError from None
    if (points := POINTS.search("\n".join(head))) and int(points[1]) > len(table.lines):
        raise _NotPlainError  # It may be one series, with several values to a line.
    return table


def _count(text: str, sign: str) -> int:
    """Count an ASCII sign, several times as fast as ``str.count``."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord(sign))) if sign.isascii() else -1


class _Middle:
    """The rows between the two ends of a file, gathered block by block in the layout of its head."""

    def __init__(self, head: Table, delimiter: str, length: int, options: Options, first_line: int) -> None:
        self.head, self.delimiter, self.length, self.options = head, delimiter, length, options
        self.first_line = self.next_line = first_line
        self.width = min(length, len(head.columns))
        self.numeric = [
            i for i in range(length) if i >= self.width or head.columns[i].kind in ("number", "empty", "settings")
        ]
        self.pieces: list[list[np.ndarray]] = [[] for _ in range(self.width)]
        self.lines: list[np.ndarray] = []
        # Looking out for empty cells slows pandas by a third, so it starts only when a block fails without.
        self.gaps = bool(options.spellings)
        # Pandas fills a short row with blanks. Between spaces, nothing else is blank, and they must not pass.
        words = (MISSING | options.spellings) - {"" if delimiter == " " else None}
        self.empty = list({"NaN", "-NaN", *(form for word in words for form in (word, word.upper(), word.title()))})

    def add(self, text: str) -> None:
        """Parse lines that lack their last line end."""
        lines = np.arange(self.next_line, self.next_line + _count(text, "\n") + 1, dtype=np.int32)
        self.next_line += len(lines)
        check_size(self.next_line * self.length, MAX_TEXT_CELLS, "cells or more")
        marked = any(mark in text for mark in ("#", "%", "@", "*", "!")) or ("/" in text and "//" in text)
        columns = None if marked else self._parse(text, len(lines))
        if columns is None and self.delimiter:
            texts = np.array(text.split("\n"), object)
            kept = np.fromiter(map(holds_cells, texts), bool)
            lines = lines[kept]
            columns = self._parse("\n".join(texts[kept]), len(lines))
        if columns is None:
            raise _NotPlainError
        self.lines.append(lines)
        for pieces, column in zip(self.pieces, columns, strict=False):
            pieces.append(column)

    def _parse(self, text: str, rows: int, precision: Any = None) -> list[np.ndarray] | None:
        import pandas as pd

        if self.delimiter.strip(" ") and _count(text, self.delimiter) != rows * (self.length - 1):
            return None
        blanks: Any = dict.fromkeys(self.numeric, self.empty) if self.gaps else None
        try:
            frame = pd.read_csv(
                io.BytesIO(text.encode()),
                sep={" ": r"\s+", "": "\x1f"}.get(self.delimiter, self.delimiter),
                header=None,
                engine="c",
                low_memory=False,
                skipinitialspace=True,
                decimal=self.head.usual_mark or ".",
                float_precision=precision,
                dtype={i: float if i in self.numeric else object for i in range(self.length)},
                keep_default_na=False,
                na_filter=self.gaps,
                na_values=blanks,
            )
        except ValueError:
            if self.gaps:
                return None
            self.gaps = True
            return self._parse(text, rows, precision)
        if frame.shape != (rows, self.length):
            return None
        columns = [frame[i].to_numpy() for i in range(self.length)]
        numbers = [columns[i] for i in self.numeric]
        # The quick parser counts leading zeros among its 17 digits, and reads 0.000000000000000001 as 0.
        small = any(np.fmax.reduce(np.abs(column)) < 1e-3 for column in numbers)
        if precision is None and small and f"0{self.head.usual_mark or '.'}000" in text:
            return self._parse(text, rows, "round_trip")
        spills = any(not np.isnan(column).all() for column in columns[self.width :])
        short = self.delimiter == " " and self.length - 1 not in self.numeric and (columns[-1] == "").any()
        unsettled = self.mark(self.head) is None and any((column > np.floor(column)).any() for column in numbers)
        return None if spills or short or unsettled else columns

    def mark(self, table: Table) -> str | None:
        """Return the decimal mark. Where only whole numbers show, a point is in doubt only between semicolons."""
        return table.usual_mark or (None if self.delimiter == ";" else ".")

    def put_into(self, table: Table) -> Table:
        """Insert the rows into the table of the two ends, if the end shows the same layout as the head."""
        at = int(np.searchsorted(table.lines, self.first_line))

        def layout(table: Table) -> tuple[Any, ...]:
            return self.mark(table), table.lines[:at].tolist(), [column.name for column in table.columns]

        if not 0 < at < len(table.lines) or layout(table) != layout(self.head):
            raise _NotPlainError
        rows = sum(map(len, self.lines))
        for index, column in enumerate(table.columns):
            pieces = self.pieces[index] if index < self.width else [np.full(rows, np.nan)]
            if column.kind == "settings" and all(np.isnan(piece).all() for piece in pieces):
                column.cells = [*column.cells[:at], *[""] * rows, *column.cells[at:]]
            elif index in self.numeric or index >= self.width:
                ends, unit = table.numbers(column, self.options), column.unit
                if unit != self.head.columns[index].unit:
                    raise _NotPlainError
                column.cells, column.parsed = np.concatenate([ends[:at], *pieces, ends[at:]]), None
                column.kind = "empty" if np.isnan(column.cells).all() else "number"
            else:
                column.cells = [
                    *column.cells[:at],
                    *chain.from_iterable(map(np.ndarray.tolist, pieces)),
                    *column.cells[at:],
                ]
                column.kind = column_kind(column.cells, self.options.spellings)
            pieces.clear()
        table.lines = np.concatenate([table.lines[:at], *self.lines, table.lines[at:]], dtype=np.int32)
        return table
