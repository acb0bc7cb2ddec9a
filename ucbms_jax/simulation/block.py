"""Blocks: a group's runs on its devices, and the trial that finds the faster place for them."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.hardware import Hardware
from ucbms_jax._util.numerals import as_duration, numeral
from ucbms_jax._util.threads import for_another_thread
from ucbms_jax.agents import StagedAgent
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.random_keys import data_as_keys
from ucbms_jax.compat.migration import by_stored_name, upgraded
from ucbms_jax.engines import Engine, counting, native, programs
from ucbms_jax.engines.lane_vmap import NotNativeError
from ucbms_jax.engines.log import Log
from ucbms_jax.engines.log_scoring import LogScorer
from ucbms_jax.engines.run import Environment, Run, Setup, tallied
from ucbms_jax.errors import notify
from ucbms_jax.measures import Measure
from ucbms_jax.measures.base import Tally
from ucbms_jax.results.records import Arrays
from ucbms_jax.simulation.group import LEAST_TIMED_SECONDS, Group, workers_that_fit

_CALL_SECONDS = 0.25  # target duration of one engine call, which Ctrl-C has to wait for
_MOST_ROUNDS = 2**24
_LOGGING_SECONDS, _LEAST_LOGGED_SWITCHES = 2.0, 1024  # in one call, with its scoring
_SLOW_STEP, _SLOW_RUN = 2e-6, 20.0  # seconds of scoring that deserve a warning
_STEPS_WORTH_COMPILING = 2e8
_TRIAL_STEPS = 16, 256, 4096
_usable_lanes: dict[Any, bool] = {}
clock = time.perf_counter
TURN_SECONDS = 1.0
_FIRST_STEPS = 64


class Block:
    """Use it in its group's mode. Arrays passed in and returned have one row per run."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.about: dict[str, Any] = {"engine": group.engine.name}
        rows, devices = np.arange(len(group.seeds)), len(group.devices)
        self._slots = rows % devices * group.layout.capacity + rows // devices
        # Padding slots hold copies of the first run, and never advance.
        self._sources = np.zeros(group.layout.size, int)
        self._sources[self._slots] = rows
        self._shared, self._per_run = programs.shardings(group.devices)

        env, setups, runs = group.start()
        self._env = jax.device_put(env, self._shared)
        self._setups = self._place(setups)
        self.runs: Run = self._place(runs)
        self._engine, self._programs = group.engine, dict[Engine, Any]()
        self._count_type = runs.step.dtype
        states = group.stack.sizes[0]
        self._rounds = max(2**14 // (len(rows) * (1 + states**2 // 1000)), 1)
        if not (group.engine.takes_every_step and isinstance(group.cells[0].agent, StagedAgent)):
            self._rounds = max(self._rounds // 64, 1)
        # Each call first sets up tables of S² entries, so allow longer calls for large S.
        self._call_seconds = _CALL_SECONDS * (1 + (states / 2000) ** 2)

    def _program_of(self, engine: Engine) -> Any:
        if engine not in self._programs:
            example = self.arguments(np.zeros(len(self._slots), int), 0)
            self._programs[engine] = programs.compiled(engine, self.group.devices, *example)
        return self._programs[engine]

    def _program_for(self, stops: NDArray[Any]) -> Any:
        """The program for the runs that have not stopped. A short job is not worth another."""
        if not self._programs or stops.sum(dtype=float) > _STEPS_WORTH_COMPILING:
            going = int(np.count_nonzero(stops)) or len(stops)
            engine = self.group.engine_for(going)
            is_usable = engine is self.group.engine or self._lanes_are_usable(engine)
            self._engine = engine if is_usable else self.group.engine
        return self._program_of(self._engine)

    def _lanes_are_usable(self, engine: Any) -> bool:
        """Whether lanes give a custom agent's runs, bit for bit, and faster. It tries a few steps.

        Vector code can round differently, as in a sum, and it takes both branches of a `cond`.
        """
        shape = self.group.shape
        if (shape, engine) not in _usable_lanes:
            try:
                lanes = self._program_of(engine)
            except NotNativeError:
                is_usable = False
            else:
                is_usable = shape.mode.code is None or self._beats_single_runs(lanes, engine.width)
            _usable_lanes[shape, engine] = is_usable
        return _usable_lanes[shape, engine]

    def _beats_single_runs(self, in_lanes: Any, width: int) -> bool:
        alone, first = self._program_of(self.group.engine), self.read(self.runs)

        def trial(program: Any, steps: int) -> tuple[float, list[bytes]]:
            stops = np.where(np.arange(len(first.step)) < width, first.step + steps, 0)
            env, setups, _, *rest = self.arguments(stops, _MOST_ROUNDS)
            runs, began = jax.block_until_ready(self._place(first)), time.perf_counter()
            runs = jax.block_until_ready(program(env, setups, runs, *rest))
            seconds = time.perf_counter() - began
            return seconds, [leaf.tobytes() for leaf in jax.tree.leaves(self.read(runs))]

        for steps in _TRIAL_STEPS:  # short ones first, in case lanes are far slower
            (seconds, runs), (usual, expected) = trial(in_lanes, steps), trial(alone, steps)
            if runs != expected or seconds > 4 * usual + _CALL_SECONDS / 10:
                return False
        times = np.array([[trial(one, steps)[0] for one in (in_lanes, alone)] for _ in range(3)])
        return bool(times.min(axis=0).argmin() == 0)

    def _place(self, tree: Any) -> Any:
        return jax.device_put(jax.tree.map(lambda x: x[self._sources], tree), self._per_run)

    def arguments(self, stops: NDArray[Any], rounds: int) -> tuple[Any, ...]:
        padded = np.zeros(len(self._sources), self._count_type)
        padded[self._slots] = stops
        if len(self.group.devices) > 1:
            padded = jax.device_put(padded, self._per_run)
        return self._env, self._setups, self.runs, padded, np.asarray(rounds, self._count_type)

    def read(self, tree: Any) -> Any:
        """Copy a pytree of per-run arrays to the host, without the padding."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[self._slots], tree)

    def get(self, part: Callable[[Run], Any]) -> Any:
        return self.read(part(self.runs))

    def advance(self, stops: NDArray[Any]) -> NDArray[Any]:
        """Advance towards `stops` for one short engine call, and return the steps reached."""
        program, began = self._program_for(stops), time.perf_counter()
        self.runs = program(*self.arguments(stops, self._rounds))
        steps = self._checked_steps()
        self._pace(self._call_seconds / max(time.perf_counter() - began, 1e-6), steps < stops)
        return steps

    def _checked_steps(self) -> NDArray[Any]:
        steps, faults = self.read((self.runs.step, self.runs.fault))
        for row in np.flatnonzero(faults.kind)[:1] if faults else ():
            raise self.group.error_for(row, rows_of(faults, row))
        return np.asarray(steps)

    def _pace(self, headroom: float, behind: NDArray[np.bool_]) -> None:
        """Scale the next call's work, if the last could have taken `headroom` times as long."""
        if headroom < 1 or behind.any():
            self._rounds = int(min(max(self._rounds * min(headroom, 8), 1), _MOST_ROUNDS))

    def observe(self, measures: tuple[Measure, ...]) -> Any:
        """What each measure observes of the runs."""
        observer = _observer(self.group.devices[0].platform == "cpu")
        return self.read(observer(self.group.engine, measures, self._env, self._setups, self.runs))

    def export(self) -> dict[str, NDArray[Any]]:
        """The runs' arrays, under their names in a checkpoint."""
        return by_stored_name(self.read(self.runs))

    def restore(self, saved: dict[str, NDArray[Any]]) -> None:
        leaves = list(upgraded(saved, self.export(), self.group.cells[0].agent).values())
        self.runs = self._place(jax.tree.unflatten(jax.tree.structure(self.runs), leaves))


class LoggingBlock(Block):
    """A block whose engine `logs`. Each call advances one run, and then scores its log."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        with jax.default_device(group.devices[0]):
            self._log = Log.empty(group.stack.sizes[0])
        self._scorer = LogScorer(group.stack)

    def arguments(self, stops: NDArray[Any], rounds: int) -> tuple[Any, ...]:
        env, setups, runs, *rest = super().arguments(stops, rounds)
        return env, setups, (runs, self._log), *rest

    def advance(self, stops: NDArray[Any]) -> NDArray[Any]:
        before = self._checked_steps()
        if not (before < stops).any():
            return before
        row, program = int(np.argmax(before < stops)), self._program_for(stops)
        alone, began = np.where(np.arange(len(stops)) == row, stops, 0), time.perf_counter()
        self.runs, self._log = program(*self.arguments(alone, self._rounds))
        steps, group = self._checked_steps(), self.group
        logged = int(steps[row] - before[row])
        scored = int(group.mdp_rows[row]), group.setups.thresholds[group.cell_indices[row]]
        self._add(row, self._scorer.mistakes_by_state(*scored, self._log, logged))
        if self._scorer.may_stay_slow:
            self._warn_if_slow(row, int(steps[row]), logged, self._scorer.seconds)
        # With few switches the scorer's lanes would be empty, so a shorter call saves nothing.
        least = _LEAST_LOGGED_SWITCHES / max(int(self._log.switch_count), 1)
        self._pace(max(_LOGGING_SECONDS / (time.perf_counter() - began), least), steps < alone)
        return steps

    def _warn_if_slow(self, row: int, step: int, logged: int, seconds: float) -> None:
        """Warn once for each MDP, if scoring the last `logged` steps took long."""
        cell, pace = self.group.cells[self.group.cell_indices[row]], seconds / max(logged, 1)
        left = pace * (cell.steps - step)
        is_full = int(self._log.switch_count) >= _LEAST_LOGGED_SWITCHES // 4
        if is_full and seconds > _LOGGING_SECONDS / 4 and pace > _SLOW_STEP and left > _SLOW_RUN:
            warning = (
                f"counting mistakes on {cell.mdp.name} is slow: by step {numeral(step, 2)} it "
                f"takes about {numeral(pace * 1e6, 1)} µs a step, and if that holds each run needs "
                f"{as_duration(left)} more; to evaluate only the policies at the snapshots, use "
                'score=False with record="suboptimality"'
            )
            cell.stack.remembered(("slow scoring", cell.row), partial(notify, warning))

    def _add(self, row: int, by_state: NDArray[Any]) -> None:
        tally = self.runs.tally
        totals = dict(tally.totals)
        for measure in tally.measures:
            if measure.on_mistakes:
                total, slot = np.array(totals[measure.key]), self._slots[row]
                total[slot] = measure.on_mistakes(total[slot], by_state)
                totals[measure.key] = jax.device_put(total, self._per_run)
        self.runs = self.runs._replace(tally=Tally(tally.measures, totals))


@cache
def _observer(on_cpu: bool) -> Any:
    def observe(engine: Engine, measures: Any, env: Environment, setups: Setup, runs: Run) -> Any:
        def of_run(setup: Setup, run: Run) -> Any:
            run = tallied(env, setup, run, "on_events", engine.unreported(setup, run))
            return counting.observed(measures, env, setup, run)

        return jax.vmap(of_run)(setups, data_as_keys(runs))

    # XLA's CPU libraries would sum in an order that depends on the block size.
    options = native.compiler_options(native=True) if on_cpu else {}
    return jax.jit(observe, static_argnums=(0, 1), compiler_options=options)


class Trial:
    """Acts as a `Block`, but holds its runs in one accelerator block or in several CPU blocks.

    The two engines give the same runs and resume from each other's state, so no step is wasted.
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
            list(pool.map(for_another_thread(advance), behind[:workers]))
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
