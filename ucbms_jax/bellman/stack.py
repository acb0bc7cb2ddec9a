"""MDPs of one shape, stacked and normalised, so that each quantity is computed for all at once.

Anything that is not traced is computed by NumPy in float64.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ucbms_jax._util.hardware import host_device
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import is_traced, numerics
from ucbms_jax.bellman.average import Advantages, advantages
from ucbms_jax.bellman.diagnostics import real_gaps, why_too_coarse
from ucbms_jax.bellman.solver import Solution, solve
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP, graph
from ucbms_jax.mdp.build import TRACED_TOLERANCE
from ucbms_jax.mdp.model import TABLES, normalised_rewards

Value = TypeVar("Value")
FLAWS = (
    None,
    "gamma must be in (0, 1)",
    "an MDP's rewards must be finite",
    "each state-action pair's probabilities must be non-negative and sum to 1",
    "an MDP's start must be a distribution over its states",
    "an MDP's successors must be indices of its states",
    "each state of an MDP needs an allowed action",
)
"""What an MDP that no constructor has checked can get wrong, as after `dataclasses.replace`."""


def flaws(stack: MDP) -> Any:
    """[M], the index in `FLAWS` of each MDP's first flaw, or 0 if it has none."""
    xp = numerics(stack)

    def is_distribution(weights: Any) -> Any:
        return (weights >= 0).all(axis=-1) & (abs(weights.sum(axis=-1) - 1) <= TRACED_TOLERANCE)

    rules: list[Any] = [
        (stack.gamma > 0) & (stack.gamma < 1),
        xp.isfinite(stack.rewards),
        is_distribution(stack.probabilities) | ~stack.allowed,
        is_distribution(stack.start),
        (stack.successors >= 0) & (stack.successors < stack.num_states),
        stack.allowed.any(axis=-1),
    ]
    broken = xp.stack([~holds.reshape(len(holds), -1).all(axis=1) for holds in rules], axis=1)
    return xp.where(broken.any(axis=1), broken.argmax(axis=1) + 1, 0)


def resolution(gamma: Any, bits: int) -> Any:
    """The rounding tolerance when a suboptimality is compared with 0 (for regret) or with ε."""
    return (1e-12 if bits == 64 else 1e-6) / (1 - gamma)


class TrueModel(NamedTuple):
    """The transitions and optimal values of M MDPs, which no agent sees."""

    successors: Array  # [M, S, A, K]
    probabilities: Array  # [M, S, A, K]
    rewards: Array  # [M, S, A, K]
    action_gaps: Array  # [M, S, A], Δ = V*(s) - Q*(s, a); 0 for actions that are not allowed
    best_values: Array  # [M, S], V*
    gamma: Array  # [M]
    start: Array  # [M, S]

    @classmethod
    def of(cls, mdps: Any, solution: Sequence[Any] | None) -> "TrueModel":
        """Without a `solution`, which takes long for a large MDP, Δ and V* are zeros."""
        values: Any = np.zeros(mdps.start.shape)
        gaps: Any = np.zeros(mdps.allowed.shape)
        if solution is not None:
            xp, (values, q_values, _) = numerics(mdps.allowed, solution), solution
            gaps = xp.where(mdps.allowed, xp.maximum(values[..., None] - q_values, 0), 0)
        outcomes = mdps.successors, mdps.probabilities, mdps.rewards
        return cls(*outcomes, gaps, values, mdps.gamma, mdps.start)


class Stack:
    """The `given` MDPs, solved only on demand. A `row` is an index into them.

    For `rollout` it may be one traced MDP, which cannot be solved here.
    """

    def __init__(self, given: Sequence[MDP]) -> None:
        self.given, one = given, given[0]  # MDPs that differ from it in shape cannot be stacked
        self.sizes = one.successors.shape  # S, A and K
        for table, rank in zip(TABLES, (3, 3, 3, 2, 1, 0), strict=True):
            if (shape := np.shape(getattr(one, table))) != self.sizes[:rank]:
                raise InputError(f"{one.name}: {table} has shape {shape}, not {self.sizes[:rank]}")
        self.is_traced = len(given) == 1 and is_traced(one)
        if self.is_traced:
            stack = jax.tree.map(lambda table: numerics(table).asarray(table)[None], one)
        else:
            found = flaws(stack := MDP.stack(given))
            for row in np.flatnonzero(found)[:1]:
                raise InputError(f"{given[row].name}: {FLAWS[found[row]]}")
        rewards, *maps = normalised_rewards(stack, axes=(1, 2, 3))
        self.mdps: Any = dataclasses.replace(stack, rewards=rewards)  # one `MDP`, with an axis M
        offsets, scales = (part if is_traced(part) else part.tolist() for part in maps)
        self.reward_maps: list[tuple[float, float]] = [*zip(offsets, scales, strict=True)]
        self.pairs = self.mdps.allowed.sum(axis=(1, 2))
        self._known: dict[Hashable, Any] = {}

    def remembered(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self._known:
            self._known[key] = compute()
        known: Value = self._known[key]
        return known

    @cached_property
    def solution(self) -> Solution:
        with jax.default_device(host_device()):  # so every engine scores against the same bits
            return solve(self.mdps)

    @cached_property
    def model(self) -> TrueModel:
        return TrueModel.of(self.mdps, self.solution)

    @cached_property
    def reachable(self) -> NDArray[np.bool_]:
        return graph.from_the_start(self.mdps)

    @cached_property
    def average(self) -> Advantages:
        """In the MDPs' own units."""
        return advantages(MDP.stack(self.given))

    @cached_property
    def has_absorbing(self) -> NDArray[np.bool_]:
        return np.asarray(self.mdps.absorbing.any(axis=1))

    @cached_property
    def has_random_rewards(self) -> bool:
        """Whether any state-action pair has two outcomes with the same next state."""
        repeats = np.diff(self.mdps.successors) == 0
        return bool((repeats & (self.mdps.probabilities[..., 1:] > 0)).any())

    @cached_property
    def _widest_gaps(self) -> list[float]:
        return list(real_gaps(self.mdps, *self.solution[:2]).max(axis=(1, 2)).tolist())

    def why_too_coarse(self, row: int, epsilon: float, margin: float) -> str | None:
        is_normalised = self.reward_maps[row] != (0, 1)
        if not is_normalised and self._widest_gaps[row] > epsilon + margin:
            return None

        def reason() -> str | None:
            # Use the original units: normalising a huge penalty rounds the other gaps away.
            optimal = solve(self.given[row]) if is_normalised else rows_of(self.solution, row)
            return why_too_coarse(self.given[row], epsilon, optimal, margin)

        return self.remembered((row, epsilon, margin), reason)


def stacked(mdps: Sequence[MDP]) -> list[tuple[Stack, int]]:
    """Each MDP's stack and its row in it. An object that is listed twice gets one row."""
    alike: dict[Any, dict[int, MDP]] = defaultdict(dict)
    for mdp in mdps:
        if not isinstance(mdp, MDP) or mdp.is_stack:
            hint = "; call it, or give it to sweep" if callable(mdp) else ""
            raise InputError(f"expected an MDP, got {type(mdp).__name__}{hint}")
        alike[mdp.successors.shape][id(mdp)] = mdp
    places: dict[int, tuple[Stack, int]] = {}
    for members in alike.values():
        stack = Stack(list(members.values()))
        places |= {identity: (stack, row) for row, identity in enumerate(members)}
    return [places[id(mdp)] for mdp in mdps]
