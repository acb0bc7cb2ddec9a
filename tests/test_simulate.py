import json
import warnings

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import irregular_mdp, numbers_of, run_python
from ucbms_jax.agents import QLearning, RMax, UCBMultiStage
from ucbms_jax.simulation import finality
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.group import Group
from ucbms_jax.simulation.options import Options

AGENT, RIVER = UCBMultiStage(epsilon=0.01, bonus_scale=0.001), ucb.mdps.river_swim()


@pytest.mark.parametrize("engine", ["walk", "leap"])
def test_a_seeds_run_is_the_same_in_any_company(engine):
    alone = ucb.simulate(AGENT, RIVER, 30_000, [37], engine=engine)
    agents, mdps = [AGENT.replace(bonus_scale=0.01), AGENT], [RIVER, RIVER.with_gamma(0.8)]
    crowd = ucb.simulate(agents, mdps, 30_000, 40, engine=engine)
    assert crowd["mistakes"].dims == ("agent", "mdp", "seed", "step")
    member = crowd.sel(agent="UCBMultiStage(bonus_scale=0.001)", seed=[37]).isel(mdp=0)
    xr.testing.assert_equal(numbers_of(alone), numbers_of(member))
    assert len(np.unique(crowd["regret"][..., -1])) > 100


def test_walk_and_batch_agree_however_the_run_is_cut():
    walked = ucb.simulate(AGENT, RIVER, 30_001, 20, engine="walk", snapshots=[7, 20_000])
    batched = ucb.simulate(AGENT, RIVER, 30_001, 20, engine="batch").sel(step=[20_000, 30_001])
    assert walked["step"].values.tolist() == [7, 20_000, 30_001]
    np.testing.assert_array_equal(walked["mistakes"][:, 1:], batched["mistakes"])
    np.testing.assert_allclose(walked["q_values"], batched["q_values"], rtol=1e-12)


@pytest.mark.parametrize("engine", ["walk", "batch"])
def test_new_numbers_do_not_recompile(engine, compilations):
    ucb.simulate(AGENT, RIVER, 1000, 2, engine=engine)
    compilations.clear()
    other = UCBMultiStage(epsilon=0.3, bonus_scale=0, horizon=9, failure_prob=0.2)
    ucb.simulate(other, RIVER.with_gamma(0.97), 2345, 77, engine=engine)
    assert not compilations
    jax.jit(lambda: 1)()
    assert compilations


@pytest.mark.parametrize("engine", ["walk", "batch"])
def test_counters_pass_two_to_the_31(engine):
    """Moving every count forward by the same amount changes nothing but the counts."""
    mdp = ucb.MDP.from_arrays([[[0, 1], [0, 1]], [[1, 0], [1, 0]]], [[0, 1], [0.5, 0]], 0.9)
    group, shift = Group([Cell(AGENT, mdp, Options.checked(10**10, engine))], 1), 2**31 - 100
    ends = []
    with group.scope():
        for offset in 0, shift:
            block = Block(group, np.zeros(1, int), np.zeros(1, int))
            saved = block.export()
            saved["lane.step"] += offset
            saved["lane.tally.mistakes"] += offset
            saved["lane.state.clocks"][..., [0, 1, 2, 6]] += offset
            block.restore(saved)
            while block.advance(np.array([offset + 5000])) < offset + 5000:
                pass
            ends.append(block.read(block.runs))
    assert ends[1].tally.mistakes - shift == ends[0].tally.mistakes > 100
    np.testing.assert_array_equal(ends[1].state.visits - shift, ends[0].state.visits)
    np.testing.assert_array_equal(ends[1].state.table.q, ends[0].state.table.q)


@pytest.mark.parametrize("gamma", [0.9, 0.9999])
def test_the_score_stays_exact_through_many_switches(gamma):
    mdp, agent = (
        ucb.mdps.garnet(6, 2, 2, gamma, seed=4),
        QLearning(learning_rate=1.0, exploration=0.9),
    )
    marks = [step + d for step in range(10_000, 200_000, 10_000) for d in (0, 1)]
    runs = ucb.simulate(agent, mdp, 200_000, record=["policy", "counts"], snapshots=marks).isel(
        seed=0
    )
    assert runs["policy_switches"][-1] > 10_000
    path = ucb.trace(agent, mdp, 200_000).sel(step=marks[1::2])
    losses = ucb.solve(mdp).values - ucb.evaluate(mdp, runs["policy"].sel(step=marks[::2]).values)
    np.testing.assert_allclose(
        path["loss"], losses[range(19), path["state"]], atol=1e-9 / (1 - gamma)
    )


def test_transitions_and_starts_follow_the_mdp():
    mdp, agent = irregular_mdp(), QLearning(exploration=1.0)
    path, (P, R) = ucb.trace(agent, mdp, 100_000), mdp.to_arrays()
    index = tuple(path[name].values for name in ("state", "action", "next_state"))
    counts = np.zeros(P.shape)
    np.add.at(counts, index, 1)
    expected = P * counts.sum(-1, keepdims=True)
    assert (
        stats.chisquare(counts[mdp.allowed].ravel(), expected[mdp.allowed].ravel(), 8).pvalue > 0.01
    )
    np.testing.assert_array_equal(path["reward"], R[index])
    np.testing.assert_array_equal(path["state"][1:], path["next_state"][:-1].values)
    starts = ucb.simulate(agent, mdp, 1, 2000, record="visits")["visits"].sum(["seed", "action"])
    assert starts[2:].sum() == 0 and stats.binomtest(int(starts[0]), 2000).pvalue > 0.01


@given(
    st.lists(st.sampled_from([0, 1e-12, 1e-9, 0.1, 0.5, 1, 3]), min_size=1, max_size=9).filter(any)
)
def test_alias_tables_hold_the_exact_probabilities(weights):
    from ucbms_jax.engines.sampler import Sampler

    size, row = len(weights), np.array(weights) / sum(weights)
    mdp = ucb.MDP.from_arrays(np.tile(row, (size, 1, 1)), np.zeros(size), 0.9)
    thresholds, outcomes, *_ = (table[0, 0, 0] for table in Sampler.of(ucb.MDP.stack([mdp])))
    width, mass = 2**64 // len(thresholds), [0] * size
    for column, (threshold, (first, second)) in enumerate(zip(thresholds, outcomes, strict=True)):
        mass[first] += int(threshold) - column * width
        mass[second] += (column + 1) * width - int(threshold)
    np.testing.assert_allclose([m / 2**64 for m in mass], row, rtol=1e-6, atol=0)
    np.testing.assert_allclose([m / 2**64 for m in mass], row, rtol=0, atol=1e-15)


def test_settled_is_under_one_percent_growth_in_the_last_tenfold():
    runs = ucb.simulate(RMax(epsilon=0.01, m=3), RIVER, 10**5, 60)
    then, now = runs["mistakes"].sel(step=10**4), runs["mistakes"].sel(step=10**5)
    np.testing.assert_array_equal(runs["settled"], now - then < 0.01 * then)
    assert 0 < runs["settled"].sum() < 60


def test_no_mistakes_before_learning_begins_is_not_settled():
    good_first = ucb.mdps.hard(seed=1)
    assert ucb.solve(good_first).policy[1] == 0
    runs = ucb.simulate(UCBMultiStage(epsilon=0.05), good_first, 10**5, 2, until="settled")
    assert (runs["mistakes"] == 0).all() and not runs["settled"].any()
    assert (runs["stopped_at"] == 10**5).all()


def test_the_certificate():
    cell = Cell(UCBMultiStage(epsilon=0.05), ucb.mdps.hard(), Options.checked(1))
    q = np.tile(cell.solution.q_values + 0.01, (3, 1, 1))
    q[1, 1, 0] = cell.solution.values[1] + 0.001  # the wrong arm can still be taken
    q[2, 3, 0] -= 0.02  # optimism has failed
    assert finality.is_certified(cell, q).ravel().tolist() == [True, False, False]


def test_one_notice_maps_rewards_and_the_result_records_it(tmp_path):
    P, R = RIVER.to_arrays()
    raw = ucb.MDP.from_arrays(P, 8 * R - 2, 0.9, RIVER.start)
    with pytest.warns(ucb.Notice, match=r"\(r \+ 2\)/8") as notices:
        runs = ucb.simulate(AGENT, raw, 10**4, 3)
    assert len(notices) == 1 and (runs.attrs["reward_offset"], runs.attrs["reward_scale"]) == (
        -2,
        8,
    )
    xr.testing.assert_allclose(numbers_of(runs), numbers_of(ucb.simulate(AGENT, RIVER, 10**4, 3)))
    ucb.save_results(runs, tmp_path / "runs.nc")
    xr.testing.assert_identical(stored := ucb.open_results(tmp_path / "runs.nc"), runs)
    again = UCBMultiStage(**json.loads(stored.attrs["cells"])[0]["constants"])
    repeated = ucb.simulate(again, RIVER, stored.attrs["steps"], 3)
    xr.testing.assert_allclose(numbers_of(runs), numbers_of(repeated))


def test_mdps_of_different_sizes_are_padded():
    runs = ucb.simulate({"a": AGENT}, {"river": RIVER, "hard": ucb.mdps.hard()}, 1000)
    assert runs["q_values"].isnull().sum(["agent", "seed", "state", "action"]).values.tolist() == [
        0,
        4,
    ]


def test_the_papers_constants_come_with_advice_that_works():
    with pytest.warns(ucb.Notice, match="lower bonus_scale to about") as notices:
        stuck = ucb.simulate(UCBMultiStage(epsilon=0.01), RIVER, 10**6)
    scale = float(str(notices[0].message).split("to about ")[1].split()[0])
    with warnings.catch_warnings(action="error"):
        freed = ucb.simulate(AGENT.replace(bonus_scale=scale), RIVER, 10**6)
    assert freed["mistakes"][0, -1] < 0.2 * stuck["mistakes"][0, -1] == 200_000


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"steps": 0}, "steps must be at least 1"),
        ({"steps": 1.5}, "whole number"),
        ({"steps": 10**36 + 1}, "at most 1e36"),
        ({"seeds": 10**12}, "GB of memory"),
        ({"seeds": 10**6, "snapshots": 10**5, "steps": 10**15}, "GB of memory"),
        ({"seeds": [1, 1]}, "none twice"),
        ({"seeds": [-1]}, "a seed must be at least 0"),
        ({"epsilon": 0}, "epsilon must be"),
        ({"epsilon": 11}, "at most 1/\\(1-gamma\\)"),
        ({"engine": "wlak"}, "did you mean 'walk'"),
        ({"record": ["optimsm"]}, "did you mean 'optimism'"),
        ({"until": "settled", "score": False}, "needs scoring"),
        ({"agent": UCBMultiStage}, "expected an agent"),
        ({"mdp": ucb.mdps.garnet(5000)}, "score=False"),
        ({"mdp": ucb.mdps.garnet(5000), "engine": "leap", "score": False}, "to 4,096 states"),
        ({"mdp": ucb.mdps.garnet(10**5, 4), "agent": ucb.agents.MedianPAC(), "score": False}, "GB"),
        ({"precision": 32, "steps": 2**31}, "32-bit mode cannot"),
        ({"precision": 32, "mdp": RIVER.with_gamma(0.999)}, "cannot resolve"),
        ({"agent": QLearning(), "steps": 1e15}, "cannot run QLearning.*about 1e11 an hour"),
        ({"agent": QLearning(), "steps": 1e18, "engine": "leap"}, "use fewer steps"),
        ({"steps": 1e18, "engine": "walk"}, "790 years.*use the leap engine"),
        ({"steps": 1e18, "mdp": ucb.mdps.garnet(4000)}, "too dense.*use fewer steps"),
        ({"steps": 1e13, "seeds": 10**5, "engine": "walk"}, "years on this machine"),
        ({"seeds": jax.random.PRNGKey(7)}, "JAX random key"),
        ({"seeds": np.asarray(jax.random.PRNGKey(7))}, "JAX random key"),
        ({"seeds": jax.random.key(7)}, "JAX random key"),
        ({"seeds": list(jax.random.split(jax.random.PRNGKey(7), 3))}, "JAX random key"),
        ({"devices": 99}, "devices must be at most"),
    ],
)
def test_bad_requests_are_refused_before_compiling(changes, message, compilations):
    with pytest.raises(ValueError, match=message) as error:
        ucb.simulate(**{"agent": AGENT, "mdp": RIVER, "steps": 10} | changes)
    assert "\n" not in str(error.value) and not compilations


@pytest.mark.parametrize(
    "name, value", [("epsilon", -1), ("failure_prob", 1), ("horizon", 0.5), ("bonus_scale", np.nan)]
)
def test_bad_parameters(name, value):
    with pytest.raises(ValueError, match=name):
        UCBMultiStage(**{name: value})


def test_importing_changes_nothing_in_jax():
    code = """
import sys, ucbms_jax as ucb, ucbms_jax.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
[getattr(ucb, name) for name in ucb.__all__]
print(not jax.live_arrays(), {name: jax.config.values[name] for name in before} == before)
"""
    assert run_python("-c", code).stdout.split() == ["True", "True"]
