"""python -m experiments.benchmarks [SECTION ...] [--quick]"""

import argparse
import platform
import warnings

import jax

import ucbms_jax as ucb
from experiments.benchmarks import cells, engines, gpu, leaps, tools
from experiments.benchmarks.timing import print_table
from ucbms_jax._util.hardware import usable_cores

SECTIONS = {
    section.__name__: section
    for section in (
        engines.stepping,
        engines.lanes,
        leaps.leaping,
        leaps.horizons,
        leaps.batching,
        engines.every_agent,
        engines.scoring,
        cells.many_cells,
        cells.rollouts,
        gpu.gpu,
        tools.solving,
        tools.memory,
        tools.first_call,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        allow_abbrev=False, description="Time ucbms-jax beside its alternatives."
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--repeats", type=int, default=5, help="warm repeats for each median")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(sorted(unknown))}")

    warnings.simplefilter("ignore", ucb.Notice)
    print(
        f"Device: {engines.device()}; {usable_cores()} cores ({platform.machine()}); "
        f"JAX {jax.__version__}; Python {platform.python_version()}"
    )
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n")
        print_table(SECTIONS[name](*((1, 0.01) if options.quick else (options.repeats, 1))))


if __name__ == "__main__":
    main()
