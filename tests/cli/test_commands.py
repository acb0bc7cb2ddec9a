import json
import os
import re
import select
import shlex
import signal
import subprocess
import sys
import textwrap
import tomllib
from unittest import mock

import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import ROOT, cpu_devices, run_ucbms, slow
from ucbms_jax.catalogue import parameters_of
from ucbms_jax.cli import main
from ucbms_jax.cli.output import print_result
from ucbms_jax.simulation.group import Group

TABLE = """state,action,next_state,probability,reward
low,wait,low,1,0
low,work,high,1,-1
high,wait,high,1,2
"""


@pytest.fixture
def ucbms(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text(TABLE)

    def call(line, status=0):
        try:
            main(shlex.split(line))
            code = 0
        except SystemExit as stop:
            code = stop.code
        captured = capsys.readouterr()
        assert code == status, captured.err
        return captured

    return call


def test_the_demo_learns_and_says_how(ucbms, tmp_path):
    out = ucbms("run --out demo").out
    assert "bonus scale 0.001" in out and "horizon=86" in out
    mistakes = ucb.open_results("demo/runs.nc")["mistakes"]
    assert mistakes.sel(step=1000).min() == 1000 and mistakes.sel(step=10**6).max() < 10**5
    assert (tmp_path / "demo/runs.png").stat().st_size > 10_000
    assert "kept as demo/runs.1.nc" in ucbms("run --out demo --seeds 3,5 --steps 1e3").out
    assert ucb.open_results("demo/runs.1.nc").sizes["seed"] == 100
    assert "report.html" in ucbms("report demo").out


@pytest.mark.slow
def test_several_agents_on_the_same_seeds(ucbms):
    done = ucbms("run --agent ucb-multistage DelayedQ:m=12 --steps 1e4 --seeds 3 --out both.nc")
    runs = ucb.open_results("both.nc")
    assert runs["agent"].values.tolist() == ["UCBMultiStage", "DelayedQ"]
    assert "notice: UCBMultiStage can learn little" in done.err and "m=12" in done.out


def test_a_run_leads_with_its_result_and_prints_only_what_applies(ucbms):
    def columns_and_notes(flags):
        lines = ucbms(f"run --agent RMax{flags}").out.splitlines()
        assert lines[3].lstrip().startswith("mean mistakes")
        return lines[3], "".join(line for line in lines if line.startswith("Note"))

    columns, notes = columns_and_notes(":m=20 --steps 1e3 --seeds 3")
    assert not re.search("PAC|certified|inf", columns + notes) and "lower bounds" in notes
    columns, notes = columns_and_notes(":m=20 --steps 1e6 --seeds 80 --until settled")
    assert "PAC high" in columns and "uncertified counts could still grow" in notes
    assert "probability below 3.7% may be missing" in notes  # 0.963^80 = 0.05
    columns, notes = columns_and_notes(" --steps 1e18 --seeds 2 --until settled")
    assert "certified" in columns and not re.search("grow|lower bound|leaps", notes)


@pytest.mark.parametrize(
    "name, said", [("discarded_leaps", ": 2 of"), ("lapsed_skips", "2 lapsed")]
)
def test_a_departure_of_leap_is_printed(name, said, capsys):
    runs = ucb.open_results(ROOT / "tests/data/version_1/runs.nc")
    print_result(runs.assign({name: runs["leaps"] * 0 + 1}))
    assert re.search(f"not exact.*{said}", capsys.readouterr().out)


def test_the_version_is_stated_once_and_recorded(ucbms):
    assert "version" not in tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert ucbms("--version").out == f"ucbms-jax {ucb.__version__}\n"
    ucbms(f"run {QUICK} --out a.nc")
    assert ucb.open_results("a.nc").attrs["ucbms_jax_version"] == ucb.__version__


def test_solve(ucbms):
    answer = json.loads(ucbms("solve table.csv --gamma 0.9 --json").out)
    assert answer["values"] == pytest.approx({"low": 17, "high": 20})
    assert answer["policy"] == {"low": "work", "high": "wait"}
    out = ucbms("solve table.csv --gamma 0.9 --epsilon 9").out
    assert all(
        part in out
        for part in (
            "smallest action gap: 1.7 (0.566667 on",
            "optimal: 1 of 3",
            "diameter: infinite",
            "trivial",
        )
    )
    lake = json.loads(ucbms("solve FrozenLake-v1:is_slippery=false --gamma 0.9 --json").out)
    assert lake["values"]["0"] == pytest.approx(0.9**5)


def test_run_takes_a_file_and_names_the_restart_option(ucbms):
    assert "--terminal restart" in ucbms("run table.csv --steps 1e3 --seeds 2").err
    assert "absorbing" not in ucbms("run table.csv --steps 1e3 --seeds 2 --terminal restart").err


def test_an_agents_own_epsilon_is_scored_unless_another_is_given(ucbms):
    for flag, scored in ("", 0.05), ("--epsilon 0.02", 0.02):
        ucbms(f"run --agent RMax:m=3,epsilon=0.05 --steps 100 --seeds 3,100, --out a.nc {flag}")
        runs = ucb.open_results("a.nc")
        assert (runs.attrs["epsilon"], runs.attrs["scored_epsilon"]) == (0.05, scored)
        assert runs["seed"].values.tolist() == [3, 100]


def test_a_name_with_two_meanings_is_rejected(ucbms, tmp_path):
    (tmp_path / "hard").write_text(TABLE)
    assert "write ./hard" in ucbms("solve hard --gamma 0.9", status=2).err
    assert "low" in ucbms("solve ./hard --gamma 0.9").out
    for name in "runs.nc", "study.json":
        (tmp_path / name).touch()
    assert "a run and a sweep" in ucbms("report .", status=2).err


def test_list(ucbms):
    out = ucbms("list").out
    assert all(name in out for name in (*ucb.agents.CATALOGUE, *ucb.mdps.CATALOGUE, "branching=3"))


def test_sweep_then_report(ucbms, tmp_path):
    config = 'steps=1e3\nseeds=2\ngamma=0.9\nagents=["UCBMultiStage"]\nmdps=["river_swim"]'
    (tmp_path / "s.toml").write_text(config, "utf-8-sig")
    assert "Compilations: 1" in ucbms("sweep s.toml --dry-run").out
    assert "Computed 2 of" in ucbms("sweep s.toml --out s --csv tidy.csv").out
    assert "Computed 0 of" in ucbms("sweep s.toml --out s").out
    assert (tmp_path / "tidy.csv").read_text().startswith("agent,mdp,gamma,epsilon,seed,step")
    ucbms("report s")
    assert "UCBMultiStage" in (tmp_path / "s/summary.tex").read_text()


@pytest.mark.parametrize(
    "line, message",
    [
        ("run --gamma 1", "gamma must be in (0, 1)"),
        ("run --epsilon 0", "epsilon must be"),
        ("run --steps 1e37", "at most"),
        ("run --seeds 1e12", "GB of memory"),
        ("run --agent RMx", "did you mean 'RMax'"),
        ("run --agent RMax --bonus-scale 0.1", "none of the agents has a bonus_scale"),
        ("run rivr_swim", "did you mean 'river_swim'"),
        ("run garnet:states=x", "states must be a whole number"),
        ("run --out table.csv/x", "cannot write"),
        ("run --nonsense", "unrecognized"),
        ("run --seed 3", "did you mean --seeds?"),
        ("sweep s.toml --local 2", "did you mean --local-cluster?"),
        ("run --seeds 1,000", "could be a count or a list"),
        ("run --epsilon 0.1 --epsilon 0.2", "given twice"),
        ("run --agent RMax:m=1,m=2", "sets m twice"),
        ("run river_swim:gamma=0.8 --gamma 0.9", "gamma is given twice"),
        ("run --agent QLearning --steps 1e18", "790 years"),
        ("run garnet:states=1e7", "--no-score"),
        ("run gridworld:rows=2000,columns=2000", "--no-score"),
        ("run Nothing-v0", "Gymnasium cannot make"),
        ("solve table.csv", "give gamma"),
        ("solve missing.csv --gamma 0.9", "cannot read missing.csv"),
        ("sweep table.csv --out x", "not valid TOML"),
        ("report table.csv", "cannot read table.csv"),
        ("report .", "is not a sweep"),
    ],
)
def test_errors_are_one_line(ucbms, line, message):
    error = ucbms(line, status=2).err
    assert error.startswith("error: ") and message in error and error.count("\n") == 1


QUICK = "--steps 100 --seeds 2"
CONFIG = 'steps = 100\nseeds = 2\ngamma = 0.9\nagents = ["RMax"]\nmdps = ["table.csv"]\n'


@pytest.mark.parametrize(
    "words, mdp",
    [
        ("garnet --agent RMax:m=3", "garnet"),
        ("--agent RMax:m=3 garnet", "garnet"),
        ("--agent RMax:m=3 garnet:states=6,actions=2 RMax:m=4", "garnet(states=6,"),
        ("--agent RMax:m=3 table.csv", "table;"),
        ("--agent RMax:m=3 'my table (2).csv:start=high'", "my table (2);"),
        ("--agent RMax:m=3 --epsilon 0.1 table.csv", "table;"),
        slow("--record visits FrozenLake-v1 --no-score --agent RMax:m=3", "FrozenLake-v1"),
        ("--agent RMax:m=3 RMax:m=4", "river_swim"),
    ],
)
def test_the_mdp_may_stand_anywhere(ucbms, tmp_path, words, mdp):
    (tmp_path / "my table (2).csv").write_text(TABLE)
    assert ucbms(f"run {QUICK} {words}").out.startswith(f"MDP: {mdp}")


@pytest.mark.parametrize(
    "line, spelling",
    [
        ("run --agent RMax m=100", "write RMax:m=100,"),
        ("run --agent RMax m = 100 tolerance=0.1 PSRL", "write RMax:m=100,tolerance=0.1,"),
        ("run --agent RMax:m=100, tolerance=0.1", "write RMax:m=100,tolerance=0.1,"),
        *(
            (f"run --agent {miss}", "write RMax:m=100\n")
            for miss in ("'RMax m=100'", "'RMax(m=100)'", "RMax,m=100", "RMax:m:100", "RMax 100")
        ),
        ("run --agent RMax --m 100", "did you mean RMax:m=100 or"),
        ("run --agent RMax:M=100", "did you mean 'm'?"),
        ("run RMax", "write --agent RMax"),
        ("run garnet RMax", "agents follow --agent"),
        ("run --agent garnet", "garnet is an MDP"),
        ("run --agent RMax garnt", "did you mean 'garnet'?"),
        ("run hard --agent RMax garnet", "two MDPs were given: hard and garnet"),
        ("run steps=1e6", "write --steps 1e6"),
        ("solve garnet states=20", "write garnet:states=20,"),
        ("worst-case RMax m=100", "write RMax:m=100,"),
        ("list garnt", "did you mean 'garnet'?"),
        ("report miss.toml", "name the folder"),
        ("solve table.csv", "--gamma 0.9"),
        ("swep", "did you mean sweep?"),
        ("sweep miss.toml --dry-run", 'write { name = "RMax", m = 100 }'),
    ],
)
def test_a_near_miss_gets_the_right_spelling(ucbms, tmp_path, line, spelling):
    (tmp_path / "miss.toml").write_text(CONFIG.replace("RMax", "RMax:m=100"))
    error = ucbms(line, status=2).err
    assert spelling in error and error.count("\n") == 1


@pytest.mark.parametrize(
    "line",
    [
        "run --out taken/runs.nc",
        "run --out dangling.nc",
        f"run --out {'x' * 300}.nc",
        "worst-case RMax --out table.csv",
        "study published --out table.csv",
        "sweep s.toml --out table.csv",
        "sweep s.toml --out s --csv table.csv/tidy.csv",
        "sweep s.toml --out s --csv taken",
        "sweep s.toml --out s --csv table.csv",
        "sweep s.toml --out s --csv s.toml",
        "sweep s.toml --out s --csv s",
        f"report {ROOT}/tests/data/version_1/sweep --out table.csv",
    ],
    ids=lambda line: line[:50].replace(str(ROOT), ""),
)
def test_outputs_are_checked_before_the_work(ucbms, tmp_path, compilations, line):
    (tmp_path / "s.toml").write_text(CONFIG)
    (tmp_path / "taken/runs.png").mkdir(parents=True)
    (tmp_path / "dangling.nc").symlink_to("table.csv/runs.nc")
    assert "error: cannot write" in ucbms(line, status=2).err
    assert not compilations and (tmp_path / "table.csv").read_text() == TABLE


def test_each_command_states_its_epsilon(ucbms, tmp_path):
    (tmp_path / "s.toml").write_text(CONFIG)
    for line, statement in {
        f"run table.csv {QUICK} --agent RMax": "against epsilon = 0.01.",
        f"run table.csv {QUICK} --agent RMax:epsilon=0.5 --epsilon 0.2": "given epsilon = 0.5.",
        "sweep s.toml --dry-run": "epsilon = 0.1, as the config sets none",
        "sweep s.toml --out s --csv new/tidy.csv": "epsilon = 0.1, as the config sets none",
        "report s": "against epsilon = 0.1.",
        "solve hard": "hard(gamma=0.9, epsilon=0.1,",
        "solve hard --json": '"epsilon": 0.1',
    }.items():
        assert statement in ucbms(line).out
    assert "against epsilon = 0.1." in (tmp_path / "s/report.html").read_text("utf-8")


def test_list_explains_every_parameter(ucbms):
    for name in *ucb.agents.CATALOGUE, *ucb.mdps.CATALOGUE:
        out = ucbms(f"list {name}").out
        explained = re.findall(r"^    (\w+)=\S+  +\S", out, re.MULTILINE)
        assert explained == parameters_of(name) and "Not described" not in out
    out = ucbms("list r-max").out
    assert "The samples after which a pair is known" in out and "m=2/3/4/6/8/" in out


def test_the_config_in_the_help_of_sweep_is_whole(ucbms, tmp_path):
    config = re.search(r"\n\n(    steps = .*?)\n\n", ucbms("sweep --help").out, re.DOTALL)[1]
    (tmp_path / "s.toml").write_text(textwrap.dedent(config))
    assert "Cells: 12," in ucbms("sweep s.toml --dry-run").out


def test_a_terminal_state_among_costs_is_called_the_goal(ucbms, tmp_path):
    for cost, is_goal in (1, True), (-1, False):
        (tmp_path / "costs.csv").write_text(f"state,action,next,p,cost\nup,go,down,1,{cost}")
        assert ("is the goal" in ucbms("solve costs.csv --gamma 0.9").err) == is_goal


def test_a_run_prints_its_numbers_in_that_style(ucbms):
    said = "".join(ucbms("run --steps 1e6 --seeds 2 --agent UCBMultiStage --epsilon 1e-5"))
    assert "1e6 steps" in said and "100,000" in said and "epsilon = 1e-5" in said
    assert not re.search(r"\de(\+|-0)|(?<![\d.=])\d{4,}", said)


@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_ends_the_run():
    screen, terminal = pytest.importorskip("pty").openpty()
    command = [sys.executable, "-m", "ucbms_jax", "run", "--steps", "1e13", "--engine", "walk"]
    with subprocess.Popen(command, cwd=ROOT, stderr=terminal) as process:
        try:
            shown = b""
            while shown.count(b"%") < 30 and select.select([screen], [], [], 120)[0]:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    shown += os.read(screen, 65536)
    assert b"0%" in shown and b"interrupted" in shown and b"Traceback" not in shown


def test_suboptimality_is_printed_and_drawn(ucbms, tmp_path):
    out = ucbms("run --record suboptimality --steps 1e3 --seeds 2 --out here").out
    first = ucb.open_results("here/runs.nc")["suboptimality"].sel(step=10).mean().item()
    assert re.search(rf"Mean suboptimality:\n.*\nsuboptimality +\S+ +{first:.3g} ", out)
    assert (tmp_path / "here/runs.suboptimality.png").stat().st_size > 10_000


@pytest.mark.slow
def test_devices_checks_and_times_each_device(tmp_path):
    done = run_ucbms("devices --seconds 0.05", tmp_path, **cpu_devices(2))
    assert done.returncode == 0 and "no GPU or TPU" in done.stdout, done.stderr
    assert re.findall(r"(cpu:\d) +64 +64 +64", done.stdout) == ["cpu:0", "cpu:1"]
    assert len(re.findall(r"batch +2 devices +[\d,]+ +\S+ +[\d.]+\n", done.stdout)) == 3


@pytest.mark.slow
def test_devices_fails_where_a_device_gives_other_runs(ucbms, monkeypatch):
    def on_other_seeds(group, start=Group.start):
        with mock.patch.object(group, "seeds", group.seeds + group.engine.on_devices):
            return start(group)

    monkeypatch.setattr(Group, "start", on_other_seeds)
    assert "cpu:0 gave other runs than the CPU" in ucbms("devices --seconds 0.01", 1).err


@pytest.mark.parametrize(
    "extreme",
    [
        "seeds = { first = 0, count = 1e19 }",
        f"seeds = 0x{'f' * 5000}",
        f"seeds = {'9' * 5000}",
        f"seeds = 2\ntitle = {'[' * 2000}{']' * 2000}",
        f"seeds = 2\ntitle{'.a' * 900} = 1",
    ],
    ids=range(5),
)
def test_an_absurd_study_is_rejected_in_a_line(extreme, ucbms, tmp_path):
    base = 'steps = 9\ngamma = 0.9\nagents = ["RMax"]\nmdps = ["hard"]\n'
    (tmp_path / "s.toml").write_text(base + extreme)
    said = ucbms("sweep s.toml --dry-run", 2).err
    assert said.count("\n") == 1 and ("past the limit" in said or "GB of memory" in said)


def test_the_cell_limit_holds_across_entries(monkeypatch):
    monkeypatch.setattr("ucbms_jax.sweeps.config.MAX_CELLS", 5)
    entries = [{"name": "garnet", "states": states, "seed": [0, 1, 2]} for states in (4, 5, 6)]
    with pytest.raises(ucb.InputError, match="entry 2: brings more combinations than the limit"):
        ucb.sweeps.Study.load({"mdps": entries})


@pytest.mark.parametrize(
    "line, remedy",
    [
        (
            "run garnet:states=5000 --engine leap",
            "--score mistakes can.*with --no-score, and.*--record suboptimality$",
        ),
        (
            "sweep big.toml --dry-run",
            'score = "mistakes".*with score = false, and.*record = "suboptimality"$',
        ),
        ("solve turned.npz --gamma 0.9", 'it would fit --layout "ASS\'"'),
        ("tune turned.npz --agent RMax --out x", 'it would fit FILE:layout="ASS\'"'),
    ],
)
def test_a_remedy_is_spelled_as_its_command_takes_it(line, remedy, ucbms, tmp_path):
    big = CONFIG.replace('"table.csv"', '{ name = "garnet", states = 5000 }')
    (tmp_path / "big.toml").write_text(f'engine = "batch"\n{big}')
    np.savez(tmp_path / "turned.npz", P=np.full((2, 3, 3), 1 / 3), R=np.zeros(3))
    assert re.search(remedy, ucbms(line, 2).err)


RUN = "run --steps 100 --seeds 1 --out out"
STUDY = """steps = 100
seeds = 1
gamma = 0.9
epsilon = 0.01
mdps = ["river_swim"]
agents = ["UCBMultiStage"]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "commands, names",
    [
        ([RUN, "report out"], "runs.png summary.tex summary.csv report.html report-scaling-1.pdf"),
        (["sweep s.toml --out out --csv out/tidy.csv"], "tidy.csv study.json study.json.damaged"),
        (["worst-case RMax:m=2 --budget 4 --seeds 1 --out out"], "mdp.csv mdp.npz runs.nc"),
        (["study regret --quick"], "regret.csv regret.tex regret.txt regret.png"),
    ],
)
def test_no_command_overwrites_a_file_that_it_did_not_write(commands, names, ucbms, tmp_path):
    folder = tmp_path / ("results/regret-quick" if "regret.csv" in names else "out")
    folder.mkdir(parents=True)
    (tmp_path / "s.toml").write_text(STUDY)

    def after_the_commands():
        for command in commands:
            ucbms(command)
        return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}

    for round_ in "written", "edited":
        for name in names.split():
            (folder / name).write_text(f"my {name}, {round_}")
        files = after_the_commands()
        assert {f"my {name}, {round_}".encode() for name in names.split()} <= set(files.values())
    assert after_the_commands().keys() == files.keys()  # its own files are replaced
