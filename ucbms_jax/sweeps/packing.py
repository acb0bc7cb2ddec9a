"""The units that run as one block: one on a core, and on a device as many cells as fill it."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.devices import Hardware
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.placement import block_shape, engine_for
from ucbms_jax.simulation.records import Arrays
from ucbms_jax.sweeps.planning import WorkUnit, most_runs
from ucbms_jax.sweeps.store import Store

_MOST_TABLE_ENTRIES = 2**23  # of a block's MDPs together; each takes some 100 bytes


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
