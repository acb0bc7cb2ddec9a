"""Platforms, memory limits, the compilation cache and links."""

import os
import resource
import subprocess
import threading
import zlib

import jax
import pytest

import ucbms_jax as ucb
from tests.helpers import user_environment
from ucbms_jax._util import hardware
from ucbms_jax._util.hardware import Hardware
from ucbms_jax.cli import main
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.options import Options
from ucbms_jax.sweeps import Study
from ucbms_jax.sweeps.dask_client import worker_environments

AGENT, RIVER = ucb.agents.UCBMultiStage(epsilon=0.01), ucb.mdps.river_swim()
STUDY = {"steps": 1e4, "seeds": 2, "gamma": 0.9, "agents": ["RMax"], "mdps": ["river_swim"]}


def ucbms(line, folder, **environment):
    return subprocess.run(
        ["ucbms", *line.split()],
        cwd=folder,
        env=user_environment(**environment),
        capture_output=True,
        text=True,
        timeout=200,
    )


@pytest.mark.parametrize(
    "platform, agent, steps, engine, precision",
    [
        ("tpu", AGENT, 1e6, "batch", 32),
        ("tpu", AGENT, 1e9, "leap", 64),
        ("tpu", AGENT, 1e18, "leap", 64),
        ("tpu", ucb.agents.QLearning(), 1e9, "batch", 32),
        ("tpu", ucb.agents.QLearning(), 1e10, "walk", 64),
        ("tpu", AGENT.replace(epsilon=1e-5), 1e6, "walk", 64),
        ("gpu", AGENT, 1e6, "walk", 64),
        ("gpu", AGENT, 1e18, "leap", 64),
    ],
)
def test_auto_picks_an_engine_and_a_precision_that_go_together(
    platform, agent, steps, engine, precision, monkeypatch
):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    cell = Cell(agent, RIVER, Options.checked(steps))
    assert (cell.engine, cell.options.precision) == (engine, precision)


def test_a_login_node_and_a_gpu_node_agree_on_keys(monkeypatch):
    [here] = Study.load(STUDY).entries
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    [there] = Study.load(STUDY | {"engine": "batch"}).entries
    assert (here.cell.engine, there.cell.engine) == ("walk", "batch") and here.key == there.key


def test_a_list_of_platforms_without_the_cpu_gains_it(tmp_path):
    """A second CPU client stands in for the accelerator."""
    code = """
import jax, ucbms_jax as ucb
from jax._src import xla_bridge
xla_bridge.register_backend_factory("stand_in", xla_bridge.make_cpu_client)
default = jax.default_backend
jax.default_backend = lambda: default() and "gpu"
runs = ucb.simulate(ucb.agents.RMax(m=3), ucb.mdps.hard(), 100, engine="walk")
print(jax.config.jax_platforms, len(jax.devices("cpu")), int(runs["stopped_at"][0]))
"""
    environment = user_environment(JAX_PLATFORMS="stand_in")
    done = subprocess.run(["python", "-c", code], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["stand_in,cpu", "1", "100"], done.stderr


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
@pytest.mark.parametrize("platform, line", [("cuda", "run"), ("nonsense", "solve hard")])
def test_a_platform_that_is_not_there_is_named(platform, line, tmp_path):
    done = ucbms(line, tmp_path, JAX_PLATFORMS=platform)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert f"JAX_PLATFORMS is {platform}" in done.stderr


def test_each_local_worker_gets_gpus_of_its_own(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,7")
    gpus = Hardware("gpu", 3, 2**34)
    shares = [dict(e)["CUDA_VISIBLE_DEVICES"] for e in worker_environments(2, gpus, True)]
    assert shares == ["4,7", "5"]
    assert worker_environments(8, gpus, False) == [(("JAX_PLATFORMS", "cpu"),)] * 8
    with pytest.raises(ValueError, match="4 local workers would share 3 GPU"):
        worker_environments(4, gpus, True)


@pytest.mark.parametrize(
    "own, folder, limit, use, cache",
    [
        ("0::/slurm/job/step", "slurm/job", "memory.max", "memory.current", "inactive_file"),
        (
            "3:cpu:/\n2:memory:/slurm/job/step",
            "memory/slurm/job",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_the_limit_of_a_parent_cgroup_counts(own, folder, limit, use, cache, tmp_path, monkeypatch):
    (job := tmp_path / folder).joinpath("step").mkdir(parents=True)
    files = {f"step/{limit}": "max", limit: 9000, use: 5000, "memory.stat": f"{cache} 3000"}
    for name, content in files.items():
        (job / name).write_text(f"{content}\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(hardware, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(hardware, "_GROUP_ROOT", tmp_path)
    assert hardware.usable_memory() == 7000


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_an_address_space_limit_counts():
    before, held = (
        resource.getrlimit(resource.RLIMIT_AS),
        hardware.psutil.Process().memory_info().vms,
    )
    resource.setrlimit(resource.RLIMIT_AS, (held + 2**29, before[1]))
    try:
        with pytest.raises(ValueError, match=r"but 0\.[3-5] GB is free"):
            ucb.simulate(AGENT, RIVER, 1e6, 10**6)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_a_truncated_cache_entry_is_written_again(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    first = ucbms("solve hard", tmp_path, **cache)
    entries = sorted((tmp_path / "cache").glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    second = ucbms("solve hard", tmp_path, **cache)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert entries and all(len(zlib.decompress(entry.read_bytes())) > 100 for entry in entries)


def test_one_line_keeps_compilations_for_the_next_process(tmp_path):
    code = """
import sys, ucbms_jax as ucb
if sys.argv[1] == "late":
    ucb.solve(ucb.mdps.hard())
folder = ucb.keep_compilations()
import jax
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
ucb.solve(ucb.mdps.river_swim())
print(folder, "cache_misses" in events, "cache_hits" in events)
"""
    environment = user_environment(XDG_CACHE_HOME=str(tmp_path))
    environment = {k: v for k, v in environment.items() if not k.startswith("JAX_")}
    said = [
        subprocess.check_output(["python", "-c", code, when], env=environment, text=True).split()
        for when in ("late", "early")
    ]
    folder = str(tmp_path / "ucbms-jax")
    assert said == [[folder, "True", "False"], [folder, "False", "True"]]
    (tmp_path / "file").touch()
    with pytest.raises(ucb.InputError, match=r"cannot keep compilations in .*file"):
        ucb.keep_compilations(tmp_path / "file")


def test_saving_through_a_link_keeps_the_link(tmp_path, capsys):
    (tmp_path / "far").mkdir()
    runs = ucb.simulate(AGENT, RIVER, 10)
    savers = {
        "a.nc": lambda path: ucb.save_results(runs, path),
        "b.nc": lambda path: main(["run", "--steps", "10", "--seeds", "1", "--out", str(path)]),
        "c.csv": lambda path: ucb.analysis.to_csv(runs, path),
        "d.npz": RIVER.save,
    }
    for name, save in savers.items():
        (target := tmp_path / "far" / name).write_text("old")
        (link := tmp_path / name).symlink_to(target)
        save(link)
        assert link.readlink() == target and target.stat().st_size > 100


def test_saving_to_a_pipe_keeps_the_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    (writer := threading.Thread(target=RIVER.save, args=[pipe])).start()
    assert len(pipe.read_text().splitlines()) == 1 + len(RIVER.transitions().states)
    writer.join()
    assert pipe.is_fifo()
