"""An environment's table, as seen through its wrappers."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ucbms_jax.errors import InputError
from ucbms_jax.mdp.build import plain_id
from ucbms_jax.numerals import numeral

Outcome = tuple[float, Hashable, float, bool]  # probability, next state, reward, terminated
# These have a step or a reset of their own, which passes everything on as it is.
_WATCHERS = frozenset(
    """HumanRendering Monitor OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics RecordVideo
    RenderCollection TimeLimit EnvCompatibility StepAPICompatibility""".split()  # noqa: SIM905
)
_LEAST_PROBES, _MOST_PROBES = 2000, 20_000


class Table(NamedTuple):
    """In the ids that the environment's user sees."""

    states: list[Any]
    actions: list[Any]
    outcomes: dict[tuple[Any, Any], list[Outcome]]


def layers_of(env: Any) -> list[Any]:
    """From the outside in, down to the first that has a table `P` of its own, or the last."""
    layers = [env]
    while not _owns(layers[-1], "P") and _is_wrapper(layers[-1]):
        layers.append(layers[-1].env)
    return layers


def through(wrapper: Any, table: Table) -> Table:
    """The table as it is outside a wrapper. Raises if that cannot be told."""
    kinds = {base.__name__ for base in type(wrapper).__mro__}
    owners = {_definer(wrapper, method).__name__ for method in ("step", "reset")}
    if owners <= {"Wrapper", *_WATCHERS}:
        return table
    try:
        if owners <= {"Wrapper", "RewardWrapper"}:
            return _with_rewards(table, wrapper.reward)
        if owners <= {"Wrapper", "ActionWrapper"}:
            return _with_actions(table, values_of(wrapper.action_space), wrapper.action)
        if owners <= {"Wrapper", "ObservationWrapper"}:
            return _with_states(table, values_of(wrapper.observation_space), wrapper.observation)
    except Exception as error:  # the wrapper's own code may raise anything
        raise refusal(wrapper, f"cannot be applied to the table P ({error})") from None
    what = "rewards" if "RewardWrapper" in kinds else "the steps"
    raise refusal(wrapper, f"may change {what} in a way that the table P does not show")


def refusal(layer: Any, why: str) -> InputError:
    kind = "wrapper" if _is_wrapper(layer) else "environment"
    remedy = ", or pass env.unwrapped to leave the wrappers out" if kind == "wrapper" else ""
    return InputError(
        f"the {kind} {type(layer).__name__} {why}; give it a table P of its own{remedy}"
    )


def values_of(space: Any) -> list[int]:
    if not isinstance(size := plain_id(getattr(space, "n", None)), int) or space.shape != ():
        raise ValueError(f"its space {space} is not Discrete")
    first = int(getattr(space, "start", 0))
    return list(range(first, first + size))


def overrides_step(env: Any) -> bool:
    """Whether it takes its table from one of Gymnasium's own environments, but not its step."""

    def is_stock(kind: type) -> bool:
        return kind.__module__.startswith(("gymnasium.envs.", "gym.envs."))

    return any(map(is_stock, type(env).__mro__)) and not is_stock(_definer(env, "step"))


def check_steps(env: Any, suspect: Any, table: Table, inner_states: list[Any]) -> None:
    """Step the environment, and refuse `suspect` if it does what the table does not allow.

    That catches a wrapper with a memory, or one that looks at more than its argument.
    """
    core, generator = getattr(env, "unwrapped", env), np.random.default_rng(0)
    state, pairs = first_state(env), len(table.outcomes)
    for probe in range(min(max(3 * pairs, _LEAST_PROBES), _MOST_PROBES)):
        if hasattr(core, "s"):  # toy-text environments can be put in any state
            place = probe % len(inner_states)
            core.s, state = inner_states[place], table.states[place]
        action = table.actions[generator.integers(len(table.actions))]
        if not (outcomes := table.outcomes.get((state, action))):
            continue
        following, reward, ended, *_ = env.step(action)
        following = plain_id(following)
        if not any(
            chance > 0
            and (target, end) == (following, bool(ended))
            and math.isclose(paid, reward, rel_tol=1e-6, abs_tol=1e-9)
            for chance, target, paid, end in outcomes
        ):
            raise refusal(
                suspect,
                f"does not follow its table: action {action!r} in state {state!r} led to "
                f"{following!r} with reward {numeral(reward)}",
            )
        state = first_state(env) if ended and not hasattr(core, "s") else following
    first_state(env)


def first_state(env: Any) -> Any:
    """The state after a reset, in Gymnasium's style or in the older one."""
    try:
        found = env.reset(seed=0)
    except TypeError:
        found = env.reset()
    has_info = isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], dict)
    return plain_id(found[0] if has_info else found)


def _is_wrapper(layer: Any) -> bool:
    return any(base.__name__ == "Wrapper" for base in type(layer).__mro__)


def _owns(layer: Any, name: str) -> bool:
    """Older wrappers hand any attribute on from within, which `hasattr` would count."""
    return name in getattr(layer, "__dict__", ()) or hasattr(type(layer), name)


def _definer(layer: Any, method: str) -> type:
    if method in vars(layer):
        return object  # patched on the instance
    return next(base for base in type(layer).__mro__ if method in vars(base))


def _with_rewards(table: Table, change: Callable[[float], Any]) -> Table:
    outcomes = {
        pair: [(chance, target, float(change(paid)), end) for chance, target, paid, end in listed]
        for pair, listed in table.outcomes.items()
    }
    return table._replace(outcomes=outcomes)


def _with_actions(table: Table, actions: list[int], inner: Callable[[Any], Any]) -> Table:
    taken = {action: plain_id(inner(action)) for action in actions}
    outcomes = {
        (state, action): table.outcomes[state, taken[action]]
        for state in table.states
        for action in actions
    }
    return table._replace(actions=actions, outcomes=outcomes)


def _with_states(table: Table, space: list[int], outer: Callable[[Any], Any]) -> Table:
    seen = {state: plain_id(outer(state)) for state in table.states}
    if len(set(seen.values()) & set(space)) != len(seen):
        raise ValueError("it does not give each state an observation of its own")
    outcomes = {
        (seen[state], action): [(chance, seen[target], *rest) for chance, target, *rest in listed]
        for (state, action), listed in table.outcomes.items()
    }
    return Table(list(seen.values()), table.actions, outcomes)  # type: ignore[arg-type]
