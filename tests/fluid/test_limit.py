"""The fluid limit against closed forms, an independent calculation's values, and `leap`."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import slow, warned
from ucbms_jax import mdps
from ucbms_jax.agents import RMax
from ucbms_jax.agents import UCBMultiStage as MultiStage
from ucbms_jax.agents import UCBMultiStageAdvantage as Advantage
from ucbms_jax.cli import main

IOTA, GAMMAS = math.log(2 / 0.05), (0.7, 0.9, 0.99, 0.999)
# From a separate implementation in numba, at the four discounts.
INDEPENDENT = {
    (Advantage, "hard", 1e-20): (6.87e40, 9.25e44, 6.77e52, 7.69e56),
    (Advantage, "hard", 1e-60): (2.46e120, 6.05e121, 5.79e124, 5.77e127),
    (MultiStage, "hard", 1e-60): (2.28e128, 1.49e130, 1.42e134, 1.47e138),
    (Advantage, "bandit", 1e-60): (1.10e96, 4.58e99, 3.38e106, 1.77e113),
    (MultiStage, "bandit", 1e-60): (1.01e130, 3.61e132, 4.35e137, 4.63e142),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind, family, epsilon", INDEPENDENT)
def test_the_values_of_an_independent_calculation(kind, family, epsilon):
    found = [ucb.fluid_limit(kind(epsilon=epsilon), family, gamma).mistakes for gamma in GAMMAS]
    assert found == pytest.approx(INDEPENDENT[kind, family, epsilon], rel=0.01)


@pytest.mark.parametrize("gamma, epsilon", [(0.9, 1e-60), (0.7, 1e-80), slow(0.99, 1e-80)])
def test_advantage_reaches_the_rate_of_its_theorem(gamma, epsilon):
    found = ucb.fluid_limit(Advantage(epsilon=epsilon), "hard", gamma)
    closed_form = (3 - gamma) * IOTA / (128 * epsilon**2 * (1 - gamma) ** 3)
    assert found.mistakes == pytest.approx(closed_form, rel=0.01)
    assert found.scaled == pytest.approx((3 - gamma) / 128, rel=0.01)
    assert abs(found.mistakes - closed_form) < 2 * found.error < 0.01 * closed_form
    assert found.decided_by == "reference variance" and "not a simulation" in repr(found)


def test_for_gamma_below_two_thirds_the_good_and_bad_states_have_no_mistakes():
    """Suboptimality there is at most 2γ²ε/(1-γ²/4), and they take γ/(1-γ) steps."""
    found = ucb.fluid_limit(Advantage(epsilon=1e-60), "hard", 0.6)
    assert found.scaled == pytest.approx((3 - 2 * 0.6) / 128, rel=0.01)


def test_on_the_bandit_the_count_is_the_cube_of_the_horizon_over_the_squared_gap():
    found = ucb.fluid_limit(MultiStage(epsilon=1e-60), "bandit", 0.9)
    gap = 1.01 * 1e-60 * (1 - 0.9)
    assert found.mistakes == pytest.approx(4 * IOTA * found.agent.horizon**3 / gap**2, rel=0.01)
    assert found.decided_by == "type-II bonus"


@pytest.mark.slow
@warned
@pytest.mark.parametrize(
    "agent, family, gamma, seeds, term, tolerance",
    [
        (MultiStage(epsilon=0.01), "hard", 0.7, 2, "type-II bonus", 1e-4),
        (MultiStage(epsilon=0.01), "river_swim", 0.7, 2, "type-II bonus", 1e-4),
        # The suboptimal action's first targets equal its Q, and rounding must not lower it.
        (Advantage(epsilon=0.01), "rare_trap", 0.5, 2, "type-II bonus", 1e-2),
        (Advantage(epsilon=2e-9), "bandit", 0.3, 1, "reference bias", 3e-3),
        # The standard deviation of runs is 10% here, so this is four standard errors.
        (
            Advantage(epsilon=1e-8, horizon=3, union_bound=True),
            "hard",
            0.7,
            200,
            "reference variance",
            0.03,
        ),
    ],
)
def test_it_agrees_with_leap_whichever_term_dominates(agent, family, gamma, seeds, term, tolerance):
    found = ucb.fluid_limit(agent, family, gamma)
    mdp = ucb.catalogue.make_mdp(family, {}, gamma, agent.epsilon)
    runs = ucb.simulate(agent, mdp, 1e36, seeds, until="settled")
    assert found.mistakes == pytest.approx(runs["mistakes"][:, -1].mean().item(), rel=tolerance)
    assert found.decided_by == term


@pytest.mark.parametrize("epsilon", [1e-20, 1e-40])
def test_the_error_estimate_covers_the_change_to_finer_blocks(epsilon):
    count = partial(ucb.fluid_limit, Advantage(epsilon=epsilon), "hard", 0.9)
    found, finer = count(), count(resolution=10)
    assert 0 < abs(found.mistakes - finer.mistakes) < found.error


def two_arms(gamma, epsilon):
    return [[[1], [1]]], [[0.5 - 1.01 * epsilon * (1 - gamma), 0.5]]


def test_a_family_may_be_lists_an_mdp_or_a_built_in_function():
    def count(family, epsilon):
        return ucb.fluid_limit(MultiStage(epsilon=epsilon), family, 0.9).mistakes

    assert count(two_arms, 1e-60) == count(mdps.bandit, 1e-60) == count("bandit", 1e-60)
    assert count(lambda g, e: mdps.bandit(g, e), 1e-60) == count("bandit", 1e-60)
    in_floats = count(lambda g, e: mdps.bandit(float(g), float(e)), 0.01)
    assert in_floats == pytest.approx(count("bandit", 0.01), rel=1e-9)
    assert count(lambda g, e: ([[[1], [1]]], [[Fraction(1, 2) - e / 100, 0.5]]), 1e-60) == 0


def with_numpy(gamma, epsilon):
    gap = np.exp(np.log(1.01 * epsilon * (1 - gamma)))  # which rejects fractions
    return np.ones((1, 2, 1)), np.array([[0.5 - gap, 0.5]])


@pytest.mark.parametrize(
    "family",
    [
        lambda epsilon, gamma: two_arms(gamma, epsilon),
        lambda size=1, *, gamma, epsilon: two_arms(gamma, epsilon),
        lambda gamma, eps=0.3: two_arms(gamma, eps),
        lambda g, x=0.3: two_arms(g, x),
        lambda *both: two_arms(*both),
        lambda gamma, epsilon: ucb.MDP.from_arrays(*two_arms(gamma, epsilon), gamma),
        lambda gamma, epsilon: ([[[0], [1], [1]]], [[1, *two_arms(gamma, epsilon)[1][0]]]),
        with_numpy,
    ],
)
def test_a_sweeps_function_serves_and_so_does_one_of_two_positions(family):
    agent = MultiStage(epsilon=0.01, max_visits=10**16)
    found, wanted = (ucb.fluid_limit(agent, one, 0.9) for one in (family, "bandit"))
    assert found.mistakes == pytest.approx(wanted.mistakes, rel=1e-6)


def test_an_option_in_second_place_is_not_given_epsilon():
    def family(gamma, gap=0.02):
        return two_arms(gamma, gap)

    agent = MultiStage(epsilon=0.01)
    wanted = ucb.fluid_limit(agent, partial(mdps.bandit, epsilon=0.02), 0.9).mistakes
    assert ucb.fluid_limit(agent, family, 0.9).mistakes == wanted
    assert wanted < ucb.fluid_limit(agent, "bandit", 0.9).mistakes / 3


def test_a_suboptimal_action_still_greedy_at_n0_makes_infinitely_many_mistakes():
    found = ucb.fluid_limit(MultiStage(epsilon=0.01, max_visits=1000), "bandit", 0.9)
    assert (found.mistakes, found.decided_by) == (math.inf, "N0")
    assert repr(found).startswith("Infinitely many mistakes") and "not a simulation" in repr(found)


class Eager(MultiStage):
    def close(self, *arguments):
        return super().close(*arguments)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"agent": RMax()}, "needs a UCBMultiStage or UCBMultiStageAdvantage agent, not RMax"),
        ({"agent": Eager()}, "Eager overrides close"),
        ({"agent": Advantage(bonus_scale=0.5)}, "with a reduced bonus, noise determines"),
        ({"agent": MultiStage(log_term=0.1)}, "needs log_term of at least 3.6"),
        ({"agent": MultiStage(epsilon=1e-81)}, "down to 1e-80"),
        ({"family": "combination_lock"}, "several recurrent classes"),
        ({"family": "six_arms"}, "takes up to 256; this MDP has 279,936"),
        ({"family": partial(mdps.hard, copies=5)}, "up to 16 states, not 20"),
        ({"family": mdps.hard()}, "pass lambda gamma, epsilon: mdp"),
        ({"family": lambda g, e: mdps.river_swim(0.5)}, "gamma = 0.5, and not 0.9"),
        ({"family": lambda g, e: ([[[0.5], [1]]], [[0, 1]])}, "state 0, action 0 sum to 0.5"),
        ({"family": lambda g, e: ([[[1], [1]]], [[0, 2]])}, r"must lie in \[0, 1\], and one is 2"),
        ({"family": lambda g, e: None}, r"must return \(P, R\)"),
        ({"family": lambda g, e: [np.array(t, float) for t in two_arms(g, e)]}, "cannot tell"),
        ({"family": lambda g, e: mdps.hard(float(g), float(e))}, "cannot tell"),
        ({"family": with_numpy}, "cannot tell"),
        ({"family": lambda gamma: 1 / 0}, r"<lambda>\(gamma=0.9\) failed: .*ZeroDivisionError"),
        ({"gamma": 1 - 1e-7}, "events, and its limit is 2e9"),
    ],
)
def test_unsupported_input_is_rejected_before_any_work(changes, message, monkeypatch):
    monkeypatch.delattr("ucbms_jax.fluid.limit.advance")
    with pytest.raises(ucb.InputError, match=message):
        ucb.fluid_limit(
            **{"agent": MultiStage(epsilon=1e-30), "family": "hard", "gamma": 0.9} | changes
        )


def test_the_command_labels_its_counts(capsys):
    main(["fluid-limit", "UCBMultiStageAdvantage", "hard:copies=1", "--gamma", "0.7", "0.9"])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].endswith("a calculation without noise, not a simulation.")
    counts = [float(line.split()[2]) for line in lines[3:5]]
    assert counts == pytest.approx(INDEPENDENT[Advantage, "hard", 1e-60][:2], rel=0.01)
    with pytest.raises(SystemExit, match="2"):
        main(["fluid-limit", "UCBMultiStage", "hard:epsilon=0.1"])
    assert "give it as --epsilon" in capsys.readouterr().err


def test_the_variance_of_a_random_reward_enters_the_bonus():
    """Two coins. The worse is dropped once √(8σ²ι/n) is down to its gap, with σ² = 1/4."""
    gap = 1e-10
    P = np.array([[0.5 + gap, 0.5 - gap], [0.5, 0.5]])[None, :, None]
    coins = ucb.MDP.from_arrays(P, np.zeros_like(P) + np.arange(2), 0.3)
    found = ucb.fluid_limit(Advantage(epsilon=gap, horizon=3), lambda *_: coins, 0.3)
    assert found.mistakes == pytest.approx(2 * IOTA / gap**2, rel=0.05)


def shifted_coins(shift, half=0.5):
    fair, worse = [half, half], [half + shift, half - shift]
    return [[worse, fair], [fair, fair]], [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    "family",
    [
        lambda g, e: shifted_coins(math.sqrt(e)),
        lambda g, e: shifted_coins((e * (1 - g)) ** 0.5),
        lambda g, e: shifted_coins(1e-20),
        # One gap is exact, and a larger one is lost.
        lambda g, e: ([[[1], [1], [1]]], [[0.5 - e / 100, 0.5 - math.sqrt(g * e), 0.5]]),
    ],
)
def test_a_gap_that_a_float_has_rounded_away_is_an_error(family):
    with pytest.raises(
        ucb.InputError, match=r"cannot tell.*make every entry a fractions\.Fraction"
    ):
        ucb.fluid_limit(Advantage(epsilon=1e-40), family, 0.9)


def test_fractions_keep_a_gap_that_comes_from_a_root():
    def count(family):
        return ucb.fluid_limit(Advantage(epsilon=1e-40), family, 0.9).mistakes

    wanted = count(lambda g, e: shifted_coins(e * 10**20))
    assert count(
        lambda g, e: shifted_coins(Fraction(math.sqrt(e)), Fraction(1, 2))
    ) == pytest.approx(wanted)
    assert wanted > 1e40
