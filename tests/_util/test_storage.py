"""Atomic file replacement."""

import os
import threading

import pytest

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER
from ucbms_jax._util.storage import LEDGER, sparing, write_sparing
from ucbms_jax.cli import main


def test_saving_through_a_link_keeps_the_link(tmp_path, capsys):
    (tmp_path / "far").mkdir()
    runs = ucb.simulate(AGENT, RIVER, 10)
    savers = {
        "a.nc": lambda path: ucb.save_results(runs, path),
        "b.nc": lambda path: main(["run", "--steps", "10", "--seeds", "1", "--out", str(path)]),
        "c.csv": lambda path: ucb.analysis.to_csv(runs, path),
        "d.npz": RIVER.save,
    }
    for name, save in savers.items():
        (target := tmp_path / "far" / name).write_text("old")
        (link := tmp_path / name).symlink_to(target)
        save(link)
        assert link.readlink() == target and target.stat().st_size > 100


def test_saving_to_a_pipe_keeps_the_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    (writer := threading.Thread(target=RIVER.save, args=[pipe])).start()
    assert len(pipe.read_text().splitlines()) == 1 + len(RIVER.transitions().states)
    writer.join()
    assert pipe.is_fifo()


def test_results_open_without_a_lock_on_their_file(runs, tmp_path):
    """Where `flock` fails, HDF5 cannot open a path. It fails too while another holds the lock."""
    fcntl = pytest.importorskip("fcntl")
    ucb.save_results(runs, path := tmp_path / "runs.nc")
    with path.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert ucb.open_results(path)["mistakes"].equals(runs["mistakes"])


def test_a_file_of_unknown_origin_stays_if_the_write_fails_or_changes_nothing(tmp_path):
    (path := tmp_path / "summary.tex").write_text("from an earlier release")
    with pytest.raises(OSError), sparing(path):
        raise OSError
    assert os.listdir(tmp_path) == ["summary.tex"]
    write_sparing(path, "from an earlier release")
    write_sparing(path, "new")
    assert sorted(os.listdir(tmp_path)) == [LEDGER, "summary.tex"] and path.read_text() == "new"
