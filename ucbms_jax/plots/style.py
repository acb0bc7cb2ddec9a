"""Colours, markers, sizes and file output shared by all plots."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ucbms_jax._util.storage import replacing, write_sparing
from ucbms_jax.errors import check_choice
from ucbms_jax.plots.captions import caption

# Okabe and Ito's colour-blind safe palette, with Tol's wine in place of its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255")
_DASHES = ("-", "--", ":", "-.")
MOST_SERIES = len(COLOURS) * len(_DASHES)
"""The number of distinct line styles. With more series, plots show their distribution."""
_MARKERS = "osDvPXp<h"
UNSETTLED: dict[str, Any] = {"marker": "^", "markerfacecolor": "w", "markersize": 8}
STOPPED: dict[str, Any] = {"marker": "|", "markersize": 10}
SIZE = (4.8, 3.6)  # in inches; text is still 6 to 7 points when scaled to a journal column
LINE, MARKER = 1.3, 3.5  # the distance in points within which one line or marker hides another
_MOST_STEPS = 3  # a hidden curve is widened by at most this many increments


def new_axes(size: tuple[float, float] = SIZE) -> Axes:
    """Create Axes on a new figure that needs no display and is not managed by pyplot.

    Args:
        size: The width and height of the figure, in inches.

    Returns:
        The Axes.
    """
    return Figure(size, layout="constrained").subplots()


def panels(count: int) -> list[Axes]:
    """Axes on one new figure, each with room for long tick labels and a colour bar."""
    columns = round(count**0.5)
    rows = -(-count // columns)
    figure = Figure((1.25 * SIZE[0] * columns, SIZE[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_style(index: int) -> dict[str, Any]:
    round_, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[round_ % len(_DASHES)]}


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def save(ax: Axes, path: str | os.PathLike[str]) -> None:
    """Write a plot's figure to a file, with its caption in the file's metadata.

    Args:
        ax: The Axes that a plot returned.
        path: A .png, .pdf or .svg file. A PDF embeds TrueType fonts, as publishers require.
    """
    suffix = check_choice("picture type", Path(path).suffix.lower(), (".png", ".pdf", ".svg"))
    with replacing(path) as file:
        file.write(picture(ax, suffix[1:]))


def write_figure(ax: Axes, folder: Path, name: str, opening: str = "") -> None:
    """Write NAME.png, NAME.pdf, and as NAME.txt the caption after an `opening`."""
    text = f"{opening} {caption(ax.figure)}".strip()  # type: ignore[arg-type]
    write_sparing(folder / f"{name}.txt", f"{text}\n")
    for kind in "png", "pdf":
        write_sparing(folder / f"{name}.{kind}", picture(ax, kind))


def picture(ax: Axes, kind: str) -> bytes:
    figure: Any = ax.figure
    content = io.BytesIO()
    metadata = {"Subject" if kind == "pdf" else "Description": caption(figure)}
    with rc_context({"pdf.fonttype": 42, "pdf.use14corefonts": False}):
        figure.savefig(content, format=kind, dpi=200, metadata=metadata)
    return content.getvalue()


def depths(ax: Axes, curves: Sequence[tuple[Any, Any]], near: float) -> list[NDArray[np.float64]]:
    """For each point of each (x, y), how many later curves cover it; NaN where it is not in view.

    A covered curve is drawn wider, to show on both sides. The scales and limits must be final.
    """
    ax.get_xlim()  # brings automatic limits up to date
    to_axes = ax.transScale + ax.transLimits
    placed = [to_axes.transform(np.column_stack(curve).astype(float)).T for curve in curves]
    near, found = near / height_in_points(ax), []
    for index, (x, y) in enumerate(placed):
        covers = np.zeros(len(x))
        for other_x, other_y in placed[index + 1 :]:
            order = np.argsort(other_x)
            heights = np.interp(x, other_x[order], other_y[order], left=np.nan, right=np.nan)
            covers += np.abs(heights - y) < near
        found.append(np.where((x >= 0) & (x <= 1) & np.isfinite(y), covers, np.nan))
    deepest = max((np.nanmax(covers, initial=0) for covers in found), default=0)
    return [covers * _MOST_STEPS / max(deepest, _MOST_STEPS) for covers in found]


def height_in_points(ax: Axes) -> float:
    return float(ax.bbox.height / ax.figure.dpi * 72)


def line_width(depth: NDArray[Any], hidden_fraction: float) -> float:
    """A line width that stays visible under the curves that cover that fraction of this one."""
    seen = depth[~np.isnan(depth)]
    steps = np.quantile(seen, 1 - hidden_fraction, method="higher") if len(seen) else 0
    return 1.3 + 1.7 * float(steps)
