"""The inputs of an engine's program, for both `simulate` and `rollout`. They may be traced."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax.agents.traits import traits_of
from ucbms_jax.arrays.indexing import get, rows_of
from ucbms_jax.arrays.modes import Mode
from ucbms_jax.arrays.random_keys import data_as_keys, keys_as_data
from ucbms_jax.bellman.stack import Stack, TrueModel
from ucbms_jax.engines import Engine, counting, streams
from ucbms_jax.engines.run import Environment, Run, Setup, start_run
from ucbms_jax.engines.sampler import Sampler
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.measures import MEASURES, Measure
from ucbms_jax.request import Sizes, abstract_state, abstractly
from ucbms_jax.results.dataset import RESERVED


class Shape(NamedTuple):
    """What determines a compiled program. Cells with equal shapes share one."""

    signature: Any  # the agent's
    sizes: Sizes  # S, A and K, the most outcomes of a state-action pair
    engine: Engine
    mode: Mode
    score: bool
    measures: tuple[Measure, ...]

    @property
    def agent(self) -> Any:
        """The agent, with placeholders for its arrays."""
        return self.signature[0].unflatten(self.signature[1])

    @property
    def is_watched(self) -> bool:
        """Whether its runs are checked for faults."""
        return not is_built_in(type(self.agent))

    @property
    def needs_solution(self) -> bool:
        return self.score or any(measure.needs_solution for measure in self.measures)

    @property
    def counts_first(self) -> bool:
        """Whether the steps between the agent's triggers are only counted."""
        return self.engine.takes_every_step and _can_count_first(self.signature, self.sizes)

    def tables(self, stack: Stack, rows: Any = slice(None)) -> dict[str, Any]:
        """The measures' tables, for some MDPs of a stack."""
        bits = self.mode.precision
        return {
            m.name: rows_of(stack.remembered((m, bits), partial(m.tables, stack, bits)), rows)
            for m in self.measures
            if m.tables
        }

    def environment(self, mdps: MDP, solution: Any, tables: Any, extra: Any = None) -> Environment:
        is_deferred = self.counts_first or not self.engine.takes_every_step
        is_local = is_deferred and traits_of(self.agent).local_stages
        neighbours = counting.Neighbours.of(mdps) if is_local else None
        allowed = mdps.allowed if self.is_watched else None
        model = TrueModel.of(mdps, solution)
        return Environment(Sampler.of(mdps), model, neighbours, allowed, tables, extra)

    def first_run(self, env: Environment, tasks: Task, setup: Setup) -> Run:
        """A run at step 0 in state 0, with any JAX keys as plain arrays."""
        task = Task(*(get(table, setup.mdp_index) for table in tasks))
        states, actions, outcomes = self.sizes
        run = start_run(env, setup, task, self.score, self.measures)._replace(
            extra=self.engine.start(states, actions),
            waiting=counting.nothing_waiting(states, outcomes) if self.counts_first else None,
        )
        first: Run = keys_as_data(run)
        return first


@lru_cache(maxsize=256)
def variables_of(shape: Shape) -> dict[str, Measure]:
    """The variables that its measures put in a result."""
    found = {measure.name: measure for measure in shape.measures if not measure.variables}
    for measure in shape.measures:
        if measure.variables:
            traced_as = shape.signature, shape.sizes[:2], shape.mode.precision
            with abstractly(*traced_as) as (agent, _):
                names = measure.variables(agent, abstract_state(*traced_as), shape.score)
            for name in set(names) & {*MEASURES, *RESERVED, *shape.engine.counters}:
                raise InputError(
                    f"{measure.name} of {type(agent).__name__} has {name!r}, which is the name of "
                    "something else in a result; rename it"
                )
            found |= dict.fromkeys(names, measure)
    return found


@lru_cache(maxsize=256)
def _can_count_first(signature: Any, sizes: Sizes) -> bool:
    with abstractly(signature, sizes[:2]) as (agent, _):
        state = jax.eval_shape(data_as_keys, abstract_state(signature, sizes[:2]))
        return counting.can_count_first(agent, state, sizes[0], sizes[2])


def narrowed(tree: Any, precision: int) -> Any:
    """Cast NumPy leaves to the run's precision. JAX arrays already have it."""

    def narrow(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or (leaf := np.asarray(leaf)).dtype.itemsize < 8:
            return leaf
        if leaf.dtype == np.uint64:
            return streams.halves(leaf)
        if leaf.dtype == np.int64:
            return np.asarray(np.minimum(leaf, 2**31 - 1), np.int32)
        return leaf.astype(np.float32)

    return tree if precision == 64 else jax.tree.map(narrow, tree)
