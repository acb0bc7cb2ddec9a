"""The cost of `batch` on an A100: compiled for one, with its loop iterations counted on a CPU."""

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial, wraps
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import ucbms_jax as ucb
from experiments.benchmarks.engines import AGENT, TUNED_AGENTS, garnet
from experiments.benchmarks.kernels import LOOP_TAG, Program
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
# These plan in nearly every early round, which a CPU is slow to count.
_FEWER_STEPS = {agents.MBIEEB: 50, agents.MedianPAC: 500, agents.PSRL: 500, agents.UCRLGamma: 2000}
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


def _needing_cuda(section: Callable[[int, float], Iterator[Row]]) -> Callable[..., list[Row]]:
    @wraps(section)
    def run(repeats: int, scale: float) -> list[Row]:
        try:
            _a100()
        except NotImplementedError:
            return [{"Skipped": "it needs the `cuda` extra, and JAX_PLATFORMS=cpu without a GPU"}]
        return list(section(repeats, scale))

    return run


@_needing_cuda
def gpu_steps(repeats: int, scale: float) -> Iterator[Row]:
    """UCB-MultiStage, 1,024 seeds with scoring: batch compiled for an A100, not run on one."""
    agent, river = AGENT.replace(epsilon=0.01, bonus_scale=0.001), ucb.mdps.river_swim(gamma=0.9)
    yield {"Run": "RiverSwim"} | _for_each_step(agent, river, 1e6 * scale)
    for states in 6, 50:
        figures = _for_each_step(AGENT, garnet(states), 125_000 * scale)
        yield {"Run": f"Garnet, S = {states}"} | figures


@_needing_cuda
def gpu_agents(repeats: int, scale: float) -> Iterator[Row]:
    """The same for the first steps of every agent on RiverSwim, in both precisions."""
    river = ucb.mdps.river_swim(gamma=0.9)
    for agent, bits in itertools.product(TUNED_AGENTS, (64, 32)):
        steps = _FEWER_STEPS.get(type(agent), 5000) * scale
        figures = _for_each_step(agent, river, steps, bits)
        yield {"Agent": type(agent).__name__, "Bits": bits} | figures


@_needing_cuda
def gpu_rounds(repeats: int, scale: float) -> Iterator[Row]:
    """One round of UCB-MultiStage in which a policy changes."""
    for states, runs in itertools.product((6, 50, 200), (2**10, 2**14, 2**17)):
        cell = make_cell(AGENT, garnet(states), Options.checked(1, "batch"))
        began = time.perf_counter()
        cost = _compiled(cell, runs).cost(0, Counter({0: 1, 1: 1}))
        plan = batch.lookahead_for(states, runs)
        yield {
            "S": states,
            "Runs": f"{runs:,}",
            "Steps ahead": plan.steps,
            "Launches": cost.launches,
            "kB a run": cost.bytes / runs / 1e3,
            "Compiling, s": time.perf_counter() - began,
        }


def _for_each_step(agent: agents.Agent[Any], mdp: ucb.MDP, length: float, bits: int = 64) -> Row:
    steps = max(int(length), 1)
    cell = make_cell(agent, mdp, Options.checked(steps, "batch", precision=bits))
    turns = _turns(cell)
    cost = _compiled(cell, SEEDS).cost(len(cell.options.stops), turns)
    return {
        "Steps": f"{steps:,}",
        "Steps a round": steps / turns[0],
        "Launches a step": cost.launches / steps,
        "Round trips a step": cost.round_trips / steps,
        "kB a step and seed": cost.bytes / steps / SEEDS / 1e3,
    }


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


def _compiled(cell: Cell, runs: int) -> Program:
    def on_gpu(tree: Any, *leading: int) -> Any:
        place = partial(jax.ShapeDtypeStruct, sharding=jax.sharding.SingleDeviceSharding(_a100()))
        return jax.tree.map(lambda leaf: place((*leading, *leaf.shape), leaf.dtype), tree)

    group = Group([WorkUnit(cell, np.arange(1))])
    env, *one = group.start()
    setup, first = jax.tree.map(lambda rows: rows[0], one)
    shapes = on_gpu(env), *on_gpu((setup, first, first.step), runs), on_gpu(first.step)
    with group.shape.mode.entered():
        return Program(
            jax.jit(with_keys(_tagged(None)), donate_argnums=2).lower(*shapes).compile().as_text()
        )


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

        with mock.patch.object(jax.lax, "while_loop", while_loop):
            return batch.advance(*arguments)

    return advance


@cache
def _a100() -> Any:
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = (
        f'gpu_device_info {{ {figures} }} platform_name: "CUDA" '
        'dnn_version_info { major: 9 } device_description_str: "A100 80GB"'
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]
