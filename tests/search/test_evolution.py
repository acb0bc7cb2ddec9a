"""The search for a worst case."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ucbms_jax as ucb
from ucbms_jax import agents
from ucbms_jax.cli import main
from ucbms_jax.search.evolution import Candidates

AGENT = agents.UCBMultiStage(epsilon=0.05)
ON_THE_BANDIT = 4.11e9  # at γ = 0.8


@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.9, 0.999]))
def test_candidates_share_a_shape_and_reach_suboptimality_just_over_epsilon(seed, gamma):
    space = Candidates(2, 2, gamma, 0.05)
    point = np.random.default_rng(seed).random(space.dimensions)
    mdp = space.mdp_at(point)
    assert mdp.successors.shape == (2, 2, 2) and mdp.reward_map == (0, 1)
    point[:8], point[-4:] = 0.5, [0.5, 0.5, 0, 0]  # uniform MDP, least suboptimality
    mdp = space.mdp_at(point)
    values = ucb.evaluate(mdp, [[0, 0], [0, 1], [1, 0], [1, 1]])[:, 0]
    assert np.ptp(values) == pytest.approx(1.001 * 0.05, rel=1e-6)


@pytest.mark.slow
def test_the_search_matches_the_bandit_and_evaluates_on_fresh_seeds(compilations, tmp_path, capsys):
    found = ucb.worst_case(AGENT, 0.8, budget=70, seeds=2)
    assert found.mistakes > ON_THE_BANDIT / 2 and len(found.history) == 64
    assert "lower bound on the worst case" in repr(found)
    seeds = found.runs["seed"].values.tolist()
    again = ucb.simulate(AGENT, found.mdp, 1e36, seeds, until="settled")["mistakes"]
    assert again[:, -1].mean() == found.mistakes

    compilations.clear()
    line = f"worst-case UCBMultiStage --gamma 0.8 --budget 70 --seeds 2 --out {tmp_path}"
    (tmp_path / "mdp.csv").write_text("mine")
    main(line.split())
    assert ucb.MDP.load(tmp_path / "mdp.npz").fingerprint() == found.mdp.fingerprint()
    assert (tmp_path / "mdp.1.csv").read_text() == "mine"
    assert repr(found) in capsys.readouterr().out
    # As in earlier releases, whose points had one coordinate fewer.
    found = dataclasses.replace(found, leaders=found.leaders[:, :-1])
    further = ucb.worst_case(AGENT, 0.9, seed=1, budget=32, seeds=2, start_from=found)
    assert further.mistakes > 2.16e11 / 2 and not set(further.runs["seed"].values) & set(seeds)
    assert not compilations


@pytest.mark.slow
def test_the_search_finds_a_suboptimal_action_that_ucrl_first_tries_late():
    agent = agents.UCRLGamma(epsilon=0.05)
    by_hand = ucb.simulate(agent, ucb.mdps.rare_trap(0.9, 0.05), 1e24, 2, until="settled")
    assert by_hand["mistakes"][:, -1].values == pytest.approx(1.47e10, rel=0.02)
    assert ucb.worst_case(agent, 0.9, budget=512, seeds=2).mistakes > 1.47e10 / 2


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"agent": agents.RMax}, "expected an agent"),
        ({"states": 17}, "states must be at most 16"),
        ({"actions": 1}, "actions must be at least 2"),
        ({"budget": 0}, "budget must be at least 1"),
        ({"agent": agents.RMax(epsilon=11)}, "suboptimality is at most"),
    ],
)
def test_an_impossible_search_is_rejected(changes, message):
    with pytest.raises(ucb.InputError, match=message):
        ucb.worst_case(**{"agent": AGENT, "gamma": 0.9} | changes)
