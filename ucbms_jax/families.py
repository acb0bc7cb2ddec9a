"""Families: functions of γ, ε and their own options, which return an MDP or an agent.

The built-in MDPs are families too. Only what a family returns is simulated and stored, so neither a
Dask worker nor a reader of results needs the function.
"""

import dataclasses
import functools
import inspect
import math
import os
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ucbms_jax import mdps
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.spelling import Call, briefly
from ucbms_jax.agents import Agent
from ucbms_jax.errors import InputError, MissingGammaError, check_choice
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.model import fingerprints

Family = Callable[..., Any]
REQUIRED = inspect.Parameter.empty
AN_MDP = "an MDP, or (P, R) with P[s][a][s'] and R[s][a] or R[s][a][s']"
_VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
_cached_signature = functools.lru_cache(inspect.signature)


def is_family(source: Any) -> bool:
    return callable(source) and not isinstance(source, type | Agent)


def named(family: Family) -> Call:
    """The function's name, with the options that `functools.partial` has fixed."""
    if isinstance(family, functools.partial):
        return Call(named(family.func).name, family.keywords)
    return Call(getattr(family, "__name__", type(family).__name__), {})


def parameters(family: Family) -> Mapping[str, inspect.Parameter]:
    signature = _cached_signature if inspect.isfunction(family) else inspect.signature
    try:
        return signature(family).parameters
    except ValueError:  # it is written in C
        return {}


def defaults(family: Family) -> dict[str, Any]:
    """Each parameter that the function names, with its default or `REQUIRED`."""
    return {
        key: one.default for key, one in parameters(family).items() if one.kind not in _VARIADIC
    }


def arguments_for(family: Family, options: Mapping[str, Any], **shared: Any) -> dict[str, Any]:
    """The `options`, and each of the `shared` settings that the function names and they leave."""
    (name, fixed), taken = named(family), defaults(family)
    if not any(one.kind is one.VAR_KEYWORD for one in parameters(family).values()):
        for option in options:
            check_choice(f"parameter of {name}", option, taken)
    given = {k: v for k, v in shared.items() if v is not None} | dict(fixed) | dict(options)
    if missing := [key for key in taken if taken[key] is REQUIRED and key not in given]:
        if missing == ["gamma"]:
            raise MissingGammaError(f"{name} has no default discount; give gamma")
        hint = "" if taken.keys() & {"gamma", "epsilon"} else "; name gamma and epsilon in full"
        raise InputError(f"{name} needs a value for {' and '.join(missing)}{hint}")
    return {key: given[key] for key in (*taken, *options) if key in given}


def call_text(family: Family, arguments: Mapping[str, Any]) -> str:
    """The call as it would be typed, with those defaults that are plain values."""
    known = defaults(family) | dict(arguments)
    shown = (k for k, v in known.items() if k in arguments or isinstance(v, int | float | str))
    return str(Call(named(family).name, {key: briefly(known[key]) for key in shown}))


@contextmanager
def calling(family: Family, arguments: Mapping[str, Any]) -> Iterator[Any]:
    """Yield what the function returns. An error in it, or in this context, names the call."""
    keywords, taken = dict(arguments), parameters(family).items()
    by_position = [
        keywords.pop(key, one.default) for key, one in taken if one.kind is one.POSITIONAL_ONLY
    ]
    try:
        yield family(*by_position, **keywords)
    except InputError as error:
        raise type(error)(f"{call_text(family, arguments)}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{call_text(family, arguments)} failed: {fault_in(error)}") from error


def agent_from(family: Family, options: Mapping[str, Any], **shared: Any) -> Agent[Any]:
    with calling(family, arguments_for(family, options, **shared)) as made:
        if not isinstance(made, Agent):
            raise wrong_result(made, "an agent, such as RMax(m=100)")
        return made


def mdp_from(
    family: Family,
    options: Mapping[str, Any],
    gamma: float | None,
    epsilon: float | None,
    default_gamma: float | None = None,
) -> MDP:
    """A family's MDP. `default_gamma` is used if neither `gamma` nor the MDP gives a discount."""
    offered = default_gamma if gamma is None else gamma
    arguments = arguments_for(family, options, gamma=offered, epsilon=epsilon)
    if gamma is None:
        gamma = (defaults(family) | arguments).get("gamma")
    with calling(family, arguments) as made:
        if isinstance(made, list | tuple) and len(made) == 2 and not isinstance(made[0], MDP):
            if (discount := arguments.get("gamma", gamma or default_gamma)) is None:
                raise MissingGammaError("(P, R) holds no discount; give gamma")
            made = MDP.from_arrays(made[0], made[1], discount, layout="SAS'")
        if not isinstance(made, MDP) or made.is_stack:
            raise wrong_result(made, AN_MDP)
        mdp = made if gamma is None else at_gamma(made, gamma)
    if getattr(family, "func", family) in mdps.CATALOGUE.values():
        return mdp  # it has recorded its own call
    # The function may be edited, so its call alone does not identify the MDP.
    source = call_text(family, arguments)
    origin = f"{Call.parse(source).without('gamma')}@{fingerprints(mdp, 0)[0][:8]}"
    return dataclasses.replace(mdp, name=named(family).name, source=source, origin=origin)


def at_gamma(made: MDP, gamma: float) -> MDP:
    """The MDP, whose discount must be `gamma` but for rounding."""
    if not math.isclose(1 - float(made.gamma), 1 - gamma):
        own, wanted = (numeral(one, 12) for one in (made.gamma, gamma))
        raise InputError(
            f"it made an MDP with gamma = {own}, and not {wanted}; build the MDP from a parameter "
            "named gamma"
        )
    return made if made.gamma == gamma else made.with_gamma(gamma)


def wrong_result(made: Any, wanted: str) -> InputError:
    kinds = {MDP: "an MDP", Agent: "an agent", type: "a class", type(None): "None"}
    found = next((kinds[kind] for kind in kinds if isinstance(made, kind)), type(made).__name__)
    found = "a stack of MDPs" if isinstance(made, MDP) and made.is_stack else found
    return InputError(f"it must return {wanted}, and returned {found}")


def fault_in(error: BaseException, places: Iterable[str] = ("",)) -> str:
    """Describe an exception in one line, citing its innermost frame in the folders `places`."""
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    libraries = os.path.dirname(__file__), os.path.dirname(os.__file__)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename.startswith(tuple(places))
        and "-packages" not in frame.filename
        and not frame.filename.startswith(libraries)
    ]
    return f"{frames[-1].filename}, line {frames[-1].lineno}: {cause}" if frames else cause
