"""NumPy and MATLAB files, laid out as one table. Nothing is unpickled."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from wedmd_torch.files.layout import cell_kind
from wedmd_torch.files.options import MAX_ARRAY_VALUES, MAX_COLUMNS, check_size
from wedmd_torch.files.table import Column, Table, shortened

_TIME_NAMES = ("t", "time", "times", "ts", "tspan", "tout", "date", "dates")
_INPUT_NAMES = ("u", "inputs")
# A simulation may store its noise-free states beside the measurements. A fit must not see them unasked.
_TRUTH_NAMES = ("clean", "truth", "y_clean", "y_true")
_RATE_NAMES = ("fs", "sample_rate", "sampling_rate")
_TRAJECTORY = "trajectory"


def read_npy(file: IO[bytes], name: str = "y") -> dict[str, np.ndarray]:
    """Read one array, after checking the size and type that its header states."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError(
            f"{name!r} holds Python objects, which only pickle can load, and pickle can run code. Save "
            "arrays of numbers; trajectories of unequal length go into one file each."
        )
    check_size(math.prod(shape) * math.ceil(dtype.itemsize / 8), MAX_ARRAY_VALUES, "values")
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return {field: array[field] for field in array.dtype.names} if array.dtype.names else {name: array}


def read_mat(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Read the variables of a MATLAB file up to version 7. The fields of a struct count as variables."""
    from scipy.io import loadmat, whosmat

    check_size(sum(math.prod(shape) for _, shape, _ in whosmat(file)), MAX_ARRAY_VALUES, "values")
    file.seek(0)

    def walk(variables: dict[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
        for name, value in variables.items():
            if isinstance(value, dict):
                yield from walk(value, f"{prefix}{name}.")
            elif isinstance(value, np.ndarray | int | float | complex) and not name.startswith("__"):
                yield prefix + name, np.asarray(value)

    found = dict(walk(loadmat(file, simplify_cells=True), ""))
    short = {name.rpartition(".")[2]: value for name, value in found.items()}
    return short if len(short) == len(found) else found


def array_table(variables: dict[str, np.ndarray], notes: list[str]) -> Table:
    """Lay arrays ``(T,)``, ``(T, d)`` and ``(B, T, d)`` side by side, one trajectory after another."""
    variables = dict(variables)
    dt = _take_step(variables)
    headings = {
        key: [name.decode(errors="replace") if isinstance(name, bytes) else str(name).strip() for name in names]
        for key in ("names", "input_names")
        if (names := variables.pop(key, np.array([])).ravel().tolist())
    }
    series = {name: array for name, array in variables.items() if array.size > 1 and array.dtype.kind != "O"}
    if not series:
        raise ValueError("it holds no array of two or more numbers. Save arrays shaped (T,), (T, d) or (B, T, d).")
    for name, array in series.items():
        if array.dtype.kind == "c":
            raise ValueError(f"{name!r} is complex. Save its real and imaginary parts as two channels.")
    count, length = _find_size(series, notes)
    columns, left_out = [], [name for name in variables if name not in series]
    for name, array in series.items():
        block = _as_block(array, count, length)
        if block is None:
            left_out.append(name)
            continue
        width = block.shape[1]
        check_size(width, MAX_COLUMNS, "columns")
        stored = headings.get("input_names" if name.lower() in _INPUT_NAMES else "names", [])
        if len(stored) != width or name.lower() in (*_TIME_NAMES, *_TRUTH_NAMES, _TRAJECTORY):
            stored = [name] if width == 1 else [f"{name}{i + 1}" for i in range(width)]
        for heading, cells in zip(stored, block.T, strict=True):
            column = Column(heading, _kind(cells), cells, group=name)
            column.named = width == 1 or "names" in headings or name.lower() in _INPUT_NAMES
            columns.append(column)
    if left_out:
        notes.append(f"Left out the variables that are no series of {length:,} samples: {shortened(left_out)}.")
    table_columns = list(columns)
    labels = None
    if count > 1:
        labels = Column(_TRAJECTORY, "number", np.repeat(np.arange(1, count + 1), length))
        table_columns.append(labels)
    table = Table(table_columns, np.tile(np.arange(1, length + 1), count), notes, "sample", ".", dt, labels)
    measured = [c for c in columns if c.group.lower() not in (*_TIME_NAMES, *_INPUT_NAMES, *_TRUTH_NAMES)]
    # Beside x and v, a variable u is as likely a velocity as a control.
    if {column.group.lower() for column in measured} - {_TRAJECTORY} == {"y"}:
        table.inputs = [column for column in columns if column.group.lower() in _INPUT_NAMES]
    if measured:
        table.optional = [column for column in columns if column.group.lower() in _TRUTH_NAMES]
    return table


def _take_step(variables: dict[str, np.ndarray]) -> float | None:
    for name, array in variables.items():
        if name.lower() in ("dt", *_RATE_NAMES) and array.size == 1 and array.dtype.kind in "iuf":
            value = float(variables.pop(name).item())
            if not 0 < value < math.inf:
                raise ValueError(f"its variable {name!r} must be positive and finite, not {value}.")
            return value if name.lower() == "dt" else 1 / value
    return None


def _find_size(series: dict[str, np.ndarray], notes: list[str]) -> tuple[int, int]:
    """Return the number of trajectories and of samples in each."""
    name, largest = max(series.items(), key=lambda item: item[1].size)
    times = next((array.squeeze() for key, array in series.items() if key.lower() in _TIME_NAMES), None)
    if largest.ndim > 3 or (largest.ndim == 3 and times is not None and largest.shape[1] != times.shape[-1]):
        raise ValueError(
            f"{name!r} is shaped {largest.shape}. Save it as (samples, channels), or as "
            "(trajectories, samples, channels), with one time for each sample."
        )
    if largest.ndim == 3:
        return largest.shape[0], largest.shape[1]
    if times is not None and times.ndim == 2:
        return times.shape[0], times.shape[1]
    if times is not None and len(times) not in largest.shape:
        raise ValueError(f"it has {len(times):,} times, but {name!r} is shaped {largest.shape}.")
    length = len(largest) if times is None else len(times)
    if largest.ndim == 2:
        vectors = Counter(array.size for array in series.values() if array.squeeze().ndim == 1)
        few_rows = length <= 16 and largest.shape[1] >= 10 * length and not vectors[length]
        length = largest.shape[1] if times is None and few_rows else length
        if length != len(largest):
            notes.append(f"{name!r} is shaped {largest.shape}, and was read with time along its rows.")
    return 1, length


def _as_block(array: np.ndarray, count: int, length: int) -> np.ndarray | None:
    """Reshape to ``(count * length, d)``, or return None if the array is not sampled like the others."""
    if count > 1 and array.shape[:2] == (count, length) and array.ndim <= 3:
        return array.reshape(count * length, -1)
    array = array.squeeze()
    if array.ndim > 2 or length not in array.shape:
        return None
    return np.tile((array if len(array) == length else array.T).reshape(length, -1), (count, 1))


def _kind(cells: np.ndarray) -> str:
    if cells.dtype.kind in "biuf":
        return "empty" if np.isnan(cells).all() else "number"
    return {"M": "date", "m": "clock"}.get(cells.dtype.kind) or cell_kind(str(cells[0]))
