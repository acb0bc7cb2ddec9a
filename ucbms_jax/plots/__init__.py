"""Plots. Each takes an optional matplotlib Axes, draws on it and returns it.

Legends hold only names. `caption` returns the rest: what the marks mean, fits and caveats.
"""

from ucbms_jax.plots.captions import caption
from ucbms_jax.plots.curves import learning_curves
from ucbms_jax.plots.power_laws import scaling
from ucbms_jax.plots.single_agent import (
    mistake_map,
    policy_map,
    q_convergence,
    stage_schedules,
    visit_map,
)
from ucbms_jax.plots.style import new_axes, save

__all__ = [
    "caption",
    "learning_curves",
    "mistake_map",
    "new_axes",
    "policy_map",
    "q_convergence",
    "save",
    "scaling",
    "stage_schedules",
    "visit_map",
]
