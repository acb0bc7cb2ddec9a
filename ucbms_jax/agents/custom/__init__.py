"""The checks of a custom agent: before a run, from its jaxprs, and during one."""
