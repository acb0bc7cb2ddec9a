"""The `leap` engine, compared with `walk` and with reference values."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import noisy_mdp, quick_only, slow, warned
from tests.references.multistage import stage_ends
from ucbms_jax.agents import MoRMax, UCBMultiStage, UCBMultiStageAdvantage
from ucbms_jax.simulation.cell import make_cell
from ucbms_jax.simulation.options import Options
from ucbms_jax.simulation.preflight import cell_notices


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
RECORD = ["visits", "counts", "optimism", "gap_regret"]


def both_engines(agent, mdp, steps=400_000):
    return [
        ucb.simulate(agent, mdp, steps, seeds, engine=engine, record=RECORD, snapshots=[123_457])
        for engine, seeds in (("walk", range(150)), ("leap", range(1000, 1300)))
    ]


def assert_same_distribution(by_walk, by_leap):
    assert (
        by_leap["leapt_steps"].mean() > 0.7 * by_leap.attrs["steps"]
        and not by_leap["discarded_leaps"].any()
    )
    assert (by_leap["visits"].sum(["state", "action"]) == by_leap.attrs["steps"]).all()
    p_values = []
    for name in (
        "mistakes",
        "regret",
        "gap_regret",
        "reward",
        "visits",
        "q_values",
        "type_one_updates",
    ):
        first, second = (
            r[name].values.reshape(r.sizes["seed"], -1).round(7) for r in (by_walk, by_leap)
        )
        p_values += [
            stats.ks_2samp(x, y, method="asymp").pvalue
            for x, y in zip(first.T, second.T, strict=True)
        ]
    assert np.min(p_values) > 0.01 / len(p_values)  # Python's min would pass over a NaN


def assert_every_stage_is_counted(runs, horizon, repeats):
    for name, each in ("type_two_updates", 1), ("type_one_updates", repeats):
        ends = np.array(sorted(stage_ends(horizon, each, int(runs["visits"].max()) + 1)))
        stages = np.searchsorted(ends, runs["visits"].values, "right").sum(axis=(1, 2))
        np.testing.assert_array_equal(runs[name][:, -1], stages)
    return stages


@pytest.mark.parametrize("name", quick_only(["river", "transient, two classes"], CASES))
def test_equal_in_distribution_to_walk(name):
    agent = UCBMultiStage(epsilon=0.01, horizon=6, stage_repeats=2, bonus_scale=0.1)
    assert_same_distribution(*both_engines(agent, CASES[name]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"horizon": 6},
        {"horizon": 5, "stage_repeats": 2, "bonus_scale": 0.005, "reference_visits": 9000},
    ],
)
def test_advantage_with_and_without_skipped_stages(settings):
    agent = UCBMultiStageAdvantage(epsilon=0.01, **settings)
    by_walk, by_leap = both_engines(agent, CASES["garnet"])
    assert_same_distribution(by_walk, by_leap)
    stages = assert_every_stage_is_counted(by_leap, agent.horizon, by_leap.attrs["stage_repeats"])
    if len(settings) == 1:
        assert (by_leap["leaps"] < stages / 5).all() and not by_leap["lapsed_skips"].any()
    else:
        assert (by_leap["type_one_lowered"][:, -1] > 10).all()


@pytest.mark.slow
def test_equal_in_distribution_where_most_stages_are_skipped():
    agent = UCBMultiStage(epsilon=0.01, horizon=12, stage_repeats=16, bonus_scale=0.3)
    by_walk, by_leap = both_engines(agent, CASES["garnet"])
    assert_same_distribution(by_walk, by_leap)
    stages = assert_every_stage_is_counted(by_leap, 12, 16)
    assert (by_leap["leaps"] < stages / 5).all() and not by_leap["lapsed_skips"].any()


@pytest.mark.parametrize("kind", [UCBMultiStage, slow(UCBMultiStageAdvantage)])
@pytest.mark.parametrize(
    "settings",
    [{}, {"bonus_scale": 0.02}, {"stage_repeats": 0}, {"max_visits": 54_321, "bonus_scale": 0.1}],
)
def test_leap_matches_walk_exactly_on_a_deterministic_mdp(kind, settings):
    agent = kind(epsilon=0.01, horizon=20, **settings)
    by_walk, by_leap = (
        ucb.simulate(agent, CASES["deterministic"], 3e6, 2, engine=engine, record=RECORD)
        for engine in ("walk", "leap")
    )
    assert (by_leap["leapt_steps"] > 2.5e6).all() and not by_leap["lapsed_skips"].any()
    for name in by_walk:
        np.testing.assert_allclose(
            by_leap[name], by_walk[name], rtol=1e-10, atol=1e-10, err_msg=name
        )


def test_a_rare_transition_happens_at_its_rate():
    rows = [({1 - s: 0.5, s: 0.5 - 1e-9, 2: 1e-9},) * 2 for s in (0, 1)]
    mdp = six_states(*rows, *[({5 - s % 2: 0.5, 4 + s % 2: 0.5},) * 2 for s in range(2, 6)])
    runs = ucb.simulate(
        UCBMultiStage(horizon=2), mdp, 10**12, 300, engine="leap", record=RECORD, snapshots=1
    )
    waits = runs["visits"][:, :2].sum(["state", "action"])
    assert stats.kstest(waits / 1e9, "expon").pvalue > 0.01


def test_rarely_linked_parts_take_few_leaps():
    """A leap must retain only one of two tightly linked states, or it simulates every move."""
    rows = [
        (
            {s: 0.3, s ^ 1: 0.7 - 1e-7, (s + 2) % 6: 1e-7},
            {s: 0.5, s ^ 1: 0.5 - 1e-7, (s + 2) % 6: 1e-7},
        )
        for s in range(6)
    ]
    runs = ucb.simulate(UCBMultiStage(epsilon=0.05), six_states(*rows), 1e15, 4, record=RECORD)
    assert (runs["leaps"] < 3 * runs["type_two_updates"][:, -1]).all()


def test_counts_stay_exact_at_the_limit():
    steps, P = 10**18, CASES["deterministic"].to_arrays()[0]
    mdp = ucb.MDP.from_arrays(P, np.tile([0, 1], (6, 1)), 0.7).padded(3)
    agent = UCBMultiStage(epsilon=1e-4, horizon=4, max_visits=10**18, bonus_scale=1e12)
    runs = ucb.simulate(agent, mdp, steps, engine="leap", record=RECORD, snapshots=[steps - 1])
    assert runs["mistakes"].values.tolist() == [[steps - 1, steps]]
    assert sorted(runs["visits"].values[0, :, 0] - steps // 6) == [0, 0, 1, 1, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "gamma, mean, std, digit",
    [
        (0.8, 5.108e7, 1e4, 1e4),
        (0.9, 9.45e8, 5e6, 1e6),
        (0.95, 1.762e10, 5e7, 1e7),
        (0.975, 3.402e11, 7e8, 1e8),
    ],
)
def test_sample_complexity_on_the_hard_mdp_matches_recorded_values(gamma, mean, std, digit):
    """The means are regression values, which the fluid limit confirms independently."""
    agent = UCBMultiStage(epsilon=0.05)
    assert ucb.fluid_limit(agent, "hard", gamma).mistakes == pytest.approx(mean, rel=0.01)
    runs = ucb.simulate(agent, ucb.mdps.hard(gamma, 0.05), 10**17, 4)
    assert runs.attrs["engine"] == "leap" and runs["settled"].all()
    assert abs(runs["mistakes"][:, -1].mean() - mean) < 3 * std + digit / 2


def test_mistakes_on_river_swim_match_the_recorded_value():
    """A regression value, with three standard deviations and half of its last digit."""
    mdp = ucb.mdps.river_swim(0.9, start=0, mean_rewards=True)
    runs = ucb.simulate(UCBMultiStage(epsilon=0.01), mdp, 10**15, 4)
    assert abs(runs["mistakes"][:, -1].mean() - 7.4338e10) < 3 * 2e5 + 5e5
    assert (runs["mistakes"].sel(step=10**8) == 10**8).all() and not runs["settled"].any()


@pytest.mark.slow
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
    """A distinct class, so that its program is compiled afresh with the patched constant."""


@pytest.mark.slow
def test_mormax_skips_idle_batches_and_resumes_on_time(monkeypatch):
    monkeypatch.setattr("ucbms_jax.agents.rmax.IDLE_BATCHES", 1)
    rows = ({0: 1 - 5e-5, 1: 5e-5},) * 2, ({0: 0.5, 2: 0.5}, {0: 0.4, 2: 0.6})
    mdp, agent = (
        six_states(*rows, *[({0: 0.6, 1: 0.4}, {0: 0.5, 1: 0.5})] * 4),
        Restless(m=30, margin=1e-7),
    )
    by_walk, by_leap = (
        ucb.simulate(agent, mdp, 4e6, seeds, engine=engine, record="counts", snapshots=1)
        for engine, seeds in (("walk", range(60)), ("leap", range(100, 220)))
    )
    assert by_leap["lapsed_skips"].sum() > 10
    for name in ("attempts", "regret"):
        assert stats.ks_2samp(by_walk[name][:, -1], by_leap[name][:, -1]).pvalue > 0.005
    longest = ucb.simulate(agent, mdp, 10**18, 2, record="counts", snapshots=1)
    assert (longest["leaps"] < 10**5).all()


def chosen_engine(mdp, steps, agent=UCBMultiStage(), **options):  # noqa: B008
    return make_cell(agent, mdp, Options.checked(steps, **options)).engine.name


def test_auto_and_the_limits_depend_on_the_cost_of_a_leap():
    sparse, tangled = ucb.mdps.garnet(1000, 2, 1), ucb.mdps.garnet(1000, 2, 3)
    assert [chosen_engine(sparse, steps) for steps in (1e8, 1e11)] == ["walk", "leap"]
    assert [chosen_engine(tangled, steps) for steps in (1e11, 1e14)] == ["walk", "leap"]
    assert chosen_engine(ucb.mdps.garnet(100, 2, 100), 2e9, ucb.agents.RMax()) == "leap"
    with pytest.raises(ValueError, match=r"limited to 4,194,304 draws per leap.*too dense"):
        chosen_engine(ucb.mdps.garnet(300, 2, 200), 1e15)
    with pytest.raises(ValueError, match=r"even with leap, would take about .* years"):
        chosen_engine(tangled.with_gamma(0.9999), 1e30)


def test_advantage_warns_of_stages_that_cannot_be_skipped():
    def warnings_for(gamma, **options):
        mdp, options = ucb.mdps.hard(gamma, 0.05), Options.checked(1e30, **options)
        return cell_notices([make_cell(UCBMultiStageAdvantage(epsilon=0.05), mdp, options)])

    assert "very slow" in str(warnings_for(0.99)[0]) and not warnings_for(0.9) + warnings_for(
        0.99, until="settled"
    )


class Patient(ucb.agents.StagedAgent):
    """Q is the last batch's mean reward, so a pair with one outcome needs only one batch."""

    def init(self, task):
        return jnp.where(task.allowed, 1.0, -jnp.inf), jnp.zeros((2, *task.allowed.shape))

    def q_values(self, state):
        return state[0]

    def absorb(self, state, transition, count):
        s, a, reward, _ = transition
        return state[0], state[1].at[:, s, a].add(count * jnp.array([1, reward]))

    def visits_left(self, state, s, a):
        return (1000 - state[1][0, s, a]).astype(int)

    def close(self, state, s, a, due):
        q, sums = state
        closed = q.at[s, a].set(sums[1, s, a] / 1000), sums.at[:, s, a].set(0)
        return jax.tree.map(partial(jnp.where, due), closed, state), {}

    def skip_idle_triggers(self, state, s, a, outcomes: ucb.agents.Outcomes):
        is_known = jnp.abs(state[0][s, a] - outcomes.rewards[0]) < 1e-9
        is_idle = is_known & (outcomes.probabilities[0] == 1)
        seen = jnp.where(is_idle, -1e15, state[1][0, s, a])
        return (state[0], state[1].at[0, s, a].set(seen)), jnp.zeros((), bool)


@warned
@pytest.mark.slow
def test_a_custom_agent_can_skip_its_own_idle_triggers():
    by_walk, by_leap = (
        ucb.simulate(Patient(), CASES["deterministic"], 10**6, engine=engine, snapshots=1)
        for engine in ("walk", "leap")
    )
    assert by_leap["leaps"] < 100  # of 1,000 triggers
    for name in "q_values", "regret":
        np.testing.assert_allclose(by_leap[name], by_walk[name], rtol=1e-9)


class Owing(ucb.agents.DelayedQ):
    def close(self, state, s, a, due):
        return super().close(state, s, a, due)[0], {"owed": 0}

    def skipped_info(self, state):
        return {"owed": 7}


@pytest.mark.slow
@warned
def test_the_counts_of_skipped_triggers_are_added_once_at_each_snapshot():
    runs = ucb.simulate(Owing(m=5), ucb.mdps.bandit(), 1000, engine="leap", record="counts")
    assert (runs["owed"] == 7).all()
