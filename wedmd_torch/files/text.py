"""Delimited text: find its encoding and its delimiter, and split it into cells."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from itertools import pairwise

from wedmd_torch.files.cells import is_number
from wedmd_torch.files.layout import Grid, cell_kind, spread
from wedmd_torch.files.options import MAX_TEXT_CELLS, Options, check_size

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces", "": ""}
_COMMENT = re.compile(r"\s*(?:#+(?!N/?[AV]\b|[A-Z/0]+!)|%+|//)(?![,;#%]|\t\w+\t)\s*")
_RULE = re.compile(r"[-=_|+:\s]*[-=_]{5}[-=_|+:\s]*|[-|:\s]*\|\s*:?---[-|:\s]*")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [AaPp][Mm]\b)?)')


def read_grid(data: bytes, options: Options, notes: list[str]) -> Grid:
    """Split the bytes of a text file into rows of cells."""
    text = _decode(data, options.encoding, notes)
    check_size(max(text.count(sign) for sign in "\t;|\n\r"), MAX_TEXT_CELLS, "cells")
    lines = re.split(r"\r*\n\r?(?!\n)|\r*\n|[\r\x85\u2028\u2029]", text)
    kept: list[str] = []
    numbers, comments, delimiter = [], [], None
    for number, line in enumerate(lines[options.skip_rows :], options.skip_rows + 1):
        if line[:1].isdigit():
            pass
        elif not kept and (hint := re.fullmatch(r'"?sep=(.)"?[,;]*', line, re.IGNORECASE)):
            delimiter = hint[1]
            continue
        elif comment := _COMMENT.match(line):
            if len(kept) < 5:
                comments.append(line[comment.end() :])
            continue
        elif not line.strip() or (len(line) < 2000 and _RULE.fullmatch(line)):
            continue
        numbers.append(number)
        kept.append(line)
    if not kept:
        raise ValueError("it is empty." if not text.strip() else "it holds no rows of numbers.")
    if delimiter is None:
        delimiter = _find_delimiter(kept, options.decimal)
    if delimiter == ",":
        check_size(text.count(","), MAX_TEXT_CELLS, "cells")
    if delimiter:
        notes.append(f"Cells are parted by {_DELIMITERS.get(delimiter, repr(delimiter))}.")
    if delimiter == " ":
        model = _split(spread(kept, 2)[-1 if len(kept) < 4 else 1], " ")
        check_size(len(model) * len(kept), MAX_TEXT_CELLS, "cells")
        rows = [_split_heading(line, model) if i < 200 else _split(line, " ") for i, line in enumerate(kept)]
        grid = Grid(rows, numbers, [_split_heading(line, model) for line in comments], " ")
    else:
        grid = Grid(*_split_all(kept, numbers, delimiter), [_split(c, delimiter) for c in comments], delimiter)
    rows = grid.rows
    if lines[-1].strip() and len(rows) > 3 and len(rows[-1]) < min(map(len, rows[-4:-1])):
        notes.append(f"The file breaks off in line {grid.lines.pop()}, which was left out.")
        rows.pop()
    if not delimiter and 0 < numbers[-1] - numbers[len(numbers) > 1] + 2 - len(numbers) < len(numbers) - 2:
        notes.append("Blank lines were skipped. Where one stands for a missing sample, write NaN in it.")
    return grid


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    head = data[:4000].rstrip(b"\0")
    if encoding is None and 3 * head.count(0) > len(head) > 0:
        # Digits leave every other byte of UTF-16 zero, and three in four of UTF-32.
        bits = 32 if 3 * head.count(0) > 2 * len(head) else 16
        encoding = f"utf-{bits}-{'le' if head[:: bits // 8].count(0) < len(head) / bits * 4 else 'be'}"
    try:
        text = data.decode(encoding or "utf-8")
        if encoding not in (None, "utf-8"):
            notes.append(f"The text is {encoding}.")
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"it is not valid {encoding} ({error}). Save it again as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        notes.append("The text is not UTF-8, and was read as cp1252. If names look wrong, give --encoding.")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text or len(re.findall(r"[\x01-\x08\x0e-\x1a]", text[:4000])) > 20:
        raise ValueError("it is neither text nor an xlsx, npy, npz or mat file. Export it as CSV.")
    return text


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
            f"line {numbers[done]} opens a quote that it does not close, or holds an overlong cell."
        ) from None
    return rows, starts


def _split_heading(line: str, model: list[str]) -> list[str]:
    """Split a line at spaces. Names may hold spaces too: find a reading as wide as the data row ``model``."""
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


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Take the delimiter that turns the largest share of the cells into numbers and dates."""
    sample = [line for line in spread(lines[len(lines) // 2 :], 60) if re.search(r"\d", line)]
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
