"""A result, as the commands print it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ucbms_jax.analysis.digits import as_text, numbered_notes
from ucbms_jax.analysis.reading import each_cell, epsilon_statement, stored_cells
from ucbms_jax.analysis.summaries import summary_table
from ucbms_jax.cli.specs import describe_mdp
from ucbms_jax.numerals import as_typed, counted, numeral
from ucbms_jax.simulation.annotations import source_of_constants
from ucbms_jax.simulation.naming import briefly

_MOST_DECADES = 5


def print_settings(runs: xr.Dataset, seconds: float | None = None) -> None:
    cells = stored_cells(runs)
    print(describe_mdp(*(cells[0][key] for key in ("mdp", "states", "actions", "gamma"))))
    for cell in cells:
        constants = (f"{name}={_constant(value)}" for name, value in cell["constants"].items())
        print(f"{cell['agent']} (constants: {source_of_constants(cell)}): {', '.join(constants)}")
    size = f"{counted(runs.sizes['seed'], 'seed')} of {numeral(runs.attrs['steps'])} steps"
    took = "" if seconds is None else f", in {numeral(seconds, 3)} s with compiling"
    print(f"{size} by {runs.attrs['engine']}{took}.\n{epsilon_statement(runs)}")


def _constant(value: Any) -> str:
    return as_typed(value) if isinstance(value, int | float) else briefly(value)


def print_table(table: pd.DataFrame) -> None:
    texts, notes = numbered_notes(as_text(table))
    print(texts.replace("", "-").to_string(index=False), *notes, sep="\n")


def print_summary(runs: xr.Dataset) -> None:
    if "mistakes" in runs:
        print(f"\nMean mistakes so far:\n{_by_decade(runs).to_string()}")
    print("\nAt the end:")
    print_table(summary_table(runs).drop(columns="constants"))
    if runs.attrs.get("until"):
        first, last = (numeral(pick(runs["stopped_at"].values), 3) for pick in (np.min, np.max))
        when = f"at step {last}" if first == last else f"between steps {first} and {last}"
        print(f"Runs ended {when}.")
        if not runs["certified"].all():
            print("A count that settled without a certificate could still grow in a longer run.")
    if "leaps" in runs:
        leaps, discarded, lapsed = (
            numeral(int(runs[name].sum())) for name in ("leaps", "discarded_leaps", "lapsed_skips")
        )
        print(f"{leaps} leaps, {discarded} discarded; {lapsed} lapsed skips.")


def _by_decade(runs: xr.Dataset) -> pd.DataFrame:
    """Each cell's mean mistakes at a few powers of ten, and where the last run ended."""
    last = runs["stopped_at"].values.max()
    earlier = runs["step"].values[runs["step"].values < last]
    latest_first = [step for step in reversed(earlier) if f"{step:e}".startswith("1.000000")]
    spacing = max(len(latest_first) // _MOST_DECADES, 1)
    steps = [*reversed(latest_first[::spacing][:_MOST_DECADES]), last]
    means = runs["mistakes"].sel(step=steps).mean("seed")
    rows = {
        label or "mistakes": [numeral(mean, 3) for mean in cell.values]
        for label, cell in each_cell(means)
    }
    return pd.DataFrame(rows, list(map(numeral, steps))).rename_axis("step").T
