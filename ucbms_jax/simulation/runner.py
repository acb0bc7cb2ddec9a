"""Advance blocks of runs from snapshot to snapshot, with checkpoints and early stopping."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.threads import Cancelled, Report, in_threads, is_compiling, progress_bar
from ucbms_jax.engines.scoring import resolution
from ucbms_jax.results.records import LEAP_COUNTS, Arrays, Checkpoints, Records, as_steps
from ucbms_jax.simulation import finality
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.cell import Cell, by_shape
from ucbms_jax.simulation.group import Group
from ucbms_jax.simulation.options import GRID
from ucbms_jax.simulation.placement import TIMED
from ucbms_jax.simulation.preflight import seconds_by_leaps
from ucbms_jax.simulation.trial import Trial

_READ_AT_THE_END = "q_values", "policy", "events_ahead", "fixed_states"


def groups_of(cells: Sequence[Cell], seeds: int) -> dict[Group, NDArray[Any]]:
    """Group the cells by shape, and map each group to the indices of its cells."""
    return {
        Group([cells[index] for index in members], len(members) * seeds): np.array(members)
        for members in by_shape(cells).values()
    }


def run_groups(
    groups: Mapping[Group, NDArray[Any]], seeds: NDArray[np.int64], progress: bool | None
) -> Iterator[tuple[NDArray[Any], NDArray[Any], Records]]:
    """Run every seed of every cell. Yield each block's cell indices, seed indices and records."""

    def jobs(group: Group) -> Iterator[tuple[Group, Any, Any]]:
        indices, runs = np.divmod(np.arange(len(group.cells) * len(seeds)), len(seeds))
        least = group.workers * _blocks_for_a_core(group, len(indices))
        return ((group, indices[cut], runs[cut]) for cut in group.blocks(indices, least))

    def work(job: tuple[Group, Any, Any], report: Report) -> Records:
        return run_block(job[0], job[1], seeds[job[2]], report)

    with progress_bar(sum(map(len, groups.values())) * len(seeds), progress, "simulate") as bar:
        for workers in dict.fromkeys(group.workers for group in groups):
            # Interleave the groups, so that one compiles while another runs.
            rounds = zip_longest(*(jobs(group) for group in groups if group.workers == workers))
            queue = filter(None, chain.from_iterable(rounds))
            for (group, own, places), records in in_threads(work, queue, workers, bar):
                yield groups[group][own], places, records


def _blocks_for_a_core(group: Group, runs: int) -> int:
    """The number of blocks per core.

    Each block costs one call per snapshot. Only long `leap` runs vary enough in duration for load
    balancing to be worth that.
    """
    is_uneven = group.engine == "leap" and runs * seconds_by_leaps(group.cells[0]) > group.workers
    return 4 if is_uneven else 1


def run_block(
    group: Group,
    cell_indices: NDArray[Any],
    seeds: NDArray[np.int64],
    report: Report,
    checkpoints: Checkpoints | None = None,
) -> Records:
    with group.scope():
        block = (Trial if group.engine == TIMED else Block)(group, cell_indices, seeds)
        return _Runner(block, report, checkpoints).finish()


class _Runner:
    def __init__(
        self, block: Block | Trial, report: Report, checkpoints: Checkpoints | None
    ) -> None:
        self.block, self.report, self.checkpoints = block, report, checkpoints
        self.options, self.size = block.group.options, len(block.cell_indices)
        self.leaping, self.problems = block.group.engine == "leap", block.group.problems
        self.mdp_rows = block.group.mdp_rows[block.cell_indices]
        self.scored_policies: dict[bytes, float] = {}
        self.stops = as_steps(self.options.stops)
        self.records = Records({}, {"stopped_at": np.zeros(self.size, self.stops.dtype)})
        self.taken, self.reported, self.saved_at = 0, 0.0, time.monotonic()
        self.first_positions = block.get(lambda run: run.position)
        if checkpoints is not None and checkpoints.resume is not None:
            self._restore(checkpoints.resume)

    @property
    def going(self) -> NDArray[np.bool_]:
        return np.asarray(self.records.final["stopped_at"] == 0)

    def finish(self) -> Records:
        stops = self.options.stops
        if is_compiling():  # use the wait to compile the programs that read a block
            self.block.tally()
            self.block.of_agents(*_READ_AT_THE_END)
        # A leap's samples depend on where it ends, so a longer run can resume only from `GRID`.
        ends_off_grid = self.leaping and stops[-1] not in GRID
        last_shared = len(stops) - (2 if ends_off_grid else 1)
        while self.taken < len(stops) and self.going.any():
            targets, arrived = np.where(self.going, self.stops[self.taken], 0), False
            while not arrived:
                steps = self.block.advance(targets)
                arrived = bool((steps >= targets).all())
                try:
                    self._report(steps)
                except Cancelled:
                    if self.taken <= last_shared:
                        self._checkpoint(always=True)
                    raise
                if self.taken <= last_shared:
                    self._checkpoint(always=arrived and self.taken == last_shared)
            self._snapshot()
        if self.taken <= last_shared:
            self._checkpoint(always=True)
        self.report(self.size - self.reported)
        if (mistakes := self.records.history.get("mistakes")) is not None:
            mistakes[:] = np.fmax.accumulate(mistakes, axis=1)  # a stopped run keeps its count
        self.records.about = self.block.about
        return self.records

    def _report(self, steps: NDArray[Any]) -> None:
        total = self.options.steps
        fractions = steps / total
        if self.leaping:  # each decade takes about as long
            fractions = np.log1p(steps / 1e3) / math.log1p(total / 1e3)
        done = float(np.where(self.going, fractions, 1).sum())
        self.report(done - self.reported)
        self.reported = done

    def _snapshot(self) -> None:
        block, going = self.block, self.going
        values = block.tally(visits="gap_regret" in self.options.record)._asdict()
        if (visits := values.pop("visits")) is not None:
            values["gap_regret"] = self._gap_regret(visits)
        counts = values.pop("counts") or {}
        if values["mistakes"] is not None:  # float64 counters can round differently
            values["mistakes"] = np.minimum(values["mistakes"], self.stops[self.taken])
        if counts and self.leaping:
            for name, skipped in block.of_agents("skipped_info")[0].items():
                counts[name] = counts[name] + skipped
        for name in ("reward", "regret", "pseudo_regret", "average_regret"):
            if values[name] is not None:
                values[name] = values[name].sum(axis=-1, dtype=float)
        if values["average_regret"] is not None:
            bias, rows = self.problems.regret_terms(self.options.precision).bias, self.mdp_rows
            now = block.get(lambda run: run.position)
            values["average_regret"] += bias[rows, now] - bias[rows, self.first_positions]
        for name, method in (("policy", "policy"), ("q_history", "q_values")):
            if name in self.options.record:
                values[name] = block.of_agents(method)[0]
        if "suboptimality" in self.options.record:
            values["suboptimality"] = self._suboptimality(block.of_agents("policy")[0])
        for name, value in (values | counts).items():
            if value is not None:
                self._column(name, value)[going, self.taken] = value[going]
        self.taken += 1
        if self.options.until or self.taken == len(self.options.stops):
            self._conclude()

    def _gap_regret(self, visits: NDArray[Any]) -> NDArray[Any]:
        gaps, gammas = self.problems.action_gaps[self.mdp_rows], self.block.group.gammas
        # Over 10^18 visits, even the rounding error between two tied actions would add up.
        least = resolution(gammas[self.block.cell_indices, None, None], 64)
        return np.asarray((visits * np.where(gaps > least, gaps, 0)).sum(axis=(1, 2)))

    def _suboptimality(self, policies: NDArray[Any]) -> NDArray[Any]:
        """Each run's suboptimality, evaluating only distinct policies not in the last snapshot."""
        keys = list(map(np.ndarray.tobytes, np.column_stack([self.mdp_rows, policies])))
        known = {key: self.scored_policies[key] for key in keys if key in self.scored_policies}
        if fresh := {key: run for run, key in enumerate(keys) if key not in known}:
            runs = list(fresh.values())
            found = self.problems.suboptimality(self.mdp_rows[runs], policies[runs])
            known |= zip(fresh, found.tolist(), strict=True)
        self.scored_policies = known
        return np.array([known[key] for key in keys])

    def _column(self, name: str, like: NDArray[Any]) -> NDArray[Any]:
        if name not in self.records.history:
            shape = self.size, len(self.options.stops), *like.shape[1:]
            whole = np.int32 if name == "policy" else np.int64
            blank = np.full(shape, np.nan) if like.dtype.kind == "f" else np.full(shape, -1, whole)
            self.records.history[name] = blank
        return self.records.history[name]

    def _conclude(self) -> None:
        """Fill in the final records of the runs that end at this snapshot."""
        block = self.block
        q, *outlook = block.of_agents(*_READ_AT_THE_END)
        block.check_values(q)
        stopped_at = np.full(self.size, self.stops[self.taken - 1])
        values = {"q_values": q.astype(float), "stopped_at": stopped_at}
        if self.options.score:
            values["settled"], values["certified"] = self._finality_flags(q, *outlook)
        if "visits" in self.options.record:
            values["visits"] = np.asarray(block.tally(visits=True).visits, self.stops.dtype)
        if self.leaping:
            values |= block.get(
                lambda run: {name: getattr(run.extra, name) for name in LEAP_COUNTS}
            )

        is_last = self.taken == len(self.stops)  # otherwise `until` is set
        ending = self.going if is_last else self.going & values["settled"].all(axis=1)
        for name, value in values.items():
            self.records.final.setdefault(name, np.zeros_like(value))[ending] = value[ending]

    def _finality_flags(self, q: NDArray[Any], *outlook: NDArray[Any]) -> NDArray[np.bool_]:
        """`settled` and `certified` for the runs that have not stopped."""
        block, stops = self.block, self.options.stops[: self.taken]
        mistakes = self.records.history["mistakes"][:, : self.taken]
        where = block.get(lambda run: (run.position, run.score and run.score.losses))
        runs = finality.Snapshot._make((block.cell_indices, mistakes, *where, q, *outlook))
        flags = np.zeros((2, *mistakes[:, -1].shape), bool)
        flags[:, self.going] = finality.judge(block.group, stops, runs.rows(self.going))
        return flags

    def _checkpoint(self, always: bool) -> None:
        keeper = self.checkpoints
        if keeper is None or not (always or time.monotonic() - self.saved_at >= keeper.seconds):
            return
        history = {name: array[:, : self.taken] for name, array in self.records.history.items()}
        records, taken = Records(history, self.records.final), np.full(self.size, self.taken)
        keeper.save(self.block.export() | records.flat() | {"taken": taken})
        self.saved_at = time.monotonic()

    def _restore(self, saved: Arrays) -> None:
        self.block.restore(saved)
        records, self.taken = Records.from_flat(saved), int(saved["taken"][0])
        self.records.final = {name: array.copy() for name, array in records.final.items()}
        for name, array in records.history.items():
            self._column(name, array[:, 0])[:, : self.taken] = array
        self.block.align_steps(self.going)
