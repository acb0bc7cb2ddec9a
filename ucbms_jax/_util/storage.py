"""Writing files so that a crash or a full disk never leaves half of one, or harms the old one."""

import math
import os
import shutil
import tempfile
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from ucbms_jax.errors import InputError

PARTIAL_PREFIX = ".partial-"
_PAUSES = (0.1, 0.4, 1.5)  # seconds
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path to write, which takes the place of `path` once it is safely on disk.

    A symbolic link stays, and its target is replaced. A pipe or a device is written to.
    """
    path, target = Path(path), Path(os.path.realpath(path))
    is_stream = path.exists() and not (path.is_file() or path.is_dir())
    folder = Path(tempfile.gettempdir()) if is_stream else target.parent
    scratch = folder / f"{PARTIAL_PREFIX}{uuid.uuid4().hex}{path.suffix}"
    try:
        yield scratch
        if is_stream:
            path.write_bytes(scratch.read_bytes())
            return
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # there may be no old file, or no modes on this file system
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)


def read_patiently(path: Path) -> bytes:
    """A file's bytes, after a few tries if need be: shared disks fail now and then."""
    for pause in _PAUSES:
        try:
            return path.read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError):
            raise
        except OSError:
            time.sleep(pause)
    try:
        return path.read_bytes()
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def read_npz_arrays(file: IO[bytes], most_bytes: float = math.inf) -> dict[str, Any]:
    """The arrays of an npz file. Nothing is unpickled, and any damage raises `InputError`."""
    arrays = {}
    try:
        with zipfile.ZipFile(file) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise InputError(
                    "a zip archive or spreadsheet is not supported; unpack it, or save it as CSV"
                )
            if sum(member.file_size for member in archive.infolist()) > most_bytes:
                raise InputError(f"unpacks to more than the limit of {most_bytes / 2**30:g} GiB")
            for name in archive.namelist():
                with archive.open(name) as member:
                    arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()  # reading to its end is what checks its CRC
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise InputError(f"not a readable npz file of plain arrays ({error})") from None
    return arrays


def check_format(path: object, found: object, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}; "
            "upgrade ucbms-jax"
        )


def as_cell(value: object) -> object:
    """A CSV cell that a spreadsheet will not run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def from_cell(text: str) -> str:
    """Undo `as_cell`."""
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text
