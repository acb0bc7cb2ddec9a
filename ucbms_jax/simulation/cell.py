"""One agent on one MDP, checked and made ready to run."""

import copy
import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.code_digest import CustomCode, is_built_in, present_code
from ucbms_jax._util.hardware import default_platform, host_device, on_host
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import Agent, StagedAgent, UCBMultiStage
from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.agents.base import TRAITS
from ucbms_jax.agents.traits import Traits, custom_code_of, traits_of
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS, NEVER_64_BIT
from ucbms_jax.bellman import Solution, solve
from ucbms_jax.bellman.diagnostics import why_too_coarse
from ucbms_jax.engines import leap, programs
from ucbms_jax.engines.leap import skips
from ucbms_jax.engines.leap.cost import MOST_DETOURS, typical_detours
from ucbms_jax.engines.scoring import resolution
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP
from ucbms_jax.results import naming
from ucbms_jax.simulation import shapes
from ucbms_jax.simulation.cost import (
    CORE_SECONDS_A_STEP,
    MOST_SECONDS_A_RUN,
    as_duration,
    leaping_seconds,
    stepping_seconds,
)
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT, Options

# In a shorter run, leaps could not win back the time that they take to compile.
_LEAP_BEYOND = 10**8


class Shape(NamedTuple):
    """Cells of one shape share one compiled program."""

    agent: Any  # its `programs.signature`
    sizes: tuple[int, ...]  # S, A and K
    engine: str


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """Making one only checks it. Whatever needs compiling is worked out on first use."""

    given_agent: Agent[Any]
    given_mdp: MDP
    options: Options

    def __post_init__(self) -> None:
        agent, mdp, options = self.given_agent, self.given_mdp, self.options
        require_agent(agent)
        if not isinstance(mdp, MDP) or mdp.is_stack:
            raise InputError(f"expected an MDP, got {type(mdp).__name__}")
        top = 1 / (1 - mdp.gamma)
        for epsilon in (agent.epsilon, *self.epsilons):
            if epsilon > top * (1 + 1e-9):
                raise InputError(
                    f"epsilon must be at most 1/(1-gamma) = {numeral(top)}, got {epsilon}"
                )
        if options.may_widen:
            wide = self._would_leap() or options.steps > MAX_STEPS_32_BIT or self._too_fine(32)
            options = dataclasses.replace(options, precision=64 if wide else 32, may_widen=False)
            object.__setattr__(self, "options", options)
        if reason := self._too_fine(options.precision):
            raise InputError(reason)
        options.check_states(mdp.num_states)
        self._check_length()
        if options.engine == "leap" and (no_leap := self._why_not_leap()):
            raise InputError(f"the leap engine {no_leap}; use walk or batch")
        if self.engine != "batch" and host_device().platform != "cpu":
            raise InputError(
                f"the {self.engine} engine runs on the CPU, and JAX has started without it; add "
                "it, as in JAX_PLATFORMS=cuda,cpu"
            )

    def _too_fine(self, bits: int) -> str | None:
        gamma, least = self.given_mdp.gamma, min(self.epsilons)
        finest, remedy = 1e-10 / (1 - gamma), ""
        if bits == 32:
            # An update must be able to move a value of size Vmax by a good part of ε(1-γ).
            finest, remedy = 16 * 2.0**-23 / (1 - gamma) ** 2, ", or precision=64"
            least = min(least, self.given_agent.epsilon)
        if least >= finest:
            return None
        return (
            f"{bits}-bit arithmetic cannot resolve epsilon = {numeral(least)} at gamma = "
            f"{numeral(gamma)}; it needs at least {numeral(finest, 2)}{remedy}"
        )

    def _check_length(self) -> None:
        """Refuse a run that cannot be counted or would never end."""
        steps = self.options.steps
        no_leap = self._why_not_leap() if self.engine == "leap" or steps > _LEAP_BEYOND else None
        leaps = self.engine == "leap" and not no_leap
        remedy = "use the leap engine, on one device and in 64 bits"
        if self.options.is_wide and not leaps:
            remedy = f"the leap engine {no_leap}" if no_leap else remedy
            raise InputError(f"only leaps can pass {numeral(MOST_EXACT_STEPS, 1)} steps; {remedy}")
        seconds = (
            self.leaping_seconds if leaps else stepping_seconds(self.agent, self.given_mdp, steps)
        )
        if seconds <= MOST_SECONDS_A_RUN or self.options.until:  # then `steps` is only a ceiling
            return
        if leaps:
            remedy = "use a smaller or sparser MDP, or a smaller gamma"
            remedy = skips.how_lost(self.agent_arrays) if self.lost_skips else remedy
        elif no_leap:
            hour = steps * 3600 / seconds
            remedy = (
                f"the leap engine {no_leap}; use fewer steps (about {numeral(hour, 1)} an hour)"
            )
        kind = "steps, even by leaps," if leaps else "single steps"
        raise InputError(
            f"one run of {numeral(steps, 3)} {kind} would take about {as_duration(seconds)}, past "
            f"the limit of {as_duration(MOST_SECONDS_A_RUN)}; {remedy}"
        )

    def _would_leap(self) -> bool:
        steps = self.options.steps
        if steps <= _LEAP_BEYOND or self._why_not_leap():
            return False
        # Lost skips do not count: where triggers are dense, `leap` walks.
        seconds = leaping_seconds(self.agent, self.given_mdp, steps, self._detours)
        return seconds < steps * CORE_SECONDS_A_STEP

    def _why_not_leap(self) -> str | None:
        agent, name = self.given_agent, type(self.given_agent).__name__
        if not isinstance(agent, StagedAgent):
            variant = f" ({agent._staged_variant} has one)" if agent._staged_variant else ""
            return (
                f"cannot run {name}: its values can change on every step, so there is no stretch "
                f"between count-based triggers to leap over{variant}"
            )
        if self.options.is_wide and not agent.wide_counts:
            return (
                f"cannot count that far for {name}, whose integers would overflow: make its counts "
                "with agents.count_type(), and set wide_counts = True"
            )
        if self.given_mdp.num_states > leap.MAX_STATES:
            return f"is limited to {numeral(leap.MAX_STATES)} states"
        if self._detours > MOST_DETOURS:
            return (
                f"is limited to {numeral(MOST_DETOURS)} draws a leap, and the transitions of "
                f"{self.given_mdp.name} are too dense for that"
            )
        return None

    @cached_property
    def _detours(self) -> int:
        return typical_detours(self.given_mdp)

    @property
    def leaping_seconds(self) -> float:
        return self.leaping_seconds_if(skips=not self.lost_skips)

    def leaping_seconds_if(self, skips: bool) -> float:
        return leaping_seconds(self.agent, self.given_mdp, self.options.steps, self._detours, skips)

    @property
    def lost_skips(self) -> bool:
        """Whether it is a variant for which `leap` must handle triggers that its parent skips."""
        return self.is_custom and skips.are_lost(self.agent_arrays)

    @property
    def epsilons(self) -> tuple[float, ...]:
        return self.options.epsilons or (self.given_agent.epsilon,)

    @property
    def margin(self) -> float:
        """Losses this close count as equal."""
        return float(resolution(self.given_mdp.gamma, self.options.precision))

    @property
    def thresholds(self) -> NDArray[np.float64]:
        """[E], the largest loss that is no mistake."""
        return np.array(self.epsilons) + self.margin

    @cached_property
    def engine(self) -> str:
        return self.engine_on(default_platform())

    def engine_on(self, platform: str) -> str:
        """For this cell alone. `placement.engine_for` can move many runs of it to a GPU."""
        options = self.options
        if options.engine != "auto":
            return options.engine
        if (options.devices or 1) > 1:
            return "batch"
        if options.precision == 64 and self._would_leap():
            return "leap"
        no_cpu = platform == "gpu" and host_device().platform != "cpu"
        on_device = no_cpu or (platform == "tpu" and options.precision == 32)
        return "batch" if on_device else "walk"

    @cached_property
    def mdp(self) -> MDP:
        """The MDP on the paper's scale."""
        return self.given_mdp.normalised()

    @cached_property
    def agent(self) -> Agent[Any]:
        """The agent with every constant resolved, in float64."""
        offset, scale = self.given_mdp.reward_map
        zero_value = abs(offset) / scale / (1 - self.given_mdp.gamma)
        with self.on_host():
            return self.given_agent.on_scale(zero_value).resolve(self.mdp.task)

    @cached_property
    def code(self) -> CustomCode | None:
        return custom_code_of(self.given_agent)

    @property
    def digest(self) -> str | None:
        return self.code and self.code.digest

    @property
    def is_custom(self) -> bool:
        return not is_built_in(type(self.given_agent))

    @contextmanager
    def on_host(self) -> Iterator[None]:
        """For calls to the agent outside a run."""
        with on_host(), present_code(self.digest):
            yield

    @property
    def traits(self) -> Traits:
        return traits_of(self.agent_arrays)

    @cached_property
    def _as_declared(self) -> Agent[Any]:
        """`agent` with NumPy leaves, whose types do not depend on how large a count is."""
        agent = copy.copy(self.agent)
        vars(agent)[TRAITS] = traits_of(agent)._replace(code=self.digest)
        for field in dataclasses.fields(agent):
            value = getattr(agent, field.name)
            if type(value) is int and not field.metadata.get("static"):
                vars(agent)[field.name] = (
                    float(value) if self.options.is_wide else min(value, NEVER_64_BIT)
                )
        arrays: Agent[Any] = jax.tree.map(np.asarray, agent)
        return arrays

    @cached_property
    def pitfalls(self) -> list[str]:
        """Warnings about a custom agent's code. For a certain fault, it raises `ContractError`."""
        if not (self.code and self.is_custom):
            return []
        signature, pairs = programs.signature(self._as_declared), self.given_mdp.allowed.shape
        return shapes.warnings(signature, pairs, self.options.precision, self.code.generators)

    @cached_property
    def agent_arrays(self) -> Agent[Any]:
        """The agent as the engines take it, with the traits that hold for it."""
        agent = self._as_declared
        if self.is_custom:
            _ = self.pitfalls  # the rest assumes that the state keeps its form
            found = shapes.traits(
                programs.signature(agent), self.given_mdp.allowed.shape, self.options.precision
            )
            agent = copy.copy(agent)
            vars(agent)[TRAITS] = found
        return agent

    @cached_property
    def _claims_guarantee(self) -> bool:
        with self.on_host():
            return bool(self.agent.keeps_guarantee(self.mdp.task))

    @cached_property
    def outside_analysis(self) -> str | None:
        """Why constants that are safe in the agent's own setting give no guarantee on this MDP."""
        return self.agent.outside_analysis(self.mdp) if self._claims_guarantee else None

    @property
    def keeps_guarantee(self) -> bool:
        return self._claims_guarantee and not self.outside_analysis

    @cached_property
    def solution(self) -> Solution:
        if self.options.score or {"optimism", "gap_regret"} & set(self.options.record):
            return solve(self.mdp)
        shape = self.mdp.allowed.shape  # never read, and a large MDP takes long to solve
        return Solution(np.zeros(shape[0]), np.zeros(shape), None)

    @cached_property
    def action_gaps(self) -> Any:
        """[S, A], V* - Q*; 0 for unavailable actions."""
        gaps = self.solution.values[:, None] - self.solution.q_values
        return np.where(self.mdp.allowed, np.maximum(gaps, 0), 0)

    @cached_property
    def coarseness(self) -> dict[float, str]:
        """The scored accuracies that would let a failed run look perfect, each with its notice."""
        if not self.options.score:
            return {}
        # In the user's units: a huge penalty leaves the other gaps to rounding once it is mapped.
        mdp = self.given_mdp
        best = self.solution if mdp.reward_map == (0, 1) else solve(mdp)
        return {e: why for e in self.epsilons if (why := why_too_coarse(mdp, e, best, self.margin))}

    @cached_property
    def clips(self) -> list[float]:
        """ε/(8H) for each ε, with the agent's own H if it is one of the paper's."""
        if "pseudo_regret" not in self.options.record:
            return [0.0] * len(self.epsilons)
        own = self.agent.horizon if isinstance(self.agent, UCBMultiStage) else None
        horizons = (own or int(paper_horizon(self.mdp.gamma, e)) for e in self.epsilons)
        return [e / (8 * horizon) for e, horizon in zip(self.epsilons, horizons, strict=True)]

    @cached_property
    def shape(self) -> Shape:
        agent = programs.signature(self.agent_arrays)
        return Shape(agent, self.given_mdp.successors.shape, self.engine)

    def state_bytes(self) -> int:
        """The size of the agent's state, found without compiling."""
        return shapes.state_bytes(self.shape.agent, self.shape.sizes)

    @cached_property
    def counts_first(self) -> bool:
        """Whether `walk`, `batch` and `trace` only count this cell's steps between triggers."""
        return shapes.counts_first(self.shape.agent, self.shape.sizes)

    def run_bytes(self) -> int:
        """The memory of one run in progress."""
        states, actions, outcomes = self.given_mdp.successors.shape
        row_of_inverse = states if self.options.score else 0
        per_state = row_of_inverse + actions + outcomes + 6
        return self.state_bytes() + 8 * states * per_state

    def describe(self) -> dict[str, Any]:
        """Everything that decides a seed's run, but for its length, as JSON values."""
        mdp, (offset, scale) = self.given_mdp, self.given_mdp.reward_map
        return {
            "agent": type(self.agent).__name__,
            "constants": self._constants_of(self.agent),
            "mdp": mdp.source or mdp.name,
            "mdp_sha256": mdp.fingerprint(),
            "gamma": float(mdp.gamma),
            "states": mdp.num_states,
            "actions": mdp.num_actions,
            "reward_offset": offset,
            "reward_scale": scale,
            "scored_epsilon": list(self.epsilons),
            "engine": self.engine,
            "precision": self.options.precision,
        } | ({"agent_code": self.digest} if self.is_custom else {})

    def _constants_of(self, agent: Agent[Any]) -> dict[str, Any]:
        with present_code(self.digest):  # a schedule is described by its values
            return {name: _plain(value) for name, value in agent.parameters().items()}

    @property
    def agent_family(self) -> str:
        return naming.agent_family(type(self.given_agent), self._constants_of(self.given_agent))

    def record(self) -> dict[str, Any]:
        """`describe`, and what analysis needs to know of the cell besides."""
        return self.describe() | {
            "agent_family": self.agent_family,
            "mdp_origin": naming.mdp_origin(self.given_mdp),
            "guarantee": self.keeps_guarantee,
            "coarse_epsilon": min(self.coarseness, default=None),
        }


def require_agent(agent: Any) -> None:
    if not isinstance(agent, Agent):
        raise InputError(f"expected an agent such as UCBMultiStage(), got {agent!r}")


def by_shape(cells: Sequence[Cell]) -> dict[Shape, list[int]]:
    """The indices of the cells of each shape."""
    indices = defaultdict(list)
    for index, cell in enumerate(cells):
        indices[cell.shape].append(index)
    return indices


def _plain(value: Any) -> Any:
    if hasattr(value, "describe"):
        return value.describe()
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, bool | int | float | str | None):
        return value
    return re.sub(r" at 0x\w+", "", repr(value))  # `Cell.code` tells such values apart
