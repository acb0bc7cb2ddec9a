"""The leap engine: all the steps up to the next trigger at once. See docs/leap.md."""

from ucbms_jax.engines.leap.cost import MAX_STATES
from ucbms_jax.engines.leap.engine import advance
from ucbms_jax.engines.leap.state import LeapState, OutcomeLists

__all__ = ["MAX_STATES", "LeapState", "OutcomeLists", "advance"]
