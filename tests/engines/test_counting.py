"""Counts first: ties, the three ways to look ahead, and agents that cannot count."""

import jax
import numpy as np
import pytest
import xarray as xr

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, as_on_a_device, counts_first, numbers_of
from tests.references import baselines, multistage, values
from ucbms_jax import agents
from ucbms_jax.arrays.indexing import put
from ucbms_jax.engines import batch, programs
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
def test_a_device_makes_the_same_runs_whatever_it_looks_ahead_and_wherever_it_stops(
    plan, monkeypatch
):
    cells = [AGENT, AGENT.replace(horizon=9)], [RIVER, RIVER.with_gamma(0.8)]
    walked = ucb.simulate(*cells, 9001, 2, snapshots=[7, 5000])
    monkeypatch.setattr(batch, "lookahead_for", lambda *_: plan)
    fresh = programs.Engine(*[lambda *arguments: batch.advance(*arguments)] * 3)
    monkeypatch.setitem(programs.ENGINES, "batch", fresh)
    with as_on_a_device():
        cut, whole = (
            ucb.simulate(*cells, 9001, 2, engine="batch", snapshots=marks).sel(step=[5000, 9001])
            for marks in (None, [5000])
        )
    xr.testing.assert_equal(cut.drop_vars("settled"), whole.drop_vars("settled"))
    np.testing.assert_array_equal(cut["mistakes"], walked["mistakes"][..., 1:])
    xr.testing.assert_allclose(cut, walked.sel(step=[5000, 9001]), rtol=1e-12)


class Arrivals(agents.DelayedQ):
    """It writes to the next state's row, so two states could write to one place at once."""

    def absorb(self, state, transition, count):
        state = super().absorb(state, transition, count)
        row = agents.get(state.sums, transition.next_state)
        return state._replace(sums=put(state.sums, row + 0 * count, transition.next_state))


@pytest.mark.slow
def test_an_agent_that_cannot_absorb_everywhere_at_once_takes_single_steps():
    plain, other = agents.DelayedQ(m=30), Arrivals(m=30)
    assert [counts_first(agent) for agent in (plain, other)] == [True, False]
    wanted = ucb.simulate(plain, RIVER, 3000, 2)
    with as_on_a_device():
        runs = ucb.simulate(other, RIVER, 3000, 2, engine="batch")
    xr.testing.assert_allclose(numbers_of(runs), numbers_of(wanted))


@pytest.mark.slow
def test_falling_back_from_the_native_loop_gives_a_notice_and_the_same_run(monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: small calls")

    wanted = ucb.simulate(AGENT, RIVER, 3000, 3)
    monkeypatch.setattr(programs.native, "as_one_function", refuse)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    with pytest.warns(ucb.Notice, match="could not compile a native CPU loop .UNIMPLEMENTED"):
        slow = ucb.simulate(AGENT, RIVER, 3000, 3, engine="batch")
    xr.testing.assert_allclose(slow, wanted, rtol=1e-12)
