"""ucbms solve"""

import json
import math
from argparse import Namespace

from ucbms_jax.bellman import hardness, solve
from ucbms_jax.bellman.coarseness import why_too_coarse
from ucbms_jax.cli.specs import mdp_from
from ucbms_jax.errors import check_real

_SHOWN_STATES = 50


def execute(options: Namespace) -> None:
    epsilon = check_real("epsilon", options.epsilon)
    mdp = mdp_from(options.mdp, options, epsilon, None)
    best, (states, actions) = solve(mdp), mdp.labels
    values = dict(zip(states, (best.values + 0.0).tolist(), strict=True))
    policy = {state: actions[action] for state, action in zip(states, best.policy, strict=True)}
    if options.json:
        print(json.dumps({"values": values, "policy": policy}))
        return

    shown = states if options.all else states[:_SHOWN_STATES]
    width = max(len(str(state)) for state in ("state", *shown))
    print(f"{mdp.name}: {len(states):,} states, {len(actions):,} actions, gamma {mdp.gamma}\n")
    print(f"{'state':<{width}}  {'value':>16}  action")
    for state in shown:
        print(f"{state!s:<{width}}  {values[state]:>16.10g}  {policy[state]}")
    if len(shown) < len(states):
        print(f"... and {len(states) - len(shown):,} more; --all or --json lists them")

    measures, scale = hardness(mdp, epsilon, best), mdp.reward_map[1]
    gap = (
        "none: every action is optimal"
        if measures.smallest_gap is None
        else f"{measures.smallest_gap:.6g}"
    )
    diameter = {None: "not computed (too large)", math.inf: "infinite"}.get(measures.diameter)
    units = f" ({epsilon * scale:g} in these reward units)" * (scale != 1)
    print(
        f"\nsmallest gap: {gap}\n"
        f"span of V*: {measures.span:.6g}\n"
        f"diameter: {diameter or f'{measures.diameter:.6g}'}\n"
        f"closed classes: {measures.closed_classes}\n"
        f"largest loss of any policy: {measures.worst_loss:.6g}\n"
        f"actions worse than epsilon = {epsilon:g}{units}: "
        f"{measures.bad_actions:,} of {measures.pairs:,}"
    )
    if measures.trivial:
        print("This epsilon makes the problem trivial: no policy can make a mistake.")
    elif coarse := why_too_coarse(mdp, epsilon, best):
        print(f"Note: {coarse}.")
