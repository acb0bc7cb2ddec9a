"""Where units of work find their checkpoints, and leave their results."""

import dataclasses
from collections.abc import Mapping

from ucbms_jax.simulation.runner import Arrays, Records
from ucbms_jax.sweeps.packing import Pack
from ucbms_jax.sweeps.store import Kind, Store
from ucbms_jax.sweeps.study import Study

GRACE_SECONDS = 20.0
"""The longest that an interrupted sweep waits for checkpoints. SLURM kills after 30."""


@dataclasses.dataclass
class Ledger:
    study: Study
    store: Store
    failures: dict[str, str] = dataclasses.field(default_factory=dict)

    def keep(self, pack: Pack, made_by: Mapping[str, str], checkpoint: Arrays) -> None:
        self._write(pack, "checkpoint", checkpoint, made_by)

    def finish(self, pack: Pack, made_by: Mapping[str, str], records: Records) -> None:
        self._write(pack, "result", records.flat(), made_by)

    def fail(self, pack: Pack, error: BaseException | str) -> list[Pack]:
        """Record the failure of a cell. Several cells are returned instead, to try one by one."""
        if len(pack.units) > 1:
            return [pack._replace(units=(unit,)) for unit in pack.units]
        why = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
        self.failures[pack.units[0].entry.title] = " ".join(why.split())
        return []

    def _write(self, pack: Pack, kind: Kind, arrays: Arrays, made_by: Mapping[str, str]) -> None:
        steps = self.study.options.steps
        for unit, own in pack.split(arrays):
            self.store.write(unit.entry.key, kind, steps, unit.seeds, own, made_by)
