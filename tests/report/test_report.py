"""The HTML report."""

import base64
import re

import numpy as np
import pandas as pd
import pytest

import ucbms_jax as ucb
from tests.helpers import NASTY, RIVER
from ucbms_jax import agents, analysis
from ucbms_jax.report import write_report


def test_the_report_opens_with_its_figure_in_three_formats(tmp_path):
    runs = ucb.simulate(agents.RMax(m=30), RIVER, 1000, 2)
    page = write_report(runs, tmp_path).read_text("utf-8")
    assert page.index("<img") < page.index("<table") and page.count("<img") == 1
    assert "median and range of 2 seeds. Constants of R-max (m=30): user-set." in page
    pdf, svg = (
        base64.b64decode(re.search(rf'download="curves-1.{kind}" href="[^,]*,([^"]*)', page)[1])
        for kind in ("pdf", "svg")
    )
    assert b"/CIDFontType2" in pdf and b"/Type3" not in pdf and b"<svg" in svg


def test_a_figures_title_is_its_captions_first_sentence_and_names_its_panel(tmp_path):
    runs = ucb.simulate(agents.RMax(m=30), RIVER, 1000, 2)
    page = write_report(analysis.join({"a": runs, "b": runs}, "copy"), tmp_path).read_text("utf-8")
    captions = re.findall(r"<figcaption><b>(.*?)</b><br>(.*)", page)
    opening = "Mistakes against steps, for river_swim, γ = 0.9, ε = 0.1"
    assert [title for title, _ in captions] == [f"{opening} (copy = {label})." for label in "ab"]
    assert all(rest.startswith("Lines and bands") for _, rest in captions)


@pytest.mark.slow
def test_the_report_is_self_contained_and_escaped(runs, tmp_path):
    page = write_report(runs.assign_attrs(title=NASTY), tmp_path).read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert "5 counts have not settled" in page
    summary = pd.read_csv(tmp_path / "summary.csv")
    np.testing.assert_allclose(summary["mean mistakes"], runs["mistakes"][0, :, :, -1].mean("seed"))
    assert "three or more" in (tmp_path / "fits.tex").read_text("utf-8")
