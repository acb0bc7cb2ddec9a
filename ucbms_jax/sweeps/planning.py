"""Splitting a sweep's missing runs into work units, and storing what comes of them."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.hardware import Hardware
from ucbms_jax._util.threads import Report
from ucbms_jax.engines.log import working_bytes
from ucbms_jax.errors import InputError
from ucbms_jax.results.dataset import versions
from ucbms_jax.results.records import Arrays, Checkpoints, Records
from ucbms_jax.simulation import scheduler
from ucbms_jax.simulation.cell import Cell, describe
from ucbms_jax.simulation.group import HOST_COPIES, UNIT_SECONDS, Group, WorkUnit, block_shape
from ucbms_jax.simulation.preflight import result_bytes
from ucbms_jax.simulation.runner import run_group
from ucbms_jax.sweeps.config import Study, StudyCell
from ucbms_jax.sweeps.store import Kind, Store, Stored

GRACE_SECONDS = 20.0
"""The longest that an interrupted sweep waits for checkpoints. SLURM kills after 30."""


def parse_shard(shard: str | tuple[int, int] | None) -> tuple[int, int]:
    try:
        index, count = map(int, shard.split("/") if isinstance(shard, str) else shard or (0, 1))
    except (TypeError, ValueError):
        index = count = 0
    if not 0 <= index < count:
        raise InputError(f"shard must be i/n with i from 0 to n - 1, got {shard!r}")
    return index, count


def group_bytes(group: Group) -> float:
    block = HOST_COPIES * group.layout.size * group.shape.run_bytes()
    block += working_bytes(group.stack.sizes[0]) if group.engine.logs else 0
    return block + 2 * len(group.seeds) * result_bytes(group.cells[0])


def unit_size(study: Study, cell: Cell, hardware: Hardware) -> int:
    """The seeds per unit, sized for a CPU so that shards on similar machines split work alike."""
    if hardware.platform != "cpu":  # `scheduler.plan` merges the units again
        hardware = hardware._replace(platform="cpu", devices=1)
    shape = block_shape(cell, cell.engine, len(study.seeds), hardware)
    spread = len(study.seeds) * len(study.entries) / scheduler.LEAST_STORED_GROUPS
    wanted = min(UNIT_SECONDS / cell.engine.total_seconds(cell), spread, len(study.seeds))
    return min(
        shape.devices * math.ceil(wanted / shape.devices),
        shape.size,
        scheduler.most_stored_runs(cell),
    )


def missing_units(
    study: Study, store: Store | None, shard: tuple[int, int] = (0, 1), repair: bool = True
) -> tuple[list[WorkUnit], Counter[str]]:
    """The shard's units that have no result yet, each with its furthest usable checkpoint.

    It also counts their runs that have a result which is "suspect", or has "outdated" flags, and of
    the latter those that are "resumed".
    """
    here, passed, planned = Hardware.here(), 0, set()
    units, redone = list[WorkUnit](), Counter[str]()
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
                units.append(WorkUnit(entry.cell, study.seeds[list(alike)], source, progress))
            stale, wrong = (int(flags[places].sum()) for flags in (outdated, suspect))
            redone.update(outdated=stale, suspect=wrong, resumed=stale if source else 0)
    return units, redone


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


class ResultWriter:
    """It resumes a study's groups from its folder, and writes to that."""

    def __init__(self, study: Study, store: Store) -> None:
        self.study, self.store = study, store
        self.failures: dict[str, str] = {}
        self._entries = {entry.cell: entry for entry in study.entries}

    def run(self, group: Group, report: Report) -> None:
        """Run a group in this process."""
        made_by = versions() | {"engine": group.engine_names}
        keep = partial(self.write, group, made_by)
        checkpoints = Checkpoints(self.resume(group), keep, self.study.checkpoint_seconds)
        try:
            records = run_group(group, report, checkpoints)
        except OSError:
            raise  # a full disk is no fault of the cell, and would fail the rest too
        except Exception as error:
            for part in self.fail(group, error):
                self.run(part, report)
        else:
            keep(records)

    def resume(self, group: Group) -> Arrays | None:
        found = []
        for unit in group.units:
            if not (saved := unit.checkpoint and self.store.read(unit.checkpoint, repair=True)):
                return None
            row = {seed: index for index, seed in enumerate(saved.arrays["seeds"].tolist())}
            rows = [row[seed] for seed in unit.seeds.tolist()]
            found.append({name: array[rows] for name, array in saved.arrays.items()})
        return {name: np.concatenate([saved[name] for saved in found]) for name in found[0]}

    def fail(self, group: Group, error: BaseException | str) -> list[Group]:
        """Record a unit's failure. For several units, return one group each to retry instead."""
        if len(group.units) > 1:
            return [Group([unit], group.engines) for unit in group.units]
        why = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
        self.failures[self._entries[group.cells[0]].title] = " ".join(why.split())
        return []

    def write(self, group: Group, made_by: Mapping[str, str], found: Records | Arrays) -> None:
        """Store each unit's part of the finished records, or of a checkpoint."""
        kind: Kind = "checkpoint"
        if isinstance(found, Records):
            kind, made_by, found = "result", {**made_by, **found.about}, found.flat()
        end = 0
        for cell, seeds, *_ in group.units:
            first, end = end, end + len(seeds)
            part = {name: array[first:end] for name, array in found.items()}
            self.store.write(self._entries[cell].key, kind, cell.steps, seeds, part, made_by)
