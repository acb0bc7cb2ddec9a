"""Event-driven integration of the fluid limit: visits accrue at the policy's stationary rates.

Q, V and Vref are stored relative to V*(s), and the sums of reference values relative to the current
Vref, which avoids catastrophic cancellation. An update's target is then γ·P·V + excess - action
gap, where the *excess* is the bonus plus any bias.

A *block* is a sequence of consecutive stages of one pair and type, of which only the last updates
Q. An event here is the end of a block, or the moment when a state's Vref is set.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax._util.xla_hints import hints_enabled
from ucbms_jax.agents._shared.stages import Constants
from ucbms_jax.agents.advantage import bernstein_bonus
from ucbms_jax.agents.multistage import hoeffding_bonus
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.indexing import best_of, get, put
from ucbms_jax.arrays.modes import wide_counts
from ucbms_jax.engines import native
from ucbms_jax.fluid.model import Centred

TYPE_ONE, TYPE_TWO = range(2)
_LISTED_LENGTHS = 2**16
EVENTS_A_CALL = 2**20  # return to Python regularly, so that Ctrl-C works
# Block sizes, as fractions of a pair's visits, in units of 1-γ. With larger blocks, V would lag
# further and further behind.
COARSE_BLOCK, _FINE_BLOCK = 1 / 4, 1 / 1000
_IDLE_BLOCK = 0.02  # a plain fraction, not in units of 1-γ
_ROUNDING = 1e-14
_NEAR = 3  # "near": an excess under this many action gaps, or visits within this factor of N1 or N0


class Setting(NamedTuple):
    model: Centred
    constants: Constants  # with floats for counts
    reference_visits: Array  # N1; infinite for UCB-MultiStage
    block_scale: Array
    lengths: Array  # a table of the first stage lengths d_j
    starts: Array  # their exclusive cumulative sum
    last_listed: Array

    @classmethod
    def of(cls, model: Centred, constants: Constants, reference: float, scale: float) -> "Setting":
        with wide_counts(True):
            lengths = constants.schedule.lengths(_LISTED_LENGTHS)
        last = jnp.minimum(30 * constants.schedule.horizon, _LISTED_LENGTHS - 1)
        numbers = jnp.asarray(reference, float), jnp.asarray(scale, float)
        starts = jnp.cumsum(jnp.append(0, lengths[:-1]))
        return cls(jax.tree.map(jnp.asarray, model), constants, *numbers, lengths, starts, last)

    def stage(self, kind: Array, number: Array) -> tuple[Array, Array]:
        """The visit count at which stage `number` (from 1) ends, and the stage's length."""
        horizon, repeats, _ = self.constants.schedule
        repeats = jnp.where(kind == TYPE_ONE, jnp.maximum(repeats, 1), 1)
        group = jnp.floor((number - 1) / repeats)
        listed = jnp.minimum(group, self.last_listed)
        length, start = (get(t, listed.astype(jnp.int32)) for t in (self.lengths, self.starts))
        # Beyond the table, lengths grow geometrically, minus the mean rounding loss of ⌊d/H⌋.
        dropped = (horizon - 1) / 2
        growth = (length - dropped) * (jnp.exp((group - listed) * jnp.log1p(1 / horizon)) - 1)
        length, start = length + growth, start + horizon * growth + dropped * (group - listed)
        return repeats * start + (number - group * repeats) * length, length


class Update(NamedTuple):
    """The excess of one stage's target, and the statistics from which it was computed."""

    excess: Any
    stage: Any  # ň or n̄
    visits: Any  # n
    advantage_variance: Any
    reference_variance: Any
    bias: Any  # from the samples of an earlier Vref


class StageBlock(NamedTuple):
    """Each pair's current block of stages of one type."""

    last_stage: Any
    end: Any  # the visit that ends it
    length: Any  # of its last stage


class Flow(NamedTuple):
    q: Array  # [S, A]
    values: Array  # [S]
    policy: Array  # the index of the greedy policy
    visits: Array  # [S, A]
    left: Array  # [2, S, A], visits until each block ends
    lengths: Array  # [2, S, A], of each block's last stage
    sums: Array  # [2, S, A], of P·V over that stage, minus P·(old Vref - current Vref) in type I
    blocks: Array  # [2, S, A, 3], a packed `StageBlock`
    updates: Array  # [2, S, A, 6], the latest `Update`, packed
    is_critical: Array  # [S, A], whether a suboptimal action's excess has come near its action gap
    reference: Array  # [S]
    until_reference: Array  # [S]
    drift: Array  # [S, A, 2, S], sums over all visits of (old Vref - current Vref) and its square
    mistakes: Array  # [S, A], made while each pair was in use
    total: Array
    is_over: Array

    @classmethod
    def start(cls, setting: Setting) -> "Flow":
        model, (horizon, repeats, max_visits) = setting.model, setting.constants.schedule
        pairs, states = model.allowed.shape, len(model.allowed)
        runs = jnp.stack([repeats > 0, True])[:, None, None] & (horizon <= max_visits)
        return cls(
            q=jnp.where(model.allowed, model.headroom[:, None], -jnp.inf),
            values=model.headroom,
            policy=jnp.zeros((), jnp.int32),
            visits=jnp.zeros(pairs),
            left=jnp.where(runs & model.allowed, horizon, jnp.inf),
            lengths=jnp.full((2, *pairs), horizon),
            sums=jnp.zeros((2, *pairs)),
            blocks=jnp.tile(jnp.stack([1, horizon, horizon]), (2, *pairs, 1)),
            updates=jnp.full((2, *pairs, len(Update._fields)), jnp.inf),
            is_critical=jnp.zeros(pairs, bool),
            reference=model.headroom,
            until_reference=jnp.full(states, setting.reference_visits),
            drift=jnp.zeros((*pairs, 2, states)),
            mistakes=jnp.zeros(pairs),
            total=jnp.zeros(()),
            is_over=jnp.zeros((), bool),
        )


def _next_event(is_advantage: bool, setting: Setting, flow: Flow) -> Flow:
    model = setting.model
    rates, mistake_rate = get(model.rates, flow.policy), get(model.mistake_rates, flow.policy)
    waits = jnp.where(flow.left > 0, flow.left / rates, 0).ravel()
    if is_advantage:
        waits = jnp.append(waits, jnp.maximum(flow.until_reference, 1e-9) / rates.sum(axis=1))
    event = lax.argmin(waits, 0, jnp.uint32)
    is_over = get(waits, event) == jnp.inf  # every pair in use is past N0
    steps = jnp.where(is_over, 0, get(waits, event))

    visits = steps * rates
    is_ending = jnp.arange(flow.left.size, dtype=jnp.uint32).reshape(flow.left.shape) == event
    left = jnp.where(is_ending & ~is_over, 0, jnp.maximum(flow.left - visits, 0))
    in_last_stage = jnp.clip(flow.lengths - left, 0, visits)
    flow = flow._replace(
        visits=flow.visits + visits,
        left=left,
        sums=flow.sums + in_last_stage * (model.transitions * flow.values).sum(axis=-1),
        until_reference=flow.until_reference - visits.sum(axis=1),
        mistakes=flow.mistakes + jnp.where(rates > 0, steps * mistake_rate, 0),
        total=jnp.where(is_over & (mistake_rate > 0), jnp.inf, flow.total + steps * mistake_rate),
        is_over=is_over,
    )
    is_block = event < flow.left.size
    flow = when(is_block & ~is_over, partial(_end_block, is_advantage, setting, event), flow)
    if is_advantage:
        state = event - flow.left.size
        flow = when(~is_block & ~is_over, partial(_set_reference, setting, state), flow)
    return flow


def _end_block(is_advantage: bool, setting: Setting, event: Array, flow: Flow) -> Flow:
    model, constants = setting.model, setting.constants
    kind, pair = jnp.divmod(event, flow.q.size)
    s, a = jnp.divmod(pair, flow.q.shape[1])
    block, gap = StageBlock(*get(flow.blocks, kind, s, a)), get(model.gaps, s, a)

    bonus, zero = hoeffding_bonus(constants, block.length), jnp.zeros(())
    update = Update(bonus, block.length, block.end, zero, zero, zero)
    if is_advantage:
        update = _advantage_update(setting, flow, (kind, s, a), update)
    target = constants.gamma * get(flow.sums, kind, s, a) / block.length + update.excess - gap
    target += _ROUNDING * (gap + update.excess)  # a target that equals Q must not lower it
    q = put(flow.q, jnp.minimum(get(flow.q, s, a), target), s, a)
    value, _ = best_of(get(q, s))
    actions = lax.argmax(q, 1, jnp.int32)[:, None] == jnp.arange(q.shape[1])

    # Q never falls below Q*, so an action whose Q is below V* is never taken again.
    is_open = (model.gaps > 0) & (q >= 0)
    is_near = update.excess < _NEAR * gap
    is_critical = put(flow.is_critical, get(flow.is_critical, s, a) | is_near, s, a)
    until_reference = get(flow.until_reference, s)
    is_careful = (
        jnp.any(is_critical & is_open)
        | (_NEAR * block.end > constants.schedule.max_visits)
        | (until_reference < (1 - 1 / _NEAR) * setting.reference_visits)
    )
    is_idle = ~is_near & (update.excess > _NEAR * get(flow.updates, 1 - kind, s, a, 0))
    following = _following(setting, kind, block, is_careful, is_near, is_idle)
    left = jnp.maximum(following.end - block.end, following.length)
    left = jnp.where(following.end > constants.schedule.max_visits, jnp.inf, left)
    return flow._replace(
        q=q,
        values=put(flow.values, value, s),
        policy=jnp.sum(jnp.where(actions, model.places, 0), dtype=jnp.int32),
        left=put(flow.left, left, kind, s, a),
        lengths=put(flow.lengths, following.length, kind, s, a),
        sums=put(flow.sums, 0, kind, s, a),
        blocks=put(flow.blocks, jnp.stack(following), kind, s, a),
        updates=put(flow.updates, jnp.stack(update), kind, s, a),
        is_critical=is_critical,
        is_over=~jnp.any(is_open),
    )


def _following(
    setting: Setting,
    kind: Array,
    block: StageBlock,
    is_careful: Array,
    is_near: Array,
    is_idle: Array,
) -> StageBlock:
    """Choose the next block of a pair's stages of one type.

    With `is_careful`, a block is at most about one type-II stage long. With `is_near`, a suboptimal
    action is about to be dropped, and blocks are finer. With `is_idle`, the other stage type has a
    far smaller excess, so this type takes long blocks.
    """
    gamma, horizon = setting.constants.gamma, setting.constants.schedule.horizon
    fraction = jnp.where(is_near, _FINE_BLOCK, COARSE_BLOCK) * (1 - gamma)
    fraction = jnp.where(is_careful, jnp.minimum(fraction, 1 / horizon), fraction)
    fraction = setting.block_scale * jnp.where(is_idle, _IDLE_BLOCK, fraction)
    stages = jnp.maximum(jnp.floor(fraction * block.end / block.length), 1)
    stages = jnp.where(is_careful & ~is_idle & (kind == TYPE_TWO), 1, stages)
    return StageBlock(block.last_stage + stages, *setting.stage(kind, block.last_stage + stages))


def _advantage_update(
    setting: Setting, flow: Flow, place: tuple[Array, Array, Array], plain: Update
) -> Update:
    """Algorithm 2's excess, with each sample replaced by its mean and variance."""
    (kind, s, a), model, constants = place, setting.model, setting.constants
    probabilities = get(model.transitions, s, a)

    def mean(values: Array) -> Array:
        return jnp.sum(probabilities * values)

    advantages = flow.values - flow.reference
    advantage_variance = mean((advantages - mean(advantages)) ** 2)
    drift, squared_drift = get(flow.drift, s, a) / plain.visits
    present, bias = get(model.deviations, s, a) + flow.reference - mean(flow.reference), mean(drift)
    spread = mean(present**2 + 2 * present * drift + squared_drift) - bias**2
    variances = advantage_variance, jnp.maximum(spread, 0) + get(model.noise, s, a)
    bonus = bernstein_bonus(constants, plain.stage, plain.visits, *variances)
    excess = constants.gamma * jnp.where(kind == TYPE_ONE, bonus + bias, plain.excess)
    return Update(excess, plain.stage, plain.visits, *variances, bias)


def _set_reference(setting: Setting, s: Array, flow: Flow) -> Flow:
    """Set Vref(s) ← V(s), and re-express the earlier samples relative to the new Vref."""
    here = jnp.arange(len(flow.values)) == s
    fall = jnp.where(here, flow.reference - flow.values, 0)
    seen = jnp.maximum(flow.lengths - flow.left, 0)[TYPE_ONE]
    sums = flow.sums[TYPE_ONE] - seen * (setting.model.transitions * fall).sum(axis=-1)
    return flow._replace(
        sums=put(flow.sums, sums, TYPE_ONE),
        reference=jnp.where(here, flow.values, flow.reference),
        until_reference=jnp.where(here, jnp.inf, flow.until_reference),
        drift=flow.drift + flow.visits[..., None, None] * jnp.stack([fall, fall**2]),
    )


@cache
def _program(is_advantage: bool, is_native: bool) -> Any:
    def advance(setting: Setting, flow: Flow) -> Flow:
        return lax.while_loop(
            lambda carry: (carry[0] < EVENTS_A_CALL) & ~carry[1].is_over,
            lambda carry: (carry[0] + 1, _next_event(is_advantage, setting, carry[1])),
            (0, flow),
        )[1]

    if not is_native:
        return jax.jit(advance)
    return jax.jit(native.as_one_function(advance, 1), compiler_options=native.engine_options())


def advance(is_advantage: bool, setting: Setting, flow: Flow) -> Flow:
    """Process `EVENTS_A_CALL` events, or fewer if `is_over`. This needs float64 on a CPU."""
    return _program(is_advantage, hints_enabled())(setting, flow)
