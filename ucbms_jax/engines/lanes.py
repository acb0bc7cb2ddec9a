"""`walk` for many runs of an agent that updates at every step: step first, and score afterwards.

Runs step together, as lanes, for a chunk of steps. Nothing in that loop branches, and it logs each
step's state with that state's next greedy action. Each run then replays its log on its score.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents.base import Agent, StagedAgent
from ucbms_jax.agents.custom.traits import traits_of
from ucbms_jax.arrays.control_flow import for_each, for_range
from ucbms_jax.arrays.indexing import get, get_member, lookup, put, put_member
from ucbms_jax.engines.base import STEPS_PER_ROUND, Engine
from ucbms_jax.engines.lane_vmap import in_lanes
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    close_stage,
    follow_policy,
    follows_q,
    greedy_action,
    step_draws,
    take_step,
    tally_visits,
)
from ucbms_jax.measures import Measure

WIDEST = 32
_MOST_PAIRS = 2**14  # beyond that, the lanes' tables leave the cache
_MOST_SCORED_STATES = 64  # each replay copies the inverse
_CHUNK = 2048
LEAST_STEPS = 2 * 10**6  # over a block's runs; lanes take about a second longer to compile


def suit(agent: Agent[Any], sizes: Sequence[int], score: bool, measures: Sequence[Measure]) -> bool:
    """Whether lanes can run an agent, and should be faster than single runs."""
    is_small = sizes[0] * sizes[1] <= _MOST_PAIRS and (sizes[0] <= _MOST_SCORED_STATES or not score)
    is_local = traits_of(agent).local_updates and not follows_q(measures)
    return is_small and is_local and not isinstance(agent, StagedAgent)


def _flat(tree: Any) -> Any:
    """A loop that holds flat tables indexes them without divisions."""
    return jax.tree.map(jnp.ravel, tree)


def _shaped(flat: Any, like: Any) -> Any:
    return jax.tree.map(lambda table, model: table.reshape(model.shape), flat, like)


def _action_bits(env: Environment) -> int:
    return (env.model.action_gaps.shape[-1] - 1).bit_length()


def _step_chunk(env: Environment, setups: Setup, runs: Run, log: Any, length: Array) -> Any:
    """Take `length` steps in every lane, and fill as many rows of the log, if there is one."""
    flat_env = _flat(env)

    def step(setup: Setup, run: Run, draws: Any) -> tuple[Run, Any, Array]:
        own_env, position = _shaped(flat_env, env), run.position
        run = close_stage(own_env, setup, take_step(own_env, setup, run, draws=draws)[0])
        entry = position << _action_bits(env) | greedy_action(setup, run, position)
        return run, step_draws(setup, run.step), entry

    def step_all(time: Array, carry: Any) -> Any:
        flat, draws, log = carry
        stepped, draws, entries = in_lanes(step)(setups, _shaped(flat, runs), draws)
        return _flat(stepped), draws, None if log is None else put(log, entries, time)

    start = _flat(runs), jax.vmap(step_draws)(setups, runs.step), log
    flat, _, log = for_range(0, length, step_all, start)
    return _shaped(flat, runs), log


def _replayed(env: Environment, setup: Setup, run: Run, entry_at: Any, length: Array) -> Run:
    """Score the logged steps of one run."""
    bits, once = _action_bits(env), jnp.ones((), run.step.dtype)

    def pair_at(time: Array) -> tuple[Array, Array]:
        return entry_at(time) >> bits, (entry_at(time) & (1 << bits) - 1).astype(jnp.int32)

    def to_switch(carry: tuple[Array, Any]) -> tuple[Array, Run]:
        time, run = carry

        def visit(carry: Any) -> Any:
            time, _, tally = carry
            position, action = pair_at(time)
            tally = tally_visits(env, setup, run._replace(tally=tally), position, once).tally
            return time + 1, action != get(run.score.policy, position), tally

        start = time, jnp.zeros((), bool), run.tally
        time, changed, tally = lax.while_loop(lambda c: (c[0] < length) & ~c[1], visit, start)
        position, action = pair_at(time - 1)
        policy = put(run.score.policy, action, position)
        return time, follow_policy(env, setup, run._replace(tally=tally), policy, changed)

    return lax.while_loop(lambda carry: carry[0] < length, to_switch, (jnp.uint32(0), run))[1]


def _advance(
    width: int, env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array
) -> Run:
    def add(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return put(carry[0], index, carry[1]), carry[1] + 1

    nobody = jnp.zeros(len(stops), jnp.uint32), jnp.uint32(0)
    behind, count = for_each(runs.step < stops, add, nobody)

    def advance_next(turn: Array, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        """Advance `width` of the runs that are behind. Idle lanes repeat the last one."""
        (runs, log), first = carry, turn * width
        members = lookup(
            behind, jnp.minimum(first + jnp.arange(width, dtype=jnp.uint32), count - 1)
        )
        filled, unscored = jnp.minimum(count - first, width), runs._replace(score=None)
        own, lanes, ends = jax.tree.map(lambda x: lookup(x, members), (setups, unscored, stops))
        steps = jnp.minimum((ends - lanes.step).min(), rounds * STEPS_PER_ROUND).astype(jnp.uint32)

        def one_chunk(index: Array, carry: Any) -> Any:
            (lanes, scores, log), length = carry, jnp.minimum(steps - index * _CHUNK, _CHUNK)
            lanes, log = _step_chunk(env, own, lanes, log, length)

            def score_lane(lane: Array, carry: Any) -> Any:
                (tallies, scores), member = carry, get(members, lane)
                run = get_member(lanes._replace(state=None, tally=tallies), lane)
                run, setup = run._replace(score=get_member(scores, member)), get_member(own, lane)
                run = _replayed(env, setup, run, lambda time: get(log, time, lane), length)
                return put_member(tallies, run.tally, lane), put_member(scores, run.score, member)

            if scores is None:
                return lanes, None, None
            tallies, scores = for_range(0, filled, score_lane, (lanes.tally, scores))
            return lanes._replace(tally=tallies), scores, log

        def keep(lane: Array, runs: Run) -> Run:
            kept: Run = put_member(runs, get_member(lanes, lane), get(members, lane))
            return kept

        chunks = (steps + _CHUNK - 1) // _CHUNK
        lanes, scores, log = for_range(0, chunks, one_chunk, (lanes, runs.score, log))
        return for_range(0, filled, keep, unscored)._replace(score=scores), log

    log = runs.score and jnp.zeros((_CHUNK, width), jnp.uint32)
    return for_range(0, (count + width - 1) // width, advance_next, (runs, log))[0]


class LaneWalk(Engine):
    """It gives the runs of `walk`. It is only for a native loop."""

    name = "walk"

    def __init__(self, width: int, cost: float) -> None:
        """`cost` is that of a step in one lane, over that of a step of a single run."""
        self.width, self.cost, self.advance = width, cost, partial(_advance, width)


_VARIANTS = LaneWalk(WIDEST // 2, 0.8), LaneWalk(WIDEST, 0.68)


def fastest_for(runs: int) -> LaneWalk | None:
    """The lanes for so many runs, or `None` if too many would be idle."""
    costs = {one: (runs + -runs % one.width) * one.cost for one in _VARIANTS}
    best = min(costs, key=costs.__getitem__)
    return best if costs[best] < runs else None
