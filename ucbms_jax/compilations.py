"""JAX's cache of compiled programs on disk. Importing this does not import JAX."""

import os
import re
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


def keep_compilations() -> None:
    """Turn the cache on, unless the user has set it up already."""
    if "jax" in sys.modules:  # called from a program, whose settings are its own
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ucbms-jax")
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def repair_damaged_entries() -> None:
    """From now on, delete the entries that JAX warns it cannot read, so that it writes them again.

    A kill or a full disk can cut one short, and JAX never overwrites an entry.
    """
    show = warnings.showwarning
    if getattr(show, "repairs", False):
        return

    def repair_or_show(message: Any, *details: Any, **named: Any) -> None:
        unreadable = _UNREADABLE.match(str(message))
        if not (unreadable and _delete_damaged(unreadable[1])):
            show(message, *details, **named)

    vars(repair_or_show)["repairs"] = True
    warnings.showwarning = repair_or_show


def _delete_damaged(program: str) -> bool:
    """The warning names the program and not the entry, so those that unpack are spared."""
    import jax

    folder, deleted = jax.config.values["jax_compilation_cache_dir"], False
    for path in Path(folder).glob(f"{program}*-cache") if folder else ():
        with suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:
                path.unlink()
                deleted = True
    return deleted
