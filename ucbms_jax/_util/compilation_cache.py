"""JAX's cache of compiled programs on disk. Importing this does not import JAX."""

import os
import re
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from ucbms_jax.errors import InputError

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")
_FOLDER, _LEAST_SECONDS = "JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"


def keep_compilations(folder: str | os.PathLike[str] | None = None) -> str:
    """Keep compiled programs on disk, so that a later Python process need not compile them again.

    This turns on JAX's own cache for the whole process. Call it before the first `simulate`.

    Args:
        folder: By default the one that JAX has been given, or else `ucbms-jax` in your cache
            folder. Programs in it are run, so it should be one that only you can write to.

    Returns:
        The folder. Deleting it is safe.
    """
    jax = sys.modules.get("jax")
    given = jax.config.values[_FOLDER.lower()] if jax else os.environ.get(_FOLDER)
    chosen: str = given if given and folder is None else str(_made(folder))
    if jax is None:
        os.environ[_FOLDER] = chosen
        os.environ.setdefault(_LEAST_SECONDS, "0")
    else:
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update(_FOLDER.lower(), chosen)
        jax.config.update(_LEAST_SECONDS.lower(), float(os.environ.get(_LEAST_SECONDS, 0)))
        compilation_cache.reset_cache()  # or JAX would keep to what it found on first use
    repair_damaged_entries()
    return chosen


def _made(folder: str | os.PathLike[str] | None) -> Path:
    try:
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ucbms-jax")
        path = Path(folder).expanduser().absolute()
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot keep compilations in {folder or 'your home'}: {cause}") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"cannot keep compilations in {folder}: it is read-only")
    return path


def repair_damaged_entries() -> None:
    """From now on, delete the entries that JAX warns it cannot read, so that it writes them again.

    A kill or a full disk can cut one short, and JAX never overwrites an entry.
    """
    show = warnings.showwarning
    if getattr(show, "repairs", False):
        return

    def repair_or_show(message: Any, *details: Any, **named: Any) -> None:
        unreadable = _UNREADABLE.match(str(message))
        # An entry that would not unpack, and now does, was being written by another thread.
        if not (unreadable and (_delete_damaged(unreadable[1]) or "decompress" in str(message))):
            show(message, *details, **named)

    vars(repair_or_show)["repairs"] = True
    warnings.showwarning = repair_or_show


def _delete_damaged(program: str) -> bool:
    """The warning names the program and not the entry, so those that unpack are spared."""
    import jax
    from jax._src.compilation_cache import decompress_executable  # Zstandard, if it is there

    def is_sound(content: bytes) -> bool:
        for unpack in decompress_executable, zlib.decompress:  # another Python may share the folder
            with suppress(Exception):
                return bool(unpack(content))
        return False

    folder, deleted = jax.config.values["jax_compilation_cache_dir"], False
    for path in Path(folder).glob(f"{program}*-cache") if folder else ():
        with suppress(OSError):
            if not is_sound(path.read_bytes()):
                path.unlink()
                deleted = True
    return deleted
