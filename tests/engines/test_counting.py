"""Deferred updates: ties, the lookaheads of `batch`, the counting loop, and the fallbacks."""

import jax
import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, as_on_a_device, counts_first, numbers_of, slow, warned
from tests.references import baselines, multistage, values
from ucbms_jax import agents
from ucbms_jax.arrays.indexing import put
from ucbms_jax.engines import ENGINES, batch, counting, programs, streams
from ucbms_jax.engines.batch import Lookahead


@pytest.mark.parametrize("name", ["UCBMultiStage", "DelayedQ"])
def test_actions_with_equal_samples_tie_and_the_lowest_is_taken(name):
    """Rewards depend on the state alone, so every action's first batch has the same mean."""
    mdp = ucb.mdps.garnet(6, 2, 3, 0.8, seed=2)
    task = mdp.allowed.tolist(), mdp.gamma
    agent, reference = {
        "UCBMultiStage": (
            AGENT.replace(horizon=30, stage_repeats=3),
            lambda: multistage.MultiStage(*task, 30, 3, 0.001),
        ),
        "DelayedQ": (
            agents.DelayedQ(m=30, margin=0.01),
            lambda: baselines.DelayedQ(*task, 30, 0.01),
        ),
    }[name]
    ties = 0
    for seed in range(6):
        path = ucb.trace(agent, mdp, 700, seed)
        rows = values.replay(reference(), mdp, path)[1][np.arange(700), path["state"]]
        np.testing.assert_array_equal(path["action"], rows.argmax(axis=1))
        ties += ((rows[:, 0] == rows[:, 1]) & (rows[:, 0] < 4.99)).sum()
    assert ties > 0


@pytest.mark.slow
@pytest.mark.parametrize("plan", [Lookahead(128, True), Lookahead(64, False)])
def test_device_runs_do_not_depend_on_the_lookahead_or_the_snapshots(plan, monkeypatch):
    cells = [AGENT, AGENT.replace(horizon=9)], [RIVER, RIVER.with_gamma(0.8)]
    by_walk = ucb.simulate(*cells, 9001, 2, snapshots=[7, 5000])
    monkeypatch.setattr(batch, "lookahead_for", lambda *_: plan)
    monkeypatch.setitem(ENGINES, "batch", batch.Batch())  # so that it is compiled again
    with as_on_a_device():
        cut, whole = (
            ucb.simulate(*cells, 9001, 2, engine="batch", snapshots=marks).sel(step=[5000, 9001])
            for marks in (None, [5000])
        )
    xr.testing.assert_equal(cut.drop_vars("settled"), whole.drop_vars("settled"))
    np.testing.assert_array_equal(cut["mistakes"], by_walk["mistakes"][..., 1:])
    xr.testing.assert_allclose(cut, by_walk.sel(step=[5000, 9001]), rtol=1e-12)


class Arrivals(agents.DelayedQ):
    """It writes to the next state's row, so two states could write to one place at once."""

    def absorb(self, state, transition, count):
        state = super().absorb(state, transition, count)
        row = agents.get(state.sums, transition.next_state)
        return state._replace(sums=put(state.sums, row + 0 * count, transition.next_state))


def test_only_a_shared_write_means_single_steps():
    class Broken(agents.DelayedQ):
        def absorb(self, state, transition, count):
            raise ValueError("a bug in absorb")

    def can_count_first(kind):
        agent = kind(m=30).resolve(RIVER.task)
        return counting.can_count_first(agent, agent.init(RIVER.task), 6, 3)

    assert can_count_first(agents.DelayedQ) and not can_count_first(Arrivals)
    with pytest.raises(ValueError, match="a bug in absorb"):
        can_count_first(Broken)


@pytest.mark.slow
def test_an_agent_that_cannot_absorb_everywhere_at_once_takes_single_steps():
    plain, other = agents.DelayedQ(m=30), Arrivals(m=30)
    assert [counts_first(agent) for agent in (plain, other)] == [True, False]
    wanted = ucb.simulate(plain, RIVER, 3000, 2)
    with as_on_a_device():
        runs = ucb.simulate(other, RIVER, 3000, 2, engine="batch")
    xr.testing.assert_allclose(numbers_of(runs), numbers_of(wanted))


@pytest.mark.slow
def test_falling_back_from_the_native_loop_warns_and_gives_the_same_run(monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: small calls")

    wanted = ucb.simulate(AGENT, RIVER, 3000, 3)
    monkeypatch.setattr(programs.native, "as_one_function", fail)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    with pytest.warns(ucb.Notice, match="could not compile a native CPU loop .UNIMPLEMENTED"):
        fallen = ucb.simulate(AGENT, RIVER, 3000, 3, engine="batch")
    xr.testing.assert_allclose(fallen, wanted, rtol=1e-12)


def assert_walk_matches_trace(agent, mdp, steps, **options):
    """Compare `walk` with `trace`, which goes step by step and bypasses the counting loop."""
    marks = [1, 2, 3, 5, 1020, 1021, 1022, 1025, steps]
    runs = ucb.simulate(agent, mdp, steps, [3], snapshots=marks, record="visits", **options)
    path, visits = ucb.trace(agent, mdp, steps, 3, **options), np.zeros(mdp.allowed.shape, int)
    np.add.at(visits, (path["state"], path["action"]), 1)
    np.testing.assert_array_equal(runs["visits"][0], visits)
    totals = path["reward"].values.astype(float).cumsum()[np.array(marks) - 1]
    np.testing.assert_allclose(runs["reward"][0], totals, 1e-6)
    return runs


@pytest.mark.slow
@warned
@pytest.mark.parametrize("horizon", [1, 2, 7, 5000])
def test_probabilities_on_and_beside_the_edges_of_a_table(horizon):
    """Short stages put several triggers in one turn; long ones outlast the buffered words."""
    edges = [k / 256 + nudge for k in (1, 64, 127, 128) for nudge in (-1e-12, 0, 1e-12)]
    P = np.zeros((6, 2, 6))
    for (state, action), edge in zip(np.ndindex(6, 2), edges, strict=True):
        P[state, action, (state + np.arange(3) + action) % 6] = edge, 1e-12, 1 - edge - 1e-12
    mdp = ucb.MDP.from_arrays(P, np.random.default_rng(0).random((6, 2, 6)), 0.9)
    agent = AGENT.replace(horizon=horizon, stage_repeats=50)
    runs = assert_walk_matches_trace(agent, mdp, 4000)
    batched = ucb.simulate(agent, mdp, 4000, [3], engine="batch")
    assert batched["mistakes"][0, -1] == runs["mistakes"][0, -1]


@pytest.mark.slow
@warned
def test_sampling_resolves_probabilities_to_a_trillionth():
    key = streams.seed_keys([1])[:, streams.TRANSITIONS]
    draw = float(streams.word(key, np.zeros(1, int))[0]) / 2**64
    assert 0.01 < draw < 0.5  # so that it falls in the first of the two alias columns
    mdps = [
        ucb.MDP.from_arrays([[[p, 1 - p]]] * 2, [[[1, 0]]] * 2, 0.9)
        for p in (draw + 1e-12, draw - 1e-12)
    ]
    rewards = ucb.simulate(AGENT, mdps, 1, [1])["reward"]
    assert rewards.values.ravel().tolist() == [1, 0]


@warned
@pytest.mark.parametrize(
    "states, outcomes, precision",
    [
        slow(1, 1, 64),
        # A step's code takes ⌈log₂S⌉ + ⌈log₂K⌉ bits. Three, two or one fit in a turn's integer.
        *(slow(states, 4, 32) for states in (256, 257, 2**14, 2**14 + 1)),
        *(slow(states, 64, 64) for states in (2**15, 2**15 + 1)),
        # A state and the next code span 32 bits at these sizes, and more with one more state.
        *(slow(states, 64, 64) for states in (2**13, 2**13 + 1)),
        slow(2**15, 3, 64),
        (2**15 + 1000, 3, 64),
        slow(17_000, 6, 64),
    ],
)
def test_steps_are_packed_without_loss_at_every_size(states, outcomes, precision):
    mdp, agent = ucb.mdps.garnet(states, 2, outcomes), AGENT.replace(horizon=2)
    assert counts_first(agent, mdp, score=False)
    assert_walk_matches_trace(agent, mdp, 3000, precision=precision, score=False)


@warned
@pytest.mark.slow
def test_rollout_counts_each_visit_under_its_own_state_on_a_large_mdp():
    mdp, agent = ucb.mdps.garnet(40_000, 2, 3), AGENT.replace(horizon=2)
    with jax.enable_x64(True):
        run = ucb.rollout(agent, mdp, 3000, score=False, snapshots=1)
    path = ucb.trace(agent, mdp, 3000, score=False)
    assert run.reward.item() == pytest.approx(path["reward"].sum().item(), rel=1e-12)
