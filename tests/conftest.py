import gc
import os
import shutil
import signal
import tempfile

import pytest
from hypothesis import settings

# Test processes and their children share compilations. This must precede the import of JAX.
_CACHE = None
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="ucbms-tests-")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["MPLBACKEND"] = "agg"

# Tracing makes many small objects, and the default would search a large heap for cycles too often.
gc.set_threshold(100_000, 20, 100)
# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--kills", type=int, default=2, help="SIGKILLs of each engine's sweep")
    parser.addoption("--thorough", action="store_true", help="run the slow tier as well")


def pytest_configure(config):
    if not (config.option.thorough or config.option.markexpr):
        config.option.markexpr = "not slow and not cuda"


def pytest_unconfigure():
    if _CACHE:
        shutil.rmtree(_CACHE, ignore_errors=True)


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation, whether or not the disk cache has it."""
    import jax

    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def steps_taken(monkeypatch):
    """A list that grows by the steps of each call to an engine."""
    from ucbms_jax.simulation.block import Block

    taken, advance = [], Block.advance

    def counted(block, stops):
        before = block.read(block.runs.step)
        after = advance(block, stops)
        taken.append(int((after - before).sum()))
        return after

    monkeypatch.setattr(Block, "advance", counted)
    return taken


@pytest.fixture(scope="session")
def runs():
    """A result over three discounts, whose label is not safe in HTML, LaTeX or CSV."""
    import ucbms_jax as ucb
    from tests.helpers import AGENT, NASTY

    mdps = [ucb.mdps.river_swim(gamma) for gamma in (0.85, 0.9, 0.95)]
    runs = ucb.simulate({NASTY: AGENT}, mdps, 10**5, 5)
    return runs.assign(settled=runs["settled"] | (runs["gamma"] < 0.92))
