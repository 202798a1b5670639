"""Tell a file's format from its first bytes, whatever it is called, and read it as a table."""

from __future__ import annotations

import gzip
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from wedmd_torch.files.arrays import array_table, read_mat, read_npy
from wedmd_torch.files.layout import find_table
from wedmd_torch.files.options import MAX_ARRAY_BYTES, MAX_TEXT_BYTES, Options, check_size
from wedmd_torch.files.sheets import read_sheet
from wedmd_torch.files.table import Table
from wedmd_torch.files.text import read_grid

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected Excel workbook. Save it as plain xlsx or as CSV",
    b"MATLAB 7.3": "a MATLAB 7.3 file. Save it with save(..., '-v7')",
    b"\x89HDF": "an HDF5 file. Export the arrays with numpy.savez",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"%PDF": "a PDF document. Export the table as CSV",
    b"\x80\x04": "a pickle, which can run code when loaded. Export the data as CSV or npz",
    b"\x80\x05": "a pickle, which can run code when loaded. Export the data as CSV or npz",
}


def read_table(path: Path, options: Options) -> Table:
    """Read one file. Errors speak of it as "it": the caller puts its name in front."""
    if path.is_dir():
        raise ValueError("it is a folder. Name the files in it, for example with *.csv.")
    notes: list[str] = []
    with path.open("rb") as file:
        head = file.peek(16)[:16]
        for magic, what in _UNSUPPORTED.items():
            if head.startswith(magic):
                raise ValueError(f"it is {what}.")
        if head.startswith(b"PK\x03\x04"):
            with _damage("xlsx or npz"):
                return _read_archive(file, options, notes)
        if head.startswith((b"\x93NUMPY", b"MATLAB ")) or (path.suffix.lower() == ".mat" and b"\0" in head):
            check_size(path.stat().st_size, MAX_ARRAY_BYTES, "bytes")
            is_npy = head.startswith(b"\x93")
            with _damage("npy" if is_npy else "mat"):
                return array_table(read_npy(file) if is_npy else read_mat(file), notes)
        check_size(path.stat().st_size, MAX_TEXT_BYTES, "bytes")
        with _damage("gzip"):
            data = (gzip.GzipFile(fileobj=file) if head.startswith(b"\x1f\x8b") else file).read(MAX_TEXT_BYTES + 1)
        check_size(len(data), MAX_TEXT_BYTES, "bytes or more")
    if data.lstrip()[:1] in (b"{", b"<") or data.lstrip()[:2] in (b"[{", b"[["):
        raise ValueError("it looks like JSON, XML or a web page, not a table. Export it as CSV.")
    return find_table(read_grid(data, options, notes), options, notes)


def _read_archive(file: IO[bytes], options: Options, notes: list[str]) -> Table:
    with zipfile.ZipFile(file) as archive:
        members, unpacked = archive.namelist(), sum(member.file_size for member in archive.infolist())
        if "[Content_Types].xml" in members:
            check_size(unpacked, MAX_TEXT_BYTES, "bytes when unpacked")
            return find_table(read_sheet(file, options, notes), options, notes)
        if not all(member.endswith(".npy") for member in members):
            raise ValueError("it is an archive, but neither xlsx nor npz. Unpack it, or export it as CSV.")
        check_size(unpacked, MAX_ARRAY_BYTES, "bytes when unpacked")
        variables = {}
        for member in members:
            with archive.open(member) as stream:
                variables.update(read_npy(stream, member.removesuffix(".npy")))
    return array_table(variables, notes)


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Report what the libraries raise on a broken file, which is of many types, as bad input."""
    try:
        yield
    except (ValueError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"it is a damaged or unfinished {kind} file ({error}). Save it again.") from error
