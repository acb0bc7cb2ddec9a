"""What a `Rollout` carries so that `rollout` can continue it.

If the MDP, the agent and its state are as they were, the engine's own variables go on, so two parts
equal one whole. Otherwise new totals and a new score begin from the agent state, and the earlier
values are joined to theirs. Any of the three may be traced, so they are compared by checksums.
"""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import StagedAgent
from ucbms_jax.agents.base import fixed_and_traced
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS
from ucbms_jax.arrays.modes import is_traced, signature
from ucbms_jax.arrays.random_keys import data_as_keys
from ucbms_jax.engines import counting
from ucbms_jax.engines.run import Environment, Run, Setup
from ucbms_jax.engines.walk import with_counts_of_shape
from ucbms_jax.errors import InputError, notify
from ucbms_jax.measures.base import Tally
from ucbms_jax.measures.custom import CustomRecord
from ucbms_jax.simulation.cell import Cell, Shape
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT

CONFLICTS = (
    "epsilon differs from that of `start`, whose mistakes it goes on counting; leave it out",
    "the MDP's allowed actions differ from those with which the agent's state was built",
    f"the whole run would pass the limit of {numeral(MAX_STEPS_32_BIT, 1)} steps in 32 bits, or "
    f"{numeral(MOST_EXACT_STEPS, 1)} with jax_enable_x64",
)
"""The differences from `start` that make a run invalid."""
CAUTIONS = (
    "the agent or gamma differs from that of `start`; its state keeps what `init` derived from the "
    "earlier values, which for most built-in agents includes gamma and their constants",
    "this MDP's rewards are normalised differently from those of `start`, so the agent sees "
    "another scale, and the totals mix the two; give both MDPs rewards in [0, 1]",
)
"""Those that only need a warning."""
_LEAST_WIDTH = 8


class Progress(NamedTuple):
    """One run between two calls. Its shapes are the same for most MDPs of one S and A."""

    run: Any  # a `Run` with its totals in place of a `Tally`, and a state only if it is staged
    origin: Array  # the position at which those totals began
    earlier: dict[str, Array]  # each total's value before then
    has_earlier: Array
    latest: dict[str, Array]  # each total's value now
    checksum: Array  # of the MDP, the agent and its state
    valid: Array

    @classmethod
    def first(cls, shape: Shape, run: Run, blank: dict[str, Array]) -> "Progress":
        """`blank` has an array of zeros for each total."""
        no, zeros = jnp.zeros((), bool), jnp.zeros(2, jnp.uint32)
        return cls(packed(shape, run), run.position, blank, no, blank, zeros, ~no)


def packed(shape: Shape, run: Run) -> Any:
    """The form of a run in `Progress`, which can be pickled."""
    states, _, outcomes = shape.sizes
    plain: Any = run._replace(tally=run.tally.totals)  # type: ignore[arg-type]
    if not isinstance(shape.agent, StagedAgent):
        return plain._replace(state=None)  # it is the `Rollout`'s
    # A `scan` over MDPs needs one shape, though they may list more outcomes than the first did.
    width = max(min(states, counting.MOST_OUTCOMES), _LEAST_WIDTH, outcomes * shape.counts_first)
    waiting = run.waiting or counting.nothing_waiting(states, width)
    return with_counts_of_shape(plain._replace(waiting=waiting), (states, width))


def unpacked(shape: Shape, plain: Any, state: Any) -> Run:
    """Undo `packed`, given the `Rollout`'s state."""
    run: Run = plain._replace(tally=Tally(Tally.keeping(shape.measures), plain.tally))
    if shape.counts_first:
        return with_counts_of_shape(run, shape.sizes[::2])
    return run._replace(state=state, waiting=None)


def continued(
    shape: Shape,
    env: Environment,
    setups: Setup,
    start: Progress,
    states: Any,
    checksums: Array,
    each: Callable[..., Any],
) -> Progress:
    """Where runs go on from, given their agent `states` and `checksums`. `each` maps over runs."""

    def afresh(one: tuple[Setup, Progress, Any]) -> Progress:
        setup, old, state = one
        run = shape.run_from(env, setup, data_as_keys(state))
        run = packed(shape, run._replace(step=old.run.step, position=old.run.position))
        begun = {"origin": run.position, "earlier": old.latest, "has_earlier": jnp.ones((), bool)}
        return old._replace(run=run, **begun)

    restarted = jax.jit(lambda: each(afresh, (setups, start, states)))
    if signature(restarted.eval_shape()) != signature(start):  # another class of agent, or K
        fresh: Progress = restarted()
        return fresh
    is_same = (checksums == start.checksum).all(axis=1)
    chosen: Progress = lax.cond(
        is_same.all(), lambda: start, lambda: jax.vmap(select)(is_same, start, restarted())
    )
    return chosen


class Terms(NamedTuple):
    """The settings that a later call is compared with."""

    epsilon: Any  # the scored one, or [E]
    allowed: Any  # a checksum
    agent: Any  # a checksum of its class, its code, its parameters and γ
    reward_map: Any  # [2]

    @classmethod
    def of(cls, cell: Cell, has_one_epsilon: bool) -> "Terms":
        agent, dtype = cell.resolved.given, jnp.result_type(float)

        def floats(values: Any) -> Any:
            with np.errstate(over="ignore"):  # a count that no run reaches
                return (jnp if is_traced(values) else np).asarray(values, dtype)

        statics = (getattr(agent, name) for name in fixed_and_traced(type(agent))[0])
        names = type(agent).__name__, cell.resolved.digest, *filter(_is_plain, statics)
        numbers = list(map(floats, jax.tree.leaves((agent, cell.mdp.gamma))))
        return cls(
            floats(cell.epsilons[0] if has_one_epsilon else cell.epsilons),
            checksum(cell.mdp.allowed),
            checksum((np.uint32(zlib.crc32(repr(names).encode())), numbers)),
            floats(cell.stack.reward_maps[0]),
        )


def _is_plain(value: Any) -> bool:
    return isinstance(value, int | float | str)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Carry:
    progress: Progress
    keys: Any  # of its random streams
    terms: Terms
    record: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    custom: tuple[CustomRecord, ...] = dataclasses.field(default=(), metadata={"static": True})

    def __reduce__(self) -> tuple[Any, ...]:
        return Carry, (self.progress, self.keys, self.terms, self.record)  # a lambda has no pickle

    def differences(self, terms: Terms, steps: int) -> list[Any]:
        """Whether each of `CONFLICTS` and `CAUTIONS` applies to a call, if that is traced.

        The others raise `InputError` or warn at once, and are then false.
        """
        if np.shape(terms.epsilon) != np.shape(self.terms.epsilon):
            raise InputError(CONFLICTS[0])
        old, step = self.terms, self.progress.run.step
        most = MAX_STEPS_32_BIT if step.dtype.itemsize == 4 else MOST_EXACT_STEPS
        flags = [
            _differ(old.epsilon, terms.epsilon, tolerance=1e-6),
            _differ(old.allowed, terms.allowed),
            (step if is_traced(step) else np.asarray(step)) > most - steps,
            _differ(old.agent, terms.agent),
            _differ(old.reward_map, terms.reward_map, tolerance=1e-6),
        ]
        for flag, message in zip(flags, (*CONFLICTS, *CAUTIONS), strict=True):
            if not is_traced(flag) and flag:
                if message in CONFLICTS:
                    raise InputError(message)
                notify(message)
        return [flag if is_traced(flag) else np.False_ for flag in flags]


def _differ(old: Any, new: Any, tolerance: float = 0) -> Any:
    """The `tolerance` is relative, for a value that may have passed through float32."""
    xp = jnp if is_traced((old, new)) else np
    old, new = xp.asarray(old), xp.asarray(new)
    return ~(xp.isclose(old, new, tolerance, 0) if tolerance else old == new).all()


def checksum(tree: Any) -> Any:
    """Two uint32 that identify the bits of a pytree's arrays. It uses NumPy if none is traced."""
    leaves = jax.tree.leaves(tree)
    return _traced_checksum(leaves) if is_traced(leaves) else _checksum(leaves, np)


def _checksum(leaves: list[Any], xp: Any = jnp) -> Any:
    flat = (xp.ravel(xp.asarray(leaf)) for leaf in leaves)
    words = xp.concatenate([(x if x.itemsize > 2 else x.astype("f")).view("uint32") for x in flat])
    places = xp.arange(1, len(words) + 1, dtype="uint32")
    mixed = words + places * np.array([[0x9E3779B9], [0x7F4A7C15]], "uint32")
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):  # MurmurHash3's finaliser
        mixed = (mixed ^ (mixed >> shift)) * np.uint32(factor)
    return mixed.sum(axis=1, dtype="uint32")


_traced_checksum = jax.jit(_checksum)
