"""Rows of cells as text, before anything is known of their layout."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeVar

from wedmd_torch.files.cells import is_missing, is_number
from wedmd_torch.files.dates import date_kind

T = TypeVar("T")
Row = list[str]

# The first cells of a row are enough to tell a heading from data.
PROBED_CELLS = 40
# It joins the components of a vector, so that they stay one cell under one heading.
JOINT = "\ue000"


class Comment(NamedTuple):
    """A commented line without its mark, also split like a row: it may be the header."""

    line: int
    text: str
    cells: Row


@dataclass
class Grid:
    """The rows of a text file or a worksheet.

    Attributes:
        rows: Cells as text. Blank lines are not among them.
        lines: Where each row stands in the file, counted from 1.
        comments: The commented lines near the top.
        delimiter: What parted the cells: a character, a space for any white space, or empty.
    """

    rows: list[Row]
    lines: list[int]
    comments: list[Comment] = field(default_factory=list)
    delimiter: str = ""
    row_word: str = "line"


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """Return empty, number, date, clock or text."""
    if is_missing(cell):
        return "empty"
    return "number" if JOINT in cell or is_number(cell) else date_kind(cell) or "text"


def column_kind(cells: Sequence[str], missing: Collection[str] = ()) -> str:
    """Return the kind of most cells that are not empty."""
    known = [cell for cell in spread(cells, 25) if not is_missing(cell, missing)]
    known = known or [cell for cell in dict.fromkeys(cells) if not is_missing(cell, missing)][:25]
    kinds = Counter(map(cell_kind, known))
    # A column with some numbers is one of numbers, so that its other cells are reported, not passed over.
    values = [kind for kind, count in kinds.most_common() if kind != "text" and 4 * count >= len(known)]
    return values[0] if values else "text" if known else "empty"


def spread(items: Sequence[T], count: int) -> Sequence[T]:
    """Return about ``count`` items, evenly taken."""
    return items[:: max(1, len(items) // count)]


def filled_width(row: Row) -> int:
    """Count the cells up to the last one that is not blank."""
    return next((length for length in range(len(row), 0, -1) if row[length - 1].strip()), 0)


def is_worded(row: Row) -> bool:
    """Tell whether a row holds words, and no number or date."""
    return set(map(cell_kind, row[:PROBED_CELLS])) - {"empty"} == {"text"}
