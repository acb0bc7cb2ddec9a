"""One process for each shard of a folder, and one study at a time."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from ucbms_jax.errors import InputError

_LEASE_SECONDS = 10.0
_NO_FLOCK = (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOLCK)


@contextmanager
def claiming(folder: Path, shard: tuple[int, int]) -> Iterator[None]:
    if (lock := _acquired(folder, _name(shard))) is None:
        raise InputError(f"another process is running this sweep in {folder}")
    try:
        yield
    finally:
        lock.release()


def others_are_running(folder: Path, shard: tuple[int, int]) -> bool:
    names = {path.name.partition("-")[2] for path in folder.glob(".l*-*-of-*")}
    for name in names - {_name(shard)}:
        if (lock := _acquired(folder, name)) is None:
            return True
        lock.release()
    return False


def _name(shard: tuple[int, int]) -> str:
    return "{}-of-{}".format(*shard)


def _acquired(folder: Path, name: str) -> BaseFileLock | None:
    try:
        try:
            # The second allows for `others_are_running` in another process.
            lock: BaseFileLock = FileLock(folder / f".lock-{name}", fallback_to_soft=False)
            lock.acquire(timeout=1)
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            # A plain marker file would outlive a killed job. A lease must be renewed.
            lock = SoftFileLease(folder / f".lease-{name}", lease_duration=_LEASE_SECONDS)
            lock.acquire(timeout=1.2 * _LEASE_SECONDS)
    except Timeout:
        return None
    return lock
