"""JAX's persistent compilation cache. Importing this module does not import JAX."""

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
    """Cache compiled programs on disk, so that later Python processes need not compile them again.

    This enables JAX's persistent compilation cache for the whole process. Call it before the first
    `simulate`.

    Args:
        folder: By default JAX's configured cache folder, or else `ucbms-jax` in your user cache
            folder. Programs in it are executed, so only you should be able to write to it.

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
        compilation_cache.reset_cache()  # or JAX would keep its settings from first use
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
        raise InputError(
            f"cannot put the compilation cache in {folder or 'your home folder'}: {cause}"
        ) from None
    if not os.access(path, os.W_OK):
        raise InputError(f"cannot put the compilation cache in {folder}: it is read-only")
    return path


def repair_damaged_entries() -> None:
    """Install a warning hook that deletes cache entries JAX cannot read, so that it rewrites them.

    A killed process or a full disk can truncate an entry, and JAX never overwrites one.
    """
    show = warnings.showwarning
    if getattr(show, "repairs", False):
        return

    def repair_or_show(message: Any, *details: Any, **named: Any) -> None:
        unreadable = _UNREADABLE.match(str(message))
        # If an entry failed to decompress but is intact, another thread was still writing it.
        if not (unreadable and (_delete_damaged(unreadable[1]) or "decompress" in str(message))):
            show(message, *details, **named)

    vars(repair_or_show)["repairs"] = True
    warnings.showwarning = repair_or_show


def _delete_damaged(program: str) -> bool:
    """Delete a program's entries that fail to decompress: the warning does not say which it is."""
    import jax
    from jax._src.compilation_cache import decompress_executable  # Zstandard, if it is there

    def is_intact(content: bytes) -> bool:
        for unpack in decompress_executable, zlib.decompress:  # another Python may share the folder
            with suppress(Exception):
                return bool(unpack(content))
        return False

    folder, deleted = jax.config.values["jax_compilation_cache_dir"], False
    for path in Path(folder).glob(f"{program}*-cache") if folder else ():
        with suppress(OSError):
            if not is_intact(path.read_bytes()):
                path.unlink()
                deleted = True
    return deleted
