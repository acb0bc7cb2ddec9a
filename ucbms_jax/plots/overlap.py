"""Curves that coincide. The one beneath is drawn wider, so that it shows on both sides."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

LINE, MARKER = 1.3, 3.5  # how near one must be to hide another, in points
_MOST_STEPS = 3  # deeper piles share this much growth


def depths(ax: Axes, curves: Sequence[tuple[Any, Any]], near: float) -> list[NDArray[np.float64]]:
    """For each point of each (x, y), how many later curves cover it; NaN where it is not in view.

    The Axes' scales and limits must be final.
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


def line_width(depth: NDArray[Any], hidden_share: float) -> float:
    """Wide enough to show beneath whatever covers that share of a curve."""
    seen = depth[~np.isnan(depth)]
    steps = np.quantile(seen, 1 - hidden_share, method="higher") if len(seen) else 0
    return 1.3 + 1.7 * float(steps)
