"""Lay a grid out as a table: its rows of data as columns, under their headings, with its settings."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from wedmd_torch.files.body import Pattern, drop_interruptions, find_body
from wedmd_torch.files.cells import bare, is_missing, is_number, possible_marks
from wedmd_torch.files.grid import JOINT, PROBED_CELLS, Grid, Row, cell_kind, column_kind, filled_width, spread
from wedmd_torch.files.headings import Header, find_header, names_time
from wedmd_torch.files.options import MAX_COLUMNS, MAX_TEXT_CELLS, Options, check_size
from wedmd_torch.files.settings import is_setting, read_settings
from wedmd_torch.files.table import Column, Table, counted

# Settings beside the data end within so many rows.
_SIDE_ROWS = 60
POINTS = re.compile(r"\b(?:npts|number of (?:data )?points)[\s:=,;]+(\d{1,9})", re.IGNORECASE)


def find_table(grid: Grid, options: Options, notes: list[str]) -> Table:
    """Split a grid into headings and columns."""
    pattern = Pattern(grid.rows, options.spellings)
    start, stop = find_body(grid.rows, pattern)
    width = Counter(map(filled_width, spread(grid.rows[start:stop], 200))).most_common(1)[0][0]
    header = find_header(grid, start, grid.rows[start:stop], width)
    if not header.names:
        # A lone date or count above the data is a title.
        start = next(i for i in range(start, stop) if 2 * len(grid.rows[i]) > width or pattern.is_usual(grid.rows[i]))
    while start and _is_spoilt(grid.rows[start - 1], header, grid.rows[: start - 1], width):
        start -= 1
    body = drop_interruptions(grid, range(start, stop), pattern, header, notes)
    rows, lines, names = [grid.rows[i] for i in body], [grid.lines[i] for i in body], header.names
    stated = list(_stated(grid, start))
    if not names_time(names) and _is_wrapped(rows, stated):
        notes.append("The header counts as many points as there are cells, so the rows were joined into one channel.")
        cells = [([cell], line) for row, line in zip(rows, lines, strict=True) for cell in row if cell.strip()]
        rows, lines, names, width = [cell for cell, _ in cells], [line for _, line in cells], [], 1
    elif not names and len(rows) == 1 and width > 3:
        notes.append("The file is a single row, which was read as one channel.")
        rows, lines, width = [[cell] for cell in rows[0][:width]], lines * width, 1
    elif not names and _numbers_its_columns(rows):
        names, rows, lines = [""] * len(rows[0]), rows[1:], lines[1:]
        notes.append("The first row only counts the columns, and was taken for the header.")
    elif not names:
        notes.append("There is no header, so the columns are known by number.")
    if titles := [row for row in grid.rows[:start] if row not in header.rows and not all(map(is_missing, row))]:
        notes.append(f"Skipped {counted(len(titles), 'title row')}.")
    if footer := [row for row in grid.rows[stop:] if not all(map(is_missing, row))]:
        first = next(cell for cell in footer[0] if not is_missing(cell))
        notes.append(f"Skipped {counted(len(footer), 'row')} below the data, from {first[:30]!r} on.")
    if len(names) == width - 1 and _is_counter([row[0] for row in rows[:20]], 1):
        names = ["index", *names]  # R leaves its row numbers without a heading.
    usual_length = Counter(map(len, spread(rows, 200))).most_common(1)[0][0]
    width = len(names) or usual_length
    check_size(width, MAX_COLUMNS, "columns")
    check_size(width * len(rows), MAX_TEXT_CELLS, "cells")
    rows = _even_out(rows, lines, width, min(width, usual_length), bool(names), grid, notes)
    headings = zip(names or [""] * width, header.units + [""] * width, zip(*rows, strict=True), strict=False)
    columns = [
        part
        for name, unit, cells in headings
        for part in _components(
            Column(_heading(name), column_kind(cells, options.spellings), cells, _unit(unit)), lines
        )
    ]
    stated += _take_side_settings(columns, notes)
    mark = options.decimal or _usual_mark(columns, grid.delimiter)
    if mark == ",":
        notes.append("Numbers have decimal commas.")
    return Table(columns, np.array(lines), notes, grid.row_word, mark, read_settings(stated, mark))


def _is_spoilt(row: Row, header: Header, above: list[Row], width: int) -> bool:
    """Numbers under the header are data, even behind a spoilt first cell, which is reported later."""
    under = bool(header.rows) and header.rows[0] in above and row not in header.rows
    return (
        under
        and not is_setting(" ".join(row))
        and any(re.fullmatch(r"[-+−\d.,eE ]*\d ?", cell) for cell in row[:width])
    )


def _is_wrapped(rows: list[Row], stated: list[str]) -> bool:
    """Recognise one series that is written several values to a line, by its stated number of points."""
    count = POINTS.search("\n".join(stated))
    return count is not None and len(rows) < sum(map(filled_width, rows)) == int(count[1])


def _stated(grid: Grid, start: int) -> Iterator[str]:
    """Yield the lines above the data, and each word that stands over a number, with that number."""
    yield from (comment.text for comment in grid.comments if comment.line < grid.lines[start])
    above = grid.rows[max(0, start - 1000) : start]
    for index, row in enumerate(above):
        yield (grid.delimiter or "\t").join(row)
        keys = above[index - 1] if index else []
        if not any(map(is_number, keys)):
            yield from (f"{key}\t{cell}" for key, cell in zip(keys, row, strict=False) if is_number(cell))


def _take_side_settings(columns: list[Column], notes: list[str]) -> list[str]:
    """Mark the columns that hold settings beside the first rows of data, and return their lines."""
    length = len(columns[0].cells)
    top = min(_SIDE_ROWS, 3 * length // 4)
    short = [not "".join(column.cells[top : top + _SIDE_ROWS]).strip() for column in columns]
    lines, side = [], []
    for index, column in enumerate(columns):
        cells = [cell for cell in column.cells[:top] if cell.strip()] if short[index] else []
        if cells and not "".join(column.cells[top:]).strip():
            apart = not column.name or (index > 0 and columns[index - 1].kind == "empty")
            if (apart and "text" in map(cell_kind, cells)) or (index > 0 and columns[index - 1] in side):
                side.append(column)
            elif len(cells) == 1 and length > 4:
                lines.append(f"{column.name}\t{cells[0]}")
    if side:
        lines += map("\t".join, zip(*([column.name, *column.cells[:top]] for column in side), strict=True))
        numbers = ", ".join(str(columns.index(column) + 1) for column in side)
        notes.append(f"Settings stand beside the data, in column{'s' * (len(side) > 1)} {numbers}.")
    for column in side:
        column.kind = "settings"
    return lines


def _components(column: Column, lines: list[int]) -> list[Column]:
    """Split a column of vectors."""
    size = max(cell.count(JOINT) for cell in spread(column.cells, 25)) + 1
    if size == 1:
        return [column]
    rows = [
        cell.split(JOINT) if JOINT in cell else [cell] * size if cell_kind(cell) != "number" else []
        for cell in column.cells
    ]
    if wrong := [line for line, row in zip(lines, rows, strict=True) if len(row) != size]:
        raise ValueError(f"line {wrong[0]} lacks a vector of {size} components. Correct or delete that line.")
    return [
        Column(column.name and f"{column.name}_{number}", "number", cells, column.unit, column.name)
        for number, cells in enumerate(zip(*rows, strict=True), 1)
    ]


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
    rows: list[Row], lines: list[int], width: int, usual: int, headed: bool, grid: Grid, notes: list[str]
) -> list[Row]:
    """Give every row ``width`` cells, unless that could move a value into the wrong column."""
    short = []
    for index, row in enumerate(rows):
        if len(row) == width:
            continue
        spills = any(cell_kind(cell) not in ("empty", "text") for cell in row[width:])
        if spills or (len(row) < usual and grid.delimiter == " "):
            alike = 2 * sum(len(other) == len(row) for other in rows) > len(rows)
            if grid.delimiter == "," and spills and not any("." in cell for cell in row):
                advice = "If commas are decimal marks too, save the file with semicolons or tabs between cells."
            elif alike and headed:
                advice = f"Name every column, or give --skip-rows {lines[0] - 1} to have them numbered."
            elif spills:
                advice = f"Correct or delete that {grid.row_word}."
            else:
                advice = "Between spaces, an empty cell must be written, for example as NaN."
            raise ValueError(
                f"{grid.row_word} {lines[index]} has {counted(len(row), 'cell')} where {width} are expected. {advice}"
            )
        if len(row) < usual and grid.delimiter and filled_width(row):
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


def _sample(cells: Sequence[str]) -> list[str]:
    """Take cells from all over a column, and a few that hold a mark, however rare those are."""
    return [*spread(cells, 200), *islice((cell for cell in cells if "." in cell or "," in cell), 5)]


def _usual_mark(columns: list[Column], delimiter: str) -> str | None:
    """Return the decimal mark that the file's numbers show, or failing that, that its delimiter implies."""
    samples = [_sample(column.cells) for column in columns[:PROBED_CELLS] if column.kind == "number"]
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
