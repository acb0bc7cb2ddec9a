"""What a traced program holds."""

from collections.abc import Iterator

import jax
from jax.extend.core import Jaxpr, JaxprEqn


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """The loop bodies, branches and called functions of one operation."""
    parts = [
        getattr(part, "jaxpr", part) for part in jax.tree.leaves(list(equation.params.values()))
    ]
    return [part for part in parts if isinstance(part, Jaxpr)]


def operations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All of them, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from operations(inner)
