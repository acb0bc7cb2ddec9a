"""Hyperparameter tuning with an equal budget for every agent."""

from ucbms_jax.tuning.comparison import Tuning, tune

__all__ = ["Tuning", "tune"]
