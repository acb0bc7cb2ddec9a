"""Groups: cells of one shape, stacked along a leading axis, with their engine and devices."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from itertools import islice
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.code_digest import present_code
from ucbms_jax._util.hardware import Hardware, host_device, on_host, usable_cores
from ucbms_jax._util.jax_flags import default_flags
from ucbms_jax.agents import UCBMultiStage
from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.agents.base import takes_key
from ucbms_jax.agents.traits import traits_of
from ucbms_jax.arrays.control_flow import map_first
from ucbms_jax.arrays.counts import wide_counts
from ucbms_jax.arrays.indexing import padded_to, rows_of
from ucbms_jax.engines import leap, native, programs, streams
from ucbms_jax.engines.run import Environment, Run, Setup
from ucbms_jax.mdp import Task
from ucbms_jax.simulation import constants, placement, preparation
from ucbms_jax.simulation.cell import Cell

_STARTS_AT_ONCE = 64
_MOST_COMPILERS = 4  # tracing holds the GIL for about a quarter of the time


class Group:
    """Cells that share one compiled program, and one `problems` from a single `make_cells` call."""

    def __init__(
        self, cells: Sequence[Cell], runs: int, engine: str | None = None, at_least: int = 1
    ) -> None:
        """`runs` is the total over all cells. A block holds at least `at_least` runs."""
        first, here = cells[0], Hardware.here()
        self.cells, self.options, self.problems = cells, first.options, first.problems
        self.engine = engine or placement.engine_for(cells, runs, here)
        shape = placement.block_shape(first, self.engine, runs, here)
        on_devices = self.engine in ("batch", placement.TIMED)
        self.devices = jax.local_devices()[: shape.devices] if on_devices else [host_device()]
        self.capacity = max(shape.capacity, placement.power_above(-(-at_least // shape.devices)))
        self.most_mdps, self.workers = shape.mdps, placement.workers_that_fit(first, shape)
        self._starts = min(self.capacity, _STARTS_AT_ONCE)
        self.counts_first = self.engine != "leap" and constants.counts_first(*first.shape[:2])

        self.mdp_rows = np.array([cell.row for cell in cells])
        self.epsilons = np.array([cell.epsilons for cell in cells])
        self.gammas: Any = np.asarray(self.problems.stack.gamma)[self.mdp_rows]
        precision = self.options.precision
        self.thresholds = preparation.thresholds(self.epsilons, self.gammas[:, None], precision)
        self.guarantees = np.array([cell.keeps_guarantee for cell in cells])
        self.spacings = np.array([cell.agent.update_spacing() for cell in cells], float)  # or NaN

    @contextmanager
    def scope(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.options.precision == 64),
            default_flags(),
            wide_counts(self.options.is_wide),
            present_code(self.cells[0].resolved.digest),
        ):
            yield

    def blocks(self, cell_indices: NDArray[Any], least: int) -> Iterator[slice]:
        """Split a list of runs into at least `least` blocks, if there are that many runs."""
        total, mdps = len(cell_indices), self.mdp_rows[cell_indices]
        size, first = min(-(-total // least), self.capacity * len(self.devices)), 0
        while first < total:
            firsts = np.sort(np.unique(mdps[first : first + size], return_index=True)[1])
            end = first + (firsts[self.most_mdps] if len(firsts) > self.most_mdps else size)
            yield slice(first, end)
            first = end

    def start(self, cell_indices: NDArray[Any], seeds: Any) -> tuple[Environment, Setup, Run]:
        """The MDP tables, the setups and the runs at step 0, all as NumPy arrays."""
        env, tasks, setups = self._inputs(cell_indices, keys := streams.seed_keys(seeds))
        # Only an agent that takes a key starts differently for each seed.
        alike = np.arange(len(keys)) if takes_key(self.cells[0].agent) else cell_indices
        _, distinct, places = np.unique(alike, return_index=True, return_inverse=True)
        chunks = [
            jax.device_get(self._first_runs(env, tasks, rows_of(setups, some)))
            for some in np.split(distinct, range(self._starts, len(distinct), self._starts))
        ]
        runs = jax.tree.map(lambda *parts: np.concatenate(parts)[places], *chunks)
        starts = self.problems.stack.start[self.mdp_rows[cell_indices]]
        return env, setups, runs._replace(position=streams.start_positions(keys, starts))

    def compile_engine(self) -> None:
        """Compile the engine from shapes alone, without solving an MDP or starting a run."""
        first, slots = np.zeros(1, int), len(self.devices) * self.capacity
        with self.scope():
            env, tasks, setups = self._inputs(first, streams.seed_keys(first), solved=False)
            setups, runs = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((slots, *x.shape[1:]), x.dtype),
                (setups, self._first_runs(env, tasks, setups, shapes_only=True)),
            )
            rounds = np.zeros((), runs.step.dtype)
            engine = programs.ENGINES[self.engine]
            programs.compiled(engine, self.devices, env, setups, runs, runs.step, rounds)

    def _inputs(
        self, cell_indices: NDArray[Any], keys: Any, solved: bool = True
    ) -> tuple[Environment, Task, Setup]:
        rows, mdp_indices = np.unique(self.mdp_rows[cell_indices], return_inverse=True)
        setups = rows_of(self._setups, cell_indices)
        setups = setups._replace(mdp_index=mdp_indices.astype(np.int32), keys=keys)
        tables = self._tables(rows, solved and self.options.needs_solution)
        tables, setups = preparation.narrowed((tables, setups), self.options.precision)
        env, tasks = padded_to(max(self.most_mdps, placement.power_above(len(rows))), tables)
        return env, tasks, setups

    def _first_runs(
        self, env: Environment, tasks: Task, setups: Setup, shapes_only: bool = False
    ) -> Any:
        options, starter = self.options, _starter(host_device().platform == "cpu")
        statics = programs.ENGINES[self.engine].extra, options.score, options.record
        batch = padded_to(self._starts, setups), len(setups.mdp_index)
        with on_host(options.precision), wide_counts(options.is_wide):
            call = starter.eval_shape if shapes_only else starter
            return call(env, tasks, *statics, self.counts_first, *batch)

    @cached_property
    def _setups(self) -> Any:
        structure = self.cells[0].form.signature[0]
        each = {id(cell.form): cell.form.agent for cell in self.cells}
        rows = {form: structure.flatten_up_to(agent) for form, agent in each.items()}
        columns = zip(*(rows[id(cell.form)] for cell in self.cells), strict=True)
        clips = np.zeros_like(self.epsilons)
        if "pseudo_regret" in self.options.record:
            clips = self.epsilons / (8 * np.array(list(map(_horizons, self.cells)), float))
        parts: Any = structure.unflatten(map(np.array, columns)), None, None, self.thresholds, clips
        return Setup(*parts)

    def _tables(self, rows: NDArray[Any], solved: bool) -> tuple[Environment, Task]:
        first, stack = self.cells[0], rows_of(self.problems.stack, rows)
        if solved:
            values, gaps = self.problems.solution.values[rows], self.problems.action_gaps[rows]
        else:  # they are never read, and a large MDP takes long to solve
            values, gaps = np.zeros(stack.start.shape), np.zeros(stack.allowed.shape)
        leaps = self.engine == "leap"
        is_local = (self.counts_first or leaps) and traits_of(first.form.agent).local_stages
        env = preparation.environment(
            stack, values, gaps, is_local=is_local, is_watched=first.resolved.is_custom
        )
        if leaps:
            repeats = self.problems.has_random_rewards
            env = env._replace(outcome_lists=leap.OutcomeLists.of(stack, first.agent, repeats))
        if "average_regret" in self.options.record:
            terms = self.problems.regret_terms(self.options.precision)
            env = env._replace(regret_terms=terms.of_outcomes[rows])
        return env, stack.task


def _horizons(cell: Cell) -> list[int]:
    """The horizon H for each ε: the agent's if it is a `UCBMultiStage`, or else the paper's."""
    own = cell.agent.horizon if isinstance(cell.agent, UCBMultiStage) else None
    return [own or int(paper_horizon(cell.mdp.gamma, epsilon)) for epsilon in cell.epsilons]


@cache
def _starter(on_cpu: bool) -> Any:
    def first_runs(env: Environment, tasks: Task, *arguments: Any) -> Run:
        *statics, setups, count = arguments
        return map_first(
            count, lambda one: preparation.first_run(env, tasks, one, *statics), setups
        )

    options = native.small_program_options() if on_cpu else {}
    return jax.jit(first_runs, static_argnums=(2, 3, 4, 5), compiler_options=options)


_begun: set[int] = set()  # hashes of programs already submitted; a stale one only delays compiling


@contextmanager
def compiling_ahead(groups: Iterable[Group]) -> Iterator[None]:
    """Compile the groups' engines in the background, in order. A block waits for its program.

    Errors are ignored here: the block raises them again, and reports them for its own cell.
    """
    pool = ThreadPoolExecutor(min(usable_cores(), _MOST_COMPILERS))
    for group in islice(groups, programs.MOST_PROGRAMS // 2):
        first, options = group.cells[0], group.options
        sizes = group.capacity, group.most_mdps, len(first.epsilons)
        key = hash((first.shape, group.engine, sizes, options.score, options.record))
        if key not in _begun and group.engine != placement.TIMED:
            _begun.add(key)
            pool.submit(group.compile_engine)
    try:
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
