"""A sweep's folder as a Dataset. It needs neither the config file nor the MDPs' own files."""

import math
import os
from collections import defaultdict

import numpy as np
import xarray as xr

from ucbms_jax.errors import notify
from ucbms_jax.machine import require_memory
from ucbms_jax.mdp.build import Labels
from ucbms_jax.numerals import numeral
from ucbms_jax.simulation.annotations import OLD_FLAGS, annotated, notice_off_policy, with_settings
from ucbms_jax.simulation.finality import RULE
from ucbms_jax.simulation.records import Records
from ucbms_jax.simulation.results import Assembler, shared_settings
from ucbms_jax.sweeps.store import DamagedManifest, Manifest, Store


def open_sweep(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Read the results of the study last run in a folder, finished or not.

    Args:
        folder: The sweep's `out`.

    Returns:
        An `xarray.Dataset` as from `simulate`, with the dimensions agent, mdp, gamma, epsilon, seed
        and step. `done` says which runs exist, and the others are NaN.
    """
    store = Store(folder)
    manifest = store.manifest()
    try:
        return assemble(store, manifest)
    except (KeyError, TypeError, IndexError) as error:
        raise DamagedManifest(f"{store.manifest_path} is damaged ({error!r})") from None


def assemble(store: Store, manifest: Manifest) -> xr.Dataset:
    """The results that a folder holds for one study, whichever study it shows."""
    grid, seeds, stops = manifest["grid"], np.array(manifest["seeds"]), manifest["stops"]
    shape = tuple(map(len, grid.values()))
    cells = {int(np.ravel_multi_index(c["place"], shape)): c for c in manifest["cells"]}
    paths = {
        index: [
            path
            for steps, path in store.paths([cell["key"], *cell.get("earlier_keys", ())], "result")
            if steps == stops[-1]
        ]
        for index, cell in cells.items()
    }
    size = sum(path.stat().st_size for found in paths.values() for path in found)
    require_memory(2.0 * size, f"the sweep in {store.folder}", "open it on a larger machine")

    def labels(index: int) -> Labels:
        ids = cells.get(index, manifest["cells"][0])["ids"]
        return Labels(*(range(given) if isinstance(given, int) else tuple(given) for given in ids))

    assembler = Assembler(grid, [labels(i) for i in range(math.prod(shape))], seeds, stops, None)
    done, outdated = np.zeros((2, math.prod(shape), len(seeds)), bool)
    order, versions, settings = np.argsort(seeds), defaultdict(set), {}
    for index, found in paths.items():
        planned, engines = cells[index]["settings"], set()
        for stored in filter(None, (store.read(path, repair=False) for path in found)):
            rows = np.flatnonzero(np.isin(stored.arrays["seeds"], seeds))
            places = order[np.searchsorted(seeds, stored.arrays["seeds"][rows], sorter=order)]
            wanted = ~done[index, places] | outdated[index, places]
            if wanted.any():
                rows, places = rows[wanted], places[wanted]
                assembler.add(index, places, Records.from_flat(stored.arrays), rows)
                done[index, places] = True
                outdated[index, places] = stored.outdated(planned.get("guarantee", True))[rows]
                engines.add(stored.about.get("engine", planned["engine"]))
                for name in manifest["versions"].keys() & stored.about.keys():
                    versions[name].add(stored.about[name])
        engine = ", ".join(sorted(engines)) or planned["engine"]
        settings[tuple(cells[index]["place"])] = planned | {"engine": engine}
    if (count := int(done.sum())) < len(cells) * len(seeds):
        notify(
            f"the sweep is unfinished: {numeral(count)} of {numeral(len(cells) * len(seeds))} runs "
            "are done"
        )
    if outdated.any():
        notify(f"{store.folder}: {OLD_FLAGS}; run the sweep again to judge them afresh")

    config = manifest["config"]
    about = {"title": config.get("title"), "config": config, "until": config.get("until")}
    about |= {"steps": stops[-1], "finality_rule": None if outdated.any() else RULE}
    runs = assembler.dataset(shared_settings(list(settings.values())) | about)
    runs.attrs |= manifest["versions"] | {k: ", ".join(sorted(v)) for k, v in versions.items()}
    runs["done"] = (*grid, "seed"), done.reshape(*shape, len(seeds))
    pairs = {cell["place"][1]: cell["pairs"] for cell in cells.values()}
    runs.coords["pairs"] = "mdp", [pairs[index] for index in range(shape[1])]
    notice_off_policy(runs)
    return with_settings(annotated(runs, list(grid), settings))
