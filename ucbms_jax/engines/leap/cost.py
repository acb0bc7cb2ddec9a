"""The size limits of `leap`, and the cost of one leap and of a run."""

import math
from typing import Any

import numpy as np

from ucbms_jax.mdp import MDP
from ucbms_jax.request import Request

MAX_STATES = 4096  # a leap works in tables of S² entries
MOST_DETOURS = 2**22
LEAST_PRICE = 200
STEP_SECONDS = 1.5e-8


def price_in_steps(states: int, reached: Any, detours: Any) -> Any:
    """The cost of one leap in ordinary steps, fitted to the times in docs/benchmarks.md."""
    return 100 + states + 24 * reached + 6 * detours


def run_seconds(request: Request, skips: bool = True) -> float:
    """The time of one run, which takes single steps until a leap is cheaper."""
    agent, mdp, steps = request.agent, request.mdp, request.steps
    price = price_in_steps(mdp.num_states, mdp.num_states, detours_of(request))
    if not skips:  # every trigger ends a leap, and steps between close triggers are slower too
        triggers = agent._most_triggers(mdp.num_states, steps)
        return float(3 * STEP_SECONDS * min(steps, price * triggers))
    # Without an update spacing, assume few triggers: choosing `leap` wrongly costs little.
    single_steps = int(mdp.allowed.sum()) / (agent.update_spacing() or 1) / 2 * price
    return float(
        STEP_SECONDS * min(steps, single_steps * (1 + math.log(max(steps / single_steps, 1))))
    )


def detours_of(request: Request) -> int:
    """The MDP's `typical_detours`, cached by which transitions are possible."""
    mdp = request.mdp
    key = (mdp.probabilities > 0).tobytes(), mdp.successors.tobytes(), mdp.allowed.tobytes()
    return request.stack.remembered(key, lambda: typical_detours(mdp))


def typical_detours(mdp: MDP) -> int:
    """The detours of one leap, maximised over three policies. Counting stops at `MOST_DETOURS`."""
    possible = np.asarray(mdp.probabilities) > 0
    order = np.broadcast_to(np.arange(mdp.num_actions), mdp.allowed.shape)
    shuffled = np.random.default_rng(0).random(mdp.allowed.shape)
    most = 0
    for preference in possible.sum(axis=-1) + shuffled, -order, order:
        policy = np.where(mdp.allowed, preference, -np.inf).argmax(axis=1)
        heads = [set(mdp.successors[s, a][possible[s, a]].tolist()) for s, a in enumerate(policy)]
        most = max(most, _detours(heads))
        if most > MOST_DETOURS:
            break
    return most


def _detours(heads: list[set[int]]) -> int:
    """Count the detours when every state is eliminated as in `elimination`, ignoring weights."""
    tails: list[set[int]] = [set() for _ in heads]
    for tail, ends in enumerate(heads):
        ends.discard(tail)
        for head in ends:
            tails[head].add(tail)
    costs, total = np.array([len(a) * len(b) for a, b in zip(tails, heads, strict=True)], float), 0
    for _ in heads:
        state = int(costs.argmin())
        total, costs[state] = total + int(costs[state]), np.inf
        if total > MOST_DETOURS:
            break
        for near, far in (tails, heads), (heads, tails):
            for other in near[state]:
                far[other] |= far[state]
                far[other] -= {state, other}
        for other in tails[state] | heads[state]:
            costs[other] = len(tails[other]) * len(heads[other])
    return total
