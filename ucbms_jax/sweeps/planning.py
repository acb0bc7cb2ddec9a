"""What is left to compute, cut into units of work, packed into blocks, and stored block by block.

A block is one unit on a core, and on a device as many cells as fill it.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.hardware import Hardware
from ucbms_jax.errors import InputError
from ucbms_jax.results.records import Arrays, Records
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.cost import walking_seconds
from ucbms_jax.simulation.placement import HOST_COPIES, block_shape, engine_for
from ucbms_jax.simulation.preflight import result_bytes
from ucbms_jax.sweeps.config import Study, StudyCell
from ucbms_jax.sweeps.store import Kind, Store, Stored

_UNIT_SECONDS = 10.0
_UNIT_RESULT_BYTES = 2**27
_LEAST_UNITS = 8
_LEAP_SNAPSHOT_SECONDS = 0.05
_MOST_TABLE_ENTRIES = 2**23  # of a block's MDPs together; each takes some 100 bytes
GRACE_SECONDS = 20.0
"""The longest that an interrupted sweep waits for checkpoints. SLURM kills after 30."""


class WorkUnit(NamedTuple):
    """Some seeds of one cell, which run in one block and are stored as one file."""

    entry: StudyCell
    seeds: NDArray[np.int64]
    checkpoint: Path | None
    outdated: int = 0  # how many have a result already, with flags from an earlier rule
    progress: Any = None  # units can go on in one block if this is the same

    def resume(self, store: Store) -> Arrays | None:
        saved = self.checkpoint and store.read(self.checkpoint, repair=True)
        if not saved:
            return None
        row = {seed: index for index, seed in enumerate(saved.arrays["seeds"].tolist())}
        rows = [row[seed] for seed in self.seeds.tolist()]
        return {name: array[rows] for name, array in saved.arrays.items()}


def parse_shard(shard: str | tuple[int, int] | None) -> tuple[int, int]:
    try:
        index, count = map(int, shard.split("/") if isinstance(shard, str) else shard or (0, 1))
    except (TypeError, ValueError):
        index = count = 0
    if not 0 <= index < count:
        raise InputError(f"shard must be i/n with i from 0 to n - 1, got {shard!r}")
    return index, count


def seconds_per_run(cell: Cell, engine: str) -> float:
    if engine == "leap":
        return _LEAP_SNAPSHOT_SECONDS + cell.leaping_seconds
    return walking_seconds(cell.agent, cell.given_mdp, cell.options.steps, cell.options.score)


def unit_bytes(cell: Cell, slots: int, runs: int) -> float:
    """The memory of a block of so many `slots` while it makes `runs` runs."""
    return HOST_COPIES * slots * cell.run_bytes() + 2 * runs * result_bytes(cell)


def most_runs(cell: Cell) -> int:
    """How many runs' records one block may hold."""
    return max(int(_UNIT_RESULT_BYTES / result_bytes(cell)), 1)


def unit_size(study: Study, cell: Cell, hardware: Hardware) -> int:
    """Seeds in a CPU's unit: the same on alike machines, so that shards divide the work alike."""
    if hardware.platform != "cpu":  # `plan_blocks` joins them up again
        hardware = hardware._replace(platform="cpu", devices=1)
    shape = block_shape(cell, cell.engine, len(study.seeds), hardware)
    spread = len(study.seeds) * len(study.entries) / _LEAST_UNITS
    wanted = min(_UNIT_SECONDS / seconds_per_run(cell, cell.engine), spread, len(study.seeds))
    return min(shape.devices * math.ceil(wanted / shape.devices), shape.size, most_runs(cell))


def missing_units(
    study: Study, store: Store | None, shard: tuple[int, int] = (0, 1), repair: bool = True
) -> Iterator[WorkUnit]:
    """The shard's units that have no result yet, each with its furthest usable checkpoint."""
    here, passed, planned = Hardware.here(), 0, set()
    order = np.arange(len(study.seeds))
    for entry in study.entries:
        if entry.key in planned:  # two labels for the same settings
            continue
        planned.add(entry.key)
        shares = order // unit_size(study, entry.cell, here)
        wanted = (passed + shares) % shard[1] == shard[0]
        passed += shares[-1] + 1

        outdated, sources = np.zeros(len(order), bool), list[tuple[Path | None, Any, Any]]()
        if store is not None and wanted.any():
            for _, stored in _stored(study, entry, store, "result", repair):
                seeds, old = stored.arrays["seeds"], stored.outdated(entry.cell.keeps_guarantee)
                wanted &= ~np.isin(study.seeds, seeds[~old])
                outdated |= np.isin(study.seeds, seeds[old])
                if not wanted.any():
                    break
        if store is not None and wanted.any():
            for path, progress, seeds in _checkpoints(study, entry, store, repair):
                covered = wanted & np.isin(study.seeds, seeds)
                wanted &= ~covered
                sources.append((path, progress, np.flatnonzero(covered)))
        for source, progress, places in [*sources, (None, None, np.flatnonzero(wanted))]:
            for part in np.split(places, np.flatnonzero(np.diff(shares[places])) + 1):
                if len(part):
                    stale = int(outdated[part].sum())
                    yield WorkUnit(entry, study.seeds[part], source, stale, progress)


def _checkpoints(
    study: Study, entry: StudyCell, store: Store, repair: bool
) -> list[tuple[Path, Any, NDArray[np.int64]]]:
    """Each usable file, furthest first, with its `progress` and the seeds that it can resume.

    Several hold the same seed if the work was once divided in another way.
    """
    found, reach = [], {}
    for path, stored in _stored(study, entry, store, "checkpoint", repair):
        arrays = stored.arrays
        layout = frozenset((name, array.shape[1:]) for name, array in arrays.items())
        taken = int(arrays["taken"][0])
        reach[path] = taken, int(arrays["lane.step"].max())
        usable = ~stored.outdated(entry.cell.keeps_guarantee)
        found.append((path, (taken, layout), arrays["seeds"][usable]))
    return sorted(found, key=lambda one: reach[one[0]], reverse=True)


def _stored(
    study: Study, entry: StudyCell, store: Store, kind: Kind, repair: bool
) -> Iterator[tuple[Path, Stored]]:
    """Results of this length, or checkpoints of at most this length."""
    for steps, path in store.paths((entry.key, *entry.earlier_keys), kind):
        usable = steps == study.options.steps or (
            kind == "checkpoint" and steps < study.options.steps
        )
        if usable and (stored := store.read(path, repair)):
            yield path, stored


class BlockPlan(NamedTuple):
    units: tuple[WorkUnit, ...]
    engine: str | None = None  # `None`: the one for the cell alone, wherever it is run

    @property
    def engine_here(self) -> str:
        return self.engine or self.cells[0].engine

    @property
    def cells(self) -> tuple[Cell, ...]:
        """One for each unit."""
        return tuple(unit.entry.cell for unit in self.units)

    @property
    def seeds(self) -> NDArray[np.int64]:
        return np.concatenate([unit.seeds for unit in self.units])

    @property
    def cell_indices(self) -> NDArray[Any]:
        """For each run, the index of its cell among `cells`."""
        return np.repeat(np.arange(len(self.units)), [len(unit.seeds) for unit in self.units])

    def resume(self, store: Store) -> Arrays | None:
        found = [saved for unit in self.units if (saved := unit.resume(store))]
        if len(found) < len(self.units):
            return None
        return {name: np.concatenate([saved[name] for saved in found]) for name in found[0]}

    def split(self, arrays: Arrays) -> Iterator[tuple[WorkUnit, Arrays]]:
        end = 0
        for unit in self.units:
            first, end = end, end + len(unit.seeds)
            yield unit, {name: array[first:end] for name, array in arrays.items()}


def plan_blocks(units: Sequence[WorkUnit], machines: Collection[Hardware]) -> Iterator[BlockPlan]:
    """Blocks that fit each of the `machines`, and enough of them to keep all busy."""
    if any(machine.platform == "cpu" for machine in machines):
        yield from (BlockPlan((unit,)) for unit in units)
        return
    alike = defaultdict(list)
    for unit in units:
        alike[unit.entry.cell.shape, unit.entry.cell.options, unit.progress].append(unit)
    for members in alike.values():
        cells = list(dict.fromkeys(unit.entry.cell for unit in members))
        runs = sum(len(unit.seeds) for unit in members)
        most_cells = max(_MOST_TABLE_ENTRIES // cells[0].given_mdp.successors.size, 1)
        room = min(block_shape(cells[0], "batch", runs, one).size for one in machines)
        room = min(room, most_runs(cells[0]))
        blocks = max(-(-runs // room), -(-len(cells) // most_cells), len(machines))
        size = -(-runs // blocks)
        if all(engine_for(cells, size, machine) == "batch" for machine in machines):
            yield from _filled(_joined(members), size, most_cells)
        else:
            yield from (BlockPlan((unit,)) for unit in members)


def _joined(units: Sequence[WorkUnit]) -> Iterator[WorkUnit]:
    """A cell's units as one, where they go on from the same file or from none."""
    for _, same in groupby(units, lambda unit: (unit.entry.key, unit.checkpoint)):
        parts = list(same)
        yield parts[0]._replace(seeds=np.concatenate([part.seeds for part in parts]))


def _filled(units: Iterator[WorkUnit], size: int, most_cells: int) -> Iterator[BlockPlan]:
    held: list[WorkUnit] = []
    room = size
    for unit in units:
        seeds = unit.seeds
        while len(seeds):
            held.append(unit._replace(seeds=seeds[:room]))
            seeds, room = seeds[room:], room - len(held[-1].seeds)
            if room == 0 or len(held) == most_cells:
                yield BlockPlan(tuple(held), "batch")
                held, room = [], size
    if held:
        yield BlockPlan(tuple(held), "batch")


@dataclasses.dataclass
class ResultWriter:
    study: Study
    store: Store
    failures: dict[str, str] = dataclasses.field(default_factory=dict)

    def keep(self, plan: BlockPlan, made_by: Mapping[str, str], checkpoint: Arrays) -> None:
        self._write(plan, "checkpoint", checkpoint, made_by)

    def finish(self, plan: BlockPlan, made_by: Mapping[str, str], records: Records) -> None:
        self._write(plan, "result", records.flat(), made_by)

    def fail(self, plan: BlockPlan, error: BaseException | str) -> list[BlockPlan]:
        """Record the failure of a cell. Several cells are returned instead, to try one by one."""
        if len(plan.units) > 1:
            return [plan._replace(units=(unit,)) for unit in plan.units]
        why = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
        self.failures[plan.units[0].entry.title] = " ".join(why.split())
        return []

    def _write(
        self, plan: BlockPlan, kind: Kind, arrays: Arrays, made_by: Mapping[str, str]
    ) -> None:
        steps = self.study.options.steps
        for unit, own in plan.split(arrays):
            self.store.write(unit.entry.key, kind, steps, unit.seeds, own, made_by)
