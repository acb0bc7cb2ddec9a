import errno
import json
import os
import socket
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from filelock import FileLock

import ucbms_jax as ucb
from tests.helpers import as_on_a_device, explores, late_learner, numbers_of, run_python
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.group import Group
from ucbms_jax.sweeps import driver, dry_run, planning, run_sweep, store

AGENT = {"name": "UCBMultiStage", "bonus_scale": 0.001}
STUDY = {
    "steps": 15_000,
    "seeds": 6,
    "gamma": [0.8, 0.9],
    "epsilon": 0.01,
    "agents": [AGENT],
    "mdps": ["river_swim"],
}
TOML = """
steps = {steps}
seeds = {seeds}
gamma = [0.8, 0.9]
epsilon = 0.01
engine = "{engine}"
checkpoint_seconds = 0
mdps = ["river_swim"]
agents = [{{ name = "UCBMultiStage", bonus_scale = 0.001 }}]
"""


def simulated(steps=15_000, seeds=6, gamma=0.9, **options):
    agent = ucb.agents.UCBMultiStage(epsilon=0.01, bonus_scale=0.001)
    return ucb.simulate(agent, ucb.mdps.river_swim(gamma), steps, seeds, **options)


def assert_holds(swept, wanted, gamma=0.9):
    cell = swept.sel(gamma=gamma).isel(agent=0, mdp=0, epsilon=0)
    xr.testing.assert_equal(numbers_of(cell.drop_vars("done")), numbers_of(wanted))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["walk", "leap"])
def test_only_what_is_missing_is_computed(engine, tmp_path, steps_taken):
    def cost(**changes):
        steps_taken.clear()
        run_sweep(STUDY | {"engine": engine} | changes, tmp_path)
        return sum(steps_taken)

    assert [cost(), cost()] == [12 * 15_000, 0]
    assert cost(seeds=9) == 6 * 15_000
    assert cost(seeds=9, gamma=[0.7, 0.8, 0.9]) == 9 * 15_000
    # A `leap` run resumes from its last snapshot on the default grid.
    assert cost(seeds=10, steps=70_000) == 20 * 70_000 - 18 * (
        12_500 if engine == "leap" else 15_000
    )
    assert_holds(ucb.open_sweep(tmp_path), simulated(70_000, 10, engine=engine))
    assert cost(seeds=[4, 2]) == 0
    assert_holds(ucb.open_sweep(tmp_path), simulated(seeds=[4, 2], engine=engine))


@pytest.mark.slow
def test_runs_that_stop_early_extend_too(tmp_path):
    study = STUDY | {"until": "settled", "engine": "leap", "gamma": 0.9}
    for steps in (3 * 10**5, 10**12, 10**13):
        swept = ucb.sweep(study | {"steps": steps}, tmp_path)
        assert_holds(swept, simulated(steps, until="settled", engine="leap"))
    assert swept["settled"].all()
    mixed = STUDY | {
        "engine": "leap",
        "gamma": 0.9,
        "steps": steps,
        "agents": [AGENT | {"until": "settled"}],
    }
    assert run_sweep(mixed, tmp_path) == 0


def test_a_changed_setting_or_file_never_mixes_with_old_results(tmp_path):
    path, out = tmp_path / "mine.npz", tmp_path / "out"
    study = STUDY | {"mdps": [str(path)]}
    ucb.mdps.river_swim().save(path)
    assert run_sweep(study, out) == 12
    assert run_sweep(study | {"agents": [AGENT | {"bonus_scale": 0.002}]}, out) == 12
    assert run_sweep(study | {"agents": [AGENT | {"label": "renamed"}]}, out) == 0
    ucb.mdps.river_swim(start=0).save(path)
    assert run_sweep(study, out) == 12
    stored = {ucb.MDP.load(file).fingerprint() for file in (out / "mdps").iterdir()}
    assert {cell["mdp_sha256"] for cell in json.loads(ucb.open_sweep(out).attrs["cells"])} < stored


@pytest.mark.parametrize(
    "harm",
    [lambda b: b[: len(b) // 2], lambda b: b[:400] + bytes([b[400] ^ 1]) + b[401:], lambda b: b""],
)
def test_a_damaged_file_is_named_and_recomputed(harm, tmp_path):
    whole = ucb.sweep(STUDY, tmp_path)
    result = next(tmp_path.glob("cells/*/result-*"))
    for path in result, result.with_name(result.name.replace("result", "checkpoint")):
        path.write_bytes(harm(path.read_bytes()))
    with pytest.warns(ucb.Notice) as notices:
        partial = ucb.open_sweep(tmp_path)
    assert result.name in str(notices[0].message) and "unfinished" in str(notices[1].message)
    np.testing.assert_array_equal(partial["mistakes"].isel(step=-1).notnull(), partial["done"])
    with pytest.warns(ucb.Notice, match="is damaged"):
        xr.testing.assert_equal(ucb.sweep(STUDY, tmp_path), whole)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    before, fsync = ucb.sweep(STUDY, tmp_path), os.fsync
    room = iter(range(3))

    def filling(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(os, "fsync", filling)
        run_sweep(STUDY | {"seeds": 20}, tmp_path)
    longer = ucb.sweep(STUDY | {"seeds": 20}, tmp_path)
    xr.testing.assert_equal(longer.isel(seed=slice(6)), before)
    assert_holds(longer, simulated(seeds=20))


def test_a_second_process_is_rejected(tmp_path):
    with FileLock(tmp_path / ".lock-0-of-1"), pytest.raises(ValueError, match="another process"):
        run_sweep(STUDY, tmp_path)


@pytest.mark.parametrize("owner, stage", [(Group, "_inputs"), (planning, "run_group")])
def test_one_failed_cell_does_not_end_the_others(owner, stage, tmp_path, monkeypatch):
    work = getattr(owner, stage)

    def failing(group, *arguments, **options):
        return 1 / 0 if group.cells[0].mdp.gamma == 0.8 else work(group, *arguments, **options)

    monkeypatch.setattr(owner, stage, failing)
    with pytest.raises(ucb.SweepError, match=r"1 of 2 cells failed: .*gamma 0\.8.*ZeroDivision"):
        run_sweep(STUDY, tmp_path)
    with pytest.warns(ucb.Notice, match="6 of 12 runs"):
        swept = ucb.open_sweep(tmp_path)
    np.testing.assert_array_equal(
        swept["mistakes"].sel(gamma=0.9).squeeze(), simulated()["mistakes"]
    )
    assert len(ucb.analysis.tidy(swept)) == 6 * swept.sizes["step"]


def test_shards_divide_the_work(tmp_path):
    counts = [run_sweep(STUDY, tmp_path, shard=f"{i}/3") for i in (2, 0, 1)]
    assert sum(counts) == 12 and min(counts) > 0
    assert_holds(ucb.open_sweep(tmp_path), simulated())
    with pytest.raises(ValueError, match="from 0 to n - 1"):
        run_sweep(STUDY, tmp_path, shard="3/3")


def test_a_dry_run_counts_and_does_nothing(tmp_path, compilations):
    agents = [AGENT | {"bonus_scale": [0.1, 1]}, {"name": "RMax", "max_gamma": 0.8}]
    text = dry_run(STUDY | {"agents": agents}, tmp_path / "out")
    assert "Cells: 5," in text and "Compilations: 2" in text and "Estimated time" in text
    assert not compilations and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"stpes": 1}, "did you mean 'steps'"),
        ({"agents": [AGENT | {"bonus_scal": 1}]}, "did you mean 'bonus_scale'"),
        ({"agents": ["UCBMultiStag"]}, "agents, entry 1: .*did you mean 'UCBMultiStage'"),
        ({"agents": [AGENT | {"seeds": 5}]}, "seeds belongs at the top"),
        ({"agents": [AGENT, AGENT | {}]}, "none twice"),
        ({"mdps": [{"name": "garnet", "stats": 5}]}, "did you mean 'states'"),
        ({"mdps": [{"nam": "garnet"}]}, "needs a name"),
        ({"gamma": [0.9, 1.0]}, "gamma must be in"),
        ({"steps": "many"}, "whole number"),
        ({"seeds": {"first": 1, "count": 2, "step": 2}}, "unknown key of seeds"),
        ({"agents": ["QLearning"], "steps": 1e18}, "790 years.*use fewer steps"),
        ({"mdps": [{"name": "garnet", "states": 10**7}]}, "scoring is limited"),
        ({"score": "yes"}, "true or false"),
        ({"agents": ["QLearning"], "engine": "leap"}, "QLearning on river_swim, gamma 0.8"),
        (
            {"agents": [{"name": "QLearning", "exploration": lambda t: 0.1}]},
            "cannot store a function",
        ),
    ],
)
def test_a_bad_config_is_rejected_before_any_work(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run_sweep(STUDY | changes, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("engine, steps, seeds", [("walk", 5e6, 16), ("leap", 1e12, 8)])
def test_killed_and_resumed_equals_uninterrupted(engine, steps, seeds, tmp_path, request):
    (config := tmp_path / "study.toml").write_text(
        TOML.format(engine=engine, steps=steps, seeds=seeds)
    )
    wanted = {gamma: simulated(steps, seeds, gamma, engine=engine) for gamma in (0.8, 0.9)}
    kills = request.config.getoption("--kills")
    done = run_python("tests/sweeps/kill_sweep.py", config, tmp_path / "out", kills, timeout=900)
    assert int(done.stdout) == kills
    resumed = ucb.sweep(config, tmp_path / "out")
    for gamma, runs in wanted.items():
        assert_holds(resumed, runs, gamma)


def test_a_newer_format_is_rejected_and_left_alone(tmp_path):
    (tmp_path / "study.json").write_text('{"format_version": 2}')
    for attempt in (ucb.open_sweep, lambda out: run_sweep(STUDY, out)):
        with pytest.raises(ValueError, match="format version 2"):
            attempt(tmp_path)
    assert (tmp_path / "study.json").read_text() == '{"format_version": 2}'


@pytest.mark.slow
@explores
@pytest.mark.parametrize("agent", [AGENT, {"name": "QLearning", "learning_rate": 0.9}])
@pytest.mark.parametrize("first, second", [("walk", "batch"), ("batch", "walk")])
def test_walk_and_batch_share_their_work(agent, first, second, tmp_path, monkeypatch, steps_taken):
    study = STUDY | {"agents": [agent], "gamma": 0.9, "seeds": 32, "checkpoint_seconds": 0}
    monkeypatch.setattr("ucbms_jax.simulation.scheduler.LEAST_STORED_GROUPS", 1)
    wanted, advance = ucb.sweep(study | {"engine": first}, tmp_path / "whole"), Block.advance
    assert run_sweep(study | {"engine": second}, tmp_path / "whole") == 0
    assert ucb.open_sweep(tmp_path / "whole").attrs["engine"] == first

    def failing_late(block, stops):
        block._rounds = 3  # a pause between snapshots, where walk has each run at its own step
        if block.read(block.runs.step).min() > 1100:
            raise OSError("the node went down")
        return advance(block, stops)

    with monkeypatch.context() as patch, pytest.raises(OSError), as_on_a_device(first == "batch"):
        patch.setattr(Block, "advance", failing_late)
        run_sweep(study | {"engine": first}, tmp_path / "parts")
    steps_taken.clear()
    with as_on_a_device(second == "batch"):
        resumed = ucb.sweep(study | {"engine": second}, tmp_path / "parts")
    xr.testing.assert_allclose(resumed, wanted)
    assert sum(steps_taken) < 32 * 14_500


@pytest.mark.slow
def test_another_study_cannot_take_over_a_running_one(tmp_path):
    other = STUDY | {"agents": [AGENT | {"bonus_scale": 0.002}]}
    run_sweep(STUDY, tmp_path, shard="0/2")
    with FileLock(tmp_path / ".lock-0-of-2"):
        for shard in None, "1/2":
            with pytest.raises(ValueError, match="running a different study"):
                run_sweep(other, tmp_path, shard=shard)
        assert run_sweep(STUDY, tmp_path, shard="1/2") == 6
    assert run_sweep(other, tmp_path) == 12


def test_a_sweep_returns_its_own_results_even_if_the_manifest_changes(tmp_path, monkeypatch):
    def overtaken(*arguments, **options):
        count = run_sweep(*arguments, **options)
        run_sweep(STUDY | {"agents": [AGENT | {"bonus_scale": 0.002}]}, tmp_path)
        return count

    monkeypatch.setattr(driver, "run_sweep", overtaken)
    assert_holds(ucb.sweep(STUDY, tmp_path), simulated())


@pytest.mark.slow
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_dead_jobs_lock_expires(code, tmp_path, monkeypatch):
    def no_flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", no_flock)
    monkeypatch.setattr(store, "_LEASE_SECONDS", 2.0)
    with store.claiming(tmp_path, (0, 1)):
        with pytest.raises(ValueError, match="another process"):
            run_sweep(STUDY, tmp_path)
        left = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    for path, content in left.items():  # as a job killed on another node would leave them
        path.write_bytes(content.replace(socket.gethostname().encode(), b"elsewhere"))
    assert run_sweep(STUDY, tmp_path) == 12


@pytest.mark.parametrize("pattern", ["result-*", "study.json", "????????????????????????.npz"])
def test_a_failing_read_is_not_damage(pattern, tmp_path, monkeypatch):
    run_sweep(STUDY, tmp_path)
    files, read, failures = sorted(tmp_path.rglob("*")), Path.read_bytes, [2]

    def flaky(path):
        if path.match(pattern) and failures[0]:
            failures[0] -= 1
            raise OSError(errno.EIO, "Input/output error")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", flaky)
    monkeypatch.setattr("ucbms_jax._util.storage._PAUSES", (0, 0, 0))
    assert run_sweep(STUDY, tmp_path) == 0 == failures[0]
    failures[0] = 100
    with pytest.raises(OSError, match="Input/output error"):
        run_sweep(STUDY, tmp_path)
    assert sorted(tmp_path.rglob("*")) == files


def test_a_sweep_advises_once_for_each_agent_and_names_each_mdp_whatever_its_name():
    mdps = [replace(late_learner(), name=name) for name in ("chain: a", "chain: b")]
    text = dry_run(STUDY | {"agents": ["RMax", "DelayedQ"], "mdps": mdps})
    assert text.count("can learn little") == text.count("has absorbing states") == 2
