"""Each program compiles once, different ones compile in parallel, and the progress bar shows it."""

import threading
import time
from collections import OrderedDict

import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER
from ucbms_jax.engines import programs
from ucbms_jax.simulation import scheduler

AGENTS = [AGENT, ucb.agents.RMax(m=20)]


@pytest.fixture
def before_compiling(monkeypatch):
    """Empty the in-memory program caches, and call a function before each engine is compiled."""
    compile_ = programs._compile
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    monkeypatch.setattr(scheduler, "_begun", set())
    return lambda call: monkeypatch.setattr(
        programs, "_compile", lambda *arguments: (call(), compile_(*arguments))[1]
    )


@pytest.mark.skipif(scheduler.usable_cores() < 2, reason="one core")
@pytest.mark.parametrize("in_a_sweep", [False, True])
def test_two_shapes_compile_at_the_same_time_and_once_each(before_compiling, in_a_sweep, tmp_path):
    both, arrivals = threading.Barrier(2), []
    before_compiling(lambda: arrivals.append(both.wait(timeout=60)))
    if in_a_sweep:
        study = {"steps": 100, "seeds": 16, "epsilon": 0.01, "agents": AGENTS, "mdps": [RIVER]}
        ucb.sweep(study, tmp_path)
    else:
        ucb.simulate(AGENTS, RIVER, 100, 16, epsilon=0.01)
    assert sorted(arrivals) == [0, 1]


def test_the_progress_bar_shows_compilation(before_compiling, capsys):
    shown = []

    def until_it_is_shown():
        deadline = time.monotonic() + 30
        while "compiling" not in "".join(shown) and time.monotonic() < deadline:
            time.sleep(0.05)
            shown.append(capsys.readouterr().err)

    before_compiling(until_it_is_shown)
    ucb.simulate(AGENT, RIVER, 100, progress=True)
    assert ", compiling" in "".join(shown)


@pytest.mark.slow
def test_variables_are_in_the_order_of_the_agents_whichever_ends_first():
    def counts(agents):
        return list(ucb.simulate(agents, RIVER, 100, epsilon=0.01, record="counts"))

    first, both = counts(AGENTS[:1]), counts(AGENTS)
    assert both[: len(first)] == first and len(both) > len(first)
