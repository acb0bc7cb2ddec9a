"""What the user should know about a cell before reading its result."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.agents import QLearning, StagedAgent
from ucbms_jax.agents.base import has_own_act
from ucbms_jax.agents.pac import PACAgent
from ucbms_jax.agents.randomness import shared_randomness
from ucbms_jax.devices import on_host
from ucbms_jax.mdp import graph
from ucbms_jax.numerals import numeral
from ucbms_jax.own_code import edited_files
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.cost import slowing_step
from ucbms_jax.simulation.shapes import abstract_start


def cell_notices(cell: Cell) -> list[str]:
    return [*_of_scale(cell), *_of_absorbing_states(cell), *_of_length(cell), *_of_own_agent(cell)]


def no_learning_notice(cells: Sequence[Cell], mistakes: NDArray[Any]) -> str | None:
    """For default constants that err on nearly every late step. `mistakes`: [cell, seed, step]."""
    stops = cells[0].options.stops
    if len(stops) < 2:
        return None
    for cell, counts in zip(cells, mistakes, strict=True):
        agent, knob = cell.given_agent, cell.given_agent.caution
        rate = (counts[:, -1] - counts[:, -2]).mean() / float(stops[-1] - stops[-2])
        is_default = knob and getattr(agent, knob) == getattr(type(agent), knob, None)
        if is_default and rate > 0.9 and isinstance(agent, PACAgent):
            return (
                f"{type(agent).__name__} still errs on {rate:.0%} of its steps at the end; with "
                f"the default constants it needs a longer run, or else lower {knob}"
            )
    return None


def _of_scale(cell: Cell) -> Iterator[str]:
    mdp, agent = cell.given_mdp, cell.given_agent
    offset, scale = mdp.reward_map
    if (offset, scale) == (0, 1):
        return
    own = ", ".join(f"{numeral(e)} is {numeral(e * scale)}" for e in cell.epsilons)
    yield (
        f"rewards of {mdp.name} were mapped into [0, 1] as (r {'+' if offset else '-'} "
        f"{numeral(abs(offset))})/{numeral(scale)}; epsilon, regret, reward and Q are on that "
        f"scale, so epsilon = {own} in the MDP's units"
    )
    if isinstance(agent, QLearning) and agent.initial_value is not None:
        given, zero = np.min(agent.initial_value), offset / (1 - mdp.gamma)
        yield (
            f"initial_value is on the mapped scale too, where {numeral(given)} stands for "
            f"{numeral(given * scale + zero)} in the units of {mdp.name}; leave it out to start at "
            f"0 in those, or give (Q + {numeral(abs(zero))})/{numeral(scale)}"
        )


def _of_absorbing_states(cell: Cell) -> Iterator[str]:
    mdp = cell.given_mdp
    if mdp.num_states == 1 or not mdp.absorbing.any():
        return
    listed = mdp.transitions()
    if (graph.reachable(mdp.start > 0, listed.states, listed.next_states) & mdp.absorbing).any():
        yield (
            f"{mdp.name} has absorbing states, and learning stops once a run is in one; "
            "to go on from the start, use --terminal restart with ucbms run, "
            '{ name = "...", terminal = "restart" } among the mdps of a sweep, or in Python '
            'terminal="restart" when loading it or mdp.with_terminal("restart")'
        )


def _of_length(cell: Cell) -> Iterator[str]:
    agent, mdp, steps = cell.agent, cell.mdp, cell.options.steps
    with on_host():
        advice = agent.advice(mdp.task, steps)
    if advice:
        yield f"{type(agent).__name__} can learn little in {numeral(steps, 3)} steps: {advice}"
    leaps_to_the_end = cell.engine == "leap" and not cell.options.until
    if leaps_to_the_end and (step := slowing_step(agent, mdp, steps)):
        yield (
            f"UCBMultiStageAdvantage can become very slow after about {numeral(step, 1)} steps at "
            f"gamma = {numeral(mdp.gamma)}: its type-I stages may then be too close to lowering Q "
            'to be skipped; until="settled" usually stops it sooner'
        )


def _of_own_agent(cell: Cell) -> Iterator[str]:
    if cell.code is None:
        return
    for file in edited_files(cell.code.modules):
        yield (
            f"{file} was edited after Python loaded it, so this runs the earlier code; "
            "importlib.reload that module, or start Python again"
        )
    if isinstance(cell.agent, StagedAgent) and has_own_act(cell.agent):
        name = type(cell.agent).__name__
        yield f"{name} is staged, so it follows its `policy`, and its own `act` is never called"
    with on_host():
        notice = shared_randomness(*abstract_start(cell.shape.agent, cell.shape.sizes))
    if notice:
        yield notice
