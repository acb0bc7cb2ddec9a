"""The JAX primitive that simulates the runs of `rollout`.

As it is one primitive, nested `vmap`s become one batch of runs, and only the target platform's
engine is traced: `walk` for a CPU (unless UCBMS_XLA_HINTS=0), and `batch` otherwise.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ucbms_jax._util.hardware import default_platform
from ucbms_jax._util.xla_hints import hints_enabled, small_program_options
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.counts import never
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import is_traced, numerics, signature
from ucbms_jax.arrays.random_keys import data_as_keys, keys_as_data
from ucbms_jax.bellman import dense
from ucbms_jax.bellman.stack import TrueModel
from ucbms_jax.engines import batch, counting, native, streams, walk
from ucbms_jax.engines.base import Advance, in_turn, repeat_until
from ucbms_jax.engines.programs import with_keys
from ucbms_jax.engines.run import Environment, Run, Setup
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP
from ucbms_jax.measures.base import Measure, Origin, read_out
from ucbms_jax.request import abstract_state
from ucbms_jax.simulation.cell import Cell, Shape, narrowed, setups_of
from ucbms_jax.simulation.continuation import (
    Progress,
    checksum,
    continued,
    packed,
    unpacked,
)
from ucbms_jax.simulation.options import NOT_ON_A_TPU
from ucbms_jax.simulation.validity import (
    Given,
    with_valid_settings,
    without_conflicts,
    without_faults,
)

IN_FIELDS = "mistakes", "regret", "reward", "suboptimality"
_ROUNDS = 2**20  # per call of `walk`; finite, since it multiplies this to get a step count


def one_run(cell: Cell, keys: Any, agent_checksum: Any, resumed: Any) -> Any:
    """Bind the primitive. `resumed` is the `Progress`, state and differences of `start`, if any.

    Returns the values by variable, the agent state, the `Fault` and the `Progress`.
    """
    mdp, stack, shape = cell.mdp, cell.stack, cell.shape
    precision, epsilons = shape.mode.precision, numerics(cell.epsilons).asarray(cell.epsilons)
    given = on_host(Given.of(cell.resolved.given, epsilons, stack.reward_maps[0]))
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
    return values, state_shapes(shape), progress.run.fault, progress


def state_shapes(shape: Shape) -> Any:
    return abstract_state(shape.signature, shape.sizes[:2], shape.mode.precision)


def _totals(shape: Shape) -> dict[str, Measure]:
    """The variables whose values depend on the whole run so far."""
    return {name: one for name, one in shape.variables().items() if one.start and _is_reported(one)}


def _blank_totals(shape: Shape, epsilons: int) -> dict[str, Array]:
    totals = _totals(shape).items()
    return {name: jnp.zeros(one.shape(shape.sizes, epsilons), one.dtype) for name, one in totals}


def _is_reported(measure: Measure) -> bool:
    return not measure.whenever or measure.name in IN_FIELDS


def on_host(tree: Any) -> Any:
    """Convert untraced leaves to NumPy, floats to float64, so that set-up matches `simulate`."""

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        return np.asarray(leaf, float if jnp.issubdtype(leaf.dtype, jnp.floating) else None)[()]

    return tree if all(plain(x) is x for x in jax.tree.leaves(tree)) else jax.tree.map(plain, tree)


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
        runs, values = _divided(self.engine(on_cpu), env, setups, first, stops, progress.origin)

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


def _divided(engine: Callable[..., Any], env: Environment, *of_runs: Any) -> Any:
    """Call an engine, with the runs divided among the devices that XLA would partition it over.

    XLA would put collectives inside the loop, which a native one cannot hold.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if (devices := math.prod(mesh.shape[name] for name in mesh.auto_axes)) == 1:
        return engine(env, *of_runs)
    count, each = len(of_runs[-1]), jax.P(mesh.auto_axes)
    on_each = jax.shard_map(
        engine,
        in_specs=(jax.P(), *[each] * len(of_runs)),
        out_specs=each,
        axis_names=set(mesh.auto_axes),
        check_vma=False,
    )
    padded = rows_of(of_runs, np.arange(count + -count % devices) % count)
    return rows_of(on_each(env, *padded), slice(count))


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
    results = _jitted(hints_enabled() and default_platform() == "cpu")(*operands, call=call)
    return jax.block_until_ready(results) if call.may_fail else results  # after any warning


@cache
def _jitted(is_tuned: bool) -> Any:
    """The jitted primitive, for eager calls. Only an outermost `jit` takes compiler options."""
    options = native.engine_options() | small_program_options() if is_tuned else {}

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


def _lowered(platform: str | None, context: Any, *operands: Any, call: _Call) -> Any:
    if (platform, call.shape.mode.precision) == ("tpu", 64):
        raise InputError(
            f"{NOT_ON_A_TPU}; turn jax_enable_x64 off, or run rollout on the CPU with "
            'jax.default_device("cpu")'
        )
    # JAX cannot export a callback, or lower one for another machine.
    module = context.module_context
    try:
        has_host = not module.lowering_parameters.for_export and bool(module.get_backend(True))
    except RuntimeError:  # it is compiling for a platform that this process lacks
        has_host = False
    run = partial(call.run, on_cpu=platform == "cpu" and hints_enabled(), has_host=has_host)
    # Runs are independent, so the varying axes of `shard_map` can be dropped here.
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
    with call.shape.mode.entered(), _with_mesh_of(module.axis_context):
        return mlir.lower_fun(run)(context.replace(avals_in=plain), *operands)


def _with_mesh_of(axis_context: Any) -> Any:
    """A context whose mesh has the devices of the program being lowered, and no explicit axis."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty and (devices := getattr(axis_context, "num_devices", 1)) > 1:
        mesh = jax.sharding.AbstractMesh((devices,), ("runs",))
    if mesh.empty:
        return nullcontext()
    automatic = dict.fromkeys(mesh.explicit_axes, jax.sharding.AxisType.Auto)
    return jax.sharding.use_abstract_mesh(mesh.update_axis_types(automatic))


batching.primitive_batchers[_runs_p] = _as_one_batch
for _platform in None, "cpu", "tpu":
    mlir.register_lowering(_runs_p, partial(_lowered, _platform), platform=_platform)
