"""`rollout`: one run as a pure function, for use under `jit`, `vmap` and `shard_map`.

The simulation is one JAX primitive. So nested `vmap`s become one batch of runs, and only the target
platform's engine is traced: `walk` for a CPU (unless UCBMS_XLA_HINTS=0), and `batch` otherwise.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ucbms_jax._util.code_digest import is_built_in, present_code
from ucbms_jax._util.hardware import default_platform, on_host
from ucbms_jax._util.jax_flags import default_flags
from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import Agent
from ucbms_jax.agents.traits import custom_code_of, traits_of
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS, never
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import is_64_bit, is_traced, numerics
from ucbms_jax.arrays.random_keys import as_threefry, data_as_keys, keys_as_data
from ucbms_jax.bellman import dense
from ucbms_jax.engines import batch, counting, native, streams, walk
from ucbms_jax.engines.faults import Fault
from ucbms_jax.engines.loops import repeat_until
from ucbms_jax.engines.run import Environment, Run, Setup, greedy_policy
from ucbms_jax.engines.scoring import MAX_SCORED_STATES
from ucbms_jax.errors import InputError, Notice, check_choice, check_count, notify
from ucbms_jax.mdp import MDP
from ucbms_jax.simulation import constants, preparation
from ucbms_jax.simulation.cell import Cell, cell_with, require_agent
from ucbms_jax.simulation.constants import Resolved
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT, Options, is_jax_key
from ucbms_jax.simulation.preflight import (
    cell_notices,
    check_run_memory,
    coarseness_notices,
    time_notices,
)
from ucbms_jax.simulation.problems import Problems
from ucbms_jax.simulation.validity import FOR_64_BITS, Given, with_valid_settings, without_faults

_ROUNDS = 2**20  # per call of `walk`; finite, since it multiplies this to get a step count


class Rollout(NamedTuple):
    """The result of one run, with rewards normalised to [0, 1]. `vmap` adds leading axes.

    Attributes:
        steps: [snapshots], the steps that were recorded.
        mistakes: [snapshots], or [E, snapshots] for E values of `epsilon`; `None` if not scored.
        regret: [snapshots], the sum of V* - V^π over the states visited; `None` if not scored.
        reward: [snapshots], the cumulative reward.
        state: The final agent state.
        suboptimality: [snapshots], V* - V^π from the start distribution; `None` unless recorded.
    """

    steps: Array
    mistakes: Any
    regret: Any
    reward: Array
    state: Any
    suboptimality: Any = None


def rollout(
    agent: Agent[Any],
    mdp: MDP,
    steps: int | float,
    seed: Any = 0,
    *,
    snapshots: int | Iterable[int] | None = None,
    epsilon: Any = None,
    score: bool = True,
    record: str | Iterable[str] = (),
) -> Rollout:
    """Simulate one exactly scored run, as a pure function of the agent, the MDP and the seed.

    Any number in those three may be traced, and so may `epsilon`. It simulates step by step, in the
    precision of JAX's x64 flag. What is not traced gets the checks and warnings of `simulate`.
    Compiled code cannot raise an error, so a run with an invalid traced number, or whose custom
    agent breaks the contract, has -1 mistakes and NaN totals, and a warning gives the cause.

    >>> from ucbms_jax import agents, mdps
    >>> agent, river = agents.UCBMultiStage(bonus_scale=0.001), mdps.river_swim()
    >>> runs = jax.vmap(lambda seed: rollout(agent, river, 1000, seed, snapshots=4))(np.arange(8))
    >>> runs.steps[0].tolist(), runs.mistakes.shape
    ([1, 10, 100, 1000], (8, 4))

    Args:
        agent: One agent.
        mdp: One MDP. Use `vmap` for a stack.
        steps: The length of the run. It is static, as are `snapshots`, `score` and `record`.
        seed: An integer, which gives the run of `simulate(..., engine="walk")`; or a JAX key.
        snapshots: Steps to record, or a number of log-spaced ones; by default ten per decade.
        epsilon: The ε for counting mistakes, or a list of them; by default the agent's.
        score: False leaves out mistakes and regret, and their O(S²) cost.
        record: "suboptimality" also evaluates each snapshot's policy, by a dense solve.

    Returns:
        A `Rollout`, which is a pytree.
    """
    require_agent(agent)
    if not isinstance(mdp, MDP) or mdp.is_stack:
        raise InputError("rollout takes one MDP; for a stack, use jax.vmap")
    options = _options(mdp, steps, snapshots, epsilon, score, record)
    with default_flags(disable_jit=jax.config.values["jax_disable_jit"]):
        cell = _checked_cell(agent, _on_host(mdp), options, epsilon)
        found = _found_for(cell, _keys(seed))
        if found.fault is not None and not is_traced(found.fault) and found.fault.kind:
            raise found.fault.error(agent, mdp.labels, f"{mdp.name} (seed {seed})")
        mistakes, regret, reward, suboptimality = jax.tree.map(jnp.transpose, found.totals)
    if score and not (isinstance(epsilon, list | tuple) or np.ndim(epsilon)):
        mistakes = mistakes[0]
    stops = jnp.asarray(options.snapshots)
    return Rollout(stops, mistakes, regret, reward, data_as_keys(found.state), suboptimality)


def _options(
    mdp: MDP, steps: Any, snapshots: Any, epsilon: Any, score: Any, record: Any
) -> Options:
    if is_traced((steps, snapshots, score)):
        raise InputError("steps, snapshots and score fix shapes, so they cannot be traced")
    steps, precision = check_count("steps", steps, 1, MOST_EXACT_STEPS), 64 if is_64_bit() else 32
    if precision == 32 and steps > MAX_STEPS_32_BIT:
        raise InputError(f"more than {numeral(MAX_STEPS_32_BIT, 1)} steps need jax_enable_x64")
    names = [record] if isinstance(record, str) else record
    options = Options.checked(
        steps,
        "walk",
        epsilon=None if is_traced(epsilon) else epsilon,
        record=[check_choice("record for rollout", name, ["suboptimality"]) for name in names],
        score=score,
        precision=precision,
        snapshots=snapshots,
    )
    if options.needs_solution and mdp.num_states > MAX_SCORED_STATES:
        raise InputError(
            f"rollout solves densely, for at most {numeral(MAX_SCORED_STATES)} states, and the MDP "
            f"has {numeral(mdp.num_states)}; use score=False, or simulate with score=False and "
            'record="suboptimality"'
        )
    return dataclasses.replace(options, for_64_bits=FOR_64_BITS)


def _checked_cell(agent: Agent[Any], mdp: MDP, options: Options, epsilon: Any) -> Cell:
    """The cell, after those of `simulate`'s checks and warnings that need nothing traced."""
    if is_traced(epsilon):
        listed = epsilon if isinstance(epsilon, list | tuple) else jnp.ravel(epsilon)
        options = dataclasses.replace(options, epsilons=tuple(_on_host(list(listed))))
    problems = Problems([mdp])
    settings = agent, mdp.task, problems.reward_maps[0]
    with nullcontext() if is_traced(settings) else _untraced():
        resolved = Resolved(agent, custom_code_of(agent), *settings[1:])
    cell = cell_with(resolved, problems, 0, options, "cpu")
    check_run_memory(cell)
    of_time = map(Notice, time_notices([cell], seeds=1, resumable=False))
    with _untraced():
        for notice in *cell_notices([cell]), *coarseness_notices([cell]), *of_time:
            notify(notice)
    return cell


@contextmanager
def _untraced() -> Iterator[None]:
    with jax.core.eval_context(), on_host():
        yield


def _found_for(cell: Cell, keys: Any) -> "_Found":
    mdp, problems, precision = cell.mdp, cell.problems, cell.options.precision
    epsilons = numerics(cell.epsilons).asarray(cell.epsilons)
    given = _on_host(Given.of(cell.resolved.given, epsilons, problems.reward_maps[0]))
    may_fail = is_traced((given, mdp))
    may_fail |= cell.resolved.is_custom and is_traced((cell.agent, keys))
    job = _Job(
        dataclasses.replace(cell.options, epsilons=None),
        cell.form.signature,
        constants.counts_first(*cell.shape[:2]),
        may_fail,
    )
    thresholds = preparation.thresholds(epsilons, mdp.gamma, precision)
    position = streams.start_positions(
        preparation.narrowed(keys, precision) if is_traced(mdp.start) else keys, mdp.start
    )
    parts: Any = _on_host(cell.form.agent), np.int32(0), keys, thresholds, 0 * thresholds
    run = jax.tree.map(lambda x: _array(x)[None], (Setup(*parts), position, given))
    stack = problems.stack
    env = None if problems.is_traced else job.environment(stack, lambda _: problems.solution)
    found = _bind(job, *preparation.narrowed(((stack, env), run), precision))
    return jax.tree.map(lambda x: x[0], found)


def _on_host(tree: Any) -> Any:
    """Convert untraced leaves to NumPy, floats to float64, so that set-up matches `simulate`."""

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        return np.asarray(leaf, float if jnp.issubdtype(leaf.dtype, jnp.floating) else None)[()]

    return tree if all(plain(x) is x for x in jax.tree.leaves(tree)) else jax.tree.map(plain, tree)


def _array(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def _keys(seed: Any) -> Any:
    if isinstance(seed, jax.Array | np.ndarray) and is_jax_key(seed):
        if (key := as_threefry(seed)).ndim == 0:
            return streams.keys_from(key)
    elif is_traced(seed) and np.ndim(seed) == 0 and jnp.issubdtype(seed.dtype, jnp.integer):
        return streams.seed_keys(seed)
    elif not is_traced(seed) and np.ndim(seed) == 0:
        return streams.seed_keys([check_count("seed", seed, 0, 2**63 - 1)])[0]
    raise InputError("seed must be one integer or one JAX key; for several, use jax.vmap")


class _Found(NamedTuple):
    totals: Any  # mistakes, regret, reward and suboptimality, over snapshots
    state: Any
    fault: Fault | None


@dataclasses.dataclass(frozen=True)
class _Job:
    """The static part of a rollout. Its methods take the tables of M MDPs and setups of N runs."""

    options: Options
    signature: Any  # the agent's
    counts_first: bool
    may_fail: bool  # whether traced numbers can make a run invalid

    @property
    def agent(self) -> Any:
        return self.signature[0].unflatten(self.signature[1])

    @property
    def is_watched(self) -> bool:
        return not is_built_in(type(self.agent))

    def environment(self, stack: MDP, solver: Any) -> Environment:
        values, gaps = np.zeros(stack.start.shape), np.zeros(stack.allowed.shape)
        if self.options.needs_solution:
            values, q_values, _ = solver(stack)
            gaps = preparation.action_gaps(stack.allowed, values, q_values)
        is_local = self.counts_first and traits_of(self.agent).local_stages
        return preparation.environment(
            stack, values, gaps, is_local=is_local, is_watched=self.is_watched
        )

    def shapes(self, pairs: tuple[int, ...], epsilons: int) -> _Found:
        """The shapes and dtypes of one run's results."""
        options, count = self.options, len(self.options.snapshots)
        reals = jax.ShapeDtypeStruct((count,), jnp.result_type(float))
        mistakes = jax.ShapeDtypeStruct((count, epsilons), jnp.result_type(int))
        scores = (mistakes, reals) if options.score else (None, None)
        state = constants.abstract_state(self.signature, pairs, options.precision)
        fault = jax.eval_shape(Fault.none) if self.is_watched else None
        return _Found((*scores, reals, reals if options.record else None), state, fault)

    def checked_run(
        self,
        on_cpu: bool,
        has_host: bool,
        tables: Any,
        setups: Setup,
        positions: Array,
        given: Given,
    ) -> _Found:
        """`run`, in which the invalid runs take no steps, and get -1 mistakes and NaN totals."""
        if not self.may_fail:
            return self.run(on_cpu, tables, setups, positions, jnp.ones(len(positions), bool))
        valid = with_valid_settings(self.agent, given, tables[0], setups.mdp_index, has_host)
        found = self.run(on_cpu, tables, setups, positions, valid)
        if found.fault is not None:
            valid = without_faults(self.agent, tables[0], found.fault, valid, has_host)

        def masked(totals: Array) -> Array:
            return jnp.where(valid, totals.T, jnp.nan if totals.dtype.kind == "f" else -1).T

        return found._replace(totals=jax.tree.map(masked, found.totals))

    def run(
        self, on_cpu: bool, tables: Any, setups: Setup, positions: Array, valid: Array
    ) -> _Found:
        # On a CPU, map over MDPs and runs sequentially, as `solve` does.
        each: Any = lax.map if on_cpu else lambda function, members: jax.vmap(function)(members)
        stack, env = tables
        env = env or jax.tree.map(jnp.asarray, self.environment(stack, partial(each, dense.solve)))
        statics = (lambda *sizes: None), self.options.score, (), self.counts_first
        first = each(lambda setup: preparation.first_run(env, stack.task, setup, *statics), setups)
        stops = valid[:, None] * jnp.asarray(self.options.snapshots)
        through = native.if_possible(self._walk) if on_cpu else self._batch
        through = self._walk if jax.config.values["jax_disable_jit"] else through
        runs, (*totals, policies) = through(env, setups, first._replace(position=positions), stops)

        def suboptimality(pair: tuple[Array, Array]) -> Array:
            chain = preparation.regret_chain(env.model, *pair)
            return jnp.sum(dense.evaluate(chain, 0 * pair[1]) * stack.start[pair[0]])

        def at_a_snapshot(policies: Array) -> Any:
            return each(suboptimality, (setups.mdp_index, policies))

        def last_state(setup: Setup, run: Run) -> tuple[Any, Fault | None]:
            state = counting.caught_up(env, setup, run).state
            if run.fault is None:
                return state, None
            return state, run.fault.or_in_table(
                setup.agent.q_values(state), env.allowed[setup.mdp_index]
            )

        curves = None if policies is None else lax.map(at_a_snapshot, policies.swapaxes(0, 1)).T
        state, fault = jax.vmap(last_state)(setups, data_as_keys(runs))
        return _Found((*totals, curves), keys_as_data(state), fault)

    def _walk(self, env: Environment, setups: Setup, runs: Run, stops: Array) -> Any:
        def whole_run(setup: Setup, run: Run, stops: Array) -> Any:
            def to_snapshot(run: Run, stop: Array) -> Any:
                go_on = partial(
                    walk.advance_run, env, setup, stop=stop, rounds=jnp.asarray(_ROUNDS)
                )
                run = repeat_until(go_on, run, stop, jnp.asarray(never()))
                return run, self._read(env, setup, run)

            return keys_as_data(lax.scan(to_snapshot, data_as_keys(run), stops))

        return lax.map(lambda one: whole_run(*one), (setups, runs, stops))

    def _batch(self, env: Environment, setups: Setup, runs: Run, stops: Array) -> Any:
        if self.may_fail:  # masked work on an invalid run could loop for ever, so copy a valid one
            sources = jnp.where(stops[:, -1] > 0, jnp.arange(len(stops)), stops[:, -1].argmax())
            first, (setups, runs) = runs, rows_of((setups, runs), sources)

        def to_snapshot(runs: Run, stop: Array) -> Any:
            runs = batch.advance(env, setups, runs, stop, jnp.asarray(never()))
            return runs, jax.vmap(partial(self._read, env))(setups, runs)

        runs, history = lax.scan(to_snapshot, data_as_keys(runs), stops.T)
        runs = keys_as_data(runs)
        if self.may_fail:
            runs = jax.vmap(select)(stops[:, -1] > 0, runs, first)
        return runs, jax.tree.map(lambda x: x.swapaxes(0, 1), history)

    def _read(self, env: Environment, setup: Setup, run: Run) -> tuple[Any, ...]:
        tally = counting.tally_so_far(env, setup, run)
        sums = jax.tree.map(lambda parts: parts.sum(axis=-1), (tally.regret, tally.reward))
        policy = greedy_policy(setup, run.state) if self.options.record else None
        return tally.mistakes, *sums, policy


# The primitive. Its operands are the leaves of the runs, of which the first is their `mdp_index`,
# and then those of the tables.


class _Call(NamedTuple):
    job: _Job
    runs: Any  # the pytree structures of the operands
    tables: Any
    results: tuple[Any, ...]  # the result shapes for one run

    @contextmanager
    def scope(self, disable_jit: bool = False) -> Iterator[None]:
        with (
            jax.enable_x64(self.job.options.precision == 64),
            default_flags(disable_jit),
            present_code(traits_of(self.job.agent).code),
        ):
            yield

    def run(self, *operands: Array, on_cpu: bool, has_host: bool) -> list[Array]:
        indices, setups, positions, given = self.runs.unflatten(operands[: self.runs.num_leaves])
        tables = self.tables.unflatten(operands[self.runs.num_leaves :])
        setups = setups._replace(mdp_index=indices)
        found = self.job.checked_run(on_cpu, has_host, tables, setups, positions, given)
        pairs = zip(jax.tree.leaves(found), self.results, strict=True)
        return [result.astype(like.dtype) for result, like in pairs]


_runs_p = Primitive("rollout")
_runs_p.multiple_results = True


def _bind(job: _Job, tables: Any, run: tuple[Setup, Array, Given]) -> _Found:
    setups = run[0]
    shapes = job.shapes(tables[0].allowed.shape[1:], setups.thresholds.shape[1])
    indices = setups.mdp_index
    for leaf in filter(is_traced, jax.tree.leaves((tables, run))):
        # Under `shard_map`, results vary over the axes of `indices`: add each operand's.
        indices = jnp.where(leaf.ravel()[:1] != 0, indices, indices) if leaf.size else indices
    runs, layout = jax.tree.flatten((indices, *run))
    call = _Call(job, layout, jax.tree.structure(tables), tuple(jax.tree.leaves(shapes)))
    results = _runs_p.bind(*map(jnp.asarray, (*runs, *jax.tree.leaves(tables))), call=call)
    found: _Found = jax.tree.unflatten(jax.tree.structure(shapes), results)
    return found


@_runs_p.def_abstract_eval
def _shapes(indices: Any, *_: Any, call: _Call) -> list[Any]:
    like = partial(indices.update, weak_type=False)
    return [like(shape=(*indices.shape, *one.shape), dtype=one.dtype) for one in call.results]


@_runs_p.def_impl
def _at_once(*operands: Any, call: _Call) -> Any:
    if jax.config.values["jax_disable_jit"]:  # so the agent's methods get concrete values
        with call.scope(disable_jit=True):
            return call.run(*operands, on_cpu=True, has_host=True)
    results = _jitted(native.hints_enabled() and default_platform() == "cpu")(*operands, call=call)
    return jax.block_until_ready(results) if call.job.may_fail else results  # after any warning


@cache
def _jitted(is_tuned: bool) -> Any:
    """The jitted primitive, for eager calls. Only an outermost `jit` takes compiler options."""
    options = native.engine_options() if is_tuned else {}

    def rollout(*operands: Any, call: _Call) -> Any:
        return _runs_p.bind(*operands, call=call)

    return jax.jit(rollout, static_argnames="call", compiler_options=options)


def _as_one_batch(operands: Sequence[Any], axes: Sequence[Any], *, call: _Call) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = call.runs.num_leaves

    def flattened(part: slice) -> list[Any]:
        pairs = zip(operands[part], axes[part], strict=True)
        leading = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
        return [x.reshape(size * x.shape[1], *x.shape[2:]) for x in leading]

    runs, tables = flattened(slice(count)), operands[count:]
    each = len(runs[0]) // size
    if any(axis is not None for axis in axes[count:]):  # otherwise all runs share the tables
        tables = flattened(slice(count, None))
        runs[0] += np.repeat(np.arange(size, dtype=np.int32), each) * (len(tables[0]) // size)
    results = _runs_p.bind(*runs, *tables, call=call)
    return [x.reshape(size, each, *x.shape[1:]) for x in results], [0] * len(results)


def _lowered(on_cpu: bool, context: Any, *operands: Any, call: _Call) -> Any:
    # JAX cannot export a callback, or lower one for another machine.
    module = context.module_context
    has_host = not module.lowering_parameters.for_export and bool(module.get_backend(optional=True))
    run = partial(call.run, on_cpu=on_cpu and native.hints_enabled(), has_host=has_host)
    # Runs are independent, so the varying axes of `shard_map` can be dropped here.
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
    with call.scope():
        return mlir.lower_fun(run)(context.replace(avals_in=plain), *operands)


batching.primitive_batchers[_runs_p] = _as_one_batch
mlir.register_lowering(_runs_p, partial(_lowered, False))
mlir.register_lowering(_runs_p, partial(_lowered, True), platform="cpu")
