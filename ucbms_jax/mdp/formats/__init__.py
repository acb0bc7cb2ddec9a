"""Readers and writers. They deal in a plain `RawMDP` of transitions, and know nothing of `MDP`."""
