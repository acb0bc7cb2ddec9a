"""`simulate`: many scored runs, with their totals recorded at snapshots."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from ucbms_jax.agents import Agent
from ucbms_jax.errors import notify
from ucbms_jax.mdp import MDP
from ucbms_jax.results.dataset import Assembler
from ucbms_jax.results.naming import members_of, name_agents, name_mdps
from ucbms_jax.results.records import as_steps
from ucbms_jax.simulation.cell import make_cells, record_of
from ucbms_jax.simulation.finality import RULE
from ucbms_jax.simulation.options import Options, checked_seeds
from ucbms_jax.simulation.preflight import differ_in_epsilon, no_learning_notice, preflight
from ucbms_jax.simulation.scheduler import run_cells


def simulate(
    agent: Agent[Any] | Sequence[Agent[Any]] | Mapping[str, Agent[Any]],
    mdp: MDP | Sequence[MDP] | Mapping[str, MDP],
    steps: int | float,
    seeds: int | Sequence[int] = 1,
    *,
    engine: str = "auto",
    epsilon: float | Sequence[float] | None = None,
    record: str | Iterable[str] = (),
    score: bool = True,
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
        engine: "auto" uses `leap` for long runs of a staged agent, and otherwise `walk`, or `batch`
            on a TPU. For a long job with an accelerator, it times those two and uses the faster.
        epsilon: The ε for counting mistakes; by default the agent's. A list adds a dimension.
        record: Any of "suboptimality", "gap_regret", "average_regret", "pseudo_regret",
            "optimism", "counts", "visits", "policy" and "q_history".
        score: False leaves out mistakes and regret, and their O(S²) cost.
        until: "settled" stops each run once it has settled or is certified.
        snapshots: Steps to record, or a number of log-spaced ones; by default ten per decade.
        precision: 32 for devices with slow or no float64; by default 64, or 32 on a TPU where
            that suffices.
        devices: How many local devices the batch engine uses; by default all.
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
    assembler = Assembler(grid, [c.mdp.labels for c in cells], seed_list, options.stops, scored)
    made_by: dict[int, dict[str, Any]] = {}
    for indices, seed_places, found in run_cells(cells, seed_list, progress, meanwhile=warn):
        assembler.add(indices, seed_places, found)
        made_by |= dict.fromkeys(indices.tolist(), found.about)

    places = list(np.ndindex(*map(len, grid.values())))
    runs = assembler.dataset(
        {places[index]: record_of(cell) | made_by[index] for index, cell in enumerate(cells)},
        {places[index]: int(cell.stack.pairs[cell.row]) for index, cell in enumerate(cells)},
        {"steps": options.steps, "until": until, "requested_engine": engine, "finality_rule": RULE},
    )
    if "mdp" in grid:
        runs.coords["gamma"] = "mdp", [float(one.gamma) for one in mdps]
    if differ_in_epsilon(cells):
        runs.coords["epsilon"] = "agent", [one.epsilon for one in agents]
    if options.score and (late := no_learning_notice(cells, assembler.variables["mistakes"][1])):
        notify(late)
    shown = options.snapshots
    return runs if shown == options.stops else runs.sel(step=as_steps(shown))
