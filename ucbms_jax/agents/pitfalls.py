"""Faults that show in a custom agent's traced code, and would otherwise spoil its runs in silence.

Nothing here compiles, so every run can afford it.
"""

import pickle
import random
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ucbms_jax.agents.base import Agent, Transition, first_state, takes_key
from ucbms_jax.arrays import jaxprs
from ucbms_jax.arrays.indexing import CAST_BY_PUT
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import Task
from ucbms_jax.own_code import present_code

_DRAWS = ("random_bits", "random_gamma")
_USE_A_KEY = "define init(self, task, key), and draw from that key with jax.random"
_watching = threading.RLock()


class ContractError(InputError, AssertionError):
    """An agent breaks the contract."""


def breach(agent: Agent[Any], promise: str) -> ContractError:
    return ContractError(f"{type(agent).__name__} breaks the contract: {promise}")


class _Program(NamedTuple):
    jaxpr: Any
    result: Any  # its shapes
    draws_on_host: bool


def pitfalls(agent: Agent[Any], task: Task, generators: Sequence[Any] = ()) -> list[str]:
    """Raise `ContractError` for what is certainly wrong, and return a warning for what may be.

    The agent and the task may hold shapes in place of arrays. `generators` are those of NumPy and
    Python that its code refers to.
    """
    name, index = type(agent).__name__, jnp.zeros((), jnp.int32)
    start = _traced(first_state, generators, agent, task, jax.random.key(0))
    transition = Transition(index, index, jnp.zeros((), float), index)
    step = _traced(_one_step, generators, agent, start.result, transition, jnp.zeros((), float))
    after, q = step.result[:2]
    if step.draws_on_host:
        raise breach(
            agent,
            "it is not pure, as it draws from np.random or random. Compiled code would draw that "
            f"number once, and use it on every step; {_USE_A_KEY}, or use the `noise` of act",
        )
    if change := _change_of_form(start.result, after):
        raise breach(agent, f"update must keep the state's shapes and dtypes{change}")

    found = list(_of_keys(agent, task, start, step))
    if start.draws_on_host:
        found.append(
            f"{name} draws from np.random or random in init, once for all its runs, so its seeds "
            f"do not fix them; {_USE_A_KEY}"
        )
    casts = jaxprs.truncations(step.jaxpr)
    remedy = "make the table of floats, as in jnp.full(shape, 10.0)"
    if casts and jnp.issubdtype(q.dtype, jnp.integer):
        raise breach(
            agent, f"its Q has the integer dtype {q.dtype}, which drops every fraction; {remedy}"
        )
    if any(CAST_BY_PUT in str(cast.source_info.name_stack) for cast in casts):
        found.append(
            f"{name} puts a float in a table of integers, which drops its fraction; {remedy}, or "
            "round the value first if that is meant"
        )
    return found


def _one_step(agent: Agent[Any], state: Any, transition: Transition, noise: Any) -> Any:
    after, _ = agent.update(state, transition)
    action = agent.act(state, transition.state, noise)
    return after, agent.q_values(state), agent.policy(state), action


def _traced(function: Callable[..., Any], generators: Sequence[Any], *arguments: Any) -> _Program:
    def attempt() -> _Program:
        # A new context, as a helper that JAX has traced before would not run again.
        with present_code(object()), _host_draws(generators) as draws:
            program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return _Program(program.jaxpr, result, any(draws))

    first = attempt()
    return attempt() if first.draws_on_host else first  # another thread may have drawn


@contextmanager
def _host_draws(generators: Sequence[Any]) -> Iterator[list[bool]]:
    """On leaving, the list says if NumPy's or Python's generators were used, or seeded afresh."""

    def states() -> bytes:
        return pickle.dumps((np.random.get_state(), random.getstate(), generators))

    def entropy(bits: int) -> int:
        draws.append(True)
        return secrets.randbits(bits)

    draws: list[bool] = []
    with _watching:
        before = states()
        # A generator made without a seed asks this for one.
        vars(np.random.bit_generator)["randbits"] = entropy
        try:
            yield draws
        finally:
            vars(np.random.bit_generator)["randbits"] = secrets.randbits
        draws.append(states() != before)


def _change_of_form(before: Any, after: Any) -> str | None:
    layouts: Any = jax.tree.structure(before), jax.tree.structure(after)
    if layouts[0] != layouts[1]:
        return ", but it returns another kind of state than init"
    for (path, old), new in zip(
        jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True
    ):
        # A weakly typed result, as of a Python number, takes the dtype that the state has.
        if old.shape != new.shape or (old.dtype != new.dtype and not new.weak_type):
            forms = (f"{leaf.dtype}{list(leaf.shape)}" for leaf in (old, new))
            return f", but state{jax.tree_util.keystr(path)} goes from {' to '.join(forms)}"
    return None


def _of_keys(agent: Agent[Any], task: Task, start: _Program, step: _Program) -> Iterator[str]:
    """Follow the run's key, and whatever changes between steps, to each `jax.random` draw."""
    name, size = type(agent).__name__, len(start.jaxpr.outvars)
    fixed = [False] * len(jax.tree.leaves(agent))

    def flow(state: list[bool], transition: bool = False, noise: bool = False) -> jaxprs.Flow:
        return jaxprs.flow_from(step.jaxpr, [*fixed, *state, *[transition] * 4, noise])

    def through_all_steps(state: list[bool], noise: bool) -> jaxprs.Flow:
        found = flow(state, noise=noise)
        spread = [was or now for was, now in zip(state, found.outputs, strict=False)]
        return found if spread == state else through_all_steps(spread, noise)

    def draws_without(found: jaxprs.Flow) -> bool:
        return any(equation.primitive.name in _DRAWS for equation in found.independent)

    seeded = jaxprs.flow_from(start.jaxpr, [*fixed, *[False] * len(task), True])
    before = step.jaxpr.invars[len(fixed) :]
    changing = [old is not new for old, new in zip(before[:size], step.jaxpr.outvars, strict=False)]
    if draws_without(seeded) or draws_without(through_all_steps(seeded.outputs, noise=True)):
        remedy = "define init(self, task, key) to get a key for each run"
        yield (
            f"{name} draws the same random numbers in every run, so intervals over seeds leave its "
            "own randomness out; "
            + ("draw them all from the key that init is given" if takes_key(agent) else remedy)
        )
    elif takes_key(agent) and not any(through_all_steps(seeded.outputs, False).outputs[size:]):
        yield (
            f"{name} takes a key in init, but neither its Q nor its actions depend on it; use the "
            "key, or remove that argument"
        )
    elif draws_without(flow(changing, transition=True, noise=True)):
        yield (
            f"{name} draws the same random numbers on every step, as its key never changes; split "
            "the key, and keep one part in the state"
        )
