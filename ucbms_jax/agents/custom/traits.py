"""Which engine fast paths are valid for an agent. For a custom agent, its jaxprs decide."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ucbms_jax._util.code_digest import CustomCode, custom_code, is_built_in
from ucbms_jax.agents._shared.schedules import RateSchedule
from ucbms_jax.agents.base import (
    TRAITS,
    Agent,
    StagedAgent,
    Transition,
    first_state,
    fixed_and_traced,
    overridden,
)
from ucbms_jax.agents.custom import jaxprs
from ucbms_jax.agents.custom.jaxprs import Row, RowUses, Table
from ucbms_jax.arrays.counts import count_type
from ucbms_jax.mdp import Task

STAGED_RULE = ("absorb", "visits_left", "close")
_HERE, _NEXT = Row("state"), Row("next state")
_STEP = _HERE, None, None, _NEXT
# For each method, which of the arguments after the agent state are MDP states (table rows).
_ARGUMENTS: dict[str, Sequence[Row | None]] = {
    "update": _STEP,
    "absorb": (*_STEP, None),
    "visits_left": (_HERE, None),
    "close": (_HERE, None, None),
}


class Traits(NamedTuple):
    """What the engines may assume of an agent. Static in its pytree, so a change recompiles."""

    code: str | None = None  # a digest of the custom code that the agent runs
    local_updates: bool = False  # see `Agent`
    local_stages: bool = False  # see `StagedAgent`
    changed: tuple[str, ...] = ()  # which of `init` and `STAGED_RULE` differ from the parent's


def custom_code_of(agent: Agent[Any]) -> CustomCode | None:
    """The `CustomCode` of a custom agent and of any schedules given as functions, or `None`."""
    statics, functions = _code_in(agent)
    if is_built_in(type(agent)) and not functions:
        return None
    return custom_code(type(agent), *statics, *functions)


def code_key(agent: Agent[Any]) -> Any:
    """A cheap cache key: live agents with equal keys have the same `custom_code_of`."""
    statics, functions = _code_in(agent)
    return type(agent), *map(id, statics + functions)


def _code_in(agent: Agent[Any]) -> tuple[list[Any], list[Any]]:
    statics = [getattr(agent, name) for name in fixed_and_traced(type(agent))[0]]
    schedules = (value for value in vars(agent).values() if isinstance(value, RateSchedule))
    return statics, [schedule.function for schedule in schedules if not schedule.recipe]


def built_in_parent(agent: Agent[Any]) -> Any:
    """The first built-in class in the agent's MRO, which may be its own class."""
    return next(kind for kind in type(agent).__mro__ if is_built_in(kind))


def traits_of(agent: Agent[Any]) -> Traits:
    """The traits attached to the agent for a run, or else those that its class alone implies."""
    if isinstance(traits := vars(agent).get(TRAITS), Traits):
        return traits
    kind, parent = type(agent), built_in_parent(agent)
    return Traits(
        local_updates=kind is parent and agent.local_updates,
        local_stages=bool(vars(kind).get("_local_stages")),
        changed=overridden(agent, parent, "init", *STAGED_RULE),
    )


def traced_traits(agent: Agent[Any], task: Task, code: str | None) -> Traits:
    """Infer a custom agent's traits by tracing it. The arguments may hold abstract shapes."""
    traced = _Traced(agent, task)
    is_staged, parent = isinstance(agent, StagedAgent), built_in_parent(agent)
    changed: tuple[str, ...] = ()
    if is_staged:
        changed = tuple(n for n in ("init", *STAGED_RULE) if not traced.is_as_in(parent, n))
    local_stages = bool(vars(type(agent)).get("_local_stages")) or (
        vars(parent).get("_local_stages", False) and traced.has_local_stages()
    )
    local_updates = bool(agent.local_updates) and traced.has_local_updates()
    return Traits(code, local_updates, local_stages, changed)


def shortfalls(agent: Agent[Any], score: bool) -> Iterator[str]:
    """Warnings about methods that the engines never call, and about fast paths that are lost."""
    traits, parent, name = traits_of(agent), built_in_parent(agent), type(agent).__name__
    own_row = "with get and put, indexed by that state first"
    if isinstance(agent, StagedAgent) and overridden(agent, StagedAgent, "act"):
        yield f"{name} is staged, so it follows its `policy`, and its own `act` is never called"
    if isinstance(agent, StagedAgent) and overridden(agent, StagedAgent, "update"):
        yield f"{name} is staged, so its own `update` is never run; override absorb or close"
    if agent.local_updates and not traits.local_updates and score:
        yield (
            f"{name} {'sets' if 'local_updates' in vars(type(agent)) else 'inherits'} "
            "local_updates, but its update may change the policy in other states, so the whole "
            "policy is compared, which is exact and slower; set local_updates = False, or write "
            f"only to the current state's rows, {own_row}"
        )
    if vars(parent).get("_local_stages") and not traits.local_stages:
        yield (
            f"{name} may use other states' rows in its triggers, unlike {parent.__name__}, so each "
            "one takes time in proportion to the whole MDP; to get the speed back, read only the "
            f"transition's two states in absorb, and otherwise only the current one, {own_row}"
        )


class _Traced:
    def __init__(self, agent: Agent[Any], task: Task) -> None:
        self.agent, self.task = agent, task
        self.state = jax.eval_shape(lambda a, t: first_state(a, t, jax.random.key(0)), agent, task)
        self.program = functools.cache(self._program)
        self.parameters = [None] * len(jax.tree.leaves(agent))
        self.tables = [Table(number) for number in range(len(jax.tree.leaves(self.state)))]

    def _program(self, name: str, view: Callable[[Any], Any] = lambda agent: agent) -> Any:
        """A method's jaxpr, over the agent and its arguments, and the treedef of its result."""
        index, flag = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        step = Transition(index, index, jnp.zeros((), float), index)
        arguments: dict[str, tuple[Any, ...]] = {
            "init": (self.task, jax.random.key(0)),
            "policy": (self.state,),
            "update": (self.state, step),
            "absorb": (self.state, step, jnp.zeros((), count_type())),
            "visits_left": (self.state, index, index),
            "close": (self.state, index, index, flag),
        }

        def call(agent: Any, *given: Any) -> Any:
            if name == "init":
                return first_state(view(agent), *given)
            return getattr(view(agent), name)(*given)

        program, result = jax.make_jaxpr(call, return_shape=True)(self.agent, *arguments[name])
        return program, jax.tree.structure(result)

    def is_as_in(self, parent: type, name: str) -> bool:
        """Whether a method traces to the same jaxpr as the parent's, given the same parameters."""

        def as_parent(agent: Any) -> Any:
            plain: Any = object.__new__(parent)
            vars(plain).update(vars(agent))
            return plain

        try:
            original, layout = self.program(name, as_parent)
        except (AttributeError, TypeError, ValueError, NotImplementedError):
            return False  # the parent has no such method, or cannot handle this agent state
        own, own_layout = self.program(name)
        return bool(layout == own_layout) and jaxprs.are_same(original, own)

    def uses(self, name: str) -> RowUses:
        inputs = [*self.parameters, *self.tables, *_ARGUMENTS[name]]
        outputs = [] if name == "visits_left" else self.tables
        return jaxprs.row_uses(self.program(name)[0].jaxpr, inputs, outputs)

    def has_local_updates(self) -> bool:
        steps = ("absorb", "close") if isinstance(self.agent, StagedAgent) else ("update",)
        return self.moves_policy_only_here(set().union(*(self.uses(s).writes for s in steps)))

    def has_local_stages(self) -> bool:
        absorb, visits_left, close = map(self.uses, STAGED_RULE)
        writes = absorb.writes | close.writes
        changing = {table for table, _ in writes}

        def rows(*uses: set[tuple[Table, Row]]) -> set[Row]:
            return {row for table, row in set().union(*uses) if table in changing}

        return (
            rows(writes, visits_left.reads, close.reads) <= {_HERE}
            and rows(absorb.reads) <= {_HERE, _NEXT}
            and self.moves_policy_only_here(writes)
        )

    def moves_policy_only_here(self, writes: set[tuple[Table, Row]]) -> bool:
        policy = self.program("policy")[0].jaxpr

        def flow(tables: set[Table]) -> jaxprs.Dependence:
            marked = [table in tables for table in (*self.parameters, *self.tables)]
            return jaxprs.flow_from(policy, marked)

        elsewhere = flow({table for table, row in writes if row != _HERE})
        steps = flow({table for table, _ in writes}).dependent
        return not any(elsewhere.outputs) and all(map(jaxprs.keeps_rows_apart, steps))
