import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import ucbms_jax as ucb
from ucbms_jax import analysis

X = np.repeat([5.0, 10, 20, 40, 80], 12)


def result(counts, settled=True, dims=("seed",), **coords):
    counts = np.asarray(counts, float)
    flags = np.broadcast_to(settled, counts.shape)
    data = {"mistakes": ((*dims, "step"), counts[..., None]), "settled": (dims, flags)}
    return xr.Dataset(data, coords, {"scored_epsilon": 0.1})


def test_the_fit_is_the_maximum_of_the_censored_likelihood():
    counts = 0.003 * X**3 * np.random.default_rng(0).lognormal(0, 0.8, len(X))
    counts = np.minimum(counts * (counts >= 1), 900)
    fit = analysis.fit_power_law(X, counts, counts < 900)

    def loss(p):
        normal, y = stats.norm(p[0] + p[1] * np.log(X), np.exp(p[2])), np.log(np.maximum(counts, 1))
        return -np.select(
            [counts == 0, counts == 900], [normal.logcdf(y), normal.logsf(y)], normal.logpdf(y)
        ).sum()

    best = optimize.minimize(loss, [-5, 3, 0]).x
    assert fit.zeros > 5 and fit.censored > 5
    assert (np.log(fit.prefactor), fit.exponent, np.log(fit.scatter)) == pytest.approx(
        best, abs=1e-4
    )


@pytest.mark.parametrize("exponent, scatter", [(3, 0.5), (5.5, 1e-4), (8, 2 / np.sqrt(X))])
def test_recovers_exponents_with_intervals_that_cover(exponent, scatter):
    generator, ceiling, fits = np.random.default_rng(1), 50 * 45.0**exponent, []
    for _ in range(300):
        counts = np.minimum(50 * X**exponent * generator.lognormal(0, scatter, len(X)), ceiling)
        fits.append(analysis.fit_power_law(X, counts, counts < ceiling))
    assert np.mean([fit.exponent for fit in fits]) == pytest.approx(exponent, abs=0.02)
    assert 0.92 <= np.mean([fit.low <= exponent <= fit.high for fit in fits]) <= 0.995
    assert np.polyfit(np.log(X), np.log(counts), 1)[0] < exponent - 0.15  # ignoring the censoring


@pytest.mark.parametrize(
    "x, counts, settled",
    [(X, X, X < 15), (X, 0 * X, True), (0 * X + 2, X, True), (-X, X, True), (X, X[:3], True)],
)
def test_rejects_data_that_cannot_support_a_slope(x, counts, settled):
    with pytest.raises(ValueError, match=r"needs|one shape"):
        analysis.fit_power_law(x, counts, settled)


def test_a_printed_fit_has_caveats_only_when_they_apply():
    fit = analysis.PowerLaw(2, 1.9, 2.1, 1, 0.1, 40, 0, 0)
    assert str(fit) == "2.00 [1.90, 2.10]"
    assert str(fit._replace(low=np.nan, high=np.nan)) == "2.00 (no interval)"
    assert str(fit._replace(censored=3)).endswith("]; 3 of 40 runs censored (unsettled)")
    assert str(fit._replace(zeros=2)).endswith("]; 2 of 40 runs censored (no mistakes)")


def test_slopes_along_each_axis():
    gamma, horizons = np.array([0.9, 0.99, 0.999]), np.array([64, 895, 11285])
    runs = result(np.outer(horizons**2.0, [1, 2]), dims=("gamma", "seed"), gamma=gamma)
    assert analysis.fit_scaling(runs, "horizon").exponent == pytest.approx(2, abs=1e-6)
    slopes = analysis.local_slopes(runs)["slope"]
    np.testing.assert_allclose(slopes, 2 * np.diff(np.log10(horizons)))
    runs["settled"] = runs["settled"] & (runs["gamma"] < 0.999)
    assert analysis.local_slopes(runs)["slope"].isna().tolist() == [False, True]
    epsilon = np.array([0.1, 0.05, 0.01])
    runs = result(np.outer(epsilon**-2.0, [1, 2]), dims=("epsilon", "seed"), epsilon=epsilon)
    assert analysis.fit_scaling(runs, "epsilon").exponent == pytest.approx(2, abs=1e-6)
    with pytest.raises(ValueError, match="select one agent"):
        analysis.fit_scaling(runs.expand_dims(agent=["a", "b"]), "epsilon")


def test_bootstrap_intervals_cover_and_are_seeded():
    values = xr.DataArray(np.random.default_rng(2).normal(3, 1, (400, 12)), dims=("trial", "seed"))
    summary = analysis.summarize(values, resamples=500)
    assert 0.92 <= ((summary["low"] < 3) & (summary["high"] > 3)).mean() <= 0.98
    xr.testing.assert_identical(summary, analysis.summarize(values, resamples=500))
    np.testing.assert_allclose(summary["quantiles"].sel(quantile=0.5), np.median(values, axis=1))


def test_the_pac_quantile():
    counts = np.arange(1, 101)
    quantile = analysis.pac_quantile(result(counts), 0.1)
    assert [quantile[k].item() for k in quantile] == [90, 84, 96, False]
    assert analysis.pac_quantile(result(counts, counts != 3), 0.1)["lower_bound"]
    with pytest.warns(ucb.Notice, match="needs 20 seeds"):
        assert analysis.pac_quantile(result(counts[:10]), 0.05)["high"] == np.inf


def test_pairing_cancels_what_seeds_share():
    shared = np.random.default_rng(3).normal(1000, 100, 30)
    runs = result([shared, shared + np.tile([1, 3], 15)], dims=("agent", "seed"), agent=["a", "b"])
    paired = analysis.compare(runs, "a", "b")
    assert -2.6 < paired["low"] < paired["difference"] < paired["high"] < -1.4
    assert (paired["first_lower"], paired["unsettled"], paired["seeds"]) == (1, 0, 30)
