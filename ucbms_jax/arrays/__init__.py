"""Array operations for compiled loops. Widths follow JAX's x64 flag at the time of tracing."""
