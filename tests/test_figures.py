"""Figures and tables that are fit for a paper."""

import base64
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ucbms_jax as ucb
from ucbms_jax import agents, analysis, plots
from ucbms_jax.agents._shared.credits import CREDITS
from ucbms_jax.analysis.table_text import as_text
from ucbms_jax.report import write_report
from ucbms_jax.results.annotations import source_of_constants
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.options import Options

RIVER, STEPS = ucb.mdps.river_swim(), np.logspace(0, 18, 181)
AWKWARD = [
    "中文 😀 é Ω ą ß \x00\t--- ?` [x] *y \\end{document} %#&_^~$ «»",
    "W" * 90,
    "",
    "a b " * 20,
]


def made_up(levels, settled=True, stopped_at=1e18):
    """Agents that err on every step up to a level, which is [agent, gamma]. It has two seeds."""
    levels = xr.DataArray(levels, dims=("agent", "gamma")) * xr.DataArray([1, 1.1], dims="seed")
    mistakes = np.minimum(levels, xr.DataArray(STEPS, dims="step"))
    like = xr.ones_like(levels, bool)
    data = {"mistakes": mistakes, "settled": like & settled, "stopped_at": like * stopped_at}
    coords = {"agent": list("abcdefgh")[: len(levels)], "gamma": [0.5, 0.9, 0.99], "step": STEPS}
    return xr.Dataset(data, coords, {"scored_epsilon": 0.1})


def said(ax):
    texts = ax.get_legend().get_title(), *ax.get_legend().get_texts()
    return " | ".join(" ".join(text.get_text().split()) for text in texts)


def test_a_scaling_plot_names_its_epsilon_and_shows_a_bend():
    ax = plots.scaling(made_up([[4, 100, 1e4], [1e3, 1e3, 1e9]]), ax=plots.new_axes())
    assert ax.get_title() == "ε = 0.1"
    assert "a: 2.00 |" in said(ax) and "(locally 0.0 to 6.0)" in said(ax)


def test_runs_without_mistakes_are_not_told_to_run_longer():
    with pytest.raises(ucb.InputError, match="settled with no mistake, so lower epsilon"):
        analysis.fit_scaling(made_up([[0, 0, 0]]))


class RMax(agents.RMax):
    """A user's class with a built-in name."""


@pytest.mark.parametrize(
    "agent, source",
    [
        (agents.UCBMultiStage(epsilon=0.3, failure_prob=0.01), "published, no union bound"),
        (agents.UCBMultiStageAdvantage(union_bound=True), "published"),
        (agents.UCBMultiStage(union_bound=True, horizon=10), "user-set"),
        (agents.RMax(), "derived here"),
        (agents.RMax(m=5), "user-set"),
        (agents.MoRMax(), "derived here"),
        (agents.MoRMax(from_source=True), "from code"),
        (agents.UCRLGamma(), "from code, partly recalled"),
        (RMax(), "user-set"),
    ],
)
def test_where_constants_come_from(agent, source):
    assert source_of_constants(Cell(agent, RIVER, Options.checked(1)).record()) == source
    assert CREDITS.keys() == agents.CATALOGUE.keys()


def test_the_sourced_constants():
    assert agents.MoRMax(failure_prob=0.1, from_source=True).resolve(RIVER.task).m == pytest.approx(
        3.45e10, rel=2e-3
    )
    assert agents.DelayedQ(from_source=True).resolve(RIVER.task).margin == pytest.approx(0.01 / 12)


@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.Notice")
def test_results_tables_and_legends_name_the_agent_and_its_constants():
    listed = {"RMax": agents.RMax(), "my RMax": agents.RMax(m=30)}
    runs = ucb.simulate(listed, RIVER, 1000, 2)
    sources = ["derived here", "user-set"]
    assert analysis.summary_table(runs)["constants"].tolist() == sources
    assert analysis.tidy(runs)["constants_from"].unique().tolist() == sources
    legend = said(plots.learning_curves(runs, ax=plots.new_axes()))
    assert "| R-max [derived here] | my RMax [user-set] |" in legend
    alone = ucb.simulate(agents.RMax(m=30), [RIVER, RIVER.with_gamma(0.8)], 1000, 2)
    assert alone.attrs["constants_from"] == "user-set"
    assert said(plots.learning_curves(alone, ax=plots.new_axes())).startswith(
        "R-max (m=30) [user-set]"
    )


@pytest.mark.parametrize("levels", [[1e3, 1e9, 1e17], [1e5] * 3, [1e9, 1e6, 1e3]])
def test_guide_slopes_keep_beneath_the_data(levels):
    ax = plots.scaling(made_up([levels]), ax=plots.new_axes())
    guides = [line for line in ax.lines if line.get_linestyle() == ":"]
    assert [text.get_text() for text in ax.texts] == [f" slope {s}" for s in (8, 7, 5.5, 3)]
    for x, y in (np.log(guide.get_data()) for guide in guides):
        assert (y < np.interp(x, np.log([2, 10, 100]), np.log(levels))).all()
    assert "Delayed" not in said(ax) and "unsettled" not in said(ax) and "stopped" not in said(ax)
    assert "median and range" in said(ax)


def test_equal_curves_all_show():
    runs = made_up([[1e3, 1e5, 1e7]] * 4 + [[1e9, 1e11, 1e13]])
    for ax in (
        plots.scaling(runs, ax=plots.new_axes()),
        plots.learning_curves(runs.isel(gamma=0), ax=plots.new_axes()),
    ):
        widths = [line.get_linewidth() for line in ax.lines[:5]]
        assert (np.diff(widths[:4]) < -1).all() and widths[3] == widths[4]


def test_unsettled_and_stopped_runs_are_marked():
    second = xr.DataArray([False, True], dims="agent")
    runs = made_up([[1e3, 1e5, 1e7], [1e4, 1e6, 1e8]], second, xr.where(second, STEPS[120], 1e18))
    legend = said(plots.scaling(runs, ax=plots.new_axes()))
    assert "†: runs were stopped" in legend and "| a | b †: " in legend and "unsettled" in legend
    ax = plots.learning_curves(runs.isel(gamma=0), ax=plots.new_axes())
    marks = {line.get_marker(): list(line.get_xdata()) for line in ax.lines}
    assert (marks["^"], marks["|"]) == ([1e18], [STEPS[120]])
    text = as_text(analysis.summary_table(runs.assign(certified=runs["settled"]).isel(gamma=0)))
    assert text["median"].tolist() == ["≥1,050", "10,500"] and text["stopped"].tolist() == [
        "0",
        "2",
    ]


def test_learning_curves_look_where_learning_happens():
    ax = plots.learning_curves(made_up([[1e9, 1e10, 1e11]]), ax=plots.new_axes())
    left, right = np.log10(ax.get_xlim())
    assert 8 <= left < 9 and 12 < right < 15 and ax.get_ylim()[0] > 1e7
    assert "up to 1e18" in ax.get_xlabel()


@pytest.mark.parametrize(
    "numbers, texts",
    [
        ((123456789, 121e6, 126e6), ["1.235e8", "1.210e8", "1.260e8"]),
        ((123456789, 81e6, 166e6), ["1.2e8", "8e7", "1.7e8"]),
        ((4.25713, 4.25012, 4.26414), ["4.257", "4.250", "4.265"]),
        ((37123.4, 36511.0, 37740.0), ["37,100", "36,500", "37,800"]),
        ((0.5, -0.31, 1.29), ["0.5", "-0.4", "1.3"]),
        ((123456789, np.nan, np.nan), ["1.23e8", "", ""]),
    ],
)
def test_digits_end_where_the_interval_begins(numbers, texts):
    table = pd.DataFrame([numbers], columns=["mean", "95% low", "95% high"], dtype=float)
    assert as_text(table).values.tolist() == [texts]


def wide_and_awkward_tables():
    runs = made_up(np.outer([1, 2, 3, 4], [1e3, 1e9, 1e17]), settled=False)
    runs = runs.assign(certified=runs["settled"]).assign_coords(agent=AWKWARD)
    long = pd.concat([analysis.summary_table(runs.isel(agent=[2]))] * 30)
    headed = pd.DataFrame({text: [text, "x"] for text in AWKWARD})
    return [analysis.summary_table(runs), analysis.fit_table(runs), long, headed]


def test_latex_is_ascii_and_loses_no_column():
    tables = wide_and_awkward_tables()
    text = "".join(map(analysis.to_latex, tables))
    assert text.isascii() and r"\end{document}" not in text and "U+4E2D" in text
    assert r"$\geq$1.05${\times}10^{17}$" in text and "unsettled counts are lower bounds" in text
    assert "In every row: epsilon = 0.1; p = 0.05; seeds = 2" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_latex_compiles_and_fits_the_page(size, tmp_path):
    body = "\n\n".join(map(analysis.to_latex, wide_and_awkward_tables()))
    (tmp_path / "page.tex").write_text(
        rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}"
        rf"\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout


def test_the_report_opens_with_its_figure_in_three_formats(tmp_path):
    runs = ucb.simulate(agents.RMax(m=30), RIVER, 1000, 2)
    page = write_report(runs, tmp_path).read_text("utf-8")
    assert page.index("<img") < page.index("<table") and page.count("<img") == 1
    pdf, svg = (
        base64.b64decode(re.search(rf'download="curves-1.{kind}" href="[^,]*,([^"]*)', page)[1])
        for kind in ("pdf", "svg")
    )
    assert b"/CIDFontType2" in pdf and b"/Type3" not in pdf and b"<svg" in svg
