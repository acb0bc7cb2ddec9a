"""Hyperparameter tuning with an equal budget for every agent."""

from ucbms_jax.tuning.comparison import tune
from ucbms_jax.tuning.result import Tuning

__all__ = ["Tuning", "tune"]
