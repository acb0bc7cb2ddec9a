"""What can be known of an agent from the shapes of its arrays alone, without compiling.

`agent_signature` is `programs.signature` of the agent, and `sizes` are an MDP's S, A and K.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import jax

from ucbms_jax._util.code_digest import present_code
from ucbms_jax._util.hardware import on_host
from ucbms_jax.agents.base import first_state
from ucbms_jax.agents.contract import pitfalls
from ucbms_jax.agents.traits import Traits, traced_traits, traits_of
from ucbms_jax.engines import counting
from ucbms_jax.mdp import Task

Sizes = tuple[int, ...]


def abstract_start(agent_signature: Any, sizes: Sizes, precision: int = 64) -> tuple[Any, Task]:
    """The agent and its task, with shapes in place of arrays."""
    structure, leaves = agent_signature
    with jax.enable_x64(precision == 64):
        forms = (*leaves, ((), float), (sizes[:2], bool))
        shapes = [jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(d)) for s, d in forms]
    return jax.tree.unflatten(structure, shapes[:-2]), Task(*shapes[-2:])


def state_bytes(agent_signature: Any, sizes: Sizes) -> int:
    _, state = _agent_and_state(agent_signature, sizes[:2])
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))


@lru_cache(maxsize=256)
def counts_first(agent_signature: Any, sizes: Sizes) -> bool:
    states, _, outcomes = sizes
    agent, state = _agent_and_state(agent_signature, sizes[:2])
    with _tracing(agent):
        return counting.can_count_first(agent, state, states, outcomes)


@lru_cache(maxsize=256)
def traits(agent_signature: Any, pairs: Sizes, precision: int) -> Traits:
    agent, task = abstract_start(agent_signature, pairs, precision)
    with _tracing(agent, precision):
        return traced_traits(agent, task, traits_of(agent).code)


@lru_cache(maxsize=256)
def warnings(
    agent_signature: Any, pairs: Sizes, precision: int, generators: tuple[Any, ...]
) -> list[str]:
    with on_host(precision):
        return pitfalls(*abstract_start(agent_signature, pairs, precision), generators)


@contextmanager
def _tracing(agent: Any, precision: int = 64) -> Iterator[None]:
    with on_host(precision), present_code(traits_of(agent).code):
        yield


@lru_cache(maxsize=256)
def _agent_and_state(agent_signature: Any, pairs: Sizes) -> tuple[Any, Any]:
    agent, task = abstract_start(agent_signature, pairs)
    with _tracing(agent):
        state = jax.eval_shape(lambda a, t: first_state(a, t, jax.random.key(0)), agent, task)
    return agent, state
