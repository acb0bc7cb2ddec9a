"""Count the mistakes in a run's logs exactly, by whichever method is expected to be fastest.

Passes over ever narrower windows (see `windows`) decide the steps, down to single policies. Once a
pass would cost more than replaying the switches on a dense inverse, that replay decides all but
the near ties. So the counts do not depend on these choices.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray
from scipy import sparse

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
_FIRST_REACH = 512
_MIXING_STEPS = 64
_INVERSE_ERROR = 1e-10  # over (1-γ)², a bound on the rounding error of a suboptimality from it
# Seconds on one core: a backup of one row; and for each entry of the inverse, a switch, and 1/S of
# computing it afresh.
_ROW_SECONDS, _SWITCH_SECONDS, _INVERSION_SECONDS = 2.5e-8, 2e-10, 1e-10


def _equations_of(stack: Stack, row: int) -> tuple[Equations, bool]:
    """An MDP's equations, and whether they are for local sweeps."""

    def equations() -> tuple[Equations, bool]:
        is_local = not _mixes_fast(model := rows_of(stack.model, row))
        return _placed(Equations.of(model, is_local)), is_local

    return stack.remembered(("equations", row), equations)


def _mixes_fast(model: TrueModel) -> bool:
    """Whether two policies of one MDP, the best and an arbitrary one, soon forget their start."""
    states, actions, width = model.successors.shape
    own, generator = np.arange(states), np.random.default_rng(0)
    is_allowed = model.probabilities.any(axis=-1)
    for costs in model.action_gaps, generator.random((states, actions)):
        pairs = own, np.where(is_allowed, costs, np.inf).argmin(axis=1)
        entries = model.probabilities[pairs].ravel(), model.successors[pairs].ravel()
        chain = sparse.csr_array((*entries, np.arange(states + 1) * width), (states, states))
        spans = [np.ptp(values := generator.random(states))]
        while spans[-1] > 1e-9 and len(spans) <= 2 * _MIXING_STEPS:
            spans.append(np.ptp(values := chain @ values))
        if spans[-1] > 1e-9 and spans[-1] > spans[_MIXING_STEPS] / 8:
            return False
    return True


class LogScorer:
    """For logs on one MDP of a stack. It works in float64, whatever the precision of the runs."""

    def __init__(self, stack: Stack, row: int, thresholds: NDArray[Any]) -> None:
        self._model, self._thresholds = rows_of(stack.model, slice(row, row + 1)), thresholds
        self._equations, self._is_local = _equations_of(stack, row)
        self._sizes = states, _, outcomes = stack.sizes
        # Local sweeps begin at large bounds, whose rounding errors would leave too much undecided.
        error = windows.rounding(np.float32, outcomes, self._model.gamma[0])
        is_enough = error < 0.01 and not self._is_local
        self._first_type = np.float32 if is_enough else np.float64
        self._scratch: dict[Any, Scratch] = {}
        self._verdicts: Any = None
        self._width = states  # for the first pass
        self._batch_seconds = 0.0  # for each `LANES` lanes, in the last pass
        self.seconds = 0.0  # of all its passes, as estimated from their work and not by a clock

    def mistakes_by_state(self, log: Log, steps: int) -> NDArray[np.int64]:
        """[S, E], for the first `steps` of a log."""
        with Mode().on_host():
            if self._verdicts is None:
                ranks = jnp.zeros((self._sizes[0], len(self._thresholds) + 2), jnp.int32)
                self._verdicts = Verdicts(jnp.zeros_like(log.visits), jnp.uint32(0), ranks)
            limits = np.uint32(steps), self._thresholds.min()
            self._verdicts = _call(windows.begin, self._equations, log, self._verdicts, *limits)
            times = np.array(np.asarray(log.switches)[: int(log.switch_count), 0])
            dense_seconds = self._dense_seconds(len(times))
            for how, dtype, lanes in self._passes(times):
                batches = -(-lanes // LANES)
                if batches * self._batch_seconds > dense_seconds:
                    self._replay(log)
                    seconds, dense_seconds = dense_seconds, np.inf
                else:
                    seconds = self._narrow(log, how, dtype) * _ROW_SECONDS
                    self._batch_seconds = seconds / batches
                self.seconds += seconds
        above = np.asarray(self._verdicts.ranked)[:, :1:-1].cumsum(axis=1)[:, ::-1]
        return np.asarray(above[:, self._thresholds.argsort().argsort()])

    @property
    def _left(self) -> int:
        return int(self._verdicts.left)

    def _passes(self, times: NDArray[Any]) -> Iterator[tuple[Pass, Any, int]]:
        """Each pass, its float type and about how many lanes it fills, until no step is left."""

        def policies_left() -> NDArray[Any]:
            """Those with undecided steps, each as the number of switches before it."""
            ends = np.searchsorted(np.asarray(self._verdicts.undecided)[: self._left], times)
            return np.flatnonzero(np.diff(ends, prepend=0, append=self._left))

        def pass_with(width: int, reach: int) -> Pass:
            reach = min(reach, self._sizes[0]) if self._is_local else self._sizes[0]
            at_once = LANES // 2 if width or self._is_local else LANES
            return Pass(self._thresholds, *map(np.uint32, (width, at_once, reach)))

        width, at_first = min(self._width, len(times) * 2 // LANES + 1), self._left
        dtype, reach, lanes_each = self._first_type, _FIRST_REACH, 1 + self._is_local
        while self._left and width > 1:
            policies = policies_left()
            lanes = 2 * len(np.unique(policies // width))
            if 3 * max(lanes, LANES) > lanes_each * len(policies):
                break
            was_most = 4 * self._left > 3 * at_first
            yield pass_with(width, reach), dtype, lanes
            if was_most:  # begin the next log just above the first width that decides much
                self._width = min(width * _NARROWING, self._sizes[0])
            if self._left * 6 > 2 * width * len(policies) and 2 * self._left < at_first:
                break  # what is left shrinks with the width, so each policy would keep some steps
            width //= _NARROWING
        while self._left:
            yield pass_with(0, reach), dtype, lanes_each * len(policies_left())
            if dtype in self._scratch and self._scratch[dtype].was_closed:
                dtype = np.float64
            else:
                reach *= 8

    def _narrow(self, log: Log, how: Pass, dtype: Any) -> float:
        scratch = self._scratch.get(dtype) or _placed(
            Scratch.empty(self._sizes, dtype, self._is_local)
        )
        carried = _call(windows.narrow, self._equations, log, (self._verdicts, scratch), how)
        self._verdicts, self._scratch[dtype] = carried
        return float(self._scratch[dtype].work)

    def _dense_seconds(self, switches: int) -> float:
        if (states := self._sizes[0]) > scoring.MAX_SCORED_STATES:
            return np.inf
        return float(states**2 * (switches * _SWITCH_SECONDS + states * _INVERSION_SECONDS))

    def _replay(self, log: Log) -> None:
        score = _first_score(self._model, np.int32(0), log.policy)
        carried = _call(_replayed, self._model, log, (self._verdicts, score), self._thresholds)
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
