"""Exact dynamic programming: optimal values, policy evaluation and measures of hardness."""

from ucbms_jax.bellman.average import AverageSolution, solve_average
from ucbms_jax.bellman.diagnostics import Hardness, hardness
from ucbms_jax.bellman.solver import Solution, evaluate, solve, worst_values

__all__ = [
    "AverageSolution",
    "Hardness",
    "Solution",
    "evaluate",
    "hardness",
    "solve",
    "solve_average",
    "worst_values",
]
