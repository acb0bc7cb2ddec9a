"""A block of lanes on its devices: the bridge between NumPy and an engine's program."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax import scoring
from ucbms_jax.agents import StagedAgent
from ucbms_jax.agents.base import takes_key
from ucbms_jax.agents.keys import data_as_keys, keys_as_data
from ucbms_jax.counts import wide_counts
from ucbms_jax.devices import Hardware, host_device, on_host
from ucbms_jax.engines import counting, leap, native, programs, streams
from ucbms_jax.engines.lane import Lane, Setup, Tally, World, start_lane
from ucbms_jax.engines.sampler import Sampler
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.migration import upgraded
from ucbms_jax.simulation.placement import block_shape, engine_for, power_above, workers_that_fit

_CALL_SECONDS = 0.25  # the most that Ctrl-C should wait for one call
_MOST_FUEL = 2**24
_STARTS_AT_ONCE = 16


class Group:
    """Cells of one shape, which share one program and one copy of their MDPs."""

    def __init__(
        self, cells: Sequence[Cell], lanes: int, engine: str | None = None, at_least: int = 1
    ) -> None:
        """`lanes` is the number of runs in all; a block has room for `at_least` of them."""
        self.cells, self.options = cells, cells[0].options
        here = Hardware.here()
        self.engine = engine or engine_for(cells, lanes, here)
        shape = block_shape(cells[0], self.engine, lanes, here)
        on_devices = self.engine == "batch"
        self.devices = jax.local_devices()[: shape.devices] if on_devices else [host_device()]
        self.capacity = max(shape.capacity, power_above(-(-at_least // shape.devices)))
        self.workers = workers_that_fit(cells[0], shape)
        self.counts_first = self.engine != "leap" and cells[0].counts_first

    @cached_property
    def world(self) -> World:
        stack = MDP.stack([cell.mdp for cell in self.cells])
        gaps = np.stack([cell.action_gaps for cell in self.cells])
        values = np.stack([cell.solution.values for cell in self.cells])
        tables: Any = (
            stack.successors,
            stack.probabilities,
            stack.rewards,
            gaps,
            values,
            stack.gamma,
        )
        is_leaping = self.engine == "leap"
        is_local = (self.counts_first or is_leaping) and counting.is_local(self.cells[0].agent)
        neighbours = counting.Neighbours.of(stack) if is_local else None
        lists = leap.OutcomeLists.of(stack, self.cells[0].agent) if is_leaping else None
        return self.narrowed(World(Sampler.of(stack), scoring.Truth(*tables), neighbours, lists))

    @contextmanager
    def scope(self) -> Iterator[None]:
        x64 = self.options.precision == 64
        with (
            jax.enable_x64(x64),
            jax.default_matmul_precision("highest"),
            wide_counts(self.options.is_wide),
        ):
            yield

    def narrowed(self, tree: Any) -> Any:
        """NumPy leaves of the run's precision."""

        def narrow(leaf: Any) -> Any:
            leaf = np.asarray(leaf)
            if self.options.precision == 64 or leaf.dtype.itemsize < 8:
                return leaf
            if leaf.dtype == np.uint64:
                return streams.halves(leaf)
            if leaf.dtype == np.int64:
                return np.asarray(np.minimum(leaf, 2**31 - 1), np.int32)
            return leaf.astype(np.float32)

        return jax.tree.map(narrow, tree)

    def start(self, index: int, keys: NDArray[np.uint64]) -> tuple[Setup, Lane]:
        """The setups and first lanes of one cell's runs, given their `keys` [runs, streams]."""
        cell, options = self.cells[index], self.options
        margin = scoring.resolution(cell.mdp.gamma, options.precision)
        parts: Any = (
            cell.agent_arrays,
            np.int32(0),
            keys,
            np.add(cell.epsilons, margin),
            np.array(cell.clips),
        )
        setup, task = self.narrowed((Setup(*parts), cell.mdp.task))
        alone = jax.tree.map(lambda table: table[index : index + 1], self.world)

        def lanes_of(runs: Any) -> Any:
            some = setup._replace(keys=setup.keys[runs])
            with on_host(options.precision), wide_counts(options.is_wide):
                return jax.device_get(
                    _start_lanes(alone, some, task, self.engine, options.score, options.record)
                )

        runs = np.arange(len(keys))
        if takes_key(cell.agent):  # in chunks of one size, which share a program
            size = min(self.capacity, _STARTS_AT_ONCE)
            chunks = [
                lanes_of(np.minimum(first + np.arange(size), runs[-1])) for first in runs[::size]
            ]
            lanes = jax.tree.map(lambda *parts: np.concatenate(parts)[runs], *chunks)
        else:
            lanes = jax.tree.map(lambda leaf: leaf[0 * runs], lanes_of([0]))

        def for_each_run(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(runs), *leaf.shape)), tree)

        if self.counts_first:
            states, _, outcomes = cell.mdp.successors.shape
            waiting = self.narrowed(counting.nothing_waiting(states, outcomes))
            lanes = lanes._replace(waiting=for_each_run(waiting))
        setups = for_each_run(setup._replace(cell=np.int32(index), keys=None))
        return setups._replace(keys=setup.keys), lanes


@partial(jax.jit, static_argnums=(3, 4, 5))
def _start_lanes(
    world: World, setup: Setup, task: Task, engine: str, score: bool, record: tuple[str, ...]
) -> Any:
    def start(keys: Any) -> Any:
        lane = start_lane(world, setup._replace(keys=keys), task, score=score, record=record)
        return keys_as_data(
            lane._replace(extra=programs.ENGINES[engine].extra(*task.allowed.shape))
        )

    return jax.lax.map(start, setup.keys)


class Block:
    """Use it inside its group's `scope`. Arrays in and out have one row for each run."""

    def __init__(self, group: Group, cells: NDArray[Any], seeds: NDArray[np.int64]) -> None:
        self.group, self.cells = group, cells
        runs, devices = np.arange(len(seeds)), len(group.devices)
        self._slots = runs % devices * group.capacity + runs // devices
        # Spare slots hold copies of the first run, and are never asked to move.
        self._sources = np.zeros(devices * group.capacity, int)
        self._sources[self._slots] = runs
        self._shared, self._per_lane = programs.shardings(group.devices)

        distinct, keys = np.unique(cells), streams.seed_keys(seeds)
        starts = [group.start(index, keys[cells == index]) for index in distinct]
        places = np.argsort(np.argsort(cells, kind="stable"))
        setups, lanes = jax.tree.map(lambda *rows: np.concatenate(rows)[places], *starts)
        uniforms = (streams.host_words(keys[:, streams.START]) >> 11) * 2.0**-53
        for index in distinct:
            chances = group.cells[index].mdp.start.cumsum()
            chosen = np.searchsorted(chances, uniforms[cells == index] * chances[-1], "right")
            lanes.position[cells == index] = chosen

        self._world = jax.device_put(group.world, self._shared)
        self._setups = self._place(setups)
        self.lanes: Lane = self._place(lanes)
        self._count_type, self._on_cpu = lanes.step.dtype, group.devices[0].platform == "cpu"
        states = group.cells[0].mdp.num_states
        self._fuel = max(2**14 // (len(seeds) * (1 + states**2 // 1000)), 1)
        if group.engine == "leap" or not isinstance(group.cells[0].agent, StagedAgent):
            self._fuel = max(self._fuel // 64, 1)
        # Each call first sets up tables of S² entries, which must not take all its time.
        self._call_seconds = _CALL_SECONDS * (1 + (states / 2000) ** 2)

    @cached_property
    def _program(self) -> Any:
        example = self.arguments(np.zeros(len(self.cells), int), 0)
        return programs.compiled(programs.ENGINES[self.group.engine], self.group.devices, *example)

    def _place(self, tree: Any) -> Any:
        return jax.device_put(jax.tree.map(lambda x: x[self._sources], tree), self._per_lane)

    def arguments(self, stops: NDArray[Any], fuel: int) -> tuple[Any, ...]:
        padded = np.zeros(len(self._sources), self._count_type)
        padded[self._slots] = stops
        on_devices = (
            jax.device_put(padded, self._per_lane) if len(self.group.devices) > 1 else padded
        )
        return self._world, self._setups, self.lanes, on_devices, np.asarray(fuel, self._count_type)

    def read(self, tree: Any) -> Any:
        """A copy of some of the lanes' arrays."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[self._slots], tree)

    def advance(self, stops: NDArray[Any]) -> NDArray[Any]:
        """Work towards `stops` for a fraction of a second, and return the steps reached."""
        program, began = self._program, time.perf_counter()
        self.lanes = program(*self.arguments(stops, self._fuel))
        steps = self.read(self.lanes.step)
        room = self._call_seconds / max(time.perf_counter() - began, 1e-6)
        if room < 1 or (steps < stops).any():
            self._fuel = int(min(max(self._fuel * min(room, 8), 1), _MOST_FUEL))
        return np.asarray(steps)

    def tally(self, *, visits: bool = False) -> Tally:
        """Each run's totals, with the steps that are waiting."""
        tally = self.lanes.tally
        if self.group.counts_first:
            tally = _reader(_tally, self._on_cpu)(self._world, self._setups, self.lanes)
        return self.read(tally if visits else tally._replace(visits=None))

    def of_agents(self, *methods: str) -> list[Any]:
        """Call methods that take only the state, in every lane."""
        reader = _reader(_of_agents, self._on_cpu, static=3)
        return list(self.read(reader(self._world, self._setups, self.lanes, methods)))

    def export(self) -> dict[str, NDArray[Any]]:
        named = jax.tree.leaves_with_path(self.read(self.lanes))
        return {f"lane{jax.tree_util.keystr(path)}": leaf for path, leaf in named}

    def restore(self, saved: dict[str, NDArray[Any]]) -> None:
        leaves = list(upgraded(saved, self.export(), self.group.cells[0].agent).values())
        self.lanes = self._place(jax.tree.unflatten(jax.tree.structure(self.lanes), leaves))

    def catch_up(self, going: NDArray[np.bool_]) -> None:
        """Bring the `going` runs to one step, if the engine can only move all of them together.

        A checkpoint from `walk` has each run at a step of its own.
        """
        if self.group.engine != "batch" or isinstance(self.group.cells[0].agent, StagedAgent):
            return
        level, steps = self.export(), self.read(self.lanes.step)
        lags = np.where(going, steps[going].max(initial=0) - steps, 0)
        for lag in np.unique(lags[lags > 0]):
            while (self.advance(steps + lag) < steps + lag).any():
                pass
            for name, array in self.export().items():
                level[name][lags == lag] = array[lags == lag]
        self.restore(level)


@cache
def _reader(function: Any, on_cpu: bool, static: int | None = None) -> Any:
    # XLA's CPU libraries would add up in an order that depends on the size of the block.
    options = native.compiler_options(native=True) if on_cpu else {}
    return jax.jit(function, static_argnums=static, compiler_options=options)


def _tally(world: World, setups: Setup, lanes: Lane) -> Tally:
    return jax.vmap(partial(counting.caught_up, world))(setups, data_as_keys(lanes)).tally


def _of_agents(world: World, setups: Setup, lanes: Lane, methods: tuple[str, ...]) -> Any:
    def call(setup: Setup, lane: Lane) -> list[Any]:
        state = counting.caught_up(world, setup, lane).state
        return [getattr(setup.agent, method)(state) for method in methods]

    return jax.vmap(call)(setups, data_as_keys(lanes))
