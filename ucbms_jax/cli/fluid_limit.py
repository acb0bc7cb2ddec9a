"""ucbms fluid-limit"""

from argparse import Namespace
from functools import partial
from typing import Any

from ucbms_jax._util.numerals import as_typed, numeral
from ucbms_jax.catalogue import make_agent, make_mdp, mdp_family
from ucbms_jax.cli.specs import parse_agent, parse_spec
from ucbms_jax.errors import InputError, check_gamma
from ucbms_jax.families import Family, arguments_for
from ucbms_jax.fluid.limit import LABEL, checked_agent, fluid_limit

_DEFAULT_EPSILON = 1e-60
_ROW = "{:>7} {:>8} {:>9} {:>7} {:>9}  {}"


def execute(options: Namespace) -> None:
    name, parameters = parse_agent(options)
    gammas, family = list(map(check_gamma, options.gamma or [0.9])), _family(options.family)
    cells = [
        (gamma, checked_agent(make_agent(name, {"epsilon": epsilon} | parameters, gamma)))
        for gamma in gammas
        for epsilon in options.epsilon or [_DEFAULT_EPSILON]
    ]

    columns = _ROW.format("gamma", "epsilon", "mistakes", "error", "scaled", "decided by")
    heading = f"The fluid limit of {options.agent} on {options.family}: {LABEL}.\n\n{columns}\n"
    for gamma, agent in cells:
        found = fluid_limit(agent, family, gamma, resolution=options.resolution)
        figures = numeral(found.mistakes, 3), numeral(found.error, 1), numeral(found.scaled, 3)
        row = _ROW.format(as_typed(gamma), as_typed(agent.epsilon), *figures, found.decided_by)
        print(heading + row, flush=True)
        heading = ""
    print("\nThe error is a numerical estimate, without noise. Scaled is ε²(1-γ)³·mistakes/ι.")


def _family(text: str) -> Family:
    name, parameters = parse_spec(text)
    for key in parameters.keys() & {"gamma", "epsilon"}:
        raise InputError(f"the family is built for each {key} in turn; give it as --{key}")
    if family := mdp_family(name):
        arguments_for(family, parameters, gamma=True, epsilon=True)  # it checks their names
        return partial(family, **parameters)

    def from_file(gamma: Any) -> Any:
        return make_mdp(name, parameters, float(gamma))

    from_file.__name__ = name
    return from_file
