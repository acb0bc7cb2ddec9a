"""What is left to compute, cut into units of work, and what it will cost."""

import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.devices import Hardware
from ucbms_jax.errors import InputError
from ucbms_jax.simulation.block import block_shape
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.cost import run_seconds
from ucbms_jax.simulation.limits import result_bytes
from ucbms_jax.simulation.runner import Arrays
from ucbms_jax.sweeps.store import Store
from ucbms_jax.sweeps.study import Entry, Study

_UNIT_SECONDS = 10.0
_UNIT_RESULT_BYTES = 2**27
_LEAST_UNITS = 8


class Unit(NamedTuple):
    """Some seeds of one cell, which run as one block and are stored as one file."""

    entry: Entry
    seeds: NDArray[np.int64]
    checkpoint: Path | None
    outdated: int = 0  # how many have a result already, with flags from an earlier rule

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
    return run_seconds(cell.agent, cell.given_mdp, cell.options.steps, engine, cell.options.score)


def unit_bytes(cell: Cell, lanes: int, runs: int) -> float:
    """The memory of a block of `lanes` while it makes `runs` runs."""
    return 3 * lanes * cell.lane_bytes() + 2 * runs * result_bytes(cell)


def unit_size(study: Study, cell: Cell, hardware: Hardware) -> int:
    """Seeds in a unit. It is the same on alike machines, so that shards divide the work alike."""
    engine = cell.engine_on(hardware.platform)
    shape = block_shape(cell, engine, len(study.seeds), hardware)
    most = min(shape.lanes, max(int(_UNIT_RESULT_BYTES / result_bytes(cell)), 1))
    if not shape.on_cpu:
        return most
    spread = len(study.seeds) * len(study.entries) / _LEAST_UNITS
    wanted = min(_UNIT_SECONDS / seconds_per_run(cell, engine), spread, len(study.seeds))
    return min(shape.devices * math.ceil(wanted / shape.devices), most)


def missing_units(
    study: Study,
    store: Store | None,
    shard: tuple[int, int] = (0, 1),
    repair: bool = True,
    workers: Collection[Hardware] = (),
) -> Iterator[Unit]:
    """The shard's units that have no result yet, each with its furthest usable checkpoint.

    They fit the smallest of the `workers`, or else this machine.
    """
    here, passed, planned = Hardware.here(), 0, set()
    order = np.arange(len(study.seeds))
    for entry in study.entries:
        if entry.key in planned:  # two labels for the same settings
            continue
        planned.add(entry.key)
        shares = order // unit_size(study, entry.cell, here)
        wanted = (passed + shares) % shard[1] == shard[0]
        passed += shares[-1] + 1
        chunks = order // min(unit_size(study, entry.cell, kind) for kind in workers or [here])

        outdated, sources = np.zeros(len(order), bool), list[tuple[Path | None, Any]]()
        for kind, path in _usable_files(study, entry, store):
            if store and wanted.any() and (stored := store.read(path, repair)):
                seeds = stored.arrays["seeds"]
                covered = wanted & np.isin(study.seeds, seeds[~stored.outdated])
                wanted &= ~covered
                if kind == "result":
                    outdated |= np.isin(study.seeds, seeds[stored.outdated])
                else:
                    sources.append((path, np.flatnonzero(covered)))
        for source, places in [*sources, (None, np.flatnonzero(wanted))]:
            for part in np.split(places, np.flatnonzero(np.diff(chunks[places])) + 1):
                if len(part):
                    yield Unit(entry, study.seeds[part], source, int(outdated[part].sum()))


def _usable_files(study: Study, entry: Entry, store: Store | None) -> Iterator[tuple[str, Path]]:
    """Results of this length, then checkpoints of at most this length."""
    if store is not None:
        keys, steps = (entry.key, *entry.earlier_keys), study.options.steps
        yield from (("result", path) for n, path in store.paths(keys, "result") if n == steps)
        yield from (("checkpoint", p) for n, p in store.paths(keys, "checkpoint") if n <= steps)
