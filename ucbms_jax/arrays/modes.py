"""The mode of execution: 64 or 32 bits, the type of counters, and traced or eager."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ucbms_jax._util.code_digest import present_code
from ucbms_jax._util.hardware import host_device
from ucbms_jax._util.jax_flags import default_flags

wide_counts: Any = jax.make_user_context(False)
"""Code traced under `with wide_counts(True)` uses float64 counters."""


class Mode(NamedTuple):
    """Everything besides its arguments that a run's traced code depends on."""

    precision: int = 64
    is_wide: bool = False  # whether counters are float64
    code: str | None = None  # the digest of a custom agent, which keys JAX's trace cache

    @contextmanager
    def entered(self, disable_jit: bool = False) -> Iterator[None]:
        """Put it in force in this thread, with JAX's other flags at their defaults."""
        with (
            jax.enable_x64(self.precision == 64),
            default_flags(disable_jit),
            wide_counts(self.is_wide),
            present_code(self.code),
        ):
            yield

    @contextmanager
    def on_host(self) -> Iterator[None]:
        """`entered`, for set-up: on the CPU, which has float64, and outside any caller's trace."""
        with jax.core.eval_context(), jax.default_device(host_device()), self.entered():
            yield


def signature(tree: Any) -> Any:
    """What a compiled program depends on: structure, shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def is_64_bit() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numerics(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, or else `numpy`, which has float64 and never compiles."""
    # Under `jit`, arithmetic on a JAX array is traced even if the array itself is not.
    touched = [leaf + 0 for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return jnp if is_traced(touched) else np
