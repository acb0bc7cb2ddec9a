"""Pack units of work into groups, and run those on this machine's cores or devices."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import groupby, islice
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.hardware import Hardware, usable_cores
from ucbms_jax._util.threads import Report, for_another_thread, in_threads, progress_bar
from ucbms_jax.engines.programs import MOST_PROGRAMS
from ucbms_jax.results.records import Records
from ucbms_jax.simulation.cell import Cell, by_shape
from ucbms_jax.simulation.group import Group, WorkUnit, engines_for, workers_that_fit
from ucbms_jax.simulation.preflight import result_bytes
from ucbms_jax.simulation.runner import run_group

Result = TypeVar("Result")
LEAST_STORED_GROUPS = 8
_STORED_GROUP_BYTES = 2**27  # of records
_MOST_COMPILERS = 4  # tracing holds the GIL for about a quarter of the time
_SHAPES_AT_ONCE = MOST_PROGRAMS // 2
_begun: set[int] = set()  # hashes of programs already submitted; a stale one only delays compiling


def most_stored_runs(cell: Cell) -> int:
    return max(int(_STORED_GROUP_BYTES / result_bytes(cell)), 1)


def plan(
    units: Sequence[WorkUnit], machines: Collection[Hardware], is_stored: bool = False
) -> list[Group]:
    """Pack units into groups that fit each of the `machines`, and enough to keep all busy.

    If they are stored, groups for CPU cores are short, so that little is lost with a process.
    """
    alike, groups = defaultdict(list), list[Group]()
    for unit in units:
        alike[unit.cell.shape, unit.cell.options, unit.progress].append(unit)
    for members in alike.values():
        cells = list(dict.fromkeys(unit.cell for unit in members))
        runs = sum(len(unit.seeds) for unit in members)
        engines, *others = {engines_for(cells, -(-runs // len(machines)), m) for m in machines}
        engine = engines[-1]
        if not is_stored:
            # Each group costs a call per snapshot. Only long leaps vary enough to be worth more.
            seconds = 0 if engine.takes_every_step else runs * engine.seconds(cells[0])
            groups += Group(members, engines).split(machines, 4 if seconds > usable_cores() else 1)
        elif others or not engine.on_devices or any(m.platform == "cpu" for m in machines):
            least = max(LEAST_STORED_GROUPS, sum(machine.cores for machine in machines))
            core = Hardware("cpu", 1, 0)
            groups += Group(members).split([core], least, most_stored_runs(cells[0]), whole=True)
        else:
            joined = Group(list(_joined(members)), engines)
            groups += joined.split(machines, len(machines), most_stored_runs(cells[0]))
    return groups


def _joined(units: Sequence[WorkUnit]) -> Iterator[WorkUnit]:
    """Merge a cell's units that resume from the same checkpoint, or from none."""
    for _, same in groupby(units, lambda unit: (unit.cell, unit.checkpoint)):
        parts = list(same)
        yield parts[0]._replace(seeds=np.concatenate([part.seeds for part in parts]))


@contextmanager
def compiling_ahead(groups: Sequence[Group]) -> Iterator[None]:
    """Compile the groups' engines in the background, in order. A block waits for its program.

    Errors are ignored here: the block raises them again, and reports them for its own cell.
    """
    pool = ThreadPoolExecutor(min(usable_cores(), _MOST_COMPILERS))
    for group, *_ in islice(by_shape(groups), _SHAPES_AT_ONCE):
        engine = group.engine_for(len(group.seeds))
        key = hash((group.shape, engine, group.layout, len(group.cells[0].epsilons)))
        if key not in _begun and len(group.engines) < 2:
            _begun.add(key)
            pool.submit(for_another_thread(group.compile_engine))
    try:
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_groups(
    groups: Sequence[Group], work: Callable[[Group, Report], Result], bar: Any, grace: float = 0
) -> Iterator[tuple[Group, Result]]:
    """Yield each group with the result of `work`, as it finishes. See `in_threads` for `grace`."""
    queues: dict[int, list[Any]] = defaultdict(list)
    for index, alike in enumerate(by_shape(groups)):
        # Interleave the shapes, so that one compiles while another runs.
        places = ((index // _SHAPES_AT_ONCE, turn, index) for turn in range(len(alike)))
        workers = workers_that_fit(alike[0].cells[0], alike[0].layout)
        queues[workers] += zip(places, alike, strict=True)
    for workers, queue in queues.items():
        yield from in_threads(work, (group for _, group in sorted(queue)), workers, bar, grace)


def run_cells(
    cells: Sequence[Cell],
    seeds: NDArray[np.int64],
    progress: bool | None,
    meanwhile: Callable[[], None] = lambda: None,
) -> Iterator[tuple[NDArray[Any], NDArray[Any], Records]]:
    """Run every seed of every cell, and yield each group's cell indices, seed indices and records.

    `meanwhile` is called first, while the engines compile.
    """
    groups = plan([WorkUnit(cell, seeds) for cell in cells], [Hardware.here()])
    index_of, order = {cell: index for index, cell in enumerate(cells)}, np.argsort(seeds)
    with compiling_ahead(groups):
        meanwhile()
        with progress_bar(len(cells) * len(seeds), progress, "simulate") as bar:
            for group, records in run_groups(groups, run_group, bar):
                indices = np.array([index_of[cell] for cell in group.cells])[group.cell_indices]
                yield indices, order[np.searchsorted(seeds, group.seeds, sorter=order)], records
