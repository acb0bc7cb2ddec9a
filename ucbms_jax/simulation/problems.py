"""The MDPs of a request, stacked by shape, so that each quantity is computed for all at once."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.numerals import numeral
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import is_traced, numerics
from ucbms_jax.bellman import Solution, evaluate, solve, solve_average
from ucbms_jax.bellman.average import Advantages, advantages
from ucbms_jax.bellman.diagnostics import real_gaps, why_too_coarse
from ucbms_jax.engines.average_regret import RegretTerms
from ucbms_jax.engines.leap.cost import typical_detours
from ucbms_jax.engines.scoring import TrueModel, resolution
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP, graph
from ucbms_jax.mdp.model import fingerprints
from ucbms_jax.results.naming import mdp_origin
from ucbms_jax.simulation import preparation


class Problems:
    """A stack of MDPs of one shape, solved only on demand. A `row` is an index into it.

    For `rollout` it may be one traced MDP, which cannot be solved here.
    """

    def __init__(self, given: Sequence[MDP]) -> None:
        self.given, self.sizes = given, given[0].successors.shape  # S, A and K
        self.is_traced = len(given) == 1 and is_traced(given[0])
        if self.is_traced:
            stack = jax.tree.map(lambda table: numerics(table).asarray(table)[None], given[0])
        else:
            flaws = preparation.flaws(stack := MDP.stack(given))
            for row in np.flatnonzero(flaws)[:1]:
                raise InputError(f"{given[row].name}: {preparation.FLAWS[flaws[row]]}")
        self.stack, *maps = preparation.normalised(stack)
        offsets, scales = (part if is_traced(part) else part.tolist() for part in maps)
        self.reward_maps: list[tuple[float, float]] = [*zip(offsets, scales, strict=True)]
        self.pairs = self.stack.allowed.sum(axis=(1, 2))
        self._known: dict[Any, Any] = {}

    @cached_property
    def solution(self) -> Solution:
        return solve(self.stack)

    @cached_property
    def action_gaps(self) -> Any:
        return preparation.action_gaps(self.stack.allowed, *self.solution[:2])

    @cached_property
    def reachable(self) -> NDArray[np.bool_]:
        return graph.from_the_start(self.stack)

    @cached_property
    def average(self) -> Advantages:
        """In the MDPs' own units."""
        return advantages(MDP.stack(self.given))

    def regret_terms(self, bits: int) -> RegretTerms:
        if (key := ("regret terms", bits)) not in self._known:
            scales = [scale for _, scale in self.reward_maps]
            self._known[key] = RegretTerms.of(MDP.stack(self.given), self.average, scales, bits)
        terms: RegretTerms = self._known[key]
        return terms

    def gap_regret_rate(self, row: int) -> float:
        """The most `gap_regret` per step, in the long run, of any policy with the optimal gain."""
        mdp, gaps = rows_of(self.stack, row), self.action_gaps[row]
        gaps = np.where(gaps > resolution(mdp.gamma, 64), gaps, 0)[..., None] + 0 * mdp.rewards
        keeping_gain = dataclasses.replace(mdp, rewards=gaps, allowed=self.average.is_optimal[row])
        return float(solve_average(keeping_gain).gain[self.reachable[row]].max())

    def check_one_gain(self, row: int) -> None:
        mdp, states = self.given[row], np.flatnonzero(self.reachable[row])
        gain, ties = self.average.solution.gain[row, states], self.average.gain_ties[row, states]
        if (gain - ties).max() > (gain + ties).min():
            low, high = (
                f"{numeral(gain[s], 12)} from state {mdp.labels.states[states[s]]!r}"
                for s in (gain.argmin(), gain.argmax())
            )
            remedy = "make terminal states restart, or " if mdp.absorbing.any() else ""
            raise InputError(
                f"average_regret needs one optimal gain, and on {mdp.name} it depends on the "
                f"state: {low}, and {high}; {remedy}record gap_regret, its discounted analogue"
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
            hint = "; call it, or give it to sweep" if callable(mdp) else ""
            raise InputError(f"expected an MDP, got {type(mdp).__name__}{hint}")
        alike[mdp.successors.shape][id(mdp)] = mdp
    places: dict[int, tuple[Problems, int]] = {}
    for members in alike.values():
        problems = Problems(list(members.values()))
        places |= {identity: (problems, row) for row, identity in enumerate(members)}
    return [places[id(mdp)] for mdp in mdps]
