"""Lay named arrays out as one table, whichever format held them."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np

from wedmd_torch.files.grid import column_kind
from wedmd_torch.files.nested import INPUT_NAMES, TIME_NAMES, Variables, is_chosen, leaf, split_trials
from wedmd_torch.files.options import MAX_ARRAY_VALUES, MAX_COLUMNS, Options, check_size, is_none
from wedmd_torch.files.settings import Settings
from wedmd_torch.files.table import Column, Table, shortened

# A simulation may store its noise-free states beside the measurements. A fit must not see them unasked.
_TRUTH_NAMES = ("clean", "truth", "y_clean", "y_true")
_RATE_NAMES = ("fs", "sample_rate", "sampling_rate", "samplerate", "samplingrate", "sampling_frequency", "srate")
_HEADINGS = ("names", "input_names")
_TRAJECTORY = "trajectory"


def array_table(tree: dict[str, Any], options: Options) -> Table:
    """Lay arrays ``(T,)``, ``(T, d)`` and ``(B, T, d)`` side by side, one trajectory after another."""
    notes: list[str] = []
    words = options.columns.split(",") if isinstance(options.columns, str) else options.columns
    chosen = (
        {word.strip().lower() for word in words if isinstance(word, str)} if isinstance(words, list | tuple) else set()
    )
    trials = split_trials(tree, chosen, notes)
    variables = trials[0]
    untimed = options.dt is not None or is_none(options.time)
    shapes = {name: shape for trial in trials for name, shape in _flatten_fields(trial, options.shape, notes).items()}
    laid = [_blocks(trial, chosen, untimed, notes) for trial in trials]
    main, _, first = laid[0]
    for number, (_, _, blocks) in enumerate(laid, 1):
        if main not in blocks or blocks[main].shape[1] != first[main].shape[1]:
            raise ValueError(f"{main!r} has other channels in trajectory {number} than in the first. Save them alike.")
    used = [n for n in first if all(n in blocks and blocks[n].shape[1] == first[n].shape[1] for _, _, blocks in laid)]
    lengths = [length for _, sizes, _ in laid for length in sizes]
    check_size(sum(lengths) * sum(first[name].shape[1] for name in used), MAX_ARRAY_VALUES, "values")
    steps = {_find_step(trial, main) for trial in trials}
    if len(steps) > 1 and options.dt is None:
        raise ValueError("its trajectories state different steps. Save the times of each, as a variable t.")
    paths = [name for name, array in variables.items() if "@" not in name and (array.ndim or array.dtype.kind != "U")]
    short = len({name.rpartition(".")[2] for name in paths}) == len(paths)
    columns = []
    for name in used:
        parts = [blocks[name] for _, _, blocks in laid]
        columns += _columns(name, short, parts[0] if len(parts) == 1 else np.concatenate(parts), variables)
        for column in columns[-first[name].shape[1] :] * (name in shapes):
            column.field = shapes[name]
    if left_out := [name for name in paths if name not in used and leaf(name) not in ("dt", *_RATE_NAMES, *_HEADINGS)]:
        notes.append(f"Left out the variables that are no series of {lengths[0]:,} samples: {shortened(left_out)}.")
    labels = [Column(_TRAJECTORY, "number", np.repeat(np.arange(1, len(lengths) + 1), lengths))] * (len(lengths) > 1)
    samples = np.concatenate([np.arange(1, length + 1) for length in lengths])
    table = Table(columns + labels, samples, notes, "sample", ".", Settings(steps.pop()), next(iter(labels), None))
    measured = [c for c in columns if leaf(c.group) not in (*TIME_NAMES, *INPUT_NAMES, *_TRUTH_NAMES)]
    # Beside x and v, a variable u is as likely a velocity as a control.
    if {leaf(column.group) for column in measured} - {_TRAJECTORY} == {"y"}:
        table.inputs = [column for column in columns if leaf(column.group) in INPUT_NAMES]
    if measured:
        table.optional = [column for column in columns if leaf(column.group) in _TRUTH_NAMES]
    return table


def array_column(name: str, cells: np.ndarray, unit: str = "", group: str = "") -> Column:
    """Make a column of the kind that the type of ``cells`` gives."""
    if cells.dtype.kind in "biuf":
        return Column(name, "empty" if np.isnan(cells).all() else "number", cells, unit, group)
    if cells.dtype.kind in "mM":
        return Column(name, "date" if cells.dtype.kind == "M" else "clock", cells, unit, group)
    texts = list(map(_text, cells.tolist()))
    return Column(name, column_kind(texts), texts, unit, group)


def _flatten_fields(variables: Variables, given: tuple[int, ...], notes: list[str]) -> dict[str, tuple[int, ...]]:
    """Give each array of images or fields one axis for their points, and return the shapes that they had."""
    times = {
        array.squeeze().shape[-1] for name, array in variables.items() if leaf(name) in TIME_NAMES and array.size > 1
    }
    shapes = {}
    for name, array in variables.items():
        if "@" in name or array.ndim < 3:
            continue
        if len(given) > 1 and array.shape[-len(given) :] == given and 1 <= array.ndim - len(given) <= 2:
            leading = array.ndim - len(given)
        elif array.shape[0] in times and (array.ndim > 3 or array.shape[1] not in times):
            leading = 1
        elif array.ndim > 3 and array.shape[1] in times:
            leading = 2
        else:
            continue
        shapes[name], kind = array.shape[leading:], "trajectories of " * (leading - 1)
        notes.append(
            f"{name!r} is shaped {array.shape}, and was read as {kind}a field with one channel for each point."
        )
        # With its axis of trajectories, a short film is not taken for a table whose time runs along the rows.
        variables[name] = array.reshape(*(1, *array.shape[:leading])[-2:], -1)
    return shapes


def _text(cell: Any) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else "" if cell is None else str(cell)


def _columns(path: str, short: bool, block: np.ndarray, variables: Variables) -> list[Column]:
    name, width = path.rpartition(".")[2] if short else path, block.shape[1]
    check_size(width, MAX_COLUMNS, "columns")
    headings = {leaf(key): array.ravel().tolist() for key, array in variables.items() if leaf(key) in _HEADINGS}
    stored = [_text(cell).strip() for cell in headings.get(_HEADINGS[leaf(path) in INPUT_NAMES], [])]
    if len(stored) != width or leaf(path) in (*TIME_NAMES, *_TRUTH_NAMES, _TRAJECTORY):
        stored = [name] if width == 1 else [f"{name}{i + 1}" for i in range(width)]
    unit = "".join(map(_text, variables.get(f"{path}@units", np.array([])).ravel()[:1].tolist()))
    columns = [array_column(heading, cells, unit, name) for heading, cells in zip(stored, block.T, strict=True)]
    for column in columns:
        column.named = width == 1 or bool(headings.get("names")) or leaf(path) in INPUT_NAMES
    return columns


def _find_step(variables: Variables, main: str) -> float | None:
    """Return the step or the inverse of the rate that stands nearest to the variable ``main``."""
    names = [
        n for n, a in variables.items() if leaf(n) in ("dt", *_RATE_NAMES) and a.size == 1 and a.dtype.kind in "iuf"
    ]
    owners = {name: name[: -len(leaf(name))].replace("@", ".").lstrip(".") for name in names}
    above = [name for name in names if f"{main}.".startswith(owners[name])]
    if not above and len(names) != 1:
        return None
    name = max(above or names, key=lambda name: len(owners[name]))
    value = float(variables[name].item())
    if not 0 < value < math.inf:
        raise ValueError(f"its variable {name!r} must be positive and finite, not {value}. Correct it.")
    return value if leaf(name) == "dt" else 1 / value


def _blocks(
    variables: Variables, chosen: set[str], untimed: bool, notes: list[str]
) -> tuple[str, list[int], Variables]:
    """Return the leading variable, the length of each trajectory, and all like it as ``(samples, d)``."""
    series = {n: a for n, a in variables.items() if a.size > 1 and "@" not in n and leaf(n) not in _HEADINGS}
    if not series:
        advice = "Save arrays shaped (T,), (T, d) or (B, T, d), or a cell array with one for each trajectory."
        raise ValueError(
            " ".join(
                ["it holds no array of two or more numbers.", *(note for note in notes if "Left out" in note), advice]
            )
        )
    times = [array.squeeze() for name, array in series.items() if leaf(name) in TIME_NAMES]

    def fitting(array: np.ndarray) -> list[np.ndarray]:
        return [each for each in times if each.shape[-1] in array.shape]

    def rank(name: str) -> tuple[bool, bool, bool, int]:
        measured = leaf(name) not in TIME_NAMES and series[name].dtype.kind in "biufc"
        return is_chosen(name, chosen), measured, bool(fitting(series[name])), series[name].size

    main = max(series, key=rank)
    if times and not fitting(series[main]) and not untimed:
        shape = series[main].shape
        raise ValueError(
            f"it has {times[0].shape[-1]:,} times, but {main!r} is shaped {shape}. Mend that, or give --dt."
        )
    count, length = _find_size(main, series, next(iter(fitting(series[main])), None), notes)
    blocks = {
        name: block for name, a in series.items() if (block := _as_block(a, count, length, name == main)) is not None
    }
    for name, block in list(blocks.items()):
        if block.dtype.kind == "c" and (name == main or not chosen):
            raise ValueError(f"{name!r} is complex. Save its real and imaginary parts as two channels.")
        if block.dtype.kind == "c":
            del blocks[name]
    return main, [length] * count, blocks


def _find_size(name: str, series: Variables, times: np.ndarray | None, notes: list[str]) -> tuple[int, int]:
    """Return the number of trajectories and of samples in each."""
    shape = series[name].shape
    if len(shape) == 3 and (times is None or times.shape[-1] == shape[1]):
        return shape[0], shape[1]
    if len(shape) > 2 and times is not None and times.ndim == 1 and len(times) in (shape[0], shape[-1]):
        notes.append(f"{name!r} is shaped {shape}, and was read as a field with one channel for each point.")
        return 1, len(times)
    if len(shape) > 2:
        raise ValueError(
            f"{name!r} is shaped {shape}. Save it as (samples, channels), or as (trajectories, samples, channels), "
            "or as a field (samples, ...) beside its times t. Or give the shape of one image with --sample-shape."
        )
    if times is not None and times.ndim == 2 and times.shape == shape:
        # MATLAB keeps a trajectory in each column.
        if (times[1:] > times[:-1]).all() and not (times[:, 1:] > times[:, :-1]).all():
            series.update({key: array.T for key, array in series.items() if array.shape == shape})
            return shape[1], shape[0]
        return shape[0], shape[1]
    length = shape[0] if times is None else times.shape[-1]
    if len(shape) == 2:
        vectors = Counter(array.size for array in series.values() if array.squeeze().ndim == 1)
        few_rows = length <= 16 and shape[1] >= 10 * length and not vectors[length]
        length = shape[1] if times is None and (few_rows or length == 1) else length
        if length != shape[0]:
            notes.append(f"{name!r} is shaped {shape}, and was read with time along its rows.")
    return 1, length


def _as_block(array: np.ndarray, count: int, length: int, leading: bool) -> np.ndarray | None:
    """Reshape to ``(count * length, d)``, or return None if the array is not sampled like the others."""
    if array.shape[:2] == (count, length) and array.ndim <= 3 and (count > 1 or array.ndim == 3):
        return array.reshape(count * length, -1)
    array = array.squeeze()
    if length not in array.shape[:1] + array.shape[-1:] or (
        array.ndim > 2 and (count > 1 or array.size > MAX_COLUMNS * length) and not leading
    ):
        return None
    block = (array if len(array) == length else np.moveaxis(array, -1, 0)).reshape(length, -1)
    return block if count == 1 else np.tile(block, (count, 1))
