"""File helpers: atomic writes that spare users' files, retried reads, versions and CSV escaping."""

import filecmp
import hashlib
import itertools
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ucbms_jax.errors import InputError, notify

PARTIAL_PREFIX = ".partial-"
LEDGER = ".ucbms-written"
"""A file in each folder of outputs, with a digest of the name and content of each that we wrote."""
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


def is_scratch(name: str) -> bool:
    """Whether a file has the name of one that `replacing` had not finished."""
    return bool(re.match(rf"{re.escape(PARTIAL_PREFIX)}[0-9a-f]{{32}}", name))


@contextmanager
def sparing(*paths: Path) -> Iterator[None]:
    """Write `paths` in this context without losing a file that is not as we wrote it.

    Such a file is kept under a numbered name, with a warning, unless the new one is the same.
    """
    others = [
        path for path in paths if path.is_file() and path.stat().st_size and not is_ours(path)
    ]
    spares = {path: set_aside([path])[path] for path in others}
    try:
        yield
    finally:
        for path in paths:
            spare, file = spares.get(path), path.resolve()
            if spare and not file.exists():  # the write has failed
                spare.rename(file)
                continue
            if file.is_file():
                with suppress(OSError), file.with_name(LEDGER).open("a") as ledger:
                    ledger.write(f"{_digest(file)}\n")
            if spare and filecmp.cmp(spare, file, shallow=False):
                spare.unlink()
            elif spare:
                notify(
                    f"the earlier {path} is not on record as our output, so it is kept as {spare}"
                )


def write_sparing(path: Path, content: str | bytes) -> None:
    with sparing(path), replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def is_ours(path: Path) -> bool:
    """Whether a file is as it was written under `sparing`."""
    with suppress(OSError):
        return _digest(file := path.resolve()).encode() in file.with_name(LEDGER).read_bytes()
    return False


def _digest(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(
            content, lambda: hashlib.sha256(os.fsencode(file.name))
        ).hexdigest()


def set_aside(paths: Sequence[Path]) -> dict[Path, Path]:
    """Rename the files that exist with one free number, as in runs.1.nc. Returns the new names."""
    files = {path: path.resolve() if path.is_symlink() else path for path in paths if path.exists()}
    for number in itertools.count(1):
        spares = {path: file.with_suffix(f".{number}{file.suffix}") for path, file in files.items()}
        if not any(map(os.path.lexists, spares.values())):
            break
    return {path: files[path].rename(spare) for path, spare in spares.items()}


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
