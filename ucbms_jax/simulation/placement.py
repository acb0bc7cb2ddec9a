"""Whether runs go on CPU cores or on accelerators, and how many go in a block."""

from collections.abc import Sequence
from typing import NamedTuple

from ucbms_jax._util.hardware import Hardware, host_device, usable_cores, usable_memory
from ucbms_jax.engines import ENGINES, Engine
from ucbms_jax.engines.native import hints_enabled
from ucbms_jax.simulation.cell import Cell, by_shape, run_bytes

HOST_COPIES = 4  # of a block's runs: the live arrays, a checkpoint, and a reordered copy of each
_DEVICE_COPIES = 6
_LOOKAHEAD_BYTES = 2**14  # for each run, and 256 more for each state
_CPU_BLOCK_BYTES = 2**24
_CPU_TABLE_BYTES, _DEVICE_TABLE_BYTES = 2**23, 2**30  # for all the MDPs of a block
LEAST_TIMED_SECONDS = 30  # a shorter job would not recoup a second compilation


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
    size, devices, (states, actions, outcomes) = run_bytes(cell), 1, cell.stack.sizes
    table_bytes, mdps = 80 * states * actions * power_above(outcomes), len(cell.stack.given)
    if engine.on_devices:
        devices = min(cell.options.devices or hardware.devices, hardware.devices)
        if hardware.platform != "cpu" or not hints_enabled():  # padding would cost time
            scratch = _LOOKAHEAD_BYTES + 256 * cell.mdp.num_states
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
    each = HOST_COPIES * shape.size * run_bytes(cell)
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
