"""An agent's constants for one task, and the properties that tracing with abstract shapes finds.

Scalar code resolves the constants for each distinct agent and task, because sweep keys hash them
and counts can be integers of any size.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ucbms_jax._util.code_digest import CustomCode, is_built_in, present_code
from ucbms_jax._util.hardware import on_host
from ucbms_jax._util.jax_flags import Promotion
from ucbms_jax.agents import Agent
from ucbms_jax.agents.base import first_state
from ucbms_jax.agents.contract import pitfalls
from ucbms_jax.agents.traits import Traits, traced_traits, traits_of
from ucbms_jax.arrays.modes import is_traced
from ucbms_jax.arrays.random_keys import data_as_keys, keys_as_data
from ucbms_jax.engines import counting, programs, streams
from ucbms_jax.mdp import Task
from ucbms_jax.results.naming import agent_family
from ucbms_jax.simulation import preparation
from ucbms_jax.simulation.options import check_epsilons

Sizes = tuple[int, ...]
_JSON = frozenset({bool, int, float, str, type(None)})


class Form(NamedTuple):
    """An agent converted to arrays for the engines."""

    agent: Agent[Any]
    signature: Any  # its `programs.signature`
    pitfalls: list[str]  # warnings about its code


def form_of(
    agent: Agent[Any], code: CustomCode | None, pairs: Sizes, precision: int, is_wide: bool = False
) -> Form:
    """Convert a resolved agent. A definite bug in a custom one raises `ContractError`."""
    traits, warnings = traits_of(agent)._replace(code=code and code.digest), list[str]()
    arrays = preparation.for_engines(agent, traits, is_wide)
    if code and not is_built_in(type(agent)):
        traits, warnings = _checked(
            programs.signature(arrays), pairs, precision, code.generators, Promotion.of_user()
        )
        arrays = preparation.for_engines(agent, traits, is_wide)
    return Form(arrays, programs.signature(arrays), warnings)


class Resolved:
    """An agent resolved for one task, shared by all cells with both.

    Create it under `on_host`, unless `rollout` has traced any of its arguments.
    """

    def __init__(
        self,
        given: Agent[Any],
        code: CustomCode | None,
        task: Task,
        reward_map: tuple[float, float],
    ) -> None:
        check_epsilons(given.epsilon, (), task.gamma)  # formulas may fail above 1/(1-γ)
        self.given, self.code, self.task = given, code, task
        self.is_custom, self.digest = not is_built_in(type(given)), code and code.digest
        self._forms: dict[tuple[int, bool], Form] = {}
        with self.present():
            self.agent = preparation.resolved(given, task, *reward_map)
            self.is_traced = is_traced((self.agent, task))
            self.claims_guarantee = not self.is_traced and bool(self.agent.keeps_guarantee(task))

    def present(self) -> Any:
        """The context for calling the agent: it keys JAX's trace cache on the code digest."""
        return present_code(self.digest) if self.digest else nullcontext()

    def form(self, precision: int, is_wide: bool) -> Form:
        if (key := (precision, is_wide)) not in self._forms:
            self._forms[key] = form_of(self.agent, self.code, self.task.allowed.shape, *key)
        return self._forms[key]

    @cached_property
    def constants(self) -> dict[str, Any]:
        """The resolved constants, as JSON values."""
        return self._plain_parameters(self.agent)

    @cached_property
    def family(self) -> str:
        return agent_family(type(self.given), self._plain_parameters(self.given))

    def _plain_parameters(self, agent: Agent[Any]) -> dict[str, Any]:
        with self.present():  # a schedule is described by its values
            return {k: v if type(v) in _JSON else _plain(v) for k, v in agent.parameters().items()}


def _plain(value: Any) -> Any:
    if hasattr(value, "describe"):
        return value.describe()
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, int | float | str):
        return value
    return re.sub(r" at 0x\w+", "", repr(value))  # the code digest distinguishes such values


@lru_cache(maxsize=256)
def state_bytes(signature: Any, pairs: Sizes) -> int:
    state = abstract_state(signature, pairs)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))


@lru_cache(maxsize=256)
def counts_first(signature: Any, sizes: Sizes) -> bool:
    """Whether `walk`, `batch` and `trace` only count outcomes between this agent's triggers."""
    states, _, outcomes = sizes
    agent, _ = _abstract(signature, sizes[:2], 64)
    with _tracing(agent):
        state = jax.eval_shape(data_as_keys, abstract_state(signature, sizes[:2]))
        return counting.can_count_first(agent, state, states, outcomes)


@lru_cache(maxsize=256)
def _checked(
    signature: Any, pairs: Sizes, precision: int, generators: tuple[Any, ...], _: Promotion
) -> tuple[Traits, list[str]]:
    """The last argument is for the cache, as `pitfalls` follows the user's promotion rules."""
    agent, task = _abstract(signature, pairs, precision)
    with _tracing(agent, precision):
        warnings = pitfalls(agent, task, generators)  # first: traits assume a valid agent state
        return traced_traits(agent, task, traits_of(agent).code), warnings


@lru_cache(maxsize=256)
def abstract_state(signature: Any, pairs: Sizes, precision: int = 64) -> Any:
    """The shapes and dtypes of the agent state, with any JAX keys as plain arrays."""

    def start(agent: Agent[Any], task: Task) -> Any:
        return keys_as_data(first_state(agent, task, streams.as_jax_key(jnp.zeros(2, "uint32"))))

    agent, task = _abstract(signature, pairs, precision)
    with _tracing(agent, precision):
        return jax.eval_shape(start, agent, task)


def _abstract(signature: Any, pairs: Sizes, precision: int) -> tuple[Any, Task]:
    """The agent and its task, with shapes in place of arrays."""
    structure, leaves = signature
    with jax.enable_x64(precision == 64):
        forms = (*leaves, ((), float), (pairs, bool))
        shapes = [jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(d)) for s, d in forms]
    return jax.tree.unflatten(structure, shapes[:-2]), Task(*shapes[-2:])


@contextmanager
def _tracing(agent: Any, precision: int = 64) -> Iterator[None]:
    with jax.core.eval_context(), on_host(precision), present_code(traits_of(agent).code):
        yield
