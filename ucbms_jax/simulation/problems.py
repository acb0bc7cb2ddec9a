"""The MDPs of a request, stacked by shape, so that each quantity is computed for all at once."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.numerals import numeral
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.bellman import AverageSolution, Solution, evaluate, solve, solve_average
from ucbms_jax.bellman.average import TIE
from ucbms_jax.bellman.diagnostics import real_gaps, why_too_coarse
from ucbms_jax.engines.average_regret import RegretTerms
from ucbms_jax.engines.leap.cost import typical_detours
from ucbms_jax.engines.scoring import TrueModel
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.model import fingerprints
from ucbms_jax.results.naming import mdp_origin
from ucbms_jax.simulation import preparation


class Problems:
    """A stack of MDPs of one shape, solved only on demand. A `row` is an index into it."""

    def __init__(self, given: Sequence[MDP]) -> None:
        self.given, self.sizes = given, given[0].successors.shape  # S, A and K
        self.stack, offsets, scales = preparation.normalised(MDP.stack(given))
        self.reward_maps: list[tuple[float, float]] = [
            *zip(offsets.tolist(), scales.tolist(), strict=True)
        ]
        self.pairs = self.stack.allowed.sum(axis=(1, 2))
        self._known: dict[Any, Any] = {}

    @cached_property
    def solution(self) -> Solution:
        return solve(self.stack)

    @cached_property
    def action_gaps(self) -> Any:
        return preparation.action_gaps(self.stack.allowed, *self.solution[:2])

    @cached_property
    def average(self) -> AverageSolution:
        return solve_average(self.stack)

    @cached_property
    def regret_terms(self) -> RegretTerms:
        return RegretTerms.of(self.stack, *self.average)

    def check_one_gain(self, row: int) -> None:
        gain, mdp, (offset, scale) = self.average.gain[row], self.given[row], self.reward_maps[row]
        if np.ptp(gain) > TIE:
            low, high = (
                f"{numeral(offset + scale * gain[s], 12)} from state {mdp.labels.states[s]!r}"
                for s in (gain.argmin(), gain.argmax())
            )
            remedy = "make terminal states restart, or " if mdp.absorbing.any() else ""
            raise InputError(
                f"average_regret needs one optimal gain, and on {mdp.name} it depends on the "
                f"state: {low}, and {high}; {remedy}record gap_regret instead"
            )

    @cached_property
    def has_absorbing(self) -> NDArray[np.bool_]:
        return np.asarray(self.stack.absorbing.any(axis=1))

    @cached_property
    def has_random_rewards(self) -> bool:
        """Whether any state-action pair has two outcomes with the same next state."""
        repeats = np.diff(self.stack.successors) == 0
        return bool((repeats & (self.stack.probabilities[..., 1:] > 0)).any())

    @cached_property
    def identities(self) -> list[tuple[str, str]]:
        """Each MDP's fingerprint and `mdp_origin`."""
        digests = (fingerprints(mdp, mdp.gamma, 0) for mdp in self.given)
        return [(d[0], mdp_origin(mdp, d[1])) for mdp, d in zip(self.given, digests, strict=True)]

    @cached_property
    def _widest_gaps(self) -> list[float]:
        return list(real_gaps(self.stack, *self.solution[:2]).max(axis=(1, 2)).tolist())

    def detours(self, row: int) -> int:
        """The MDP's `typical_detours`, cached by which transitions are possible."""
        mdp = self.given[row]
        key = (mdp.probabilities > 0).tobytes(), mdp.successors.tobytes(), mdp.allowed.tobytes()
        if key not in self._known:
            self._known[key] = typical_detours(mdp)
        return int(self._known[key])

    def why_too_coarse(self, row: int, epsilon: float, margin: float) -> str | None:
        is_normalised = self.reward_maps[row] != (0, 1)
        if not is_normalised and self._widest_gaps[row] > epsilon + margin:
            return None
        if (key := (row, epsilon, margin)) not in self._known:
            # Use the original units: normalising a huge penalty rounds the other gaps away.
            optimal = solve(self.given[row]) if is_normalised else rows_of(self.solution, row)
            self._known[key] = why_too_coarse(self.given[row], epsilon, optimal, margin)
        return self._known[key]

    def suboptimality(self, rows: NDArray[Any], policies: NDArray[Any]) -> NDArray[np.float64]:
        """[n], (V* - V^π)·start for n policies, each in the MDP of its row."""
        stack = self.stack
        tables: Any = stack.successors, stack.probabilities, None, self.action_gaps, None
        chains = preparation.regret_chain(TrueModel._make((*tables, stack.gamma)), rows, policies)
        return np.asarray((evaluate(chains, 0 * policies) * stack.start[rows]).sum(axis=1))


def problems_of(mdps: Sequence[MDP]) -> list[tuple[Problems, int]]:
    """Each MDP's stack and its row in it. An object that is listed twice gets one row."""
    alike: dict[Any, dict[int, MDP]] = defaultdict(dict)
    for mdp in mdps:
        if not isinstance(mdp, MDP) or mdp.is_stack:
            raise InputError(f"expected an MDP, got {type(mdp).__name__}")
        alike[mdp.successors.shape][id(mdp)] = mdp
    places: dict[int, tuple[Problems, int]] = {}
    for members in alike.values():
        problems = Problems(list(members.values()))
        places |= {identity: (problems, row) for row, identity in enumerate(members)}
    return [places[id(mdp)] for mdp in mdps]
