"""The leap engine: its samplers, its counts, and its runs beside `walk`."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import noisy_mdp
from tests.references.multistage import stage_ends
from ucbms_jax.agents import MoRMax, UCBMultiStage, UCBMultiStageAdvantage
from ucbms_jax.engines import streams
from ucbms_jax.engines.leap import chain, draws

KEYS = streams.seed_keys(np.arange(60_000))[:, streams.LEAPS]
LEVELS = np.array([1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])


def sampler(function):
    @jax.jit
    def mapped(keys, args):
        return jax.lax.map(lambda key: function(draws.Source(key, jnp.array(0)), *args)[0], keys)

    def sample(*args, count=None):
        with jax.enable_x64(True):
            return jax.device_get(mapped(KEYS[:count], args))

    return sample


binomials, negative_binomials = sampler(draws.binomial), sampler(draws.negative_binomial)


def check_law(sample, mean, variance, law):
    size, centred = len(sample), (sample - int(mean)).astype(float) - (mean - int(mean))
    assert abs(centred.mean()) < 4.5 * np.sqrt(variance / size)
    assert abs((centred**2).mean() - variance) < 4.5 * (centred**2).std() / np.sqrt(size) + 1e-12
    if variance > 1e10:  # the skew is then far below what these draws can show
        assert stats.kstest(centred / np.sqrt(variance), "norm").pvalue > 1e-4
        assert stats.chisquare(np.bincount(sample % 64)).pvalue > 1e-4  # no gaps between floats
        points, wanted = stats.norm.ppf(LEVELS) * np.sqrt(variance), LEVELS
        seen = (centred[:, None] <= points).sum(axis=0)
    else:
        points = np.floor(mean + stats.norm.ppf(LEVELS) * np.sqrt(variance))
        seen, wanted = (sample[:, None] <= points).sum(axis=0), law.cdf(points)
    assert (abs(seen - size * wanted) <= 4.5 * np.sqrt(size * wanted * (1 - wanted)) + 1).all()


@pytest.mark.parametrize(
    "n, p",
    [
        (1, 0.3),
        (5, 0.9),
        (19, 0.5),
        (21, 0.5),
        (100, 0.11),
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
    check_law(
        sample, n * p, n * p * (1 - p), stats.binom(n, p) if p > 1e-12 else stats.poisson(n * p)
    )


def test_binomial_at_the_ends():
    n = 10**17 + 1
    assert (binomials(n, 1.0, 0.0) == n).all() and not binomials(n, 0.0, 1.0).any()
    check_law(n - binomials(n, 1.0, 3e-17), 3, 3, stats.poisson(3))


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
    check_law(
        negative_binomials(n, p, 1 - p), n * (1 - p) / p, n * (1 - p) / p**2, stats.nbinom(n, p)
    )


@pytest.mark.parametrize("loose", [1, 2])
def test_counts_have_the_exact_joint_law(loose):
    """From state 2 until state 0 has been left twice, against an enumeration of paths."""
    P = np.array([[0.3, 0.5, 0.2], [0.6, 0.1, 0.3], [0.5, 0.3, 0.2]])
    budgets = np.array([2, 10**9 if loose == 2 else 150, 10**9])
    stretch = sampler(chain.sample_stretch)(
        P, np.int32(2), budgets, 10**12, np.ones(3), count=20_000
    )
    assert stretch.within_budget.all() and (stretch.position == 0).all()

    exact, paths = Counter(), Counter({(2, (0,) * 9): 1.0})
    for _ in range(16):
        longer = Counter()
        for ((here, counts), chance), there in itertools.product(paths.items(), range(3)):
            grown = tuple(n + (i == 3 * here + there) for i, n in enumerate(counts))
            if there == 0 and sum(grown[:3]) == 2:
                exact[grown] += chance * P[here, there]
            else:
                longer[there, grown] += chance * P[here, there]
        paths = longer
    seen = Counter(map(tuple, stretch.counts.reshape(-1, 9).tolist()))
    common = [counts for counts, chance in exact.items() if chance > 1e-3]
    observed, expected = [seen[c] for c in common], [20_000 * exact[c] for c in common]
    observed, expected = ([*x, 20_000 - sum(x)] for x in (observed, expected))
    assert len(common) > 50 and stats.chisquare(observed, expected).pvalue > 0.001


def six_states(*rows, start=0):
    """Each row lists, for both actions, {next state: probability}. All share one compilation."""
    P = np.zeros((6, 2, 6))
    for s, a in np.ndindex(6, 2):
        P[s, a, list(rows[s][a])] = list(rows[s][a].values())
    R = np.random.default_rng(5).random(P.shape)
    return ucb.MDP.from_arrays(P, R, gamma=0.7, start=start).padded(3)


CASES = {
    "river": ucb.mdps.river_swim(0.7),
    "garnet": ucb.mdps.garnet(6, 2, 3, 0.7, seed=2),
    "transient, two classes": six_states(
        ({0: 0.99999, 1: 1e-5}, {0: 0.5, 1: 0.5}),
        ({0: 0.9999, 2: 5e-5, 4: 5e-5}, {1: 0.3, 0: 0.7}),
        ({2: 0.5, 3: 0.5}, {3: 1}),
        ({2: 0.4, 3: 0.6}, {2: 0.7, 3: 0.3}),
        ({4: 0.2, 5: 0.8}, {4: 0.6, 5: 0.4}),
        ({4: 1}, {4: 0.5, 5: 0.5}),
    ),
    "random rewards": noisy_mdp(gamma=0.7),
    "periodic": six_states(
        *[[{t: p, t + 1: 1 - p} for p in (0.3, 0.6)] for t in (2, 2, 4, 4, 0, 0)]
    ),
    "deterministic": six_states(
        *[({(s + 1) % 6: 1}, {(s + 2) % 6: 1}) for s in range(6)], start=np.ones(6) / 6
    ),
    "rare": six_states(
        *[({1 - s: 0.5, s: 0.5 - 1e-9, 2: 1e-9}, {1 - s: 1 - 1e-5, 3: 1e-5}) for s in (0, 1)],
        *[({(s + 1) % 6: 0.5, s: 0.5}, {0: 0.001, s: 0.999}) for s in range(2, 6)],
    ),
}
RECORD = ["visits", "counts", "optimism"]


def both_engines(agent, mdp, steps=400_000):
    return [
        ucb.simulate(agent, mdp, steps, seeds, engine=engine, record=RECORD, snapshots=[123_457])
        for engine, seeds in (("walk", range(150)), ("leap", range(1000, 1300)))
    ]


def assert_same_law(walked, leapt):
    assert (
        leapt["leapt_steps"].mean() > 0.7 * leapt.attrs["steps"]
        and not leapt["discarded_leaps"].any()
    )
    assert (leapt["visits"].sum(["state", "action"]) == leapt.attrs["steps"]).all()
    chances = []
    for name in ("mistakes", "regret", "reward", "visits", "q_values", "type_one_updates"):
        first, second = (
            r[name].values.reshape(r.sizes["seed"], -1).round(7) for r in (walked, leapt)
        )
        chances += [
            stats.ks_2samp(x, y, method="asymp").pvalue
            for x, y in zip(first.T, second.T, strict=True)
        ]
    assert min(chances) > 0.01 / len(chances)


@pytest.mark.parametrize("name", CASES)
def test_equal_in_distribution_to_walk(name):
    agent = UCBMultiStage(epsilon=0.01, horizon=6, stage_repeats=2, bonus_scale=0.1)
    assert_same_law(*both_engines(agent, CASES[name]))


@pytest.mark.parametrize(
    "settings",
    [
        {"horizon": 6},
        {"horizon": 5, "stage_repeats": 2, "bonus_scale": 0.005, "reference_visits": 9000},
    ],
)
@pytest.mark.parametrize("name", ["garnet", "random rewards"])
def test_advantage_with_and_without_skipped_stages(settings, name):
    agent = UCBMultiStageAdvantage(epsilon=0.01, **settings)
    walked, leapt = both_engines(agent, CASES[name])
    assert_same_law(walked, leapt)
    ends = np.array(sorted(stage_ends(agent.horizon, leapt.attrs["stage_repeats"])))
    stages = np.searchsorted(ends, leapt["visits"].values, "right").sum(axis=(1, 2))
    np.testing.assert_array_equal(leapt["type_one_updates"][:, -1], stages)
    if len(settings) == 1:
        assert (leapt["leaps"] < stages / 5).all() and not leapt["lapsed_skips"].any()
    else:
        assert (leapt["type_one_lowered"][:, -1] > 10).all()


def test_a_rare_transition_happens_at_its_rate():
    rows = [({1 - s: 0.5, s: 0.5 - 1e-9, 2: 1e-9},) * 2 for s in (0, 1)]
    mdp = six_states(*rows, *[({5 - s % 2: 0.5, 4 + s % 2: 0.5},) * 2 for s in range(2, 6)])
    runs = ucb.simulate(
        UCBMultiStage(horizon=2), mdp, 10**12, 300, engine="leap", record=RECORD, snapshots=1
    )
    waits = runs["visits"][:, :2].sum(["state", "action"])
    assert stats.kstest(waits / 1e9, "expon").pvalue > 0.01


def test_counts_stay_exact_at_the_limit():
    steps, P = 10**18, CASES["deterministic"].to_arrays()[0]
    mdp = ucb.MDP.from_arrays(P, np.tile([0, 1], (6, 1)), 0.7).padded(3)
    agent = UCBMultiStage(epsilon=1e-4, horizon=4, max_visits=10**18, bonus_scale=1e12)
    runs = ucb.simulate(agent, mdp, steps, engine="leap", record=RECORD, snapshots=[steps - 1])
    assert runs["mistakes"].values.tolist() == [[steps - 1, steps]]
    assert sorted(runs["visits"].values[0, :, 0] - steps // 6) == [0, 0, 1, 1, 1, 1]


def test_an_overshoot_is_flagged(monkeypatch):
    monkeypatch.setattr(chain, "CONFIDENCE", 0.0)
    P, budgets = np.array([[0.5, 0.5], [0.5, 0.5]]), np.array([10**9, 10**4])
    stretch = sampler(chain.sample_stretch)(
        P, np.int32(0), budgets, 10**12, np.array([1, 1e-9]), count=400
    )
    np.testing.assert_array_equal(stretch.within_budget, stretch.counts[:, 1].sum(axis=1) <= 10**4)
    assert 0.4 < stretch.within_budget.mean() < 0.6


@pytest.mark.parametrize(
    "gamma, mean, deviation, digit",
    [
        (0.8, 5.108e7, 1e4, 1e4),
        (0.9, 9.45e8, 5e6, 1e6),
        (0.95, 1.762e10, 5e7, 1e7),
        (0.975, 3.402e11, 7e8, 1e8),
    ],
)
def test_the_prototypes_counts_on_the_hard_mdp(gamma, mean, deviation, digit):
    runs = ucb.simulate(UCBMultiStage(epsilon=0.05), ucb.mdps.hard(gamma, 0.05), 10**17, 4)
    assert runs.attrs["engine"] == "leap" and runs["settled"].all()
    assert abs(runs["mistakes"][:, -1].mean() - mean) < 3 * deviation + digit / 2


def test_the_prototypes_count_on_river_swim():
    mdp = ucb.mdps.river_swim(0.9, start=0, mean_rewards=True)
    runs = ucb.simulate(UCBMultiStage(epsilon=0.01), mdp, 10**15, 4)
    assert abs(runs["mistakes"][:, -1].mean() - 7.4338e10) < 3 * 2e5 + 5e5
    assert (runs["mistakes"].sel(step=10**8) == 10**8).all() and not runs["settled"].any()


def test_until_settled_stops_at_the_final_count():
    agent, mdp = UCBMultiStage(epsilon=0.05), ucb.mdps.hard(0.8, 0.05)
    full, early = (ucb.simulate(agent, mdp, 10**17, 4, until=until) for until in (None, "settled"))
    assert early["certified"].all() and (early["stopped_at"] < 10**14).all()
    np.testing.assert_array_equal(early["mistakes"], full["mistakes"])
    np.testing.assert_array_equal(
        early["regret"].isnull(), (early["stopped_at"] < early["step"]).transpose("seed", "step")
    )
    cut = ucb.simulate(agent, mdp, 10**7, 4, until="settled", engine="leap")
    assert not cut["settled"].any() and (cut["stopped_at"] == 10**7).all()


class Restless(MoRMax):
    """A class of its own, so that it is compiled afresh."""


def test_mormax_rests_and_wakes_on_time(monkeypatch):
    monkeypatch.setattr("ucbms_jax.agents.rmax._IDLE_BATCHES", 1)
    rows = ({0: 1 - 5e-5, 1: 5e-5},) * 2, ({0: 0.5, 2: 0.5}, {0: 0.4, 2: 0.6})
    mdp, agent = (
        six_states(*rows, *[({0: 0.6, 1: 0.4}, {0: 0.5, 1: 0.5})] * 4),
        Restless(m=30, margin=1e-7),
    )
    walked, leapt = (
        ucb.simulate(agent, mdp, 4e6, seeds, engine=engine, record="counts", snapshots=1)
        for engine, seeds in (("walk", range(60)), ("leap", range(100, 220)))
    )
    assert leapt["lapsed_skips"].sum() > 10
    for name in ("attempts", "regret"):
        assert stats.ks_2samp(walked[name][:, -1], leapt[name][:, -1]).pvalue > 0.005
    longest = ucb.simulate(agent, mdp, 10**18, 2, record="counts", snapshots=1)
    assert (longest["leaps"] < 10**5).all()
