"""The choice of engine and precision for a cell. An infeasible run raises `InputError`."""

from typing import Any, NamedTuple

from ucbms_jax._util.hardware import host_device
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import StagedAgent
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS
from ucbms_jax.arrays.modes import is_traced
from ucbms_jax.engines import leap
from ucbms_jax.engines.leap import skips
from ucbms_jax.engines.leap.cost import MOST_DETOURS
from ucbms_jax.errors import InputError
from ucbms_jax.simulation import cost
from ucbms_jax.simulation.constants import Resolved
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT, Options, check_epsilons, finest_epsilon
from ucbms_jax.simulation.problems import Problems

# In a shorter run, `leap` would not recoup its compilation time.
_LEAP_BEYOND = 10**8


class Choice(NamedTuple):
    engine: str
    precision: int
    reason: str


def choose(
    resolved: Resolved, problems: Problems, row: int, options: Options, platform: str
) -> Choice:
    """Choose the engine and precision for one cell, and give the reason.

    For many runs, `placement.engine_for` may later time an accelerator against the CPU.
    """
    agent, mdp, steps = resolved.agent, problems.given[row], options.steps
    no_leap = None
    if options.engine == "leap" or steps > _LEAP_BEYOND:
        no_leap = _why_not_leap(agent, problems, row, options)
    leap_is_faster = steps > _LEAP_BEYOND and not no_leap
    if leap_is_faster:  # assume skips, even if lost: where triggers are dense, `leap` takes steps
        seconds = cost.leaping_seconds(agent, mdp, steps, problems.detours(row))
        leap_is_faster = seconds < steps * cost.CORE_SECONDS_A_STEP

    precision, own = options.precision, resolved.given.epsilon
    epsilons = options.epsilons or (own,)
    if options.may_widen:
        fits = steps <= MAX_STEPS_32_BIT and min(own, *epsilons) >= finest_epsilon(mdp.gamma, 32)
        precision = 32 if fits and not leap_is_faster else 64
    check_epsilons(own, epsilons, mdp.gamma, precision, options.for_64_bits)

    if options.engine != "auto":
        engine, reason = options.engine, "it was asked for"
    elif (options.devices or 1) > 1:
        engine, reason = "batch", "several devices were asked for"
    elif precision == 64 and leap_is_faster:
        engine, reason = "leap", "triggers are far apart"
    elif platform == "tpu" and precision == 32:
        engine, reason = "batch", "the TPU can hold the run in 32 bits"
    elif platform == "gpu" and host_device().platform != "cpu":
        engine, reason = "batch", "JAX has no CPU"
    else:
        engine, reason = "walk", f"leap {no_leap}" if no_leap else "leap would not be faster"

    _check_length(resolved, problems, row, options, engine == "leap" and not no_leap, no_leap)
    if engine == "leap" and no_leap:
        raise InputError(f"the leap engine {no_leap}; use walk or batch")
    if engine != "batch" and platform != "cpu" and host_device().platform != "cpu":
        raise InputError(
            f"the {engine} engine runs on the CPU, and JAX has started without it; add it, as in "
            "JAX_PLATFORMS=cuda,cpu"
        )
    return Choice(engine, precision, reason)


def lost_skips(resolved: Resolved, options: Options) -> str | None:
    """Why `leap` cannot skip a custom agent's idle triggers as it does its parent's, or `None`."""
    if not resolved.is_custom:
        return None
    agent = resolved.form(64, options.is_wide).agent
    return skips.how_lost(agent) if skips.are_lost(agent) else None


def _why_not_leap(agent: Any, problems: Problems, row: int, options: Options) -> str | None:
    name = type(agent).__name__
    if not isinstance(agent, StagedAgent):
        variant = f" ({agent._staged_variant} has one)" if agent._staged_variant else ""
        return (
            f"cannot run {name}: its values can change on every step, so there is no stretch "
            f"between count-based triggers to leap over{variant}"
        )
    if problems.is_traced or is_traced(agent):
        return "cannot be traced"
    if options.is_wide and not agent.wide_counts:
        return (
            f"cannot count that far for {name}, whose integers would overflow: make its counts "
            "with agents.count_type(), and set wide_counts = True"
        )
    if problems.sizes[0] > leap.MAX_STATES:
        return f"is limited to {numeral(leap.MAX_STATES)} states"
    if problems.detours(row) > MOST_DETOURS:
        return (
            f"is limited to {numeral(MOST_DETOURS)} draws per leap, and the transitions of "
            f"{problems.given[row].name} are too dense for that"
        )
    return None


def _check_length(
    resolved: Resolved,
    problems: Problems,
    row: int,
    options: Options,
    leaps: bool,
    no_leap: str | None,
) -> None:
    """Raise `InputError` if a run would overflow its counters or take too long."""
    agent, mdp, steps = resolved.agent, problems.given[row], options.steps
    remedy = "use the leap engine of simulate or sweep, on one device and in 64 bits"
    if options.is_wide and not leaps:
        remedy = f"the leap engine {no_leap}" if no_leap else remedy
        raise InputError(
            f"only the leap engine can exceed {numeral(MOST_EXACT_STEPS, 1)} steps; {remedy}"
        )
    if options.until:  # `steps` is then only an upper limit
        return
    if leaps:
        lost = lost_skips(resolved, options)
        seconds = cost.leaping_seconds(agent, mdp, steps, problems.detours(row), not lost)
        remedy = lost or "use a smaller or sparser MDP, or a smaller gamma"
    else:
        seconds = cost.stepping_seconds(agent, mdp, steps)
    if seconds <= cost.MOST_SECONDS_A_RUN:
        return
    if no_leap:
        remedy = f"the leap engine {no_leap}; use fewer steps"
        if not resolved.is_custom:
            remedy += f" (about {numeral(steps * 3600 / seconds, 1)} an hour, without scoring)"
    kind = "steps, even with leap," if leaps else "single steps"
    raise InputError(
        f"one run of {numeral(steps, 3)} {kind} would take {cost.roughly(seconds, [agent])}, past "
        f"the limit of {cost.as_duration(cost.MOST_SECONDS_A_RUN)}; {remedy}"
    )
