"""MDPs from arrays, the catalogue and Gymnasium."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import sparse

import ucbms_jax as ucb
from tests.helpers import irregular_mdp
from ucbms_jax import MDP, mdps

GENERATOR = np.random.default_rng(1)
P = mdps.garnet(5, 3, 2).to_arrays()[0]
R = GENERATOR.normal(size=(5, 3, 5))


@pytest.mark.parametrize(
    "arrange, layout",
    [
        (lambda x: x.tolist(), None),
        (lambda x: x.transpose(1, 0, 2), "[A,S,S']"),
        (lambda x: x.transpose(1, 2, 0), "as's"),
        (lambda x: [sparse.csr_matrix(x[:, a]) for a in range(3)], None),
        (lambda x: [sparse.csc_array(x[:, a].T) for a in range(3)], "AS'S"),
        (lambda x: sparse.csr_array(x.reshape(15, 5)), None),
        (lambda x: sparse.csr_array(x.transpose(1, 0, 2).reshape(15, 5)), "ASS'"),
    ],
)
def test_layouts(arrange, layout):
    mdp = MDP.from_arrays(arrange(P), arrange(R), gamma=0.9, layout=layout, reward_layout=layout)
    np.testing.assert_allclose(mdp.to_arrays(), (P, R * (P > 0)))
    by_pair = MDP.from_arrays(arrange(P), R[..., 0], gamma=0.9, layout=layout)
    np.testing.assert_allclose(by_pair.mean_rewards, R[..., 0])
    by_state = MDP.from_arrays(arrange(P), R[:, 0, 0], gamma=0.9, layout=layout)
    np.testing.assert_allclose(by_state.mean_rewards, np.tile(R[:, :1, 0], 3))


def test_square_rewards_are_not_read_silently():
    square = np.full((2, 2, 2), 0.5), [[0, 1], [0, 0]]
    with pytest.warns(ucb.Notice, match="read as"):
        MDP.from_arrays(*square, gamma=0.9, layout="ASS'")
    mdp = MDP.from_arrays(*square, gamma=0.9, layout="ASS'", reward_layout="AS")
    assert mdp.mean_rewards.tolist() == [[0, 0], [1, 0]]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounded_rows_are_accepted(dtype):
    mdp = MDP.from_arrays(np.tile(np.array([0.7, 0.2, 0.1], dtype), (3, 1, 1)), [1, 1, 1], 0.9999)
    np.testing.assert_allclose(ucb.solve(mdp).values, 10_000, rtol=1e-10)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"P": changed(P, (1, 2), [0.45, 0.9, 0.45, 0, 0])}, "state 1, action 2 sum to 1.8"),
        ({"P": changed(P, (1, 2), [0.5, 0.4, 0, 0, 0])}, "state 1, action 2 sum to 0.9"),
        ({"P": changed(P, (1, 2, 3), np.nan)}, "state 1, action 2, next state 3 is NaN"),
        ({"P": changed(P, (1, 2), [1.5, -0.5, 0, 0, 0])}, "next state 1 is negative"),
        ({"R": changed(R, (4, 0, 2), np.nan)}, "state 4, action 0, next state 2 is NaN"),
        ({"R": changed(R[..., 0], (4, 0), np.inf)}, "state 4, action 0.* is inf"),
        ({"P": P.transpose(1, 0, 2)}, 'would fit layout="ASS\'"'),
        ({"P": [[[1], [1, 0]]]}, "rectangular"),
        ({"R": R[:, :2, 0]}, r"R has shape \(5, 2\)"),
        ({"gamma": 1}, r"gamma must be in \(0, 1\).*such as 0.999"),
        ({"gamma": np.nan}, "gamma"),
        ({"start": 5}, "start state must be at most 4"),
        ({"start": [0.5] * 5}, "sums to 2.5"),
        ({"allowed": np.ones((3, 5))}, r"allowed must be booleans of shape \(5, 3\)"),
        ({"layout": "SSA"}, "layout must be one of"),
    ],
)
def test_bad_arrays(changes, message):
    with pytest.raises(ValueError, match=message) as error:
        MDP.from_arrays(**{"P": P, "R": R, "gamma": 0.9} | changes)
    assert "\n" not in str(error.value)


def test_too_large_is_rejected():
    with pytest.raises(ValueError, match="past the limit"):
        mdps.garnet(10**9, 4, 3)


@pytest.mark.parametrize(
    "name, options, state, value",
    [
        ("CliffWalking-v1", {}, 36, -7.458134),
        ("CliffWalking-v1", {"is_slippery": True}, 36, -9.936417),
        ("FrozenLake-v1", {}, 0, 0.068891),
    ],
)
def test_gymnasium_values(name, options, state, value):
    env = gymnasium.make(name, **options)
    mdp = MDP.from_gymnasium(env, gamma=0.9)
    assert mdp.num_states == env.observation_space.n and mdp.start[state] == 1
    assert ucb.solve(mdp).values[state] == pytest.approx(value, abs=1e-6)


def test_restarting():
    mdp = MDP.from_gymnasium("CliffWalking-v1", gamma=0.9, terminal="restart")
    # Thirteen steps at -1, then one free step back to the start.
    assert ucb.solve(mdp).values[36] == pytest.approx(-10 * (1 - 0.9**13) / (1 - 0.9**14))


def test_termination_in_a_non_terminal_state_adds_an_end_state():
    env = MDP.from_arrays([[[0, 1]], [[1, 0]]], [1, 1], gamma=0.9).to_gymnasium()
    env.P[1][0] = [(1.0, 0, 1.0, True)]
    with pytest.warns(ucb.Notice, match="end in state 2"):
        np.testing.assert_allclose(ucb.solve(MDP.from_gymnasium(env, 0.9)).values, [1.9, 1, 0])


@pytest.mark.slow
def test_taxi_is_scored_exactly():
    name = next(name for name in gymnasium.registry if name.startswith("Taxi-"))
    mdp, agent = MDP.from_gymnasium(name, gamma=0.9), ucb.agents.DelayedQ(m=1)
    with pytest.warns(ucb.Notice) as caught:
        runs = ucb.simulate(agent, mdp, 3001, record="policy", snapshots=[3000], epsilon=1e-6)
    assert mdp.num_states == 500 and runs.attrs["reward_scale"] == 30
    phrases = "were normalised", "restart"
    assert [sum(phrase in str(n.message) for n in caught) for phrase in phrases] == [1, 1]
    with pytest.warns(ucb.Notice):
        last = ucb.trace(agent, mdp, 3001).isel(step=-1)
    suboptimality = ucb.solve(mdp).values - ucb.evaluate(mdp, runs["policy"][0, 0].values)
    assert last["loss"] == pytest.approx(suboptimality[last["state"]] / 30, abs=1e-9)
    assert runs["regret"].diff("step").item() == pytest.approx(last["loss"].item(), abs=1e-9)


def test_as_a_gymnasium_environment():
    mdp = irregular_mdp()
    check_env(mdp.to_gymnasium(), skip_render_check=True)
    assert MDP.from_gymnasium(mdp.to_gymnasium(), mdp.gamma).fingerprint() == mdp.fingerprint()
    with pytest.raises(ValueError, match="no table P"):
        MDP.from_gymnasium("CartPole-v1", 0.9)


def test_the_notebook_repr_escapes_names():
    mdp = MDP.from_arrays([[[1]]], [[0.25]], 0.9, name="<b>", state_ids=["<script>"])
    page = mdp._repr_html_()
    assert "&lt;script&gt;: 1 (0.25)" in page and "<script>" not in page and "<b>" not in page
