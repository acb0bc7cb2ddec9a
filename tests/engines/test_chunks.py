"""The device program of agents that update at every step gives the runs of `walk`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import as_on_a_device, group_of, irregular_mdp, slow, warned
from ucbms_jax.agents import Agent, OptimisticQ, QLearning
from ucbms_jax.simulation.block import Block

pytestmark = warned
RECORDS = "counts", "visits", "mistakes_by_state", "mistakes_by_cause", "pseudo_regret", "optimism"
RESTLESS = QLearning(learning_rate=0.5, exploration=0.5)
# The gaps are below, at and above the lengths of a fixed loop, a window and a chunk.
SNAPSHOTS = np.cumsum([1, 49, 50, 51, 64, 65, 499, 500, 501, 1234]).tolist()


class Table(NamedTuple):
    q: jax.Array


class Spreading(Agent):
    """An update changes its action's value in every state, and so may switch several."""

    def init(self, task):
        return Table(jnp.where(task.allowed, 5.0, -jnp.inf))

    def q_values(self, state):
        return state.q

    def update(self, state, transition):
        s, a, reward, following = transition
        error = reward + 0.75 * state.q[following].max() - state.q[s, a]
        rates = jnp.where(jnp.arange(len(state.q)) == s, 0.5, 0.25)[:, None]
        return Table(state.q + (jnp.arange(state.q.shape[1]) == a) * rates * error), {}


@pytest.mark.parametrize(
    "agent, mdp, options",
    [
        (RESTLESS, irregular_mdp(), {"record": RECORDS, "epsilon": [0.01, 0.3]}),
        slow(Spreading(), irregular_mdp(), {"record": RECORDS}),
        # The inverse drifts, and is rebuilt many times.
        slow(RESTLESS, irregular_mdp(gamma=0.99), {"precision": 32, "record": "counts"}),
        slow(OptimisticQ(), ucb.mdps.garnet(65, 4, 3), {"record": "counts"}),  # sparing updates
    ],
)
def test_every_record_is_that_of_walk(agent, mdp, options):
    run = {"steps": SNAPSHOTS[-1], "seeds": 3, "snapshots": SNAPSHOTS, **options}
    with as_on_a_device():
        found = ucb.simulate(agent, mdp, engine="batch", **run)
    wanted = ucb.simulate(agent, mdp, engine="walk", **run)
    assert wanted["policy_switches"][:, -1].min() > 50
    for name in "mistakes", "policy_switches":
        xr.testing.assert_equal(found[name], wanted[name])
    xr.testing.assert_allclose(found, wanted, rtol=1e-3 if "precision" in options else 1e-9)


@pytest.mark.slow
def test_a_cpu_runs_chunks_for_an_agent_that_cannot_be_one_native_loop():
    class Sorting(Spreading):
        def update(self, state, transition):
            reward = jnp.sort(jnp.stack([transition.reward, jnp.zeros(())]))[-1]
            return super().update(state, transition._replace(reward=reward))

    found, wanted = (
        ucb.simulate(Sorting(), irregular_mdp(), 1234, 40, engine=engine, record="counts")
        for engine in ("batch", "walk")
    )
    assert wanted["policy_switches"][:, -1].min() > 50
    xr.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("precision", [64, slow(32)])
def test_no_bit_depends_on_where_a_chunk_ends(precision):
    run = {"engine": "batch", "record": RECORDS, "epsilon": [0.01, 0.3], "precision": precision}
    with as_on_a_device():
        paused, whole = (
            ucb.simulate(RESTLESS, irregular_mdp(), 3014, 3, snapshots=at, **run)
            for at in (SNAPSHOTS, 1)
        )
    xr.testing.assert_equal(paused.isel(step=-1), whole.isel(step=-1))


def test_runs_at_different_steps_each_reach_their_own_stop_and_no_further():
    options = {"record": RECORDS, "epsilon": [0.01, 0.3]}
    found = []
    for engine in "batch", "walk":
        with as_on_a_device(engine == "batch"):
            group = group_of(RESTLESS, irregular_mdp(), 3014, range(3), engine=engine, **options)
            with group.shape.mode.entered():
                block = Block(group)
                for stops in np.array([[7, 0, 120], [700, 60, 0], [0, 700, 700]]):
                    while (block.advance(stops) < stops).any():
                        pass
                found.append(block.export())
    assert found[0]["lane.step"].tolist() == [700] * 3
    for name, wanted in found[1].items():
        np.testing.assert_allclose(found[0][name], wanted, 1e-9, 1e-12, err_msg=name)
