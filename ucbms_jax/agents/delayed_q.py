"""Delayed Q-learning."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.pac import BatchAgent
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info, Transition, parameter, positive
from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.counts import as_count, ceil_count, count_type, never, zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.running_sums import total
from ucbms_jax.errors import check_flag
from ucbms_jax.mdp import Task

_SEEN, _VERSION, _LEARNING = range(3)


class DelayedQState(NamedTuple):
    table: QTable
    # For each pair: samples in its batch, `version` when the batch began, and the LEARN flag.
    batches: Array  # [S, A, 3]
    sums: Array  # [S, A, 2], of r + γ·V(s') - Vmax
    version: Array  # the number of changes to Q so far; replaces the paper's timestamps
    gamma: Array
    m: Array
    margin: Array  # ε1


class DelayedQ(BatchAgent[DelayedQState]):
    """Delayed Q-learning (Strehl, Li, Wiewiora, Langford and Littman, 2006).

    Q starts at Vmax. After every m samples of a state-action pair it attempts an update, with U the
    batch mean of r + γ·V(s')::

        Q(s,a) ← U + ε1  if Q(s,a) - U ≥ 2ε1

    If the attempt fails and no Q value has changed since the batch began, the pair's LEARN flag is
    cleared, and it collects no samples until some Q value changes. This is the flag rule of Strehl,
    Li and Littman (2009).

    Args:
        m: The batch size; by default ⌈ln(3SA(1 + SA/(ε1(1-γ)))/p) / (2ε1²(1-γ)²)⌉.
        margin: ε1, the bonus added by an update, and the minimum decrease in Q. The default,
            ε(1-γ)/9, is recalled from the 2006 paper and not checked against it.
        from_source: Whether ε1 defaults to ε(1-γ)/12 instead. The 2009 paper proves 4ε-optimality
            for ε1 = ε(1-γ)/3, so this gives ε-optimality.
    """

    margin: float | None = parameter(default=None, check=positive)
    from_source: bool = parameter(default=False, check=check_flag, static=True)

    local_updates: ClassVar[bool] = True
    _safe_when_larger = ("m",)
    _safe_when_smaller = ("margin",)

    def resolve(self, task: Task) -> Self:
        xp = numerics(self, task.gamma)
        divisor = 12 if self.from_source else 9
        agent = self.with_defaults(margin=self.epsilon * (1 - task.gamma) / divisor)
        pairs, accuracy = task.allowed.size, agent.margin * (1 - task.gamma)
        logs = xp.log(3 * pairs * (1 + pairs / accuracy) / self.failure_prob)
        return agent.with_defaults(m=ceil_count(logs / (2 * accuracy**2)))

    def events_ahead(self, state: DelayedQState) -> Array:
        return _is_learning(state, jnp.moveaxis(state.batches, -1, 0))

    def init(self, task: Task) -> DelayedQState:
        agent, pairs = self.resolve(task), task.allowed.shape
        return DelayedQState(
            QTable.optimistic(task),
            jnp.tile(jnp.array([0, 0, 1], count_type()), (*pairs, 1)),
            exact_sums.none(*pairs),
            zero_counts(),
            jnp.asarray(task.gamma, float),
            as_count(agent.m),
            jnp.asarray(agent.margin, float),
        )

    def absorb(self, state: DelayedQState, transition: Transition, count: Array) -> DelayedQState:
        pair = transition.state, transition.action
        batch = get(state.batches, *pair)
        count = jnp.where(_is_learning(state, batch), count, 0)
        version = jnp.where(batch[_SEEN] == 0, state.version, batch[_VERSION])
        batch = jnp.where(count > 0, jnp.stack([batch[_SEEN] + count, version, 1]), batch)
        shortfall = get(state.table.values, transition.next_state) - 1 / (1 - state.gamma)
        sample = transition.reward - 1 + state.gamma * shortfall
        sums = exact_sums.plus_copies(get(state.sums, *pair), count, sample)
        return state._replace(
            batches=put(state.batches, batch, *pair), sums=put(state.sums, sums, *pair)
        )

    def visits_left(self, state: DelayedQState, position: Array, action: Array) -> Array:
        batch = get(state.batches, position, action)
        return jnp.where(_is_learning(state, batch), state.m - batch[_SEEN], never())

    def close(
        self, state: DelayedQState, position: Array, action: Array, due: Array
    ) -> tuple[DelayedQState, Info]:
        pair = position, action
        batch, sums, q = (get(x, *pair) for x in (state.batches, state.sums, state.table.q))
        target = total(sums) / state.m + 1 / (1 - state.gamma)
        lowers = due & (q - target >= 2 * state.margin)
        version = state.version + lowers
        emptied = jnp.stack([0, batch[_VERSION], version > batch[_VERSION]])
        return state._replace(
            table=state.table.assign(*pair, jnp.where(lowers, target + state.margin, q)),
            batches=put(state.batches, jnp.where(due, emptied, batch), *pair),
            sums=put(state.sums, jnp.where(due, 0, sums), *pair),
            version=version,
        ), {"attempts": due, "updates": lowers}


def _is_learning(state: DelayedQState, batch: Array) -> Array:
    return (batch[_LEARNING] > 0) | (state.version > batch[_VERSION])
