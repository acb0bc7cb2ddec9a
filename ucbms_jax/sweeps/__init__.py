"""Grids of simulations that are stored as they finish, and resume where they stopped."""

from ucbms_jax.sweeps.config import Study
from ucbms_jax.sweeps.driver import dry_run, run_sweep, sweep
from ucbms_jax.sweeps.store import open_sweep

__all__ = ["Study", "dry_run", "open_sweep", "run_sweep", "sweep"]
