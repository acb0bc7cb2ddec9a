"""Each built-in agent's name in its paper, and where its default constants come from.

docs/agents.md gives the evidence for each.
"""

from collections.abc import Collection
from typing import NamedTuple

USER_SET = "user-set"
PUBLISHED = {"published", "published, no union bound"}
# These set the task or the precision, so changing them does not change the constants' source.
_NEUTRAL = {"epsilon", "failure_prob", "resolution", "max_steps"}
_SWITCHES = {"union_bound", "from_source", "kl"}


class Credit(NamedTuple):
    name: str
    constants: str
    switched: str = USER_SET  # the source when one of `_SWITCHES` is on


CREDITS = {
    "UCBMultiStage": Credit("UCB-MultiStage", "published, no union bound", "published"),
    "UCBMultiStageAdvantage": Credit(
        "UCB-MultiStage-Advantage", "published, no union bound", "published"
    ),
    "DelayedQ": Credit("Delayed Q-learning", "published, partly recalled", "published"),
    "UCBQLearning": Credit("UCB Q-learning", "from code"),
    "BatchedUCBQLearning": Credit("UCB Q-learning, our batched variant", "from code"),
    "RMax": Credit("R-max", "derived here"),
    "MoRMax": Credit("MoRmax", "derived here", "from code"),
    "UCRLGamma": Credit("UCRL-γ", "from code, partly recalled"),
    "MedianPAC": Credit("Median-PAC", "from code, partly recalled"),
    "MBIEEB": Credit("MBIE-EB", "published, m derived here"),
    "QLearning": Credit("Q-learning", "chosen here"),
    "OptimisticQ": Credit("Optimistic Q-learning", "from code"),
    "PSRL": Credit("PSRL", "from code"),
    "FOCUS": Credit("FOCUS", "published"),
    "UCRL2": Credit("UCRL2, staged variant", "published", "published, T from code"),
}


def constants_from(kind: str, changed: Collection[str] = ()) -> str:
    """The `constants_from` label of the class named `kind`, given its non-default parameters."""
    chosen = set(changed) - _NEUTRAL
    if kind not in CREDITS or chosen - _SWITCHES:
        return USER_SET
    return CREDITS[kind].switched if chosen else CREDITS[kind].constants
