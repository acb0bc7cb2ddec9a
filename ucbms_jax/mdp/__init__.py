"""Discounted tabular MDPs."""

from ucbms_jax.mdp.model import MDP, Task
from ucbms_jax.mdp.stepping import Transition

__all__ = ["MDP", "Task", "Transition"]
