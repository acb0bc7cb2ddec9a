"""Time `walk` on the CPU against `batch` on accelerators during a job, and keep the faster.

The two engines give the same runs and can resume from each other's state, so no step is wasted.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.hardware import Hardware
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.engines import Engine
from ucbms_jax.engines.run import Run
from ucbms_jax.errors import notify
from ucbms_jax.measures import Measure
from ucbms_jax.results.records import Arrays
from ucbms_jax.simulation.block import Block
from ucbms_jax.simulation.group import Group
from ucbms_jax.simulation.placement import LEAST_TIMED_SECONDS, workers_that_fit

clock = time.perf_counter
TURN_SECONDS = 1.0
_FIRST_STEPS = 64


class Trial:
    """Acts as a `Block`, but holds its runs in one accelerator block or in several CPU blocks.

    Triggers become rarer as runs go on, which helps an accelerator more than a CPU. So both engines
    are timed again after each decade of steps, while enough work is left.
    """

    def __init__(self, group: Group) -> None:
        self.group, self._engine = group, group.engines[0]
        self.about: dict[str, Any] = {"engine": self._engine.name}
        self._blocks = self._blocks_for(self._engine)
        self._steps = self.get(lambda run: run.step)
        self._turns = list(group.engines)  # those still to be timed
        self._rates: dict[Engine, float] = {}
        self._goal = self._timed_from = 0  # steps
        self._work = self._seconds = 0.0

    def advance(self, stops: NDArray[Any]) -> NDArray[Any]:
        if (self._steps >= np.minimum(stops, self._goal)).all():
            self._plan(stops)
        targets = np.minimum(stops, self._goal)
        behind = [(r, block) for r, block in self._blocks if (self._steps[r] < targets[r]).any()]
        behind = sorted(behind, key=lambda part: self._steps[part[0]].max())

        def advance(part: tuple[slice, Block]) -> None:
            with self.group.shape.mode.entered():
                self._steps[part[0]] = part[1].advance(targets[part[0]])

        first = self._blocks[0][1].group
        workers = workers_that_fit(first.cells[0], first.layout)
        before, began = self._steps.sum(dtype=float), clock()
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(advance, behind[:workers]))
        self._seconds += clock() - began
        self._work += self._steps.sum(dtype=float) - before
        return np.array(self._steps)

    def _plan(self, stops: NDArray[Any]) -> None:
        """Set the next step at which all runs synchronise, as they must to switch engines."""
        now, total = int(self._steps.max()), self.group.options.steps
        if self._turns and self._seconds >= TURN_SECONDS:
            self._rates[self._turns.pop(0)] = self._work / self._seconds
            self._move_to(
                self._turns[0] if self._turns else max(self._rates, key=self._rates.__getitem__)
            )
            if not self._turns:
                rates = {one.name: float(f"{rate:.3g}") for one, rate in self._rates.items()}
                self.about = {"engine": self._engine.name, "steps_per_second": rates}
                self._goal = min(10 * now, total)
        elif not self._turns:
            left = (total - now) * np.count_nonzero(stops) / self._rates[self._engine]
            self._goal = total
            if left > LEAST_TIMED_SECONDS and all(self._rates.values()):
                self._turns = sorted(self._rates, key=lambda engine: engine != self._engine)
                self._move_to(self._engine)
        if self._turns:  # double the steps timed so far, so timing ends soon after `TURN_SECONDS`
            self._timed_from = self._timed_from if self._work else now
            self._goal = min(now + max(now - self._timed_from, _FIRST_STEPS), total)

    def _move_to(self, engine: Engine) -> None:
        self._work = self._seconds = 0.0
        if engine == self._engine:
            return
        saved = self.export()
        try:
            self._blocks, self._engine = self._blocks_for(engine), engine
        except jax.errors.JaxRuntimeError as error:
            cause = str(error).strip().partition("\n")[0]
            notify(f"the {engine.name} engine failed ({cause}), so {self._engine.name} continues")
            self._rates[engine], self._turns = 0.0, []
        else:
            self.restore(saved)

    def _blocks_for(self, engine: Engine) -> list[tuple[slice, Block]]:
        whole = Group(self.group.units, (engine,))
        groups = [whole] if engine.on_devices else list(whole.split([Hardware.here()]))
        ends = np.cumsum([len(group.seeds) for group in groups])
        blocks = [(slice(e - len(g.seeds), e), Block(g)) for g, e in zip(groups, ends, strict=True)]
        blocks[0][1].advance(0 * groups[0].seeds)  # compile now, outside the timing
        return blocks

    def _of_all(self, ask: Callable[[Block], Any]) -> Any:
        answers = (ask(block) for _, block in self._blocks)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *answers)

    def get(self, part: Callable[[Run], Any]) -> Any:
        return self._of_all(lambda block: block.get(part))

    def observe(self, measures: tuple[Measure, ...]) -> Any:
        return self._of_all(lambda block: block.observe(measures))

    def export(self) -> Arrays:
        return dict(self._of_all(Block.export))

    def restore(self, saved: Arrays) -> None:
        for rows, block in self._blocks:
            block.restore(rows_of(saved, rows))
        self._steps = self.get(lambda run: run.step)

    def align_steps(self, going: NDArray[np.bool_]) -> None:
        """Do nothing: a trial starts with `walk`, whose runs need not be at the same step."""
