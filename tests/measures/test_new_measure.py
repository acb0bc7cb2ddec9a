"""A measure needs its definition and a line in the table, and nothing else."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, as_on_a_device, quick_only, warned
from ucbms_jax import cli
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.running_sums import add_copies, zero_sums
from ucbms_jax.measures import MEASURES, Measure
from ucbms_jax.measures.standard import summed

STEPS, SNAPSHOTS, SEED = 5000, [7, 1234, 5000], 3


def needs_scoring(request):
    if not request.score:
        raise ucb.InputError("squared_regret needs scoring")


def add_arrivals(total, at, step, k, count):
    arrives = jnp.arange(len(total))[:, None] == step.next_state.ravel()
    return total + (arrives * count.ravel()).sum(axis=1)


NEW = (
    Measure(
        "squared_regret",
        cost_rank=9,
        in_summary=True,
        label="Squared suboptimality",
        check=needs_scoring,
        start=lambda at: zero_sums(),
        on_visits=lambda total, at, here, count: add_copies(total, here(at.losses) ** 2, count),
        read=summed,
    ),
    Measure(
        "arrivals",
        ("state",),
        int,
        start=lambda at: zero_counts(at.model.start.shape[1]),
        on_outcomes=add_arrivals,
    ),
    Measure("samples", dtype=int, observe=lambda _, at: at.absorbed().visits.sum()),
    Measure(
        "last_choice",
        ("state",),
        np.int32,
        holds_actions=True,
        at_end=True,
        observe=lambda _, at: at.agent.policy(at.state),
    ),
)
NAMES = [measure.name for measure in NEW]


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    for measure in NEW:
        monkeypatch.setitem(MEASURES, measure.name, measure)


def assert_as_in_the_trace(found):
    steps = ucb.trace(AGENT, RIVER, STEPS, SEED)
    squares = (steps["loss"] ** 2).cumsum().values[np.array(SNAPSHOTS) - 1]
    np.testing.assert_allclose(found["squared_regret"], squares, 1e-9)
    arrivals = [np.bincount(steps["next_state"][:step], minlength=6) for step in SNAPSHOTS]
    np.testing.assert_array_equal(found["arrivals"], arrivals)
    np.testing.assert_array_equal(found["samples"], SNAPSHOTS)
    assert squares[-1] > squares[0] > 0 and np.count_nonzero(arrivals[-1]) > 1


@pytest.mark.parametrize("engine", quick_only(["walk"], ["walk", "batch"]))
def test_simulate_records_it(engine):
    with as_on_a_device(engine == "batch"):
        options = {"engine": engine, "record": NAMES, "snapshots": SNAPSHOTS}
        runs = ucb.simulate(AGENT, RIVER, STEPS, [SEED], **options).sel(seed=SEED)
    assert_as_in_the_trace(runs)
    assert runs["arrivals"].dims == ("step", "state")
    np.testing.assert_array_equal(runs["last_choice"], runs["q_values"].argmax("action"))


@pytest.mark.slow
def test_rollout_records_it():
    with jax.enable_x64(True):
        run = partial(ucb.rollout, AGENT, RIVER, STEPS, record=NAMES, snapshots=SNAPSHOTS)
        assert_as_in_the_trace(jax.jit(run)(SEED).records)


@pytest.mark.slow
def test_leap_records_it():
    runs = ucb.simulate(AGENT, RIVER, 10**12, 2, engine="leap", record=[*NAMES, "visits"])
    assert (runs["arrivals"].sum("state") == runs["step"]).all()
    assert (runs["samples"] == runs["step"]).all() and runs["leaps"].all()
    assert abs(runs["arrivals"].isel(step=-1) - runs["visits"].sum("action")).max() <= 1


def test_a_sweep_stores_resumes_and_reports_it(tmp_path, steps_taken):
    config = {"agents": [AGENT], "mdps": [RIVER], "seeds": [SEED], "record": NAMES}
    ucb.sweep(config | {"steps": 1000}, tmp_path)
    runs = ucb.sweep(config | {"steps": STEPS}, tmp_path)
    assert sum(steps_taken) == STEPS
    alone = ucb.simulate(AGENT, RIVER, STEPS, [SEED], record=NAMES)
    for name in NAMES:
        np.testing.assert_array_equal(runs[name].squeeze(), alone[name].squeeze())
    assert "mean squared regret" in ucb.analysis.summary_table(runs)
    ax = ucb.plots.learning_curves(runs, "squared_regret", ucb.plots.new_axes())
    assert "Squared suboptimality" in ucb.plots.caption(ax)


def test_a_join_renumbers_its_actions():
    runs = ucb.simulate(AGENT, RIVER, STEPS, [SEED], record=NAMES)
    renamed = runs.assign_coords(action=[5, 6])
    joined = ucb.analysis.join({"first": runs, "renamed": renamed}, "mdp")
    np.testing.assert_array_equal(joined["last_choice"].sel(mdp="renamed"), runs["last_choice"] + 2)


@warned
@pytest.mark.slow
def test_tune_minimises_it():
    agent = {"name": "UCBMultiStage", "bonus_scale": [0.001, 1.0]}
    found = ucb.tune([agent], [RIVER], 10**5, measure="squared_regret", seeds=(2, 2, 2))
    best, worst = found.tried.sort_values("squared_regret").itertuples()
    assert found.table["setting"].item() == best.setting
    assert best.squared_regret < worst.squared_regret


def test_its_check_applies_everywhere_and_the_command_lists_it(capsys):
    for run in ucb.simulate, ucb.rollout:
        with pytest.raises(ucb.InputError, match="squared_regret needs scoring"):
            run(AGENT, RIVER, STEPS, score=False, record="squared_regret")
    cli.main(["list"])
    assert "last_choice" in capsys.readouterr().out
