"""Both sides of each size at which an engine or the scorer changes its form.

The truth is a replay of `trace` through the plain-Python agent, scored by dense solves. The packed
steps of `walk` are in test_counting.py, and the solvers' sizes in test_solver.py.
"""

import numpy as np
import pytest
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, as_on_a_device, counts_first, warned
from tests.references import baselines, multistage, values
from ucbms_jax.engines.batch import Lookahead, lookahead_for
from ucbms_jax.engines.walk import BUFFER_STEPS

pytestmark = warned
GAMMA, STEPS = 0.7, 1500
EAGER = AGENT.replace(horizon=2, stage_repeats=1)


def garnet(states, outcomes):
    return ucb.mdps.garnet(states, 2, outcomes, GAMMA)


def reference_for(agent, mdp):
    task = mdp.allowed.tolist(), mdp.gamma
    if isinstance(agent, ucb.agents.DelayedQ):
        return baselines.DelayedQ(*task, agent.m, agent.margin)
    return multistage.MultiStage(*task, agent.horizon, agent.stage_repeats, agent.bonus_scale)


def replayed_losses(reference, mdp, path):
    P, R = mdp.to_arrays()
    R, states, optimal = (P * R).sum(axis=-1), np.arange(len(P)), np.zeros(len(P))
    for _ in range(150):
        optimal = (R + mdp.gamma * P @ optimal).max(axis=1)
    losses, policy = [], None
    for s, a, r, s2 in values.steps_of(path):
        if policy != (policy := list(reference.policy())):
            matrix = np.eye(len(P)) - mdp.gamma * P[states, policy]
            loss = optimal - np.linalg.solve(matrix, R[states, policy])
        assert a == policy[s] and P[s, a, s2] > 0
        losses.append(loss[s])
        reference.update(s, a, r, s2)
    return np.array(losses)


def assert_matches_the_replay(agent, mdp, engine, seeds=1, score=True, steps=STEPS):
    with as_on_a_device(engine == "batch"):
        options = {"engine": engine, "score": score, "snapshots": 1, "record": "visits"}
        run = ucb.simulate(agent, mdp, steps, seeds, **options).isel(seed=-1, step=-1)
    path = ucb.trace(agent, mdp, steps, seeds - 1, score=False)
    reference, visits = reference_for(agent, mdp), np.zeros(mdp.allowed.shape)
    if score:
        losses = replayed_losses(reference, mdp, path)
        assert len(np.unique(losses.round(9))) > 20
        assert run["mistakes"] == (losses > agent.epsilon).sum()
        assert run["regret"].item() == pytest.approx(losses.sum(), rel=1e-9)
    for step in () if score else values.steps_of(path):
        reference.update(*step)
    np.add.at(visits, (path["state"], path["action"]), 1)
    np.testing.assert_array_equal(run["visits"], visits)
    np.testing.assert_allclose(run["q_values"], reference.Q, rtol=1e-9)
    assert run["reward"].item() == pytest.approx(path["reward"].sum().item(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "states, outcomes",
    [
        # The inverse is in tiles of 32 columns from 128 states on, up to 8 outcomes.
        *((states, 3) for states in (127, 128)),
        (129, 8),
        (129, 9),
        # Loops over up to 4 outcomes are unrolled.
        *((12, outcomes) for outcomes in (4, 5)),
    ],
)
def test_the_forms_of_the_score(states, outcomes):
    assert_matches_the_replay(EAGER, garnet(states, outcomes), "walk")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["walk", "batch"])
@pytest.mark.parametrize(
    "is_local, states, outcomes, counts",
    [(True, 70, 64, True), (True, 70, 65, False), (False, 64, 16, True), (False, 41, 25, False)],
)
def test_steps_are_counted_up_to_64_outcomes_or_1024_counts(
    is_local, states, outcomes, counts, engine
):
    agent = EAGER if is_local else ucb.agents.DelayedQ(m=3, margin=0.01)
    mdp = garnet(states, outcomes)
    assert counts_first(agent, mdp) == counts
    assert_matches_the_replay(agent, mdp, engine)


@pytest.mark.slow
@pytest.mark.parametrize(
    "states, outcomes, seeds, lookahead",
    [
        # A device rewrites a table of up to 256 entries whole: the inverse at 16 states, Q at 128.
        (16, 4, 1024, Lookahead(256, True)),
        (17, 5, 1024, Lookahead(128, True)),
        (128, 2, 1, Lookahead(256, True)),
        (129, 2, 1, Lookahead(256, True)),
        # Composed maps hold states in 8, 16 or 32 bits.
        (255, 2, 1, Lookahead(256, True)),
        (257, 2, 1, Lookahead(256, True)),
        (2**16 - 1, 2, 1, Lookahead(128, True)),
        (2**16 + 4000, 2, 1, Lookahead(128, True)),
        (2**14, 2, 64, Lookahead(128, True)),
        (2**14 + 1, 2, 64, Lookahead(64, False)),
    ],
)
def test_the_forms_of_the_device_program(states, outcomes, seeds, lookahead):
    assert lookahead_for(states, seeds) == lookahead
    steps = STEPS if states < 300 and seeds == 1 else 200
    mdp = garnet(states, outcomes)
    assert_matches_the_replay(EAGER, mdp, "batch", seeds, score=states < 300, steps=steps)


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", [128, 129, 256, 257])
def test_an_outcome_keeps_its_index_past_8_bits(outcomes):
    """One state, whose outcome k has the reward k/K."""
    odds = np.arange(outcomes) + 100.0
    P, R = (odds / odds.sum()).reshape(1, 1, 1, -1), np.arange(outcomes) / outcomes
    mdp, steps = ucb.MDP.from_arrays(P, R, GAMMA), 30_000
    drawn = np.rint(ucb.trace(EAGER, mdp, steps, score=False)["reward"] * outcomes).astype(int)
    assert stats.chisquare(np.bincount(drawn), steps * P.ravel()).pvalue > 1e-3
    runs = ucb.simulate(EAGER, mdp, steps, score=False, record="average_regret")
    wanted = steps * (P.ravel() @ R) - drawn.sum().item() / outcomes
    assert runs["average_regret"][0, -1].item() == pytest.approx(wanted, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("states", [63, 64, 127, 128])
def test_leap_holds_sets_of_states_in_one_word_or_several(states):
    """A deterministic ring, on which `leap` must give the very run of `walk`."""
    P = np.stack([np.roll(np.eye(states), shift, axis=1) for shift in (1, 2)], axis=1)
    ring = ucb.MDP.from_arrays(P, np.random.default_rng(0).random((states, 2)), GAMMA)
    agent = AGENT.replace(horizon=5, stage_repeats=0, bonus_scale=1)
    by_walk, by_leap = (
        ucb.simulate(agent, ring, 3 * 10**7, engine=engine, record="visits")
        for engine in ("walk", "leap")
    )
    assert by_leap["leapt_steps"] > 10**7
    for name in "mistakes", "regret", "visits", "q_values":
        np.testing.assert_allclose(by_leap[name], by_walk[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("agents, seeds", [(64, 1), (65, 1), (1, 512), (1, 513)])
def test_the_last_run_of_full_and_overflowing_blocks(agents, seeds, monkeypatch):
    """Distinct runs start 64 at a time, and a block holds 512."""
    monkeypatch.setattr("ucbms_jax.simulation.group.usable_cores", lambda: 1)
    each = [AGENT.replace(horizon=2 + index) for index in range(agents)]
    last = ucb.simulate(each, RIVER, 30_000, seeds).isel(agent=-1, seed=-1, step=-1)
    path = ucb.trace(each[-1], RIVER, 30_000, seeds - 1)
    assert last["regret"].item() == pytest.approx(path["loss"].sum().item(), rel=1e-9)


@pytest.mark.parametrize("steps", [BUFFER_STEPS, BUFFER_STEPS + 1])
def test_a_trace_fills_one_buffer_or_more(steps):
    path, runs = ucb.trace(AGENT, RIVER, steps), ucb.simulate(AGENT, RIVER, steps)
    np.testing.assert_array_equal(path["state"][1:], path["next_state"][:-1].values)
    assert (len(path["step"]), path["mistake"].sum()) == (steps, runs["mistakes"][0, -1])
