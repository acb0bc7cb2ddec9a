"""General helpers that do not depend on MDPs or agents."""
