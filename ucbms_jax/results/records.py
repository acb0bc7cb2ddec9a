"""The records and checkpoints of runs, as NumPy arrays."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.arrays.counts import needs_wide_counts

Arrays = dict[str, NDArray[Any]]


@dataclasses.dataclass
class Records:
    """The outputs of a set of runs. Every array has one row for each run."""

    history: Arrays  # [runs, snapshots, ...]
    final: Arrays  # [runs, ...]
    about: dict[str, Any] = dataclasses.field(default_factory=dict)  # the engine that made them

    @property
    def size(self) -> int:
        return len(self.final["stopped_at"])

    def flat(self) -> Arrays:
        parts = {"history": self.history, "final": self.final}
        return {f"{part}.{k}": v for part, arrays in parts.items() for k, v in arrays.items()}

    @classmethod
    def from_flat(cls, arrays: Arrays) -> "Records":
        def part(prefix: str) -> Arrays:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        return cls(part("history."), part("final."))


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """How a block of runs resumes and saves its progress. A checkpoint can also be extended."""

    resume: Arrays | None
    save: Callable[[Arrays], None]
    seconds: float


def as_steps(stops: Sequence[int]) -> NDArray[Any]:
    """Step numbers as int64, or as float64 if the last of them needs float64 counters."""
    return np.array(stops, float if needs_wide_counts(stops[-1]) else np.int64)
