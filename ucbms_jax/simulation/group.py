"""Groups: the runs that one compiled program advances together, and where and how many at once."""

from collections.abc import Collection, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.hardware import (
    Hardware,
    host_device,
    local_devices,
    usable_cores,
    usable_memory,
)
from ucbms_jax._util.xla_hints import hints_enabled, small_program_options
from ucbms_jax.agents.base import takes_key
from ucbms_jax.agents.custom.contract import ContractError, Fault
from ucbms_jax.arrays.control_flow import map_first
from ucbms_jax.arrays.indexing import padded_to, rows_of
from ucbms_jax.engines import ENGINES, Engine, lanes, programs, streams
from ucbms_jax.engines.log import Log
from ucbms_jax.engines.run import Environment, Run, Setup
from ucbms_jax.mdp import Task
from ucbms_jax.simulation.cell import Cell, Shape, by_shape, narrowed, setups_of

HOST_COPIES = 4  # of a block's runs: the live arrays, a checkpoint, and a reordered copy of each
_DEVICE_COPIES = 6
_LOOKAHEAD_BYTES = 2**14  # or of a chunk's log, for each run; and 512 more for each state
_CPU_BLOCK_BYTES = 2**24
_CPU_TABLE_BYTES, _DEVICE_TABLE_BYTES = 2**23, 2**30  # for all the MDPs of a block
LEAST_TIMED_SECONDS = 30  # a shorter job would not recoup a second compilation
UNIT_SECONDS = 10.0
"""About the most work in a sweep's group on a CPU core, unless it has one run or fills lanes."""
_STARTS_AT_ONCE = 64


class BlockShape(NamedTuple):
    devices: int
    capacity: int  # runs on each device
    on_cpu: bool
    mdps: int  # the maximum number of distinct MDPs

    @property
    def size(self) -> int:
        return self.devices * self.capacity

    @property
    def workers(self) -> int:
        """How many blocks run at once, if memory allows."""
        return usable_cores() if self.on_cpu and self.devices == 1 else 1


def block_shape(cell: Cell, engine: Engine, runs: int, hardware: Hardware) -> BlockShape:
    """The size of a block. On a CPU it ignores the number of runs, to avoid recompiling."""
    size, devices, (states, actions, outcomes) = cell.shape.run_bytes(), 1, cell.stack.sizes
    table_bytes, mdps = 80 * states * actions * power_above(outcomes), len(cell.stack.given)
    if engine.on_devices:
        devices = min(cell.options.devices or hardware.devices, hardware.devices)
        if hardware.platform != "cpu" or not hints_enabled():  # padding would cost time
            scratch = _LOOKAHEAD_BYTES + 512 * cell.mdp.num_states
            room = min(
                hardware.device_bytes // (_DEVICE_COPIES * size + scratch),
                hardware.host_bytes // (2 * HOST_COPIES * size * devices),
            )
            capacity = min(power_above(-(-runs // devices)), _power_below(room))
            most = min(devices * capacity, _power_below(_DEVICE_TABLE_BYTES // table_bytes))
            return BlockShape(devices, capacity, False, min(power_above(mdps), most))
    capacity = _power_below(min(_CPU_BLOCK_BYTES // size, engine.most_runs))
    most = min(devices * capacity, _power_below(_CPU_TABLE_BYTES // table_bytes))
    return BlockShape(devices, capacity, True, most if mdps > 1 else 1)


def workers_that_fit(cell: Cell, shape: BlockShape) -> int:
    """How many blocks to run at once, so that they take at most half of the free memory."""
    each = HOST_COPIES * shape.size * cell.shape.run_bytes()
    return max(min(shape.workers, usable_memory() // (2 * each)), 1)


def engines_for(cells: Sequence[Cell], runs: int, hardware: Hardware) -> tuple[Engine, ...]:
    """The engine for `runs` runs of cells of one shape; or several to time, a device's last."""
    engine, options = cells[0].engine, cells[0].options
    has_device = hardware.platform == "gpu" or (hardware.platform, options.precision) == ("tpu", 32)
    is_open = options.engine == "auto" and engine.same_runs and (options.devices or 1) == 1
    if has_device and is_open and host_device().platform == "cpu":
        on_cores = sum(map(engine.total_seconds, cells)) / len(cells) * -(-runs // hardware.cores)
        if on_cores > LEAST_TIMED_SECONDS:
            return tuple(ENGINES[name] for name in engine.same_runs)
    return (engine,)


def uses_devices(cells: Sequence[Cell], seeds: int, hardware: Hardware) -> bool:
    """Whether any of these cells may run on accelerators."""
    alike = by_shape(cells)
    return any(engines_for(some, len(some) * seeds, hardware)[-1].on_devices for some in alike)


def power_above(number: int) -> int:
    return 1 << (number - 1).bit_length()


def _power_below(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)


class WorkUnit(NamedTuple):
    """Some seeds of one cell. A sweep stores them as one file."""

    cell: Cell
    seeds: NDArray[np.int64]
    checkpoint: Any = None  # the file that they resume from
    progress: Any = None  # units can resume together if this is equal

    @property
    def seconds(self) -> float:
        """A rough estimate of the running time on one core."""
        return len(self.seeds) * self.cell.engine.total_seconds(self.cell)


class Group:
    """Units whose cells have one shape, and come from one call of `make_cells`."""

    def __init__(
        self, units: Sequence[WorkUnit], engines: tuple[Engine, ...] = (), slots: int = 0
    ) -> None:
        """`engines` replaces the cells' own; several are timed. It has room for `slots` runs."""
        self.units, self.engines, self._slots = units, engines, slots
        self.cells = [unit.cell for unit in units]
        self.options, self.stack = self.cells[0].options, self.cells[0].stack
        self.engine = engines[-1] if engines else self.cells[0].engine
        self.engine_names = " or ".join(engine.name for engine in engines or [self.engine])
        self.shape = self.cells[0].shape._replace(engine=self.engine)
        self.seeds = np.concatenate([unit.seeds for unit in units])
        self.cell_indices = np.repeat(np.arange(len(units)), [len(unit.seeds) for unit in units])
        self.mdp_rows = np.array([cell.row for cell in self.cells])[self.cell_indices]

    def split(
        self,
        machines: Collection[Hardware],
        least: int = 1,
        most_runs: int = 2**62,
        whole: bool = False,
    ) -> Iterator["Group"]:
        """Divide it, in order, into groups that fit each machine, and at least `least` if it can.

        They are equal, and as many for each core. `whole` instead keeps each unit in one piece, and
        limits a group's time.
        """
        runs = len(self.seeds)
        shapes = [block_shape(self.cells[0], self.engine, runs, machine) for machine in machines]
        room, most_mdps = min(most_runs, *(s.size for s in shapes)), min(s.mdps for s in shapes)
        size, workers = min(room, -(-runs // least)), shapes[0].workers
        if not whole:
            count = max(-(-runs // size), -(-len(set(self.mdp_rows)) // most_mdps), least * workers)
            size = -(-runs // (count + -count % workers))

        least_held = lanes.WIDEST if self.engine_for(size) is not self.engine else 0
        held, mdps, free, seconds = list[WorkUnit](), set[int](), size, 0.0
        for unit in self.units:
            seeds, row, needed = unit.seeds, unit.cell.row, unit.seconds if whole else 0
            while len(seeds):
                is_long = seconds + needed > UNIT_SECONDS and size - free >= least_held
                is_full = free < (len(seeds) if whole else 1) or is_long
                if held and (is_full or (len(mdps) == most_mdps and row not in mdps)):
                    yield Group(held, self.engines, 0 if whole else size)
                    held, mdps, free, seconds = [], set(), size, 0.0
                count = len(seeds) if whole else min(free, len(seeds))
                held.append(unit._replace(seeds=seeds[:count]))
                mdps.add(row)
                seeds, free, seconds = seeds[count:], free - count, seconds + needed
        yield Group(held, self.engines, 0 if whole else size)

    @cached_property
    def layout(self) -> BlockShape:
        """The size of its block on this machine, which may exceed what `split` would allow."""
        runs = max(self._slots, len(self.seeds))
        found = block_shape(self.cells[0], self.engine, runs, Hardware.here())
        return found._replace(capacity=max(found.capacity, power_above(-(-runs // found.devices))))

    @cached_property
    def devices(self) -> list[Any]:
        if not self.engine.on_devices:
            return [host_device()]
        return local_devices()[self.options.first_device :][: self.layout.devices]

    def engine_for(self, runs: int) -> Engine:
        """Its engine, or a variant with the same results that is faster for so many runs."""
        is_long = self.options.steps * runs >= lanes.LEAST_STEPS
        return (is_long and self.shape.suits_lanes and lanes.fastest_for(runs)) or self.engine

    @cached_property
    def setups(self) -> Any:
        """With a row for each cell."""
        return setups_of(self.cells)

    def error_for(self, run: int, fault: Fault) -> ContractError:
        cell = self.cells[self.cell_indices[run]]
        return fault.error(cell.agent, cell.mdp.labels, f"{cell.mdp.name} (seed {self.seeds[run]})")

    def start(self) -> tuple[Environment, Setup, Run]:
        """The MDP tables, the setups and the runs at step 0, all as NumPy arrays."""
        keys, at_once = streams.seed_keys(self.seeds), min(self.layout.capacity, _STARTS_AT_ONCE)
        env, tasks, setups = self._inputs(slice(None), self.shape.needs_solution)
        # Only an agent that takes a key starts differently for each seed.
        alike = np.arange(len(keys)) if takes_key(self.cells[0].agent) else self.cell_indices
        _, distinct, places = np.unique(alike, return_index=True, return_inverse=True)
        chunks = [
            jax.device_get(self._first_runs(env, tasks, rows_of(setups, some)))
            for some in np.split(distinct, range(at_once, len(distinct), at_once))
        ]
        runs = jax.tree.map(lambda *parts: np.concatenate(parts)[places], *chunks)
        positions = streams.start_positions(keys, self.stack.mdps.start[self.mdp_rows])
        return env, setups, runs._replace(position=positions)

    def compile_engine(self) -> None:
        """Compile the engine from shapes alone, without solving an MDP or starting a run."""
        with self.shape.mode.entered():
            env, tasks, setups = self._inputs(slice(1), solved=False)
            setups, runs = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((self.layout.size, *x.shape[1:]), x.dtype),
                (setups, self._first_runs(env, tasks, setups, shapes_only=True)),
            )
            rounds = np.zeros((), runs.step.dtype)
            log = jax.eval_shape(partial(Log.empty, self.stack.sizes[0]))
            carried = (runs, log) if self.engine.logs else runs
            engine = self.engine_for(len(self.seeds))
            programs.compiled(engine, self.devices, env, setups, carried, runs.step, rounds)

    def _inputs(self, runs: slice, solved: bool) -> tuple[Environment, Task, Setup]:
        rows, mdp_indices = np.unique(self.mdp_rows[runs], return_inverse=True)
        setups = rows_of(self.setups, self.cell_indices[runs])._replace(
            mdp_index=mdp_indices.astype(np.int32), keys=streams.seed_keys(self.seeds[runs])
        )
        mdps, solution = rows_of((self.stack.mdps, self.stack.solution if solved else None), rows)
        tables = self.shape.tables(self.stack, rows), self.engine.tables(self.cells[0], mdps)
        env = self.shape.environment(mdps, solution, *tables)
        shared, setups = narrowed(((env, mdps.task), setups), self.options.precision)
        env, tasks = padded_to(max(self.layout.mdps, power_above(len(rows))), shared)
        return env, tasks, setups

    def _first_runs(
        self, env: Environment, tasks: Task, setups: Setup, shapes_only: bool = False
    ) -> Any:
        starter = _starter(host_device().platform == "cpu")
        padded = padded_to(min(self.layout.capacity, _STARTS_AT_ONCE), setups)
        with self.shape.mode.on_host():
            call = starter.eval_shape if shapes_only else starter
            return call(self.shape, env, tasks, padded, len(setups.mdp_index))


@cache
def _starter(on_cpu: bool) -> Any:
    def first_runs(shape: Shape, env: Environment, tasks: Task, setups: Setup, count: int) -> Run:
        return map_first(count, partial(shape.first_run, env, tasks), setups)

    options = small_program_options() if on_cpu else {}
    return jax.jit(first_runs, static_argnums=0, compiler_options=options)
