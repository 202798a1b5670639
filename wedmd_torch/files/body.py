"""Tell the rows of data from titles, remarks and footers, by the kinds of cell that most rows hold."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import groupby

from wedmd_torch.files.cells import is_missing
from wedmd_torch.files.grid import PROBED_CELLS, Grid, Row, cell_kind, filled_width, is_worded, spread
from wedmd_torch.files.headings import Header, names_time
from wedmd_torch.files.table import counted

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std|stdev|count):?")


class Pattern:
    """The usual row of data: the positions of its ``labels``, and of its ``values`` with their kinds."""

    def __init__(self, rows: Sequence[Row], missing: Collection[str]) -> None:
        self.missing = missing
        groups: dict[tuple[int, ...], list[list[str]]] = {}
        for kinds in map(self.kinds, spread(rows, 200)):
            if set(kinds) - {"empty", "text"}:
                groups.setdefault(tuple(i for i, kind in enumerate(kinds) if kind == "text"), []).append(kinds)
        if not groups:
            raise ValueError("it holds no rows of numbers.")
        found = {
            labels: Counter(
                (i, kind) for kinds in group for i, kind in enumerate(kinds) if kind not in ("empty", "text")
            )
            for labels, group in groups.items()
        }
        # Settings may fill more rows than the data do, but they hold fewer values and more words.
        self.labels = max(found, key=lambda labels: found[labels].total() / (1 + len(labels)))
        counts = found[self.labels]
        self.values = dict(sorted(place for place, count in counts.items() if 2 * count >= max(counts.values())))
        self.length = Counter(map(len, groups[self.labels])).most_common(1)[0][0]

    def kinds(self, row: Row) -> list[str]:
        """Return the kinds of the first cells."""
        return ["empty" if is_missing(cell, self.missing) else cell_kind(cell) for cell in row[:PROBED_CELLS]]

    def is_blank(self, row: Row) -> bool:
        """Tell whether a row holds nothing, or nothing but its labels."""
        return all(kind == "empty" or i in self.labels for i, kind in enumerate(self.kinds(row)))

    def is_data(self, row: Row, beside_text: bool = False) -> bool:
        """Tell whether a row starts with a value. If allowed, all values may instead stand beside settings."""
        kinds = dict(enumerate(self.kinds(row)))
        if beside_text and all(kinds.get(i) == kind for i, kind in self.values.items()):
            return True
        # A format such as 20d, over dates, looks like a number with a unit.
        if any(kind == "date" and kinds.get(i) == "number" and row[i][-1].isalpha() for i, kind in self.values.items()):
            return False
        return next((kind for i, kind in kinds.items() if i not in self.labels and kind != "empty"), "text") != "text"

    def is_clean(self, row: Row) -> bool:
        """Tell whether a row is data without any stray text."""
        return self.is_data(row) and all(i in self.labels for i, kind in enumerate(self.kinds(row)) if kind == "text")

    def is_usual(self, row: Row) -> bool:
        """Tell whether a row is clean, and holds most of the values."""
        present = sum(self.values.get(i) == kind for i, kind in enumerate(self.kinds(row)))
        fits = min(filled_width(row), PROBED_CELLS) <= self.length
        return fits and 2 * present > len(self.values) and self.is_clean(row)


def find_body(rows: list[Row], pattern: Pattern) -> tuple[int, int]:
    """Return the first row of data, and the one past the last."""

    def is_title(index: int) -> bool:
        """Recognise one row of values, such as a date and a rate, that a new header follows."""
        for row in rows[index + 1 : index + 12]:
            if pattern.is_usual(row):
                return False
            words = {cell.strip() for cell in row if not is_missing(cell)}
            if is_worded(row) and len(words) >= max(2, len(pattern.values)) and row not in rows[:index]:
                return len(row) <= pattern.length + 1 or pattern.length == PROBED_CELLS
        return False

    def reach(index: int, way: int) -> int:
        """Follow the data from a usual row: over empty rows, and over a remark that has data beyond it."""
        at = index + way
        while 0 <= at < len(rows):
            if pattern.is_data(rows[at], beside_text=way < 0):
                index = at
            elif not pattern.is_blank(rows[at]) or (is_worded(rows[at]) and way < 0):
                beyond = rows[at + 1 : at + 4] if way > 0 else rows[max(0, at - 3) : at]
                if len(beyond) < 3 or not all(len(row) == len(rows[index]) and pattern.is_clean(row) for row in beyond):
                    break
            at += way
        return index

    everywhere = range(len(rows))
    first = next((i for i in everywhere if pattern.is_usual(rows[i]) and not is_title(i)), None)
    first = next((i for i in everywhere if pattern.is_data(rows[i])), None) if first is None else first
    if first is None:
        raise ValueError("it holds no rows of numbers.")
    last = reach(next((i for i in reversed(everywhere[first:]) if pattern.is_usual(rows[i])), first), 1)

    def summaries(row: Row) -> list[int]:
        return [i for i in pattern.labels if i < len(row) and _SUMMARY.fullmatch(row[i].strip().lower())]

    # A total fits the pattern if the word stands in a column of labels.
    while last > first and set(summaries(rows[last])) - {i for row in rows[first : first + 5] for i in summaries(row)}:
        last -= 1
    return reach(first, -1), last + 1


def drop_interruptions(grid: Grid, body: range, pattern: Pattern, header: Header, notes: list[str]) -> list[int]:
    """Return the rows of ``body`` without repeated headers and remarks, up to the start of another table."""
    rows, at = grid.rows, min(pattern.values)

    def is_odd(index: int) -> bool:
        row = rows[index]
        if at < len(row) and row[at].lstrip(" -+")[:1].isdigit():
            return False
        return row in header.rows or not (pattern.is_data(row, beside_text=True) or pattern.is_blank(row))

    def is_remark(row: Row) -> bool:
        # A word in a row of full length may stand for a value that is missing.
        alone = len(row) != pattern.length if grid.delimiter == " " else filled_width(row) == 1
        return alone and is_worded(row) and (len(row) != pattern.length or len(row) > 2)

    def is_other_header(row: Row, following: Row) -> bool:
        fits = is_worded(row) and filled_width(row) == filled_width(following) > 1
        return fits and (names_time(row) or filled_width(row) != filled_width(rows[kept[0]]))

    kept: list[int] = []
    repeated: list[int] = []
    remarks: list[int] = []
    for odd, run in groupby(body, is_odd):
        group = list(run)
        if not odd or not kept or group[-1] + 1 == body.stop:
            kept += group
        elif header.rows and header.rows[0] in [rows[i] for i in group]:
            repeated += group
        elif other := [i for i in group if is_other_header(rows[i], rows[group[-1] + 1])]:
            place, flag = f"{grid.row_word} {grid.lines[other[0]]}", f"--skip-rows {grid.lines[group[0]] - 1}"
            if 2 * len(kept) < len(body):
                raise ValueError(f"{place} starts another table. Give {flag} to read that one, or split the file.")
            notes.append(f"Left out another table, from {place} on. To read it, give {flag}.")
            break
        else:
            for index in group:
                (remarks if is_remark(rows[index]) else kept).append(index)
    if repeated:
        notes.append(f"Skipped {counted(len(repeated), 'repeated header row')}.")
    if remarks:
        place = f"{grid.row_word} {grid.lines[remarks[0]]}"
        notes.append(f"Skipped {counted(len(remarks), 'remark')} among the data, first in {place}.")
    return kept
