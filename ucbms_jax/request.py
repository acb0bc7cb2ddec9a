"""A request: one agent on one MDP, with the agent's constants resolved for that task.

Scalar code resolves the constants for each distinct agent and task, because sweep keys hash them
and counts can be integers of any size.
"""

import copy
import dataclasses
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from ucbms_jax._util.code_digest import CustomCode, is_built_in, present_code
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import Agent
from ucbms_jax.agents.base import TRAITS, first_state, fixed_and_traced
from ucbms_jax.agents.custom.contract import pitfalls
from ucbms_jax.agents.custom.traits import Traits, traced_traits, traits_of
from ucbms_jax.arrays.counts import NEVER_64_BIT, needs_wide_counts
from ucbms_jax.arrays.modes import Mode, Promotion, is_traced, signature
from ucbms_jax.arrays.random_keys import keys_as_data
from ucbms_jax.bellman.stack import Stack
from ucbms_jax.errors import InputError, check_real
from ucbms_jax.mdp import MDP, Task

Sizes = tuple[int, ...]
Scoring = bool | Literal["mistakes"]
_JSON = frozenset({bool, int, float, str, type(None)})


class AgentArrays(NamedTuple):
    """An agent as the engines take it: with array leaves, and its traits attached."""

    agent: Agent[Any]
    signature: Any
    pitfalls: list[str]  # warnings about its code


class Resolved:
    """An agent resolved for one task, with rewards normalised as (r - offset)/scale.

    Create it under `Mode.on_host`, unless `rollout` has traced any of its arguments.
    """

    def __init__(
        self, given: Agent[Any], code: CustomCode | None, task: Task, offset: float, scale: float
    ) -> None:
        check_epsilons(given.epsilon, (), task.gamma)  # formulas may fail above 1/(1-γ)
        self.given, self.code, self.task = given, code, task
        self.is_custom = not is_built_in(type(given))
        self.digest = code and code.digest
        self._arrays: dict[tuple[int, bool], AgentArrays] = {}
        with self.present():
            self.agent = given.on_scale(abs(offset) / scale / (1 - task.gamma)).resolve(task)
            self.is_traced = is_traced((self.agent, task))
            self.claims_guarantee = not self.is_traced and bool(self.agent.keeps_guarantee(task))

    def present(self) -> Any:
        """The context for calling the agent: it keys JAX's trace cache on the code digest."""
        return present_code(self.digest) if self.digest else nullcontext()

    def arrays(self, precision: int, is_wide: bool) -> AgentArrays:
        """Convert the agent. A definite bug in a custom one raises `ContractError`."""
        if (precision, is_wide) not in self._arrays:
            agent = _as_arrays(
                self.agent, traits_of(self.agent)._replace(code=self.digest), is_wide
            )
            warnings: list[str] = []
            if self.code and self.is_custom:
                shapes = signature(agent), self.task.allowed.shape, precision
                traits, warnings = _checked(*shapes, self.code.generators, Promotion.of_user())
                agent = _as_arrays(self.agent, traits, is_wide)
            self._arrays[precision, is_wide] = AgentArrays(agent, signature(agent), warnings)
        return self._arrays[precision, is_wide]

    @cached_property
    def constants(self) -> dict[str, Any]:
        """The resolved parameters, as JSON values."""
        return self.plain_parameters(self.agent)

    def plain_parameters(self, agent: Agent[Any]) -> dict[str, Any]:
        with self.present():  # a schedule is described by its values
            return {k: v if type(v) in _JSON else _plain(v) for k, v in agent.parameters().items()}


@dataclasses.dataclass(eq=False)
class Request:
    """What engines and measures are asked about before a run."""

    resolved: Resolved
    stack: Stack
    row: int  # the index of the MDP in `stack`
    steps: int
    score: Scoring
    until: str | None
    record: tuple[str, ...]

    @property
    def agent(self) -> Agent[Any]:
        """The agent with every constant resolved, in float64."""
        return self.resolved.agent

    @property
    def mdp(self) -> MDP:
        """The MDP as given, before its rewards are normalised."""
        return self.stack.given[self.row]

    @property
    def is_wide(self) -> bool:
        """Whether the run needs float64 counters."""
        return needs_wide_counts(self.steps)


def check_epsilons(
    of_agent: Any, scored: Iterable[Any], gamma: Any, bits: int = 64, remedy: str = ""
) -> None:
    """Check the agent's ε and the `scored` ones against γ, except any that are traced."""
    if isinstance(gamma, Tracer):
        return
    for epsilon, needs_resolving in (of_agent, bits == 32), *((one, True) for one in scored):
        if isinstance(epsilon, Tracer):
            continue
        if check_real("epsilon", epsilon) > coarsest_epsilon(gamma, bits):
            top = numeral(1 / (1 - gamma))
            raise InputError(f"epsilon must be at most 1/(1-gamma) = {top}, got {epsilon}")
        if needs_resolving and epsilon < (finest := finest_epsilon(gamma, bits)):
            raise InputError(
                f"{bits}-bit arithmetic cannot resolve epsilon = {numeral(epsilon)} at gamma = "
                f"{numeral(gamma)}; it needs at least {numeral(finest, 2)}"
                f"{f', or {remedy}' if bits == 32 else ''}"
            )


def coarsest_epsilon(gamma: Any, bits: int) -> Any:
    """1/(1-γ), with room for the rounding of γ."""
    return (1 + (1e-9 if bits == 64 else 2.0**-24 / (1 - gamma))) / (1 - gamma)


def finest_epsilon(gamma: Any, bits: int) -> Any:
    # In 32 bits, an update of a fraction of ε(1-γ) must still change a value of size Vmax.
    return 1e-10 / (1 - gamma) if bits == 64 else 16 * 2.0**-23 / (1 - gamma) ** 2


def _plain(value: Any) -> Any:
    if hasattr(value, "describe"):
        return value.describe()
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, int | float | str):
        return value
    return re.sub(r" at 0x\w+", "", repr(value))  # the code digest distinguishes such values


def _as_arrays(agent: Agent[Any], traits: Traits, is_wide: bool) -> Agent[Any]:
    """A copy with its traits attached, and array leaves whose dtypes ignore a count's size."""
    agent = copy.copy(agent)
    vars(agent)[TRAITS] = traits
    for name in fixed_and_traced(type(agent))[1]:
        if type(value := getattr(agent, name)) is int:
            vars(agent)[name] = float(value) if is_wide else min(value, NEVER_64_BIT)
    arrays: Agent[Any] = jax.tree.map(lambda x: x if hasattr(x, "ndim") else np.asarray(x), agent)
    return arrays


@contextmanager
def abstractly(signature: Any, pairs: Sizes, precision: int = 64) -> Iterator[tuple[Any, Task]]:
    """Yield the agent and its task with shapes in place of arrays, in the mode for tracing them."""
    structure, leaves = signature
    with Mode(precision, code=traits_of(structure.unflatten(leaves)).code).on_host():
        types = (*leaves, ((), float), (pairs, bool))
        shapes = [jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(d)) for s, d in types]
        yield structure.unflatten(shapes[:-2]), Task(*shapes[-2:])


@lru_cache(maxsize=256)
def _checked(
    signature: Any, pairs: Sizes, precision: int, generators: tuple[Any, ...], _: Promotion
) -> tuple[Traits, list[str]]:
    """The last argument is for the cache, as `pitfalls` follows the user's promotion rules."""
    with abstractly(signature, pairs, precision) as (agent, task):
        warnings = pitfalls(agent, task, generators)  # first: traits assume a valid agent state
        return traced_traits(agent, task, traits_of(agent).code), warnings


@lru_cache(maxsize=256)
def abstract_state(signature: Any, pairs: Sizes, precision: int = 64) -> Any:
    """The shapes and dtypes of the agent state, with any JAX keys as plain arrays."""
    with abstractly(signature, pairs, precision) as given:
        return jax.eval_shape(
            lambda a, t: keys_as_data(first_state(a, t, jax.random.key(0))), *given
        )
