"""Whether a request fits in memory and in time."""

from collections.abc import Sequence

from ucbms_jax.devices import Hardware
from ucbms_jax.errors import InputError
from ucbms_jax.machine import require_memory, usable_cores
from ucbms_jax.numerals import numeral
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.cost import MOST_SECONDS_A_CALL, as_duration, stepping_seconds
from ucbms_jax.simulation.placement import HOST_COPIES, uses_devices

_LONG_SECONDS = 2 * 3600
_MOST_ALIKE = 5


def result_bytes(cell: Cell) -> float:
    """The memory of one run's records."""
    options, (states, actions) = cell.options, cell.given_mdp.allowed.shape
    sizes = {"policy": states / 2, "q_history": states * actions, "counts": 6}
    per_snapshot = 2 + len(cell.epsilons) + sum(sizes.get(name, 1) for name in options.record)
    return 8 * (len(options.stops) * per_snapshot + 2 * states * actions + 8)


def check_memory(cells: Sequence[Cell], seeds: int) -> None:
    largest = max(cells, key=lambda cell: cell.given_mdp.allowed.size)
    results = 1.5 * len(cells) * seeds * result_bytes(largest)
    require_memory(
        results,
        f"the result of {numeral(len(cells) * seeds)} runs",
        "use fewer seeds, snapshots or records, or a sweep",
    )
    for cell in cells:
        # Blocks shrink to fit in half of what is free, down to one run for each device.
        devices = cell.options.devices or 1
        require_memory(
            results + 2.0 * HOST_COPIES * devices * cell.run_bytes(),
            f"{type(cell.given_agent).__name__} on {numeral(cell.given_mdp.num_states)} states",
            "use a smaller MDP or a model-free agent",
        )


def time_notices(cells: Sequence[Cell], seeds: int, resumable: bool) -> list[str]:
    """A notice if the single steps will take hours. Past a year, only a sweep may try."""
    stepped = [cell for cell in cells if cell.engine != "leap"]
    times = [stepping_seconds(cell.agent, cell.given_mdp, cell.options.steps) for cell in stepped]
    seconds, cores = max(times, default=0), usable_cores()
    here = Hardware.here()
    # A device takes many runs for the price of one.
    if here.platform == "cpu" or not uses_devices(stepped, seeds, here):
        seconds = max(seconds, seeds * sum(times) / cores)
    if seconds < _LONG_SECONDS:
        return []
    cost = f"taking every step needs about {as_duration(seconds)} on this machine"
    if any(cell.options.until for cell in stepped):
        return [f"{cost}, unless the runs settle early, which some never do"]
    if seconds > MOST_SECONDS_A_CALL and not resumable:
        raise InputError(f"{cost}; use fewer steps or seeds, or a sweep on several machines")
    return [cost if resumable else f"{cost}; a sweep would keep its work if it were stopped"]


def coarseness_notices(cells: Sequence[Cell]) -> list[str]:
    """The first few notices of an ε that is too coarse. The summary table marks every such cell."""
    notices = dict.fromkeys(notice for cell in cells for notice in cell.coarseness.values())
    return list(notices)[:_MOST_ALIKE]
