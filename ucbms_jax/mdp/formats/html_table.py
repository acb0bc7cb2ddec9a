"""An HTML table of an MDP's first few state-action pairs, for notebooks."""

import html
from collections.abc import Iterable

import numpy as np

from ucbms_jax._util.numerals import numeral
from ucbms_jax.mdp.raw import RawMDP

_SHOWN_PAIRS, _SHOWN_OUTCOMES = 16, 5


def as_html(raw: RawMDP, absorbing: int) -> str:
    (states, actions), listed = raw.labels, raw.transitions
    pairs, rows = np.argwhere(raw.allowed), ""
    for state, action in pairs[:_SHOWN_PAIRS]:
        entries = np.flatnonzero((listed.states == state) & (listed.actions == action))
        columns = (column[entries[: _SHOWN_OUTCOMES + 1]] for column in listed[2:])
        outcomes = _first_few(
            f"{states[next_state]}: {numeral(probability, 3)} ({numeral(reward)})"
            for next_state, probability, reward in zip(*columns, strict=True)
        )
        names = (html.escape(str(name)) for name in (states[state], actions[action]))
        rows += "<tr>" + "".join(f"<td>{cell}</td>" for cell in (*names, outcomes)) + "</tr>"
    first_states = np.flatnonzero(raw.start)[: _SHOWN_OUTCOMES + 1]
    starts = _first_few(
        f"{states[state]}: {numeral(raw.start[state], 3)}" for state in first_states
    )
    return (
        "<table><tr><th>state</th><th>action</th>"
        f"<th>next state: probability (reward)</th></tr>{rows}</table>"
        f"<p>{min(len(pairs), _SHOWN_PAIRS)} of {numeral(len(pairs))} pairs. Start: {starts}. "
        f"Absorbing states: {numeral(absorbing)}.</p>"
    )


def _first_few(parts: Iterable[str]) -> str:
    shown = list(parts)
    more = ["…"] if len(shown) > _SHOWN_OUTCOMES else []
    return html.escape(", ".join(shown[:_SHOWN_OUTCOMES] + more))
