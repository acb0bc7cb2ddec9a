"""Runs do not depend on the user's JAX flags, and the flags for debugging still serve an agent."""

import random
import threading
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, irregular_mdp, warned
from tests.simulation.test_custom_agents import Learner, variant
from ucbms_jax import agents
from ucbms_jax._util.code_digest import custom_code

STRICT = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}


@contextmanager
def configured(**flags):
    """Set flags for the whole process, as a user's script does."""
    before = {name: jax.config.values[name] for name in flags}
    try:
        for name, value in flags.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


class Jittery(Learner):
    local_updates = False

    def init(self, task, key):
        return jnp.where(task.allowed, 5 + jax.random.uniform(key, task.allowed.shape), -jnp.inf)


@pytest.mark.slow
@warned
@pytest.mark.parametrize("kind", [Jittery, agents.PSRL])
def test_a_randomised_agents_run_does_not_depend_on_the_generators_flags(kind):
    usual = ucb.simulate(kind(), RIVER, 500, 2)
    with configured(jax_threefry_partitionable=False, jax_default_prng_impl="rbg"):
        jax.clear_caches()
        xr.testing.assert_equal(ucb.simulate(kind(), RIVER, 500, 2), usual)
        with jax.enable_x64(True):
            run = jax.jit(lambda seed: ucb.rollout(kind(), RIVER, 500, seed))(1)
    np.testing.assert_allclose(run.regret, usual["regret"][1], rtol=1e-9)


@pytest.mark.slow
def test_strict_promotion_and_disabled_jit_leave_simulate_and_solve_alone():
    """R-max with m = 5 takes the worse of two arms five times."""
    arms = ucb.MDP.from_arrays(np.ones((1, 2, 1)), [[0.0, 1.0]], 0.5)
    with configured(**STRICT, jax_disable_jit=True):
        assert (ucb.simulate(agents.RMax(m=5), arms, 100, 2)["mistakes"][:, -1] == 5).all()
        assert ucb.solve(arms).values.tolist() == [2]
    with configured(**STRICT), jax.enable_x64(True):
        slope = jax.grad(lambda gamma: ucb.solve(arms.with_gamma(gamma)).values[0])(0.5)
    assert slope == pytest.approx(4)


@warned
@pytest.mark.parametrize("name", agents.CATALOGUE)
def test_built_in_agents_can_be_traced_under_strict_promotion(name):
    mdp = irregular_mdp()
    agent = agents.CATALOGUE[name]().resolve(mdp.task)

    def own_step(key):
        state, position = agents.base.first_state(agent, mdp.task, key), mdp.reset(key)
        return agent.update(state, mdp.step(key, position, agent.act(state, position)))

    with configured(**STRICT), jax.enable_x64(True):
        state, _ = jax.eval_shape(own_step, jax.random.key(0))
        runs = jax.eval_shape(jax.vmap(lambda seed: ucb.rollout(agent, mdp, 9, seed)), np.arange(2))
        assert jax.eval_shape(agent.q_values, state).shape == (4, 3) and len(runs.mistakes) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "change, message",
    [
        (lambda error: (error * jnp.ones((1, 1)) + jnp.ones(1))[0, 0], "rank"),
        (lambda error: error * jnp.ones((), jnp.int32), "promotion"),
    ],
)
def test_strict_promotion_still_finds_the_faults_of_a_custom_agent(change, message):
    careless = variant(Learner, change=lambda _, error: change(error))()
    ucb.check_agent(careless)
    with configured(**STRICT):
        ucb.check_agent(Learner())
        ucb.simulate(variant(agents.UCBMultiStage)(bonus_scale=0.001, epsilon=0.01), RIVER, 1)
        for attempt in ucb.check_agent, lambda agent: ucb.simulate(agent, RIVER, 10):
            with pytest.raises(ValueError, match=message):
                attempt(careless)


def test_a_method_taken_from_a_built_in_agent_keeps_its_digest():
    """The value is that of release 0.2.0, whose methods had no wrapper."""
    assert custom_code(object, agents.UCBMultiStage.close).digest == "e89550fbed7a7da4"


@pytest.mark.slow
def test_under_disable_jit_an_agent_sees_concrete_values():
    seen = []

    class Watched(Learner):
        def update(self, q, transition):
            if not isinstance(transition.reward, jax.core.Tracer):
                seen.append(float(transition.reward))
            return super().update(q, transition)

    mdp = irregular_mdp()
    with jax.enable_x64(True), jax.disable_jit():
        run = ucb.rollout(Watched(), mdp, 4, snapshots=1, epsilon=0.01)
    path = ucb.trace(Learner(), mdp, 4, epsilon=0.01)
    assert (
        seen == path["reward"].values.tolist()
        and run.mistakes.item() == path["mistake"].sum().item()
    )


@warned
@pytest.mark.slow
@pytest.mark.parametrize("agent", [AGENT.replace(horizon=2), agents.RMax(m=2)])
def test_under_disable_jit_a_staged_agent_has_its_usual_run(agent):
    with jax.enable_x64(True):
        usual = ucb.rollout(agent, irregular_mdp(), 12, snapshots=2)
        with jax.disable_jit():
            eager = ucb.rollout(agent, irregular_mdp(), 12, snapshots=2)
    for one, other in zip(*map(jax.tree.leaves, (usual, eager)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9)


@pytest.mark.parametrize("elsewhere", [np.random.rand, random.random, np.random.default_rng])
def test_another_threads_draws_are_not_taken_for_the_agents(elsewhere):
    def draw():
        while not done.wait(1e-4):
            elsewhere()

    done = threading.Event()
    (thread := threading.Thread(target=draw)).start()
    try:
        ucb.check_agent(Learner())
        for own in np.random.rand, random.random:
            impure = variant(Learner, change=lambda _, error, own=own: (own() < 2) * error)
            with pytest.raises(agents.ContractError, match="not pure"):
                ucb.check_agent(impure())
    finally:
        done.set()
        thread.join()
