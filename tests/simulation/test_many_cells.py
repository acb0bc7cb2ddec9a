"""MDPs and constants as array axes, and the suboptimality of each snapshot's policy."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, irregular_mdp, warned
from tests.references.values import best_values, policy_values
from ucbms_jax.simulation.block import Block

GARNETS = ucb.mdps.garnets(40)
NAMES = ["mistakes", "regret", "reward", "q_values", "settled", "certified"]


def numbers(runs):
    return runs[NAMES].reset_coords(drop=True)


@warned
def test_a_cells_runs_do_not_depend_on_the_other_cells():
    mdps = [
        m.with_gamma(g) for m, g in zip(GARNETS.unstack(), np.linspace(0.5, 0.9, 40), strict=True)
    ]
    agents = [AGENT.replace(bonus_scale=scale) for scale in (1e-4, 1e-3, 1e-2)]
    runs = ucb.simulate(agents, mdps, 10**5, 2)
    assert 0 < runs["settled"].sum() < runs["settled"].size
    for agent, mdp in (0, 0), (1, 17), (2, 39):
        alone = ucb.simulate(agents[agent], mdps[mdp], 10**5, 2)
        xr.testing.assert_equal(numbers(runs.isel(agent=agent, mdp=mdp)), numbers(alone))


@warned
def test_small_cells_of_a_sweep_share_blocks_and_resume(tmp_path, monkeypatch, steps_taken):
    blocks, start = [], Block.__init__
    monkeypatch.setattr(Block, "__init__", lambda *a: (blocks.append(1), start(*a))[1])
    study = {"steps": 1000, "seeds": 1, "epsilon": 0.01, "agents": [AGENT], "mdps": GARNETS}
    ucb.sweep(study, tmp_path)
    assert len(blocks) <= 8
    longer = ucb.sweep(study | {"steps": 2000}, tmp_path)
    assert sum(steps_taken) == 40 * 2000
    whole = ucb.simulate(AGENT, GARNETS, 2000)
    xr.testing.assert_equal(numbers(longer.squeeze(["agent", "gamma", "epsilon"])), numbers(whole))


@pytest.mark.slow
@pytest.mark.parametrize("score", [True, False])
def test_suboptimality_is_that_of_each_snapshots_policy(score):
    mdp = irregular_mdp()
    runs = ucb.simulate(AGENT, mdp, 10**4, 2, record=["suboptimality", "policy"], score=score)
    minus_values = np.apply_along_axis(lambda p: -policy_values(mdp, p), -1, runs["policy"].values)
    expected = (best_values(mdp) + minus_values) @ mdp.start
    assert len(np.unique(expected)) > 2
    np.testing.assert_allclose(runs["suboptimality"], expected, atol=1e-12)
    table = ucb.analysis.summary_table(runs)
    assert table["mean suboptimality"].item() == pytest.approx(expected[:, -1].mean(), abs=1e-12)


@warned
@pytest.mark.slow
def test_suboptimality_needs_no_dense_transition_matrix():
    """A ring on which action 1 has reward 1. In a short run, an agent meets only new states."""
    states, agent = 100_000, ucb.agents.OptimisticQ(bonus_scale=0.001)
    state, action = np.indices((states, 2)).reshape(2, -1)
    listed = ucb.mdp.build.Transitions(
        state, action, (state + 1) % states, state * 0 + 1.0, 1.0 * action
    )
    ring = ucb.MDP.from_transitions(listed, np.ones((states, 2), bool), 0.9)
    with pytest.raises(ucb.InputError, match='record="suboptimality"'):
        ucb.simulate(agent, ring, 10, engine="batch")
    runs = ucb.simulate(agent, ring, 10, record="suboptimality", score=False, snapshots=[1, 3])
    # After n steps it has tried action 0 in the first n states, and prefers action 1 there.
    np.testing.assert_allclose(runs["suboptimality"][0], 10 * 0.9 ** np.array([1, 3, 10]), 1e-9)


def test_suboptimality_is_on_the_scale_of_the_scored_rewards():
    P, R = RIVER.to_arrays()
    scaled = ucb.MDP.from_arrays(P, 100 * R, 0.9, RIVER.start)
    with pytest.warns(ucb.Notice, match="normalised to"):
        runs = ucb.simulate(AGENT, {"one": RIVER, "other": scaled}, 100, record="suboptimality")
    np.testing.assert_allclose(*runs["suboptimality"].values, 1e-12)


@warned
def test_an_agent_is_resolved_for_each_mdps_reward_scale():
    costs = dataclasses.replace(RIVER, rewards=RIVER.rewards - 1, name="costs")
    agent = ucb.agents.QLearning(initial_value=None)
    runs = ucb.simulate(agent, [RIVER, costs], 100, score=False)
    alone = ucb.simulate(agent, costs, 100, score=False)
    np.testing.assert_array_equal(runs["q_values"].sel(mdp="costs"), alone["q_values"])


@warned
def test_cells_of_one_shape_keep_their_own_until(tmp_path):
    entries = [{"name": "RMax", "m": 3, "until": "settled"}, {"name": "RMax", "m": [4, 5]}]
    study = {"steps": 10**6, "seeds": 1, "gamma": 0.9, "agents": entries, "mdps": GARNETS}
    ends = ucb.sweep(study, tmp_path)["stopped_at"].values
    assert (ends[0] < 10**6).any() and (ends[1:] == 10**6).all()


@warned
def test_a_suboptimality_of_exactly_epsilon_is_no_mistake():
    """The agent starts on the worse arm, whose suboptimality is 0.1/(1 - γ) = 0.25."""
    arms = ucb.MDP.from_arrays([[[1], [1]]], [[0.7, 0.8]], gamma=0.6)
    runs = ucb.simulate(AGENT, arms, 5, epsilon=[0.25, 0.25 - 1e-9])
    assert runs["mistakes"].isel(seed=0, step=-1).values.tolist() == [0, 5]
