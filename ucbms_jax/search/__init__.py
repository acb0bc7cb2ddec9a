"""The search for the MDP on which an agent makes the most mistakes."""

from ucbms_jax.search.evolution import WorstCase, worst_case

__all__ = ["WorstCase", "worst_case"]
