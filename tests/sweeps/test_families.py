"""Functions of γ and ε in place of MDPs and agents.

On `two_arms`, R-max tries the worse arm exactly m times, so every count has a closed form.
"""

import json
import sys
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ucbms_jax as ucb
from tests.helpers import run_ucbms, warned
from ucbms_jax import analysis, plots
from ucbms_jax.agents import RMax, UCBMultiStage
from ucbms_jax.cli import main
from ucbms_jax.sweeps import Study, dry_run, run_sweep

GAMMAS = [0.5, 0.75, 0.9]
STUDY = {"steps": 10**5, "seeds": 2, "gamma": GAMMAS, "epsilon": 0.05}


def two_arms(gamma, epsilon, margin=2):
    return [[[1], [1]]], [[0.5 - margin * epsilon * (1 - gamma), 0.5]]


def many_arms(gamma, width=2):
    rewards = [[0.1] * (width - 1) + [0.5]]
    return ucb.MDP.from_arrays(np.ones((1, width, 1)), rewards, gamma)


def cautious(gamma, scale=10):
    return RMax(m=round(scale / (1 - gamma) ** 2))


MODULE = """
import pathlib
import ucbms_jax as ucb

pathlib.Path(__file__).with_name("imported").touch()

def arms(gamma, epsilon, margin=2):
    return [[[1], [1]]], [[0.5 - margin * epsilon * (1 - gamma), 0.5]]

def cautious(gamma, scale=10):
    return ucb.agents.RMax(m=round(scale / (1 - gamma) ** 2))

def eager(epsilon):
    return ucb.agents.UCBMultiStage(epsilon=epsilon)

def broken(gamma, length=3):
    return 1 / (length - 3)
"""
TOML = """
steps = 1e5
seeds = 2
gamma = [0.5, 0.75, 0.9]
epsilon = 0.05
mdps = [{ name = "lab.arms", margin = [2, 3] }]
agents = ["lab.cautious"]
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A user's folder, with a module and a config."""
    (tmp_path / "lab.py").write_text(MODULE)
    (tmp_path / "study.toml").write_text(TOML)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("ucbms_jax.catalogue.imported", set())
    yield tmp_path
    sys.modules.pop("lab", None)


def counts(runs):
    return runs["mistakes"].isel(step=-1).mean("seed").squeeze().values.tolist()


def test_one_entry_is_one_series_whatever_its_constants(tmp_path):
    agents = [{"name": cautious, "scale": [10, 20]}, partial(cautious, scale=30)]
    runs = ucb.sweep(STUDY | {"agents": agents, "mdps": [two_arms]}, tmp_path)
    assert counts(runs) == [[scale * 4, scale * 16, scale * 100] for scale in (10, 20, 30)]
    labels = [f"cautious(scale={scale})" for scale in (10, 20, 30)]
    fits = analysis.fit_table(runs).query("against != 'H'")
    assert fits["series"].tolist() == labels and runs["mdp"].values.tolist() == ["two_arms"]
    assert fits["exponent"].tolist() == pytest.approx([2] * 3)
    assert analysis.fit_scaling(runs.isel(agent=0)).exponent == pytest.approx(2)
    legend = plots.scaling(runs, ax=plots.new_axes()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == labels
    assert " at 0x" not in runs.attrs["config"]


def test_a_function_gets_only_what_it_names_and_its_mdp_is_the_one_simulated():
    def sized(steps, /, *, epsilon):  # `steps` is also a key of the config
        return two_arms(0.5, epsilon, steps)

    mdps = [{"name": sized, "steps": 3}, {"name": two_arms, "epsilon": 0.01}, lambda: ARMS]
    study = Study.load(STUDY | {"gamma": 0.9, "agents": [cautious], "mdps": mdps})
    rewards = [entry.cell.mdp.mean_rewards[0, 0] for entry in study.entries]
    assert rewards == pytest.approx([0.5 - 0.075, 0.5 - 0.002, 0.1])
    assert {(e.cell.mdp.gamma, e.cell.agent.epsilon) for e in study.entries} == {(0.9, 0.05)}


ARMS = many_arms(0.9)


def test_a_key_comes_from_what_the_function_returned(tmp_path):
    def edited_arms(gamma, epsilon):
        return two_arms(gamma, epsilon, 3 if gamma == 0.5 else 2)

    def edited_agent(gamma):
        return cautious(gamma, 20 if gamma == 0.9 else 10)

    def computed(agent, mdp):
        return run_sweep(STUDY | {"agents": [agent], "mdps": [mdp]}, tmp_path)

    assert computed(cautious, two_arms) == 6
    assert computed(lambda gamma: cautious(gamma), partial(two_arms, margin=2)) == 0
    assert computed(cautious, edited_arms) == computed(edited_agent, edited_arms) == 2


def test_a_built_in_family_has_the_same_cells_however_it_is_given():
    ways = "hard", ucb.mdps.hard, "ucbms_jax.mdps.hard", lambda gamma: ucb.mdps.hard(gamma, 0.05)
    studies = [
        Study.load(STUDY | {"gamma": [0.8, 0.9], "agents": ["RMax"], "mdps": [way]}) for way in ways
    ]
    assert len({tuple(entry.key for entry in study.entries) for study in studies}) == 1


@pytest.mark.slow
def test_a_config_names_functions_and_its_results_never_import_them(lab):
    assert "cautious on arms(margin=3), gamma 0.75" in dry_run("study.toml")
    assert [run_sweep("study.toml", "out", shard=f"{k}/2") for k in (0, 1)] == [6, 6]
    (lab / "imported").unlink()
    del sys.modules["lab"]
    assert counts(ucb.open_sweep("out")) == [[40, 160, 1000]] * 2
    main(["report", "out"])
    assert not (lab / "imported").exists()
    table = pd.read_csv("out/scaling.csv")
    assert table["series"].tolist() == ["arms(margin=2)", "arms(margin=3)"]
    assert table["exponent"].tolist() == pytest.approx([2, 2])
    page = (lab / "out/report.html").read_text("utf-8")
    assert page.index("<th>γ = 0.75</th>") < page.index("<img")


@pytest.mark.slow
def test_dask_workers_run_what_the_functions_returned(lab):
    done = run_ucbms("sweep study.toml --out out --local-cluster 1", lab)
    assert done.returncode == 0, done.stderr
    assert counts(ucb.open_sweep("out")) == [[40, 160, 1000]] * 2


def test_a_module_that_was_edited_after_it_was_loaded_gets_a_warning(lab):
    Study.load("study.toml")
    (lab / "lab.py").write_text(MODULE.replace("scale=10", "scale=20"))
    with pytest.warns(ucb.Notice, match="lab.py was edited after Python loaded it"):
        Study.load("study.toml")


@warned
@pytest.mark.parametrize(
    "line",
    [
        "run lab.arms:margin=3 --agent lab.cautious:scale=2",
        "run --agent lab.cautious:scale=2 lab.arms:margin=3",
        "run --agent lab.cautious:scale=2 --epsilon 0.01 lab.arms:margin=3",
    ],
)
def test_run_takes_functions_in_any_order(line, lab, capsys):
    main(f"{line} --gamma 0.75 --steps 1e5 --seeds 2 --failure-prob 0.2 --out a.nc".split())
    runs = ucb.open_results("a.nc")
    assert counts(runs) == 32 and runs.attrs["failure_prob"] == 0.2
    assert "MDP: arms(gamma=0.75, epsilon=0.01, margin=3)" in capsys.readouterr().out


def test_solve_list_and_fluid_limit_take_functions(lab, capsys):
    main(["solve", "lab.arms:margin=3", "--gamma", "0.75", "--json"])
    wanted = {"values": {"0": 2}, "policy": {"0": 1}, "epsilon": 0.1}
    assert json.loads(capsys.readouterr().out) == wanted
    main(["list", "lab.arms"])
    assert "margin=2" in capsys.readouterr().out
    for words in ["lab.eager", "lab.arms:margin=1.01"], ["UCBMultiStage", "bandit"]:
        main(["fluid-limit", *words])
    lines = capsys.readouterr().out.splitlines()
    assert lines[3] == lines[9] and "1e-60" in lines[3]


@pytest.mark.slow
@warned
def test_worst_case_takes_a_function(lab):
    found = ucb.worst_case(cautious, 0.5, 1, epsilon=0.05, budget=1, seeds=1, steps=10**5)
    main("worst-case lab.cautious --gamma 0.75 --states 1 --budget 1 --steps 1e5 --out w".split())  # noqa: SIM905
    for runs, m in (found.runs, 40), (ucb.open_results("w/runs.nc"), 160):
        assert (runs.attrs["m"], runs.attrs["epsilon"]) == (m, 0.05)


@pytest.mark.parametrize(
    "line, message",
    [
        ("run lab.broken", "broken(gamma=0.9, length=3) failed: LAB, line 17: ZeroDivisionError"),
        ("run lab.broken:length=4", "broken(gamma=0.9, length=4): it must return an MDP"),
        ("run lab.cautious", "and returned an agent"),
        ("run --agent lab.arms", "it must return an agent"),
        ("run lab.arms:margn=3", "did you mean 'margin'"),
        ("run lab.army", "has no MDP family army; its functions are arms, cautious"),
        ("run nowhere.arms", "no such file, and no module nowhere"),
        ("solve lab.arms", "give gamma, as in --gamma 0.9"),
        ("run lab.csv", "cannot read"),
        ("run os.mkdir:path=made", "has no MDP family mkdir"),
        ("run --agent os.makedirs:name=made", "has no agent class makedirs"),
        ("run numpy.save:file=made,arr=1", "has no MDP family save"),
    ],
)
def test_a_bad_function_is_named_on_the_command_line(line, message, lab, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert message.replace("LAB", str(lab / "lab.py")) in capsys.readouterr().err
    assert not list(lab.glob("made*"))


def frozen(gamma):
    return ARMS


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"mdps": [frozen]}, r"frozen\(gamma=0.5\): it made an MDP with gamma = 0.9, and not 0.5"),
        ({"mdps": [partial(two_arms, gamma=0.9)]}, "gamma = 0.9, and not 0.5"),
        ({"mdps": [lambda gamma: ucb.mdps.garnets(2, gamma=gamma)]}, "a stack of MDPs"),
        ({"mdps": [lambda gamma: ([[[0.5], [1]]], [[0, 1]])]}, r"<lambda>\(gamma=0.5\): .*sum"),
        ({"mdps": [lambda g, e: ARMS]}, "needs a value for g and e; name gamma and epsilon"),
        ({"agents": [lambda gamma: RMax]}, "must return an agent, .* and returned a class"),
        ({"agents": [{"name": cautious, "scale": 0}]}, r"cautious\(gamma=0.5, scale=0\): m must"),
        ({"agents": [lambda: sys.exit(1)]}, "failed: .*SystemExit"),
    ],
)
def test_a_bad_function_is_named_with_its_arguments(changes, message):
    with pytest.raises(ucb.InputError, match=message):
        Study.load(STUDY | {"agents": [cautious], "mdps": [two_arms]} | changes)


def test_what_a_function_cannot_keep_gets_a_warning():
    def unseeded(gamma):
        return [[[1], [1]]], np.random.default_rng().random((1, 2))

    with pytest.warns(ucb.Notice, match="unseeded.* gives a different MDP each time"):
        Study.load(STUDY | {"agents": [cautious], "mdps": [unseeded]})
    with pytest.warns(ucb.Notice, match="at epsilon = 0.05, and not at its own of 0.025"):
        Study.load(STUDY | {"agents": [lambda epsilon: RMax(epsilon=epsilon / 2)], "mdps": [ARMS]})


@pytest.mark.parametrize("form", ["list", "dict", "stack", "files"])
def test_mdps_that_differ_in_gamma_are_not_silently_run_at_each_others(form, tmp_path):
    mdps = [many_arms(gamma) for gamma in GAMMAS]
    files = [str(tmp_path / f"{index}.npz") for index in range(3)]
    for mdp, file in zip(mdps, files, strict=True):
        mdp.save(file)
    forms = {"dict": dict(zip("abc", mdps, strict=True)), "stack": ucb.MDP.stack(mdps)}
    config = STUDY | {"agents": ["RMax"], "mdps": (forms | {"list": mdps, "files": files})[form]}
    advice = r"differ in gamma \(0.5, 0.75, 0.9\).* one function of gamma"
    with pytest.warns(ucb.Notice, match=advice):
        Study.load(config)
    del config["gamma"]
    with pytest.raises(ucb.InputError, match="needs gamma" if form == "files" else advice):
        Study.load(config)


def test_agents_that_differ_in_epsilon_are_not_silently_run_at_each_others():
    agents = [RMax(epsilon=0.05, m=400), RMax(epsilon=0.02, m=2500)]
    with pytest.warns(ucb.Notice, match=r"agents differ in epsilon \(0.02, 0.05\)"):
        Study.load(STUDY | {"epsilon": [0.05, 0.02], "agents": agents, "mdps": [ARMS]})


def test_any_librarys_array_is_an_axis_of_the_values_that_were_typed():
    agents = [{"name": "RMax", "m": pd.Series([3, 10])}]
    study = Study.load(STUDY | {"gamma": jnp.array(GAMMAS), "agents": agents, "mdps": [two_arms]})
    assert (study.grid["gamma"], study.grid["agent"]) == (GAMMAS, ["RMax(m=3)", "RMax(m=10)"])


@pytest.mark.slow
def test_a_fit_against_the_size_finds_the_option_that_sets_it(tmp_path):
    mdps = [{"name": many_arms, "width": [2, 3, 5]}]
    runs = ucb.sweep(STUDY | {"gamma": 0.5, "agents": [cautious], "mdps": mdps}, tmp_path)
    wanted = np.polyfit(np.log([2, 3, 5]), np.log([1, 2, 4]), 1)[0]
    assert analysis.fit_scaling(runs, "pairs").exponent == pytest.approx(wanted)
    assert analysis.scaling_table(runs, "pairs")["SA = 5"].item() == "160"


@pytest.mark.slow
def test_a_size_that_follows_gamma_is_recorded_and_is_no_axis_of_its_own(tmp_path):
    def growing(gamma):
        return many_arms(gamma, [2, 3, 5][GAMMAS.index(gamma)])

    runs = ucb.sweep(STUDY | {"agents": [cautious], "mdps": [growing]}, tmp_path)
    assert runs["pairs"].values.tolist() == [[2, 3, 5]] and counts(runs) == [40, 320, 4000]
    assert analysis.fit_table(runs)["against"].tolist() == ["1/(1-γ)", "H"]


@pytest.mark.parametrize("dim", ["gamma", "mdp"])
@warned
def test_a_users_label_is_one_series_after_join(dim):
    def part(gamma, label):
        agent = cautious(gamma).replace(epsilon=0.05)
        return ucb.simulate({label: agent} if label else agent, many_arms(gamma), 10**5, 2)

    def joined(label):
        return analysis.join({g if dim == "gamma" else str(g): part(g, label) for g in GAMMAS}, dim)

    for runs in joined("mine"), analysis.join({"mine": joined(None)}, "agent"):
        table = analysis.scaling_table(runs)
        assert table["series"].tolist() == ["mine"] and table["γ = 0.9"].item() == "1,000"
        assert analysis.fit_scaling(runs).exponent == pytest.approx(2)
        assert "constants differ" in analysis.fit_table(runs)["note"][0]
    with pytest.raises(ucb.InputError, match=r"one family.*give them one label"):
        analysis.fit_scaling(joined(None))


@pytest.mark.parametrize("label", ["mine", None])
def test_mdps_that_share_only_their_name_stay_apart_after_join(label):
    def part(gamma):
        mdp = ucb.mdps.bandit(gamma, epsilon=gamma / 2)
        return ucb.simulate(RMax(epsilon=0.05, m=5), {label: mdp} if label else [mdp], 10**5, 2)

    runs = analysis.join({gamma: part(gamma) for gamma in GAMMAS}, "gamma")
    assert len(analysis.scaling_table(runs)) == (1 if label else 3)


def test_a_function_gives_the_agent_of_the_fluid_limit():
    def agent(gamma):
        return UCBMultiStage(horizon=round(5 / (1 - gamma)))

    found = ucb.fluid_limit(agent, two_arms, 0.9, epsilon=1e-30)
    assert found == ucb.fluid_limit(UCBMultiStage(epsilon=1e-30, horizon=50), two_arms, 0.9)
