"""What a legend calls each series: the paper's name or the user's label, and whose constants."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
import xarray as xr

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.spelling import Call
from ucbms_jax.agents._shared.credits import CREDITS
from ucbms_jax.plots.style import COLOURS
from ucbms_jax.results.reading import scored_epsilon


def legend_names(
    runs: xr.Dataset, series: Sequence[tuple[str, xr.Dataset]]
) -> tuple[list[str], list[str]]:
    """A name for each labelled part of `runs`, and lines for the legend's title."""
    is_known = any(trait(part, "constants_from") for _, part in series)
    key = ["in brackets: the source of the constants"] if is_known else []
    if runs.sizes.get("agent", 1) > 1:
        return [series_name(label, part) for label, part in series], key
    labels, agent = [label for label, _ in series], series_name(trait(runs, "agent"), runs)
    return (labels, [agent, *key]) if any(labels) else ([agent] * len(labels), key)


def series_name(label: str, series: xr.Dataset) -> str:
    """The label, with the paper's name in place of the agent's class, and its constants' source."""
    family, source = trait(series, "agent_family"), trait(series, "constants_from")
    kind = Call.parse(family).name
    if not label or (label == kind and "agent" not in series.coords):
        label = family
    if kind in CREDITS:
        label = re.sub(rf"(^|, ){kind}(?=[(\[])", r"\g<0> ", label, count=1)
        label = re.sub(
            rf"(^|, ){kind}(?=$|,| [(\[])", rf"\g<1>{CREDITS[kind].name}", label, count=1
        )
    return f"{label} [{source}]" if source else label


def agent_kinds(families: Iterable[str]) -> dict[str, list[int]]:
    """The places of each algorithm among `agent_family` values; all as one if there are many."""
    places = defaultdict(list)
    for place, family in enumerate(families):
        kind = Call.parse(family).name
        places[CREDITS[kind].name if kind in CREDITS else kind].append(place)
    return places if len(places) <= len(COLOURS) else {"": sorted(chain(*places.values()))}


def shared_setting(runs: xr.Dataset) -> str:
    """The MDP and the scored ε, if all of `runs` has the same."""
    epsilons = np.unique(scored_epsilon(runs))
    parts = [trait(runs, "mdp")]
    if len(epsilons) == 1 and np.isfinite(epsilons[0]):
        parts.append(f"ε = {numeral(epsilons[0])}")
    return textwrap.fill(", ".join(filter(None, parts)), 50)


def trait(series: xr.Dataset, name: str) -> str:
    """A coordinate or attribute, if it has one value in all of `series`."""
    values = set(np.ravel(series.coords.get(name, series.attrs.get(name, ""))).tolist()) - {""}
    return str(values.pop()) if len(values) == 1 else ""
