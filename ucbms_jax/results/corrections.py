"""Stored runs that an earlier release may have computed wrongly, and how to recognise them."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ucbms_jax import agents
from ucbms_jax.bellman import solve_average
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP
from ucbms_jax.measures.average_regret import has_huge_bias
from ucbms_jax.results.annotations import VERSION


class Evidence(NamedTuple):
    """What is stored of some runs of one cell."""

    cell: Mapping[str, Any]
    arrays: Mapping[str, Any]  # by their names in a result, with a row for each run
    mdp: Callable[[], MDP | None]  # a sweep's folder has it, and a netCDF file does not

    def is_by(self, *kinds: Any) -> bool:
        """Whether the agent is of one of these classes, or is a custom one with its parameters."""
        if "agent_code" not in self.cell:
            return self.cell["agent"] in [kind.__name__ for kind in kinds]
        given = {*self.cell["constants"], "ties", "from_source"}  # 0.1.0 may lack those two
        return any(kind().parameters().keys() <= given for kind in kinds)


def _visits_under_wrong_states(runs: Evidence) -> Any:
    state_bits = (runs.cell["states"] - 1).bit_length()
    has_local_stages = (
        agents.UCBMultiStage,
        agents.UCBMultiStageAdvantage,
        agents.BatchedUCBQLearning,
    )
    if state_bits <= 13 or runs.cell["precision"] == 32 or not runs.is_by(*has_local_stages):
        return False
    outcomes = mdp.successors.shape[-1] if (mdp := runs.mdp()) else 64
    return outcomes <= 64 and 2 * state_bits + (outcomes - 1).bit_length() > 32


def _rounded_average_regret(runs: Evidence) -> Any:
    if "average_regret" not in runs.arrays:
        return False
    if runs.cell["precision"] == 32 or runs.cell["reward_scale"] > 1e6:
        return True
    with suppress(InputError):
        if mdp := runs.mdp():
            return has_huge_bias(mdp, solve_average(mdp).bias / runs.cell["reward_scale"], 64)
    return False


def _mixed_batches(runs: Evidence) -> Any:
    return runs.is_by(agents.MoRMax) and runs.arrays.get("lapsed_skips", 0) > 0


def _drifting_sums(runs: Evidence) -> Any:
    rate = runs.cell["constants"].get("learning_rate")
    is_small = not isinstance(rate, int | float) or rate < 1 / 16  # a schedule may become so
    return runs.cell["precision"] == 32 and (
        runs.is_by(agents.PSRL) or (is_small and runs.is_by(agents.QLearning))
    )


def _nan_in_q(runs: Evidence) -> Any:
    is_checked = "agent_code" in runs.cell and "q_values" in runs.arrays
    return is_checked and np.isnan(runs.arrays["q_values"]).any(axis=(-2, -1))


# For each release, a test of each run and its fault. An unknown MDP is assumed to be affected.
_FAULTS: dict[str, dict[Callable[[Evidence], Any], str]] = {
    "0.1.0": {
        _mixed_batches: "mixed skipped samples into MoRmax's model after a lapsed skip",
        _drifting_sums: "lost small updates of PSRL and Q-learning in 32 bits",
        _nan_in_q: "went on with a custom agent whose Q was NaN",
    },
    "0.2.0": {
        _visits_under_wrong_states: "counted visits under the wrong states on some large MDPs",
        _rounded_average_regret: "lost digits of average_regret in 32 bits or with huge values",
    },
}


def suspect_runs(releases: Collection[str], runs: Evidence) -> tuple[Any, str | None]:
    """Which runs may be wrong, if one of the `releases` made them, and why."""
    suspect, reasons = np.False_, []
    for release in _FAULTS.keys() & releases:
        for affects, fault in _FAULTS[release].items():
            if np.any(affected := affects(runs)):
                suspect = suspect | affected
                reasons.append(f"release {release} {fault}")
    return suspect, " and ".join(sorted(reasons)) or None


def releases_in(attributes: Mapping[str, Any]) -> Collection[str]:
    """The releases that a file may be from. Older joins of different ones dropped the version."""
    return str(attributes[VERSION]).split(", ") if VERSION in attributes else _FAULTS.keys()
