"""What `batch` would ask of an A100. It is compiled for one, and its loops are counted on a CPU."""

import itertools
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import ucbms_jax as ucb
from experiments.benchmarks.engines import AGENT, TUNED_AGENTS, garnet
from experiments.benchmarks.kernels import LOOP_TAG, Cost, Program
from experiments.benchmarks.timing import Row
from ucbms_jax import agents
from ucbms_jax.devices import host_device
from ucbms_jax.engines import batch, native
from ucbms_jax.simulation.block import Block, Group
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.options import Options

SEEDS = 1024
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


def gpu_kernels(repeats: int, scale: float) -> list[Row]:
    """UCB-MultiStage, 1,024 seeds with scoring: batch compiled for an A100, not run on one."""
    readme = agents.UCBMultiStage(epsilon=0.01, bonus_scale=0.001), ucb.mdps.river_swim(gamma=0.9)
    cases = {"The README's run": (*readme, 10**6)}
    cases |= {f"Garnet, S = {states}": (AGENT, garnet(states), 125_000) for states in (6, 50)}
    return _rows(
        ({"Run": name}, agent, mdp, int(steps * scale), 64)
        for name, (agent, mdp, steps) in cases.items()
    )


def gpu_agents(repeats: int, scale: float) -> list[Row]:
    """The same for every agent on RiverSwim, in both precisions."""

    def steps_of(agent: agents.Agent[Any]) -> int:
        if isinstance(agent, agents.StagedAgent):
            return 20_000
        return 200 if isinstance(agent, agents.MBIEEB) else 2000

    river = ucb.mdps.river_swim(gamma=0.9)
    return _rows(
        ({"Agent": type(agent).__name__}, agent, river, int(steps_of(agent) * scale), bits)
        for agent, bits in itertools.product(TUNED_AGENTS, (64, 32))
    )


def _rows(cases: Any) -> list[Row]:
    try:
        _a100()
    except NotImplementedError:
        return [
            {"Skipped": "this needs the `cuda` extra, and JAX_PLATFORMS=cpu if there is no GPU"}
        ]
    rows = []
    for names, agent, mdp, steps, bits in cases:
        cost, rounds = _cost(Cell(agent, mdp, Options.checked(steps, "batch", precision=bits)))
        figures = {
            "Bits": bits,
            "Steps": f"{steps:,}",
            "Steps a round": steps / rounds,
            "Launches a step": cost.launches / steps,
            "Round trips a step": cost.round_trips / steps,
            "Bytes a step and seed": cost.bytes / steps / SEEDS,
        }
        rows.append(names | figures)
    return rows


def _cost(cell: Cell) -> tuple[Cost, int]:
    """The cost of a cell's runs, stopping at every snapshot, and the number of rounds."""
    group, turns = Group([cell], SEEDS, at_least=SEEDS), Counter[int]()
    group.devices = [host_device()]
    with group.scope():
        block = Block(group, np.zeros(SEEDS, int), np.arange(SEEDS))
        counted = jax.jit(
            _tagged(lambda tag: turns.update([tag])),
            donate_argnums=2,
            compiler_options=native.compiler_options(native=False),
        )
        for stop in cell.options.stops:
            block.lanes = counted(*block.arguments(np.full(SEEDS, stop), 2**30))
        assert (block.read(block.lanes.step) == cell.options.steps).all()
        jax.effects_barrier()

        on_gpu = partial(jax.ShapeDtypeStruct, sharding=jax.sharding.SingleDeviceSharding(_a100()))
        shapes = jax.tree.map(
            lambda x: on_gpu(x.shape, x.dtype), block.arguments(np.zeros(SEEDS), 0)
        )
        compiled = jax.jit(_tagged(None), donate_argnums=2).lower(*shapes).compile()
    return Program(compiled.as_text()).cost(len(cell.options.stops), turns), turns[0]


def _tagged(count: Callable[[int], None] | None) -> Callable[..., Any]:
    """`batch.advance`, with a number on each of its loops. `count` is told of every turn."""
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
