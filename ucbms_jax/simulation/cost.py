"""Rough running times, from docs/benchmarks.md: measured on a core, and estimated on a GPU."""

import math
from typing import Any, NamedTuple

from ucbms_jax import agents
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents._shared.planner import PlanningAgent
from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.engines.batch import Lookahead, lookahead_for
from ucbms_jax.engines.leap.cost import STEP_SECONDS, price_in_steps
from ucbms_jax.mdp import MDP

_DAY = 86_400
_YEAR = 365 * _DAY
MOST_SECONDS_A_RUN = 30 * _DAY
MOST_SECONDS_A_CALL = _YEAR
CORE_SECONDS_A_STEP = 1e-8  # under `walk`
LEAST_CORE_SECONDS_A_STEP = 5e-9  # the best that a core has been seen to do
# Assumed for a GPU: a launch, a loop condition read by the host, and a byte of its memory.
_LAUNCH, _ROUND_TRIP, _BYTE = 4e-6, 1e-5, 1 / 1.5e12


class Round(NamedTuple):
    launches: int
    bytes: int  # for each run


def stepping_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int) -> float:
    """The time to take every step of one run of a resolved agent, without scoring."""
    a_plan = 1e-8 * mdp.num_states**2 * mdp.num_actions / (1 - mdp.gamma)
    return float(2.5e-8 * steps + a_plan * agent._frequent_plans(mdp.allowed.size, steps))


def leaping_seconds(
    agent: agents.Agent[Any], mdp: MDP, steps: int, detours: int, skips: bool = True
) -> float:
    """The same under `leap`, which walks until triggers are a leap's price apart."""
    price = price_in_steps(mdp.num_states, mdp.num_states, detours)
    if not skips:  # each trigger ends a leap, and steps between close triggers are slower too
        triggers = agent._most_triggers(mdp.num_states, steps)
        return float(3 * STEP_SECONDS * min(steps, price * triggers))
    # Where the agent does not say, assume few triggers: leaping in vain costs little.
    walked = int(mdp.allowed.sum()) / (agent.update_spacing() or 1) / 2 * price
    return float(STEP_SECONDS * min(steps, walked * (1 + math.log(max(steps / walked, 1)))))


def walking_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int, score: bool) -> float:
    states = mdp.num_states
    horizon = paper_horizon(mdp.gamma, agent.epsilon)
    triggers = min(steps / horizon, 4 * states * horizon * math.log(steps + 1))
    scoring = triggers * 4e-10 * states**2 if score else 0
    return float(stepping_seconds(agent, mdp, steps) + scoring)


def gpu_round(lookahead: Lookahead, states: int, score: bool) -> Round:
    """One round of UCB-MultiStage under `batch`, a little above what XLA compiles for an A100."""
    launches = 80 + (0 if lookahead.composed else 6 * lookahead.steps)
    ahead = lookahead.steps * (170 + 8 * states if lookahead.composed else 400)
    scoring = 20 * states**2 if score else 0
    return Round(launches, ahead + 1600 * states + scoring)


def gpu_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int, runs: int, score: bool) -> float:
    """For a block of runs of a resolved agent. It is infinite where there is no estimate."""
    if isinstance(agent, PlanningAgent):
        return math.inf
    lookahead = lookahead_for(mdp.num_states, runs)
    launches, size = gpu_round(lookahead, mdp.num_states, score)
    rounds = agent._most_triggers(mdp.allowed.size, steps) + steps / lookahead.steps
    return rounds * (launches * _LAUNCH + 4 * _ROUND_TRIP + runs * size * _BYTE)


def as_duration(seconds: float) -> str:
    for name, length in ("years", _YEAR), ("days", _DAY), ("hours", 3600), ("minutes", 60):
        if seconds >= 1.5 * length:
            return f"{numeral(max(round(seconds / length), 2), 2)} {name}"
    return f"{numeral(seconds, 1)} s" if seconds < 1 else f"{seconds:.0f} s"
