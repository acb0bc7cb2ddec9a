"""The run-time checks of `rollout`, for numbers that are traced and so cannot be checked before.

Compiled code cannot raise an error. So it marks the invalid runs, and calls the host to warn of the
causes in the words of `simulate`'s errors. Only the host can run a parameter's own `check`, and a
program from `jax.export` has no host. Arrays have one row per run.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import Agent
from ucbms_jax.agents.custom.contract import NONE, Fault
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import is_traced
from ucbms_jax.bellman.stack import FLAWS, flaws
from ucbms_jax.errors import notify, refusal
from ucbms_jax.mdp import MDP
from ucbms_jax.request import check_epsilons, coarsest_epsilon, finest_epsilon
from ucbms_jax.simulation.continuation import CAUTIONS, CONFLICTS

FOR_64_BITS = "jax_enable_x64"
Mask = NDArray[np.bool_]


class Given(NamedTuple):
    """The settings of runs, before they were resolved."""

    own: Any  # the agent's ε
    scored: Any  # [runs, E]
    parameters: dict[str, Any]  # those that are traced, and so have not passed their checks
    reward_map: Any  # the offset and the scale, if they are traced

    @classmethod
    def of(cls, agent: Agent[Any], scored: Any, reward_map: tuple[Any, Any]) -> "Given":
        checked = {name: getattr(agent, name) for name in _checks(agent) if name != "epsilon"}
        traced = {name: value for name, value in checked.items() if is_traced(value)}
        return cls(agent.epsilon, scored, traced, reward_map if is_traced(reward_map) else None)


def with_valid_settings(
    agent: Agent[Any], given: Given, stack: MDP, rows: Array, has_host: bool
) -> Any:
    """Whether `simulate` would accept each run. `rows` gives its MDP in the stack."""
    gamma, flaw = rows_of((stack.gamma, flaws(stack)), rows)
    own, scored, bits = given.own, given.scored, 8 * gamma.dtype.itemsize
    finest, coarsest = finest_epsilon(gamma, bits), coarsest_epsilon(gamma, bits)
    in_range = (scored.min(axis=1) >= finest) & (own >= finest if bits == 32 else own > 0)
    in_range &= (scored.max(axis=1) <= coarsest) & (own <= coarsest)
    if not has_host:
        return in_range & (flaw == 0)
    return _mask_from_host(partial(_reviewed, agent), in_range, given, gamma, flaw)


def without_faults(
    agent: Agent[Any], stack: MDP, fault: Fault, valid: Array, has_host: bool
) -> Any:
    """The `valid` runs in which a custom agent kept the contract."""
    labels, remaining = stack.labels, valid & (fault.kind == NONE)

    def review(valid: Mask, fault: Fault) -> Mask:
        error = partial(Fault.error, agent=agent, labels=labels, run="the MDP")
        return _excluding(valid, fault.kind != NONE, lambda run: error(rows_of(fault, run)))

    if not has_host:
        return remaining
    on_host = partial(_mask_from_host, review, valid, fault)
    return lax.cond((remaining != valid).any(), on_host, lambda: valid)


def without_conflicts(differences: Array, valid: Array, has_host: bool) -> Any:
    """The `valid` runs that can go on from their `start`. See `Carry.differences`."""

    def review(valid: Mask, differences: Any) -> Mask:
        for message, found in zip((*CONFLICTS, *CAUTIONS), differences.T, strict=True):
            if message in CONFLICTS:
                valid = _excluding(valid, found, lambda _: message)  # noqa: B023
            elif (valid & found).any():
                notify(message)
        return valid

    if not has_host:
        return valid & ~differences[:, : len(CONFLICTS)].any(axis=1)
    on_host = partial(_mask_from_host, review, valid, differences)
    return lax.cond(differences.any(), on_host, lambda: valid)


def _mask_from_host(function: Callable[..., Mask], mask: Array, *others: Any) -> Any:
    """Call `function(mask, *others)` with NumPy arrays, for another such mask."""
    leaves, layout = jax.tree.flatten((mask, *others))
    dtypes = [leaf.dtype for leaf in leaves]

    def call(*sent: Any) -> Mask:
        pairs = zip(map(np.ascontiguousarray, sent), dtypes, strict=True)
        arrays = [x.view(dtype)[..., 0] if dtype.itemsize == 8 else x for x, dtype in pairs]
        return function(*jax.tree.unflatten(layout, arrays))

    # The callback's thread may not have x64 on, and JAX would then round whatever is 64 bits wide.
    words = (lax.bitcast_convert_type(x, np.uint32) if x.dtype.itemsize == 8 else x for x in leaves)
    return jax.pure_callback(call, mask, *words)


def _reviewed(agent: Agent[Any], in_range: Mask, given: Given, gamma: Any, flaw: Any) -> Mask:
    def of_epsilons(run: int) -> str:
        settings = given.own[run].item(), given.scored[run].tolist(), gamma[run].item()
        why = refusal(check_epsilons, *settings, 8 * gamma.itemsize, FOR_64_BITS)
        return why or "epsilon is at the limit of what this precision can resolve"

    valid = _excluding(np.ones(len(gamma), bool), flaw > 0, lambda run: FLAWS[flaw[run]])
    valid = _excluding(valid, ~in_range, of_epsilons)
    for name, values in given.parameters.items():
        refusals = _for_each_run(partial(_refused_parameter, _checks(agent)[name], name), values)
        valid = _excluding(valid, refusals.astype(bool), refusals.__getitem__)
    if given.reward_map is not None:
        (offset, scale), epsilon = given.reward_map, given.scored[:, 0]
        for run in np.flatnonzero(valid & ((offset != 0) | (scale != 1)))[:1]:
            notify(
                "traced rewards were normalised to [0, 1]; epsilon, regret, reward and Q are on "
                f"that scale, so in one MDP epsilon = {numeral(epsilon[run])} is "
                f"{numeral(epsilon[run] * scale[run])} in its own units"
            )
    return valid


def _excluding(valid: Mask, failed: Any, why: Callable[[Any], Any]) -> Mask:
    """Exclude the `failed` runs, and warn of them with the cause that `why` gives for the first."""
    if (fresh := valid & failed).any():
        notify(
            f"rollout gives -1 mistakes and NaN totals for {numeral(int(fresh.sum()))} of "
            f"{numeral(len(valid))} runs: {why(fresh.argmax())}"
        )
    return np.asarray(valid & ~failed)


def _checks(agent: Agent[Any]) -> dict[str, Any]:
    fields = dataclasses.fields(agent)
    return {field.name: check for field in fields if (check := field.metadata.get("check"))}


def _for_each_run(function: Callable[[Any], Any], values: Any) -> NDArray[Any]:
    """Apply a function to each run's part of a pytree, once for each distinct part."""
    leaves, layout = jax.tree.flatten(values)
    columns = np.column_stack([leaf.reshape(len(leaf), -1) for leaf in leaves])
    _, firsts, places = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    distinct = (leaf[firsts].tolist() if leaf.ndim == 1 else leaf[firsts] for leaf in leaves)
    parts = (jax.tree.unflatten(layout, part) for part in zip(*distinct, strict=True))
    return np.array(list(map(function, parts)), object)[places.ravel()]


def _refused_parameter(check: Callable[[str, Any], Any], name: str, value: Any) -> str | None:
    why = refusal(check, name, value)
    if why and isinstance(value, float) and 0 < value < math.inf:
        whole = math.ceil(value)  # a traced count is rounded up
        if not refusal(check, name, whole) and type(check(name, whole)) is int:
            return None
    return why
