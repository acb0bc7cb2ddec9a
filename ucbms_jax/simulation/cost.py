"""Rough running times on one CPU core, from the rates in docs/benchmarks.md."""

import math
from typing import Any

from ucbms_jax import agents
from ucbms_jax.agents.stages import paper_horizon
from ucbms_jax.mdp import MDP

_DAY = 86_400
_YEAR = 365 * _DAY
MOST_SECONDS_A_RUN = 30 * _DAY
MOST_SECONDS_A_CALL = _YEAR


def stepping_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int) -> float:
    """The time to take every step of one run of a resolved agent, without scoring."""
    seconds, (states, actions) = 2.5e-8 * steps, mdp.allowed.shape
    if isinstance(agent, agents.MBIEEB):
        plans = min(steps, (agent.m or steps) * states * actions)
        seconds += plans * 1e-8 * states**2 * actions / (1 - mdp.gamma)
    return float(seconds)


def run_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int, engine: str, score: bool) -> float:
    states, actions = mdp.allowed.shape
    horizon = paper_horizon(mdp.gamma, agent.epsilon)
    triggers = min(steps / horizon, 4 * states * horizon * math.log(steps + 1))
    stepping = stepping_seconds(agent, mdp, steps) * (1.7 if engine == "batch" else 1)
    stepping += triggers * 4e-10 * states**2 * score
    if engine != "leap":
        return float(stepping)
    if not isinstance(agent, agents.UCBMultiStage):
        triggers = 100 * states * actions * math.log(steps + 1)
    return float(min(stepping, 0.05 + triggers * (3e-6 + 5e-9 * states**3)))


def as_duration(seconds: float) -> str:
    for name, length in ("years", _YEAR), ("days", _DAY), ("hours", 3600), ("minutes", 60):
        if seconds >= 1.5 * length:
            return f"{float(f'{seconds / length:.2g}'):,.0f} {name}"
    return f"{seconds:.0f} s"
