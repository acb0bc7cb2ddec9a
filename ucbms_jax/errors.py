"""The package's errors and warnings, and the validation of scalar arguments."""

import difflib
import math
import os
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal, InvalidOperation
from typing import Any, cast

from ucbms_jax._util.exact import Exact
from ucbms_jax._util.numerals import numeral

_MAX_COUNT = 10**300


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the place."""


class MissingGammaError(InputError):
    """Neither the caller nor the source of an MDP gives a discount."""


class SweepError(RuntimeError):
    """Some cells of a sweep failed. All the others were finished and stored."""


class Terminated(SystemExit):
    """SIGTERM, raised in a sweep so that it can write its checkpoints."""

    def __init__(self) -> None:
        super().__init__(143)


class Notice(UserWarning):
    """A warning about something that affects how a result should be interpreted."""

    def __init__(self, *args: Any, subject: Hashable = None) -> None:
        super().__init__(*args)
        self.subject = subject or args  # a sweep warns once per subject, not once per cell


class LittleLearningNotice(Notice):
    """The run is too short for the agent to learn much with its hyperparameters."""


class AbsorbingStatesNotice(Notice):
    """A run can reach an absorbing state, where learning stops."""


class OffPolicyNotice(Notice):
    """The agent took some off-policy actions, which differ from those of the scored policy."""


class RangeEdgeNotice(Notice):
    """A selected hyperparameter setting lies at the edge of what was searched."""


def notify(message: str | Notice) -> None:
    """Issue a `Notice`, attributed to the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, Notice, stacklevel=level)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Prefix `place` to the message of any `InputError` raised inside, preserving its class."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def refusal(check: Callable[..., Any], *arguments: Any, **keywords: Any) -> str | None:
    """The message with which a check rejects its arguments, or `None` if it accepts them."""
    try:
        check(*arguments, **keywords)
    except ValueError as error:
        return str(error) or repr(error)
    return None


def check_count(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return an integer in [low, high], given as an int, a float or a string such as "1e9"."""
    ceiling = _MAX_COUNT if high is None else high
    if type(value) is int and low <= value <= ceiling:
        return value
    try:
        # Decimal keeps every digit of 10^18 + 1, which a float would drop.
        number = Decimal(str(value).strip())
    except InvalidOperation:
        number = Decimal("nan")
    if not number.is_finite() or number != number.to_integral_value():
        raise InputError(f"{name} must be a whole number, got {value!r}")
    if number < low:
        raise InputError(f"{name} must be at least {low}, got {value}")
    if number > ceiling:
        raise InputError(f"{name} must be at most {numeral(ceiling)}, got {value}")
    return int(number)


def check_real(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> float:
    """Raise `InputError` unless a value is a finite number in a range; by default above 0.

    Args:
        name: The argument's name, for the message.
        value: A number, or a numeric string.
        low: The lower end of the range.
        high: The upper end of the range.
        closed: Whether the range includes its ends.

    Returns:
        The value as a float, unless it is one of the exact fractions that `fluid_limit` passes.
    """
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number, got {value!r}") from None
    inside = low <= number <= high if closed else low < number < high
    if not (inside and math.isfinite(number)):
        if high == math.inf:
            wanted = f"a finite number {'at least' if closed else 'above'} {numeral(low)}"
        else:
            wanted = (
                f"in [{numeral(low)}, {numeral(high)}]"
                if closed
                else f"in ({numeral(low)}, {numeral(high)})"
            )
        raise InputError(f"{name} must be {wanted}, got {value}")
    return cast(float, value) if isinstance(value, Exact) else number


def check_gamma(value: Any) -> float:
    try:
        return check_real("gamma", value, 0, 1)
    except InputError as error:
        if str(value).strip() not in ("1", "1.0"):
            raise
        raise InputError(
            f"{error}. For the average reward, give any gamma, and use solve_average (ucbms solve "
            '--average) or record="average_regret". For episodes, use a '
            "gamma just under 1 such as 0.999, with 1/(1-gamma) well beyond their length"
        ) from None


def check_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`; otherwise suggest the nearest."""
    options = list(choices)
    if isinstance(value, str) and value in options:
        return value
    nearest = [option for option in options if option.lower() == str(value).lower()]
    nearest = nearest or difflib.get_close_matches(str(value), options, n=1)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    raise InputError(f"unknown {name} {value!r}; {hint} from {', '.join(options)}")
