"""Checks that a request fits in memory and time, and warnings about its agents and MDPs."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.code_digest import edit_warnings
from ucbms_jax._util.hardware import Hardware, on_host, require_memory, usable_cores
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import UCRL2, StagedAgent
from ucbms_jax.agents._shared.pac import PACAgent
from ucbms_jax.agents.base import overridden
from ucbms_jax.agents.traits import built_in_parent, traits_of
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import is_traced
from ucbms_jax.bellman.diagnostics import restart_warning
from ucbms_jax.engines.leap import skips
from ucbms_jax.engines.scoring import resolution
from ucbms_jax.errors import AbsorbingStatesNotice, InputError, LittleLearningNotice, Notice
from ucbms_jax.mdp import MDP, graph
from ucbms_jax.results.dataset import JOINT_AXES, joint_ids
from ucbms_jax.simulation.cell import Cell, by_shape, coarse_epsilons, run_bytes
from ucbms_jax.simulation.choice import lost_skips
from ucbms_jax.simulation.cost import (
    MOST_SECONDS_A_CALL,
    as_duration,
    leaping_seconds,
    roughly,
    stepping_seconds,
)
from ucbms_jax.simulation.placement import HOST_COPIES, uses_devices

_LONG_SECONDS = 2 * 3600
_MOST_ALIKE = 5


def result_bytes(cell: Cell, pairs: Sequence[int] | None = None) -> float:
    """The memory of one run's records, in bytes. `pairs` is S and A, if not the cell's own."""
    options, (states, actions) = cell.options, pairs or cell.mdp.allowed.shape
    sizes = {"policy": states / 2, "q_history": states * actions, "counts": 6}
    per_snapshot = 2 + len(cell.epsilons) + sum(sizes.get(name, 1) for name in options.record)
    return 8 * (len(options.stops) * per_snapshot + 2 * states * actions + 8)


def check_joint_axes(cells: Sequence[Cell], seeds: int) -> float:
    """Check that one result can hold the ids of all the MDPs, and return its size in bytes."""
    labels = {cell.mdp.labels for cell in cells}
    pairs = [len(joint_ids(ids)) for ids in zip(*labels, strict=True)]
    results = len(cells) * seeds * result_bytes(cells[0], pairs)
    if math.prod(pairs) > max(cell.mdp.allowed.size for cell in cells):
        require_memory(results, f"the result of {numeral(len(cells) * seeds)} runs", JOINT_AXES)
    return results


def check_memory(cells: Sequence[Cell], seeds: int) -> None:
    results = 1.5 * check_joint_axes(cells, seeds)
    require_memory(
        results,
        f"the result of {numeral(len(cells) * seeds)} runs",
        "use fewer seeds, snapshots or records, or a sweep",
    )
    for cell in (cells[first] for first, *_ in by_shape(cells).values()):
        # Blocks shrink to fit in half of what is free, down to one run for each device.
        check_run_memory(cell, 2.0 * HOST_COPIES * (cell.options.devices or 1), results)


def check_run_memory(cell: Cell, copies: float = 1, besides: float = 0) -> None:
    require_memory(
        besides + copies * run_bytes(cell),
        f"{type(cell.resolved.given).__name__} on {numeral(cell.mdp.num_states)} states",
        "use a smaller MDP or a model-free agent",
    )


def seconds_by_leaps(cell: Cell, with_skips: bool | None = None) -> float:
    """The estimated time of one run with `leap`; by default with skips unless they are lost."""
    with_skips = not lost_skips(cell.resolved, cell.options) if with_skips is None else with_skips
    detours = cell.problems.detours(cell.row)
    return leaping_seconds(cell.agent, cell.mdp, cell.options.steps, detours, with_skips)


def time_notices(cells: Sequence[Cell], seeds: int, resumable: bool) -> list[str]:
    """A warning if simulating step by step will take hours.

    Beyond a year it raises `InputError`, unless the job is `resumable` or its runs may stop early.
    """
    stepped = [cell for cell in cells if cell.engine != "leap"]
    times = [stepping_seconds(cell.agent, cell.mdp, cell.options.steps) for cell in stepped]
    seconds, cores = max(times, default=0), usable_cores()
    here = Hardware.here()
    # An accelerator simulates many runs in the time of one.
    if here.platform == "cpu" or not uses_devices(stepped, seeds, here):
        seconds = max(seconds, seeds * sum(times) / cores)
    if seconds < _LONG_SECONDS:
        return []
    cost = f"taking every step needs {roughly(seconds, (c.agent for c in stepped))} on this machine"
    if any(cell.options.until for cell in stepped):
        return [f"{cost}, unless the runs settle early, which some never do"]
    if seconds > MOST_SECONDS_A_CALL and not resumable:
        raise InputError(f"{cost}; use fewer steps or seeds, or a sweep on several machines")
    return [cost if resumable else f"{cost}; a sweep would keep its work if it were stopped"]


def cell_notices(cells: Sequence[Cell], most_alike: int = _MOST_ALIKE) -> list[Notice]:
    """The distinct warnings for these cells, at most `most_alike` on each subject."""
    by_agent = {(cell.resolved, cell.engine, cell.options.until): cell for cell in cells}.values()
    by_code = {(cell.form.signature, cell.engine): cell for cell in by_agent}.values()
    checks = [
        *((_of_options, cell) for cell in cells[:1]),
        *((_of_mdp, cell) for cell in cells),
        *((_of_length, cell) for cell in by_agent),
        *((_of_custom_agent, cell) for cell in by_code),
    ]
    found: dict[Any, dict[str, Notice]] = defaultdict(dict)
    with on_host():
        for notices_of, cell in checks:
            for given in notices_of(cell):
                notice = given if isinstance(given, Notice) else Notice(given)
                found[notice.subject].setdefault(str(notice), notice)
    return [notice for alike in found.values() for notice in list(alike.values())[:most_alike]]


def coarseness_notices(cells: Sequence[Cell]) -> list[Notice]:
    """The first few warnings that ε is too coarse. The summary table marks every such cell."""
    notices = dict.fromkeys(why for cell in cells for why in coarse_epsilons(cell).values())
    return list(map(Notice, notices))[:_MOST_ALIKE]


def _of_options(cell: Cell) -> Iterator[str]:
    if "counts" in cell.options.record and not cell.options.score:
        yield "policy_switches is left out of the counts, as only scoring follows the policy"


def _of_mdp(cell: Cell) -> Iterator[str | Notice]:
    mdp, problems = cell.mdp, cell.problems

    def are_known(*tables: Any) -> bool:
        return not (problems.is_traced and is_traced(tables))

    if are_known(mdp.rewards) and problems.reward_maps[cell.row] != (0, 1):
        yield from _of_scale(cell)
    if cell.options.score and mdp.restarting and are_known(mdp):  # else it need not be solved yet
        optimal = rows_of(problems.solution, cell.row)
        if warning := restart_warning(mdp.normalised(), optimal):
            yield Notice(warning, subject=("restart", mdp.name))
    has_graph = are_known(mdp.successors, mdp.probabilities, mdp.allowed, mdp.start)
    if has_graph and problems.has_absorbing[cell.row] and mdp.num_states > 1:
        yield from _of_absorbing_states(mdp)
    record = cell.options.record
    if "gap_regret" in record and (isinstance(cell.agent, UCRL2) or "average_regret" in record):
        yield from _of_two_criteria(cell)
    if reason := cell.outside_analysis:
        name = type(cell.agent).__name__
        yield Notice(
            f"{name} has no guarantee on {mdp.name}, and is never certified: {reason}",
            subject=("guarantee", name, mdp.name),
        )


def _of_two_criteria(cell: Cell) -> Iterator[Notice]:
    """Warn where `gap_regret` cannot stand in for the average regret."""
    with suppress(InputError):  # the MDP is past the limits of `solve_average`
        if (rate := cell.problems.gap_regret_rate(cell.row)) > resolution(cell.mdp.gamma, 64):
            yield Notice(
                f"on {cell.mdp.name}, a policy with the optimal gain is not optimal at gamma = "
                f"{numeral(cell.mdp.gamma)}, so its gap_regret grows for ever, by up to "
                f"{numeral(rate, 2)} a step; use average_regret, or a gamma nearer 1",
                subject=("criteria", cell.mdp.name),
            )


def no_learning_notice(cells: Sequence[Cell], mistakes: NDArray[Any]) -> Notice | None:
    """A warning if a PAC agent with default constants still makes mistakes on over 90% of steps.

    The rate is that between the last two snapshots. `mistakes` is [cell, seed, step].
    """
    stops = cells[0].options.stops
    if len(stops) < 2:
        return None
    late = (mistakes[:, :, -1] - mistakes[:, :, -2]).reshape(len(cells), -1).mean(axis=1)
    for cell, rate in zip(cells, late / float(stops[-1] - stops[-2]), strict=True):
        agent, name = cell.resolved.given, cell.resolved.given.caution
        is_default = name and getattr(agent, name) == getattr(type(agent), name, None)
        if is_default and rate > 0.9 and isinstance(agent, PACAgent):
            return LittleLearningNotice(
                f"{type(agent).__name__} still makes mistakes on {rate:.0%} of its steps at the "
                f"end; with the default constants it needs a longer run, or else lower {name}"
            )
    return None


def _of_scale(cell: Cell) -> Iterator[str | Notice]:
    mdp, agent = cell.mdp, cell.resolved.given
    offset, scale = mdp.reward_map
    own = ", ".join(f"{numeral(e)} is {numeral(e * scale)}" for e in cell.known_epsilons)
    yield Notice(
        f"rewards of {mdp.name} were normalised to [0, 1] as (r {'+' if offset else '-'} "
        f"{numeral(abs(offset))})/{numeral(scale)}; epsilon, regret, reward and Q are on that "
        "scale" + (f", so epsilon = {own} in the MDP's units" if own else ""),
        subject=("scale", mdp.name, cell.known_epsilons),
    )
    if warning := agent._scale_warning(mdp):
        yield warning


def _of_absorbing_states(mdp: MDP) -> Iterator[str | Notice]:
    starts = np.flatnonzero(mdp.start)
    if mdp.absorbing[starts].all():
        yield (
            f"{mdp.name} starts in state {mdp.labels.states[starts[0]]!r}, which is absorbing, so "
            'its runs never move: choose another with start="STATE"; the default is the first '
            "state"
        )
    elif (graph.from_the_start(mdp) & mdp.absorbing).any():
        yield AbsorbingStatesNotice(
            f"{mdp.name} has absorbing states, and learning stops once a run is in one; "
            'to go on from the start, give that MDP terminal="restart"'
        )


def _of_length(cell: Cell) -> Iterator[str | Notice]:
    if cell.resolved.is_traced:
        return
    agent, mdp, steps = cell.agent, cell.mdp, cell.options.steps
    name = type(agent).__name__
    with cell.resolved.present():
        advice = agent.advice(mdp.task, steps)
    if advice:
        yield LittleLearningNotice(
            f"{name} can learn little in {numeral(steps, 3)} steps: {advice}",
            subject=("advice", name),
        )
    leaps_to_the_end = cell.engine == "leap" and not cell.options.until
    if leaps_to_the_end and (step := skips.inherited_rule(agent).slows_at(agent, mdp, steps)):
        yield (
            f"{name} can become very slow after about {numeral(step, 1)} steps at gamma = "
            f"{numeral(mdp.gamma)}: its type-I stages may then be too close to lowering Q to be "
            'skipped; until="settled" usually stops it sooner'
        )


def _of_custom_agent(cell: Cell) -> Iterator[str]:
    if cell.resolved.code is None:
        return
    yield from edit_warnings(cell.resolved.code.modules)
    if isinstance(cell.agent, StagedAgent) and overridden(cell.agent, StagedAgent, "act"):
        name = type(cell.agent).__name__
        yield f"{name} is staged, so it follows its `policy`, and its own `act` is never called"
    if isinstance(cell.agent, StagedAgent) and overridden(cell.agent, StagedAgent, "update"):
        name = type(cell.agent).__name__
        yield f"{name} is staged, so its own `update` is never run; override absorb or close"
    yield from cell.form.pitfalls
    if cell.resolved.is_custom:
        yield from _of_lost_speed(cell)


def _of_lost_speed(cell: Cell) -> Iterator[str]:
    agent, traits, parent = cell.agent, traits_of(cell.form.agent), built_in_parent(cell.agent)
    name, own_row = type(agent).__name__, "with get and put, indexed by that state first"
    if agent.local_updates and not traits.local_updates and cell.options.score:
        yield (
            f"{name} {'sets' if 'local_updates' in vars(type(agent)) else 'inherits'} "
            "local_updates, but its update may change the policy in other states, so the whole "
            "policy is compared, which is exact and slower; set local_updates = False, or write "
            f"only to the current state's rows, {own_row}"
        )
    if vars(parent).get("_local_stages") and not traits.local_stages:
        yield (
            f"{name} may use other states' rows in its triggers, unlike {parent.__name__}, so each "
            "one takes time in proportion to the whole MDP; to get the speed back, read only the "
            f"transition's two states in absorb, and otherwise only the current one, {own_row}"
        )
    if cell.engine == "leap" and (lost := lost_skips(cell.resolved, cell.options)):
        slow, fast = (seconds_by_leaps(cell, kept) for kept in (False, True))
        yield (
            f"leap cannot skip the idle triggers of {name}, so a run of "
            f"{numeral(cell.options.steps, 3)} steps may take about {as_duration(slow)} instead of "
            f"{as_duration(fast)}: {lost}"
        )
