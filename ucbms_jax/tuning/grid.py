"""An agent's hyperparameter grid, and a local search over it."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ucbms_jax._util.numerals import as_typed
from ucbms_jax.agents import Agent
from ucbms_jax.catalogue import built_in_ranges, defaults_of, make_agent
from ucbms_jax.errors import InputError, within
from ucbms_jax.sweeps.config import entries_of, is_table, source_of, values_of

Point = tuple[int, ...]
_SETTINGS_PER_RANDOM_START = 4
_DECADES = 3  # on either side of a custom agent's default
_MOST_LISTED = 10**5


def log_spaced(low: float, high: float, count: int) -> list[Any]:
    """Log-spaced values from `low` to `high`, to 3 digits; integers if both ends are integers."""
    values = [float(f"{value:.3g}") for value in np.geomspace(low, high, max(count, 2))]
    is_whole = isinstance(low, int) and isinstance(high, int)
    return sorted({low, high, *(round(value) if is_whole else value for value in values[1:-1])})


class GridSearch:
    """Random starts, then the untried neighbours of the best settings, until the budget ends."""

    def __init__(self, label: str, source: Any, parameters: dict[str, Any], budget: int) -> None:
        """A list among the `parameters` is a range."""
        self.label, self.source, self.parameters, self.budget = label, source, parameters, budget
        self.axes = {key: values for key, values in parameters.items() if _is_range(values)}
        self.shape = tuple(map(len, self.axes.values()))
        self.costs: dict[Point, float] = {}

    def next_points(self) -> list[Point]:
        if not self.costs:
            generator, size = np.random.default_rng(0), math.prod(self.shape)
            starts = -(-self.budget // _SETTINGS_PER_RANDOM_START)
            if size > _MOST_LISTED:
                return [*{(*generator.integers(self.shape).tolist(),): 0 for _ in range(starts)}]
            points = list(np.ndindex(self.shape))
            return [points[index] for index in generator.permutation(size)[:starts]]
        for point in self.ranked():
            if untried := [near for near in self._neighbours(point) if near not in self.costs]:
                return untried[: self.budget - len(self.costs)]
        return []

    def ranked(self) -> list[Point]:
        return sorted(self.costs, key=self.costs.__getitem__)

    def setting(self, point: Point) -> dict[str, Any]:
        return {key: values[i] for (key, values), i in zip(self.axes.items(), point, strict=True)}

    def as_text(self, point: Point) -> str:
        return ", ".join(f"{key}={as_typed(value)}" for key, value in self.setting(point).items())

    def entry(self, point: Point, label: str) -> dict[str, Any]:
        """The agent entry of a sweep's config for this grid point."""
        return {"name": self.source, "label": label} | self.parameters | self.setting(point)

    def agent(self, point: Point, **changes: Any) -> Agent[Any]:
        return make_agent(self.source, self.parameters | self.setting(point) | changes)

    def edges(self, point: Point) -> dict[str, str]:
        """The parameters for which no "smaller" or no "larger" value was tried, though valid."""
        found, tried = {}, np.array(list(self.costs)).reshape(len(self.costs), -1)
        for axis, (key, value) in enumerate(self.setting(point).items()):
            if not all(map(_is_number, self.axes[key])):
                continue
            for sign, side in (-1, "smaller"), (1, "larger"):
                beyond = value + sign * (1 if isinstance(value, int) else abs(value) / 100 or 1e-9)
                is_last = (sign * (point[axis] - tried[:, axis]) >= 0).all()
                if is_last and self._accepts(point, key, beyond):
                    found[key] = side
        return found

    def _accepts(self, point: Point, key: str, value: Any) -> bool:
        try:
            self.agent(point, **{key: value})
        except InputError:
            return False
        return True

    def _neighbours(self, point: Point) -> Iterator[Point]:
        for axis, size in enumerate(self.shape):
            for place in point[axis] - 1, point[axis] + 1:
                if 0 <= place < size:
                    yield (*point[:axis], place, *point[axis + 1 :])


def searches_of(agents: Any, budget: int) -> list[GridSearch]:
    """A search for each agent entry. Every value of every range is validated before any run."""
    searches = []
    for number, entry in enumerate(entries_of("agents", agents), 1):
        with within(f"agents, entry {number}"):
            parameters = dict(entry)
            label = parameters.pop("label", None)
            source, name = source_of("agents", parameters.pop("name", None), Path())
            if "epsilon" in parameters:
                raise InputError("epsilon is shared by all agents; pass it to tune itself")
            fixed = {key: value for key, value in parameters.items() if not _is_range(value)}
            ranges = {k: values_of(k, v) for k, v in parameters.items() if k not in fixed}
            ranges = ranges or _default_ranges(source, fixed, budget)
            ranges = {k: sorted(v) if all(map(_is_number, v)) else v for k, v in ranges.items()}
            if label is None and fixed:
                label = f"{name}({', '.join(f'{k}={as_typed(v)}' for k, v in fixed.items())})"
            search = GridSearch(label or name, source, fixed | ranges, budget)
            for key, values in ranges.items():
                for value in values:
                    search.agent((0,) * len(ranges), **{key: value})
        searches.append(search)
    if len({search.label for search in searches}) < len(searches):
        raise InputError("two agents have the same label; give each its own")
    return searches


def _default_ranges(source: Any, fixed: Mapping[str, Any], budget: int) -> dict[str, list[Any]]:
    """The built-in ranges, plus one for `caution` if it is not among them."""
    kind = source if isinstance(source, type) else type(source)
    ranges, name = built_in_ranges(kind), kind.caution  # type: ignore[attr-defined]
    default: Any = (defaults_of(kind) if source is kind else source.parameters()).get(name)
    if name not in ranges and _is_number(default) and default > 0:
        low, high = default / 10**_DECADES, default * 10**_DECADES
        values = log_spaced(math.ceil(low) if isinstance(default, int) else low, high, budget)
        check = kind.__dataclass_fields__[name].metadata.get("check")  # type: ignore[attr-defined]
        ranges[name] = [value for value in values if _passes(check, name, value)]
    if not (ranges := {key: values for key, values in ranges.items() if key not in fixed}):
        raise InputError(
            f"{kind.__name__} has nothing to tune; give a parameter a list of values, as in "
            '{"name": Mine, "rate": [0.1, 0.3, 1]}, or mine.Mine:rate=0.1/0.3/1 in a command'
        )
    return ranges


def _passes(check: Any, name: str, value: Any) -> bool:
    try:
        return check is None or check(name, value) is not None
    except InputError:
        return False


def _is_range(value: Any) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray) and not is_table(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)
