"""`solve` and `evaluate`: checks, batching, precision, and the choice of method."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ucbms_jax._util.hardware import (
    default_platform,
    eagerly_on,
    host_device,
    local_devices,
    make_room_for_programs,
)
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.spelling import summary
from ucbms_jax._util.xla_hints import small_program_options
from ucbms_jax.arrays.control_flow import map_first
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import default_flags, is_64_bit, is_traced, with_default_promotion
from ucbms_jax.bellman import dense, sparse
from ucbms_jax.errors import InputError, notify
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.build import (
    SUM_TOLERANCE,
    as_floats,
    indices_of,
    machine_epsilon,
    tolerance_for_floats,
)
from ucbms_jax.mdp.formats.frames import aligned, converted, is_pandas, start_by_label

MAX_DENSE_STATES = 600
_STOCHASTIC_HINT = "; a stochastic policy goes in `probabilities`"
_TRACED_TOLERANCE = 0.01  # of a sum of probabilities, which may have been rounded to 16 bits
_CPU_CHUNK_ENTRIES, _DEVICE_CHUNK_ENTRIES = 2**16, 2**26


def _map_batch(function: Callable[[Any], Any], batch: Any, count: Any = None) -> Any:
    # On a CPU a sequential map is four times faster: each problem stays in cache and stops when it
    # converges. It also avoids batched LAPACK calls, two of which at once can deadlock XLA.
    if default_platform() == "gpu":
        return jax.vmap(function)(batch)
    return jax.lax.map(function, batch) if count is None else map_first(count, function, batch)


@jax.jit
def _solve_batch(stack: MDP, count: Any = None) -> Any:
    return _map_batch(dense.solve, stack, count)


@jax.jit
def _evaluate_policies(mdp: MDP, policies: Any, count: Any = None) -> Any:
    return _map_batch(lambda policy: dense.evaluate(mdp, policy), policies, count)


@jax.jit
def _evaluate_pairs(stack: MDP, policies: Any, count: Any = None) -> Any:
    return _map_batch(lambda pair: dense.evaluate(*pair), (stack, policies), count)


class Solution(NamedTuple):
    """Optimal values, in the MDP's own reward units. A batch of MDPs adds a leading axis.

    Attributes:
        values: [S], V*.
        q_values: [S, A], Q*; -inf for unavailable actions.
        policy: [S], the lowest index of an optimal action.
    """

    values: NDArray[np.float64]
    q_values: NDArray[np.float64]
    policy: NDArray[np.integer]

    def __repr__(self) -> str:
        return summary("Solution", self._asdict())


@with_default_promotion
def solve(mdp: MDP | Sequence[MDP]) -> Solution:
    """Solve an MDP, a stack or a list of them, to a relative error of 1e-9 up to γ = 0.9999.

    The bound holds in each state, relative to its value under the absolute rewards `|r|`.
    The result is NumPy float64 whatever JAX's x64 flag says. It also works under `jit` and `vmap`.

    >>> from ucbms_jax import mdps
    >>> solve(mdps.river_swim(gamma=0.95)).values[0].round(5).item()
    0.61379

    Args:
        mdp: One MDP; or a stack or a list, which adds a leading axis to the result.

    Returns:
        A `Solution`, with `values`, `q_values` and `policy`.
    """
    mdp = as_mdp(mdp)
    if is_traced(mdp):
        return Solution(*(_solve_batch if mdp.is_stack else dense.solve)(_traced(mdp)))
    if not mdp.is_stack:
        if mdp.num_states > MAX_DENSE_STATES:
            return Solution(*sparse.solve(mdp))
        return Solution(*(part[0] for part in solve(MDP.stack([mdp]))))
    if mdp.num_states > MAX_DENSE_STATES:
        return Solution(*map(np.stack, zip(*map(solve, mdp.unstack()), strict=True)))
    return Solution(*_in_chunks(_solve_batch, (mdp,), mdp.num_states))


@with_default_promotion
def evaluate(
    mdp: MDP | Sequence[MDP],
    policy: ArrayLike | Mapping[Any, Any] | None = None,
    *,
    probabilities: ArrayLike | Mapping[Any, Any] | None = None,
) -> Any:
    """Compute the exact values V^π of one or more policies.

    >>> from ucbms_jax import MDP
    >>> coins = MDP.from_arrays([[[1], [1]]], [[0, 1]], gamma=0.5)
    >>> evaluate(coins, probabilities=[[0.25, 0.75]]).tolist()
    [1.5]

    Args:
        mdp: One MDP. With a stack or a list, give one policy for all or one for each.
        policy: Deterministic policies [..., S], as action indices. Or one in the MDP's own ids: a
            mapping {state: action}, or a list of action names.
        probabilities: Instead of `policy`, stochastic policies [..., S, A], as action
            probabilities. Or one as a mapping {state: {action: probability}}.

    Returns:
        The values [..., S], in the MDP's own reward units. Traced code cannot raise an error, so
        there an invalid policy, such as one that takes an unavailable action, has NaN values.
    """
    mdp, stochastic = as_mdp(mdp), probabilities is not None
    if stochastic == (policy is not None):
        raise InputError("give either policy (deterministic) or probabilities (stochastic)")
    name, given = ("probabilities", probabilities) if stochastic else ("policy", policy)
    size = mdp.num_states
    one = (size, mdp.num_actions) if stochastic else (size,)  # the shape of one policy
    given = converted(given)
    if stochastic and isinstance(given, Mapping):
        given = _by_state(name, given, mdp, partial(_probabilities_by_name, mdp))
    elif not stochastic and (isinstance(given, Mapping) or _has_names(given)):
        given = _by_state(name, given, mdp, lambda action: action)
        given = indices_of("the action", given, mdp.labels.actions)
    if is_pandas(given) and np.ndim(given) == len(one):
        given = aligned(name, given, *mdp.labels)[0]
    traced = is_traced((mdp, given))
    policies: Any = jnp.asarray(given) if traced else _as_array(name, given)
    if policies.shape[-len(one) :] != one:
        shown = ", ".join(map(str, one))
        hint = "" if stochastic else _STOCHASTIC_HINT
        raise InputError(f"{name} must have shape [..., {shown}], got {policies.shape}{hint}")
    if mdp.is_stack:
        wanted = len(mdp.allowed), *one
        if policies.shape not in (wanted, one):
            raise InputError(f"{name} must have shape {wanted} or {one}, got {policies.shape}")
        policies = (jnp if traced else np).broadcast_to(policies, wanted)
    flat, shape = policies.reshape(-1, *one), (*policies.shape[: -len(one)], size)
    if traced:
        batched = _evaluate_pairs if mdp.is_stack else _evaluate_policies
        flat, is_valid = _usable_under_tracing(mdp, flat)
        return jnp.where(is_valid[:, None], batched(_traced(mdp), flat), jnp.nan).reshape(shape)

    flat = _checked_probabilities(mdp, flat) if stochastic else _checked_policies(mdp, flat)
    if len(flat) == 0:
        return np.zeros(shape)
    if size <= MAX_DENSE_STATES and mdp.is_stack:
        values = _in_chunks(_evaluate_pairs, (mdp, flat), size)
    elif size <= MAX_DENSE_STATES:
        values = _in_chunks(_evaluate_policies, (flat,), size, mdp)
    elif mdp.is_stack or stochastic:
        members = mdp.unstack() if mdp.is_stack else [mdp] * len(flat)
        if stochastic:
            members, flat = list(map(dense.mixed, members, flat)), np.zeros(flat.shape[:2], int)
        values = np.concatenate(list(map(sparse.evaluate, members, flat[:, None])))
    else:
        values = sparse.evaluate(mdp, flat)
    return values.reshape(shape)


def worst_values(mdp: MDP) -> Any:
    """Compute the values of the worst policy.

    Args:
        mdp: One MDP.

    Returns:
        [S], the minimum of V^π(s) over all policies π that take only available actions.
    """
    return -solve(dataclasses.replace(mdp, rewards=-mdp.rewards)).values


def as_mdp(mdp: Any) -> MDP:
    if isinstance(mdp, MDP):
        return mdp
    if isinstance(mdp, list | tuple) and mdp and all(isinstance(one, MDP) for one in mdp):
        return MDP.stack(mdp)
    hint = "; call it with a gamma" if callable(mdp) else ""
    raise InputError(f"expected an MDP or a list of them, got {type(mdp).__name__}{hint}")


def _has_names(policy: Any) -> bool:
    is_listed = isinstance(policy, list | tuple | np.ndarray) or is_pandas(policy)
    return is_listed and getattr(policy, "ndim", 1) == 1 and any(isinstance(a, str) for a in policy)


def _by_state(name: str, given: Any, mdp: MDP, read: Callable[[Any], Any]) -> list[Any]:
    """The entries of `given` in state order, each converted by `read`."""
    if is_pandas(given):
        given = aligned(name, given, *mdp.labels)[0]
    if not isinstance(given, Mapping):
        return list(map(read, given))
    places = indices_of("the state", given, mdp.labels.states).tolist()
    entries = dict(zip(places, given.values(), strict=True))
    for place in set(range(mdp.num_states)) - entries.keys():
        raise InputError(f"{name} has no entry for state {mdp.labels.states[place]!r}")
    return [read(entries[place]) for place in range(mdp.num_states)]


def _probabilities_by_name(mdp: MDP, row: Any) -> Any:
    if not isinstance(row := start_by_label(row), Mapping):
        return row
    places = indices_of("the action", row, mdp.labels.actions)
    return np.bincount(places, as_floats("probabilities", list(row.values())), mdp.num_actions)


def _traced(mdp: MDP) -> MDP:
    if not is_64_bit():
        notify(
            "inside jit or vmap with x64 off, JAX has already rounded to float32, so values are "
            "accurate only to about 1e-7/(1-γ); turn x64 on, or pass the whole batch directly"
        )
    elif default_platform() == "tpu":
        notify(
            "inside jit or vmap with x64 on, this needs a float64 LU factorisation, which a TPU "
            "lacks; use jax.default_device to run it on the CPU, or pass the whole batch directly"
        )
    return jax.tree.map(jnp.asarray, mdp)


def _usable_under_tracing(mdp: MDP, policies: Any) -> tuple[Any, Any]:
    """Policies [n, S] or [n, S, A] in the form that the solver takes, and whether each is valid."""
    if policies.ndim == 2:
        weights, policies = policies[..., None] == jnp.arange(mdp.num_actions), policies.astype(int)
    else:
        weights = policies = policies.astype(float)
        policies /= jax.lax.stop_gradient(weights.sum(axis=-1, keepdims=True))
    is_usable = jnp.where(mdp.allowed, weights >= 0, weights == 0).all(axis=-1)
    return policies, (is_usable & (abs(weights.sum(axis=-1) - 1) < _TRACED_TOLERANCE)).all(axis=-1)


def _checked_policies(mdp: MDP, policies: Any) -> Any:
    if policies.dtype.kind not in "iuf" or (policies != policies // 1).any():
        raise InputError(f"policy must hold one integer action index per state{_STOCHASTIC_HINT}")
    known = (policies >= 0) & (policies < mdp.num_actions)
    actions = np.where(known, policies, 0).astype(np.int32)
    allowed = np.broadcast_to(mdp.allowed, (*actions.shape, mdp.num_actions))
    usable = known & np.take_along_axis(allowed, actions[..., None], axis=-1)[..., 0]
    for row, state in np.argwhere(~usable)[:1]:
        raise InputError(
            f"policy takes action {policies[row, state]} in state {mdp.labels.states[state]!r}, "
            "where it is not available"
        )
    return actions


def _as_array(name: str, values: Any) -> Any:
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array") from None


def _checked_probabilities(mdp: MDP, given: Any) -> Any:
    probs, labels = as_floats("probabilities", given), mdp.labels
    for row, state, action in np.argwhere(~(probs >= 0) | ((probs > 0) & ~mdp.allowed))[:1]:
        prob = probs[row, state, action]
        why = "which is not available" if prob > 0 else "which is not a probability"
        raise InputError(
            f"probabilities has {numeral(prob)} for {labels.pair(state, action)}, {why}"
        )
    sums = probs.sum(axis=-1)
    rows = np.repeat(np.arange(sums.size), mdp.num_actions)
    tolerance = tolerance_for_floats(rows, probs.ravel(), sums.size, machine_epsilon(given))
    for row, state in np.argwhere(~(abs(sums - 1) <= tolerance.reshape(sums.shape)))[:1]:
        where = f"state {labels.states[state]!r}"
        raise InputError(
            f"the probabilities in {where} sum to {numeral(sums[row, state], 9)}, not 1"
        )
    if (worst := abs(sums - 1).max(initial=0)) > SUM_TOLERANCE:
        notify(
            f"the policy's probabilities were renormalised; a sum was off by {numeral(worst, 2)}"
        )
    return probs / sums[..., None]


@cache
def _quick_to_compile(function: Any) -> Any:
    return jax.jit(function, compiler_options=small_program_options())


def _in_chunks(function: Callable[..., Any], batch: Any, states: int, *shared: Any) -> Any:
    """Call `function(*shared, *batch, count)` in float64, on chunks that fit a cache or a device.

    On a CPU the chunk size is independent of the batch size, so the compiled program and its
    rounding errors are too.
    """
    leaves = jax.tree.leaves(batch := jax.tree.map(np.asarray, batch))
    count = len(leaves[0])
    # A TPU has no float64, and a GPU's first program takes most of its memory.
    on_gpu = default_platform() == "gpu" and count * states**2 >= _DEVICE_CHUNK_ENTRIES
    if on_gpu:
        size = min(max(_DEVICE_CHUNK_ENTRIES // states**2, 1), 1 << (count - 1).bit_length())
    else:
        size = min(max(_CPU_CHUNK_ENTRIES * count // sum(leaf.size for leaf in leaves), 1), 64)
    device = local_devices()[0] if on_gpu else host_device()
    program = function if on_gpu else _quick_to_compile(function)

    def run(first: int) -> Any:
        members = np.minimum(np.arange(first, first + size), count - 1)
        answer = program(*shared, *rows_of(batch, members), min(count - first, size))
        return jax.device_get(answer) if on_gpu else answer  # a CPU runs asynchronously

    make_room_for_programs()
    with jax.enable_x64(True), eagerly_on(device), default_flags():
        chunks = [run(first) for first in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
