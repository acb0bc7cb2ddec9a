"""Figure captions. Each plot stores the sentences of its caption on its Axes."""

import inspect

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ucbms_jax._util.spelling import Call
from ucbms_jax.errors import InputError
from ucbms_jax.mdps import CATALOGUE
from ucbms_jax.results.annotations import MAY_BE_WRONG
from ucbms_jax.results.reading import shared_gamma_and_epsilon, text_setting


class _Sentence(Artist):
    """An invisible artist that holds a sentence, so that it is cleared and copied with the Axes."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.text = text
        self.set_in_layout(False)


def caption(ax: Axes | Figure) -> str:
    """The text to print beneath a plot: what its lines and marks mean, fits, and caveats.

    Args:
        ax: The Axes that a plot returned, or a figure to caption all of its panels.

    Returns:
        Plain text. It is empty if nothing there was drawn by `plots`.
    """
    if not isinstance(ax, Axes) and not hasattr(ax, "get_axes"):
        raise InputError(f"expected the Axes that a plot returned, got {type(ax).__name__}")
    panels = {one: sentences(one) for one in ([ax] if isinstance(ax, Axes) else ax.get_axes())}
    panels = {one: said for one, said in panels.items() if said}
    first = next(iter(panels.values()), [])
    shared = [text for text in first if all(text in said for said in panels.values())]
    parts = shared.copy()
    for number, (one, said) in enumerate(panels.items(), 1):
        if own := [text for text in said if text not in shared]:
            title = " ".join((one.get_title() or one.get_title("left")).split())
            parts += [f"({title or f'Panel {number}'})", *own]
    return " ".join(parts)


def describe(ax: Axes, sentence: str) -> None:
    """Append a sentence to the caption."""
    ax.add_artist(_Sentence(sentence))


def sentences(ax: Axes) -> list[str]:
    return list(dict.fromkeys(one.text for one in ax.artists if isinstance(one, _Sentence)))


def shared_setting(runs: xr.Dataset, opening: str = "") -> str:
    """Text for whichever of the MDP, γ and the scored ε are the same throughout `runs`."""
    parts = [_without_defaults(trait(runs, "mdp")), *shared_gamma_and_epsilon(runs)]
    return opening * any(parts) + ", ".join(filter(None, parts))


def describe_subject(ax: Axes, what: str, runs: xr.Dataset) -> None:
    """Open a caption with what is plotted and for which setting, and any doubt of the runs."""
    describe(ax, f"{what}{shared_setting(runs, ', for ')}.")
    for why in sorted(set(text_setting(runs, MAY_BE_WRONG).values.flat) - {""}):
        describe(ax, f"Some of the runs may be wrong, as {why}.")


def _without_defaults(mdp: str) -> str:
    """An MDP's call, without γ, and without a built-in one's arguments at their defaults."""
    call = Call.parse(mdp)
    if call.name not in CATALOGUE:
        return str(call.without("gamma"))
    taken = dict(inspect.signature(CATALOGUE[call.name]).parameters)
    taken.pop("epsilon", None)  # it may differ from the scored one
    usual = [k for k, v in call.parameters.items() if k in taken and str(taken[k].default) == v]
    return str(call.without("gamma", *usual))


def traits(series: xr.Dataset, name: str) -> list[str]:
    """The values that a coordinate or attribute has in `series`."""
    values = np.ravel(series.coords.get(name, series.attrs.get(name, ""))).tolist()
    return sorted(set(map(str, values)) - {""})


def trait(series: xr.Dataset, name: str) -> str:
    """The value of a coordinate or attribute, or "" unless it has exactly one."""
    return values[0] if len(values := traits(series, name)) == 1 else ""
