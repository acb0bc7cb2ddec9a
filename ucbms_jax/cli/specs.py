"""Agents and MDPs written as NAME:key=value,key=value."""

import difflib
import os
import re
import warnings
from argparse import Namespace
from contextlib import suppress
from typing import Any

from ucbms_jax import agents, mdps
from ucbms_jax._util import spelling
from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax._util.spelling import FILE_OPTIONS
from ucbms_jax.catalogue import built_in_agent, built_in_mdp, make_mdp, names_code, parameters_of
from ucbms_jax.errors import InputError, MissingGammaError, check_gamma
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.formats.from_gymnasium import is_environment_id
from ucbms_jax.measures import MEASURES

_PLAIN = r"[^=,;:()]+=[^=,;:()]*"


def parse_spec(text: str) -> tuple[str, dict[str, Any]]:
    if os.path.exists(text):
        return text, {}
    name, colon, settings = text.rpartition(":")
    if not os.path.exists(name):
        _check_spelling(text)
    if not colon or "=" not in settings:
        return text, {}
    parameters = {}
    for setting in settings.split(","):
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"expected key=value in {text!r}, got {setting!r}")
        if (key := key.strip().replace("-", "_")) in parameters:
            raise InputError(f"{text!r} sets {key} twice")
        parameters[key] = value_of(value.strip())
    return name, parameters


def _check_spelling(text: str) -> None:
    """Reject a spelling such as RMax(m=100) or RMax:100, and suggest the right one."""
    name, settings = spelling.meant(text)
    rest, kind = text[len(name) :], built_in_agent(name)
    if kind and re.fullmatch(r"[:=( ]\d[\d.e+-]*\)?", rest):
        settings = {str(agents.CATALOGUE[kind].caution): rest[1:].rstrip(")")}
    if known := parameters_of(name):
        is_a_miss = not settings.keys().isdisjoint(known)
    else:  # the options of a file may hold any character, and its path a colon
        is_a_miss = bool(settings) and "/" not in text and not rest.startswith(":")
    if is_a_miss and not re.fullmatch(rf":{_PLAIN}(,{_PLAIN})*", rest):
        raise InputError(f"for {text!r} write {spelling.on_the_command_line(name, settings)}")


def parse_agent(options: Namespace) -> tuple[str, dict[str, Any]]:
    """The name and parameters of a command's single agent, whose ε is set by --epsilon."""
    name, parameters = parse_spec(options.agent)
    if options.epsilon is not None and "epsilon" in parameters:
        raise InputError("epsilon is given twice, for the agent and as --epsilon")
    return name, parameters


def take_mdps(agents: list[str], *others: list[str], records: list[str] | None = None) -> list[str]:
    """Remove and return the MDPs that followed --agent, or another option with several values."""
    found = []
    for values in agents, records or [], *others:
        takes_code = values is agents or values is records
        for word in values[1:]:
            is_code = names_code(spelling.meant(word)[0])
            if names_an_mdp(word) or (is_code and (not takes_code or _makes_an_mdp(word))):
                values.remove(word)
                found.append(word)
    return found


def _makes_an_mdp(text: str) -> bool:
    """Whether a word names a family of MDPs. Only a call tells it from another function."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):  # a later call says it
        name, parameters = parse_spec(text)
        # Of a list or a range, as `tune` takes, the first value will do.
        first = {k: value_of(re.split(r"/|\.\.", str(v))[0]) for k, v in parameters.items()}
        return isinstance(make_mdp(name, first, None, 0.01, default_gamma=0.9), MDP)
    return False


def names_an_mdp(text: str) -> bool:
    """Whether a word among an option's values can only be meant as the MDP."""
    name = text if os.path.exists(text) else re.sub(r":[\w-]+=.*", "", text)
    stem = spelling.meant(text)[0]
    if built_in_agent(stem) or text in MEASURES or isinstance(value_of(text), int | float):
        return False
    is_file = os.path.isfile(name) or spelling.looks_like_a_file(name)
    is_misspelt = difflib.get_close_matches(stem, mdps.CATALOGUE, cutoff=0.8) and "." not in stem
    return bool(is_file or built_in_mdp(stem) or is_environment_id(name) or is_misspelt)


def parse_seeds(text: str) -> Any:
    """A count, or a list if there is a comma."""
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text.strip()):
        raise InputError(
            f"--seeds {text} could be a count or a list; write {text.replace(',', '')} for the "
            "count, or end the list with a comma"
        )
    return text.strip(",").split(",") if "," in text else text


def value_of(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"-?(0|[1-9]\d{0,30})", text):
        return int(text)
    try:
        return float(text)
    except ValueError:
        return text


def mdp_from(text: str, options: Namespace, epsilon: float, fallback_gamma: float | None) -> MDP:
    name, parameters = parse_spec(text)
    for key in parameters.keys() & {"gamma", *FILE_OPTIONS}:
        if (flag := getattr(options, key)) is not None and value_of(flag) != parameters[key]:
            raise InputError(f"{key} is given twice, as {parameters[key]} and as --{key} {flag}")
    parameters |= {k: v for k in FILE_OPTIONS if (v := getattr(options, k)) is not None}
    gamma = None if options.gamma is None else check_gamma(options.gamma)
    try:
        return make_mdp(name, parameters, gamma, epsilon, default_gamma=fallback_gamma)
    except MissingGammaError as error:
        raise MissingGammaError(f"{error}, as in --gamma 0.9") from None


def describe_mdp(name: str, states: int, actions: int, gamma: float | None) -> str:
    size = f"{counted(states, 'state')}, {counted(actions, 'action')}"
    criterion = "average reward" if gamma is None else f"gamma {numeral(gamma, 12)}"
    return f"MDP: {name}; {size}, {criterion}"
