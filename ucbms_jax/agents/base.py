"""What an agent is.

Axis letters: S states, A actions. Rewards lie in [0, 1] and Vmax = 1/(1-γ).
"""

import dataclasses
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, dataclass_transform

import chex
import docstring_parser
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax.arrays.counts import NEVER_64_BIT, count_type
from ucbms_jax.arrays.indexing import get
from ucbms_jax.errors import check_count, check_real
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.mdp import Transition as Transition

State = TypeVar("State")
Answer = TypeVar("Answer")
Info = dict[str, Array]
"""What happened in one update, as scalar flags or counts. `record="counts"` adds them up."""
TRAITS = "_traits"
"""Where an agent that is about to run holds its `Traits`."""


class Outcomes(NamedTuple):
    """The K things that can truly follow one pair, padded with entries of probability 0.

    Attributes:
        probabilities: [K].
        rewards: [K], in [0, 1].
        next_states: [K], as indices.
    """

    probabilities: Array
    rewards: Array
    next_states: Array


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

    Returns:
        A dataclass field, to assign to an annotated name in the class.
    """
    return dataclasses.field(default=default, metadata={"check": check, "static": static})


def _for_each_class(function: Callable[[Any], Answer]) -> Callable[[Any], Answer]:
    return lru_cache(maxsize=256)(function)


@_for_each_class
def _fields(cls: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(cls)


@_for_each_class
def fixed_and_traced(cls: Any) -> tuple[list[str], list[str]]:
    fixed = [field.name for field in _fields(cls) if field.metadata.get("static")]
    return fixed, [field.name for field in _fields(cls) if field.name not in fixed]


def argument_docs(source: Any) -> dict[str, Any]:
    """What a docstring says of each argument. A class also has those of its parents."""
    owners = reversed(getattr(source, "__mro__", (source,)))
    arguments = (a for owner in owners for a in docstring_parser.parse(owner.__doc__ or "").params)
    return {argument.arg_name: argument for argument in arguments if argument.description}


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

    Args:
        epsilon: The accuracy ε that it aims for, and that its mistakes are counted against.
    """

    epsilon: float = parameter(default=0.1, check=positive)

    caution: ClassVar[str | None] = None
    """The one parameter to tune: larger values explore for longer."""
    local_updates: ClassVar[bool] = False
    """Whether an update can change the policy only in the state it was made in. A custom agent's
    runs rely on it only where its traced code confirms it."""
    q_never_rises: ClassVar[bool] = False
    """Whether Q only falls and the agent always acts greedily, which the certificate needs."""

    # Required.

    @abstractmethod
    def init(self, task: Task) -> State:
        """Make the state before the first step.

        A randomised agent defines `init(self, task, key)`, and gets a key of its own for each run.

        Args:
            task: γ and the allowed actions.

        Returns:
            A pytree of arrays, which may include JAX keys.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init")

    @abstractmethod
    def update(self, state: State, transition: Transition) -> tuple[State, Info]:
        """Learn from one step.

        Args:
            state: The agent's state, from `init` or `update`.
            transition: One step, with its reward in [0, 1].

        Returns:
            The new state, and a dict of scalar flags or counts that `record="counts"` adds up.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update")

    @abstractmethod
    def q_values(self, state: State) -> Array:
        """Read the estimates of Q.

        Args:
            state: The agent's state, from `init` or `update`.

        Returns:
            [S, A], with -inf for actions that are not allowed.
        """
        raise NotImplementedError(f"{type(self).__name__} must define q_values")

    # Optional: exploration, and constants that depend on the task.

    def policy(self, state: State) -> Array:
        """Read the policy. This is what is scored.

        Args:
            state: The agent's state, from `init` or `update`.

        Returns:
            [S], the action in each state; by default the greedy one, and the lowest on ties.
        """
        return jnp.argmax(self.q_values(state), axis=1).astype(jnp.int32)

    def act(self, state: State, position: ArrayLike, noise: ArrayLike = 0.5) -> Array:
        """Choose the action to take.

        Args:
            state: The agent's state, from `init` or `update`.
            position: The state of the MDP, as an index.
            noise: A number uniform on [0, 1), for an agent that explores.

        Returns:
            Its index; by default the policy's.
        """
        return get(self.policy(state), position)

    def resolve(self, task: Task) -> Self:
        """Work out the constants that were left as `None`.

        Args:
            task: γ and the allowed actions.

        Returns:
            A copy in which they have their default values for that task.
        """
        return self

    # Given: there is no need to override these.

    def parameters(self) -> dict[str, Any]:
        """List the parameters.

        Returns:
            Every parameter by name.
        """
        return {field.name: getattr(self, field.name) for field in _fields(type(self))}

    def replace(self, **changes: Any) -> Self:
        """Change some parameters.

        Args:
            **changes: New values, by name.

        Returns:
            A copy with those values.
        """
        return type(self)(**(self.parameters() | changes))

    def with_defaults(self, **defaults: Any) -> Self:
        """Fill in parameters that are `None`.

        Args:
            **defaults: Values by name. Those of parameters that are already set are ignored.

        Returns:
            A copy with those values.
        """
        return self.replace(**{k: v for k, v in defaults.items() if getattr(self, k) is None})

    # Advanced: warnings, and what the rule for `settled` may assume.

    def on_scale(self, zero_value: float) -> Self:
        """Allow for rewards that were mapped into [0, 1]. It comes before `resolve`.

        Args:
            zero_value: What the MDP's own reward of 0, received for ever, is then worth.

        Returns:
            A copy for that scale; by default the agent itself.
        """
        return self

    def advice(self, task: Task, steps: int) -> str | None:
        """Say why this resolved agent cannot learn in a run of some length.

        Args:
            task: γ and the allowed actions.
            steps: That length.

        Returns:
            The reason and what to change, for a notice; or `None` if it can.
        """
        return None

    def keeps_guarantee(self, task: Task) -> bool:
        """Check that these resolved constants are cautious enough for a PAC analysis.

        Only then are its values taken to stay optimistic, and only then can a run be certified.

        Args:
            task: γ and the allowed actions.

        Returns:
            Whether they are; by default false.
        """
        return False

    def outside_analysis(self, mdp: MDP) -> str | None:
        """Say why this resolved agent has no guarantee on an MDP, even if it `keeps_guarantee`.

        Args:
            mdp: The true MDP, with rewards in [0, 1]. The agent never learns from it.

        Returns:
            The reason and what to change, for a warning; by default `None`, as there is none.
        """
        return None

    def events_ahead(self, state: State) -> Array:
        """Find the pairs with a scheduled event still to come.

        An event can move Q far at once, however long the run has been quiet: a first batch, a
        reference switch or a doubled stage. A run that one could upset has not settled. By default
        there are none, but a randomised agent might turn to any pair at any time.

        Args:
            state: The agent's state, from `init` or `update`.

        Returns:
            [S, A], true for those pairs.
        """
        return jnp.full(self.q_values(state).shape, takes_key(self))

    def fixed_states(self, state: State) -> Array:
        """Find the states whose greedy action can never change again.

        Args:
            state: The agent's state, from `init` or `update`.

        Returns:
            [S], true for those states; by default for none.
        """
        return jnp.zeros(len(self.q_values(state)), bool)

    def update_spacing(self) -> float | None:
        """Say how far apart a pair's ordinary updates are.

        Returns:
            The visits between two of them, as a share of all the pair's visits so far. `None` means
            that Q changes only at the `events_ahead`.
        """
        return 0.0

    # For the package's own estimates and messages.

    _staged_variant = ""

    def _scale_warning(self, mdp: MDP) -> str | None:
        return None

    def _most_triggers(self, pairs: int, steps: int) -> float:
        return math.inf

    def _frequent_plans(self, pairs: int, steps: int) -> float:
        """How often it plans, if that is more than a few times for each pair."""
        return 0

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        if is_built_in(cls) and cls.__doc__:  # so that `help` shows the inherited arguments too
            doc, meanings = docstring_parser.parse(cls.__doc__), argument_docs(cls)
            names = [field.name for field in _fields(cls) if field.name in meanings]
            doc.meta = [meanings[name] for name in names]
            cls.__doc__ = docstring_parser.compose(doc, docstring_parser.Style.GOOGLE)

        def flatten(agent: Any) -> tuple[list[Any], tuple[Any, ...]]:
            # Fields are looked up now, as cloudpickle makes a class first and fills it in later.
            fixed, traced = fixed_and_traced(cls)
            statics = vars(agent).get(TRAITS), *(getattr(agent, name) for name in fixed)
            return [_as_leaf(getattr(agent, name)) for name in traced], statics

        def unflatten(statics: tuple[Any, ...], leaves: Any) -> Any:
            # No __init__: JAX passes placeholders here that no check would accept.
            agent, (fixed, traced) = object.__new__(cls), fixed_and_traced(cls)
            vars(agent).update(zip((TRAITS, *fixed, *traced), (*statics, *leaves), strict=True))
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


class StagedAgent(Agent[State]):
    """An agent whose policy and values stay fixed between count-based triggers.

    It defines `absorb`, `visits_left` and `close` in place of `update`, and acts greedily. The
    engines then do only the counting on most steps, and `leap` can run it.
    """

    wide_counts: ClassVar[bool] = False
    """Whether it can run past 10^18 steps, where counts are floats. It must then make them with
    `count_type()`, give `visits_left` exactly, and take 0 or less to mean that a trigger is due."""

    # Whether `absorb` reads only the rows of its two states, and `close` uses only its own state's.
    # A trigger then needs just the samples that begin or end there. A variant has it if its
    # traced code confirms it.
    _local_stages: ClassVar[bool] = False

    @abstractmethod
    def absorb(self, state: State, transition: Transition, count: Array) -> State:
        """Take in several copies of one transition.

        It must not change the policy, Q, or `visits_left` in any other state, and the order of the
        calls between two triggers must not matter.

        Args:
            state: The agent's state, from `init` or `update`.
            transition: One step, with its reward in [0, 1].
            count: How many, from 0 to `visits_left`.

        Returns:
            The new state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define absorb")

    @abstractmethod
    def visits_left(self, state: State, position: Array, action: Array) -> Array:
        """Count down to a pair's next trigger.

        Args:
            state: The agent's state, from `init` or `update`.
            position: The state of the MDP, as an index.
            action: The action, as an index.

        Returns:
            How many more visits bring it; 0 when it is due.
        """
        raise NotImplementedError(f"{type(self).__name__} must define visits_left")

    @abstractmethod
    def close(self, state: State, position: Array, action: Array, due: Array) -> tuple[State, Info]:
        """Handle a pair's trigger.

        Args:
            state: The agent's state, from `init` or `update`.
            position: The state of the MDP, as an index.
            action: The action, as an index.
            due: Whether it has come. If not, nothing may change.

        Returns:
            The new state, and a dict of scalar flags or counts that `record="counts"` adds up.
        """
        raise NotImplementedError(f"{type(self).__name__} must define close")

    # Advanced.

    def skip_idle_triggers(
        self, state: State, position: Array, action: Array, outcomes: Outcomes
    ) -> tuple[State, Array]:
        """Put off a pair's triggers that provably would change nothing. Only `leap` calls it.

        Args:
            state: The agent's state, from `init` or `update`.
            position: The state of the MDP, as an index.
            action: The action, as an index.
            outcomes: The pair's true `Outcomes`, which only the proof may use.

        Returns:
            The new state, and whether an earlier proof has lapsed, which the result counts.
        """
        return state, jnp.zeros((), bool)

    def skipped_info(self, state: State) -> Info:
        """Account for skipped triggers that have passed.

        Args:
            state: The agent's state, from `init` or `update`.

        Returns:
            The counts that `close` has yet to report for them; by default none.
        """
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
    chex.assert_rank(list(task), [0, 2])
    init: Any = agent.init
    state: State = init(task, key=key) if takes_key(agent) else init(task)
    return state


def overrides_act(agent: Agent[Any]) -> bool:
    return type(agent).act is not Agent.act
