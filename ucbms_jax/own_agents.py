"""A user's agent, named as package.module.Class."""

import importlib
import os
import sys
import traceback
from pathlib import Path
from typing import Any

from ucbms_jax.agents import Agent
from ucbms_jax.errors import InputError

imported: set[str] = set()
"""The files of the agents that were asked for."""


def import_agent(name: str, folder: Path = Path()) -> type[Agent[Any]]:
    """Look in `folder` and the current one before the rest of Python's path."""
    module_name, _, class_name = name.rpartition(".")
    if not all(part.isidentifier() for part in name.split(".")) or "py" in name.split(".")[1:]:
        raise InputError(
            f"cannot find the agent {name!r}; for the class Mine in mine.py, write mine.Mine"
        )
    places = list(dict.fromkeys([os.path.abspath(folder), os.getcwd()]))
    sys.path[:0] = places
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            looked = " or ".join(places)
            raise InputError(
                f"cannot find the agent {name}: no module {error.name} in {looked}, or installed"
            ) from None
        raise InputError(f"cannot import {module_name}: {fault_in(error, places)}") from None
    finally:
        # They stay on the path for its later imports, but behind the libraries that we load.
        for place in places:
            sys.path.remove(place)
        sys.path += [place for place in places if place not in sys.path]

    kind, file = getattr(module, class_name, None), getattr(module, "__file__", None) or module_name
    if not _is_agent(kind):
        own = [
            key
            for key, value in vars(module).items()
            if _is_agent(value) and value.__module__ == module_name
        ]
        found = (
            f"its agents are {', '.join(own)}"
            if own
            else "an agent is a subclass of ucbms_jax.agents.Agent"
        )
        raise InputError(f"{file} has no agent class {class_name}; {found}")
    imported.add(file)
    return kind  # type: ignore[return-value]


def fault_in(error: BaseException, places: Any) -> str:
    """An exception in one line, with the innermost of its frames that lies in one of `places`."""
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename.startswith(tuple(places))
        and "-packages" not in frame.filename
        and not frame.filename.startswith(os.path.dirname(__file__))
    ]
    return f"{frames[-1].filename}, line {frames[-1].lineno}: {cause}" if frames else cause


def _is_agent(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Agent)
