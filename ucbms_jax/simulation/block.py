"""Blocks: runs that one engine advances together, and their transfer to and from NumPy."""

import time
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax.agents import StagedAgent
from ucbms_jax.arrays.random_keys import data_as_keys
from ucbms_jax.engines import counting, native, programs
from ucbms_jax.engines.faults import Fault
from ucbms_jax.engines.run import Environment, Run, Setup, Tally
from ucbms_jax.results.migration import upgraded
from ucbms_jax.simulation.group import Group

_CALL_SECONDS = 0.25  # target duration of one engine call, which Ctrl-C has to wait for
_MOST_ROUNDS = 2**24


class Block:
    """A batch of runs on its group's devices. Use it inside the group's `scope`.

    Arrays passed in and returned have one row per run.
    """

    def __init__(self, group: Group, cell_indices: NDArray[Any], seeds: NDArray[np.int64]) -> None:
        """Each run has an index into the group's cells, and a seed."""
        self.group, self.cell_indices, self._seeds = group, cell_indices, seeds
        self.about: dict[str, Any] = {"engine": group.engine}
        rows, devices = np.arange(len(seeds)), len(group.devices)
        self._slots = rows % devices * group.capacity + rows // devices
        # Padding slots hold copies of the first run, and never advance.
        self._sources = np.zeros(devices * group.capacity, int)
        self._sources[self._slots] = rows
        self._shared, self._per_run = programs.shardings(group.devices)

        env, setups, runs = group.start(cell_indices, seeds)
        self._env = jax.device_put(env, self._shared)
        self._setups = self._place(setups)
        self.runs: Run = self._place(runs)
        self._count_type, self._on_cpu = runs.step.dtype, group.devices[0].platform == "cpu"
        states = group.problems.sizes[0]
        self._rounds = max(2**14 // (len(seeds) * (1 + states**2 // 1000)), 1)
        if group.engine == "leap" or not isinstance(group.cells[0].agent, StagedAgent):
            self._rounds = max(self._rounds // 64, 1)
        # Each call first sets up tables of S² entries, so allow longer calls for large S.
        self._call_seconds = _CALL_SECONDS * (1 + (states / 2000) ** 2)

    @cached_property
    def _program(self) -> Any:
        example = self.arguments(np.zeros(len(self.cell_indices), int), 0)
        return programs.compiled(programs.ENGINES[self.group.engine], self.group.devices, *example)

    def _place(self, tree: Any) -> Any:
        return jax.device_put(jax.tree.map(lambda x: x[self._sources], tree), self._per_run)

    def arguments(self, stops: NDArray[Any], rounds: int) -> tuple[Any, ...]:
        padded = np.zeros(len(self._sources), self._count_type)
        padded[self._slots] = stops
        on_devices = (
            jax.device_put(padded, self._per_run) if len(self.group.devices) > 1 else padded
        )
        return self._env, self._setups, self.runs, on_devices, np.asarray(rounds, self._count_type)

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
            self._raise_fault(row, Fault(*(part[row] for part in faults)))
        headroom = self._call_seconds / max(time.perf_counter() - began, 1e-6)
        if headroom < 1 or (steps < stops).any():
            self._rounds = int(min(max(self._rounds * min(headroom, 8), 1), _MOST_ROUNDS))
        return np.asarray(steps)

    def check_values(self, q: NDArray[Any]) -> None:
        """Raise `ContractError` for a NaN in `q`, [runs, S, A], that the engine's checks missed."""
        for row in np.flatnonzero(np.isnan(q).any(axis=(1, 2))):
            if fault := Fault.in_table(
                q[row], self.group.cells[self.cell_indices[row]].mdp.allowed
            ):
                self._raise_fault(row, fault)

    def _raise_fault(self, row: Any, fault: Fault) -> None:
        cell = self.group.cells[self.cell_indices[row]]
        raise fault.error(cell.agent, cell.mdp.labels, f"{cell.mdp.name} (seed {self._seeds[row]})")

    def tally(self, *, visits: bool = False) -> Tally:
        """Each run's totals, including steps that have been counted but not yet processed."""
        tally = self.runs.tally
        if self.group.counts_first:
            tally = _reader(_tally, self._on_cpu)(self._env, self._setups, self.runs)
        return self.read(tally if visits else tally._replace(visits=None))

    def of_agents(self, *methods: str) -> list[Any]:
        """Call agent methods whose only argument is the agent state, in every run."""
        reader = _reader(_of_agents, self._on_cpu, static=3)
        return list(self.read(reader(self._env, self._setups, self.runs, methods)))

    def export(self) -> dict[str, NDArray[Any]]:
        """The runs' arrays, under their names in a checkpoint."""
        named = jax.tree.leaves_with_path(self.read(self.runs))
        return {f"lane{jax.tree_util.keystr(path)}": leaf for path, leaf in named}

    def restore(self, saved: dict[str, NDArray[Any]]) -> None:
        leaves = list(upgraded(saved, self.export(), self.group.cells[0].agent).values())
        self.runs = self._place(jax.tree.unflatten(jax.tree.structure(self.runs), leaves))

    def align_steps(self, going: NDArray[np.bool_]) -> None:
        """Bring the `going` runs to the same step, if the engine only advances runs in lockstep.

        In a checkpoint from `walk`, each run can be at a different step.
        """
        if self.group.engine != "batch" or isinstance(self.group.cells[0].agent, StagedAgent):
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
def _reader(function: Any, on_cpu: bool, static: int | None = None) -> Any:
    # XLA's CPU libraries would sum in an order that depends on the block size.
    options = native.compiler_options(native=True) if on_cpu else {}
    return jax.jit(function, static_argnums=static, compiler_options=options)


def _tally(env: Environment, setups: Setup, runs: Run) -> Tally:
    return jax.vmap(partial(counting.tally_so_far, env))(setups, data_as_keys(runs))


def _of_agents(env: Environment, setups: Setup, runs: Run, methods: tuple[str, ...]) -> Any:
    def call(setup: Setup, run: Run) -> list[Any]:
        state = counting.caught_up(env, setup, run).state
        return [getattr(setup.agent, method)(state) for method in methods]

    return jax.vmap(call)(setups, data_as_keys(runs))
