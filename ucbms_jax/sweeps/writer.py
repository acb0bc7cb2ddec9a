"""Writing a block's checkpoints, results and failures, cell by cell."""

import dataclasses
from collections.abc import Mapping

from ucbms_jax.simulation.records import Arrays, Records
from ucbms_jax.sweeps.packing import BlockPlan
from ucbms_jax.sweeps.store import Kind, Store
from ucbms_jax.sweeps.study import Study

GRACE_SECONDS = 20.0
"""The longest that an interrupted sweep waits for checkpoints. SLURM kills after 30."""


@dataclasses.dataclass
class ResultWriter:
    study: Study
    store: Store
    failures: dict[str, str] = dataclasses.field(default_factory=dict)

    def keep(self, plan: BlockPlan, made_by: Mapping[str, str], checkpoint: Arrays) -> None:
        self._write(plan, "checkpoint", checkpoint, made_by)

    def finish(self, plan: BlockPlan, made_by: Mapping[str, str], records: Records) -> None:
        self._write(plan, "result", records.flat(), made_by)

    def fail(self, plan: BlockPlan, error: BaseException | str) -> list[BlockPlan]:
        """Record the failure of a cell. Several cells are returned instead, to try one by one."""
        if len(plan.units) > 1:
            return [plan._replace(units=(unit,)) for unit in plan.units]
        why = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
        self.failures[plan.units[0].entry.title] = " ".join(why.split())
        return []

    def _write(
        self, plan: BlockPlan, kind: Kind, arrays: Arrays, made_by: Mapping[str, str]
    ) -> None:
        steps = self.study.options.steps
        for unit, own in plan.split(arrays):
            self.store.write(unit.entry.key, kind, steps, unit.seeds, own, made_by)
