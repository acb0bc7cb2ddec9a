"""The cost of `batch` on an A100: compiled for one, with its loop iterations counted on a CPU."""

import itertools
import os
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import ucbms_jax as ucb
from experiments.benchmarks.baselines import scanned_q_learning
from experiments.benchmarks.engines import AGENT, garnet
from experiments.benchmarks.kernels import LOOP_TAG, Cost, Program
from experiments.benchmarks.timing import Row
from ucbms_jax import agents
from ucbms_jax._util.hardware import host_device
from ucbms_jax.engines import batch, native
from ucbms_jax.engines.programs import with_keys
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.cell import Cell, make_cell
from ucbms_jax.simulation.group import BlockShape, Group, WorkUnit
from ucbms_jax.simulation.options import Options

SEEDS = 1024
_TOOLKIT = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))
# NVIDIA's published figures for the 80 GB model, under XLA's names for them.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 85 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


def gpu(repeats: int, scale: float) -> list[Row]:
    """A step of 1,024 seeds on Garnets, under `batch` compiled for an A100 and not run on one."""
    if reason := why_unavailable():
        return [{"Skipped": reason}]
    q_learning, optimistic = agents.QLearning(), agents.OptimisticQ()
    cases = [
        (AGENT, 6, True, 64, 1e5),
        (AGENT, 50, True, 64, 1e5),
        (agents.RMax(m=30), 6, True, 64, 1e5),
        (agents.MBIEEB(beta=0.3), 6, True, 64, 50),  # it plans at every step
        (q_learning, 6, False, 64, 1e5),
        (q_learning, 6, False, 32, 1e5),
        (q_learning, 6, True, 64, 1e5),
        (q_learning, 50, True, 64, 1e5),
        (optimistic, 50, True, 64, 2e4),
    ]

    def row(name: str, states: int, score: bool, bits: int, steps: int, cost: Cost) -> Row:
        about = {"Agent": name, "S": states, "Scoring": "on" if score else "off", "Bits": bits}
        counts = {"Launches": cost.launches, "Round trips": cost.round_trips}
        return about | {"Steps": f"{steps:,}", **counts, "kB a run": cost.bytes / SEEDS / 1e3}

    rows = []
    for agent, states, score, bits, length in cases:
        steps = max(int(length * scale), 1)
        cost = cost_of_a_step(agent, garnet(states), steps, score=score, precision=bits)
        rows.append(row(type(agent).__name__, states, score, bits, steps, cost))
    return [*rows, row("Q-learning as a plain `vmap(scan)`", 6, False, 64, 1000, plain_step())]


def cost_of_a_step(agent: agents.Agent[Any], mdp: ucb.MDP, steps: int, **options: Any) -> Cost:
    """The mean over the first `steps` of `SEEDS` runs."""
    cell = make_cell(agent, mdp, Options.checked(steps, "batch", **options))
    cost = engine_program(cell).cost(len(cell.options.stops), _turns(cell))
    return Cost(*(total / steps for total in cost))


def plain_step(steps: int = 1000) -> Cost:
    with jax.enable_x64(True):
        keys = jax.vmap(jax.random.key)(np.arange(SEEDS))
        program = for_an_a100(scanned_q_learning(agents.QLearning(), garnet(6), steps), keys)
    return Cost(*(total / steps for total in program.cost(1, {})))


def _turns(cell: Cell) -> Counter[int]:
    """The iterations of each loop over the cell's runs, stopping at every snapshot."""
    group, turns = Group([WorkUnit(cell, np.arange(SEEDS))]), Counter[int]()
    group.devices, group.layout = [host_device()], BlockShape(1, SEEDS, True, 1)
    counted = jax.jit(
        with_keys(_tagged(lambda tag: turns.update([tag]))),
        donate_argnums=2,
        compiler_options=native.compiler_options(native=False),
    )
    with group.shape.mode.entered():
        block = Block(group)
        for stop in cell.options.stops:
            block.runs = counted(*block.arguments(np.full(SEEDS, stop), 2**30))
        assert (block.read(block.runs.step) == cell.options.steps).all()
    jax.effects_barrier()
    return turns


def for_an_a100(jitted: Any, *arguments: Any) -> Program:
    place = partial(jax.ShapeDtypeStruct, sharding=jax.sharding.SingleDeviceSharding(_a100()))
    shapes = jax.tree.map(lambda leaf: place(leaf.shape, leaf.dtype), arguments)
    options = {"xla_gpu_cuda_data_dir": str(_TOOLKIT)}
    with warnings.catch_warnings():  # only a GPU could load its program from the cache
        warnings.filterwarnings("ignore", "Error reading persistent compilation cache")
        return Program(jitted.lower(*shapes).compile(compiler_options=options).as_text())


def engine_program(cell: Cell, runs: int = SEEDS) -> Program:
    group = Group([WorkUnit(cell, np.arange(1))])
    env, *one = group.start()
    setups, first = jax.tree.map(lambda x: np.broadcast_to(x, (runs, *x.shape[1:])), one)
    with group.shape.mode.entered():
        jitted = jax.jit(with_keys(_tagged(None)), donate_argnums=2)
        return for_an_a100(jitted, env, setups, first, first.step, first.step[0])


def _tagged(count: Callable[[int], None] | None) -> Callable[..., Any]:
    """`batch.advance`, with its loops numbered. Every iteration calls `count`."""
    plain = jax.lax.while_loop

    def advance(*arguments: Any) -> Any:
        tags = itertools.count()

        def while_loop(condition: Any, body: Any, start: Any) -> Any:
            tag = next(tags)

            def turn(carry: Any) -> Any:
                if count is not None:
                    jax.debug.callback(partial(count, tag))
                return body(carry)

            with jax.named_scope(f"{LOOP_TAG}{tag}"):
                return plain(condition, turn, start)

        with (
            mock.patch.object(jax.lax, "while_loop", while_loop),
            mock.patch("jax._src.lax.control_flow.loops.while_loop", while_loop),  # in `fori_loop`
        ):
            return batch.advance(*arguments)

    return advance


def why_unavailable() -> str | None:
    if not (_TOOLKIT / "bin/ptxas").exists():
        return f"there is no CUDA toolkit in {_TOOLKIT}; CUDA_HOME names another folder"
    try:
        _a100()
    except NotImplementedError:
        return "compiling for an A100 needs JAX's CUDA plug-ins, which .ci/with-cuda installs"
    return None


@cache
def _a100() -> Any:
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = (
        f'gpu_device_info {{ {figures} }} platform_name: "CUDA" '
        'dnn_version_info { major: 9 } device_description_str: "A100 80GB"'
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]
