"""Transitions are drawn with the MDP's probabilities."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import explores, irregular_mdp
from ucbms_jax.agents import QLearning


@explores
def test_transitions_and_starts_follow_the_mdp():
    mdp, agent = irregular_mdp(), QLearning(exploration=1.0)
    path, (P, R) = ucb.trace(agent, mdp, 100_000), mdp.to_arrays()
    index = tuple(path[name].values for name in ("state", "action", "next_state"))
    counts = np.zeros(P.shape)
    np.add.at(counts, index, 1)
    expected = P * counts.sum(-1, keepdims=True)
    assert (
        stats.chisquare(counts[mdp.allowed].ravel(), expected[mdp.allowed].ravel(), 8).pvalue > 0.01
    )
    np.testing.assert_array_equal(path["reward"], R[index])
    np.testing.assert_array_equal(path["state"][1:], path["next_state"][:-1].values)
    starts = ucb.simulate(agent, mdp, 1, 2000, record="visits")["visits"].sum(["seed", "action"])
    assert starts[2:].sum() == 0 and stats.binomtest(int(starts[0]), 2000).pvalue > 0.01


@given(
    st.lists(st.sampled_from([0, 1e-12, 1e-9, 0.1, 0.5, 1, 3]), min_size=1, max_size=9).filter(any)
)
def test_alias_tables_hold_the_exact_probabilities(weights):
    from ucbms_jax.engines.sampler import Sampler

    size, row = len(weights), np.array(weights) / sum(weights)
    mdp = ucb.MDP.from_arrays(np.tile(row, (size, 1, 1)), np.zeros(size), 0.9)
    thresholds, outcomes, *_ = (table[0, 0, 0] for table in Sampler.of(ucb.MDP.stack([mdp])))
    width, mass = 2**64 // len(thresholds), [0] * size
    for column, (threshold, (first, second)) in enumerate(zip(thresholds, outcomes, strict=True)):
        mass[first] += int(threshold) - column * width
        mass[second] += (column + 1) * width - int(threshold)
    np.testing.assert_allclose([m / 2**64 for m in mass], row, rtol=1e-6, atol=0)
    np.testing.assert_allclose([m / 2**64 for m in mass], row, rtol=0, atol=1e-15)
