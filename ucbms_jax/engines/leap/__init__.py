"""The `leap` engine, which samples the transition counts between triggers. See docs/leap.md."""

from ucbms_jax.engines.leap.cost import MAX_STATES
from ucbms_jax.engines.leap.engine import advance
from ucbms_jax.engines.leap.state import LeapState, OutcomeLists

__all__ = ["MAX_STATES", "LeapState", "OutcomeLists", "advance"]
