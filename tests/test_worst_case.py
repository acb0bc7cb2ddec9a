"""The three hard families, and the search for a worst case."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ucbms_jax as ucb
from ucbms_jax import agents, mdps
from ucbms_jax.cli import main
from ucbms_jax.search.evolution import Candidates
from ucbms_jax.studies.tuning import GridSearch

AGENT = agents.UCBMultiStage(epsilon=0.05)
ON_THE_BANDIT = 4.11e9  # at γ = 0.8


def loss_of_first_actions(mdp):
    return ucb.solve(mdp).values - ucb.evaluate(mdp, [0] * mdp.num_states)


@pytest.mark.parametrize("gamma, epsilon", [(0.5, 0.1), (0.9, 0.05), (0.999, 1e-4)])
def test_the_families_have_their_closed_forms(gamma, epsilon):
    bandit = mdps.bandit(gamma, epsilon)
    assert ucb.solve(bandit).values == pytest.approx([0.5 / (1 - gamma)])
    assert loss_of_first_actions(bandit) == pytest.approx([1.01 * epsilon], rel=1e-5)

    every_other_step = 1 / (1 - gamma**2)
    choice = mdps.safe_or_risky(gamma, epsilon, copies=3, actions=3)
    best = ucb.solve(choice)
    assert best.values[:3] == pytest.approx([(0.5 + 2 * epsilon) * every_other_step] * 3)
    assert best.values[0] - best.q_values[0] == pytest.approx([epsilon, 2 * epsilon, 0], abs=1e-9)
    assert set(choice.rewards[:3, 1:][choice.probabilities[:3, 1:] > 0]) == {0, 1}
    assert choice.to_arrays()[0][3:, :, :3] == pytest.approx(1 / 3)

    trap = mdps.trapdoor(gamma, epsilon)
    assert ucb.solve(trap).values[0] == pytest.approx(1 / (1 - gamma))
    assert loss_of_first_actions(trap)[0] == pytest.approx(10 * epsilon * gamma * every_other_step)


def test_a_seed_can_make_any_action_the_best():
    assert set(ucb.solve(mdps.safe_or_risky(copies=30, actions=3, seed=0)).policy[:30]) == {0, 1, 2}


@pytest.mark.parametrize(
    "family, epsilon", [(mdps.bandit, 5), (mdps.safe_or_risky, 0.3), (mdps.trapdoor, 0.2)]
)
def test_an_epsilon_that_would_leave_the_unit_interval_is_refused(family, epsilon):
    with pytest.raises(ucb.InputError, match="needs epsilon at most"):
        family(0.9, epsilon)


def test_a_loss_that_scoring_cannot_tell_from_epsilon_gets_a_notice():
    with pytest.warns(ucb.Notice, match="too coarse"):
        ucb.simulate(agents.RMax(epsilon=2e-10, m=3), mdps.bandit(0.5, 2e-10), 10)


@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.9, 0.999]))
def test_candidates_have_one_shape_and_reach_gaps_that_only_just_matter(seed, gamma):
    space = Candidates(2, 2, gamma, 0.05)
    point = np.random.default_rng(seed).random(space.dimensions)
    mdp = space.mdp_at(point)
    assert mdp.successors.shape == (2, 2, 2) and mdp.reward_map == (0, 1)
    point[:8], point[-3:] = 0.5, [0.5, 0.5, 0]  # even chances and pay, and the least loss
    mdp = space.mdp_at(point)
    values = ucb.evaluate(mdp, [[0, 0], [0, 1], [1, 0], [1, 1]])[:, 0]
    assert np.ptp(values) == pytest.approx(1.001 * 0.05, rel=1e-6)


def test_the_search_matches_the_bandit_and_judges_on_fresh_seeds(compilations, tmp_path, capsys):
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
    further = ucb.worst_case(AGENT, 0.9, seed=1, budget=32, seeds=2, start_from=found)
    assert further.mistakes > 2.16e11 / 2 and not set(further.runs["seed"].values) & set(seeds)
    assert not compilations


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"agent": agents.RMax}, "expected an agent"),
        ({"states": 17}, "states must be at most 16"),
        ({"actions": 1}, "actions must be at least 2"),
        ({"budget": 0}, "budget must be at least 1"),
        ({"agent": agents.RMax(epsilon=11)}, "no policy can lose more than"),
    ],
)
def test_a_search_that_cannot_work_is_refused(changes, message):
    with pytest.raises(ucb.InputError, match=message):
        ucb.worst_case(**{"agent": AGENT, "gamma": 0.9} | changes)


@pytest.mark.parametrize("best, edges", [((2, 6), []), ((0, 3), ["a"])])
def test_tuning_spends_its_budget_and_knows_an_optimum_at_an_edge(best, edges):
    search = GridSearch("A", {"a": list(range(8)), "b": list(range(8)), "fixed": 1}, budget=30)
    while points := search.next_points():
        search.costs |= {point: np.hypot(*np.subtract(point, best)) for point in points}
    assert (len(search.costs), search.ranked()[0], search.edges(best)) == (30, best, edges)
    assert search.entry(best) == {"name": "A", "a": best[0], "b": best[1], "fixed": 1}
