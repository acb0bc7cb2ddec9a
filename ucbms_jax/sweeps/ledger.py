"""Where units of work find their checkpoints, and leave their results."""

import dataclasses
from collections.abc import Mapping

from ucbms_jax.simulation.runner import Arrays, Records
from ucbms_jax.sweeps.planning import Unit
from ucbms_jax.sweeps.store import Kind, Store
from ucbms_jax.sweeps.study import Study

GRACE_SECONDS = 20.0
"""The longest that an interrupted sweep waits for checkpoints. SLURM kills after 30."""


@dataclasses.dataclass
class Ledger:
    study: Study
    store: Store
    failures: dict[str, str] = dataclasses.field(default_factory=dict)

    def keep(self, unit: Unit, made_by: Mapping[str, str], checkpoint: Arrays) -> None:
        self._write(unit, "checkpoint", checkpoint, made_by)

    def finish(self, unit: Unit, made_by: Mapping[str, str], records: Records) -> None:
        self._write(unit, "result", records.flat(), made_by)

    def fail(self, unit: Unit, error: BaseException | str) -> None:
        why = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
        self.failures[unit.entry.title] = " ".join(why.split())

    def _write(self, unit: Unit, kind: Kind, arrays: Arrays, made_by: Mapping[str, str]) -> None:
        steps = self.study.options.steps
        self.store.write(unit.entry.key, kind, steps, unit.seeds, arrays, made_by)
