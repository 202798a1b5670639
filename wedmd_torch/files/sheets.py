"""Excel workbooks. Cells become text, so that a sheet is laid out and read like a CSV file."""

from __future__ import annotations

import re
import warnings
from datetime import timedelta
from typing import IO, Any

from wedmd_torch.files.grid import Grid, cell_kind
from wedmd_torch.files.options import MAX_SHEET_CELLS, Options, check_size
from wedmd_torch.files.table import fold, shortened


def read_sheet(file: IO[bytes], options: Options, notes: list[str]) -> Grid:
    """Read the chosen worksheet, or the only one that holds numbers. Formulas give their stored values."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheet = _choose(book.worksheets, options.sheet)
        notes.append(f"Read the sheet {sheet.title!r}.")
        grid, cells = Grid([], [], row_word="row"), 0
        sheet.reset_dimensions()  # Some writers state a wrong size, and rows past it would be lost.
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            cells += len(row) or 1
            check_size(cells, MAX_SHEET_CELLS, "cells or more")
            if number > options.skip_rows and any(value is not None for value in row):
                grid.rows.append([_as_text(value) for value in row])
                grid.lines.append(number)
    width = max(map(len, grid.rows), default=0)
    check_size(width * len(grid.rows), MAX_SHEET_CELLS, "cells")
    grid.rows = [row + [""] * (width - len(row)) for row in grid.rows]
    return grid


def _choose(sheets: list[Any], choice: str | int | None) -> Any:
    titles = shortened([repr(sheet.title) for sheet in sheets], 12)
    if choice is not None:
        named = [sheet for sheet in sheets if fold(sheet.title) == fold(str(choice))]
        numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == str(choice)]
        if not named + numbered:
            raise ValueError(f"there is no sheet {choice!r}. The sheets are {titles}.")
        return (named + numbered)[0]
    counts = [_rows_with_numbers(sheet) if sheet.sheet_state == "visible" else 0 for sheet in sheets]
    # A cover sheet has a few numbers too.
    tables = [sheet for sheet, count in zip(sheets, counts, strict=True) if count >= min(10, max(counts))]
    if len(tables) > 1 and max(counts):
        titles = shortened([repr(sheet.title) for sheet in tables], 12)
        raise ValueError(f"several sheets hold numbers: {titles}. Choose one with --sheet.")
    return tables[0]


def _rows_with_numbers(sheet: Any) -> int:
    rows = sheet.iter_rows(max_row=200, max_col=40, values_only=True)
    return sum(any(cell_kind(_as_text(value)) == "number" for value in row) for row in rows)


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    text = str(value)
    # With a fourth decimal, 1.234 cannot be mistaken for a grouped thousand.
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text
