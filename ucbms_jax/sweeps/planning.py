"""What is left to compute, cut into units of work, and what it will cost."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.devices import Hardware
from ucbms_jax.errors import InputError
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.cost import walking_seconds
from ucbms_jax.simulation.limits import result_bytes
from ucbms_jax.simulation.placement import HOST_COPIES, block_shape
from ucbms_jax.simulation.records import Arrays
from ucbms_jax.sweeps.store import Kind, Store, Stored
from ucbms_jax.sweeps.study import Study, StudyCell

_UNIT_SECONDS = 10.0
_UNIT_RESULT_BYTES = 2**27
_LEAST_UNITS = 8
_LEAP_SNAPSHOT_SECONDS = 0.05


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
    if hardware.platform != "cpu":  # `packing` joins them up again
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
