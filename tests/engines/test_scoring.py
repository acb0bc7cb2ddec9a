"""The suboptimality stays exact, on large MDPs and through many policy switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, explores
from ucbms_jax.agents import QLearning
from ucbms_jax.arrays import inverses


def test_a_tiled_matrix_agrees_with_a_plain_one_to_the_last_bit():
    @jax.jit
    def switched(start, terms):
        def add(matrix, term):
            matrix = inverses.plus_outer(matrix, *term)
            return matrix, (
                inverses.row_of(matrix, jnp.int32(33)),
                inverses.column_in(matrix, jnp.int32(35)),
            )

        matrix, lines = jax.lax.scan(add, start, terms)
        return inverses.plain(matrix), *lines

    generator = np.random.default_rng(0)
    start, terms = generator.random((37, 37)), generator.random((2, 19, 37))
    with jax.enable_x64(True):
        plain, tiled = (switched(m, tuple(terms)) for m in (start, inverses.tiled(start)))
    np.testing.assert_allclose(plain[0], start + terms[0].T @ terms[1], rtol=1e-13)
    for one, other in zip(plain, tiled, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.slow
def test_the_score_of_a_large_mdp_is_exact():
    mdp, marks = (
        ucb.mdps.garnet(131, 2, 2),
        [t + d for t in range(9000, 60_000, 9000) for d in (0, 1)],
    )
    runs = ucb.simulate(AGENT.replace(horizon=5), mdp, 60_000, record="policy", snapshots=marks)
    path = ucb.trace(AGENT.replace(horizon=5), mdp, 60_000)
    policies = runs["policy"].sel(seed=0, step=marks[::2]).values
    suboptimality = ucb.solve(mdp).values - ucb.evaluate(mdp, policies)
    wanted = suboptimality[range(6), path["state"].sel(step=marks[1::2])]
    np.testing.assert_allclose(np.diff(runs["regret"][0, :-1])[::2], wanted, atol=1e-8)
    assert runs["mistakes"][0, -1] == path["mistake"].sum()


@explores
@pytest.mark.parametrize("gamma", [0.9, 0.9999])
def test_the_score_stays_exact_through_many_switches(gamma):
    mdp, agent = (
        ucb.mdps.garnet(6, 2, 2, gamma, seed=4),
        QLearning(learning_rate=1.0, exploration=0.9),
    )
    marks = [step + d for step in range(10_000, 200_000, 10_000) for d in (0, 1)]
    runs = ucb.simulate(agent, mdp, 200_000, record=["policy", "counts"], snapshots=marks).isel(
        seed=0
    )
    assert runs["policy_switches"][-1] > 10_000
    path = ucb.trace(agent, mdp, 200_000).sel(step=marks[1::2])
    suboptimality = ucb.solve(mdp).values - ucb.evaluate(
        mdp, runs["policy"].sel(step=marks[::2]).values
    )
    np.testing.assert_allclose(
        path["loss"], suboptimality[range(19), path["state"]], atol=1e-9 / (1 - gamma)
    )
