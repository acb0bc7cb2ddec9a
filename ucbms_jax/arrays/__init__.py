"""Array operations for compiled loops. Dtypes follow JAX's x64 flag at the time of tracing."""
