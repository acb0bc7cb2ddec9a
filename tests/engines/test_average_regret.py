"""t·ρ* - Σr, under every engine, and where its two terms cancel."""

import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, as_on_a_device, noisy_mdp, slow, warned
from ucbms_jax.agents import QLearning, RMax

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
def test_it_is_the_optimal_gain_times_the_steps_less_the_reward(agent, engine, precision):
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
def test_it_keeps_every_digit_where_the_reward_has_lost_them(steps):
    """A cycle of three with the gain 1.1/3, which R-max leaves m times in each state."""
    P = np.stack([np.roll(np.eye(3), 1, axis=1), np.eye(3)], axis=1)
    cycle = ucb.MDP.from_arrays(P, [[0.1, 0.2], [0.3, 0.2], [0.7, 0.2]], 0.99, layout="SAS'")
    runs = ucb.simulate(RMax(m=50), cycle, steps, 1, **RECORD)["average_regret"][0]
    # 10^k steps, less the 150 on self-loops, end one step into a cycle.
    wanted = 150 * (1.1 / 3 - 0.2) + (1.1 / 3 - 0.1)
    assert runs.sel(step=10**15).item() == pytest.approx(wanted, abs=1e-9)
    assert runs[-1].item() == pytest.approx(wanted, abs=1e-9 if steps == 10**18 else 0.7)


@pytest.mark.slow
def test_a_rare_reward_leaves_noise_of_its_own_size_and_no_drift():
    P, R = np.array([1 - 1e-14, 1e-14]).reshape(1, 1, 1, 2), np.array([0.3, 1]).reshape(1, 1, 1, 2)
    runs = ucb.simulate(RMax(m=5), ucb.MDP.from_arrays(P, R, 0.9), 1e18, 400, **RECORD)
    last, deviation = runs["average_regret"][:, -1].values, 0.7 * np.sqrt(1e18 * 1e-14)
    assert abs(last.mean()) < 4 * deviation / 20 and last.std() == pytest.approx(deviation, 0.15)
    error = ucb.analysis.summary_table(runs)["its standard error"].item()
    assert error == pytest.approx(deviation / 20, 0.15)


@pytest.mark.slow
@warned
def test_a_longer_sweep_goes_on_from_its_checkpoints(tmp_path):
    study = {"seeds": 6, "agents": [AGENT], "mdps": [noisy_mdp()], "record": ["average_regret"]}
    ucb.sweep(study | {"steps": 1000}, tmp_path)
    resumed = ucb.sweep(study | {"steps": 10**4}, tmp_path)["average_regret"].squeeze()
    direct = ucb.simulate(AGENT, noisy_mdp(), 10**4, 6, **RECORD)["average_regret"]
    np.testing.assert_allclose(resumed, direct, atol=1e-9)


def test_a_gain_that_depends_on_the_state_is_refused():
    P = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]
    trap = ucb.MDP.from_arrays(P, [[5, 0], [1, 1]], 0.9, layout="SAS'")
    with pytest.raises(ucb.InputError, match="1 from state 1, and 5 from state 0"):
        ucb.simulate(AGENT, trap, 10, **RECORD)
