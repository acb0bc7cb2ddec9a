"""`rollout`: one run as a pure function, for use under `jit`, `vmap` and `shard_map`.

The simulation is one JAX primitive. So nested `vmap`s become one batch of runs, and only the target
platform's engine is traced: `walk` for a CPU (unless UCBMS_XLA_HINTS=0), and `batch` otherwise.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import cache, lru_cache, partial
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike

from ucbms_jax._util.hardware import default_platform
from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax._util.spelling import summary
from ucbms_jax.agents import Agent
from ucbms_jax.agents.custom.traits import custom_code_of
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS, never
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import Mode, default_flags, is_64_bit, is_traced, numerics, signature
from ucbms_jax.arrays.random_keys import as_threefry, data_as_keys, is_jax_key, keys_as_data
from ucbms_jax.bellman import dense
from ucbms_jax.bellman.stack import Stack, TrueModel
from ucbms_jax.engines import DEFAULT, batch, counting, native, streams, walk
from ucbms_jax.engines.base import Advance, in_turn, repeat_until
from ucbms_jax.engines.programs import with_keys
from ucbms_jax.engines.run import Environment, Run, Setup
from ucbms_jax.engines.scoring import MAX_SCORED_STATES
from ucbms_jax.errors import InputError, check_count
from ucbms_jax.mdp import MDP
from ucbms_jax.measures import MEASURES
from ucbms_jax.measures.base import Measure, Origin, read_out
from ucbms_jax.measures.custom import CustomRecord, Record
from ucbms_jax.request import Resolved, abstract_state
from ucbms_jax.simulation.cell import Cell, Shape, cell_with, narrowed, require_agent, setups_of
from ucbms_jax.simulation.continuation import (
    Carry,
    Progress,
    Terms,
    checksum,
    continued,
    packed,
    unpacked,
)
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT, Options
from ucbms_jax.simulation.preflight import preflight
from ucbms_jax.simulation.validity import (
    FOR_64_BITS,
    Given,
    with_valid_settings,
    without_conflicts,
    without_faults,
)

_IN_FIELDS = "mistakes", "regret", "reward", "suboptimality"
_ROUNDS = 2**20  # per call of `walk`; finite, since it multiplies this to get a step count


class _Fields(NamedTuple):
    steps: Array
    mistakes: Array | None
    regret: Array | None
    reward: Array
    state: chex.ArrayTree
    suboptimality: Array | None = None


@jax.tree_util.register_pytree_with_keys_class
class Rollout(_Fields):
    """The result of one run, with rewards normalised to [0, 1]. `vmap` adds leading axes.

    It unpacks into the six fields before `records`. It also holds what `start=` needs, which with
    scoring includes an [S, S] matrix.

    Attributes:
        steps: [snapshots], the steps that were recorded, counted from the start of the whole run.
        mistakes: [snapshots], or [E, snapshots] for E values of `epsilon`; `None` if not scored.
        regret: [snapshots], the sum of V* - V^π over the states visited; `None` if not scored.
        reward: [snapshots], the cumulative reward.
        state: The final agent state.
        suboptimality: [snapshots], V* - V^π from the start distribution; `None` unless recorded.
        records: What `record` asked for, with the names and axes of `simulate`'s variables.
        valid: Whether the run can be trusted. If not, its counts are -1 and its floats NaN.
    """

    _others: Mapping[str, Array] = MappingProxyType({})  # the records that are not fields
    _carry: Any = None

    @property
    def records(self) -> dict[str, Array]:
        field = {} if self.suboptimality is None else {"suboptimality": self.suboptimality}
        return {**self._others, **field}

    @property
    def valid(self) -> Array:
        if isinstance(self._carry, Carry):
            return self._carry.progress.valid
        return ~jnp.isnan(self.reward[..., -1])

    def _replace(self, **changes: Any) -> Self:
        return self.tree_unflatten(None, (*super()._replace(**changes), self._others, self._carry))

    def __repr__(self) -> str:
        try:
            return _summary(self)
        except (AttributeError, IndexError, TypeError, ValueError):  # traced, or mapped to others
            return summary("Rollout", self._asdict() | self.records)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        keys = map(jax.tree_util.GetAttrKey, (*self._fields, "records", "_carry"))
        # One that is made from six fields to serve as `out_axes` must cover the carry too.
        is_prefix = self._carry is None and not hasattr(self.reward, "shape")
        rest = dict(self._others), self.reward if is_prefix else self._carry
        return list(zip(keys, (*self, *rest), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Sequence[Any]) -> Self:
        made = cls(*parts[:-2])
        made._others, made._carry = dict(parts[-2]), parts[-1]
        return made


def _summary(runs: Rollout) -> str:
    """The totals at the last snapshot, and the shapes of the records."""
    valid, steps = np.asarray(runs.valid), np.asarray(runs.steps)
    if valid.dtype != bool or valid.shape != steps.shape[:-1]:
        raise ValueError
    lines = {"last step": " to ".join(map(numeral, sorted({*np.ravel(_ends(steps[..., -1]))})))}
    if invalid := int((~valid).sum()):
        lines["invalid"] = f"{counted(invalid, 'run')}, left out below"
    for name in "mistakes", "regret", "reward":
        if (totals := getattr(runs, name)) is not None and valid.any():
            by_epsilon = np.asarray(totals)[..., -1][valid].reshape(valid.sum(), -1).T
            lines[name] = "; ".join(map(_mean_and_range, by_epsilon))
    if runs.records:
        lines["records"] = ", ".join(f"{k} {list(v.shape)}" for k, v in runs.records.items())
    axes = " × ".join(map(numeral, valid.shape)) + " runs, " if valid.ndim else ""
    title = f"Rollout ({axes}{counted(steps.shape[-1], 'snapshot')})"
    return summary(title, lines | {"state": runs.state})


def _ends(values: Any) -> tuple[Any, Any]:
    return values.min().item(), values.max().item()


def _mean_and_range(values: Any) -> str:
    low, high = map(numeral, _ends(values))
    return low if len(values) == 1 else f"mean {numeral(values.mean(dtype=float))}, {low} to {high}"


def rollout(
    agent: Agent[Any],
    mdp: MDP,
    steps: int | float,
    seed: ArrayLike | None = None,
    *,
    snapshots: int | Iterable[int] | None = None,
    epsilon: ArrayLike | Sequence[ArrayLike] | None = None,
    score: bool | None = None,
    record: Record = (),
    start: Rollout | None = None,
) -> Rollout:
    """Simulate one exactly scored run, as a pure function of the agent, the MDP and the seed.

    Any number in those three may be traced, and so may `epsilon` and `start`. It simulates step by
    step, in the precision of JAX's x64 flag. What is not traced gets the checks and warnings of
    `simulate`. Compiled code cannot raise an error, so a run with an invalid traced number, or
    whose custom agent breaks the contract, is not `valid`, and a warning gives the cause.

    >>> from ucbms_jax import agents, mdps
    >>> agent, river = agents.UCBMultiStage(bonus_scale=0.001), mdps.river_swim()
    >>> runs = jax.vmap(lambda seed: rollout(agent, river, 1000, seed, snapshots=4))(np.arange(8))
    >>> runs.steps[0].tolist(), runs.mistakes.shape
    ([1, 10, 100, 1000], (8, 4))

    Args:
        agent: One agent.
        mdp: One MDP. Use `vmap` for a stack.
        steps: The length of the run. It is static, as are `snapshots`, `score` and `record`.
        seed: An integer, which gives the run of `simulate(..., engine="walk")`; or a JAX key. By
            default 0, or that of `start`.
        snapshots: Steps to record, or a number of log-spaced ones; by default ten per decade.
        epsilon: The ε for counting mistakes, or a list of them; by default the agent's.
        score: False leaves out mistakes and regret, and their O(S²) cost. By default it is on.
        record: As for `simulate`. "average_regret" needs an MDP that is not traced.
        start: A run to continue for `steps` more, on this MDP, which must have the same states and
            allowed actions. `snapshots` then count from its end. Its totals, `epsilon`, `score` and
            records go on. Another `seed` gives it another future.

    Returns:
        A `Rollout`, which is a pytree.
    """
    require_agent(agent)
    if not isinstance(mdp, MDP) or mdp.is_stack:
        raise InputError("rollout takes one MDP; for a stack, use jax.vmap")
    carry = None if start is None else _carry_of(start)
    if carry and epsilon is None:
        epsilon = carry.terms.epsilon
    if score is None:
        score = not carry or carry.progress.run.score is not None
    options = _options(mdp, steps, snapshots, epsilon, score, record, carry)
    with default_flags(disable_jit=jax.config.values["jax_disable_jit"]):
        cell = _checked_cell(agent, _on_host(mdp), options, epsilon)
        is_one = not (isinstance(epsilon, list | tuple) or np.ndim(epsilon))  # type: ignore[arg-type]
        terms, marks = Terms.of(cell, is_one), jnp.asarray(options.snapshots)
        keys = carry.keys if carry and seed is None else _keys(0 if seed is None else seed)
        resumed = None
        if carry and start is not None:
            state = _checked_state(start, cell)
            resumed = carry.progress, state, carry.differences(terms, options.steps)
            marks += start.steps[-1]
        values, state, fault, progress = _one_run(cell, keys, terms.agent, resumed)
        if fault is not None and not is_traced(fault) and fault.kind:
            run = "continued" if carry else f"seed {0 if seed is None else seed}"
            raise fault.error(agent, mdp.labels, f"{mdp.name} ({run})")
        for name in values.keys() & (m.name for m in cell.shape.measures if "epsilon" in m.dims):
            values[name] = values[name][..., 0] if is_one else jnp.moveaxis(values[name], -1, 0)
    *totals, last = (values.pop(name, None) for name in _IN_FIELDS)
    keys = narrowed(keys, options.precision)
    carry = Carry(progress, keys, terms, options.record, options.custom)
    return Rollout.tree_unflatten(None, (marks, *totals, data_as_keys(state), last, values, carry))


def _carry_of(start: Any) -> Carry:
    if not isinstance(start, Rollout) or not isinstance(carry := start._carry, Carry):
        hint = "; for a start state, see MDP.from_arrays" * (not isinstance(start, tuple))
        raise InputError(f"start must be a Rollout that rollout has returned{hint}")
    if np.ndim(step := carry.progress.run.step):
        raise InputError(f"start holds runs of shape {step.shape}; to continue them, use jax.vmap")
    if step.dtype != jnp.result_type(int):
        raise InputError(
            f"start counts its steps in {step.dtype}; continue it with jax_enable_x64 as it was, "
            "and with its arrays unchanged"
        )
    return carry


def _checked_state(start: Rollout, cell: Cell) -> Any:
    """The state of `start`, with its keys as plain arrays, if it is one of this agent here."""
    state = keys_as_data(jax.tree.map(jnp.asarray, start.state))
    if signature(state) != signature(_abstract_state(cell.shape)):
        raise InputError(
            f"the state of `start` is not one of {type(cell.agent).__name__} with "
            f"{counted(cell.mdp.num_states, 'state')} and {counted(cell.mdp.num_actions, 'action')}"
            "; continue it with the same agent, on an MDP of the same size"
        )
    return state


def _options(
    mdp: MDP, steps: Any, snapshots: Any, epsilon: Any, score: Any, record: Any, carry: Carry | None
) -> Options:
    if is_traced((steps, snapshots, score)):
        raise InputError("steps, snapshots and score fix shapes, so they cannot be traced")
    steps, precision = check_count("steps", steps, 1, MOST_EXACT_STEPS), 64 if is_64_bit() else 32
    if precision == 32 and steps > MAX_STEPS_32_BIT:
        raise InputError(f"more than {numeral(MAX_STEPS_32_BIT, 1)} steps need jax_enable_x64")
    known = None if is_traced(epsilon) else epsilon
    options = Options.checked(steps, DEFAULT.name, known, record, score, snapshots, None, precision)
    if carry:
        options = _with_records_of(carry, options)
    solves = score or any(MEASURES[name].needs_solution for name in options.record)
    if solves and mdp.num_states > MAX_SCORED_STATES:
        raise InputError(
            f"rollout solves densely, for at most {numeral(MAX_SCORED_STATES)} states, and the MDP "
            f"has {numeral(mdp.num_states)}; use score=False, or simulate with score=False and "
            'record="suboptimality"'
        )
    return dataclasses.replace(options, for_64_bits=FOR_64_BITS)


def _with_records_of(carry: Carry, options: Options) -> Options:
    if options.score != (carry.progress.run.score is not None):
        raise InputError("score must be as it was for `start`, whose totals go on; leave it out")
    for name in (n for n in options.record if MEASURES[n].start and n not in carry.record):
        raise InputError(f"{name} covers a whole run, and `start` did not record it")
    earlier = {one.name: CustomRecord.of(one.name, one.dims, one.function) for one in carry.custom}
    return dataclasses.replace(
        options,
        record=tuple(name for name in MEASURES if name in (*carry.record, *options.record)),
        custom=tuple((earlier | {one.name: one for one in options.custom}).values()),
    )


def _checked_cell(agent: Agent[Any], mdp: MDP, options: Options, epsilon: Any) -> Cell:
    """The cell, after those of `simulate`'s checks and warnings that need nothing traced."""
    if is_traced(epsilon):
        listed = epsilon if isinstance(epsilon, list | tuple) else jnp.ravel(epsilon)
        options = dataclasses.replace(options, epsilons=tuple(_on_host(list(listed))))
    stack = Stack([mdp])
    settings = agent, mdp.task, stack.reward_maps[0]
    with nullcontext() if is_traced(settings) else Mode().on_host():
        resolved = Resolved(agent, custom_code_of(agent), mdp.task, *stack.reward_maps[0])
    cell = cell_with(resolved, stack, 0, options, "cpu")
    warn = preflight([cell], seeds=1, copies=1)
    warn()
    return cell


def _one_run(cell: Cell, keys: Any, agent_checksum: Any, resumed: Any) -> Any:
    """Bind the primitive. `resumed` is the `Progress`, state and differences of `start`, if any.

    Returns the values by variable, the agent state, the `Fault` and the `Progress`.
    """
    mdp, stack, shape = cell.mdp, cell.stack, cell.shape
    precision, epsilons = shape.mode.precision, numerics(cell.epsilons).asarray(cell.epsilons)
    given = _on_host(Given.of(cell.resolved.given, epsilons, stack.reward_maps[0]))
    is_watched = shape.is_watched and is_traced((cell.agent, keys))
    may_fail = is_traced((given, mdp)) or is_watched or resumed is not None
    start_keys = narrowed(keys, precision) if is_traced(mdp.start) else keys
    position = None if resumed else streams.start_positions(start_keys, mdp.start)
    of_run = keys, position, given if is_traced((given, mdp)) else None, agent_checksum
    keys, *of_run = jax.tree.map(lambda x: numerics(x).asarray(x)[None], of_run)
    env: Any = shape.tables(stack)
    if not stack.is_traced:  # otherwise the primitive builds it, for all the MDPs of a `vmap`
        env = shape.environment(stack.mdps, stack.solution if shape.needs_solution else None, env)
    setups = setups_of([cell])._replace(keys=keys)
    run, tables = narrowed(((setups, *of_run), (stack.mdps, env)), precision)
    run = *run, resumed and _as_one_row(resumed)

    indices = setups.mdp_index
    if traced := list(filter(is_traced, jax.tree.leaves((tables, run)))):
        indices = _varying_with(indices, traced)
    operands, layout = jax.tree.flatten(((indices, *run), tables))
    inputs = signature((run[0], tables[0]))
    shapes, results = jax.tree.flatten(_result_shapes(shape, len(cell.options.snapshots), inputs))
    call = _Call(shape, cell.options.snapshots, may_fail, layout, tuple(shapes))
    found = _runs_p.bind(*map(jnp.asarray, operands), call=call)
    return jax.tree.unflatten(results, _first_row(found))


# These are jitted, as an eager call would otherwise compile each operation on each array.
_as_one_row = jax.jit(partial(jax.tree.map, lambda x: x[None]))
_first_row = jax.jit(partial(jax.tree.map, lambda x: x[0]))


@jax.jit
def _varying_with(indices: Array, operands: list[Array]) -> Array:
    """Under `shard_map`, results vary over the axes of `indices`: add each operand's."""
    for leaf in operands:
        indices = jnp.where(leaf.ravel()[:1] != 0, indices, indices) if leaf.size else indices
    return indices


@lru_cache(maxsize=256)
def _result_shapes(shape: Shape, snapshots: int, inputs: Any) -> Any:
    """`inputs` is the signature of the `Setup` of one run and of its MDP, each with an axis."""

    def first(setups: Setup, mdps: MDP) -> Progress:
        model, setup = jax.tree.map(jnp.asarray, TrueModel.of(mdps, None)), rows_of(setups, 0)
        allowed = mdps.allowed if shape.is_watched else None
        env = Environment(None, model, None, allowed, {}, None)  # type: ignore[arg-type]
        run = shape.first_run(env, mdps.task, setup)
        return Progress.first(shape, run, _blank_totals(shape, len(setup.thresholds)))

    given = inputs[0].unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in inputs[1])
    with shape.mode.on_host():
        progress = jax.eval_shape(first, *given)
    values = {}
    for name, measure in shape.variables().items():
        if _is_reported(measure):
            axes = [] if measure.at_end else [snapshots]
            axes += measure.shape(shape.sizes, given[0].thresholds.shape[1])
            values[name] = jax.ShapeDtypeStruct(axes, jnp.result_type(measure.dtype))
    return values, _abstract_state(shape), progress.run.fault, progress


def _abstract_state(shape: Shape) -> Any:
    return abstract_state(shape.signature, shape.sizes[:2], shape.mode.precision)


def _totals(shape: Shape) -> dict[str, Measure]:
    """The variables whose values depend on the whole run so far."""
    return {name: one for name, one in shape.variables().items() if one.start and _is_reported(one)}


def _blank_totals(shape: Shape, epsilons: int) -> dict[str, Array]:
    totals = _totals(shape).items()
    return {name: jnp.zeros(one.shape(shape.sizes, epsilons), one.dtype) for name, one in totals}


def _is_reported(measure: Measure) -> bool:
    return not measure.whenever or measure.name in _IN_FIELDS


def _on_host(tree: Any) -> Any:
    """Convert untraced leaves to NumPy, floats to float64, so that set-up matches `simulate`."""

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        return np.asarray(leaf, float if jnp.issubdtype(leaf.dtype, jnp.floating) else None)[()]

    return tree if all(plain(x) is x for x in jax.tree.leaves(tree)) else jax.tree.map(plain, tree)


def _keys(seed: Any) -> Any:
    if isinstance(seed, jax.Array | np.ndarray) and is_jax_key(seed):
        if (key := as_threefry(seed)).ndim == 0:
            return streams.keys_from(key)
    elif is_traced(seed) and np.ndim(seed) == 0 and jnp.issubdtype(seed.dtype, jnp.integer):
        return streams.seed_keys(seed)
    elif not is_traced(seed) and np.ndim(seed) == 0:
        return streams.seed_keys([check_count("seed", seed, 0, 2**63 - 1)])[0]
    raise InputError("seed must be one integer or one JAX key; for several, use jax.vmap")


class _Call(NamedTuple):
    """The primitive's static part. Its operands are the leaves of N runs and then of M MDPs."""

    shape: Shape
    snapshots: tuple[int, ...]
    may_fail: bool  # whether a run can be invalid
    layout: Any  # the pytree structure of the operands, of which the first is each run's MDP index
    results: tuple[Any, ...]  # the result shapes for one run

    def run(self, *operands: Array, on_cpu: bool, has_host: bool) -> list[Array]:
        """The invalid runs take no steps, and get -1 mistakes and NaN totals."""
        of_runs, (mdps, env) = self.layout.unflatten(operands)
        indices, setups, positions, given, agent_checksums, resumed = of_runs
        setups, shape, agent = setups._replace(mdp_index=indices), self.shape, self.shape.agent
        # On a CPU, map over MDPs and runs sequentially, as `solve` does.
        each: Any = lax.map if on_cpu else lambda function, members: jax.vmap(function)(members)
        valid = jnp.ones(len(indices), bool)
        if given is not None:
            valid = with_valid_settings(agent, given, mdps, indices, has_host)
        if not isinstance(env, Environment):
            solution = each(dense.solve, mdps) if shape.needs_solution else None
            env = jax.tree.map(jnp.asarray, shape.environment(mdps, solution, env))
        settings = agent_checksums, each(checksum, mdps)[indices]

        if resumed is None:
            first = each(partial(shape.first_run, env, mdps.task), setups)
            first = first._replace(position=positions)
            blank = _blank_totals(shape, setups.thresholds.shape[1])
            progress = jax.vmap(partial(Progress.first, shape, blank=blank))(first)
        else:
            progress, state, differences = resumed
            valid = without_conflicts(jnp.stack(differences, 1), valid & progress.valid, has_host)
            checksums = each(checksum, (settings, state))
            progress = continued(shape, env, setups, progress, state, checksums, each)
            first = jax.vmap(partial(unpacked, shape))(progress.run, state)
        stops = valid[:, None] * (first.step[:, None] + jnp.asarray(self.snapshots))
        runs, values = self.engine(on_cpu)(env, setups, first, stops, progress.origin)

        def read_costly(measure: Measure, observed: Array) -> Array:
            def of_run(one: tuple[Array, Array]) -> Any:
                return measure.read(one[0], Origin(env.model, env.tables, one[1], None))

            found = lax.map(lambda seen: each(of_run, (seen, indices)), observed.swapaxes(0, 1))
            return jnp.swapaxes(found, 0, 1)

        def at_the_end(setup: Setup, run: Run, origin: Array) -> Any:
            state, fault = counting.absorbed_state(env, setup, run), run.fault
            if fault is not None:
                fault = fault.or_in_table(setup.agent.q_values(state), env.allowed[setup.mdp_index])
            last = self.read(env, setup, run, origin, at_end=True, natively=False)
            return last, keys_as_data(state), fault

        last, state, fault = jax.vmap(at_the_end)(setups, data_as_keys(runs), progress.origin)
        for measure in shape.measures:
            if measure.is_costly:  # a linear solve cannot join a native loop
                values[measure.name] = read_costly(measure, values[measure.name])
        values |= last
        latest = {}
        for name, measure in _totals(shape).items():
            if resumed is not None:
                joined = jax.vmap(measure.join)(progress.earlier[name], values[name])
                values[name] = jax.vmap(jnp.where)(progress.has_earlier, joined, values[name])
            latest[name] = values[name] if measure.at_end else values[name][:, -1]
        if self.may_fail:
            if fault is not None:
                valid = without_faults(agent, mdps, fault, valid, has_host)
            for name, x in values.items():
                blank_value = {"f": jnp.nan, "i": -1}.get(x.dtype.kind, 0)
                values[name] = jnp.where(valid, x.T, blank_value).T
        progress = progress._replace(
            run=jax.vmap(partial(packed, shape))(runs),
            latest=latest,
            checksum=each(checksum, (settings, state)),
            valid=valid,
        )
        found = jax.tree.leaves((values, state, fault, progress))
        return [x.astype(like.dtype) for x, like in zip(found, self.results, strict=True)]

    def engine(self, on_cpu: bool) -> Callable[..., Any]:
        """It takes runs through their `stops`, and returns them with their snapshots' values."""
        if jax.config.values["jax_disable_jit"]:
            return self.run_by_run
        if not on_cpu:
            return partial(self.stop_by_stop, with_keys(batch.advance))
        if any(measure.is_custom for measure in self.shape.measures):
            # A custom record may sort or multiply matrices, which a native loop cannot.
            advance = native.if_possible(with_keys(partial(in_turn, _walk_to)))
            return partial(self.stop_by_stop, advance)
        return native.if_possible(self.run_by_run)

    def run_by_run(
        self, env: Environment, setups: Setup, runs: Run, stops: Array, origins: Array
    ) -> Any:
        def whole_run(setup: Setup, first: Run, stops: Array, origin: Array) -> Any:
            def to_snapshot(run: Run, stop: Array) -> Any:
                run = _walk_to(env, setup, run, stop, jnp.asarray(never()))
                return run, self.read(env, setup, run, origin, at_end=False, natively=True)

            return keys_as_data(lax.scan(to_snapshot, data_as_keys(first), stops))

        return lax.map(lambda one: whole_run(*one), (setups, runs, stops, origins))

    def stop_by_stop(
        self,
        advance: Advance,
        env: Environment,
        setups: Setup,
        runs: Run,
        stops: Array,
        origins: Array,
    ) -> Any:
        if self.may_fail:  # masked work on an invalid run could loop for ever, so copy a valid one
            sources = jnp.where(stops[:, -1] > 0, jnp.arange(len(stops)), stops[:, -1].argmax())
            first, (setups, runs) = runs, rows_of((setups, runs), sources)
        read = jax.vmap(partial(self.read, env, at_end=False, natively=False))

        def to_snapshot(runs: Run, stop: Array) -> Any:
            runs = advance(env, setups, runs, stop, jnp.asarray(never()))
            return runs, read(setups, data_as_keys(runs), origins)

        runs, history = lax.scan(to_snapshot, runs, stops.T)
        if self.may_fail:
            runs = jax.vmap(select)(stops[:, -1] > 0, runs, first)
        return runs, jax.tree.map(lambda x: x.swapaxes(0, 1), history)

    def read(
        self, env: Environment, setup: Setup, run: Run, start: Array, at_end: bool, natively: bool
    ) -> dict[str, Any]:
        """The values of one run that began at `start`. Costly measures are only observed."""
        measures = [m for m in self.shape.measures if _is_reported(m) and m.at_end == at_end]
        observed = counting.observed(measures, env, setup, run, natively) if measures else []
        origin = Origin(env.model, env.tables, setup.mdp_index, start)
        return read_out(measures, observed, origin, lambda _, seen: seen)


def _walk_to(env: Environment, setup: Setup, run: Run, stop: Array, calls: Array) -> Run:
    go_on = partial(walk.advance_run, env, setup, stop=stop, rounds=jnp.asarray(_ROUNDS))
    return repeat_until(go_on, run, stop, calls)


_runs_p = Primitive("rollout")
_runs_p.multiple_results = True


@_runs_p.def_abstract_eval
def _shapes(indices: Any, *_: Any, call: _Call) -> list[Any]:
    like = partial(indices.update, weak_type=False)
    return [like(shape=(*indices.shape, *one.shape), dtype=one.dtype) for one in call.results]


@_runs_p.def_impl
def _at_once(*operands: Any, call: _Call) -> Any:
    if jax.config.values["jax_disable_jit"]:  # so the agent's methods get concrete values
        with call.shape.mode.entered(disable_jit=True):
            return call.run(*operands, on_cpu=True, has_host=True)
    results = _jitted(native.hints_enabled() and default_platform() == "cpu")(*operands, call=call)
    return jax.block_until_ready(results) if call.may_fail else results  # after any warning


@cache
def _jitted(is_tuned: bool) -> Any:
    """The jitted primitive, for eager calls. Only an outermost `jit` takes compiler options."""
    options = native.engine_options() if is_tuned else {}

    def rollout(*operands: Any, call: _Call) -> Any:
        return _runs_p.bind(*operands, call=call)

    return jax.jit(rollout, static_argnames="call", compiler_options=options)


def _as_one_batch(operands: Sequence[Any], axes: Sequence[Any], *, call: _Call) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = call.layout.children()[0].num_leaves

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
    with call.shape.mode.entered():
        return mlir.lower_fun(run)(context.replace(avals_in=plain), *operands)


batching.primitive_batchers[_runs_p] = _as_one_batch
mlir.register_lowering(_runs_p, partial(_lowered, False))
mlir.register_lowering(_runs_p, partial(_lowered, True), platform="cpu")
