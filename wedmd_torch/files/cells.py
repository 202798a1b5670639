"""Numbers as people write them: decimal commas, grouped digits, units, and the spellings of empty."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

MISSING = frozenset(
    [
        *["", "-", "--", "---", "----", "–", "—", "−", ".", "..", "...", "…", "?", "*", "**", "***", "/"],
        *["na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "nat", "n/d", "nd"],
        *["n.d.", "null", "(null)", "none", "nil", "missing", "empty", "(blank)", "no data", "nodata"],
        *["\\n", "k.a.", "#nv", "#div/0!", "#value!", "#num!", "#null!", "#ref!", "1.#qnan", "-1.#ind"],
        "-nan(ind)",
    ]
)
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
_PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_UNIT = r"(?:[%‰$€£¥]|(?:°|[^\W\d_])[^\W\d_]{0,4}(?:/[^\W\d_]{1,3}[23]?)?)"
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<currency>[$€£¥]?) ?(?P<inner_sign>-?)"
    r"(?P<digits>\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?|\d[\d.,]*|[.,]\d+)(?P<exponent>[eEdD][+-]?\d+)?"
    rf"(?P<last_sign>-?) ?(?P<unit>{_UNIT})?"
)
_DIGITS = {
    ".": re.compile(r"(?:[1-9]\d{0,2}(?:,\d\d)*(?:,\d{3})+|\d*)(?:\.\d*)?"),
    ",": re.compile(r"(?:[1-9]\d{0,2}(?:\.\d{3})+|\d*)(?:,\d*)?"),
}


class CellError(ValueError):
    """A cell that cannot be read. ``row`` is its index in the column."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row


def bare(cell: str) -> str:
    """Strip what a spreadsheet adds to keep a cell as text: ``'1.5`` or ``="1.5"``."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].strip()
    return cell.strip("'").strip()


def is_missing(cell: str, extra: Collection[str] = ()) -> bool:
    """Tell whether a cell spells "no value"."""
    cell = bare(cell).lower()
    return cell in MISSING or cell in extra or (bool(extra) and not cell.isdigit() and printable(cell) in extra)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return bool(possible_marks(cell)) or cell.strip().lower().lstrip("+-") in ("inf", "infinity")


def possible_marks(cell: str) -> set[str]:
    """Return the decimal marks under which a cell is a number: both for ``12`` and for ``1,234``."""
    parts = _parts(cell)
    return {mark for mark, digits in _DIGITS.items() if parts and digits.fullmatch(parts[1])}


def parse_numbers(
    cells: Sequence[str], mark: str | None, usual_mark: str | None, missing: Collection[str]
) -> tuple[np.ndarray, str]:
    """Read a column of text as float64, with NaN for empty cells, and return the unit that they carry.

    Args:
        cells: The column.
        mark: The decimal mark, if the user gave it.
        usual_mark: The mark that the rest of the file shows. It settles a column that could have either.
        missing: Further spellings of empty, in lower case.
    """
    plain = _parse_plain(cells, mark, usual_mark, missing)
    if plain is not None:
        return plain, ""
    words = [bare(cell).lower() for cell in cells]
    if all(word in _SWITCH or word in MISSING for word in words):
        return np.array([_SWITCH.get(word, np.nan) for word in words]), ""
    rows, parts = [], []
    for row, cell in enumerate(cells):
        if not is_missing(cell, missing):
            found = _parts(cell)
            if found is None:
                raise CellError(row, f"is not a number. {_way_out(cells[row:], missing)}")
            rows.append(row)
            parts.append(found)
    unit = parts[0][3] if parts else ""
    for row, part in zip(rows, parts, strict=True):
        if part[3] != unit:
            first = cells[rows[0]].strip()
            raise CellError(row, f"does not carry the same unit as {first!r}. Give the column one unit")
    mark = _choose_mark(rows, [part[1] for part in parts], mark, usual_mark)
    plain_digits = str.maketrans({"," if mark == "." else ".": None, mark: "."})
    values = np.full(len(cells), np.nan)
    values[rows] = [float(sign + digits.translate(plain_digits) + power) for sign, digits, power, _ in parts]
    return values, unit


def _way_out(cells: Sequence[str], missing: Collection[str]) -> str:
    """Name every word of the column at once, so that the advice need be followed only once."""
    odd = (cell for cell in dict.fromkeys(cells) if not (is_missing(cell, missing) or _parts(cell)))
    words = list(dict.fromkeys(bare(cell) for cell in islice(odd, 20)))
    if len(words) > 5:
        return "The column holds many such cells. Correct them, or leave it out by naming others with --columns"
    return "If it means no value, give " + " ".join(f"--missing={quoted(word)}" for word in words)


def printable(text: str) -> str:
    """Drop the control characters that could steer a terminal, and tidy the spaces."""
    text = re.sub(r"\x1b\[[0-9;]*[A-Za-z]", "", unicodedata.normalize("NFC", text))
    return " ".join("".join(c for c in text if c.isprintable() or c.isspace()).split())


def quoted(word: str) -> str:
    """Spell a word in quotes, as a shell needs it."""
    return "'" + printable(word).replace("'", "'\"'\"'") + "'"


def _parse_plain(
    cells: Sequence[str], mark: str | None, usual_mark: str | None, missing: Collection[str]
) -> np.ndarray | None:
    """Convert the common column, with one decimal mark and nothing else, at the speed of ``float``."""
    text = "\n".join(cells)
    own = {mark for cell in cells[:200] if len(marks := possible_marks(cell)) == 1 for mark in marks}
    mark = mark or (own.pop() if len(own) == 1 else usual_mark)
    if "_" in text or any(sign in text for sign in ".," if sign != mark):
        return None
    if mark == ",":
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        return np.array(
            ["nan" if (low := cell.strip().lower()) in MISSING or low in missing else low for cell in cells],
            dtype=float,
        )
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def _parts(cell: str) -> tuple[str, str, str, str] | None:
    """Split a number into sign, digits with their marks, exponent and unit."""
    cell = bare(cell if cell.isascii() else _narrow(cell))
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    match = _NUMBER.fullmatch(cell) if len(cell) < 400 else None
    if match is None:
        return None
    sign = "-" if "-" in match["sign"] + match["inner_sign"] + match["last_sign"] else ""
    exponent = "e" + match["exponent"][1:] if match["exponent"] else ""
    digits = match["digits"].replace(" ", "").replace("'", "")
    return sign, digits, exponent, match["currency"] + (match["unit"] or "")


def _narrow(cell: str) -> str:
    """Turn full-width digits and typographic signs into ASCII."""
    wide = unicodedata.east_asian_width
    return "".join(unicodedata.normalize("NFKC", c) if wide(c) == "F" else c for c in cell).translate(_PLAIN_SIGNS)


def _choose_mark(rows: list[int], digits: list[str], mark: str | None, usual_mark: str | None) -> str:
    misfit = {
        candidate: next((i for i, text in enumerate(digits) if not _DIGITS[candidate].fullmatch(text)), None)
        for candidate in (mark or ".,")
    }
    fitting = [candidate for candidate, index in misfit.items() if index is None]
    if not fitting:
        row = rows[max(index for index in misfit.values() if index is not None)]
        cause = f"--decimal {mark}" if mark else "the decimal mark of the cells above it"
        raise CellError(row, f"does not agree with {cause}. Write the whole column with one decimal mark")
    marked = next((i for i, text in enumerate(digits) if not text.isdigit()), None)
    if len(fitting) == 1 or marked is None:
        return fitting[0]
    if usual_mark is None:
        raise CellError(
            rows[marked],
            "could hold a decimal mark or a thousands separator. Give --decimal . or --decimal ,",
        )
    return usual_mark
