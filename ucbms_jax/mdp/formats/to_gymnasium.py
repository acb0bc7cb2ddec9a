"""An MDP as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from ucbms_jax.errors import InputError
from ucbms_jax.mdp.raw import RawMDP


class TabularEnv(gymnasium.Env[int, int]):
    """A continuing environment over state and action indices.

    `info["action_mask"]` shows the allowed actions. Gymnasium's tools sample from the whole action
    space, so an unavailable action cannot raise: it is replaced by the state's first allowed one,
    in `step` and in the table `P` alike. `info["action"]` says which was taken.
    """

    def __init__(self, raw: RawMDP, mdp: Any) -> None:
        self.mdp, self.allowed, self.initial_state_distrib = mdp, raw.allowed, raw.start
        states, actions = raw.allowed.shape
        self.observation_space: Any = gymnasium.spaces.Discrete(states)
        self.action_space: Any = gymnasium.spaces.Discrete(actions)
        self.P: dict[int, dict[int, list[tuple[float, int, float, bool]]]] = {
            state: {action: [] for action in range(actions)} for state in range(states)
        }
        columns = (column.tolist() for column in raw.transitions)
        for state, action, next_state, probability, reward in zip(*columns, strict=True):
            self.P[state][action].append((probability, next_state, reward, False))
        for state, action in np.argwhere(~self.allowed).tolist():
            self.P[state][action] = list(self.P[state][int(self.allowed[state].argmax())])
        self.state: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = int(self.np_random.choice(len(self.allowed), p=self.initial_state_distrib))
        return self.state, self._info()

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        if not self.action_space.contains(action):
            raise InputError(f"action must be from 0 to {self.action_space.n - 1}, got {action}")
        allowed = self.allowed[self.state]
        taken = int(action if allowed[action] else allowed.argmax())
        outcomes = self.P[self.state][taken]
        sampled = self.np_random.choice(len(outcomes), p=[outcome[0] for outcome in outcomes])
        _, self.state, reward, _ = outcomes[sampled]
        return self.state, reward, False, False, self._info() | {"action": taken}

    def _info(self) -> dict[str, Any]:
        return {"action_mask": self.allowed[self.state].astype(np.int8)}
