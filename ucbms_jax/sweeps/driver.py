"""Running a sweep: computing the runs of a study that are missing from its folder."""

import os
import signal
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import xarray as xr

from ucbms_jax._util.hardware import Hardware, require_memory, usable_cores
from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax._util.threads import progress_bar
from ucbms_jax.errors import InputError, SweepError, Terminated, notify
from ucbms_jax.simulation.group import uses_devices
from ucbms_jax.simulation.options import roughly
from ucbms_jax.simulation.preflight import (
    cell_notices,
    check_joint_axes,
    coarseness_notices,
    result_bytes,
    time_notices,
)
from ucbms_jax.simulation.scheduler import compiling_ahead, plan, run_groups
from ucbms_jax.sweeps import dask_client
from ucbms_jax.sweeps.config import Study
from ucbms_jax.sweeps.planning import (
    GRACE_SECONDS,
    ResultWriter,
    group_bytes,
    missing_units,
    parse_shard,
)
from ucbms_jax.sweeps.store import Store, assemble, claiming, manifest_of, others_are_running

Config = Study | Mapping[str, Any] | str | os.PathLike[str]
_SECONDS_PER_COMPILATION = 5


def sweep(config: Config, out: str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """Run or resume a grid of simulations, stored in a folder as they finish.

    Args:
        config: A TOML file, a mapping of the same shape, or a `Study`. It needs `steps`, `seeds`,
            `gamma`, `agents` and `mdps`; `ucbms sweep --help` shows one.
        out: The folder for the results. What it already holds is not computed again.
        **options: Passed to `sweeps.run_sweep`: `shard`, `scheduler`, `local_cluster` and
            `progress`.

    Returns:
        The study's results, as `open_sweep` gives them.
    """
    study = Study.load(config)
    run_sweep(study, out, **options)
    return results_of(study, out)


def results_of(study: Study, out: str | os.PathLike[str]) -> xr.Dataset:
    """The results of `study`, even if another study has since been run in `out`."""
    store = Store(out)
    return assemble(store, manifest_of(store.continued(study)))


def run_sweep(
    config: Config,
    out: str | os.PathLike[str],
    *,
    shard: str | tuple[int, int] | None = None,
    scheduler: str | None = None,
    local_cluster: int | None = None,
    progress: bool | None = None,
) -> int:
    """Compute the runs of a study that are missing from its folder.

    On Ctrl-C or SIGTERM it writes checkpoints before stopping.

    Args:
        config: A TOML file, a mapping of the same shape, or a `Study`. It needs `steps`, `seeds`,
            `gamma`, `agents` and `mdps`; `ucbms sweep --help` shows one.
        out: The folder for the results. What it already holds is not computed again.
        shard: "i/n" does only the i-th of n parts, counting from 0.
        scheduler: The address of a running Dask scheduler.
        local_cluster: Start a Dask cluster with this many workers on loopback.
        progress: Whether to show a progress bar; by default in a terminal or a notebook.

    Returns:
        The number of runs computed.
    """
    study, store, part = Study.load(config), Store(out), parse_shard(shard)
    study = store.continued(study)
    cells, manifest = [entry.cell for entry in study.entries], manifest_of(study)
    if shard is None:  # a shard's results are opened elsewhere
        size = check_joint_axes(cells, len(study.seeds))
        if study.options.custom:
            remedy = "record less, or run it in shards and open it on a larger machine"
            require_memory(2 * size, "the result with its custom records", remedy)
    for notice in *cell_notices(cells, most_alike=1), *coarseness_notices(cells):
        notify(notice)
    with ExitStack() as stack:
        stack.enter_context(_raising_on_sigterm())
        dask = None
        if scheduler is not None or local_cluster is not None:
            use_devices = uses_devices(cells, len(study.seeds), Hardware.here())
            dask = stack.enter_context(dask_client.connect(scheduler, local_cluster, use_devices))
        store.folder.mkdir(parents=True, exist_ok=True)
        stack.enter_context(claiming(store.folder, part))
        if store.shows_another(manifest) and others_are_running(store.folder, part):
            raise InputError(
                f"another process is running a different study in {out}; wait for it, or use "
                "another folder"
            )
        store.begin(study, manifest)

        units, redone = missing_units(study, store, part)
        machines = dask.survey() if units and dask is not None else [Hardware.here()]
        if outdated := redone["outdated"]:
            notify(
                f"{numeral(outdated)} stored runs settled by an earlier rule, and are re-evaluated"
            )
        if suspect := redone["suspect"]:
            notify(
                f"{counted(suspect, 'stored run')} of an earlier release may be wrong, and will be "
                "computed again; the earlier files stay"
            )
        if units and scheduler is None:
            seeds_per_shard = -(-len(study.seeds) // part[1])
            unfinished = list(dict.fromkeys(unit.cell for unit in units))
            for message in time_notices(unfinished, seeds_per_shard, resumable=True):
                notify(message)

        runs, writer = sum(len(unit.seeds) for unit in units), ResultWriter(study, store)
        bar = stack.enter_context(progress_bar(runs, progress, "sweep"))
        groups = plan(units, machines, is_stored=True)
        if dask is not None:
            dask.run(groups, writer, bar)
        else:
            with compiling_ahead(groups):
                list(run_groups(groups, writer.run, bar, GRACE_SECONDS))
    if failures := writer.failures:
        listed = "; ".join(f"{title} ({why})" for title, why in failures.items())
        raise SweepError(f"{len(failures)} of {len(study.entries)} cells failed: {listed}")
    return runs - redone["resumed"]


@contextmanager
def _raising_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, unless the program has a handler of its own."""

    def terminate(*_: Any) -> NoReturn:
        raise Terminated

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def dry_run(
    config: Config, out: str | os.PathLike[str] | None = None, shard: str | None = None
) -> str:
    """Describe what a sweep would do, without compiling an engine or writing a file.

    Args:
        config: A TOML file, a mapping of the same shape, or a `Study`. It needs `steps`, `seeds`,
            `gamma`, `agents` and `mdps`; `ucbms sweep --help` shows one.
        out: The sweep's folder, so that finished runs are left out.
        shard: "i/n" does only the i-th of n parts, counting from 0.

    Returns:
        Text with a line for each cell, and estimates of memory and time.
    """
    study, here = Study.load(config), Hardware.here()
    store = Store(out) if out else None
    study = store.continued(study) if store else study
    units, _ = missing_units(study, store, parse_shard(shard), repair=False)
    groups, keys = plan(units, [here], is_stored=True), {e.cell: e.key for e in study.entries}
    group_of = {keys[cell]: group for group in groups for cell in group.cells}
    left = Counter[str]()
    for unit in units:
        left[keys[unit.cell]] += len(unit.seeds)
    memory = max((group.layout.workers * group_bytes(group) for group in groups), default=0)
    shapes = len({unit.cell.shape for unit in units})
    seconds = sum(unit.seconds for unit in units) / usable_cores()
    time = roughly(seconds + shapes * _SECONDS_PER_COMPILATION, (unit.cell for unit in units))
    results = len(study.seeds) * sum(result_bytes(entry.cell) for entry in study.entries)
    lines = []
    for entry in study.entries:
        engine, reason = entry.cell.engine.name, entry.cell.reason
        if (group := group_of.get(entry.key)) and len(group.engines) > 1:
            engine, reason = group.engine_names, "both will be timed"
        lines.append(f"{entry.title}: {engine}, {numeral(left[entry.key])} seeds to run ({reason})")
    lines += [
        "",
        f"Cells: {numeral(len(study.entries))}, each {numeral(len(study.seeds))} seeds of up to "
        f"{numeral(study.options.steps, 3)} steps",
        study.epsilon_statement(),
        f"Compilations: {shapes}",
        f"Estimated memory: {numeral(memory / 1e6, 2)} MB beyond JAX's; results "
        f"{numeral(results / 1e6, 2)} MB",
        f"Estimated time: {time} on {usable_cores()} CPU cores, by a rough formula",
    ]
    notices = cell_notices([entry.cell for entry in study.entries], most_alike=1)
    return "\n".join([*lines, *(f"Notice: {notice}" for notice in notices)])
