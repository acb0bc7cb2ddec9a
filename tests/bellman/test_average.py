"""`solve_average` against a linear program, enumeration and a published table."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import ucbms_jax as ucb
from ucbms_jax.bellman import average
from ucbms_jax.cli import main


def as_mdp(P, R, **options):
    return ucb.MDP.from_arrays(P, R, 0.9, layout="SAS'", **options)


def sparse_tables(seed, states=4, actions=3):
    """Random P and R that are often periodic or multichain, and have ties."""
    generator = np.random.default_rng(seed)
    ends = np.eye(states)[generator.integers(states, size=(2, states, actions))]
    weight = generator.choice([1, 1, 0.5, 0.25], (states, actions, 1))
    P = weight * ends[0] + (1 - weight) * ends[1]
    P[-1] = np.eye(states)[-1] if seed % 2 else P[-1]
    return P, generator.integers(-2, 3, (states, actions)).astype(float)


def gain_by_linear_program(P, R):
    """Minimise Σg over g ≥ Pg and g + h ≥ r + Ph (Puterman, 1994, section 9.3)."""
    states = len(P)
    here = np.repeat(np.eye(states), P.shape[1], axis=0)
    moves = P.reshape(-1, states) - here
    rows, limits = np.block([[moves, 0 * here], [-here, moves]]), np.r_[0 * R.ravel(), -R.ravel()]
    costs = np.r_[np.ones(states), np.zeros(states)]
    return optimize.linprog(costs, rows, limits, bounds=(None, None)).x[:states]


def gain_and_bias(P, R, policy):
    chain, rewards = (table[np.arange(len(P)), list(policy)] for table in (P, R))
    limit = (np.eye(len(P)) + chain) / 2
    for _ in range(30):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    gain = limit @ rewards
    return gain, np.linalg.solve(np.eye(len(P)) - chain + limit, rewards - gain)


@given(st.integers(0, 10**6))
@settings(max_examples=60)
def test_gain_matches_the_linear_program_and_bias_matches_enumeration(seed):
    P, R = sparse_tables(seed)
    best = ucb.solve_average(as_mdp(P, R))
    np.testing.assert_allclose(best.gain, gain_by_linear_program(P, R), atol=1e-8)
    each = (gain_and_bias(P, R, policy) for policy in itertools.product(range(3), repeat=4))
    biases = [bias for gain, bias in each if np.allclose(gain, best.gain)]
    np.testing.assert_allclose(best.bias, np.max(biases, axis=0), atol=1e-8)
    np.testing.assert_allclose(gain_and_bias(P, R, best.policy), best[:2], atol=1e-8)


def test_a_stack_is_solved_as_its_members_are():
    members = [as_mdp(P, R * 10.0**seed) for seed in range(6) for P, R in [sparse_tables(seed)]]
    together = ucb.solve_average(members)
    for row, member in enumerate(members):
        for part, alone in zip(together, ucb.solve_average(member), strict=True):
            np.testing.assert_allclose(part[row], alone, atol=1e-12 * 10**row)


@pytest.mark.parametrize(
    "states, span, variance",
    list(
        zip(
            (6, 12, 20, 40, 70, 100),
            (6.3, 14.9, 26.3, 54.9, 97.7, 140.6),
            (0.6322, *[0.6327] * 5),
            strict=True,
        )
    ),
)
def test_talebi_and_maillards_table_for_ergodic_river_swim(states, span, variance):
    P, R = np.zeros((states, 2, states)), np.zeros((states, 2))
    for s in range(states):
        left, right = max(s - 1, 0), min(s + 1, states - 1)
        onward = {0: (0, 0.4, 0.6), states - 1: (0.4, 0.6, 0)}.get(s, (0.05, 0.6, 0.35))
        np.add.at(P[s, 0], [left, right], [0.95, 0.05])
        np.add.at(P[s, 1], [left, s, right], onward)
    R[0, 0], R[-1, 1] = 0.05, 1
    best = ucb.solve_average(as_mdp(P, R))
    assert best.gain == pytest.approx(0.4286, abs=5e-5) and best.policy.all()
    assert np.ptp(best.bias) == pytest.approx(span, abs=0.05)
    assert (P @ best.bias**2 - (P @ best.bias) ** 2).max() == pytest.approx(variance, abs=5e-5)


@pytest.mark.parametrize("rare", [1e-6, 1e-15])
def test_a_rare_drop_in_gain_outweighs_any_transient_reward(rare):
    P = [[[1 - rare, rare], [1, 0]], [[0, 1], [0, 1]]]
    best = ucb.solve_average(as_mdp(P, [[1, 0.5], [0, 0]]))
    assert best.gain.tolist() == [0.5, 0] and best.policy[0] == 1
    rise = ucb.solve_average(as_mdp(P, [[0, 0.5], [1, 1]]))
    assert rise.gain.tolist() == [1, 1] and rise.bias[0] == pytest.approx(-1 / rare)


def test_unavailable_actions_and_limits():
    mdp = as_mdp([[[1], [1], [1]]], [[9, -3, -3]], allowed=[[False, True, True]])
    assert [part.tolist() for part in ucb.solve_average(mdp)] == [[-3], [0], [1]]
    with pytest.raises(ucb.InputError, match="use solve_average"):
        ucb.mdps.river_swim(gamma=1)


def test_the_command_needs_no_discount(tmp_path, capsys):
    ucb.mdps.deep_sea(4).save(tmp_path / "sea.csv")
    main(["solve", str(tmp_path / "sea.csv"), "--average", "--json"])
    assert json.loads(capsys.readouterr().out)["gain"]["0"] == pytest.approx(1 / 4)
    main(["solve", "river_swim", "--average"])
    assert capsys.readouterr().out.split("\n")[2].split() == ["state", "gain", "bias", "action"]


@given(st.integers(0, 10**6), st.sampled_from([1e9, 1e12, 1e30]))
def test_huge_rewards_that_no_good_policy_meets_change_nothing(seed, huge):
    """Action 3 has a penalty, action 4 leads to a trap, and nothing leads to the jackpot."""
    small, rewards = sparse_tables(seed)
    P, R = np.zeros((6, 5, 6)), np.full((6, 5), -huge)
    P[:4, :3, :4], P[:4, 3, :4], R[:4, :3] = small, small[:, 0], rewards / 10
    P[:5, 4, 4] = P[4, :, 4] = P[5, :, 5 * (seed % 2)] = R[:4, 4] = 1
    R[5] = huge
    best = ucb.solve_average(as_mdp(P, R))
    np.testing.assert_allclose(
        best.gain[:4], gain_by_linear_program(small, rewards / 10), atol=1e-8
    )
    unpenalised = ucb.solve_average(as_mdp(small, rewards / 10))
    np.testing.assert_allclose(best.bias[:4], unpenalised.bias, atol=1e-8)


def test_a_tie_goes_to_the_sooner_reward_and_then_to_the_lowest_index():
    P, R = np.zeros((3, 3, 3)), np.zeros((3, 3))
    P[0, 0, 1] = P[0, 1:, 2] = P[1:, :, 2] = 1
    R[0, 1:] = R[1] = 1  # action 0 collects the prize one step later
    best = ucb.solve_average(as_mdp(P, R))
    assert (best.bias.tolist(), best.policy.tolist()) == ([1, 1, 0], [1, 0, 0])


def test_a_policy_that_fails_the_optimality_equations_is_never_returned(monkeypatch):
    """As if rounding had ended policy iteration at a poor policy."""
    monkeypatch.setattr(average, "_policy_iteration", lambda _, policy, *rest: 0 * policy)
    with pytest.raises(ucb.InputError, match="cannot be found in float64"):
        ucb.solve_average(ucb.mdps.river_swim())


def test_a_long_river_has_the_gain_of_its_stationary_distribution():
    """Its last states are those of any long river, and the rest are hardly ever visited."""
    short, long = (ucb.solve_average(ucb.mdps.river_swim(states=n)) for n in (40, 5000))
    assert long.policy.all()
    np.testing.assert_allclose(long.gain, short.gain[0], rtol=1e-9)


@pytest.mark.parametrize("states", [4097, pytest.param(100_000, marks=pytest.mark.slow)])
def test_a_large_garnet_agrees_with_relative_value_iteration(states):
    mdp = ucb.mdps.garnet(states, 2, 3)
    best, values = ucb.solve_average(mdp), np.zeros(states)
    for _ in range(150):
        q = mdp.mean_rewards + (mdp.probabilities * values[mdp.successors]).sum(axis=-1)
        gain, values = q.max(axis=1) - values, q.max(axis=1) - q[0].max()
    np.testing.assert_allclose(best.gain, gain, atol=1e-9)
    np.testing.assert_allclose(best.bias - best.bias[0], values, atol=1e-8)


def test_near_ties_on_a_large_grid_do_not_prolong_policy_iteration(monkeypatch):
    """Odoni's bounds hold the gain: it lies between the least and the greatest of Th - h."""
    rounds, choices = [], average._Model.choices
    monkeypatch.setattr(average._Model, "choices", lambda *a: rounds.append(0) or choices(*a))
    mdp = ucb.mdps.gridworld(70, 70)
    best = ucb.solve_average(mdp)
    q = mdp.mean_rewards + (mdp.probabilities * best.bias[mdp.successors]).sum(axis=-1)
    for backed_up in q.max(axis=1), q[np.arange(len(q)), best.policy]:
        np.testing.assert_allclose(backed_up - best.bias, best.gain, rtol=1e-8)
    assert len(rounds) < 15
