"""python -m experiments.studies NAME [--quick] [--out DIR]"""

import argparse
import time
import warnings
from pathlib import Path

import ucbms_jax as ucb
from experiments.studies.ablations import ablations
from experiments.studies.finality import finality
from experiments.studies.published import published
from experiments.studies.scaling import accuracy_and_size, horizon
from experiments.studies.tuning import tuning
from experiments.studies.workbench import Workbench

STUDIES = {
    s.__name__: s for s in (horizon, accuracy_and_size, tuning, ablations, published, finality)
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        allow_abbrev=False, description="Run or resume a study, and draw its figures."
    )
    parser.add_argument("name", choices=STUDIES)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    options = parser.parse_args(arguments)
    folder, began = options.out / (options.name + "-quick" * options.quick), time.perf_counter()
    with warnings.catch_warnings():
        # A search tries settings that are too cautious on purpose.
        warnings.filterwarnings("ignore", ".* can learn little", ucb.Notice)
        warnings.filterwarnings("ignore", ".* has absorbing states", ucb.Notice)
        STUDIES[options.name](Workbench(options.name, folder, options.quick))
    print(f"\nWrote {folder} in {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
