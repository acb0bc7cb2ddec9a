"""Tables as text and as LaTeX."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st

from tests.helpers import NASTY
from tests.plots.test_figures import made_up
from ucbms_jax import analysis
from ucbms_jax.analysis.table_text import as_text

AWKWARD = [
    "中文 😀 é Ω ą ß \x00\t--- ?` [x] *y \\end{document} %#&_^~$ «»",
    "W" * 90,
    "",
    "a b " * 20,
]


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


@given(st.lists(st.tuples(st.integers(90_000, 130_000), st.floats(0, 5)), min_size=2, max_size=6))
@example([(117_415, 5), (100_362, 2.7)])
@example([(104_000, 4.7), (100_362, 2.7), (104_000, 1)])
def test_rounding_never_reverses_an_order(rows):
    means, widths = np.transpose(rows)
    ends = {"95% low": means - 10**widths, "95% high": means + 10**widths}
    table = pd.DataFrame({"mean": means, **ends, "median": means[::-1] + 1})
    shown = as_text(table).map(lambda text: float(text.replace(",", "")))
    for columns in ["mean", "median"], ["95% low"], ["95% high"]:
        exact, rounded = (one[columns].values.ravel() for one in (table, shown))
        assert not ((exact[:, None] <= exact) & (rounded[:, None] > rounded)).any()
    assert (shown["95% low"] <= table["95% low"] + 1e-6).all()
    assert (abs(shown["mean"] - means) <= 5000).all()


def spread(names, gammas, scale=1e5):
    """Counts of scale/(1-γ)^(2 + the agent's index), times 16 factors whose mean is 1."""
    horizons = 1 / (1 - xr.DataArray(gammas, dims="gamma"))
    levels = scale * horizons ** xr.DataArray(2.0 + np.arange(len(names)), dims="agent")
    levels = levels * xr.DataArray(np.linspace(0.9, 1.1, 16), dims="seed")
    steps = xr.DataArray(np.logspace(0, 36, 37), dims="step")
    data = {"mistakes": np.minimum(levels, steps), "settled": levels > 0}
    coords = {"agent": names, "gamma": gammas, "step": steps}
    return xr.Dataset(data | {"certified": levels < 0}, coords, {"scored_epsilon": 0.1})


def test_a_scaling_table_has_three_digits_of_each_mean_and_the_exponent():
    runs = spread(["a", "b"], [0.9, 0.5, 0.99], scale=1174.15)
    runs["settled"][{"agent": 1, "gamma": 2, "seed": 0}] = False
    table = analysis.scaling_table(runs)
    assert list(table)[:5] == ["series", "γ = 0.5", "γ = 0.9", "γ = 0.99", "exponent"]
    # Student's interval is ±3.38%.
    assert table["γ = 0.9"].tolist() == ["117,000 [113,000, 122,000]", "1.17e6 [1.13e6, 1.22e6]"]
    assert table["γ = 0.99"][1].startswith("≥1.17e9 [") and "1 of 48 runs" in table["note"][1]
    assert table["exponent"].tolist() == pytest.approx([2, 3], abs=0.01)
    assert as_text(table)["exponent"][0] == "2.00 [1.98, 2.02]"
    text = analysis.to_latex(table)
    assert r"$\gamma$ = 0.99 &" in text and "gamma =" not in text
    few = analysis.scaling_table(runs.isel(seed=[0, 15], gamma=[0, 1]))
    assert few["γ = 0.9"][0] == "117,000" and few["exponent"].isna().all()
    assert "needs 8 seeds" in few["note"][0] and "three or more values" in few["note"][0]


def test_runs_that_never_learn_are_told_from_those_that_learn_late_or_slowly():
    steps = xr.DataArray(np.logspace(0, 6, 61), dims="step")
    curves = [steps, steps / 50, np.minimum(steps, 4e5), steps**0.5, 0 * steps]
    data = {"mistakes": xr.concat(curves, "seed"), "settled": ("seed", [False] * 5)}
    runs = xr.Dataset(data, {"step": steps, "gamma": 0.9}).expand_dims("gamma")
    assert analysis.never_learned(runs).values.tolist() == [[True, True, False, False, False]]
    assert (
        "5 of 5 runs unsettled, of which 2 had not learned"
        in analysis.scaling_table(runs)["note"].item()
    )


NAMES = ["UCBMultiStage", "UCBMultiStageAdvantage", "DelayedQ", "RMax(m=100)", NASTY]
FITTING_A_PAGE = [
    lambda: analysis.scaling_table(spread(NAMES, [0.8, 0.9, 0.95], scale=0.1)),
    lambda: analysis.scaling_table(spread(NAMES, [0.8, 0.9, 0.95, 0.98, 0.99], scale=1)),
    lambda: analysis.scaling_table(spread(NAMES, list(1 - np.geomspace(0.5, 1e-3, 9).round(3)))),
    lambda: pd.DataFrame({"row": range(50), "mean": np.arange(50.0)}),
    lambda: pd.DataFrame({name: ["some words of a longer text", name] for name in "abcde"}),
]


@pytest.mark.parametrize("make", FITTING_A_PAGE)
def test_a_table_that_fits_a_page_is_not_split(make):
    assert analysis.to_latex(make()).count(r"\begin{tabular}") == 1


def test_an_interval_is_shortened_to_the_power_of_its_mean():
    text = analysis.to_latex(analysis.scaling_table(spread(NAMES, [0.5, 0.9, 0.99, 0.999])))
    assert r"\llap{1.00${\times}10^{7}$}\\\strut\llap{{[}0.966, 1.04]}" in text
    assert "has that of the mean above it" in text


def test_latex_is_ascii_and_loses_no_column():
    tables = wide_and_awkward_tables()
    text = "".join(map(analysis.to_latex, tables))
    assert text.isascii() and r"\end{document}" not in text and "U+4E2D" in text
    assert r"$\geq$1.05${\times}10^{17}$" in text and "unsettled counts are lower bounds" in text
    assert "In every row: epsilon = 0.1; p = 0.05; seeds = 2" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_latex_compiles_and_fits_the_page(size, tmp_path):
    tables = [*wide_and_awkward_tables(), *(make() for make in FITTING_A_PAGE)]
    body = "\n\n".join(map(analysis.to_latex, tables))
    (tmp_path / "page.tex").write_text(
        rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}"
        rf"\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout


def test_text_stays_text_in_tables(tmp_path):
    table = pd.DataFrame({"agent": [NASTY], "mean": [-1.5]})
    analysis.to_csv(table, tmp_path / "t.csv")
    assert pd.read_csv(tmp_path / "t.csv").values.tolist() == [["'" + NASTY, -1.5]]
    wanted = r'=\textless{}script\textgreater{}\_\$x\textasciicircum{}\{\&\%\}\$" & -1.5 \\'
    assert wanted in analysis.to_latex(table)
