import json
import os
import pty
import select
import signal
import subprocess
import sys

import pytest

import ucbms_jax as ucb
from tests.helpers import ROOT
from ucbms_jax.cli import main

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
            main(line.split())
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


def test_several_agents_on_the_same_seeds(ucbms):
    done = ucbms("run --agent ucb-multistage DelayedQ:m=12 --steps 1e4 --seeds 3 --out both.nc")
    runs = ucb.open_results("both.nc")
    assert runs["agent"].values.tolist() == ["UCBMultiStage", "DelayedQ"]
    assert "notice: UCBMultiStage can learn little" in done.err and "m=12" in done.out


def test_solve(ucbms):
    answer = json.loads(ucbms("solve table.csv --gamma 0.9 --json").out)
    assert answer["values"] == pytest.approx({"low": 17, "high": 20})
    assert answer["policy"] == {"low": "work", "high": "wait"}
    out = ucbms("solve table.csv --gamma 0.9 --epsilon 9").out
    assert all(part in out for part in ("smallest gap: 1.7", "diameter: infinite", "trivial"))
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


def test_a_name_with_two_meanings_is_refused(ucbms, tmp_path):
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


def test_a_terminal_shows_progress_and_ctrl_c_ends_the_run():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "ucbms_jax", "run", "--steps", "1e13", "--engine", "walk"]
    with subprocess.Popen(command, cwd=ROOT, stderr=terminal) as process:
        try:
            shown = b""
            while shown.count(b"gone") < 30 and select.select([screen], [], [], 120)[0]:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    shown += os.read(screen, 65536)
    assert b"0%" in shown and b"interrupted" in shown and b"Traceback" not in shown
