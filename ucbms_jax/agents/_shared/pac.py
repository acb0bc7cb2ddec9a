"""Base classes and warnings for the agents with a PAC analysis."""

from typing import ClassVar

from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents._shared.q_table import TableAgent
from ucbms_jax.agents.base import StagedAgent, State, parameter, probability, whole
from ucbms_jax.mdp import Task

_SLACK = 1e-6  # a default found by fixed-point iteration shifts slightly when it is recomputed


class PACAgent(TableAgent[State]):
    """An agent that is ε-optimal on all but a bounded number of steps, with high probability.

    Args:
        failure_prob: p, the failure probability from which the default constants are computed.
    """

    failure_prob: float = parameter(default=0.05, check=probability)

    _safe_when_larger: ClassVar[tuple[str, ...]] = ()
    _safe_when_smaller: ClassVar[tuple[str, ...]] = ()

    def keeps_guarantee(self, task: Task) -> bool:
        # A subclass may have changed the rule, so the guarantee is not inherited.
        return "_safe_when_larger" in vars(type(self)) and self.has_safe_constants(task)

    def has_safe_constants(self, task: Task) -> bool:
        """Whether each constant in the analysis is at least as conservative as its default."""

        def ratio(name: str, reset: tuple[str, ...]) -> float:
            if (default := getattr(type(self), name)) is None:
                plain = self.replace(**{n: getattr(type(self), n) for n in reset})
                default = getattr(plain.resolve(task), name)
            return float(getattr(self, name) / default)

        def is_safe(name: str, group: tuple[str, ...], sign: int) -> bool:
            # Defaults depend on each other: try the rest of the group both as given and reset.
            return any(sign * (ratio(name, reset) - 1) >= -_SLACK for reset in ((name,), group))

        groups = (self._safe_when_larger, 1), (self._safe_when_smaller, -1)
        return all(is_safe(name, group, sign) for group, sign in groups for name in group)


def too_few_steps(task: Task, steps: int, name: str, visits: int) -> str | None:
    """Advice for an agent that learns nothing from a pair before its `visits`-th visit."""
    per_pair = steps // int(task.allowed.sum())
    if visits <= per_pair:
        return None
    return (
        f"it needs {numeral(visits, 3)} visits to a state-action pair before it learns from it, "
        f"and gets about {numeral(per_pair, 3)}; lower {name} (which voids its guarantee), or run "
        "far more steps"
    )


def bonus_too_large(name: str, value: float, last_bonus: float) -> str | None:
    """Advice for an agent whose bonus is proportional to the parameter `name`."""
    # Q can fall below Vmax only when r + bonus < 1, which requires a bonus below 1.
    if last_bonus < 1:
        return None
    return (
        f"its bonus is still about {numeral(last_bonus, 3)} at the end, against rewards of at most "
        f"1; lower {name} to about {numeral(0.02 * value / last_bonus, 1)} (which voids its "
        "guarantee)"
    )


class BatchAgent(PACAgent[State], StagedAgent[State]):
    """An agent that lowers Q only when a pair completes a batch of `m` samples."""

    m: int | None = parameter(default=None, check=whole)

    caution: ClassVar[str] = "m"
    q_never_rises: ClassVar[bool] = True
    wide_counts: ClassVar[bool] = True

    def advice(self, task: Task, steps: int) -> str | None:
        assert self.m is not None
        return too_few_steps(task, steps, "m", self.m)

    def update_spacing(self) -> None:
        return None

    def _most_triggers(self, pairs: int, steps: int) -> float:
        return steps / (self.m or 1)
