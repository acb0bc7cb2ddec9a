"""Undocumented XLA hints that make CPU loops fast. They affect results by rounding at most.

XLA's CPU runtime dispatches a loop body one operation at a time, which costs about a hundred times
as much as the step itself. A call marked as "small" is instead compiled into one native function.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from ucbms_jax._util.xla_hints import accepted
from ucbms_jax.agents.custom.jaxprs import operations
from ucbms_jax.errors import notify

# Without it XLA copies a whole table wherever a loop both reads and writes it.
_IN_PLACE = {"xla_cpu_copy_insertion_use_region_analysis": True}
# These passes add nested calls, which reintroduce copies, or library calls, which cannot be
# compiled into a native function.
_UNWANTED = "small-while-loop-hoisting,tree_reduction_rewriter,dot-library-passes"
_NATIVE = {"xla_disable_hlo_passes": _UNWANTED, "xla_cpu_prefer_vector_width": 512}

# An operation that the native emitter lacks can abort the process, hence this allowlist.
_NATIVE_PRIMITIVES = frozenset(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call concatenate cond convert_element_type copy cos cospi cumsum custom_jvp_call
    custom_vmap_call digamma div dynamic_slice dynamic_update_slice empty eq erf erf_inv exp exp2
    expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma log log1p log2 logistic lt max
    min mul ne neg nextafter not or pad polynomial population_count pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinpi slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack while xor""".split()  # noqa: SIM905
)
_RANDOM_PRIMITIVES = frozenset(
    f"random_{name}"
    for name in ("bits", "fold_in", "gamma", "poisson", "seed", "split", "unwrap", "wrap")
)
_MOST_REDUCED = 2048  # entries; XLA uses a library from 4,096, which padding can reach
# Each is written so that XLA does not recognise it, and gives the usual result.
_REDUCERS: dict[str, tuple[float, Callable[[Any, Any], Any]]] = {
    "reduce_sum": (0, lambda a, b: a - -b),
    "reduce_max": (-np.inf, lambda a, b: -lax.min(-a, -b)),
    "reduce_min": (np.inf, lambda a, b: -lax.max(-a, -b)),
}


def compiler_options(native: bool) -> dict[str, Any]:
    """The options for a CPU program that this version of XLA accepts."""
    return accepted(_IN_PLACE | (_NATIVE if native else {}))


def engine_options(tiled: bool = False) -> dict[str, Any]:
    """The options for a native engine. Optimisation level 3 helps only a tiled inverse."""
    # Level 3 takes up to twice as long to compile.
    return accepted(_IN_PLACE | _NATIVE | {"xla_backend_optimization_level": 3 if tiled else 2})


def obstacles(jaxpr: Jaxpr) -> list[str]:
    """The primitives that keep a jaxpr from being compiled into one native function."""
    return sorted({step.primitive.name for step in operations(jaxpr) if not _is_native(step)})


def can_be_native(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr has no `obstacles`. If it has, this warns and names them."""
    if found := obstacles(jaxpr):
        notify(
            f"the agent uses {', '.join(found)}, which cannot join a native CPU loop, "
            "so it will run many times slower; avoid sorts, matrix products and callbacks, and "
            "read and write single entries with agents.get and agents.put"
        )
    return not found


def if_possible(function: Callable[..., Any], carried: int = 2) -> Callable[..., Any]:
    """Apply `as_one_function` if `can_be_native`, or else only `jit`, inside a caller's program."""
    tuned = jax.jit(function)

    def call(*arguments: Any) -> Any:
        program, result = jax.make_jaxpr(tuned, return_shape=True)(*arguments)
        if not can_be_native(program.jaxpr):
            return tuned(*arguments)

        def rewritten(*arguments: Any) -> Any:
            # A caller's program lacks our compiler options. So XLA would give large reductions to a
            # library, and then fail to compile the native function.
            own = replaced(program, _is_large_reduction, _own_reduce_p)
            return evaluated(own, arguments, result)

        # Without the barrier XLA would fold in the caller's constants, leaving parameters unused.
        return as_one_function(rewritten, carried)(*lax.optimization_barrier(arguments))

    return call


def evaluated(program: ClosedJaxpr, arguments: Any, like: Any) -> Any:
    """A jaxpr's results for a pytree of arguments, with the structure of `like`."""
    leaves = jaxpr_as_fun(program)(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def replaced(part: Any, is_chosen: Callable[[JaxprEqn], bool], primitive: Primitive) -> Any:
    """A jaxpr, or a parameter of an equation, with a `stand_in` for each chosen equation."""
    if isinstance(part, ClosedJaxpr) and not isinstance(part, Jaxpr):  # later JAX has one class
        inner = replaced(part.jaxpr, is_chosen, primitive)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if type(part) is tuple:
        return tuple(replaced(one, is_chosen, primitive) for one in part)
    if not isinstance(part, Jaxpr) or not any(map(is_chosen, operations(part))):
        return part

    def rewritten(step: JaxprEqn) -> JaxprEqn:
        settings = {
            key: replaced(value, is_chosen, primitive) for key, value in step.params.items()
        }
        if is_chosen(step):
            return step.replace(primitive=primitive, params=settings | {"original": step.primitive})
        return step.replace(params=settings)

    return part.replace(eqns=list(map(rewritten, part.eqns)))


def stand_in(name: str, function: Callable[..., Any]) -> Primitive:
    """A primitive that is lowered as `function`, and has the result types of its `original`."""

    def types(*operands: Any, original: Primitive, **settings: Any) -> Any:
        results, effects = original.abstract_eval(*operands, **settings)
        return list(results) if original.multiple_results else [results], effects

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_effectful_abstract_eval(types)
    mlir.register_lowering(
        primitive, mlir.lower_fun(lambda *a, **k: jax.tree.leaves(function(*a, **k)))
    )
    return primitive


def _is_large_reduction(step: JaxprEqn) -> bool:
    operand: Any = step.primitive.name in _REDUCERS and step.invars[0].aval
    return bool(operand) and operand.size > _MOST_REDUCED and operand.dtype.kind == "f"


def _own_reduce(operand: Any, original: Primitive, axes: tuple[int, ...], **_: Any) -> Any:
    identity, reducer = _REDUCERS[original.name]
    return lax.reduce(operand, np.array(identity, operand.dtype), reducer, axes)


_own_reduce_p = stand_in("own_reduce", _own_reduce)


def as_one_function(function: Callable[..., Any], carried: int) -> Callable[..., Any]:
    """Mark a function that `can_be_native` for compilation as one native function.

    `carried` is the index of the argument that it updates and returns.
    """

    def touching_arguments(*arguments: Any) -> Any:
        # The emitter aborts on a parameter that optimisation has left unused. The carried one is
        # always used, and reading it here would cost a copy.
        others = jax.tree.leaves((arguments[:carried], arguments[carried + 1 :]))
        return function(*arguments), [leaf[(0,) * leaf.ndim] for leaf in others if leaf.size]

    def marked(*arguments: Any) -> Any:
        results = jax.jit(touching_arguments)(*arguments)
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    return marked


def _is_native(equation: JaxprEqn) -> bool:
    name = equation.params.get("original", equation.primitive).name
    if name.startswith("scatter"):
        # XLA rewrites a scatter to one place, such as `q.at[s, a].set(x)`, as a slice update.
        return equation.invars[1].aval.ndim == 1  # type: ignore[attr-defined]
    if name in _RANDOM_PRIMITIVES:  # JAX's default generator is plain arithmetic
        types = (str(variable.aval) for variable in (*equation.invars, *equation.outvars))
        return all("key<fry>" in kind for kind in types if "key<" in kind)
    return name in _NATIVE_PRIMITIVES
