"""CSV transition tables: one row for each outcome of each state and action."""

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.storage import as_cell, from_cell
from ucbms_jax.errors import InputError, check_choice, notify
from ucbms_jax.mdp.build import Id, Transitions, check_size
from ucbms_jax.mdp.formats.csv_cells import (
    Column,
    Rows,
    Sheet,
    heading_of,
    literal_heading,
    read_flags,
    read_numbers,
    read_sheet,
)
from ucbms_jax.mdp.raw import RawMDP

# Headings, in lower case and without spaces or punctuation.
_HEADINGS = {
    name: headings.split()
    for name, headings in {
        "state": "idstatefrom state statefrom fromstate from currentstate s",
        "action": "idaction action a",
        "next_state": "idstateto nextstate stateto tostate to next s' snext",
        "probability": "probability prob p transitionprobability",
        "reward": "reward r",
        "outcome": "idoutcome",
        "cost": "cost costs stepcost actioncost transitioncost",
        "end flag": "done isdone terminated isterminated terminal isterminal terminates "
        "termination end ends ended episodeend endofepisode endsepisode episodeover gameover "
        "final isfinal absorbing isabsorbing",
        "availability": "allowed isallowed available isavailable feasible legal valid",
        "start probability": "start isstart initial isinitial startprob startprobability "
        "initialprob initialprobability",
        "discount": "gamma discount discountfactor",
        "duration": "duration holdingtime sojourntime",
        "unclear": "c penalty fee bonus payoff utility profit weight",
    }.items()
}
_WRITTEN = list(_HEADINGS)[:5]
# The keys of the `columns` option, and the column that each one names.
_NAMED = {name: name for name in (*_WRITTEN, "cost", "outcome", "discount")}
_NAMED |= {"done": "end flag", "allowed": "availability", "start": "start probability"}
_MAY_BE_BLANK = ("end flag", "start probability", "unclear")
_INTEGER = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0{1,2})?", re.ASCII)


def role_of(name: Any) -> str | None:
    """Which of "state", "action" and "next_state" a heading or a dimension's name stands for."""
    heading = heading_of(str(name))
    forms = {heading, heading.removesuffix("s") or heading, heading.replace("prime", "'")}
    return next((role for role in _WRITTEN[:3] if forms & {*_HEADINGS[role]}), None)


def _headings(columns: Any) -> dict[str, list[str]]:
    """The accepted headings, overridden by `columns`: a mapping, or "state=from,action=choice"."""
    if isinstance(columns, str) and all("=" in pair for pair in columns.split(",")):
        columns = dict(pair.split("=", 1) for pair in columns.split(","))
    if not isinstance(columns, Mapping):
        raise InputError(f'columns must be as in "next_state=to,probability=Pr", got {columns!r}')
    overrides = {
        _NAMED[check_choice("key of columns", str(key).strip(), _NAMED)]: literal_heading(str(cell))
        for key, cell in columns.items()
    }
    if len(set(overrides.values())) < len(overrides):
        raise InputError("columns gives one heading two meanings")
    return _HEADINGS | {name: [cell] for name, cell in overrides.items()}


def read_table(
    data: bytes | Rows,
    outcome: Id | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Any = None,
) -> RawMDP:
    headings = _headings(columns or {})
    required = {name: headings[name] for name in _WRITTEN}
    required["reward"] = [*headings["reward"], *headings["cost"]]
    sheet = _one_outcome(read_sheet(data, headings, required, encoding, _MAY_BE_BLANK), outcome)
    if "unclear" in sheet.columns:
        raise InputError(
            f"the column {sheet.columns['unclear'].heading!r} may change the model, but how is "
            "unclear; name it reward or cost if it is one, and otherwise remove it"
        )
    state_ids, (states, next_states) = _ids(sheet, "state", "next_state")
    action_ids, (actions,) = _ids(sheet, "action")
    check_size(len(state_ids), len(action_ids), 1)

    numeric = ("probability", "reward", "cost", "discount", "duration")
    names = [name for name in numeric if name in sheet.columns]
    cells = dict(zip(names, read_numbers(sheet, names, decimal), strict=True))
    numbers = {name: np.array(cells[name], float)[sheet.columns[name].codes] for name in names}
    decimals = [-int(p.as_tuple().exponent) if p.is_finite() else 0 for p in cells["probability"]]
    zeros = np.zeros(len(states))
    rewards = numbers.get("reward", zeros) - numbers.get("cost", zeros)
    if "cost" in numbers:
        notify(f"rewards were read as {'reward - cost' if 'reward' in numbers else '-cost'}")
    if _constant(sheet, numbers, "duration") not in (None, 1):
        raise InputError("every step must have the duration 1; fold any other into gamma")

    listed = Transitions(states, actions, next_states, numbers["probability"], rewards)
    available = np.zeros((len(state_ids), len(action_ids)), bool)
    available[states, actions] = True
    _check_spelling(
        sheet, state_ids, action_ids, np.flatnonzero(~available.any(axis=1)), next_states
    )
    if "availability" in sheet.columns:
        flags, pairs = read_flags(sheet, "availability"), states * len(action_ids) + actions
        available = _by_key(sheet, "availability", flags, pairs, available.size).reshape(
            available.shape
        )

    def place(rows: NDArray[np.intp]) -> str:
        shown = ", ".join(map(str, sheet.lines[rows[:8]])) + (", ..." if len(rows) > 8 else "")
        return f"line{'s' * (len(rows) > 1)} {shown}: "

    return RawMDP(
        listed,
        available,
        state_ids=state_ids,
        action_ids=action_ids,
        start=_start(sheet, states, len(state_ids), decimal),
        gamma=_constant(sheet, numbers, "discount"),
        ends=read_flags(sheet, "end flag", False) if "end flag" in sheet.columns else None,
        decimals=np.array(decimals)[sheet.columns["probability"].codes],
        place=place,
    )


def write_table(raw: RawMDP) -> bytes:
    listed, text = raw.transitions, io.StringIO(newline="")
    states, actions = (np.array([as_cell(i) for i in ids], object) for ids in raw.labels)
    ids = states[listed.states], actions[listed.actions], states[listed.next_states]
    writer = csv.writer(text)
    writer.writerow(_HEADINGS[name][0] for name in _WRITTEN)
    writer.writerows(zip(*ids, listed.probabilities.tolist(), listed.rewards.tolist(), strict=True))
    return text.getvalue().encode()


def _by_key(sheet: Sheet, name: str, values: Any, keys: NDArray[Any], count: int) -> NDArray[Any]:
    """A column's value for each key. All rows with the same key must agree."""
    table = np.zeros(count, values.dtype)
    table[keys[::-1]] = values[::-1]
    for row in np.flatnonzero(table[keys] != values)[:1]:
        first = sheet.lines[np.argmax(keys == keys[row])]
        raise InputError(
            f"line {sheet.lines[row]}: the {name} differs from that on line {first}, which is not "
            "supported; make them equal, or rename the column if it means something else"
        )
    return table


def _constant(sheet: Sheet, numbers: dict[str, NDArray[Any]], name: str) -> float | None:
    if name not in numbers:
        return None
    return float(_by_key(sheet, name, numbers[name], np.zeros(len(sheet.lines), int), 1)[0])


def _start(sheet: Sheet, states: NDArray[Any], size: int, decimal: str | None) -> Any:
    """The start distribution, from a column of probabilities or flags. A state needs one row."""
    if (name := "start probability") not in sheet.columns:
        return None
    try:
        values = read_flags(sheet, name, False).astype(float)
    except InputError:
        values = np.array(read_numbers(sheet, [name], decimal)[0], float)[sheet.columns[name].codes]
    given = values != 0
    start = _by_key(
        sheet._replace(lines=sheet.lines[given]), name, values[given], states[given], size
    )
    return start / start.sum() if given.any() and (values[given] == 1).all() else start


def _one_outcome(sheet: Sheet, outcome: Id | None) -> Sheet:
    """Keep the rows of one model. Rows with different `idoutcome` are never pooled."""
    if "outcome" not in sheet.columns:
        if outcome is not None:
            raise InputError(f"outcome {outcome!r} was asked for, but there is no idoutcome column")
        return sheet
    ids, (codes,) = _ids(sheet, "outcome")
    names = list(map(str, ids))
    if outcome is None and len(ids) == 1:
        return sheet
    if str(outcome) not in names:
        raise InputError(
            f"idoutcome holds {len(ids)} separate models ({ids[0]} to {ids[-1]}); set outcome to "
            "one of them" + ("" if outcome is None else f", not {outcome!r}")
        )
    chosen = codes == names.index(str(outcome))

    def narrowed(column: Column) -> Column:
        kept, codes = np.unique(column.codes[chosen], return_inverse=True)
        return column._replace(cells=[column.cells[cell] for cell in kept], codes=codes)

    columns = {name: narrowed(column) for name, column in sheet.columns.items()}
    return sheet._replace(columns=columns, lines=sheet.lines[chosen])


def _ids(sheet: Sheet, *names: str) -> tuple[list[Any], list[NDArray[np.intp]]]:
    """The ids in some columns, and each row's index into them.

    Integers are sorted, and names keep their order of appearance.
    """
    columns = [sheet.columns[name] for name in names]
    numbers = [[_INTEGER.fullmatch(cell) for cell in column.cells] for column in columns]
    cells: list[list[Any]]
    if all(map(all, numbers)):
        cells = [[int(match[1]) for match in matches if match] for matches in numbers]
        ids = sorted(set().union(*cells))
    else:
        cells = [[from_cell(str(cell)) for cell in column.cells] for column in columns]
        ids = list(dict.fromkeys(cell for column in cells for cell in column))
    index = {name: place for place, name in enumerate(ids)}
    places = (np.array([index[cell] for cell in column]) for column in cells)
    return ids, [place[column.codes] for place, column in zip(places, columns, strict=True)]


def _check_spelling(
    sheet: Sheet,
    state_ids: list[Any],
    action_ids: list[Any],
    terminal: NDArray[np.intp],
    next_states: NDArray[np.intp],
) -> None:
    """Catch one id written in two ways, which would otherwise count as two."""
    for kind, ids in (("state", state_ids), ("action", action_ids)):
        first: dict[str, int] = {}
        for index, name in enumerate(ids if isinstance(ids[0], str) else []):
            other = first.setdefault(" ".join(name.casefold().split()).lstrip("0"), index)
            if other == index:
                continue
            clash = f"the {kind}s {ids[other]!r} and {name!r} differ only in spelling"
            if kind == "state" and index in terminal:
                line = sheet.lines[np.argmax(next_states == index)]
                raise InputError(f"line {line}: {clash}, and the second has no rows")
            notify(f"{clash}, and were read as two")
