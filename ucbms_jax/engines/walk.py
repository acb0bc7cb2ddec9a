"""The CPU engine: it advances one run at a time, and simulates every step.

For most staged agents, a tight loop only counts transitions until the next trigger (see
`counting`). Each iteration, or "turn", samples a few steps of the greedy policy's Markov chain and
counts those of the previous turn. So no load waits for a store, and several steps share XLA's
overhead per iteration. Steps past a trigger are rolled back. Tables have power-of-two sizes and
masked indices, which avoids bounds checks.

Other agents go through `take_step`, alone or in `lanes`. `Trace` keeps every step for the user.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import add_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import is_64_bit
from ucbms_jax.engines import counting, streams
from ucbms_jax.engines.base import STEPS_PER_ROUND, Engine, in_turn, in_turn_sharing, repeat_until
from ucbms_jax.engines.counting import count_step, visits_to_trigger, waiting_in
from ucbms_jax.engines.log import MOST_STEPS, Log
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    close_stage,
    greedy_action,
    policy_changed,
    rescore,
    step_draws,
    take_step,
    transition_word,
    with_plain_score,
    with_tiled_score,
)

_WORDS = 1024  # random words generated at once, by vector instructions
_MOST_STEPS_A_TURN = 3  # XLA splits a longer chain, and more steps must be rolled back
_THRESHOLD, _CODES = 0, 1
BUFFER_STEPS = 2**14


class PackedChain(NamedTuple):
    """The greedy policy's Markov chain, packed for fast sampling. No checkpoint stores it.

    P and W are S and K rounded up to powers of two. The code of outcome k is k·P + s'.
    """

    table: Array  # [W, 2, P] words: each alias column's threshold, and its two outcomes' codes
    spare: Array  # [P], the visits left before the one that triggers
    words: Array  # [_WORDS]
    first_step: Array  # the step that uses `words[0]`

    @classmethod
    def of(cls, env: Environment, setup: Setup, run: Run) -> "PackedChain":
        positions = jnp.arange(len(waiting_in(run).outcomes), dtype=jnp.int32)
        table = jax.vmap(partial(_entries, env, setup, run), out_axes=2)(positions)
        spare = jax.vmap(partial(_spare_visits, setup, run))(positions)
        spent = jnp.zeros((_WORDS, *table.shape[3:]), table.dtype), run.step - _WORDS
        return cls(table, spare, *spent)

    def renewed(self, env: Environment, setup: Setup, run: Run, position: Array) -> "PackedChain":
        """A copy with one state's action and spare visits read again from the run."""
        spare = put(self.spare, _spare_visits(setup, run, position), position)
        entries = jnp.expand_dims(_entries(env, setup, run, position), 2)
        table = lax.dynamic_update_slice_in_dim(
            self.table, entries, jnp.uint32(position), 2, allow_negative_indices=False
        )
        return self._replace(table=table, spare=spare)


@partial(jax.tree_util.register_dataclass, data_fields=["before", "path"], meta_fields=["sizes"])
@dataclasses.dataclass(frozen=True)
class _Turn:
    """A few steps, with their codes packed into one integer and the latest in the lowest bits."""

    before: Array  # the previous turn's path, which ends with this one's first state
    path: Array
    sizes: tuple[int, int]  # P and W

    @property
    def code_bits(self) -> int:
        return max(math.prod(self.sizes).bit_length() - 1, 1)

    def __len__(self) -> int:
        return min(8 * self.path.dtype.itemsize // self.code_bits, _MOST_STEPS_A_TURN)

    def state(self, index: Any) -> Array:
        """The MDP state at step `index`. Index `len(self)` gives the state after the last step."""
        return self._codes_until(index - 1) & (self.sizes[0] - 1)

    def slot(self, index: Any) -> Array:
        """s·W + k, the index of a step in the flattened counts."""
        size, width = self.sizes
        above_state = self._codes_until(index, without=size.bit_length() - 1)
        if isinstance(index, int) and index:  # s and k are adjacent bit fields
            return above_state & (size * width - 1)
        return self.state(index) * width | above_state & (width - 1)

    def following(self, chain: PackedChain, line: Array) -> "_Turn":
        """The next turn, whose first word is `chain.words[line]`."""
        (size, width), path = self.sizes, jnp.zeros_like(self.path)
        code = self.path.astype(jnp.uint32)
        for index in range(len(self)):
            position, word = code & (size - 1), get(chain.words, (line + index) & (_WORDS - 1))
            column = streams.top_bits(word, width.bit_length() - 1)
            is_first = streams.is_below(word, get(chain.table, column, _THRESHOLD, position))
            code = streams.half_of(get(chain.table, column, _CODES, position), low=is_first)
            path = path << self.code_bits | code
        return _Turn(self.path, path, self.sizes)

    def _codes_until(self, index: Any, without: int = 0) -> Array:
        """The codes up to step `index`, shifted down by `without` bits and only then cut to 32."""
        shift = (len(self) - 1 - index) * self.code_bits + without
        if isinstance(index, int):
            return (self.before if index < 0 else self.path >> shift).astype(jnp.uint32)
        codes = jnp.where(index < 0, self.before, self.path >> shift.astype(self.path.dtype))
        return codes.astype(jnp.uint32)


def with_counts_of_shape(run: Run, shape: Sequence[int]) -> Run:
    """Pad the run's table of counts to [P, W], or crop it back to [S, K]."""
    waiting = waiting_in(run)
    edges = [(0, new - old, 0) for new, old in zip(shape, waiting.outcomes.shape, strict=True)]
    return run._replace(waiting=waiting._replace(outcomes=lax.pad(waiting.outcomes, 0, edges)))


def count_to_trigger(
    env: Environment, setup: Setup, run: Run, chain: PackedChain, stop: Array
) -> tuple[Run, PackedChain]:
    """Count steps up to and including the next trigger, or until `stop` or the last random word."""
    waiting = waiting_in(run)
    here = run.position.astype(jnp.uint64 if is_64_bit() else jnp.uint32)
    before = _Turn(here, here, (len(waiting.outcomes), waiting.outcomes.shape[1]))
    length = len(before)

    is_spent = run.step - chain.first_step > _WORDS - length
    chain = chain._replace(
        words=when(is_spent, lambda _: _words_from(setup, run.step), chain.words),
        first_step=jnp.where(is_spent, run.step, chain.first_step),
    )
    first, end = (
        jnp.minimum(step - chain.first_step, _WORDS).astype(jnp.uint32) for step in (run.step, stop)
    )

    def count(turn: _Turn, copies: int, index: Any, tables: Any) -> Any:
        (counts, spare), slot, position = tables, turn.slot(index), turn.state(index)
        counts = put(counts, get(counts, slot) + copies, slot)
        return counts, put(spare, get(spare, position) - copies, position)

    def take_turn(carry: Any) -> Any:
        line, _, turn, tables, visits = carry
        ahead = turn.following(chain, line + length)
        for index in range(length):
            tables = count(turn, 1, index, tables)
            if visits is not None:
                visits = put(visits, turn.state(index), logged + line + index)
        return line + length, turn, ahead, tables, visits

    def goes_on(carry: Any) -> Array:
        line, turn, _, (_, spare), _ = carry
        signs = reduce(or_, (get(spare, turn.state(index)) for index in range(length)))
        return (line < jnp.minimum(end, _WORDS - length + 1)) & (signs >= 0)

    logged = run.log and (chain.first_step - run.log.origin).astype(jnp.uint32)
    tables = waiting.outcomes.ravel(), chain.spare
    start = first, before, before.following(chain, first), tables, run.log and run.log.visits
    line, turn, _, (counts, spare), visits = lax.while_loop(goes_on, take_turn, start)

    trigger = _first_trigger(turn, spare)
    kept = jnp.minimum(trigger + 1, (jnp.minimum(end, line) + length - line).astype(jnp.int32))
    counts, spare = lax.fori_loop(kept, length, partial(count, turn, -1), (counts, spare))
    return run._replace(
        step=chain.first_step + line.astype(int) - length + kept,
        position=turn.state(kept).astype(jnp.int32),
        last_position=turn.state(kept - 1).astype(jnp.int32),
        pending=trigger < kept,
        waiting=waiting._replace(outcomes=counts.reshape(turn.sizes)),
        log=None if visits is None or not run.log else run.log._replace(visits=visits),
    ), chain._replace(spare=spare)


def _first_trigger(turn: _Turn, spare: Array) -> Array:
    """The index of the first trigger in a turn already subtracted from `spare`, or `len(turn)`."""
    states, trigger = [turn.state(index) for index in range(len(turn))], jnp.int32(len(turn))
    for index, position in reversed(list(enumerate(states))):
        later = sum((other == position).astype(int) for other in states[index + 1 :])
        trigger = jnp.where(get(spare, position) + later < 0, index, trigger)
    return trigger


def _spare_visits(setup: Setup, run: Run, position: Array) -> Array:
    return jnp.maximum(visits_to_trigger(setup, run, position) - 1, 0)


def _words_from(setup: Setup, step: Array) -> Array:
    return jax.vmap(transition_word, (None, 0))(setup, step + jnp.arange(_WORDS))


def _entries(env: Environment, setup: Setup, run: Run, position: Array) -> Array:
    pair = setup.mdp_index, position, greedy_action(setup, run, position)
    next_states, outcomes = (
        get(table, *pair).astype(jnp.uint32)
        for table in (env.sampler.next_states, env.sampler.outcomes)
    )
    codes = outcomes * len(waiting_in(run).outcomes) + next_states
    both = streams.from_halves(high=codes[:, 1], low=codes[:, 0])
    return jnp.stack([get(env.sampler.thresholds, *pair), both], axis=1)


def step_to_trigger(env: Environment, setup: Setup, run: Run, stop: Array) -> Run:
    """Take single steps until the run's `pending` flag is set, or until step `stop`."""

    def goes_on(carry: tuple[Run, Any]) -> Array:
        run, _ = carry
        return (run.step < stop) & ~run.pending

    def step(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run, _ = take_step(env, setup, carry[0], draws=carry[1])
        return run, step_draws(setup, run.step)

    return lax.while_loop(goes_on, step, (run, step_draws(setup, run.step)))[0]


def handle_trigger(env: Environment, setup: Setup, run: Run) -> Run:
    """Absorb counts, close the stage and rescore. Nothing changes unless a trigger is pending."""
    if run.waiting is None:
        return rescore(env, setup, close_stage(env, setup, run))
    run = counting.close_if_due(env, setup, counting.absorb_in_turn(env, setup, run))
    if run.score is None or run.log:
        return rescore(env, setup, run)
    return when(
        policy_changed(setup, run),
        lambda run: rescore(env, setup, counting.score_visits(env, setup, run)),
        run,
    )


def _step_by_step(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    def one_round(run: Run) -> Run:
        return handle_trigger(env, setup, step_to_trigger(env, setup, run, stop))

    return repeat_until(one_round, run, stop, rounds)


def _counts_first(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    _, states, _, outcomes = env.model.successors.shape

    def one_round(run: Run) -> Run:
        run, chain = count_to_trigger(env, setup, run._replace(extra=None), run.extra, stop)
        triggered, run = run.pending, handle_trigger(env, setup, run)

        def renew(position: Array, chain: PackedChain) -> PackedChain:
            return chain.renewed(env, setup, run, position)

        if counting.is_local(setup.agent):
            return run._replace(extra=renew(run.last_position, chain))
        changed = jnp.where(triggered, states, 0).astype(jnp.int32)
        return run._replace(extra=lax.fori_loop(jnp.int32(0), changed, renew, chain))

    padded = 1 << (states - 1).bit_length(), env.sampler.rewards.shape[-2]
    run = with_counts_of_shape(run, padded)
    run = repeat_until(one_round, run._replace(extra=PackedChain.of(env, setup, run)), stop, rounds)
    return with_counts_of_shape(run._replace(extra=None), (states, outcomes))


def advance_run(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    stop = jnp.minimum(stop, add_counts(run.step, rounds * STEPS_PER_ROUND))
    advance = _step_by_step if run.waiting is None else _counts_first
    return with_plain_score(advance(env, setup, with_tiled_score(env, run), stop, rounds))


def _advance_logging(
    env: Environment, setups: Setup, carried: tuple[Run, Log], stops: Array, rounds: Array
) -> tuple[Run, Log]:
    def advance(setup: Setup, run: Any, stop: Array, log: Log) -> tuple[Run, Log]:
        run = run._replace(log=log.begun(run.step, run.score.policy))
        run = advance_run(env, setup, run, jnp.minimum(stop, run.step + MOST_STEPS), rounds)
        return run._replace(log=None), run.log

    return in_turn_sharing(carried[1], advance, setups, carried[0], stops)


class LoggingWalk(Engine):
    """`walk` without the dense inverse. Its runs are scored afterwards, by `log_scoring`."""

    name = "walk"
    logs = True
    advance: Any = staticmethod(_advance_logging)


class Walk(Engine):
    name = "walk"
    same_runs = ("walk", "batch")
    logging = LoggingWalk()
    has_lanes = True
    advance = staticmethod(partial(in_turn, advance_run))


class TraceBuffer(NamedTuple):
    """A ring buffer in `Run.extra`. Step t is written at index t mod `BUFFER_STEPS`."""

    state: Array
    action: Array
    reward: Array
    next_state: Array
    loss: Array


def _count_step(env: Environment, setup: Setup, run: Run) -> tuple[Run, Transition]:
    triggers = visits_to_trigger(setup, run, run.position) <= 1
    return count_step(env, setup, run._replace(pending=triggers))


def _record_run(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    def one_step(run: Run) -> Run:
        line = lax.rem(run.step, jnp.asarray(BUFFER_STEPS, int))
        loss = 0.0 if run.score is None else get(run.score.losses, run.position)
        run, transition = (take_step if run.waiting is None else _count_step)(env, setup, run)
        entries = TraceBuffer(*transition, jnp.asarray(loss))
        buffer = jax.tree.map(lambda column, entry: put(column, entry, line), run.extra, entries)
        return handle_trigger(env, setup, run._replace(extra=buffer))

    return repeat_until(one_step, run, stop, rounds)


class Trace(Engine):
    """`walk`, with every step logged in a `TraceBuffer`. Only `trace` uses it."""

    most_runs = 1
    advance = staticmethod(partial(in_turn, _record_run))

    def start(self, states: int, actions: int) -> TraceBuffer:
        indices, reals = jnp.zeros(BUFFER_STEPS, jnp.int32), jnp.zeros(BUFFER_STEPS)
        return TraceBuffer(indices, indices, reals, indices, reals)
