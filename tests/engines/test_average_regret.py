"""The average-reward regret t·ρ* - Σr under every engine, and where its two terms cancel."""

import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, as_on_a_device, noisy_mdp, slow, warned
from tests.results.stored_mdps import regimes
from ucbms_jax.agents import UCRL2, QLearning, RMax

RECORD = {"record": "average_regret"}


@warned
@pytest.mark.parametrize(
    "agent, engine, precision",
    [
        (AGENT, "walk", 64),
        slow(AGENT, "batch", 64),
        slow(AGENT, "batch", 32),
        slow(AGENT, "leap", 64),
        slow(QLearning(), "walk", 32),
        slow(QLearning(), "batch", 64),
    ],
)
def test_average_regret_is_the_optimal_gain_times_the_steps_minus_the_reward(
    agent, engine, precision
):
    mdps = [noisy_mdp(0), noisy_mdp(1)]
    with as_on_a_device(engine == "batch"):
        runs = ucb.simulate(agent, mdps, 10**5, 4, engine=engine, precision=precision, **RECORD)
    gains = ucb.solve_average(mdps).gain[:, :1, None]
    plain = gains * runs["step"].values - runs["reward"].values
    np.testing.assert_allclose(
        runs["average_regret"], plain, atol=0.02 if precision == 32 else 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("steps", [10**18, 10**30])
def test_average_regret_stays_accurate_where_the_total_reward_is_rounded(steps):
    """A three-state cycle with gain 1.1/3. R-max also tries each state's self-loop m times."""
    P = np.stack([np.roll(np.eye(3), 1, axis=1), np.eye(3)], axis=1)
    cycle = ucb.MDP.from_arrays(P, [[0.1, 0.2], [0.3, 0.2], [0.7, 0.2]], 0.99, layout="SAS'")
    runs = ucb.simulate(RMax(m=50), cycle, steps, 1, **RECORD)["average_regret"][0]
    # 10^k steps, minus the 150 on self-loops, end one step into a cycle.
    wanted = 150 * (1.1 / 3 - 0.2) + (1.1 / 3 - 0.1)
    assert runs.sel(step=10**15).item() == pytest.approx(wanted, abs=1e-9)
    assert runs[-1].item() == pytest.approx(wanted, abs=1e-9 if steps == 10**18 else 0.7)


@pytest.mark.slow
def test_a_rare_reward_gives_the_right_variance_and_no_drift():
    P, R = np.array([1 - 1e-14, 1e-14]).reshape(1, 1, 1, 2), np.array([0.3, 1]).reshape(1, 1, 1, 2)
    runs = ucb.simulate(RMax(m=5), ucb.MDP.from_arrays(P, R, 0.9), 1e18, 400, **RECORD)
    last, std = runs["average_regret"][:, -1].values, 0.7 * np.sqrt(1e18 * 1e-14)
    assert abs(last.mean()) < 4 * std / 20 and last.std() == pytest.approx(std, 0.15)
    error = ucb.analysis.summary_table(runs)["its standard error"].item()
    assert error == pytest.approx(std / 20, 0.15)


@pytest.mark.slow
@warned
def test_a_longer_sweep_resumes_from_its_checkpoints(tmp_path):
    study = {"seeds": 6, "agents": [AGENT], "mdps": [noisy_mdp()], "record": ["average_regret"]}
    ucb.sweep(study | {"steps": 1000}, tmp_path)
    resumed = ucb.sweep(study | {"steps": 10**4}, tmp_path)["average_regret"].squeeze()
    direct = ucb.simulate(AGENT, noisy_mdp(), 10**4, 6, **RECORD)["average_regret"]
    np.testing.assert_allclose(resumed, direct, atol=1e-9)


def test_a_state_dependent_gain_is_rejected():
    P = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]
    trap = ucb.MDP.from_arrays(P, [[5, 0], [1, 1]], 0.9, layout="SAS'")
    with pytest.raises(ucb.InputError, match="1 from state 1, and 5 from state 0"):
        ucb.simulate(AGENT, trap, 10, **RECORD)


@warned
@pytest.mark.parametrize("precision", [64, 32])
def test_a_large_bias_costs_no_accuracy(precision):
    """The bias is 0.35/switch. Past 2,900 in 32 bits, or 6.7e7 in 64, it is not used."""
    switches = np.array([1e-3, 1e-4, 1e-6, 1e-8, 1e-9, 1e-15])
    mdps, gains = list(map(regimes, switches)), 0.475 * (1 - switches[:, None, None])
    runs = ucb.simulate(RMax(m=10), mdps, 10**5, 3, precision=precision, score=False, **RECORD)
    plain = gains * runs["step"].values - runs["reward"].values
    np.testing.assert_allclose(
        runs["average_regret"], plain, atol=0.02 if precision == 32 else 1e-5
    )


@warned
def test_a_huge_penalty_hides_no_regret():
    """The first arm is worse by 0.25, which is 2.5e-13 once the rewards are normalised."""
    arms = ucb.MDP.from_arrays(np.ones((1, 3, 1)), [[0.75, 1, -1e12]], 0.5)
    runs = ucb.simulate(RMax(m=1000), arms, 100, score=False, **RECORD)
    in_own_units = runs["average_regret"][0] * runs.attrs["reward_scale"]
    np.testing.assert_allclose(in_own_units, 0.25 * runs["step"], rtol=1e-9)


@warned
def test_the_gain_of_a_state_that_no_run_reaches_is_ignored():
    P, R = np.zeros((3, 2, 3)), [[0.1, 0], [0, 0], [1, 1]]
    P[0, 0, 0] = P[0, 1, 2] = P[2, :, 0] = P[1, :, 1] = 1
    runs = ucb.simulate(RMax(m=5), ucb.MDP.from_arrays(P, R, 0.9), 1000, **RECORD)
    np.testing.assert_allclose(
        runs["average_regret"], runs["step"].values / 2 - runs["reward"], atol=1e-9
    )


def test_gap_regret_warns_where_a_policy_with_the_optimal_gain_is_not_optimal_at_gamma():
    """Stay for 0.15 a step, or walk a loop of six steps that has reward 1 at its end."""
    P, R = np.stack([np.roll(np.eye(6), 1, axis=1)] * 2, axis=1), np.zeros((6, 2))
    P[0, 0], R[0, 0], R[5] = np.eye(6)[0], 0.15, 1
    study = {"steps": 10**6, "seeds": 1, "mdps": [ucb.MDP.from_arrays(P, R, 0.9)], "epsilon": 1e-3}

    def warns(agent, gamma, *record):
        changes = {"agents": [agent], "gamma": gamma, "record": ["gap_regret", *record]}
        rate = (1.5 - 0.9**5 - 0.9**6 * 1.5) / 6
        return f"grows for ever, by up to {rate:.2g} a step" in ucb.sweeps.dry_run(study | changes)

    assert warns(UCRL2(), 0.9) and warns(RMax(), 0.9, "average_regret")
    assert not warns(UCRL2(), 0.99) and not warns(RMax(), 0.9)
