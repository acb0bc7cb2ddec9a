"""File helpers: atomic writes, retried reads, format version checks and CSV escaping."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ucbms_jax.errors import InputError

PARTIAL_PREFIX = ".partial-"
_PAUSES = (0.1, 0.4, 1.5)  # seconds
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a temporary file, which atomically replaces `path` once it is synced to disk.

    A crash or a full disk leaves the old file intact. A symbolic link stays, and its target is
    replaced. A pipe or a device is written to.
    """
    target, is_stream = os.fspath(path), False
    if exists := os.path.lexists(path):
        target = os.path.realpath(path)
        is_stream = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    folder = tempfile.gettempdir() if is_stream else os.path.dirname(target)
    name = f"{PARTIAL_PREFIX}{os.urandom(16).hex()}{os.path.splitext(path)[1]}"
    scratch, is_moved = os.path.join(folder, name), False
    try:
        with open(scratch, "wb", buffering=2**16) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if is_stream:
            Path(path).write_bytes(Path(scratch).read_bytes())
            return
        if exists:
            with suppress(OSError):  # there may be no modes on this file system
                shutil.copymode(target, scratch)
        os.replace(scratch, target)
        is_moved = True
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if not is_moved:
            with suppress(OSError):
                os.unlink(scratch)


def read_patiently(path: Path) -> bytes:
    """Read a file's bytes, retrying on I/O errors, which can be transient on shared disks."""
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


def check_format(path: object, found: object, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}; "
            "upgrade ucbms-jax"
        )


def as_cell(value: object) -> object:
    """Escape a CSV cell so that a spreadsheet will not run it as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def from_cell(text: str) -> str:
    """Undo `as_cell`."""
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text
