"""The built-in MDPs have their published values and closed forms."""

import numpy as np
import pytest

import ucbms_jax as ucb
from ucbms_jax import agents, mdps


def test_published_values():
    river = ucb.solve(mdps.river_swim(0.95))
    wanted = [6137.9, 7214.8, 8839.5, 10931.8, 13547.1, 16795.6]
    np.testing.assert_allclose(river.values * 10_000, wanted, atol=0.06)
    assert river.policy.all() and mdps.river_swim().start.tolist() == [0, 0.5, 0.5, 0, 0, 0]
    arms = ucb.solve(mdps.six_arms(0.95))
    np.testing.assert_allclose(
        arms.values * 6000, [19159.7, *[18201.7] * 4, 33200, 120000], atol=0.06
    )
    for copies in (1, 3):
        hard = ucb.solve(mdps.hard(gamma=0.9, epsilon=0.1, copies=copies, actions=3, seed=1))
        wanted = [1.675862, 3.724138, 5.837931, 0.837931] * copies
        np.testing.assert_allclose(hard.values, wanted, atol=1e-6)


@pytest.mark.slow
def test_closed_forms():
    def values(mdp):
        return ucb.solve(mdp).values

    np.testing.assert_allclose(
        values(mdps.combination_lock(5, seed=3)), 10 * 0.9 ** np.arange(5, -1, -1)
    )
    assert values(mdps.deep_sea(4, seed=1))[0] == pytest.approx(0.9**3 / (1 - 0.9**4))
    assert values(mdps.gridworld(2, 3, slip=0))[0] == pytest.approx(0.9**3 / (1 - 0.9**4))
    assert values(mdps.n_chain(5, slip=0))[0] == pytest.approx(10 * 0.9**4)
    np.testing.assert_allclose(mdps.n_chain().mean_rewards[[0, 4]], [[0.04, 0.16], [0.84, 0.36]])
    np.testing.assert_allclose(
        mdps.gridworld(3, 3).to_arrays()[0][4, 0, [1, 3, 5]], [0.9, 0.05, 0.05]
    )


def test_garnet_successors_are_distinct_and_uniform():
    from scipy import stats

    mdp = mdps.garnet(10, 300, 3)
    assert (np.diff(mdp.successors) > 0).all() and np.ptp(mdp.mean_rewards, axis=1).max() < 1e-12
    assert stats.chisquare(np.bincount(mdp.successors.ravel())).pvalue > 0.01


def suboptimality_of_action_0(mdp):
    return ucb.solve(mdp).values - ucb.evaluate(mdp, [0] * mdp.num_states)


@pytest.mark.parametrize("gamma, epsilon", [(0.5, 0.1), (0.9, 0.05), (0.999, 1e-4)])
def test_the_families_have_their_closed_forms(gamma, epsilon):
    bandit = mdps.bandit(gamma, epsilon)
    assert ucb.solve(bandit).values == pytest.approx([0.5 / (1 - gamma)])
    assert suboptimality_of_action_0(bandit) == pytest.approx([1.01 * epsilon], rel=1e-5)

    every_other_step = 1 / (1 - gamma**2)
    choice = mdps.safe_or_risky(gamma, epsilon, copies=3, actions=3)
    best = ucb.solve(choice)
    assert best.values[:3] == pytest.approx([(0.5 + 2 * epsilon) * every_other_step] * 3)
    assert best.values[0] - best.q_values[0] == pytest.approx([epsilon, 2 * epsilon, 0], abs=1e-9)
    assert set(choice.rewards[:3, 1:][choice.probabilities[:3, 1:] > 0]) == {0, 1}
    assert choice.to_arrays()[0][3:, :, :3] == pytest.approx(1 / 3)

    trap = mdps.trapdoor(gamma, epsilon)
    assert ucb.solve(trap).values[0] == pytest.approx(1 / (1 - gamma))
    assert suboptimality_of_action_0(trap)[0] == pytest.approx(
        10 * epsilon * gamma * every_other_step
    )

    epsilon = min(epsilon, 0.08)
    rare, trap = 1.05 * epsilon * (1 - gamma) / gamma, mdps.rare_trap(gamma, epsilon)
    best = ucb.solve(trap)
    assert best.policy.tolist() == [1, 0] and best.values == pytest.approx(1 / (1 - gamma), 1e-3)
    in_the_trap = gamma * rare / ((1 - gamma) * (1 + gamma * rare))  # discounted visits
    assert (best.values - ucb.evaluate(trap, [1, 1]))[0] == pytest.approx(in_the_trap, 1e-3)


def test_a_seed_can_make_any_action_optimal():
    assert set(ucb.solve(mdps.safe_or_risky(copies=30, actions=3, seed=0)).policy[:30]) == {0, 1, 2}


@pytest.mark.parametrize(
    "family, epsilon",
    [(mdps.bandit, 5), (mdps.safe_or_risky, 0.3), (mdps.trapdoor, 0.2), (mdps.rare_trap, 0.5)],
)
def test_an_epsilon_that_would_leave_the_unit_interval_is_rejected(family, epsilon):
    with pytest.raises(ucb.InputError, match="needs epsilon at most"):
        family(0.9, epsilon)


@pytest.mark.slow
def test_a_suboptimality_within_rounding_of_epsilon_gets_a_warning():
    with pytest.warns(ucb.Notice, match="too coarse"):
        ucb.simulate(agents.RMax(epsilon=2e-10, m=3), mdps.bandit(0.5, 2e-10), 10)
