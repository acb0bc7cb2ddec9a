"""The samplers of `leap`, compared with their exact distributions."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ucbms_jax.arrays.counts import wide_counts
from ucbms_jax.arrays.indexing import get
from ucbms_jax.engines import native, streams
from ucbms_jax.engines.leap import chain, draws, plan
from ucbms_jax.engines.leap.elimination import Log
from ucbms_jax.engines.leap.graph import Chain

KEYS = streams.seed_keys(np.arange(60_000))[:, streams.LEAPS]
LEVELS = np.array([1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])


def sampler(function, wide=False):
    def mapped(keys, args):
        return jax.lax.map(lambda key: function(draws.Source(key, jnp.array(0)), *args)[0], keys)

    mapped = jax.jit(
        native.as_one_function(mapped, 0), compiler_options=native.compiler_options(True)
    )

    def sample(*args, count=None):
        with jax.enable_x64(True), wide_counts(wide):
            return jax.device_get(mapped(KEYS[:count], args))

    return sample


binomials, negative_binomials = sampler(draws.binomial), sampler(draws.negative_binomial)


def check_distribution(sample, mean, variance, distribution):
    size, centred = len(sample), (sample - int(mean)).astype(float) - (mean - int(mean))
    assert abs(centred.mean()) < 4.5 * np.sqrt(variance / size)
    assert abs((centred**2).mean() - variance) < 4.5 * (centred**2).std() / np.sqrt(size) + 1e-12
    if variance > 1e10:  # the skewness is then too small for this sample to detect
        assert stats.kstest(centred / np.sqrt(variance), "norm").pvalue > 1e-4
        assert stats.chisquare(np.bincount(sample % 64)).pvalue > 1e-4  # no gaps between floats
        points, wanted = stats.norm.ppf(LEVELS) * np.sqrt(variance), LEVELS
        seen = (centred[:, None] <= points).sum(axis=0)
    else:
        points = np.floor(mean + stats.norm.ppf(LEVELS) * np.sqrt(variance))
        seen, wanted = (sample[:, None] <= points).sum(axis=0), distribution.cdf(points)
    assert (abs(seen - size * wanted) <= 4.5 * np.sqrt(size * wanted * (1 - wanted)) + 1).all()


@pytest.mark.parametrize(
    "n, p",
    [
        (1, 0.3),
        (5, 0.9),
        (19, 0.5),
        (21, 0.5),
        (100, 0.11),
        (300, 0.5),
        (10**4, 0.7),
        (10**9, 1e-9),
        (10**9, 2e-8),
        (10**9, 0.3),
        (10**13, 0.01),
        (10**17, 0.4),
        (10**17, 1e-16),
        (10**17, 1e-3),
    ],
)
def test_binomial(n, p):
    sample = binomials(n, p, 1 - p)
    assert sample.min() >= 0 and sample.max() <= n
    check_distribution(
        sample, n * p, n * p * (1 - p), stats.binom(n, p) if p > 1e-12 else stats.poisson(n * p)
    )


def test_binomial_at_extreme_probabilities():
    n = 10**17 + 1
    assert (binomials(n, 1.0, 0.0) == n).all() and not binomials(n, 0.0, 1.0).any()
    check_distribution(n - binomials(n, 1.0, 3e-17), 3, 3, stats.poisson(3))


@pytest.mark.parametrize(
    "n, p",
    [
        (1, 0.5),
        (1, 1e-4),
        (3, 0.9),
        (40, 0.3),
        (10**6, 0.5),
        (10**9, 0.999),
        (10**12, 0.1),
        (10**17, 0.5),
    ],
)
def test_negative_binomial(n, p):
    check_distribution(
        negative_binomials(n, p, 1 - p), n * (1 - p) / p, n * (1 - p) / p**2, stats.nbinom(n, p)
    )


def test_float64_counts_keep_their_variance_and_their_rare_events():
    halves, loops = sampler(draws.binomial, True), sampler(draws.negative_binomial, True)
    for sample, mean, variance in (
        (halves(1e28, 0.5, 0.5), 5e27, 2.5e27),
        (loops(1e28, 0.5, 0.5), 1e28, 2e28),
    ):
        assert stats.kstest((sample - mean) / variance**0.5, "norm").pvalue > 1e-3
    check_distribution(halves(1e35, 3e-35, 1.0).astype(int), 3, 3, stats.poisson(3))


STATES, SAMPLES = 70, 20_000  # so that a set of states takes two words
PLACES = np.array([66, 3, 64, 63, 0, 69, 17, 40])


def stretch_in_places(source, P, position, budgets, steps, rates):
    """A stretch of a chain on eight scattered states, with room for only 40 detours."""
    places = jnp.asarray(PLACES, jnp.int32)
    own = jnp.asarray(np.bincount(PLACES, np.arange(8), STATES), jnp.int32)

    def outcome(state, k):
        probability = get(P, get(own, state), k)
        return jnp.where(probability > 0, get(places, k), state), probability

    listed = Chain(lambda _: jnp.uint32(8), outcome, lambda state: get(budgets, get(own, state)))
    space = chain.Workspace.of(STATES, 8)._replace(log=Log.empty(STATES + 1, 200, 40))
    stretch, _ = chain.sample_stretch(
        source, space, listed, get(places, position), steps, rates[own]
    )
    counts = jnp.where(P > 0, stretch.space.counts[places][:, places], 0)
    return (
        counts,
        get(own, stretch.position),
        stretch.within_budget,
        stretch.space.log.removals,
    ), None


def stretches(P, position, budgets, steps=10**12, rates=(), sample=sampler(stretch_in_places)):  # noqa: B008
    size = len(P)
    P, budgets = np.pad(P, (0, 8 - size)), np.pad(budgets, (0, 8 - size))
    rates = np.pad(np.array(rates, float), (0, 8 - len(rates)), constant_values=1)
    counts, *rest = sample(P, np.int32(position), budgets, steps, rates, count=SAMPLES)
    return counts[:, :size, :size], *rest


@pytest.mark.slow
@pytest.mark.parametrize("eliminated", [1, 2])
def test_counts_have_the_exact_joint_distribution(eliminated):
    """From state 2 until state 0 has been left twice, against an enumeration of paths."""
    P = np.array([[0.3, 0.5, 0.2], [0.6, 0.1, 0.3], [0.5, 0.3, 0.2]])
    sample, ends, within, removals = stretches(P, 2, [2, 10**9 if eliminated == 2 else 150, 10**9])
    assert within.all() and (ends == 0).all() and (removals == eliminated).all()

    exact, paths = Counter(), Counter({(2, (0,) * 9): 1.0})
    for _ in range(16):
        longer = Counter()
        for ((here, counts), probability), there in itertools.product(paths.items(), range(3)):
            grown = tuple(n + (i == 3 * here + there) for i, n in enumerate(counts))
            if there == 0 and sum(grown[:3]) == 2:
                exact[grown] += probability * P[here, there]
            else:
                longer[there, grown] += probability * P[here, there]
        paths = longer
    seen = Counter(map(tuple, sample.reshape(-1, 9).tolist()))
    common = [counts for counts, probability in exact.items() if probability > 1e-3]
    observed, expected = [seen[c] for c in common], [SAMPLES * exact[c] for c in common]
    observed, expected = ([*x, SAMPLES - sum(x)] for x in (observed, expected))
    assert len(common) > 50 and stats.chisquare(observed, expected).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "successors, turns, guess", [(2, 300, 1), (3, 300, 1), (3, 10**7, 1e-9), (8, 100, 1)]
)
def test_counts_have_the_moments_of_a_sum_of_excursions(successors, turns, guess):
    """State 0 exhausts its budget first, whatever `rates` says. The densest chain fills the log."""
    generator, P = np.random.default_rng(successors), np.zeros((8, 8))
    for state in range(8):
        heads = np.append(1, 2 + generator.permutation(7)[: successors - 1]) + state
        P[state, heads % 8] = generator.dirichlet(np.full(successors, 4))
    sample, ends, within, removals = stretches(P, 0, [turns] + [10**9] * 7, rates=[guess])
    assert within.all() and (ends == 0).all() and ((removals < 7) == (successors == 8)).all()
    np.testing.assert_array_equal(sample.sum(axis=1), sample.sum(axis=2))
    assert (sample[:, 0].sum(axis=1) == turns).all()

    green = np.linalg.inv(np.eye(8) - P * (np.arange(8) > 0))  # visits before the return to 0
    tails, heads = np.nonzero(P)
    mean = green[0, tails] * P[tails, heads]
    one_after_another = (
        mean[:, None] * (green * (np.arange(8) > 0)[:, None])[heads][:, tails] * P[tails, heads]
    )
    covariance = np.diag(mean) + one_after_another + one_after_another.T - np.outer(mean, mean)
    seen, stds = sample[:, tails, heads], np.sqrt(turns * np.diag(covariance) + 1e-6)
    assert (abs(seen.mean(axis=0) - turns * mean) < 4.5 * stds / SAMPLES**0.5).all()
    errors = (np.cov(seen.T) - turns * covariance) / np.outer(stds, stds)
    assert abs(errors).max() < 5 * (2 / SAMPLES) ** 0.5


@pytest.mark.slow
def test_an_overshoot_is_flagged(monkeypatch):
    monkeypatch.setattr(plan, "CONFIDENCE", 0.0)
    afresh = sampler(lambda *arguments: stretch_in_places(*arguments))
    sample, _, within, _ = stretches(np.full((2, 2), 0.5), 0, [10**9, 10**9], 10**4, sample=afresh)
    np.testing.assert_array_equal(within, sample.sum(axis=(1, 2)) <= 10**4)
    assert 0.4 < within.mean() < 0.6
