"""Fractions that stay exact in arithmetic with floats, so that one formula serves both types."""

import operator
from collections.abc import Callable
from fractions import Fraction
from numbers import Real
from typing import Any


def _keeping_exact(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: Fraction, other: Any) -> Any:
        if not isinstance(other, Real):
            return NotImplemented  # an array then applies it to each entry
        operands = Fraction(self), Fraction(exact(other))
        result = operation(*(operands[::-1] if reflected else operands))
        kind: Any = type(other) if isinstance(other, type(self)) else type(self)
        if isinstance(result, float):  # a root, which a subclass sees as a conversion
            return float(kind(result))
        return kind(result) if isinstance(result, Fraction) else result

    return method


class Exact(Fraction):
    """A `Fraction` that reads a float operand as the decimal it prints as, and so stays exact."""

    __add__ = __radd__ = _keeping_exact(operator.add)
    __mul__ = __rmul__ = _keeping_exact(operator.mul)
    __sub__, __rsub__ = (_keeping_exact(operator.sub, turned) for turned in (False, True))
    __truediv__, __rtruediv__ = (_keeping_exact(operator.truediv, t) for t in (False, True))
    __pow__ = _keeping_exact(operator.pow)

    def __neg__(self) -> Any:
        return -1 * self

    def __abs__(self) -> Any:
        return max(self, -self)

    def __str__(self) -> str:
        return str(self.numerator / self.denominator)


def exact(value: Any) -> Exact:
    """Convert a number to an `Exact`.

    >>> (0.5 + exact(1e-60)) - 0.5 == Fraction(1, 10**60)
    True
    """
    return Exact(value if isinstance(value, Fraction) else repr(float(value)))
