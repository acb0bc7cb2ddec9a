"""Results as datasets: writing, reading and joining them, and all code for older formats."""
