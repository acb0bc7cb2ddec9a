"""The compilation cache."""

import lzma
import subprocess
import warnings
import zlib

import jax
import pytest
from jax._src.compilation_cache import decompress_executable

import ucbms_jax as ucb
from tests.helpers import run_ucbms, user_environment
from ucbms_jax._util.compilation_cache import repair_damaged_entries


@pytest.mark.slow
def test_a_truncated_cache_entry_is_written_again(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    first = run_ucbms("solve hard", tmp_path, **cache)
    entries = sorted((tmp_path / "cache").glob("*-cache"))
    whole = [decompress_executable(entry.read_bytes()) for entry in entries]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    second = run_ucbms("solve hard", tmp_path, **cache)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    again = [decompress_executable(entry.read_bytes()) for entry in entries]
    assert whole and list(map(len, again)) == pytest.approx(list(map(len, whole)), rel=0.1)


@pytest.mark.slow
def test_keep_compilations_caches_for_the_next_process(tmp_path):
    code = """
import sys, ucbms_jax as ucb
if sys.argv[1] == "late":
    import jax
    jax.jit(abs)(1)
folder = ucb.keep_compilations()
import jax
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
ucb.solve(ucb.mdps.river_swim())
print(folder, "cache_misses" in events, "cache_hits" in events)
"""
    environment = user_environment(XDG_CACHE_HOME=str(tmp_path))
    environment = {k: v for k, v in environment.items() if not k.startswith("JAX_")}
    outputs = [
        subprocess.check_output(["python", "-c", code, when], env=environment, text=True).split()
        for when in ("late", "early")
    ]
    folder = str(tmp_path / "ucbms-jax")
    assert outputs == [[folder, "True", "False"], [folder, "False", "True"]]
    (tmp_path / "file").touch()
    with pytest.raises(ucb.InputError, match=r"cannot put the compilation cache in .*file"):
        ucb.keep_compilations(tmp_path / "file")


@pytest.mark.parametrize("codec", [zlib, lzma])
def test_repairing_an_entry_keeps_intact_ones_whatever_their_compression(
    codec, tmp_path, monkeypatch
):
    """lzma stands in for Zstandard, which JAX uses from Python 3.14 on."""
    monkeypatch.setattr("jax._src.compilation_cache.decompress_executable", codec.decompress)
    monkeypatch.setattr(warnings, "showwarning", lambda *_: pytest.fail("it was not repaired"))
    packed = codec.compress(b"program")
    for name, content in {"cut": packed[:9], "sound": packed, "zlib": zlib.compress(b"x")}.items():
        (tmp_path / f"jit_f-{name}-cache").write_bytes(content)
    repair_damaged_entries()
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        warnings.showwarning("Error reading persistent compilation cache entry for 'jit_f': cut")
        # Another thread was writing it, and has finished since.
        warnings.showwarning(
            "Error reading persistent compilation cache entry for 'jit_f': error: Error -5 while "
            "decompressing data: incomplete or truncated stream"
        )
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert sorted(path.name.split("-")[1] for path in tmp_path.iterdir()) == ["sound", "zlib"]
