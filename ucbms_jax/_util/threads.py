"""Threads, signals and forks, and one progress bar for the work of all threads."""

import gc
import os
import shutil
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

from ucbms_jax.errors import InputError

Job = TypeVar("Job")
Result = TypeVar("Result")
Report = Callable[[float], None]
"""Called by a worker with the work done since its last call. It raises `Cancelled` to stop it."""
_forked_with_jax = False


class Cancelled(BaseException):
    pass


@contextmanager
def deferring_signals() -> Iterator[Callable[[], None]]:
    """Defer Ctrl-C and SIGTERM until the yielded function is called, or a second signal arrives.

    Raised at an arbitrary point, their exception can be lost in a finaliser or leave a lock held.
    """
    handlers: dict[int, Any] = {}
    held: list[int] = []

    def hold(number: int, frame: Any) -> None:
        held.append(number)
        if len(held) > 1:
            deliver()

    def deliver() -> None:
        if held:
            number, held[:] = held[0], []
            handlers[number](number, None)

    if threading.current_thread() is threading.main_thread():
        for number in signal.SIGINT, signal.SIGTERM:
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, hold)
    try:
        yield deliver
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, handler)
    deliver()


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause garbage collection: creating thousands of objects would cause scans of JAX's heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


_compilations: list[None] = []  # one entry per compilation in progress


@contextmanager
def compiling() -> Iterator[None]:
    """Mark a compilation as in progress, so that progress bars show it."""
    _compilations.append(None)
    try:
        yield
    finally:
        _compilations.pop()


def is_compiling() -> bool:
    return bool(_compilations)


_outer_bar: ContextVar[Any] = ContextVar("outer bar", default=None)


@contextmanager
def one_bar_for_all(total: float, show: bool | None, label: str) -> Iterator[None]:
    """Show one progress bar for all the simulations in this context, instead of one each."""
    with progress_bar(total, show, label) as bar:
        token = _outer_bar.set(bar)
        try:
            yield
        finally:
            _outer_bar.reset(token)


class _CellOutput:
    """A file for tqdm that updates one output of a notebook's cell, for all its progress bars.

    A notebook would store each write to stderr as another output.
    """

    encoding = "utf-8"

    def __init__(self) -> None:
        self._id, self._is_shown = uuid.uuid4().hex, False

    @staticmethod
    def of_this_cell() -> "_CellOutput | None":
        shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
        if not hasattr(shell, "kernel"):
            return None
        return _output_of(shell.parent_header.get("header", {}).get("msg_id"))  # type: ignore[union-attr]

    def write(self, text: str) -> None:
        if line := text.replace("\x1b[A", "").strip():  # tqdm moves up after a nested bar
            options = {"display_id": self._id, "update": self._is_shown, "raw": True}
            marked = {"progress_bar": True}
            sys.modules["IPython"].display.display({"text/plain": line}, metadata=marked, **options)
            self._is_shown = True


_output_of = lru_cache(1)(lambda execution: _CellOutput())


def progress_bar(total: float, show: bool | None, label: str) -> Any:
    """A bar that appears after a second; by default only in a terminal or a notebook."""
    from tqdm import tqdm  # here, as importing the package imports this module

    if (outer := _outer_bar.get()) is not None:
        return nullcontext(outer)
    cell = _CellOutput.of_this_cell()
    if show is None:
        show = cell is not None or (sys.stderr is not None and sys.stderr.isatty())
    screen = shutil.get_terminal_size()
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left{postfix}"
    return tqdm(
        total=total,
        desc=label,
        disable=not show,
        delay=1,
        file=cell,
        leave=cell is not None,
        bar_format=layout,
        smoothing=0.05,
        miniters=0,
        ncols=min(screen.columns - 1, 80),  # tqdm shows nothing on a terminal that gives no size
        nrows=screen.lines,
    )


def for_another_thread(work: Callable[..., Result]) -> Callable[..., Result]:
    """`work`, under this thread's `jax.default_device`, which other threads would not see."""
    import jax  # here, as importing the package imports this module

    device = jax.default_device.value

    def there(*arguments: Any) -> Result:
        with jax.default_device(device):
            return work(*arguments)

    return there


def in_threads(
    work: Callable[[Job, Report], Result],
    jobs: Iterable[Job],
    workers: int,
    bar: Any,
    grace: float = 0,
) -> Generator[tuple[Job, Result], None, None]:
    """Yield each job with its result as it finishes.

    The calling thread only waits, so it sees Ctrl-C at once even during a compilation. The workers
    stop at their next report, and get `grace` seconds to save their work.
    """
    cancelled, counting, fresh = threading.Event(), threading.Lock(), [0.0]

    def report(amount: float) -> None:
        if cancelled.is_set():
            raise Cancelled
        with counting:
            fresh[0] += amount

    pool, queue = ThreadPoolExecutor(workers), iter(jobs)
    running: dict[Future[Result], Job] = {}
    try:
        while True:
            for job in islice(queue, 2 * workers - len(running)):
                running[pool.submit(for_another_thread(work), job, report)] = job
            if not running:
                return
            with deferring_signals():
                done, _ = wait(running, timeout=0.1, return_when=FIRST_COMPLETED)
            with counting:
                amount, fresh[0] = fresh[0], 0.0
            bar.set_postfix_str("compiling" if is_compiling() else "", refresh=False)
            bar.update(min(amount, bar.total - bar.n))
            for future in done:
                yield running.pop(future), future.result()
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)
        wait([future for future in running if not future.cancelled()], timeout=grace)


def _after_fork() -> None:
    global _forked_with_jax
    # Asking JAX itself would start it, or wait for a lock that no thread is left to release.
    _forked_with_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def check_not_forked() -> None:
    """JAX's threads do not survive a fork, so a forked process that used it would hang."""
    if _forked_with_jax:
        raise InputError(
            "this process was forked after JAX had started, and would hang; start it with "
            'multiprocessing.get_context("spawn"), or pass all the seeds to one call'
        )
