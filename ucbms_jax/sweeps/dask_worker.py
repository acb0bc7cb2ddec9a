"""The code that runs on a Dask worker.

Calls and replies are sent as bytes, and `pickle.loads` is the only function that Dask is given. So
the scheduler needs neither this package nor JAX.
"""

import hashlib
import pickle
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil
from numpy.typing import NDArray

from ucbms_jax import __version__
from ucbms_jax._util.code_digest import custom_code, source_digest
from ucbms_jax._util.compilation_cache import repair_damaged_entries
from ucbms_jax._util.hardware import Hardware, require_memory
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.threads import Cancelled
from ucbms_jax.agents.custom.traits import custom_code_of
from ucbms_jax.engines import ENGINES
from ucbms_jax.errors import InputError, Notice
from ucbms_jax.mdp import MDP
from ucbms_jax.results.dataset import versions
from ucbms_jax.results.records import Arrays, Checkpoints, Records
from ucbms_jax.simulation.cell import Cell, make_cells
from ucbms_jax.simulation.group import Group, WorkUnit
from ucbms_jax.simulation.runner import run_group
from ucbms_jax.sweeps.planning import group_bytes

_PYTHON = sys.version_info[:2]
_interrupted: set[str] = set()
_warnings: deque[tuple[bool, str]] = deque(maxlen=100)  # whether each is a `Notice`, and its text


class PickledCell(NamedTuple):
    """A cell to send to a worker, which may lack the user's module or have another version."""

    mdp: MDP
    by_name: bytes  # the agent and the options, with their code by reference where possible
    digests: list[str]  # of a custom agent and of custom records
    with_code: bytes | None
    python: tuple[int, int]
    modules: list[str]  # the user's modules that its code refers to
    source: str | None  # their `source_digest`

    @classmethod
    def of(cls, cell: Cell) -> "PickledCell":
        given, records = (cell.resolved.given, cell.options), cell.options.custom
        codes = list(filter(None, (cell.resolved.code, *(record.code for record in records))))
        modules = sorted(sys.modules.keys() & {name for code in codes for name in code.modules})
        with_code = _with_code(given, modules) if codes else None
        sent = cloudpickle.dumps(given), [code.digest for code in codes], with_code
        return cls(cell.mdp, *sent, _PYTHON, modules, source_digest(modules))

    def agent_and_options(self) -> Any:
        """Unpickle them, with the same code as on the client."""
        if self.python != _PYTHON:
            return self._from_own_source()
        if not self.digests:
            return pickle.loads(self.by_name)
        # Prefer the worker's copy, as importing it also registers its pytrees.
        with suppress(Exception):
            agent, options = pickle.loads(self.by_name)
            codes = custom_code_of(agent), *(custom_code(one.function) for one in options.custom)
            if [code.digest for code in codes if code] == self.digests:
                return agent, options
        if self.with_code is None:
            raise ImportError("your code cannot be pickled, so install it on every worker")
        return pickle.loads(self.with_code)

    def _from_own_source(self) -> Any:
        """Import the code, as bytecode from another Python version fails obscurely or crashes."""
        is_portable = self.source and b"cloudpickle" not in self.by_name
        with suppress(Exception):
            if is_portable and source_digest(self.modules) == self.source:
                return pickle.loads(self.by_name)
        theirs, own = (f"{major}.{minor}" for major, minor in (self.python, _PYTHON))
        raise InputError(
            f"this worker has Python {own} and the client {theirs}, so your code cannot be "
            "sent; use one version, or put it in a module that is the same on every worker"
        )


def _with_code(given: object, modules: Iterable[str]) -> bytes | None:
    with ExitStack() as stack, suppress(pickle.PicklingError, TypeError):
        for name in set(modules) & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return bytes(cloudpickle.dumps(given))
    return None


class BlockProgress(NamedTuple):
    """The result of running a block until its next checkpoint."""

    checkpoint: Arrays | None
    records: Records | None  # set when the block has finished
    progress: float
    made_by: dict[str, str]


@cache
def release() -> str:
    """The version, with a digest of the source: two checkouts can share a version number."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} ({digest.hexdigest()[:8]})"


def sealed(function: Callable[..., Any], *arguments: Any) -> bytes:
    """A pickle that makes the call when a worker loads it, and yields `_serve`'s reply."""
    call = cloudpickle.dumps((function, arguments))

    class Envelope:
        def __reduce__(self) -> tuple[Any, ...]:
            return _serve, (release(), call)

    return pickle.dumps(Envelope())


def _serve(wanted: str, call: bytes) -> bytes:
    """Make a call, and return the pickled reply followed by any new warnings.

    The reply is ("done", value), ("failed", reason) or ("other release", the worker's release).
    """
    if release() != wanted:
        return pickle.dumps(("other release", release()))
    _collect_warnings()
    try:
        function, arguments = pickle.loads(call)
        outcome = "done", function(*arguments)
    except Exception as error:
        outcome = "failed", f"{type(error).__name__}: {error}"
    collected = []
    with suppress(IndexError):
        while True:  # another task's thread may take some
            collected.append(_warnings.popleft())
    return pickle.dumps((*outcome, *collected))


@cache
def _collect_warnings() -> None:
    """Collect warnings for the client, except Dask's. `catch_warnings` is not thread-safe."""
    show = warnings.showwarning

    def keep(message: Any, category: Any, filename: str, *details: Any, **named: Any) -> None:
        if {"dask", "distributed", "tornado"}.isdisjoint(Path(filename).parts[-3:-1]) or issubclass(
            category, Notice
        ):
            _warnings.append((issubclass(category, Notice), str(message)))
        show(message, category, filename, *details, **named)

    warnings.showwarning = keep
    repair_damaged_entries()


def survey() -> tuple[Hardware, dict[str, str]]:
    return Hardware.here(), versions()


def interrupt(sweep_id: str) -> None:
    _interrupted.add(sweep_id)


def run_to_checkpoint(
    sweep_id: str,
    units: list[tuple[PickledCell, NDArray[np.int64]]],
    engines: list[str],
    resume: Arrays | None,
    seconds: float,
) -> BlockProgress:
    """Run until a checkpoint is due."""
    latest: Arrays | None = None
    began, progress = time.monotonic(), 0.0

    def save(arrays: Arrays) -> None:
        nonlocal latest
        latest = arrays
        moved = resume is None or (arrays["lane.step"] > resume["lane.step"]).any()
        if moved and time.monotonic() - began >= max(seconds, 1):
            raise Cancelled

    def report(amount: float) -> None:
        nonlocal progress
        progress += amount
        if sweep_id in _interrupted:
            raise Cancelled

    # A worker that joined late may be smaller than those that the blocks were sized for.
    pickled, seeds = zip(*units, strict=True)
    given = {name: one.agent_and_options() for name, one in {p.by_name: p for p in pickled}.items()}
    cells = make_cells([(given[p.by_name][0], p.mdp, given[p.by_name][1]) for p in pickled])
    named = ENGINES | {cells[0].engine.name: cells[0].engine}  # it may be a variant
    group = Group(list(map(WorkUnit, cells, seeds)), tuple(named[name] for name in engines))
    _check_memory(group_bytes(group))
    try:
        report(0)
        records = run_group(group, report, Checkpoints(resume, save, seconds))
    except Cancelled:
        records = None
    return BlockProgress(latest, records, progress, versions() | {"engine": group.engine_names})


def _check_memory(needed: float) -> None:
    """Raise `InputError` if memory is short: Dask would repeatedly pause or kill the worker."""
    from distributed import get_worker

    limit = get_worker().memory_manager.memory_limit
    needed_in_all = needed + psutil.Process().memory_info().rss
    if limit and needed_in_all > 0.8 * limit:
        raise InputError(
            f"the work needs about {numeral(needed_in_all / 1e9, 2)} GB, and Dask limits this "
            f"worker to {numeral(limit / 1e9, 2)} GB; start it with --memory-limit 0"
        )
    require_memory(needed, "a unit of work", "use workers with more memory")
