"""ε-greedy Q-learning."""

from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents._shared.q_table import QTable, TableAgent
from ucbms_jax.agents._shared.schedules import check_rate, rate_at
from ucbms_jax.agents.base import Info, Transition, parameter
from ucbms_jax.arrays.indexing import first_true, get, put
from ucbms_jax.arrays.modes import is_64_bit, is_traced
from ucbms_jax.arrays.running_sums import kahan_add
from ucbms_jax.errors import InputError, check_choice
from ucbms_jax.mdp import MDP, Task

# Below this learning rate, float32 rounding could bias Q by more than the smallest 32-bit ε.
_SMALL_RATE = 1 / 16


def _check_start(name: str, value: Any) -> Any:
    """Validate a number or a table. -inf may mark an unavailable action, as in a result's Q."""
    try:
        start = np.array(value, float)
    except (TypeError, ValueError):
        start = np.array(np.nan)
    usable = np.isfinite(start) | (np.isneginf(start) & (start.ndim > 0))
    if start.ndim not in (0, 2) or not usable.all():
        shown = f"shape {start.shape}" if start.ndim else repr(value)
        raise InputError(f"{name} must be a finite number or a table [S, A] of them, got {shown}")
    start.flags.writeable = False
    return start if start.ndim else float(start)


class QLearningState(NamedTuple):
    table: QTable
    visits: Array  # [S, A]
    step: Array
    gamma: Array
    carry: Array | None = None  # [S, A], the Kahan compensation of Q; float32 only


class QLearning(TableAgent[QLearningState]):
    """Tabular Q-learning with ε-greedy exploration.

    With probability `exploration` it takes a uniformly random allowed action. After each step::

        Q(s,a) ← Q(s,a) + α·(r + γ·max Q(s',·) - Q(s,a))

    It has no PAC guarantee. As for every agent, mistakes and regret are scored on the greedy
    policy, so the cost of random actions appears only in `reward`, `average_regret` and
    `gap_regret`.

    Args:
        epsilon: ε, the accuracy against which mistakes are counted. It is not the exploration rate.
        learning_rate: α: a number, or an optax schedule of the number of earlier visits to the
            state-action pair.
        exploration: The probability of a random action: a number, or an optax schedule of the step.
        initial_value: The initial Q: a number or a table [S, A], on the scale of rewards normalised
            to [0, 1]. The default corresponds to Q = 0 in the MDP's original units.
        ties: How a greedy step breaks ties: "random", or "first" for the lowest action index.
    """

    learning_rate: Any = parameter(default=0.1, check=check_rate)
    exploration: Any = parameter(default=0.1, check=check_rate)
    initial_value: Any = parameter(default=None, check=_check_start)
    ties: str = parameter(
        default="random", check=partial(check_choice, choices=("random", "first")), static=True
    )

    caution: ClassVar[str] = "exploration"
    local_updates: ClassVar[bool] = True

    def on_scale(self, zero_value: float) -> Self:
        return self.with_defaults(initial_value=zero_value)

    def _scale_warning(self, mdp: MDP) -> str | None:
        if self.initial_value is None or is_traced((self.initial_value, mdp.gamma)):
            return None
        (offset, scale), given = mdp.reward_map, np.min(self.initial_value)
        zero = offset / (1 - mdp.gamma)
        return (
            f"initial_value is on the normalised scale too, where {numeral(given)} stands for "
            f"{numeral(given * scale + zero)} in the units of {mdp.name}; leave it out to start at "
            f"0 in those, or give (Q + {numeral(abs(zero))})/{numeral(scale)}"
        )

    def resolve(self, task: Task) -> Self:
        start, pairs = self.initial_value, task.allowed.shape
        if np.ndim(start) and start.shape != pairs:
            raise InputError(f"initial_value has shape {start.shape}, and the MDP has {pairs}")
        if np.ndim(start) and not is_traced((start, task)):
            for pair in np.argwhere(np.isinf(start) & task.allowed)[:1]:
                raise InputError(
                    f"initial_value{pair.tolist()} is -inf, but that action is allowed"
                )
        return self.with_defaults(initial_value=0.0)

    def init(self, task: Task) -> QLearningState:
        start = jnp.asarray(self.resolve(task).initial_value, float)
        q = jnp.where(task.allowed, start, -jnp.inf)
        counts = jnp.zeros(q.shape, int), jnp.zeros((), int)
        carry = None if is_64_bit() else jnp.zeros(q.shape)
        return QLearningState(QTable.of(q), *counts, jnp.asarray(task.gamma, float), carry)

    def act(self, state: QLearningState, position: ArrayLike, noise: ArrayLike = 0.5) -> Array:
        rate, q = rate_at(self.exploration, state.step), get(state.table.q, position)
        explores = noise < rate
        greedy = get(state.table.policy, position)
        is_best = q == get(q, greedy)

        def drawn() -> Array:
            # Conditional on `explores` the noise is still uniform, so it also picks the action.
            width = jnp.where(explores, rate, 1 - rate)
            pick = jnp.where(explores, noise, noise - rate) / width
            if self.ties == "first":
                pick = jnp.where(explores, pick, 0)
            ranks = jnp.cumsum(jnp.where(explores, q > -jnp.inf, is_best), dtype=jnp.int32)
            return first_true(ranks > jnp.minimum(pick * ranks[-1], ranks[-1] - 1))

        # A CPU predicts this branch, so most steps skip the cost of sampling.
        return lax.cond(explores | (is_best.sum(dtype=jnp.int32) != 1), drawn, lambda: greedy)

    def update(self, state: QLearningState, transition: Transition) -> tuple[QLearningState, Info]:
        pair = transition.state, transition.action
        visits, q = get(state.visits, *pair), get(state.table.q, *pair)
        target = transition.reward + state.gamma * get(state.table.values, transition.next_state)
        rate = rate_at(self.learning_rate, visits)
        learned = q + rate * (target - q)
        if state.carry is not None:
            summed, carry = kahan_add(q, get(state.carry, *pair), rate * (target - q))
            learned = jnp.where(rate < _SMALL_RATE, summed, learned)
            carry = jnp.where(rate < _SMALL_RATE, carry, 0)
            state = state._replace(carry=put(state.carry, carry, *pair))
        return state._replace(
            table=state.table.assign(*pair, learned),
            visits=put(state.visits, visits + 1, *pair),
            step=state.step + 1,
        ), {}
