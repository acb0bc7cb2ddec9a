"""`simulate` records many runs at snapshots, and `trace` records every step of one."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from ucbms_jax._util.hardware import require_memory
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.threads import Report, collector_paused, in_threads, progress_bar
from ucbms_jax.agents import Agent
from ucbms_jax.engines import DEFAULT, ENGINES
from ucbms_jax.engines.walk import BUFFER_STEPS, Trace
from ucbms_jax.errors import InputError, check_count, notify
from ucbms_jax.mdp import MDP
from ucbms_jax.measures.custom import Record
from ucbms_jax.request import Scoring
from ucbms_jax.results.annotations import source_of_constants
from ucbms_jax.results.dataset import Assembler, as_attributes, shared_settings
from ucbms_jax.results.naming import members_of, name_agents, name_mdps
from ucbms_jax.results.records import as_steps
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.cell import (
    by_shape,
    custom_axes,
    describe,
    make_cell,
    make_cells,
    record_of,
)
from ucbms_jax.simulation.finality import RULE
from ucbms_jax.simulation.group import Group, WorkUnit
from ucbms_jax.simulation.options import Options, checked_seeds
from ucbms_jax.simulation.preflight import differ_in_epsilon, no_learning_notice, preflight
from ucbms_jax.simulation.scheduler import run_cells

_TRACE = Trace()


def simulate(
    agent: Agent[Any] | Sequence[Agent[Any]] | Mapping[str, Agent[Any]],
    mdp: MDP | Sequence[MDP] | Mapping[str, MDP],
    steps: int | float,
    seeds: int | Sequence[int] = 1,
    *,
    engine: str = "auto",
    epsilon: float | Sequence[float] | None = None,
    record: Record = (),
    score: Scoring = True,
    until: Literal["settled"] | None = None,
    snapshots: int | Iterable[int] | None = None,
    precision: Literal[32, 64] | None = None,
    devices: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run agents on MDPs over many seeds, and score every step exactly.

    >>> from ucbms_jax import agents, mdps
    >>> agent = agents.UCBMultiStage(epsilon=0.01, bonus_scale=0.001)
    >>> runs = simulate(agent, mdps.river_swim(gamma=0.9), steps=10**5, seeds=8)
    >>> runs["mistakes"].isel(step=-1).shape
    (8,)

    Args:
        agent: One agent. A list, or a dict by name, adds the dimension `agent`.
        mdp: One MDP. A list, dict or stack adds the dimension `mdp`.
        steps: The length of each run, up to 10^36. Past 10^18, counts are floats.
        seeds: A count n, for seeds 0 to n - 1, or a list.
        engine: "auto" uses `leap` for long runs of a staged agent, and otherwise `walk`. For a
            long job with an accelerator, it times `walk` and `batch`, and uses the faster.
        epsilon: The ε for counting mistakes; by default the agent's. A list adds a dimension.
        record: Any of "mistakes_by_state", "mistakes_by_cause", "suboptimality", "gap_regret",
            "average_regret", "pseudo_regret", "optimism", "counts", "visits", "policy" and
            "q_history"; and any JAX function `f(state)` or `f(agent, state)`, which is read at
            each snapshot. Write `{"name": f}` to name it, and `{"name": (dims, f)}` to name its
            axes too.
        score: True counts mistakes and regret, in O(S²) memory; above 4,096 states it leaves out
            regret. "mistakes" counts only those, exactly, and is faster on large MDPs. False
            leaves out both.
        until: "settled" stops each run once it has settled or is certified.
        snapshots: Steps to record, or a number of log-spaced ones; by default ten per decade.
        precision: 32 for devices with slow or no float64; by default 64, or 32 on a TPU where
            that suffices.
        devices: How many local devices the batch engine uses; by default all, or only the one
            that `jax_default_device` names.
        progress: Whether to show a progress bar; by default in a terminal or a notebook.

    Returns:
        An `xarray.Dataset`. `mistakes`, `regret` and `reward` are running totals over `seed` and
        `step`. For each seed it also has the final `q_values`, the last step as `stopped_at`, and
        the flags `settled` and `certified`, which say whether its mistake count is final. The
        attributes hold the constants that were used.
    """
    options = Options.checked(
        steps, engine, epsilon, record, score, snapshots, until, precision, devices
    )
    seed_list = checked_seeds(seeds)
    agents, agent_names = members_of("agent", agent)
    if isinstance(mdp, MDP) and mdp.is_stack:
        mdp = mdp.unstack()
    mdps, mdp_names = members_of("mdp", mdp)
    cells = make_cells([(one, other, options) for one in agents for other in mdps])
    warn = preflight(cells, len(seed_list))
    grid = {}
    if agent_names is not None:
        grid["agent"] = agent_names or name_agents(agents)
    if mdp_names is not None:
        grid["mdp"] = mdp_names or name_mdps(mdps)
    scored = options.epsilons if np.ndim(epsilon) else None  # type: ignore[arg-type]
    custom = {
        name: dims for c, *_ in by_shape(cells) for name, dims in custom_axes(c.shape).items()
    }
    labels = [cell.mdp.labels for cell in cells]
    assembler = Assembler(grid, labels, seed_list, options.stops, scored, custom)
    made_by = {}
    for indices, seed_places, found in run_cells(cells, seed_list, progress, meanwhile=warn):
        assembler.add(indices, seed_places, found)
        made_by.update({cells[index]: found.about for index in set(indices.tolist())})

    placed = dict(zip(np.ndindex(*map(len, grid.values())), cells, strict=True))
    about = {"steps": options.steps, "until": until, "requested_engine": engine}
    with collector_paused():
        settings = {place: record_of(cell) | made_by[cell] for place, cell in placed.items()}
        pairs = {place: int(cell.stack.pairs[cell.row]) for place, cell in placed.items()}
        runs = assembler.dataset(settings, pairs, about | {"finality_rule": RULE})
    if "mdp" in grid:
        runs.coords["gamma"] = "mdp", [float(one.gamma) for one in mdps]
    if differ_in_epsilon(cells):
        runs.coords["epsilon"] = "agent", [one.epsilon for one in agents]
    if options.score and (late := no_learning_notice(cells, assembler.variables["mistakes"][1])):
        notify(late)
    shown = options.snapshots
    return runs if shown == options.stops else runs.sel(step=as_steps(shown))


def trace(
    agent: Agent[Any],
    mdp: MDP,
    steps: int | float,
    seed: int = 0,
    *,
    engine: str = "auto",
    epsilon: float | None = None,
    score: Scoring = True,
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
    cell = make_cell(agent, mdp, dataclasses.replace(options, needs_inverse="trace"))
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
