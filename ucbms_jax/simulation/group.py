"""Cells of one shape: their engine, their devices, their MDPs' tables and their first state."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.code_digest import present_code
from ucbms_jax._util.hardware import Hardware, host_device, on_host
from ucbms_jax.agents.base import takes_key
from ucbms_jax.arrays.counts import wide_counts
from ucbms_jax.arrays.random_keys import keys_as_data
from ucbms_jax.engines import counting, leap, programs, scoring, streams
from ucbms_jax.engines.run import Environment, Run, Setup, start_run
from ucbms_jax.engines.sampler import Sampler
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.placement import block_shape, engine_for, power_above, workers_that_fit

_STARTS_AT_ONCE = 16


class Group:
    """Cells of one shape, which share one program and one copy of their MDPs."""

    def __init__(
        self, cells: Sequence[Cell], runs: int, engine: str | None = None, at_least: int = 1
    ) -> None:
        """`runs` is their number in all; a block has room for `at_least` of them."""
        self.cells, self.options = cells, cells[0].options
        here = Hardware.here()
        self.engine = engine or engine_for(cells, runs, here)
        shape = block_shape(cells[0], self.engine, runs, here)
        on_devices = self.engine == "batch"
        self.devices = jax.local_devices()[: shape.devices] if on_devices else [host_device()]
        self.capacity = max(shape.capacity, power_above(-(-at_least // shape.devices)))
        self.workers = workers_that_fit(cells[0], shape)
        self.counts_first = self.engine != "leap" and cells[0].counts_first

    @cached_property
    def env(self) -> Environment:
        stack = MDP.stack([cell.mdp for cell in self.cells])
        tables: Any = {
            "successors": stack.successors,
            "probabilities": stack.probabilities,
            "rewards": stack.rewards,
            "action_gaps": np.stack([cell.action_gaps for cell in self.cells]),
            "best_values": np.stack([cell.solution.values for cell in self.cells]),
            "gamma": stack.gamma,
        }
        is_leaping = self.engine == "leap"
        is_local = (self.counts_first or is_leaping) and self.cells[0].traits.local_stages
        neighbours = counting.Neighbours.of(stack) if is_local else None
        lists = leap.OutcomeLists.of(stack, self.cells[0].agent) if is_leaping else None
        model, allowed = (
            scoring.TrueModel(**tables),
            stack.allowed if self.cells[0].is_custom else None,
        )
        return self.narrowed(Environment(Sampler.of(stack), model, neighbours, lists, allowed))

    @contextmanager
    def scope(self) -> Iterator[None]:
        x64 = self.options.precision == 64
        with (
            jax.enable_x64(x64),
            jax.default_matmul_precision("highest"),
            wide_counts(self.options.is_wide),
            present_code(self.cells[0].digest),
        ):
            yield

    def narrowed(self, tree: Any) -> Any:
        """NumPy leaves of the run's precision."""

        def narrow(leaf: Any) -> Any:
            leaf = np.asarray(leaf)
            if self.options.precision == 64 or leaf.dtype.itemsize < 8:
                return leaf
            if leaf.dtype == np.uint64:
                return streams.halves(leaf)
            if leaf.dtype == np.int64:
                return np.asarray(np.minimum(leaf, 2**31 - 1), np.int32)
            return leaf.astype(np.float32)

        return jax.tree.map(narrow, tree)

    def start(self, index: int, keys: NDArray[np.uint64]) -> tuple[Setup, Run]:
        """One cell's runs at step 0 with their setups, given their `keys` [runs, streams]."""
        cell, options = self.cells[index], self.options
        parts: Any = {"keys": keys, "thresholds": cell.thresholds, "clips": np.array(cell.clips)}
        parts |= {"agent": cell.agent_arrays, "mdp_index": np.int32(0)}
        setup, task = self.narrowed((Setup(**parts), cell.mdp.task))
        alone = jax.tree.map(lambda table: table[index : index + 1], self.env)

        def runs_of(rows: Any) -> Any:
            some = setup._replace(keys=setup.keys[rows])
            with on_host(options.precision), wide_counts(options.is_wide):
                return jax.device_get(
                    _start_runs(alone, some, task, self.engine, options.score, options.record)
                )

        rows = np.arange(len(keys))
        if takes_key(cell.agent):  # in chunks of one size, which share a program
            size = min(self.capacity, _STARTS_AT_ONCE)
            chunks = [
                runs_of(np.minimum(first + np.arange(size), rows[-1])) for first in rows[::size]
            ]
            runs = jax.tree.map(lambda *parts: np.concatenate(parts)[rows], *chunks)
        else:
            runs = jax.tree.map(lambda leaf: leaf[np.zeros_like(rows)], runs_of([0]))

        def for_each_run(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(rows), *leaf.shape)), tree)

        if self.counts_first:
            states, _, outcomes = cell.mdp.successors.shape
            waiting = self.narrowed(counting.nothing_waiting(states, outcomes))
            runs = runs._replace(waiting=for_each_run(waiting))
        setups = for_each_run(setup._replace(mdp_index=np.int32(index), keys=None))
        return setups._replace(keys=setup.keys), runs


@partial(jax.jit, static_argnums=(3, 4, 5))
def _start_runs(
    env: Environment, setup: Setup, task: Task, engine: str, score: bool, record: tuple[str, ...]
) -> Any:
    def start(keys: Any) -> Any:
        run = start_run(env, setup._replace(keys=keys), task, score=score, record=record)
        return keys_as_data(run._replace(extra=programs.ENGINES[engine].extra(*task.allowed.shape)))

    return jax.lax.map(start, setup.keys)
