"""What the agents with a PAC analysis share."""

from typing import ClassVar

from ucbms_jax.agents.base import State, parameter, probability
from ucbms_jax.agents.q_table import TableAgent
from ucbms_jax.mdp import Task
from ucbms_jax.numerals import numeral


class PACAgent(TableAgent[State]):
    """An agent that is ε-optimal on all but a bounded number of steps, with high probability."""

    failure_prob: float = parameter(default=0.05, check=probability)

    _safe_when_larger: ClassVar[tuple[str, ...]] = ()
    _safe_when_smaller: ClassVar[tuple[str, ...]] = ()

    def keeps_guarantee(self, task: Task) -> bool:
        """Whether no constant that the analysis rests on is bolder than its default."""
        if "_safe_when_larger" not in vars(type(self)):
            return False  # a subclass may have changed the rule, so it must speak for itself

        def ratios(names: tuple[str, ...]) -> list[float]:
            default = self.replace(**{n: getattr(type(self), n) for n in names}).resolve(task)
            return [getattr(self, name) / getattr(default, name) for name in names]

        large_enough = all(ratio >= 1 - 1e-9 for ratio in ratios(self._safe_when_larger))
        return large_enough and all(ratio <= 1 + 1e-9 for ratio in ratios(self._safe_when_smaller))


def too_few_steps(task: Task, steps: int, name: str, visits: int) -> str | None:
    """Advice for an agent that learns nothing from a pair before its `visits`-th visit."""
    share = steps // int(task.allowed.sum())
    if visits <= share:
        return None
    return (
        f"it needs {numeral(visits, 3)} visits to a pair before it learns from it, and gets about "
        f"{numeral(share, 3)}; lower {name} (which voids the theorem), or run far more steps"
    )
