"""The mode of execution: 64 or 32 bits, the type of counters, JAX's flags, and traced or eager.

The package's code relies on JAX's default promotion rules, and a seed's run on its default random
generator. A custom agent is still checked under the user's promotion rules.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ucbms_jax._util.code_digest import present_code
from ucbms_jax._util.hardware import eagerly_on, host_device

wide_counts: Any = jax.make_user_context(False)
"""Code traced under `with wide_counts(True)` uses float64 counters."""
Function = TypeVar("Function", bound=Callable[..., Any])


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
        with eagerly_on(host_device()), self.entered():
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


class Promotion(NamedTuple):
    rank: str = "allow"
    dtype: str = "standard"

    @classmethod
    def in_force(cls) -> "Promotion":
        return cls(jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value)

    @classmethod
    def of_user(cls) -> "Promotion":
        """The rules in force where the package was called."""
        return _USERS.get() or cls.in_force()

    @contextmanager
    def applied(self) -> Iterator[None]:
        token = _USERS.set(self.of_user())
        try:
            with jax.numpy_rank_promotion(self.rank), jax.numpy_dtype_promotion(self.dtype):
                yield
        finally:
            _USERS.reset(token)


_USERS: ContextVar[Promotion | None] = ContextVar("user's promotion", default=None)
_DEFAULT = Promotion()


def with_default_promotion(function: Function) -> Function:
    """Wrap a function that users call from their own JAX code."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        if Promotion.in_force() == _DEFAULT:
            return function(*arguments, **keywords)
        with _DEFAULT.applied():
            return function(*arguments, **keywords)

    vars(wrapper)["without_wrapper"] = function  # a digest of custom code names this one
    return cast(Function, wrapper)


@contextmanager
def default_flags(disable_jit: bool = False) -> Iterator[None]:
    """Put the flags that can change a run, or stop it, at their defaults in this thread."""
    with (
        _DEFAULT.applied(),
        jax.disable_jit(disable_jit),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.default_matmul_precision("highest"),
    ):
        yield
