"""The files that a command writes: checked before its work, and never lost by writing others."""

import itertools
import os
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import xarray as xr

from ucbms_jax.errors import InputError, Notice
from ucbms_jax.simulation import open_results


def check_writable(*paths: Path) -> None:
    """Make the files' folders. Finding out after a run that one cannot be written would lose it."""
    for path in paths:
        target = Path(os.path.realpath(path)) if os.path.islink(path) else path
        try:
            if path.is_dir():
                raise InputError(f"cannot write {path}: it is a folder")
            if path.exists() and not path.is_file():  # a pipe or a device
                continue
            for parent in target.parents:
                if parent.is_file():
                    raise InputError(f"cannot write to {target.parent}: {parent} is a file")
            target.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=target.parent).close()
            with suppress(FileNotFoundError):
                path.stat()  # a name may be too long, or a link lead to itself
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None


def check_is_no_input(path: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        if os.path.isfile(path) and os.path.isfile(source) and path.samefile(source):
            raise InputError(f"cannot write {path}: it is one of this command's inputs")


def keep_earlier(path: Path, runs: xr.Dataset, companions: Sequence[Path] = ()) -> None:
    """Give a number to the file at `path` and to its companions, unless it holds these `runs`."""
    if _holds(path, runs):
        return
    present = [file for file in (path, *companions) if file.exists()]
    files = [file.resolve() if file.is_symlink() else file for file in present]
    for number in itertools.count(1):
        spares = [file.with_suffix(f".{number}{file.suffix}") for file in files]
        if not any(spare.exists() for spare in spares):
            break
    for name, file, spare in zip(present, files, spares, strict=True):
        print(f"The earlier {name} differs, and is kept as {file.rename(spare)}.")


def _holds(path: Path, runs: xr.Dataset) -> bool:
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=Notice):
        return bool(open_results(path).identical(runs))
    return False
