"""Figures, their legends and their captions."""

import io
import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import ucbms_jax as ucb
from tests.helpers import NASTY, warned
from ucbms_jax import agents, analysis, plots
from ucbms_jax.agents._shared.credits import CREDITS
from ucbms_jax.analysis.table_text import as_text
from ucbms_jax.plots.rankings import ranking
from ucbms_jax.results.annotations import source_of_constants
from ucbms_jax.simulation.cell import make_cell, record_of
from ucbms_jax.simulation.options import Options

RIVER, STEPS = ucb.mdps.river_swim(), np.logspace(0, 18, 181)


def made_up(levels, settled=True, stopped_at=1e18):
    """A two-seed result with a mistake at every step up to the plateau `levels[agent, gamma]`."""
    levels = xr.DataArray(levels, dims=("agent", "gamma")) * xr.DataArray([1, 1.1], dims="seed")
    mistakes = np.minimum(levels, xr.DataArray(STEPS, dims="step"))
    like = xr.ones_like(levels, bool)
    data = {"mistakes": mistakes, "settled": like & settled, "stopped_at": like * stopped_at}
    coords = {"agent": list("abcdefgh")[: len(levels)], "gamma": [0.5, 0.9, 0.99], "step": STEPS}
    return xr.Dataset(data, coords, {"scored_epsilon": 0.1})


def legend_text(ax):
    texts = ax.get_legend().get_title(), *ax.get_legend().get_texts()
    return " | ".join(" ".join(text.get_text().split()) for text in texts)


def test_a_scaling_plot_names_its_epsilon_and_shows_a_bend():
    ax = plots.scaling(made_up([[4, 100, 1e4], [1e3, 1e3, 1e9]]), ax=plots.new_axes())
    assert ax.get_title() == "ε = 0.1"
    assert legend_text(ax) == " | a | b"
    assert "of a: 2.00 [" in plots.caption(ax) and "(local slopes 0.0 to 6.0)" in plots.caption(ax)


def test_an_exponent_beside_the_bounds_allows_for_logarithms():
    horizons = np.array([8, 64, 895])  # the paper's H, at these discounts and ε = 0.1
    text = plots.caption(plots.scaling(made_up([horizons**3.0]), ax=plots.new_axes()))
    plain = np.polyfit(np.log([2, 10, 100]), 3 * np.log(horizons), 1)[0]
    assert f"of a: {plain:.2f} [3.00]" in text and "leave out the logarithmic factors" in text


def test_runs_without_mistakes_are_not_told_to_run_longer():
    with pytest.raises(ucb.InputError, match="settled with no mistake, so lower epsilon"):
        analysis.fit_scaling(made_up([[0, 0, 0]]))


class RMax(agents.RMax):
    """A user's class with a built-in name."""


@pytest.mark.parametrize(
    "agent, source",
    [
        (agents.UCBMultiStage(epsilon=0.3, failure_prob=0.01), "published, no union bound"),
        (agents.UCBMultiStageAdvantage(union_bound=True), "published"),
        (agents.UCBMultiStage(union_bound=True, horizon=10), "user-set"),
        (agents.RMax(), "derived here"),
        (agents.RMax(m=5), "user-set"),
        (agents.MoRMax(), "derived here"),
        (agents.MoRMax(from_source=True), "from code"),
        (agents.UCRLGamma(), "from code, partly recalled"),
        (RMax(), "user-set"),
    ],
)
def test_where_constants_come_from(agent, source):
    assert source_of_constants(record_of(make_cell(agent, RIVER, Options.checked(1)))) == source
    assert CREDITS.keys() == agents.CATALOGUE.keys()


def test_constants_with_from_source():
    assert agents.MoRMax(failure_prob=0.1, from_source=True).resolve(RIVER.task).m == pytest.approx(
        3.45e10, rel=2e-3
    )
    assert agents.DelayedQ(from_source=True).resolve(RIVER.task).margin == pytest.approx(0.01 / 12)


@pytest.mark.slow
@warned
def test_results_tables_and_legends_name_the_agent_and_its_constants():
    listed = {"RMax": agents.RMax(), "my RMax": agents.RMax(m=30)}
    runs = ucb.simulate(listed, RIVER, 1000, 2)
    sources = ["derived here", "user-set"]
    assert analysis.summary_table(runs)["constants"].tolist() == sources
    assert analysis.tidy(runs)["constants_from"].unique().tolist() == sources
    ax = plots.learning_curves(runs, ax=plots.new_axes())
    assert legend_text(ax) == " | R-max | my RMax" and "marks" not in plots.caption(ax)
    assert "Constants of R-max: derived here; of my RMax: user-set." in plots.caption(ax)
    alone = ucb.simulate(agents.RMax(m=30), [RIVER, RIVER.with_gamma(0.8)], 1000, 2)
    assert alone.attrs["constants_from"] == "user-set"
    assert legend_text(plots.learning_curves(alone, ax=plots.new_axes())).startswith(
        "R-max (m=30) |"
    )
    mixed = runs.assign_coords(constants_from=("agent", ["published", "user-set"]))
    ax = plots.learning_curves(mixed.assign_coords(agent=["a", "Delayed Q"]), ax=plots.new_axes())
    assert legend_text(ax) == " | a | Delayed Q †" and "† marks constants" in plots.caption(ax)


@pytest.mark.parametrize("levels", [[1e3, 1e9, 1e17], [1e5] * 3, [1e9, 1e6, 1e3]])
def test_reference_slopes_stay_below_the_data(levels):
    ax = plots.scaling(made_up([levels]), ax=plots.new_axes())
    guides = [line for line in ax.lines if line.get_linestyle() == ":"]
    assert [text.get_text() for text in ax.texts] == [f" slope {s}" for s in (8, 7, 5.5, 3)]
    for x, y in (np.log(guide.get_data()) for guide in guides):
        assert (y < np.interp(x, np.log([2, 10, 100]), np.log(levels))).all()
    text = plots.caption(ax)
    assert "median and range" in text and "unsettled" not in text and "stopped" not in text


@pytest.mark.parametrize(
    "kinds, against, slopes",
    [
        (["UCBMultiStage", "RMax(m=5)", "MBIEEB", "Mine"], "gamma", [6, 5.5]),
        (["DelayedQ", "RMax"], "epsilon", [4, 3]),
        (["QLearning", "Mine"], "gamma", []),
    ],
)
def test_reference_slopes_are_those_of_the_agents_drawn(kinds, against, slopes):
    runs = many_cells(kinds, 1).rename(gamma=against).assign_attrs(agent_epsilon=0.1)
    runs = runs.assign_coords(agent_epsilon=runs[against]) if against == "epsilon" else runs
    ax = plots.scaling(runs, against, plots.new_axes())
    assert [text.get_text() for text in ax.texts] == [f" slope {slope}" for slope in slopes]
    assert ("published worst-case bounds" in plots.caption(ax)) == bool(slopes)


def test_a_custom_class_does_not_get_the_bound_of_its_name():
    cells = json.dumps([record_of(make_cell(RMax(), RIVER, Options.checked(1)))])
    runs = many_cells(["RMax"], 1).assign_attrs(cells=cells)
    assert not plots.scaling(runs, ax=plots.new_axes()).texts


@pytest.mark.parametrize("size", [(4.8, 3.6), (3, 2.2)])
@pytest.mark.parametrize("exponent", [0.5, 8])
def test_reference_slopes_and_their_labels_stay_inside_the_axes(size, exponent):
    kinds = ["UCBMultiStage", "DelayedQ", "UCBQLearning", "RMax", "UCRLGamma", "MedianPAC"]
    ax = plots.scaling(many_cells(kinds, 1, exponent), ax=plots.new_axes(size))
    ax.figure.draw_without_rendering()
    guides = [line for line in ax.lines if line.get_linestyle() == ":"]
    assert (len(guides), len(ax.texts)) == (6, 6 if size[1] > 3 else 2)
    for drawn in *guides, *ax.texts:
        assert all(ax.bbox.contains(*corner) for corner in drawn.get_window_extent().corners())


@pytest.mark.parametrize("levels, is_crowded", [([1e5] * 3, False), ([1, 1e30, 1e90], True)])
def test_a_slopes_label_is_at_its_line_or_has_a_leader_to_it(levels, is_crowded):
    runs = made_up([[1, 1, 1]])
    runs["mistakes"] = runs["mistakes"] * xr.DataArray(levels, dims="gamma")
    ax = plots.scaling(runs, ax=plots.new_axes())
    guides = [np.log(line.get_data()) for line in ax.lines if line.get_linestyle() == ":"]
    tips = {f" slope {np.ptp(y) / np.ptp(x):.3g}": np.exp(y[1]) for x, y in guides}
    for label in ax.texts:
        assert label.xy[1] == pytest.approx(tips[label.get_text()])
        assert (label.arrow_patch is not None) == is_crowded
        assert is_crowded or label.xyann[1] == label.xy[1]


def test_a_few_runs_that_never_learn_are_counted_and_do_not_flatten_the_figure():
    runs = made_up([[10, 100, 1000]]).isel(seed=[0, 0, 1]).copy(deep=True)
    runs["mistakes"][0, 1, 0], runs["settled"][0, 1, 0] = STEPS, False
    ax = plots.scaling(runs, ax=plots.new_axes())
    assert [bar[1, 1] for bar in ax.collections[0].get_segments()] == pytest.approx([11, 110, 1100])
    assert "had not learned by their last step: a, 1. Where" in plots.caption(ax)


def test_coinciding_curves_all_stay_visible():
    runs = made_up([[1e3, 1e5, 1e7]] * 4 + [[1e9, 1e11, 1e13]])
    for ax in (
        plots.scaling(runs, ax=plots.new_axes()),
        plots.learning_curves(runs.isel(gamma=0), ax=plots.new_axes()),
    ):
        widths = [line.get_linewidth() for line in ax.lines[:5]]
        assert (np.diff(widths[:4]) < -1).all() and widths[3] == widths[4]


def test_unsettled_and_stopped_runs_are_marked():
    second = xr.DataArray([False, True], dims="agent")
    runs = made_up([[1e3, 1e5, 1e7], [1e4, 1e6, 1e8]], second, xr.where(second, STEPS[120], 1e18))
    text = plots.caption(plots.scaling(runs, ax=plots.new_axes()))
    assert "Runs of b were stopped" in text and "of a: no fit" in text and "unsettled" in text
    ax = plots.learning_curves(runs.isel(gamma=0), ax=plots.new_axes())
    marks = {line.get_marker(): list(line.get_xdata()) for line in ax.lines}
    assert (marks["^"], marks["|"]) == ([1e18], [STEPS[120]])
    assert "Hollow triangle" in plots.caption(ax) and "Vertical ticks" in plots.caption(ax)
    text = as_text(analysis.summary_table(runs.assign(certified=runs["settled"]).isel(gamma=0)))
    assert text["median"].tolist() == ["≥1,050", "10,500"] and text["stopped"].tolist() == [
        "0",
        "2",
    ]


def test_learning_curves_zoom_in_on_the_decades_of_learning():
    ax = plots.learning_curves(made_up([[1e9, 1e10, 1e11]]), ax=plots.new_axes())
    left, right = np.log10(ax.get_xlim())
    assert 8 <= left < 9 and 12 < right < 15 and ax.get_ylim()[0] > 1e7
    assert "up to step 1e18" in plots.caption(ax)


def test_curves_draw_the_data(runs, tmp_path):
    ax = plots.new_axes()
    assert plots.learning_curves(runs, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), runs["mistakes"][0, 0].median("seed"))
    ax = plots.scaling(runs, ax=plots.new_axes())
    [hollow] = [line for line in ax.lines if line.get_marker() == "^"]
    assert list(hollow.get_xdata()) == pytest.approx([20])
    guides = [np.diff(np.log(line.get_data())) for line in ax.lines if line.get_linestyle() == ":"]
    assert [(dy / dx).item() for dx, dy in guides] == pytest.approx([5.5])
    for suffix, start in (".png", b"\x89PNG"), (".pdf", b"%PDF"), (".svg", b"<?xml"):
        plots.save(ax, tmp_path / f"plot{suffix}")
        assert (tmp_path / f"plot{suffix}").read_bytes().startswith(start)


@pytest.mark.slow
def test_plots_of_one_run():
    from tests.helpers import ALL_RECORDS, irregular_mdp

    agent, mdp = (
        ucb.agents.UCBMultiStage(horizon=6, stage_repeats=3, bonus_scale=0.03),
        irregular_mdp(),
    )
    runs = ucb.simulate(agent, mdp, 2000, 2, record=ALL_RECORDS, epsilon=[0.02, 0.2])
    ax = plots.q_convergence(runs, mdp, plots.new_axes(), seed=1)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), runs["q_history"][1, :, 0, 1])
    assert ax.lines[1].get_ydata()[0] == pytest.approx(ucb.solve(mdp).q_values[0, 1])
    cells = plots.policy_map(runs, plots.new_axes()).collections[0].get_array()
    np.testing.assert_array_equal(cells, runs["policy"][0].T)
    assert plots.visit_map(runs, plots.new_axes(), (2, 2)).images[0].get_array().sum() == 2000
    one, two = plots.stage_schedules(agent, mdp, plots.new_axes(), visits=100).lines
    assert one.get_xdata()[:3].tolist() == [1, 19, 40] and two.get_ydata()[:3].tolist() == [6, 7, 8]
    with pytest.raises(ValueError, match="record="):
        plots.policy_map(runs.drop_vars("policy"))


def one_run(policy, mistakes):
    """A result with one state, and snapshots at 1, 10, 100, ..."""
    data = {"policy": (("step", "state"), np.c_[policy]), "mistakes": ("step", mistakes)}
    coords = {"step": 10 ** np.arange(len(policy)), "state": [0], "action": [0, 1]}
    return xr.Dataset(data, coords, {"scored_epsilon": 0.1})


def test_a_policy_map_paints_nothing_between_snapshots_and_says_when_the_mistakes_came():
    ax = plots.policy_map(one_run([0, 1, 1, 1], [1, 10, 20, 40]), plots.new_axes())
    assert "may change between them" in plots.caption(ax)
    assert "from step 10 on, and 75% of the mistakes come later" in plots.caption(ax)
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    places = ax.transData.transform([(step, 0) for step in (10, 30, 100, 300)]).astype(int)
    assert [(pixels[y, x] == 255).all() for x, y in places] == [False, True, False, True]


def with_causes(totals, states):
    """`totals` is [seed, step, state, action]."""
    coords = {"seed": range(len(totals)), "step": [10, 100], "state": states, "action": ["l", "r"]}
    return xr.Dataset({"mistakes_by_cause": (list(coords), totals)}, coords)


def test_a_mistake_map_shows_the_chief_causes_by_their_ids_and_loses_none():
    totals, states = np.zeros((2, 2, 300, 2)), [NASTY, *(f"s{n}" for n in range(1, 300))]
    totals[:, :, :, 1] = 1
    totals[0, :, 0, 0], totals[:, 1, 7, 1] = [200, 1000], 201
    runs = with_causes(totals, states)
    ax = plots.mistake_map(runs, plots.new_axes())
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names[:2] == [r'=<script…x^{&%}\$", l (50%)', "s7, r (20%)"]
    assert names[-1] == "289 other pairs (29%)" and len(names) == 13
    made = ax.collections[0].get_array()
    assert made[:2].tolist() == [[100, 400], [1, 200]] and made[2].tolist() == [1, None]
    assert made.sum() == 1000 and "the mean of 2 seeds" in plots.caption(ax)
    ax.figure.savefig(io.BytesIO())

    one = plots.mistake_map(runs, plots.new_axes(), seed=1)
    assert one.collections[0].get_array().sum() == 500 and "one run" in plots.caption(one)
    by_state = xr.Dataset({"mistakes_by_state": runs["mistakes_by_cause"].sum("action")})
    assert (
        plots.mistake_map(by_state, plots.new_axes()).get_yticklabels()[1].get_text() == "s7 (20%)"
    )
    assert "There were none" in plots.caption(plots.mistake_map(0 * runs, plots.new_axes()))
    with pytest.raises(ucb.InputError, match='record=\\["mistakes_by_cause"'):
        plots.mistake_map(one_run([0], [0]))


def many_cells(agents, mdps, exponents=2.0):
    """A two-seed result whose counts are (1/(1-γ))^exponent times the MDP's number, from 1."""
    gammas = xr.DataArray([0.5, 0.9, 0.99], dims="gamma")
    levels = xr.DataArray(np.arange(1.0, mdps + 1), dims="mdp") * xr.DataArray([1, 1], dims="seed")
    levels = levels / (1 - gammas) ** xr.DataArray(exponents + np.zeros(len(agents)), dims="agent")
    data = {"mistakes": np.minimum(levels, xr.DataArray(STEPS, dims="step")), "settled": levels > 0}
    coords = {"agent": agents, "agent_family": ("agent", agents), "gamma": gammas, "step": STEPS}
    coords |= {"mdp": [f"m{number}" for number in range(mdps)], "seed": [0, 1]}
    return xr.Dataset(data, coords, {"scored_epsilon": 0.1})


def test_many_mdps_are_drawn_as_one_distribution_for_each_agent():
    ax = plots.learning_curves(
        many_cells(["a", "b"], 99, [2, 3]).sel(gamma=0.9), ax=plots.new_axes()
    )
    assert legend_text(ax) == " | a, 99 MDPs | b, 99 MDPs"
    assert "median and middle 80% of 198 runs" in plots.caption(ax)
    assert [line.get_ydata()[-1] for line in ax.lines[:2]] == pytest.approx([5000, 50_000])


def test_many_constants_are_pooled_within_their_class():
    names = [f"{kind}(m={m})" for kind in ("RMax", "DelayedQ") for m in range(20)]
    runs = many_cells(names, 1, np.r_[np.linspace(1, 2, 20), np.full(20, 3)]).isel(mdp=0)
    ax = plots.learning_curves(runs.sel(gamma=0.9), ax=plots.new_axes())
    assert legend_text(ax) == " | R-max, 20 agents | Delayed Q-learning, 20 agents"
    assert "of 40 runs" in plots.caption(ax)
    ax = plots.scaling(runs, ax=plots.new_axes())
    assert "R-max, 20 series: 1.50 (1.10 to 1.90; 20 fitted); Delayed" in plots.caption(ax)


@pytest.mark.slow
@pytest.mark.parametrize("plot", [plots.scaling, plots.learning_curves])
@pytest.mark.parametrize(
    "count, exponents, size",
    [(8, (1, 6), (4.8, 3.6)), (3, (-1, 0), (3.4, 2.6)), (30, (0, 3), (4.8, 3.6))],
)
def test_a_legend_sits_inside_the_axes_and_covers_no_line(plot, count, exponents, size):
    names = [f"UCBMultiStage(horizon={number})" for number in range(count)]
    runs = many_cells(names, 1, np.linspace(*exponents, count)).isel(mdp=0)
    runs = runs if plot is plots.scaling else runs.isel(gamma=1)
    ax = plot(runs.assign(mistakes=1e3 * runs["mistakes"]), ax=plots.new_axes(size))
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert all(ax.bbox.contains(*corner) for corner in box.corners())
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        assert not path.intersects_bbox(box, filled=False)


@pytest.mark.parametrize("level", [1, 4.06e7])
def test_a_flat_series_without_reference_slopes_has_room(level):
    runs = made_up([[level] * 3]).isel(seed=[0])
    bottom, top = plots.scaling(runs, ax=plots.new_axes(), slopes=()).get_ylim()
    assert 1.01 * bottom < level < top / 1.01


def test_a_plot_may_go_into_a_subfigure():
    ax = Figure(layout="constrained").subfigures(1, 2)[0].subplots()
    assert legend_text(plots.scaling(made_up([[4, 100, 1e4]] * 2), ax=ax)) == " | a | b"


def test_a_caption_stays_with_its_panel_and_goes_into_the_file(tmp_path):
    figure = Figure()
    for ax, levels in zip(figure.subplots(2), ([4, 100, 1e4], [2, 10, 100]), strict=True):
        plots.scaling(made_up([levels]), ax=ax).set_title(f"to {levels[-1]:g}")
    whole = plots.caption(figure)
    assert whole.count("median and range") == 1 and "2.00" not in plots.caption(ax)
    assert "(to 10000) Fitted exponent of a: 2.00" in whole
    plots.save(ax, tmp_path / "both.png")
    assert Image.open(tmp_path / "both.png").text["Description"] == whole
    ax.clear()
    assert plots.caption(ax) == ""


@pytest.mark.parametrize("best", [57.0, 570.0, 5.7e5, 1.1e12])
@pytest.mark.parametrize("ratio", [1.01, 8, 15, 90, 1e4])
def test_a_ranking_has_two_tick_labels_and_none_overlap(best, ratio):
    runs = made_up([[best] * 3, [best * ratio] * 3]).isel(gamma=0).assign_attrs(steps=10**18)
    ax = ranking(runs, "mistakes", ["", ""], plots.new_axes())
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    labels = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = sorted(tuple(t.get_window_extent().intervalx) for t in labels if t.get_text())
    assert len(boxes) >= 2 and (np.diff(np.ravel(boxes)) > 0).all()
