"""JAX's PRNG keys: as plain arrays that can be stored, and as keys of its default generator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KeyData:
    data: Any
    impl: str = dataclasses.field(metadata={"static": True})


def is_jax_key(value: Any) -> bool:
    """Whether it looks like a JAX key: `PRNGKey(7)` is [0, 7], which would pass for two seeds."""
    if isinstance(value, list | tuple):
        return bool(value) and is_jax_key(value[0])
    if not isinstance(value, jax.Array | np.ndarray):
        return False
    raw = value.dtype == np.uint32 and value.shape[-1:] in ((2,), (4,))
    return raw or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def keys_as_data(tree: Any) -> Any:
    def as_data(leaf: Any) -> Any:
        if not jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            return leaf
        return KeyData(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))

    return jax.tree.map(as_data, tree)


def data_as_keys(tree: Any) -> Any:
    def as_key(node: Any) -> Any:
        is_key = isinstance(node, KeyData)
        return jax.random.wrap_key_data(node.data, impl=node.impl) if is_key else node

    return jax.tree.map(as_key, tree, is_leaf=lambda node: isinstance(node, KeyData))


def as_threefry(keys: Any) -> Any:
    """Keys of JAX's default generator, from typed or raw keys of any.

    Under `vmap`, an "rbg" generator draws for the whole batch from its first key alone.
    """
    is_raw = keys.dtype == jnp.uint32
    if not is_raw and str(jax.random.key_impl(keys)) == "threefry2x32":
        return keys
    words = keys if is_raw else jax.random.key_data(keys)
    keys = jax.random.wrap_key_data(jnp.asarray(words[..., :2]), impl="threefry2x32")
    for word in range(2, words.shape[-1]):
        keys = jnp.vectorize(jax.random.fold_in)(keys, words[..., word])
    return keys
