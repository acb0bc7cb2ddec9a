"""Running agents on MDPs, and saving and opening the results."""

from ucbms_jax.results.dataset import open_results, save_results
from ucbms_jax.simulation.api import simulate, trace
from ucbms_jax.simulation.rollouts import Rollout, rollout

__all__ = ["Rollout", "open_results", "rollout", "save_results", "simulate", "trace"]
