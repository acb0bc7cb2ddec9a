"""A Dask cluster on loopback.

Workers are started as commands. Spawned ones would import the user's script again, and so need a
`__main__` guard in it.
"""

import os
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ucbms_jax.devices import Hardware
from ucbms_jax.errors import InputError, SweepError

Environment = tuple[tuple[str, str], ...]


def worker_environments(count: int, hardware: Hardware, use_devices: bool) -> list[Environment]:
    """The variables that give each worker devices of its own."""
    if hardware.platform == "cpu" or not use_devices:
        return [(("JAX_PLATFORMS", "cpu"),)] * count
    if hardware.platform != "gpu":
        raise InputError("one process holds this machine's TPU; run the sweep without a cluster")
    if count > hardware.devices:
        raise InputError(
            f"{count} local workers would share {hardware.devices} GPU(s); ask for at most that "
            "many, or set JAX_PLATFORMS=cpu"
        )
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = listed.split(",") if listed else list(map(str, range(hardware.devices)))
    shares = (",".join(names[first::count]) for first in range(count))
    # The client has its own hold on a GPU, so no worker may claim most of one at the start.
    return [
        (("CUDA_VISIBLE_DEVICES", share), ("XLA_PYTHON_CLIENT_PREALLOCATE", "false"))
        for share in shares
    ]


@contextmanager
def running(environments: list[Environment]) -> Iterator[tuple[str, Callable[[], None]]]:
    """Yield the scheduler's address, and a function that raises if the workers have died."""
    from distributed import LocalCluster

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        log = stack.enter_context((folder / "log").open("wb"))
        scheduler = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=False,
        )
        address = stack.enter_context(scheduler).scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-dashboard"]
        command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--death-timeout=60"]
        # Dask's default would give each worker one core's share of the memory.
        command += ["--nthreads=1", "--memory-limit=0", f"--local-directory={folder}"]
        search_path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        processes = []
        for environment, count in Counter(environments).items():
            process = subprocess.Popen(
                [*command, f"--nworkers={count}"],
                env=os.environ | search_path | dict(environment),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C must leave them time to send their checkpoints
            )
            stack.callback(_end, process)
            processes.append(process)

        def check_alive() -> None:
            if any(process.poll() is not None for process in processes):
                last = (folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
                raise SweepError(f"the local Dask workers have stopped: {last}")

        yield address, check_alive


def _end(process: "subprocess.Popen[bytes]") -> None:
    """Workers hold nothing that is not stored, and a polite stop would wait for a compilation."""
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    process.wait()
