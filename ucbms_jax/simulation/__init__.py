"""Running agents on MDPs, and saving and opening the results."""

from ucbms_jax.results.dataset import open_results, save_results
from ucbms_jax.simulation.api import simulate
from ucbms_jax.simulation.rollouts import Rollout, rollout
from ucbms_jax.simulation.tracing import trace

__all__ = ["Rollout", "open_results", "rollout", "save_results", "simulate", "trace"]
