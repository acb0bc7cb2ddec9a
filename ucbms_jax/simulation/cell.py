"""Cells: one agent on one MDP each. They are built together, so that they share set-up work."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

from jax.core import Tracer

from ucbms_jax._util.hardware import default_platform, on_host
from ucbms_jax._util.threads import collector_paused
from ucbms_jax.agents import Agent
from ucbms_jax.agents.base import overridden
from ucbms_jax.agents.traits import code_key, custom_code_of
from ucbms_jax.engines.scoring import resolution
from ucbms_jax.errors import InputError, within
from ucbms_jax.mdp import MDP
from ucbms_jax.results.corrections import MAY_BE_WRONG
from ucbms_jax.simulation import constants
from ucbms_jax.simulation.choice import choose
from ucbms_jax.simulation.constants import Form, Resolved
from ucbms_jax.simulation.options import Options
from ucbms_jax.simulation.problems import Problems, problems_of


class Shape(NamedTuple):
    """What determines a compiled program. Cells with equal shapes share one."""

    agent: Any  # its `programs.signature`
    sizes: tuple[int, ...]  # S, A and K, the most outcomes of a state-action pair
    engine: str
    precision: int


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    resolved: Resolved
    problems: Problems
    row: int  # the index of its MDP in `problems`
    options: Options
    engine: str
    reason: str  # why that engine was chosen
    form: Form
    outside_analysis: str | None  # why the agent's analysis does not cover this MDP, if it does not

    @property
    def agent(self) -> Agent[Any]:
        """The agent with every constant resolved, in float64."""
        return self.resolved.agent

    @property
    def mdp(self) -> MDP:
        """The MDP as given, before its rewards are normalised."""
        return self.problems.given[self.row]

    @property
    def epsilons(self) -> tuple[float, ...]:
        return self.options.epsilons or (self.resolved.given.epsilon,)

    @property
    def known_epsilons(self) -> tuple[float, ...]:
        """Those that `rollout` has not traced."""
        return tuple(epsilon for epsilon in self.epsilons if not isinstance(epsilon, Tracer))

    @property
    def keeps_guarantee(self) -> bool:
        return self.resolved.claims_guarantee and not self.outside_analysis

    @property
    def shape(self) -> Shape:
        return Shape(self.form.signature, self.problems.sizes, self.engine, self.options.precision)


def make_cells(
    requests: Sequence[tuple[Agent[Any], MDP, Options]], titles: Sequence[str] = ()
) -> list[Cell]:
    """Validate each request, resolve its constants and choose its engine.

    An error is prefixed with the request's entry in `titles`.
    """
    for agent, _, _ in requests:
        require_agent(agent)
    codes: dict[Any, Any] = {}
    shared: dict[Any, Resolved] = {}

    def resolve(agent: Agent[Any], mdp: MDP, reward_map: tuple[float, float]) -> Resolved:
        key = id(agent), float(mdp.gamma), reward_map, mdp.allowed.shape, mdp.allowed.tobytes()
        if key not in shared:
            if (kind := code_key(agent)) not in codes:
                codes[kind] = custom_code_of(agent)
            shared[key] = Resolved(agent, codes[kind], mdp.task, reward_map)
        return shared[key]

    cells, places = [], problems_of([mdp for _, mdp, _ in requests])
    platform = default_platform()
    with on_host(), collector_paused():
        for index, ((agent, mdp, options), place) in enumerate(zip(requests, places, strict=True)):
            with within(titles[index]) if titles else nullcontext():
                options.check_states(mdp.num_states)
                if "average_regret" in options.record:
                    place[0].check_one_gain(place[1])
                resolved = resolve(agent, mdp, place[0].reward_maps[place[1]])
                cells.append(cell_with(resolved, *place, options, platform))
    return cells


def make_cell(agent: Agent[Any], mdp: MDP, options: Options) -> Cell:
    return make_cells([(agent, mdp, options)])[0]


def cell_with(
    resolved: Resolved, problems: Problems, row: int, options: Options, platform: str
) -> Cell:
    engine, precision, reason = choose(resolved, problems, row, options, platform)
    if options.may_widen:
        options = dataclasses.replace(options, precision=precision, may_widen=False)
    outside, agent = None, resolved.agent
    has_limits = overridden(agent, Agent, "outside_analysis")
    if resolved.claims_guarantee and has_limits and not problems.is_traced:
        outside = agent.outside_analysis(problems.given[row].normalised())
    form = resolved.form(precision, options.is_wide)
    return Cell(resolved, problems, row, options, engine, reason, form, outside)


def require_agent(agent: Any) -> Agent[Any]:
    if not isinstance(agent, Agent):
        hint = "; call it, or give it to sweep" if callable(agent) else ""
        raise InputError(f"expected an agent such as UCBMultiStage(), got {agent!r}{hint}")
    return agent


def by_shape(cells: Sequence[Cell]) -> dict[Shape, list[int]]:
    """The indices of the cells of each shape."""
    indices = defaultdict(list)
    for index, cell in enumerate(cells):
        indices[cell.shape].append(index)
    return indices


def run_bytes(cell: Cell) -> int:
    """The memory of one run in progress, in bytes."""
    states, actions, outcomes = cell.problems.sizes
    per_state = (states if cell.options.score else 0) + actions + outcomes + 6
    return constants.state_bytes(cell.form.signature, (states, actions)) + 8 * states * per_state


def coarse_epsilons(cell: Cell) -> dict[float, str]:
    """The scored values of ε that are too coarse, each with its warning."""
    if cell.problems.is_traced or not cell.options.score:
        return {}
    margin, scored = float(resolution(cell.mdp.gamma, cell.options.precision)), cell.known_epsilons
    return {e: why for e in scored if (why := cell.problems.why_too_coarse(cell.row, e, margin))}


def describe(cell: Cell) -> dict[str, Any]:
    """Everything that determines a seed's run except its length, as JSON values."""
    mdp, resolved, (offset, scale) = cell.mdp, cell.resolved, cell.problems.reward_maps[cell.row]
    return {
        "agent": type(cell.agent).__name__,
        "constants": resolved.constants,
        "mdp": mdp.source or mdp.name,
        "mdp_sha256": cell.problems.identities[cell.row][0],
        "gamma": float(mdp.gamma),
        "states": cell.problems.sizes[0],
        "actions": cell.problems.sizes[1],
        "reward_offset": offset,
        "reward_scale": scale,
        "scored_epsilon": list(cell.epsilons),
        "engine": cell.engine,
        "precision": cell.options.precision,
    } | ({"agent_code": resolved.digest} if resolved.is_custom else {})


def record_of(cell: Cell) -> dict[str, Any]:
    """The result of `describe`, plus the metadata that analysis needs."""
    return describe(cell) | {
        "agent_family": cell.resolved.family,
        "mdp_origin": cell.problems.identities[cell.row][1],
        "guarantee": cell.keeps_guarantee,
        "coarse_epsilon": min(coarse_epsilons(cell), default=None),
        MAY_BE_WRONG: None,
    }
