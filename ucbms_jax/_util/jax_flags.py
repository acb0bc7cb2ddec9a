"""Independence from the JAX flags that a user sets, such as those for debugging an agent.

The package's code relies on JAX's default promotion rules, and a seed's run on its default random
generator. A custom agent is still checked under the user's promotion rules.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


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
