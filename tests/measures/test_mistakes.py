"""`mistakes_by_state` and `mistakes_by_cause`, against a replay that solves every step afresh."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ucbms_jax as ucb
from tests.helpers import (
    AGENT,
    RIVER,
    as_on_a_device,
    corridor,
    irregular_mdp,
    noisy_mdp,
    run_ucbms,
    slow,
    warned,
)
from tests.references.values import best_values, mistakes_by_place
from tests.simulation.test_custom_agents import Learner
from ucbms_jax import agents, cli
from ucbms_jax.agents.base import first_state
from ucbms_jax.engines import streams

BOTH = ["mistakes_by_state", "mistakes_by_cause"]
EAGER = agents.UCBMultiStage(epsilon=0.01, bonus_scale=0.001, horizon=3)
QUICK_LEARNERS = {"bonus_scale": 0.01, "m": 5, "groups": 3}
pytestmark = warned


def assert_as_replayed(agent, mdp, steps=400, tolerance=1e-9, precision=64, **options):
    options |= {"epsilon": [0.01, 0.3], "snapshots": range(1, steps), "precision": precision}
    runs = ucb.simulate(agent, mdp, steps, record=[*BOTH, "policy"], **options).isel(seed=0)
    path = ucb.trace(agent, mdp, steps, precision=precision)
    with jax.enable_x64(True):
        key = streams.as_jax_key(jax.numpy.asarray(streams.seed_keys([0])[0, streams.AGENT]))
        agent = agent.on_scale(0).resolve(mdp.task)
        policies = [agent.policy(first_state(agent, mdp.task, key)), *runs["policy"].values[:-1]]
    optimal = best_values(mdp) if mdp.num_states < 7 else ucb.solve(mdp).values
    for epsilon in options["epsilon"]:
        replayed = mistakes_by_place(mdp, optimal, path, np.array(policies), epsilon)
        for name, expected in zip(BOTH, replayed, strict=True):
            np.testing.assert_allclose(runs[name].sel(epsilon=epsilon), expected, *[tolerance] * 2)
    assert_they_add_up(runs, tolerance)
    return runs


def assert_they_add_up(runs, tolerance=1e-12):
    by_state, by_cause = runs[BOTH[0]].sum("state"), runs[BOTH[1]].sum(["state", "action"])
    np.testing.assert_allclose(by_cause, runs["mistakes"], tolerance)
    if by_state.dtype.kind == "i":
        assert by_state.values.tolist() == runs["mistakes"].values.tolist()
    np.testing.assert_allclose(by_state, runs["mistakes"], tolerance)
    assert runs[BOTH[1]].min() >= 0


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.9, 0.99]))
def test_any_small_mdp_is_as_replayed(seed, gamma):
    assert_as_replayed(EAGER, irregular_mdp(seed, gamma), 150)


@pytest.mark.parametrize(
    "agent, on_a_device",
    [(agents.QLearning(), False), slow(EAGER, True), slow(agents.QLearning(), True)],
)
def test_each_kind_of_loop_is_as_replayed(agent, on_a_device):
    with as_on_a_device(on_a_device):
        runs = assert_as_replayed(agent, noisy_mdp(), engine="batch")
    assert (runs[BOTH[1]].isel(epsilon=0, step=-1) > 1).sum() > 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*agents.CATALOGUE.values(), Learner], ids=lambda k: k.__name__)
def test_every_agent_is_as_replayed(kind):
    agent = kind(**{key: v for key, v in QUICK_LEARNERS.items() if key in kind().parameters()})
    assert assert_as_replayed(agent, irregular_mdp())["mistakes"].max() > 0


@pytest.mark.slow
@pytest.mark.parametrize("states", [127, 130])
def test_a_plain_and_a_tiled_inverse_are_as_replayed(states):
    assert_as_replayed(agents.OptimisticQ(), ucb.mdps.garnet(states, gamma=0.99), 700, 1e-7)


@pytest.mark.slow
def test_32_bits_are_as_replayed_and_add_up_past_2_to_the_24():
    assert_as_replayed(EAGER, irregular_mdp(), tolerance=1e-4, precision=32)
    runs = ucb.simulate(AGENT.replace(bonus_scale=0.1), RIVER, 1e8, record=BOTH, precision=32)
    assert runs["mistakes"].max() > 2**25
    assert_they_add_up(runs, 1e-6)


@pytest.mark.slow
def test_leap_divides_a_deterministic_run_as_walk_does():
    lock, agent = ucb.mdps.combination_lock(4), AGENT.replace(bonus_scale=0.03)
    leapt, walked = (
        ucb.simulate(agent, lock, 10**8, record=BOTH, engine=engine) for engine in ("leap", "walk")
    )
    assert leapt["leapt_steps"] > 10**7 and (walked[BOTH[1]].isel(step=-1) > 1000).sum() > 2
    for name in BOTH:
        np.testing.assert_allclose(leapt[name], walked[name], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [10**18, 10**24])
def test_the_one_suboptimal_action_causes_every_mistake_of_a_long_run(steps):
    runs = ucb.simulate(agents.UCBMultiStage(epsilon=0.05), corridor(), steps, 2, record=BOTH)
    assert_they_add_up(runs)
    last = runs.isel(step=-1)
    assert (last[BOTH[1]] > 0).sum() == (last[BOTH[1]].sel(state=0, action=0) > 1e9).sum() == 2
    assert (last[BOTH[0]].sel(state=0) < 0.1 * last["mistakes"]).all()


@pytest.mark.slow
def test_actions_that_tie_cause_nothing():
    grid = ucb.mdps.gridworld(3, 3)
    optimal = ucb.solve(grid)
    ties = optimal.values[:, None] - optimal.q_values < 1e-12
    causes = ucb.simulate(EAGER, grid, 10**4, 4, record=BOTH)[BOTH[1]].isel(step=-1).max("seed")
    assert ties.sum() > 9 and ((causes > 0) == ~ties).all()


@pytest.mark.slow
def test_a_stopped_run_keeps_its_parts_and_a_sweep_resumes_them(tmp_path):
    mdp = corridor()
    config = {"agents": [AGENT], "mdps": [mdp], "seeds": 4, "record": BOTH, "until": "settled"}
    ucb.sweep(config | {"steps": 12_500}, tmp_path)
    runs = ucb.sweep(config | {"steps": 10**7}, tmp_path)
    assert (runs["stopped_at"] < 10**7).any()
    assert_they_add_up(runs)
    alone = ucb.simulate(AGENT, mdp, 10**7, 4, record=BOTH, until="settled")
    for name in BOTH:
        np.testing.assert_array_equal(runs[name].squeeze(), alone[name].squeeze())
        assert ucb.analysis.summarize(alone[name])["mean"].notnull().all()


def test_unscored_runs_are_refused():
    for name, run in zip(BOTH, (ucb.simulate, ucb.rollout), strict=True):
        with pytest.raises(ucb.InputError, match=f"{name} divides the mistakes"):
            run(AGENT, RIVER, 10, score=False, record=name)


def test_a_run_that_records_neither_carries_neither():
    def sizes(**options):
        found = jax.eval_shape(partial(ucb.rollout, AGENT, RIVER, 10, **options))
        return {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(found)}

    assert not any("_by_" in name for name in sizes())
    assert any("undivided" in name for name in sizes(record=BOTH))


@pytest.mark.slow
def test_the_table_names_the_chief_cause_by_its_ids_with_its_gap_and_visits():
    mdp = corridor(state_ids=["fork", "good", "bad"], action_ids=["left", "right"])
    both = {"slow": AGENT, "quick": AGENT.replace(bonus_scale=1e-4)}
    runs = ucb.simulate(both, [mdp, RIVER], 10**4, 3, record=[*BOTH, "visits"])
    own, optimal = runs.isel(mdp=0), ucb.solve(mdp)
    table = ucb.analysis.cause_table(own, mdp)
    assert table[["cell", "state", "action"]].values.tolist() == [
        [name, "fork", "left"] for name in both
    ]
    np.testing.assert_allclose(table["mean mistakes"], own["mistakes"].isel(step=-1).mean("seed"))
    np.testing.assert_allclose(table["fraction"], 1)
    np.testing.assert_allclose(table["action gap"], optimal.values[0] - optimal.q_values[0, 0])
    visits = own["visits"].sel(state="fork", action="left").mean("seed")
    np.testing.assert_allclose(table["mean visits"], visits)

    river = ucb.analysis.cause_table(runs.isel(mdp=1, agent=0).sel(step=[100]), RIVER, most=2)
    assert "mean visits" not in river and river["mean mistakes"].is_monotonic_decreasing
    assert len(river) == 2 and (river["action"] == 0).all()
    for wrong in RIVER, mdp.with_gamma(0.5):
        with pytest.raises(ucb.InputError, match="were not made on"):
            ucb.analysis.cause_table(own, wrong)
    with pytest.raises(ucb.InputError, match="select one mdp"):
        ucb.analysis.cause_table(runs, mdp)


@pytest.mark.slow
def test_the_command_prints_the_chief_causes(capsys):
    cli.main(["run", "--record", "mistakes_by_cause", "--steps", "50", "--seeds", "1"])
    lines = capsys.readouterr().out.partition("most mistakes:\n")[2].splitlines()
    assert lines[0].split() == [
        "state",
        "action",
        "mean",
        "mistakes",
        "fraction",
        "action",
        "gap",
        "mean",
        "visits",
    ]
    optimal, (state, action, *_, gap, visits) = ucb.solve(RIVER), lines[1].split()
    assert (state, action) == ("0", "0") and 47 < float(visits) < 50
    assert float(gap) == pytest.approx(optimal.values[0] - optimal.q_values[0, 0], rel=0.01)


@pytest.mark.slow
def test_the_command_draws_each_agent_and_takes_a_function_beside_a_family(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import ucbms_jax as ucb\n"
        "def top(agent, state): return agent.q_values(state).max(axis=1)\n"
        "def river(gamma): return ucb.mdps.river_swim(gamma, states=4)\n"
    )
    line = "run --agent RMax:m=5 QLearning --record mistakes_by_cause mine.top mine.river"
    done = run_ucbms(f"{line} --steps 1000 --seeds 2 --out out", tmp_path)
    assert done.returncode == 0 and "(QLearning)" in done.stdout, done.stderr
    assert (tmp_path / "out/runs.mistakes_by_cause.png").exists()
    runs = ucb.open_results(tmp_path / "out/runs.nc")
    np.testing.assert_allclose(runs["top"].isel(step=-1), runs["q_values"].max("action"))
    assert runs.sizes["state"] == 4
