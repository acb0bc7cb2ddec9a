"""ucbms worst-case"""

from argparse import Namespace
from functools import partial
from pathlib import Path

import pandas as pd

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.storage import sparing
from ucbms_jax.bellman import solve
from ucbms_jax.catalogue import make_agent
from ucbms_jax.cli.output import check_writable, print_result, print_settings, save_keeping_earlier
from ucbms_jax.cli.specs import parse_agent
from ucbms_jax.errors import check_gamma
from ucbms_jax.search import WorstCase, worst_case

DEFAULT_EPSILON = 0.05
_FILES = ("runs.nc", "mdp.npz", "mdp.csv")


def execute(options: Namespace) -> None:
    name, parameters = parse_agent(options)
    parameters = {"epsilon": options.epsilon or DEFAULT_EPSILON} | parameters
    agent = make_agent(name, parameters, check_gamma(options.gamma))
    paths = [Path(options.out, file) for file in _FILES] if options.out else []
    check_writable(*paths)

    settings = {key: getattr(options, key) for key in ("budget", "seeds", "steps")}
    found = worst_case(
        agent, options.gamma, options.states, options.actions, options.seed, **settings
    )
    pairs = _pairs(found).to_string(index=False, float_format=partial(numeral, digits=4))
    print(found, pairs, sep="\n\n", end="\n\n")
    print_result(found.runs)
    print_settings(found.runs)
    if paths:
        save_keeping_earlier(found.runs, paths[0], paths[1:])
        for path in paths[1:]:
            with sparing(path):
                found.mdp.save(path)
        print(f"Wrote {', '.join(map(str, paths))}.")


def _pairs(found: WorstCase) -> pd.DataFrame:
    (transitions, _), best = found.mdp.to_arrays(), solve(found.mdp)
    return pd.DataFrame(
        {
            "state": state,
            "action": action,
            "reward": float(found.mdp.mean_rewards[state, action]),
            "gap": max(best.values[state] - best.q_values[state, action], 0),
        }
        | {f"to {following}": probability for following, probability in enumerate(row)}
        for state, rows in enumerate(transitions)
        for action, row in enumerate(rows)
    )
