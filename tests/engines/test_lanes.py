"""Runs that step together in lanes are those that step alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ucbms_jax as ucb
from tests.helpers import AGENT, group_of, irregular_mdp, slow, warned
from ucbms_jax.agents import Agent, OptimisticQ, QLearning, UCBQLearning, get, put
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.engines import lanes
from ucbms_jax.engines.lane_vmap import NotNativeError, in_lanes
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.runner import run_group

MDP = irregular_mdp()
RECORDS = "counts", "visits", "mistakes_by_state", "mistakes_by_cause", "average_regret"


class Table(NamedTuple):
    q: jax.Array
    key: jax.Array


class Indexing(Agent):
    """It uses the default policy, `.at` and a JAX key."""

    local_updates = True

    def init(self, task, key):
        return Table(jnp.where(task.allowed, 5.0, -jnp.inf), key)

    def q_values(self, state):
        return state.q

    def value(self, row):
        return row.max()

    def update(self, state, transition):
        (s, a, reward, following), (key, drawn) = transition, jax.random.split(state.key)
        error = reward + 0.75 * self.value(state.q[following]) - state.q[s, a]
        return Table(state.q.at[s, a].add(error * (jax.random.uniform(drawn) > 0.5) / 4), key), {}


class Softmax(Indexing):
    """Its sum may round differently in lanes."""

    def value(self, row):
        return jnp.sum(jax.nn.softmax(3 * row) * jnp.maximum(row, 0))


class Sorting(Indexing):
    def value(self, row):
        return jnp.sort(row)[-1]


def records_of(agent, seeds, steps, **options):
    group = group_of(agent, MDP, steps, seeds, engine="walk", snapshots=3, **options)
    return run_group(group, lambda done: None).flat()


@pytest.fixture
def widths(monkeypatch):
    """The lanes of each call to an engine, or 1 for single runs."""
    used, advance = [], Block.advance

    def spied(block, stops):
        steps = advance(block, stops)
        used.append(getattr(block._engine, "width", 1))
        return steps

    monkeypatch.setattr(Block, "advance", spied)
    monkeypatch.setattr(lanes, "LEAST_STEPS", 0)
    return used


@warned
@pytest.mark.parametrize(
    "agent, runs, width, options",
    [
        (QLearning(learning_rate=0.5), 30, 32, {"record": RECORDS, "epsilon": [0.01, 0.3]}),
        slow(UCBQLearning(bonus_scale=1e-4), 45, 16, {"precision": 32}),
        slow(OptimisticQ(), 64, 32, {"score": False}),
        slow(Indexing(), 32, 32, {}),
        slow(Softmax(), 32, None, {"score": False}),
        slow(Sorting(), 32, 1, {"score": False}),
    ],
)
def test_a_seed_has_the_same_records_alone(agent, runs, width, options, widths, monkeypatch):
    beats = Block._beats_single_runs
    if width == 32:  # lanes that agree are used however busy the machine is
        monkeypatch.setattr(Block, "_beats_single_runs", lambda *trial: beats(*trial) or True)
    together = records_of(agent, range(runs), 5000, **options)  # over two chunks
    assert width is None or set(widths) == {width}
    some = [0, 17, runs - 1]
    alone = records_of(agent, some, 5000, **options)
    assert widths[-1] == 1
    together = rows_of(together, some)
    if "history.regret" in alone:  # some versions of XLA round the two inverses differently
        regrets = (records.pop("history.regret") for records in (together, alone))
        np.testing.assert_allclose(*regrets, rtol=1e-14)
    np.testing.assert_equal(together, alone)


def test_runs_at_different_steps_each_reach_their_own_stop():
    agent, options = QLearning(learning_rate=0.5), {"record": RECORDS, "epsilon": [0.01, 0.3]}
    group, stops = group_of(agent, MDP, 10**5, range(30), **options), np.arange(30) % 7 * 50
    found = []
    for engine in group.engine_for(30), group.engine:
        with group.shape.mode.entered():
            block = Block(group)
            while (block.read(block.runs.step) < stops).any():
                block.runs = block._program_of(engine)(*block.arguments(stops, 10))
            found.append(block.export())
    assert found[0]["lane.step"].tolist() == stops.tolist()
    np.testing.assert_equal(*found)


def test_lanes_are_for_enough_runs_of_a_local_per_step_agent():
    def width(agent=None, mdp=MDP, runs=32, steps=10**6, **options):
        group = group_of(agent or QLearning(), mdp, steps, **options)
        return getattr(group.engine_for(runs), "width", 1)

    counts = 1, 12, 13, 16, 17, 21, 22, 32, 33, 48, 512
    assert [width(runs=n) for n in counts] == [1, 1, 16, 16, 1, 1, 32, 32, 1, 16, 32]
    assert [width(steps=lanes.LEAST_STEPS // 32 - n) for n in (0, 1)] == [32, 1]
    assert width(AGENT) == width(record="optimism") == width(engine="batch") == 1
    small, large = (ucb.mdps.garnet(lanes._MOST_SCORED_STATES + n, 2, 2) for n in (0, 1))
    assert [width(mdp=small), width(mdp=large), width(mdp=large, score=False)] == [32, 1, 32]


@pytest.mark.parametrize("length", [3, slow(17)])  # rows of up to 16 entries are unrolled
def test_the_batching_rules_agree_with_vmap(length):
    def everything(table, s, a, shared):
        row, bumped = get(table, s), table.at[s + 1, a].add(1.0)  # past the end, it is dropped
        folds = row.argmax(), row.argmin(), row.max(), row.min(), (row > 0).any(), (row > 0).all()
        counts = (row > 0).sum(), jnp.cumsum(row > 0), get(row, a), get(shared, s, a)
        writes = put(table, row * 2, a), bumped.at[a].max(row), table.at[s, a].set(7.0)
        return folds, counts, writes, lax.cond(s > a, lambda: row[0], lambda: row[1])

    generator = np.random.default_rng(0)
    tables = generator.choice([0, 1, -np.inf, np.nan], (12, 4, length), p=[0.4, 0.4, 0.1, 0.1])
    indices = generator.integers(5, size=(2, 12), dtype=np.int32)
    arguments, axes = (tables, *indices, generator.random((4, length))), (0, 0, 0, None)
    found, wanted = (jax.jit(how(everything, axes))(*arguments) for how in (in_lanes, jax.vmap))
    jax.tree.map(np.testing.assert_array_equal, found, wanted)
    with pytest.raises(NotNativeError):
        in_lanes(lambda table, a: table.at[:, a].set(0))(tables, indices[0])
