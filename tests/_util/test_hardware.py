"""Platforms and memory limits."""

import subprocess
import sys

import jax
import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, run_python, run_ucbms, user_environment
from ucbms_jax._util import hardware


@pytest.mark.slow
def test_the_cpu_is_added_to_a_platform_list_without_it(tmp_path):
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


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
@pytest.mark.parametrize("platform, line", [("cuda", "run"), ("nonsense", "solve hard")])
def test_a_missing_platform_is_named_in_the_error(platform, line, tmp_path):
    done = run_ucbms(line, tmp_path, JAX_PLATFORMS=platform)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert f"JAX_PLATFORMS is {platform}" in done.stderr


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


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_an_address_space_limit_counts():
    import resource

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


@pytest.mark.parametrize(
    "own, files, cores",
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 96),
    ],
)
def test_a_cpu_quota_limits_the_cores(own, files, cores, tmp_path, monkeypatch):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(hardware, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(hardware, "_GROUP_ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(96)), raising=False)
    assert hardware.usable_cores() == cores


@pytest.mark.slow
@pytest.mark.skipif(not hardware._MOST_MAPS.exists(), reason="only Linux limits memory maps")
@pytest.mark.parametrize(
    "call",
    [
        "ucb.simulate(agent, [mdp(n) for n in range(3, 9)], 50)['stopped_at'].min()",
        "min(ucb.rollout(agent, mdp(n), 50).steps[-1] for n in range(3, 9))",
        "50 * all(ucb.solve(mdp(n)).values.min() > 0 for n in range(3, 19))",
    ],
    ids=["simulate", "rollout", "solve"],
)
def test_a_process_outlives_its_limit_on_memory_maps(call):
    """Maps of its own stand for those of a few hundred earlier shapes."""
    code = f"""
import mmap, ucbms_jax as ucb
agent, mdp = ucb.agents.QLearning(epsilon=0.001), lambda n: ucb.mdps.garnet(n, 2, 2)
ucb.solve(mdp(2))
room = int(open("/proc/sys/vm/max_map_count").read()) - len(open("/proc/self/maps").readlines())
taken = [mmap.mmap(-1, 1) for _ in range(room - 1000)]
print(int({call}))
"""
    assert run_python("-c", code).stdout.split() == ["50"]
