"""How the code at hand is being run: in 64 or 32 bits, and traced or at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_64_bit() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numerics(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced. Otherwise `numpy`: float64, with no compiling."""
    # Under `jit`, arithmetic on a JAX array is traced even if the array itself is not.
    touched = [leaf + 0 for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return jnp if is_traced(touched) else np
