"""ucbms devices"""

import itertools
import platform
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ucbms_jax import agents, mdps
from ucbms_jax._util.hardware import default_platform, host_device, usable_cores
from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax._util.threads import in_threads, progress_bar
from ucbms_jax.errors import SweepError, check_real
from ucbms_jax.results.dataset import versions
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.cell import Cell, make_cell
from ucbms_jax.simulation.group import Group
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT, Options
from ucbms_jax.simulation.runner import run_block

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
    is_alone, devices = default_platform() == "cpu", jax.local_devices()
    print(f"JAX sees, beside {counted(usable_cores(), 'CPU core')}:")
    for device in devices:
        memory = (device.memory_stats() or {}).get("bytes_limit")
        size = f", {numeral(memory / 1e9, 3)} GB" if memory else ""
        print(f"  {_name(device)}: {device.device_kind}{size}")
    if is_alone:
        print("It finds no GPU or TPU. For one, install the `cuda` or `tpu` extra.")

    mdp, run = mdps.river_swim(), Options.checked(_CHECKED_STEPS, "batch", snapshots=1)
    print(
        f"\nRuns equal to those of `walk` on the CPU, of {_CHECKED_RUNS} "
        f"({numeral(_CHECKED_STEPS)} steps on RiverSwim, {run.precision} bits):",
        flush=True,
    )
    equal = pd.DataFrame(
        {type(a).__name__: _equal_runs(make_cell(a, mdp, run), devices) for a in _AGENTS},
        list(map(_name, devices)),
    )
    print(equal.to_string())

    print("\nUCB-MultiStage, scored, from step 0 (early steps cost more):", flush=True)
    cell = make_cell(_AGENTS[0], mdp, Options.checked(MAX_STEPS_32_BIT, "batch"))
    places = {"walk": counted(usable_cores(), "core"), "batch": counted(len(devices), "device")}
    rows = [
        (
            engine,
            places[engine],
            *map(numeral, (runs, steps)),
            numeral(runs * steps / took / 1e6, 3),
        )
        for runs, engine in itertools.product(_BATCH_SIZES, places)
        for steps, took in [_timed(cell, engine, runs, seconds)]
    ]
    columns = "engine", "on", "runs", "steps each", "million steps/s"
    print(pd.DataFrame(rows, columns=columns).to_string(index=False))
    if wrong := [*equal.index[(equal < _LEAST_EQUAL * _CHECKED_RUNS).any(axis=1)]]:
        raise SweepError(
            f"{', '.join(wrong)} gave other runs than the CPU; use walk, and report this"
        )


def _name(device: Any) -> str:
    return f"{device.platform}:{device.id}"


def _equal_runs(cell: Cell, devices: Sequence[Any]) -> Iterator[int]:
    def totals(engine: str, device: Any) -> Any:
        group, seeds = Group([cell], _CHECKED_RUNS, engine, _CHECKED_RUNS), np.arange(_CHECKED_RUNS)
        group.devices, group.capacity = [device], max(group.capacity, _CHECKED_RUNS)
        history = run_block(group, 0 * seeds, seeds, lambda _: None).history
        return np.column_stack([history[name][:, -1] for name in ("mistakes", "regret", "reward")])

    expected = totals("walk", host_device())
    for device in devices:
        yield int(np.isclose(totals("batch", device), expected, 1e-4, 1e-6).all(axis=1).sum())


def _timed(cell: Cell, engine: str, runs: int, seconds: float) -> tuple[int, float]:
    """Double the runs' length until `seconds` have passed. Returns that length and the time."""
    group, seeds = Group([cell], runs, engine), np.arange(runs)

    def advance(block: Block, _: Any) -> None:
        with group.scope():
            while (block.advance(stop + 0 * block.cell_indices) < stop).any():
                pass

    with group.scope():
        cuts = group.blocks(0 * seeds, group.workers)
        blocks = [Block(group, 0 * seeds[cut], seeds[cut]) for cut in cuts]
        blocks[0].advance(0 * blocks[0].cell_indices)  # compilation is not timed
    stop, began = 8, time.perf_counter()
    with progress_bar(0, False, "") as bar:
        while (stop == 8 or time.perf_counter() - began < seconds) and 2 * stop < MAX_STEPS_32_BIT:
            stop *= 2
            list(in_threads(advance, blocks, group.workers, bar))
    return stop, time.perf_counter() - began
