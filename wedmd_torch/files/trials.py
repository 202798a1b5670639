"""Tell the trajectories of one table apart by a column of labels."""

from __future__ import annotations

import re

import numpy as np

from wedmd_torch.files.options import Options, is_none
from wedmd_torch.files.stamps import Stamps
from wedmd_torch.files.table import Column, Table, counted, fold, shortened

TRAJECTORY_NAME = re.compile(r"(?:trajectory|traj|trial|run|episode|experiment)(?:[ _]?(?:id|no|number))?")


def find_labels(table: Table, taken: list[Column], options: Options) -> Column | None:
    """Return the column of labels that the user, the format or its name gives."""
    if options.trajectory is not None and not is_none(options.trajectory):
        chosen = table.choose(options.trajectory, "--trajectory")
        if len(chosen) != 1:
            raise ValueError("--trajectory takes one column.")
        return chosen[0]
    if table.trajectory is not None or options.trajectory is not None:
        return table.trajectory
    for column in table.columns:
        if column in taken or column.kind == "empty" or not TRAJECTORY_NAME.fullmatch(column.stem):
            continue
        if 2 * len(_distinct(column)[0]) <= len(column.cells):
            table.notes.append(f"{column.name!r} tells trajectories apart. If not, give --trajectory none.")
            return column
    return None


def group_rows(table: Table, labels: Column | None) -> dict[str, np.ndarray]:
    """Return the rows of each label, in the order of the file."""
    if labels is None:
        return {"": np.arange(len(table.lines), dtype=np.int32)}
    names, index = _distinct(labels)
    if "" in names:
        # A label printed once holds for the rows below it.
        index = index[np.maximum.accumulate(np.where(index == names.index(""), 0, np.arange(len(index))))]
    order = np.argsort(index, kind="stable").astype(np.int32)
    parts = sorted(np.split(order, np.flatnonzero(np.diff(index[order])) + 1), key=lambda rows: rows[0])
    if 2 * len(parts) > len(table.lines) and table.trajectory is None:
        raise ValueError(f"most rows have a label of their own in {labels.name!r}. Give --trajectory none, or another.")
    return {names[index[rows[0]]]: rows for rows in parts}


def merge_spellings(table: Table, groups: dict[str, np.ndarray], stamps: Stamps | None) -> dict[str, np.ndarray]:
    """Join labels such as ``a`` and ``A`` where one is a slip, and drop a last lone row under a label of its own."""
    merged: dict[str, np.ndarray] = {}
    spellings: dict[str, str] = {}
    for label, rows in groups.items():
        known = spellings.setdefault(fold(label), label)
        if known != label:
            other = merged[known]
            if stamps is None:
                slip = min(len(rows), len(other)) == 1 or (rows[0] < other[-1] and 4 * len(rows) < len(other))
            else:
                slip = not np.isin(stamps.values[rows], stamps.values[other]).any()
                slip = slip and bool((np.diff(stamps.values[np.sort(np.r_[other, rows])]).astype(float) > 0).all())
            verdict = "one trajectory" if slip else "two trajectories"
            table.notes.append(f"The labels {known!r} and {label!r} differ only in case, and were read as {verdict}.")
            if slip:
                label, rows = known, np.sort(np.r_[other, rows])
        merged[label] = rows
    end = len(table.lines)
    footer: list[str] = []
    while len(merged) - len(footer) > 1 and merged[label := list(merged)[-1 - len(footer)]].tolist() == [end - 1]:
        footer, end = [label, *footer], end - 1
    if lone := [repr(label) for label, rows in merged.items() if len(rows) == 1 and label not in footer and label]:
        table.notes.append(f"A label that stands in only one row may be misspelt: {shortened(lone)}.")
    if footer and table.trajectory is None:
        table.notes.append(f"Skipped {counted(len(footer), 'row')} below the data, from {footer[0][:30]!r} on.")
        return {label: rows for label, rows in merged.items() if label not in footer}
    return merged


def separating_column(table: Table, rows: np.ndarray, times: np.ndarray) -> Column | None:
    """Find a column under each label of which the ``times`` of ``rows`` run forward."""
    for column in table.columns[:40]:
        names, index = _distinct(column)
        used, counts = np.unique(index[rows], return_counts=True)
        if counts.min() > 1 and counts.mean() >= 3 and all(names[label] for label in used):
            order = np.argsort(index[rows], kind="stable")
            if (times[order][1:] > times[order][:-1])[np.diff(index[rows][order]) == 0].all():
                return column
    return None


def _distinct(column: Column) -> tuple[list[str], np.ndarray]:
    """Return the labels of a column, and the index of each row's label."""
    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind != "O":
        cells, index = np.unique(column.cells, return_inverse=True)
        distinct = cells.tolist()
    else:
        distinct = list(dict.fromkeys(column.cells))
        index = np.fromiter(map({cell: i for i, cell in enumerate(distinct)}.__getitem__, column.cells), np.int32)
    numbers: dict[str, int] = {}
    texts = ("" if cell != cell else re.sub(r"^(-?\d+)\.0$", r"\1", str(cell).strip()) for cell in distinct)
    renumbered = np.array([numbers.setdefault(text, len(numbers)) for text in texts], np.int32)
    return list(numbers), renumbered[index]
