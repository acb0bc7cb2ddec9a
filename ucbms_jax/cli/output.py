"""What the commands print, and the files that they write.

Output paths are checked before the work, and no earlier result or user's file is overwritten.
"""

import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ucbms_jax._util.numerals import as_typed, counted, numeral
from ucbms_jax._util.spelling import briefly
from ucbms_jax._util.storage import set_aside
from ucbms_jax.analysis.causes import cause_table
from ucbms_jax.analysis.statistics import without_survivors
from ucbms_jax.analysis.summaries import brief_summary
from ucbms_jax.analysis.table_text import printed
from ucbms_jax.cli.specs import describe_mdp
from ucbms_jax.errors import InputError, Notice
from ucbms_jax.mdp import MDP
from ucbms_jax.results.annotations import source_of_constants
from ucbms_jax.results.reading import each_cell, epsilon_statement, stored_cells
from ucbms_jax.simulation import open_results, save_results

_MOST_DECADES = 5


def print_result(runs: xr.Dataset, notes: Sequence[str] = ()) -> None:
    """The final figures and their caveats, under a heading that names the MDP and ε."""
    cell = stored_cells(runs)[0]
    print(describe_mdp(*(cell[key] for key in ("mdp", "states", "actions", "gamma"))))
    print(epsilon_statement(runs), end="\n\n")
    print(printed(brief_summary(runs)))
    for note in *notes, *_departures_of_leap(runs):
        print(f"Note: {note}.")
    for name, title in ("mistakes", "mistakes so far"), ("suboptimality", "suboptimality"):
        if name in runs:
            print(f"\nMean {title}:\n{_by_decade(runs, name).to_string()}")


def print_causes(runs: xr.Dataset, mdp: MDP) -> None:
    if len(table := cause_table(runs, mdp)):
        numbers = table.columns[list(table).index("action") + 1 :]
        table[numbers] = table[numbers].map(lambda value: numeral(value, 3))
        print(f"\nThe actions that caused the most mistakes:\n{printed(table)}")


def _departures_of_leap(runs: xr.Dataset) -> Iterator[str]:
    if "leaps" in runs:
        leaps, discarded, lapsed = (
            int(runs[name].sum()) for name in ("leaps", "discarded_leaps", "lapsed_skips")
        )
        if discarded or lapsed:
            yield (
                f"these runs are not exact: {numeral(discarded)} of {numeral(leaps)} leaps were "
                f"discarded, and there were {counted(lapsed, 'lapsed skip')}"
            )


def print_settings(runs: xr.Dataset, seconds: float | None = None) -> None:
    """How the runs were made: their length, the engine, and each agent's constants."""
    steps = f"{numeral(runs.attrs['steps'])} steps"
    if runs.attrs.get("until"):
        ends = (numeral(pick(runs["stopped_at"].values), 3) for pick in (np.min, np.max))
        steps = f"{' to '.join(dict.fromkeys(ends))} steps"
    took = "" if seconds is None else f", in {numeral(seconds, 3)} s including compilation"
    print(f"\n{counted(runs.sizes['seed'], 'seed')} of {steps} with {runs.attrs['engine']}{took}.")
    for cell in stored_cells(runs):
        constants = (f"{name}={_constant(value)}" for name, value in cell["constants"].items())
        print(f"{cell['agent']} (constants: {source_of_constants(cell)}): {', '.join(constants)}")


def _constant(value: Any) -> str:
    return as_typed(value) if isinstance(value, int | float) else briefly(value)


def _by_decade(runs: xr.Dataset, name: str) -> pd.DataFrame:
    """Each cell's mean at a few powers of ten, and where the last run ended."""
    last = runs["stopped_at"].values.max()
    earlier = runs["step"].values[runs["step"].values < last]
    latest_first = [step for step in reversed(earlier) if f"{step:e}".startswith("1.000000")]
    spacing = max(len(latest_first) // _MOST_DECADES, 1)
    steps = [*reversed(latest_first[::spacing][:_MOST_DECADES]), last]
    means = without_survivors(runs[name]).sel(step=steps).mean("seed")
    rows = {
        label or name: [numeral(mean, 3) for mean in cell.values]
        for label, cell in each_cell(means)
    }
    return pd.DataFrame(rows, list(map(numeral, steps))).rename_axis("step").T


def check_writable(*paths: Path) -> None:
    """Create the files' folders and test them, as a failure after the run would lose its result."""
    for path in paths:
        target = Path(os.path.realpath(path)) if os.path.islink(path) else path
        try:
            if path.is_dir():
                raise InputError(f"cannot write {path}: it is a folder")
            if path.exists() and not path.is_file():  # a pipe or a device
                continue
            for parent in target.parents:
                if parent.is_file():
                    raise InputError(f"cannot write to {target.parent}: {parent} is a file")
            target.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=target.parent).close()
            with suppress(FileNotFoundError):
                path.stat()  # a name may be too long, or a link lead to itself
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None


def check_is_no_input(path: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        if os.path.isfile(path) and os.path.isfile(source) and path.samefile(source):
            raise InputError(f"cannot write {path}: it is one of this command's inputs")


def save_keeping_earlier(runs: xr.Dataset, path: Path, companions: Sequence[Path] = ()) -> None:
    """Save a result. A different one at `path` is renamed with a number, as are its companions."""
    if not _holds(path, runs):
        for name, spare in set_aside([path, *companions]).items():
            print(f"The earlier {name} differs, and is kept as {spare}.")
        save_results(runs, path)


def _holds(path: Path, runs: xr.Dataset) -> bool:
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=Notice):
        return bool(open_results(path).identical(runs))
    return False
