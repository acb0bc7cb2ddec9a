"""The leap engine: all the steps up to the next trigger at once. See docs/leap.md."""

from ucbms_jax.engines.leap.cost import MAX_STATES
from ucbms_jax.engines.leap.engine import advance
from ucbms_jax.engines.leap.leaper import Leaper
from ucbms_jax.engines.leap.outcome_lists import OutcomeLists

__all__ = ["MAX_STATES", "Leaper", "OutcomeLists", "advance"]
