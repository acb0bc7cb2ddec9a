"""ucbms report"""

from argparse import Namespace
from pathlib import Path

from ucbms_jax.analysis.summaries import fit_table
from ucbms_jax.analysis.table_text import printed
from ucbms_jax.cli.output import check_writable
from ucbms_jax.errors import InputError
from ucbms_jax.report import FILES, leading_table, write_report
from ucbms_jax.results.reading import epsilon_statement
from ucbms_jax.simulation import open_results
from ucbms_jax.sweeps import open_sweep


def execute(options: Namespace) -> None:
    path = Path(options.results)
    if path.suffix == ".toml":
        raise InputError(f"{path} is a config; name the folder that its sweep was given as --out")
    if path.name == "study.json":
        path = path.parent
    elif (path / "runs.nc").exists():
        if (path / "study.json").exists():
            raise InputError(f"{path} holds a run and a sweep; name its runs.nc or its study.json")
        path /= "runs.nc"
    elif (path / "fresh/study.json").exists() and not (path / "study.json").exists():
        path /= "fresh"  # the test round of `tune`
    runs = open_sweep(path) if path.is_dir() else open_results(path)
    folder = Path(options.out or (path if path.is_dir() else path.parent))
    check_writable(*(folder / name for name in FILES))
    page = write_report(runs, folder)
    if len(leading := leading_table(runs)):
        print(printed(leading), end="\n\n")
    if len(fits := fit_table(runs).query("against != 'H'")):
        print(f"Fitted exponents:\n{printed(fits)}\n")
    print(epsilon_statement(runs))
    print(f"Wrote {page}, with its tables and any scaling figures beside it.")
