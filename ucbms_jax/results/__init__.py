"""Results as datasets: writing, reading and joining them, and migrating older formats."""
