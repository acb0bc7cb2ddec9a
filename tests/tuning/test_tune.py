"""`tune`, on agents whose best setting is known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ucbms_jax as ucb
from tests.helpers import NASTY, RIVER
from ucbms_jax import agents, analysis, plots
from ucbms_jax.catalogue import best_known_setting
from ucbms_jax.cli import main
from ucbms_jax.errors import LittleLearningNotice, RangeEdgeNotice
from ucbms_jax.sweeps import Study
from ucbms_jax.tuning.grid import GridSearch, searches_of

ARMS = ucb.MDP.from_arrays([[[1], [1]]], [[0.2, 0.9]], 0.9, name="arms")


class Patient(agents.Agent):
    """Takes the suboptimal arm for round(10·|log10(wait/3)|) steps. Q turns NaN if wait > 500."""

    wait: float = agents.parameter(default=1.0, check=agents.positive)
    caution = "wait"

    def init(self, task):
        return jnp.zeros(())

    def update(self, steps, transition):
        return steps + 1, {}

    def q_values(self, steps):
        is_early = steps < jnp.round(10 * jnp.abs(jnp.log10(self.wait / 3)))
        return jnp.where((self.wait > 500) & (steps > 5), jnp.nan, jnp.array([[2.0 * is_early, 1]]))


@pytest.mark.parametrize("best, edges", [((2, 6), {}), ((0, 3), {"m": "smaller"})])
def test_a_search_spends_its_budget_and_detects_an_optimum_at_an_edge(best, edges):
    ranges = {"m": list(range(2, 10)), "margin": [0.1 * k for k in range(1, 9)], "tolerance": 1}
    search = GridSearch("A", agents.MoRMax, ranges, budget=30)
    while points := search.next_points():
        search.costs |= {point: np.hypot(*np.subtract(point, best)) for point in points}
    assert (len(search.costs), search.ranked()[0], search.edges(best)) == (30, best, edges)
    assert search.agent(best) == agents.MoRMax(
        m=2 + best[0], margin=0.1 * (best[1] + 1), tolerance=1
    )


def test_the_smallest_valid_value_is_not_an_edge():
    search = GridSearch("A", agents.RMax, {"m": [1, 2, 3]}, budget=3)
    search.costs = {(0,): 0, (1,): 1, (2,): 2}
    assert search.edges((0,)) == {} and search.edges((2,)) == {"m": "larger"}


def test_every_default_grid_is_at_least_as_large_as_the_budget():
    class Variant(agents.UCBMultiStage):
        pass

    searches = searches_of([*agents.CATALOGUE, Variant, Patient], 30)
    assert all(np.prod(search.shape) >= 30 for search in searches)
    assert searches[-2].axes == searches[0].axes and searches[-1].axes["wait"][::29] == [1e-3, 1e3]
    [held] = searches_of({"name": "UCBMultiStage", "horizon": 5}, 30)
    assert list(held.axes) == ["bonus_scale"] and held.label == "UCBMultiStage(horizon=5)"


@pytest.mark.slow
def test_it_finds_the_known_optimum_on_fresh_seeds_and_resumes(tmp_path, steps_taken):
    listed = [{"name": Patient, "label": NASTY, "wait": [30, 0.3, 1000, 3, 1]}]
    listed.append({"name": "RMax", "m": [7, 20, 50]})
    with pytest.warns(ucb.Notice) as notices:
        tuned = ucb.tune(listed, ARMS, 1000, tmp_path, seeds=(2, 3, 4), finalists=2)
    edges = [str(n.message) for n in notices if n.category is RangeEdgeNotice]
    assert len(edges) == 1 and "RMax is best at m=7, and no smaller" in edges[0]
    assert any(
        "fail rank last" in str(n.message) and "wait=1000" in str(n.message) for n in notices
    )
    assert tuned.table[["setting", "tried"]].values.tolist() == [["wait=3", 5], ["m=7", 3]]
    assert tuned.table["mistakes"].tolist() == pytest.approx([0, 7])
    assert tuned.agents == {NASTY: Patient(wait=3), "RMax": agents.RMax(m=7)}
    with pytest.warns(ucb.Notice, match="unfinished"):  # the setting that failed
        seeds = [set(ucb.open_sweep(tmp_path / n)["seed"].values) for n in ("search", "play_off")]
    assert len(set.union(*seeds, tuned.runs["seed"].values)) == 2 + 3 + 4
    assert pd.read_csv(tmp_path / "tuning.csv")["agent"][0] == f"'{NASTY}"
    heading, *_, note = str(tuned).splitlines()
    assert heading.endswith("gamma = 0.9 and epsilon = 0.1 (mean of 4 fresh seeds):")
    assert note.startswith("Note") and "an interval needs 16 seeds." in str(tuned)
    assert "R-max: m=7" in (tmp_path / "tuning.txt").read_text("utf-8")

    steps_taken.clear()
    with pytest.warns(RangeEdgeNotice):
        again = ucb.tune(listed[1:], ARMS, 1000, tmp_path, seeds=(2, 3, 4), finalists=2)
    assert not sum(steps_taken) and again.table["mistakes"].item() == pytest.approx(7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
def test_reward_is_maximised_and_a_score_is_a_shifted_geometric_mean():
    listed = {"name": "RMax", "m": [1, 30, 3000]}
    mdps = {"river": RIVER, "garnet": ucb.mdps.garnet(6, 2, 3)}
    tuned = ucb.tune(listed, mdps, 20_000, measure="reward", seeds=(4, 4, 32))
    assert (
        tuned.agents["RMax"].m == 30
        and tuned.tried["reward"].idxmax() == tuned.tried.query("setting == 'm=30'").index[0]
    )
    means = tuned.runs["reward"].isel(step=-1).mean("seed").values.ravel()
    [[score, low, high]] = tuned.table[["reward", "95% low", "95% high"]].values
    assert score == pytest.approx(np.sqrt(np.prod(1 + means)) - 1) and low < score < high


@pytest.mark.slow
def test_the_command_takes_lists_and_ranges(tmp_path, capsys):
    ARMS.save(tmp_path / "arms.csv")
    line = f"tune --agent RMax:m=2..200 {__name__}.Patient:wait=1/3/9 {tmp_path / 'arms.csv'}"
    line += f" --budget 3 --seeds 1,1,2 --steps 1000 --measure average_regret --out {tmp_path}"
    main(line.split())
    tried = pd.read_csv(tmp_path / "tried.csv").set_index("setting")["average_regret"]
    wanted = {"m=2": 2, "m=20": 20, "m=200": 200, "wait=1": 5, "wait=3": 0, "wait=9": 5}
    assert (tried / 0.7).to_dict() == pytest.approx(wanted)
    assert (
        "no smaller m was tried" in capsys.readouterr().out and (tmp_path / "tuning.pdf").exists()
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"agents": {"name": "RMax", "m": [1, -1]}}, "entry 1: m must be at least 1"),
        ({"agents": {"name": "RMax", "n": [1, 2]}}, "unknown parameter of RMax 'n'"),
        ({"agents": {"name": "RMax", "m": 5}}, "RMax has nothing to tune"),
        ({"agents": [{"name": "RMax", "m": [1, 2]}, "RMax"]}, "the same label"),
        ({"measure": "regrett"}, "did you mean 'regret'"),
        ({"seeds": 8}, "three counts"),
        ({"budget": 0}, "budget must be at least 1"),
        ({"per": "gama"}, "did you mean 'gamma'"),
        ({"until": "settled", "measure": "regret"}, "has no final regret"),
        ({"agents": {"name": lambda m: agents.RMax(m=m), "m": [-1, 1, 2]}}, r"\(m=-1\): m must be"),
    ],
)
def test_bad_input_is_rejected_before_any_run(changes, message, steps_taken):
    with pytest.raises(ucb.InputError, match=message):
        ucb.tune(**{"agents": "RMax", "mdps": RIVER, "steps": 100} | changes)
    assert not steps_taken


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
def test_an_mdp_on_which_the_selected_setting_does_not_learn_is_named():
    reverse = ucb.MDP.from_arrays([[[1], [1]]], [[0.9, 0.2]], 0.9, name="reverse")
    fixed = {"name": Patient, "wait": [3]}  # it always takes the second arm
    [note] = ucb.tune([fixed], [ARMS, reverse], 1000, seeds=(2, 2, 2)).table["note"]
    assert "on reverse, most runs make mistakes on over 90%" in note and "arms" not in note


class Gambler(Patient):
    """Takes the suboptimal arm for 5 steps; or, with wait = 2, for 0 or 1,000, by the seed."""

    def init(self, task, key):
        return jnp.where(self.wait == 2, 1000 * (jax.random.uniform(key) < 0.5), 5.0)

    def update(self, left, transition):
        return left - 1, {}

    def q_values(self, left):
        return jnp.array([[2.0 * (left > 0), 1]])


@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
def test_the_validation_round_overrules_a_setting_that_was_lucky_in_the_search():
    tuned = ucb.tune({"name": Gambler, "wait": [1, 2]}, ARMS, 100, seeds=(1, 16, 2))
    searched = tuned.tried.set_index("setting")["mistakes"]
    assert searched["wait=2"] == 0 < searched["wait=1"]
    assert tuned.agents["Gambler"].wait == 1
    assert tuned.table["in validation"].item() == pytest.approx(5)


@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
@pytest.mark.parametrize("measure", ["reward", "mistakes"])
def test_the_best_agent_is_first_whichever_way_the_measure_points(measure, tmp_path):
    listed = [{"name": Patient, "label": f"wait {wait}", "wait": [wait]} for wait in (30, 3, 300)]
    (tmp_path / "tuning.tex").write_text("mine")
    with pytest.warns(ucb.Notice, match="kept as .*tuning.1.tex"):
        tuned = ucb.tune(listed, ARMS, 100, tmp_path, measure=measure, seeds=(1, 1, 1))
    assert tuned.table["agent"].tolist() == ["wait 3", "wait 30", "wait 300"]
    assert (tmp_path / "tuning.1.tex").read_text() == "mine"


class Variant(agents.UCBMultiStage):
    horizon: int = agents.parameter(default=40)


@pytest.mark.parametrize(
    "entry, first",
    [
        ("UCBMultiStage", "bonus_scale=0.001, horizon=5"),
        (agents.UCBMultiStage(bonus_scale=0.25), "bonus_scale=0.3, horizon=5"),
        (Variant, "bonus_scale=0.001, horizon=40"),
        ({"name": "RMax", "m": jnp.array([1, 10, 40, 1000, 5000, 9000, 10**4])}, "m=40"),
        ({"name": Patient, "wait": jnp.array([0.9, 30, 50])}, "wait=0.9"),
        ({"name": lambda gamma, scale=70: None, "scale": range(100)}, "scale=70"),
    ],
)
def test_a_search_starts_from_the_best_known_setting(entry, first):
    [search] = searches_of([entry], 10)
    assert search.as_text(search.next_points()[0]) == first


def test_every_best_known_setting_lies_on_its_grid():
    for search in searches_of(list(agents.CATALOGUE), 30):
        assert search.setting(search.known) == best_known_setting(search.source)


def arms(gamma, worse=0.2):
    return [[[1], [1]]], [[worse, 0.9]]


def waiting(gamma, epsilon, wait):
    """It makes 1 mistake at wait = 1/(1-γ)², and more at any other."""
    return agents.RMax(m=1 + round(abs(wait - 1 / (1 - gamma) ** 2) * 0.1 / epsilon))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
def test_tuning_at_each_gamma_finds_each_optimum_and_gives_one_series(tmp_path):
    def rising(gamma, wait):
        return agents.RMax(m=round(10 / (1 - gamma)) * waiting(gamma, 0.1, wait).m)

    entry, gammas = {"name": rising, "wait": [1, 4, 16, 25, 30]}, [0.5, 0.75, 0.8]
    options = {"gamma": gammas, "per": "gamma", "until": "settled", "seeds": (1, 1, 2)}
    tuned = ucb.tune(entry, arms, 10**5, tmp_path, finalists=2, **options)
    assert tuned.table[["gamma", "setting"]].values.tolist() == [
        [0.5, "wait=4"],
        [0.75, "wait=16"],
        [0.8, "wait=25"],
    ]
    assert tuned.table["mistakes"].tolist() == pytest.approx([20, 40, 50])
    assert analysis.fit_scaling(tuned.runs).exponent == pytest.approx(1)
    assert (tuned.runs["stopped_at"] < 10**5).all() and tuned.agents["rising"][0.75].m == 40
    # The search at each γ begins with the winner at the one before.
    assert tuned.tried.groupby("gamma")["setting"].first().tolist()[1:] == ["wait=4", "wait=16"]

    [line, *_] = tuned.plot_constants(plots.new_axes()).lines
    np.testing.assert_allclose(line.get_xydata(), [[2, 4], [4, 16], [5, 25]])
    assert "exponent of rising: 1.00" in (tmp_path / "tuning.txt").read_text("utf-8")
    assert pd.read_csv(tmp_path / "constants.csv").values.tolist() == [
        ["rising", "wait", 4, 16, 25]
    ]
    assert pd.read_csv(tmp_path / "scaling.csv")["γ = 0.8"].item() == 50
    assert ucb.open_sweep(tmp_path / "search")["done"].values.ravel().tolist() == [True] * 5
    assert "Selected constants" in str(tuned) and (tmp_path / "constants.png").exists()

    config = {"steps": 10**5, "seeds": 1, "mdps": [arms], "agents": tuned.agents}
    again = ucb.sweep(config | {"gamma": gammas}, tmp_path / "again")
    assert again["mistakes"].isel(step=-1).values.ravel().tolist() == [20, 40, 50]
    with pytest.raises(ucb.InputError, match=r"tuned only for these gamma: 0\.5, 0\.75, 0\.8"):
        ucb.sweep(config | {"gamma": 0.9}, tmp_path / "again")


class OneArm(Patient):
    def q_values(self, steps):
        return jnp.array([[self.wait, 1.5]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
def test_tuning_for_each_mdp_and_epsilon():
    mdps = {"second": arms, "first": lambda gamma: ([[[1], [1]]], [[0.9, 0.2]])}
    options = {"gamma": 0.5, "epsilon": [0.1, 0.2], "seeds": (1, 1, 1)}
    tuned = ucb.tune({"name": OneArm, "wait": [1, 2]}, mdps, 100, per=["epsilon", "mdp"], **options)
    assert {key: (one.wait, one.epsilon) for key, one in tuned.agents["OneArm"].items()} == {
        (mdp, epsilon): (wait, epsilon)
        for mdp, wait in (("second", 1), ("first", 2))
        for epsilon in (0.1, 0.2)
    }
    assert not tuned.runs["mistakes"].any()
    with pytest.raises(ucb.InputError, match="tuned only for these mdp and epsilon"):
        Study.load({"steps": 1, "seeds": 1, "gamma": 0.5, "mdps": mdps, "agents": tuned.agents})
    assert "wait=2 for first, ε = 0.2" in plots.caption(tuned.plot(plots.new_axes()))


@pytest.mark.slow
def test_the_command_tunes_a_function_at_each_gamma(tmp_path, capsys):
    line = f"tune --agent {__name__}.waiting:wait=4/16/25 {__name__}.arms:worse=0.1/0.2 --per gamma"
    line += " --gamma 0.5 0.75 0.8 --epsilon 0.1 --until settled --steps 1e5 --seeds 1,1,2"
    main([*line.split(), "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "constants.csv").values.tolist()[0][2:] == [4, 16, 25]
    main(["report", str(tmp_path)])
    assert "arms(worse=0.1)" in (tmp_path / "fresh/scaling.tex").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
def test_settings_that_tie_are_named():
    options = {"gamma": 0.5, "seeds": (1, 1, 1)}
    tuned = ucb.tune({"name": waiting, "wait": [3, 5, 9]}, arms, 100, **options)
    assert "it ties with wait=3" in tuned.table["note"].item()
    with pytest.warns(ucb.Notice, match="all 3 settings of RMax.m=5. tie"):
        ucb.tune(
            {"name": "RMax", "m": 5, "failure_prob": [0.1, 0.1 + 1e-13, 0.3]}, arms, 100, **options
        )


def test_a_search_that_its_budget_cut_short_gets_a_warning():
    entry, options = {"name": waiting, "wait": range(40)}, {"gamma": 0.5, "seeds": (1, 1, 1)}
    with pytest.warns(RangeEdgeNotice, match="may still have been improving"):
        ucb.tune(entry, arms, 100, budget=4, **options)
    assert ucb.tune(entry, arms, 100, budget=15, **options).table["setting"].item() == "wait=4"


@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
def test_a_winner_that_hardly_learns_gets_a_warning_even_if_few_steps_are_mistakes():
    def rare_choice(gamma):  # state 0 has the choice, and one step in two is there
        return [[[0, 1], [0, 1]], [[1, 0], [1, 0]]], [[0, 0.2], [0, 0]]

    entry = {"name": "RMax", "m": [10**6]}
    with pytest.warns(LittleLearningNotice) as notices:
        tuned = ucb.tune(entry, rare_choice, 1000, gamma=0.1, seeds=(1, 1, 2))
    assert any("RMax hardly learns at its selected" in str(one.message) for one in notices)
    assert tuned.table["mistakes"].item() == pytest.approx(500)
    assert tuned.table["never learned"].item() == 2


def test_a_function_without_a_range_is_run_as_it_is():
    entry = partial(waiting, wait=4)
    tuned = ucb.tune([entry], arms, 100, gamma=[0.5, 0.75], seeds=(1, 1, 1))
    assert tuned.runs["mistakes"].isel(step=-1).values.ravel().tolist() == [1, 13]
    assert "not tuned" in tuned.table["note"].item()
    assert tuned.agents["waiting(wait=4)"](0.75, 0.1).m == 13


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ucbms_jax.errors.RangeEdgeNotice")
def test_a_small_budget_reaches_a_setting_that_is_far_from_the_best_known():
    P, R = np.zeros((5, 2, 5)), np.zeros((5, 2))
    P[:3, :, 3], P[:3, :, 4], R[3, 0] = [0.5, 0.54], [0.5, 0.46], 1
    P[3:, 0, :3], P[[3, 4], 0, [3, 4]] = 0.1 / 3, 0.9
    mdp = ucb.MDP.from_arrays(P, R, 0.9, layout="SAS'", allowed=P.any(axis=2))
    tuned = ucb.tune("UCBMultiStage", mdp, 10**6, epsilon=0.05, budget=10)
    good = agents.UCBMultiStage(epsilon=0.05, bonus_scale=0.3, horizon=3)
    wanted = ucb.simulate(good, mdp, 10**6, range(1000, 1064))["mistakes"].isel(step=-1).mean()
    assert tuned.table["mistakes"].item() < 2 * wanted
