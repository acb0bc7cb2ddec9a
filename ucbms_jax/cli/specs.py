"""Agents and MDPs written as NAME:key=value,key=value."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from ucbms_jax.catalogue import make_mdp
from ucbms_jax.cli.parser import FILE_OPTIONS
from ucbms_jax.errors import InputError, check_gamma
from ucbms_jax.mdp import MDP


def parse_spec(text: str) -> tuple[str, dict[str, Any]]:
    name, colon, settings = text.rpartition(":")
    if not colon or "=" not in settings or Path(text).exists():
        return text, {}
    parameters = {}
    for setting in settings.split(","):
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"expected key=value in {text!r}, got {setting!r}")
        if (key := key.strip().replace("-", "_")) in parameters:
            raise InputError(f"{text!r} sets {key} twice")
        parameters[key] = _value(value.strip())
    return name, parameters


def parse_seeds(text: str) -> Any:
    """A count, or a list if there is a comma."""
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text.strip()):
        raise InputError(
            f"--seeds {text} could be a count or a list; write {text.replace(',', '')} for the "
            "count, or end the list with a comma"
        )
    return text.strip(",").split(",") if "," in text else text


def _value(text: str) -> Any:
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
        if (flag := getattr(options, key)) is not None and _value(flag) != parameters[key]:
            raise InputError(f"{key} is given twice, as {parameters[key]} and as --{key} {flag}")
    parameters |= {k: v for k in FILE_OPTIONS if (v := getattr(options, k)) is not None}
    gamma = None if options.gamma is None else check_gamma(options.gamma)
    return make_mdp(name, parameters, gamma, epsilon, default_gamma=fallback_gamma)
