"""`reset` and `step`, and γ under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import noisy_mdp

MDP, KEY = noisy_mdp(), jax.random.key(0)
# State 0 offers reward 1 at once or 2 a step later; state 2 is terminal. So V*(0) = max(1, 2γ).
CHOICE = ucb.MDP.from_arrays(
    np.eye(3)[[[2, 1], [2, 2], [2, 2]]],
    [[1, 0], [2, 2], [0, 0]],
    0.9,
    allowed=[[1, 1], [1, 0], [1, 1]],
)


def test_a_scan_of_steps_follows_the_mdps_distribution():
    def run(key):
        def one_step(position, key):
            transition = MDP.step(key, position, 1 + (position == 2))
            return transition.next_state, transition

        return jax.lax.scan(one_step, MDP.reset(key), jax.random.split(key, 20))[1]

    path = jax.device_get(jax.jit(jax.vmap(run))(jax.random.split(KEY, 2000)))
    assert isinstance(path, ucb.agents.Transition)
    assert set(path.state[:, 0]) == {0, 1} and abs(path.state[:, 0].mean() - 0.5) < 0.05
    for state, action in (0, 1), (2, 2):
        here, probs = path.state == state, MDP.probabilities[state, action]
        outcomes = zip(MDP.successors[state, action], MDP.rewards[state, action], strict=True)
        seen = np.array(
            [
                (here & (path.next_state == t) & np.isclose(path.reward, r)).sum()
                for t, r in outcomes
            ]
        )
        assert seen[probs > 0].sum() == here.sum()
        assert stats.chisquare(seen[probs > 0], here.sum() * probs[probs > 0]).pvalue > 0.001


def test_a_stack_steps_each_member_in_its_own_units():
    stack = ucb.MDP.stack(
        [ucb.MDP.from_arrays([[[0, 1]], [[1, 0]]], [r, 0], 0.9) for r in (-5, 70)]
    )
    keys, zeros = jax.random.split(KEY), jnp.zeros(2, int)
    mapped = jax.jit(jax.vmap(ucb.MDP.step))(
        stack, keys, jax.vmap(ucb.MDP.reset)(stack, keys), zeros
    )
    for transition in mapped, stack.step(jax.random.PRNGKey(0), stack.reset(KEY), 0):
        assert transition.reward.tolist() == [-5, 70] and transition.next_state.tolist() == [1, 1]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((KEY, 0, 0), "action 0 is not available at state index 0"),
        ((KEY, 0, 3), "action 3 is not available"),
        ((KEY, -1, 1), "position must be from 0 to 3"),
        ((KEY, 0, 1.0), "action must be an integer index"),
        ((7, 0, 1), "expected a JAX key"),
        ((jax.random.split(KEY), 0, 1), "use jax.vmap"),
    ],
)
def test_an_invalid_step_is_rejected(arguments, message):
    with pytest.raises(ValueError, match=message):
        MDP.step(*arguments)


def test_an_unavailable_action_has_reward_nan_in_traced_code():
    rewards = jax.vmap(lambda action: MDP.step(KEY, 0, action).reward)(jnp.arange(-1, 4))
    assert np.isnan(rewards).tolist() == [True, True, False, False, True]


def test_an_agent_starts_inside_jit_from_an_mdp_on_the_device():
    task, agent = jax.device_put(MDP).task, ucb.agents.MoRMax()
    assert jax.jit(lambda: agent.init(task).m)() == pytest.approx(agent.resolve(MDP.task).m, 1e-5)


@pytest.mark.slow
def test_vmap_and_grad_over_gamma():
    def values(gamma):
        mdp = CHOICE.with_gamma(gamma)
        best, mixed = ucb.solve(mdp), [[0.25, 0.75], [1, 0], [1, 0]]
        others = ucb.evaluate(mdp, [1, 0, 0]), ucb.evaluate(mdp, probabilities=mixed)
        return jnp.stack([best.values[0], best.q_values[0, 1], *(v[0] for v in others)])

    with jax.enable_x64(True):
        gammas = jnp.array([0.4, 0.9, 1.5])
        found, derivatives = jax.jit(jax.vmap(lambda g: (values(g), jax.jacrev(values)(g))))(gammas)
    np.testing.assert_allclose(found[:2], [[1, 0.8, 0.8, 0.85], [1.8, 1.8, 1.8, 1.6]])
    np.testing.assert_allclose(derivatives[:2], [[0, 2, 2, 1.5], [2, 2, 2, 1.5]], atol=1e-12)
    assert np.isnan(found[2]).all()
