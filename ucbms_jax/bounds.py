"""Published sample-complexity bounds, for plotting.

These are orders of growth. They omit constants and all logarithmic factors except ln(1/p), so
compare their slopes on a log-log plot, not their values.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ucbms_jax._util.numerals import numeral
from ucbms_jax.errors import InputError

__all__ = ["BOUNDS", "LOWER_BOUND", "Bound", "upper_bound"]


class Bound(NamedTuple):
    """A sample-complexity bound, S^states · A · ln(1/p) / (ε^accuracy · (1-γ)^horizon).

    Attributes:
        states: The exponent of S.
        accuracy: The exponent of 1/ε.
        horizon: The exponent of 1/(1-γ).
        symbol: "Õ" for an upper bound, and "Ω" for a lower one.
    """

    states: int
    accuracy: int
    horizon: float
    symbol: str = "Õ"

    def __call__(
        self,
        states: ArrayLike,
        actions: ArrayLike,
        gamma: ArrayLike,
        epsilon: ArrayLike,
        failure_prob: ArrayLike = 0.05,
    ) -> Any:
        """Evaluate the bound.

        Args:
            states: S, the number of states.
            actions: A, the number of actions.
            gamma: γ, the discount factor.
            epsilon: ε, the accuracy.
            failure_prob: p, the failure probability.

        Returns:
            Its value, without constants, in the broadcast shape of the arguments.
        """
        s, a, g, e, p = (
            np.asarray(x, float) for x in (states, actions, gamma, epsilon, failure_prob)
        )
        if not all(np.all(ok) for ok in (g > 0, g < 1, e > 0, p > 0, p < 1)):
            raise InputError("a bound needs gamma and failure_prob in (0, 1), and epsilon above 0")
        return s**self.states * a * np.log(1 / p) / (e**self.accuracy * (1 - g) ** self.horizon)

    @property
    def label(self) -> str:
        """The formula, for a legend."""
        size = "S²A" if self.states == 2 else "SA"
        rate = f"{size}/(ε^{self.accuracy}·(1-γ)^{numeral(self.horizon)})"
        return f"{self.symbol}({rate}), order only, without constants"


LOWER_BOUND = Bound(1, 2, 3, "Ω")
"""The minimax lower bound, which holds for any algorithm (Lattimore and Hutter, 2012)."""

BOUNDS = {
    "UCBMultiStage": Bound(1, 2, 5.5),
    "UCBMultiStageAdvantage": Bound(1, 2, 3),  # only for ε below 1/poly(S, A, 1/(1-γ))
    "DelayedQ": Bound(1, 4, 8),
    "UCBQLearning": Bound(1, 2, 7),
    "RMax": Bound(2, 3, 6),
    "MoRMax": Bound(1, 2, 6),
    "UCRLGamma": Bound(2, 2, 3),
    "MedianPAC": Bound(1, 2, 4),
    "MBIEEB": Bound(2, 3, 6),
}


def upper_bound(agent: object) -> Bound:
    """Look up an agent's published bound.

    >>> upper_bound("UCBMultiStage").horizon
    5.5

    Args:
        agent: An agent, an agent class or its name.

    Returns:
        Its `Bound`.
    """
    name = agent if isinstance(agent, str) else getattr(agent, "__name__", type(agent).__name__)
    if name not in BOUNDS:
        raise InputError(f"{name} has no published bound; those that do: {', '.join(BOUNDS)}")
    return BOUNDS[name]
