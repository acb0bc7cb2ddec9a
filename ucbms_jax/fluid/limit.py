"""The entry point `fluid_limit`, its input checks and its result."""

import dataclasses
import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ucbms_jax import families, mdps
from ucbms_jax._util.hardware import usable_cores
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.threads import check_not_forked, in_threads, progress_bar
from ucbms_jax.agents import Agent, UCBMultiStage, UCBMultiStageAdvantage
from ucbms_jax.agents._shared.stages import Constants, Schedule
from ucbms_jax.agents.advantage import bernstein_bonus
from ucbms_jax.agents.base import overridden
from ucbms_jax.agents.custom.traits import STAGED_RULE, built_in_parent
from ucbms_jax.arrays.modes import Mode
from ucbms_jax.catalogue import agent_at, mdp_family
from ucbms_jax.errors import InputError, check_choice, check_gamma, check_real
from ucbms_jax.families import Family
from ucbms_jax.fluid.flow import (
    COARSE_BLOCK,
    EVENTS_A_CALL,
    TYPE_ONE,
    TYPE_TWO,
    Flow,
    Setting,
    Update,
    advance,
)
from ucbms_jax.fluid.model import Centred, centred
from ucbms_jax.mdp import MDP, Task

LABEL = "a calculation without noise, not a simulation"
LEAST_EPSILON = 1e-80
_MOST_EVENTS = 2e9  # about ten minutes
_EPSILON = r"e$|eps|ε|acc|tol"  # how its name may begin
_RULE = ("init", "_constants", *STAGED_RULE, "update", "q_values", "policy", "act")
# The error may shrink as slowly as √(block size). It is then this multiple of the difference
# between the results for two block sizes, one twice the other.
_ERROR_PER_DIFFERENCE = 1 / (math.sqrt(2) - 1)


@dataclasses.dataclass(frozen=True, repr=False)
class FluidLimit:
    """The number of mistakes in the fluid limit: a calculation without noise, not a simulation.

    It says nothing about the variance between runs, or about how often optimism fails.

    Attributes:
        mistakes: The count in an infinite run. It is infinite if the policy still makes mistakes
            after its state-action pairs have reached N0 visits and stopped updating.
        error: An estimate of the discretisation error, in mistakes, from repeating the calculation
            with blocks of twice the size. It is at least one stage's worth, and excludes noise.
        decided_by: The largest term in the last update target of the suboptimal action that was in
            use for the most mistakes: "type-II bonus", or for a type-I stage "type-I bonus"
            (Algorithm 1), "reference variance", "advantage variance", "lower-order terms" or
            "reference bias". It is "nothing" if there are no mistakes, and "N0" if they never end.
        agent: The agent, with its constants resolved.
        gamma: The discount γ.
    """

    mistakes: float
    error: float
    decided_by: str
    agent: UCBMultiStage
    gamma: float

    @property
    def scaled(self) -> float:
        """ε²(1-γ)³·mistakes/ι, which is constant at the rate of the paper's Theorem 1."""
        assert self.agent.log_term
        rate = self.agent.log_term / (self.agent.epsilon**2 * (1 - self.gamma) ** 3)
        return float(self.mistakes / rate)

    def __repr__(self) -> str:
        error = f" (numerical error about {numeral(self.error, 1)})" if self.error else ""
        result = f"{numeral(self.mistakes, 3)} mistakes{error}, decided by {self.decided_by}"
        if self.mistakes == 0:
            result = "No mistakes"
        elif self.mistakes == math.inf:
            result = "Infinitely many mistakes: updates stop at N0 before the policy is ε-optimal"
        return f"{result}. This is the fluid limit: {LABEL}."


def fluid_limit(
    agent: Agent[Any] | Family,
    family: str | Family,
    gamma: float,
    *,
    epsilon: float | None = None,
    resolution: float = 1.0,
    progress: bool | None = None,
) -> FluidLimit:
    """Calculate an agent's mistakes without noise, for ε down to 1e-80. It is not a simulation.

    Visits accrue at the stationary rates of the greedy policy, and each sample is replaced by its
    mean and variance.

    Args:
        agent: `UCBMultiStage` or `UCBMultiStageAdvantage`, with a bonus no smaller than the
            paper's; or a function of `gamma` and `epsilon` that returns one.
        family: A function of `gamma` and `epsilon`, or its name, as in a sweep. It is called with
            exact fractions, and returns (P, R) as nested lists, or an MDP.
        gamma: The discount γ.
        epsilon: The ε of the agent, of scoring and of the MDP; by default the agent's.
        resolution: From 1 to 100. Stages are processed in blocks, which are smaller by this factor.
            A higher resolution lowers the error and takes longer.
        progress: Whether to show a progress bar; by default in a terminal or a notebook.

    Returns:
        A `FluidLimit`, with `mistakes`, `error` and `decided_by`.

    Raises:
        InputError: For any other agent or update rule, a reduced bonus, over 256 deterministic
            policies, or a policy with several recurrent classes.
    """
    check_not_forked()
    agent = checked_agent(agent_at(agent, gamma := check_gamma(gamma), epsilon))
    resolution = check_real("resolution", resolution, 1, 100, closed=True)
    model = centred(_family(family), gamma, agent.epsilon)
    task = Task(gamma, model.allowed)
    resolved = agent.resolve(task)
    _check_bonus(resolved)
    counts: Any = resolved.horizon, resolved.stage_repeats, resolved.max_visits
    with Mode().on_host():
        schedule = Schedule(*(jnp.asarray(float(count)) for count in counts))
        constants = agent._constants(task)._replace(schedule=schedule)
    if not model.mistake_rates.any():
        return FluidLimit(0.0, 0.0, "nothing", resolved, gamma)
    events = _events(model, constants, resolution)

    reference = float(getattr(resolved, "reference_visits", math.inf))
    run = partial(_run, isinstance(agent, UCBMultiStageAdvantage), model, constants, reference)
    fine, coarse = 1 / resolution, 2 / resolution
    with progress_bar(1.5 * events, progress, "fluid limit") as bar:
        flows = dict(in_threads(run, [fine, coarse], min(usable_cores(), 2), bar))
    flow, mistakes = flows[fine], float(flows[fine].total)
    if not 0 < mistakes < math.inf:
        return FluidLimit(mistakes, 0.0, "N0" if mistakes else "nothing", resolved, gamma)
    pair = np.unravel_index(np.argmax(flow.mistakes * (model.gaps > 0)), model.gaps.shape)
    updates = [Update(*packed[pair]) for packed in flow.updates]
    kind = TYPE_ONE if updates[TYPE_ONE].excess < updates[TYPE_TWO].excess else TYPE_TWO
    one_stage = float(updates[kind].stage / updates[kind].visits) * mistakes
    error = max(_ERROR_PER_DIFFERENCE * abs(float(flows[coarse].total) - mistakes), one_stage)
    term = "type-II bonus" if kind == TYPE_TWO else _largest_term(agent, constants, updates[kind])
    return FluidLimit(mistakes, error, term, resolved, gamma)


def checked_agent(agent: Any) -> UCBMultiStage:
    if not isinstance(agent, UCBMultiStage):
        given = f"the class {agent.__name__}" if isinstance(agent, type) else type(agent).__name__
        raise InputError(
            f"the fluid limit needs a UCBMultiStage or UCBMultiStageAdvantage agent, not {given}"
        )
    kind, parent = type(agent), built_in_parent(agent)
    if changed := overridden(agent, parent, *_RULE):
        raise InputError(
            f"the fluid limit follows {parent.__name__}'s rule, and {kind.__name__} overrides "
            f"{' and '.join(changed)}; change only the constants, or use simulate"
        )
    if agent.epsilon < LEAST_EPSILON:
        raise InputError(
            f"the fluid limit takes epsilon down to {LEAST_EPSILON}, got {numeral(agent.epsilon)}"
        )
    return agent


def _check_bonus(agent: UCBMultiStage) -> None:
    least = {"bonus_scale": 1, "log_term": math.log(2 / agent.failure_prob)}
    for name, value in least.items():
        if (given := getattr(agent, name)) < value * (1 - 1e-9):
            raise InputError(
                f"the fluid limit needs {name} of at least {numeral(value)}, got {numeral(given)}: "
                "with a reduced bonus, noise determines the count; use simulate"
            )


def _family(family: Any) -> Family:
    if isinstance(family, str):
        found = mdp_family(family)
        return found or mdps.CATALOGUE[check_choice("family", family, mdps.CATALOGUE)]
    if callable(family):
        return _by_name(family)
    hint = "; for this one, pass lambda gamma, epsilon: mdp" if isinstance(family, MDP) else ""
    raise InputError(
        f"family must be a name or a function of (gamma, epsilon), "
        f"got {type(family).__name__}{hint}"
    )


def _by_name(family: Family) -> Family:
    """Adapt a function that takes γ and ε by position, under other names, as `lambda g, e` does."""
    taken = list(families.parameters(family).values())
    names = [one.name for one in taken if one.kind not in (one.KEYWORD_ONLY, one.VAR_KEYWORD)]
    takes_two = len(names) > 1 or any(one.kind is one.VAR_POSITIONAL for one in taken)
    if not takes_two or {"gamma", "epsilon"} <= {one.name for one in taken}:
        return family
    if "gamma" in names[1:]:
        return family
    if len(names) > 1 and not re.match(_EPSILON, names[1]):
        first, second = (one.default is not families.REQUIRED for one in taken[:2])
        if second and (first or names[0] in ("gamma", "epsilon")):  # the second is an option
            return family

    def by_name(gamma: Any, epsilon: Any) -> Any:
        return family(gamma, epsilon)

    by_name.__name__ = families.named(family).name
    return by_name


def _events(model: Centred, constants: Constants, resolution: float) -> float:
    """Estimate the number of events. Raises `InputError` if it is over the limit."""
    per_e_fold = resolution / (COARSE_BLOCK * (1 - float(constants.gamma)))
    e_folds = math.log(float(constants.schedule.max_visits))
    careful = 10 * float(constants.schedule.horizon)
    if (events := model.allowed.sum() * (per_e_fold * e_folds + careful)) > _MOST_EVENTS:
        raise InputError(
            f"the fluid limit would take about {numeral(events, 2)} events, and its limit is "
            f"{numeral(_MOST_EVENTS)}; lower gamma, horizon or resolution"
        )
    return float(events)


def _run(
    is_advantage: bool,
    model: Centred,
    constants: Constants,
    reference_visits: float,
    block_scale: float,
    report: Callable[[float], None],
) -> Flow:
    with Mode().on_host():
        setting = Setting.of(model, constants, reference_visits, block_scale)
        flow = Flow.start(setting)
        while not flow.is_over:
            flow = advance(is_advantage, setting, flow)
            report(EVENTS_A_CALL)
        return jax.device_get(flow)


def _largest_term(agent: UCBMultiStage, constants: Constants, one: Update) -> str:
    """The name of the largest term in a type-I stage's excess."""
    if not isinstance(agent, UCBMultiStageAdvantage):
        return "type-I bonus"
    with Mode().on_host():
        bonus: Any = partial(bernstein_bonus, constants, one.stage, one.visits)
        least = float(bonus(0.0, 0.0))
        terms = {
            "reference variance": float(bonus(0.0, one.reference_variance)) - least,
            "advantage variance": float(bonus(one.advantage_variance, 0.0)) - least,
            "lower-order terms": least,
            "reference bias": one.bias,
        }
    return max(terms, key=terms.__getitem__)
