"""Static analyses of jaxprs: their operations, and the data flow between them.

Each analysis is conservative: an unknown primitive is assumed to use all of its operands.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vmap_call"}
_ELEMENTWISE = set(
    """abs add and ceil clamp convert_element_type copy div eq exp expm1 floor ge gt integer_pow le
    log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sqrt square sub
    tanh""".split()  # noqa: SIM905
)
_KEEP_WHOLE = set(
    """abs add broadcast_in_dim clamp concatenate convert_element_type cumsum dynamic_slice gather
    max min mul neg reduce_max reduce_min reduce_sum reshape select_n slice squeeze stack
    sub""".split()  # noqa: SIM905
)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """The loop bodies, branches and called functions of one operation."""
    parts = [
        getattr(part, "jaxpr", part) for part in jax.tree.leaves(list(equation.params.values()))
    ]
    return [part for part in parts if isinstance(part, Jaxpr)]


def operations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation of a jaxpr, including those of nested jaxprs."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from operations(inner)


def are_same(first: ClosedJaxpr, second: ClosedJaxpr) -> bool:
    """Whether two programs have the same operations, in the same order, on the same constants."""

    def constants(program: ClosedJaxpr) -> list[Any]:
        steps = list(operations(program.jaxpr))
        parts = [program, *jax.tree.leaves([list(step.params.values()) for step in steps])]
        literals = [v.val for step in steps for v in step.invars if isinstance(v, Literal)]
        return literals + [value for part in parts for value in getattr(part, "consts", ())]

    pairs = zip(constants(first), constants(second), strict=True)
    return str(first) == str(second) and all(
        np.array_equal(*pair, equal_nan=True) for pair in pairs
    )


def _propagate(
    jaxpr: Jaxpr,
    inputs: Sequence[Any],
    rule: Callable[[JaxprEqn, list[Any]], list[Any]],
    of_literal: Callable[[Any], Any] = lambda _: None,
) -> list[Any]:
    """Propagate a fact about each value from the inputs to the outputs. `None` means unknown."""
    facts = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(values: Sequence[Any]) -> list[Any]:
        return [of_literal(v.val) if isinstance(v, Literal) else facts.get(v) for v in values]

    for equation in jaxpr.eqns:
        if equation.primitive.name in _CALLS:
            found = _propagate(inner_programs(equation)[0], read(equation.invars), rule, of_literal)
        else:
            found = rule(equation, read(equation.invars))
        facts.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


class Dependence(NamedTuple):
    """Which outputs and equations may depend on the marked inputs."""

    outputs: list[bool]
    dependent: list[JaxprEqn]
    independent: list[JaxprEqn]


def flow_from(jaxpr: Jaxpr, marked: Sequence[bool]) -> Dependence:
    flow = Dependence([], [], [])

    def rule(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        (flow.dependent if any(given) else flow.independent).append(equation)
        for inner in inner_programs(equation):
            _propagate(inner, [any(given)] * len(inner.invars), rule)
        return [any(given)] * len(equation.outvars)

    return flow._replace(outputs=list(map(bool, _propagate(jaxpr, marked, rule))))


def truncations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Find the casts from float to integer whose operand may have a fractional part."""
    found = []

    def has_kind(value: Any, kind: Any) -> bool:
        return bool(jax.dtypes.issubdtype(getattr(value.aval, "dtype", bool), kind))

    def rule(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        name = equation.primitive.name
        pairs = zip(given, equation.invars, strict=True)
        whole = all(known or not has_kind(value, np.floating) for known, value in pairs)
        if name == "convert_element_type" and not whole:
            found.extend([equation] * has_kind(equation.outvars[0], np.integer))
        for inner in inner_programs(equation):
            _propagate(inner, [None] * len(inner.invars), rule, is_whole)
        whole = name in ("floor", "ceil", "round") or (whole and name in _KEEP_WHOLE)
        return [whole] * len(equation.outvars)

    def is_whole(value: Any) -> bool:
        return bool(np.all(np.floor(value) == value))

    _propagate(jaxpr, [None] * len(jaxpr.invars), rule, is_whole)
    return found


def keeps_rows_apart(equation: JaxprEqn) -> bool:
    """Whether row i of an equation's result depends only on row i of its operands."""
    name, params = equation.primitive.name, equation.params
    if name in ("argmax", "argmin", "reduce_max", "reduce_min", "reduce_sum", "squeeze"):
        return 0 not in params["dimensions" if name == "squeeze" else "axes"]
    if name == "broadcast_in_dim":
        return tuple(params["broadcast_dimensions"][:1]) == (0,)
    if name == "slice":
        rows = (value.aval.shape[0] for value in (equation.invars[0], equation.outvars[0]))  # type: ignore[attr-defined]
        return len(set(rows)) == 1
    return name in _ELEMENTWISE


class Table(NamedTuple):
    """One of the input arrays, perhaps with some rows rewritten."""

    number: int


class Row(NamedTuple):
    """An input that is a non-negative index, or an index vector that begins with it."""

    name: str


ANY_ROW = Row("any")
_ZERO, _FALSE = "zero", "false"


class RowUses(NamedTuple):
    reads: set[tuple[Table, Row]]
    writes: set[tuple[Table, Row]]


def row_uses(
    jaxpr: Jaxpr, inputs: Sequence[Table | Row | None], outputs: Sequence[Table]
) -> RowUses:
    """Find the rows that a program reads and writes. Its first results are the new `outputs`."""
    uses = RowUses(set(), set())

    def read_whole(*facts: Any) -> None:
        uses.reads.update((fact, ANY_ROW) for fact in facts if isinstance(fact, Table))

    def agreed(*facts: Any) -> Any:
        if len(set(facts)) == 1:
            return facts[0]
        return read_whole(*facts)

    def follow(inner: Jaxpr, given: Sequence[Any]) -> list[Any]:
        return _propagate(inner, given, rule, lambda x: _ZERO if np.all(x == 0) else None)

    def of_loop(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        test, body = (equation.params[f"{part}_jaxpr"].jaxpr for part in ("cond", "body"))
        first = equation.params["cond_nconsts"]
        second = first + equation.params["body_nconsts"]
        carry, before = given[second:], None
        while carry != before:
            before = carry
            carry = list(map(agreed, carry, follow(body, given[first:second] + carry)))
        read_whole(*follow(test, given[:first] + carry))
        return carry

    def rule(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        name, (first, *rest) = equation.primitive.name, given or [None]
        if name == "while":
            return of_loop(equation, given)
        if name == "cond":
            read_whole(first)
            return list(map(agreed, *(follow(branch, rest) for branch in inner_programs(equation))))
        if name == "select_n":
            read_whole(first)
            return [rest[0] if first == _FALSE else agreed(*rest)]
        if name == "lt" and isinstance(first, Row) and rest == [_ZERO]:
            return [_FALSE]  # as in x[i], which would wrap a negative index
        if _passes_on(equation, first):
            read_whole(*rest)
            return [first]
        if isinstance(first, Table) and (row := _one_row(equation, given)):
            writes = name not in ("dynamic_slice", "gather")
            (uses.writes if writes else uses.reads).add((first, row))
            read_whole(*rest)
            return [first if writes else None]
        read_whole(*given)
        return [None] * len(equation.outvars)

    found = follow(jaxpr, inputs)
    for table, result in zip(outputs, found, strict=False):
        if result != table:
            read_whole(result)
            uses.writes.add((table, ANY_ROW))
    read_whole(*found[len(outputs) :])
    return uses


def _passes_on(equation: JaxprEqn, first: Any) -> bool:
    """Whether the result is the same table or index as the first operand."""
    name = equation.primitive.name
    if name == "convert_element_type":
        before, after = (value.aval.dtype for value in (*equation.invars, *equation.outvars))  # type: ignore[attr-defined]
        return before == after or (isinstance(first, Row) and after.itemsize >= 4)
    return isinstance(first, Row) and name in ("broadcast_in_dim", "concatenate")


def _one_row(equation: JaxprEqn, given: list[Any]) -> Row | None:
    """The one row of its first operand that an indexing operation touches, if it is known."""
    name, params = equation.primitive.name, equation.params
    shapes = [getattr(value.aval, "shape", ()) for value in equation.invars]
    index = None
    if name == "dynamic_slice" and params["slice_sizes"][:1] == (1,):
        index = given[1]
    elif name == "dynamic_update_slice" and shapes[1][:1] == (1,):
        index = given[2]
    elif name == "gather" and len(shapes[1]) == 1 and params["slice_sizes"][:1] == (1,):
        index = params["dimension_numbers"].start_index_map[:1] == (0,) and given[1]
    elif name.startswith("scatter") and len(shapes[1]) == 1:
        axes = params["dimension_numbers"]
        index = (
            axes.scatter_dims_to_operand_dims[:1] == axes.inserted_window_dims[:1] == (0,)
            and given[1]
        )
    return index if isinstance(index, Row) else None
