"""Rough estimates of running time on one CPU core, based on benchmarks."""

import math
from collections.abc import Iterable
from typing import Any

import jax

from ucbms_jax import agents
from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.engines.leap.cost import STEP_SECONDS, price_in_steps
from ucbms_jax.mdp import MDP

_DAY = 86_400
_YEAR = 365 * _DAY
MOST_SECONDS_A_RUN = 30 * _DAY
MOST_SECONDS_A_CALL = _YEAR
CORE_SECONDS_A_STEP = 1e-8  # under `walk`


def stepping_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int) -> float:
    """The time to take every step of one run of a resolved agent, without scoring."""
    try:
        plan_seconds = 1e-8 * mdp.num_states**2 * mdp.num_actions / (1 - mdp.gamma)
        planning = float(plan_seconds * agent._frequent_plans(mdp.allowed.size, steps))
    except jax.errors.JAXTypeError:  # it depends on a number that `rollout` has traced
        planning = 0
    return 2.5e-8 * steps + planning


def leaping_seconds(
    agent: agents.Agent[Any], mdp: MDP, steps: int, detours: int, skips: bool = True
) -> float:
    """The time of one run with `leap`, which takes single steps until a leap is cheaper."""
    price = price_in_steps(mdp.num_states, mdp.num_states, detours)
    if not skips:  # every trigger ends a leap, and steps between close triggers are slower too
        triggers = agent._most_triggers(mdp.num_states, steps)
        return float(3 * STEP_SECONDS * min(steps, price * triggers))
    # Without an update spacing, assume few triggers: choosing `leap` wrongly costs little.
    single_steps = int(mdp.allowed.sum()) / (agent.update_spacing() or 1) / 2 * price
    return float(
        STEP_SECONDS * min(steps, single_steps * (1 + math.log(max(steps / single_steps, 1))))
    )


def walking_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int, score: bool) -> float:
    states = mdp.num_states
    horizon = paper_horizon(mdp.gamma, agent.epsilon)
    triggers = min(steps / horizon, 4 * states * horizon * math.log(steps + 1))
    scoring = triggers * 4e-10 * states**2 if score else 0
    return float(stepping_seconds(agent, mdp, steps) + scoring)


def roughly(seconds: float, estimated: Iterable[agents.Agent[Any]]) -> str:
    """An estimate in words. The formulas know nothing of a custom agent's speed, so it says so."""
    are_known = all(is_built_in(type(agent)) for agent in estimated)
    return f"about {as_duration(seconds)}" + ("" if are_known else " at a built-in agent's speed")


def as_duration(seconds: float) -> str:
    for name, length in ("years", _YEAR), ("days", _DAY), ("hours", 3600), ("minutes", 60):
        if seconds >= 1.5 * length:
            return f"{numeral(max(round(seconds / length), 2), 2)} {name}"
    return f"{numeral(seconds, 1)} s" if seconds < 1 else f"{seconds:.0f} s"
