"""The agent contract: the base classes `Agent` and `StagedAgent`.

Shapes use S for the number of states and A for the number of actions. Rewards lie in [0, 1], and
Vmax = 1/(1-γ). In signatures, `state` is the agent state and `position` is the MDP state.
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
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike

from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax.arrays.counts import NEVER_64_BIT, count_type
from ucbms_jax.arrays.indexing import best_of, get
from ucbms_jax.arrays.modes import with_default_promotion
from ucbms_jax.errors import check_count, check_real
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.mdp import Transition as Transition

State = TypeVar("State")
Answer = TypeVar("Answer")
Info = dict[str, Array]
"""Scalar flags or counts that describe one update. `record="counts"` sums them over a run."""
TRAITS = "_traits"
"""The attribute in which an agent's `Traits` are stored before it runs."""


class Outcomes(NamedTuple):
    """The true outcome distribution of one state-action pair, padded to K entries.

    Attributes:
        probabilities: [K], 0 for padding.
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
    """Declare a hyperparameter of an agent.

    Args:
        default: The default value. Use `None` for one that `resolve` computes from the task.
        check: A validator `check(name, value)`, which returns the normalised value or raises
            `InputError`.
        static: Whether the value determines array shapes or Python control flow. Each new value of
            a static parameter causes a recompilation; other parameters are traced.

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
    """The Args entries of a docstring, by name. For a class, they include its parents' entries."""
    owners = reversed(getattr(source, "__mro__", (source,)))
    arguments = (a for owner in owners for a in docstring_parser.parse(owner.__doc__ or "").params)
    return {argument.arg_name: argument for argument in arguments if argument.description}


def _comparable(agent: Any) -> tuple[Any, ...]:
    values = agent.parameters().values()
    return tuple((v.shape, *v.ravel().tolist()) if getattr(v, "ndim", 0) else v for v in values)


def _as_leaf(value: Any) -> Any:
    """Convert a huge integer to float: published constants often overflow int64 in JAX."""
    return float(value) if type(value) is int and value > NEVER_64_BIT else value


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(parameter,))
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Agent(Generic[State]):
    """The base class of agents: a frozen pytree of hyperparameters with pure JAX methods.

    A subclass automatically becomes a frozen dataclass and a pytree. It declares hyperparameters
    with `parameter`, and must define `init`, `update` and `q_values`; every other member has a
    default. At each step the engine calls `act`, samples a transition, and calls `update`.

    Everything that is learned lives in the agent state, a pytree of arrays with fixed shapes and
    dtypes. Write the methods for a single run: the engines apply `jit`, `scan` and `vmap`. In the
    signatures, `state` is the agent state and `position` is the MDP state. Rewards lie in [0, 1].
    `check_agent` tests a subclass against this contract.

    Args:
        epsilon: ε, the target accuracy. By default, mistakes are counted against it.
    """

    epsilon: float = parameter(default=0.1, check=positive)

    caution: ClassVar[str | None] = None
    """The name of the main hyperparameter to tune. Larger values of it explore for longer."""
    local_updates: ClassVar[bool] = False
    """Whether an update at MDP state s can change the policy only at s, which makes scoring faster.
    For a custom agent, the flag is used only if its traced code confirms it."""
    q_never_rises: ClassVar[bool] = False
    """Whether Q is non-increasing and the agent always acts greedily. Certifying a run requires it,
    unless Q changes only at events."""

    # Required.

    @abstractmethod
    def init(self, task: Task) -> State:
        """Create the initial agent state.

        A randomised agent defines `init(self, task, key)` instead, and receives a separate PRNG key
        for each run.

        Args:
            task: γ and the allowed actions.

        Returns:
            A pytree of arrays, which may include PRNG keys.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init")

    @abstractmethod
    def update(self, state: State, transition: Transition) -> tuple[State, Info]:
        """Learn from one transition.

        Args:
            state: The agent state.
            transition: (s, a, r, s'), with r in [0, 1].

        Returns:
            The new agent state, with the same structure, shapes and dtypes; and a dict, possibly
            empty, of scalar flags or counts that `record="counts"` sums.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update")

    @abstractmethod
    def q_values(self, state: State) -> Array:
        """Return the current estimates of Q.

        Args:
            state: The agent state.

        Returns:
            [S, A], with -inf for actions that are not allowed.
        """
        raise NotImplementedError(f"{type(self).__name__} must define q_values")

    # Optional: exploration, and constants that depend on the task.

    def policy(self, state: State) -> Array:
        """Return the current deterministic policy, on which mistakes and regret are scored.

        Args:
            state: The agent state.

        Returns:
            [S], the action in each state. The default is greedy in Q, with ties broken towards the
            lowest index.
        """
        return jnp.argmax(self.q_values(state), axis=1).astype(jnp.int32)

    def act(self, state: State, position: ArrayLike, noise: ArrayLike = 0.5) -> Array:
        """Choose the action to take. Override it to explore off the scored `policy`.

        Args:
            state: The agent state.
            position: The index of the current MDP state.
            noise: A uniform random number in [0, 1), drawn afresh for each step.

        Returns:
            The index of an allowed action; by default the policy's action.
        """
        return self._greedy_action(state, position)

    def _greedy_action(self, state: State, position: ArrayLike) -> Array:
        """One entry of `policy`. XLA would compute the default policy in every state for it."""
        if type(self).policy is Agent.policy:
            return best_of(get(self.q_values(state), position))[1]
        return get(self.policy(state), position).astype(jnp.int32)

    def resolve(self, task: Task) -> Self:
        """Compute the parameters that were left as `None`, usually through `with_defaults`.

        Args:
            task: γ and the allowed actions.

        Returns:
            A copy in which they have their default values for this task.
        """
        return self

    # Provided: there is no need to override these.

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

    # Advanced: warnings, and the assumptions behind `settled` and `certified`.

    def on_scale(self, zero_value: float) -> Self:
        """Adjust parameters for rewards normalised to [0, 1]. It is called before `resolve`.

        Args:
            zero_value: The value, on the normalised scale, of receiving the MDP's original reward
                of 0 for ever.

        Returns:
            The adjusted copy; by default the agent itself.
        """
        return self

    def advice(self, task: Task, steps: int) -> str | None:
        """Explain why a run is too short for this resolved agent to learn, if it is.

        Args:
            task: γ and the allowed actions.
            steps: The length of the run.

        Returns:
            The reason and the remedy, as text for a warning; or `None` if the run is long enough.
        """
        return None

    def keeps_guarantee(self, task: Task) -> bool:
        """Check whether this resolved agent's constants are conservative enough for a PAC analysis.

        Only then is Q assumed to stay optimistic, and only then can a run be certified. A subclass
        of a built-in PAC agent does not inherit the guarantee. To claim it, override this method
        to return `self.has_safe_constants(task)`.

        Args:
            task: γ and the allowed actions.

        Returns:
            Whether the guarantee holds; by default false.
        """
        return False

    def outside_analysis(self, mdp: MDP) -> str | None:
        """Explain why the PAC analysis does not cover an MDP, even if `keeps_guarantee` is true.

        Args:
            mdp: The true MDP, with rewards in [0, 1]. It is for this check only, not for learning.

        Returns:
            The reason and the remedy, as text for a warning; by default `None`, for an MDP that is
            covered.
        """
        return None

    def events_ahead(self, state: State) -> Array:
        """Find the state-action pairs that still have an event scheduled.

        An event is an update that can change Q by a large amount, even after the mistake count has
        plateaued: the end of a first or a doubled batch, or an update of the reference value. A run
        has not settled while an event could still lead to mistakes.

        Args:
            state: The agent state.

        Returns:
            [S, A], true for those pairs. By default all false; but all true if `init` takes a key,
            as a randomised agent may return to any pair at any time.
        """
        return jnp.full(self.q_values(state).shape, takes_key(self))

    def fixed_states(self, state: State) -> Array:
        """Find the MDP states whose greedy action can never change again.

        Args:
            state: The agent state.

        Returns:
            [S], true for those states; by default for none.
        """
        return jnp.zeros(len(self.q_values(state)), bool)

    def update_spacing(self) -> float | None:
        """Return the relative interval between a state-action pair's regular updates.

        Returns:
            The visits between two consecutive updates, as a fraction of the pair's visit count. The
            default, 0, allows an update on every visit. `None` means that Q changes only at events
            (see `events_ahead`).
        """
        return 0.0

    # Internal: for cost estimates and messages.

    _staged_variant = ""

    def _scale_warning(self, mdp: MDP) -> str | None:
        return None

    def _most_triggers(self, pairs: int, steps: int) -> float:
        return math.inf

    def _frequent_plans(self, pairs: int, steps: int) -> float:
        """The number of planner calls in a run, or 0 if there are only a few for each pair."""
        return 0

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        if is_built_in(cls) and cls.__doc__:  # so that `help` shows the inherited arguments too
            doc, meanings = docstring_parser.parse(cls.__doc__), argument_docs(cls)
            names = [field.name for field in _fields(cls) if field.name in meanings]
            doc.meta = [meanings[name] for name in names]
            cls.__doc__ = docstring_parser.compose(doc, docstring_parser.Style.GOOGLE)
        if is_built_in(cls) and cls.__module__ != __name__:
            for name, method in list(vars(cls).items()):
                if inspect.isfunction(method) and not name.startswith("_"):
                    setattr(cls, name, with_default_promotion(method))

        def flatten(agent: Any) -> tuple[list[Any], tuple[Any, ...]]:
            # Fields are looked up lazily: cloudpickle creates a class first and fills it in later.
            fixed, traced = fixed_and_traced(cls)
            statics = vars(agent).get(TRAITS), *(getattr(agent, name) for name in fixed)
            return [_as_leaf(getattr(agent, name)) for name in traced], statics

        def unflatten(statics: tuple[Any, ...], leaves: Any) -> Any:
            # No __init__: JAX passes placeholders here that no check would accept.
            agent, (fixed, traced) = object.__new__(cls), fixed_and_traced(cls)
            vars(agent).update(zip((TRAITS, *fixed, *traced), (*statics, *leaves), strict=True))
            return agent

        def with_keys(agent: Any) -> Any:
            keys, (leaves, statics) = map(GetAttrKey, fixed_and_traced(cls)[1]), flatten(agent)
            return list(zip(keys, leaves, strict=True)), statics

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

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
    """The base class of agents whose Q and policy change only at count-based triggers.

    A subclass defines `absorb`, `visits_left` and `close` in place of `update`, and acts greedily.
    One step is equivalent to::

        state = agent.absorb(state, transition, 1)
        state, info = agent.close(state, s, a, agent.visits_left(state, s, a) <= 0)

    Between triggers the engines only need to count transitions, which they may pass to `absorb` in
    groups and in any order. This is what lets `leap` run the agent.
    """

    wide_counts: ClassVar[bool] = False
    """Whether the agent supports the float64 counters of runs longer than 10^18 steps. If so, it
    must create its counters with dtype `count_type()`, return an exact `visits_left` and not a
    lower bound, and treat `visits_left <= 0` as a due trigger."""

    # Whether `absorb` reads only the table rows of s and s', and `close` uses only those of s. A
    # trigger at s then needs only the samples that start or end in s. A subclass inherits the flag
    # only if its traced code confirms it.
    _local_stages: ClassVar[bool] = False

    @abstractmethod
    def absorb(self, state: State, transition: Transition, count: Array) -> State:
        """Add `count` copies of one transition to the agent's statistics.

        It must not change Q or the policy, and may change `visits_left` only in the MDP state where
        the transition starts. Between two triggers, the result must not depend on the order or
        grouping of the calls.

        Args:
            state: The agent state.
            transition: (s, a, r, s'), with r in [0, 1].
            count: The number of copies, from 0 to `visits_left`. With 0, nothing may change.

        Returns:
            The new agent state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define absorb")

    @abstractmethod
    def visits_left(self, state: State, position: Array, action: Array) -> Array:
        """Count the visits until a state-action pair's next trigger.

        Args:
            state: The agent state.
            position: The index of the MDP state.
            action: The index of the action.

        Returns:
            The remaining visits: 0 when the trigger is due, and at least 1 after `close`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define visits_left")

    @abstractmethod
    def close(self, state: State, position: Array, action: Array, due: Array) -> tuple[State, Info]:
        """Perform the update at a state-action pair's trigger. Q and the policy change only here.

        Args:
            state: The agent state.
            position: The index of the MDP state.
            action: The index of the action.
            due: Whether the trigger is due, as a traced boolean. If it is false, the agent state
                must be returned unchanged; use `jnp.where` or `when`.

        Returns:
            The new agent state, and a dict of scalar flags or counts that `record="counts"` sums.
        """
        raise NotImplementedError(f"{type(self).__name__} must define close")

    # Advanced.

    def skip_idle_triggers(
        self, state: State, position: Array, action: Array, outcomes: Outcomes
    ) -> tuple[State, Array]:
        """Postpone a state-action pair's idle triggers: those that provably would change nothing.

        Only `leap` calls it, as an optimisation. By default nothing is skipped.

        Args:
            state: The agent state.
            position: The index of the MDP state.
            action: The index of the action.
            outcomes: The pair's true `Outcomes`. Use them only to prove triggers idle, never to
                learn.

        Returns:
            The new agent state, and whether the proof behind an earlier skip no longer holds. The
            result counts such cases in `lapsed_skips`.
        """
        return state, jnp.zeros((), bool)

    def skipped_info(self, state: State) -> Info:
        """Report the counts of the skipped triggers that the run has already passed.

        Args:
            state: The agent state.

        Returns:
            The counts that `close` has not yet reported for them; by default an empty dict.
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
    """Call `init`, passing the key if the agent takes one."""
    chex.assert_rank(list(task), [0, 2])
    init: Any = agent.init
    state: State = init(task, key=key) if takes_key(agent) else init(task)
    return state


def overridden(instance: object, base: type, *names: str) -> tuple[str, ...]:
    """Those of the methods `names` that an object does not inherit from `base`."""
    return tuple(n for n in names if getattr(type(instance), n, None) is not getattr(base, n, None))
