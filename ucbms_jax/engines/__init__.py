"""The compiled loops that advance runs."""

from ucbms_jax.engines.base import Engine
from ucbms_jax.engines.batch import Batch
from ucbms_jax.engines.leap import Leap
from ucbms_jax.engines.walk import Walk

DEFAULT = Walk()
ENGINES: dict[str, Engine] = {engine.name: engine for engine in (Batch(), DEFAULT, Leap())}
"""For "auto", the last that asks for a request gets it, and otherwise `DEFAULT` does."""
