"""ucbms study"""

import time
from argparse import Namespace
from pathlib import Path

from ucbms_jax._util.numerals import numeral
from ucbms_jax.cli.output import check_writable
from ucbms_jax.studies import run_study


def execute(options: Namespace) -> None:
    folder = Path(options.out, f"{options.name}-quick" if options.quick else options.name)
    check_writable(folder / f"{options.name}.toml")
    began = time.perf_counter()
    run_study(options.name, folder, options.quick)
    print(f"\nWrote {folder} in {numeral(round(time.perf_counter() - began))} s.")
