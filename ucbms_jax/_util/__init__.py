"""Helpers that know nothing of MDPs or agents."""
