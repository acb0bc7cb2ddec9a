"""What the agents that learn from batches of m samples share."""

from typing import ClassVar

from ucbms_jax.agents.base import StagedAgent, State, parameter, whole
from ucbms_jax.agents.pac import PACAgent, too_few_steps
from ucbms_jax.mdp import Task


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
