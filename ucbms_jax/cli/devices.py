"""ucbms devices"""

import dataclasses
import itertools
import platform
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ucbms_jax import agents, mdps
from ucbms_jax._util.hardware import default_platform, local_devices, usable_cores
from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax.errors import SweepError, check_real
from ucbms_jax.results.dataset import versions
from ucbms_jax.simulation.cell import make_cell
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT, Options
from ucbms_jax.simulation.scheduler import run_cells

# One for each way of stepping: counting between triggers, planning, and updating at every step.
_AGENTS = agents.UCBMultiStage(bonus_scale=0.001), agents.RMax(m=20), agents.QLearning()
_CHECKED_RUNS, _CHECKED_STEPS = 64, 2000
_BATCH_SIZES = 64, 1024, 16384
# Rounding breaks ties between actions, and a device may round differently from the CPU.
_LEAST_EQUAL = 0.9


def execute(options: Namespace) -> None:
    seconds = check_real("--seconds", options.seconds, 0, 3600)
    libraries = (f"{name.removesuffix('_version')} {value}" for name, value in versions().items())
    print(f"{', '.join(libraries)}, {platform.system()} {platform.machine()}")
    is_alone, devices = default_platform() == "cpu", local_devices()
    print(f"JAX sees, beside {counted(usable_cores(), 'CPU core')}:")
    for device in devices:
        memory = (device.memory_stats() or {}).get("bytes_limit")
        size = f", {numeral(memory / 1e9, 3)} GB" if memory else ""
        print(f"  {_name(device)}: {device.device_kind}{size}")
    if is_alone:
        print(
            "It finds no GPU or TPU. One needs its driver, and the `cuda` or `tpu` extra (in a "
            "clone, UCBMS_EXTRA=cuda ./dev)."
        )

    bits = Options.checked(1, "batch").precision
    print(
        f"\nRuns equal to those of `walk` on the CPU, of {_CHECKED_RUNS} "
        f"({numeral(_CHECKED_STEPS)} steps on RiverSwim, {bits} bits):",
        flush=True,
    )
    equal = pd.DataFrame(
        {type(a).__name__: _equal_runs(a, bits, len(devices)) for a in _AGENTS},
        list(map(_name, devices)),
    )
    print(equal.to_string())

    print("\nUCB-MultiStage, scored, from step 0 (early steps cost more):", flush=True)
    places = {"walk": counted(usable_cores(), "core"), "batch": counted(len(devices), "device")}
    rows = []
    for runs, engine in itertools.product(_BATCH_SIZES, places):
        steps, took = _timed(engine, bits, runs, seconds)
        rate = numeral(runs * steps / took / 1e6, 3)
        rows.append((engine, places[engine], numeral(runs), numeral(steps), rate))
    columns = "engine", "on", "runs", "steps each", "million steps/s"
    print(pd.DataFrame(rows, columns=columns).to_string(index=False))
    if wrong := [*equal.index[(equal < _LEAST_EQUAL * _CHECKED_RUNS).any(axis=1)]]:
        raise SweepError(
            f"{', '.join(wrong)} gave other runs than the CPU; use walk, and report this"
        )


def _name(device: Any) -> str:
    return f"{device.platform}:{device.id}"


def _totals(agent: agents.Agent[Any], runs: int, options: Options) -> Any:
    """[runs, 3], the final mistakes, regret and reward on RiverSwim."""
    totals, cell = np.zeros((runs, 3)), make_cell(agent, mdps.river_swim(), options)
    for _, places, found in run_cells([cell], np.arange(runs), progress=False):
        columns = [found.history[name][:, -1] for name in ("mistakes", "regret", "reward")]
        totals[places] = np.column_stack(columns)
    return totals


def _equal_runs(agent: agents.Agent[Any], bits: int, devices: int) -> Iterator[int]:
    options = Options.checked(_CHECKED_STEPS, "walk", precision=bits, devices=1, snapshots=1)
    expected = _totals(agent, _CHECKED_RUNS, options)
    for device in range(devices):
        on_device = dataclasses.replace(options, engine="batch", first_device=device)
        found = _totals(agent, _CHECKED_RUNS, on_device)
        yield int(np.isclose(found, expected, 1e-4, 1e-6).all(axis=1).sum())


def _timed(engine: str, bits: int, runs: int, seconds: float) -> tuple[int, float]:
    """Lengthen the runs until they take half of `seconds`. Returns their length and the time."""

    def time_for(steps: int) -> float:
        began = time.perf_counter()
        _totals(_AGENTS[0], runs, Options.checked(steps, engine, precision=bits, snapshots=1))
        return time.perf_counter() - began

    steps, set_up = 16, min(time_for(1), time_for(1))  # neither it nor compilation is timed
    while (took := time_for(steps) - set_up) < seconds / 2 and 8 * steps < MAX_STEPS_32_BIT:
        steps *= 8 if took < seconds / 16 else 2
    return steps, took
