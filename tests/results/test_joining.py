"""Each part of a joined result keeps its settings, and each run counts once."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import AGENT, DATA, RIVER, warned
from ucbms_jax import analysis
from ucbms_jax.agents import UCBMultiStage
from ucbms_jax.report import write_report

pytestmark = warned


def run(agent=AGENT, mdp=RIVER, seeds=8, **options):
    return ucb.simulate(agent, mdp, 20_000, seeds, **options)


def by_concat(parts, dim="agent"):
    if isinstance(parts, dict):
        return xr.concat(
            parts.values(), pd.Index(list(parts), name=dim), coords="different", compat="equals"
        )
    return xr.concat(parts, dim, coords="different", compat="equals")


either_way = pytest.mark.parametrize("join", [by_concat, analysis.join])


@either_way
def test_joining_leaves_each_parts_summary_row_unchanged(join, tmp_path):
    published = UCBMultiStage(epsilon=0.02, failure_prob=0.25)
    scaled = ucb.MDP.from_arrays(RIVER.to_arrays()[0], 7 * RIVER.to_arrays()[1], 0.8)
    with pytest.warns(ucb.Notice, match="normalised"):
        parts = {"first": run(published), "second": run(epsilon=0.3), "third": run(mdp=scaled)}
    ucb.save_results(join(parts), tmp_path / "joined.nc")
    for joined in join(parts), ucb.open_results(tmp_path / "joined.nc"):
        table = analysis.summary_table(joined).set_index("agent")
        assert table["epsilon"].tolist() == [0.02, 0.3, 0.01]
        assert table["p"].tolist() == [0.25, 0.05, 0.05]
        assert analysis.pac_quantile(joined)["failure_prob"].values.tolist() == [0.25, 0.05, 0.05]
        assert analysis.tidy(joined).groupby("agent")["epsilon"].max()["second"] == 0.3
        for label in "second", "third":
            alone = analysis.summary_table(parts[label]).iloc[0]
            sliced = analysis.summary_table(joined.sel(agent=label)).iloc[0]
            for row in table.loc[label], sliced:
                pd.testing.assert_series_equal(row[alone.index], alone, check_names=False)
        with pytest.raises(ucb.InputError, match=r"epsilon = 0\.02 and second at 0\.3"):
            analysis.compare(joined, "first", "second")
    text = ucb.plots.caption(ucb.plots.learning_curves(joined, ax=ucb.plots.new_axes()))
    assert "user-set" in text and "published, no union bound" in text


@either_way
def test_joined_discounts_match_a_single_call_and_must_be_one_family(join):
    mdps = {str(gamma): ucb.mdps.river_swim(gamma=gamma) for gamma in (0.7, 0.8, 0.9)}
    parts = {label: run(mdp=mdp) for label, mdp in mdps.items()}
    wanted = analysis.scaling_points(run(mdp=list(mdps.values())))
    pd.testing.assert_frame_equal(analysis.scaling_points(join(parts, "mdp")), wanted)
    parts["0.9"] = run(AGENT.replace(bonus_scale=0.002))
    with pytest.raises(ucb.InputError, match="one family"):
        analysis.fit_scaling(join(parts, "mdp"))


@either_way
def test_joined_seeds_match_a_single_call(join):
    joined = join([run(seeds=range(4)), run(seeds=range(4, 8), engine="batch")], "seed")
    pd.testing.assert_frame_equal(analysis.summary_table(joined), analysis.summary_table(run()))


@either_way
@pytest.mark.parametrize(
    "changes, name",
    [
        ({"epsilon": 0.3}, "epsilon"),
        ({"agent": AGENT.replace(bonus_scale=0.002)}, "agent_family"),
        ({"mdp": RIVER.with_gamma(0.8)}, "gamma|coarse_epsilon"),
    ],
)
def test_seeds_of_different_cells_are_not_pooled(join, changes, name):
    with pytest.raises(ucb.InputError, match=f"different values of ({name})"):
        analysis.summary_table(join([run(), run(seeds=range(8, 16), **changes)], "seed"))


@pytest.mark.parametrize(
    "analyse",
    [
        analysis.summary_table,
        analysis.tidy,
        lambda runs: analysis.pac_quantile(runs, 0.2),
        lambda runs: analysis.summarize(runs["mistakes"]),
        lambda runs: analysis.bootstrap(runs["reward"], np.median),
    ],
)
def test_a_repeated_seed_counts_once(analyse):
    with pytest.warns(ucb.Notice, match="32 runs count as 8"):
        repeated = analyse(xr.concat([run()] * 4, "seed"))
    assert repeated.equals(analyse(run()))


def test_different_runs_with_the_same_seed_are_rejected():
    with pytest.raises(ucb.InputError, match="more than once, with different runs"):
        analysis.join([run(), run(seeds=range(8, 16)).assign_coords(seed=range(8))], "seed")


@pytest.mark.slow
def test_join_takes_parts_with_different_coordinates_and_labels_them():
    two = run([AGENT, AGENT.replace(failure_prob=0.5)])
    joined = analysis.join([two, run(ucb.agents.QLearning(epsilon=0.2), record="gap_regret")])
    table = analysis.summary_table(joined)
    assert table["agent"].tolist() == [*two["agent"].values, "QLearning"]
    assert table["p"].tolist() == [0.05, 0.5, 0.05]
    assert table["epsilon"].tolist() == [0.01, 0.01, 0.2]
    assert "bonus_scale" not in joined.attrs
    with pytest.raises(ucb.InputError, match="two results have the agent"):
        analysis.join([two, two])
    with pytest.raises(ucb.InputError, match="different snapshots"):
        analysis.join({"a": run(), "b": run(snapshots=1)})


def test_a_join_that_drops_the_settings_gets_a_warning():
    parts, kept = [run(), run(epsilon=0.3)], ["mistakes", "settled", "certified"]
    overridden = xr.concat(parts, "agent", coords="minimal", compat="override")
    for joined in overridden, xr.concat([part[kept] for part in parts], "agent"):
        with pytest.warns(ucb.Notice, match="more cells than"):
            analysis.summary_table(joined)
    table = analysis.summary_table(
        analysis.join(dict(zip("ab", (p[kept] for p in parts), strict=True)))
    )
    assert table["epsilon"].tolist() == [0.01, 0.3]


def test_an_attribute_edited_by_the_user_is_respected():
    assert analysis.summary_table(run().assign_attrs(failure_prob=0.5))["p"].item() == 0.5


@warned
def test_a_stored_result_of_the_first_release_keeps_its_settings_too():
    [path] = (DATA / "version_1").glob("*.nc")
    old = ucb.open_results(path)
    new = ucb.simulate(AGENT, RIVER, old.attrs["steps"], old.sizes["seed"], epsilon=0.123)
    table = analysis.summary_table(by_concat({"new": new, "old": old}))
    assert table["epsilon"].tolist() == [0.123, old.attrs["scored_epsilon"]]


@either_way
@pytest.mark.parametrize(
    "mdp, message",
    [
        (RIVER.with_gamma(0.8), "gamma = 0.9 and b at gamma = 0.8"),
        (ucb.mdps.river_swim(start=0), "ran on river"),
    ],
)
def test_agents_that_ran_on_different_problems_are_not_compared(join, mdp, message):
    joined = join({"a": run(), "b": run(mdp=mdp)})
    for name in "mistakes", "reward":
        with pytest.raises(ucb.InputError, match=message):
            analysis.compare(joined, "a", "b", name)
    assert {"gamma", "MDP"} & set(analysis.summary_table(joined))


def test_one_mdp_under_two_names_is_compared(tmp_path):
    RIVER.save(tmp_path / "river.npz")
    joined = analysis.join({"a": run(), "b": run(mdp=ucb.MDP.load(tmp_path / "river.npz"))})
    assert analysis.compare(joined, "a", "b")["difference"] == 0


@pytest.mark.parametrize("ids", [["left", "right"], ["work", "wait"], [7, 3]])
def test_a_joined_policy_names_the_action_that_was_taken(ids):
    mdps = [
        ucb.MDP.from_arrays(
            [[[1], [1]]], [[0, 1]], 0.9, name=name, action_ids=own, state_ids=[name]
        )
        for name, own in (("one", ["wait", "work"]), ("two", ids))
    ]
    agent, options = ucb.agents.RMax(m=5), {"seeds": 1, "record": "policy"}
    joined = analysis.join([run(agent, mdp, **options) for mdp in mdps], "mdp")
    last = joined["policy"].isel(seed=0, step=-1).values
    assert joined["action"].values[last.diagonal()].tolist() == ["work", str(ids[1])]
    for name in "policy", "q_values":
        np.testing.assert_array_equal(joined[name], run(agent, mdps, **options)[name])


def all_that_is_said(runs, folder):
    notes = [*analysis.summary_table(runs)["note"], *analysis.fit_table(runs)["note"]]
    caption = ucb.plots.caption(ucb.plots.learning_curves(runs, ax=ucb.plots.new_axes()))
    return " ".join([*notes, caption, write_report(runs, folder).read_text()])


def test_seeds_that_a_part_never_had_are_not_unfinished(tmp_path):
    joined = analysis.join({"eight": run(), "four": run(seeds=4)})
    assert analysis.summary_table(joined)["seeds"].tolist() == [8, 4]
    assert (
        joined["settled"].dtype == bool and len(analysis.tidy(joined)) == 12 * joined.sizes["step"]
    )
    assert not re.search(
        "runs are done|are unfinished|is unfinished|are missing", all_that_is_said(joined, tmp_path)
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_a_sweep_is_joined_with_a_result_of_simulate(order, tmp_path):
    study = {"steps": 20_000, "seeds": 8, "gamma": [0.8, 0.9], "epsilon": 0.01}
    study |= {"agents": [AGENT], "mdps": [{"name": "river_swim", "label": "river"}]}
    swept, alone = ucb.sweep(study, tmp_path), run(AGENT.replace(bonus_scale=0.002), seeds=4)
    ucb.save_results(analysis.join([swept, alone][::order]), tmp_path / "joined.nc")
    joined = ucb.open_results(tmp_path / "joined.nc")
    table = analysis.summary_table(joined).sort_values(["seeds", "gamma"])
    assert table[["mdp", "gamma", "seeds"]].values.tolist() == [
        ["river", 0.9, 4],
        ["river", 0.8, 8],
        ["river", 0.9, 8],
    ]
    assert table["mean mistakes"].iloc[0] == alone["mistakes"][:, -1].mean()
    assert analysis.compare(joined, *joined["agent"].values)["seeds"].values.ravel().tolist() == [
        0,
        4,
    ]
    assert not re.search("runs are done|unfinished|are missing", all_that_is_said(joined, tmp_path))

    next(tmp_path.glob("cells/*/result-*")).unlink()
    chosen = ucb.open_sweep(tmp_path)[["mistakes", "settled", "certified"]]
    assert "6 of 8 runs are done" in " ".join(analysis.summary_table(chosen)["note"])
    unfinished = analysis.join([ucb.open_sweep(tmp_path), alone][::order])
    assert all_that_is_said(unfinished, tmp_path).count("6 of 8 runs are done") > 0
    with pytest.raises(ucb.InputError, match="no single gamma"):
        analysis.join([swept, run(mdp=[RIVER, RIVER.with_gamma(0.8)])])


def test_a_setting_that_one_part_lacks_is_not_taken_from_another():
    coarse = run(epsilon=5).assign_coords(coarse_epsilon=0.001)
    notes = analysis.summary_table(analysis.join({"coarse": coarse, "fine": run()}))["note"]
    assert ["too coarse" in note for note in notes] == [True, False]
