"""An engine needs its definition and a line in the table, and nothing else."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER
from ucbms_jax import agents, cli
from ucbms_jax.engines import ENGINES, Engine
from ucbms_jax.engines.base import in_turn, repeat_until
from ucbms_jax.engines.run import close_stage, rescore, take_step

STEPS, RECORDS = 4000, ["visits", "gap_regret"]


class Calls(NamedTuple):
    calls: jax.Array


def advance_plainly(env, setup, run, stop, rounds):
    def one_step(run):
        run, _ = take_step(env, setup, run._replace(extra=Calls(run.extra.calls + 1)))
        return rescore(env, setup, close_stage(env, setup, run))

    return repeat_until(one_step, run, stop, rounds)


class Plain(Engine):
    name = "plain"
    agents = agents.StagedAgent
    most_steps = 10**6
    counters = ("calls",)
    advance = staticmethod(partial(in_turn, advance_plainly))

    def start(self, states, actions):
        return Calls(jnp.zeros((), int))

    def for_auto(self, request, platform, bits, devices):
        return request.steps == STEPS and not self.why_not(request), "it is the one for this length"


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(ENGINES, "plain", Plain())


def test_simulate_chooses_it_and_gets_the_runs_of_walk():
    runs = ucb.simulate(AGENT, RIVER, STEPS, 3, record=RECORDS)
    expected = ucb.simulate(AGENT, RIVER, STEPS, 3, record=RECORDS, engine="walk")
    assert runs.attrs["engine"] == "plain" and (runs["calls"] == STEPS).all()
    for name in expected:
        np.testing.assert_allclose(runs[name], expected[name], 1e-9, 1e-9)


def test_a_sweep_stores_it_apart_and_resumes_it(tmp_path, steps_taken):
    config = {"agents": [AGENT], "mdps": [RIVER], "seeds": 3, "record": RECORDS, "engine": "plain"}
    ucb.sweep(config | {"steps": 1000}, tmp_path)
    runs = ucb.sweep(config | {"steps": STEPS}, tmp_path)
    assert sum(steps_taken) == 3 * STEPS and (runs["calls"] == STEPS).all()
    assert ucb.sweeps.run_sweep(config | {"steps": STEPS, "engine": "walk"}, tmp_path) == 3
    plan = ucb.sweeps.dry_run(config | {"steps": STEPS, "engine": "auto"})
    assert "plain, 3 seeds to run (it is the one for this length)" in plan


def test_its_limits_are_enforced_and_the_command_lists_it(capsys):
    with pytest.raises(ucb.InputError, match="the plain engine cannot run QLearning; use walk"):
        ucb.simulate(agents.QLearning(), RIVER, STEPS, engine="plain")
    with pytest.raises(
        ucb.InputError, match="only the batch or walk or leap engine can exceed 1e6"
    ):
        ucb.simulate(AGENT, RIVER, 10**7, engine="plain")
    cli.main(["list", "RMax", "QLearning"])
    assert capsys.readouterr().out.count("plain") == 1


def test_auto_prefers_the_engine_listed_last(monkeypatch):
    config = {"agents": [AGENT], "mdps": [RIVER], "seeds": 1, "steps": 10**10}
    assert ": leap, 1 seeds" in ucb.sweeps.dry_run(config)
    monkeypatch.setattr(Plain, "most_steps", 10**10)
    monkeypatch.setattr(Plain, "for_auto", lambda *_: (True, "it always asks"))
    assert ": plain, 1 seeds" in ucb.sweeps.dry_run(config)
