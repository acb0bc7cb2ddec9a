"""The published bounds."""

import pytest

import ucbms_jax as ucb
from ucbms_jax import agents


def test_bounds_scale_with_their_published_exponents():
    bound = ucb.bounds.upper_bound(agents.UCBMultiStage())
    assert bound(6, 2, 0.99, 0.1) / bound(6, 2, 0.9, 0.1) == pytest.approx(10**5.5)
    assert ucb.bounds.upper_bound(agents.RMax)(12, 2, 0.9, 0.05) == pytest.approx(
        32 * ucb.bounds.upper_bound("RMax")(6, 2, 0.9, 0.1)
    )
    assert "without constants" in ucb.bounds.LOWER_BOUND.label
    with pytest.raises(ValueError, match="QLearning has no published bound"):
        ucb.bounds.upper_bound("QLearning")
