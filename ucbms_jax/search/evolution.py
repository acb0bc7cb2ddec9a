"""`worst_case`: evolve a population of MDPs towards more mistakes."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax._util.threads import one_bar_for_all
from ucbms_jax.agents import Agent, StagedAgent
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS
from ucbms_jax.bellman import solve
from ucbms_jax.catalogue import agent_at
from ucbms_jax.engines.leap import skips
from ucbms_jax.errors import InputError, check_count, check_gamma
from ucbms_jax.families import Family
from ucbms_jax.mdp import MDP
from ucbms_jax.results.reading import final
from ucbms_jax.simulation import simulate
from ucbms_jax.simulation.cell import make_cell, make_cells, require_agent
from ucbms_jax.simulation.options import GRID, MAX_STEPS, Options
from ucbms_jax.simulation.scheduler import run_cells

_LEAST_EXCESS = 1e-3  # the worst policy's suboptimality is at least ε·(1 + this)
# This fraction at each end of a coordinate's range maps to the endpoint, so a search can hit it.
_PLATEAU = 0.1
MOST_STATES = MOST_ACTIONS = 16  # a candidate is dense, and has S²A numbers to search
_STEPS_WITHOUT_LEAPS = 10**6
_GENERATION, _PARENTS = 32, 8
# The last 1 in 16 generations rerun the best candidates, since a single run can be lucky.
_VALIDATION_PERIOD = 16
_MUTATION_RATE = 0.35


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The search space: MDPs of one size, γ and ε, which start in state 0 and share array shapes.

    Each is a point of the unit cube. Log scales reach the smallest transition probabilities and
    action gaps that can matter.

    A point fixes the transitions, each state's optimal action and its reward, and the relative
    action gaps of the other actions. The gaps are then scaled together, so that the worst policy
    has a chosen suboptimality in the start state, between just over ε and Vmax. The other rewards
    follow from the gaps. The last coordinate can move all optimal actions' rewards to just under 1.
    An optimistic agent then lowers their Q slowly, and so first tries another action late.
    """

    states: int
    actions: int
    gamma: float
    epsilon: float

    def __post_init__(self) -> None:
        if self.epsilon * (1 - self.gamma) >= 1:
            raise InputError(
                f"suboptimality is at most 1/(1-gamma) = {numeral(1 / (1 - self.gamma))}, so no "
                f"policy makes a mistake at epsilon = {numeral(self.epsilon)}"
            )

    @property
    def dimensions(self) -> int:
        return sum(self._lengths)

    @property
    def _lengths(self) -> tuple[int, ...]:
        pairs = self.states * self.actions
        return pairs * self.states, pairs, self.states, self.states, 1, 1

    def mdp_at(self, point: NDArray[Any]) -> MDP:
        return self.mdps_at(point[None])[0]

    def mdps_at(self, points: NDArray[Any]) -> list[MDP]:
        points = np.clip((points - _PLATEAU) / (1 - 2 * _PLATEAU), 0, 1)
        rarity, width, choice, best_rewards, excess, crowding = np.split(
            points, np.cumsum(self._lengths)[:-1], axis=1
        )
        pairs, gap = (len(points), self.states, self.actions), 1 - self.gamma
        # A visit costs at most Vmax, so no smaller probability can cause a mistake alone.
        least = min(self.epsilon * gap**2, 0.1)
        kernels = least ** rarity.reshape(*pairs, self.states)
        kernels /= kernels.sum(axis=-1, keepdims=True)

        best = np.minimum(choice * self.actions, self.actions - 1).astype(int)[..., None]
        gaps = least ** width.reshape(pairs) * (np.arange(self.actions) != best)
        most_excess = 1 / (self.epsilon * gap)
        worst = self.epsilon * (1 + _LEAST_EXCESS * (most_excess / _LEAST_EXCESS) ** excess)
        gaps *= (worst / solve(self._stack(kernels, gaps)).values[:, :1])[..., None]

        best_rewards = 1 - (1 - best_rewards) * (least / 100) ** np.maximum(2 * crowding - 1, 0)
        chains = np.take_along_axis(kernels, best[..., None], axis=2)[:, :, 0]
        values = np.linalg.solve(np.eye(self.states) - self.gamma * chains, best_rewards[..., None])
        rewards = values - gaps - (self.gamma * kernels @ values[:, None])[..., 0]
        found = self._stack(kernels, np.clip(rewards, 0, 1)).unstack()
        return [dataclasses.replace(mdp, name="found") for mdp in found]

    def _stack(self, kernels: NDArray[Any], rewards: NDArray[Any]) -> MDP:
        """Build a stack of dense MDPs: every transition has a positive probability."""
        successors = np.broadcast_to(np.arange(self.states, dtype=np.int32), kernels.shape)
        starts, gammas = 1.0 * (successors[:, 0, 0] == 0), np.full(len(kernels), self.gamma)
        tables: Any = successors, kernels, rewards[..., None] + 0 * kernels, rewards >= 0, starts
        return MDP(*map(np.array, (*tables, gammas)))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """The hardest MDP that a search found. Its mistakes are only a lower bound on the worst case.

    Attributes:
        mdp: That MDP.
        runs: The agent's runs on `mdp`, with seeds that the search did not use.
        history: The number of mistakes in each run of the search, in order.
        leaders: The best candidates, as points of the unit cube, to warm-start another search.
    """

    mdp: MDP
    runs: xr.Dataset
    history: NDArray[np.float64]
    leaders: NDArray[np.float64]

    @property
    def mistakes(self) -> float:
        """The mean final number of mistakes in `runs`."""
        return float(final(self.runs).mean())

    def __repr__(self) -> str:
        seeds, unsettled = self.runs.sizes["seed"], int((~self.runs["settled"]).sum())
        caveat = f", {numeral(unsettled)} unsettled" if unsettled else ""
        return (
            f"{'≥' if unsettled else ''}{numeral(self.mistakes, 3)} mistakes (mean of "
            f"{counted(seeds, 'fresh seed')}{caveat}) on the hardest MDP found in "
            f"{counted(len(self.history), 'run')}. This is a lower bound on the worst case with "
            f"{counted(self.mdp.num_states, 'state')} and {self.mdp.num_actions} actions."
        )


def worst_case(
    agent: Agent[Any] | Family,
    gamma: float,
    states: int = 2,
    actions: int = 2,
    seed: int = 0,
    *,
    epsilon: float | None = None,
    budget: int = 1024,
    seeds: int = 16,
    steps: int | float | None = None,
    start_from: WorstCase | None = None,
    progress: bool | None = None,
) -> WorstCase:
    """Search the MDPs of one size for the one on which an agent makes most mistakes.

    This is an evolutionary search. Each candidate gets one run, until its count settles. The best
    are mutated to make the next generation, and the hardest MDP is then evaluated on fresh seeds.

    Args:
        agent: The agent, or a function of `gamma` and `epsilon` that returns one.
        gamma: The discount of every candidate.
        states: The number of states, from 1 to 16.
        actions: The number of actions, from 2 to 16.
        seed: The random seed of the search, which also determines the seeds of all its runs.
        epsilon: The agent's ε, against which mistakes are counted; by default its own.
        budget: The maximum number of runs in the search. They are made 32 at a time.
        seeds: The number of fresh seeds on which the hardest MDP is evaluated.
        steps: The maximum length of a run. By default it is as long as `leap` can efficiently
            simulate this agent, or else 10^6.
        start_from: An earlier result of this size, perhaps at another γ or ε, whose best MDPs
            replace some of the random starts.
        progress: Whether to show a progress bar; by default in a terminal or a notebook.

    Returns:
        The `mdp`, and its mean `mistakes` on the fresh seeds: a lower bound on the worst case.
    """
    agent = require_agent(agent_at(agent, gamma := check_gamma(gamma), epsilon))
    states = check_count("states", states, 1, MOST_STATES)
    actions = check_count("actions", actions, 2, MOST_ACTIONS)
    budget, seeds = check_count("budget", budget, 1, 10**6), check_count("seeds", seeds, 1, 10**6)
    space = Candidates(states, actions, gamma, agent.epsilon)
    if start_from is not None and start_from.mdp.allowed.shape != (states, actions):
        raise InputError(f"start_from has the size {start_from.mdp.allowed.shape}, not this one")
    generator = np.random.default_rng(check_count("seed", seed, 0))

    size = min(budget, _GENERATION)
    first = generator.random((size, space.dimensions))
    if start_from is not None:
        earlier = start_from.leaders[:size]  # older stored points lack the last coordinate
        first[: len(earlier)] = np.pad(earlier, [(0, 0), (0, space.dimensions - earlier.shape[1])])
    steps = _longest_run(agent, space.mdp_at(first[0])) if steps is None else steps
    steps = check_count("steps", steps, 1, MAX_STEPS)
    generations = budget // size
    # Each generation uses a new seed, and the final evaluation uses the seeds that follow.
    unused_seeds = itertools.count(int(generator.integers(2**31)))
    # Deciding whether a run has settled costs more than simulating a decade with `leap`.
    options = Options.checked(steps, until="settled", snapshots=_decades(steps))
    history: list[float] = []

    def mistakes_at(points: NDArray[Any]) -> NDArray[np.float64]:
        cells = make_cells([(agent, mdp, options) for mdp in space.mdps_at(points)])
        counts = np.zeros(len(cells))
        for indices, _, found in run_cells(cells, np.array([next(unused_seeds)]), False):
            counts[indices] = found.history["mistakes"][:, -1, 0]
        history.extend(counts)
        return counts

    with one_bar_for_all(generations * size + seeds, progress, "worst case"):
        leaders = _evolve(first, mistakes_at, generations, generator)
        mdp = space.mdp_at(leaders[0])
        fresh = list(itertools.islice(unused_seeds, seeds))
        runs = simulate(agent, mdp, steps, fresh, until="settled")
    runs.attrs["title"] = "The hardest MDP that a search found: a lower bound on the worst case"
    return WorstCase(mdp, runs, np.array(history), leaders[:_PARENTS])


def _evolve(
    points: NDArray[Any],
    mistakes_at: Callable[[NDArray[Any]], NDArray[Any]],
    generations: int,
    generator: np.random.Generator,
) -> NDArray[Any]:
    """Evolve the population. Returns as many points as were given, with the most mistakes first."""
    size, counts, validations = len(points), mistakes_at(points), generations // _VALIDATION_PERIOD
    for _ in range(generations - validations - 1):
        children = _mutated(_best(points, counts, _PARENTS), size, generator)
        points = np.concatenate([points, children])
        counts = np.concatenate([counts, mistakes_at(children)])
    leaders = _best(points, counts, size)
    if not validations:
        return leaders
    totals = np.sum([mistakes_at(leaders) for _ in range(validations)], axis=0)
    return _best(leaders, totals, size)


def _longest_run(agent: Agent[Any], mdp: MDP) -> int:
    if not isinstance(agent, StagedAgent):
        return _STEPS_WITHOUT_LEAPS
    most = MAX_STEPS if agent.wide_counts else MOST_EXACT_STEPS
    cell = make_cell(agent, mdp, Options.checked(most, until="settled"))
    rule, resolved = skips.inherited_rule(agent), cast(Any, cell.agent)
    if rule.is_essential and (skips.how_lost(cell) or not resolved.has_safe_constants(mdp.task)):
        return _STEPS_WITHOUT_LEAPS  # it never settles, and its stages cannot be skipped
    slow = rule.slows_at(resolved, mdp, most)
    return most if slow is None else max(step for step in GRID if step <= slow)


def _decades(steps: int) -> list[int]:
    return [steps // 10**power for power in range(len(str(steps)))]


def _best(points: NDArray[Any], counts: NDArray[Any], how_many: int) -> NDArray[Any]:
    return points[np.argsort(-counts, kind="stable")[:how_many]]


def _mutated(parents: NDArray[Any], size: int, generator: np.random.Generator) -> NDArray[Any]:
    """Mutate `parents`, which are sorted best first.

    The count rises and then drops abruptly where suboptimality falls below ε, so step sizes are
    log-uniform. On such cliffs SciPy's differential evolution finds fewer mistakes for the same
    budget.
    """
    chosen = parents[generator.integers(len(parents), size=(2, size)).min(axis=0)]
    reach = 10 ** generator.uniform(-2, 0, (size, 1))
    moved = generator.random(chosen.shape) < _MUTATION_RATE
    return np.asarray(np.clip(chosen + reach * moved * generator.normal(size=chosen.shape), 0, 1))
