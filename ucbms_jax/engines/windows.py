"""Decide which logged steps are mistakes, by bounds that hold for a window of policies.

The suboptimality L = V* - V^π solves L = Δ_π + γ·P_π·L. For every policy in a window of switches it
lies between the fixed points of

    x(s) = min (or max), over the actions that the window takes in s, of Δ(s,a) + γ·P(s,a)·x.

A step is decided once no ε lies between its bounds. `narrow` makes one pass over the undecided
steps. It solves several windows at once, as the lanes of each row of x. A lane for an upper bound
holds -x, so that every lane is a minimum.

Jacobi sweeps from the last solution give the bounds, by MacQueen's extrapolation, and converge as
fast as the MDP mixes. They cover only the states that the windows' policies reach from the visits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.arrays.control_flow import for_range, when
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.bellman.stack import TrueModel, resolution
from ucbms_jax.engines.log import Log

LANES = 32  # LLVM makes scalar code of shorter rows
_UNROLLED = 4  # outcomes
_BLOCK = 4  # rows; LLVM makes scalar code of a minimum over single ones
_SWEEPS = 4  # between two looks at the bounds
_MOST_HORIZONS = 40  # after 40/(1-γ) sweeps only rounding error is left
_HUGE = 1e30  # finite, as it may be multiplied by a weight of 0
_ABSENT = _ALL = np.uint32(2**32 - 1)
_UNSEEN, OPEN = -2, -1  # in `Scratch.ranks`


class Equations(NamedTuple):
    """L(s) = gap + Σ weight·L(successor), for each state-action pair of one MDP."""

    gaps: Any  # [S, A]
    weights: Any  # [S, A, K]
    successors: Any  # [S, A, K]
    outcomes: Any  # [S, A], the number after which all weights are 0
    worst: Any  # [S], a bound on every policy's suboptimality
    gamma: Any

    @classmethod
    def of(cls, model: TrueModel) -> "Equations":
        """For the `model` of one MDP with non-negative rewards, in NumPy arrays."""
        gaps, weights = model.action_gaps, model.gamma * model.probabilities
        own = np.arange(len(gaps))[:, None, None]
        worst = np.minimum(model.best_values, gaps.max() / (1 - model.gamma)) * (1 + 1e-8)
        successors = np.where(weights > 0, model.successors, own).astype(np.uint32)
        outcomes = ((weights > 0) * np.arange(1, weights.shape[-1] + 1, dtype=np.uint32)).max(-1)
        return cls(gaps, weights, successors, outcomes, worst, model.gamma)


class Verdicts(NamedTuple):
    """How far a log has been scored. E is the number of values of ε."""

    undecided: Array  # the times of the steps that are left, in order
    left: Array  # how many those are
    # [S, E + 2], steps by state. Column 1 + n has those decided to exceed n of the thresholds.
    ranked: Array

    def with_step(self, time: Array, state: Array, rank: Array) -> "Verdicts":
        """Count a step that exceeds `rank` thresholds, or keep one whose rank is `OPEN`."""
        ranked = put(self.ranked, get(self.ranked, state, rank + 1) + 1, state, rank + 1)
        return Verdicts(put(self.undecided, time, self.left), self.left + (rank == OPEN), ranked)


class Pass(NamedTuple):
    thresholds: Any  # [E]
    width: Any  # the most switches inside one window
    windows: Any  # at once: `LANES // 2`, or `LANES` if one lane gives both bounds of one policy


class Region(NamedTuple):
    """The states that some windows are solved on, numbered in breadth-first order."""

    places: Array  # [S], each state's number, or `_ABSENT`
    states: Array  # [S], the state at each place
    size: Array

    def including(self, state: Array) -> tuple["Region", Array]:
        """The region with a state added, if it is absent, and that state's place."""
        places = put(self.places, jnp.minimum(get(self.places, state), self.size), state)
        place = get(places, state)
        size = self.size + (place == self.size)
        return Region(places, put(self.states, state, place), size), place


class Rows(NamedTuple):
    """The equations that some windows use. Two lists grow from the ends of one table."""

    links: Array  # [S·A, 3 + K]: the place, a bit for each window, `outcomes`, successors' places
    terms: Array  # [S·A, 1 + K]: the gap, and the weights
    plain: Array  # the rows before this one are their states' only ones
    mixed: Array  # the others begin here, the farthest first

    @property
    def size(self) -> Array:
        return self.plain + (len(self.links) - self.mixed)


class Scratch(NamedTuple):
    """Memory that is kept between passes, for one float type."""

    region: Region
    rows: Rows
    x: Array  # [S + 1, LANES], by place; the last row is a spare
    before: Array  # x before the last sweep
    guess: Array  # [S], the last solution
    ranks: Array  # [S, LANES], by place and window: how many thresholds L exceeds, once decided
    work: Array  # the last pass's backups of a row, with an allowance for the rest
    sweeps: Array  # the most that any of its windows took

    @classmethod
    def empty(cls, sizes: tuple[int, ...], dtype: Any) -> "Scratch":
        (states, actions, outcomes), zero = sizes, np.uint32(0)
        region = Region._make((np.full(states, _ABSENT), np.zeros(states, np.uint32), zero))
        links = np.zeros((states * actions, 3 + outcomes), np.uint32)
        rows = Rows._make((links, np.zeros((len(links), 1 + outcomes), dtype), zero, zero))
        x, guess = np.zeros((states + 1, LANES), dtype), np.zeros(states, dtype)
        ranks = np.full((states, LANES), _UNSEEN, np.int32)
        return cls._make((region, rows, x, x, guess, ranks, np.zeros(()), np.zeros(())))


def rounding(dtype: Any, outcomes: int, gamma: Any) -> Any:
    """Twice a bound on the error that rounding adds to a fixed point, relative to its maximum."""
    return (outcomes + 3) * np.finfo(dtype).eps / (1 - gamma)


def begin(equations: Equations, log: Log, verdicts: Verdicts, steps: Array, least: Any) -> Verdicts:
    """List a log's steps as undecided, but for those where no policy is `least` from optimal."""

    def add(time: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        undecided, count = carry
        worst = get(equations.worst, get(log.visits, time))
        return put(undecided, time, count), count + (worst > least)

    listed = for_range(0, steps, add, (verdicts.undecided, jnp.uint32(0)))
    return Verdicts(*listed, 0 * verdicts.ranked)


def narrow(
    equations: Equations, log: Log, carried: tuple[Verdicts, Scratch], how: Pass
) -> tuple[Verdicts, Scratch]:
    """Decide what `how` can. With `width` 0 and in float64, that is every step."""
    verdicts, scratch = carried
    total, zero = verdicts.left, jnp.uint32(0)

    def solve_next_windows(carry: Any) -> Any:
        first, applied, used, verdicts, scratch = carry

        def add_window(window: Array, carry: Any) -> Any:
            ends, *filled = carry
            steps = verdicts.undecided, get(ends, window), total
            end, *filled = _window(log, how.width, window, *steps, *filled)
            return put(ends, end, window + 1), *filled

        start = jnp.full(LANES + 1, first), applied, used, scratch
        ends, now_applied, used, scratch = for_range(0, how.windows, add_window, start)
        visited = scratch.region.size
        scratch = _solved(equations, how, visited, _explored(equations, used, scratch))

        def retire(window: Array, verdicts: Verdicts) -> Verdicts:
            span = get(ends, window), get(ends, window + 1)
            return _retired(log, scratch, window, *span, verdicts)

        def keep_last_action(switch: Array, used: Array) -> Array:
            state = get(log.switches, switch, 1)
            return put(used, (get(used, state) >> LANES - 1) * _ALL, state)

        def reset(carry: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
            used = for_range(applied, now_applied, keep_last_action, carry[0])
            return used, _cleared(how, visited, carry[1])

        verdicts, end = for_range(0, how.windows, retire, verdicts), get(ends, how.windows)
        # The condition is true. It makes XLA finish reading the tables first, and copy none.
        used, scratch = when(verdicts.left <= end, reset, (used, scratch))
        return end, now_applied, used, verdicts, scratch

    used = (log.policy[:, None] == jnp.arange(equations.gaps.shape[1])) * _ALL
    scratch = scratch._replace(work=jnp.zeros((), float), sweeps=jnp.zeros((), float))
    start = zero, zero, used, verdicts._replace(left=zero), scratch
    return lax.while_loop(lambda carry: carry[0] < total, solve_next_windows, start)[3:]


def _window(
    log: Log,
    width: Array,
    window: Array,
    undecided: Array,
    first: Array,
    total: Array,
    applied: Array,
    used: Array,
    scratch: Scratch,
) -> tuple[Array, Array, Array, Scratch]:
    """Give a window the steps from `undecided[first]` on that span at most `width` switches.

    Bit w of `used` [S, A] says whether window w takes the pair, and the later bits hold the policy
    after `applied` switches. Returns the end of its steps, and the last three arguments, updated.
    """

    def switches_before(index: Array, least: Array) -> Array:
        time = jnp.where(first < total, get(undecided, index), -1)
        return lax.while_loop(lambda switch: log.time_of(switch) <= time, lambda s: s + 1, least)

    def visit(carry: Any) -> Any:
        index, region, ranks = carry
        region, place = region.including(get(log.visits, get(undecided, index)))
        return index + 1, region, put(ranks, OPEN, place, window)

    opens = switches_before(first, applied)
    limit = log.time_of(opens + width)
    end, region, ranks = lax.while_loop(
        lambda carry: (carry[0] < total) & (get(undecided, carry[0]) < limit),
        visit,
        (first, scratch.region, scratch.ranks),
    )
    closes, onward = switches_before(end - 1, opens), _ALL << window

    def apply(switch: Array, used: Array) -> Array:
        _, state, action = get(log.switches, switch)
        kept = get(used, state) & ~jnp.where(switch < opens, onward, onward << 1)
        return put(used, kept | (jnp.arange(len(kept)) == action) * onward, state)

    used = for_range(applied, closes, apply, used)
    return end, closes, used, scratch._replace(region=region, ranks=ranks)


def _explored(equations: Equations, used: Array, scratch: Scratch) -> Scratch:
    """Close the region under the pairs in use, and list their rows."""
    _, actions, width = equations.weights.shape

    def add_row(place: Array, state: Array, action: Array, carry: Any) -> tuple[Region, Rows]:
        (region, rows), windows = carry, get(used, state, action)
        is_plain = jnp.count_nonzero(get(used, state)) == 1
        row = jnp.where(is_plain, rows.plain, rows.mixed - 1)
        outcomes = min(width, _UNROLLED)
        if width > _UNROLLED:
            outcomes = jnp.maximum(get(equations.outcomes, state, action), outcomes)

        def add_outcome(k: Array, carry: Any) -> Any:
            region, links, terms = carry
            region, successor = region.including(get(equations.successors, state, action, k))
            links = put(links, successor, row, 3 + k)
            return region, links, put(terms, get(equations.weights, state, action, k), row, 1 + k)

        links, terms = rows.links, put(rows.terms, get(equations.gaps, state, action), row, 0)
        for column, entry in enumerate((place, windows, outcomes)):
            links = put(links, entry, row, column)
        region, links, terms = for_range(0, outcomes, add_outcome, (region, links, terms))
        return region, Rows(links, terms, rows.plain + is_plain, rows.mixed - ~is_plain)

    def expand(carry: Any) -> Any:
        place, state, *listed = carry

        def if_used(action: Array, listed: Any) -> Any:
            is_used = get(used, state, action) != 0
            return when(is_used, lambda old: add_row(place, state, action, old), listed)

        region, rows = for_range(0, actions, if_used, tuple(listed))
        return place + 1, get(region.states, place + 1), region, rows

    zero, region, rows = jnp.uint32(0), scratch.region, scratch.rows
    rows = rows._replace(plain=zero, mixed=jnp.uint32(len(rows.links)))
    *_, region, rows = lax.while_loop(
        lambda carry: carry[0] < carry[2].size,
        expand,
        (zero, get(region.states, zero), region, rows),
    )
    return scratch._replace(region=region, rows=rows)


def _sweep(rows: Rows, signs: Array, bits: Array, x: Array, source: Array) -> Array:
    """Back up each row from `source` into `x`."""
    width = rows.terms.shape[1] - 1

    def backup(row: Array) -> Array:
        def add(k: Any, value: Array) -> Array:
            return value + get(rows.terms, row, 1 + k) * get(source, get(rows.links, row, 3 + k))

        value = get(rows.terms, row, 0) * signs
        for k in range(min(width, _UNROLLED)):
            value = add(k, value)
        if width > _UNROLLED:
            value = for_range(_UNROLLED, get(rows.links, row, 2), add, value)
        return value

    def plain(row: Array, x: Array) -> Array:
        return put(x, backup(row), get(rows.links, row, 0))

    def mixed(row: Array, carry: Any) -> Any:
        x, best, last = carry
        x = put(x, best, last)  # a row late, so that XLA needs no copy
        value, place = backup(row), get(rows.links, row, 0)
        best, is_taken = jnp.where(place == last, best, _HUGE), get(rows.links, row, 1) & bits != 0
        return x, jnp.where(is_taken & (value < best), value, best), place

    x = for_range(0, rows.plain, plain, x)
    spare = jnp.uint32(len(x) - 1)
    x, best, last = for_range(rows.mixed, len(rows.links), mixed, (x, signs, spare))
    return put(x, best, last)


def _solved(equations: Equations, how: Pass, visited: Array, scratch: Scratch) -> Scratch:
    """Iterate while the open bounds improve, and rank what they decide in the `visited` places."""
    (region, rows, x, before, guess, ranks, work, most), gamma = scratch, equations.gamma
    lanes, dtype = jnp.arange(LANES, dtype=jnp.uint32), x.dtype
    signs, bits = jnp.where(lanes < how.windows, 1, -1).astype(dtype), 1 << lanes % how.windows
    to_upper, is_exact = LANES - how.windows, dtype == jnp.float64
    # In float64 the thresholds already allow for rounding.
    allowance = 0 if is_exact else rounding(dtype, rows.terms.shape[1] - 1, gamma)
    must_decide, thresholds = is_exact & (how.width == 0), how.thresholds.astype(dtype)

    def start_at(place: Array, x: Array) -> Array:
        return put(x, signs * get(guess, get(region.states, place)), place)

    def sweep_twice(_: Array, iterates: Any) -> Any:
        x, y = iterates
        y = _sweep(rows, signs, bits, y, x)
        return _sweep(rows, signs, bits, x, y), y

    def margins_of(x: Array, y: Array) -> tuple[Array, Array]:
        """By window, what to add to its lanes of x for a lower bound, and for an upper one."""

        def include(block: Array, least: Any) -> Any:
            for offset in range(_BLOCK):
                now = get(x, place := jnp.minimum(block * _BLOCK + offset, region.size - 1))
                change = now - get(y, place)
                found = zip((change, -change, -abs(now)), least, strict=True)
                least = tuple(jnp.where(new < old, new, old) for new, old in found)
            return least

        start = (jnp.full(LANES, _HUGE, dtype),) * 3
        *least, size = for_range(0, (region.size + _BLOCK - 1) // _BLOCK, include, start)
        shifts = gamma / (1 - gamma) * jnp.stack(least)
        down, up = (shifts + allowance * (size.min() - abs(shifts))).astype(dtype)
        return down, -jnp.where(to_upper > 0, jnp.roll(down, LANES // 2), up)

    def one_round(carry: Any) -> Any:
        iterates, ranks, sweeps, last_slack, _ = carry
        x, y = for_range(0, _SWEEPS // 2, sweep_twice, iterates)
        is_over = must_decide & (sweeps * (1 - gamma) > _MOST_HORIZONS)
        finest = jnp.where(is_over, jnp.inf, resolution(gamma, 64) / 10).astype(dtype)
        down, up = margins_of(x, y)

        def judge(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """Rank a place in each window. The slack is the total width of the open bounds."""
            ranks, slack = carry
            upper_lanes = lax.dynamic_slice_in_dim(x.ravel(), place * LANES + to_upper, LANES)
            low, high = get(x, place) + down, signs[-1] * upper_lanes + up
            low_rank, rank, high_rank = (
                sum((bound > threshold).astype(jnp.int32) for threshold in thresholds)
                for bound in (low, (low + high) / 2, high)
            )
            is_decided = (low_rank == high_rank) | (high - low <= finest)
            old = get(ranks, place)
            ranks = put(ranks, jnp.where((old == OPEN) & is_decided, rank, old), place)
            return ranks, slack + jnp.where(get(ranks, place) == OPEN, high - low, 0)

        ranks, slack = for_range(0, visited, judge, (ranks, jnp.zeros(LANES, dtype)))
        improves = (slack := slack.sum()) < last_slack * (1 - (1 - gamma**_SWEEPS) / 4)
        return (x, y), ranks, sweeps + _SWEEPS, slack, (slack > 0) & (improves | must_decide)

    iterates = for_range(0, region.size, start_at, x), before
    start = iterates, ranks, jnp.zeros(()), jnp.array(np.inf, dtype), jnp.array(True)
    (x, before), ranks, sweeps, *_ = lax.while_loop(lambda carry: carry[-1], one_round, start)
    work += (sweeps + _SWEEPS) * rows.size
    return Scratch(region, rows, x, before, guess, ranks, work, jnp.maximum(most, sweeps))


def _retired(
    log: Log, scratch: Scratch, window: Array, first: Array, end: Array, verdicts: Verdicts
) -> Verdicts:
    """Count a window's steps that are decided, and move the others to the end of those kept."""

    def retire(index: Array, carry: tuple[Verdicts, Array]) -> tuple[Verdicts, Array]:
        verdicts, time = carry
        state = get(log.visits, time)
        rank = get(scratch.ranks, get(scratch.region.places, state), window)
        verdicts = verdicts.with_step(time, state, rank)
        return verdicts, get(verdicts.undecided, index + 1)

    return for_range(first, end, retire, (verdicts, get(verdicts.undecided, first)))[0]


def _cleared(how: Pass, visited: Array, scratch: Scratch) -> Scratch:
    """Empty the region, and keep the last window's solution as the next one's guess."""
    region = scratch.region

    def leave(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, solved = get(region.states, place), get(scratch.x, place, how.windows - 1)
        return put(carry[0], _ABSENT, state), put(carry[1], solved, state)

    places, guess = for_range(0, region.size, leave, (region.places, scratch.guess))
    ranks = for_range(0, visited, lambda place, ranks: put(ranks, _UNSEEN, place), scratch.ranks)
    return scratch._replace(
        region=Region(places, region.states, 0 * visited), guess=guess, ranks=ranks
    )
