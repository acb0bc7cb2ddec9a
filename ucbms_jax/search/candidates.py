"""MDPs as points of the unit cube, on scales that reach the least chances and gaps that matter."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.bellman import solve
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.build import Transitions
from ucbms_jax.numerals import numeral

_LEAST_EXCESS = 1e-3  # of the worst policy's loss over ε, as a share of ε
# This share at each end of a coordinate's range stands for the end itself, so a search can meet it.
_PLATEAU = 0.1


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The MDPs of one size, for one γ and ε. They start in state 0, and have one shape.

    A point fixes the transitions, each state's best action and its reward, and the other actions'
    gaps relative to each other. The gaps are then scaled together, so that the worst policy loses
    a chosen amount at the start: between just over ε and Vmax. The other rewards follow from them.
    """

    states: int
    actions: int
    gamma: float
    epsilon: float

    def __post_init__(self) -> None:
        if self.epsilon * (1 - self.gamma) >= 1:
            raise InputError(
                f"no policy can lose more than 1/(1-gamma) = {numeral(1 / (1 - self.gamma))}, so "
                f"none makes a mistake at epsilon = {numeral(self.epsilon)}"
            )

    @property
    def dimensions(self) -> int:
        return sum(self._lengths)

    @property
    def _lengths(self) -> tuple[int, ...]:
        pairs = self.states * self.actions
        return pairs * self.states, pairs, self.states, self.states, 1

    def mdp_at(self, point: NDArray[Any]) -> MDP:
        point = np.clip((point - _PLATEAU) / (1 - 2 * _PLATEAU), 0, 1)
        rarity, width, choice, pay, excess = np.split(point, np.cumsum(self._lengths)[:-1])
        states, pairs, gap = np.arange(self.states), (self.states, self.actions), 1 - self.gamma
        # A loss is at most Vmax for each visit, so no smaller chance can cause a mistake alone.
        least = min(self.epsilon * gap**2, 0.1)
        chances = least ** rarity.reshape(*pairs, self.states)
        chances /= chances.sum(axis=-1, keepdims=True)

        best = np.minimum(choice * self.actions, self.actions - 1).astype(int)
        gaps = least ** width.reshape(pairs) * (np.arange(self.actions) != best[:, None])
        most_excess = 1 / (self.epsilon * gap)
        loss = self.epsilon * (1 + _LEAST_EXCESS * (most_excess / _LEAST_EXCESS) ** excess[0])
        gaps *= loss / solve(self._assemble(chances, gaps)).values[0]

        values = np.linalg.solve(np.eye(self.states) - self.gamma * chances[states, best], pay)
        rewards = values[:, None] - gaps - self.gamma * chances @ values
        return self._assemble(chances, np.clip(rewards, 0, 1))

    def _assemble(self, chances: NDArray[Any], rewards: NDArray[Any]) -> MDP:
        state, action, following = np.indices(chances.shape).reshape(3, -1)
        listed = Transitions(state, action, following, chances.ravel(), rewards[state, action])
        return MDP.from_transitions(listed, np.ones(rewards.shape, bool), self.gamma, 0, "found")
