"""Learning and exploration rates: constants, or schedules that depend on a count."""

import dataclasses
import inspect
import math
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax._util.hardware import eagerly_on, host_device
from ucbms_jax._util.threads import check_not_forked
from ucbms_jax.errors import InputError, check_choice, check_real

_NAMED_SCHEDULES = (
    "cosine_decay_schedule",
    "exponential_decay",
    "linear_schedule",
    "polynomial_schedule",
)
_PROBES = (0, *(10**power for power in range(10)))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RateSchedule:
    """A rate as a function of a count. One built from a `recipe` can be stored and rebuilt."""

    function: Callable[[Any], Any] = dataclasses.field(compare=False)
    identity: Any
    recipe: Mapping[str, Any] | None = dataclasses.field(default=None, compare=False)

    def describe(self) -> dict[str, Any]:
        if self.recipe is not None:
            return dict(self.recipe)
        with eagerly_on(host_device()):
            return {"sampled": {str(count): float(self.function(count)) for count in _PROBES}}

    def __repr__(self) -> str:
        return str(dict(self.recipe)) if self.recipe else "schedule"

    def __reduce__(self) -> tuple[Any, ...]:
        # optax returns closures, which plain pickle cannot serialise.
        return _unpickled, (
            cloudpickle.dumps(self.function),
            self.recipe and self.identity,
            self.recipe,
        )


def _unpickled(pickled: bytes, identity: Any, recipe: Mapping[str, Any] | None) -> RateSchedule:
    function = pickle.loads(pickled)
    return RateSchedule(function, identity or function, recipe)


def check_rate(name: str, value: Any) -> float | RateSchedule:
    """Validate a number in [0, 1], an optax schedule, or a recipe {"schedule": name, **args}."""
    if isinstance(value, RateSchedule):
        return value
    if isinstance(value, Mapping):
        import optax

        arguments = dict(value)
        kind = check_choice(
            f"schedule for {name}", arguments.pop("schedule", None), _NAMED_SCHEDULES
        )
        make = getattr(optax, kind)
        for key, number in arguments.items():
            check_choice(f"argument of {kind}", key, inspect.signature(make).parameters)
            check_real(
                f"{name}.{key}", float(number) if number in (True, False) else number, closed=True
            )
        try:
            schedule = RateSchedule(make(**arguments), tuple(sorted(value.items())), dict(value))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {error}") from None
    elif callable(value):
        schedule = RateSchedule(value, value)
    else:
        return check_real(name, value, 0, 1, closed=True)
    check_not_forked()
    try:
        jax.eval_shape(lambda count: rate_at(schedule, count), 0)
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].partition(".")[0]
        raise InputError(
            f"JAX cannot trace the schedule for {name} ({type(error).__name__}: {cause}); make it "
            "a function of one count, with jax.numpy in place of NumPy, math, max and if, or use "
            "one of optax's"
        ) from None
    with jax.ensure_compile_time_eval(), jax.default_device(host_device()):
        for count in _PROBES:
            try:
                rate = schedule.function(count)
            except ArithmeticError:
                rate = math.nan
            if count == 0 and np.ndim(rate) == 0 and not np.isfinite(rate):
                raise InputError(
                    f"{name} has no value at count 0, where its count starts; for the rate 1/n, "
                    "write 1/(count + 1)"
                )
            check_real(f"{name} at count {count}", rate, 0, 1, closed=True)
    return schedule


def rate_at(rate: Any, count: Array) -> Array:
    return jnp.asarray(rate.function(count) if isinstance(rate, RateSchedule) else rate, float)
