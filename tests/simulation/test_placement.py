"""When `auto` uses a GPU, and how runs are packed into blocks. A CPU stands in for the GPU."""

import json
import threading
from collections import Counter
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, explores, run_python, slow
from tests.sweeps.test_driver import AGENT as TABLE
from tests.sweeps.test_driver import STUDY
from ucbms_jax import agents
from ucbms_jax._util.hardware import Hardware
from ucbms_jax.simulation import block, group
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.cell import make_cell
from ucbms_jax.simulation.options import Options
from ucbms_jax.simulation.preflight import time_notices
from ucbms_jax.simulation.scheduler import plan
from ucbms_jax.sweeps import Study, driver, dry_run, planning, run_sweep
from ucbms_jax.sweeps.planning import missing_units

GPU = Hardware("gpu", 1, 2**36, cores=2)
TIMED = "walk batch"
GRID = STUDY | {
    "engine": "batch",
    "agents": [TABLE | {"bonus_scale": [0.001, 0.002]}],
    "steps": 3000,
}


@pytest.fixture
def blocks(monkeypatch):
    """Pretend to have a GPU, and list each block's cells, runs and slots."""
    made, start = [], Block.__init__

    def noted(block, group):
        made.append((len(group.cells), len(group.seeds), group.layout.capacity))
        start(block, group)

    monkeypatch.setattr(Block, "__init__", noted)
    monkeypatch.setattr(Hardware, "here", lambda: GPU)
    return made


@pytest.mark.parametrize(
    "agent, steps, runs, hardware, engine",
    [
        (AGENT, 1e7, 1, GPU, "walk"),
        (AGENT, 1e7, 1000, GPU, TIMED),
        (AGENT, 1e7, 1000, GPU._replace(cores=64), "walk"),
        (AGENT, 1e7, 60_000, GPU._replace(cores=64), TIMED),
        (AGENT, 1e7, 60_000, Hardware("cpu", 4, 0), "walk"),
        (AGENT, 100, 60_000, GPU, "walk"),
        (AGENT, 1e12, 60_000, GPU, "leap"),
        *((kind(), 1e7, 1000, GPU, TIMED) for kind in agents.CATALOGUE.values()),
    ],
)
def test_auto_times_a_device_if_the_cores_would_take_long(agent, steps, runs, hardware, engine):
    cell = make_cell(agent, RIVER, Options.checked(steps))
    assert [one.name for one in group.engines_for([cell], runs, hardware)] == engine.split()


@pytest.mark.slow
def test_the_cost_model_bounds_the_number_of_triggers():
    runs = ucb.simulate(AGENT, RIVER, 10**6, 4, record="counts").isel(step=-1)
    made = (runs["type_one_updates"] + runs["type_two_updates"]).max()
    assert made < AGENT.resolve(RIVER.task)._most_triggers(12, 10**6) < 2 * made


@pytest.mark.slow
def test_a_sweep_fills_a_device_with_its_cells_and_resumes_them(blocks, tmp_path, monkeypatch):
    wanted, advance = ucb.sweep(GRID | {"engine": "walk"}, tmp_path / "cores"), Block.advance
    blocks.clear()

    def failing_late(block, stops):
        if stops.max() > 2000:
            raise OSError("the node went down")
        return advance(block, stops)

    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(Block, "advance", failing_late)
        run_sweep(GRID | {"checkpoint_seconds": 0}, tmp_path)
    units, _ = missing_units(Study.load(GRID), driver.Store(tmp_path))
    assert {unit.progress[0] for unit in units} == {30}
    xr.testing.assert_allclose(ucb.sweep(GRID, tmp_path), wanted, rtol=1e-12)
    assert run_sweep(GRID | {"seeds": 11}, tmp_path) == 20
    assert blocks == [(4, 24, 32), (4, 24, 32), (4, 20, 32)]


@pytest.mark.slow
def test_a_failed_cell_does_not_end_the_others_in_its_block(blocks, tmp_path, monkeypatch):
    run_group = planning.run_group

    def failing(group, *rest):
        if any(c.mdp.gamma == 0.8 and c.agent.bonus_scale == 0.002 for c in group.cells):
            raise MemoryError
        return run_group(group, *rest)

    monkeypatch.setattr(planning, "run_group", failing)
    with pytest.raises(ucb.SweepError, match="1 of 4 cells failed"):
        run_sweep(GRID, tmp_path)
    assert blocks == [(1, 6, 8)] * 3


@pytest.mark.parametrize(
    "machines, count",
    [
        ([GPU], 1),
        ([GPU] * 3, 3),
        ([GPU, GPU._replace(device_bytes=2**27)], 10),
        ([GPU._replace(host_bytes=2**25)], 40),
        ([GPU, Hardware("cpu", 1, 0)], 80),
    ],
)
def test_blocks_fit_every_machine_and_hold_each_run_once(machines, count):
    study = Study.load(GRID | {"seeds": 10_000})
    made = plan(missing_units(study, None)[0], machines, is_stored=True)
    runs = [(u.cell, seed) for group in made for u in group.units for seed in u.seeds.tolist()]
    assert len(made) == count and len(runs) == len(set(runs)) == 40_000
    assert all(
        np.array_equal(np.bincount(p.cell_indices), [len(u.seeds) for u in p.units]) for p in made
    )


def test_fewer_blocks_run_at_once_when_their_copies_would_not_fit(monkeypatch):
    cell = make_cell(AGENT, ucb.mdps.garnet(2000), Options.checked(10))
    monkeypatch.setattr(group, "usable_cores", lambda: 64)
    monkeypatch.setattr(group, "usable_memory", lambda: 2**30)
    # A run's inverse takes 32 MB, and four copies of four of them take half of the memory.
    assert group.workers_that_fit(cell, group.block_shape(cell, cell.engine, 64, GPU)) == 4


@pytest.mark.parametrize(
    "platform, agent, steps, engine, precision",
    [
        ("tpu", AGENT, 1e6, "walk", 32),
        ("tpu", AGENT, 1e9, "leap", 64),
        ("tpu", AGENT, 1e18, "leap", 64),
        ("tpu", ucb.agents.QLearning(), 1e9, "walk", 32),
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
    cell = make_cell(agent, RIVER, Options.checked(steps))
    assert (cell.engine.name, cell.options.precision) == (engine, precision)


def test_a_tpu_is_timed_like_a_gpu_and_takes_no_64_bit_run(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    cell, tpu = (
        make_cell(agents.QLearning(), RIVER, Options.checked(1e9)),
        GPU._replace(platform="tpu"),
    )
    engines = [[one.name for one in group.engines_for([cell], runs, tpu)] for runs in (1, 100)]
    assert engines == [["walk"], TIMED.split()]
    with pytest.raises(ucb.InputError, match=r"TPU lacks float64.*use precision 32"):
        make_cell(AGENT, RIVER, Options.checked(10, "batch", precision=64))
    with (
        jax.enable_x64(True),
        pytest.warns(ucb.Notice, match="LU factorisation, which a TPU lacks"),
    ):
        jax.eval_shape(ucb.solve, RIVER)


@pytest.mark.parametrize(
    "agent, steps, seeds, engine, warning",
    [
        (agents.QLearning(), 1e10, 10_000, "batch", "days on a device"),  # 25 µs a step
        (agents.QLearning(), 1e9, 1, "batch", "hours on a device"),
        (agents.QLearning(), 1e9, 1, "auto", None),  # a core is faster
        (agents.QLearning(), 1e10, 1000, "auto", "hours on this machine"),
        (agents.MBIEEB(), 1e6, 1, "batch", "hours on a device"),  # it plans at every step
        (AGENT, 1e8, 10**6, "batch", "hours on a device"),  # 1 kB a step and run
        (AGENT, 1e8, 10**4, "auto", None),
        (AGENT, 1e8, 10**4, "walk", "hours on this machine"),
    ],
)
def test_a_long_job_gets_its_warning_beside_a_device(
    agent, steps, seeds, engine, warning, blocks, monkeypatch
):
    monkeypatch.setattr("ucbms_jax.simulation.preflight.usable_cores", lambda: GPU.cores)
    found = time_notices([make_cell(agent, RIVER, Options.checked(steps, engine))], seeds, False)
    assert [warning in one for one in found] == [True] * bool(warning)


@pytest.mark.slow
def test_only_batch_uses_a_gpu_and_then_the_default_one():
    run_python("-W", "ignore", "-m", "tests.simulation.beside_gpus", JAX_PLATFORMS="pretend,cpu")


def test_a_login_node_and_a_gpu_node_agree_on_keys(monkeypatch):
    [here] = Study.load(STUDY | {"gamma": 0.9}).entries
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    [there] = Study.load(STUDY | {"gamma": 0.9, "engine": "batch"}).entries
    assert (here.cell.engine.name, there.cell.engine.name) == ("walk", "batch")
    assert here.key == there.key


@pytest.fixture
def machine(blocks, monkeypatch):
    """A fake clock: a step takes the seconds in `prices` for its engine. `steps` counts them."""
    machine, advance = SimpleNamespace(now=0.0, prices={}, steps=Counter()), Block.advance

    def timed(block, stops):
        before = block.read(block.runs.step).sum()
        after = advance(block, stops)
        with lock:
            machine.now += (after.sum() - before) * machine.prices[block.group.engine.name](
                after.max()
            )
            machine.steps[block.group.engine.name] += after.sum() - before
        return after

    lock = threading.Lock()
    monkeypatch.setattr(Block, "advance", timed)
    monkeypatch.setattr(block, "clock", lambda: machine.now)
    monkeypatch.setattr(group, "LEAST_TIMED_SECONDS", 0)
    return machine


@explores
@pytest.mark.parametrize("agent", [AGENT, slow(agents.QLearning()), slow(agents.PSRL())])
@pytest.mark.parametrize("faster, slower", [("walk", "batch"), ("batch", "walk")])
def test_the_faster_engine_continues_and_no_step_is_wasted(machine, agent, faster, slower):
    machine.prices = {faster: lambda _: 1e-4, slower: lambda _: 1e-3}
    runs = ucb.simulate(agent, RIVER, 30_000, 20)
    assert runs.attrs["engine"] == faster and machine.steps.total() == 20 * 30_000
    assert json.loads(runs.attrs["steps_per_second"]) == {faster: 1e4, slower: 1e3}
    assert 0 < machine.steps[slower] < 0.02 * machine.steps[faster]
    xr.testing.assert_allclose(runs, ucb.simulate(agent, RIVER, 30_000, 20, engine="walk"))


def test_a_sweep_switches_to_a_device_that_becomes_faster(machine, tmp_path):
    machine.prices = {"walk": lambda _: 1e-3, "batch": lambda step: 1e-2 if step < 900 else 1e-4}
    study = STUDY | {"steps": 30_000, "seeds": 10}
    assert "walk or batch, 10 seeds to run (both will be timed)" in dry_run(study)
    ucb.sweep(study, tmp_path)
    runs = ucb.open_sweep(tmp_path)
    assert json.loads(runs.attrs["steps_per_second"]) == {"walk": 1e3, "batch": 1e4}
    assert runs.attrs["engine"] == "batch" and machine.steps.total() == 20 * 30_000
    xr.testing.assert_allclose(runs, ucb.sweep(study | {"engine": "walk"}, tmp_path / "cores"))


def test_walk_continues_if_the_device_fails(machine, monkeypatch):
    def place(block, tree, plain=Block._place):
        if block.group.engine.name == "batch":
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        return plain(block, tree)

    machine.prices = {"walk": lambda _: 1e-3}
    monkeypatch.setattr(Block, "_place", place)
    with pytest.warns(
        ucb.Notice, match="batch engine failed .RESOURCE_EXHAUSTED., so walk continues"
    ):
        runs = ucb.simulate(AGENT, RIVER, 30_000, 20)
    assert runs.attrs["engine"] == "walk" and machine.steps == {"walk": 20 * 30_000}
