"""Legends: naming the series, and placing the legend clear of the data."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.legend import Legend
from matplotlib.path import Path
from numpy.typing import NDArray

from ucbms_jax._util.spelling import Call
from ucbms_jax.agents._shared.credits import CREDITS, PUBLISHED
from ucbms_jax.plots.captions import describe, trait, traits
from ucbms_jax.plots.style import COLOURS, SIZE, literal

MARK = " †"  # an asterisk would make "Delayed Q" read as Q*
_CORNERS = "upper left", "lower right", "upper right", "lower left"
_LOOK: dict[str, Any] = {"loc": "upper left", "frameon": False, "alignment": "left", "borderpad": 0}
_LOOK |= {"labelspacing": 0.25, "columnspacing": 1, "handletextpad": 0.5}
_MOST_NAMES = 3  # a caption lists at most this many agents for the commonest source of constants
_MOST_COLUMNS = 4
_FAIR_STRETCH, _MOST_STRETCH = 1.3, 2.0  # of the y axis, to make room
_MARGIN = 9  # in points: the legend's clearance from the data plus its offset from the Axes' edge
_GROWTH, _MOST_GROWTHS = 1.25, 6


def legend_names(
    ax: Axes, runs: xr.Dataset, series: Sequence[tuple[str, xr.Dataset]]
) -> tuple[list[str], str]:
    """A name for each series, and a legend title: the agent's name, if all series share one.

    The source of the agents' constants is added to the caption.
    """
    labels = [label for label, _ in series]
    if runs.sizes.get("agent", 1) > 1:
        names = [series_name(label, part) for label, part in series]
        sources = [traits(part, "constants_from") for _, part in series]
        agents = [
            series_name(trait(part, "agent"), part) if trait(part, "agent") else name
            for name, (_, part) in zip(names, series, strict=True)
        ]
        describe_constants(ax, zip(agents, sources, strict=True))
        return marked(ax, names, sources), ""
    agent, source = series_name(trait(runs, "agent"), runs), traits(runs, "constants_from")
    describe_constants(ax, [(agent, source)])
    return (labels, agent) if any(labels) else ([agent] * len(labels), "")


def marked(ax: Axes, names: Sequence[str], sources: Sequence[Iterable[str]]) -> list[str]:
    """Mark the names whose constants are not wholly published, if that tells any of them apart."""
    is_published = [set(some) <= PUBLISHED for some in sources]
    if len(set(is_published)) < 2:
        return list(names)
    describe(ax, f"{MARK.strip()} marks constants that are not wholly published.")
    return [name + MARK * (not plain) for name, plain in zip(names, is_published, strict=True)]


def describe_constants(ax: Axes, agents: Iterable[tuple[str, Sequence[str]]]) -> None:
    """Add the sources of the constants to the caption, given (agent name, sources) pairs."""
    by_source: dict[str, dict[str, None]] = defaultdict(dict)
    for name, sources in agents:
        if sources:
            by_source[" or ".join(sources)][name or "the agents"] = None
    parts: list[str] = []
    for source, names in sorted(by_source.items(), key=lambda entry: len(entry[1])):
        whose, most_names = ("the others", _MOST_NAMES) if parts else ("all agents", 1)
        is_the_rest = len(parts) == len(by_source) - 1 and len(names) > most_names
        parts.append(f"of {whose if is_the_rest else ' and of '.join(names)}: {source}")
    if parts:
        describe(ax, f"Constants {'; '.join(parts)}.")


def series_name(label: str, series: xr.Dataset) -> str:
    """The label, with the paper's name in place of the agent's class."""
    family, kinds = trait(series, "agent_family"), agent_classes(series)
    kind = kinds[0] if len(kinds) == 1 else ""
    if not label or (label == kind and "agent" not in series.coords):
        label = family
    if kind in CREDITS:
        label = re.sub(rf"(^|, ){kind}(?=[(\[])", r"\g<0> ", label, count=1)
        label = re.sub(
            rf"(^|, ){kind}(?=$|,| [(\[])", rf"\g<1>{CREDITS[kind].name}", label, count=1
        )
    return label


def agent_classes(runs: xr.Dataset) -> list[str]:
    return sorted({Call.parse(family).name for family in traits(runs, "agent_family")})


def agent_kinds(families: Iterable[str]) -> dict[str, list[int]]:
    """Group the indices of `agent_family` values by algorithm; one group if there are over 8."""
    places = defaultdict(list)
    for place, family in enumerate(families):
        kind = Call.parse(family).name
        places[CREDITS[kind].name if kind in CREDITS else kind].append(place)
    return places if len(places) <= len(COLOURS) else {"": sorted(chain(*places.values()))}


def legend(
    ax: Axes, handles: Sequence[Any], names: Sequence[str], title: str = "", upper: bool = False
) -> None:
    """Add a legend inside the Axes that covers no data. Call this after drawing everything else.

    If no corner is free, the y axis is extended, and then a figure of the default size is enlarged.
    If there is still no room, the legend goes beside the Axes.
    """
    if not any(names):
        return
    figure: Any = ax.figure.figure  # the whole, of a subfigure
    may_grow = len(figure.axes) == 1 and tuple(figure.get_size_inches()) == SIZE
    drawn = _drawn_points(ax)
    corners = [corner for corner in _CORNERS if not (upper and "lower" in corner)]
    for _ in range(1 + may_grow * _MOST_GROWTHS):
        for size in "small", "x-small":
            options = []
            for columns in range(1, min(len(names), _MOST_COLUMNS) + 1):
                shown = _legend(ax, handles, names, title, fontsize=size, ncols=columns)
                options += [(_stretch(ax, shown, c, drawn), columns, c) for c in corners]
                if min(options)[0] <= _FAIR_STRETCH:
                    break
            stretch, columns, corner = min(options, key=lambda option: option[0])
            if stretch <= _MOST_STRETCH:
                _legend(ax, handles, names, title, fontsize=size, ncols=columns, loc=corner)
                ends = [(0, 0), (0, stretch)] if "upper" in corner else [(0, 1 - stretch), (0, 1)]
                ax.set_ylim(*(ax.transAxes + ax.transData.inverted()).transform(ends)[:, 1])
                return
        if may_grow:
            figure.set_size_inches(_GROWTH * figure.get_size_inches())
    _legend(ax, handles, names, title, fontsize="x-small", bbox_to_anchor=(1.01, 1))


def _legend(
    ax: Axes, handles: Sequence[Any], names: Sequence[str], title: str, **look: Any
) -> Legend:
    def wrapped(name: str) -> str:
        return literal(textwrap.fill(name, 50, break_on_hyphens=False))

    look = _LOOK | look
    # Matplotlib would leave out a name that begins with an underscore.
    shown = ax.legend(
        handles, ["x"] * len(names), title=wrapped(title), title_fontsize=look["fontsize"], **look
    )
    for text, name in zip(shown.get_texts(), names, strict=True):
        text.set_text(wrapped(name))
    return shown


def _stretch(ax: Axes, shown: Legend, corner: str, drawn: NDArray[Any]) -> float:
    """The factor by which the y axis must grow for the legend to clear the data in that corner."""
    margin = _MARGIN * ax.figure.dpi / 72
    width, height = np.add(shown.get_window_extent().size, margin) / ax.bbox.size
    if width > 1 or height >= 1:
        return np.inf
    x, y = drawn.T
    beneath = y[(x if "left" in corner else 1 - x) <= width]
    reach = np.max(beneath if "upper" in corner else 1 - beneath, initial=0)
    stretch = max(float(reach / (1 - height)), 1)
    # A linear axis would be extended to values that cannot occur.
    return np.inf if stretch > 1 and "lower" in corner and ax.get_yscale() != "log" else stretch


def _drawn_points(ax: Axes) -> NDArray[Any]:
    """Points sampled along everything that is drawn, in Axes coordinates."""

    def along(path: Path, transform: Any) -> Any:
        return Path(transform.transform(path.vertices)).interpolated(32).vertices

    def on_screen() -> Iterator[Any]:
        for line in ax.lines:
            path, transform = line.get_path(), line.get_transform()
            is_joined = line.get_linestyle() != "None" and len(path) > 1
            yield along(path, transform) if is_joined else transform.transform(path.vertices)
        for some in ax.collections:
            if isinstance(some, QuadMesh):
                yield ax.transData.transform(np.reshape(some.get_coordinates(), (-1, 2)))
            elif isinstance(some, PathCollection):
                yield ax.transData.transform(some.get_offsets())
            else:
                yield from (along(p, some.get_transform()) for p in some.get_paths() if len(p))
        yield from (text.get_window_extent().corners() for text in ax.texts)

    ax.get_xlim()  # brings automatic limits up to date
    points = ax.transAxes.inverted().transform(np.concatenate([np.zeros((0, 2)), *on_screen()]))
    in_view = np.isfinite(points).all(axis=1) & (np.abs(points[:, 0] - 0.5) < 0.501)
    return np.asarray(np.clip(points[in_view], 0, 1))
