"""Running work units on Dask. Only the client uses the folder, so workers need no shared disk."""

import dataclasses
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ucbms_jax._util.hardware import Hardware, pinned_device
from ucbms_jax._util.threads import deferring_signals
from ucbms_jax.errors import InputError, SweepError, check_count, notify
from ucbms_jax.results.dataset import versions
from ucbms_jax.results.records import Arrays
from ucbms_jax.simulation.group import Group
from ucbms_jax.sweeps import dask_worker
from ucbms_jax.sweeps.dask_worker import PickledCell
from ucbms_jax.sweeps.planning import GRACE_SECONDS, ResultWriter

_QUIET_SECONDS = 3.0  # how long to wait for a worker before warning
_LOGGERS = ("distributed", "distributed.client", "tornado.application", "asyncio")
_GRAPH_WARNING = "distributed.admin.large-graph-warning-threshold"
Variables = tuple[tuple[str, str], ...]


@contextmanager
def connect(scheduler: str | None, workers: int | None, use_devices: bool) -> Iterator["Cluster"]:
    """Connect to a running `scheduler`, or start a local cluster of `workers` workers."""
    try:
        import dask
        from distributed import Client
    except ImportError:
        raise InputError("Dask is not installed; install the `dask` extra") from None
    if scheduler is not None and workers is not None:
        raise InputError("give a scheduler's address or a local cluster's size, not both")
    with ExitStack() as stack:
        # Dask would log a traceback for each failure that is reported here in one line.
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        # Each task must carry its MDP, so silence Dask's warning about large graphs.
        stack.enter_context(dask.config.set({_GRAPH_WARNING: 2**62}))
        count, check_alive = 1, None
        if scheduler is None:
            count = check_count("local_cluster", workers, 1, 1024)
            environments = worker_environments(count, Hardware.here(), use_devices)
            scheduler, check_alive = stack.enter_context(running(environments))
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        stack.callback(_close, client)
        yield Cluster(client, scheduler, count, check_alive)


def _close(client: Any) -> None:
    with suppress(OSError):  # the scheduler may be gone
        client.close(timeout=2)


@dataclasses.dataclass
class Cluster:
    client: Any
    address: str
    expected: int  # the number of worker threads to wait for
    check_alive: Callable[[], None] | None  # for a local cluster
    sweep_id: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    _empty_since: float | None = None
    _versions_seen: set[str] = dataclasses.field(default_factory=set)
    _heard: set[tuple[bool, str]] = dataclasses.field(default_factory=set)  # workers' warnings

    def survey(self) -> list[Hardware]:
        """Wait for workers, check their installed versions, and return each one's hardware."""
        while self._threads() < self.expected:
            time.sleep(0.1)
        with self._connected():
            kinds, threads = [], self.client.nthreads()
        for address, answer in self._on_every_worker(dask_worker.survey).items():
            outcome, value = self._decode_reply(answer, f"the Dask worker at {address}")
            if outcome == "failed":
                raise InputError(f"the Dask worker at {address} cannot work: {value}")
            kinds.append(value[0]._replace(cores=threads.get(address, 1)))
            self._compare_versions(value[1])
        return kinds or [Hardware("cpu", 1, 0)]  # if they have all just left

    def run(self, groups: Sequence[Group], writer: ResultWriter, bar: Any) -> None:
        """Store each unit's result or failure. Dask reruns a task whose worker dies."""
        seconds, waiting = writer.study.checkpoint_seconds, deque(groups)
        running: dict[Any, tuple[Group, float]] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(group: Group, checkpoint: Arrays | None, progress: float) -> None:
            units = [(PickledCell.of(unit.cell), unit.seeds) for unit in group.units]
            work = units, [engine.name for engine in group.engines], checkpoint, seconds
            call = dask_worker.sealed(dask_worker.run_to_checkpoint, self.sweep_id, *work)
            with self._connected():
                future = self.client.submit(pickle.loads, call, key=f"ucbms-{uuid.uuid4().hex}")
            running[future] = group, progress
            future.add_done_callback(finished.put)

        def collect(go_on: bool) -> None:
            try:
                future = finished.get(timeout=0.2)
            except queue.Empty:
                bar.update(0)
                return
            group, before = running.pop(future)
            with self._connected():
                answer = future.exception() if future.status == "error" else future.result()
            outcome, part = self._decode_reply(answer, "a Dask worker")
            if outcome == "failed":
                waiting.extend(writer.fail(group, part))
                return
            self._compare_versions(part.made_by)
            bar.update(min(part.progress - before, bar.total - bar.n))
            for found in filter(None, (part.checkpoint, part.records)):
                writer.write(group, part.made_by, found)
            if go_on and part.records is None:
                submit(group, part.checkpoint, part.progress)

        try:
            with deferring_signals() as deliver_signals:
                while True:
                    # Workers may join at any time; a short queue keeps checkpoints out of memory.
                    room = 2 * max(self._threads(), 1) - len(running)
                    for _ in range(min(room, len(waiting))):
                        group = waiting.popleft()
                        submit(group, writer.resume(group), 0.0)
                    if not running:
                        return
                    collect(go_on=True)
                    deliver_signals()
        except (KeyboardInterrupt, SystemExit):
            deadline = time.monotonic() + GRACE_SECONDS
            with suppress(SweepError, InputError):
                self._on_every_worker(dask_worker.interrupt, self.sweep_id)
                while running and self._threads() and time.monotonic() < deadline:
                    collect(go_on=False)
            raise

    def _threads(self) -> int:
        """The number of tasks that can run at once. Warn if it stays 0 for a few seconds."""
        if self.check_alive is not None:
            self.check_alive()
        with self._connected():
            threads = int(sum(self.client.nthreads().values()))
        now = time.monotonic()
        self._empty_since = None if threads else self._empty_since or now
        if not self.check_alive and now - (self._empty_since or now) > _QUIET_SECONDS:
            notify(f"no workers have joined; waiting for one, as from: dask worker {self.address}")
            self._empty_since = float("inf")
        return threads

    def _on_every_worker(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        call = dask_worker.sealed(function, *arguments)
        with self._connected():
            answers = self.client.run(pickle.loads, call, on_error="return")
        # An OSError is from a worker that has just left.
        return {address: a for address, a in answers.items() if not isinstance(a, OSError)}

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            if self.client.status != "running":
                raise ConnectionError
            yield
        except Exception as error:
            # A client that has lost its scheduler fails in other ways too.
            is_open = self.client.status == "running" and self.client.scheduler is not None
            if is_open and not isinstance(error, OSError | CancelledError):
                raise
            raise SweepError(
                f"lost the Dask scheduler at {self.address}; finished work is stored, and the same "
                "command resumes it"
            ) from error

    def _decode_reply(self, answer: bytes | BaseException, sender: str) -> tuple[str, Any]:
        """Decode a reply as ("done", value) or ("failed", reason), and re-issue its warnings.

        Raise `InputError` if the worker has a different version of this package, or cannot load it.
        """
        if isinstance(answer, ImportError | AttributeError):
            found = f"cannot load it ({answer})"
        elif isinstance(answer, BaseException):
            return "failed", f"{type(answer).__name__}: {answer}"
        else:
            outcome, value, *heard = pickle.loads(answer)
            for is_notice, text in (warning for warning in heard if warning not in self._heard):
                self._heard.add((is_notice, text))
                if is_notice:
                    notify(text)
                else:
                    warnings.warn(f"on {sender}: {text}", stacklevel=1)
            if outcome != "other release":
                return outcome, value
            found = f"has version {value}"
        raise InputError(
            f"this is ucbms-jax {dask_worker.release()}, and {sender} {found}; install the same "
            "version on every worker"
        )

    def _compare_versions(self, theirs: dict[str, str]) -> None:
        for name, local in versions().items():
            difference = f"{name.replace('_', ' ')} {theirs[name]}"
            if theirs[name] != local and difference not in self._versions_seen:
                self._versions_seen.add(difference)
                notify(
                    f"a Dask worker has {difference}, and this process {local}; its runs may "
                    "differ by rounding, and the result records the versions that were used"
                )


def worker_environments(count: int, hardware: Hardware, use_devices: bool) -> list[Variables]:
    """Environment variables for each local worker, which give it its own devices."""
    if hardware.platform == "cpu" or not use_devices:
        return [(("JAX_PLATFORMS", "cpu"),)] * count
    if hardware.platform != "gpu":
        raise InputError("one process holds this machine's TPU; run the sweep without a cluster")
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = listed.split(",") if listed else list(map(str, range(hardware.devices)))
    if (device := pinned_device()) is not None:
        names = [names[device.local_hardware_id]]
    if count > (available := min(len(names), hardware.devices)):
        raise InputError(
            f"{count} local workers would share {available} GPU(s); ask for at most that "
            "many, or set JAX_PLATFORMS=cpu"
        )
    subsets = (",".join(names[first::count]) for first in range(count))
    # The client's script may use a GPU too, so workers must not preallocate most of it.
    return [
        (("CUDA_VISIBLE_DEVICES", subset), ("XLA_PYTHON_CLIENT_PREALLOCATE", "false"))
        for subset in subsets
    ]


@contextmanager
def running(environments: list[Variables]) -> Iterator[tuple[str, Callable[[], None]]]:
    """Start a cluster on loopback. Yield its address, and a check that its workers are alive.

    Workers are started as commands. With `multiprocessing` they would import the user's script
    again, which would then need a `__main__` guard.
    """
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
        # By default Dask would limit each worker to 1/cores of the memory.
        command += ["--nthreads=1", "--memory-limit=0", f"--local-directory={folder}"]
        search_path = {"PYTHONPATH": os.pathsep.join(_search_path()), "PYTHONSAFEPATH": "1"}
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


def _search_path() -> list[str]:
    """The client's `sys.path`, reordered so that the standard library and this package win.

    The client may have imported them before a folder that shadows them (say, with a queue.py) was
    added to its path.
    """
    standard = [sysconfig.get_path("stdlib"), sysconfig.get_config_var("DESTSHARED")]
    places, home = list(map(os.path.abspath, sys.path)), str(Path(__file__).parents[2])
    others = [place for place in places if Path(place, "ucbms_jax").is_dir() and place != home]
    last = {os.getcwd(), *others} - {home}
    return [*filter(None, standard), *sorted(dict.fromkeys([*places, home]), key=last.__contains__)]


def _end(process: "subprocess.Popen[bytes]") -> None:
    """Kill the workers. They hold no unsaved work, and a clean stop would wait for compilation."""
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    process.wait()
