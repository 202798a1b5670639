"""Find the table in rows of text: skip titles and footers, and pick out the header and the unit row."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

import numpy as np

from wedmd_torch.files.cells import bare, is_missing, is_number, possible_marks
from wedmd_torch.files.clock import time_unit
from wedmd_torch.files.dates import date_kind
from wedmd_torch.files.options import MAX_COLUMNS, MAX_TEXT_CELLS, Options, check_size
from wedmd_torch.files.table import Column, Table, counted

T = TypeVar("T")

# The first cells of a row are enough to tell a heading from data.
_PROBED_CELLS = 40
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%‰°$€£].{0,3}|ts|rn|utc|gmt|units?|deg\w{0,5}|volts?|pp[mb]|rpm|psi|db|counts?|a\.u\.|"
    r"(?:yy|dd|hh|mm)[ymdhs\W]+|met(?:er|re)s?|[kmcµun]?(?:m|g|s|v|a|n|w|j|l|k|pa|hz|rad|bar|mol|wh|ohm)[²³23]?"
    r"(?:/\w{1,3}\^?[²³23]?)?|hpa|1/\w+"
)


@dataclass
class Grid:
    """The rows of a text file or a worksheet.

    Attributes:
        rows: Cells as text. Blank lines are not among them.
        lines: Where each row stands in the file, counted from 1.
        comments: The commented lines above the data, split like rows: one of them may be the header.
        delimiter: What parted the cells: a character, a space for any white space, or empty.
    """

    rows: list[list[str]]
    lines: list[int]
    comments: list[list[str]] = field(default_factory=list)
    delimiter: str = ""
    row_word: str = "line"


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """Return empty, number, date, clock or text."""
    if is_missing(cell):
        return "empty"
    return "number" if is_number(cell) else date_kind(cell) or "text"


def spread(items: Sequence[T], count: int) -> Sequence[T]:
    """Return about ``count`` items, evenly taken."""
    return items[:: max(1, len(items) // count)]


def find_table(grid: Grid, options: Options, notes: list[str]) -> Table:
    """Split a grid into headings and columns."""
    missing = {token.strip().lower() for token in options.missing}
    start, stop = _find_body(grid.rows, missing)
    rows, lines = grid.rows[start:stop], grid.lines[start:stop]
    width = Counter(map(_filled_width, spread(rows, 200))).most_common(1)[0][0]
    above = [row for row in grid.rows[:start] if not all(map(is_missing, row))]
    header, units = _find_header(above, grid, rows, width)
    if not units and above[-2:] == [header, grid.rows[start - 1]] and any(map(is_number, above[-1])):
        # Numbers under the header are data, even behind a spoilt first cell, which is reported later.
        rows, lines = [above.pop(), *rows], [grid.lines[start - 1], *lines]
    if not header and len(rows) == 1 and width > 3:
        notes.append("The file is a single row, which was read as one channel.")
        rows, lines, width = [[cell] for cell in rows[0][:width]], lines * width, 1
    elif not header and _numbers_its_columns(rows):
        header, rows, lines = rows[0], rows[1:], lines[1:]
        notes.append("The first row only counts the columns, and was taken for the header.")
        header = [""] * len(header)
    elif not header:
        notes.append("There is no header, so the columns are known by number.")
    if (titles := len(above) - (header in above) - bool(units)) > 0:
        notes.append(f"Skipped {counted(titles, 'title row')}.")
    if footer := [row for row in grid.rows[stop:] if any(cell_kind(cell) != "empty" for cell in row)]:
        notes.append(f"Skipped {counted(len(footer), 'row')} below the data, from {footer[0][0][:30]!r} on.")
    if header in rows or (units and units in rows):
        keep = [i for i, row in enumerate(rows) if row not in (header, units)]
        notes.append(f"Skipped {counted(len(rows) - len(keep), 'repeated header row')}.")
        rows, lines = [rows[i] for i in keep], [lines[i] for i in keep]
    if len(header) == width - 1 and _is_counter([row[0] for row in rows[:20]], 1):
        header = ["index", *header]  # R leaves its row numbers without a heading.
    usual_length = Counter(map(len, spread(rows, 200))).most_common(1)[0][0]
    width = len(header) or usual_length
    check_size(width, MAX_COLUMNS, "columns")
    check_size(width * len(rows), MAX_TEXT_CELLS, "cells")
    rows = _even_out(rows, lines, width, min(width, usual_length), grid, notes)
    columns = [
        Column(_heading(name), _column_kind(cells, missing), cells, _unit(unit))
        for name, unit, cells in zip(
            header or [""] * width, units + [""] * width, zip(*rows, strict=True), strict=False
        )
    ]
    mark = options.decimal or _usual_mark(columns, grid.delimiter)
    if mark == ",":
        notes.append("Numbers have decimal commas.")
    return Table(columns, np.array(lines), notes, grid.row_word, mark)


def _filled_width(row: list[str]) -> int:
    return next((length for length in range(len(row), 0, -1) if row[length - 1].strip()), 0)


def _find_body(rows: list[list[str]], missing: set[str]) -> tuple[int, int]:
    """Return the first row of data, and the one past the last."""

    def kinds(row: list[str]) -> list[str]:
        return ["empty" if is_missing(cell, missing) else cell_kind(cell) for cell in row[:_PROBED_CELLS]]

    def filled(row: list[str]) -> int:
        return sum(bool(cell.strip()) for cell in row)

    sample = [found for row in spread(rows, 200) if set(found := kinds(row)) - {"empty", "text"}]
    if not sample:
        raise ValueError("it holds no rows of numbers.")
    patterns = Counter(
        tuple(i for i, kind in enumerate(found) if kind == "text") for found in sample[len(sample) // 2 :]
    )
    labels = min(patterns, key=lambda pattern: (-patterns[pattern], len(pattern)))

    def is_data(row: list[str]) -> bool:
        found = [kind for i, kind in enumerate(kinds(row)) if i not in labels and kind != "empty"]
        return bool(found) and found[0] != "text"

    start = next(i for i, row in enumerate(rows) if is_data(row))
    # A lone date or count among the titles is no data: a fuller row of words follows it.
    widest = 0
    for index, row in enumerate(rows[start : start + 30], start):
        if is_data(row):
            widest = max(widest, filled(row))
        elif kinds(row).count("text") > max(widest, len(labels)):
            following = next((i for i in range(index, len(rows)) if is_data(rows[i])), None)
            if following is not None and filled(rows[following]) > widest:
                start, widest = following, 0
    stop = next(i for i in range(len(rows), 0, -1) if is_data(rows[i - 1]))
    return start, stop


def _find_header(above: list[list[str]], grid: Grid, rows: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """Return the row of names and the row of units. Either may be empty."""
    used = sum(any(row[i].strip() for row in spread(rows, 20) if i < len(row)) for i in range(width))

    def could_be_header(row: list[str]) -> bool:
        if grid.delimiter == " ":
            return len(row) == width or (len(row) == width - 1 > 1 and rows[0][0].strip('"') == "1")
        count = sum(bool(cell.strip()) for cell in row)
        # Unquoted decimal commas double the cells under a header: it must be seen, for that to be refused.
        if grid.delimiter == "," and row is above[-1] and count > 1 and not any(map(is_number, row)):
            return True
        return 2 * count > used or (len(row) >= width and not row[0].strip() and count >= used - 1)

    candidates = [i for i, row in enumerate(above) if could_be_header(row)]
    if not candidates:
        commented = [[], *(row for row in grid.comments if len(row) == width)]
        if len(commented) > 2 and _is_unit_row(commented[-1]):
            return commented[-2], commented[-1]
        return commented[-1], []
    for index in candidates[::-1]:
        following = above[index + 1] if index + 1 < len(above) else []
        # Some loggers put a third row, such as "Avg", under names and units.
        remark = index + 3 == len(above) and (index + 2 not in candidates or not above[-1][0].strip())
        if (remark or index + 2 == len(above)) and _is_unit_row(following):
            return above[index], following
    worded = [i for i in candidates if "number" not in map(cell_kind, above[i][:_PROBED_CELLS])]
    return above[worded[-1] if worded and worded[-1] >= candidates[-1] - 1 else candidates[-1]], []


def _is_unit_row(row: list[str]) -> bool:
    """Tell whether all cells are units, or at least the first is a short unit of time."""
    cells = [cell.strip().lower() for cell in row if not is_missing(cell)]
    if not cells:
        return False
    if cells[0] in ("s", "sec", "ms", "min", "h", "yr") or re.fullmatch(r"[(\[].*[)\]]", cells[0]):
        return True
    # "y" heads a column far more often than it means years.
    return all(_UNIT.fullmatch(cell) or (time_unit(cell) and cell != "y") for cell in cells)


def _is_counter(cells: Sequence[str], first: int) -> bool:
    return [bare(cell) for cell in cells] == [str(first + i) for i in range(len(cells))]


def _numbers_its_columns(rows: list[list[str]]) -> bool:
    """Recognise the header ``0,1,2`` that pandas gives an array, by the fractions in every column below."""
    skip = int(not rows[0][0].strip())
    if len(rows) < 3 or not _is_counter(rows[0][skip:], 0):
        return False
    # A first sample (0, 1) from a writer that drops ".0" looks the same, but its time runs on from zero.
    try:
        first, second = (float(row[skip].replace(",", ".")) for row in rows[1:3])
    except (ValueError, IndexError):
        return False
    if skip or (first == 0 and "." in rows[1][0]):
        return True
    runs_on = abs(first) <= 3 * abs(second - first)
    return not runs_on and len(rows[0]) > 1 and all("." in cell for row in rows[1:3] for cell in row)


def _even_out(
    rows: list[list[str]], lines: list[int], width: int, usual: int, grid: Grid, notes: list[str]
) -> list[list[str]]:
    """Give every row ``width`` cells, unless that could move a value into the wrong column."""
    short = []
    for index, row in enumerate(rows):
        if len(row) == width:
            continue
        spills = any(cell_kind(cell) not in ("empty", "text") for cell in row[width:])
        if spills or (len(row) < usual and grid.delimiter == " "):
            advice = {
                ",": "If commas are decimal marks too, save the file with semicolons or tabs between cells. ",
                " ": "Between spaces, an empty cell must be written, for example as NaN. ",
            }.get(grid.delimiter, "")
            raise ValueError(
                f"{grid.row_word} {lines[index]} has {counted(len(row), 'cell')} where {width} are expected. "
                f"{advice}If a title was taken for the header, give --skip-rows."
            )
        if len(row) < usual and grid.delimiter and _filled_width(row):
            short.append(lines[index])
        rows[index] = row[:width] + [""] * (width - len(row))
    if short:
        notes.append(
            f"Cells are lacking in {counted(len(short), 'row')}, first in line {short[0]}: "
            "the last columns were taken to be empty there."
        )
    return rows


def _heading(name: str) -> str:
    # Leybold's CASSY Lab starts its header with DEF=.
    return re.sub(r'^DEF="(.*?)"', r"\1", name.strip())


def _unit(cell: str) -> str:
    return "" if is_missing(cell) else cell.strip().strip("()[]")


def _column_kind(cells: Sequence[str], missing: set[str]) -> str:
    known = [cell for cell in spread(cells, 25) if not is_missing(cell, missing)]
    known = known or [cell for cell in dict.fromkeys(cells) if not is_missing(cell, missing)][:25]
    kinds = Counter(map(cell_kind, known))
    # A column with some numbers is one of numbers, so that its other cells are reported, not passed over.
    values = [kind for kind, count in kinds.most_common() if kind != "text" and 4 * count >= len(known)]
    return values[0] if values else "text" if known else "empty"


def _usual_mark(columns: list[Column], delimiter: str) -> str | None:
    """Return the decimal mark that the file's numbers show, or failing that, that its delimiter implies."""
    samples = [spread(column.cells, 200) for column in columns[:_PROBED_CELLS] if column.kind == "number"]
    shown = {mark for cells in samples for cell in cells if len(m := possible_marks(cell)) == 1 for mark in m}
    if shown:
        return shown.pop() if len(shown) == 1 else None
    # Every marked number is like 1.234. Beside unmarked ones such as 987, the mark may group thousands.
    marks = [[set(cell) & {".", ","} for cell in cells if is_number(cell)] for cells in samples]
    seen = {mark for column in marks for found in column for mark in found}
    steady = all(all(column) or not any(column) for column in marks)
    if seen == {","}:
        return "," if steady and delimiter == ";" else None
    return "." if seen == {"."} and (steady or delimiter != ";") else None
