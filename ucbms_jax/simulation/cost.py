"""Rough running times, from docs/benchmarks.md: measured on a core, and estimated on a GPU."""

import math
from typing import Any, NamedTuple

from ucbms_jax import agents
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.engines.batch import Plan, plan_for
from ucbms_jax.engines.leap.cost import STEP_SECONDS, price_in_steps
from ucbms_jax.mdp import MDP

_DAY = 86_400
_YEAR = 365 * _DAY
MOST_SECONDS_A_RUN = 30 * _DAY
MOST_SECONDS_A_CALL = _YEAR
CORE_SECONDS_A_STEP = 1e-8  # under `walk`
LEAST_CORE_SECONDS_A_STEP = 5e-9  # the best that a core has been seen to do
_MOST_TRIGGERS_PER_E_FOLD = 10**8  # some minutes
# Assumed for a GPU: a launch, a loop condition read by the host, and a byte of its memory.
_LAUNCH, _ROUND_TRIP, _BYTE = 4e-6, 1e-5, 1 / 1.5e12


class Round(NamedTuple):
    launches: int
    bytes: int  # for each run


def stepping_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int) -> float:
    """The time to take every step of one run of a resolved agent, without scoring."""
    seconds, (states, actions) = 2.5e-8 * steps, mdp.allowed.shape
    if isinstance(agent, agents.MBIEEB):
        plans = min(steps, (agent.m or steps) * states * actions)
        seconds += plans * 1e-8 * states**2 * actions / (1 - mdp.gamma)
    return float(seconds)


def leaping_seconds(
    agent: agents.Agent[Any], mdp: MDP, steps: int, detours: int, skips: bool = True
) -> float:
    """The same under `leap`, which walks until triggers are a leap's price apart."""
    price = price_in_steps(mdp.num_states, mdp.num_states, detours)
    seconds_a_step = STEP_SECONDS * (1 if skips else 3)  # with a trigger every few steps
    # Where the agent does not say, assume few triggers: leaping in vain costs little.
    spacing = agent.update_spacing() or 1
    if not skips and isinstance(agent, agents.UCBMultiStage):
        spacing /= 1 + (agent.stage_repeats or 0)
    if not skips and isinstance(agent, agents.MoRMax) and agent.m:
        return float(seconds_a_step * steps * min(price / agent.m, 1))
    walked = int(mdp.allowed.sum()) / spacing / 2 * price
    return float(seconds_a_step * min(steps, walked * (1 + math.log(max(steps / walked, 1)))))


def slowing_step(agent: agents.Agent[Any], mdp: MDP, steps: int) -> float | None:
    """About where, within `steps`, `leap` may have to end every type-I stage of Advantage."""
    if not isinstance(agent, agents.UCBMultiStageAdvantage) or mdp.successors.shape[-1] == 1:
        return None
    assert agent.horizon and agent.log_term and agent.max_visits and agent.stage_repeats is not None
    stages_per_e_fold = float(agent.stage_repeats * agent.horizon)
    # A proof allows for ten deviations of noise. The bonus's first term covers some, and its
    # second the rest only while stages are short. A deviation is at most Vmax/2.
    uncovered = (10 - agent.bonus_scale * math.sqrt(8 * agent.log_term)) / (2 - 2 * mdp.gamma)
    second_term = agent.bonus_scale * 7 * agent.horizon * agent.log_term**0.75
    if uncovered <= 0 or stages_per_e_fold < _MOST_TRIGGERS_PER_E_FOLD:
        return None
    visits = stages_per_e_fold * max((second_term / uncovered) ** 4, agent.horizon)
    return visits if visits < min(steps, agent.max_visits) else None


def walking_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int, score: bool) -> float:
    states = mdp.num_states
    horizon = paper_horizon(mdp.gamma, agent.epsilon)
    triggers = min(steps / horizon, 4 * states * horizon * math.log(steps + 1))
    scoring = triggers * 4e-10 * states**2 if score else 0
    return float(stepping_seconds(agent, mdp, steps) + scoring)


def gpu_round(plan: Plan, states: int, score: bool) -> Round:
    """One round of UCB-MultiStage under `batch`, a little above what XLA compiles for an A100."""
    launches = 80 + (0 if plan.composed else 6 * plan.steps)
    ahead = plan.steps * (170 + 8 * states if plan.composed else 400)
    scoring = 20 * states**2 if score else 0
    return Round(launches, ahead + 1600 * states + scoring)


def gpu_seconds(agent: agents.Agent[Any], mdp: MDP, steps: int, runs: int, score: bool) -> float:
    """For a block of runs of a resolved agent. It is infinite for an agent that has no model."""
    plan = plan_for(mdp.num_states, runs)
    launches, size = gpu_round(plan, mdp.num_states, score)
    rounds = _most_triggers(agent, mdp.allowed.size, steps) + steps / plan.steps
    return rounds * (launches * _LAUNCH + 4 * _ROUND_TRIP + runs * size * _BYTE)


def _most_triggers(agent: agents.Agent[Any], pairs: int, steps: int) -> float:
    if isinstance(agent, agents.DelayedQ) and agent.m:
        return steps / agent.m
    if not (isinstance(agent, agents.UCBMultiStage) and agent.horizon):
        return math.inf
    # Stages grow by a factor of 1 + 1/H, and are most numerous if all pairs share the visits.
    scales = [float(each) * agent.horizon for each in (1, agent.stage_repeats) if each]
    return pairs * sum(k * math.log1p(steps / pairs / k / agent.horizon) for k in scales)


def as_duration(seconds: float) -> str:
    for name, length in ("years", _YEAR), ("days", _DAY), ("hours", 3600), ("minutes", 60):
        if seconds >= 1.5 * length:
            return f"{numeral(max(round(seconds / length), 2), 2)} {name}"
    return f"{numeral(seconds, 1)} s" if seconds < 1 else f"{seconds:.0f} s"
