"""One self-contained HTML page for a result, with its tables also as CSV and LaTeX."""

import base64
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ucbms_jax import plots
from ucbms_jax._util.numerals import as_typed, numeral
from ucbms_jax._util.storage import is_ours, write_sparing
from ucbms_jax.analysis.scaling import axis_dims
from ucbms_jax.analysis.summaries import (
    fit_table,
    scaling_table,
    summary_table,
    varying_axes,
    write_table,
)
from ucbms_jax.analysis.table_text import as_text, condensed
from ucbms_jax.errors import InputError
from ucbms_jax.plots.captions import sentences
from ucbms_jax.plots.style import picture
from ucbms_jax.results.annotations import GRID_SIZE, SETTINGS_DIGEST, grid_dims
from ucbms_jax.results.joining import restored
from ucbms_jax.results.reading import (
    each_cell,
    epsilon_statement,
    final,
    is_too_coarse,
    stored_cells,
    unfinished_runs,
)

FILES = "report.html", *(f"{n}.{k}" for n in ("summary", "fits", "scaling") for k in ("csv", "tex"))
_MOST_FIGURES = 24  # of each kind
_IN_CAPTIONS = ("mdp", "gamma", "epsilon")  # the first sentence of a caption names these


def write_report(runs: xr.Dataset, folder: str | os.PathLike[str]) -> Path:
    """Write report.html, with its tables and scaling figures as files. Returns the page's path."""
    runs = restored(runs)
    if "reward" not in runs:
        raise InputError("no run has finished yet, so there is nothing to report")
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    tables = {}
    for name, table in {
        "scaling": leading_table(runs),
        "summary": summary_table(runs),
        "fits": fit_table(runs),
    }.items():
        if len(table):
            write_table(table, folder, name)
            texts, remarks = condensed(as_text(table))
            tables[name] = {
                "columns": list(texts.columns),
                "rows": texts.values.tolist(),
                "remarks": remarks,
                "csv": _data_url("text/csv", (folder / f"{name}.csv").read_bytes()),
                "tex": _data_url("text/plain", (folder / f"{name}.tex").read_bytes()),
            }
    done = runs["done"] == 1 if "done" in runs else runs["stopped_at"].notnull()
    unfinished = int(unfinished_runs(runs).sum())
    cells, scaling = stored_cells(runs), list(_scaling_figures(runs))
    _write_figures(scaling, folder)
    template = files(__name__).joinpath("template.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        numeral=numeral,
        as_typed=as_typed,
        epsilon=epsilon_statement(runs),
        title=runs.attrs.get("title", "ucbms-jax report"),
        done=int(done.sum()),
        missing=max(min(len(cells) * runs.sizes["seed"] - int(done.sum()), unfinished), 0),
        unsettled=int((done & ~final(runs, "settled")).sum()) if "settled" in runs else 0,
        coarse=bool(is_too_coarse(runs).any()),
        steps=runs["step"].max().item(),
        counts={
            name: int(runs[name].sum())
            for name in ("discarded_leaps", "lapsed_skips")
            if name in runs
        },
        tables=tables,
        scaling=scaling,
        curves=list(_curve_figures(runs)),
        settings={
            name: value
            for name, value in runs.attrs.items()
            if name not in ("cells", SETTINGS_DIGEST, GRID_SIZE)
        },
        cells=cells,
    )
    write_sparing(folder / "report.html", page)
    return folder / "report.html"


def leading_table(runs: xr.Dataset) -> pd.DataFrame:
    """The scaling table along the first axis that varies; empty if none does."""
    for against in varying_axes(runs)[:1]:
        with suppress(InputError):  # the table of fits says why
            return scaling_table(runs, against)
    return pd.DataFrame()


def _write_figures(figures: list[dict[str, str]], folder: Path) -> None:
    """Write the scaling figures as files, and delete stale ones from an earlier report."""
    for path in folder.iterdir():
        if re.fullmatch(r"report-scaling-\d+\.(pdf|png)", path.name) and is_ours(path):
            path.unlink()
    for number, figure in enumerate(figures, 1):
        for kind in "pdf", "png":
            content = base64.b64decode(figure[kind].partition(",")[2])
            write_sparing(folder / f"report-scaling-{number}.{kind}", content)


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _figure(name: str, ax: Axes) -> dict[str, str]:
    """A figure for the template. Its title is the first sentence of its caption."""
    title, *rest = sentences(ax)
    title = f"{title.removesuffix('.')} ({name})." if name else title
    sources = {"png": _data_url("image/png", picture(ax, "png"))}
    ax.figure.set_layout_engine("none")  # type: ignore[union-attr]  # it is laid out by now
    sources["pdf"] = _data_url("application/pdf", picture(ax, "pdf"))
    sources["svg"] = _data_url("image/svg+xml", picture(ax, "svg"))
    return {"title": title, "caption": " ".join(rest)} | sources


def _panels(runs: xr.Dataset, keep: list[str]) -> list[tuple[str, Any]]:
    """One panel per combination of the other dimensions, or a single panel if there are many.

    A panel's name holds only the coordinates that its caption does not give.
    """
    keep = ["agent", *keep]
    others = [dim for dim in grid_dims(runs) if dim not in keep and runs.sizes[dim] > 1]
    if math.prod(runs.sizes[dim] for dim in others) > _MOST_FIGURES:
        return [("", runs)]
    named = [dim for dim in others if dim not in _IN_CAPTIONS]
    return [
        (", ".join(f"{dim} = {panel[dim].item()}" for dim in named), panel)
        for _, panel in each_cell(runs, keep)
        if panel["reward"].notnull().any()
    ]


def _scaling_figures(runs: xr.Dataset) -> Iterator[dict[str, str]]:
    for against in varying_axes(runs):
        if against == "horizon":  # it would look just like the figure against 1/(1-γ)
            continue
        for name, panel in _panels(runs, axis_dims(runs, against)):
            with suppress(InputError):  # the table of fits says why
                yield _figure(name, plots.scaling(panel, against, plots.new_axes()))


def _curve_figures(runs: xr.Dataset) -> Iterator[dict[str, str]]:
    total = "mistakes" if "mistakes" in runs else "reward"
    for name, panel in _panels(runs, []):
        yield _figure(name, plots.learning_curves(panel, total, plots.new_axes()))
        if "suboptimality" in runs:
            yield _figure(name, plots.learning_curves(panel, "suboptimality", plots.new_axes()))
