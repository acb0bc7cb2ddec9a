"""Files from earlier releases open and resume, and their keys and import paths stay valid."""

import json
import pickle
import pkgutil
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.engines.test_leap import assert_every_stage_is_counted
from tests.helpers import DATA, explores, slow
from tests.simulation.test_finality import last
from tests.sweeps.test_driver import simulated
from ucbms_jax import analysis
from ucbms_jax._util.code_digest import custom_code
from ucbms_jax.sweeps import Study, run_sweep

DIGESTS = json.loads((DATA / "digests.json").read_text())
same_bytecode = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it is in the digest")


def test_version_1_files_open_and_resume(tmp_path):
    shutil.copytree(DATA / "version_1/sweep", tmp_path, dirs_exist_ok=True)
    stored, saved = ucb.open_sweep(tmp_path), ucb.open_results(DATA / "version_1/runs.nc")
    np.testing.assert_array_equal(stored["mistakes"].squeeze(), saved["mistakes"])
    np.testing.assert_allclose(
        saved["q_values"], simulated(1000, 2, engine="leap")["q_values"], rtol=1e-12
    )
    assert ucb.MDP.load(next(tmp_path.glob("mdps/*"))).fingerprint() == saved.attrs["mdp_sha256"]
    config = json.loads(stored.attrs["config"])
    assert run_sweep(config, tmp_path) == 0
    longer = ucb.sweep(config | {"steps": 5000}, tmp_path)
    np.testing.assert_array_equal(
        longer["mistakes"].squeeze(), simulated(5000, 2, engine="leap")["mistakes"]
    )


@pytest.mark.parametrize("bits", ["64", slow("32")])
def test_version_1_checkpoints_of_step_by_step_runs_resume(bits, tmp_path, steps_taken):
    shutil.copytree(DATA / "stepped_version_1" / bits, tmp_path / "old")
    stored = ucb.open_sweep(tmp_path / "old")
    config = json.loads(stored.attrs["config"]) | {"steps": 20_000}
    resumed = ucb.sweep(config, tmp_path / "old")
    assert sum(steps_taken) == stored["done"].sum() * (20_000 - 1234)
    xr.testing.assert_allclose(resumed, ucb.sweep(config, tmp_path / "new"), rtol=1e-6)
    with np.load(next(tmp_path.glob("old/cells/*/checkpoint-20000-*"))) as saved:
        assert json.loads(saved["about"].tobytes())["format_version"] == 3


def stored_sweep(name, folder):
    copy = shutil.copytree(DATA / name, folder / "old")
    return copy, json.loads(ucb.open_sweep(copy).attrs["config"])


@pytest.mark.slow
def test_version_1_checkpoints_resume_from_within_merged_stages(tmp_path):
    folder, config = stored_sweep("leapt_version_1/leap", tmp_path)
    stored = ucb.open_sweep(folder)
    assert run_sweep(config, folder) == 0  # although version 1 caps the stored N0 at 2^62
    resumed = ucb.sweep(config | {"steps": 3 * 10**7}, folder)
    assert resumed["regret"].sel(step=stored["step"]).equals(stored["regret"])
    assert not resumed["type_one_lowered"].any() and not resumed["lapsed_skips"].any()
    for cell in json.loads(resumed.attrs["cells"]):
        runs = resumed.sel(agent=cell["agent"], gamma=cell["gamma"]).isel(mdp=0, epsilon=0)
        constants = cell["constants"]
        assert_every_stage_is_counted(runs, constants["horizon"], constants["stage_repeats"])


def test_stored_walk_runs_are_reused_although_auto_would_choose_leap(tmp_path):
    folder, config = stored_sweep("leapt_version_1/auto", tmp_path)
    assert "leap, 1 seeds" in ucb.sweeps.dry_run(config)
    assert run_sweep(config, folder) == 0 and ucb.sweep(config, folder).attrs["engine"] == "walk"


@pytest.fixture
def earlier(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "earlier_flags", tmp_path / "earlier"))

    def opened(name):
        with pytest.warns(ucb.Notice, match="from an earlier rule"):
            runs = ucb.open_sweep(name)
        assert runs["settled"].all() and "weaker rule" in analysis.summary_table(runs)["note"][0]
        return runs, json.loads(runs.attrs["config"])

    return opened


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["walk", "batch"])
def test_earlier_flags_are_recomputed_from_their_checkpoints(earlier, engine):
    old, config = earlier("level")
    with pytest.warns(ucb.Notice, match="2 stored runs .* re-evaluated"):
        assert run_sweep(config | {"engine": engine}, "level") == 0
    new = ucb.open_sweep("level")
    xr.testing.assert_equal(new["regret"], old["regret"])
    assert not new["settled"].any() and "finality_rule" in new.attrs


@pytest.mark.slow
def test_runs_stopped_by_an_earlier_rule_resume(earlier):
    old, config = earlier("stopped")
    with pytest.warns(ucb.Notice, match="re-evaluated"):
        new = ucb.sweep(config, "stopped")
    xr.testing.assert_equal(new, ucb.sweep(config, "fresh"))
    assert (last(new) > 2 * last(old)).all()


def test_an_earlier_file_opens_intact_and_gains_its_agents_settings():
    with pytest.warns(ucb.Notice, match="from an earlier rule"):
        runs = ucb.open_results(DATA / "earlier_flags/agents.nc")
    stored = xr.load_dataset(DATA / "earlier_flags/agents.nc")
    xr.testing.assert_equal(runs.reset_coords(drop=True), stored.reset_coords(drop=True))
    assert runs["agent_family"].values.tolist() == ["RMax", "RMax", "RMax(failure_prob=0.2, m=70)"]
    assert analysis.summary_table(runs)["p"].tolist() == [0.05, 0.05, 0.2]


def test_q_learning_with_ties_first_keeps_its_first_release_key():
    config = {"steps": 100, "seeds": 1, "gamma": 0.9, "mdps": ["river_swim"]}
    old, new = Study.load(
        config | {"agents": [{"name": "QLearning", "ties": ["first", "random"]}]}
    ).entries
    assert old.key == "57b653f69abe3f03f042978d" != new.key


@explores
@pytest.mark.parametrize(
    "name",
    [
        *(f"checkpoints_{version}/walk" for version in "23"),
        *(slow(f"checkpoints_{version}/leap") for version in "23"),
        pytest.param("checkpoints_3/custom", marks=same_bytecode),
    ],
)
def test_later_checkpoints_resume_with_nothing_recomputed(name, tmp_path, steps_taken, monkeypatch):
    monkeypatch.syspath_prepend(DATA / "checkpoints_3")
    folder, config = stored_sweep(name, tmp_path)
    stored = ucb.open_sweep(folder)
    if name == "checkpoints_2/walk":  # its Q-learning had only this rule
        config["agents"][2] = {"name": "QLearning", "ties": "first"}
    assert run_sweep(config, folder) == 0 and not steps_taken
    longer = config | {"steps": 3 * config["steps"]}
    resumed = ucb.sweep(longer, folder)
    assert sum(steps_taken) == stored["done"].sum() * 2 * config["steps"]
    if config.get("engine") == "leap":  # samples after a checkpoint depend on the release
        assert resumed["regret"].sel(step=stored["step"]).equals(stored["regret"])
        for cell in json.loads(resumed.attrs["cells"]):
            runs, constants = resumed.sel(agent=cell["agent"]).squeeze(), cell["constants"]
            assert_every_stage_is_counted(runs, constants["horizon"], constants["stage_repeats"])
    else:
        names = ["mistakes", "regret", "reward", "q_values"]
        xr.testing.assert_allclose(resumed[names], ucb.sweep(longer, tmp_path / "new")[names])


@pytest.mark.slow
@explores
@pytest.mark.parametrize(
    "name",
    [
        "walk",
        "batch",
        "leap",
        pytest.param("custom", marks=same_bytecode),
        pytest.param("nested", marks=same_bytecode),
    ],
)
def test_sweeps_of_0_2_0_go_on_as_new_ones_would(name, tmp_path, steps_taken, monkeypatch):
    monkeypatch.syspath_prepend(DATA / "checkpoints_3")
    monkeypatch.syspath_prepend(DATA / "sweeps_0.2.0")
    folder, config = stored_sweep(f"sweeps_0.2.0/{name}", tmp_path)
    stored = ucb.sweep(config, folder)
    assert not steps_taken
    longer = config | {"steps": 4 * config["steps"]}
    resumed = ucb.sweep(longer, folder)
    assert sum(steps_taken) == stored["done"].sum() * 3 * config["steps"]
    fresh = ucb.sweep(longer, tmp_path / "new")
    assert list(resumed) == list(stored) == list(fresh)
    for variable in resumed:  # another machine may round differently
        np.testing.assert_allclose(resumed[variable], fresh[variable], 1e-6, 1e-9, err_msg=variable)

    def layouts(folder):
        files = map(np.load, sorted(folder.glob(f"cells/*/*-{config['steps']}-*")))
        return [{key: (z[key].shape, z[key].dtype) for key in set(z) - {"about"}} for z in files]

    ucb.sweep(config, tmp_path / "same")
    assert layouts(tmp_path / "same") == layouts(folder) != []


def test_leap_keeps_its_released_names():
    from ucbms_jax.engines.leap import MAX_STATES, Leap, advance

    assert MAX_STATES == 4096 and advance is Leap.advance


def test_each_public_name_keeps_its_digest_in_custom_agents():
    pinned = {name: pkgutil.resolve_name(name) for name in DIGESTS["references"]}
    found = {name: custom_code(object, value).digest for name, value in pinned.items()}
    assert found == DIGESTS["references"]
    for package in {pkgutil.resolve_name(name.rpartition(".")[0]) for name in pinned}:
        public = filter(callable, (getattr(package, n) for n in set(package.__all__) - {"Info"}))
        assert not [value for value in public if value not in pinned.values()]


@same_bytecode
@pytest.mark.parametrize("name", DIGESTS["subclasses"])
def test_a_subclass_keeps_its_digest(name):
    """The digest covers inherited parameters and annotated `ClassVar`s, so do not add either."""
    variant = type("Variant", (pkgutil.resolve_name(name),), {"__module__": "lab"})
    assert custom_code(variant).digest == DIGESTS["subclasses"][name]


@pytest.mark.parametrize(
    "module, name, now",
    [
        ("agents.q_table", "QTable", ucb.agents.QTable),
        ("counts", "count_type", ucb.agents.count_type),
        ("bellman.hardness_measures", "Hardness", ucb.bellman.Hardness),
        ("sweeps.study", "Study", Study),
    ],
)
def test_pickles_with_old_module_paths_load(module, name, now):
    assert pickle.loads(f"cucbms_jax.{module}\n{name}\n.".encode()) is now
