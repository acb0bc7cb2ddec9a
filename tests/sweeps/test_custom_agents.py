"""Custom agents in sweeps: by name, as objects, with keys, after edits, and in other processes."""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import RIVER, as_on_a_device
from ucbms_jax import agents
from ucbms_jax.cli import main
from ucbms_jax.sweeps import run_sweep
from ucbms_jax.sweeps.config import Study
from ucbms_jax.sweeps.dask_worker import PickledCell

STUDY = {"steps": 100, "seeds": 2, "gamma": 0.9, "mdps": ["river_swim"], "score": False}
HELPER = "LEVEL = 1.0\ndef level(): return LEVEL\n"
SOURCE = """
import jax.numpy as jnp
from ucbms_jax.agents import Agent, parameter
from lab import helper

class Mine(Agent):
    shift: float = parameter(default=0.0)
    def init(self, task): return jnp.where(task.allowed, helper.level() + self.shift, -jnp.inf)
    def q_values(self, q): return q
    def update(self, q, transition): return q, {}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write the package `lab` in the current folder, as a new process would then find it."""

    def forget():
        for name in "lab", "lab.mine", "lab.helper":
            sys.modules.pop(name, None)

    def write(source=SOURCE, helper=HELPER):
        (tmp_path / "lab").mkdir(exist_ok=True)
        for name, text in ("__init__", ""), ("mine", source), ("helper", helper):
            (tmp_path / f"lab/{name}.py").write_text(text)
        forget()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("ucbms_jax.catalogue.imported", set())
    write()
    yield write
    forget()


@pytest.mark.slow
def test_an_edit_makes_a_new_cell_and_opening_imports_nothing(write):
    study = STUDY | {"agents": ["lab.mine.Mine"]}
    assert (ucb.sweep(study, "out")["q_values"] == 1).all()
    write(SOURCE.replace("class Mine(Agent):", '# A note\nclass Mine(Agent):\n    "A docstring."'))
    assert run_sweep(study, "out") == 0
    write(helper=HELPER.replace("1.0", "2.0"))
    assert (ucb.sweep(study, "out")["q_values"] == 2).all()

    sys.modules["lab.helper"].LEVEL = 3.0  # as in a notebook, where the class stays the same
    as_object = STUDY | {"agents": [sys.modules["lab.mine"].Mine(shift=0.5)]}
    assert (ucb.sweep(as_object, "out")["q_values"] == 3.5).all()

    write()
    assert run_sweep(study, "out") == 0
    Path("lab/helper.py").write_text(HELPER.replace("1.0", "4.0"))
    with pytest.warns(ucb.Notice, match="helper.py was edited after Python loaded it"):
        assert run_sweep(study, "out") == 0
    write("raise SystemExit('imported')")
    main(["report", "out"])
    assert (ucb.open_sweep("out")["q_values"] == 1).all() and "lab" not in sys.modules


def test_a_worker_gets_the_code_that_it_lacks_or_has_another_version_of(write):
    [entry] = Study.load(STUDY | {"agents": ["lab.mine.Mine"]}).entries
    sent = pickle.dumps(PickledCell.of(entry.cell))
    for changes in {"helper": HELPER.replace("1.0", "2.0")}, {"source": "raise ImportError"}:
        write(**changes)
        assert (pickle.loads(sent).agent_and_options()[0].init(RIVER.task) == 1).all()


@pytest.mark.parametrize(
    "name, source, message",
    [
        ("lab.mine.Mien", SOURCE, "mine.py has no agent class Mien; its agents are Mine"),
        ("lab.yours.Mine", SOURCE, "no module lab.yours in "),
        ("lab/mine.py:Mine", SOURCE, "write mine.Mine"),
        ("lab.mine.Mine", "import nowhere", "mine.py, line 1: ModuleNotFoundError"),
        ("lab.mine.Mine", "\nclass", "mine.py, line 2: SyntaxError"),
        ("lab.mine.Mine", SOURCE.replace("q, {}", "p, {}"), "mine.py, line 10: NameError"),
        (
            "lab.mine.Mine",
            SOURCE.replace(" = parameter(default=0.0)", ""),
            "needs a value for shift",
        ),
    ],
)
def test_errors_are_one_line_with_their_location(name, source, message, write, capsys):
    write(source)
    main(["list", "RMax"])  # its module then hides the builtin `list` from `main`
    with pytest.raises(SystemExit):
        main(["run", "--agent", name, "--steps", "10", "--no-score"])
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_objects_bring_their_own_gamma_and_epsilon():
    mdps = [ucb.mdps.garnet(gamma=0.7, seed=seed) for seed in (0, 1)]
    config = {"steps": 10, "seeds": 1, "mdps": mdps}
    study = Study.load(config | {"agents": [agents.RMax(epsilon=0.02, m=m) for m in (1, 2)]})
    assert list(study.grid.values()) == [
        ["RMax(m=1)", "RMax(m=2)"],
        ["garnet[0]", "garnet[1]"],
        [0.7],
        [0.02],
    ]
    by_name = config | {"gamma": 0.7, "epsilon": 0.02, "mdps": [{"name": "garnet", "seed": [0, 1]}]}
    for listed in [{"name": "RMax", "m": [1, 2]}], [{"name": agents.RMax, "m": [1, 2]}]:
        entries = Study.load(by_name | {"agents": listed}).entries
        assert [entry.key for entry in entries] == [entry.key for entry in study.entries]

    named = Study.load(
        config | {"agents": {"a": agents.RMax()}, "mdps": {"b": RIVER}, "gamma": 0.5}
    )
    assert (
        named.grid["agent"] + named.grid["mdp"] == ["a", "b"]
        and named.entries[0].cell.mdp.gamma == 0.5
    )
    with pytest.raises(ValueError, match=r"agents differ in epsilon \(0.02, 0.1\)"):
        Study.load(config | {"agents": [agents.RMax(epsilon=0.02), agents.DelayedQ()]})
    with pytest.warns(ucb.Notice, match="not at its own of 0.02"):
        Study.load(config | {"agents": agents.RMax(epsilon=0.02), "epsilon": 0.05})


class Wandering(agents.Agent):
    """Q takes a random walk, whatever happens."""

    def init(self, task, key):
        key, draw = jax.random.split(key)
        return jnp.where(task.allowed, jax.random.normal(draw, task.allowed.shape), -jnp.inf), key

    def q_values(self, state):
        return state[0]

    def update(self, state, transition):
        key, draw = jax.random.split(state[1])
        return (state[0] + jax.random.normal(draw, state[0].shape), key), {}


class InLockstep(Wandering):
    def init(self, task):
        return super().init(task, jax.random.key(0))


@pytest.mark.slow
def test_each_seed_has_a_key_of_its_own_in_any_engine_and_through_checkpoints(tmp_path):
    study = STUDY | {"agents": [Wandering()], "seeds": 200, "score": True}
    ucb.sweep(study | {"steps": 10}, tmp_path)
    resumed = ucb.sweep(study | {"steps": 99}, tmp_path).squeeze(drop=True)
    assert resumed["q_values"].var("seed").mean() == pytest.approx(100, rel=0.1)
    for engine in "walk", "batch":
        with as_on_a_device(engine == "batch"):
            runs = ucb.simulate(Wandering(), RIVER, 99, [133, 7], engine=engine)
        for name in "q_values", "mistakes":
            xr.testing.assert_allclose(
                runs[name], resumed[name].sel(seed=[133, 7]).reset_coords(drop=True)
            )


@pytest.mark.slow
def test_a_key_that_all_runs_share_gets_a_warning():
    for attempt in ucb.check_agent, lambda agent: ucb.simulate(agent, RIVER, 5, 2, score=False):
        with pytest.warns(
            ucb.Notice, match=r"same random numbers in every run.*init\(self, task, key"
        ):
            attempt(InLockstep())


@pytest.mark.slow
def test_check_agent_warns_of_an_act_that_is_not_scored():
    with pytest.warns(ucb.Notice, match=r"act left its policy on \d+ of 150 steps"):
        ucb.check_agent(agents.QLearning(), steps=150)


def test_every_agent_and_mdp_survives_pickling():
    for kind in agents.CATALOGUE.values():
        for agent in kind(), kind().resolve(RIVER.task):
            assert pickle.loads(pickle.dumps(agent)) == agent
    for mdp in (family() for family in ucb.mdps.CATALOGUE.values()):
        copy = pickle.loads(pickle.dumps(mdp))
        assert (copy.fingerprint(), copy.source, copy.labels) == (
            mdp.fingerprint(),
            mdp.source,
            mdp.labels,
        )
