"""Policy values by dense linear algebra, and a replay that scores every step from scratch."""

import itertools

import numpy as np


def policy_values(mdp, policy):
    P, R = (table[np.arange(len(table)), list(policy)] for table in mdp.to_arrays(outcomes=True))
    return np.linalg.solve(np.eye(len(P)) - mdp.gamma * P.sum(-1), (P * R).sum((1, 2)))


def best_values(mdp):
    policies = itertools.product(*(np.flatnonzero(row) for row in mdp.allowed))
    return np.max([policy_values(mdp, policy) for policy in policies], axis=0)


def steps_of(path):
    columns = (path[name].values.tolist() for name in ("state", "action", "reward", "next_state"))
    return list(zip(*columns, strict=True))


def replay(reference, mdp, path):
    """Feed a trace to a reference agent. Returns the suboptimality and Q before each step."""
    optimal, suboptimality, tables, known = best_values(mdp), [], [], {}
    for s, a, r, s2 in steps_of(path):
        policy = reference.policy()
        if policy not in known:
            known[policy] = optimal - policy_values(mdp, policy)
        suboptimality.append(known[policy][s])
        tables.append(np.array(reference.Q))
        reference.update(s, a, r, s2)
    return np.array(suboptimality), np.array(tables)


def mistakes_by_place(mdp, optimal, path, policies, epsilon):
    """The running mistakes by state and by cause, from the policy before each step of a trace."""
    P, R = mdp.to_arrays(outcomes=True)
    P, rewards, states = P.sum(-1), (P * R).sum((2, 3)), np.arange(len(P))
    gaps = optimal[:, None] - rewards - mdp.gamma * P @ optimal
    by_state, by_cause = np.zeros((len(policies), len(P))), np.zeros((len(policies), *gaps.shape))
    for t, (s, policy) in enumerate(zip(path["state"].values, policies, strict=True)):
        occupancy = np.linalg.solve(np.eye(len(P)) - mdp.gamma * P[states, policy].T, states == s)
        if (loss := optimal[s] - occupancy @ rewards[states, policy]) > epsilon + 1e-9:
            by_state[t, s] = 1
            by_cause[t, states, policy] = occupancy * gaps[states, policy] / loss
    return by_state.cumsum(axis=0), by_cause.cumsum(axis=0)
