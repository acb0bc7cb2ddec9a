"""A JAX batch simulator for PAC reinforcement learning on discounted tabular MDPs."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ucbms_jax._util.threads import watch_for_forks
from ucbms_jax.compat.moved import FormerPaths

__version__ = "0.3.0"
sys.meta_path.append(FormerPaths())
watch_for_forks()

if TYPE_CHECKING:
    from ucbms_jax import agents, analysis, bounds, mdps, plots
    from ucbms_jax._util.compilation_cache import keep_compilations
    from ucbms_jax.agents import check_agent
    from ucbms_jax.bellman import (
        AverageSolution,
        Solution,
        evaluate,
        hardness,
        solve,
        solve_average,
    )
    from ucbms_jax.errors import InputError, Notice, SweepError
    from ucbms_jax.fluid import FluidLimit, fluid_limit
    from ucbms_jax.mdp import MDP, Task
    from ucbms_jax.search import WorstCase, worst_case
    from ucbms_jax.simulation import Rollout, open_results, rollout, save_results, simulate, trace
    from ucbms_jax.sweeps import open_sweep, sweep
    from ucbms_jax.tuning import Tuning, tune

__all__ = [
    "MDP",
    "AverageSolution",
    "FluidLimit",
    "InputError",
    "Notice",
    "Rollout",
    "Solution",
    "SweepError",
    "Task",
    "Tuning",
    "WorstCase",
    "agents",
    "analysis",
    "bounds",
    "check_agent",
    "evaluate",
    "fluid_limit",
    "hardness",
    "keep_compilations",
    "mdps",
    "open_results",
    "open_sweep",
    "plots",
    "rollout",
    "save_results",
    "simulate",
    "solve",
    "solve_average",
    "sweep",
    "trace",
    "tune",
    "worst_case",
]

# Names load on first use, so that `ucbms --help` does not wait for JAX. Light modules come first.
_HOMES = "errors _util.compilation_cache mdp bellman agents simulation sweeps fluid search tuning"


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in ("agents", "analysis", "bounds", "mdps", "plots"):
        return import_module(f"{__name__}.{name}")
    modules = (import_module(f"{__name__}.{home}") for home in _HOMES.split())
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return sorted(__all__)
