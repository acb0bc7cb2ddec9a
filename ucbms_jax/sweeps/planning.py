"""Splitting a sweep's missing runs into work units, packing those into blocks, and storing them.

On a CPU core a block is up to about ten seconds of work, unless one run takes longer. On an
accelerator it is as many cells as fit.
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
from ucbms_jax.simulation.cell import Cell, describe, run_bytes
from ucbms_jax.simulation.cost import walking_seconds
from ucbms_jax.simulation.placement import HOST_COPIES, TIMED, block_shape, engine_for
from ucbms_jax.simulation.preflight import result_bytes, seconds_by_leaps
from ucbms_jax.sweeps.config import Study, StudyCell
from ucbms_jax.sweeps.store import Kind, Store, Stored

_UNIT_SECONDS = 10.0
_UNIT_RESULT_BYTES = 2**27
_LEAST_UNITS = 8
_LEAP_SNAPSHOT_SECONDS = 0.05
GRACE_SECONDS = 20.0
"""The longest that an interrupted sweep waits for checkpoints. SLURM kills after 30."""


class WorkUnit(NamedTuple):
    """Some seeds of one cell, which run in one block and are stored as one file."""

    entry: StudyCell
    seeds: NDArray[np.int64]
    checkpoint: Path | None
    outdated: int = 0  # how many already have a result, but with outdated flags
    progress: Any = None  # units can resume in the same block if this is equal
    suspect: int = 0  # how many already have a result that may be wrong

    @property
    def seconds(self) -> float:
        """A rough estimate of the running time on one core."""
        return len(self.seeds) * seconds_per_run(self.entry.cell)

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


def seconds_per_run(cell: Cell) -> float:
    if cell.engine == "leap":
        return _LEAP_SNAPSHOT_SECONDS + seconds_by_leaps(cell)
    return walking_seconds(cell.agent, cell.mdp, cell.options.steps, cell.options.score)


def unit_bytes(cell: Cell, slots: int, runs: int) -> float:
    """The memory, in bytes, of a block with `slots` slots that holds `runs` runs."""
    return HOST_COPIES * slots * run_bytes(cell) + 2 * runs * result_bytes(cell)


def most_runs(cell: Cell) -> int:
    """The maximum number of runs whose records one block may hold."""
    return max(int(_UNIT_RESULT_BYTES / result_bytes(cell)), 1)


def unit_size(study: Study, cell: Cell, hardware: Hardware) -> int:
    """The seeds per unit, sized for a CPU so that shards on similar machines split work alike."""
    if hardware.platform != "cpu":  # `plan_blocks` merges the units again
        hardware = hardware._replace(platform="cpu", devices=1)
    shape = block_shape(cell, cell.engine, len(study.seeds), hardware)
    spread = len(study.seeds) * len(study.entries) / _LEAST_UNITS
    wanted = min(_UNIT_SECONDS / seconds_per_run(cell), spread, len(study.seeds))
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
        unit_indices = order // (unit_size(study, entry.cell, here) if len(order) > 1 else 1)
        wanted = (passed + unit_indices) % shard[1] == shard[0]
        passed += unit_indices[-1] + 1

        outdated, suspect = np.zeros((2, len(order)), bool)
        sources: list[tuple[Path | None, Any, Any]] = []
        if store is not None and wanted.any():
            for _, stored, doubted in _stored(study, entry, store, "result", repair):
                seeds, old = stored.arrays["seeds"], stored.outdated(entry.cell.keeps_guarantee)
                wanted &= ~np.isin(study.seeds, seeds[~old & ~doubted])
                outdated |= np.isin(study.seeds, seeds[old & ~doubted])
                suspect |= np.isin(study.seeds, seeds[doubted])
                if not wanted.any():
                    break
        if store is not None and wanted.any():
            for path, progress, seeds in _checkpoints(study, entry, store, repair):
                covered = wanted & np.isin(study.seeds, seeds)
                wanted &= ~covered
                sources.append((path, progress, np.flatnonzero(covered)))
        for source, progress, places in [*sources, (None, None, np.flatnonzero(wanted))]:
            for _, alike in groupby(places.tolist(), unit_indices.__getitem__):
                part = list(alike)
                stale, wrong = (int(flags[part].sum()) for flags in (outdated, suspect))
                yield WorkUnit(entry, study.seeds[part], source, stale, progress, wrong)


def _checkpoints(
    study: Study, entry: StudyCell, store: Store, repair: bool
) -> list[tuple[Path, Any, NDArray[np.int64]]]:
    """The usable checkpoints, furthest first, each with its `progress` and resumable seeds.

    A seed can be in several if an earlier invocation divided the work differently.
    """
    found, reach = [], {}
    for path, stored, doubted in _stored(study, entry, store, "checkpoint", repair):
        arrays = stored.arrays
        layout = frozenset((name, array.shape[1:]) for name, array in arrays.items())
        taken = int(arrays["taken"][0])
        reach[path] = taken, int(arrays["lane.step"].max())
        usable = ~stored.outdated(entry.cell.keeps_guarantee) & ~doubted
        found.append((path, (taken, layout), arrays["seeds"][usable]))
    return sorted(found, key=lambda one: reach[one[0]], reverse=True)


def _stored(
    study: Study, entry: StudyCell, store: Store, kind: Kind, repair: bool
) -> Iterator[tuple[Path, Stored, NDArray[np.bool_]]]:
    """A cell's results for the study's `steps`, or its checkpoints for at most that many.

    Each comes with a mask of its runs that may be wrong.
    """
    for steps, path in store.paths((entry.key, *entry.earlier_keys), kind):
        usable = steps == study.options.steps or (
            kind == "checkpoint" and steps < study.options.steps
        )
        if usable and (stored := store.read(path, repair)):
            yield path, stored, stored.suspect(describe(entry.cell), lambda: entry.cell.mdp)[0]


class BlockPlan(NamedTuple):
    units: tuple[WorkUnit, ...]
    engine: str | None = None  # `None`: the cell's own engine, as chosen where it runs

    @property
    def engine_here(self) -> str:
        return self.engine or self.cells[0].engine

    @property
    def cells(self) -> tuple[Cell, ...]:
        """The cell of each unit."""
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
    """Pack units into blocks that fit each of the `machines`, and enough to keep all busy."""
    alike = defaultdict(list)
    for unit in units:
        alike[unit.entry.cell.shape, unit.entry.cell.options, unit.progress].append(unit)
    least = max(_LEAST_UNITS, sum(machine.cores for machine in machines))
    for members in alike.values():
        cells = list(dict.fromkeys(unit.entry.cell for unit in members))
        runs = sum(len(unit.seeds) for unit in members)
        each = -(-runs // len(machines))
        [engine, *others] = {engine_for(cells, each, machine) for machine in machines}
        if others or engine not in ("batch", TIMED) or any(m.platform == "cpu" for m in machines):
            yield from _for_cores(members, -(-runs // least))
            continue
        shapes = [block_shape(cells[0], "batch", runs, machine) for machine in machines]
        room = min(most_runs(cells[0]), *(shape.size for shape in shapes))
        most_mdps, mdps = min(shape.mdps for shape in shapes), {cell.row for cell in cells}
        blocks = max(-(-runs // room), -(-len(mdps) // most_mdps), len(machines))
        yield from _filled(_joined(members), -(-runs // blocks), most_mdps, engine)


def _for_cores(units: Sequence[WorkUnit], most: int) -> Iterator[BlockPlan]:
    """Pack whole units into CPU blocks. Small ones share a block, up to `most` runs."""
    first = units[0].entry.cell
    shape = block_shape(first, first.engine, most, Hardware("cpu", 1, 0))
    room, held, runs, seconds = min(most, shape.size, most_runs(first)), list[WorkUnit](), 0, 0.0
    mdps: set[int] = set()
    for unit in units:
        cell, count = unit.entry.cell, len(unit.seeds)
        is_full = len(mdps) == shape.mdps and cell.row not in mdps
        if held and (is_full or runs + count > room or seconds + unit.seconds > _UNIT_SECONDS):
            yield BlockPlan(tuple(held))
            held, mdps, runs, seconds = [], set(), 0, 0.0
        held.append(unit)
        mdps.add(cell.row)
        runs, seconds = runs + count, seconds + unit.seconds
    yield BlockPlan(tuple(held))


def _joined(units: Sequence[WorkUnit]) -> Iterator[WorkUnit]:
    """Merge a cell's units that resume from the same checkpoint, or from none."""
    for _, same in groupby(units, lambda unit: (unit.entry.key, unit.checkpoint)):
        parts = list(same)
        yield parts[0]._replace(seeds=np.concatenate([part.seeds for part in parts]))


def _filled(
    units: Iterator[WorkUnit], size: int, most_mdps: int, engine: str
) -> Iterator[BlockPlan]:
    held: list[WorkUnit] = []
    room, mdps = size, set[int]()
    for unit in units:
        seeds, row = unit.seeds, unit.entry.cell.row
        while len(seeds):
            if room == 0 or (len(mdps) == most_mdps and row not in mdps):
                yield BlockPlan(tuple(held), engine)
                held, room, mdps = [], size, set()
            held.append(unit._replace(seeds=seeds[:room]))
            seeds, room = seeds[room:], room - len(held[-1].seeds)
            mdps.add(row)
    yield BlockPlan(tuple(held), engine)


@dataclasses.dataclass
class ResultWriter:
    study: Study
    store: Store
    failures: dict[str, str] = dataclasses.field(default_factory=dict)

    def keep(self, plan: BlockPlan, made_by: Mapping[str, str], checkpoint: Arrays) -> None:
        self._write(plan, "checkpoint", checkpoint, made_by)

    def finish(self, plan: BlockPlan, made_by: Mapping[str, str], records: Records) -> None:
        self._write(plan, "result", records.flat(), {**made_by, **records.about})

    def fail(self, plan: BlockPlan, error: BaseException | str) -> list[BlockPlan]:
        """Record a unit's failure. For several units, return one plan each to retry instead."""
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
