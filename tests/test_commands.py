"""Every shell command in the README and the docs, in a fresh process, as a user would type it."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import pytest

import ucbms_jax as ucb
from tests.helpers import ROOT, free_port, user_environment

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NEW_AGENT = ROOT / "docs/new-agent.md"
# Only sizes are changed, and the names that a reader is meant to fill in.
SMALLER = {
    r"--seeds \d+": "--seeds 2",
    r"steps = 1e7": "steps = 1e3",
    r"states = 20,": "states = 6,",
    r"states=20,actions=4": "states=6,actions=2",
    r"seeds = \d+": "seeds = 2",
    r"pytest -n 2": "pytest -n 2 tests/test_bellman.py::test_the_two_state_tie",
    r"study (NAME|headline)": "study headline --quick",
    r"worst-case UCBMultiStage": "worst-case UCBMultiStage --budget 1 --seeds 2 --steps 1e3",
    r"benchmarks --repeats 3": "benchmarks solving --quick --repeats 3",
    r"gpu_steps gpu_rounds gpu_agents": "gpu_steps --quick",
    r"in 0 1 2 3": "in 0 1",
    r"FILE --gamma G": "model.csv --gamma 0.9",
}


def smaller(text):
    for pattern, replacement in SMALLER.items():
        text = re.sub(pattern, replacement, text)
    return text


def commands():
    """Each block of commands, and each whole `ucbms` command within a sentence."""
    found = {}
    for page in (page for page in PAGES if page != NEW_AGENT):
        text = page.read_text("utf-8")
        assert not re.findall(r"```(?:bash|shell|console)", text)
        blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
        blocks += re.findall(r"(?<!`)`(ucbms (?:list|\w+ )[^`]*)`", text)
        for number, block in enumerate(blocks):
            found.setdefault(block, f"{page.stem}-{number}")
    return [pytest.param(block, id=name) for block, name in found.items()]


@pytest.fixture
def folder(tmp_path):
    """A user's folder: the docs' study file, a model, and what a clone has at its top."""
    [study] = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/sweeps.md").read_text("utf-8"), re.S)
    (tmp_path / "study.toml").write_text(smaller(study))
    ucb.mdps.river_swim().save(tmp_path / "model.csv")
    for name in "dev", "requirements.lock", "pyproject.toml", "experiments", "tests":
        (tmp_path / name).symlink_to(ROOT / name)
    # To ./dev, the environment that runs the tests is the one that it has set up.
    (tmp_path / ".venv").mkdir()
    mark = "cat requirements.lock pyproject.toml | cksum > .venv/.installed"
    subprocess.run(mark, shell=True, cwd=tmp_path, check=True)
    return tmp_path


@pytest.mark.skipif(sys.platform == "win32", reason="the commands are for a POSIX shell")
@pytest.mark.parametrize("block", commands())
def test_a_documented_command_works(block, folder):
    port = str(free_port())
    environment = user_environment(
        HEAD="127.0.0.1",
        SLURM_ARRAY_TASK_ID="0",
        UCBMS_VENV=str(folder / ".venv"),
    )
    with (folder / "log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-euc", smaller(block).replace("8786", port)],
            cwd=folder,
            env=environment,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        status = shell.wait(400)
    finally:
        with suppress(ProcessLookupError):  # whatever the block left in the background
            os.killpg(shell.pid, signal.SIGKILL)
    said = (folder / "log").read_text("utf-8")
    assert status == 0 and said and "Traceback" not in said, said

    for out in re.findall(r"ucbms run .*--out (\S+)", block):
        assert ucb.open_results(folder / out / "runs.nc")["mistakes"].max() > 0
        assert (folder / out / "runs.png").exists()
    if "--csv" in block:
        assert len(pd.read_csv(folder / "tidy.csv").query("step == 1000")) == 72
    if "--scheduler" in block or "--local-cluster" in block:
        assert ucb.open_sweep(folder / "results/mine")["done"].sum() == 72


@pytest.mark.skipif(sys.platform == "win32", reason="the commands are for a POSIX shell")
def test_the_page_on_new_agents_from_top_to_bottom(tmp_path):
    for language, block in re.findall(r"```(\w+)\n(.*?)```", NEW_AGENT.read_text("utf-8"), re.S):
        if language == "sh":
            script = ["bash", "-euc", smaller(block)]
            done = subprocess.run(
                script, cwd=tmp_path, env=user_environment(), capture_output=True, text=True
            )
            assert done.returncode == 0 and "slower" not in done.stderr, done.stderr
        else:
            with (tmp_path / re.match(r"# ([\w.]+)", block)[1]).open("a", encoding="utf-8") as file:
                file.write(smaller(block))
    runs = ucb.open_sweep(tmp_path / "compared").squeeze().isel(step=-1)
    assert runs["done"].all() and runs.attrs["engine"] == "leap" and runs.sizes["agent"] == 4
    assert (
        runs["gap_regret"][[0, 1, 3]] < runs["gap_regret"].sel(agent="UCBMultiStage").min()
    ).all()
    assert "NoisyBatches(noise=50)" in (tmp_path / "compared/report.html").read_text("utf-8")


def test_both_forms_of_dask_are_documented():
    text = "".join(block.values[0] for block in commands())
    assert "--scheduler" in text and "--local-cluster" in text
