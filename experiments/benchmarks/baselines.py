"""The loops that a researcher would write without this package. None of them scores."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np

import ucbms_jax as ucb
from ucbms_jax import MDP
from ucbms_jax.agents import QLearning, UCBMultiStage


def multistage_loop(
    successors: np.ndarray,
    cumulative: np.ndarray,
    rewards: np.ndarray,
    gamma: float,
    horizon: int,
    repeats: int,
    bonus: float,
    steps: int,
    seed: int,
) -> np.ndarray:
    """UCB-MultiStage in plain loops, for Python itself or for numba. Returns Q."""
    np.random.seed(seed)
    states, actions, width = successors.shape
    top = 1 / (1 - gamma)
    q, values = np.full((states, actions), top), np.full(states, top)
    greedy = np.zeros(states, np.int64)
    sums = np.zeros((states, actions, 2))
    seen = np.zeros((states, actions, 2), np.int64)
    lengths = np.full((states, actions, 2), horizon)
    stages = np.zeros((states, actions), np.int64)
    s = 0
    for _ in range(steps):
        a, u, k = greedy[s], np.random.random(), 0
        while k < width - 1 and u >= cumulative[s, a, k]:
            k += 1
        following = successors[s, a, k]
        value = values[following]
        for kind in range(2):
            sums[s, a, kind] += value
            seen[s, a, kind] += 1
            n = seen[s, a, kind]
            if n == lengths[s, a, kind]:
                target = rewards[s, a] + gamma * sums[s, a, kind] / n
                q[s, a] = min(q[s, a], target + min(bonus / math.sqrt(n), top))
                sums[s, a, kind], seen[s, a, kind] = 0.0, 0
                stages[s, a] += kind == 0
                if kind == 1 or stages[s, a] % repeats == 0:
                    lengths[s, a, kind] += n // horizon
                best = 0
                for other in range(1, actions):
                    if q[s, other] > q[s, best]:
                        best = other
                greedy[s], values[s] = best, q[s, best]
        s = following
    return q


numba_loop = numba.njit(multistage_loop)


def loop_arguments(agent: UCBMultiStage, mdp: MDP) -> tuple:
    """The arguments of `multistage_loop` before `steps`."""
    agent = agent.resolve(mdp.task)
    bonus = agent.bonus_scale * 2 * agent.horizon * math.sqrt(agent.log_term)
    tables = mdp.successors, mdp.probabilities.cumsum(axis=-1), mdp.mean_rewards
    return *tables, mdp.gamma, agent.horizon, agent.stage_repeats, bonus


def tuned_loop(agent: UCBMultiStage, mdp: MDP) -> Callable[[int, int], np.ndarray]:
    """The same agent, as fast as we can write it for numba: f(steps, seed) gives Q."""
    successors, cumulative, rewards, *constants = loop_arguments(agent, mdp)
    cuts = (np.minimum(cumulative, 1) * 2.0**62).astype(np.int64)
    tables = successors.astype(np.uint32).ravel(), cuts.ravel(), rewards.ravel()
    return partial(_tuned_loop(*successors.shape[1:]), *tables, *constants)


@cache
def _tuned_loop(num_actions: int, num_outcomes: int) -> Callable[..., np.ndarray]:
    """Sizes are constants, indices are unsigned, the generator is inline and no draw branches."""
    word = np.uint64
    actions, width = word(num_actions), word(num_outcomes)

    @numba.njit(error_model="numpy")
    def loop(
        successors: np.ndarray,
        cuts: np.ndarray,
        rewards: np.ndarray,
        gamma: float,
        horizon: int,
        repeats: int,
        bonus: float,
        steps: int,
        seed: int,
    ) -> np.ndarray:
        pairs, top = len(rewards), 1 / (1 - gamma)
        q, values = np.full(pairs, top), np.full(pairs // num_actions, top)
        greedy = np.arange(0, pairs, num_actions).astype(np.uint64)  # as pairs
        sums, stages = np.zeros(2 * pairs), np.zeros(pairs, np.int64)
        left, lengths = np.full(2 * pairs, horizon), np.full(2 * pairs, horizon)
        s, counter = word(0), word(seed) * word(0xD1342543DE82EF95)
        for _ in range(steps):
            counter += word(0x9E3779B97F4A7C15)
            bits = _mixed(counter)
            pair = greedy[s]
            outcome = pair * width
            for k in range(num_outcomes - 1):
                outcome += word(np.int64(bits >> word(2)) >= cuts[pair * width + word(k)])
            following = word(successors[outcome])
            one, two, value = word(2) * pair, word(2) * pair + word(1), values[following]
            sums[one] += value
            sums[two] += value
            left[one] -= 1
            left[two] -= 1
            if left[one] == 0 or left[two] == 0:
                for stage in one, two:
                    if left[stage] == 0:
                        n = lengths[stage]
                        target = rewards[pair] + gamma * sums[stage] / n
                        q[pair] = min(q[pair], target + min(bonus / math.sqrt(n), top))
                        stages[pair] += stage == one
                        if stage == two or stages[pair] % repeats == 0:
                            lengths[stage] += n // horizon
                        sums[stage], left[stage] = 0.0, lengths[stage]
                best = s * actions
                for action in range(1, num_actions):
                    if q[s * actions + word(action)] > q[best]:
                        best = s * actions + word(action)
                greedy[s], values[s] = best, q[best]
            s = following
        return q.reshape(-1, num_actions)

    return loop


def tuned_q_learning(agent: QLearning, mdp: MDP) -> Callable[[int, int], np.ndarray]:
    """ε-greedy Q-learning with random ties, tuned in the same way: f(steps, seed) gives Q."""
    cuts = (np.minimum(mdp.probabilities.cumsum(axis=-1), 1) * 2.0**62).astype(np.int64)
    tables = mdp.successors.astype(np.uint32).ravel(), cuts.ravel(), mdp.rewards.ravel()
    constants = mdp.gamma, agent.learning_rate, agent.exploration
    return partial(_tuned_q_learning(*mdp.successors.shape[1:]), *tables, *constants)


@cache
def _tuned_q_learning(num_actions: int, num_outcomes: int) -> Callable[..., np.ndarray]:
    word = np.uint64
    actions, width = word(num_actions), word(num_outcomes)

    @numba.njit(error_model="numpy")
    def loop(
        successors: np.ndarray,
        cuts: np.ndarray,
        rewards: np.ndarray,
        gamma: float,
        rate: float,
        exploration: float,
        steps: int,
        seed: int,
    ) -> np.ndarray:
        q = np.zeros(len(rewards) // num_outcomes)
        values = np.zeros(len(q) // num_actions)
        s, counter = word(0), word(seed) * word(0xD1342543DE82EF95)
        for _ in range(steps):
            counter += word(0x9E3779B97F4A7C15)
            bits = _mixed(counter)
            noise = _mixed(~counter)
            first, is_random = s * actions, np.int64(noise >> word(32)) < exploration * 2.0**32
            pair, ties = first, word(0)
            for action in range(num_actions):
                is_best = q[first + word(action)] == values[s]
                pair, ties = first + word(action) if is_best else pair, ties + word(is_best)
            if is_random:
                pair = first + (noise & word(0xFFFFFFFF)) % actions
            elif ties > 1:
                skipped = (noise & word(0xFFFFFFFF)) % ties
                for action in range(num_actions):
                    if q[first + word(action)] == values[s]:
                        pair = first + word(action) if skipped == 0 else pair
                        skipped -= word(1)
            outcome = pair * width
            for k in range(num_outcomes - 1):
                outcome += word(np.int64(bits >> word(2)) >= cuts[pair * width + word(k)])
            following = word(successors[outcome])
            q[pair] += rate * (rewards[outcome] + gamma * values[following] - q[pair])
            best = q[first]
            for action in range(1, num_actions):
                best = max(best, q[first + word(action)])
            values[s], s = best, following
        return q.reshape(-1, num_actions)

    return loop


@numba.njit(inline="always")
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)


def scanned_loop(agent: ucb.agents.UCBMultiStage, mdp: ucb.MDP, steps: int) -> Callable[..., Any]:
    """The same rule as a JAX user might write it: masked updates under `vmap` and `scan`.

    It takes JAX keys, and returns final Q tables.
    """
    agent, top = agent.resolve(mdp.task), 1 / (1 - mdp.gamma)
    edges, successors, rewards = map(
        jnp.asarray, (mdp.probabilities.cumsum(-1)[..., :-1], mdp.successors, mdp.mean_rewards)
    )
    repeats = jnp.array([agent.stage_repeats, 1.0])  # of type-I and of type-II stages

    def step(carry: Any, draw: Any) -> Any:
        q, stages, s = carry
        a = q[s].argmax()
        following = successors[s, a, (draw > edges[s, a]).sum()]
        seen, total, length, left = stages[s, a]
        seen, total = seen + 1, total + q[following].max()
        width = agent.bonus_scale * 2 * agent.horizon * jnp.sqrt(agent.log_term / seen)
        targets = rewards[s, a] + mdp.gamma * total / seen + jnp.minimum(width, top)
        ends = seen == length
        grows = ends & (left == 1)
        row = (
            jnp.where(ends, 0, seen),
            jnp.where(ends, 0, total),
            jnp.where(grows, length + length // agent.horizon, length),
            jnp.where(grows, repeats, left - ends),
        )
        q = q.at[s, a].min(jnp.where(ends, targets, jnp.inf).min())
        return (q, stages.at[s, a].set(jnp.stack(row)), following), None

    def run(key: Any) -> Any:
        first = jnp.stack([0 * repeats, 0 * repeats, 0 * repeats + agent.horizon, repeats])
        start = jnp.full(rewards.shape, top), jnp.tile(first, (*rewards.shape, 1, 1)), jnp.int32(0)
        return jax.lax.scan(step, start, jax.random.uniform(key, (steps,)))[0][0]

    return jax.jit(jax.vmap(run))


def scanned_q_learning(agent: QLearning, mdp: MDP, steps: int) -> Callable[..., Any]:
    """ε-greedy Q-learning under `vmap(scan)`, from JAX keys to final Q tables."""
    successors, rewards = jnp.asarray(mdp.successors), jnp.asarray(mdp.rewards)
    edges = jnp.asarray(mdp.probabilities.cumsum(axis=-1)[..., :-1])

    def step(carry: Any, uniforms: Any) -> Any:
        (q, s), (noise, drawn) = carry, uniforms
        random = (noise / agent.exploration * mdp.num_actions).astype(int)
        a = jnp.where(noise < agent.exploration, random, q[s].argmax())
        k = (drawn > edges[s, a]).sum()
        error = rewards[s, a, k] + mdp.gamma * q[successors[s, a, k]].max() - q[s, a]
        return (q.at[s, a].add(agent.learning_rate * error), successors[s, a, k]), None

    def run(key: Any) -> Any:
        start = jnp.zeros(mdp.allowed.shape), jnp.zeros((), successors.dtype)
        return jax.lax.scan(step, start, jax.random.uniform(key, (steps, 2)))[0][0]

    return jax.jit(jax.vmap(run))
