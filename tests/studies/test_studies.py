"""Each study, at its quick size."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from experiments.studies.__main__ import main as run_study
from ucbms_jax.studies import STUDIES
from ucbms_jax.studies.workbench import Workbench


@pytest.mark.parametrize("lapsed", [0, 1])
def test_leap_counts_are_always_written_but_printed_only_if_inexact(lapsed, tmp_path, capsys):
    counts = {"leaps": 9, "discarded_leaps": 0, "lapsed_skips": lapsed}
    runs = xr.Dataset({k: (("agent", "seed"), [[n]]) for k, n in counts.items()}, {"agent": ["a"]})
    Workbench("regret", tmp_path, quick=True).leaps("leaps", runs)
    assert pd.read_csv(tmp_path / "leaps.csv")["lapsed_skips"].item() == lapsed
    assert ("lapsed_skips" in capsys.readouterr().out) == bool(lapsed)


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_study_at_its_quick_size(name, tmp_path, capsys):
    run_study([name, "--quick", "--out", str(tmp_path)])
    assert "epsilon = 0." in capsys.readouterr().out
    folder = tmp_path / f"{name}-quick"
    if name == "published":
        table = pd.read_csv(folder / "published.csv")
        assert (table["95% low"] < 1.05 * (table["published"] + table["error"])).all()
        assert (table["95% high"] > 0.95 * (table["published"] - table["error"])).all()
    elif name == "headline":  # R-max tries the bandit's worse arm m times
        table = pd.read_csv(folder / "families.csv").query("mdp == 'bandit'")
        assert table["mean mistakes"].tolist() == pytest.approx([4.06e7, 6.5e8, 1.04e10], rel=0.01)
        worst = pd.read_csv(folder / "headline.csv")
        assert (worst["mean mistakes"] >= table["mean mistakes"].values).all()
        assert set(worst["constants"]) == {"derived here"}
        assert worst["search budget"].tolist() == [1, 1, 1]
        assert "H" in pd.read_csv(folder / "headline_fits.csv")["against"].tolist()
        assert "a lower bound on the worst case" in (folder / "headline.txt").read_text("utf-8")
    elif name == "main_theorem":
        limits = pd.read_csv(folder / "fluid_limit.csv").set_index(["agent", "epsilon", "gamma"])
        closed_form = 3 + np.log(2.2 / 2.3) / np.log(0.3 / 0.2)  # of (3-γ)/(1-γ)³
        found = limits.loc["UCBMultiStageAdvantage", 1e-60, 0.8]["exponent"]
        assert found == pytest.approx(closed_form, abs=0.01)
        ratios = pd.read_csv(folder / "against_leap.csv")["max leap/limit"]
        assert ratios.tolist() == pytest.approx([1] * 4, abs=0.001)
        assert "not a simulation" in (folder / "main_theorem.txt").read_text("utf-8")
    elif name == "tuned_scaling":  # R-max tries the bandit's worse arm m times
        [row] = pd.read_csv(folder / "exponents.csv").values.tolist()
        assert [text[:4] for text in row[1:]] == ["4.00", "0.00", "0.00", "0, 0"]
    elif name == "many_states":
        assert pd.read_csv(folder / "fits.csv")["exponent"].item() == pytest.approx(1, abs=0.3)
    elif name == "regret":  # UCRL2's regret is logarithmic by the end
        assert 0 < pd.read_csv(folder / "regret.csv")["late exponent"].item() < 0.3
    elif name == "finality":
        row = pd.read_csv(folder / "finality.csv").iloc[0]
        assert row["settled at a fixed length"] > 0 == row["of those, grew"] + row["of these, grew"]
        assert row["level at the end"] == row["of those, settled"] == row["runs"] == 2
    else:
        assert list(folder.glob("*.png")) and list(folder.glob("*.csv"))
