"""The accelerator engine: each round does the same masked work for all runs at once.

An agent without stages runs in `chunks`. For a staged one, a round samples a stretch (the steps up
to the next trigger, within a limit), absorbs its counts and closes the stage if it has ended. The
score then follows the policy by one action switch. A run whose score needs more switches, as when
its inverse is rebuilt, takes no steps until it has caught up, while the other runs continue.

Where steps are only counted (see `counting`), a run samples many steps ahead and keeps those up to
its first trigger. Each step's random word defines a map from states to next states. Composing
adjacent maps in a tree gives the path in O(log length) kernels. If that is too much work (see
`lookahead_for`), the path is sampled sequentially.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax._util.hardware import host_device
from ucbms_jax.agents.base import StagedAgent
from ucbms_jax.arrays.indexing import first_true, get, lookup
from ucbms_jax.arrays.vectorising import tracing_for_a_device
from ucbms_jax.engines import chunks, counting
from ucbms_jax.engines.base import Advance, Engine, Verdict, in_turn
from ucbms_jax.engines.counting import visits_to_trigger, waiting_in
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    close_stage,
    greedy_policy,
    switch_towards,
    take_step,
    transition_word,
)
from ucbms_jax.engines.walk import Walk
from ucbms_jax.request import Request

_BRANCHES = 8  # maps that are composed at a time
CPU_GROUP = 32
_LAUNCH_SECONDS, _BYTES_A_SECOND = 2.5e-6, 1.6e12  # estimates for an A100


class Lookahead(NamedTuple):
    steps: int  # to look ahead in each round; a power of 2
    composed: bool  # whether the path comes from composed maps, or is sampled sequentially


STEPWISE = Lookahead(16, False)


def lookahead_for(states: int, runs: int) -> Lookahead:
    """Choose the lookahead. Composing maps saves kernel launches, at O(S) work per step and run."""
    work = states * runs
    if states > 16 and work > 2**20:
        return Lookahead(64, False)
    return Lookahead(256 if work <= 2**14 else 128, True)


def count_ahead(env: Environment, setup: Setup, run: Run, room: Array, lookahead: Lookahead) -> Run:
    """Count at most `room` steps, up to and including the next trigger."""
    waiting, policy = waiting_in(run), greedy_policy(setup, run.state)
    states = jnp.arange(len(policy), dtype=jnp.int32)
    ahead = jnp.arange(lookahead.steps, dtype=jnp.int32)
    words = jax.vmap(partial(transition_word, setup))(run.step + ahead)

    def draw(position: Array, word: Array) -> tuple[Array, Array]:
        _, next_state, outcome = env.sampler.draw(
            setup.mdp_index, position, get(policy, position), word
        )
        return next_state, outcome

    if lookahead.composed:
        maps = jax.vmap(jax.vmap(draw, (0, None)), (None, 0))(states, words)[0]
        path = _path_through(maps.astype(np.min_scalar_type(len(policy))), run.position)
    else:
        path = lax.scan(lambda here, word: (draw(here, word)[0], here), run.position, words)[1]
    next_states, outcomes = jax.vmap(draw)(path, words)

    # Signed and along the last axis, XLA can tile this sum so badly that it compiles for minutes.
    is_earlier_visit = (path[:, None] == path) & (ahead[:, None] <= ahead)
    nth_visit = jnp.sum(is_earlier_visit, axis=0, dtype=jnp.uint32).astype(jnp.int32)
    budgets = jax.vmap(partial(visits_to_trigger, setup, run))(states)
    to_trigger = first_true(nth_visit >= lookup(budgets, path)) + 1
    taken = jnp.minimum(jnp.minimum(to_trigger, lookahead.steps), room)
    # Integer scatter-adds, unlike float ones, give the same sums in any order.
    counts = waiting.outcomes.at[path, outcomes].add(
        ahead < taken, mode="promise_in_bounds", wrap_negative_indices=False
    )
    last, moved = jnp.maximum(taken - 1, 0), taken > 0
    return run._replace(
        step=run.step + taken,
        position=jnp.where(moved, get(next_states, last), run.position),
        last_position=jnp.where(moved, get(path, last), run.last_position),
        pending=taken == to_trigger,
        waiting=waiting._replace(outcomes=counts),
    )


def _path_through(maps: Array, start: Array) -> Array:
    """The state before each of the `maps` [steps, S], when they are applied in turn."""
    if len(maps) == 1:
        return start[None]
    size = min(_BRANCHES, len(maps))
    groups = maps.reshape(-1, size, maps.shape[1])
    composed = groups[:, 0]
    for place in range(1, size):
        composed = jax.vmap(lookup)(groups[:, place], composed)
    before = [_path_through(composed, start)]
    for place in range(size - 1):
        before.append(jax.vmap(get)(groups[:, place], before[-1]).astype(start.dtype))
    return jnp.stack(before, axis=1).ravel()


def advance(
    env: Environment,
    setups: Setup,
    runs: Run,
    stops: Array,
    rounds: Array,
    lookahead: Lookahead | None = None,
) -> Run:
    if not isinstance(setups.agent, StagedAgent):
        window = chunks.CPU_WINDOW if lookahead == STEPWISE else chunks.WINDOW
        return chunks.advance(env, setups, runs, stops, rounds, window)
    lookahead = lookahead or lookahead_for(env.model.successors.shape[1], len(stops))

    def has_work(carry: tuple[Run, Array, Array]) -> Array:
        runs, behind, rounds = carry
        return jnp.any(behind | ((runs.step < stops) & (rounds > 0)))

    def one_round(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        moving, behind, rounds = carry
        rooms = jnp.where(behind | (rounds <= 0), 0, jnp.maximum(stops - moving.step, 0))
        moving, behind = jax.vmap(partial(_round, env, lookahead))(setups, moving, rooms)
        # No trigger is pending between rounds, and rewriting the flags would cost a kernel.
        return moving._replace(pending=carry[0].pending), behind, rounds - 1

    with tracing_for_a_device():
        return lax.while_loop(has_work, one_round, (runs, jnp.zeros(len(stops), bool), rounds))[0]


def advance_stepwise(
    env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array
) -> Run:
    """`advance` for a CPU without a native loop, where composing maps at O(S) a step gains nothing.

    It advances one group of runs after another, and skips groups with no steps to take, such as a
    block's padding.
    """
    size = min(CPU_GROUP, len(stops))
    setups, runs, by_group = jax.tree.map(
        lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), (setups, runs, stops)
    )
    runs = in_turn(partial(advance, lookahead=STEPWISE), env, setups, runs, by_group, rounds)
    return jax.tree.map(lambda x: x.reshape(len(stops), *x.shape[2:]), runs)


def _round(
    env: Environment, lookahead: Lookahead, setup: Setup, run: Run, room: Array
) -> tuple[Run, Array]:
    """Take at most `room` steps. Returns the run, and whether its score still lags its policy."""
    if run.waiting is None:
        run = close_stage(env, setup, _take_steps(env, setup, run, room))
    else:
        run = counting.absorb_at_once(env, setup, count_ahead(env, setup, run, room, lookahead))
        run = counting.close_if_due(env, setup, run)
    if run.score is None:
        return run, jnp.zeros((), bool)

    policy = greedy_policy(setup, run.state)
    changed = (room > 0) & jnp.any(run.score.policy != policy)
    if run.waiting is not None:
        run = counting.score_visits(env, setup, run, changed)
    switched: Any = switch_towards(env, setup, run, policy, changed)
    return switched, jnp.any(switched.score.policy != policy)


def _take_steps(env: Environment, setup: Setup, run: Run, room: Array) -> Run:
    """Take masked single steps, for an agent that absorbs each transition immediately."""
    stop = run.step + room

    def masked_step(run: Run, _: None) -> tuple[Run, None]:
        return take_step(env, setup, run, (run.step < stop) & ~run.pending)[0], None

    return lax.scan(masked_step, run, length=STEPWISE.steps)[0]


class Batch(Engine):
    name = "batch"
    same_runs = Walk.same_runs
    on_devices = True
    advance = staticmethod(advance)

    def on_cpu(self, is_native: bool) -> Advance:
        """A CPU has no kernel launches to save, so there the runs advance in turn."""
        return Walk.advance if is_native else advance_stepwise

    def for_auto(self, request: Request, platform: str, bits: int, devices: int) -> Verdict:
        if devices > 1:
            return True, "several devices were asked for"
        if platform != "cpu" and host_device().platform != "cpu":
            return True, "JAX has no CPU"
        return False, ""

    def seconds_on_device(self, request: Request, runs: int) -> float:
        # Launches and bytes are rounded from the benchmarks, for a small MDP.
        launches, moved = (1, 1e3) if isinstance(request.agent, StagedAgent) else (10, 1.5e3)
        stepping = request.steps * max(launches * _LAUNCH_SECONDS, runs * moved / _BYTES_A_SECOND)
        plans = request.agent._frequent_plans(request.mdp.allowed.size, request.steps)
        return float(stepping + plans * 500 / (1 - request.mdp.gamma) * _LAUNCH_SECONDS)
