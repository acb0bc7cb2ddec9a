"""ucbms sweep"""

from argparse import Namespace
from pathlib import Path

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.storage import sparing
from ucbms_jax.catalogue import imported
from ucbms_jax.cli.output import check_is_no_input, check_writable
from ucbms_jax.errors import InputError
from ucbms_jax.sweeps import Study, dry_run, run_sweep
from ucbms_jax.sweeps.config import variants_of
from ucbms_jax.sweeps.driver import results_of


def execute(options: Namespace) -> None:
    study = Study.load(options.config)
    if options.dry_run:
        print(dry_run(study, options.out, options.shard))
        return
    if not options.out:
        raise InputError("give --out DIR for the results, or --dry-run")
    _check_outputs(options, study)
    print(study.epsilon_statement(), flush=True)
    runs = run_sweep(
        study,
        options.out,
        shard=options.shard,
        scheduler=options.scheduler,
        local_cluster=options.local_cluster,
    )
    total = len(study.entries) * len(study.seeds)
    print(
        f"Computed {numeral(runs)} of the study's {numeral(total)} runs. Next: ucbms report "
        f"{options.out}"
    )
    if options.csv:
        from ucbms_jax.analysis import to_csv

        with sparing(Path(options.csv)):
            to_csv(results_of(study, options.out), options.csv)


def _check_outputs(options: Namespace, study: Study) -> None:
    manifest = Path(options.out, "study.json")
    if options.csv:
        config, csv = Path(options.config), Path(options.csv)
        mdps = variants_of("mdps", study.config["mdps"], config.parent)
        files = (config.parent / mdp.source for mdp in mdps if isinstance(mdp.source, str))
        check_is_no_input(csv, [config, manifest, *files, *map(Path, imported)])
        if manifest.resolve().is_relative_to(csv.resolve()):
            raise InputError(f"cannot write {csv}: the sweep needs that name for its own results")
        check_writable(csv)
    check_writable(manifest)
