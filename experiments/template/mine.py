"""A family of MDPs and an agent, each a function of the discount. study.toml names both."""

import numpy as np

import ucbms_jax as ucb


def gamble(gamma, epsilon, arms=2):
    """A choice of arms, each of which leads to a good or a bad state for about 1/(1-γ) steps.

    Args:
        gamma: The discount γ.
        epsilon: The accuracy ε. Every arm but the last has an action gap of about 4ε.
        arms: The number of actions.
    """
    choice, good, bad = range(3)
    P, R = np.zeros((3, arms, 3)), np.zeros((3, arms))
    P[choice, :, good] = 0.5
    P[choice, -1, good] += 8 * epsilon * (1 - gamma)
    P[choice, :, bad] = 1 - P[choice, :, good]
    for state in good, bad:
        P[state, 0, state], P[state, 0, choice] = gamma, 1 - gamma  # its only available action
    R[good, 0] = 1
    return ucb.MDP.from_arrays(P, R, gamma, layout="SAS'", allowed=P.any(axis=2))


def patient(gamma, epsilon, scale=1.0):
    """R-max, with enough samples of each state-action pair to resolve a gap of ε(1-γ).

    Args:
        gamma: The discount γ.
        epsilon: The accuracy ε.
        scale: A multiplier on the number of samples.
    """
    return ucb.agents.RMax(m=round(scale / (epsilon * (1 - gamma)) ** 2))
