"""The MDPs of the stored runs that earlier releases got wrong. Never change them."""

import numpy as np
from scipy import sparse

import ucbms_jax as ucb


def ring(size):
    """One action, which jumps about a third of the way round, or two thirds, or one state."""
    states = np.arange(size).repeat(3)
    ends = (states + np.tile([1, 11_001, 22_001], size)) % size
    P = sparse.csr_array((np.full(3 * size, 1 / 3), (states, ends)))
    return ucb.MDP.from_arrays([P], np.arange(size) / size // 0.25 / 4, 0.9, name=f"ring{size}")


def regimes(switch):
    """Two states that rarely switch, each with a random reward, so the bias is about 1/switch."""
    P, R = np.zeros((2, 2, 1, 2, 2))
    for s in 0, 1:
        P[s, 0, s], P[s, 0, 1 - s, 0] = (1 - switch) / 2, switch
        R[s, 0, s] = 0.1 + 0.7 * s, 0.15 + 0.7 * s
    return ucb.MDP.from_arrays(P, R, 0.9, name=f"regimes{switch}")
