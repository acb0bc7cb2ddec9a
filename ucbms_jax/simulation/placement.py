"""Where runs are made, on the host's cores or on its devices, and how many go in a block."""

from collections.abc import Sequence
from typing import NamedTuple

from ucbms_jax._util.hardware import Hardware, usable_cores, usable_memory
from ucbms_jax.engines.native import hints_enabled
from ucbms_jax.simulation import cost
from ucbms_jax.simulation.cell import Cell, by_shape

HOST_COPIES = 4  # of a block's runs: those in use, a checkpoint, and both while they are reordered
_DEVICE_COPIES = 6
_LOOKAHEAD_BYTES = 2**14  # for each run, and 256 more for each state
_CPU_BLOCK_BYTES, _CPU_BLOCK_RUNS = 2**24, 512
_GPU_MARGIN, _GPU_START_SECONDS = 2, 5  # its cost is only an estimate, and it compiles for longer


class BlockShape(NamedTuple):
    devices: int
    capacity: int  # runs on each device
    on_cpu: bool

    @property
    def size(self) -> int:
        return self.devices * self.capacity

    @property
    def workers(self) -> int:
        """How many blocks run at once, if memory allows."""
        return usable_cores() if self.on_cpu and self.devices == 1 else 1


def block_shape(cell: Cell, engine: str, runs: int, hardware: Hardware) -> BlockShape:
    """On a CPU the size does not depend on the number of runs, so one program serves any."""
    size, devices = cell.run_bytes(), 1
    if engine == "batch":
        devices = min(cell.options.devices or hardware.devices, hardware.devices)
        if hardware.platform != "cpu" or not hints_enabled():  # spare slots would take time
            scratch = _LOOKAHEAD_BYTES + 256 * cell.given_mdp.num_states
            room = min(
                hardware.device_bytes // (_DEVICE_COPIES * size + scratch),
                hardware.host_bytes // (2 * HOST_COPIES * size * devices),
            )
            wanted = power_above(-(-runs // devices))
            return BlockShape(devices, min(wanted, _power_below(room)), False)
    capacity = min(_CPU_BLOCK_BYTES // size, _CPU_BLOCK_RUNS)
    return BlockShape(devices, 1 if engine == "trace" else _power_below(capacity), True)


def workers_that_fit(cell: Cell, shape: BlockShape) -> int:
    """How many blocks to run at once, so that they take at most half of the free memory."""
    each = HOST_COPIES * shape.size * cell.run_bytes()
    return max(min(shape.workers, usable_memory() // (2 * each)), 1)


def engine_for(cells: Sequence[Cell], runs: int, hardware: Hardware) -> str:
    """The engine for so many runs of cells of one shape. docs/accelerators.md has the rule."""
    first = cells[0]
    engine = first.engine_on(hardware.platform)
    if (first.options.engine, engine, hardware.platform) != ("auto", "walk", "gpu"):
        return engine
    if not first.counts_first:
        return engine
    shape, steps = block_shape(first, "batch", runs, hardware), first.options.steps
    a_block = max(  # it moves at the pace of its slowest cell
        cost.gpu_seconds(cell.agent, cell.given_mdp, steps, shape.capacity, cell.options.score)
        for cell in cells
    )
    on_gpus = -(-runs // shape.size) * a_block
    on_cores = -(-runs // hardware.cores) * steps * cost.LEAST_CORE_SECONDS_A_STEP
    return "batch" if _GPU_MARGIN * on_gpus + _GPU_START_SECONDS <= on_cores else "walk"


def uses_devices(cells: Sequence[Cell], seeds: int, hardware: Hardware) -> bool:
    """Whether any of these cells would run under `batch`."""
    if hardware.platform != "gpu":
        return any(cell.engine == "batch" for cell in cells)
    groups = ([cells[index] for index in indices] for indices in by_shape(cells).values())
    return any(engine_for(some, len(some) * seeds, hardware) == "batch" for some in groups)


def power_above(number: int) -> int:
    return 1 << (number - 1).bit_length()


def _power_below(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)
