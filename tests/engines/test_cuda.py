"""Programs compiled for an A100, which needs no GPU: `.ci/with-cuda pytest -m cuda`."""

import os
import re

import jax
import numpy as np
import pytest

import ucbms_jax as ucb
from tests.engines.test_chunks import RECORDS, Spreading
from tests.helpers import AGENT, ROOT, group_of, warned
from ucbms_jax import agents
from ucbms_jax.engines import batch

pytestmark = [pytest.mark.cuda, warned]
SMALL, LARGE = ucb.mdps.garnet(6, 2, 3), ucb.mdps.garnet(300, 4, 3)


@pytest.fixture
def gpu():
    from experiments.benchmarks import gpu  # it imports numba, which is slow

    if reason := gpu.why_unavailable():
        assert "UCBMS_NEEDS_CUDA" not in os.environ, reason
        pytest.skip(reason)
    return gpu


def test_an_unscored_step_costs_about_what_a_plain_scans_does(gpu):
    cost = gpu.cost_of_a_step(agents.QLearning(), SMALL, 5000, score=False, snapshots=1)
    assert cost.round_trips <= 0.05
    assert 5 < cost.launches <= 1.3 * gpu.plain_step().launches


@pytest.mark.parametrize(
    "agent, states, launches",
    [(agents.QLearning(), 6, 16), (agents.QLearning(), 50, 18), (AGENT, 6, 2.5)],
)
def test_a_scored_step_seldom_waits_for_the_host(gpu, agent, states, launches):
    cost = gpu.cost_of_a_step(agent, gpu.garnet(states), 5000, snapshots=1)
    assert 0 < cost.round_trips <= 0.05 and cost.launches <= launches


def test_compensated_sums_add_little_to_a_scored_step(gpu):
    narrow, wide = (
        gpu.cost_of_a_step(agents.QLearning(), SMALL, 1000, snapshots=1, precision=bits)
        for bits in (32, 64)
    )
    assert narrow.bytes <= 1.2 * wide.bytes


def test_a_step_moves_no_large_table(gpu):
    cost = gpu.cost_of_a_step(agents.QLearning(), LARGE, 500, score=False, snapshots=1)
    assert cost.bytes / gpu.SEEDS < 8 * LARGE.allowed.size / 2


@pytest.mark.parametrize(
    "agent, mdp, runs, options",
    [
        (agents.UCBMultiStageAdvantage(), SMALL, 64, {"precision": 32, "record": RECORDS}),
        (AGENT, LARGE, 4096, {}),  # its path is sampled sequentially
        (agents.MBIEEB(), LARGE, 8, {}),  # it absorbs each step, and plans
        (agents.PSRL(), SMALL, 64, {}),
        (agents.OptimisticQ(), LARGE, 64, {"precision": 32}),
        (Spreading(), SMALL, 64, {"record": RECORDS}),
    ],
)
def test_each_path_of_batch_compiles(gpu, agent, mdp, runs, options):
    group = group_of(agent, mdp, 10, engine="batch", **options)
    if agent is AGENT:
        assert group.shape.counts_first and not batch.lookahead_for(300, runs).composed
    assert "while" in kinds_in(gpu.engine_program(group.cells[0], runs))


def test_the_readmes_rollout_compiles(gpu):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    [example] = (block for block in blocks if "rollout" in block)
    exec(example.partition("counts =")[0], names := {})
    program = gpu.for_an_a100(names["grid"], ucb.mdps.garnets(1000), np.ones(4, np.float32))
    assert "while" in kinds_in(program)


def test_a_64_bit_rollout_of_a_per_step_agent_compiles(gpu):
    run = jax.vmap(lambda seed: ucb.rollout(agents.QLearning(), SMALL, 1000, seed).mistakes)
    with jax.enable_x64(True):
        assert "while" in kinds_in(gpu.for_an_a100(jax.jit(run), np.arange(64)))


def kinds_in(program):
    return {one.kind for part in program.computations.values() for one in part.values()}
