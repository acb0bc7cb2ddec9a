"""What an agent is.

Axis letters: S states, A actions. Rewards lie in [0, 1] and Vmax = 1/(1-γ).
"""

import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ucbms_jax.arrays.indexing import get
from ucbms_jax.counts import NEVER_64_BIT, count_type
from ucbms_jax.errors import check_count, check_real
from ucbms_jax.mdp import Task
from ucbms_jax.mdp import Transition as Transition

State = TypeVar("State")
Info = dict[str, Array]
"""What happened in one update, as scalar flags or counts. `record="counts"` adds them up."""
CODE = "_code"
"""Where an agent may hold a digest of its code, so that JAX compiles again after any edit."""


class Outcomes(NamedTuple):
    """The K things that can follow one pair."""

    probabilities: Array  # [K]
    rewards: Array  # [K]
    next_states: Array  # [K]


Check = Callable[[str, Any], Any]
positive: Check = check_real
non_negative: Check = partial(check_real, closed=True)
probability: Check = partial(check_real, high=1.0)
whole: Check = check_count


def parameter(*, default: Any, check: Check | None = None, static: bool = False) -> Any:
    """Declare an agent's parameter.

    Args:
        default: `None` stands for a constant that `resolve` works out from the task.
        check: Takes the name and a value; returns the value normalised, or raises `InputError`.
        static: Whether the value fixes shapes or code, so that a new one compiles again.
    """
    return dataclasses.field(default=default, metadata={"check": check, "static": static})


def _fields(cls: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(cls)


def _fixed_and_traced(cls: Any) -> tuple[list[str], list[str]]:
    fixed = [field.name for field in _fields(cls) if field.metadata.get("static")]
    return fixed, [field.name for field in _fields(cls) if field.name not in fixed]


def _comparable(agent: Any) -> tuple[Any, ...]:
    values = agent.parameters().values()
    return tuple((v.shape, *v.ravel().tolist()) if getattr(v, "ndim", 0) else v for v in values)


def _as_leaf(value: Any) -> Any:
    """JAX refuses an integer that int64 cannot hold, as a published constant often is."""
    return float(value) if type(value) is int and value > NEVER_64_BIT else value


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(parameter,))
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Agent(Generic[State]):
    """A frozen pytree of parameters, with pure functions written for one run.

    Subclasses become frozen dataclasses and pytrees by themselves. They define `init`, `update`
    and `q_values`; the rest has defaults.
    """

    epsilon: float = parameter(default=0.1, check=positive)
    """The accuracy ε that the agent aims for, and that its mistakes are counted against."""

    caution: ClassVar[str | None] = None
    """The one parameter to tune: larger values explore for longer."""
    local_updates: ClassVar[bool] = False
    """Whether an update can change the policy only in the state it was made in."""
    q_never_rises: ClassVar[bool] = False
    """Whether Q only falls and the agent always acts greedily, which the certificate needs."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)

        def flatten(agent: Any) -> tuple[list[Any], tuple[Any, ...]]:
            # Fields are looked up now, as cloudpickle makes a class first and fills it in later.
            fixed, traced = _fixed_and_traced(cls)
            statics = vars(agent).get(CODE), *(getattr(agent, name) for name in fixed)
            return [_as_leaf(getattr(agent, name)) for name in traced], statics

        def unflatten(statics: tuple[Any, ...], leaves: Any) -> Any:
            # No __init__: JAX passes placeholders here that no check would accept.
            agent, (fixed, traced) = object.__new__(cls), _fixed_and_traced(cls)
            vars(agent).update(zip((CODE, *fixed, *traced), (*statics, *leaves), strict=True))
            return agent

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and _comparable(self) == _comparable(other)

    def __hash__(self) -> int:
        return hash(_comparable(self))

    def __post_init__(self) -> None:
        for field in _fields(type(self)):
            value, check = getattr(self, field.name), field.metadata.get("check")
            unset = value is None and field.default is None
            if check and not unset and not isinstance(value, jax.core.Tracer):
                vars(self)[field.name] = check(field.name, value)

    def parameters(self) -> dict[str, Any]:
        """Every parameter by name."""
        return {field.name: getattr(self, field.name) for field in _fields(type(self))}

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        return type(self)(**(self.parameters() | changes))

    def with_defaults(self, **defaults: Any) -> Self:
        """A copy in which those of the named parameters that are `None` take the given values."""
        return self.replace(**{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def resolve(self, task: Task) -> Self:
        """A copy in which every constant left as `None` has its default value for `task`."""
        return self

    def on_scale(self, zero_value: float) -> Self:
        """A copy for rewards that were mapped into [0, 1]. It comes before `resolve`.

        `zero_value` is what the MDP's own reward of 0, received for ever, is then worth.
        """
        return self

    def advice(self, task: Task, steps: int) -> str | None:
        """Why this resolved agent cannot learn in `steps` steps and what to change, if so."""
        return None

    def keeps_guarantee(self, task: Task) -> bool:
        """Whether these resolved constants are cautious enough for the agent's PAC analysis.

        Only then are its values taken to stay optimistic, and only then can a run be certified.
        """
        return False

    def events_ahead(self, state: State) -> Array:
        """[S, A], the pairs with a scheduled event still to come.

        An event can move Q far at once, however long the run has been quiet: a first batch, a
        reference switch or a doubled stage. A run that one could upset has not settled. By default
        there are none, but a randomised agent might turn to any pair at any time.
        """
        return jnp.full(self.q_values(state).shape, takes_key(self))

    def fixed_states(self, state: State) -> Array:
        """[S], the states whose greedy action can never change again."""
        return jnp.zeros(len(self.q_values(state)), bool)

    def update_spacing(self) -> float | None:
        """The visits between a pair's ordinary updates, as a share of all its visits so far.

        `None` means that there are none: Q changes only at the `events_ahead`.
        """
        return 0.0

    def init(self, task: Task) -> State:
        """The state before the first step: a pytree of arrays, which may include JAX keys.

        A randomised agent defines `init(self, task, key)`, and gets a key of its own for each run.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init")

    def update(self, state: State, transition: Transition) -> tuple[State, Info]:
        """Learn from one step."""
        raise NotImplementedError(f"{type(self).__name__} must define update")

    def q_values(self, state: State) -> Array:
        """The estimates [S, A], with -inf for actions that are not allowed."""
        raise NotImplementedError(f"{type(self).__name__} must define q_values")

    def policy(self, state: State) -> Array:
        """The greedy action [S] in each state, the lowest on ties. This is what is scored."""
        return jnp.argmax(self.q_values(state), axis=1).astype(jnp.int32)

    def act(self, state: State, position: ArrayLike, noise: ArrayLike = 0.5) -> Array:
        """The action to take in MDP state `position`. `noise` is uniform on [0, 1)."""
        return get(self.policy(state), position)


class StagedAgent(Agent[State]):
    """An agent whose policy and values stay fixed between count-based triggers.

    It defines `absorb`, `visits_left` and `close` in place of `update`, and acts greedily. The
    engines then do only the counting on most steps, and `leap` can run it.
    """

    wide_counts: ClassVar[bool] = False
    """Whether it can run past 10^18 steps, where counts are floats. It must then make them with
    `count_type()`, give `visits_left` exactly, and take 0 or less to mean that a trigger is due."""

    # Whether `absorb` reads only the rows of its two states, and `close` uses only its own state's.
    # A trigger then needs just the samples that begin or end there. It is not inherited.
    _local_stages: ClassVar[bool] = False

    def absorb(self, state: State, transition: Transition, count: Array) -> State:
        """Take in `count` copies of a transition, from 0 to `visits_left`.

        It must not change the policy, Q, or `visits_left` in any other state, and the order of
        the calls between two triggers must not matter.
        """
        raise NotImplementedError(f"{type(self).__name__} must define absorb")

    def visits_left(self, state: State, position: Array, action: Array) -> Array:
        """How many more visits to the pair bring its next trigger: 0 when one is due."""
        raise NotImplementedError(f"{type(self).__name__} must define visits_left")

    def close(self, state: State, position: Array, action: Array, due: Array) -> tuple[State, Info]:
        """Handle the pair's trigger if `due`; otherwise change nothing."""
        raise NotImplementedError(f"{type(self).__name__} must define close")

    def skip_idle_triggers(
        self, state: State, position: Array, action: Array, outcomes: Outcomes
    ) -> tuple[State, Array]:
        """Put off triggers that provably would change nothing. Only `leap` calls it.

        Also returns whether an earlier proof has lapsed, which the result counts.
        """
        return state, jnp.zeros((), bool)

    def skipped_info(self, state: State) -> Info:
        """The info of skipped triggers that have passed, and that `close` has yet to report."""
        return {}

    def update(self, state: State, transition: Transition) -> tuple[State, Info]:
        transition = Transition(*map(jnp.asarray, transition))
        chex.assert_rank(list(transition), 0)
        state = self.absorb(state, transition, jnp.ones((), count_type()))
        pair = transition.state, transition.action
        return self.close(state, *pair, self.visits_left(state, *pair) <= 0)


def takes_key(agent: Agent[Any]) -> bool:
    return "key" in inspect.signature(agent.init).parameters


def first_state(agent: Agent[State], task: Task, key: Array) -> State:
    """`init`, with the key if the agent takes one."""
    init: Any = agent.init
    state: State = init(task, key=key) if takes_key(agent) else init(task)
    return state


def has_own_act(agent: Agent[Any]) -> bool:
    return type(agent).act is not Agent.act
