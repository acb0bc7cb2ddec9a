"""Readers and writers. They deal in a plain `Listing` of transitions, and know nothing of `MDP`."""
