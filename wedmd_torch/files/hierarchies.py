"""HDF5 files, with MATLAB 7.3 and netCDF-4, and classic netCDF, as the nodes of ``nested``."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, Any

import numpy as np

from wedmd_torch.files.cells import CellError
from wedmd_torch.files.clock import SECONDS, time_unit
from wedmd_torch.files.dates import parse_dates, zone_offset
from wedmd_torch.files.options import MAX_ARRAY_BYTES, MAX_ARRAY_VALUES, MAX_NODES, check_size, optional

_MATLAB_ARRAYS = re.compile(r"double|single|u?int\d+|logical|char|cell|struct|canonical empty")
_GREGORIAN_START = np.datetime64("1582-10-15")

# The values of a netCDF variable, its attributes, and the names of its axes.
Variable = tuple[np.ndarray, dict[str, Any], tuple[str, ...]]


def read_hdf5(file: IO[bytes]) -> dict[str, Any]:
    """Read every dataset that the file itself holds. Links to other files are not followed."""
    h5py = optional("h5py", "HDF5, MATLAB 7.3 or netCDF-4")
    with h5py.File(file, "r") as root:
        return _Reader(h5py, root).group(root, ())


def read_netcdf(file: IO[bytes]) -> dict[str, Any]:
    """Read a classic netCDF file, which is never compressed."""
    from scipy.io import netcdf_file

    with netcdf_file(file, mmap=False) as root:
        check_size(sum(variable.data.size for variable in root.variables.values()), MAX_ARRAY_VALUES, "values")
        found = {name: (v.data, _attributes(v._attributes), v.dimensions) for name, v in root.variables.items()}
        return _series(found) | {f"@{key}": np.asarray(value) for key, value in _attributes(root._attributes).items()}


class _Reader:
    """A walk through one file that counts what it loads."""

    def __init__(self, h5py: Any, root: Any) -> None:
        self.h5py, self.root = h5py, root
        self.nodes = self.values = self.bytes = 0

    def group(self, group: Any, parents: tuple[Any, ...]) -> Any:
        """Read the members of a group, and its attributes."""
        if "pandas_type" in group.attrs:
            raise ValueError(
                "it is a store of pandas, which holds pickles. Export the table with to_parquet or to_csv."
            )
        linked = [n for n in group if n[0] != "#" and isinstance(group.get(n, getlink=True), self.h5py.HardLink)]
        members = {name: group[name] for name in linked if not isinstance(group[name], self.h5py.Datatype)}
        tree, variables = {}, {}
        for name, item in members.items():
            attributes = _attributes(item.attrs)
            if str(attributes.get("NAME")).startswith("This is a netCDF dimension but not"):
                continue
            node = self.node(item, (*parents, group))
            if isinstance(node, np.ndarray) and "MATLAB_class" not in attributes:
                variables[name] = node, attributes, self.axes(name, item, attributes)
            else:
                tree[name] = node
        # MATLAB stores a struct array as one array of references for each field.
        fields = [name for name, item in members.items() if isinstance(tree.get(name), list) and not item.attrs]
        if fields and len(fields) == len(members):
            return [dict(zip(fields, element, strict=True)) for element in zip(*map(tree.get, fields), strict=True)]
        stated = {f"@{key}": np.asarray(value) for key, value in _attributes(group.attrs).items()}
        return tree | _series(variables) | stated

    def axes(self, name: str, item: Any, attributes: Mapping[str, Any]) -> tuple[str, ...]:
        """Name the axes of a dataset by their dimension scales."""
        if attributes.get("CLASS") == "DIMENSION_SCALE":
            return (name,)
        return tuple(axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in item.dims)

    def node(self, item: Any, parents: tuple[Any, ...]) -> Any:
        """Read a group or a dataset, or return None if it is not made of plain arrays."""
        self.nodes += 1
        check_size(self.nodes, MAX_NODES, "groups and datasets or more")
        attributes = _attributes(item.attrs)
        matlab = attributes.get("MATLAB_class")
        if item in parents or len(parents) > 32 or "MATLAB_sparse" in attributes:
            return None
        if matlab and not _MATLAB_ARRAYS.fullmatch(str(matlab)):
            return None
        if isinstance(item, self.h5py.Group):
            return self.group(item, parents)
        if item.external or item.is_virtual or item.shape is None:
            return None
        self.values += math.prod(item.shape) * len(item.dtype.names or "x")
        self.bytes += math.prod(item.shape) * item.dtype.itemsize
        check_size(self.values, MAX_ARRAY_VALUES, "values or more")
        check_size(self.bytes, MAX_ARRAY_BYTES, "bytes or more when unpacked")
        array: Any = np.empty(0) if attributes.get("MATLAB_empty") else np.asarray(item[()])
        if self.h5py.check_ref_dtype(array.dtype):

            def follow(references: Any) -> Any:
                if isinstance(references, np.ndarray):
                    return list(map(follow, references)) if references.ndim else follow(references.item())
                return self.node(self.root[references], (*parents, item)) if references else None

            return follow(array.T.squeeze())
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        if array.dtype.names:
            return {name: None if array[name].dtype.kind in "OV" else array[name] for name in array.dtype.names}
        if matlab == "char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array.T).tolist()]).squeeze()
        if self.h5py.check_string_dtype(item.dtype):
            return np.char.decode(array.astype("S"), errors="replace")
        return None if array.dtype.kind in "OV" else array.T.squeeze() if matlab else array


def _attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the attributes that are a text or a number, or a few of them."""
    found = {}
    for key in attributes:
        with suppress(OSError, TypeError):
            value = np.asarray(attributes[key])
            if value.dtype.kind in "biufSU" and 0 < value.size <= 10_000:
                value = np.char.decode(value, errors="replace") if value.dtype.kind == "S" else value
                found[key] = value.ravel()[0] if value.size == 1 else value
    return found


def _series(variables: dict[str, Variable]) -> dict[str, Any]:
    """Apply the conventions of netCDF: fill values, packing, dates, and time as the first axis."""
    axes = {axis for _, _, names in variables.values() for axis in names}
    dated = [
        n for n, (_, about, _) in variables.items() if " since " in str(about.get("units")) or about.get("axis") == "T"
    ]
    time = next((name for name in [*dated, "time", "t"] if name in axes), None)
    bounds = {str(about.get("bounds")) for _, about, _ in variables.values()}
    tree: dict[str, Any] = {}
    for name, (array, about, names) in variables.items():
        # Latitudes and the like may be as many as the times by chance.
        if name in bounds or (time and any(names) and time not in names):
            continue
        if array.dtype.kind in "iuf" and {"_FillValue", "missing_value", "scale_factor", "add_offset"} & set(about):
            codes = [np.ravel(about[key]) for key in ("_FillValue", "missing_value") if key in about]
            empty = np.isin(array, [code.astype(array.dtype) for each in codes for code in each])
            array = np.where(
                empty, np.nan, array.astype(float) * about.get("scale_factor", 1) + about.get("add_offset", 0)
            )
        if time in names and array.ndim > 1:
            array = np.moveaxis(array, names.index(str(time)), 0)
            shape = [size for size in array.shape[1:] if size > 1]
            # A field keeps its shape where the times show which axis is theirs.
            is_named = time in ("time", "t") or "time" not in variables
            is_plain = is_named and time in variables and len(variables[time][0]) not in shape
            array = array.reshape(len(array), *(shape if is_plain or not shape else [-1]))
        if time in names and time in variables and array.dtype.kind in "iuf":
            # Along an unlimited axis, a variable ends where it was last written.
            lacking = len(variables[time][0]) - len(array)
            array = np.concatenate([array, np.full((lacking, *array.shape[1:]), np.nan)]) if lacking > 0 else array
        name = "time" if name == time and "time" not in variables and name != "t" else name
        tree |= {f"{name}@{key}": np.asarray(value) for key, value in about.items()}
        tree[name] = array
        if " since " in str(about.get("units")) and array.dtype.kind in "iuf":
            tree[name], unit = _dates(array, str(about["units"]), str(about.get("calendar", "standard")).lower())
            tree[f"{name}@units"] = np.asarray(unit)
    return tree


def _dates(counts: np.ndarray, units: str, calendar: str) -> tuple[np.ndarray, str]:
    """Turn ``days since 2000-01-01`` into dates. On a model's own calendar, the counts stay numbers in their unit."""
    word, _, start = units.partition(" since ")
    unit = time_unit(word)
    if unit in (None, "month", "year") or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return counts, word
    try:
        (origin,), zone = parse_dates(
            [re.sub(r"^\d{1,3}(?=-)", lambda year: year[0].zfill(4), start.strip())], "ymd", []
        )
    except CellError:
        return counts, word
    microseconds = np.round(counts.astype(float) * SECONDS[str(unit)] * 1e6)
    # Before the reform, the standard calendar is the Julian one.
    if (origin < _GREGORIAN_START and calendar != "proleptic_gregorian") or (np.abs(microseconds) > 3e18).any():
        return counts, word
    return origin - (zone_offset(zone) if zone else 0) + microseconds.astype("m8[us]"), ""
