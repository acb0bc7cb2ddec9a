"""Slopes against steps, whose snapshots are dependent."""

import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from ucbms_jax import analysis, plots

STEPS = np.logspace(2, 6, 41)


def as_runs(totals, name="regret"):
    coords = {"seed": range(len(totals)), "step": STEPS}
    return xr.Dataset({name: (("seed", "step"), totals)}, coords)


def test_recovers_the_exponent_and_the_local_slopes_of_a_piecewise_power_law():
    sizes = np.linspace(1, 3, 8)[:, None]
    fit = analysis.fit_scaling(as_runs(sizes * STEPS**0.5), "step")
    assert (fit.exponent, fit.prefactor, fit.runs) == pytest.approx((0.5, 2, 8))
    slopes = analysis.local_slopes(as_runs(sizes * np.minimum(STEPS, 1e4), "x"), "steps", "x")
    np.testing.assert_allclose(slopes["slope"], [1] * 20 + [0] * 20, atol=1e-12)


@pytest.mark.parametrize("seeds", [8, 32])
def test_intervals_cover_despite_correlation_within_runs(seeds):
    """Increments are those of √t, times a log-normal random walk with mean 1."""
    generator, hits = np.random.default_rng(0), []
    for _ in range(150):
        walk = np.cumsum(generator.normal(-(0.1**2) / 2, 0.1, (seeds, len(STEPS))), axis=1)
        runs = as_runs(np.cumsum(np.exp(walk) * np.diff(STEPS**0.5, prepend=0), axis=1))
        fit = analysis.fit_scaling(runs, "step")
        local = analysis.local_slopes(runs.isel(step=[30, 31]), "step").iloc[0]
        hits.append((fit.low < 0.5 < fit.high, local["low"] < 0.5 < local["high"]))
    assert (np.mean(hits, axis=0) >= 0.9).all()


def test_a_mean_that_is_not_significantly_positive_has_no_slope():
    noise = np.random.default_rng(0).normal(size=(16, 1)) * STEPS**0.5
    spike = 1e4 * (abs(np.arange(len(STEPS)) - 35) < 3)
    runs = as_runs(100 + spike + noise - noise.mean(axis=0), "average_regret")
    slopes = analysis.local_slopes(runs, "step")["slope"]
    assert slopes[:5].tolist() == pytest.approx([0] * 5, abs=1e-9) and slopes[30:].isna().all()
    with pytest.raises(ucb.InputError, match="at step 1e6 its mean is not significantly above 0"):
        analysis.fit_scaling(runs, "step")
    ax = plots.scaling(runs, "step", plots.new_axes())
    steps, means = ax.lines[0].get_data()
    assert steps[np.isfinite(means)].max() < 1e5 and "is not shown" in plots.caption(ax)
    assert plots.learning_curves(runs, "average_regret", plots.new_axes()).get_ylim()[0] < -100


def test_a_fit_says_what_it_left_out():
    late = as_runs(np.ones((2, 1)) * np.where(STEPS < 1e3, 0, STEPS))
    with pytest.warns(ucb.Notice) as notices:
        fit = analysis.fit_scaling(late, "step")
    assert fit.exponent == pytest.approx(1) and np.isnan(fit.low)
    assert "begins at step 1,000" in str(notices[0].message) and "8 seeds" in str(
        notices[1].message
    )
    with pytest.raises(ucb.InputError, match='only against "step"'):
        analysis.fit_scaling(late, "gamma", name="regret")
    with pytest.raises(ucb.InputError, match="select one agent first"):
        analysis.fit_scaling(xr.concat([late, late], "agent"), "step")


def test_the_plot_draws_each_cells_mean(runs):
    ax = plots.scaling(runs, "step", plots.new_axes())
    steps, means = ax.lines[0].get_data()
    np.testing.assert_allclose(means, runs["regret"][0, 0].sel(step=steps).mean("seed"))
    assert steps[-1] == 1e5 and len(ax.get_legend().get_texts()) == 3
