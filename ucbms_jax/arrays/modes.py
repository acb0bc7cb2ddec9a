"""Queries of the execution mode: 64 or 32 bits, and traced or eager."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_64_bit() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numerics(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, or else `numpy`, which has float64 and never compiles."""
    # Under `jit`, arithmetic on a JAX array is traced even if the array itself is not.
    touched = [leaf + 0 for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return jnp if is_traced(touched) else np
