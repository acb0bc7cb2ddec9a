"""Tables as text and as LaTeX."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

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


def test_text_stays_text_in_tables(tmp_path):
    table = pd.DataFrame({"agent": [NASTY], "mean": [-1.5]})
    analysis.to_csv(table, tmp_path / "t.csv")
    assert pd.read_csv(tmp_path / "t.csv").values.tolist() == [["'" + NASTY, -1.5]]
    wanted = r'=\textless{}script\textgreater{}\_\$x\textasciicircum{}\{\&\%\}\$" & -1.5 \\'
    assert wanted in analysis.to_latex(table)
