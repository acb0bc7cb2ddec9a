"""The files that a command writes: checked before its work, and never lost by writing others."""

import itertools
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import xarray as xr

from ucbms_jax.errors import InputError, Notice
from ucbms_jax.simulation import open_results


def check_writable(path: Path) -> Path:
    """Make the file's folder. Finding out after a run that it cannot be written would lose it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write to {path.parent}: {error.strerror}") from None
    if path.is_dir():
        raise InputError(f"{path} is a folder")
    return path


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
