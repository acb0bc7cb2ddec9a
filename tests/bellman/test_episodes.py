"""Absorbing starts, and restarts that change the task."""

import io
import warnings

import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import warned
from ucbms_jax.cli import main

TABLE = "state,action,next_state,probability,reward\n0,0,-1,1,0.1\n0,1,1,1,0\n1,0,-1,1,1\n"


def warnings_of(mdp):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ucb.simulate(ucb.agents.RMax(m=5, epsilon=0.001), mdp, 100, 1)
    return " | ".join(str(warning.message) for warning in caught)


@warned
@pytest.mark.parametrize("terminal", ["absorb", "restart"])
def test_the_warning_names_an_absorbing_start_state(terminal):
    stuck = warnings_of(ucb.MDP.load(io.StringIO(TABLE), 0.9, terminal=terminal))
    assert "starts in state -1" in stuck and "start=" in stuck and "restart" not in stuck
    moving = ucb.MDP.load(io.StringIO(TABLE), 0.9, terminal=terminal, start=0)
    assert "starts in" not in warnings_of(moving)


def quick_or_slow(quick):
    """An episode has reward `quick` after one step, or 1 after two."""
    P, R = np.zeros((3, 2, 3)), np.array([[quick, 0], [1, 1], [0, 0]])
    P[0, 0, 2] = P[0, 1, 1] = P[1:, :, 2] = 1
    return ucb.MDP.from_arrays(P, R, 0.5).with_terminal("restart")


def test_a_restart_gets_a_warning_exactly_when_it_changes_the_optimal_policy():
    # With restarts the actions have values quick/(1-γ²) and γ/(1-γ³); without, quick and γ.
    assert "restart" not in warnings_of(quick_or_slow(0.4))
    assert "restart" not in warnings_of(quick_or_slow(0.6))
    message = warnings_of(quick_or_slow(0.48))
    assert "differ in 1 state, such as 0" in message
    assert f"up to {0.48 / 0.75 - 0.5 / 0.875:.2g} suboptimal" in message
    assert "restart" not in warnings_of(quick_or_slow(0.48).with_gamma(0.1))


def test_solve_warns_about_restarts_in_frozen_lake(capsys):
    main(["solve", "FrozenLake-v1", "--gamma", "0.99", "--terminal", "restart"])
    assert "has changed the optimal actions" in capsys.readouterr().err
