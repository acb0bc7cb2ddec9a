"""Whether `terminal="restart"` has changed what is optimal."""

import dataclasses

import numpy as np

from ucbms_jax.bellman.hardness_measures import real_gaps
from ucbms_jax.bellman.solver import Solution, evaluate, solve
from ucbms_jax.mdp import MDP, graph
from ucbms_jax.numerals import counted, numeral


def restart_warning(mdp: MDP, best: Solution) -> str | None:
    """A restart makes the end of an episode worth γ·V(start), which can favour a quick one."""
    if not mdp.restarting:
        return None
    states = np.arange(mdp.num_states)
    ends = np.isin(states, mdp.restarting)
    successors = np.where(ends[:, None, None], states[:, None, None], mdp.successors)
    episodic = dataclasses.replace(mdp, successors=successors.astype(np.int32))
    before = solve(episodic)
    was_optimal = real_gaps(episodic, before.values, before.q_values) == 0
    is_optimal = real_gaps(mdp, best.values, best.q_values) == 0
    listed = mdp.transitions()
    reached = graph.reachable(mdp.start > 0, listed.states, listed.next_states)
    changed = np.flatnonzero((was_optimal != is_optimal).any(axis=1) & reached)
    if not len(changed):
        return None
    loss = (best.values - evaluate(mdp, before.policy))[reached].max()
    cost = f", and the episodic optimal policy is now up to {numeral(loss, 2)} suboptimal"
    return (
        f'terminal="restart" has changed the optimal actions of {mdp.name}: they differ in '
        f"{counted(len(changed), 'state')}, such as {mdp.labels.states[changed[0]]!r}"
        f"{cost if loss > 1e-9 * abs(best.values).max() else ''}; what is solved and scored is the "
        "task of repeating episodes for ever"
    )
