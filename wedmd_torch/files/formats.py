"""Tell a file's format from its first bytes, whatever it is called, and read it as a table."""

from __future__ import annotations

import gzip
import io
import traceback
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

from wedmd_torch.files.arrays import array_table
from wedmd_torch.files.binary import read_mat, read_npy, read_parquet, read_wav
from wedmd_torch.files.bulk import read_text
from wedmd_torch.files.hierarchies import read_hdf5, read_netcdf
from wedmd_torch.files.layout import find_table
from wedmd_torch.files.options import MAX_ARRAY_BYTES, MAX_TEXT_BYTES, Options, check_size
from wedmd_torch.files.sheets import read_sheet
from wedmd_torch.files.table import Table

# Each reader returns a table, or arrays by name.
_BINARY: dict[tuple[bytes, ...], tuple[str, Callable[[IO[bytes]], Table | dict[str, Any]]]] = {
    (b"\x93NUMPY",): ("npy", read_npy),
    (b"MATLAB 7.",): ("-v7.3 mat", read_hdf5),
    (b"MATLAB 5.0",): ("mat", read_mat),
    (b"\x89HDF",): ("HDF5", read_hdf5),
    (b"CDF\x01", b"CDF\x02"): ("netCDF", read_netcdf),
    (b"PAR1\x15",): ("Parquet", read_parquet),
    (b"RIFF", b"RIFX", b"RF64"): ("wav", read_wav),
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected Excel workbook. Save it as plain xlsx or as CSV",
    b"CDF\x05": "netCDF in the CDF-5 form. Convert it with nccopy -k netCDF-4",
    b"%PDF": "a PDF document. Export the table as CSV",
    b"\x80\x04": "a pickle, which can run code when loaded. Export the data as CSV or npz",
    b"\x80\x05": "a pickle, which can run code when loaded. Export the data as CSV or npz",
}


def read_table(path: Path, options: Options) -> Table:
    """Read one file. Errors speak of it as "it": the caller puts its name in front."""
    if path.is_dir():
        raise ValueError("it is a folder. Name the files in it, for example with *.csv.")
    with path.open("rb") as opened:
        size = path.stat().st_size
        # A pipe can be read only once.
        file: IO[bytes] = opened if opened.seekable() else io.BytesIO(opened.read(MAX_TEXT_BYTES + 1))
        start = file.read(4100)
        file.seek(0)
        # A program may put a block of its own before an HDF5 file.
        blocked = any(start.startswith(b"\x89HDF", at) for at in (512, 1024, 2048, 4096))
        head = b"\x89HDF" if blocked and not start.startswith((b"MATLAB", b"PK")) else start[:16]
        for magic, what in _UNSUPPORTED.items():
            if head.startswith(magic):
                raise ValueError(f"it is {what}.")
        if head.startswith(b"PK\x03\x04"):
            return _read_archive(file, options)
        binary = next((entry for magics, entry in _BINARY.items() if head.startswith(magics)), None)
        if binary is None and path.suffix.lower() == ".mat" and (b"\0" in head or head.startswith(b"MATLAB ")):
            binary = "mat", read_mat
        if binary:
            check_size(size, MAX_ARRAY_BYTES, "bytes")
            with _damage(binary[0]):
                content = binary[1](file)
            return content if isinstance(content, Table) else array_table(content, options)
        check_size(size, MAX_TEXT_BYTES, "bytes")
        try:
            return read_text(
                cast(IO[bytes], gzip.GzipFile(fileobj=file)) if head.startswith(b"\x1f\x8b") else file, options
            )
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"it is a damaged or unfinished gzip file ({error}). Save it again.") from None


def _read_archive(file: IO[bytes], options: Options) -> Table:
    notes: list[str] = []
    grid, variables = None, {}
    with _damage("xlsx or npz"), zipfile.ZipFile(file) as archive:
        members, unpacked = archive.namelist(), sum(member.file_size for member in archive.infolist())
        if "[Content_Types].xml" in members:
            check_size(unpacked, MAX_TEXT_BYTES, "bytes when unpacked")
            grid = read_sheet(file, options, notes)
        elif all(member.endswith(".npy") for member in members):
            check_size(unpacked, MAX_ARRAY_BYTES, "bytes when unpacked")
            for member in members:
                with archive.open(member) as stream:
                    variables.update(read_npy(stream, member.removesuffix(".npy")))
        else:
            raise ValueError("it is an archive, but neither xlsx nor npz. Unpack it, or export it as CSV.")
    return array_table(variables, options) if grid is None else find_table(grid, options, notes)


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Report what the libraries raise on a broken file, which is of many types, as bad input."""
    try:
        yield
    except Exception as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if isinstance(error, ValueError) and frame.f_globals.get("__package__") == __package__:
            raise
        cause = "it needs more memory than there is" if isinstance(error, MemoryError) else error
        raise ValueError(f"it is a damaged or unfinished {kind} file ({cause}). Save it again.") from error
