"""The engines: three ways to move a block of runs forward."""
