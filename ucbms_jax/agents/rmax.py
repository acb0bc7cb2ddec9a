"""R-max and MoRmax."""

from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.pac import BatchAgent
from ucbms_jax.agents._shared.planner import PlanningAgent, Samples, replan, samples_for_accuracy
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info, Outcomes, Transition, parameter, positive
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import as_count, ceil_count, never, zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.errors import check_flag
from ucbms_jax.mdp import Task

IDLE_BATCHES = 10_000  # `leap` skips MoRmax's triggers after this many unused batches in a row


class RMaxState(NamedTuple):
    table: QTable
    samples: Samples  # the first m of each pair
    known: Array  # [S, A]
    gamma: Array
    m: Array
    tolerance: Array


class RMax(BatchAgent[RMaxState], PlanningAgent[RMaxState]):
    """R-max for discounted MDPs (Brafman and Tennenholtz, 2002; as in Li, 2009, Algorithm 24).

    A state-action pair is unknown, with Q = Vmax, until it has m samples. It then becomes known:
    its empirical model is frozen, and the agent replans by value iteration.

    Args:
        m: The samples after which a pair is known. The sources give only its order of growth. The
            default is a sufficient value derived for this package: ⌈2(S·ln 2 + ln(2SA/p))/τ²⌉ with
            τ = ε(1-γ)²/4.
    """

    _safe_when_larger = ("m",)
    _safe_when_smaller = ("tolerance",)

    def resolve(self, task: Task) -> Self:
        accuracy = self.epsilon * (1 - task.gamma) ** 2 / 4
        m = ceil_count(samples_for_accuracy(task, self.failure_prob, accuracy))
        return super().resolve(task).with_defaults(m=m)

    def events_ahead(self, state: RMaxState) -> Array:
        return ~state.known

    def init(self, task: Task) -> RMaxState:
        agent = self.resolve(task)
        return RMaxState(
            QTable.optimistic(task),
            Samples.none(task),
            jnp.zeros(task.allowed.shape, bool),
            jnp.asarray(task.gamma, float),
            as_count(agent.m),
            jnp.asarray(agent.tolerance, float),
        )

    def absorb(self, state: RMaxState, transition: Transition, count: Array) -> RMaxState:
        count = jnp.where(get(state.known, transition.state, transition.action), 0, count)
        return state._replace(samples=state.samples.add(transition, count))

    def visits_left(self, state: RMaxState, position: Array, action: Array) -> Array:
        left = state.m - get(state.samples.visits, position, action)
        return jnp.where(get(state.known, position, action), never(), left)

    def close(
        self, state: RMaxState, position: Array, action: Array, due: Array
    ) -> tuple[RMaxState, Info]:
        known = put(state.known, due | get(state.known, position, action), position, action)

        def backup(values: Array) -> Array:
            return jnp.where(
                known, state.samples.backup(state.gamma, values), 1 / (1 - state.gamma)
            )

        table = replan(state.table, backup, state.tolerance, due)
        return state._replace(table=table, known=known), {"plans": due}


class MoRMaxState(NamedTuple):
    table: QTable
    model: Samples  # each pair's last accepted batch
    batch: Samples
    attempts: Array  # attempted updates over all pairs; replaces timestamps
    last_attempt: Array  # [S, A], `attempts` just after the pair's last attempt, or 0
    last_q: Array  # [S, A], Q just after that attempt
    idle_batches: Array  # since the last attempt of any pair
    resting: Array  # [S, A], whether `leap` is skipping the pair's triggers
    gamma: Array
    m: Array
    margin: Array  # ε2
    tolerance: Array


class MoRMax(BatchAgent[MoRMaxState], PlanningAgent[MoRMaxState]):
    """MoRmax (Szita and Szepesvári, 2010), reconstructed without the paper's full text.

    Like R-max, but it re-estimates a state-action pair from a fresh batch of m samples whenever the
    pair's Q has decreased by more than ε2 since its last attempted update. The new estimate is
    accepted only if it does not increase Q. Both this rule and m are reconstructions.

    Args:
        m: The batch size; by default ⌈ln(2U/p)/(2ε2²(1-γ)²)⌉, where U = SA(1 + 1/((1-γ)ε2)) bounds
            the number of attempted updates. This value was derived for this package, has no PAC
            proof, and is probably 20 times too small.
        margin: ε2, the decrease in Q after which a pair is re-estimated; by default ε(1-γ)/15.
        from_source: Whether m defaults instead to 1800·ln(144S²A²/(pε(1-γ)²))/(ε²(1-γ)⁴), the value
            in Dann's finite-horizon code with the horizon replaced by 1/(1-γ).
    """

    margin: float | None = parameter(default=None, check=positive)
    from_source: bool = parameter(default=False, check=check_flag, static=True)

    _safe_when_larger = ("m",)
    _safe_when_smaller = ("margin", "tolerance")

    def resolve(self, task: Task) -> Self:
        xp = numerics(self, task.gamma)
        agent = super().resolve(task).with_defaults(margin=self.epsilon * (1 - task.gamma) / 15)
        if self.from_source:
            accuracy = self.epsilon * (1 - task.gamma) ** 2
            logs = xp.log(144.0 * task.allowed.size**2 / (self.failure_prob * accuracy))
            m = 1800 * logs / accuracy**2
        else:
            accuracy = agent.margin * (1 - task.gamma)
            attempts = task.allowed.size * (1 + 1 / accuracy)
            m = xp.log(2 * attempts / self.failure_prob) / (2 * accuracy**2)
        return agent.with_defaults(m=ceil_count(m))

    def events_ahead(self, state: MoRMaxState) -> Array:
        return would_attempt(state)

    def init(self, task: Task) -> MoRMaxState:
        agent, table = self.resolve(task), QTable.optimistic(task)
        return MoRMaxState(
            table,
            Samples.none(task),
            Samples.none(task),
            zero_counts(),
            zero_counts(*task.allowed.shape),
            table.q,
            zero_counts(),
            jnp.zeros(task.allowed.shape, bool),
            jnp.asarray(task.gamma, float),
            as_count(agent.m),
            jnp.asarray(agent.margin, float),
            jnp.asarray(agent.tolerance, float),
        )

    def absorb(self, state: MoRMaxState, transition: Transition, count: Array) -> MoRMaxState:
        return state._replace(batch=state.batch.add(transition, count))

    def visits_left(self, state: MoRMaxState, position: Array, action: Array) -> Array:
        left = state.m - get(state.batch.visits, position, action)
        return jnp.where(get(state.resting, position, action), never(), left)

    def close(
        self, state: MoRMaxState, position: Array, action: Array, due: Array
    ) -> tuple[MoRMaxState, Info]:
        pair = position, action
        batch = state.batch.of(*pair)
        q, last = get(state.table.q, *pair), get(state.last_attempt, *pair)
        attempts = due & would_attempt(state, *pair)
        # One backup tells whether the candidate would raise Q, so a rejected one needs no plan.
        adopts = attempts & (batch.backup(state.gamma, state.table.values) <= q)

        model = when(adopts, lambda model: model.with_pair(*pair, batch), state.model)
        table = replan(state.table, partial(model.backup, state.gamma), state.tolerance, adopts)
        count = state.attempts + attempts
        last_q = jnp.where(attempts, get(table.q, *pair), get(state.last_q, *pair))
        return state._replace(
            table=table,
            model=model,
            batch=state.batch.emptied(*pair, due),
            attempts=count,
            idle_batches=jnp.where(attempts, 0, state.idle_batches + due),
            last_attempt=put(state.last_attempt, jnp.where(attempts, count, last), *pair),
            last_q=put(state.last_q, last_q, *pair),
        ), {"attempts": attempts, "plans": adopts}

    def skip_idle_triggers(
        self, state: MoRMaxState, position: Array, action: Array, outcomes: Outcomes
    ) -> tuple[MoRMaxState, Array]:
        # A pair discards its batches until its Q has decreased, so those triggers are idle. The
        # skip lapses if the pair needs a batch again.
        pair = position, action
        resting, needed = get(state.resting, *pair), would_attempt(state, *pair)
        lapsed = resting & needed
        # The current batch also holds the samples of skipped batches, so it restarts.
        mixed = lapsed & (get(state.batch.visits, *pair) >= state.m)
        batch = when(mixed, lambda batch: batch.emptied(*pair), state.batch)
        resting = ~needed & (resting | (state.idle_batches >= IDLE_BATCHES))
        return state._replace(batch=batch, resting=put(state.resting, resting, *pair)), lapsed


def would_attempt(state: MoRMaxState, *pair: Array) -> Array:
    """Whether a pair's next full batch would attempt an update; [S, A] if no pair is given."""
    last, last_q, q = (get(x, *pair) for x in (state.last_attempt, state.last_q, state.table.q))
    return (last == 0) | ((state.attempts > last) & (last_q - q > state.margin))
