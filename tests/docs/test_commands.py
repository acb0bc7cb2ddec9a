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
from tests.helpers import PAGES, ROOT, free_port, user_environment

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="no POSIX shell"),
]
# These are followed from top to bottom.
IN_ORDER = [
    ROOT / page
    for page in ("README.md", "docs/tutorial.md", "docs/new-agent.md", "docs/variants.md")
]
# Only sizes are changed, and the names that a reader is meant to fill in.
SMALLER = {
    r"--seeds \d+": "--seeds 2",
    r"steps = 1e7": "steps = 1e3",
    r"states = 20,": "states = 6,",
    r"states=20,actions=4": "states=6,actions=2",
    r"seeds = \d+": "seeds = 2",
    r"epsilon = \[0.1, 0.01\]": "epsilon = 0.1",
    r"gamma = \[0.9, 0.95\]": "gamma = 0.9",
    r"study (NAME|headline)": "study headline --quick",
    r"worst-case UCBMultiStage": "worst-case UCBMultiStage --budget 1 --seeds 2 --steps 1e3",
    r"benchmarks --repeats 3": "benchmarks solving --quick --repeats 3",
    r".ci/with-cuda (python .* gpu)": r"./dev \1 --quick",  # which downloads nothing
    r"UCBMS_EXTRA=cuda ./dev ucbms devices": "./dev ucbms devices --seconds 0.01",
    r"ucbms tune": "ucbms tune --steps 1e4 --budget 2 --finalists 1 --seeds 2,2,2",
    r"in 0 1 2 3": "in 0 1",
    r"FILE --gamma G": "model.csv --gamma 0.9",
}
FEW_SETTINGS = "--budget 3 --finalists 1 --seeds 2,2,2"


def smaller(text):
    for pattern, replacement in SMALLER.items():
        text = re.sub(pattern, replacement, text)
    return text


def commands():
    """Each block of commands, and each whole `ucbms` command within a sentence."""
    found, followed = {}, "".join(page.read_text("utf-8") for page in IN_ORDER)
    for page in (page for page in PAGES if page not in IN_ORDER):
        text = page.read_text("utf-8")
        assert not re.findall(r"```(?:bash|shell|console)", text)
        blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
        blocks += re.findall(r"(?<!`)`(ucbms (?:list|\w+ )[^`]*)`", text)
        for number, block in enumerate(blocks):
            if block not in followed:
                found.setdefault(block, f"{page.stem}-{number}")
    return [pytest.param(block, id=name) for block, name in found.items()]


@pytest.fixture
def folder(tmp_path):
    """A user's folder: the docs' study file, a model, and what a clone has at its top."""
    [study] = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/sweeps.md").read_text("utf-8"), re.S)
    (tmp_path / "study.toml").write_text(smaller(study))
    ucb.mdps.river_swim().save(tmp_path / "model.csv")
    for name in "dev", "requirements.lock", "pyproject.toml", "experiments":
        (tmp_path / name).symlink_to(ROOT / name)
    # To ./dev, the environment that runs the tests is the one that it has set up.
    (tmp_path / ".venv").mkdir()
    mark = "cat requirements.lock pyproject.toml | cksum > .venv/.installed"
    subprocess.run(mark, shell=True, cwd=tmp_path, check=True)
    return tmp_path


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
        assert len(pd.read_csv(folder / "tidy.csv").query("step == 1000")) == 18
    if "--scheduler" in block or "--local-cluster" in block:
        assert ucb.open_sweep(folder / "results/mine")["done"].sum() == 18


def is_printed(line, output):
    """Its numbers may differ a little, as machines round differently."""

    def parts(text):
        pieces = re.split(r"(\d[\d,]*\.?\d*(?:e-?\d+)?)", " ".join(text.split()))
        return pieces[::2], [float(number.replace(",", "")) for number in pieces[1::2]]

    words, numbers = parts(line)
    found = map(parts, output.splitlines())
    return any(words == w and numbers == pytest.approx(n, rel=0.02) for w, n in found)


def follow(page, folder, resize=str):
    """Do all that a page says. A text block is a file to save, or what the last commands print."""
    pattern = r"(?:as `([\w.]+)`:\n\n)?```(\w+)\n(.*?)```"
    environment, printed = user_environment(UCBMS_VENV=str(folder / ".venv")), ""
    for name, language, block in re.findall(pattern, page.read_text("utf-8"), re.DOTALL):
        if name := name or "".join(re.findall(r"\A# (\w+\.\w+)", block)):
            with (folder / name).open("a", encoding="utf-8") as file:
                file.write(resize(block))
        elif language == "text":
            for line in block.splitlines():
                assert is_printed(line, printed), (line, printed)
        elif language != "bibtex" and "pytest" not in block:
            program = ["bash", "-euc"] if language == "sh" else [sys.executable, "-c"]
            done = subprocess.run(
                [*program, resize(block)],
                cwd=folder,
                env=environment,
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0 and "slower" not in done.stderr, done.stderr
            printed = done.stdout


def test_the_readme_from_top_to_bottom(folder):
    follow(IN_ORDER[0], folder)
    runs = ucb.open_results(folder / "results/first/runs.nc")
    means = runs["mistakes"].isel(step=-1).mean("seed")
    assert runs["settled"].all() and runs.attrs["constants_from"] == "published"
    assert means[2] / means[0] == pytest.approx(140, abs=5)
    assert (folder / "results/first/runs.png").exists()


def test_the_tutorial_from_a_csv_file_to_a_scaling_figure(tmp_path):
    follow(IN_ORDER[1], tmp_path, lambda text: text.replace("--budget 10", FEW_SETTINGS))
    table = pd.read_csv(tmp_path / "results/mine/scaling.csv")
    assert table["exponent"].tolist() == pytest.approx([2.9, 4.3, 5.4], abs=0.06)
    assert len(pd.read_csv(tmp_path / "results/tuned/scaling.csv")) == 2
    fits = pd.read_csv(tmp_path / "scaling/fits.csv").query("against != 'H'")
    assert fits["exponent"].tolist() == pytest.approx([3.2, 4.0], abs=0.06)
    assert (tmp_path / "scaling.png").stat().st_size > 10_000
    assert (tmp_path / "scaling/report-scaling-1.pdf").read_bytes().startswith(b"%PDF")


def test_the_study_to_copy_goes_to_a_table_and_a_figure(tmp_path):
    for file in "mine.py", "study.toml":
        text = (ROOT / "experiments/template" / file).read_text("utf-8")
        assert text in IN_ORDER[1].read_text("utf-8")
        (tmp_path / file).write_text(smaller(text), "utf-8")
    follow(ROOT / "experiments/README.md", tmp_path)
    table = (tmp_path / "results/mine/scaling.tex").read_text("utf-8")
    assert table.count(r"\begin{tabular}") == 1 and "patient" in table
    assert (tmp_path / "results/mine/report-scaling-1.pdf").read_bytes().startswith(b"%PDF")


def test_the_page_on_new_agents_from_top_to_bottom(tmp_path):
    follow(IN_ORDER[2], tmp_path, smaller)
    runs = ucb.open_sweep(tmp_path / "compared").squeeze().isel(step=-1)
    assert runs["done"].all() and runs.attrs["engine"] == "leap" and runs.sizes["agent"] == 4
    assert (
        runs["gap_regret"][[0, 1, 3]] < runs["gap_regret"].sel(agent="UCBMultiStage").min()
    ).all()
    assert "NoisyBatches(noise=50)" in (tmp_path / "compared/report.html").read_text("utf-8")
    tuned = pd.read_csv(tmp_path / "tuned/tuning.csv")
    assert set(tuned["agent"]) == {"NoisyBatches", "UCBMultiStage", "UCRL2"}


def test_the_page_on_variants_from_top_to_bottom(tmp_path):
    follow(IN_ORDER[3], tmp_path, smaller)
    tuned = pd.read_csv(tmp_path / "tuned/tuning.csv")
    assert set(tuned["agent"]) == {"PowerBonus", "UCBMultiStage", "RMax"}
    assert (tmp_path / "tuned/tuning.png").stat().st_size > 10_000
    assert "PowerBonus" in (tmp_path / "tuned/fresh/report.html").read_text("utf-8")


def test_both_forms_of_dask_are_documented():
    text = "".join(block.values[0] for block in commands())
    assert "--scheduler" in text and "--local-cluster" in text
