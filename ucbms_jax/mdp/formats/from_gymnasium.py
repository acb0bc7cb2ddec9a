"""Read Gymnasium's tables P[s][a] of (probability, next state, reward, terminated)."""

import inspect
import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax._util.numerals import numeral
from ucbms_jax.errors import InputError, notify
from ucbms_jax.mdp.build import Transitions, check_size, plain_id
from ucbms_jax.mdp.raw import RawMDP

_FORM = "table P[state][action] of (probability, next state, reward, terminated)"
Outcome = tuple[float, Hashable, float, bool]  # probability, next state, reward, terminated
# These wrappers override step or reset, but leave the transitions and rewards unchanged.
_PASS_THROUGH = frozenset(
    """HumanRendering Monitor OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics RecordVideo
    RenderCollection TimeLimit EnvCompatibility StepAPICompatibility""".split()  # noqa: SIM905
)
_MIN_PROBES, _MAX_PROBES = 2000, 20_000
_RESETS = 1000


class Table(NamedTuple):
    """A transition table, in the state and action ids that the environment exposes."""

    states: list[Any]
    actions: list[Any]
    outcomes: dict[tuple[Any, Any], list[Outcome]]


def require_gymnasium() -> ModuleType:
    try:
        import gymnasium
    except ImportError:
        raise InputError("Gymnasium is not installed; install the `gymnasium` extra") from None
    return gymnasium


def is_environment_id(name: str) -> bool:
    return bool(re.fullmatch(r"[\w/.-]+-v\d+", name))


def list_options(name: str) -> set[str]:
    """An environment's list-valued options, such as FrozenLake's `desc`."""
    return {
        option
        for option, parameter in _parameters(name).items()
        if isinstance(parameter.default, list | tuple)
        or re.search(r"list|tuple|sequence|array", str(parameter.annotation), re.IGNORECASE)
        or option == "desc"
    }


def read_environment(env: Any, start: Any, options: dict[str, Any]) -> RawMDP:
    """Read an environment, an environment id with `options`, or a bare table."""
    if isinstance(env, str):
        env = _make(env, options)
    elif options:
        raise InputError(f"{', '.join(options)} can only be given with an environment's id")
    if isinstance(env, Mapping | list | tuple):
        raw = _listing(_table("the input", env, None), "mdp", start)
        if start is None:
            notify(f"a bare table has no start, so runs start in {raw.labels.states[0]!r}")
        return raw

    if hasattr(env, "num_envs") and hasattr(env, "single_observation_space"):
        raise InputError(
            "a vector environment is not read; pass a single one, as env.unwrapped.envs[0] or "
            "gymnasium.make(env.spec.id), with the options that you gave it"
        )
    *wrappers, owner = layers_of(env)
    core = getattr(owner, "unwrapped", owner)
    name = getattr(getattr(core, "spec", None), "id", type(core).__name__)
    if getattr(core, "fickle_passenger", False):
        raise InputError(f"{name} with a fickle passenger does not follow its own table P")
    table = inner = _table(name, getattr(owner, "P", None), owner)
    if overrides_step(owner):
        check_steps(owner, owner, table, inner.states)
    elif hasattr(owner, "step") and not (_is_stock(owner, "step") or is_built_in(type(owner))):
        _check_custom_step(owner, table)
    for wrapper in reversed(wrappers):
        within, table = table, through(wrapper, table)
        if table is not within:
            check_steps(wrapper, wrapper, table, inner.states)

    if start is None:
        start = _start(name, env, owner, table)
    raw = _listing(table, name, start)
    # `to_gymnasium` fills in unavailable actions, and says which they are.
    if table is inner and np.shape(mask := getattr(owner, "allowed", ())) == raw.allowed.shape:
        return raw._replace(allowed=raw.allowed & np.asarray(mask, bool))
    return raw


def _start(name: str, env: Any, owner: Any, table: Table) -> Any:
    core = getattr(owner, "unwrapped", owner)
    # A wrapper with its own table may change the states or the start distribution.
    same = owner is core or (
        type(owner).reset.__qualname__ == "Wrapper.reset"
        and owner.observation_space == core.observation_space
    )
    for holder in (owner, core) if same else (owner,):
        for attribute in "initial_state_distrib", "isd":
            own = vars(holder).get(attribute, getattr(type(holder), attribute, None))
            if own is not None and (probs := getattr(holder, attribute)) is not None:
                if np.shape(probs) != (len(table.states),):
                    raise InputError(f"the {attribute} of {name} does not fit its states")
                start = dict(zip(table.states, np.asarray(probs).tolist(), strict=True))
                return start if _is_stock(holder, "reset") else _verified_start(name, env, start)
    if not hasattr(env, "reset"):
        raise InputError(f"{name} has no start distribution and no reset; give start")
    state, *others = _resets(env)
    varies = ", though it can start elsewhere; give start" if others else ""
    notify(
        f"{name} has no initial_state_distrib; runs start in state {state}, as reset did{varies}"
    )
    return {state: 1}


def _resets(env: Any) -> Counter[Any]:
    return Counter(first_state(env, seed) for seed in range(_RESETS))


def _verified_start(name: str, env: Any, stated: dict[Any, float]) -> dict[Any, float]:
    """The start distribution, checked against samples from a custom `reset` that may ignore it."""
    try:
        seen = _resets(env)
    except Exception:  # reading the table does not need a working reset
        return stated
    # Under the stated distribution, a state's Poisson deviance (2·kl_div) exceeds 50 with
    # probability below 1e-10.
    counts, expected = np.array([(seen[state], _RESETS * p) for state, p in stated.items()]).T
    # A reset that takes no seed may repeat its samples, so only the support is checked.
    threshold = 25 if inspect.signature(env.reset).parameters else math.inf
    if not seen.keys() <= stated.keys() or special.kl_div(counts, expected).max() < threshold:
        return stated
    if len(seen) > 1:
        raise InputError(f"the reset of {name} does not follow its start distribution; give start")
    [state] = seen
    notify(f"{name} has a custom reset that always gave state {state}, so runs start there")
    return {state: 1}


def _table(name: str, P: Any, owner: Any) -> Table:
    def items(part: Any, space: str) -> list[tuple[Any, Any]]:
        if isinstance(part, Mapping):
            return [(plain_id(key), value) for key, value in part.items()]
        return list(enumerate(part, int(getattr(getattr(owner, space, None), "start", 0))))

    def ids(found: list[Any], space: str) -> list[Any]:
        found = list(dict.fromkeys(found))
        if not hasattr(getattr(owner, space, None), "n"):
            return sorted(found) if all(isinstance(one, int) for one in found) else found
        declared = values_of(getattr(owner, space))
        if outside := set(found) - set(declared):
            raise InputError(f"the table of {name} has {outside.pop()!r}, outside its {space}")
        return declared

    try:
        rows = items(P := _undo_json(P), "observation_space")
        outcomes = {
            (state, action): [_outcome(*outcome) for outcome in listed or ()]
            for state, choices in rows
            for action, listed in items(choices or {}, "action_space")
        }
        targets = [outcome[1] for listed in outcomes.values() for outcome in listed]
        states = ids([state for state, _ in rows] + targets, "observation_space")
        actions = ids([action for _, action in outcomes], "action_space")
    except InputError:
        raise
    except (TypeError, ValueError):
        targets = []
    if not targets:
        raise InputError(f"{name} has no {_FORM}; MDP.from_arrays takes arrays P and R")
    rewards = (
        one[2]
        for _, choices in rows
        for _, listed in items(choices or {}, "")
        for one in listed or ()
    )
    if all(isinstance(reward, bool | np.bool_) for reward in rewards):
        notify(
            f"the third entry of each outcome of {name} is true or false, and was read as a reward "
            f"of 1 or 0; if it says that the episode ends, give a {_FORM}"
        )
    return Table(states, actions, outcomes)


def _undo_json(P: Any) -> Any:
    """Restore integer keys, which JSON turns into strings while the next states stay integers."""

    def numbered(part: Any) -> Any:
        keys = list(part) if isinstance(part, Mapping) else []
        if keys and all(isinstance(k, str) and re.fullmatch(r"0|-?[1-9][0-9]*", k) for k in keys):
            return {int(key): value for key, value in part.items()}
        return part

    def parts(some: Any) -> Any:
        return some.values() if isinstance(some, Mapping) else some or ()

    if (table := numbered(P)) is P:
        return P
    targets = (one[1] for row in parts(P) for listed in parts(row) for one in listed or ())
    if all(isinstance(target, str) for target in targets):
        return P
    return {state: numbered(row) for state, row in table.items()}


def _outcome(prob: Any, target: Any, reward: Any, ended: Any = False) -> Any:
    target = plain_id(target)
    whole = isinstance(target, float) and target.is_integer()
    return float(prob), int(target) if whole else target, float(reward), bool(ended)


def _listing(table: Table, name: str, start: Any) -> RawMDP:
    numbered = all(isinstance(state, int) for state in table.states)
    states = sorted(table.states) if numbered else table.states
    check_size(len(states), len(table.actions), 1)
    place, choice = (
        {one: index for index, one in enumerate(ids)} for ids in (states, table.actions)
    )
    rows = [
        (place[state], choice[action], place[target], prob, reward, ended)
        for (state, action), listed in table.outcomes.items()
        for prob, target, reward, ended in listed
    ]
    columns = np.array(rows, float).T
    listed = Transitions(*columns[:3].astype(int), *columns[3:5])
    allowed = np.zeros((len(states), len(table.actions)), bool)
    allowed[listed.states, listed.actions] = True
    return RawMDP(listed, allowed, name, states, table.actions, start, ends=columns[5] > 0)


def _parameters(name: str) -> Mapping[str, inspect.Parameter]:
    gymnasium = require_gymnasium()
    if ":" in name:  # Gymnasium would import the part before the colon.
        raise InputError(f"{name!r} names a module; make the environment yourself and pass it")
    try:
        entry = gymnasium.spec(name).entry_point
        creator = entry if callable(entry) else gymnasium.envs.registration.load_env_creator(entry)
    except Exception:
        return {}  # `make` hits the same error, and reports it
    return inspect.signature(creator).parameters


def _make(name: str, options: dict[str, Any]) -> Any:
    parameters, lists = _parameters(name), list_options(name)
    for option in options.keys() & parameters.keys():
        _check_option(f"{option} of {name}", options[option], parameters[option], option in lists)
    gymnasium = require_gymnasium()
    try:
        return gymnasium.make(name, **options)
    except Exception as error:  # an environment's own code may raise anything
        cause = " ".join(str(error).split())
        raise InputError(f"Gymnasium cannot make {name!r}: {cause}") from None


def _check_option(what: str, value: Any, parameter: inspect.Parameter, is_list: bool) -> None:
    """Check an option's type. The string "no" is truthy, so an environment would accept it."""
    default = parameter.default
    if isinstance(default, bool):
        fits, wanted = np.ndim(value) == 0 and value in (True, False), "true or false"
    elif isinstance(default, Real):
        fits, wanted = isinstance(value, Real) and not isinstance(value, bool), "a number"
    elif is_list:
        fits, wanted = value is None or not np.isscalar(value), "a list"
    else:
        fits, wanted = not isinstance(default, str) or isinstance(value, str | None), "text"
    if not fits:
        raise InputError(f"{what} must be {wanted}, got {value!r}")


def layers_of(env: Any) -> list[Any]:
    """The layers from the outermost to the first that defines a table `P`, or to the innermost."""
    layers = [env]
    while not _owns(layers[-1], "P") and _is_wrapper(layers[-1]):
        layers.append(layers[-1].env)
    return layers


def through(wrapper: Any, table: Table) -> Table:
    """Apply a wrapper to the table. Raises `InputError` if its effect cannot be determined."""
    kinds = {base.__name__ for base in type(wrapper).__mro__}
    owners = {_definer(wrapper, method).__name__ for method in ("step", "reset")}
    if owners <= {"Wrapper", *_PASS_THROUGH}:
        return table
    try:
        if owners <= {"Wrapper", "RewardWrapper"}:
            return _with_rewards(table, wrapper.reward)
        if owners <= {"Wrapper", "ActionWrapper"}:
            return _with_actions(table, values_of(wrapper.action_space), wrapper.action)
        if owners <= {"Wrapper", "ObservationWrapper"}:
            return _with_states(table, values_of(wrapper.observation_space), wrapper.observation)
    except Exception as error:  # the wrapper's own code may raise anything
        raise unsupported(wrapper, f"cannot be applied to the table P ({error})") from None
    what = "rewards" if "RewardWrapper" in kinds else "the steps"
    raise unsupported(wrapper, f"may change {what} in a way that the table P does not show")


def unsupported(layer: Any, why: str) -> InputError:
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
    """Whether `env` subclasses one of Gymnasium's environments and overrides its `step`."""
    return any(map(_is_gymnasium_env, type(env).__mro__)) and not _is_stock(env, "step")


def _is_gymnasium_env(kind: type) -> bool:
    return kind.__module__.startswith(("gymnasium.envs.", "gym.envs."))


def _is_stock(env: Any, method: str) -> bool:
    return hasattr(env, method) and _is_gymnasium_env(_definer(env, method))


def _check_custom_step(env: Any, table: Table) -> None:
    """Warn if an environment that is not one of Gymnasium's does not step as its table says.

    It is no error, as such a table can be meant as a model, with mean rewards for instance.
    """
    name = type(env).__name__
    try:
        start, own = first_state(env), {} if _is_wrapper(env) else vars(env)
        holder = next((key for key in ("s", "state") if plain_id(own.get(key)) == start), None)
        found = _contradiction(env, table, table.states, holder)
    except NotImplementedError:
        return
    except Exception as error:  # its own code may raise anything
        notify(f"the table of {name} was not checked against its step, which raised {error!r}")
        return
    if found:
        notify(f"the step of {name} does not follow its table P, which is what was read: {found}")


def check_steps(env: Any, suspect: Any, table: Table, inner_states: list[Any]) -> None:
    """Step the environment, and raise `InputError` for `suspect` if a step contradicts the table.

    This catches a stateful wrapper, or one that depends on more than its argument.
    """
    holder = "s" if hasattr(getattr(env, "unwrapped", env), "s") else None  # as in toy-text ones
    if found := _contradiction(env, table, inner_states, holder):
        raise unsupported(suspect, f"does not follow its table: {found}")


def _contradiction(
    env: Any, table: Table, inner_states: list[Any], holder: str | None
) -> str | None:
    """Describe a step that the table rules out. Setting the attribute `holder` moves the state."""
    core, generator = getattr(env, "unwrapped", env), np.random.default_rng(0)
    # Whether an episode ends makes no difference where nothing more can happen.
    lively = {
        state
        for (state, _), listed in table.outcomes.items()
        if any(target != state or reward for _, target, reward, _ in listed)
    }
    state, probes = first_state(env), min(max(3 * len(table.outcomes), _MIN_PROBES), _MAX_PROBES)
    for probe in range(probes):
        if holder:
            place = probe % len(inner_states)
            setattr(core, holder, inner_states[place])
            state = table.states[place]
        action = table.actions[generator.integers(len(table.actions))]
        if not (outcomes := table.outcomes.get((state, action))):
            continue
        next_state, reward, ended, *_ = env.step(action)
        next_state = plain_id(next_state)
        if not any(
            prob > 0
            and target == next_state
            and (end == bool(ended) or target not in lively)
            and math.isclose(listed_reward, reward, rel_tol=1e-6, abs_tol=1e-9)
            for prob, target, listed_reward, end in outcomes
        ):
            return (
                f"action {action!r} in state {state!r} led to {next_state!r} with reward "
                f"{numeral(reward)}{', and ended the episode' * bool(ended)}"
            )
        is_over = ended or next_state not in lively
        state = first_state(env, probe) if is_over and not holder else next_state
    first_state(env)
    return None


def first_state(env: Any, seed: int = 0) -> Any:
    """The state after a reset, with either Gymnasium's API or the older Gym API."""
    try:
        found = env.reset(seed=seed)
    except TypeError:
        found = env.reset()
    has_info = isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], dict)
    return plain_id(found[0] if has_info else found)


def _is_wrapper(layer: Any) -> bool:
    return any(base.__name__ == "Wrapper" for base in type(layer).__mro__)


def _owns(layer: Any, name: str) -> bool:
    """Whether the layer itself has the attribute. Older wrappers forward `hasattr` inwards."""
    return name in getattr(layer, "__dict__", ()) or hasattr(type(layer), name)


def _definer(layer: Any, method: str) -> type:
    if method in vars(layer):
        return object  # patched on the instance
    return next(base for base in type(layer).__mro__ if method in vars(base))


def _with_rewards(table: Table, change: Callable[[float], Any]) -> Table:
    outcomes = {
        pair: [(prob, target, float(change(reward)), end) for prob, target, reward, end in listed]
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
        (seen[state], action): [(prob, seen[target], *rest) for prob, target, *rest in listed]
        for (state, action), listed in table.outcomes.items()
    }
    return Table(list(seen.values()), table.actions, outcomes)  # type: ignore[arg-type]
