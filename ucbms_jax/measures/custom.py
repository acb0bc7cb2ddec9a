"""Custom records: a user's functions of the agent state, which are read at each snapshot.

A function is traced once for each shape, before any run, and its measures evaluate that jaxpr. So
what is recorded is what its digest describes, even if a variable that it reads changes later.
"""

import dataclasses
import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from ucbms_jax._util.code_digest import CustomCode, custom_code, present_code
from ucbms_jax._util.hardware import require_memory
from ucbms_jax.agents.base import first_state
from ucbms_jax.agents.custom.jaxprs import operations
from ucbms_jax.arrays.modes import Mode, is_traced, wide_counts
from ucbms_jax.errors import InputError, within
from ucbms_jax.families import fault_in, parameters
from ucbms_jax.measures.base import Measure, Moment, ids_along
from ucbms_jax.request import Sizes, abstractly

RecordFunction = Callable[..., Any] | str
RecordEntry = (
    RecordFunction | Mapping[str, RecordFunction | tuple[str | Sequence[str], RecordFunction]]
)
Record = RecordEntry | Iterable[RecordEntry]
"""The type of the argument `record`."""
_MOST_NAME_LENGTH = 100


@dataclasses.dataclass(frozen=True)
class CustomRecord:
    """Two are equal if they record the same thing under the same names."""

    name: str
    dims: tuple[str, ...] | None  # `None`: they are inferred
    digest: str
    function: Callable[..., Any] = dataclasses.field(compare=False)
    code: CustomCode = dataclasses.field(compare=False)

    @classmethod
    def of(cls, name: Any, dims: Any, function: Any) -> "CustomRecord":
        with within(f"record {name!r}"):
            if not callable(function) or isinstance(function, type):
                raise InputError(
                    f"expected a function of the agent's state, or (dims, function), got "
                    f"{function!r}"
                )
            if dims is not None:
                dims = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
            for text in name, *(dims or ()):
                _check_storable(text)
            if dims and len(set(dims)) < len(dims):
                raise InputError(
                    "its axes need different names; one that ends in _state, such as next_state, "
                    "also gets the states' ids"
                )
        code = custom_code(function)
        return cls(name, dims, code.digest, function, code)


def _check_storable(name: Any) -> None:
    is_text = isinstance(name, str) and name.isprintable() and name.strip(" .") == name
    if not is_text or "/" in name or not 0 < len(name) <= _MOST_NAME_LENGTH:
        raise InputError(
            f"a result's file cannot hold the name {name!r}; use 1 to {_MOST_NAME_LENGTH} "
            "printable characters, without a slash, and no space or full stop at either end"
        )


@lru_cache(maxsize=256)
def measures_of(
    record: CustomRecord, signature: Any, pairs: Sizes, mode: Mode
) -> tuple[Measure, ...]:
    """A measure for each array that the function returns, for an agent with this `signature`."""
    agent = type(signature[0].unflatten(signature[1])).__name__
    with within(f"record {record.name!r} of {agent}"):
        program, arrays = _traced(record, signature, pairs, mode)
        if is_traced(program.consts):
            raise InputError(
                "it reads a traced value from outside; record the agent's own quantity, and "
                "combine the two afterwards"
            )
        if not arrays:
            raise InputError("it must return an array or a pytree of arrays, and returned none")
        steps = (made.aval for step in operations(program.jaxpr) for made in step.outvars)
        working = 8 * max(getattr(x, "size", 0) for x in (*steps, *program.out_avals))
        require_memory(2.0 * working, "its largest array", "record less")

        resized = {}  # An axis is that of the states if it grows with them, even where S = A.
        with suppress(InputError):  # as when it reads a table of the present size
            resized = _traced(record, signature, (pairs[0] + 1, pairs[1] + 2), mode)[1]
        measures = []
        for place, (name, array) in enumerate(arrays.items()):
            _check_storable(name)
            if getattr(array.dtype, "kind", "key") not in "biuf":
                raise InputError(f"it must return real numbers or booleans, not {array.dtype}")
            dims = record.dims or tuple(_inferred_dims(name, array, resized.get(name), pairs))
            _check_dims(dims, array.shape, pairs)
            measures.append(
                Measure(
                    name,
                    dims,
                    array.dtype.type,
                    custom_shape=array.shape,
                    working_bytes=working // len(arrays),
                    observe=partial(_evaluated, program, place),
                )
            )
        return tuple(measures)


def _traced(
    record: CustomRecord, signature: Any, pairs: Sizes, mode: Mode
) -> tuple[ClosedJaxpr, dict[str, Any]]:
    """The function's jaxpr, and the shape of each of its results by the name of its variable."""

    def as_array(value: Any) -> Array:
        array = jnp.asarray(value)
        return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array

    def call(agent: Any, state: Any) -> Any:
        found = record.function(*(agent, state)[-_argument_count(record.function) :])
        return jax.tree.map(as_array, found)

    with (
        abstractly(signature, pairs, mode.precision) as (agent, task),
        wide_counts(mode.is_wide),
        present_code((mode.code, record.digest)),
    ):
        try:
            state = jax.eval_shape(lambda a, t: first_state(a, t, jax.random.key(0)), agent, task)
            program, result = jax.make_jaxpr(call, return_shape=True)(agent, state)
        except Exception as error:
            raise InputError(f"JAX cannot trace it: {fault_in(error)}") from error
    named = [
        (
            "_".join([record.name, *(jax.tree_util.keystr((key,), simple=True) for key in path)]),
            leaf,
        )
        for path, leaf in jax.tree.leaves_with_path(result)
    ]
    for name in (name for name, count in Counter(name for name, _ in named).items() if count > 1):
        raise InputError(f"two of its arrays would be named {name!r}")
    return program, dict(named)


def _argument_count(function: Callable[..., Any]) -> int:
    """2 for a function of the agent and its state, such as a method; or else 1."""
    taken = parameters(function).values()
    positional = (one for one in taken if one.kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return 2 if sum(one.default is one.empty for one in positional) == 2 else 1


def _evaluated(program: ClosedJaxpr, place: int, _: None, at: Moment) -> Array:
    value: Array = jaxpr_as_fun(program)(*jax.tree.leaves((at.agent, at.absorbed())))[place]
    return value


def _inferred_dims(name: str, array: Any, resized: Any, pairs: Sizes) -> Iterator[str]:
    """`resized` is the array with one more state and two more actions, if that could be traced."""
    unused = {"state": ["state", "other_state"], "action": ["action", "other_action"]}
    for axis, size in enumerate(array.shape):
        kinds = [
            kind
            for kind, own, more in zip(unused, pairs, (1, 2), strict=True)
            if size == own and (resized is None or resized.shape[axis : axis + 1] == (own + more,))
        ]
        is_clear = len(kinds) == 1 and unused[kinds[0]]
        yield unused[kinds[0]].pop(0) if is_clear else f"{name}_axis_{axis}"


def _check_dims(dims: Sequence[str], shape: Sizes, pairs: Sizes) -> None:
    if len(dims) != len(shape):
        raise InputError(f"it has the shape {shape}, which does not fit the axes {tuple(dims)}")
    counts = dict(zip(("state", "action"), pairs, strict=True))
    for dim, size in zip(dims, shape, strict=True):
        if (kind := ids_along(dim)) and size != counts[kind]:
            raise InputError(
                f"its axis {dim!r} has length {size}, and the MDP has {counts[kind]} {kind}s"
            )
    if not math.prod(shape):
        raise InputError(f"it has the shape {shape}, which holds nothing")
