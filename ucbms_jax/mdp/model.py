"""The MDP class.

Axis letters: S states, A actions, K outcomes of one state-action pair.
"""

import dataclasses
import hashlib
import html
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ucbms_jax.arrays.modes import is_traced, numerics
from ucbms_jax.errors import (
    InputError,
    MissingGammaError,
    check_choice,
    check_gamma,
    notify,
    within,
)
from ucbms_jax.mdp import stepping
from ucbms_jax.mdp.build import (
    Id,
    Labels,
    Transitions,
    check_size,
    start_distribution,
    successor_lists,
)
from ucbms_jax.mdp.formats import files
from ucbms_jax.mdp.formats.arrays import read_arrays
from ucbms_jax.mdp.formats.frames import start_by_label
from ucbms_jax.mdp.formats.from_gymnasium import read_environment, require_gymnasium
from ucbms_jax.mdp.formats.html_table import as_html
from ucbms_jax.mdp.raw import RawMDP, completed, issue_warnings
from ucbms_jax.mdp.traced import TracedArrays, has_tracers, nan_unless

if TYPE_CHECKING:
    import gymnasium

TABLES = ("successors", "probabilities", "rewards", "allowed", "start", "gamma")
Terminal = Literal["absorb", "restart"]


class Task(NamedTuple):
    """The information about an MDP that an agent is given in advance.

    Attributes:
        gamma: The discount γ.
        allowed: [S, A], whether each action is available in each state.
    """

    gamma: chex.Numeric
    allowed: chex.Array


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """A discounted tabular MDP. Build one with `load`, `from_arrays` or `from_gymnasium`.

    It has S states and A actions, and each state-action pair lists K outcomes. A pair's outcomes
    are distinct, and sorted by next state and then by reward, so a random reward repeats its next
    state. The lists are padded with entries of probability 0. The pytree holds only the arrays and
    γ, so names never cause a recompilation.

    Attributes:
        successors: [S, A, K], each outcome's next state.
        probabilities: [S, A, K], each outcome's probability.
        rewards: [S, A, K], each outcome's reward.
        allowed: [S, A], whether each action is available in each state.
        start: [S], the start distribution.
        gamma: The discount γ.
        name: The name shown in results and messages.
        state_ids: The states' ids, in array order. Empty stands for 0, 1, ...
        action_ids: The actions' ids, in the same form.
        source: The call that made a built-in MDP.
        origin: Like `source`, but kept when γ or the terminal states are changed.
        restarting: The states that were absorbing before `with_terminal` made them restart.
    """

    successors: NDArray[np.int32]
    probabilities: NDArray[np.float64]
    rewards: NDArray[np.float64]
    allowed: NDArray[np.bool_]
    start: NDArray[np.float64]
    gamma: float
    name: str = "mdp"
    state_ids: Sequence[Id] = ()
    action_ids: Sequence[Id] = ()
    source: str = ""
    origin: str = ""
    restarting: tuple[int, ...] = ()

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

        P, R, `gamma`, `start` and `allowed` may be traced, or be lists of traced numbers. An
        invalid traced number cannot raise an error, so it makes its table NaN: `solve` then gives
        NaN, and a `rollout` is not valid. A traced P lists all S outcomes of each pair.

        >>> MDP.from_arrays([[[0.5, 0.5]], [[0, 1]]], [0, 1], gamma=0.9)
        MDP('mdp', states=2, actions=1, gamma=0.9)

        Args:
            P: A dense or SciPy sparse array with three axes, a list of sparse matrices or a dict of
                data frames (one for each action), or one sparse matrix with a row for each
                state-action pair. An optional fourth axis runs over the outcomes of a random
                reward. pandas and xarray objects are aligned by their labels.
            R: Rewards for each state [S], pair [S, A] or transition (shaped as P); or for each
                outcome along P's fourth axis, or each row of a sparse P.
            gamma: The discount γ, in (0, 1).
            start: A state or a distribution over states; by default the first state.
            layout: P's axes: "SAS'" (the default), "ASS'", "AS'S", "SS'A", "S'SA" or "S'AS".
            reward_layout: R's axes, if they differ from P's: any `layout`, "SA" or "AS".
            allowed: [S, A], false for unavailable actions, whose entries in P and R are ignored. A
                reward of -inf or an all-zero row of P also marks an action as unavailable, unless
                it is traced.
            name: The name shown in results and messages.
            state_ids: Names for the states; by default 0, 1, ...
            action_ids: Names for the actions; by default 0, 1, ...

        Returns:
            The MDP.
        """
        options: dict[str, Any] = {"layout": layout, "reward_layout": reward_layout}
        options |= {"allowed": allowed, "state_ids": state_ids, "action_ids": action_ids}
        if has_tracers((P, R, start, allowed)):
            traced = TracedArrays.read(P, R, start, **options)
            stand_in = cls._from_raw(traced.raw._replace(name=name, gamma=gamma))
            return dataclasses.replace(stand_in, **traced.tables(stand_in))
        return cls._from_raw(read_arrays(P, R, start, **options)._replace(name=name, gamma=gamma))

    @classmethod
    def _from_raw(cls, raw: RawMDP) -> "MDP":
        gamma = _checked_gamma(raw.gamma)
        raw, messages = completed(raw)
        mdp = cls.from_transitions(
            raw.transitions,
            raw.allowed,
            gamma,
            raw.start,
            raw.name,
            *raw.labels,
            tolerance=raw.tolerance(),
            place=raw.place,
        )
        issue_warnings(raw, messages)
        return mdp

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
        """Build an MDP from parallel vectors with an entry for each outcome.

        Args:
            listed: A `Transitions`, as `transitions` returns: the indices of the states, actions
                and next states, and the probabilities and rewards.
            allowed: [S, A], whether each action is available.
            gamma: The discount γ, in (0, 1).
            start: A state or a distribution over states; by default the first state.
            name: The name shown in results and messages.
            state_ids: Names for the states; by default 0, 1, ...
            action_ids: Names for the actions; by default 0, 1, ...
            **checking: For the file readers: the `tolerance` of each pair's sum, and a function
                `place` that locates an invalid entry in the file.

        Returns:
            The MDP.
        """
        gamma = _checked_gamma(gamma)
        labels = RawMDP(listed, allowed, name, state_ids, action_ids).labels
        tables = successor_lists(listed, allowed, labels, **checking)
        initial = start_distribution(start, labels.states)
        return cls(*tables, allowed, initial, gamma, str(name), *labels)

    @classmethod
    def from_gymnasium(
        cls,
        env: Any,
        gamma: float,
        *,
        terminal: Terminal = "absorb",
        start: Any = None,
        **options: Any,
    ) -> "MDP":
        """Read a table P[s][a] of (probability, next state, reward, terminated).

        Args:
            env: An environment that has such a table, the id of one, or the table itself.
                Wrappers are applied to the table; one that cannot be raises `InputError`.
            gamma: The discount γ, in (0, 1).
            terminal: Whether absorbing states stay absorbing ("absorb") or reset ("restart").
            start: A state or a distribution, in place of the environment's own.
            **options: Passed to `gymnasium.make`, if `env` is an id.

        Returns:
            The MDP, with the environment's own state numbers.
        """
        raw = read_environment(env, start_by_label(start), options)
        return cls._from_raw(raw._replace(gamma=gamma)).with_terminal(terminal)

    def to_gymnasium(self) -> "gymnasium.Env[int, int]":
        """Convert the MDP to a Gymnasium environment that never terminates.

        Returns:
            A Gymnasium environment with a table `P`. An unavailable action acts as the state's
            first available one.
        """
        require_gymnasium()
        from ucbms_jax.mdp.formats.to_gymnasium import TabularEnv

        return TabularEnv(self.listing(), self)

    @classmethod
    def load(
        cls,
        path: Any,
        gamma: float | None = None,
        *,
        start: Any = None,
        terminal: Terminal = "absorb",
        default_gamma: float | None = None,
        **options: Any,
    ) -> "MDP":
        """Read a transition table (CSV, gzipped CSV or .xlsx), or an npz or MATLAB file.

        A table has a row for each outcome, and the columns `state`, `action`, `next_state`,
        `probability` and `reward`. Many other headings are understood too. A state-action pair with
        no row is unavailable.

        Args:
            path: A path, an open file, or a data frame with a table's columns.
            gamma: The discount γ. It overrides the file's, and is needed if there is none and no
                `default_gamma`.
            start: A state's id, a mapping of ids to probabilities, or a vector.
            terminal: Whether absorbing states stay absorbing ("absorb") or reset ("restart").
            default_gamma: Used only if neither `gamma` nor the file gives one.
            **options: For a table: `columns`, `sheet`, `outcome`, `encoding` and `decimal`. For
                plain arrays: `layout` and `reward_layout`.

        Returns:
            The MDP, with the ids that the file uses.
        """
        try:
            with within(files.describe(path)):
                raw = files.read(path, options)
                discounts = [g for g in (gamma, raw.gamma, default_gamma) if g is not None]
                if not discounts:
                    raise MissingGammaError("holds no discount; give gamma")
                if gamma is None and raw.other_gamma is not None:
                    both = f"gamma = {raw.gamma} and discount = {raw.other_gamma}"
                    raise MissingGammaError(f"holds both {both}; give gamma")
                if start is not None:
                    raw = raw._replace(start=start_by_label(start))
                mdp = cls._from_raw(raw._replace(gamma=discounts[0]))
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot read {files.describe(path)}: {cause}") from None
        return mdp.with_terminal(terminal)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the MDP to a file.

        Args:
            path: A path ending in .npz, which stores everything, or in .csv or .csv.gz, which
                stores the transition table without γ or the start distribution.
        """
        if self.is_stack:
            raise InputError("a file holds one MDP; save the members of `unstack()` one by one")
        files.write(self.listing(), path)

    @classmethod
    def stack(cls, mdps: Sequence["MDP"]) -> "MDP":
        """Stack MDPs along a leading batch axis, for `vmap`.

        Args:
            mdps: MDPs with the same numbers of states and actions.

        Returns:
            One MDP whose arrays have that axis. Names and ids are dropped.
        """
        sizes = {mdp.allowed.shape for mdp in mdps}
        if len(sizes) != 1:
            raise InputError(f"only MDPs of one size can be stacked, got sizes {sorted(sizes)}")
        width = max(mdp.successors.shape[-1] for mdp in mdps)
        padded, xp = [mdp.padded(width) for mdp in mdps], jnp if is_traced(mdps) else np
        tables: list[Any] = [xp.array([getattr(mdp, t) for mdp in padded]) for t in TABLES]
        return cls(*tables)

    def unstack(self) -> list["MDP"]:
        """Split a stack into its member MDPs.

        Returns:
            The MDPs, in order.
        """
        tables = [np.asarray(getattr(self, table)) for table in TABLES]
        tables[-1] = tables[-1].tolist()
        widths = np.count_nonzero(tables[1], axis=-1).max(axis=(1, 2)).tolist()
        return [MDP(*member).padded(width) for *member, width in zip(*tables, widths, strict=True)]

    def padded(self, width: int) -> "MDP":
        """Add or drop outcomes of probability 0.

        Args:
            width: At least the largest number of outcomes of any state-action pair.

        Returns:
            The same MDP with K = `width`.
        """
        extra = width - self.successors.shape[-1]
        if extra == 0:
            return self
        padding = [(0, 0), (0, 0), (0, max(extra, 0))]
        xp = jnp if is_traced(self) else np
        lists = {name: xp.pad(getattr(self, name), padding)[..., :width] for name in TABLES[:3]}
        return dataclasses.replace(self, **lists)

    def reset(self, key: jax.Array) -> jax.Array:
        """Sample a start state.

        Args:
            key: A JAX random key. A stack takes one, or one for each member.

        Returns:
            The state, as an index.
        """
        return stepping.reset(self, key)

    def step(self, key: jax.Array, position: ArrayLike, action: ArrayLike) -> stepping.Transition:
        """Sample the reward and the next state for an action.

        Like `reset`, it works under `jit`, `scan` and `vmap`. In traced code an unavailable action
        has reward NaN and leaves the state unchanged; elsewhere it raises `InputError`.

        >>> swap = MDP.from_arrays([[[0, 1]], [[1, 0]]], [5, 0], gamma=0.9)
        >>> [value.item() for value in swap.step(jax.random.key(0), 0, 0)]
        [0, 0, 5.0, 1]

        Args:
            key: A JAX random key. A stack takes one, or one for each member.
            position: The current state, as an index.
            action: The action, as an index.

        Returns:
            A `Transition`, with its reward in the MDP's own units.
        """
        return stepping.step(self, key, position, action)

    def with_gamma(self, gamma: Any) -> "MDP":
        """Change the discount.

        Args:
            gamma: In (0, 1). It may be traced, and then becomes NaN outside that range.

        Returns:
            The same MDP with that discount.
        """
        gamma = _checked_gamma(gamma)
        if self.is_stack:
            gamma = gamma * np.ones(len(self.allowed))
        return dataclasses.replace(self, gamma=gamma, source="")

    def with_terminal(self, terminal: Terminal) -> "MDP":
        """Choose what absorbing states do.

        Args:
            terminal: "absorb" leaves them unchanged. With "restart", a step from one leads to the
                start distribution. If that changes the optimal actions, `simulate` warns.

        Returns:
            The MDP with that behaviour.
        """
        if check_choice("terminal", terminal, ("absorb", "restart")) == "absorb":
            return self
        if is_traced([getattr(self, table) for table in TABLES[:-1]]):
            raise InputError("a traced MDP's absorbing states are unknown; put the restart in P")
        listed, starts, absorbing = self.transitions(), np.flatnonzero(self.start), self.absorbing
        ending = absorbing[listed.states]
        check_size(self.num_states, self.num_actions, len(starts))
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
        ends = tuple(sorted({*self.restarting, *np.flatnonzero(absorbing).tolist()}))
        origin = self.origin and f"restarting {self.origin}"
        return dataclasses.replace(restarting, origin=origin, restarting=ends)

    @property
    def is_stack(self) -> bool:
        """Whether the arrays have a leading axis of several MDPs."""
        return self.allowed.ndim > 2

    @property
    def labels(self) -> Labels:
        """The ids of the states and of the actions."""
        return Labels(
            self.state_ids or range(self.num_states), self.action_ids or range(self.num_actions)
        )

    @property
    def absorbing(self) -> NDArray[np.bool_]:
        """[S], whether each state is absorbing under every action."""
        stays = self.successors == np.arange(self.num_states)[:, None, None]
        return np.asarray((stays | (self.probabilities == 0)).all(axis=(-2, -1)))

    @property
    def num_states(self) -> int:
        """S, the number of states."""
        return self.allowed.shape[-2]

    @property
    def num_actions(self) -> int:
        """A, the number of actions."""
        return self.allowed.shape[-1]

    @property
    def task(self) -> Task:
        """The discount and the available actions, which are all that an agent is given."""
        return Task(self.gamma, self.allowed)

    @property
    def mean_rewards(self) -> NDArray[np.float64]:
        """[S, A], the expected reward r(s, a)."""
        return (self.probabilities * self.rewards).sum(axis=-1)

    @property
    def reward_map(self) -> tuple[float, float]:
        """The offset and scale for which (reward - offset)/scale lies in [0, 1]."""
        _, offset, scale = normalised_rewards(self)
        return offset.item(), scale.item()

    def normalised(self) -> "MDP":
        """Normalise the rewards to [0, 1], using `reward_map`.

        Returns:
            The normalised MDP, which is the one that simulations run on.
        """
        rewards, offset, scale = normalised_rewards(self)
        return self if (offset, scale) == (0, 1) else dataclasses.replace(self, rewards=rewards)

    def fingerprint(self) -> str:
        """Hash the MDP's arrays and discount.

        Returns:
            A SHA-256 digest, in hexadecimal. Names and ids do not affect it.
        """
        return fingerprints(self, self.gamma)[0]

    def transitions(self) -> Transitions:
        """List the transitions with positive probability of every available state-action pair.

        Returns:
            Five parallel vectors, `states`, `actions`, `next_states`, `probabilities` and
            `rewards`, sorted by state and then by action.
        """
        index = np.nonzero((self.probabilities > 0) & self.allowed[..., None])
        tables = self.successors, self.probabilities, self.rewards
        return Transitions(index[0], index[1], *(table[index] for table in tables))

    def listing(self) -> RawMDP:
        """Convert the MDP to the form that the file writers take.

        Returns:
            Its `transitions` together with its ids, start and γ.
        """
        ids = self.labels
        return RawMDP(self.transitions(), self.allowed, self.name, *ids, self.start, self.gamma)

    def to_arrays(self, outcomes: bool = False) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Convert the MDP to dense arrays.

        Args:
            outcomes: Add a fourth axis over the values of a random reward, as `from_arrays`
                accepts. Otherwise a random reward is replaced by its mean, with a warning.

        Returns:
            P[s, a, s'] and R[s, a, s'].
        """
        s, a, k = np.nonzero(self.probabilities)
        next_states = self.successors[s, a, k]
        keys = np.ravel_multi_index((s, a, next_states), (*self.allowed.shape, self.num_states))
        order = np.arange(len(keys)) - np.searchsorted(keys, keys)
        P, R = np.zeros((2, *self.allowed.shape, self.num_states, order.max() + 1))
        place = s, a, next_states, order
        P[place], R[place] = self.probabilities[s, a, k], self.rewards[s, a, k]
        if outcomes:
            return P, R
        if not order.any():
            return P[..., 0], R[..., 0]
        notify("random rewards were replaced by their means; to_arrays(outcomes=True) keeps them")
        marginal = P.sum(axis=-1)
        return marginal, (P * R).sum(axis=-1) / np.where(marginal > 0, marginal, 1)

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
        return title if self.is_stack else title + as_html(self.listing(), self.absorbing.sum())

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, table) for table in TABLES], None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(table), getattr(self, table)) for table in TABLES], None

    @classmethod
    def tree_unflatten(cls, _: None, tables: Sequence[Any]) -> "MDP":
        return cls(*tables)


def _checked_gamma(gamma: Any) -> Any:
    if not isinstance(gamma, jax.core.Tracer):
        return check_gamma(gamma)
    if gamma.ndim:
        raise InputError(f"gamma must be one number, got shape {gamma.shape}; use jax.vmap")
    return gamma * nan_unless((gamma > 0) & (gamma < 1))


def normalised_rewards(mdp: MDP, axes: tuple[int, ...] | None = None) -> tuple[Any, Any, Any]:
    """(rewards - offset)/scale in [0, 1], with the offsets and scales. It can be traced."""
    xp, rewards = numerics(mdp.rewards), mdp.rewards
    if is_traced(rewards) or not is_traced(mdp.probabilities):  # leave out impossible outcomes
        rewards = xp.where(xp.asarray(mdp.probabilities) == 0, 0, rewards)
    low = xp.minimum(rewards.min(axis=axes, keepdims=True), 0) + 0.0
    high = xp.maximum(rewards.max(axis=axes, keepdims=True), 0)
    scale = xp.where((low == 0) & (high <= 1), 1, high - low)
    return xp.clip((rewards - low) / scale, 0, 1), low.ravel(), scale.ravel()


def fingerprints(mdp: MDP, *gammas: Any) -> list[str]:
    """The `fingerprint` that an MDP would have with each of these discounts."""
    tables = hashlib.sha256(repr(mdp.successors.shape).encode())
    for table in TABLES[:-1]:
        tables.update(np.ascontiguousarray(getattr(mdp, table), "<f8").data)
    digests = [tables.copy() for _ in gammas]
    for digest, gamma in zip(digests, gammas, strict=True):
        digest.update(np.ascontiguousarray(gamma, "<f8").data)
    return [digest.hexdigest() for digest in digests]
