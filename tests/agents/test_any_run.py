"""Invariants of every run of every built-in agent, and regression tests for edge cases."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ucbms_jax as ucb
from tests.helpers import noisy_mdp, slow, warned
from ucbms_jax import agents

GAMMAS = 0.1, 0.3, 0.6, 0.9, 0.99
STAGES = {"bonus_scale": 1e-3, "horizon": 5, "stage_repeats": 2}
# Constants with which each agent updates from few samples, so its estimates are at their noisiest.
AGGRESSIVE = {
    "UCBMultiStage": STAGES,
    # After Vref is set, a type-I target mixes old and new Vref, and the lower bound on Q can fail.
    "UCBMultiStageAdvantage": STAGES | {"reference_visits": 10**9},
    "DelayedQ": {"m": 5, "margin": 0.01},
    "UCBQLearning": {"bonus_scale": 1e-4},
    "BatchedUCBQLearning": {"bonus_scale": 1e-4, "horizon": 10},
    "RMax": {"m": 5},
    "MoRMax": {"m": 20, "margin": 0.01},
    "UCRLGamma": {"confidence_scale": 1e-6},
    "MedianPAC": {"bonus_scale": 1e-4},
    "MBIEEB": {"beta": 0.01, "m": 20},
    "QLearning": {"learning_rate": 1.0},
    "OptimisticQ": {"bonus_scale": 0.0},
    "PSRL": {"concentration": 0.01},
    "FOCUS": {"confidence_scale": 1e-6},
    "UCRL2": {"confidence_scale": 1e-4},
}
SHARED = {"MedianPAC": {"groups": 75}, "PSRL": {"reward_noise": 1e-9}}
FOR_REGRET = "OptimisticQ", "PSRL", "FOCUS", "UCRL2"
WITHOUT_GUARANTEE = "BatchedUCBQLearning", "MBIEEB", "QLearning", *FOR_REGRET
CONFIGURATIONS = [
    configuration
    for name, kind in agents.CATALOGUE.items()
    for configuration in (
        (name, "walk", 64),
        (name, "batch", 32),
        (name, "walk", 32),
        (name, "batch", 64),
        *[(name, "leap", 64)] * issubclass(kind, agents.StagedAgent),
    )
]


def random_mdp(generator, gamma, spread):
    """Three states, one of them rare. Rewards are random, and within `spread` of each other."""
    P = generator.dirichlet(np.ones(6), (3, 3)).reshape(3, 3, 3, 2)
    P[:, :, 2] *= 1e-5
    R = (
        0.5
        + spread * (generator.integers(2, size=P.shape[:3])[..., None] ^ np.arange(2))
        - spread / 2
    )
    allowed = np.arange(3) != generator.integers(3, size=(3, 1))
    return ucb.MDP.from_arrays(P / P.sum(axis=(2, 3), keepdims=True), R, gamma, allowed=allowed)


def q_if_every_outcome_is(extreme, mdp):
    P, R = mdp.to_arrays(outcomes=True)
    values = np.zeros(mdp.num_states)
    for _ in range(int(30 / (1 - mdp.gamma))):
        targets = np.where(P > 0, R + mdp.gamma * values[:, None], np.nan)
        q = np.where(mdp.allowed, extreme(targets, axis=(2, 3)), -np.inf)
        values = q.max(axis=1)
    return q


def claims(runs):
    return [cell["guarantee"] for cell in json.loads(runs.attrs["cells"])]


@pytest.mark.slow
@warned
@pytest.mark.parametrize("name, engine, precision", CONFIGURATIONS)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32))
def test_q_stays_in_its_feasible_range_and_is_optimistic_under_the_guarantee(
    name, engine, precision, seed
):
    generator, kind = np.random.default_rng(seed), agents.CATALOGUE[name]
    mdps = [random_mdp(generator, gamma, spread) for gamma in GAMMAS for spread in (1, 1e-3)]
    published = kind(**SHARED.get(name, {}))
    both = [published, published.replace(**AGGRESSIVE[name])]
    steps = 10**6 if engine == "leap" else 2000
    options = {"engine": engine, "precision": precision, "record": ("optimism", "visits")}
    runs = ucb.simulate(both, mdps, steps, 20, snapshots=1, **options).isel(step=-1)
    assert any(claims(runs)) == (name not in WITHOUT_GUARANTEE)

    for (i, j), claimed in zip(np.ndindex(2, len(mdps)), claims(runs), strict=True):
        cell, mdp = runs.isel(agent=i, mdp=j), mdps[j]
        allowed, top, q = mdp.allowed, 1 / (1 - mdp.gamma), cell["q_values"].values
        if name in ("QLearning", "PSRL"):  # they start from 0, and have no bonus
            low, high = 0, q_if_every_outcome_is(np.nanmax, mdp)[allowed].max()
        elif name == "UCRL2":  # its values are relative
            low, high = 0, 1 + published.max_sweeps
        elif name == "FOCUS":  # its bonus is not clipped, and value iteration starts from 0
            low, high = 0, top * (2 + 32 * top * published.resolve(mdp.task).log_term + 20)
        else:
            low = q_if_every_outcome_is(np.nanmin, mdp)[allowed]
            high = top + (mdp.gamma * top if name == "OptimisticQ" else 0)
        rounding = top**2 * (1e-6 if precision == 32 else 1e-8)
        assert ((low - rounding <= q[:, allowed]) & (q[:, allowed] <= high + rounding)).all()
        assert np.isneginf(q[:, ~allowed]).all() and not cell["visits"].values[:, ~allowed].any()
        rewards, mean = mdp.transitions().rewards, cell["reward"].values / steps
        assert ((rewards.min() - 1e-6 <= mean) & (mean <= rewards.max() + 1e-6)).all()

        # A model without a bonus is optimistic only to within its accuracy.
        shortfall = published.epsilon if name in ("RMax", "MoRMax") else rounding
        if claimed:
            assert (cell["optimism"] >= -shortfall).mean() >= 1 - published.failure_prob
        else:
            assert not cell["certified"].any()


def coins(gamma, by_state=False):
    """Two Bernoulli arms. With `by_state`, each reward is a function of the next state."""
    probabilities = np.array([[0.55, 0.45], [0.4, 0.6]])
    if by_state:
        R = np.tile([0, 1], (2, 2, 1))
        return ucb.MDP.from_arrays([probabilities] * 2, R, gamma, name="coins", layout="SAS'")
    P = probabilities[None, :, None]
    return ucb.MDP.from_arrays(P, np.zeros_like(P) + np.arange(2), gamma, name="coins")


@pytest.mark.parametrize("by_state", [False, slow(True)])
def test_advantage_claims_no_guarantee_where_its_bonus_misses_the_noise_of_rewards(by_state):
    agent = agents.UCBMultiStageAdvantage(epsilon=1e-4, union_bound=True)
    with pytest.warns(ucb.Notice, match="no guarantee on coins.*use UCBMultiStage"):
        runs = ucb.simulate(agent, coins(0.1, by_state), 10**4, 40, epsilon=0.05, record="optimism")
    assert (runs["optimism"].isel(step=-1) < -1e-9).mean() > 0.5
    assert claims(runs) == [False] and not runs["certified"].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "mdp, constants",
    [
        (coins(0.9), {}),
        (coins(0.6), {"union_bound": True}),
        (coins(0.1), {"horizon": 2000}),
        (noisy_mdp(), {}),
        (ucb.MDP.from_arrays([[[1.0], [1.0]]], [[0.45, 0.6]], 0.1), {}),
    ],
)
def test_advantage_keeps_its_guarantee_where_its_bonus_is_enough(mdp, constants):
    agent = agents.UCBMultiStageAdvantage(**constants)
    runs = ucb.simulate(agent, mdp, 10**5, 40, record="optimism")
    assert claims(runs) == [True] and (runs["optimism"] >= -1e-9).all()


@pytest.mark.slow
@warned
def test_a_sweep_re_evaluates_runs_that_were_certified_without_a_guarantee(tmp_path, monkeypatch):
    agent = agents.UCBMultiStageAdvantage(epsilon=0.4, union_bound=True)
    study = {"steps": 10**4, "seeds": 64, "agents": [agent], "mdps": [coins(0.1)]}
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(type(agent), "outside_analysis", lambda *_: None)
        before = ucb.sweep(study, tmp_path)
    with pytest.warns(ucb.Notice, match="settled by an earlier rule"):
        after = ucb.sweep(study, tmp_path)
    assert before["certified"].any() and not after["certified"].any()
    assert after["mistakes"].equals(before["mistakes"])


@given(
    kind=st.sampled_from([agents.UCBMultiStage, agents.UCBMultiStageAdvantage]),
    gamma=st.floats(0.01, 0.999),
    epsilon=st.floats(1e-6, 1),
    states=st.integers(1, 50),
    changes=st.fixed_dictionaries(
        {},
        optional={
            "horizon": st.just(10**5),
            "stage_repeats": st.integers(0, 3),
            "max_visits": st.sampled_from([10, 10**6, 10**30]),
        },
    ),
)
@settings(max_examples=300)
def test_the_union_bound_preserves_the_guarantee(kind, gamma, epsilon, states, changes):
    task = ucb.mdp.Task(gamma, np.ones((states, 2), bool))
    agent = kind(epsilon=epsilon, union_bound=True, **changes).resolve(task)
    assert agent.keeps_guarantee(task)
    assert not agent.replace(log_term=1.0).keeps_guarantee(task)


@pytest.mark.slow
def test_the_search_lets_advantage_settle_under_the_union_bound():
    agent = agents.UCBMultiStageAdvantage(epsilon=0.2, union_bound=True)
    found = ucb.worst_case(agent, gamma=0.8, budget=4, seeds=2)
    assert found.mistakes > 10**7 and found.runs["settled"].all()


@pytest.mark.slow
def test_a_batch_skipped_by_leap_never_enters_the_mormax_model():
    # Action 0 has reward 1/2 everywhere, so V = 50 in any model made of real samples.
    P = np.zeros((10, 2, 10))
    for s in range(10):
        for next_state, probability in (min(s + 1, 9), 0.15), (max(s - 1, 0), 0.425), (s, 0.425):
            P[s, :, next_state] += probability
    mdp = ucb.MDP.from_arrays(P, np.tile([0.5, 0.45], (10, 1)), 0.99, layout="SAS'")
    agent = agents.MoRMax(epsilon=0.01, m=50, margin=0.01)
    runs = ucb.simulate(agent, mdp, 2 * 10**7, 20, engine="leap", snapshots=1)
    assert runs["lapsed_skips"].sum() > 20
    assert (runs["q_values"].max("action") >= 50 - 1e-4).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*which is absorbing")
def test_psrl_mean_rewards_do_not_drift_in_32_bits():
    P, R = np.full((33, 2, 33), 1 / 33), np.zeros((33, 2))  # too dense to count steps in bulk
    P[0], R[0] = np.eye(33)[0], [0.28, 0.3]
    mdp = ucb.MDP.from_arrays(P, R, 0.9, layout="SAS'")
    runs = ucb.simulate(agents.PSRL(epsilon=0.05), mdp, 2 * 10**7, 2, precision=32)
    np.testing.assert_allclose(runs["q_values"].isel(state=0).max("action"), 3, atol=0.02)


@pytest.mark.slow
def test_psrl_doubling_count_does_not_overflow_in_32_bits():
    agent, zero = agents.PSRL(), jnp.int32(0)
    with jax.enable_x64(False):
        state = agent.init(coins(0.9).task, jax.random.key(0))
        state = agent.absorb(state, agents.Transition(zero, zero, 0.5, zero), jnp.int32(2**30))
        state, _ = agent.close(state, zero, zero, jnp.array(True))
        assert agent.visits_left(state, zero, zero) == 2**30 - 1


@pytest.mark.slow
def test_small_learning_rates_do_not_stall_q_learning_in_32_bits():
    mdp, steps = ucb.MDP.from_arrays([[[1.0]]], [[0.7]], 0.9), 10**7
    runs = ucb.simulate(agents.QLearning(learning_rate=1e-5), mdp, steps, 1, precision=32)
    assert runs["q_values"].item() == pytest.approx(7 * (1 - (1 - 1e-6) ** steps), abs=1e-4)
