"""Advance a block of runs from snapshot to snapshot, with checkpoints and early stopping."""

import math
import time
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.threads import Cancelled, Report, is_compiling
from ucbms_jax.agents.custom.contract import NAN, Fault
from ucbms_jax.measures import Measure, measure_named
from ucbms_jax.measures.base import Origin, read_out
from ucbms_jax.results.records import Arrays, Checkpoints, Records, as_steps
from ucbms_jax.simulation import finality
from ucbms_jax.simulation.block import Block, LoggingBlock, Trial
from ucbms_jax.simulation.group import Group
from ucbms_jax.simulation.options import GRID


def run_group(group: Group, report: Report, checkpoints: Checkpoints | None = None) -> Records:
    mode = group.shape.mode
    with mode.entered() if group.engine.on_devices else mode.on_host():
        return _Runner(group, report, checkpoints).finish()


class _Runner:
    def __init__(self, group: Group, report: Report, checkpoints: Checkpoints | None) -> None:
        self.group, self.report, self.checkpoints = group, report, checkpoints
        kind = LoggingBlock if group.engine.logs else Block
        self.block = Trial(group) if len(group.engines) > 1 else kind(group)
        self.options, self.size = group.options, len(group.seeds)
        self.at_snapshots = tuple(m for m in group.shape.measures if not m.at_end)
        self.at_end = finality.OUTLOOK, *(m for m in group.shape.measures if m.at_end)
        model = group.stack.model if group.shape.needs_solution else None
        first = self.block.get(lambda run: run.position)
        self.origin = Origin(model, group.shape.tables(group.stack), group.mdp_rows, first)
        self.known: dict[Measure, dict[bytes, Any]] = {}  # costly values at the last snapshot
        self.stops = as_steps(self.options.stops)
        self.records = Records({}, {"stopped_at": np.zeros(self.size, self.stops.dtype)})
        self.taken = 0  # snapshots
        self.reported = 0.0
        self.saved_at = time.monotonic()
        if checkpoints is not None and checkpoints.resume is not None:
            self._restore(checkpoints.resume)

    @property
    def going(self) -> NDArray[np.bool_]:
        return np.asarray(self.records.final["stopped_at"] == 0)

    def finish(self) -> Records:
        stops = self.options.stops
        if is_compiling():  # use the wait to compile the programs that read a block
            self.block.observe(self.at_snapshots)
            self.block.observe(self.at_end)
        # A leap's samples depend on where it ends, so a longer run can resume only from `GRID`.
        ends_off_grid = not self.group.engine.takes_every_step and stops[-1] not in GRID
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
        for name in (measure.name for measure in self.at_snapshots if measure.outlasts_stop):
            counts = self.records.history[name]  # its blanks are -1 or NaN
            np.fmax.accumulate(counts, axis=1, out=counts)
        self.records.about = self.block.about
        return self.records

    def _report(self, steps: NDArray[Any]) -> None:
        total = self.options.steps
        fractions = steps / total
        if not self.group.engine.takes_every_step:  # each decade takes about as long
            fractions = np.log1p(steps / 1e3) / math.log1p(total / 1e3)
        done = float(np.where(self.going, fractions, 1).sum())
        self.report(done - self.reported)
        self.reported = done

    def _snapshot(self) -> None:
        going, observed = self.going, self.block.observe(self.at_snapshots)
        values = read_out(self.at_snapshots, observed, self.origin, self._read_distinct)
        for name, value in values.items():
            self._column(name, value)[going, self.taken] = value[going]
        self.taken += 1
        if self.options.until or self.taken == len(self.options.stops):
            self._conclude()

    def _read_distinct(self, measure: Measure, observed: NDArray[Any]) -> NDArray[Any]:
        """Read only the distinct observations that the last snapshot did not have."""
        rows, earlier = self.group.mdp_rows, self.known.get(measure, {})
        keys = [row.tobytes() for row in np.column_stack([rows, observed.reshape(len(rows), -1)])]
        known = self.known[measure] = {key: earlier[key] for key in keys if key in earlier}
        if fresh := {key: run for run, key in enumerate(keys) if key not in known}:
            runs = list(fresh.values())
            origin = self.origin._replace(mdp_index=rows[runs], position=None)
            known |= zip(fresh, measure.read(observed[runs], origin), strict=True)
        return np.array([known[key] for key in keys])

    def _column(self, name: str, like: NDArray[Any]) -> NDArray[Any]:
        if name not in self.records.history:
            shape = self.size, len(self.options.stops), *like.shape[1:]
            whole = np.int32 if measure_named(name).holds_actions else np.int64
            kinds = {"f": (np.nan, float), "b": (False, bool), "u": (0, np.uint64)}
            self.records.history[name] = np.full(shape, *kinds.get(like.dtype.kind, (-1, whole)))
        return self.records.history[name]

    def _conclude(self) -> None:
        """Fill in the final records of the runs that end at this snapshot."""
        group, (outlook, *observed) = self.group, self.block.observe(self.at_end)
        q = outlook[2]
        for run, *pair in np.argwhere(np.isnan(q) & group.stack.mdps.allowed[group.mdp_rows])[:1]:
            raise group.error_for(run, Fault._make((NAN, *pair)))  # engines check few states
        stopped_at = np.full(self.size, self.stops[self.taken - 1])
        values = {"q_values": q.astype(float), "stopped_at": stopped_at}
        if self.options.score:
            values["settled"], values["certified"] = self._finality_flags(outlook)
        last = read_out(self.at_end[1:], observed, self.origin, self._read_distinct)
        for name, value in last.items():
            values[name] = value.astype(np.promote_types(value.dtype, np.int64))
        for name in group.engine.counters:
            values[name] = self.block.get(attrgetter(f"extra.{name}"))

        is_last = self.taken == len(self.stops)  # otherwise `until` is set
        ending = self.going if is_last else self.going & values["settled"].all(axis=1)
        for name, value in values.items():
            self.records.final.setdefault(name, np.zeros_like(value))[ending] = value[ending]

    def _finality_flags(self, outlook: Any) -> NDArray[np.bool_]:
        """`settled` and `certified` for the runs that have not stopped."""
        mistakes = self.records.history["mistakes"][:, : self.taken]
        runs = finality.snapshot_of(self.group, mistakes, outlook).rows(self.going)
        flags = np.zeros((2, *mistakes[:, -1].shape), bool)
        flags[:, self.going] = finality.judge(self.group, self.options.stops[: self.taken], runs)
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
