"""What this process may use: cores, memory and JAX's devices."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.threads import check_not_forked
from ucbms_jax.errors import InputError

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For cgroups v2 and v1: the limit, the usage, and the part of the usage that is file cache.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
}
_QUOTA_FILES = {"": ("cpu.max",), "cpu": ("cpu.cfs_quota_us", "cpu.cfs_period_us")}
_OWN_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_SPARE_MAPS = 15_000  # of 65,530 by default; simulating one new shape takes about 250
_next_count = 0.0  # the time before which the maps are not counted again


def usable_cores() -> int:
    """The number of cores, within the affinity mask and the CPU quota of a container or a job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min([cores or 1, *_cpu_quotas()])), 1)


def _cpu_quotas() -> Iterator[float]:
    for controller, names in _QUOTA_FILES.items():
        for folder in _groups(controller):
            with suppress(OSError, ValueError, ZeroDivisionError):  # no quota reads "max" or -1
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)


def usable_memory() -> int:
    """Bytes of free memory, within the limits of a container, a job or `ulimit`."""
    return max(min([psutil.virtual_memory().available, *_room_in_groups(), *_room_in_process()]), 0)


def _groups(controller: str) -> list[Path]:
    """The folders of this process's cgroup and its ancestors. SLURM sets limits on an ancestor."""
    inner = Path()
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            inner = Path(path.lstrip("/")) if controller in controllers.split(",") else inner
    return [_GROUP_ROOT / controller / group for group in (inner, *inner.parents)]


def _room_in_groups() -> Iterator[int]:
    for controller, (limit, use, caches) in _GROUP_FILES.items():
        for folder in _groups(controller):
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
    """The bytes left under the limits on address space and on the data segment."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, size in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise `InputError` if `needed` bytes would not fit. Call it before allocating them."""
    if needed > 2**26 and needed > (free := usable_memory()):
        raise InputError(
            f"{what} needs about {numeral(round(needed / 1e9, 1), 3)} GB of memory "
            f"but {numeral(round(free / 1e9, 1), 3)} GB is free; {remedy}"
        )


def make_room_for_programs() -> bool:
    """Clear JAX's in-memory caches if compiling might crash the process. Returns whether it did.

    Linux limits a process's memory maps, and each kernel of each cached program holds a few.
    """
    global _next_count
    if (began := time.monotonic()) < _next_count:
        return False
    try:
        is_full = int(_MOST_MAPS.read_text()) - _OWN_MAPS.read_bytes().count(b"\n") < _SPARE_MAPS
    except (OSError, ValueError):
        is_full = False
    if is_full:
        jax.clear_caches()
    else:  # counting takes up to 30 ms, so keep it to 1% of the time
        _next_count = began + 100 * (time.monotonic() - began)
    return is_full


class Hardware(NamedTuple):
    """The resources of this machine or a worker, which determine the engine and block size."""

    platform: str
    devices: int
    device_bytes: int
    cores: int = 1
    host_bytes: int = 2**62  # free; looked up only where a device's blocks could fill it

    @classmethod
    def here(cls) -> "Hardware":
        platform, devices = default_platform(), local_devices()
        device_bytes = (devices[0].memory_stats() or {}).get("bytes_limit", 2**33)
        found = cls(platform, len(devices), device_bytes, usable_cores())
        return found if platform == "cpu" else found._replace(host_bytes=usable_memory())


def default_platform() -> str:
    """Return "cpu", "gpu" or "tpu". Call it before anything else that starts JAX's backends."""
    platform = _started_platform()
    return platform if jax.default_device.value is None else str(local_devices()[0].platform)


def local_devices() -> list[Any]:
    """This process's devices of the default platform, from `jax_default_device` on, cyclically."""
    _started_platform()
    if (device := pinned_device()) is None:
        return jax.local_devices(backend=jax.default_device.value)  # it may name a platform
    devices = jax.local_devices(backend=device.client)
    first = devices.index(device)
    return devices[first:] + devices[:first]


def pinned_device() -> Any:
    """The one device that `jax_default_device` names, or `None`."""
    device = jax.default_device.value
    return None if isinstance(device, str) else device


def _started_platform() -> str:
    check_not_forked()
    listed = jax.config.values["jax_platforms"]
    asked = listed.split(",") if listed else []
    if asked and "cpu" not in asked:  # set-up, walk and leap need it; the first stays the default
        jax.config.update("jax_platforms", f"{listed},cpu")
    try:
        platform = jax.default_backend()
        # JAX silently ignores a missing GPU if it has a CPU to fall back on.
        if asked and "cpu" not in asked and platform == "cpu":
            raise RuntimeError("JAX finds no such device")
    except (RuntimeError, AssertionError) as error:
        jax.config.update("jax_platforms", listed)
        if not asked:
            raise
        cause = " ".join(str(error).split()) or "JAX finds no such device"
        raise InputError(
            f"JAX_PLATFORMS is {listed}, which cannot start ({cause}); install the `cuda` or `tpu` "
            "extra on a machine with that device, or unset JAX_PLATFORMS"
        ) from None
    return platform


def host_device() -> Any:
    """The CPU, or the default device if JAX was started without one."""
    default = local_devices()[0]
    try:
        return default if default.platform == "cpu" else jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default


@contextmanager
def eagerly_on(device: Any) -> Iterator[None]:
    """Compute on one device, outside any trace or mesh of the caller's."""
    with jax.core.eval_context(), jax.default_device(device), ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # JAX cannot leave the mesh of a `shard_map`
                stack.enter_context(jax.set_mesh(None))
        yield
