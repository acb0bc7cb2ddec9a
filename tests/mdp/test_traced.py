"""`MDP.from_arrays` with traced arguments gives the MDP that it gives without."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, noisy_mdp, warned
from ucbms_jax.mdp.formats.arrays import LAYOUTS

ALLOWED = np.array([[0, 1], [1, 1], [1, 0]], bool)


@pytest.fixture(autouse=True)
def in_64_bits():
    with jax.enable_x64(True):
        yield


def built(traced, **arguments):
    def build(parts):
        return ucb.MDP.from_arrays(**arguments | parts)

    return jax.device_get(jax.jit(build)({name: arguments[name] for name in traced}))


def assert_same(found, expected):
    for left, right in zip(found.transitions(), expected.transitions(), strict=True):
        np.testing.assert_allclose(left, right, 1e-14)
    for name in "allowed", "start", "gamma", "reward_map":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-14)
    is_possible = found.probabilities > 0
    assert (is_possible[..., :-1] >= is_possible[..., 1:]).all()
    np.testing.assert_allclose(found.probabilities.sum(axis=-1), 1)


@pytest.mark.slow
@given(
    st.integers(0, 99),
    st.sampled_from(list(LAYOUTS)),
    st.integers(1, 3),
    st.sets(st.sampled_from(["P", "R", "gamma", "start", "allowed"]), min_size=1),
)
@warned
def test_any_argument_may_be_traced_in_any_layout(seed, layout, reward_axes, traced):
    generator = np.random.default_rng(seed)
    P = (
        generator.random((3, 2, 3)) * (generator.random((3, 2, 3)) < 0.6)
        + 0.1 * np.eye(3)[seed % 3]
    )
    P, R = P / P.sum(-1, keepdims=True), generator.normal(size=(3, 2, 3)[:reward_axes])
    P[~ALLOWED] = np.nan
    order = np.argsort(LAYOUTS[layout])
    arguments = {"P": P.transpose(order), "R": R.transpose(order) if R.ndim == 3 else R}
    arguments |= {"gamma": 0.8, "start": [1, np.array([0.5, 0, 0.5])][seed % 2]}
    arguments |= {"allowed": ALLOWED, "layout": layout}
    assert_same(built(traced, **arguments), ucb.MDP.from_arrays(**arguments))


def test_random_rewards_and_lists_of_traced_numbers():
    mdp = noisy_mdp()
    P, R = mdp.to_arrays(outcomes=True)
    rest = {"gamma": mdp.gamma, "start": mdp.start, "allowed": mdp.allowed}
    assert_same(built(["P", "R"], P=P[..., ::-1], R=R[..., ::-1], **rest), mdp)
    listed = {"P": [[[0.25, 0.75]], [[0, 1]]], "R": [0.5, 1], "start": {"b": 0.5, "a": 0.5}}
    rest = {"gamma": 0.9, "state_ids": ["a", "b"]}
    assert_same(built(listed, **listed, **rest), ucb.MDP.from_arrays(**listed, **rest))


def test_a_known_p_stays_sparse_and_is_checked_at_once():
    P, R = RIVER.to_arrays()
    assert built(["R"], P=P, R=R, gamma=0.9).successors.shape == RIVER.successors.shape
    with pytest.raises(ucb.InputError, match="state 0, action 0 sum to 2"):
        built(["R"], P=2 * P, R=R, gamma=0.9)


def two_states(p, r, gamma=0.75):
    """V*(0) = γ·p·r / ((1 - γ)(1 - γ(1 - p)))."""
    return ucb.MDP.from_arrays([[[1 - p, p]], [[0, 1]]], [0, r], gamma)


@pytest.mark.slow
@pytest.mark.parametrize("p", [0.0, 0.3, 1.0])
def test_gradients_reach_a_familys_parameters_even_where_a_probability_is_0(p):
    def value(*arguments):
        return ucb.solve(two_states(*arguments)).values[0]

    def closed_form(p, r, gamma):
        return gamma * p * r / ((1 - gamma) * (1 - gamma * (1 - p)))

    found, expected = (jax.grad(f, (0, 1, 2))(p, 0.6, 0.75) for f in (value, closed_form))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_an_invalid_number_spoils_values_and_gradients():
    def value(settings):
        return ucb.solve([two_states(*settings), two_states(0.5, 0.5)]).values[0, 0]

    settings = jnp.array([[0.5, 1, 0.5], [1.2, 1, 0.5], [0.5, np.inf, 0.5], [0.5, 1, 1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(settings)
    assert np.isnan(values).tolist() == np.isnan(slopes[:, 0]).tolist() == [False, *[True] * 3]


def river(current, scale=1.0, start=1):
    P, R = RIVER.to_arrays()
    P = P + current * np.array([-1, 1, 0, 0, 0, 0]) * (np.arange(12).reshape(6, 2, 1) == 1)
    return ucb.MDP.from_arrays(P, scale * R, 0.9, start)


@pytest.mark.slow
def test_a_family_under_vmap_gives_the_runs_of_its_members():
    def run(settings):
        return ucb.rollout(AGENT, river(*settings), 10**5, snapshots=1)

    currents = np.array([0, 0.2, 0.7, 0.9, 0, 0])
    settings = currents, np.array([1, 1, 1, 1, np.nan, 1]), np.array([1, 1, 1, 1, 1, 6])
    with pytest.warns(ucb.Notice, match="3 of 6 runs: each state-action pair's probabilities"):
        found = jax.block_until_ready(jax.jit(jax.vmap(run))(settings))
    assert found.valid.tolist() == [True] * 3 + [False] * 3
    for mdps in list(map(river, currents[:3])), jax.vmap(river)(currents[:3]):
        expected = ucb.simulate(AGENT, mdps, 10**5)["mistakes"].values[:, 0, -1]
        assert found.mistakes[:3, 0].tolist() == expected.tolist() and len(set(expected)) == 3


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda x: two_states(x, x).with_terminal("restart"), "put the restart in P"),
        (lambda x: ucb.MDP.from_arrays([[[x]], [[x, 0]]], [0], 0.9), "dense, rectangular"),
        (lambda x: ucb.MDP.from_arrays([[[x, 0]]], [0], 0.9), "does not fit the layout"),
        (lambda x: ucb.MDP.from_arrays([[[1]]], [0], 0.9, [x, x]), "traced start must be"),
        (lambda x: ucb.MDP.from_arrays([[[1]]], [0], 0.9, allowed=[x]), "allowed must be"),
    ],
)
def test_what_cannot_be_traced_says_so(build, message):
    with pytest.raises(ucb.InputError, match=message):
        jax.eval_shape(build, 0.5)
