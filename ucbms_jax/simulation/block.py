"""Blocks: a group's runs on its devices, and their transfer to and from NumPy."""

import time
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax.agents import StagedAgent
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.random_keys import data_as_keys
from ucbms_jax.engines import Engine, counting, native, programs
from ucbms_jax.engines.run import Environment, Run, Setup, tallied
from ucbms_jax.measures import Measure
from ucbms_jax.results.migration import by_stored_name, upgraded
from ucbms_jax.simulation.group import Group

_CALL_SECONDS = 0.25  # target duration of one engine call, which Ctrl-C has to wait for
_MOST_ROUNDS = 2**24


class Block:
    """Use it in its group's mode. Arrays passed in and returned have one row per run."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.about: dict[str, Any] = {"engine": group.engine.name}
        rows, devices = np.arange(len(group.seeds)), len(group.devices)
        self._slots = rows % devices * group.layout.capacity + rows // devices
        # Padding slots hold copies of the first run, and never advance.
        self._sources = np.zeros(group.layout.size, int)
        self._sources[self._slots] = rows
        self._shared, self._per_run = programs.shardings(group.devices)

        env, setups, runs = group.start()
        self._env = jax.device_put(env, self._shared)
        self._setups = self._place(setups)
        self.runs: Run = self._place(runs)
        self._count_type = runs.step.dtype
        self._is_staged = isinstance(group.cells[0].agent, StagedAgent)
        states = group.stack.sizes[0]
        self._rounds = max(2**14 // (len(rows) * (1 + states**2 // 1000)), 1)
        if not (group.engine.takes_every_step and self._is_staged):
            self._rounds = max(self._rounds // 64, 1)
        # Each call first sets up tables of S² entries, so allow longer calls for large S.
        self._call_seconds = _CALL_SECONDS * (1 + (states / 2000) ** 2)

    @cached_property
    def _program(self) -> Any:
        example = self.arguments(np.zeros(len(self._slots), int), 0)
        return programs.compiled(self.group.engine, self.group.devices, *example)

    def _place(self, tree: Any) -> Any:
        return jax.device_put(jax.tree.map(lambda x: x[self._sources], tree), self._per_run)

    def arguments(self, stops: NDArray[Any], rounds: int) -> tuple[Any, ...]:
        padded = np.zeros(len(self._sources), self._count_type)
        padded[self._slots] = stops
        if len(self.group.devices) > 1:
            padded = jax.device_put(padded, self._per_run)
        return self._env, self._setups, self.runs, padded, np.asarray(rounds, self._count_type)

    def read(self, tree: Any) -> Any:
        """Copy a pytree of per-run arrays to the host, without the padding."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[self._slots], tree)

    def get(self, part: Callable[[Run], Any]) -> Any:
        return self.read(part(self.runs))

    def advance(self, stops: NDArray[Any]) -> NDArray[Any]:
        """Advance towards `stops` for one short engine call, and return the steps reached."""
        program, began = self._program, time.perf_counter()
        self.runs = program(*self.arguments(stops, self._rounds))
        steps, faults = self.read((self.runs.step, self.runs.fault))
        for row in np.flatnonzero(faults.kind)[:1] if faults else ():
            raise self.group.error_for(row, rows_of(faults, row))
        headroom = self._call_seconds / max(time.perf_counter() - began, 1e-6)
        if headroom < 1 or (steps < stops).any():
            self._rounds = int(min(max(self._rounds * min(headroom, 8), 1), _MOST_ROUNDS))
        return np.asarray(steps)

    def observe(self, measures: tuple[Measure, ...]) -> Any:
        """What each measure observes of the runs."""
        observer = _observer(self.group.devices[0].platform == "cpu")
        return self.read(observer(self.group.engine, measures, self._env, self._setups, self.runs))

    def export(self) -> dict[str, NDArray[Any]]:
        """The runs' arrays, under their names in a checkpoint."""
        return by_stored_name(self.read(self.runs))

    def restore(self, saved: dict[str, NDArray[Any]]) -> None:
        leaves = list(upgraded(saved, self.export(), self.group.cells[0].agent).values())
        self.runs = self._place(jax.tree.unflatten(jax.tree.structure(self.runs), leaves))

    def align_steps(self, going: NDArray[np.bool_]) -> None:
        """Bring the `going` runs to the same step, if the engine only advances runs in lockstep.

        In a checkpoint from `walk`, each run can be at a different step.
        """
        if self._is_staged or not self.group.engine.on_devices:
            return
        aligned, steps = self.export(), self.read(self.runs.step)
        lags = np.where(going, steps[going].max(initial=0) - steps, 0)
        for lag in np.unique(lags[lags > 0]):
            while (self.advance(steps + lag) < steps + lag).any():
                pass
            for name, array in self.export().items():
                aligned[name][lags == lag] = array[lags == lag]
        self.restore(aligned)


@cache
def _observer(on_cpu: bool) -> Any:
    def observe(engine: Engine, measures: Any, env: Environment, setups: Setup, runs: Run) -> Any:
        def of_run(setup: Setup, run: Run) -> Any:
            run = tallied(env, setup, run, "on_events", engine.unreported(setup, run))
            return counting.observed(measures, env, setup, run)

        return jax.vmap(of_run)(setups, data_as_keys(runs))

    # XLA's CPU libraries would sum in an order that depends on the block size.
    options = native.compiler_options(native=True) if on_cpu else {}
    return jax.jit(observe, static_argnums=(0, 1), compiler_options=options)
