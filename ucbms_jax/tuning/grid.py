"""An agent's hyperparameter grid, and a compass search over it."""

import copy
import math
from collections.abc import Iterator, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ucbms_jax import families
from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax._util.numerals import as_typed
from ucbms_jax.agents import Agent
from ucbms_jax.catalogue import best_known_setting, built_in_ranges, defaults_of, make_agent
from ucbms_jax.errors import InputError, refusal, within
from ucbms_jax.families import is_family
from ucbms_jax.sweeps.config import (
    entries_of,
    fixed_options,
    is_axis,
    is_table,
    source_of,
    values_of,
)

Point = tuple[int, ...]
_STRIDES_PER_RANGE = 3  # at first. Halves or quarters did worse on built-in agents' full grids.
_CAUTIOUS = 5 / 6  # of the way up the main hyperparameter's range
_DECADES = 3  # on either side of a custom agent's default


def log_spaced(low: float, high: float, count: int) -> list[Any]:
    """Log-spaced values from `low` to `high`, to 3 digits; integers if both ends are integers."""
    values = [float(f"{value:.3g}") for value in np.geomspace(low, high, max(count, 2))]
    is_whole = isinstance(low, int) and isinstance(high, int)
    return sorted({low, high, *(round(value) if is_whole else value for value in values[1:-1])})


class GridSearch:
    """From the best known setting, try the neighbours of the best so far: far ones, then near."""

    def __init__(self, label: str, source: Any, parameters: dict[str, Any], budget: int) -> None:
        """A list among the `parameters` is a range."""
        self.label, self.source, self.parameters, self.budget = label, source, parameters, budget
        self.axes = {key: values for key, values in parameters.items() if _is_range(values)}
        self.shape = tuple(map(len, self.axes.values()))
        self.costs: dict[Point, float] = {}
        known = _known_setting(source)
        self.known = tuple(_nearest(values, known.get(key)) for key, values in self.axes.items())
        self.starts = [self.known]
        # Settings that are too bold all fail alike, so the search also needs a cautious start.
        if (main := getattr(source, "caution", None)) in self.axes:
            axis = list(self.axes).index(main)
            self.starts.append(_moved(self.known, axis, int(_CAUTIOUS * self.shape[axis])))
        self._place: dict[str, Any] = {}  # a γ and an ε at which a family is valid

    def from_point(self, point: Point) -> "GridSearch":
        """A new search, which also starts from a setting that did well elsewhere."""
        search = copy.copy(self)
        search.costs, search.starts = {}, [point, *self.starts]
        return search

    def next_points(self) -> list[Point]:
        if not self.costs:
            return list(dict.fromkeys(self.starts))[: self.budget]
        untried = (points for point in self.ranked() for points in self._untried_around(point))
        return next(untried, [])[: self.budget - len(self.costs)]

    @property
    def is_improving(self) -> bool:
        """Whether the budget ended before the best setting was shown to be a local optimum."""
        return any(self._untried_around(self.ranked()[0]))

    def ranked(self) -> list[Point]:
        return sorted(self.costs, key=self.costs.__getitem__)

    def setting(self, point: Point) -> dict[str, Any]:
        return {key: values[i] for (key, values), i in zip(self.axes.items(), point, strict=True)}

    def as_text(self, point: Point) -> str:
        return ", ".join(f"{key}={as_typed(value)}" for key, value in self.setting(point).items())

    def entry(self, point: Point) -> dict[str, Any]:
        """The agent entry of a sweep's config for this grid point."""
        return {"name": self.source, "label": self.label} | self.parameters | self.setting(point)

    def agent(self, point: Point, gamma: float | None = None, **changes: Any) -> Agent[Any]:
        return make_agent(self.source, self.parameters | self.setting(point) | changes, gamma)

    def check_ranges(self, gamma: float | None = None, **changes: float) -> None:
        """Build the agent with every value of every range, so that a bad one stops no run."""
        self._place = {"gamma": gamma, **changes}
        for key, values in self.axes.items():
            for value in values:
                self.agent(self.known, gamma, **changes, **{key: value})

    def edges(self, point: Point) -> dict[str, str]:
        """The parameters for which no "smaller" or no "larger" value was tried, though valid."""
        found, tried = {}, np.array(list(self.costs)).reshape(len(self.costs), -1)
        for axis, (key, value) in enumerate(self.setting(point).items()):
            if not all(map(_is_number, self.axes[key])):
                continue
            for sign, side in (-1, "smaller"), (1, "larger"):
                beyond = value + sign * (
                    1 if isinstance(value, Integral) else abs(value) / 100 or 1e-9
                )
                is_last = (sign * (point[axis] - tried[:, axis]) >= 0).all()
                if is_last and not refusal(self.agent, point, **self._place | {key: beyond}):
                    found[key] = side
        return found

    def _untried_around(self, point: Point) -> Iterator[list[Point]]:
        """The untried neighbours at each stride that has any. Strides halve, down to 1."""
        strides = [max(size // _STRIDES_PER_RANGE, 1) for size in self.shape]
        for halvings in range(max(strides, default=1).bit_length()):
            found = []
            for axis, (values, stride) in enumerate(zip(self.axes.values(), strides, strict=True)):
                step, last = max(stride >> halvings, 1), len(values) - 1
                places: Any = min(point[axis] + step, last), max(point[axis] - step, 0)
                places = places if all(map(_is_number, values)) else range(len(values))
                found += [_moved(point, axis, place) for place in places]
            if untried := [near for near in found if near not in self.costs]:
                yield untried


def _moved(point: Point, axis: int, place: int) -> Point:
    return *point[:axis], place, *point[axis + 1 :]


def _known_setting(source: Any) -> dict[str, Any]:
    """The values that the user's code chose, and otherwise the best known ones."""
    if is_family(source):
        return families.defaults(source)
    kind = source if isinstance(source, type) else type(source)
    own = defaults_of(kind) if source is kind else source.parameters()
    usual = defaults_of(next(parent for parent in kind.__mro__ if is_built_in(parent)))
    chosen = {k: v for k, v in own.items() if _is_number(v) and v != usual.get(k)}
    return dict(own | best_known_setting(kind) | chosen)


def _nearest(values: list[Any], wanted: Any) -> int:
    """The index of the value nearest to `wanted`; the middle one if that has no meaning."""
    if not all(map(_is_number, [wanted, *values])):
        alike = (i for i, v in enumerate(values) if type(v) is type(wanted) and v == wanted)
        return next(alike, (len(values) - 1) // 2)
    # The distance is relative, as most ranges are logarithmic.
    distances = [0 if v == wanted else abs(v - wanted) / (abs(v) + abs(wanted)) for v in values]
    return int(np.nan_to_num(distances, nan=1).argmin())


def searches_of(agents: Any, budget: int) -> list[GridSearch]:
    """A search for each agent entry."""
    searches = []
    for number, entry in enumerate(entries_of("agents", agents), 1):
        with within(f"agents, entry {number}"):
            parameters = dict(entry)
            label = parameters.pop("label", None)
            source, name = source_of("agents", given := parameters.pop("name", None), Path())
            if "epsilon" in parameters:
                raise InputError("epsilon is shared by all agents; pass it to tune itself")
            fixed = {key: value for key, value in parameters.items() if not _is_range(value)}
            ranges = {k: values_of(k, v) for k, v in parameters.items() if k not in fixed}
            if not (ranges or is_family(source)):
                ranges = _default_ranges(source, fixed, budget)
            ranges = {k: sorted(v) if all(map(_is_number, v)) else v for k, v in ranges.items()}
            shown = {k: v for k, v in (fixed_options(given) | fixed).items() if k not in ranges}
            if label is None and shown:
                label = f"{name}({', '.join(f'{k}={as_typed(v)}' for k, v in shown.items())})"
            search = GridSearch(str(label or name), source, fixed | ranges, budget)
            if not is_family(source):  # a family needs γ
                search.check_ranges()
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
        ranges[name] = [value for value in values if not (check and refusal(check, name, value))]
    if not (ranges := {key: values for key, values in ranges.items() if key not in fixed}):
        raise InputError(
            f"{kind.__name__} has nothing to tune; give a parameter a list of values, as in "
            '{"name": Mine, "rate": [0.1, 0.3, 1]}, or mine.Mine:rate=0.1/0.3/1 in a command'
        )
    return ranges


def _is_range(value: Any) -> bool:
    return is_axis(value) and not is_table(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)
