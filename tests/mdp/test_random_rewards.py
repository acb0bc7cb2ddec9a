"""Outcomes that differ only in reward are kept distinct, in every format and engine."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io as matlab
from scipy import sparse, stats

import ucbms_jax as ucb
from tests.helpers import noisy_mdp, warned
from tests.references.values import best_values
from ucbms_jax import MDP, agents
from ucbms_jax.mdp.formats.arrays import LAYOUTS

COINS = "s,a,next,p,r\n0,0,0,0.5,1\n0,0,0,0.5,0\n0,1,0,0.6,1\n0,1,0,0.4,0\n"


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["walk", "batch", "leap"])
def test_rmax_picks_the_worse_coin_as_often_as_it_should(engine):
    m = 2000 if engine == "leap" else 5  # enough to leap over
    text = COINS.replace("0.6", "0.505").replace("0.4", "0.495") if engine == "leap" else COINS
    mdp = MDP.load(io.StringIO(text), 0.5)
    runs = ucb.simulate(
        agents.RMax(m=m, epsilon=0.001), mdp, 20 * m, 4000, engine=engine, snapshots=1
    )
    heads = np.arange(m + 1)
    right = stats.binom.pmf(heads, m, 0.5) @ stats.binom.cdf(heads, m, mdp.mean_rewards[0, 1])
    assert m > 5 or right == pytest.approx(0.496, abs=1e-3)
    assert stats.binomtest(int((runs["mistakes"] > 10 * m).sum()), 4000, right).pvalue > 0.01
    assert engine != "leap" or runs["leapt_steps"].mean() > 10 * m


def test_steps_sample_the_outcomes_and_values_use_their_means():
    mdp = noisy_mdp()
    path = ucb.trace(agents.QLearning(exploration=1.0), mdp, 100_000).to_dataframe()
    seen = path.groupby(["state", "action", "next_state", "reward"]).size()
    listed = mdp.transitions()
    assert seen.index.tolist() == list(zip(*listed[:3], listed.rewards, strict=True))
    expected = listed.probabilities * seen.groupby(level=[0, 1]).transform("sum")
    assert stats.chisquare(seen, expected, mdp.allowed.sum() - 1).pvalue > 0.01
    np.testing.assert_allclose(ucb.solve(mdp).values, best_values(mdp), rtol=1e-12)
    with pytest.warns(ucb.Notice, match="replaced by their means"):
        plain = MDP.from_arrays(*mdp.to_arrays(), 0.8, allowed=mdp.allowed)
    np.testing.assert_allclose(plain.mean_rewards, mdp.mean_rewards)


def test_slippery_cliff_walking_keeps_both_ways_back_to_the_start():
    mdp = MDP.from_gymnasium("CliffWalking-v1", 0.9, is_slippery=True)
    assert mdp.rewards[36, 0][mdp.successors[36, 0] == 36].tolist() == [-100, -1]


@pytest.mark.parametrize(
    "make, digest",
    [
        (lambda: ucb.mdps.river_swim(), "f4170c6590635f56"),
        (lambda: ucb.mdps.six_arms(), "e61a273f42026ad2"),
        (lambda: ucb.mdps.hard(), "f53ec011f0edadcc"),
        (lambda: ucb.mdps.garnet(), "4c744b98fbc16570"),
        (lambda: ucb.mdps.n_chain(), "009a10a998503a27"),
        (lambda: ucb.mdps.deep_sea(), "2447daa6f683a120"),
        (lambda: ucb.mdps.combination_lock(), "2e9eda08d519f25a"),
        (lambda: ucb.mdps.gridworld(), "dee1d0e72916d805"),
        (lambda: ucb.mdps.combination_lock().with_terminal("restart"), "bded574d3105c5cd"),
        (lambda: MDP.from_gymnasium("FrozenLake-v1", 0.9), "dd89e8836fa3d2fa"),
        (
            lambda: MDP.from_gymnasium("FrozenLake8x8-v1", 0.9, terminal="restart"),
            "699be365d4d3639a",
        ),
        (lambda: MDP.from_gymnasium("CliffWalking-v1", 0.9), "43c53b064763a4e0"),
    ],
)
def test_other_mdps_keep_the_fingerprints_of_the_first_release(make, digest):
    assert make().fingerprint()[:16] == digest


@st.composite
def any_mdp(draw):
    states, actions, outcomes = (draw(st.integers(1, most)) for most in (4, 4, 3))
    generator, shape = np.random.default_rng(draw(st.integers(0, 10**6))), (states, actions)
    P = generator.random((*shape, states, outcomes)) * (
        generator.random((*shape, states, outcomes)) < 0.6
    )
    P[..., 0, 0] += 0.1
    R = generator.choice([-3, 0, 0.1, 1 / 3, 250], P.shape)
    allowed = generator.random(shape) < 0.7
    allowed[0] = allowed[:, -1] = True
    P /= P.sum(axis=(2, 3), keepdims=True)
    return MDP.from_arrays(
        P, R, 0.9, generator.dirichlet([1] * states), allowed=allowed, layout="SAS'"
    )


@pytest.mark.slow
@given(any_mdp())
@warned
def test_any_mdp_round_trips_through_every_format_and_layout(tmp_path_factory, mdp):
    folder, rest = tmp_path_factory.mktemp("formats"), {"gamma": 0.9, "start": mdp.start}
    copies = {}
    for name in "m.npz", "m.csv", "m.csv.gz":
        mdp.save(folder / name)
        copies[name] = MDP.load(folder / name, **rest)
        with (folder / name).open("rb") as file:
            copies[f"open {name}"] = MDP.load(file, **rest)
    with gzip.open(folder / "m.csv.gz", "rt") as file:
        copies["text"] = MDP.load(file, **rest)
    frame = pd.read_csv(folder / "m.csv", converters={"probability": float, "reward": float})
    copies["frame"] = MDP.load(frame.sample(frac=1, random_state=0), **rest)
    copies["indexed frame"] = MDP.load(frame.set_index(list(frame)[:2]), **rest)
    copies["environment"] = MDP.from_gymnasium(mdp.to_gymnasium(), 0.9)
    table = mdp.to_gymnasium().P
    for state, action in np.argwhere(~mdp.allowed):
        del table[state][action]
    copies["bare table"] = MDP.from_gymnasium(table, **rest)

    for layout, axes in LAYOUTS.items():
        P, R = (np.moveaxis(x, range(3), axes) for x in mdp.to_arrays(outcomes=True))
        options = {"layout": layout, "reward_layout": layout}
        mask = np.asarray(mdp.allowed)
        copies[layout] = MDP.from_arrays(P, R, allowed=mask, **rest, **options)
        for name, save in ("a.npz", np.savez), ("a.mat", lambda f, **a: matlab.savemat(f, a)):
            save(folder / name, P=P, R=R, allowed=mask, **rest)
            copies[layout + name] = MDP.load(folder / name, **options)
        if P.shape[-1] == 1:
            P, R = (sparse.csr_array(x.reshape(-1, x.shape[2])) for x in (P, R))
            copies[f"sparse {layout}"] = MDP.from_arrays(P, R, allowed=mask, **rest, **options)

    for name, copy in copies.items():
        for table in "successors", "rewards", "allowed":
            np.testing.assert_array_equal(getattr(copy, table), getattr(mdp, table), name)
        np.testing.assert_allclose(copy.probabilities, mdp.probabilities, 1e-14, err_msg=name)
        np.testing.assert_allclose(copy.start, mdp.start, 1e-14, err_msg=name)
    assert copies["m.npz"].fingerprint() == copies["m.csv.gz"].fingerprint() == mdp.fingerprint()
