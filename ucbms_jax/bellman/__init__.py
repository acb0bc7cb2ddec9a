"""Exact values of MDPs and of policies."""

from ucbms_jax.bellman.diagnostics import Hardness, hardness
from ucbms_jax.bellman.solver import Solution, evaluate, solve, worst_values

__all__ = ["Hardness", "Solution", "evaluate", "hardness", "solve", "worst_values"]
