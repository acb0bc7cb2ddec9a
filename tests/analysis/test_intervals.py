"""Every 95% interval covers at least 90% of the time, and is NaN only with too few seeds."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.stats import trim_mean

import ucbms_jax as ucb
from tests.helpers import warned
from ucbms_jax import analysis

pytestmark = warned
DISTRIBUTIONS = {
    "normal": stats.norm(3),
    "exponential": stats.expon(),
    "log-normal": stats.lognorm(1),
    "heavy log-normal": stats.lognorm(1.5),
    "three in ten get stuck": stats.rv_discrete(values=([100, 110, 10**5], [0.35, 0.35, 0.3])),
}


def samples(distribution, seeds, trials=500):
    values = distribution.rvs(size=(trials, seeds), random_state=np.random.default_rng(seeds))
    return xr.DataArray(values.astype(float), dims=("trial", "seed"))


def covers(found, truth, enough_seeds=True):
    """Whether coverage is at least 90% (NaN is a miss), or all is NaN with too few seeds."""
    if not enough_seeds:
        return bool(found["low"].isnull().all() and found["high"].isnull().all())
    return float(((found["low"] <= truth) & (truth <= found["high"])).mean()) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [2, 3, 5, 8, 16, 50])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_means_medians_and_pac_quantiles(name, seeds):
    distribution = DISTRIBUTIONS[name]
    values = samples(distribution, seeds)
    assert covers(analysis.bootstrap(values), distribution.mean(), seeds >= 8)
    assert covers(analysis.bootstrap(values, np.median), distribution.median(), seeds >= 8)
    runs = xr.Dataset({"mistakes": values, "settled": values > -np.inf})
    assert covers(analysis.pac_quantile(runs), distribution.ppf(0.95))


def test_a_pac_quantiles_interval_is_finite_from_72_seeds():
    distribution = stats.lognorm(1)
    for seeds in 71, 72, 200:
        values = samples(distribution, seeds)
        found = analysis.pac_quantile(xr.Dataset({"mistakes": values, "settled": values > 0}))
        assert (
            covers(found, distribution.ppf(0.95)) and (found["low"] > distribution.median()).all()
        )
        assert (np.isfinite(found["high"]) == (seeds >= 72)).all()


@pytest.mark.parametrize("seeds", [2, 8, 30])
def test_paired_differences(seeds):
    first, second = samples(stats.lognorm(1), seeds), samples(stats.expon(), seeds)[::-1]
    runs = xr.Dataset({"mistakes": xr.concat([first, second], "agent")}, {"agent": ["a", "b"]})
    assert covers(analysis.compare(runs, "a", "b"), np.exp(0.5) - 1, seeds >= 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent",
    [
        ucb.agents.UCBMultiStage(epsilon=0.01, bonus_scale=0.001),
        ucb.agents.RMax(epsilon=0.01, m=10),
    ],
    ids=["one mode", "two modes"],
)
def test_real_counts(agent):
    runs = ucb.simulate(agent, ucb.mdps.river_swim(), 3e4, 3200, snapshots=1)
    counts = runs["mistakes"].isel(step=-1, drop=True)
    for seeds in 4, 8, 16, 32:
        studies = counts.drop_vars("seed").coarsen(seed=seeds).construct(seed=("trial", "seed"))
        assert covers(analysis.bootstrap(studies), counts.mean(), seeds >= 16)


def test_one_doubled_count_does_not_explode_the_interval():
    counts = np.random.default_rng(0).normal(1000, 1, 16) * (1 + (np.arange(16) == 0))
    found = analysis.bootstrap(xr.DataArray(counts, dims="seed"))
    assert 900 < found["low"] < 1000 and 1300 < found["high"] < 2100


def test_other_statistics_need_more_seeds_and_say_so():
    distribution, values = stats.norm(3), samples(stats.norm(3), 30, 200)
    with pytest.warns(ucb.Notice, match="can undercover"):
        assert covers(analysis.bootstrap(values, np.std), distribution.std())
    with pytest.warns(ucb.Notice, match="needs 30 seeds"):
        assert analysis.bootstrap(values[:, :29], np.std)["low"].isnull().all()
    assert analysis.bootstrap(values, np.max)["high"].isnull().all()
    assert analysis.bootstrap(0 * values)["high"].isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [2, 3, 10])
@pytest.mark.parametrize("uneven", [False, True])
def test_exponents_from_few_seeds(seeds, uneven):
    generator, x = np.random.default_rng(0), np.repeat([5.0, 10, 20], seeds)
    scatter = (5 / x) ** 2 if uneven else 0.5
    fits = [
        analysis.fit_power_law(x, x**3 * generator.lognormal(0, scatter, len(x)))
        for _ in range(200)
    ]
    assert np.mean([-np.inf < fit.low <= 3 <= fit.high < np.inf for fit in fits]) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("mdps", [1, 2, 5])
def test_exponents_over_random_mdps_of_each_size(mdps):
    generator, pairs = np.random.default_rng(0), np.repeat([6, 8, 12], mdps)
    origins = [f"garnet(states={n // 2}, seed={k})" for k, n in enumerate(pairs)]
    fits, errors = [], []
    for _ in range(150):
        counts = pairs[:, None] ** 2 * generator.lognormal(0, 0.5, (len(pairs), 1))
        runs = xr.Dataset(
            {
                "mistakes": (
                    ("mdp", "seed"),
                    counts * generator.lognormal(0, 0.01, (len(pairs), 20)),
                )
            },
            {"pairs": ("mdp", pairs), "mdp_origin": ("mdp", origins)},
        ).assign(settled=True)
        fits.append(analysis.fit_scaling(runs, "pairs"))
        errors.append(analysis.local_slopes(runs, "pairs")["standard_error"][0])
    assert np.mean([-np.inf < fit.low <= 2 <= fit.high < np.inf for fit in fits]) >= 0.9
    wanted = 0.5 * np.sqrt(2 / mdps) / np.log(8 / 6) if mdps > 1 else np.nan
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(wanted, rel=0.15, nan_ok=True)


def test_exponents_with_a_random_slope_for_each_mdp():
    generator = np.random.default_rng(0)
    x, mdp = np.broadcast_arrays(np.geomspace(5, 80, 7)[:, None, None], np.arange(4)[:, None])
    fits = [
        analysis.fit_power_law(x, x ** generator.normal(3, 0.3, 4)[mdp], groups=mdp)
        for _ in range(150)
    ]
    assert np.mean([-np.inf < fit.low <= 3 <= fit.high < np.inf for fit in fits]) >= 0.9


@warned
@pytest.mark.parametrize(
    "statistic",
    [
        lambda x, axis: trim_mean(x, 0.25),
        lambda x, axis: trim_mean(x.ravel(), 0.25),
        lambda x, axis: trim_mean(x, 0.25, axis=axis) - x.mean(axis) + x.mean(),
        lambda x: trim_mean(x, 0.25),
    ],
)
def test_a_statistic_gets_its_own_interval_whatever_it_does_with_axis(statistic):
    counts = xr.DataArray(np.random.default_rng(1).normal(1000, 100, 64), dims="seed")
    right = analysis.bootstrap(counts, lambda x, axis: trim_mean(x, 0.25, axis=axis))
    assert right["high"] - right["low"] > 30
    xr.testing.assert_allclose(analysis.bootstrap(counts, statistic), right)
