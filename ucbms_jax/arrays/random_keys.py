"""Conversion between typed PRNG keys in an agent's state and plain arrays that can be stored."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KeyData:
    data: Any
    impl: str = dataclasses.field(metadata={"static": True})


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
