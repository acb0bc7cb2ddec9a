"""The `leap` engine, which samples the transition counts between triggers. See docs/leap.md."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from ucbms_jax._util.numerals import as_duration, numeral
from ucbms_jax.agents import Info, StagedAgent
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.modes import is_traced
from ucbms_jax.engines.base import Engine, Verdict
from ucbms_jax.engines.counting import staged
from ucbms_jax.engines.leap import cost, skips
from ucbms_jax.engines.leap.cost import MAX_STATES
from ucbms_jax.engines.leap.engine import LeapState, OutcomeLists, advance
from ucbms_jax.engines.run import Run, Setup
from ucbms_jax.errors import Notice
from ucbms_jax.request import Request

__all__ = ["MAX_STATES", "advance"]
_LEAST_STEPS = 10**8  # a shorter run would not recoup the compilation time
_WALKING_SECONDS_A_STEP = 1e-8
_SNAPSHOT_SECONDS = 0.05


class Leap(Engine):
    name = "leap"
    agents = StagedAgent
    takes_every_step = False
    precisions = (64,)
    most_steps = 10**36
    counters = "discarded_leaps", "lapsed_skips", "leaps", "leapt_steps"
    advance = staticmethod(advance)

    def tables(self, request: Request, mdps: Any) -> OutcomeLists:
        return OutcomeLists.of(mdps, request.agent, request.stack.has_random_rewards)

    def start(self, states: int, actions: int) -> LeapState:
        zero, never_yet = jnp.zeros((), int), jnp.zeros(())
        return LeapState(
            draws=zero,
            rates=jnp.full(states, 1 / states, float),
            pace=never_yet,
            quiet=never_yet,
            price=zero,
            sight=jnp.zeros((states, actions), jnp.int8),
            leaps=zero,
            leapt_steps=zero_counts(),
            discarded_leaps=zero,
            lapsed_skips=zero,
        )

    def unreported(self, setup: Setup, run: Run) -> Info:
        return staged(setup).skipped_info(run.state)

    def why_not(self, request: Request) -> str | None:
        agent, name = request.agent, type(request.agent).__name__
        if not isinstance(agent, StagedAgent):
            variant = f" ({agent._staged_variant} has one)" if agent._staged_variant else ""
            return (
                f"cannot run {name}: its values can change on every step, so there is no stretch "
                f"between count-based triggers to leap over{variant}"
            )
        if request.stack.is_traced or is_traced(agent):
            return "cannot be traced"
        if request.is_wide and not agent.wide_counts:
            return (
                f"cannot count that far for {name}, whose integers would overflow: make its counts "
                "with agents.count_type(), and set wide_counts = True"
            )
        if request.mdp.num_states > MAX_STATES:
            return f"is limited to {numeral(MAX_STATES)} states"
        if cost.detours_of(request) > cost.MOST_DETOURS:
            return (
                f"is limited to {numeral(cost.MOST_DETOURS)} draws per leap, and the transitions "
                f"of {request.mdp.name} are too dense for that"
            )
        return None

    def for_auto(self, request: Request, platform: str, bits: int, devices: int) -> Verdict:
        if request.steps > _LEAST_STEPS and bits == 64 and devices == 1:
            if why := self.why_not(request):
                return False, f"leap {why}"
            # Lost skips do not matter here: where triggers are dense, `leap` takes single steps.
            if cost.run_seconds(request) < request.steps * _WALKING_SECONDS_A_STEP:
                return True, "triggers are far apart"
        return False, "leap would not be faster" if bits == 64 else "leap needs 64 bits"

    def seconds(self, request: Request) -> float:
        return cost.run_seconds(request, skips=not skips.how_lost(request))

    def total_seconds(self, request: Request) -> float:
        return _SNAPSHOT_SECONDS + self.seconds(request)

    def remedy(self, request: Request) -> str:
        return skips.how_lost(request) or "use a smaller or sparser MDP, or a smaller gamma"

    def warnings(self, request: Request) -> Iterator[Notice]:
        agent, mdp, steps = request.agent, request.mdp, request.steps
        name = type(agent).__name__
        if not request.until and (step := skips.inherited_rule(agent).slows_at(agent, mdp, steps)):
            yield Notice(
                f"{name} can become very slow after about {numeral(step, 1)} steps at gamma = "
                f"{numeral(mdp.gamma)}: its type-I stages may then be too close to lowering Q to "
                'be skipped; until="settled" usually stops it sooner'
            )
        if lost := skips.how_lost(request):
            slow, fast = (as_duration(cost.run_seconds(request, kept)) for kept in (False, True))
            yield Notice(
                f"leap cannot skip the idle triggers of {name}, so a run of {numeral(steps, 3)} "
                f"steps may take about {slow} instead of {fast}: {lost}",
                subject=("skips", name),
            )
