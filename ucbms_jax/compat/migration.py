"""Migration of checkpoints, cell settings and sweep keys from older formats."""

import re
from collections.abc import Collection, Mapping
from functools import partial
from operator import is_not
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr
from numpy.typing import NDArray

from ucbms_jax import agents, mdps
from ucbms_jax._util.spelling import Call
from ucbms_jax.agents import Agent, UCBMultiStage
from ucbms_jax.agents._shared.stages import Clock
from ucbms_jax.arrays.counts import NEVER_64_BIT
from ucbms_jax.engines.leap.skips.idle_stages import BLIND, LAPSED, SEEN
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.request import Request
from ucbms_jax.results.naming import agent_family, agent_label
from ucbms_jax.results.records import Arrays

_LEGACY_DEFAULTS: dict[type, dict[str, Any]] = {agents.QLearning: {"ties": "first"}}
"""Parameters that the first release lacked, with the values that reproduce its behaviour."""
_RECORDS = """pseudo_regret optimism counts visits policy q_history gap_regret suboptimality
    average_regret""".split()  # noqa: SIM905


def by_stored_name(tree: Any, prefix: str = "lane") -> Arrays:
    """A run's arrays, by the pytree paths of 0.1.0, which number an agent's or MDP's fields."""
    found = {}
    for path, node in jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Agent | MDP)):
        name = re.sub(r"^lane.tally.totals\['(.+?)'\]", r"lane.tally.\1", prefix + keystr(path))
        if not isinstance(node, Agent | MDP):
            found[name] = node
            continue
        for index, field in enumerate(jax.tree.leaves(node, partial(is_not, node))):
            found |= by_stored_name(field, f"{name}[<flat index {index}>]")
    return found


def upgraded(saved: Arrays, fresh: Arrays, agent: Agent[Any]) -> Arrays:
    """Convert a checkpoint's arrays to the current format, with the names and order of `fresh`."""
    if "lane.extra.last_trigger" in saved:
        saved = saved | _leap_state_of_version_2(saved, fresh)
        if isinstance(agent, UCBMultiStage):
            saved |= _unmerged(saved["lane.state.clocks"])
    name = "lane.tally.off_policy_steps"
    if name in fresh and name not in saved:  # not recorded; a negative count means unknown
        saved = saved | {name: np.full_like(fresh[name], np.iinfo(fresh[name].dtype).min)}
    return {name: _array_of_version_1(name, saved, like) for name, like in fresh.items()}


def _array_of_version_1(name: str, saved: Arrays, like: NDArray[Any]) -> NDArray[Any]:
    """One array of a checkpoint, with zeros for the parts that older formats lack.

    Version 1 has no `waiting` arrays, and its float64 sums have one component instead of two. Later
    versions may lack `carry` or `fault` arrays.
    """
    starts_at_zero = name.startswith(("lane.waiting", "lane.fault")) or name.endswith(".carry")
    if starts_at_zero and name not in saved:
        return np.zeros_like(like)
    array = saved[name]
    if (array.shape[-1], like.shape[-1]) == (1, 2):
        return np.concatenate([array, np.zeros_like(array)], axis=-1)
    return array


def _leap_state_of_version_2(saved: Arrays, fresh: Arrays) -> Arrays:
    quiet = (saved["lane.step"] - saved["lane.extra.last_trigger"]).astype(float)
    lacking = {name: fresh[name] for name in ("lane.extra.price", "lane.extra.sight")}
    return lacking | {"lane.extra.quiet": quiet}


def _unmerged(clocks: NDArray[Any]) -> Arrays:
    """Convert the stage clocks of format versions 1 and 2, which include merged type-I stages.

    In those versions the `earlier` column holds the number of merged stages, negated after a lapsed
    skip.
    """
    clock: Any = Clock(*np.moveaxis(clocks, -1, 0))
    merged = clock.earlier
    after_first = np.maximum(np.abs(merged) - 1, 0)
    clock = clock._replace(
        one_end=clock.one_end - after_first * clock.one_length,
        one_repeats=clock.one_repeats + after_first,
        earlier=np.zeros_like(merged),
    )
    sight = np.select([merged > 0, merged < 0], [BLIND, LAPSED], SEEN).astype(np.int8)
    return {"lane.state.clocks": np.stack(clock, axis=-1), "lane.extra.sight": sight}


def with_family_and_origin(cell: Mapping[str, Any]) -> Mapping[str, Any]:
    """Add `agent_family` and `mdp_origin` to a stored cell, if it lacks them."""
    return {
        **cell,
        "agent_family": cell.get("agent_family") or _inferred_family(cell),
        "mdp_origin": cell.get("mdp_origin") or _inferred_origin(cell),
    }


def _inferred_origin(cell: Mapping[str, Any]) -> str:
    call = Call.parse(cell["mdp"])
    if call.parameters and call.name in mdps.CATALOGUE:
        return str(call.without("gamma"))
    return f"{cell['mdp']}#{cell['mdp_sha256'][:8]}"


def _inferred_family(cell: Mapping[str, Any]) -> str:
    """Infer `agent_family` for a stored cell that holds only its resolved constants."""
    constants, kind = cell["constants"], agents.CATALOGUE.get(cell["agent"])
    if kind is None:
        return agent_label(cell["agent"], {k: v for k, v in constants.items() if k != "epsilon"})
    constants = _LEGACY_DEFAULTS.get(kind, {}) | constants
    task = Task(cell["gamma"], np.ones((cell["states"], cell["actions"]), bool))
    given = {k: v for k, v in constants.items() if getattr(kind, k, None) is not None}
    # Each constant's default is derived from those declared before it.
    for name, value in constants.items():
        if name not in given and name in kind().parameters():
            derived = getattr(kind(**given).resolve(task), name)
            if value == NEVER_64_BIT:  # older files cap derived counts at this value
                derived = min(derived, value)
            if abs(derived - value) > 1e-9 * abs(value):
                given[name] = value
    return agent_family(kind, given)


def in_keys(agent: Agent[Any], constants: Mapping[str, Any]) -> dict[str, Any]:
    """The constants that enter a sweep's key.

    Newer parameters are omitted where they do not change the runs, so that stored keys stay valid.
    """
    fixed = _LEGACY_DEFAULTS.get(type(agent), {})
    omitted = {name for name, value in fixed.items() if constants[name] == value}
    if isinstance(agent, agents.DelayedQ | agents.MoRMax):
        omitted.add("from_source")  # it acts only through the other constants
    return {name: value for name, value in constants.items() if name not in omitted}


def former_engine(request: Request) -> str:
    """The engine that the first release chose for "auto", on one device and in 64 bits."""
    states = request.mdp.num_states
    is_long = states <= 200 and request.steps > max(10**8, 1000 * states**3)
    return "leap" if is_long and isinstance(request.agent, agents.StagedAgent) else "walk"


def records_in_keys(record: Collection[str]) -> list[str]:
    """The records in their order in a sweep's key: those of 0.2.0 first, and then by name."""
    return [name for name in _RECORDS if name in record] + sorted(set(record) - set(_RECORDS))
