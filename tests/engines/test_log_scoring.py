"""`score="mistakes"`: exact counts from a log, at any number of states."""

import dataclasses
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ucbms_jax as ucb
from tests.helpers import RIVER, group_of, numbers_of, slow, warned
from ucbms_jax.arrays.modes import Mode
from ucbms_jax.bellman.stack import Stack
from ucbms_jax.cli import main
from ucbms_jax.engines import log, log_scoring
from ucbms_jax.engines.log import Log
from ucbms_jax.errors import Notice
from ucbms_jax.simulation.block import LoggingBlock
from ucbms_jax.simulation.group import Group
from ucbms_jax.sweeps import Study
from ucbms_jax.sweeps.planning import group_bytes, missing_units

CONSTANTS = {"bonus_scale": 0.001, "horizon": 5, "stage_repeats": 2}
EAGER = ucb.agents.UCBMultiStage(epsilon=0.3, **CONSTANTS)
RESTLESS = ucb.agents.QLearning(epsilon=0.3, learning_rate=1.0, exploration=0.9)
LOGGED = ucb.mdps.garnet(513, 2, 3)
S, A, STEPS = 12, 3, 1500


def awkward_mdp(generator, most_outcomes, gamma):
    """With one outcome for each pair, most policies are periodic and multichain."""
    P = np.zeros((S, A, S))
    for pair in np.ndindex(S, A):
        width = S if pair == (0, 0) else generator.integers(1, most_outcomes + 1)
        P[pair][generator.choice(S, width, replace=False)] = generator.dirichlet(np.ones(width))
    return ucb.MDP.from_arrays(P, generator.integers(3, size=(S, A)) / 2, gamma, layout="SAS'"), P


@pytest.mark.parametrize("method", ["windows", slow("inverse")])
@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    most_outcomes=st.sampled_from([1, 3, S]),
    gamma=st.sampled_from([0.5, 0.9, 0.99, 0.999]),
    switches=st.sampled_from([0, 5, 100, 1000]),
)
def test_the_counts_are_those_of_dense_solves(method, seed, most_outcomes, gamma, switches):
    generator = np.random.default_rng(seed)
    mdp, P = awkward_mdp(generator, most_outcomes, gamma)
    best, visits = ucb.solve(mdp), generator.integers(S, size=STEPS)
    times = np.sort(generator.integers(1, STEPS + 1, switches))
    states, others = generator.integers(S, size=switches), generator.integers(A, size=switches)
    actions = np.where(generator.random(switches) < 0.8, best.policy[states], others)
    gaps, policy, losses = best.values[:, None] - best.q_values, best.policy.copy(), np.zeros(STEPS)
    for k, (first, end) in enumerate(zip([0, *times], [*times, STEPS], strict=True)):
        pairs = np.arange(S), policy
        losses[first:end] = np.linalg.solve(np.eye(S) - gamma * P[pairs], gaps[pairs])[
            visits[first:end]
        ]
        policy[states[k : k + 1]] = actions[k : k + 1]
    # One ε ties with a step's suboptimality, and one is below it by more than float32 resolves.
    tie, near = np.sort(losses)[[9 * STEPS // 10, 3 * STEPS // 4]].clip(1e-4)
    thresholds = np.array([tie, 1e-5, near - 1e-10 / (1 - gamma)]) + 1e-12 / (1 - gamma)
    wanted = (visits[:, None] == np.arange(S)).T.astype(int) @ (losses[:, None] > thresholds)

    with Mode().on_host():
        logged = log.Log(
            jnp.zeros((), int),
            jnp.asarray(best.policy, jnp.int32),
            jnp.asarray(np.pad(visits, (0, 4)), jnp.int32),
            jnp.asarray(np.resize(np.stack([times, states, actions], 1), (1001, 3)), jnp.int32),
            jnp.int32(switches),
        )
    with mock.patch.object(log_scoring, "_INVERSION_SECONDS", -1 if method == "inverse" else 1):
        scorer = log_scoring.LogScorer(Stack([mdp]))
        for _ in range(2):  # nothing of one log is left for the next
            found = scorer.mistakes_by_state(0, thresholds, logged, STEPS)
            np.testing.assert_array_equal(found, wanted)


@pytest.mark.slow
@warned
@pytest.mark.parametrize(
    "agent, mdp, steps, precision",
    [
        (EAGER, LOGGED, 30_000, 64),
        (RESTLESS, LOGGED, 10_000, 32),
        (ucb.agents.DelayedQ(m=2, margin=0.05), ucb.mdps.gridworld(23, 23), 10_000, 64),
    ],
)
def test_each_seed_keeps_its_run_and_its_counts(agent, mdp, steps, precision):
    asked = {"epsilon": [1.5, 0.01, 0.8], "record": ["mistakes_by_state", "counts"]}
    asked |= {"snapshots": 4, "precision": precision}
    assert group_of(agent, mdp, steps, score="mistakes", **asked).engine.logs
    dense, logged = (
        ucb.simulate(agent, mdp, steps, 3, score=score, **asked) for score in (True, "mistakes")
    )
    xr.testing.assert_identical(numbers_of(logged), numbers_of(dense).drop_vars("regret"))
    assert (dense["policy_switches"][:, -1] > 2).all() and dense["mistakes"].any()


@pytest.mark.slow
@warned
def test_cells_that_share_a_block_have_their_own_mdp_and_epsilon():
    agents, mdps = [EAGER, EAGER.replace(epsilon=1.5)], [LOGGED, ucb.mdps.garnet(513, 2, 3, seed=1)]
    dense, logged = (
        ucb.simulate(agents, mdps, 10_000, score=score, snapshots=2)["mistakes"].values
        for score in (True, "mistakes")
    )
    assert logged.tolist() == dense.tolist() and len(np.unique(logged[..., -1])) > 2


@pytest.mark.slow
def test_a_small_mdp_is_scored_by_the_inverse_without_regret():
    assert not group_of(EAGER, ucb.mdps.garnet(512, 2, 3), 10, score="mistakes").engine.logs
    agent = EAGER.replace(epsilon=0.01)
    whole, counted = (ucb.simulate(agent, RIVER, 1000, score=one) for one in (True, "mistakes"))
    xr.testing.assert_identical(numbers_of(counted), numbers_of(whole).drop_vars("regret"))


@pytest.mark.slow
def test_a_rollout_of_mistakes_alone_continues_as_one():
    agent = EAGER.replace(epsilon=0.01)
    first = ucb.rollout(agent, RIVER, 500, score="mistakes")
    second = ucb.rollout(agent, RIVER, 500, start=first)
    assert second.regret is None
    assert second.mistakes[-1] == ucb.simulate(agent, RIVER, 1000)["mistakes"][0, -1]
    with pytest.raises(ucb.InputError, match="score must be as it was"):
        ucb.rollout(agent, RIVER, 500, start=first, score=True)


@pytest.mark.slow
def test_sampled_steps_above_4096_states_match_sparse_solves():
    mdp, steps, epsilons = ucb.mdps.garnet(4097, 2, 3), 200_000, [1.0, 1.5, 2.0]
    times = np.arange(20_000, steps, 15_000)
    marks = [*times, *times + 1]
    with pytest.warns(Notice) as caught:
        runs = ucb.simulate(EAGER, mdp, steps, epsilon=epsilons, record="policy", snapshots=marks)
    assert "regret is left out above 4,096 states" in " ".join(str(one.message) for one in caught)
    assert "regret" not in runs
    visited = ucb.trace(EAGER, mdp, steps, score=False)["state"]
    best, own, wanted = ucb.solve(mdp).values, np.arange(4097), []
    for time in times:
        pairs = own, runs["policy"].sel(seed=0, step=time).values
        entries = mdp.probabilities[pairs].ravel(), (own.repeat(3), mdp.successors[pairs].ravel())
        chain, values = sparse.csr_array(entries, (4097, 4097)), 0 * best
        for _ in range(300):
            values = mdp.mean_rewards[pairs] + 0.9 * (chain @ values)
        wanted.append((best - values)[visited.sel(step=time + 1).item()] > epsilons)
    counts = runs["mistakes"].sel(seed=0).transpose("step", ...)
    found = counts.sel(step=times + 1).values - counts.sel(step=times).values
    assert found.tolist() == np.array(wanted).tolist() and len({*map(tuple, wanted)}) > 1


@pytest.mark.slow
@pytest.mark.parametrize("agent, is_full_of_steps", [(EAGER, True), (RESTLESS, False)])
def test_a_call_ends_when_its_log_is_full(agent, is_full_of_steps):
    group = group_of(agent, LOGGED, 10**8, score="mistakes")
    with group.shape.mode.entered():
        block, stops = LoggingBlock(group), np.array([10**8])
        runs, logged = block._program_for(stops)(*block.arguments(stops, 10**7))
    step, count = int(runs.step[0]), int(logged.switch_count)
    assert step == log.MOST_STEPS if is_full_of_steps else count == log.MOST_SWITCHES + 1
    policy = np.array(logged.policy)
    for _, state, action in np.asarray(logged.switches)[:count].tolist():
        policy[state] = action
    assert policy.tolist() == runs.state.table.policy[0].tolist()
    assert logged.visits[step - 1] == runs.last_position[0]


@pytest.mark.slow
@warned
def test_until_settled_stops_where_the_inverse_does():
    """All runs end up among six states, where they make their last mistakes."""
    successors = np.where(
        np.arange(513)[:, None, None] < 6, LOGGED.successors % 6, LOGGED.successors
    )
    agent, mdp = EAGER, dataclasses.replace(LOGGED, successors=successors)
    asked = {"record": ["mistakes_by_state", "counts"], "epsilon": [1.5, 0.01, 0.8]}
    dense, logged = (
        ucb.simulate(agent, mdp, 10**7, 3, until="settled", score=score, **asked)
        for score in (True, "mistakes")
    )
    xr.testing.assert_identical(numbers_of(logged), numbers_of(dense).drop_vars("regret"))
    assert (logged["stopped_at"] < 10**7).any() and logged["mistakes"].any()


@pytest.mark.slow
@warned
def test_sweeps_tuning_and_the_command_line(tmp_path):
    entry, mdps = {"name": "UCBMultiStage", **CONSTANTS}, [LOGGED]
    study = {"agents": [entry], "mdps": mdps, "epsilon": 0.3, "seeds": 2, "score": "mistakes"}
    ucb.sweep(study | {"steps": 10_000}, tmp_path / "sweep")
    with mock.patch.object(
        LoggingBlock, "_add", autospec=True, side_effect=LoggingBlock._add
    ) as add:
        swept = ucb.sweep(study | {"steps": 12_500}, tmp_path / "sweep")
    assert sum(call.args[2].sum() for call in add.call_args_list) <= 2 * 2500  # it was resumed
    wanted = ucb.simulate(EAGER, LOGGED, 12_500, 2, score="mistakes")["mistakes"]
    assert swept["mistakes"].squeeze().values.tolist() == wanted.values.tolist()
    main(["report", str(tmp_path / "sweep")])

    ranges = [entry | {"bonus_scale": [0.001, 1.0]}]
    tuned = ucb.tune(ranges, mdps, 2000, epsilon=0.3, seeds=(1, 1, 2), score="mistakes")
    assert "regret" not in tuned.runs and tuned.table["mistakes"].item() > 0
    with pytest.raises(ucb.InputError, match="regret is left out"):
        ucb.tune(ranges, mdps, 2000, measure="regret", score="mistakes")

    spec = ",".join(f"{key}={value}" for key, value in CONSTANTS.items())
    line = f"run garnet:states=513,actions=2,branching=3 --agent UCBMultiStage:{spec} --seeds 2"
    main(
        [
            *line.split(),
            *["--steps", "12500", "--epsilon", "0.3", "--score", "mistakes", "--out"],
            str(tmp_path),
        ]
    )
    saved = ucb.open_results(tmp_path / "runs.nc")
    assert "regret" not in saved and saved["mistakes"].values.tolist() == wanted.values.tolist()


@pytest.mark.parametrize(
    "call, options, culprit",
    [
        (ucb.simulate, {"engine": "leap"}, "the leap engine"),
        (ucb.simulate, {"engine": "batch", "score": "mistakes"}, "the batch engine"),
        (ucb.simulate, {"record": "mistakes_by_cause"}, "mistakes_by_cause"),
        (ucb.trace, {}, "trace"),
        (ucb.rollout, {"score": "mistakes"}, "rollout"),
    ],
)
def test_what_needs_the_inverse_keeps_its_limit_and_names_the_option(call, options, culprit):
    with pytest.raises(ucb.InputError, match=f'{culprit}.*4,096 states.*score="mistakes"'):
        call(EAGER, ucb.mdps.river_swim(states=4097), 10, **options)


def test_another_word_is_no_score():
    with pytest.raises(ucb.InputError, match='true or false, or "mistakes", got'):
        ucb.simulate(EAGER, RIVER, 10, score="regret")


@pytest.mark.slow
def test_a_large_gridworld_warns_early_that_it_is_slow():
    agent = ucb.agents.UCBMultiStage(bonus_scale=0.003, horizon=16, stage_repeats=64)
    with pytest.raises(Notice, match=r"is slow: by step [\d,.]+(e6)? .* µs a step"):
        ucb.simulate(agent, ucb.mdps.gridworld(150, 150, 0.99), 10**8, score="mistakes")


def test_a_dry_run_counts_the_memory_of_the_log():
    study = dict(steps=10, seeds=1, gamma=0.9, agents=["UCBMultiStage"], score="mistakes")
    units, _ = missing_units(
        Study.load(study | {"mdps": [{"name": "garnet", "states": 600}]}), None
    )
    assert group_bytes(Group(units)) > sum(table.nbytes for table in Log.empty(600))
