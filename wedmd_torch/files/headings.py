"""Find the names and units of the columns: in rows above the data, in a commented row, or in a legend."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from wedmd_torch.files.cells import is_missing, is_number
from wedmd_torch.files.clock import time_unit
from wedmd_torch.files.grid import PROBED_CELLS, Grid, Row, is_worded, spread
from wedmd_torch.files.settings import is_setting
from wedmd_torch.files.stamps import TIME_NAME
from wedmd_torch.files.table import stem

_SYMBOL = r"[kmcµμun]?(?:m|g|s|v|a|n|w|j|l|k|t|pa|hz|rad|bar|mol|wh|ah|ohm)(?:\^?-?[²³123])?"
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%‰°$€£#].{0,3}|ts|rn|utc|gmt|units?|deg(?:rees?)?[ _.]?\w{0,5}|(?:milli)?(?:volt|amp|ampere)s?|"
    r"pp[mb]|rpm|psi|psu|db|counts?|a\.u\.|percent|celsius|kelvin|(?:yy|dd|hh|mm)[ymdhs\W]+|met(?:er|re)s?|hpa|"
    rf"{_SYMBOL}(?:[ *·]{_SYMBOL})*|(?:{_SYMBOL}|1|deg|°)/[\w^²³/]{{1,8}}"
)
_FIELDS = re.compile(
    r'(?:^[!\s]*(?:fields|columns|labels|names|variables|channel ?titles?)\b[\s:=]*|"columns?": *\[)([^\]]+)', re.I
)
_LEGEND = re.compile(
    r"\s*(?:s|name|col|column|field|channel)?[ _]?\[?(\d+)(?:\s+legend\s|\]?\s*[:=)]|\.\s)\s*(.+)", re.I
)
_AXIS = re.compile(r'\b([xy])[ _]?(?:axis)?\s*label[\s:=]+"?([^"]+)', re.I)


@dataclass
class Header:
    """The ``names`` and ``units``, either of which may be empty, and the ``rows`` of the grid that gave them."""

    names: Row = field(default_factory=list)
    units: Row = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)


def find_header(grid: Grid, start: int, rows: Sequence[Row], width: int) -> Header:
    """Look above ``grid.rows[start]`` for the headings of ``rows``, which are mostly ``width`` cells wide."""
    above = [row for row in grid.rows[:start] if not all(map(is_missing, row))]
    comments = [comment for comment in grid.comments if comment.line < grid.lines[start]]
    used = [i for i in range(width) if any(row[i].strip() for row in spread(rows, 20) if i < len(row))]
    joined = (grid.delimiter or "\t").join
    listed = _listed([comment.text for comment in comments] + list(map(joined, above)), width)

    def could_be_header(index: int) -> bool:
        row = above[index]
        if listed and _LEGEND.match(joined(row)):
            return False
        if _gives_value(row[:width], grid.delimiter) or (index and _is_entry(row) and _is_entry(above[index - 1])):
            return False
        if grid.delimiter == " ":
            fits = len(row) == width or (len(row) == width - 1 > 1 and rows[0][0].strip('"') == "1")
            # Any sentence may have as many words as there are columns.
            return fits and (index + 4 >= len(above) or names_time(row))
        count = sum(bool(cell.strip()) for cell in row)
        # Unquoted decimal commas double the cells under a header: it must be seen, for that to be refused.
        if grid.delimiter == "," and row is above[-1] and count > 1 and not any(map(is_number, row)):
            return True
        return 2 * count > len(used) or (len(row) >= width and not row[0].strip() and count >= len(used) - 1)

    candidates = list(filter(could_be_header, range(len(above))))
    header = _choose(above, candidates, used) if candidates else None
    if header and (names_time(header.names) or (width > 1 and candidates[-1] + 1 == len(above))):
        return header
    if listed:
        return listed
    commented = [c.cells for c in comments if len(c.cells) == width and not _gives_value(c.cells, grid.delimiter)]
    if commented and not (header and not any(map(names_time, commented))):
        return _choose(commented, list(range(len(commented))), used)
    return header or Header()


def names_time(row: Row) -> bool:
    """Tell whether a row has a heading such as ``time`` or ``date``. A unit such as ``seconds`` is none."""
    return any(TIME_NAME.fullmatch(stem(cell)) and not _is_unit(cell) for cell in row[:PROBED_CELLS] if cell != "T")


def _gives_value(row: Row, delimiter: str) -> bool:
    """Tell a row of settings from a header, in which a name such as ``u (x = 1)`` may look like one."""
    if delimiter == " ":
        return is_setting(" ".join(row)) and ("=" in row or not names_time(row))
    cells = [cell for cell in row[:PROBED_CELLS] if cell.strip()]
    return all(map(is_setting, cells)) or (len(cells) > 1 and is_number(cells[1]) and is_setting("\t".join(cells[:2])))


def _is_entry(row: Row) -> bool:
    """Recognise a key with its number, such as ``Gain,5``."""
    return len(row) > 1 and is_number(row[1]) and not names_time(row[:1])


def _choose(above: list[Row], candidates: list[int], used: list[int]) -> Header:
    """Tell the row of names from the titles above it and the rows that describe the columns below it."""
    width = used[-1] + 1 if used else 0
    near = [i for i in candidates if i >= candidates[-1] - 3]
    worded = [i for i in near if is_worded(above[i][:width])]
    timed = [i for i in near if names_time(above[i]) and (i in worded or i == near[-1])]
    index = timed[-1] if timed else worded[-1] if worded and worded[-1] >= near[-1] - 1 else near[-1]
    if not timed:
        pairs = [i for i in near if i + 1 < len(above) and _share_of_units(above[i + 1][:width]) >= 0.5]
        # Some loggers put a third row, such as "Avg", under names and units.
        ends = (i for i in pairs if all(j not in near or not above[j][0].strip() for j in range(i + 2, len(above))))
        index = next(ends, index)
    header, below = Header(above[index], [], [above[index]]), above[index + 1 : index + 4]
    units = next((row for row in below if _share_of_units(row[:width]) >= 0.5), [])
    for other in [*below[:1], *above[max(0, index - 1) : index]]:
        top, bottom = (header.names, other) if other in below else (other, header.names)
        if other is not units and (names := _joined(header.names, top, bottom, used)):
            header.names = names
            header.rows.append(other)
            break
    # Under the names, a full row of words gives their units, known or not.
    if not units and timed and below and below[0] not in header.rows and is_worded(below[0][:width]):
        units = below[0] if below[0][0].strip() or any(map(_is_unit, below[0])) else []
    header.units = units
    header.rows += [units] * bool(units)
    return header


def _joined(names: Row, top: Row, bottom: Row, used: list[int]) -> Row:
    """Join two rows of headings, such as markers over X, Y and Z, if ``names`` alone repeat or are lacking."""

    def are_distinct(row: Row) -> bool:
        cells = [row[i].strip() if i < len(row) else "" for i in used]
        return len(set(cells)) == len(cells) and all(cells[1:])

    if are_distinct(names) or not (is_worded(top) and is_worded(bottom)):
        return []
    size = max(len(top), len(bottom))
    top, bottom = ([cell.strip() for cell in row] + [""] * (size - len(row)) for row in (top, bottom))
    groups = [top[at] for at in accumulate((i * bool(cell) for i, cell in enumerate(top)), max)]
    joined = [
        below if names_time([below]) else f"{group} {below}".strip() if below else own
        for own, group, below in zip(top, groups, bottom, strict=True)
    ]
    return joined if are_distinct(joined) else []


def _is_unit(cell: str) -> bool:
    cell = cell.strip().lower()
    # "y" and "t" head a column far more often than they mean years and teslas.
    return cell not in ("y", "t") and bool(_UNIT.fullmatch(cell) or time_unit(cell))


def _share_of_units(row: Row) -> float:
    """Return 1 if all cells are units or the first is one of time. Else count those that can hardly be names."""
    cells = [cell.strip().lower() for cell in row[:PROBED_CELLS] if not is_missing(cell)]
    if not cells or names_time(row):
        return 0
    if cells[0] in ("s", "sec", "ms", "min", "h", "yr") or cells[0][0] in "([" or all(map(_is_unit, cells)):
        return 1
    units = list(filter(_is_unit, cells))
    repeat = len(set(units)) < len(units)
    return sum(repeat or bool(re.search(r"[^a-z\d]|volt|amp|deg|cels|kelv|hpa|utc", cell)) for cell in units) / len(
        cells
    )


def _listed(lines: list[str], width: int) -> Header | None:
    """Read a list of fields in one line, or a legend with a numbered line for each column."""
    for match in filter(None, map(_FIELDS.search, reversed(lines))):
        text = match[1].strip(" ,;\t")
        names = re.findall(r'"([^"]*)"', text) or re.split(r"\s*[,;\t]\s*" if re.search("[,;\t]", text) else " +", text)
        # A list of channels leaves out the time.
        names = [""] * (match[0].lower().startswith("channel") and len(names) < width) + names
        if len(names) == width and is_worded(names):
            return Header(names)
    axes = {match[1].lower(): match[2] for match in map(_AXIS.search, lines) if match}
    entries = {int(match[1]): match[2].strip(' ,;\t"') for match in map(_LEGEND.match, lines) if match}
    legend = [entries[number] for number in sorted(entries)]
    if "x" in axes and len(legend) != width:
        others = legend if len(legend) == width - 1 else [axes.get("y", "") * (width == 2)] * (width - 1)
        return Header([axes["x"], *others])
    if len(legend) != width or max(entries) > width or not is_worded(legend):
        return None
    # "t068: temperature [deg C]" holds a name, a description and a unit.
    units = ["".join(re.findall(r": .*\[(.*)\]", entry)) for entry in legend]
    return Header([entry.partition(": ")[0] for entry in legend], units)
