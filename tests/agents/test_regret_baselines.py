"""FOCUS and UCRL2 against worked examples. `test_baselines` compares them step by step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ucbms_jax as ucb
from tests.helpers import RIVER, warned
from ucbms_jax.agents import FOCUS, UCRL2, Transition
from ucbms_jax.agents.ucrl2 import best_within_kl, best_within_l1

# (state, action, reward, next state), with how often each has been seen.
TWO_STATES = {
    (0, 0, 0.2, 0): 100_000,
    (0, 1, 0.0, 0): 50_000,
    (0, 1, 0.0, 1): 50_000,
    (1, 0, 1.0, 1): 100_000,
    (1, 1, 0.0, 0): 100_000,
}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def planned(agent, samples=TWO_STATES):
    state = agent.init(ucb.Task(0.9, np.ones((2, 2), bool)))
    for step, count in samples.items():
        state = agent.absorb(state, Transition(*map(jnp.asarray, step)), jnp.asarray(count))
    state, info = agent.close(state, 0, 0, jnp.array(True))
    return np.asarray(agent.q_values(state)), info


@pytest.mark.parametrize(
    "span, wanted",
    [
        (10, [[8.15101, 8.76919], [10.58737, 7.95101]]),
        (1, [[4.48723, 4.75706], [6.18723, 4.28723]]),
    ],
)
def test_focus_plans_the_two_state_model(span, wanted):
    q, _ = planned(FOCUS(failure_prob=0.1, max_steps=1e6, span=span))
    np.testing.assert_allclose(q, wanted, atol=1e-5)


def test_the_constants_of_the_worked_example():
    focus = FOCUS(failure_prob=0.1, max_steps=1e6).resolve(RIVER.task)
    assert (focus.log_term, focus.span) == pytest.approx((22.592, 10), abs=1e-3)
    assert FOCUS(failure_prob=0.1).resolve(RIVER.task).log_term == pytest.approx(91.7, abs=0.05)
    for kl, wanted in (False, (67.537, 1470.37)), (True, (4.4219, 81.070)):
        assert UCRL2(failure_prob=0.1, kl=kl)._log_terms((6, 2), 1e6) == pytest.approx(wanted, 2e-5)


def test_ucrl2_plans_the_two_state_model_in_ten_sweeps():
    q, info = planned(UCRL2(failure_prob=0.1, max_sweeps=10))
    assert np.ptp(q.max(axis=1)) == pytest.approx(1.82526, abs=1e-5)
    assert q.argmax(axis=1).tolist() == [1, 0] and not info["unfinished_plans"]
    assert planned(UCRL2(failure_prob=0.1, max_sweeps=9))[1]["unfinished_plans"]


def test_ucrl2_finishes_its_plan_on_a_periodic_model_with_tiny_radii():
    cycle = {(0, 0, 0.4, 0): 10**17, (0, 1, 0.0, 1): 10**17}
    cycle |= {(1, 0, 0.1, 1): 10**17, (1, 1, 1.0, 0): 10**17}
    q, info = planned(UCRL2(), cycle)
    assert q.argmax(axis=1).tolist() == [1, 1] and not info["unfinished_plans"]


def test_the_kl_maximum_matches_worked_values_and_the_small_radius_limit():
    estimate, values = jnp.tile(jnp.array([0.5, 0.5, 0]), (1, 4, 1)), jnp.arange(3.0)
    found = 2 + best_within_kl(estimate, jnp.array([[0.1, 1, 1e-18, 1e-36]]), values - 2)[0]
    assert found[:2].tolist() == pytest.approx([0.72037, 1.47974], abs=1e-5)
    assert float(found[2]) - 0.5 == pytest.approx(np.sqrt(2 * 0.25 * 1e-18), rel=1e-4)
    assert float(found[3]) == pytest.approx(0.5, abs=1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_the_l1_maximum_matches_a_linear_program(seed):
    generator = np.random.default_rng(seed)
    estimate, values, radius = generator.dirichlet(np.ones(5)), -generator.random(5), 0.4 + seed / 2
    values -= values.max()
    # p = estimate + up - down
    moves = np.r_[np.ones(5), -np.ones(5)]
    bounds = [(0, None)] * 5 + [(0, p) for p in estimate]
    best = optimize.linprog(np.r_[-values, values], [np.ones(10)], [radius], [moves], [0], bounds)
    found = best_within_l1(estimate[None, None], jnp.full((1, 1), radius**2), jnp.asarray(values))
    assert found.item() == pytest.approx(estimate @ values - best.fun, abs=1e-9)


@pytest.mark.slow
@warned
def test_leap_runs_them_at_their_published_constants_and_never_certifies_them():
    listed = [FOCUS(epsilon=0.01), UCRL2(epsilon=0.01), UCRL2(epsilon=0.01, kl=True)]
    runs = ucb.simulate(listed, RIVER, 1e18, 2, record=["counts", "policy"]).isel(step=-1)
    assert (runs["policy"] == 1).all() and not (runs["settled"] | runs["certified"]).any()
    assert (runs["plans"] <= 12 * (1 + np.log2(1e18))).all()
    assert runs["unfinished_plans"].sum() == 0 and (runs["mistakes"] < 1e12).all()
