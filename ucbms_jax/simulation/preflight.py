"""Checks that a request fits in memory and time, and warnings about its agents and MDPs."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.code_digest import edit_warnings
from ucbms_jax._util.hardware import Hardware, require_memory, usable_cores
from ucbms_jax._util.numerals import DAY, numeral
from ucbms_jax.agents._shared.pac import PACAgent
from ucbms_jax.agents.custom.traits import shortfalls
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import Mode, is_traced
from ucbms_jax.bellman.diagnostics import restart_warning
from ucbms_jax.engines.scoring import MAX_SCORED_STATES
from ucbms_jax.errors import AbsorbingStatesNotice, InputError, LittleLearningNotice, Notice, notify
from ucbms_jax.mdp import MDP, graph
from ucbms_jax.results.dataset import JOINT_AXES, joint_ids
from ucbms_jax.simulation.cell import Cell, by_shape
from ucbms_jax.simulation.group import HOST_COPIES, engines_for
from ucbms_jax.simulation.options import roughly

_LONG_SECONDS, _MOST_SECONDS = 2 * 3600, 365 * DAY
_MOST_ALIKE = 5


def preflight(
    cells: Sequence[Cell], seeds: int, copies: int = 2 * HOST_COPIES
) -> Callable[[], None]:
    """Check memory and time. Returns a function that warns, for which it may solve the MDPs."""
    check_memory(cells, seeds, copies)
    general = time_notices(cells, seeds, resumable=False)
    if differ_in_epsilon(cells):
        general.append(
            "each agent is scored at its own epsilon, so their mistakes are different measures; "
            "to compare them, give one `epsilon` for all"
        )

    def warn() -> None:
        for notice in *cell_notices(cells), *coarseness_notices(cells), *map(Notice, general):
            notify(notice)

    return warn


def differ_in_epsilon(cells: Sequence[Cell]) -> bool:
    return len({cell.known_epsilons for cell in cells}) > 1


def result_bytes(cell: Cell, pairs: Sequence[int] | None = None) -> float:
    """The memory of one run's records, in bytes. `pairs` is S and A, if not the cell's own."""
    pairs = pairs or cell.mdp.allowed.shape
    total = 8 * (math.prod(pairs) + 8)  # the final Q and flags
    for measure in cell.shape.variables().values():
        values = math.prod(measure.shape(pairs, len(cell.epsilons)))
        snapshots = 1 if measure.at_end else len(cell.options.stops)
        total += (4 if measure.holds_actions else 8) * values * snapshots
    return total


def check_joint_axes(cells: Sequence[Cell], seeds: int) -> float:
    """Check that one result can hold the ids of all the MDPs, and return its size in bytes."""
    labels = {cell.mdp.labels for cell in cells}
    pairs = [len(joint_ids(ids)) for ids in zip(*labels, strict=True)]
    results = len(cells) * seeds * result_bytes(cells[0], pairs)
    if math.prod(pairs) > max(cell.mdp.allowed.size for cell in cells):
        require_memory(results, f"the result of {numeral(len(cells) * seeds)} runs", JOINT_AXES)
    return results


def check_memory(cells: Sequence[Cell], seeds: int, copies: int = 2 * HOST_COPIES) -> None:
    """Blocks shrink to fit, down to `copies` of one run for each device."""
    results = 1.5 * check_joint_axes(cells, seeds)
    require_memory(
        results,
        f"the result of {numeral(len(cells) * seeds)} runs",
        "use fewer seeds, snapshots or records, or a sweep",
    )
    for cell, *_ in by_shape(cells):
        cell.shape.variables()  # it checks their names
        require_memory(
            results + copies * (cell.options.devices or 1) * cell.shape.run_bytes(),
            f"{type(cell.resolved.given).__name__} on {numeral(cell.mdp.num_states)} states",
            "use a smaller MDP or a model-free agent"
            + ", or record less" * bool(cell.options.custom),
        )


def time_notices(cells: Sequence[Cell], seeds: int, resumable: bool) -> list[str]:
    """A warning if simulating step by step will take hours.

    Beyond a year it raises `InputError`, unless the job is `resumable` or its runs may stop early.
    """
    stepped = [cell for cell in cells if cell.engine.takes_every_step]
    here, on_cores, on_devices = Hardware.here(), list[float](), 0.0
    for alike in by_shape(stepped):
        runs, times = len(alike) * seeds, [cell.engine.seconds(cell) for cell in alike]
        *others, engine = engines_for(alike, runs, here)
        if engine.on_devices and here.platform != "cpu":
            each = -(-runs // (alike[0].options.devices or here.devices))
            there = engine.seconds_on_device(alike[0], each)
            if not others or there < max(*times, seeds * sum(times) / here.cores):
                on_devices, times = on_devices + there, []
        on_cores += times
    seconds = on_devices + max([*on_cores, seeds * sum(on_cores) / usable_cores()])
    if seconds < _LONG_SECONDS:
        return []
    where = "a device like an A100" if 2 * on_devices > seconds else "this machine"
    cost = f"taking every step needs {roughly(seconds, stepped)} on {where}"
    if any(cell.options.until for cell in stepped):
        return [f"{cost}, unless the runs settle early, which some never do"]
    if seconds > _MOST_SECONDS and not resumable:
        raise InputError(f"{cost}; use fewer steps or seeds, or a sweep on several machines")
    return [cost if resumable else f"{cost}; a sweep would keep its work if it were stopped"]


def cell_notices(cells: Sequence[Cell], most_alike: int = _MOST_ALIKE) -> list[Notice]:
    """The distinct warnings for these cells, at most `most_alike` on each subject."""
    by_agent = {(cell.resolved, cell.engine, cell.options.until): cell for cell in cells}.values()
    by_code = {cell.shape.signature: cell for cell in by_agent}.values()
    checks = [
        *((_of_mdp, cell) for cell in cells),
        *((_of_length, cell) for cell in by_agent),
        *((_of_custom_agent, cell) for cell in by_code),
    ]
    found: dict[Any, dict[str, Notice]] = defaultdict(dict)
    with Mode().on_host():
        for notices_of, cell in checks:
            for given in notices_of(cell):
                notice = given if isinstance(given, Notice) else Notice(given)
                found[notice.subject].setdefault(str(notice), notice)
    return [notice for alike in found.values() for notice in list(alike.values())[:most_alike]]


def coarseness_notices(cells: Sequence[Cell]) -> list[Notice]:
    """The first few warnings that ε is too coarse. The summary table marks every such cell."""
    with Mode().on_host():
        notices = dict.fromkeys(why for cell in cells for why in cell.coarse_epsilons.values())
    return list(map(Notice, notices))[:_MOST_ALIKE]


def _of_mdp(cell: Cell) -> Iterator[str | Notice]:
    mdp, stack = cell.mdp, cell.stack

    def are_known(*tables: Any) -> bool:
        return not (stack.is_traced and is_traced(tables))

    if are_known(mdp.rewards) and stack.reward_maps[cell.row] != (0, 1):
        yield from _of_scale(cell)
    if cell.options.score and mdp.restarting and are_known(mdp):  # else it need not be solved yet
        optimal = rows_of(stack.solution, cell.row)
        if warning := restart_warning(mdp.normalised(), optimal):
            yield Notice(warning, subject=("restart", mdp.name))
    if cell.score != cell.options.score:
        yield Notice(
            f"regret is left out above {numeral(MAX_SCORED_STATES)} states, where only mistakes "
            'are counted; score="mistakes" asks for that',
            subject="regret",
        )
    has_graph = are_known(mdp.successors, mdp.probabilities, mdp.allowed, mdp.start)
    if has_graph and stack.has_absorbing[cell.row] and mdp.num_states > 1:
        yield from _of_absorbing_states(mdp)
    yield from filter(None, (measure.warning(cell) for measure in cell.shape.measures))
    if reason := cell.outside_analysis:
        name = type(cell.agent).__name__
        yield Notice(
            f"{name} has no guarantee on {mdp.name}, and is never certified: {reason}",
            subject=("guarantee", name, mdp.name),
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
            if any(isinstance(one, LittleLearningNotice) for one in cell_notices(cells)):
                return None  # it has been said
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


def _of_length(cell: Cell) -> Iterator[Notice]:
    with cell.resolved.present():
        advice = not cell.resolved.is_traced and cell.agent.advice(cell.mdp.task, cell.steps)
    if advice:
        name = type(cell.agent).__name__
        yield LittleLearningNotice(
            f"{name} can learn little in {numeral(cell.steps, 3)} steps: {advice}",
            subject=("advice", name),
        )
    yield from cell.engine.warnings(cell)


def _of_custom_agent(cell: Cell) -> Iterator[str]:
    if cell.resolved.code is not None:
        yield from edit_warnings(cell.resolved.code.modules)
        yield from cell.arrays.pitfalls
    if cell.resolved.is_custom:
        yield from shortfalls(cell.arrays.agent, bool(cell.score))
