"""NumPy, MATLAB up to version 7, Parquet and wav files, through their libraries. Nothing is unpickled."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np

from wedmd_torch.files.arrays import array_column
from wedmd_torch.files.options import MAX_ARRAY_BYTES, MAX_ARRAY_VALUES, MAX_COLUMNS, check_size, optional
from wedmd_torch.files.settings import Settings
from wedmd_torch.files.table import Column, Table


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


def read_mat(file: IO[bytes]) -> dict[str, Any]:
    """Read the variables of a MATLAB file up to version 7, as the nodes of ``nested``."""
    from scipy.io import loadmat, matlab, whosmat

    _check_unpacked_size(file)
    with suppress(TypeError):  # It cannot list a file that holds an object.
        check_size(sum(math.prod(shape) for _, shape, _ in whosmat(file)), MAX_ARRAY_VALUES, "values")

    def node(value: Any) -> Any:
        if isinstance(value, matlab.mat_struct):
            return {name: node(getattr(value, name)) for name in value._fieldnames}
        if type(value) is np.ndarray and value.dtype.hasobject:
            return [node(item) for item in value] if value.ndim else node(value.item())
        return np.asarray(value) if type(value) is np.ndarray or np.isscalar(value) else None

    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # All objects come under one name, and it warns of the repeats.
        found = loadmat(file, squeeze_me=True, struct_as_record=False)
    tree = {name: node(value) for name, value in found.items() if not name.startswith("__")}
    if isinstance(found.get("None"), matlab.MatlabOpaque):
        tree[found["None"].ravel()[0][0].decode(errors="replace") or "an object"] = tree.pop("None")
    return tree


def _check_unpacked_size(file: IO[bytes]) -> None:
    """Count what the compressed variables unpack to. The header of a cell or a struct does not tell."""
    order: Any = {b"IM": "little", b"MI": "big"}.get(file.read(128)[126:])
    size = 0
    while order and len(tag := file.read(8)) == 8:
        data, unpacker = file.read(min(int.from_bytes(tag[4:], order), MAX_ARRAY_BYTES)), zlib.decompressobj()
        for start in range(0, len(data) if int.from_bytes(tag[:4], order) == 15 else 0, 2**14):
            size += len(unpacker.decompress(data[start : start + 2**14]))
            check_size(size, MAX_ARRAY_BYTES, "bytes or more when unpacked")
    file.seek(0)


def read_wav(file: IO[bytes]) -> Table:
    """Read uncompressed sound. Integer samples are scaled to the range from -1 to 1."""
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rate, samples = wavfile.read(file)
        except ValueError as error:
            raise ValueError(f"it is a compressed or damaged wav file ({error}). Save it as PCM or float.") from None
    if not rate or not samples.size:
        raise ValueError("it is a wav file without samples, or without a rate. Save it again.")
    check_size(samples.size, MAX_ARRAY_VALUES, "values")
    notes = ["The file ends before its header says."] * any("EOF" in str(warning.message) for warning in caught)
    if samples.dtype.kind in "iu":
        half = 2.0 ** (8 * samples.dtype.itemsize - 1)
        samples = samples / half - (samples.dtype.kind == "u")
        notes.append("The samples are in units of full scale, from -1 to 1.")
    channels = samples.reshape(len(samples), -1).T
    columns = [array_column(f"channel {number}", cells, group="sound") for number, cells in enumerate(channels, 1)]
    return Table(columns, np.arange(1, len(samples) + 1), notes, "sample", ".", Settings(1 / rate, "s"))


def read_parquet(file: IO[bytes]) -> Table:
    """Read a Parquet table. Structs, and lists of one length, give a column for each component."""
    parquet = optional("pyarrow.parquet", "Parquet").ParquetFile(file)
    about = parquet.metadata
    check_size(about.num_columns, MAX_COLUMNS, "columns")
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    check_size(sum(group.total_byte_size for group in groups), MAX_ARRAY_BYTES, "bytes when unpacked")
    check_size(sum(g.column(i).num_values for g in groups for i in range(g.num_columns)), MAX_ARRAY_VALUES, "values")
    if not about.num_rows or not about.num_columns:
        raise ValueError("it is empty.")
    table = parquet.read(use_threads=False)
    pairs = zip(table.column_names, table.columns, strict=True)
    columns = [column for name, cells in pairs for column in _arrow_columns(name, cells.combine_chunks())]
    # Pandas stores an index without a name last.
    columns.sort(key=lambda column: not column.name.startswith("__index_level_"))
    for column in columns:
        if column.name.startswith("__index_level_"):
            column.name = "index" if column.kind == "number" and column.cells.dtype.kind in "iu" else ""
    return Table(columns, np.arange(1, table.num_rows + 1), [], "row", ".")


def _arrow_columns(name: str, cells: Any) -> Iterator[Column]:
    import pyarrow as pa

    kind, types = cells.type, pa.types
    if types.is_dictionary(kind):
        yield from _arrow_columns(name, cells.dictionary_decode())
    elif types.is_struct(kind):
        for field, child in zip(kind, cells.flatten(), strict=True):
            yield from _arrow_columns(f"{name}.{field.name}", child)
    elif types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        sizes = cells.value_lengths().unique().to_pylist()
        if len(sizes) > 1 or not sizes[0] or types.is_nested(kind.value_type):
            yield Column(name, "text", ["a list"] * len(cells))
            return
        check_size(sizes[0], MAX_COLUMNS, "columns")
        block = cells.flatten().to_numpy(zero_copy_only=False).reshape(len(cells), -1)
        yield from (array_column(f"{name}_{number}", part, group=name) for number, part in enumerate(block.T, 1))
    else:
        if types.is_decimal(kind) or types.is_boolean(kind):
            cells = cells.cast(pa.float64())
        column = array_column(name, cells.to_numpy(zero_copy_only=False))
        column.zone = "+00:00" if getattr(kind, "tz", None) else ""
        yield column
