"""Checkpoints of earlier format versions, as today's runs. Stored names begin with "lane"."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.agents import Agent, UCBMultiStage
from ucbms_jax.agents._shared.stages import Clock
from ucbms_jax.engines.leap.skips.idle_stages import BLIND, LAPSED, SEEN
from ucbms_jax.results.records import Arrays


def upgraded(saved: Arrays, fresh: Arrays, agent: Agent[Any]) -> Arrays:
    """The saved arrays, under the names of `fresh` and in their order."""
    if "lane.extra.last_trigger" in saved:
        saved = saved | _leap_state_of_version_2(saved, fresh)
        if isinstance(agent, UCBMultiStage):
            saved |= _unmerged(saved["lane.state.clocks"])
    name = "lane.tally.off_policy_steps"
    if name in fresh and name not in saved:  # never counted, and a negative count reads as unknown
        saved = saved | {name: np.full_like(fresh[name], np.iinfo(fresh[name].dtype).min)}
    return {name: _array_of_version_1(name, saved, like) for name, like in fresh.items()}


def _array_of_version_1(name: str, saved: Arrays, like: NDArray[Any]) -> NDArray[Any]:
    """Nothing waited, and float64 sums had one part. Later ones may lack a carry or a watch."""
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
    """Up to version 2, `leap` merged type-I stages on the clock itself.

    The column that is now `earlier` held how many, negated after a lapse.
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
