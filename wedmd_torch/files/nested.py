"""Flatten the structs, cells and groups of a MATLAB or HDF5 file into the variables of each trajectory.

A node is an array, a dict of nodes, a list of nodes (or of such lists, for a cell matrix), or None for an object
that cannot be read. A variable is named by its path, with dots. ``x@units`` is an attribute of ``x``.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from wedmd_torch.files.table import shortened
from wedmd_torch.files.trials import TRAJECTORY_NAME

TIME_NAMES = ("t", "time", "times", "ts", "tspan", "tout", "date", "dates")
INPUT_NAMES = ("u", "inputs")

Variables = dict[str, np.ndarray]


def leaf(name: str) -> str:
    """Return the last part of a path, in lower case."""
    return re.split(r"[.@]", name)[-1].lower()


def is_chosen(name: str, chosen: set[str]) -> bool:
    """Tell whether the user named a variable, or one of its columns."""
    return bool({name.lower(), leaf(name)} & {*chosen, *(word.rstrip("0123456789") for word in chosen)})


def split_trials(tree: dict[str, Any], chosen: set[str], notes: list[str]) -> list[Variables]:
    """Return the variables of each trajectory. Cells and struct arrays hold one trajectory in each element."""
    found = dict(_walk(tree, ""))
    if objects := [name for name, value in found.items() if value is None]:
        notes.append(
            f"Left out {shortened(list(map(repr, objects)))}: objects such as tables and sparse matrices are not read. "
            "Save their content as plain arrays."
        )
    plain = {name: value for name, value in found.items() if isinstance(value, np.ndarray)}
    cells = {name: value for name, value in found.items() if isinstance(value, list)}
    if not cells:
        return [plain]
    sizes = {name: sum(array.size for array in arrays) for name, arrays in cells.items()}
    main = max(cells, key=lambda name: (is_chosen(name, chosen), leaf(name) not in TIME_NAMES, sizes[name]))
    rivals = [
        name
        for name, array in plain.items()
        if leaf(name) not in TIME_NAMES + INPUT_NAMES
        and array.size >= max(max(a.shape, default=1) for a in cells[main])
    ]
    count = len(cells[main]) if is_chosen(main, chosen) or not rivals else 0
    if unused := [name for name, arrays in cells.items() if len(arrays) != count]:
        notes.append(f"Left out the cells or struct arrays {shortened(unused)}. --columns chooses one.")
    if not count:
        return [plain]
    notes.append(f"Each of the {count:,} elements that hold {main!r} is a trajectory.")
    cells = {name: _along_first_axis(arrays) for name, arrays in cells.items() if name not in unused}
    return [plain | {name: arrays[index] for name, arrays in cells.items()} for index in range(count)]


def _walk(node: Any, path: str) -> Iterator[tuple[str, np.ndarray | list[np.ndarray] | None]]:
    prefix = path + "." * bool(path)
    if isinstance(node, dict):
        trials = [key for key in node if isinstance(node[key], dict) and TRAJECTORY_NAME.match(key.lower())]
        trials = [key for key in trials if TRAJECTORY_NAME.fullmatch(re.sub(r"[ _-]?\d+$", "", key.lower()))]
        if len(trials) > 1:
            trials.sort(key=lambda key: (len(key), key))
            yield from _walk([node[key] for key in trials], prefix + trials[0].rstrip("0123456789 _-"))
        for key, child in node.items():
            if len(trials) < 2 or key not in trials:
                yield from _walk(child, path + key if key.startswith("@") else prefix + key)
    elif not isinstance(node, list):
        yield path, node
    elif all(isinstance(item, np.ndarray) and item.size == 1 for item in node):
        yield path, np.array([item.item() for item in node])
    elif leaf(path) == "signals" and all(isinstance(item, dict) for item in node):
        # Simulink logs one element for each channel.
        yield from _walk({f"signals{number}": item for number, item in enumerate(node, 1)}, path.rpartition(".")[0])
    else:
        rows = [list(row) for row in zip(*node, strict=True)] if _has_clock_row(node) else node
        rows = [rows] if _is_timed(rows) else rows
        gathered: dict[str, list[np.ndarray]] = {}
        for row in rows:
            for name, value in _walk(_as_fields(row, path), path.rpartition(".")[0] if isinstance(row, list) else path):
                if value is None:
                    yield name, None
                else:
                    gathered.setdefault(name, []).extend(value if isinstance(value, list) else [value])
        for name, arrays in gathered.items():
            if arrays := [array for array in arrays if array.size]:
                yield name, arrays if len(arrays) > 1 else arrays[0]


def _is_timed(row: Any) -> bool:
    """Recognise cells such as ``{t, x}``: the first one rises, and the second one does not."""
    if not isinstance(row, list) or len(row) < 2 or not all(isinstance(item, np.ndarray) for item in row):
        return False
    rises = [a.ndim == 1 and a.size > 1 and a.dtype.kind in "iuf" and bool((a[1:] > a[:-1]).all()) for a in row[:2]]
    return rises == [True, False] and all(len(row[0]) in array.shape for array in row[1:])


def _has_clock_row(node: list[Any]) -> bool:
    matrix = all(isinstance(row, list) and len(row) == len(node[0]) for row in node)
    return matrix and not _is_timed(node[0]) and _is_timed([row[0] for row in node if row])


def _as_fields(row: Any, path: str) -> Any:
    """Name the cells in a row of a cell matrix."""
    if not isinstance(row, list):
        return row
    name, fields = path.rpartition(".")[2], {}
    if _is_timed(row):
        fields[f"{name}.time"], row = row[0], row[1:]
    return fields | {name + f"_{number}" * (len(row) > 1): item for number, item in enumerate(row, 1)}


def _along_first_axis(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Of two axes, time is the one whose length differs between trajectories."""
    if all(array.ndim == 2 for array in arrays) and [len({a.shape[i] for a in arrays}) > 1 for i in (0, 1)] == [0, 1]:
        return [array.T for array in arrays]
    return arrays
