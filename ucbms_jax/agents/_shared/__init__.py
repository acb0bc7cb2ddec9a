"""Components shared by several agents: Q tables, the planner, schedules and base classes."""
