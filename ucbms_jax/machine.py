"""What this process may use: cores and memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ucbms_jax.errors import InputError
from ucbms_jax.numerals import numeral

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For versions 2 and 1 of cgroups: the limit, the use, and the part of it that is only file cache.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
}


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_memory() -> int:
    """Bytes of free memory, within the limits of a container, a job or `ulimit`."""
    return max(min([psutil.virtual_memory().available, *_room_in_groups(), *_room_in_process()]), 0)


def _room_in_groups() -> Iterator[int]:
    """What is left in this process's cgroup and in each above it. SLURM limits a parent."""
    own = dict.fromkeys(_GROUP_FILES, "/")
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(own.keys() & controllers.split(","), path)
    for controller, (limit, use, caches) in _GROUP_FILES.items():
        inner = Path(own[controller].lstrip("/"))
        for group in inner, *inner.parents:
            folder = _GROUP_ROOT / controller / group
            try:
                room = int((folder / limit).read_text())
            except (OSError, ValueError):
                continue
            with suppress(OSError, ValueError):
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cached = sum(int(counts.get(name, 0)) for name in caches)
                room -= int((folder / use).read_text()) - cached
            yield room


def _room_in_process() -> Iterator[int]:
    """What is left under the limits on address space and on data."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, size in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that would not fit, before anything is allocated for it."""
    if needed > 2**26 and needed > (free := usable_memory()):
        raise InputError(
            f"{what} needs about {numeral(round(needed / 1e9, 1), 3)} GB of memory "
            f"but {numeral(round(free / 1e9, 1), 3)} GB is free; {remedy}"
        )
