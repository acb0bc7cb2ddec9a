"""Tuning any agents with an equal budget."""

from ucbms_jax.tuning.comparison import Tuning, tune

__all__ = ["Tuning", "tune"]
