"""Signals and forks."""

import signal
import sys

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT, run_python
from ucbms_jax._util.threads import deferring_signals


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it cannot fork")
def test_a_forked_process_is_told_to_spawn():
    script = """
import multiprocessing, jax, ucbms_jax as ucb
river, agent, _ = ucb.mdps.river_swim(), ucb.agents.RMax(), jax.numpy.zeros(1)
calls = (ucb.simulate, (agent, river, 10)), (ucb.solve, (river,)), (ucb.check_agent, (agent,))
with multiprocessing.get_context("fork").Pool(1) as pool:
    for call in calls:
        try:
            pool.apply_async(*call).get(60)
        except ucb.InputError as error:
            print(error)
"""
    assert run_python("-c", script).stdout.count('get_context("spawn")') == 3


def test_ctrl_c_is_not_lost_in_a_finaliser():
    class Dropped:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    reached = []
    with pytest.raises(KeyboardInterrupt), deferring_signals() as deliver:
        Dropped()
        reached.append("safe point")
        deliver()
        reached.append("beyond")
    assert reached == ["safe point"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
def test_progress_bars_leave_one_output_in_each_cell_of_a_notebook(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    source = """
import time
from ucbms_jax._util.threads import progress_bar
for label in "first", "second":
    with progress_bar(15, None, label) as bar:
        for _ in range(15):
            time.sleep(0.11)
            bar.update(1)
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for _ in "ab"])
    for cell in NotebookClient(notebook).execute().cells:
        [output] = cell.outputs
        assert output.data["text/plain"].startswith("second 100%")
