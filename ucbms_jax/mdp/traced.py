"""The tables of `MDP.from_arrays` when some of its arguments are traced.

The readers and checks run on stand-ins, in which each traced entry is replaced by its number. The
numbers then pick out the traced entries. What that leaves unchecked becomes NaN if it is invalid.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.arrays.modes import with_default_promotion
from ucbms_jax.errors import InputError
from ucbms_jax.mdp.build import SUM_TOLERANCE, TRACED_TOLERANCE, Labels, as_floats, indices_of
from ucbms_jax.mdp.formats.arrays import read_arrays
from ucbms_jax.mdp.raw import RawMDP


def has_tracers(value: Any) -> bool:
    """Like `is_traced`, for anything that a user may pass, such as a dict with mixed keys."""
    if isinstance(value, list | tuple | Mapping):
        parts = value.values() if isinstance(value, Mapping) else value
        return any(map(has_tracers, (part for part in parts if type(part) not in (int, float))))
    return isinstance(value, jax.core.Tracer)


class TracedArrays(NamedTuple):
    """`raw` is a stand-in whose rewards count its entries from 1, and index the vectors here."""

    raw: RawMDP
    probabilities: Any  # `None` if those of `raw` are the real ones
    rewards: Any
    allowed: Any  # `None` unless it is traced, as is `start`
    start: Any

    @classmethod
    @with_default_promotion
    def read(cls, P: Any, R: Any, start: Any, allowed: Any, **options: Any) -> "TracedArrays":
        traced_start, traced_allowed = (x if has_tracers(x) else None for x in (start, allowed))
        # A traced `allowed` decides which rows of P are checked, so P counts as traced too.
        probabilities, P = _numbered("P", P) if has_tracers((P, allowed)) else (None, P)
        rewards, R = _numbered("R", R) if has_tracers(R) else (None, R)
        start, allowed = (None if has_tracers(x) else x for x in (start, allowed))
        raw = read_arrays(P, R, start, allowed=allowed, **options)

        listed = raw.transitions
        numbers, marks = np.arange(1.0, len(listed.states) + 1), np.isneginf(listed.rewards)
        if probabilities is not None:  # every entry is possible
            probabilities = probabilities[listed.probabilities.astype(int)]
            width = len(numbers) // raw.allowed.size
            listed = listed._replace(probabilities=np.full(len(numbers), 1 / width))
            marks = (np.bincount(raw.pairs, marks) == width)[raw.pairs]
        rewards = listed.rewards if rewards is None else rewards[listed.rewards.astype(int)]
        raw = raw._replace(transitions=listed._replace(rewards=np.where(marks, -np.inf, numbers)))
        return cls(raw, probabilities, rewards, traced_allowed, traced_start)

    @with_default_promotion
    def tables(self, stand_in: Any) -> dict[str, Any]:
        """The tables in which the MDP differs from the one that `raw` makes."""
        numbers, successors = stand_in.rewards.astype(int), stand_in.successors
        is_given, tables = numbers > 0, {}  # the others are padding, or an added self-loop
        if self.start is not None:
            tables["start"] = _start(self.start, stand_in.labels)
        if self.allowed is not None:
            if (allowed := _as_array("allowed", self.allowed)).shape != stand_in.allowed.shape:
                raise InputError(
                    f"allowed must be booleans of shape {stand_in.allowed.shape}, got shape "
                    f"{allowed.shape}"
                )
            tables["allowed"] = (allowed != 0) & stand_in.allowed
            is_given = is_given & tables["allowed"][..., None]
            own = np.arange(len(successors), dtype=np.int32)[:, None, None]
            successors = jnp.where(is_given, successors, own)
        xp = jnp if has_tracers((self.rewards, is_given)) else np
        rewards = xp.where(is_given, self.rewards[numbers - 1], 0)
        if self.probabilities is None:
            return tables | {"rewards": rewards * nan_unless(xp.isfinite(rewards).all())}

        stays = np.arange(numbers.shape[-1]) == 0
        weights = _distributions(jnp.where(is_given, self.probabilities[numbers - 1], stays))
        rewards = jnp.where((weights == 0) & ~jnp.isfinite(rewards), 0, rewards)
        rewards *= nan_unless(jnp.isfinite(rewards).all())
        # As in any MDP, the impossible outcomes go last. They keep their rewards, for gradients.
        keys = lax.stop_gradient((rewards, jnp.asarray(successors), weights == 0))
        order, lists = jnp.lexsort(keys), (successors, weights, rewards)
        ordered = (jnp.take_along_axis(table, order, axis=-1) for table in lists)
        return tables | dict(zip(("successors", "probabilities", "rewards"), ordered, strict=True))


def _as_array(name: str, values: Any) -> Array:
    try:
        array = jnp.asarray(values if has_tracers(values) else as_floats(name, values))
    except (TypeError, ValueError):
        raise InputError(
            f"under tracing, {name} must be a dense, rectangular array of real numbers"
        ) from None
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} must be an array of real numbers")
    return array


def _numbered(name: str, values: Any) -> tuple[Any, Any]:
    """An array's entries as a vector that counts from 1, and its stand-in."""
    array = _as_array(name, values).astype(float)
    return jnp.append(0.0, array.ravel()), np.arange(1.0, array.size + 1).reshape(array.shape)


def nan_unless(is_valid: Any) -> Any:
    """A factor that spoils gradients too, which `where` would leave at 0."""
    return (jnp if has_tracers(is_valid) else np).where(is_valid, 1.0, np.nan)


def _distributions(weights: Array) -> Array:
    """Remove rounding errors along the last axis, without changing gradients; or make all NaN."""
    plain = lax.stop_gradient(weights)
    weights -= jnp.where((plain < 0) & (plain > -SUM_TOLERANCE), plain, 0)  # as from 1 - Σp
    sums = lax.stop_gradient(weights.sum(axis=-1, keepdims=True))
    is_valid = (weights >= 0).all() & (abs(sums - 1) <= TRACED_TOLERANCE).all()
    is_exact = abs(sums - 1) <= 4 * jnp.finfo(float).eps
    scaled: Array = weights / jnp.where(is_exact, 1, sums) * nan_unless(is_valid)
    return scaled


def _start(start: Any, labels: Labels) -> Array:
    ids = labels.states
    if isinstance(start, Mapping):
        places = indices_of("the start state", start, ids)
        start = jnp.zeros(len(ids)).at[places].add(_as_array("start", list(start.values())))
    if (weights := _as_array("start", start)).ndim == 0 and isinstance(ids[0], int):
        weights = weights == np.asarray(ids)
    if weights.shape != (len(ids),):
        raise InputError(
            f"a traced start must be a numbered state or have shape ({len(ids)},), got "
            f"{weights.shape}"
        )
    return _distributions(weights.astype(float))
