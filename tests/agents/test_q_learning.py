"""Q-learning: tie-breaking, initial values, schedules, and the cost of its random actions."""

import pickle

import numpy as np
import optax
import pytest
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import noisy_mdp, warned
from ucbms_jax.agents import QLearning

MDP = noisy_mdp()


def test_greedy_steps_are_uniform_over_tied_actions_only():
    start = np.where(MDP.allowed, [[0, 1, 1], [1, 1, 1], [1, 0, 0], [0, 1, 0]], -np.inf)
    agent = QLearning(learning_rate=0.0, exploration=0.2, initial_value=start)
    with pytest.warns(ucb.Notice, match="left its policy on .*% of its steps.*gap_regret"):
        runs = ucb.simulate(agent, MDP, 10**5, record="visits").isel(seed=0)
    tied = start == start.max(axis=1, keepdims=True)
    probabilities = 0.2 * MDP.allowed / MDP.allowed.sum(1, keepdims=True) + 0.8 * tied / tied.sum(
        1, keepdims=True
    )
    visits = runs["visits"].values
    expected = probabilities * visits.sum(axis=1, keepdims=True)
    assert stats.chisquare(visits[MDP.allowed], expected[MDP.allowed], ddof=3).pvalue > 0.001
    np.testing.assert_array_equal(runs["q_values"], start)

    departures = 10**5 - visits[np.arange(4), start.argmax(axis=1)].sum()
    assert runs["off_policy_steps"][-1] == departures
    note = ucb.analysis.summary_table(runs.expand_dims("seed"))["note"][0]
    assert f"{departures / 1000:.2g}% of steps left the scored policy" in note


def test_gap_regret_counts_the_actions_taken_and_needs_no_scoring():
    agent, optimal = QLearning(exploration=0.5), ucb.solve(MDP)
    path = ucb.trace(agent, MDP, 2000)
    gaps = optimal.values[path["state"]] - optimal.q_values[path["state"], path["action"]]
    runs = ucb.simulate(agent, MDP, 2000, record="gap_regret", score=False)
    np.testing.assert_allclose(runs["gap_regret"][0], gaps.cumsum()[runs["step"] - 1], atol=1e-9)


def test_it_solves_deterministic_frozen_lake_only_with_random_tie_breaking():
    lake = ucb.MDP.from_gymnasium("FrozenLake-v1", 0.95, terminal="restart", is_slippery=False)
    runs = ucb.simulate([QLearning(), QLearning(ties="first")], lake, 10**5, 10, score=False)
    random_ties, first_ties = runs["reward"].isel(step=-1)
    assert (random_ties > 10_000).all() and first_ties.median() == 0


@warned
def test_q_starts_at_zero_in_the_original_reward_units():
    cliff = ucb.MDP.from_gymnasium("CliffWalking-v1", 0.9, terminal="restart")
    runs = ucb.simulate(QLearning(learning_rate=0.5), cliff, 10**5, 8, score=False)
    values = ucb.evaluate(cliff, runs["q_values"].values.argmax(axis=-1))[:, 36]
    np.testing.assert_allclose(values, ucb.solve(cliff).values[36])
    assert runs.attrs["initial_value"] == pytest.approx(10)
    with pytest.warns(ucb.Notice, match="initial_value .* -1 stands for -1,100 in the units"):
        runs = ucb.simulate(QLearning(initial_value=-1), cliff, 1, score=False)
    assert runs["q_values"].median() == -1


@pytest.mark.parametrize(
    "settings, message",
    [
        (
            {"exploration": lambda step: 0.05 + 0.95 * np.exp(-step / 500)},
            "cannot trace.*jax.numpy",
        ),
        ({"learning_rate": lambda n: max(0.05, 0.999**n)}, "schedule for learning_rate"),
        ({"exploration": lambda: 0.1}, "function of one count"),
        ({"initial_value": [1, 2]}, r"table \[S, A\]"),
        ({"initial_value": np.nan}, "finite number"),
        ({"ties": "frist"}, "did you mean 'first'"),
    ],
)
def test_invalid_settings_are_rejected_at_construction(settings, message):
    with pytest.raises(ValueError, match=message):
        QLearning(**settings)


def test_an_initial_table_must_match_the_mdp():
    with pytest.raises(ValueError, match=r"shape \(3, 4\), and the MDP has \(4, 3\)"):
        ucb.simulate(QLearning(initial_value=np.zeros((3, 4))), MDP, 10)
    with pytest.raises(ValueError, match=r"initial_value\[0, 1\] is -inf"):
        ucb.simulate(QLearning(initial_value=np.full((4, 3), -np.inf)), MDP, 10)


def test_schedules_and_tables_survive_pickling():
    recipe = {"schedule": "linear_schedule", "init_value": 1, "end_value": 0, "transition_steps": 4}
    agent = QLearning(learning_rate=recipe, initial_value=np.eye(2))
    assert pickle.loads(pickle.dumps(agent)) == agent != agent.replace(initial_value=1 - np.eye(2))
    copy = pickle.loads(pickle.dumps(QLearning(exploration=optax.linear_schedule(1.0, 0.0, 4))))
    assert copy.exploration.function(1) == 0.75
