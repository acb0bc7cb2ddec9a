"""A result, as the commands print it."""

import json
from collections import defaultdict

import pandas as pd
import xarray as xr

from ucbms_jax.analysis.digits import as_text
from ucbms_jax.analysis.reading import each_cell
from ucbms_jax.analysis.summaries import summary_table
from ucbms_jax.simulation.annotations import source_of_constants
from ucbms_jax.simulation.naming import briefly


def print_settings(runs: xr.Dataset, seconds: float | None = None) -> None:
    cells = json.loads(runs.attrs["cells"])
    print("MDP: {mdp}; {states} states, {actions} actions, gamma {gamma}".format(**cells[0]))
    for cell in cells:
        constants = (
            f"{name}={value:.6g}"
            if isinstance(value, float) or (type(value) is int and value > 1e9)
            else f"{name}={briefly(value)}"
            for name, value in cell["constants"].items()
        )
        print(f"{cell['agent']} (constants: {source_of_constants(cell)}): {', '.join(constants)}")
    took = "" if seconds is None else f", in {seconds:.1f} s with compiling"
    print(
        f"{runs.sizes['seed']:,} seeds of {runs.attrs['steps']:.3g} steps by "
        f"{runs.attrs['engine']}{took}."
    )


def print_summary(runs: xr.Dataset) -> None:
    if "mistakes" in runs:
        steps = runs["step"].values
        decades = [step for step in steps[:-1] if f"{step:e}".startswith("1.000000")][::-1]
        shown = [*decades[:: max(len(decades) // 5, 1)][:5][::-1], steps[-1]]
        means = runs["mistakes"].sel(step=shown).mean("seed")
        rows = {label or "mistakes": cell.values for label, cell in each_cell(means)}
        table = pd.DataFrame(rows, [f"{step:.4g}" for step in shown]).rename_axis("step").T
        print(f"\nMean mistakes so far:\n{table.to_string(float_format='{:.5g}'.format)}")
    summary = as_text(summary_table(runs))
    numbers = summary.drop(columns=["constants", "note"]).replace("", "-")
    print(f"\nAt the end:\n{numbers.to_string(index=False)}")
    rows_with: dict[str, list[str]] = defaultdict(list)
    for number, notes in enumerate(summary["note"], 1):
        for note in filter(None, notes.split("; ")):
            rows_with[note].append(str(number))
    for note, places in rows_with.items():
        where = "" if len(places) == len(summary) else f" (row {', '.join(places)})"
        print(f"Note{where}: {note}.")
    if runs.attrs.get("until"):
        stopped = runs["stopped_at"]
        print(
            f"Runs ended between steps {stopped.min().item():.3g} and {stopped.max().item():.3g}."
        )
        if not runs["certified"].all():
            print("A count that settled without a certificate could still grow in a longer run.")
    if "leaps" in runs:
        leaps, discarded, lapsed = (
            int(runs[n].sum()) for n in ("leaps", "discarded_leaps", "lapsed_skips")
        )
        print(f"{leaps:,} leaps, {discarded} discarded; {lapsed} lapsed skips.")
