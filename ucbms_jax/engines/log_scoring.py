"""Count the mistakes in a run's logs exactly, by whichever method is expected to be fastest.

Passes over ever narrower windows (see `windows`) decide the steps, down to single policies. Once a
pass would cost more than replaying the switches on a dense inverse, that replay decides all but
the near ties. So the counts do not depend on these choices.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ucbms_jax._util.hardware import host_device
from ucbms_jax.arrays import inverses
from ucbms_jax.arrays.control_flow import for_range
from ucbms_jax.arrays.indexing import get, put, rows_of
from ucbms_jax.arrays.modes import Mode
from ucbms_jax.bellman.stack import Stack, TrueModel
from ucbms_jax.engines import programs, scoring, windows
from ucbms_jax.engines.log import Log
from ucbms_jax.engines.scoring import Score
from ucbms_jax.engines.windows import LANES, Equations, Pass, Scratch, Verdicts

_NARROWING = 4  # from one pass's windows to the next's
_MIXING_SWEEPS = 100  # an MDP that mixes fast needs fewer
_PATIENCE_SECONDS = 30
_INVERSE_ERROR = 1e-10  # over (1-γ)², a bound on the rounding error of a suboptimality from it
# Seconds on one core: a backup of one row; and for each entry of the inverse, a switch, and 1/S of
# computing it afresh.
_ROW_SECONDS, _SWITCH_SECONDS, _INVERSION_SECONDS = 2.5e-8, 2e-10, 1e-10


class _Problem(NamedTuple):
    """What the passes need of one MDP."""

    model: TrueModel  # with a leading axis of 1
    equations: Equations
    first_type: Any  # of floats, for all passes but the last

    @classmethod
    def of(cls, stack: Stack, row: int) -> "_Problem":
        model = rows_of(stack.model, row)
        is_enough = windows.rounding(np.float32, stack.sizes[2], model.gamma) < 0.01
        first_type = np.float32 if is_enough else np.float64
        return cls(rows_of(model, None), _placed(Equations.of(model)), first_type)


class LogScorer:
    """For logs on the MDPs of a stack, in one thread. It ignores the precision of the runs."""

    def __init__(self, stack: Stack) -> None:
        self._stack, self._states = stack, stack.sizes[0]
        self._scratch: dict[Any, Scratch] = {}
        self._verdicts: Any = None
        self._width = self._states  # for the first pass
        self._batch_seconds = 0.0  # for each `LANES` lanes, in the last pass
        self.seconds = 0.0  # for the last log, as estimated from the work and not by a clock
        self.may_stay_slow = False  # on an MDP that mixes fast, a few slow logs are usual
        self._total_seconds = 0.0

    def mistakes_by_state(self, row: int, thresholds: Any, log: Log, steps: int) -> NDArray[Any]:
        """[S, E], for the first `steps` of a log. Each call has the same number of thresholds."""
        problem = self._stack.remembered((_Problem, row), partial(_Problem.of, self._stack, row))
        with Mode().on_host():
            if self._verdicts is None:
                ranked = jnp.zeros((self._states, len(thresholds) + 2), jnp.int32)
                self._verdicts = Verdicts(jnp.zeros_like(log.visits), jnp.uint32(0), ranked)
            limits = np.uint32(steps), thresholds.min()
            self._verdicts = _call(windows.begin, problem.equations, log, self._verdicts, *limits)
            times = np.array(np.asarray(log.switches)[: int(log.switch_count), 0])
            dense_seconds, self.seconds = self._dense_seconds(len(times)), 0.0
            for how, dtype, lanes in self._passes(problem, thresholds, times):
                batches = -(-lanes // LANES)
                if batches * self._batch_seconds > dense_seconds:
                    self._replay(problem.model, thresholds, log)
                    seconds, dense_seconds = dense_seconds, np.inf
                else:
                    scratch = self._narrow(problem, log, how, dtype)
                    seconds = float(scratch.work) * _ROW_SECONDS
                    self._batch_seconds = seconds / batches
                    self.may_stay_slow |= float(scratch.sweeps) > _MIXING_SWEEPS
                self.seconds += seconds
        self._total_seconds += self.seconds
        self.may_stay_slow |= self._total_seconds > _PATIENCE_SECONDS
        above = np.asarray(self._verdicts.ranked)[:, :1:-1].cumsum(axis=1)[:, ::-1]
        return np.asarray(above[:, thresholds.argsort().argsort()])

    @property
    def _left(self) -> int:
        return int(self._verdicts.left)

    def _passes(
        self, problem: _Problem, thresholds: Any, times: NDArray[Any]
    ) -> Iterator[tuple[Pass, Any, int]]:
        """Each pass, its float type and about how many lanes it fills, until no step is left."""

        def policies_left() -> NDArray[Any]:
            """Those with undecided steps, each as the number of switches before it."""
            ends = np.searchsorted(np.asarray(self._verdicts.undecided)[: self._left], times)
            return np.flatnonzero(np.diff(ends, prepend=0, append=self._left))

        def pass_with(width: int) -> Pass:
            return Pass(thresholds, np.uint32(width), np.uint32(LANES // 2 if width else LANES))

        width, at_first = min(self._width, len(times) * 2 // LANES + 1), self._left
        while self._left and width > 1:
            policies = policies_left()
            lanes = 2 * len(np.unique(policies // width))
            if 3 * max(lanes, LANES) > len(policies):
                break  # it would cost over a third as much as solving each policy
            was_most = 4 * self._left > 3 * at_first
            yield pass_with(width), problem.first_type, lanes
            if was_most:  # begin the next log just above the first width that decides much
                self._width = min(width * _NARROWING, self._states)
            # What is left shrinks with the width. Stop if most policies would keep a step anyway.
            if 2 * self._left < at_first and 3 * self._left > width * len(policies):
                break
            width //= _NARROWING
        for dtype in chain([problem.first_type], repeat(np.float64)):
            if not self._left:
                return
            yield pass_with(0), dtype, len(policies_left())

    def _narrow(self, problem: _Problem, log: Log, how: Pass, dtype: Any) -> Scratch:
        scratch = self._scratch.get(dtype) or _placed(Scratch.empty(self._stack.sizes, dtype))
        carried = _call(windows.narrow, problem.equations, log, (self._verdicts, scratch), how)
        self._verdicts, self._scratch[dtype] = carried
        return self._scratch[dtype]

    def _dense_seconds(self, switches: int) -> float:
        if (states := self._states) > scoring.MAX_SCORED_STATES:
            return np.inf
        return float(states**2 * (switches * _SWITCH_SECONDS + states * _INVERSION_SECONDS))

    def _replay(self, model: TrueModel, thresholds: Any, log: Log) -> None:
        score = _first_score(model, np.int32(0), log.policy)
        carried = _call(_replayed, model, log, (self._verdicts, score), thresholds)
        self._verdicts = carried[0]


_first_score = jax.jit(scoring.start_score)


def _replayed(
    model: TrueModel, log: Log, carried: tuple[Verdicts, Score], thresholds: Array
) -> tuple[Verdicts, Score]:
    """Decide steps from the `Score` of the log's first policy, but for those that nearly tie."""
    (verdicts, score), doubt = carried, _INVERSE_ERROR / (1 - model.gamma[0]) ** 2

    def judge(index: Array, carry: Any) -> Any:
        time, applied, policy, score, verdicts = carry

        def apply(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            _, position, action = get(log.switches, carry[0])
            return carry[0] + 1, put(carry[1], action, position)

        made, policy = lax.while_loop(lambda c: log.time_of(c[0]) <= time, apply, (applied, policy))
        score = scoring.follow(model, jnp.int32(0), score, policy, made > applied)
        excess = get(score.losses, state := get(log.visits, time)) - thresholds
        rank = jnp.where((abs(excess) > doubt).all(), (excess > 0).sum(), windows.OPEN)
        verdicts = verdicts.with_step(time, state, rank)
        return get(verdicts.undecided, index + 1), made, policy, score, verdicts

    if scoring.suits_tiles(model):
        score = score._replace(inverse=inverses.tiled(score.inverse))
    none_left = verdicts._replace(left=0 * verdicts.left)
    start = verdicts.undecided[0], jnp.int32(0), log.policy, score, none_left
    *_, score, verdicts = for_range(0, verdicts.left, judge, start)
    return verdicts, score._replace(inverse=inverses.plain(score.inverse))


def _placed(tree: Any) -> Any:
    with Mode().on_host():
        return jax.tree.map(jnp.array, tree)


def _call(function: Any, *arguments: Any) -> Any:
    return programs.compiled(function, [host_device()], *arguments)(*arguments)
