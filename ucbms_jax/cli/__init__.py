"""The `ucbms` command. Nothing heavy is imported until a command runs."""

import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

from ucbms_jax._util.compilation_cache import keep_compilations, repair_damaged_entries
from ucbms_jax._util.spelling import FILE_OPTIONS
from ucbms_jax.cli.parser import build_parser
from ucbms_jax.errors import InputError, Notice, SweepError, Terminated

_ARGUMENT = re.compile(
    rf'(?<=[ (])({"|".join(FILE_OPTIONS)}|until|record|score|precision)=("[^"]*"|False|64)'
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 2 for bad input, 1 for other failures, 130 after Ctrl-C and 143 after SIGTERM."""
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return
    for stream in sys.stdout, sys.stderr:
        with suppress(AttributeError):  # γ and ε on a console that lacks them
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", Notice)
            warnings.showwarning = partial(_show_warning, options)
            # Leave a calling program's JAX settings alone. An empty variable turns the cache off.
            if "jax" not in sys.modules and os.environ.get("JAX_COMPILATION_CACHE_DIR") != "":
                with suppress(InputError):
                    keep_compilations()
            repair_damaged_entries()
            import_module(f"ucbms_jax.cli.{options.command.replace('-', '_')}").execute(options)
            sys.stdout.flush()
    except InputError as error:
        _fail(_in_command_syntax(str(error), options), 2)
    except BrokenPipeError:
        os._exit(1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except (SweepError, MemoryError) as error:
        _fail(str(error) or "out of memory", 1)
    except (KeyboardInterrupt, Terminated) as stop:
        hint = (
            "; the same command resumes it" if options.command in ("sweep", "study", "tune") else ""
        )
        print(f"\ninterrupted{hint}", file=sys.stderr, flush=True)
        # A normal exit would wait for any compilation under way.
        os._exit(143 if isinstance(stop, Terminated) else 130)
    except Exception as error:
        catalogue = sys.modules.get("ucbms_jax.catalogue")
        if not (catalogue and catalogue.imported):
            raise
        fault = catalogue.fault_in(error, [*map(os.path.dirname, catalogue.imported)])
        _fail(f"{fault}; in Python, ucb.check_agent(agent) shows more", 1)


def _fail(message: str, status: int) -> None:
    print(f"error: {' '.join(message.splitlines())}", file=sys.stderr)
    sys.exit(status)


def _show_warning(options: Namespace, message: Any, category: type, *_: Any, **__: Any) -> None:
    kind = "notice" if issubclass(category, Notice) else "warning"
    print(f"{kind}: {_in_command_syntax(str(message), options)}", file=sys.stderr)


def _in_command_syntax(message: str, options: Namespace) -> str:
    """Rewrite the keyword arguments that a message suggests as this command's flags or keys."""

    def spelled(match: re.Match[str]) -> str:
        key, value = match.groups()
        flag = f"--{key.replace('_', '-')}"
        if options.command == "sweep":
            return f"{key} = {value.replace('False', 'false')}"
        if (key, value) == ("score", "False"):
            return "--no-score" if options.command == "run" else match[0]
        if key in options:
            return f"{flag} {value if chr(39) in value else value.strip(chr(34))}"
        return f"FILE:{key}={value}" if key in FILE_OPTIONS else match[0]

    return _ARGUMENT.sub(spelled, message)
