"""The devices that JAX offers, and the host's CPU among them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax

from ucbms_jax.errors import InputError
from ucbms_jax.forking import check_not_forked
from ucbms_jax.machine import usable_cores, usable_memory


class Hardware(NamedTuple):
    """What decides the engine and the size of a block, on this machine or on a worker."""

    platform: str
    devices: int
    device_bytes: int
    cores: int = 1
    host_bytes: int = 2**62  # free; looked up only where a device's blocks could fill it

    @classmethod
    def here(cls) -> "Hardware":
        platform, devices = default_platform(), jax.local_devices()
        device_bytes = (devices[0].memory_stats() or {}).get("bytes_limit", 2**33)
        found = cls(platform, len(devices), device_bytes, usable_cores())
        return found if platform == "cpu" else found._replace(host_bytes=usable_memory())


def default_platform() -> str:
    """ "cpu", "gpu" or "tpu". Call it before anything else that would start JAX's backends."""
    check_not_forked()
    listed = jax.config.values["jax_platforms"]
    asked = listed.split(",") if listed else []
    if asked and "cpu" not in asked:  # set-up, walk and leap need it; the first stays the default
        jax.config.update("jax_platforms", f"{listed},cpu")
    try:
        platform = jax.default_backend()
        # JAX passes over a missing GPU in silence, once there is a CPU to fall back on.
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
    default_platform()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextmanager
def on_host(precision: int = 64) -> Iterator[None]:
    """Set-up work runs on the CPU, where float64 always exists. Both settings are per thread."""
    with jax.enable_x64(precision == 64), jax.default_device(host_device()):
        yield
