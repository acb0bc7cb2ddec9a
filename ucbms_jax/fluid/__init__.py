"""The fluid limit of the two UCB-MultiStage agents: a calculation without noise."""

from ucbms_jax.fluid.limit import FluidLimit, fluid_limit

__all__ = ["FluidLimit", "fluid_limit"]
