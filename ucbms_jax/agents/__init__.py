"""The built-in agents, and the base classes and helpers for writing a custom agent."""

from typing import Any

from ucbms_jax.agents._shared.planner import replan
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.advantage import UCBMultiStageAdvantage
from ucbms_jax.agents.base import (
    Agent,
    Info,
    Outcomes,
    StagedAgent,
    Transition,
    parameter,
    positive,
)
from ucbms_jax.agents.batched_ucb_q import BatchedUCBQLearning
from ucbms_jax.agents.custom.contract import ContractError, check_agent
from ucbms_jax.agents.delayed_q import DelayedQ
from ucbms_jax.agents.focus import FOCUS
from ucbms_jax.agents.mbie import MBIEEB
from ucbms_jax.agents.median_pac import MedianPAC
from ucbms_jax.agents.multistage import UCBMultiStage
from ucbms_jax.agents.optimistic_q import OptimisticQ
from ucbms_jax.agents.psrl import PSRL
from ucbms_jax.agents.q_learning import QLearning
from ucbms_jax.agents.rmax import MoRMax, RMax
from ucbms_jax.agents.ucb_q import UCBQLearning
from ucbms_jax.agents.ucrl import UCRLGamma
from ucbms_jax.agents.ucrl2 import UCRL2
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import count_type, doubled
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.running_sums import kahan_add

CATALOGUE: dict[str, type[Agent[Any]]] = {
    agent.__name__: agent
    for agent in (
        UCBMultiStage,
        UCBMultiStageAdvantage,
        DelayedQ,
        UCBQLearning,
        BatchedUCBQLearning,
        RMax,
        MoRMax,
        UCRLGamma,
        MedianPAC,
        MBIEEB,
        QLearning,
        OptimisticQ,
        PSRL,
        FOCUS,
        UCRL2,
    )
}

__all__ = [
    "CATALOGUE",
    "FOCUS",
    "MBIEEB",
    "PSRL",
    "UCRL2",
    "Agent",
    "BatchedUCBQLearning",
    "ContractError",
    "DelayedQ",
    "Info",
    "MedianPAC",
    "MoRMax",
    "OptimisticQ",
    "Outcomes",
    "QLearning",
    "QTable",
    "RMax",
    "StagedAgent",
    "Transition",
    "UCBMultiStage",
    "UCBMultiStageAdvantage",
    "UCBQLearning",
    "UCRLGamma",
    "check_agent",
    "count_type",
    "doubled",
    "get",
    "kahan_add",
    "parameter",
    "positive",
    "put",
    "replan",
    "when",
]
