"""Readers and writers. They work on a `RawMDP` of transitions, and do not import `MDP`."""
