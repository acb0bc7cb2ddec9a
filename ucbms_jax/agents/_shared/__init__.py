"""What several agents are built from: tables, the planner, schedules and base classes."""
