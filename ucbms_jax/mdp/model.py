"""The MDP class.

Axis letters: S states, A actions, K successors of one pair.
"""

import dataclasses
import hashlib
import html
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ucbms_jax.errors import InputError, check_choice, check_real
from ucbms_jax.mdp import build, layouts
from ucbms_jax.mdp.build import Id, Transitions

if TYPE_CHECKING:
    import gymnasium

TABLES = ("successors", "probabilities", "rewards", "allowed", "start", "gamma")
Terminal = Literal["absorb", "restart"]
_SHOWN_PAIRS = 16


class Task(NamedTuple):
    """All that an agent may know of an MDP."""

    gamma: Any  # scalar
    allowed: Any  # [S, A] bool


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """A discounted tabular MDP, stored as successor lists. Build one with `from_arrays`.

    A pair's successors are distinct and ascending, then padded with entries of probability 0. As a
    pytree it is its numbers alone, so names never cause a recompilation.
    """

    successors: NDArray[np.int32]  # [S, A, K]
    probabilities: NDArray[np.float64]  # [S, A, K]
    rewards: NDArray[np.float64]  # [S, A, K]
    allowed: NDArray[np.bool_]  # [S, A]
    start: NDArray[np.float64]  # [S]
    gamma: float
    name: str = "mdp"
    # The user's own ids, in the order of the arrays. Empty stands for 0, 1, ...
    state_ids: Sequence[Id] = ()
    action_ids: Sequence[Id] = ()
    source: str = ""  # the call that made a built-in MDP
    origin: str = ""  # the same, kept when γ or the terminal states are changed

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        R: Any,
        gamma: float,
        start: Any = None,
        *,
        layout: str | None = None,
        reward_layout: str | None = None,
        allowed: ArrayLike | None = None,
        name: str = "mdp",
        state_ids: Sequence[Id] | None = None,
        action_ids: Sequence[Id] | None = None,
    ) -> "MDP":
        """Build an MDP from transition probabilities and rewards.

        >>> MDP.from_arrays([[[0.5, 0.5]], [[0, 1]]], [0, 1], gamma=0.9)
        MDP('mdp', states=2, actions=1, gamma=0.9)

        Args:
            P: A dense or SciPy sparse array with three axes, a list of sparse matrices (one for
                each action), or one sparse matrix with a row for each pair.
            R: Rewards for each state [S], pair [S, A] or transition (shaped as P).
            start: A state or a distribution over states; by default the first state.
            layout: P's axes: "SAS'" (the default), "ASS'" or "AS'S".
            reward_layout: R's axes if they are not P's: one of those, "SA" or "AS".
            allowed: [S, A], false for unavailable actions, whose P and R are ignored.
        """
        listed, size = layouts.read_arrays(P, R, layout, reward_layout)
        mask = np.ones(size, bool) if allowed is None else build.as_floats("allowed", allowed)
        if mask.shape != size or not np.isin(mask, (0, 1)).all():
            raise InputError(f"allowed must be booleans of shape {size}, got shape {mask.shape}")
        return cls.from_transitions(
            listed, mask.astype(bool), gamma, start, name, state_ids, action_ids
        )

    @classmethod
    def from_transitions(
        cls,
        listed: Transitions,
        allowed: NDArray[np.bool_],
        gamma: float,
        start: Any = None,
        name: str = "mdp",
        state_ids: Sequence[Id] | None = None,
        action_ids: Sequence[Id] | None = None,
        **checking: Any,
    ) -> "MDP":
        """Build an MDP from parallel vectors of indices. `checking` goes to `successor_lists`."""
        gamma = check_real("gamma", gamma, 0, 1)
        labels = build.Labels(
            build.checked_ids("state_ids", state_ids, allowed.shape[0]),
            build.checked_ids("action_ids", action_ids, allowed.shape[1]),
        )
        tables = build.successor_lists(listed, allowed, labels, **checking)
        chances = build.start_distribution(start, labels.states)
        return cls(*tables, allowed, chances, gamma, str(name), *labels)

    @classmethod
    def from_gymnasium(
        cls, env: Any, gamma: float, *, terminal: Terminal = "absorb", **options: Any
    ) -> "MDP":
        """Read a toy-text environment, or the id of one with `options` for `gymnasium.make`."""
        from ucbms_jax.mdp.toy_text import read_environment

        return read_environment(env, gamma, options).with_terminal(terminal)

    def to_gymnasium(self) -> "gymnasium.Env[int, int]":
        """This MDP as an environment that never terminates."""
        from ucbms_jax.mdp.toy_text import require_gymnasium

        require_gymnasium()
        from ucbms_jax.mdp.environment import TabularEnv

        return TabularEnv(self)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        gamma: float | None = None,
        *,
        start: Any = None,
        terminal: Terminal = "absorb",
        **options: Any,
    ) -> "MDP":
        """Read a CSV transition table or an npz file. See docs/mdps.md.

        Args:
            gamma: Needed unless the file holds one.
            start: A state's id, a mapping of ids to chances, or a vector.
            terminal: Whether absorbing states stay so, or lead back to the start.
            options: For CSV: `outcome`, `encoding` and `decimal`. For plain arrays in an npz
                file: `layout` and `reward_layout`.
        """
        from ucbms_jax.mdp.files import load

        return load(path, gamma, start, options).with_terminal(terminal)

    def save(self, path: str | PathLike[str]) -> None:
        """Write an .npz file, which holds everything, or a .csv table without γ and the start."""
        from ucbms_jax.mdp.files import save

        save(self, path)

    @classmethod
    def stack(cls, mdps: Sequence["MDP"]) -> "MDP":
        """Give MDPs with the same states and actions a leading batch axis, for `vmap`."""
        sizes = {mdp.allowed.shape for mdp in mdps}
        if len(sizes) != 1:
            raise InputError(f"only MDPs of one size can be stacked, got sizes {sorted(sizes)}")
        width = max(mdp.successors.shape[-1] for mdp in mdps)
        padded = [mdp.padded(width) for mdp in mdps]
        tables: list[Any] = [np.stack([getattr(mdp, t) for mdp in padded]) for t in TABLES]
        return cls(*tables)

    def unstack(self) -> list["MDP"]:
        """The members of a stack."""
        tables = [np.asarray(getattr(self, table)) for table in TABLES]
        tables[-1] = tables[-1].tolist()
        members = [MDP(*member) for member in zip(*tables, strict=True)]
        return [m.padded(int(np.count_nonzero(m.probabilities, axis=-1).max())) for m in members]

    def padded(self, width: int) -> "MDP":
        """The same MDP with K = `width`."""
        extra = width - self.successors.shape[-1]
        if extra == 0:
            return self
        padding = [(0, 0), (0, 0), (0, max(extra, 0))]
        lists = {name: np.pad(getattr(self, name), padding)[..., :width] for name in TABLES[:3]}
        return dataclasses.replace(self, **lists)  # type: ignore[arg-type]

    def with_gamma(self, gamma: float) -> "MDP":
        return dataclasses.replace(self, gamma=check_real("gamma", gamma, 0, 1), source="")

    def with_terminal(self, terminal: Terminal) -> "MDP":
        """With "restart", a step from an absorbing state leads to the start distribution."""
        absorbing = self.absorbing
        if check_choice("terminal", terminal, ("absorb", "restart")) == "absorb":
            return self
        listed, starts = self.transitions(), np.flatnonzero(self.start)
        ending = absorbing[listed.states]
        build.check_size(self.num_states, self.num_actions, len(starts))
        restarts = Transitions(*(np.repeat(column[ending], len(starts)) for column in listed))
        restarts = restarts._replace(
            next_states=np.tile(starts, ending.sum()),
            probabilities=np.tile(self.start[starts], ending.sum()),
        )
        columns = zip(listed, restarts, strict=True)
        listed = Transitions(*(np.concatenate([old[~ending], new]) for old, new in columns))
        restarting = MDP.from_transitions(
            listed, self.allowed, self.gamma, self.start, self.name, *self.labels
        )
        return dataclasses.replace(restarting, origin=self.origin and f"restarting {self.origin}")

    @property
    def is_stack(self) -> bool:
        return self.allowed.ndim > 2

    @property
    def labels(self) -> build.Labels:
        """The ids of the states and of the actions."""
        return build.Labels(
            self.state_ids or range(self.num_states), self.action_ids or range(self.num_actions)
        )

    @property
    def absorbing(self) -> NDArray[np.bool_]:
        """[S], the states that no action leaves."""
        stays = self.successors == np.arange(self.num_states)[:, None, None]
        return np.asarray((stays | (self.probabilities == 0)).all(axis=(-2, -1)))

    @property
    def num_states(self) -> int:
        return self.allowed.shape[-2]

    @property
    def num_actions(self) -> int:
        return self.allowed.shape[-1]

    @property
    def task(self) -> Task:
        return Task(self.gamma, self.allowed)

    @property
    def mean_rewards(self) -> NDArray[np.float64]:
        """r(s, a), shaped [S, A]."""
        return (self.probabilities * self.rewards).sum(axis=-1)

    @property
    def reward_map(self) -> tuple[float, float]:
        """The offset and scale for which (reward - offset)/scale lies in [0, 1]."""
        low, high = min(float(self.rewards.min()), 0.0), max(float(self.rewards.max()), 0.0)
        return (0.0, 1.0) if low == 0 and high <= 1 else (low, high - low)

    def normalised(self) -> "MDP":
        """The MDP as simulations see it, with `reward_map` applied."""
        offset, scale = self.reward_map
        if (offset, scale) == (0, 1):
            return self
        return dataclasses.replace(self, rewards=np.clip((self.rewards - offset) / scale, 0, 1))

    def fingerprint(self) -> str:
        """A SHA-256 digest of the numbers that define the MDP."""
        digest = hashlib.sha256(repr(self.successors.shape).encode())
        for table in TABLES:
            digest.update(np.ascontiguousarray(getattr(self, table), "<f8").tobytes())
        return digest.hexdigest()

    def transitions(self) -> Transitions:
        """Every possible transition of an allowed pair, in order."""
        index = np.nonzero((self.probabilities > 0) & self.allowed[..., None])
        tables = self.successors, self.probabilities, self.rewards
        return Transitions(index[0], index[1], *(table[index] for table in tables))

    def to_arrays(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Dense P[s, a, s'] and R[s, a, s']."""
        shape = (self.num_states, self.num_actions, self.num_states)
        s, a, k = np.nonzero(self.probabilities)
        P, R = np.zeros(shape), np.zeros(shape)
        P[s, a, self.successors[s, a, k]] = self.probabilities[s, a, k]
        R[s, a, self.successors[s, a, k]] = self.rewards[s, a, k]
        return P, R

    def __repr__(self) -> str:
        if self.is_stack:
            size = f"states={self.num_states}, actions={self.num_actions}"
            return f"MDP(stack of {len(self.allowed)}, {size})"
        return (
            f"MDP({self.name!r}, states={self.num_states}, actions={self.num_actions}, "
            f"gamma={self.gamma})"
        )

    def _repr_html_(self) -> str:
        title = f"<p><code>{html.escape(repr(self))}</code></p>"
        if self.is_stack:
            return title
        (states, actions), pairs = self.labels, np.argwhere(self.allowed)

        def listing(chances: NDArray[np.float64], names: Any, note: Any) -> str:
            possible = np.flatnonzero(chances)
            shown = [f"{states[names[k]]}: {chances[k]:.3g}{note(k)}" for k in possible[:5]]
            return html.escape(", ".join(shown) + (", …" if len(possible) > 5 else ""))

        rows = ""
        for s, a in pairs[:_SHOWN_PAIRS]:
            paid = self.rewards[s, a]
            outcomes = listing(
                self.probabilities[s, a], self.successors[s, a], lambda k, r=paid: f" ({r[k]:g})"
            )
            names = "".join(
                f"<td>{html.escape(str(name))}</td>" for name in (states[s], actions[a])
            )
            rows += f"<tr>{names}<td>{outcomes}</td></tr>"
        starts = listing(self.start, range(self.num_states), lambda _: "")
        return (
            f"{title}<table><tr><th>state</th><th>action</th>"
            f"<th>next state: probability (reward)</th></tr>{rows}</table>"
            f"<p>{min(len(pairs), _SHOWN_PAIRS)} of {len(pairs):,} pairs. Start: {starts}. "
            f"Absorbing states: {self.absorbing.sum():,}.</p>"
        )

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, table) for table in TABLES], None

    @classmethod
    def tree_unflatten(cls, _: None, tables: Sequence[Any]) -> "MDP":
        return cls(*tables)
