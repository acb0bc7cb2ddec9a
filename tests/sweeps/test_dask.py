"""Dask on loopback and interrupted sweeps, started as a user would start them."""

import importlib
import json
import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import CancelledError
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import ucbms_jax as ucb
from tests.engines.test_log_scoring import EAGER, LOGGED
from tests.helpers import ROOT, free_port, user_environment, wait_for
from tests.sweeps.test_driver import STUDY, TOML, assert_holds, simulated
from ucbms_jax._util.hardware import Hardware, usable_cores
from ucbms_jax.simulation.cell import make_cell
from ucbms_jax.simulation.group import Group, WorkUnit
from ucbms_jax.simulation.options import Options
from ucbms_jax.simulation.runner import run_group
from ucbms_jax.sweeps import Study
from ucbms_jax.sweeps.dask_client import Cluster, worker_environments
from ucbms_jax.sweeps.dask_worker import PickledCell

WORKER = "--nthreads 1 --no-nanny --no-dashboard --host 127.0.0.1 --dashboard-address 127.0.0.1:0"


@pytest.fixture
def start(tmp_path):
    """Start a command in the background. Its output goes to `process.log`."""
    started = []

    def start(line, **environment):
        log = tmp_path / f"{len(started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                line.split(),
                cwd=tmp_path,
                env=user_environment(**environment),
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        process.log = log
        started.append(process)
        return process

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture
def scheduler(start, tmp_path):
    """A scheduler that can import neither this package nor JAX."""
    for name in "ucbms_jax", "jax":
        (tmp_path / "bare" / name).mkdir(parents=True)
        (tmp_path / "bare" / name / "__init__.py").write_text("raise ImportError('not installed')")
    port, options = free_port(), "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    process = start(f"dask scheduler --port {port} {options}", PYTHONPATH=str(tmp_path / "bare"))
    wait_for(lambda: "Scheduler at" in process.log.read_text())
    process.address = f"tcp://127.0.0.1:{port}"
    return process


def write_study(folder, steps, seeds):
    (folder / "s.toml").write_text(TOML.format(engine="walk", steps=steps, seeds=seeds))


@pytest.mark.slow
def test_a_sweep_warns_while_waiting_and_survives_a_killed_worker(start, scheduler, tmp_path):
    write_study(tmp_path, 5e6, 16)
    sweep = start(f"ucbms sweep s.toml --out out --scheduler {scheduler.address}")
    wait_for(lambda: "no workers have joined" in sweep.log.read_text())
    victim = start(f"dask worker {scheduler.address} {WORKER}")
    wait_for(lambda: list(tmp_path.glob("out/cells/*/result-*")))
    victim.kill()
    done_at_kill = len(list(tmp_path.glob("out/cells/*/result-*")))
    start(f"dask worker {scheduler.address} {WORKER}")
    assert sweep.wait(200) == 0, sweep.log.read_text()
    assert done_at_kill < len(list(tmp_path.glob("out/cells/*/result-*")))
    assert_holds(ucb.open_sweep(tmp_path / "out"), simulated(5e6, 16))


@pytest.mark.slow
def test_a_lost_scheduler_gives_a_one_line_error(start, scheduler, tmp_path):
    write_study(tmp_path, 1e9, 2)
    start(f"dask worker {scheduler.address} {WORKER}")
    sweep = start(f"ucbms sweep s.toml --out out --scheduler {scheduler.address}")
    wait_for(lambda: list(tmp_path.glob("out/cells/*/checkpoint-*")))
    scheduler.kill()
    assert sweep.wait(100) == 1
    lines = sweep.log.read_text().splitlines()
    output = [line for line in lines if not line.startswith(("notice", "Mistakes are counted"))]
    assert len(output) == 1 and output[0].startswith("error: lost the Dask scheduler"), output


@pytest.mark.parametrize(
    "error, status, reported",
    [
        (ConnectionResetError, "running", ucb.SweepError),
        (CancelledError, "running", ucb.SweepError),
        (AttributeError, "connecting", ucb.SweepError),
        (MemoryError, "running", MemoryError),
        (TypeError, "running", TypeError),
    ],
)
def test_only_a_lost_scheduler_is_reported_as_one(error, status, reported):
    def nthreads():
        client.status = status
        raise error

    client = SimpleNamespace(status="running", scheduler=object(), nthreads=nthreads)
    with pytest.raises(reported):
        Cluster(client, "the address", 1, None).survey()


@pytest.mark.slow
def test_workers_are_checked_and_recorded(start, scheduler, tmp_path):
    def sweep_with(options="", **environment):
        worker = start(f"dask worker {scheduler.address} {WORKER} {options}", **environment)
        try:
            return ucb.sweep(STUDY, tmp_path / "out", scheduler=scheduler.address)
        finally:
            removed = scheduler.log.read_text().count("Lost all workers")
            worker.kill()
            wait_for(lambda: scheduler.log.read_text().count("Lost all workers") > removed)

    with pytest.raises(ValueError, match=r"worker at tcp.* cannot load it"):
        sweep_with(PYTHONPATH=str(tmp_path / "bare"))
    edited = (
        shutil.copytree(ROOT / "ucbms_jax", tmp_path / "edited/ucbms_jax") / "engines/scoring.py"
    )
    edited.write_text(edited.read_text("utf-8") + "# changed", "utf-8")
    with pytest.raises(
        ValueError, match=rf"has version {ucb.__version__}.*install the same version"
    ):
        sweep_with(PYTHONPATH=str(tmp_path / "edited"))
    with pytest.raises(ucb.SweepError, match="start it with --memory-limit 0"):
        sweep_with("--memory-limit 100MB", DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE="False")

    (other := tmp_path / "other/jaxlib-0.0.1.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Name: jaxlib\nVersion: 0.0.1\n")
    with pytest.warns(ucb.Notice, match="worker has jaxlib version 0.0.1"):
        runs = sweep_with(PYTHONPATH=str(other.parent))
    assert runs.attrs["jaxlib_version"] == "0.0.1"
    assert_holds(runs, simulated())


@pytest.mark.slow
def test_a_unit_larger_than_a_workers_block_still_runs():
    cell, seeds = Study.load(STUDY | {"steps": 500}).entries[1].cell, np.arange(600)
    records = run_group(Group([WorkUnit(cell, seeds)]), lambda _: None)
    np.testing.assert_array_equal(records.history["regret"], simulated(500, 600)["regret"])


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_leaves_no_worker(start, tmp_path):
    study = STUDY | {"engine": "batch"}
    (tmp_path / "script.py").write_text(
        f"import ucbms_jax as ucb\nprint('started')\nucb.sweep({study}, 'out', local_cluster=1)"
    )
    script = start("python script.py", TEST_MARK=str(tmp_path))
    assert script.wait(200) == 0 and script.log.read_text() == "started\n"
    assert_holds(ucb.open_sweep(tmp_path / "out"), simulated(engine="batch"))
    marks = [(p.info["environ"] or {}).get("TEST_MARK") for p in psutil.process_iter(["environ"])]
    assert str(tmp_path) not in marks


@pytest.mark.slow
@pytest.mark.parametrize(
    "stop, status, options",
    [
        (signal.SIGTERM, 143, ""),
        (signal.SIGINT, 130, ""),
        (signal.SIGINT, 130, "--local-cluster 2"),
    ],
)
@pytest.mark.skipif(usable_cores() < 2, reason="two cells must run at once")
def test_an_interrupted_sweep_writes_a_checkpoint(stop, status, options, start, tmp_path):
    (tmp_path / "s.toml").write_text(
        'steps = 1e11\nseeds = 1\ngamma = 0.9\nengine = "walk"\ncheckpoint_seconds = 1e6\n'
        'mdps = ["river_swim"]\n'
        'agents = [{ name = "RMax", m = 99 }, { name = "RMax", m = 100, until = "settled" }]'
    )
    sweep = start(f"ucbms sweep s.toml --out out {options}")
    wait_for(lambda: list(tmp_path.glob("out/cells/*/result-*")))  # the second cell's
    key = json.loads((tmp_path / "out/study.json").read_text())["cells"][0]["key"]
    folder = tmp_path / "out/cells" / key
    assert not list(folder.iterdir())
    os.killpg(sweep.pid, stop)
    assert sweep.wait(60) == status and "Traceback" not in sweep.log.read_text()
    with np.load(next(folder.glob("checkpoint-*"))) as saved:
        assert saved["lane.step"] > 0


def test_each_local_worker_gets_gpus_of_its_own(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,7")
    gpus = Hardware("gpu", 3, 2**34)
    subsets = [dict(e)["CUDA_VISIBLE_DEVICES"] for e in worker_environments(2, gpus, True)]
    assert subsets == ["4,7", "5"]
    assert worker_environments(8, gpus, False) == [(("JAX_PLATFORMS", "cpu"),)] * 8
    with pytest.raises(ValueError, match="4 local workers would share 3 GPU"):
        worker_environments(4, gpus, True)


SORTER = """
from typing import NamedTuple
import jax.numpy as jnp
from ucbms_jax.agents import Agent

class State(NamedTuple):
    q: object

class Sorter(Agent):
    def init(self, task):
        return State(jnp.where(task.allowed, 1.0, -jnp.inf))
    def q_values(self, state):
        return state.q
    def update(self, state, transition):
        return State(jnp.sort(state.q, axis=1)), {}
"""


@pytest.mark.slow
def test_local_workers_ignore_the_folders_modules_and_pass_on_their_warnings(start, tmp_path):
    (tmp_path / "queue.py").write_text("SERVERS = 2")
    (tmp_path / "mine.py").write_text(SORTER)
    (tmp_path / "s.toml").write_text(
        'steps = 10\nseeds = 1\ngamma = 0.9\nmdps = ["river_swim"]\nagents = ["mine.Sorter"]'
    )
    any_graph = {"DASK_DISTRIBUTED__ADMIN__LARGE_GRAPH_WARNING_THRESHOLD": "1B"}
    sweep = start("ucbms sweep s.toml --out out --local-cluster 1", **any_graph)
    assert sweep.wait(200) == 0, sweep.log.read_text()
    output = sweep.log.read_text()
    assert output.count("notice: the agent uses sort") == 1 and "large graph" not in output


@pytest.mark.slow
def test_the_manuals_slurm_script_passes_sigterm_on_to_the_sweep(start, tmp_path):
    [script] = re.findall(r"```sh\n(#!.*?)```", (ROOT / "docs/sweeps.md").read_text("utf-8"), re.S)
    (job := tmp_path / "job.sh").write_text(script)
    job.chmod(0o700)
    (tmp_path / "study.toml").write_text(TOML.format(engine="walk", steps=1e11, seeds=16))
    sweep = start(str(job), SLURM_ARRAY_TASK_ID="0")
    wait_for(lambda: list(tmp_path.glob("results/mine/cells/*/checkpoint-*")))
    sweep.terminate()  # the script's own process, as SLURM does
    assert sweep.wait(60) == 143 and "the same command resumes it" in sweep.log.read_text()


def test_another_python_version_imports_identical_source_or_raises(tmp_path, monkeypatch):
    (tmp_path / "sorter.py").write_text(SORTER + "RATE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("sorter")

    def sent(agent):
        cell = make_cell(agent, ucb.mdps.river_swim(), Options.checked(1))
        return PickledCell.of(cell)._replace(python=(3, 0), with_code=b"foreign bytecode")

    class Local(module.Sorter):
        pass

    own, built_in = sent(module.Sorter()), sent(ucb.agents.RMax(m=3))
    assert own.agent_and_options()[0] == module.Sorter()
    assert built_in.agent_and_options()[0] == ucb.agents.RMax(m=3)
    local, module.RATE = sent(Local()), 2
    for rejected in own, local:
        with pytest.raises(ucb.InputError, match=r"and the client 3\.0"):
            rejected.agent_and_options()


@pytest.mark.slow
def test_a_worker_scores_from_logs(tmp_path):
    study = {"agents": [EAGER], "mdps": [LOGGED], "steps": 2000, "seeds": 2, "score": "mistakes"}
    swept = ucb.sweep(study, tmp_path, local_cluster=1)["mistakes"]
    here = ucb.simulate(EAGER, LOGGED, 2000, 2, score="mistakes")["mistakes"]
    assert swept.squeeze().values.tolist() == here.values.tolist()
    names = {name for path in tmp_path.glob("cells/*/*.npz") for name in np.load(path)}
    assert "lane.score.policy" in names and "lane.score.inverse" not in names
