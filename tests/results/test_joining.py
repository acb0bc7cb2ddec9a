"""Each part of a joined result keeps its settings, and each run counts once."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import AGENT, DATA, RIVER, warned
from ucbms_jax import analysis
from ucbms_jax.agents import UCBMultiStage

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
