"""ucbms report"""

from argparse import Namespace
from pathlib import Path

from ucbms_jax.errors import InputError
from ucbms_jax.report import write_report
from ucbms_jax.simulation import open_results
from ucbms_jax.sweeps import open_sweep


def execute(options: Namespace) -> None:
    path = Path(options.results)
    if path.name == "study.json":
        path = path.parent
    elif (path / "runs.nc").exists():
        if (path / "study.json").exists():
            raise InputError(f"{path} holds a run and a sweep; name its runs.nc or its study.json")
        path /= "runs.nc"
    runs, folder = (open_sweep(path), path) if path.is_dir() else (open_results(path), path.parent)
    print(f"Wrote {write_report(runs, options.out or folder)}, with its tables beside it.")
