"""Cells: one agent on one MDP each, and the inputs of their engine's program.

They are built together, so that they share set-up work. For `rollout` their numbers may be traced.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import nullcontext
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax._util.hardware import default_platform
from ucbms_jax._util.threads import collector_paused
from ucbms_jax._util.xla_hints import hints_enabled
from ucbms_jax.agents import Agent
from ucbms_jax.agents.base import first_state, overridden
from ucbms_jax.agents.custom.traits import code_key, custom_code_of, traits_of
from ucbms_jax.arrays.indexing import get, rows_of
from ucbms_jax.arrays.modes import Mode, numerics
from ucbms_jax.arrays.random_keys import data_as_keys, keys_as_data
from ucbms_jax.bellman.stack import Stack, TrueModel, resolution, stacked
from ucbms_jax.engines import Engine, counting, lanes, streams
from ucbms_jax.engines.run import Environment, Run, Setup, start_run
from ucbms_jax.engines.sampler import Sampler
from ucbms_jax.errors import InputError, within
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.mdp.model import fingerprints
from ucbms_jax.measures import MEASURES, Measure
from ucbms_jax.measures.base import ids_along
from ucbms_jax.measures.custom import measures_of
from ucbms_jax.request import AgentArrays, Request, Resolved, Sizes, abstract_state, abstractly
from ucbms_jax.results.annotations import COORDINATE_NAMES, CUSTOM_RECORDS, MAY_BE_WRONG
from ucbms_jax.results.dataset import RESERVED
from ucbms_jax.results.naming import agent_family, mdp_origin
from ucbms_jax.simulation.options import Options, choose


class Shape(NamedTuple):
    """What determines a compiled program. Cells with equal shapes share one."""

    signature: Any  # the agent's
    sizes: Sizes  # S, A and K, the most outcomes of a state-action pair
    engine: Engine
    mode: Mode
    score: bool
    measures: tuple[Measure, ...]

    @property
    def agent(self) -> Any:
        """The agent, with placeholders for its arrays."""
        return self.signature[0].unflatten(self.signature[1])

    @property
    def is_watched(self) -> bool:
        """Whether its runs are checked for faults."""
        return not is_built_in(type(self.agent))

    @property
    def needs_solution(self) -> bool:
        return self.score or any(measure.needs_solution for measure in self.measures)

    @property
    def counts_first(self) -> bool:
        """Whether the steps between the agent's triggers are only counted."""
        return self.engine.takes_every_step and _can_count_first(self.signature, self.sizes)

    @property
    def suits_lanes(self) -> bool:
        is_able = self.engine.has_lanes and hints_enabled()
        return is_able and lanes.suit(self.agent, self.sizes, self.score, self.measures)

    @lru_cache(maxsize=256)  # noqa: B019
    def variables(self) -> dict[str, Measure]:
        """The variables that its measures put in a result. Their names must all differ."""
        found, built_in = dict[str, Measure](), {*MEASURES, *RESERVED, *self.engine.counters}
        for measure in self.measures:
            names, owner = [measure.name], "a record is named"
            taken = {*built_in, *found, *(COORDINATE_NAMES if measure.is_custom else ())}
            if measure.variables:
                traced_as = self.signature, self.sizes[:2], self.mode.precision
                with abstractly(*traced_as) as (agent, _):
                    names = measure.variables(agent, abstract_state(*traced_as), self.score)
                owner = f"{measure.name} of {type(agent).__name__} has"
            for name in taken & {*names} - (set() if measure.is_custom else {measure.name}):
                raise InputError(
                    f"{owner} {name!r}, which is the name of something else in a result; rename it"
                )
            found |= dict.fromkeys(names, measure)
        taken = {*built_in, *found, *COORDINATE_NAMES} - {"state", "action"}
        for measure in (measure for measure in self.measures if measure.is_custom):
            for dim in taken & {*measure.dims}:
                raise InputError(
                    f"the record {measure.name!r} has the axis {dim!r}, which is the name of "
                    "something else in a result; rename it"
                )
        return found

    @lru_cache(maxsize=256)  # noqa: B019
    def run_bytes(self) -> int:
        """The memory of one run in progress."""
        states, actions, outcomes = self.sizes
        leaves = jax.tree.leaves(abstract_state(self.signature, (states, actions)))
        per_state = states * (self.score and not self.engine.logs) + actions + outcomes + 6
        extra = sum(measure.working_bytes for measure in self.measures)
        return int(sum(x.size * x.dtype.itemsize for x in leaves)) + 8 * states * per_state + extra

    def tables(self, stack: Stack, rows: Any = slice(None)) -> dict[str, Any]:
        """The measures' tables, for some MDPs of a stack."""
        bits = self.mode.precision
        return {
            m.name: rows_of(stack.remembered((m, bits), partial(m.tables, stack, bits)), rows)
            for m in self.measures
            if m.tables
        }

    def environment(self, mdps: MDP, solution: Any, tables: Any, extra: Any = None) -> Environment:
        is_deferred = self.counts_first or not self.engine.takes_every_step
        is_local = is_deferred and traits_of(self.agent).local_stages
        neighbours = counting.Neighbours.of(mdps) if is_local else None
        allowed = mdps.allowed if self.is_watched else None
        model = TrueModel.of(mdps, solution)
        return Environment(Sampler.of(mdps), model, neighbours, allowed, tables, extra)

    def first_run(self, env: Environment, tasks: Task, setup: Setup) -> Run:
        """A run at step 0 in state 0, with any JAX keys as plain arrays."""
        task = Task(*(get(table, setup.mdp_index) for table in tasks))
        key = streams.as_jax_key(setup.keys[streams.AGENT])
        return self.run_from(env, setup, first_state(setup.agent, task, key))

    def run_from(self, env: Environment, setup: Setup, state: Any) -> Run:
        """`first_run`, for an agent whose state is `state`."""
        states, actions, outcomes = self.sizes
        run = start_run(env, setup, state, self.score, self.measures, self.engine.logs)._replace(
            extra=self.engine.start(states, actions),
            waiting=counting.nothing_waiting(states, outcomes) if self.counts_first else None,
        )
        first: Run = keys_as_data(run)
        return first


@lru_cache(maxsize=256)
def _can_count_first(signature: Any, sizes: Sizes) -> bool:
    with abstractly(signature, sizes[:2]) as (agent, _):
        state = jax.eval_shape(data_as_keys, abstract_state(signature, sizes[:2]))
        return counting.can_count_first(agent, state, sizes[0], sizes[2])


def narrowed(tree: Any, precision: int) -> Any:
    """Cast NumPy leaves to the run's precision. JAX arrays already have it."""

    def narrow(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or (leaf := np.asarray(leaf)).dtype.itemsize < 8:
            return leaf
        if leaf.dtype == np.uint64:
            return streams.halves(leaf)
        if leaf.dtype == np.int64:
            return np.asarray(np.minimum(leaf, 2**31 - 1), np.int32)
        return leaf.astype(np.float32)

    return tree if precision == 64 else jax.tree.map(narrow, tree)


@dataclasses.dataclass(eq=False)
class Cell(Request):
    """A request that has passed its checks, with the program that will run it."""

    options: Options
    shape: Shape
    arrays: AgentArrays
    reason: str  # why its engine was chosen
    outside_analysis: str | None  # why the agent's analysis does not cover this MDP, if it does not

    @property
    def engine(self) -> Engine:
        return self.shape.engine

    @property
    def epsilons(self) -> tuple[float, ...]:
        return self.options.epsilons or (self.resolved.given.epsilon,)

    @property
    def known_epsilons(self) -> tuple[float, ...]:
        """Those that `rollout` has not traced."""
        return tuple(epsilon for epsilon in self.epsilons if not isinstance(epsilon, Tracer))

    @cached_property
    def coarse_epsilons(self) -> dict[float, str]:
        """The scored values of ε that are too coarse, each with its warning."""
        if self.stack.is_traced or not self.score:
            return {}
        margin, why = resolution(self.mdp.gamma, self.options.precision), self.stack.why_too_coarse
        return {e: text for e in self.known_epsilons if (text := why(self.row, e, float(margin)))}

    @property
    def keeps_guarantee(self) -> bool:
        return self.resolved.claims_guarantee and not self.outside_analysis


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
            shared[key] = Resolved(agent, codes[kind], mdp.task, *reward_map)
        return shared[key]

    cells, places = [], stacked([mdp for _, mdp, _ in requests])
    platform = default_platform()
    with Mode().on_host(), collector_paused():
        for index, ((agent, mdp, options), place) in enumerate(zip(requests, places, strict=True)):
            with within(titles[index]) if titles else nullcontext():
                resolved = resolve(agent, mdp, place[0].reward_maps[place[1]])
                cells.append(cell_with(resolved, *place, options, platform))
    if any(options.custom for _, _, options in requests):
        _check_custom_axes(dict.fromkeys(cell.shape for cell in cells))
    return cells


def _check_custom_axes(shapes: Iterable[Shape]) -> None:
    """In one result, each variable has one list of axes, and each axis one length."""
    axes, lengths = dict[str, tuple[str, ...]](), dict[str, int]()
    for name, measure in (item for shape in shapes for item in shape.variables().items()):
        if axes.setdefault(name, measure.dims) != measure.dims:
            raise InputError(
                f"the record {name!r} has the axes {axes[name]} in one cell and {measure.dims} in "
                "another; name them, as in (dims, function), or run those cells apart"
            )
        for dim, length in zip(measure.dims, measure.custom_shape or (), strict=False):
            if not ids_along(dim) and lengths.setdefault(dim, length) != length:
                raise InputError(
                    f"the axis {dim!r} of the record {name!r} has length {length}, and elsewhere "
                    f"{lengths[dim]}; only the axes of states and actions can vary in one result"
                )


def make_cell(agent: Agent[Any], mdp: MDP, options: Options) -> Cell:
    return make_cells([(agent, mdp, options)])[0]


def cell_with(resolved: Resolved, stack: Stack, row: int, options: Options, platform: str) -> Cell:
    options.check_states(stack.sizes[0])
    score = options.scoring_for(stack.sizes[0])
    asked = resolved, stack, row, options.steps, score, options.until, options.record
    request = Request(*asked)
    every, named = MEASURES.values(), options.record
    measures = tuple(m for m in every if (m.whenever(request) if m.whenever else m.name in named))
    for measure in measures:
        measure.check(request)
    engine, precision, reason = choose(request, options, platform)
    if options.may_widen:
        options = dataclasses.replace(options, precision=precision, may_widen=False)
    outside = None
    has_limits = resolved.claims_guarantee and overridden(resolved.agent, Agent, "outside_analysis")
    if has_limits and not stack.is_traced:
        outside = resolved.agent.outside_analysis(request.mdp.normalised())
    arrays = resolved.arrays(precision, request.is_wide)
    mode = Mode(precision, request.is_wide, resolved.digest)
    for record in options.custom:
        measures += measures_of(record, arrays.signature, stack.sizes[:2], mode)
    shape = Shape(arrays.signature, stack.sizes, engine, mode, bool(score), measures)
    return Cell(*asked, options, shape, arrays, reason, outside)


def setups_of(cells: Sequence[Cell]) -> Setup:
    """The constants of cells of one shape, with a row for each. The keys are left out."""
    first, structure = cells[0], cells[0].shape.signature[0]
    distinct = {id(cell.arrays): cell.arrays.agent for cell in cells}
    leaves = {key: structure.flatten_up_to(agent) for key, agent in distinct.items()}
    columns = zip(*(leaves[id(cell.arrays)] for cell in cells), strict=True)
    agents = structure.unflatten(numerics(column[0]).array(column) for column in columns)

    rows: Any = np.array([cell.row for cell in cells], np.int32)
    epsilons = numerics(first.epsilons).array([cell.epsilons for cell in cells])
    margins = resolution(first.stack.mdps.gamma[rows, None], first.shape.mode.precision)
    constants = {}
    for measure in first.shape.measures:
        if measure.constants:
            values = list(map(measure.constants, cells, epsilons))
            constants[measure.name] = numerics(values[0]).array(values)
    return Setup(agents, rows, None, epsilons + margins, constants)  # type: ignore[arg-type]


def require_agent(agent: Any) -> Agent[Any]:
    if not isinstance(agent, Agent):
        hint = "; call it, or give it to sweep" if callable(agent) else ""
        raise InputError(f"expected an agent such as UCBMultiStage(), got {agent!r}{hint}")
    return agent


def by_shape(items: Iterable[Any]) -> Collection[list[Any]]:
    """Cells, or groups of them, in a list for each shape."""
    alike = defaultdict(list)
    for item in items:
        alike[item.shape].append(item)
    return alike.values()


def _identity(cell: Cell) -> tuple[str, str]:
    """The MDP's fingerprint and `mdp_origin`."""

    def identity() -> tuple[str, str]:
        digest, without_gamma = fingerprints(cell.mdp, cell.mdp.gamma, 0)
        return digest, mdp_origin(cell.mdp, without_gamma)

    return cell.stack.remembered(("identity", cell.row), identity)


def describe(cell: Cell) -> dict[str, Any]:
    """Everything that determines a seed's run except its length, as JSON values."""
    mdp, resolved, (offset, scale) = cell.mdp, cell.resolved, cell.stack.reward_maps[cell.row]
    return {
        "agent": type(cell.agent).__name__,
        "constants": resolved.constants,
        "mdp": mdp.source or mdp.name,
        "mdp_sha256": _identity(cell)[0],
        "gamma": float(mdp.gamma),
        "states": cell.stack.sizes[0],
        "actions": cell.stack.sizes[1],
        "reward_offset": offset,
        "reward_scale": scale,
        "scored_epsilon": list(cell.epsilons),
        "engine": cell.engine.name,
        "precision": cell.options.precision,
    } | ({"agent_code": resolved.digest} if resolved.is_custom else {})


def record_of(cell: Cell) -> dict[str, Any]:
    """The result of `describe`, plus the metadata that analysis needs."""
    resolved = cell.resolved

    def family() -> str:
        return agent_family(type(resolved.given), resolved.plain_parameters(resolved.given))

    custom = {CUSTOM_RECORDS: custom_axes(cell.shape)} if cell.options.custom else {}
    return describe(cell) | {
        "agent_family": cell.stack.remembered(("family", id(resolved.given)), family),
        "mdp_origin": _identity(cell)[1],
        "guarantee": cell.keeps_guarantee,
        "coarse_epsilon": min(cell.coarse_epsilons, default=None),
        MAY_BE_WRONG: None,
        **custom,
    }


def custom_axes(shape: Shape) -> dict[str, tuple[str, ...]]:
    return {measure.name: measure.dims for measure in shape.measures if measure.is_custom}
