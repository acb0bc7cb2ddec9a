"""An MDP as an environment: pure functions of a JAX key, for one MDP or a stack."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax._util.threads import check_not_forked
from ucbms_jax.arrays.modes import is_traced, with_default_promotion
from ucbms_jax.arrays.random_keys import as_threefry, is_jax_key
from ucbms_jax.errors import InputError


class Transition(NamedTuple):
    """One step of experience, as scalars.

    Attributes:
        state: The index of the state in which the action was taken.
        action: The index of the action taken.
        reward: The reward received.
        next_state: The index of the next state.
    """

    state: Array
    action: Array
    reward: Array
    next_state: Array


@with_default_promotion
def reset(mdp: Any, key: Array) -> Array:
    keys = _keys_for(mdp, key)
    position: Array = (jax.vmap(_sample) if mdp.is_stack else _sample)(keys, mdp.start)
    return position


@with_default_promotion
def step(mdp: Any, key: Array, position: Any, action: Any) -> Transition:
    keys = _keys_for(mdp, key)
    pair = _index("position", position, keys.shape), _index("action", action, keys.shape)
    if not is_traced((mdp, position, action)):
        _check_allowed(mdp, *(np.broadcast_to(index, keys.shape) for index in (position, action)))
    transition: Transition = (jax.vmap(_step) if mdp.is_stack else _step)(mdp, keys, *pair)
    return transition


@jax.jit
def _sample(key: Array, probabilities: Array) -> Array:
    # In float32, a single uniform sample cannot distinguish a probability of 1e-8 from 0.
    return jax.random.categorical(key, jnp.log(probabilities), mode="high").astype(jnp.int32)


@jax.jit
def _step(mdp: Any, key: Array, position: Array, action: Array) -> Transition:
    exists = (
        (position >= 0) & (position < mdp.num_states) & (action >= 0) & (action < mdp.num_actions)
    )
    allowed = exists & mdp.allowed[position, action]
    outcome = (
        position,
        action,
        _sample(key, jax.lax.stop_gradient(mdp.probabilities[position, action])),
    )
    # Compiled code cannot raise an error, and JAX would silently clamp an invalid index.
    reward = jnp.where(allowed, mdp.rewards[outcome], jnp.nan)
    next_state = jnp.where(allowed, mdp.successors[outcome], position).astype(jnp.int32)
    return Transition(position, action, reward, next_state)


def _keys_for(mdp: Any, key: Any) -> Array:
    """One typed key, or one for each member of a stack."""
    check_not_forked()
    if isinstance(key, list | tuple) or not is_jax_key(key):
        raise InputError(f"expected a JAX key such as jax.random.key(0), got {key!r}")
    key, members = as_threefry(key), mdp.allowed.shape[:-2]
    if key.shape not in ((), members):
        raise InputError(f"expected one key for each MDP, got {key.shape}; use jax.vmap over keys")
    return key if key.shape == members else jax.random.split(key, members)


def _index(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    if isinstance(value, str) or not jnp.issubdtype(jnp.result_type(value), jnp.integer):
        raise InputError(f"{name} must be an integer index into the MDP's arrays, got {value!r}")
    if jnp.shape(value) not in ((), shape):
        raise InputError(
            f"expected one {name} for each MDP, got shape {jnp.shape(value)}; use jax.vmap"
        )
    return jnp.broadcast_to(jnp.asarray(value).astype(jnp.int32), shape)


def _check_allowed(mdp: Any, positions: Any, actions: Any) -> None:
    for member in np.ndindex(positions.shape):
        position, action = int(positions[member]), int(actions[member])
        if not 0 <= position < mdp.num_states:
            raise InputError(f"position must be from 0 to {mdp.num_states - 1}, got {position}")
        if not (
            0 <= action < mdp.num_actions and np.asarray(mdp.allowed)[(*member, position, action)]
        ):
            raise InputError(f"action {action} is not available at state index {position}")
