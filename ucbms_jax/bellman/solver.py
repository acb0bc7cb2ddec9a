"""`solve` and `evaluate`: checks, batching, precision, and the choice of method."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ucbms_jax.arrays import is_64_bit, is_traced
from ucbms_jax.bellman import dense, sparse
from ucbms_jax.devices import default_platform, host_device
from ucbms_jax.errors import InputError, notify
from ucbms_jax.mdp import MDP

MAX_DENSE_STATES = 600
_CPU_CHUNK_ENTRIES, _DEVICE_CHUNK_ENTRIES = 2**19, 2**26


def _each(function: Callable[[Any], Any], batch: Any) -> Any:
    # On a CPU one at a time is four times faster: each stays in cache and stops at its own
    # iteration. It also avoids batched LAPACK calls, two of which at once can deadlock XLA.
    on_gpu = default_platform() == "gpu"
    return jax.vmap(function)(batch) if on_gpu else jax.lax.map(function, batch)


@jax.jit
def _solve_batch(stack: MDP) -> Any:
    return _each(dense.solve, stack)


@jax.jit
def _evaluate_policies(mdp: MDP, policies: Any) -> Any:
    return _each(lambda policy: dense.evaluate(mdp, policy), policies)


@jax.jit
def _evaluate_pairs(stack: MDP, policies: Any) -> Any:
    return _each(lambda pair: dense.evaluate(*pair), (stack, policies))


class Solution(NamedTuple):
    """Optimal values, in the MDP's own reward units. A batch of MDPs adds a leading axis."""

    values: Any  # [S]
    q_values: Any  # [S, A], -inf for unavailable actions
    policy: Any  # [S], the index of the lowest optimal action


def solve(mdp: MDP | Sequence[MDP]) -> Solution:
    """Solve an MDP, a stack or a list of them, to a relative error of 1e-9 up to γ = 0.9999.

    That holds in each state, relative to its value with every reward taken as positive.
    The answer is NumPy float64 whatever JAX's x64 flag says. It also works under `jit` and `vmap`.

    >>> from ucbms_jax import mdps
    >>> solve(mdps.river_swim(gamma=0.95)).values[0].round(5).item()
    0.61379
    """
    mdp = _as_mdp(mdp)
    if is_traced(mdp):
        return Solution(*(_solve_batch if mdp.is_stack else dense.solve)(_traced(mdp)))
    if not mdp.is_stack:
        if mdp.num_states > MAX_DENSE_STATES:
            return Solution(*sparse.solve(mdp))
        return Solution(*(part[0] for part in solve(MDP.stack([mdp]))))
    if mdp.num_states > MAX_DENSE_STATES:
        return Solution(*map(np.stack, zip(*map(solve, mdp.unstack()), strict=True)))
    return Solution(*_in_chunks(_solve_batch, mdp, mdp.num_states))


def evaluate(mdp: MDP | Sequence[MDP], policy: ArrayLike) -> Any:
    """The values [..., S] of deterministic policies [..., S], given as action indices.

    With a stack or list of MDPs, give one policy for all, or one for each.
    """
    mdp = _as_mdp(mdp)
    traced = is_traced((mdp, policy))
    policies: Any = jnp.asarray(policy) if traced else np.asarray(policy)
    size = mdp.num_states
    if policies.shape[-1:] != (size,):
        raise InputError(f"policy must have shape [..., {size}], got {policies.shape}")
    if mdp.is_stack:
        wanted = len(mdp.allowed), size
        if policies.shape not in (wanted, wanted[1:]):
            raise InputError(f"policy must have shape {wanted} or ({size},), got {policies.shape}")
        policies = (jnp if traced else np).broadcast_to(policies, wanted)
    flat = policies.reshape(-1, size)
    if traced:
        batched = _evaluate_pairs if mdp.is_stack else _evaluate_policies
        return batched(_traced(mdp), flat).reshape(policies.shape)

    flat = _checked_policies(mdp, flat)
    if len(flat) == 0:
        return np.zeros(policies.shape)
    if mdp.is_stack and size > MAX_DENSE_STATES:
        values = np.stack(list(map(evaluate, mdp.unstack(), flat)))
    elif mdp.is_stack:
        values = _in_chunks(lambda both: _evaluate_pairs(*both), (mdp, flat), size)
    elif size > MAX_DENSE_STATES:
        values = sparse.evaluate(mdp, flat)
    else:
        values = _in_chunks(lambda chunk: _evaluate_policies(mdp, chunk), flat, size)
    return values.reshape(policies.shape)


def worst_values(mdp: MDP) -> Any:
    """The values of the worst policy over the allowed actions."""
    return -solve(dataclasses.replace(mdp, rewards=-mdp.rewards)).values


def _as_mdp(mdp: Any) -> MDP:
    if isinstance(mdp, MDP):
        return mdp
    if isinstance(mdp, list | tuple) and mdp and all(isinstance(one, MDP) for one in mdp):
        return MDP.stack(mdp)
    raise InputError(f"expected an MDP or a list of them, got {type(mdp).__name__}")


def _traced(mdp: MDP) -> MDP:
    if not is_64_bit():
        notify(
            "inside jit or vmap with x64 off, JAX has already rounded to float32, so values are "
            "good to about 1e-7/(1-γ) only; turn x64 on, or pass the whole batch directly"
        )
    return jax.tree.map(jnp.asarray, mdp)


def _checked_policies(mdp: MDP, policies: Any) -> Any:
    if policies.dtype.kind not in "iuf" or (policies != policies // 1).any():
        raise InputError("policy must hold whole action indices, one for each state")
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


def _in_chunks(function: Callable[[Any], Any], batch: Any, states: int) -> Any:
    """Apply a batched function in float64, on chunks of one size that fit a cache or a device."""
    count = len(jax.tree.leaves(batch)[0])
    on_gpu = default_platform() == "gpu"  # a TPU has no float64, so the host does its share
    entries = _DEVICE_CHUNK_ENTRIES if on_gpu else _CPU_CHUNK_ENTRIES
    size = min(max(entries // states**2, 1), 1 << (count - 1).bit_length())
    device = jax.local_devices()[0] if on_gpu else host_device()

    def run(first: int) -> Any:
        members = np.minimum(np.arange(first, first + size), count - 1)
        chosen = slice(first, first + size) if first + size <= count else members
        with jax.enable_x64(True), jax.default_device(device), jax.core.eval_context():
            return jax.device_get(function(jax.tree.map(lambda x: np.asarray(x)[chosen], batch)))

    chunks = [run(first) for first in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
