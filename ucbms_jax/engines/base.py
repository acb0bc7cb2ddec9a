"""The `Engine` class: a way of advancing runs, and what it says of itself."""

import math
from collections.abc import Iterator
from typing import Any

import jax

from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.agents.base import Agent, Info
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS
from ucbms_jax.engines.loops import Advance
from ucbms_jax.engines.run import Run, Setup
from ucbms_jax.errors import Notice
from ucbms_jax.request import Request

Verdict = tuple[bool, str]


class Engine:
    """Give `advance`, override what differs from these defaults, and list it in `ENGINES`."""

    name = ""
    agents: type = Agent  # the class of those that it can run
    same_runs: tuple[str, ...] = ()  # engines, with this one, that resume each other's runs exactly
    on_devices = False  # whether it uses accelerators, where runs without stages move in lockstep
    takes_every_step = True  # if not, a run depends on its snapshots, and costs log(steps)
    precisions: tuple[int, ...] = (32, 64)
    most_steps = MOST_EXACT_STEPS
    most_runs = 512  # in a block on one core
    counters: tuple[str, ...] = ()  # the fields of `Run.extra` that a result reports

    # It advances each run towards its step in `stops`. It returns early after about `rounds` rounds
    # of work, so that the caller can show progress and respond to Ctrl-C. That never changes a run.
    advance: Advance

    def on_cpu(self, is_native: bool) -> Advance:
        """The `advance` for a CPU: compiled into one native function, or dispatched op by op."""
        return self.advance

    def tables(self, request: Request, mdps: Any) -> Any:
        """`Environment.extra`, for some MDPs of the request's stack."""

    def start(self, states: int, actions: int) -> Any:
        """`Run.extra` at step 0."""

    def unreported(self, setup: Setup, run: Run) -> Info:
        """The counts of events that the run has passed, but not yet tallied."""
        return {}

    def why_not(self, request: Request) -> str | None:
        """Why it cannot run the request, in words that follow its name; or `None`."""
        name = type(request.agent).__name__
        return None if isinstance(request.agent, self.agents) else f"cannot run {name}"

    def for_auto(self, request: Request, platform: str, bits: int, devices: int) -> Verdict:
        """Whether "auto" should choose it, and why or why not."""
        return False, ""

    def seconds(self, request: Request) -> float:
        """A rough time for one run on one core, without scoring."""
        mdp = request.mdp
        try:
            plan_seconds = 1e-8 * mdp.num_states**2 * mdp.num_actions / (1 - mdp.gamma)
            plans = request.agent._frequent_plans(mdp.allowed.size, request.steps)
            return 2.5e-8 * request.steps + float(plan_seconds * plans)
        except jax.errors.JAXTypeError:  # it depends on a number that `rollout` has traced
            return 2.5e-8 * request.steps

    def total_seconds(self, request: Request) -> float:
        """`seconds`, with scoring and snapshots."""
        states, steps = request.mdp.num_states, request.steps
        horizon = paper_horizon(request.mdp.gamma, request.agent.epsilon)
        triggers = min(steps / horizon, 4 * states * horizon * math.log(steps + 1))
        return float(self.seconds(request) + (triggers * 4e-10 * states**2 if request.score else 0))

    def remedy(self, request: Request) -> str | None:
        """How a run that would take too long could be faster with this engine."""
        return None

    def warnings(self, request: Request) -> Iterator[Notice]:
        yield from ()
