"""A user's function of the agent state, as a record."""

import importlib
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, NASTY, RIVER, as_on_a_device, corridor, warned
from ucbms_jax import agents, analysis, plots
from ucbms_jax.agents.advantage import reference_of
from ucbms_jax.agents.multistage import hoeffding_bonus
from ucbms_jax.report import write_report
from ucbms_jax.simulation.cell import custom_axes, make_cell
from ucbms_jax.simulation.options import Options

STEPS, MARKS = 3000, [1, 77, 1234, 3000]
SCALE = 1.0
pytestmark = warned


def visits(state):
    return state.visits


def scaled_top(state):
    return _scaled(state.table.values)


@jax.jit
def _scaled(values):
    return SCALE * values


RECORDS = [
    "q_history",
    {"visits_so_far": visits},
    {
        "ranked": lambda state: jnp.sort(state.table.q.ravel()),
        "behind": lambda state: -state.visits.sum() - 1,
        "is_new": lambda state: state.visits == 0,
        "table": lambda state: {"q": state.table.q, "H": state.constants.schedule.horizon},
        "scale": lambda agent, state: agent.bonus_scale,
    },
]


def assert_as_traced(found):
    path, counts = ucb.trace(AGENT, RIVER, STEPS), np.zeros((STEPS, 6, 2), int)
    counts[range(STEPS), path["state"], path["action"]] = 1
    counts, q = counts.cumsum(axis=0)[np.array(MARKS) - 1], np.asarray(found["q_history"])
    expected = {
        "visits_so_far": counts,
        "ranked": np.sort(q.reshape(len(q), -1)),
        "behind": -np.array(MARKS) - 1,
        "is_new": counts == 0,
        "table_q": q,
        "table_H": np.full(4, 86),
        "scale": np.full(4, 0.001),
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(np.asarray(found[name]), values, name, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("on_a_device", [False, True])
def test_simulate_reads_the_state_with_every_step_absorbed(on_a_device):
    with as_on_a_device(on_a_device):
        runs = ucb.simulate(AGENT, RIVER, STEPS, record=RECORDS, snapshots=MARKS, engine="batch")
    assert_as_traced(runs.isel(seed=0))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*native CPU loop")
@pytest.mark.parametrize("on_a_device", [False, True])
def test_rollout_reads_it_too_and_a_sort_does_not_cost_the_native_loop(on_a_device):
    run = partial(ucb.rollout, AGENT, RIVER, STEPS, record=RECORDS, snapshots=MARKS)
    with jax.enable_x64(True), as_on_a_device(on_a_device):
        found = jax.jit(jax.vmap(run))(np.arange(2))
    assert_as_traced({name: np.asarray(x)[0] for name, x in found.records.items()})


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, steps", [(agents.UCBMultiStage, 10**18), (agents.UCBMultiStageAdvantage, 10**20)]
)
def test_leap_gives_the_papers_quantities_though_it_skips_stages(kind, steps):
    agent, mdp = kind(epsilon=0.05), corridor()
    record = {
        "n": visits,
        "one": lambda state: state.stages.one_length,
        "two": lambda state: state.stages.two_length,
        "bonus": lambda state: hoeffding_bonus(state.constants, state.stages.two_length),
    }
    if kind is agents.UCBMultiStageAdvantage:
        record["v_ref"] = lambda state: reference_of(state).values
    runs = ucb.simulate(agent, mdp, steps, record=record, snapshots=12).isel(seed=0)
    np.testing.assert_allclose(runs["n"].sum(["state", "action"]), runs["step"], 1e-12)
    agent = agent.resolve(mdp.task)
    lengths = [agent.horizon]
    while lengths[-1] < steps:
        lengths.append(lengths[-1] + lengths[-1] // agent.horizon)
    lengths = np.array(lengths, float)
    for name, repeats in ("one", agent.stage_repeats), ("two", 1):
        updated = np.minimum(runs["n"], float(agent.max_visits))
        stage = np.searchsorted(repeats * lengths.cumsum(), updated, side="right")
        np.testing.assert_allclose(runs[name], lengths[stage], 1e-9)
    bonus = np.minimum(2 * agent.horizon * np.sqrt(np.log(40) / runs["two"]), 10)
    np.testing.assert_allclose(runs["bonus"], bonus)
    if "v_ref" in runs:
        is_set = runs["n"].sum("action") >= agent.reference_visits
        assert is_set.any() and ((runs["v_ref"] < 9.99) == is_set).all()


@pytest.mark.slow
def test_an_agent_with_a_key_and_32_bits_are_read():
    record = ["q_history", {"q": agents.PSRL.q_values}]
    runs = ucb.simulate(agents.PSRL(), RIVER, 200, record=record, precision=32, score=False)
    np.testing.assert_array_equal(runs["q"], runs["q_history"])


def axes_of(function, mdp=RIVER, agent=AGENT):
    cell = make_cell(agent, mdp, Options.checked(1, record={"x": function}))
    return custom_axes(cell.shape)["x"]


def test_axes_are_named_only_where_that_is_certain():
    square, fixed = ucb.mdps.garnet(3, 3), np.zeros((3, 3))
    for mdp in RIVER, square:
        assert axes_of(lambda state: state.table.q.T, mdp) == ("action", "state")
    assert axes_of(lambda s: jnp.stack([s.table.values] * 2, axis=1)) == ("state", "x_axis_1")
    assert axes_of(lambda s: jnp.diag(s.table.values)) == ("state", "other_state")
    assert axes_of(lambda state: state.table.q - ucb.solve(RIVER).q_values) == ("state", "action")
    assert axes_of(lambda state: state.table.q - fixed, square) == ("x_axis_0", "x_axis_1")
    named = ("state", "action"), lambda state: state.table.q - fixed
    assert axes_of(named, square) == ("state", "action")


@pytest.mark.slow
def test_blanks_are_nan_and_every_reader_takes_the_new_axes(tmp_path):
    record = {
        NASTY.replace("/", ""): lambda state: state.table.values.max(),
        "behind": lambda state: -state.visits - 1,
        "ends": ("end", lambda state: jnp.stack([state.table.q.min(), state.table.q.max()]) > 1),
        "square": (("state", "next_state"), lambda state: jnp.diag(state.visits.sum(axis=1))),
    }
    fork = corridor(state_ids=["fork", "good", "bad"])
    config = {"agents": [AGENT], "mdps": [RIVER, fork], "steps": 10**7, "seeds": 2}
    config |= {"until": "settled", "epsilon": 0.01}
    plain = ucb.sweep(config, tmp_path / "plain")
    ucb.sweep(config | {"record": record}, tmp_path)
    ucb.save_results(ucb.open_sweep(tmp_path), tmp_path / "runs.nc")
    runs = ucb.open_results(tmp_path / "runs.nc")

    is_going = runs["step"] <= runs["stopped_at"]
    assert not is_going.all() and (runs["ends"].notnull() == is_going).all()
    assert (runs["behind"].notnull() == (is_going & runs["q_values"].notnull())).all()
    assert (runs["behind"].isel(step=0).max(["state", "action"]) == -1).all()
    own = runs["square"].isel(mdp=1).sel(step=1, state="fork").squeeze()
    assert (own.sel(next_state="fork") == 1).all() and own.sel(next_state="0").isnull().all()

    assert analysis.summary_table(runs).equals(analysis.summary_table(plain))
    assert len(analysis.tidy(runs)) == len(analysis.tidy(plain))
    joined = analysis.join([runs.isel(mdp=[0]), runs.isel(mdp=[1])], "mdp")
    assert analysis.summary_table(joined).equals(analysis.summary_table(plain))
    plots.save(ax := plots.learning_curves(runs, NASTY, plots.new_axes()), tmp_path / "curve.png")
    assert ax.get_yscale() == "linear"  # it falls, so it is not framed as a total
    with pytest.raises(ucb.InputError, match="select one end first"):
        plots.learning_curves(runs, "ends", plots.new_axes())
    assert write_report(runs, tmp_path / "report").exists()


def test_a_sweep_resumes_it_and_an_edit_is_never_stale(tmp_path, steps_taken, monkeypatch):
    config = {"agents": [AGENT], "mdps": [RIVER], "seeds": 1, "record": scaled_top}
    ucb.sweep(config | {"steps": 1000}, tmp_path)
    first = ucb.sweep(config | {"steps": 2000}, tmp_path)["scaled_top"]
    assert sum(steps_taken) == 2000 and first.isel(step=0).max() == pytest.approx(10)
    monkeypatch.setitem(globals(), "SCALE", 3.0)  # under a jitted helper
    edited = ucb.sweep(config | {"steps": 2000}, tmp_path)["scaled_top"]
    np.testing.assert_allclose(edited, 3 * first)


def test_a_toml_file_names_a_function_beside_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = "def top(state):\n    return {} * state.table.values\n"
    (module := tmp_path / "recorded.py").write_text(source.format(1))
    (config := tmp_path / "study.toml").write_text(
        'steps = 10\nseeds = 1\ngamma = 0.9\nagents = ["UCBMultiStage"]\nmdps = ["river_swim"]\n'
        'record = ["recorded.top", { again = ["place", "recorded.top"] }]\n'
    )
    runs = ucb.sweep(config, tmp_path / "out")
    assert (runs["top"].dims[-1], runs["again"].dims[-1]) == ("state", "place")
    module.write_text(source.format(-2))
    with pytest.warns(ucb.Notice, match="recorded.py was edited"):
        ucb.sweeps.Study.load(config)
    importlib.reload(sys.modules["recorded"])
    np.testing.assert_allclose(ucb.sweep(config, tmp_path / "out")["top"], -2 * runs["top"])


@pytest.mark.slow
def test_dask_workers_get_a_lambda(tmp_path):
    config = {"agents": [AGENT], "mdps": [RIVER], "seeds": 2, "steps": 100}
    config["record"] = {"n": lambda state: SCALE * state.visits.sum()}
    runs = ucb.sweep(config, tmp_path, local_cluster=1)
    assert (runs["n"] == runs["step"]).all()


@pytest.mark.slow
def test_tune_records_it_in_the_test_round():
    agent = {"name": "UCBMultiStage", "bonus_scale": [0.001, 1.0]}
    found = ucb.tune([agent], [RIVER], 1000, seeds=(2, 2, 2), record={"n": visits})
    assert (found.runs["n"].sum(["state", "action"]) == found.runs["step"]).all()


def branching(state):
    return 1 if state.table.q[0, 0] > 0 else 0


REFUSED = [
    (branching, r"record 'branching' of UCBMultiStage: JAX cannot trace it: .*py, line \d+: Trac"),
    ({"x": lambda state: state.bonus}, "AttributeError.*bonus"),
    ({"x": lambda state: np.sort(state.table.q)}, "cannot trace"),
    ({"x": lambda: 1}, "cannot trace.*takes 0 positional"),
    ({"x": lambda state: None}, "returned none"),
    ({"x": lambda state: "text"}, "cannot trace"),
    ({"x": lambda state: 1j}, "real numbers or booleans"),
    ({"x": lambda state: jax.random.key(0)}, "real numbers or booleans"),
    ({"x": lambda state: jnp.zeros(0)}, "holds nothing"),
    *(({"x": other}, "expected a function") for other in (3, "visits", (visits, "state"))),
    (lambda state: 1, "needs a name"),
    (visits, "'visits', which is the name of something else"),
    *(({name: visits}, "something else") for name in ("regret", "gamma", "seed", "q_values")),
    (["counts", {"policy_switches": visits}], "something else"),
    ({"a": lambda s: {"b": 1}, "a_b": visits}, "'a_b', which is the name"),
    ({"a": lambda s: {"b": {"c": 1}, "b_c": 2}}, "two of its arrays"),
    ([{"x": visits}, {"x": scaled_top}], "two records are named"),
    *(({name: visits}, "cannot hold the name") for name in ("a/b", "", ".", 3, "a\n")),
    ({"x": ("state", visits)}, r"shape \(6, 2\), which does not fit"),
    ({"x": (("action", "state"), visits)}, "'action' has length 6, and the MDP has 2 actions"),
    ({"x": (("state", "state"), visits)}, "different names"),
    ({"x": (("step", "y"), visits)}, "the axis 'step', which is the name"),
    ({"x": (("y", "z"), visits), "w": (("z", "y"), visits)}, "'z' of the record 'w' has length"),
    ({"x": lambda state: jnp.ones((10**6, 10**6)).sum()}, "largest array needs about"),
    ({"x": lambda state: jnp.ones(10**8)}, "needs about .* GB"),
    ("nowhere.bonus", "cannot find the record function nowhere.bonus"),
    *((name, "has no record function") for name in ("os.system", "random.setstate")),
]


@pytest.mark.parametrize("record, message", REFUSED)
def test_a_bad_record_is_refused_before_anything_runs(record, message, tmp_path, steps_taken):
    config = {"agents": [AGENT], "mdps": [RIVER], "seeds": 1000, "steps": 10**6, "record": record}
    with pytest.raises(ucb.InputError, match=message):
        ucb.sweep(config, tmp_path / "out")
    with pytest.raises(ucb.InputError, match=message):
        ucb.simulate(AGENT, RIVER, 10**6, 1000, record=record)
    assert not steps_taken and not (tmp_path / "out").exists()


def test_records_that_cannot_share_a_result_or_a_trace_are_refused(tmp_path):
    record = {"flat": lambda state: state.table.q.ravel()}
    with pytest.raises(ucb.InputError, match="has length 6, and elsewhere 12"):
        ucb.simulate(AGENT, [RIVER, corridor()], 10, record=record)
    with pytest.raises(ucb.InputError, match="record 'x' of RMax"):
        ucb.simulate([AGENT, agents.RMax(m=5)], RIVER, 10, record={"x": lambda s: s.clocks})
    with pytest.raises(ucb.InputError, match="reads a traced value"):
        jax.jit(lambda k: ucb.rollout(AGENT, RIVER, 10, record={"x": lambda s: k * s.visits}))(2)
    config = {"agents": [AGENT], "mdps": [RIVER], "seeds": 10**5, "steps": 10**6}
    with pytest.raises(ucb.InputError, match="result with its custom records needs"):
        ucb.sweep(config | {"record": {"x": lambda state: jnp.ones(10**5)}}, tmp_path)


def test_a_large_record_makes_the_blocks_smaller():
    small, large = (
        make_cell(AGENT, RIVER, Options.checked(1, record={"x": lambda s, n=n: jnp.ones(n).sum()}))
        for n in (1, 10**6)
    )
    assert large.shape.run_bytes() - small.shape.run_bytes() > 7e6
