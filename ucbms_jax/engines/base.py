"""The `Engine` class, and the outer loops that engines share."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.agents.base import Agent, Info
from ucbms_jax.arrays.control_flow import for_each
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS
from ucbms_jax.arrays.indexing import get_member, put_member
from ucbms_jax.engines.run import Environment, Run, Setup
from ucbms_jax.errors import Notice
from ucbms_jax.request import Request

STEPS_PER_ROUND = 64  # the most, for `walk`
Verdict = tuple[bool, str]
Advance = Callable[[Environment, Setup, Run, Array, Array], Run]


class Engine:
    """Give `advance`, override what differs from these defaults, and list it in `ENGINES`."""

    name = ""
    agents: type = Agent  # the class of those that it can run
    same_runs: tuple[str, ...] = ()  # engines, with this one, that resume each other's runs exactly
    on_devices = False  # whether it uses accelerators
    takes_every_step = True  # if not, a run depends on its snapshots, and costs log(steps)
    precisions: tuple[int, ...] = (32, 64)
    most_steps = MOST_EXACT_STEPS
    most_runs = 512  # in a block on one core
    counters: tuple[str, ...] = ()  # the fields of `Run.extra` that a result reports
    logs = False  # whether it advances one run at a time, and takes and returns `(runs, log)`
    logging: "Engine | None" = None  # its variant that does
    has_lanes = False  # whether `lanes` can stand in for it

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

    def seconds_on_device(self, request: Request, runs: int) -> float:
        """A rough time for so many runs together on one accelerator, if it is `on_devices`."""
        return self.seconds(request)

    def total_seconds(self, request: Request) -> float:
        """`seconds`, with scoring and snapshots."""
        states, steps = request.mdp.num_states, request.steps
        horizon = paper_horizon(request.mdp.gamma, request.agent.epsilon)
        triggers = min(steps / horizon, 4 * states * horizon * math.log(steps + 1))
        each = states * (1e-8 if self.logs else 4e-10 * states) if request.score else 0
        return float(self.seconds(request) + triggers * each)

    def remedy(self, request: Request) -> str | None:
        """How a run that would take too long could be faster with this engine."""
        return None

    def warnings(self, request: Request) -> Iterator[Notice]:
        yield from ()


def repeat_until(one_round: Callable[[Run], Run], runs: Run, stops: Array, rounds: Array) -> Run:
    def goes_on(carry: tuple[Run, Array]) -> Array:
        runs, rounds_left = carry
        has_room = runs.log is None or runs.log.has_room
        return jnp.any(runs.step < stops) & (rounds_left > 0) & has_room

    def go_on(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        runs, rounds_left = carry
        return one_round(runs), rounds_left - 1

    return lax.while_loop(goes_on, go_on, (runs, rounds))[0]


def in_turn(
    advance: Advance, env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array
) -> Run:
    """Apply `advance` in turn to each element of the leading axis that has steps left to take."""

    def advance_alone(setup: Setup, run: Run, stop: Array, _: None) -> tuple[Run, None]:
        return advance(env, setup, run, stop, rounds), None

    return in_turn_sharing(None, advance_alone, setups, runs, stops)[0]


def in_turn_sharing(
    memory: Any, advance: Callable[..., tuple[Run, Any]], setups: Setup, runs: Run, stops: Array
) -> tuple[Run, Any]:
    """`in_turn` for an `advance(setup, run, stop, memory)` that passes on its scratch memory."""
    behind = (runs.step < stops).reshape(len(stops), -1).any(axis=1)

    def advance_member(index: Array, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        runs, memory = carry
        setup, run, stop = get_member((setups, runs, stops), index)
        run, memory = advance(setup, run, stop, memory)
        return put_member(runs, run, index), memory

    return for_each(behind, advance_member, (runs, memory))
