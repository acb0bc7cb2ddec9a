from fractions import Fraction

import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from quantecon.markov import DiscreteDP

import ucbms_jax as ucb
from tests.helpers import irregular_mdp
from tests.references.values import best_values, policy_values
from ucbms_jax import mdps
from ucbms_jax.bellman import sparse

GAMMAS = st.sampled_from([0.1, 0.9, 0.99, 0.9999])


@given(st.integers(0, 10**6), GAMMAS)
def test_agrees_with_quantecon(seed, gamma):
    mdp = mdps.garnet(20, 3, 4, gamma, seed)
    wanted = DiscreteDP(mdp.mean_rewards, mdp.to_arrays()[0], gamma).solve("policy_iteration")
    for values, _, policy in ucb.solve(mdp), sparse.solve(mdp):
        np.testing.assert_allclose(values, wanted.v, rtol=1e-9)
        np.testing.assert_array_equal(policy, wanted.sigma)


@given(st.integers(0, 10**6), GAMMAS)
def test_agrees_with_enumeration_of_allowed_policies(seed, gamma):
    mdp = irregular_mdp(seed, gamma)
    best = ucb.solve(mdp)
    np.testing.assert_allclose(best.values, best_values(mdp), rtol=1e-9)
    assert (
        mdp.allowed[range(4), best.policy].all() and (best.q_values[~mdp.allowed] == -np.inf).all()
    )


def test_is_exact_near_gamma_one_without_x64():
    assert not jax.config.jax_enable_x64
    g, p, q = Fraction(0.9999), Fraction(1, 1024), Fraction(1, 4096)
    mdp = ucb.MDP.from_arrays(np.array([[[1 - p, p]], [[q, 1 - q]]], float), [1, 0], gamma=0.9999)
    exact = (1 - g * (1 - q)) / ((1 - g) * (1 - g * (1 - p - q)))
    assert ucb.solve(mdp).values[0] == pytest.approx(float(exact), rel=1e-11)
    one = ucb.MDP.from_arrays([[[1]]], [[1]], gamma=0.9999)
    assert ucb.solve(one).values == pytest.approx([10_000], rel=1e-11)


@given(st.integers(0, 10**6), GAMMAS)
def test_ties_do_not_cycle(seed, gamma):
    # Two closed classes of equal value, which rounding makes unequal, and states that reach both.
    P = np.random.default_rng(seed).dirichlet(np.ones(12), (12, 3))
    P[:4, :, 4:] = P[4:8, :, :4] = P[4:8, :, 8:] = 0
    mdp = ucb.MDP.from_arrays(P / P.sum(-1, keepdims=True), np.full(12, 0.7), gamma=gamma)
    for values, _, _ in ucb.solve(mdp), sparse.solve(mdp):
        np.testing.assert_allclose(values, 0.7 / (1 - gamma), rtol=1e-9)


def test_the_two_state_tie():
    best = ucb.solve(
        ucb.MDP.from_arrays([[[0.1, 0.9], [0.2, 0.8]]] * 2, np.ones((2, 2)), 0.9, layout="SAS'")
    )
    assert best.values == pytest.approx([10, 10]) and best.policy.tolist() == [0, 0]


def test_batches_and_transforms():
    stack = mdps.garnets(5, 6, 2, 3)
    members = stack.unstack()
    each = np.array([best_values(member) for member in members])
    np.testing.assert_allclose(ucb.solve(stack).values, each, rtol=1e-12)
    np.testing.assert_allclose(ucb.evaluate(members, ucb.solve(members).policy), each, rtol=1e-12)
    policies = np.random.default_rng(0).integers(2, size=(2, 3, 6))
    wanted = [[policy_values(members[0], policy) for policy in row] for row in policies]
    np.testing.assert_allclose(ucb.evaluate(members[0], policies), wanted, rtol=1e-12)
    with jax.enable_x64(True):
        program = jax.jit(jax.vmap(chex.assert_max_traces(lambda mdp: ucb.solve(mdp), 1)))
        program(mdps.garnets(5, 6, 2, 3, gamma=0.5))  # other names and numbers
        np.testing.assert_allclose(program(stack).values, each, rtol=1e-12)
        mapped = jax.vmap(lambda policy: ucb.evaluate(members[0], policy))(policies[0])
        np.testing.assert_allclose(mapped, wanted[0], rtol=1e-12)
    with pytest.warns(ucb.Notice, match="float32"):
        np.testing.assert_allclose(jax.jit(ucb.solve)(members[0]).values, each[0], rtol=1e-5)


@pytest.mark.parametrize(
    "policy, message",
    [
        ([0, 0, 0, 0], "action 0 in state 0"),
        ([1, 1, 0, 3], "action 3 in state 3"),
        ([1, 1], "shape"),
        ([1.5, 1, 0, 0], "integer"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(ValueError, match=message):
        ucb.evaluate(irregular_mdp(), policy)


@pytest.mark.slow
def test_large_sparse_mdps():
    lock = mdps.combination_lock(1500, gamma=0.999)
    np.testing.assert_allclose(
        ucb.solve(lock).values, 0.999 ** np.arange(1500, -1, -1) * 1000, rtol=1e-9
    )
    mdp = mdps.garnet(100_000, 4, 3, gamma=0.95)
    values = ucb.solve(mdp).values
    backup = mdp.mean_rewards + 0.95 * (mdp.probabilities * values[mdp.successors]).sum(-1)
    assert abs(backup.max(axis=1) - values).max() / 0.05 < 1e-9 * values.min()


def test_hardness():
    hard = ucb.hardness(mdps.hard(0.9, 0.1), epsilon=0.1)
    assert hard.smallest_gap == pytest.approx(8 * 0.9 * 0.1)
    assert hard.span == pytest.approx(5)
    assert (hard.closed_classes, hard.bad_actions, hard.pairs, hard.trivial) == (1, 1, 8, False)
    assert ucb.hardness(mdps.hard(0.9, 0.1), epsilon=2).trivial
    # Crossing the river: each step up takes (1 + 0.1·the previous one)/0.3.
    times = [1 / 0.3]
    for _ in range(4):
        times.append((1 + 0.1 * times[-1]) / 0.3)
    assert ucb.hardness(mdps.river_swim()).diameter == pytest.approx(sum(times))
    split = ucb.hardness(
        ucb.MDP.from_arrays([[[0, 0.5, 0.5]], [[0, 1, 0]], [[0, 0, 1]]], [0, 0, 1], 0.9)
    )
    assert (split.closed_classes, split.diameter, split.smallest_gap) == (2, np.inf, None)


def with_pit(states, depth, slow, seed=0):
    """Random moves among all states but the last, with its huge penalty. Action 2 leads there."""
    generator, pit = np.random.default_rng(seed), states - 1
    targets = generator.integers(pit, size=(states, 3, 2))
    if slow:  # near neighbours only, which makes the sparse solver factorise
        targets = np.clip(np.arange(states)[:, None, None] + targets % 3 - 1, 0, pit - 1)
    targets[:, 2] = pit
    rewards = generator.random((states, 3))
    rewards[pit] = depth
    P = np.eye(states)[targets].mean(axis=2)
    return ucb.MDP.from_arrays(P, rewards, 0.999 if slow else 0.95), P, rewards


@pytest.mark.slow
@pytest.mark.parametrize("states", [40, 600, 601])
@pytest.mark.parametrize("depth, slow", [(-1e10, False), (-1e200, False), (-1e14, True)])
def test_one_huge_penalty_leaves_other_states_accurate(states, depth, slow):
    mdp, P, rewards = with_pit(states, depth, slow)
    wanted = DiscreteDP(rewards[:-1, :2], P[:-1, :2, :-1], mdp.gamma).solve("policy_iteration")
    best = ucb.solve(mdp)
    np.testing.assert_allclose(best.values[:-1], wanted.v, rtol=1e-9)
    np.testing.assert_array_equal(best.policy[:-1], wanted.sigma)
    np.testing.assert_allclose(ucb.evaluate(mdp, best.policy)[:-1], wanted.v, rtol=1e-9)
    gaps = wanted.v[:, None] - rewards[:-1, :2] - mdp.gamma * P[:-1, :2, :-1] @ wanted.v
    if states != 600:
        assert ucb.hardness(mdp).smallest_gap == pytest.approx(gaps[gaps > 1e-8].min(), rel=1e-4)


def test_a_small_value_stays_exact_when_its_predecessors_have_huge_values():
    # Row pivoting would put a penalised state's equation in the place of state 0's.
    P = np.zeros((4, 1, 4))
    P[:, 0, 0] = 1
    mdp = ucb.MDP.from_arrays(P, [0.1, -1e15, 3e14, -7e13], 0.99)
    for values in ucb.solve(mdp).values, sparse.solve(mdp)[0]:
        assert values[0] == pytest.approx(10, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("length", [300, 3000])
def test_tiny_values_and_their_actions_are_right(length):
    lock = mdps.combination_lock(length, gamma=0.9)
    best = ucb.solve(lock)
    np.testing.assert_allclose(best.values, 10 * 0.9 ** np.arange(length, -1, -1), rtol=1e-9)
    moves = lock.successors[np.arange(length), best.policy[:-1], 0]
    np.testing.assert_array_equal(moves, np.arange(length) + 1)


@pytest.mark.slow
@pytest.mark.parametrize("states", [600, 601])
def test_both_sides_of_the_limit_of_dense_solves(states):
    members = [mdps.garnet(states, 3, 3, 0.8, seed) for seed in range(2)]
    P, R = members[1].to_arrays()[0], members[1].mean_rewards
    mixed = np.random.default_rng(0).dirichlet(np.ones(3), states)
    best, policy = np.zeros(states), mixed.argmax(axis=1)
    for _ in range(150):
        best = (R + 0.8 * P @ best).max(axis=1)
    np.testing.assert_allclose(ucb.solve(members).values[1], best, rtol=1e-9)
    for option, weights in (
        ({"policy": policy}, np.eye(3)[policy]),
        ({"probabilities": mixed}, mixed),
    ):
        chain = np.einsum("sa,sat->st", weights, P)
        wanted = np.linalg.solve(np.eye(states) - 0.8 * chain, (weights * R).sum(axis=1))
        for found in ucb.evaluate(members[1], **option), ucb.evaluate(members, **option)[1]:
            np.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("count", [64, 65])
def test_a_stack_of_one_chunk_or_more(count):
    """One state whose reward is r has the value r/(1-γ)."""
    rewards = np.arange(count) / count
    stack = [ucb.MDP.from_arrays([[[1]]], [reward], 0.5) for reward in rewards]
    for found in ucb.solve(stack).values, ucb.evaluate(stack, [0]):
        np.testing.assert_allclose(found[:, 0], 2 * rewards)


@pytest.mark.parametrize(
    "name, valid, invalid",
    [
        ("policy", [1, 0], [[1, 1], [2, 0], [-1, 0], [0.5, 0]]),
        (
            "probabilities",
            [[0.5, 0.5], [1, 0]],
            [[[1, 0], [0.5, 0.5]], [[2, -1], [1, 0]], [[0.5, 0], [1, 0]]],
        ),
    ],
)
def test_a_traced_policy_that_is_invalid_has_nan_values(name, valid, invalid):
    """Every step costs 1, so every policy is worth -10."""
    allowed, P = [[True, True], [True, False]], np.stack([np.eye(2)] * 2)
    mdp = ucb.MDP.from_arrays(P, [-1, -1], 0.9, layout="SAS'", allowed=allowed)
    with jax.enable_x64(True):
        found = jax.jit(lambda x: ucb.evaluate(mdp, **{name: x}))(
            np.array([valid, *invalid], float)
        )
        known = jax.jit(lambda mdp: ucb.evaluate(mdp, **{name: invalid[0]}))(mdp)
    np.testing.assert_allclose(found[0], -10)
    assert np.isnan(found[1:]).all() and np.isnan(known).all()


def test_a_small_reward_spreads_along_a_chain_in_a_few_rounds(monkeypatch):
    operator, evaluated = ucb.bellman.sparse._Operator, []
    evaluate = operator.evaluate
    monkeypatch.setattr(operator, "evaluate", lambda *a: evaluated.append(0) or evaluate(*a))
    mdp = ucb.mdps.river_swim(0.99, states=6000)
    best = ucb.solve(mdp)
    wanted = mdp.mean_rewards[0, 0] / 0.01 * 0.99 ** np.arange(4000)  # of swimming left
    np.testing.assert_allclose(best.values[:4000], wanted, rtol=1e-9)
    assert best.policy[-1000:].all() and len(evaluated) < 40
