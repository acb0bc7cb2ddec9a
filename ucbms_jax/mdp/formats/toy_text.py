"""Tables P[s][a] of (probability, next state, reward, terminated), bare or on an environment."""

import inspect
import re
from collections.abc import Mapping
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from ucbms_jax.errors import InputError, notify
from ucbms_jax.mdp.build import Transitions, check_size, plain_id
from ucbms_jax.mdp.formats.wrappers import (
    Table,
    check_steps,
    first_state,
    layers_of,
    overrides_step,
    through,
    values_of,
)
from ucbms_jax.mdp.listing import Listing

_FORM = "table P[state][action] of (probability, next state, reward, terminated)"


def require_gymnasium() -> ModuleType:
    try:
        import gymnasium
    except ImportError:
        raise InputError("Gymnasium is not installed; install the `gymnasium` extra") from None
    return gymnasium


def is_environment_id(name: str) -> bool:
    return bool(re.fullmatch(r"[\w/.-]+-v\d+", name))


def list_options(name: str) -> set[str]:
    """The options of an environment whose one value is a list, such as FrozenLake's `desc`."""
    return {
        option
        for option, parameter in _parameters(name).items()
        if isinstance(parameter.default, list | tuple)
        or re.search(r"list|tuple|sequence|array", str(parameter.annotation), re.IGNORECASE)
        or option == "desc"
    }


def read_environment(env: Any, start: Any, options: dict[str, Any]) -> Listing:
    """From an environment, its id with `options`, or a bare table."""
    if isinstance(env, str):
        env = _make(env, options)
    elif options:
        raise InputError(f"{', '.join(options)} can only be given with an environment's id")
    if isinstance(env, Mapping | list | tuple):
        listing = _listing(_table("the input", env, None), "mdp", start)
        if start is None:
            notify(f"a bare table has no start, so runs start in {listing.labels.states[0]!r}")
        return listing

    *wrappers, owner = layers_of(env)
    core = getattr(owner, "unwrapped", owner)
    name = getattr(getattr(core, "spec", None), "id", type(core).__name__)
    if getattr(core, "fickle_passenger", False):
        raise InputError(f"{name} with a fickle passenger does not follow its own table P")
    table = inner = _table(name, getattr(owner, "P", None), owner)
    if overrides_step(owner):
        check_steps(owner, owner, table, inner.states)
    for wrapper in reversed(wrappers):
        within, table = table, through(wrapper, table)
        if table is not within:
            check_steps(wrapper, wrapper, table, inner.states)

    if start is None:
        start = _start(name, env, owner, table)
    listing = _listing(table, name, start)
    # `to_gymnasium` fills in unavailable actions, and says which they are.
    if table is inner and np.shape(mask := getattr(owner, "allowed", ())) == listing.allowed.shape:
        return listing._replace(allowed=listing.allowed & np.asarray(mask, bool))
    return listing


def _start(name: str, env: Any, owner: Any, table: Table) -> Any:
    core = getattr(owner, "unwrapped", owner)
    # A wrapper with its own table may have other states, or another start, than what it wraps.
    same = owner is core or (
        type(owner).reset.__qualname__ == "Wrapper.reset"
        and owner.observation_space == core.observation_space
    )
    for holder in (owner, core) if same else (owner,):
        for attribute in "initial_state_distrib", "isd":
            own = vars(holder).get(attribute, getattr(type(holder), attribute, None))
            if own is not None and (chances := getattr(holder, attribute)) is not None:
                if np.shape(chances) != (len(table.states),):
                    raise InputError(f"the {attribute} of {name} does not fit its states")
                return dict(zip(table.states, np.asarray(chances).tolist(), strict=True))
    if not hasattr(env, "reset"):
        raise InputError(f"{name} has no start distribution and no reset; give start")
    state = first_state(env)
    notify(f"{name} has no initial_state_distrib; runs start in state {state}, as reset did")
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
        rows = items(P, "observation_space")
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
        raise InputError(f"{name} has no {_FORM}")
    return Table(states, actions, outcomes)


def _outcome(chance: Any, target: Any, reward: Any, ended: Any = False) -> Any:
    target = plain_id(target)
    whole = isinstance(target, float) and target.is_integer()
    return float(chance), int(target) if whole else target, float(reward), bool(ended)


def _listing(table: Table, name: str, start: Any) -> Listing:
    numbered = all(isinstance(state, int) for state in table.states)
    states = sorted(table.states) if numbered else table.states
    check_size(len(states), len(table.actions), 1)
    place, choice = (
        {one: index for index, one in enumerate(ids)} for ids in (states, table.actions)
    )
    rows = [
        (place[state], choice[action], place[target], chance, reward, ended)
        for (state, action), listed in table.outcomes.items()
        for chance, target, reward, ended in listed
    ]
    columns = np.array(rows, float).T
    listed = Transitions(*columns[:3].astype(int), *columns[3:5])
    allowed = np.zeros((len(states), len(table.actions)), bool)
    allowed[listed.states, listed.actions] = True
    return Listing(listed, allowed, name, states, table.actions, start, ends=columns[5] > 0)


def _parameters(name: str) -> Mapping[str, inspect.Parameter]:
    gymnasium = require_gymnasium()
    if ":" in name:  # Gymnasium would import the part before the colon.
        raise InputError(f"{name!r} names a module; make the environment yourself and pass it")
    try:
        entry = gymnasium.spec(name).entry_point
        creator = entry if callable(entry) else gymnasium.envs.registration.load_env_creator(entry)
    except gymnasium.error.Error:
        return {}  # `make` gives the better message
    return inspect.signature(creator).parameters


def _make(name: str, options: dict[str, Any]) -> Any:
    parameters, lists = _parameters(name), list_options(name)
    for option in options.keys() & parameters.keys():
        _check_option(f"{option} of {name}", options[option], parameters[option], option in lists)
    gymnasium = require_gymnasium()
    try:
        return gymnasium.make(name, **options)
    except (gymnasium.error.Error, TypeError, LookupError, ValueError, AssertionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"Gymnasium cannot make {name!r}: {cause}") from None


def _check_option(what: str, value: Any, parameter: inspect.Parameter, is_list: bool) -> None:
    """Python takes the text "no" as true, so an environment would accept it."""
    usual = parameter.default
    if isinstance(usual, bool):
        fits, wanted = np.ndim(value) == 0 and value in (True, False), "true or false"
    elif isinstance(usual, Real):
        fits, wanted = isinstance(value, Real) and not isinstance(value, bool), "a number"
    elif is_list:
        fits, wanted = value is None or not np.isscalar(value), "a list"
    else:
        fits, wanted = not isinstance(usual, str) or isinstance(value, str | None), "text"
    if not fits:
        raise InputError(f"{what} must be {wanted}, got {value!r}")
