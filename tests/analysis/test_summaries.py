"""A number is computed from what its label says, or raises, or carries a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import late_learner, warned
from tests.plots.test_figures import made_up
from ucbms_jax import analysis, plots
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import MoRMax, QLearning, RMax, UCBMultiStage
from ucbms_jax.analysis.table_text import as_text
from ucbms_jax.report import write_report

RIVER, QUICK = ucb.mdps.river_swim(), RMax(epsilon=0.01, m=10)
GAMMAS = 0.8, 0.9, 0.95


def entries(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def unlike():
    agents = {
        "a": QUICK.replace(failure_prob=0.25),
        "b": RMax(epsilon=0.03, m=30, failure_prob=0.1),
        "c": RMax(epsilon=0.02, m=30, failure_prob=0.001),
    }
    with pytest.warns(ucb.Notice, match="each agent is scored at its own epsilon"):
        return ucb.simulate(agents, RIVER, 10**5, 40)


def test_every_column_of_the_summary(unlike, tmp_path):
    runs = unlike.assign(certified=unlike["settled"] & (unlike["seed"] < 10))
    counts, settled = runs["mistakes"].values[..., -1], runs["settled"].values
    ranked, at_worst = np.sort(counts), np.sort(np.where(settled, counts, np.inf))
    bounds = analysis.bootstrap(runs["mistakes"].isel(step=-1))
    above = [int(stats.binom(40, level).ppf(0.975)) for level in (0.75, 0.9)]
    wanted = pd.DataFrame(
        {
            "agent": ["a", "b", "c"],
            "epsilon": [0.01, 0.03, 0.02],
            "p": [0.25, 0.1, 0.001],
            "seeds": 40,
            "mean mistakes": counts.mean(axis=1),
            "95% low": np.maximum(bounds["low"], 0),
            "95% high": np.minimum(bounds["high"], 10**5),
            "median": np.median(counts, axis=1),
            "PAC quantile": [ranked[0, 29], ranked[1, 35], np.nan],
            "PAC high": [at_worst[0, above[0]], at_worst[1, above[1]], np.inf],
            "settled": settled.sum(axis=1),
            "certified": settled[:, :10].sum(axis=1),
            "constants": "user-set",
        }
    )
    assert (wanted.iloc[:2, 1:-1] > 0).any().all() and (
        wanted["95% low"] < counts.mean(axis=1)
    ).all()
    table = analysis.summary_table(runs)
    pd.testing.assert_frame_equal(table.drop(columns="note"), wanted, check_dtype=False)
    assert "lower bounds" in table["note"][0] and "needs 1,000 seeds" in table["note"][2]
    write_report(runs, tmp_path)
    stored = pd.read_csv(tmp_path / "summary.csv").drop(columns="note")
    pd.testing.assert_frame_equal(stored, wanted, check_dtype=False)
    shown = as_text(table).iloc[1, 1:-2].str.lstrip("≥").astype(float)
    half_width = (wanted["95% high"][1] - wanted["95% low"][1]) / 2
    assert shown.tolist() == pytest.approx(wanted.iloc[1, 1:-1].tolist(), abs=half_width / 3)
    assert (tmp_path / "summary.tex").read_text() == analysis.to_latex(table)


def test_every_column_of_the_tidy_table(unlike):
    table = analysis.tidy(unlike).set_index(["agent", "seed", "step"])
    names = ["reward", "mistakes", "regret", "stopped_at"]
    run = unlike.sel(agent="b", seed=int(unlike["settled"].sel(agent="b").argmax("seed")))
    for step in 1000, 10**5:
        wanted = {name: run.sel(step=step)[name].item() for name in names}
        wanted |= {"settled": step == 10**5, "certified": False}
        wanted |= {"epsilon": 0.03, "agent_epsilon": 0.03, "failure_prob": 0.1}
        assert table.loc["b", run["seed"].item(), step].to_dict() == wanted | {
            "constants_from": "user-set"
        }


@pytest.mark.slow
def test_every_column_of_the_fits():
    runs = ucb.simulate(RMax(epsilon=0.1), [late_learner(gamma) for gamma in GAMMAS], 1e13, 2)
    counts, table = runs["mistakes"].values[:, 0, -1], analysis.fit_table(runs)
    assert table["series"].tolist() == ["all"] * 2 and table["note"].tolist() == [""] * 2
    assert table["against"].tolist() == ["1/(1-γ)", "H"]
    for (_, row), x in zip(table.iterrows(), ([5, 10, 20], [27, 64, 144]), strict=True):
        line = stats.linregress(np.log(np.repeat(x, 2)), np.log(np.repeat(counts, 2)))
        assert row["exponent"] == pytest.approx(line.slope, abs=1e-5)
        slopes = np.diff(np.log(counts)) / np.diff(np.log(x))
        assert row["local slopes"] == "{:.2f}, {:.2f}".format(*slopes)
        margins = np.array([row["exponent"] - row["95% low"], row["95% high"] - row["exponent"]])
        assert (margins > 2.77 * line.stderr).all() and (margins < 20 * line.stderr + 1e-4).all()


def test_each_agents_own_p_and_epsilon_travel_with_it(unlike, tmp_path):
    ucb.save_results(unlike, tmp_path / "runs.nc")
    runs = ucb.open_results(tmp_path / "runs.nc")
    ranked = np.sort(runs["mistakes"].values[..., -1])
    with pytest.warns(ucb.Notice, match="0.999 quantile needs 1,000 seeds"):
        found = analysis.pac_quantile(runs)
    np.testing.assert_array_equal(found["estimate"], [ranked[0, 29], ranked[1, 35], np.nan])
    assert analysis.pac_quantile(runs.sel(agent="b"))["estimate"] == ranked[1, 35]
    with pytest.raises(ValueError, match="dropped its agent's failure_prob"):
        analysis.pac_quantile(runs.sel(agent="b", drop=True))
    with pytest.raises(ValueError, match=r"epsilon = 0\.01 and b at 0\.03"):
        analysis.compare(runs, "a", "b")
    paired = analysis.compare(runs, "a", "b", "reward")
    assert (paired["second_epsilon"], paired["first_failure_prob"]) == (0.03, 0.25)
    assert entries(plots.learning_curves(runs, ax=plots.new_axes()))[1] == "b, epsilon=0.03"


def test_one_threshold_for_agents_of_different_epsilon():
    runs = ucb.simulate({"a": QUICK, "b": QUICK.replace(epsilon=0.1)}, RIVER, 1e4, 16, epsilon=0.02)
    table, paired = analysis.summary_table(runs), analysis.compare(runs, "a", "b")
    assert table[["epsilon", "agent's epsilon"]].values.tolist() == [[0.02, 0.01], [0.02, 0.1]]
    assert (paired["difference"], paired["epsilon"], paired["second_epsilon"]) == (0, 0.02, 0.1)


def test_a_sweep_keeps_each_agents_p(tmp_path):
    agents = [{"name": "RMax", "m": 10, "failure_prob": [0.25, 0.5]}]
    study = {"steps": 1e4, "seeds": 8, "gamma": 0.9, "epsilon": 0.01, "mdps": ["river_swim"]}
    runs = ucb.sweep(study | {"agents": agents}, tmp_path)
    ranked, table = (
        np.sort(runs["mistakes"].values[0, 0, 0, 0, :, -1]),
        analysis.summary_table(runs),
    )
    assert table[["p", "PAC quantile"]].values.tolist() == [[0.25, ranked[5]], [0.5, ranked[3]]]


@pytest.mark.parametrize("steps", [100, slice(None, 100), [100, 10]])
def test_flags_do_not_apply_to_an_earlier_step(unlike, steps):
    assert unlike["settled"].sum() > 40
    early = unlike.sel(step=steps)
    table = analysis.summary_table(early)
    assert table["settled"].sum() == 0
    assert (
        table["median"].tolist() == unlike["mistakes"].sel(step=100).median("seed").values.tolist()
    )
    assert analysis.pac_quantile(early, 0.5)["lower_bound"].all()
    assert analysis.compare(early, "a", "b", "reward")["unsettled"] == 40


@pytest.mark.slow
def test_fits_reports_and_bare_slices_know_of_the_step_too(tmp_path):
    runs = ucb.simulate(RMax(epsilon=0.1), [late_learner(gamma) for gamma in GAMMAS], 1e13, 2)
    early = runs.sel(step=slice(None, 10**6))
    with pytest.raises(ValueError, match="0 of 3 have them"):
        analysis.fit_scaling(early)
    page = write_report(early, tmp_path).read_text("utf-8")
    assert "6 counts have not settled" in page and "up to 1e6 steps" in page
    with pytest.warns(ucb.Notice, match="dropped `step`"):
        analysis.fit_scaling(runs.isel(step=-1, drop=True))


def test_stopped_runs_leave_no_statistics_of_survivors():
    agents = {"a": QUICK, "b": QUICK.replace(m=11)}
    full, stopped = (ucb.simulate(agents, RIVER, 1e5, 100, until=u) for u in (None, "settled"))
    whole = stopped["step"] <= stopped["stopped_at"].min("seed")
    assert not whole.all() and stopped["regret"].isel(step=-1).count() > 10
    with pytest.warns(ucb.Notice, match="stopped early"):
        summary = analysis.summarize(stopped["regret"], resamples=50)
        paired = analysis.compare(stopped, "a", "b", "reward")
    np.testing.assert_allclose(summary["mean"], full["regret"].mean("seed").where(whole))
    assert paired["difference"].isnull() and paired["first_lower"].isnull()
    ax = plots.learning_curves(stopped, "regret", plots.new_axes())
    wanted = full["regret"].median("seed").where(whole)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), wanted[0])
    assert "ends where its first run stopped" in plots.caption(ax)


def test_an_unfinished_sweep_states_the_seeds_it_has(tmp_path):
    agents = [{"name": "RMax", "m": [10, 20]}]
    study = {"steps": 1e4, "gamma": 0.9, "epsilon": 0.01, "mdps": ["river_swim"], "agents": agents}
    ucb.sweep(study | {"seeds": 3}, tmp_path)
    ucb.sweep(study | {"seeds": 12, "agents": [agents[0] | {"m": 10}]}, tmp_path)
    with pytest.warns(ucb.Notice, match="unfinished"):
        runs = ucb.sweep(study | {"seeds": 12}, tmp_path, shard="99/100")
    ax = plots.learning_curves(runs, ax=plots.new_axes())
    assert "(m=10): 12 seeds; R-max (m=20): 3 seeds. The other seeds are" in plots.caption(ax)
    assert "range of 3 seeds" in plots.caption(
        plots.learning_curves(runs.isel(agent=1), ax=plots.new_axes())
    )
    assert "only 3 of 12 runs" in analysis.summary_table(runs)["note"][1]
    with pytest.warns(ucb.Notice) as notices:
        summary = analysis.summarize(runs["mistakes"].isel(step=-1).squeeze())
    said = " ".join(str(notice.message) for notice in notices)
    assert "3 of 12 runs" in said and "needs 16 seeds" in said and "up to 10 seeds" in said
    assert summary["quantiles"].sel(quantile=0.9).notnull().values.tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    "agents, mdps, against, message",
    [
        ([RMax(epsilon=0.1), MoRMax(epsilon=0.05), RMax(epsilon=0.02)], RIVER, "epsilon", "MoRMax"),
        ([RMax(epsilon=1 / m, m=m) for m in (10, 20, 50)], RIVER, "epsilon", "m=20"),
        ([RMax(epsilon=e, failure_prob=e) for e in (0.1, 0.05, 0.02)], RIVER, "epsilon", "failure"),
        (
            QUICK,
            [RIVER, ucb.mdps.river_swim(0.8, start=0), RIVER.with_gamma(0.7)],
            "gamma",
            "start",
        ),
        (QUICK, [ucb.mdps.river_swim(g, states=n) for g, n in ((0.8, 6), (0.9, 5))], "gamma", "=5"),
        (
            QUICK,
            [ucb.mdps.river_swim(g, states=n) for g, n in ((0.8, 6), (0.9, 5))],
            "pairs",
            "0.8",
        ),
        (QUICK, [RIVER, ucb.mdps.garnet(5)], "pairs", "garnet"),
    ],
)
@warned
def test_a_fit_needs_all_else_equal(agents, mdps, against, message):
    runs = ucb.simulate(agents, mdps, 10)
    for function in analysis.fit_scaling, analysis.local_slopes:
        with pytest.raises(ValueError, match=f"one family.*{message}"):
            function(runs, against)


@pytest.mark.slow
@warned
def test_the_table_and_the_plot_fit_each_family_apart():
    epsilons = 0.1, 0.05, 0.02
    agents = [RMax(epsilon=e) for e in epsilons] + [RMax(epsilon=e, m=100) for e in epsilons]
    runs = ucb.simulate(agents, late_learner(), 1e13, 2)
    table = analysis.fit_table(runs)
    assert table["series"].tolist() == ["RMax", "RMax(m=100)"]
    assert table["exponent"].tolist() == pytest.approx([2, 0], abs=1e-3)
    assert "of R-max: 2.00;" in plots.caption(plots.scaling(runs, "epsilon", plots.new_axes()))


@pytest.mark.slow
def test_a_rescored_threshold_is_not_the_agents_epsilon():
    mdps = [late_learner(gamma) for gamma in GAMMAS]
    runs = ucb.simulate(RMax(epsilon=0.1), mdps, 1e13, 2, epsilon=[0.01, 0.03, 0.2])
    with pytest.raises(ValueError, match="not the agent's own"):
        analysis.fit_scaling(runs.isel(mdp=0), "epsilon")
    ax = plots.scaling(runs.isel(mdp=0), "epsilon", plots.new_axes())
    assert "R-max: no fit, as the same runs are scored at each ε" in plots.caption(ax)
    points = analysis.scaling_points(runs.isel(epsilon=0), "horizon")
    assert points["x"].unique().tolist() == [27, 64, 144]  # H at ε = 0.1
    fixed = ucb.simulate(UCBMultiStage(horizon=5), mdps, 10)
    with pytest.raises(ValueError, match="its own horizon"):
        analysis.fit_scaling(fixed, "horizon")


def test_mdps_made_by_hand_are_a_family_only_by_name():
    P = np.tile([0, 1.0], (2, 2, 1))
    mdps = [ucb.MDP.from_arrays(P, [[1 - g, 0.5]] * 2, g, layout="SAS'") for g in GAMMAS]
    runs = ucb.simulate(RMax(epsilon=0.1), mdps, 1e13)
    with pytest.warns(ucb.Notice, match="names are alike"):
        fit = analysis.fit_scaling(runs)
    assert fit.exponent == pytest.approx(4, abs=1e-3)


def with_penalty(penalty, second=None):
    """RiverSwim with more actions, which stay put at a cost."""
    costs = [penalty, second or penalty]
    P = np.concatenate([RIVER.to_arrays()[0], *[np.eye(6)[:, None]] * len(costs)], axis=1)
    return ucb.MDP.from_arrays(P, np.c_[RIVER.mean_rewards, np.tile(costs, (6, 1))], 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mdp, units",
    [
        (with_penalty(-1000), 10.003),
        (with_penalty(-1000, -5), 10.003),
        (with_penalty(-1e12), 1e10),
        (ucb.MDP.from_arrays(RIVER.to_arrays()[0], RIVER.mean_rewards + 1000, 0.9), 10.003),
        (ucb.MDP.from_arrays(RIVER.to_arrays()[0], RIVER.mean_rewards / 1000, 0.9), None),
    ],
)
def test_an_epsilon_that_hides_the_gaps_is_named_and_marked(mdp, units, tmp_path):
    with pytest.warns(ucb.Notice) as notices:
        runs = ucb.simulate(QLearning(epsilon=0.01, exploration=0), mdp, 1000, 2)
    assert runs["mistakes"].max() == 0  # it never swims
    assert any("too coarse" in str(notice.message) for notice in notices)
    assert units is None or f"0.01 is {numeral(units)} in the MDP's units" in str(
        notices[0].message
    )
    ucb.save_results(runs, tmp_path / "runs.nc")
    row = analysis.summary_table(ucb.open_results(tmp_path / "runs.nc")).iloc[0]
    assert "too coarse" in row["note"] and row.get("epsilon in MDP's units") == pytest.approx(units)
    assert "ε is too coarse" in write_report(runs, tmp_path).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("terminal", ["restart", "absorb"])
def test_never_leaving_the_top_of_the_cliff_must_not_look_perfect(terminal):
    cliff = ucb.MDP.from_gymnasium("CliffWalking-v1", 0.8, terminal=terminal)
    with pytest.warns(ucb.Notice) as notices:
        stuck = QLearning(epsilon=0.01, exploration=0, initial_value=0, ties="first")
        runs = ucb.simulate(stuck, cliff, 1000)
    assert runs["mistakes"].max() == 0 < runs["regret"].max()
    assert any("too coarse" in str(notice.message) for notice in notices)


@pytest.mark.slow
def test_an_epsilon_that_sees_the_gaps_is_not_marked():
    with warnings.catch_warnings(action="ignore"):
        runs = ucb.simulate(QUICK, with_penalty(-1000), 100, 2, epsilon=[1e-6, 0.01])
    assert ["coarse" in note for note in analysis.summary_table(runs)["note"]] == [False, True]


@pytest.mark.parametrize("family", ["Mine(planning_horizon=5)", "Mine(rule=Rule(a=1, horizon=5))"])
def test_a_parameter_that_only_looks_like_the_horizon_leaves_the_fit_alone(family):
    runs = made_up([[4, 100, 1e4]]).isel(agent=0).assign_attrs(agent_epsilon=0.1)
    wanted = analysis.fit_scaling(runs, "horizon")
    assert analysis.fit_scaling(runs.assign_attrs(agent_family=family), "horizon") == wanted


@pytest.mark.slow
def test_an_mdp_that_a_sweep_rebuilds_for_each_epsilon_is_one_family(tmp_path):
    study = {"steps": 1e14, "seeds": 1, "gamma": 0.8, "agents": ["RMax"], "mdps": ["bandit"]}
    runs = ucb.sweep(study | {"epsilon": [0.2, 0.1, 0.05]}, tmp_path)
    assert analysis.fit_table(runs)["exponent"].tolist() == pytest.approx([2], abs=1e-3)
