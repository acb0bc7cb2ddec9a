"""ucbms tune"""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from ucbms_jax.catalogue import mdp_family
from ucbms_jax.cli.output import check_writable
from ucbms_jax.cli.specs import parse_spec, take_mdps, value_of
from ucbms_jax.errors import InputError, check_count, check_real
from ucbms_jax.tuning.comparison import MOST_BUDGET, tune
from ucbms_jax.tuning.grid import log_spaced


def execute(options: Namespace) -> None:
    budget = check_count("budget", options.budget, 1, MOST_BUDGET)
    options.mdps += take_mdps(
        options.agent, *(v or [] for v in (options.gamma, options.epsilon, options.per))
    )

    def entry(spec: str, has_axes: bool) -> dict[str, Any]:
        name, parameters = parse_spec(spec)
        has_axes = has_axes or mdp_family(name) is not None  # a file's options are text
        return {"name": name} | {
            k: _range(k, v, budget) if has_axes else v for k, v in parameters.items()
        }

    agents = [entry(spec, has_axes=True) for spec in options.agent]
    mdps = [entry(spec, has_axes=False) for spec in options.mdps or ["river_swim"]]
    if len(seeds := options.seeds.split(",")) != 3:
        raise InputError(f"--seeds takes three counts, such as 8,48,64, got {options.seeds}")
    check_writable(Path(options.out, "tuning.csv"))

    plain = ("steps", "out", "measure", "finalists", "engine", "score", "until")
    settings = {key: getattr(options, key) for key in plain}
    settings |= {"gamma": options.gamma or 0.9, "epsilon": options.epsilon or 0.01}
    print(tune(agents, mdps, budget=budget, seeds=seeds, per=options.per or (), **settings))
    print(f"Wrote {Path(options.out, 'tuning')}.csv, .tex, .png and .pdf, and the caption as .txt.")
    if options.per:
        print(f"For the test runs' tables and curves: ucbms report {options.out}")


def _range(key: str, value: Any, budget: int) -> Any:
    """A parameter's grid: a/b/c is a list, and a..b is a log-spaced range."""
    if not isinstance(value, str):
        return value
    if ends := re.fullmatch(r"(.+?)\.\.(.+)", value):
        low, high = map(value_of, ends.groups())
        check_real(
            f"the end of {key}'s range", high, check_real(f"the start of {key}'s range", low)
        )
        return log_spaced(low, high, budget)
    return list(map(value_of, value.split("/"))) if "/" in value else value
