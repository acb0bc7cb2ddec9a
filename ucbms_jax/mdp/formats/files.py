"""Dispatch a path, an open file or a data frame to the right reader or writer."""

import gzip
import io
import os
import re
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.storage import replacing
from ucbms_jax.errors import InputError, check_choice
from ucbms_jax.mdp.formats.archives import MAX_UNPACKED_BYTES, read_matlab, read_npz, write_npz
from ucbms_jax.mdp.formats.csv_cells import NoHeader, Rows
from ucbms_jax.mdp.formats.csv_table import read_table, write_table
from ucbms_jax.mdp.formats.frames import converted, is_pandas, rows_of_frame
from ucbms_jax.mdp.formats.workbooks import is_workbook, read_workbook
from ucbms_jax.mdp.raw import RawMDP

MAX_CSV_BYTES = 256 * 2**20
_SUPPORTED = "use CSV, .csv.gz, .xlsx, .npz or MATLAB's .mat, or pass arrays to MDP.from_arrays"
_TABLE_SUFFIXES = ("", ".csv", ".tsv", ".tab", ".txt", ".dat")
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_UNSUPPORTED_SIGNATURES = {
    "HDF5": (b"\x89HDF", b"HDF5-based Julia"),
    "netCDF": (b"CDF\x01", b"CDF\x02"),
    "Parquet": (b"PAR1",),
    "Arrow": (b"ARROW1",),
    "pickle": (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
    "single-array .npy": (b"\x93NUMPY",),
    "older or encrypted Excel": (b"\xd0\xcf\x11\xe0",),
    "R data": (b"RDX", b"X\n\0"),
    "SQLite": (b"SQLite format",),
    "bzip2": (b"BZh",),
    "xz": (b"\xfd7zXZ",),
    "Zstandard": (b"\x28\xb5\x2f\xfd",),
    "twice-compressed gzip": (_GZIP,),
    "PDF": (b"%PDF",),
    "XML or HTML": (b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html"),
    "JSON": (b'{"', b"{\n", b"{\r", b"[{", b"[[", b'["', b"[\n", b"[\r"),
}


def describe(source: Any) -> str:
    """The name of a source, for messages."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    if is_pandas(source) or hasattr(source, "to_pandas"):
        return "the data frame"
    if not hasattr(source, "read"):
        return "the input"
    name = getattr(source, "name", None)
    return name if isinstance(name, str) and name else "the open file"


def read(source: Any, options: dict[str, Any]) -> RawMDP:
    """Read a path, an open file or a data frame, detecting the format from the content."""
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(source, str | os.PathLike):
        with Path(source).open("rb") as file:
            return _read_file(file if file.seekable() else _in_memory(file), Path(source), options)
    if is_pandas(source := converted(source)):
        return _read_table(rows_of_frame(source), "", {"decimal": "."} | options)
    if not hasattr(source, "read"):
        raise InputError(
            f"expected a path, an open file or a data frame, got {type(source).__name__}; "
            "MDP.from_arrays takes arrays, and MDP.from_gymnasium a table P[s][a]"
        )
    if getattr(source, "closed", False):
        raise InputError("it is closed; load it inside its `with` block, or pass its path")
    if isinstance(source.read(0), str):
        options.pop("encoding", None)  # it is decoded already
    name = getattr(source, "name", None)
    return _read_file(_in_memory(source), Path(name if isinstance(name, str) else ""), options)


def write(raw: RawMDP, path: str | os.PathLike[str]) -> None:
    name = Path(path).name.lower()
    suffix = ".csv.gz" if name.endswith(".csv.gz") else Path(name).suffix
    check_choice("file type", suffix, (".npz", ".csv", ".csv.gz"))
    content = write_npz(raw) if suffix == ".npz" else write_table(raw)
    with replacing(path) as file:
        file.write(gzip.compress(content, 6, mtime=0) if suffix == ".csv.gz" else content)


def _in_memory(file: Any, limit: int = MAX_UNPACKED_BYTES) -> IO[bytes]:
    content = io.BytesIO()
    try:
        while content.tell() <= limit and (part := file.read(2**24)):
            content.write(part.encode() if isinstance(part, str) else part)
    except UnicodeError as error:
        raise InputError(f"cannot be decoded ({error}); open it in binary mode") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"a damaged gzip file ({error})") from None
    if content.tell() > limit:
        raise InputError(f"past the limit of {numeral(limit >> 20)} MiB once unpacked; use npz")
    content.seek(0)
    return content


def _head(file: IO[bytes]) -> bytes:
    head = file.read(32)
    file.seek(0)
    return head


def _read_file(file: IO[bytes], path: Path, options: dict[str, Any]) -> RawMDP:
    if _head(file).startswith(_GZIP):
        file = _in_memory(gzip.GzipFile(fileobj=file), MAX_CSV_BYTES)
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    head, suffix, name = _head(file), path.suffix.lower(), path.stem or "mdp"
    if (head.startswith(_ZIP) and is_workbook(file)) or (suffix == ".xlsx" and not head):
        sheet = options.pop("sheet", None)
        reader = partial(_read_table, suffix="", options=options)
        return read_workbook(file, reader, sheet, MAX_CSV_BYTES)._replace(name=name)
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError("Octave's own format is not read; in Octave, run: save -v7 model.mat P R")
    if head.startswith(_ZIP) or suffix == ".npz":
        return read_npz(file, name, options)
    for kind, signatures in _UNSUPPORTED_SIGNATURES.items():
        if head.startswith(signatures):
            raise InputError(f"the {kind} format is not supported; {_SUPPORTED}")
    if re.match(rb"MATLAB \d\.\d MAT-file", head) or suffix == ".mat":
        return read_matlab(file, options)._replace(name=name)
    if file.seek(0, os.SEEK_END) > MAX_CSV_BYTES:
        raise InputError(f"past the limit of {MAX_CSV_BYTES >> 20} MiB for CSV; use npz")
    file.seek(0)
    return _read_table(file.read(), suffix, options)._replace(name=name)


def _read_table(data: bytes | Rows, suffix: str, options: dict[str, Any]) -> RawMDP:
    for name in options:
        check_choice("option for a table", name, ("outcome", "encoding", "decimal", "columns"))
    try:
        return read_table(data, **options)
    except NoHeader:
        if suffix in _TABLE_SUFFIXES:
            raise
        raise InputError(
            f"the {suffix} format is not supported; {_SUPPORTED}. If it is CSV, name it .csv"
        ) from None
