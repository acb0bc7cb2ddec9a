"""ucbms solve"""

import json
import math
from argparse import Namespace
from typing import Any

from ucbms_jax._util.numerals import numeral
from ucbms_jax.bellman import Solution, hardness, solve, solve_average
from ucbms_jax.bellman.diagnostics import real_gaps, restart_warning, why_too_coarse
from ucbms_jax.cli.specs import describe_mdp, mdp_from
from ucbms_jax.errors import check_real, notify
from ucbms_jax.mdp import MDP
from ucbms_jax.results.naming import Origin

_SHOWN_STATES = 50


def execute(options: Namespace) -> None:
    epsilon = check_real("epsilon", options.epsilon)
    mdp = mdp_from(options.mdp, options, epsilon, fallback_gamma=0.9 if options.average else None)
    (states, actions), columns = mdp.labels, {}
    best: Any = solve_average(mdp) if options.average else solve(mdp)
    if not options.average and (warning := restart_warning(mdp, best)):
        notify(warning)
    for name in ("gain", "bias") if options.average else ("values",):
        columns[name] = dict(zip(states, (getattr(best, name) + 0.0).tolist(), strict=True))
    policy = {state: actions[action] for state, action in zip(states, best.policy, strict=True)}
    if options.json:
        answer: dict[str, Any] = columns | {"policy": policy}
        if built_for := Origin.parse(mdp.origin).call.parameters.get("epsilon"):
            answer["epsilon"] = float(built_for)  # no other answer depends on ε
        print(json.dumps(answer))
        return

    shown = states if options.all else states[:_SHOWN_STATES]
    width = max(len(str(state)) for state in ("state", *shown))
    gamma = None if options.average else mdp.gamma
    print(describe_mdp(mdp.source or mdp.name, len(states), len(actions), gamma), end="\n\n")
    heading = "state", *(name.replace("values", "value") for name in columns), "action"
    numbers = (_aligned([column[state] for state in shown]) for column in columns.values())
    for state, *cells, action in (
        heading,
        *zip(shown, *numbers, map(policy.get, shown), strict=True),
    ):
        print(f"{state!s:<{width}}", *(f"{cell:>16}" for cell in cells), action, sep="  ")
    if len(shown) < len(states):
        print(f"... and {numeral(len(states) - len(shown))} more; --all or --json lists them")
    if not options.average:
        _print_hardness(mdp, epsilon, best)


def _aligned(values: list[float]) -> list[str]:
    """The values as text, padded on the right so that their decimal points line up."""
    parts = [numeral(value, 10).partition(".") for value in values]
    longest = max(len(point + rest) for _, point, rest in parts)
    return [whole + (point + rest).ljust(longest) for whole, point, rest in parts]


def _print_hardness(mdp: MDP, epsilon: float, best: Solution) -> None:
    measures, (_, scale) = hardness(mdp, epsilon, best), mdp.reward_map
    gap, diameter = "none: every action is optimal", "not computed (too large)"
    if measures.smallest_gap is not None:
        gap = numeral(measures.smallest_gap)
        if scale != 1:
            gap += f" ({numeral(measures.smallest_gap / scale)} on the scale of epsilon)"
    if measures.diameter is not None:
        diameter = "infinite" if math.isinf(measures.diameter) else numeral(measures.diameter)
    suboptimal = int((real_gaps(mdp, best.values, best.q_values) > 0).sum())
    units = "" if scale == 1 else f" ({numeral(epsilon * scale)} in these reward units)"
    print(
        f"\nsmallest action gap: {gap}\n"
        f"span of V*: {numeral(measures.span)}\n"
        f"diameter: {diameter}\n"
        f"closed classes: {numeral(measures.closed_classes)}\n"
        f"largest suboptimality of any policy: {numeral(measures.worst_loss)}\n"
        f"actions that are not optimal: {numeral(suboptimal)} of {numeral(measures.pairs)}\n"
        f"actions with a gap above epsilon = {numeral(epsilon)}{units}: "
        f"{numeral(measures.bad_actions)} of {numeral(measures.pairs)}"
    )
    if measures.trivial:
        print("This epsilon makes the problem trivial: no policy can make a mistake.")
    elif coarse := why_too_coarse(mdp, epsilon, best):
        print(f"Note: {coarse}.")
