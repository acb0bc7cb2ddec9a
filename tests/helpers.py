import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import ucbms_jax as ucb
from ucbms_jax.simulation.cell import make_cell
from ucbms_jax.simulation.group import Group, WorkUnit
from ucbms_jax.simulation.options import Options

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests/data"
SOURCES = sorted(ROOT.glob("ucbms_jax/**/*.py"))
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
# Most of a test's time is compiling, so use these where any agent or MDP would do.
AGENT = ucb.agents.UCBMultiStage(epsilon=0.01, bonus_scale=0.001)
RIVER = ucb.mdps.river_swim()
NASTY = '=<script>_$x^{&%}$"'
ALL_RECORDS = ("pseudo_regret", "optimism", "counts", "visits", "policy", "q_history", "gap_regret")

explores = pytest.mark.filterwarnings("ignore::ucbms_jax.errors.OffPolicyNotice")
warned = pytest.mark.filterwarnings("ignore::ucbms_jax.errors.Notice")


def slow(*values):
    """A case of a test that belongs to the slow tier."""
    return pytest.param(*values, marks=pytest.mark.slow)


def irregular_mdp(seed=0, gamma=0.8):
    """Four states, rewards that depend on s', and unavailable actions. No two actions tie."""
    generator = np.random.default_rng(seed)
    P, R = generator.dirichlet(np.ones(4) * 0.7, (4, 3)), generator.random((4, 3, 4))
    allowed = [[0, 1, 1], [1, 1, 1], [1, 0, 1], [1, 1, 0]]
    return ucb.MDP.from_arrays(P, R, gamma=gamma, start=[0.5, 0.5, 0, 0], allowed=allowed)


def numbers_of(runs):
    """Without the coordinates that describe its settings."""
    return runs.reset_coords(drop=True)


def as_on_a_device(wanted=True):
    """In this context `batch` runs the very program that an accelerator gets."""
    return mock.patch.dict(os.environ, UCBMS_XLA_HINTS="0" if wanted else "1")


def cpu_devices(count):
    """The variables that give a process so many CPU devices, and no others."""
    return {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}


def run_python(*arguments, timeout=240, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done


def late_learner(gamma=0.8):
    """One mistake on the first step, and then none until the second arm is first tried."""
    P = np.zeros((2, 2, 2))
    P[:, :, 1] = 1
    return ucb.MDP.from_arrays(P, [[0, 1], [0.5, 0]], gamma, layout="SAS'")


def user_environment(**changes):
    """The variables of a user's shell in which the package is installed."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | {"PATH": path} | changes


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def noisy_mdp(seed=0, gamma=0.8):
    """`irregular_mdp`'s shape, with two or three rewards for each of two next states."""
    generator = np.random.default_rng(seed)
    P, R = (
        generator.dirichlet(np.ones(12), (4, 3)).reshape(4, 3, 4, 3),
        generator.random((4, 3, 4, 3)),
    )
    for s, a in np.ndindex(4, 3):
        P[s, a, generator.choice(4, 2, replace=False)] = P[s, a, generator.integers(4), 0] = 0
    P /= P.sum(axis=(2, 3), keepdims=True)
    return ucb.MDP.from_arrays(P, R, gamma, [0.5, 0.5, 0, 0], allowed=irregular_mdp().allowed)


def run_ucbms(line, folder, **environment):
    return subprocess.run(
        ["ucbms", *line.split()],
        cwd=folder,
        env=user_environment(**environment),
        capture_output=True,
        text=True,
        timeout=200,
    )


def quick_only(quick, cases):
    """Every case, of which those in `quick` belong to the quick tier."""
    return [case if case in quick else slow(case) for case in cases]


def group_of(agent, mdp, steps, seeds=(0,), **options):
    cell = make_cell(agent, mdp, Options.checked(steps, **options))
    return Group([WorkUnit(cell, np.array(seeds))])


def counts_first(agent, mdp=RIVER, **options):
    return group_of(agent, mdp, 1, **options).shape.counts_first


def corridor(gamma=0.9, epsilon=0.05, **labels):
    """Action 0 in state 0 is the only suboptimal one, but runs wait in states 1 and 2."""
    P = np.zeros((3, 2, 3))
    for action, good in enumerate([0.5, 0.5 + 8 * epsilon * (1 - gamma)]):
        P[0, action] = 0, good, 1 - good
    P[1, 0], P[2, 0] = (1 - gamma, gamma, 0), (1 - gamma, 0, gamma)
    return ucb.MDP.from_arrays(P, [0, 1, 0], gamma, allowed=[[1, 1], [1, 0], [1, 0]], **labels)
