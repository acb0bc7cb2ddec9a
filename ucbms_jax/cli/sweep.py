"""ucbms sweep"""

import os
from argparse import Namespace

from ucbms_jax.errors import InputError
from ucbms_jax.sweeps import Study, dry_run, run_sweep
from ucbms_jax.sweeps.driver import results_of


def execute(options: Namespace) -> None:
    if options.scheduler or options.local_cluster:  # a GPU's memory is then for the workers
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    study = Study.load(options.config)
    if options.dry_run:
        print(dry_run(study, options.out, options.shard))
        return
    if not options.out:
        raise InputError("give --out DIR for the results, or --dry-run")
    runs = run_sweep(
        study,
        options.out,
        shard=options.shard,
        scheduler=options.scheduler,
        local_cluster=options.local_cluster,
    )
    total = len(study.entries) * len(study.seeds)
    print(f"Computed {runs:,} of the study's {total:,} runs. Next: ucbms report {options.out}")
    if options.csv:
        from ucbms_jax.analysis import to_csv

        to_csv(results_of(study, options.out), options.csv)
