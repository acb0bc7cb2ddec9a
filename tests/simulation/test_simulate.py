import dataclasses
import json
import warnings

import jax
import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, group_of, numbers_of, slow
from ucbms_jax.agents import QLearning, UCBMultiStage
from ucbms_jax.simulation.block import Block


@pytest.mark.parametrize("engine", ["walk", slow("leap")])
def test_a_seeds_run_does_not_depend_on_the_other_runs(engine):
    alone = ucb.simulate(AGENT, RIVER, 30_000, [37], engine=engine)
    agents, mdps = [AGENT.replace(bonus_scale=0.01), AGENT], [RIVER, RIVER.with_gamma(0.8)]
    together = ucb.simulate(agents, mdps, 30_000, 40, engine=engine)
    assert together["mistakes"].dims == ("agent", "mdp", "seed", "step")
    member = together.sel(agent="UCBMultiStage(bonus_scale=0.001)", seed=[37]).isel(mdp=0)
    xr.testing.assert_equal(numbers_of(alone), numbers_of(member))
    assert len(np.unique(together["regret"][..., -1])) > 100


def test_walk_and_batch_agree_whatever_the_snapshots():
    by_walk = ucb.simulate(AGENT, RIVER, 30_001, 20, engine="walk", snapshots=[7, 20_000])
    by_batch = ucb.simulate(AGENT, RIVER, 30_001, 20, engine="batch").sel(step=[20_000, 30_001])
    assert by_walk["step"].values.tolist() == [7, 20_000, 30_001]
    np.testing.assert_array_equal(by_walk["mistakes"][:, 1:], by_batch["mistakes"])
    np.testing.assert_allclose(by_walk["q_values"], by_batch["q_values"], rtol=1e-12)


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
    mdp = ucb.MDP.from_arrays(
        [[[0, 1], [0, 1]], [[1, 0], [1, 0]]], [[0, 1], [0.5, 0]], 0.9, layout="SAS'"
    )
    group, shift = group_of(AGENT, mdp, 10**10, engine=engine), 2**31 - 100
    ends = []
    with group.shape.mode.entered():
        for offset in 0, shift:
            block = Block(group)
            saved = block.export()
            saved["lane.step"] += offset
            saved["lane.tally.mistakes"] += offset
            saved["lane.state.clocks"][..., [0, 1, 2, 6]] += offset
            block.restore(saved)
            while block.advance(np.array([offset + 5000])) < offset + 5000:
                pass
            ends.append((block.export()["lane.tally.mistakes"], block.read(block.runs.state)))
    (mistakes, state), (later_mistakes, later) = ends
    assert later_mistakes - shift == mistakes > 100
    np.testing.assert_array_equal(later.visits - shift, state.visits)
    np.testing.assert_array_equal(later.table.q, state.table.q)


def test_normalising_rewards_warns_once_and_is_recorded(tmp_path):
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
        ({"mdp": ucb.mdps.garnet(5000), "engine": "batch"}, "score=False"),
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
def test_bad_requests_are_rejected_before_compiling(changes, message, compilations):
    with pytest.raises(ValueError, match=message) as error:
        ucb.simulate(**{"agent": AGENT, "mdp": RIVER, "steps": 10} | changes)
    assert "\n" not in str(error.value) and not compilations


@pytest.mark.parametrize(
    "name, value", [("epsilon", -1), ("failure_prob", 1), ("horizon", 0.5), ("bonus_scale", np.nan)]
)
def test_bad_parameters(name, value):
    with pytest.raises(ValueError, match=name):
        UCBMultiStage(**{name: value})


def test_counts_without_scoring_say_that_policy_switches_are_left_out():
    with pytest.warns(ucb.Notice, match="policy_switches is left out"):
        runs = ucb.simulate(AGENT, RIVER, 10, record="counts", score=False)
    assert "type_one_updates" in runs and "policy_switches" not in runs


def test_the_memory_check_counts_the_joint_axes_of_mixed_shapes(tmp_path, monkeypatch, steps_taken):
    """Each has 40,000 pairs or fewer, and a run in their result has 40 million."""
    monkeypatch.setattr("ucbms_jax._util.hardware.usable_memory", lambda: 4 * 10**9)
    mdps = [ucb.mdps.garnet(20_000, 2), ucb.mdps.garnet(2, 2000, 2)]
    study = {"agents": [AGENT], "mdps": mdps, "steps": 10, "seeds": 16, "score": False}
    with pytest.raises(ucb.InputError, match="MDPs of very different shapes"):
        ucb.simulate(AGENT, mdps, 10, 16, score=False)
    with pytest.raises(ucb.InputError, match="MDPs of very different shapes"):
        ucb.sweep(study, tmp_path)
    assert not steps_taken


def test_no_speed_is_promised_for_a_custom_agent():
    custom = type("Custom", (QLearning,), {"__module__": __name__})()
    with pytest.raises(ucb.InputError, match=r"at a built-in agent's speed.*use fewer steps$"):
        ucb.simulate(custom, RIVER, 1e15)
    study = {"agents": [custom], "mdps": [RIVER], "steps": 10, "seeds": 1}
    assert "at a built-in agent's speed" in ucb.sweeps.dry_run(study)


def test_an_mdp_whose_tables_were_replaced_is_checked():
    broken = dataclasses.replace(RIVER, rewards=np.nan * RIVER.rewards)
    with pytest.raises(ucb.InputError, match="river_swim: an MDP's rewards must be finite"):
        ucb.simulate(AGENT, [RIVER, broken], 10)
