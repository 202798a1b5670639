"""Delimited text: find its delimiter, and split its lines into cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from wedmd_torch.files.cells import bare, is_number
from wedmd_torch.files.grid import JOINT, Comment, Grid, cell_kind, spread
from wedmd_torch.files.options import MAX_TEXT_CELLS, Options, check_size

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces", "": ""}
_COMMENT = re.compile(
    r"\s*(?:(?:#+(?!N/?[AV]\b|[A-Z/0]+!)|%+|//)(?![,;#%]|\t\w+\t)|[@*!]+ *(?=[A-Za-z])(?!\w+[,;\t]))\s*"
)
_RULE = re.compile(r"[-=_|+:\s]*[-=_]{5}[-=_|+:\s]*|[-|:\s]*\|\s*:?---[-|:\s]*")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [AaPp][Mm]\b)?)')
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_COMPONENT = re.compile(r"[-+]?(?:\d[\d.,]*|\.\d+|nan|inf)(?:e[-+]?\d+)?", re.IGNORECASE)
# The header is sought among so many lines.
_TOP = 1000


def holds_cells(line: str) -> bool:
    """Tell whether a line is neither blank, nor a comment, nor a rule."""
    if line[:1].isdigit():
        return True
    return bool(line.strip()) and not _COMMENT.match(line) and not (len(line) < 2000 and _RULE.fullmatch(line))


def read_grid(lines: list[str], numbers: Sequence[int], options: Options, notes: list[str]) -> Grid:
    """Split the lines of a text file, which have the given numbers, into rows of cells."""
    kept: list[str] = []
    places, remarks, delimiter = [], [], None
    for place, line in enumerate(lines[options.skip_rows :], options.skip_rows):
        if not kept and (hint := re.fullmatch(r'"?sep=(.)"?[,;]*', line, re.IGNORECASE)):
            delimiter = hint[1]
        elif holds_cells(line):
            places.append(place)
            kept.append(line)
        elif len(kept) < _TOP and (comment := _COMMENT.match(line)):
            remarks.append((numbers[place], line[comment.end() :][:100_000]))
    if not kept:
        raise ValueError("it holds no rows of numbers." if "".join(lines).strip() else "it is empty.")
    sample = _sample(kept)
    if vectors := 2 * sum(map(_holds_vector, sample)) > len(sample):
        kept = list(map(_join_vectors, kept))
        sample = _sample(kept)
    if delimiter is None:
        delimiter = _find_delimiter(kept, sample, options.decimal)
    if delimiter:
        notes.append(f"Cells are parted by {_DELIMITERS.get(delimiter, repr(delimiter))}.")
    model = _split((sample or kept)[len(sample) // 2], delimiter)
    check_size(len(model) * len(kept), MAX_TEXT_CELLS, "cells")
    starts = [numbers[place] for place in places]
    if delimiter == " ":
        rows = [_split(line, " ") if line.lstrip()[0] in "0123456789" else _split_heading(line, model) for line in kept]
        comments = [Comment(number, text, _split_heading(text, model)) for number, text in remarks[-_TOP:]]
    else:
        rows, starts = _split_all(kept, starts, delimiter)
        comments = [Comment(number, text, _split(text, delimiter)) for number, text in remarks[-_TOP:]]
    for row in rows[:_TOP]:
        if all(re.fullmatch(r"\s*'.*'\s*", cell) for cell in row):
            row[:] = map(bare, row)
    grid = Grid(rows, starts, comments, delimiter)
    if vectors:
        _open_vectors(grid, model)
    if lines[-1].strip() and len(rows) > 3 and len(rows[-1]) < min(map(len, rows[-4:-1])):
        notes.append(f"The file breaks off in line {grid.lines.pop()}, which was left out.")
        rows.pop()
    if not delimiter and 0 < places[-1] - places[len(places) > 1] + 2 - len(places) < len(places) - 2:
        notes.append("Blank lines were skipped. Where one stands for a missing sample, write NaN in it.")
    return grid


def _sample(lines: list[str]) -> list[str]:
    """Take lines of data. Settings may outnumber them, but hold fewer of the digits."""
    sample = spread(lines[len(lines) // 2 :], 60)
    counts = [len(re.findall(r"\d", line[:2000])) for line in sample]
    usual = sum(count**2 for count in counts) / max(1, sum(counts))
    return [line for line, count in zip(sample, counts, strict=True) if 3 * count > usual]


def _components(text: str) -> list[str]:
    """Return the numbers between a pair of brackets, if there are several and nothing else."""
    separator = ";" if ";" in text else r",?\s+" if re.search(r"\S\s+\S", text) else ","
    parts = [part.strip() for part in re.split(separator, text.strip())]
    return parts if len(parts) > 1 and all(_COMPONENT.fullmatch(part.partition(JOINT)[0]) for part in parts) else []


def _holds_vector(line: str) -> bool:
    # Accountants write a negative number as (1,234.5).
    return any(_components(match[1]) and not is_number(match[0]) for match in _BRACKETS.finditer(line[:2000]))


def _join_vectors(line: str) -> str:
    for _ in range(2):  # Vectors may be grouped in a further pair of brackets.
        line = _BRACKETS.sub(lambda match: JOINT.join(_components(match[1])) or match[0], line)
    return line


def _open_vectors(grid: Grid, model: list[str]) -> None:
    """Give each component a cell of its own, if the header names each. Else a name covers a whole vector."""
    width = sum(cell.count(JOINT) + 1 for cell in model)
    headings = [row for row in [*grid.rows[:_TOP], *(comment.cells for comment in grid.comments)] if len(row) == width]
    if headings := [row for row in headings if all(cell_kind(cell) == "text" for cell in row)]:
        grid.rows[:] = [[part for cell in row for part in cell.split(JOINT)] for row in grid.rows]
        for row in [*(row for row in grid.rows[:_TOP] if row in headings), *headings]:
            row[:] = [cell.strip("()") if cell.count("(") != cell.count(")") else cell for cell in row]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        plain = '"' not in line and "M" not in line and "m" not in line
        return line.split() if plain else [quoted or word for quoted, word in _WORD.findall(line)]
    if delimiter and '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter or "\x1f", skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _split_all(lines: list[str], numbers: list[int], delimiter: str) -> tuple[list[list[str]], list[int]]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter or "\x1f", skipinitialspace=True)
    rows, starts, done = [], [], 0
    try:
        for row in reader:
            # A quoted cell may hold line breaks, but a stray quote would swallow rows of data.
            swallowed = lines[done + 1 : reader.line_num]
            if any(line[:1].isdigit() and line.count(delimiter) >= len(row) - 1 for line in swallowed[:-1]):
                raise csv.Error
            rows.append(row)
            starts.append(numbers[done])
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"line {numbers[done]} opens a quote that it does not close, or holds an overlong cell. Correct that line."
        ) from None
    return rows, starts


def _split_heading(line: str, model: list[str]) -> list[str]:
    """Split a line at spaces. Names may hold spaces too: find a reading as wide as the data row ``model``."""
    line = re.sub(r'^\((".*")\)\s*$', r"\1", line)
    words = _split(line, " ")
    if not words or cell_kind(words[0]) != "text":
        return words
    readings = [words, re.split(r"\s{2,}", line.strip()), re.findall(r"\S+(?: [(\[].*?[)\]]| / \S+)?", line)]
    kinds = list(map(cell_kind, model[:3]))
    if "clock" in kinds[1:]:
        # One name stands over a date and its time of day.
        at = kinds.index("clock", 1)
        readings += [[*reading[:at], "", *reading[at:]] for reading in readings]
    return next((reading for reading in readings if len(reading) == len(model)), words)


def _find_delimiter(lines: list[str], sample: list[str], decimal: str | None) -> str:
    """Take the delimiter that turns the largest share of the cells into numbers and dates."""
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [_split(line[:2000], delimiter) for line in sample]
        if delimiter and 2 * sum(len(row) > 1 for row in rows) < len(rows):
            continue
        kinds = Counter(cell_kind(cell) for row in rows for cell in row[:20])
        scores[delimiter] = 1 - kinds["text"] / max(1, kinds.total())
    best = max(scores.values())
    # Tabs, semicolons and bars are hardly ever inside a cell, so they win beside columns of words.
    delimiter = next(d for d, score in scores.items() if score >= (best / 2 if d in ("\t", ";", "|") else best))
    if delimiter == "," and sample and all(map(is_number, sample)):
        return _comma_or_nothing(lines, sample, decimal)
    return delimiter


def _comma_or_nothing(lines: list[str], sample: list[str], decimal: str | None) -> str:
    """Decide whether ``12,5`` is two whole numbers or one with a decimal comma."""
    header = next(
        (line for line in lines[:200][::-1] if re.search(r"[^\W\d_eE]", line) and cell_kind(line) == "text"),
        None,
    )
    if header is not None and len(_split(header, ",")) > 1:
        return ","
    if decimal:
        return "" if decimal == "," else ","
    if any(re.match(r"\s*-0,|.*,0\d", line) for line in spread(lines, 500)):
        return ""
    first = [int(match[0]) for line in sample if (match := re.match(r"\s*-?\d+", line))]
    counts_up = all(a < b for a, b in pairwise(first))
    if counts_up == (header is None):
        return "," if counts_up else ""
    raise ValueError(
        f"{sample[0].strip()!r} could be two whole numbers or one with a decimal comma. "
        "Give --decimal . for two columns, or --decimal , for one."
    )
