"""The validated settings of a simulation, and the engine and precision that they lead to."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.code_digest import edit_warnings
from ucbms_jax._util.hardware import (
    default_platform,
    host_device,
    local_devices,
    pinned_device,
    require_memory,
)
from ucbms_jax._util.numerals import DAY, as_duration, numeral
from ucbms_jax.arrays.counts import needs_wide_counts
from ucbms_jax.arrays.random_keys import is_jax_key
from ucbms_jax.catalogue import import_custom
from ucbms_jax.engines import DEFAULT, ENGINES, Engine
from ucbms_jax.engines.log import working_bytes
from ucbms_jax.engines.scoring import MAX_SCORED_STATES
from ucbms_jax.errors import InputError, check_choice, check_count, check_real, notify
from ucbms_jax.families import named
from ucbms_jax.measures import MEASURES, record_names
from ucbms_jax.measures.custom import CustomRecord, Record
from ucbms_jax.request import Request, Scoring, check_epsilons, finest_epsilon

NOT_ON_A_TPU = "a TPU lacks float64 operations that a 64-bit run needs"
MAX_STEPS = 10**36
MAX_STEPS_32_BIT = 2 * 10**9  # below 2^31, so that no counter can wrap
# Ten round numbers per decade, independent of `steps`, so a longer run extends a shorter one.
_MANTISSAS = (100, 125, 160, 200, 250, 320, 400, 500, 630, 800)
GRID = sorted({m * 10**power // 100 for power in range(37) for m in _MANTISSAS})
_MOST_SECONDS = 30 * DAY  # for one run
_MOST_LOGGED_STATES = 10**6
_MOST_UNLOGGED_STATES = 512  # a dense inverse is about as fast. Sweep keys depend on this number.


@dataclasses.dataclass(frozen=True)
class Options:
    steps: int
    engine: str
    epsilons: tuple[float, ...] | None  # `None`: each agent's own
    record: tuple[str, ...]
    score: Scoring
    until: str | None
    precision: int
    devices: int | None
    snapshots: tuple[int, ...]  # the steps in the result
    stops: tuple[int, ...]  # the snapshots, plus the step that `settled` compares with
    may_widen: bool = False  # 32 bits is only the default, so a cell that needs 64 may use them
    for_64_bits: str = "precision=64"  # how the caller asks for them
    first_device: int = 0  # among the local ones
    custom: tuple[CustomRecord, ...] = ()
    needs_inverse: str = ""  # what, if anything, rules out scoring from a log

    @classmethod
    def checked(
        cls,
        steps: Any,
        engine: str = "auto",
        epsilon: Any = None,
        record: Record = (),
        score: Scoring = True,
        snapshots: int | Iterable[int] | None = None,
        until: str | None = None,
        precision: int | None = None,
        devices: int | None = None,
        folder: Path = Path(),
    ) -> "Options":
        """`folder` is where to look first for the module of a custom record."""
        steps = check_count("steps", steps, 1, MAX_STEPS)
        asked = ENGINES.get(check_choice("engine", engine, ["auto", *ENGINES]))
        names, custom = checked_records(record, folder)
        if until is not None:
            check_choice("until", until, ["settled"])
            if not score:
                raise InputError('until="settled" reads the mistakes, so it needs scoring')
        platform, may_widen = default_platform(), False
        if precision is None:
            precision = 32 if platform == "tpu" and (not asked or asked.on_devices) else 64
            may_widen = precision == 32 and not asked and devices in (None, 1)
        if precision not in (32, 64):
            raise InputError(f"precision must be 32 or 64, got {precision!r}")
        only_64 = [name for name, one in ENGINES.items() if 32 not in one.precisions]
        if precision == 32 and not may_widen and (steps > MAX_STEPS_32_BIT or engine in only_64):
            raise InputError(
                f"32-bit mode cannot use the {' or '.join(only_64)} engine or exceed "
                f"{numeral(MAX_STEPS_32_BIT, 1)} steps; use precision 64"
            )
        if devices is None and pinned_device() is not None:
            devices = 1  # the others may be someone else's
        if devices is not None:
            devices = check_count("devices", devices, 1, len(local_devices()))
            if devices > 1 and asked and not asked.on_devices:
                able = " or ".join(name for name, one in ENGINES.items() if one.on_devices)
                raise InputError(f"only the {able} engine uses several devices, not {engine}")
        epsilons = None
        if epsilon is not None:
            epsilons = tuple(check_real("epsilon", value) for value in as_list(epsilon))
            if len(set(epsilons)) != len(epsilons) or not epsilons:
                raise InputError(f"epsilon must list different values, got {epsilon}")
        shown = _snapshots(snapshots, steps)
        stops = shown if snapshots is None else _in_order([max(steps // 10, 1), *shown], steps)
        if score not in (True, False, "mistakes"):
            raise InputError(f'score must be true or false, or "mistakes", got {score!r}')
        record = tuple(name for name in MEASURES if name in names)
        score = score if isinstance(score, str) else bool(score)
        dense = [name for name in record if MEASURES[name].needs_inverse]
        dense += [f"the {engine} engine"] * bool(asked and not asked.logging)
        dense += ["a run on several devices"] * ((devices or 1) > 1)
        settings = steps, engine, epsilons, record, score, until, precision, devices
        return cls(
            *settings, shown, stops, may_widen, custom=custom, needs_inverse=next(iter(dense), "")
        )

    def check_states(self, states: int) -> None:
        if not self.score or states <= MAX_SCORED_STATES:
            return
        unscored = (
            "turn scoring off with score=False, and score the snapshots alone with "
            'record="suboptimality"'
        )
        if states > _MOST_LOGGED_STATES:
            raise InputError(
                f"exact scoring is limited to {numeral(_MOST_LOGGED_STATES)} states, and the MDP "
                f"has {numeral(states)}; {unscored}"
            )
        if self.needs_inverse:
            raise InputError(
                f"{self.needs_inverse} scores with a dense inverse, which is limited to "
                f"{numeral(MAX_SCORED_STATES)} states, and the MDP has {numeral(states)}; without "
                f'{self.needs_inverse}, score="mistakes" can count its mistakes; or else {unscored}'
            )
        require_memory(working_bytes(states), f"scoring {numeral(states)} states", unscored)

    def scoring_for(self, states: int) -> Scoring:
        """`score`, but "mistakes" in place of True for an MDP too large for `regret`."""
        return "mistakes" if self.score and states > MAX_SCORED_STATES else self.score


def checked_seeds(seeds: Any) -> NDArray[np.int64]:
    """Validate the seeds and return them as an array. A count n means 0 to n - 1."""
    if is_jax_key(seeds):
        raise InputError(
            "seeds looks like a JAX random key; give a count, or a plain list of whole numbers"
        )
    if isinstance(seeds, range):
        count = max((seeds.stop - seeds.start) // seeds.step, 0)  # `len` overflows at 2^63
        require_memory(200.0 * count, f"a run of {numeral(count)} seeds", "use fewer")
    elif (not isinstance(seeds, Sequence) and np.ndim(seeds) == 0) or isinstance(seeds, str):
        count = check_count("seeds", seeds)
        require_memory(200.0 * count, f"a run of {numeral(count)} seeds", "use fewer")
        return np.arange(count)
    listed = np.array([check_count("a seed", seed, 0, 2**63 - 1) for seed in seeds], np.int64)
    if len(listed) == 0 or len(np.unique(listed)) != len(listed):
        raise InputError("seeds must list at least one seed, and none twice")
    return listed


def checked_records(
    record: Record, folder: Path = Path()
) -> tuple[set[str], tuple[CustomRecord, ...]]:
    """The names of the built-in records, and the custom ones."""
    names, custom = set[str](), dict[str, CustomRecord]()
    for entry in as_list(record):
        if callable(entry):
            if (name := named(entry).name) == "<lambda>":
                raise InputError('a recorded lambda needs a name: write {"name": lambda ...}')
            entry = {name: entry}
        elif isinstance(entry, str) and "." in entry:
            entry = {entry.rpartition(".")[2]: entry}
        elif not isinstance(entry, Mapping):
            if entry not in record_names():
                check_choice("record", entry, [*record_names(), "your module.function"])
            names.add(entry)
            continue
        for name, given in entry.items():
            has_dims = isinstance(given, list | tuple) and len(given) == 2
            dims, function = given if has_dims else (None, given)
            if isinstance(function, str) and "." in function:
                function = import_custom(function, folder, "record function")
            found = CustomRecord.of(name, dims, function)
            if custom.setdefault(name, found) != found:
                raise InputError(f"two records are named {name!r}; rename one")
            for warning in edit_warnings(found.code.modules):
                notify(warning)
    return names, tuple(custom.values())


def as_list(values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    return list(values) if several and getattr(values, "shape", None) != () else [values]


def _snapshots(wanted: Any, steps: int) -> tuple[int, ...]:
    if wanted is None:
        marks = GRID
    elif isinstance(wanted, Iterable) and not isinstance(wanted, str):
        marks = [check_count("a snapshot", mark, 1, steps) for mark in wanted]
    else:
        count = check_count("snapshots", wanted, 1, 10**5)
        marks = [round(steps ** (i / (count - 1))) for i in range(count - 1)]
    return _in_order(marks, steps)


def _in_order(marks: Iterable[int], steps: int) -> tuple[int, ...]:
    """Sort the snapshots, ending with `steps`.

    Of those that float64 counters cannot distinguish, the last listed is kept.
    """
    as_counted = float if needs_wide_counts(steps) else int
    distinct = {as_counted(mark): mark for mark in (*marks, steps) if mark <= steps}
    return tuple(sorted(distinct.values()))


def choose(request: Request, options: Options, platform: str) -> tuple[Engine, int, str]:
    """The engine, the precision and the reason. `group.engines_for` may then time others."""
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
    is_large = request.score == "mistakes" and request.mdp.num_states > _MOST_UNLOGGED_STATES
    if is_large and engine.logging and not options.needs_inverse:
        engine = engine.logging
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
    if engine.on_devices and (platform, precision) == ("tpu", 64):
        raise InputError(f"{NOT_ON_A_TPU}; use precision 32, or the {DEFAULT.name} engine")
    return engine, precision, reason


def _automatic(request: Request, platform: str, bits: int, devices: int) -> tuple[Engine, str]:
    objections = []
    for engine in reversed(ENGINES.values()):
        is_best, reason = engine.for_auto(request, platform, bits, devices)
        is_too_large = request.score and request.mdp.num_states > MAX_SCORED_STATES
        if is_best and (engine.logging or not is_too_large):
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
