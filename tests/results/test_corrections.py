"""Stored runs that an earlier release may have got wrong warn, and a sweep computes them again."""

import json
import tarfile

import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, DATA, slow
from tests.results.stored_mdps import regimes, ring
from ucbms_jax import analysis
from ucbms_jax.sweeps import run_sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*(rewards of|left its policy)")


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    with tarfile.open(DATA / "wrong.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def opened(folder, fault):
    with pytest.warns(ucb.Notice, match=f"may be wrong, as release {folder[:5]} {fault}"):
        return ucb.open_sweep(folder)


def suspects(runs):
    return [bool(cell["may_be_wrong"]) for cell in json.loads(runs.attrs["cells"])]


@pytest.mark.slow
def test_cells_with_visits_under_wrong_states_are_computed_again(tmp_path, steps_taken):
    old, mdp = opened("0.2.0/large", "counted visits"), ring(33_000)
    files = {path: path.read_bytes() for path in tmp_path.glob("0.2.0/large/cells/*/*")}
    notes = analysis.summary_table(old)["note"]
    assert ["may be wrong" in note for note in notes] == suspects(old) == [True, False]
    assert "may be wrong" in ucb.plots.caption(
        ucb.plots.learning_curves(old, "reward", ucb.plots.new_axes())
    )
    ucb.save_results(old, "copy.nc")
    with pytest.warns(ucb.Notice, match="UCBMultiStage on ring33000 may be wrong"):
        ucb.open_results("copy.nc")

    agents = [AGENT, ucb.agents.QLearning(epsilon=0.01)]
    config = json.loads(old.attrs["config"]) | {"agents": agents, "mdps": [mdp]}
    with pytest.warns(ucb.Notice, match="1 stored run of an earlier release may be wrong"):
        new = ucb.sweep(config, "0.2.0/large")
    assert sum(steps_taken) == 3000 and run_sweep(config, "0.2.0/large") == 0
    assert all(path.read_bytes() == content for path, content in files.items())
    truth = np.bincount(ucb.trace(AGENT, mdp, 3000, score=False)["state"], minlength=33_000)
    before, after = (runs["visits"][0].values.ravel() for runs in (old, new))
    assert (before != truth).any() and (after == truth).all()
    ucb.save_results(ucb.open_sweep("0.2.0/large"), "copy.nc")
    assert suspects(ucb.open_results("copy.nc")) == [False, False]


def test_a_wrong_checkpoint_is_not_extended(steps_taken):
    config = json.loads(opened("0.2.0/large", "").attrs["config"])
    run_sweep(config | {"agents": [AGENT], "mdps": [ring(33_000)], "steps": 4000}, "0.2.0/large")
    assert sum(steps_taken) == 4000


def test_only_the_faulty_release_and_sizes_warn():
    with pytest.warns(ucb.Notice, match="counted visits.*simulate them again"):
        wrong = ucb.open_results("0.2.0/large.nc")
    right = ucb.open_results("0.1.0/large.nc")
    joined = analysis.join({"wrong": wrong, "right": right})
    assert ["may be wrong" in note for note in analysis.summary_table(joined)["note"]] == [1, 0]
    config = json.loads(ucb.open_sweep("0.2.0/smaller").attrs["config"])
    assert run_sweep(config | {"agents": [AGENT], "mdps": [ring(9000)]}, "0.2.0/smaller") == 0


@pytest.mark.parametrize("bits, affected", [slow(32, [True, True]), (64, [False, True])])
def test_rounded_average_regret_is_computed_again(bits, affected):
    old = opened(folder := f"0.2.0/regret{bits}", "lost digits of average_regret")
    assert suspects(old) == affected
    config = json.loads(old.attrs["config"]) | {"mdps": [regimes(1e-6), regimes(1e-12)]}
    with pytest.warns(ucb.Notice, match=f"{2 * sum(affected)} stored runs"):
        new = ucb.sweep(config, folder)
    np.testing.assert_allclose(
        new["average_regret"], 0.475 * new["step"].values - new["reward"], atol=0.2
    )


def test_small_updates_in_32_bits_and_nan_in_q_are_recognised():
    assert suspects(opened("0.1.0/float32", "lost small updates")) == [True, True, False]
    with pytest.warns(ucb.Notice, match="Diverging on river_swim.* whose Q was NaN"):
        ucb.open_results("0.1.0/nan.nc")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*can learn little")
def test_only_the_runs_of_mormax_with_a_lapsed_skip_are_computed_again(tmp_path):
    old = opened("0.1.0/lapsed", "mixed skipped samples")
    mdps = [ucb.MDP.load(path) for path in tmp_path.glob("0.1.0/lapsed/mdps/*")]
    with pytest.warns(ucb.Notice, match="3 stored runs"):
        new = ucb.sweep(json.loads(old.attrs["config"]) | {"mdps": mdps}, "0.1.0/lapsed")
    assert old["lapsed_skips"].values.ravel().tolist() == [4, 7, 5, 0] and suspects(new) == [False]
    np.testing.assert_array_equal(new["reward"].sel(seed=3), old["reward"].sel(seed=3))
    assert (new["q_values"].max("action") >= 50 - 1e-4).all()
