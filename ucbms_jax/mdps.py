"""Standard benchmark MDPs, with rewards in [0, 1]. `CATALOGUE` holds them by name."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, ParamSpec, cast

import numpy as np

from ucbms_jax._util.exact import Exact, exact
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.spelling import Call
from ucbms_jax.errors import InputError, check_count, check_flag, check_gamma, check_real
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.build import Transitions, check_size

__all__ = [
    "CATALOGUE",
    "bandit",
    "combination_lock",
    "deep_sea",
    "garnet",
    "garnets",
    "gridworld",
    "hard",
    "jump_river_swim",
    "n_chain",
    "rare_trap",
    "river_swim",
    "safe_or_risky",
    "six_arms",
    "trapdoor",
]

CATALOGUE: dict[str, Callable[..., MDP]] = {}
_Arguments = ParamSpec("_Arguments")


class Listing(NamedTuple):
    """Exact transitions, returned in place of an MDP if γ is `Exact`: floats would round ε away."""

    transitions: Transitions
    allowed: Any


def _catalogued(family: Callable[_Arguments, MDP]) -> Callable[_Arguments, MDP]:
    """Register an MDP family in `CATALOGUE`, and record in each MDP the call that made it."""
    signature = inspect.signature(family)

    @functools.wraps(family)
    def make(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> MDP:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        if isinstance(call.arguments["gamma"], Exact):
            given = call.arguments.items()
            return family(**{k: exact(v) if isinstance(v, float) else v for k, v in given})  # type: ignore[call-arg,arg-type]
        mdp = family(*args, **kwargs)
        source = str(Call(family.__name__, call.arguments))
        return dataclasses.replace(mdp, name=family.__name__, source=source, origin=source)

    CATALOGUE[family.__name__] = make
    return make


@_catalogued
def river_swim(
    gamma: float = 0.9, *, states: int = 6, start: int | None = None, mean_rewards: bool = False
) -> MDP:
    """RiverSwim (Strehl and Littman, 2008), with its rewards divided by 10,000.

    Args:
        gamma: The discount γ, in (0, 1).
        states: The length of the river, at least 3.
        start: The start state. If unset it is 1 or 2 with equal probability, as published.
        mean_rewards: Give reward 0.3 for every swim in the last state, instead of 1 on success.

    Returns:
        The MDP. Action 0 drifts left, and action 1 swims right against the current.
    """
    last = _sized("states", states, 3) - 1
    inner, mean_rewards = np.arange(1, last), check_flag("mean_rewards", mean_rewards)
    return _assemble(
        (last + 1, 2),
        gamma,
        {1: 0.5, 2: 0.5} if start is None else start,
        (0, 0, 0, 1, 0.0005),
        (np.arange(1, last + 1), 0, np.arange(last), 1, 0),
        (0, 1, [0, 1], [0.7, 0.3], 0),
        (inner[:, None], 1, inner[:, None] + [-1, 0, 1], [0.1, 0.6, 0.3], 0),
        (last, 1, [last - 1, last], [0.7, 0.3], 0.3 if mean_rewards else [0, 1]),
    )


@_catalogued
def jump_river_swim(gamma: float = 0.99) -> MDP:
    """JumpRiverSwim (Wei et al., 2020): RiverSwim, but any step may jump to a random state.

    Args:
        gamma: The discount γ, in (0, 1).

    Returns:
        The MDP, with six states and two actions.
    """
    probabilities, rewards = river_swim().to_arrays()[0], np.zeros((6, 2, 1))
    rewards[0, 0], rewards[5, 1] = 0.2, 1
    states, actions, next_states = np.indices(probabilities.shape)
    intended = np.clip(states + 2 * actions - 1, 0, 5)
    probabilities += 0.01 / 6 - 0.01 * (next_states == intended)
    return _assemble((6, 2), gamma, 0, (states, actions, next_states, probabilities, rewards))


@_catalogued
def six_arms(gamma: float = 0.9) -> MDP:
    """SixArms (Strehl and Littman, 2008), with its rewards divided by 6,000.

    Args:
        gamma: The discount γ, in (0, 1).

    Returns:
        The MDP. State 0 is a hub, whose six actions lead to six rooms. Rooms with higher rewards
        are harder to enter.
    """
    arms = np.arange(6)
    entry = np.array([1, 0.15, 0.10, 0.05, 0.03, 0.01])
    rewards = np.array([50, 133, 300, 800, 1660, 6000]) / 6000
    stays = np.vstack([arms != 4, np.eye(6, dtype=bool)[1:]])
    rooms = arms[:, None] + 1
    return _assemble(
        (7, 6),
        gamma,
        0,
        (0, arms, arms + 1, entry, 0),
        (0, arms, 0, 1 - entry, 0),
        (rooms, arms, rooms * stays, 1, rewards[:, None] * stays),
    )


@_catalogued
def hard(
    gamma: float = 0.9,
    epsilon: float = 0.05,
    *,
    copies: int = 1,
    actions: int = 2,
    seed: int | None = None,
) -> MDP:
    """The lower-bound MDP of Lattimore and Hutter (2012), as reconstructed.

    Each copy has four states: delay, bandit, good and bad. A suboptimal arm has action gap 8γε.

    Args:
        gamma: The discount γ, above 0.5.
        epsilon: The accuracy ε that it is built to be hard for; at most 1/(32(1-γ)).
        copies: The number of copies, which are chained in a ring.
        actions: The number of arms, of which one is optimal.
        seed: The seed for sampling each copy's optimal arm. If unset, the last arm is optimal.

    Returns:
        The MDP, with four states for each copy.
    """
    gamma, epsilon = check_real("gamma", check_gamma(gamma), 0.5, 1), check_real("epsilon", epsilon)
    advantage = 16 * epsilon * (1 - gamma)
    if advantage > 0.5 + 1e-12:
        raise InputError(
            f"hard needs epsilon at most 1/(32(1-γ)) = {numeral(epsilon / advantage / 2, 4)}"
        )
    copies, actions = check_count("copies", copies), check_count("actions", actions, 2)
    check_size(4 * copies, actions, 2)
    arms, delay = np.arange(actions), 4 * np.arange(copies)[:, None]
    good = actions - 1 if seed is None else _generator(seed).integers(actions, size=(copies, 1))
    success = 0.5 + min(advantage, 0.5) * (arms == good)
    wait, stay, onward = 1 / (2 - gamma), 2 - 1 / gamma, np.roll(delay, -1)
    return _assemble(
        (4 * copies, actions),
        gamma,
        0,
        (delay, arms, delay, wait, 0),
        (delay, arms, delay + 1, 1 - wait, 0),
        (delay + 1, arms, delay + 2, success, 0),
        (delay + 1, arms, delay + 3, 1 - success, 0),
        (delay + 2, arms, delay + 2, stay, 1),
        (delay + 2, arms, onward, 1 - stay, 1),
        (delay + 3, arms, delay + 3, stay, 0),
        (delay + 3, arms, onward, 1 - stay, 0),
    )


@_catalogued
def bandit(gamma: float = 0.9, epsilon: float = 0.05) -> MDP:
    """One state with two arms. Always pulling the first has suboptimality just over ε.

    The rewards are deterministic: 0.5 - 1.01·ε(1-γ) and 0.5.

    Args:
        gamma: The discount γ, in (0, 1).
        epsilon: The accuracy ε that it is built to be hard for.

    Returns:
        The MDP, with one state and two actions.
    """
    gamma, epsilon = check_gamma(gamma), check_real("epsilon", epsilon)
    gap = 1.01 * epsilon * (1 - gamma)
    _check_epsilon("bandit", epsilon, limit=epsilon * 0.5 / gap)
    return _assemble((1, 2), gamma, 0, (0, [0, 1], 0, 1, [max(0.5 - gap, 0), 0.5]))


@_catalogued
def safe_or_risky(
    gamma: float = 0.9,
    epsilon: float = 0.05,
    *,
    copies: int = 1,
    actions: int = 2,
    seed: int | None = None,
) -> MDP:
    """The lower-bound MDP of Strehl, Li and Littman (2009, section 4).

    Action 0 is safe: it has reward 1/2 + ε and leads to ⊕. The others lead to ⊕ with reward 1 with
    probability 1/2, and otherwise to ⊖ with reward 0; for one of them that probability may be
    1/2 + 2ε. ⊕ and ⊖ are the last two states, and lead to one of the rest, uniformly at random.

    Args:
        gamma: The discount γ, in (0, 1).
        epsilon: The accuracy ε that it is built to be hard for; at most 0.25.
        copies: N, the number of states with that choice.
        actions: The number of actions in each state, including the safe one.
        seed: The seed for sampling each state's optimal action, which may be the safe one. If
            unset, the last action is optimal.

    Returns:
        The MDP, with `copies` + 2 states.
    """
    epsilon = _check_epsilon("safe_or_risky", epsilon, limit=0.25)
    copies, actions = check_count("copies", copies), check_count("actions", actions, 2)
    check_size(copies + 2, actions, max(copies, 2))
    choices, risky, plus, minus = np.arange(copies), np.arange(1, actions), copies, copies + 1
    best = actions - 1 if seed is None else _generator(seed).integers(actions, size=(copies, 1))
    success = 0.5 + 2 * epsilon * (risky == best)
    outcomes, anything = np.array([plus, minus])[:, None, None], np.arange(actions)[:, None]
    return _assemble(
        (copies + 2, actions),
        gamma,
        dict.fromkeys(range(copies), 1 / copies),
        (choices, 0, plus, 1, 0.5 + epsilon),
        (choices[:, None], risky, plus, success, 1),
        (choices[:, None], risky, minus, 1 - success, 0),
        (outcomes, anything, choices, 1 / copies, 0),
    )


@_catalogued
def trapdoor(gamma: float = 0.9, epsilon: float = 0.05) -> MDP:
    """The MDP on which Delayed Q makes about 1/ε³ mistakes (Dong et al., 2019, Theorem 2).

    From state 0, action 1 leads to state 1. Action 0 leads to state 2 with probability 10ε, and
    otherwise to state 1. Both states lead back to 0. The reward is 0 in state 2, and 1 elsewhere.

    Args:
        gamma: The discount γ, in (0, 1).
        epsilon: The accuracy ε that it is built to be hard for; at most 0.1.

    Returns:
        The MDP, with three states and two actions.
    """
    fall = min(10 * _check_epsilon("trapdoor", epsilon, limit=0.1), 1)
    return _assemble(
        (3, 2),
        gamma,
        0,
        (0, 0, [1, 2], [1 - fall, fall], 1),
        (0, 1, 1, 1, 1),
        (1, [0, 1], 0, 1, 1),
        (2, [0, 1], 0, 1, 0),
    )


@_catalogued
def rare_trap(gamma: float = 0.9, epsilon: float = 0.05) -> MDP:
    """Two states. The rare one has a suboptimal action that an optimistic agent tries late.

    State 0 leads to state 1 with probability 1.05·ε(1-γ)/γ, and state 1 leads back. Action 0 in
    state 0 and action 1 in state 1 have reward 0. The other two have reward 1 - ε(1-γ)²/100, which
    takes many samples to distinguish from 1. By then an agent that replans when its visit counts
    double seldom replans.

    Args:
        gamma: The discount γ, in (0, 1).
        epsilon: The accuracy ε that it is built to be hard for; at most 0.04/(1-γ) and γ/(2(1-γ)).

    Returns:
        The MDP, with two states and two actions.
    """
    gamma = check_gamma(gamma)
    # Up to this ε, the suboptimal action in state 1 makes every step a mistake.
    epsilon = _check_epsilon("rare_trap", epsilon, limit=min(0.04, gamma / 2) / (1 - gamma))
    rare, good = 1.05 * epsilon * (1 - gamma) / gamma, 1 - epsilon * (1 - gamma) ** 2 / 100
    return _assemble(
        (2, 2),
        gamma,
        0,
        (0, 0, [0, 1], [1 - rare, rare], 0),
        (0, 1, [0, 1], [1 - rare, rare], good),
        (1, [0, 1], 0, 1, [good, 0]),
    )


@_catalogued
def garnet(
    states: int = 6, actions: int = 2, branching: int = 3, gamma: float = 0.9, seed: int = 0
) -> MDP:
    """A random MDP with `branching` next states per state-action pair, and U(0, 1) state rewards.

    Args:
        states: S, the number of states.
        actions: A, the number of actions.
        branching: The number of next states of each state-action pair.
        gamma: The discount γ, in (0, 1).
        seed: The seed for sampling the MDP.

    Returns:
        The MDP, which starts in state 0.
    """
    states, actions = check_count("states", states), check_count("actions", actions)
    branching = check_count("branching", branching, 1, states)
    check_size(states, actions, branching)
    generator, pairs = _generator(seed), (states, actions)
    # Floyd's sampling without replacement, on all pairs at once.
    successors = np.zeros((*pairs, branching), int)
    for k, top in enumerate(range(states - branching, states)):
        sampled = generator.integers(top + 1, size=pairs)
        taken = (successors[..., :k] == sampled[..., None]).any(axis=-1)
        successors[..., k] = np.where(taken, top, sampled)
    cuts = np.sort(generator.random((*pairs, branching - 1)), axis=-1)
    probabilities = np.diff(cuts, axis=-1, prepend=0, append=1)
    state, action, _ = np.indices((*pairs, branching), sparse=True)
    rows = state, action, successors, probabilities, generator.random((states, 1, 1))
    return _assemble(pairs, gamma, 0, rows)


def garnets(
    count: int, states: int = 6, actions: int = 2, branching: int = 3, gamma: float = 0.9
) -> MDP:
    """A stack of Garnets.

    Args:
        count: The number of MDPs. Their seeds are 0 to count - 1.
        states: S, the number of states.
        actions: A, the number of actions.
        branching: The number of next states of each state-action pair.
        gamma: The discount γ, in (0, 1).

    Returns:
        One MDP whose arrays have a leading axis of that length.
    """
    seeds = range(check_count("count", count, 1, 10**6))
    return MDP.stack([garnet(states, actions, branching, gamma, seed) for seed in seeds])


@_catalogued
def n_chain(states: int = 5, gamma: float = 0.9, *, slip: float = 0.2) -> MDP:
    """NChain (Strens, 2000; as in OpenAI Gym), with its rewards divided by 10.

    Args:
        states: The length of the chain.
        gamma: The discount γ, in (0, 1).
        slip: The probability that the other action is executed instead.

    Returns:
        The MDP. Action 0 moves forward, with reward 1 in the last state. Action 1 returns to the
        start, with reward 0.2.
    """
    states, slip = _sized("states", states, 2), check_real("slip", slip, 0, 1, closed=True)
    chain = np.arange(states)[:, None]
    return _assemble(
        (states, 2),
        gamma,
        0,
        (chain, [0, 1], np.minimum(chain + 1, states - 1), [1 - slip, slip], chain == states - 1),
        (chain, [0, 1], 0, [slip, 1 - slip], 0.2),
    )


@_catalogued
def deep_sea(size: int = 5, gamma: float = 0.9, *, seed: int = 0) -> MDP:
    """DeepSea (bsuite) as a continuing task: the last row leads back to the top left corner.

    The state index is row·size + column. Moving left has reward 0.01/size, and moving right in the
    last column has reward 1.

    Args:
        size: The number of rows, and of columns.
        gamma: The discount γ, in (0, 1).
        seed: The seed for sampling which action moves right in each state.

    Returns:
        The MDP, with size² states.
    """
    size = check_count("size", size, 2)
    cells = np.arange(_sized("size", size**2, 4))
    row, column = np.divmod(cells, size)
    right = _generator(seed).integers(2, size=size**2)

    def below(shift: int) -> Any:
        return (row < size - 1) * ((row + 1) * size + np.clip(column + shift, 0, size - 1))

    return _assemble(
        (size**2, 2),
        gamma,
        0,
        (cells, right, below(1), 1, column == size - 1),
        (cells, 1 - right, below(-1), 1, 0.01 / size),
    )


@_catalogued
def combination_lock(length: int = 5, gamma: float = 0.9, *, seed: int = 0) -> MDP:
    """A chain in which a secret action advances and the other resets to the start.

    The goal, state `length`, is absorbing and has reward 1 on every step.

    Args:
        length: The number of consecutive correct actions that open the lock.
        gamma: The discount γ, in (0, 1).
        seed: The seed for sampling the secret actions.

    Returns:
        The MDP, with `length` + 1 states.
    """
    dials = np.arange(length := _sized("length", length, 1))
    secret = _generator(seed).integers(2, size=length)
    return _assemble(
        (length + 1, 2),
        gamma,
        0,
        (dials, secret, dials + 1, 1, 0),
        (dials, 1 - secret, 0, 1, 0),
        (length, [0, 1], length, 1, 1),
    )


@_catalogued
def gridworld(rows: int = 4, columns: int = 4, gamma: float = 0.9, *, slip: float = 0.1) -> MDP:
    """A walled grid. Any step from the bottom right has reward 1 and returns to the top left.

    The state index is row·columns + column. Actions are up, right, down and left; with probability
    `slip` the move goes to one side or the other instead.

    Args:
        rows: The height of the grid.
        columns: The width of the grid.
        gamma: The discount γ, in (0, 1).
        slip: The probability of slipping sideways.

    Returns:
        The MDP, with four actions.
    """
    rows, columns = check_count("rows", rows), check_count("columns", columns)
    slip = check_real("slip", slip, 0, 1, closed=True)
    check_size(rows * columns, 4, 3)
    goal = rows * columns - 1
    cell, action, turn = np.indices((goal, 4, 3), sparse=True)
    heading = (action + turn - 1) % 4
    row = np.clip(cell // columns + np.array([-1, 0, 1, 0])[heading], 0, rows - 1)
    column = np.clip(cell % columns + np.array([0, 1, 0, -1])[heading], 0, columns - 1)
    moves = cell, action, row * columns + column, [slip / 2, 1 - slip, slip / 2], 0
    return _assemble((goal + 1, 4), gamma, 0, moves, (goal, range(4), 0, 1, 1))


def _check_epsilon(family: str, epsilon: float, limit: float) -> float:
    if (epsilon := check_real("epsilon", epsilon)) > limit:
        raise InputError(
            f"{family} needs epsilon at most {numeral(limit, 4)}, got {numeral(epsilon)}"
        )
    return epsilon


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(check_count("seed", seed, 0))


def _sized(name: str, states: int, low: int) -> int:
    states = check_count(name, states, low)
    check_size(states, 2, 3)
    return states


def _assemble(size: tuple[int, int], gamma: float, start: Any, *groups: Sequence[Any]) -> MDP:
    """Build an MDP from groups of (state, action, next state, probability, reward) arrays.

    The five arrays of a group are broadcast together.
    """
    columns: Iterable[Any] = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    listed = [np.concatenate([part.ravel() for part in column]) for column in columns]
    allowed = np.ones(size, bool)
    if isinstance(gamma, Exact):
        return cast(MDP, Listing(Transitions(*listed), allowed))
    listed[3:] = (column.astype(float) for column in listed[3:])
    return MDP.from_transitions(Transitions(*listed), allowed, gamma, start)
