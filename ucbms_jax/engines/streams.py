"""Random bits as a function of (seed, counter), identical in 64-bit and 32-bit programs.

The generator is SplitMix64, with the key added a second time between its rounds so that two keys
give different sequences and not shifts of one sequence. One call of JAX's Threefry would cost more
than a whole step.

A word is 64 bits: a uint64 scalar, or in a 32-bit program a uint32 pair [high, low].
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ucbms_jax.arrays.modes import is_64_bit, is_traced, numerics

STREAMS = TRANSITIONS, NOISE, START, LEAPS, AGENT = range(5)

_GOLDEN, _FIRST, _SECOND = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


class _Word:
    """Unsigned 64-bit arithmetic on two uint32 halves."""

    def __init__(self, high: Any, low: Any) -> None:
        self.high, self.low = high, low

    def __add__(self, other: "_Word") -> "_Word":
        low = self.low + other.low
        return _Word(self.high + other.high + (low < self.low).astype(jnp.uint32), low)

    def __xor__(self, other: "_Word") -> "_Word":
        return _Word(self.high ^ other.high, self.low ^ other.low)

    def __rshift__(self, bits: int) -> "_Word":
        return _Word(self.high >> bits, (self.low >> bits) | (self.high << (32 - bits)))

    def __mul__(self, factor: np.uint64) -> "_Word":
        high, low = map(np.uint32, divmod(int(factor), 2**32))
        (a, b), (c, d) = (self.low >> 16, self.low & 0xFFFF), (low >> 16, low & 0xFFFF)
        middle = a * d + (b * d >> 16)
        carry = a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)
        return _Word(carry + self.high * low + self.low * high, self.low * low)


def _mix(key: Any, counter: Any) -> Any:
    word = counter * np.uint64(_GOLDEN) + key
    word = (word ^ (word >> 30)) * np.uint64(_FIRST) + key
    word = (word ^ (word >> 27)) * np.uint64(_SECOND)
    return word ^ (word >> 31)


def seed_keys(seeds: Any) -> Any:
    """A key for each seed and stream, [..., streams]. It uses NumPy unless `seeds` is traced."""
    streams = np.arange(1, len(STREAMS) + 1, dtype=np.uint64)
    keys = _mix(np.zeros_like(streams), streams)
    if not is_traced(seeds):
        return _mix(keys, np.asarray(seeds).astype(np.uint64)[..., None])
    return jax.vmap(word, (0, None))(jnp.asarray(keys if is_64_bit() else halves(keys)), seeds)


def keys_from(key: Array) -> Array:
    """A key for each stream, derived from a JAX PRNG key, in either precision."""
    return from_halves(*jax.random.bits(key, (2, len(STREAMS)), jnp.uint32))


def start_positions(keys: Any, start: Any) -> Any:
    """Sample initial states from `start` [..., S]. Only NumPy uint64 `keys` may be batched."""
    if isinstance(keys, np.ndarray) and keys.dtype == np.uint64:
        own = keys[..., START : START + 1]
        draws = (_mix(own, np.zeros_like(own)) >> 11) * 2.0**-53
    else:
        draws = uniform(word(jnp.asarray(keys)[START], jnp.zeros((), int)))
    xp, levels = numerics(draws, start), start.cumsum(axis=-1)
    passed = (levels <= draws * levels[..., -1:]).sum(axis=-1)
    return xp.minimum(passed, levels.argmax(axis=-1)).astype(np.int32)


def halves(words: NDArray[np.uint64]) -> NDArray[np.uint32]:
    """Split uint64 words into the uint32 pairs of a 32-bit program."""
    return np.stack([words >> 32, words & 0xFFFFFFFF], axis=-1).astype(np.uint32)


def word(key: Array, counter: Array) -> Array:
    if key.dtype == jnp.uint64:
        return _mix(key, counter.astype(jnp.uint64))
    mixed = _mix(_Word(key[0], key[1]), _Word(np.uint32(0), counter.astype(jnp.uint32)))
    return jnp.stack([mixed.high, mixed.low])


def as_jax_key(key: Array) -> Array:
    if key.dtype == jnp.uint64:
        key = jnp.stack([key >> 32, key]).astype(jnp.uint32)
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def from_halves(high: Any, low: Any) -> Any:
    if is_64_bit() or isinstance(high, np.ndarray):
        return high.astype(jnp.uint64) << 32 | low
    return jnp.stack([high, low], axis=-1)


def half_of(value: Array, low: Array) -> Array:
    """A word's low half if `low`, and otherwise its high half."""
    if value.dtype == jnp.uint64:
        return jnp.where(low, value, value >> 32).astype(jnp.uint32)
    return jnp.where(low, value[1], value[0])


def is_below(first: Array, second: Array) -> Array:
    if first.dtype == jnp.uint64:
        return first < second
    return (first[0] < second[0]) | ((first[0] == second[0]) & (first[1] < second[1]))


def top_bits(value: Array, count: int) -> Array:
    if count == 0:
        return jnp.zeros((), int)
    top = value >> (64 - count) if value.dtype == jnp.uint64 else value[0] >> (32 - count)
    return top.astype(int)


def uniform(value: Array) -> Array:
    """A float strictly between 0 and 1."""
    if value.dtype != jnp.uint64:
        return (top_bits(value, 23).astype(float) + 0.5) * 2.0**-23
    # The float 2^52 + n has n as its low bits. Few CPUs can convert a vector of 64-bit integers.
    shifted = lax.bitcast_convert_type(value >> 12 | np.float64(2**52).view(np.uint64), float)
    return (shifted - (2.0**52 - 0.5)) * 2.0**-52
