"""`trace`: every step of one run."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from ucbms_jax._util.hardware import require_memory
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.threads import Report, in_threads, progress_bar
from ucbms_jax.agents import Agent
from ucbms_jax.engines import DEFAULT, ENGINES
from ucbms_jax.engines.walk import BUFFER_STEPS, Trace
from ucbms_jax.errors import InputError, check_count
from ucbms_jax.mdp import MDP
from ucbms_jax.results.annotations import source_of_constants
from ucbms_jax.results.dataset import as_attributes, shared_settings
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.cell import describe, make_cell, record_of
from ucbms_jax.simulation.group import Group, WorkUnit
from ucbms_jax.simulation.options import Options
from ucbms_jax.simulation.preflight import preflight

_TRACE = Trace()


def trace(
    agent: Agent[Any],
    mdp: MDP,
    steps: int | float,
    seed: int = 0,
    *,
    engine: str = "auto",
    epsilon: float | None = None,
    score: bool = True,
    precision: Literal[32, 64] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Record every step of the run that `simulate` makes for one seed.

    Args:
        agent: One agent.
        mdp: One MDP.
        steps: The length of the run. Each step needs about 100 bytes of memory.
        seed: The run's seed.
        engine: "auto", "walk" or "batch", which all give the same run. "leap" cannot be traced.
        epsilon: The ε for counting mistakes; by default the agent's.
        score: False leaves out `loss` and `mistake`.
        precision: 32 or 64 bits, as for `simulate`.
        progress: Whether to show a progress bar; by default in a terminal or a notebook.

    Returns:
        An `xarray.Dataset` over `step`, which counts from 1. It has `state`, `action`, `reward` and
        `next_state`, using the MDP's labels. With scoring it also has `loss` (the suboptimality
        V* - V^π in that state) and `mistake`.
    """
    if not ENGINES.get(engine, DEFAULT).takes_every_step:
        raise InputError(f"the {engine} engine does not take single steps, so it cannot be traced")
    if np.ndim(epsilon):  # type: ignore[arg-type]
        raise InputError("trace scores one epsilon; compare its `loss` with others")
    stepper = DEFAULT.name if engine == "auto" else engine
    options = Options.checked(steps, stepper, epsilon=epsilon, score=score, precision=precision)
    seed = check_count("seed", seed, 0, 2**63 - 1)
    require_memory(
        100.0 * options.steps, f"a trace of {numeral(options.steps)} steps", "use simulate"
    )
    cell = make_cell(agent, mdp, options)
    warn = preflight([cell], 1)
    warn()

    def fill_buffers(group: Group, report: Report) -> list[Any]:
        with group.shape.mode.entered():
            block, buffers = Block(group), []
            for first in range(0, options.steps, BUFFER_STEPS):
                stop = np.array([min(first + BUFFER_STEPS, options.steps)])
                while block.advance(stop) < stop:
                    report(0)
                buffers.append(block.read(block.runs.extra))
                report(int(stop[0]) - first)
            return buffers

    group = Group([WorkUnit(cell, np.array([seed]))], (_TRACE,))
    with progress_bar(options.steps, progress, "trace") as bar:
        [(_, buffers)] = in_threads(fill_buffers, [group], 1, bar)
    state, action, reward, next_state, loss = (
        np.concatenate(column, axis=1)[0, : options.steps] for column in zip(*buffers, strict=True)
    )
    states, actions = map(np.array, cell.mdp.labels)
    data = {
        "state": states[state],
        "action": actions[action],
        "reward": reward.astype(float),
        "next_state": states[next_state],
    }
    if score:
        threshold = loss.dtype.type(group.setups.thresholds[0, 0])
        data |= {"loss": loss.astype(float), "mistake": loss > threshold}
    source = source_of_constants(record_of(cell))
    about = {"steps": options.steps, "seed": seed, "constants_from": source}
    return xr.Dataset(
        {name: ("step", values) for name, values in data.items()},
        {"step": np.arange(1, options.steps + 1)},
        as_attributes(shared_settings([describe(cell)]) | about),
    )
