"""The engines `walk`, `batch` and `leap`: compiled loops that advance a block of runs."""
