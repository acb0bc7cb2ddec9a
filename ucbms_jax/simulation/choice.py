"""The choice of engine and precision for a request. An infeasible run raises `InputError`."""

from collections.abc import Iterable

from ucbms_jax._util.hardware import host_device
from ucbms_jax._util.numerals import DAY, as_duration, numeral
from ucbms_jax.engines import DEFAULT, ENGINES, Engine
from ucbms_jax.errors import InputError
from ucbms_jax.request import Request, check_epsilons, finest_epsilon
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT, Options

_MOST_SECONDS = 30 * DAY  # for one run


def choose(request: Request, options: Options, platform: str) -> tuple[Engine, int, str]:
    """The engine, the precision and the reason. `placement.engines_for` may then time others."""
    precision, gamma, epsilon = options.precision, request.mdp.gamma, request.resolved.given.epsilon
    scored = options.epsilons or (epsilon,)
    if options.may_widen:
        fits = options.steps <= MAX_STEPS_32_BIT
        fits &= min(epsilon, *scored) >= finest_epsilon(gamma, 32)
        precision = 32 if fits and 32 in _automatic(request, platform, 64, 1)[0].precisions else 64
    check_epsilons(epsilon, scored, gamma, precision, options.for_64_bits)

    if engine := ENGINES.get(options.engine):
        reason = "it was asked for"
    else:
        engine, reason = _automatic(request, platform, precision, options.devices or 1)
    why_not = engine.why_not(request)
    _check_length(request, DEFAULT if why_not else engine)
    if why_not:
        others = " or ".join(DEFAULT.same_runs)
        raise InputError(f"the {engine.name} engine {why_not}; use {others}")
    if not engine.on_devices and platform != "cpu" and host_device().platform != "cpu":
        raise InputError(
            f"the {engine.name} engine runs on the CPU, and JAX has started without it; add it, as "
            "in JAX_PLATFORMS=cuda,cpu"
        )
    return engine, precision, reason


def _automatic(request: Request, platform: str, bits: int, devices: int) -> tuple[Engine, str]:
    objections = []
    for engine in reversed(ENGINES.values()):
        is_best, reason = engine.for_auto(request, platform, bits, devices)
        if is_best:
            return engine, reason
        objections.append(reason)
    return DEFAULT, "; ".join(filter(None, objections))


def _check_length(request: Request, engine: Engine) -> None:
    """Raise `InputError` if a run would overflow its counters or take too long."""
    steps = request.steps
    seconds = 0 if request.until else engine.seconds(request)  # with `until`, `steps` is a limit
    if steps <= engine.most_steps and seconds <= _MOST_SECONDS:
        return
    longest = max(ENGINES.values(), key=lambda other: other.most_steps)
    remedy = f"use the {longest.name} engine of simulate or sweep, on one device and in 64 bits"
    if why_not := longest.why_not(request):
        remedy = f"the {longest.name} engine {why_not}"
    if steps > engine.most_steps:
        able = " or ".join(name for name, other in ENGINES.items() if steps <= other.most_steps)
        most = numeral(engine.most_steps, 1)
        raise InputError(f"only the {able} engine can exceed {most} steps; {remedy}")
    if why_not:
        remedy += "; use fewer steps"
        if not request.resolved.is_custom:
            remedy += f" (about {numeral(steps * 3600 / seconds, 1)} an hour, without scoring)"
    kind = "single steps" if engine.takes_every_step else f"steps, even with {engine.name},"
    raise InputError(
        f"one run of {numeral(steps, 3)} {kind} would take {roughly(seconds, [request])}, past "
        f"the limit of {as_duration(_MOST_SECONDS)}; {engine.remedy(request) or remedy}"
    )


def roughly(seconds: float, requests: Iterable[Request]) -> str:
    """An estimate in words. The formulas know nothing of a custom agent's speed, so it says so."""
    is_custom = any(request.resolved.is_custom for request in requests)
    return f"about {as_duration(seconds)}" + (" at a built-in agent's speed" if is_custom else "")
