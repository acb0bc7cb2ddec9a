"""Timing helpers. Each section of the benchmark returns rows of a Markdown table."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import psutil

Row = dict[str, Any]


class Timing(NamedTuple):
    seconds: float  # the median of the warm repeats
    compiling: float  # what the first call took beyond that


def race(
    repeats: int,
    clock: Callable[[], float] = time.perf_counter,
    /,
    **contestants: Callable[[], Any],
) -> dict[str, Timing]:
    """Time the candidates interleaved, so that a busy machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(1 + repeats):
        for name, run in contestants.items():
            began = clock()
            run()
            times[name].append(clock() - began)
    medians = {name: statistics.median(seconds[1:] or seconds) for name, seconds in times.items()}
    return {name: Timing(warm, max(times[name][0] - warm, 0)) for name, warm in medians.items()}


@contextmanager
def on_one_core() -> Iterator[None]:
    """Pin every thread to one core: two that share a physical core would each time slower."""

    def confine(cores: set[int]) -> None:
        for thread in psutil.Process().threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cores)

    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    confine({min(cores)})
    try:
        yield
    finally:
        confine(cores)


def in_fresh_process(code: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of some Python code, start-up included."""
    # ru_maxrss would count this process too, since a child inherits its high-water mark.
    peak = "print(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
    began = time.perf_counter()
    script = f"import ucbms_jax as ucb\n{code}\n{peak if sys.platform == 'linux' else 'print(0)'}"
    output = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", script], check=True, capture_output=True, text=True
    )
    return time.perf_counter() - began, int(output.stdout.split()[-1]) / 1e3


def print_table(rows: list[Row]) -> None:
    def shown(value: Any) -> str:
        return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)

    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[shown(row.get(name, "")) for name in columns] for row in rows]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
