"""A sweep's folder: its files, its locks, and its results as a Dataset."""

import dataclasses
import errno
import hashlib
import io
import json
import math
import os
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout
from numpy.typing import NDArray

from ucbms_jax import __version__
from ucbms_jax._util import npz
from ucbms_jax._util.hardware import require_memory
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.storage import check_format, is_scratch, read_patiently, replacing, set_aside
from ucbms_jax._util.threads import collector_paused
from ucbms_jax.compat.corrections import (
    OLD_FLAGS,
    Evidence,
    notice_suspect_cells,
    releases_in,
    suspect_runs,
)
from ucbms_jax.errors import InputError, notify
from ucbms_jax.families import is_family, named
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.build import Labels
from ucbms_jax.results.annotations import CUSTOM_RECORDS, MAY_BE_WRONG, VERSION
from ucbms_jax.results.dataset import Assembler, versions
from ucbms_jax.results.naming import agent_label
from ucbms_jax.results.records import Arrays, Records
from ucbms_jax.simulation.cell import record_of
from ucbms_jax.simulation.finality import RULE
from ucbms_jax.sweeps.config import Study, StudyCell

FORMAT_VERSION, CHECKPOINT_VERSION = 1, 3
Kind = Literal["result", "checkpoint"]
Manifest = dict[str, Any]
_SALT = b"0.2.1"  # the last release that corrected stored runs
_STALE_SECONDS = 24 * 3600
_LEASE_SECONDS = 10.0
_NO_FLOCK = (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOLCK)


class Stored(NamedTuple):
    """A result or a checkpoint."""

    arrays: Arrays
    about: dict[str, Any]

    def outdated(self, guarantee: bool) -> NDArray[np.bool_]:
        """For each run, whether its flags rest on an earlier rule or on a guarantee it lacks."""
        is_current = self.about.get("finality_rule") == RULE
        flags = self.arrays.get("final.certified" if is_current else "final.settled")
        if flags is None or (is_current and guarantee):
            return np.zeros(len(self.arrays["seeds"]), bool)
        return np.asarray(flags.any(axis=1))

    def suspect(self, cell: Mapping[str, Any], mdp: Callable[[], MDP | None]) -> tuple[Any, Any]:
        """For each run, whether the release that wrote it may have got it wrong; and why."""
        arrays = {name.rpartition(".")[2]: array for name, array in self.arrays.items()}
        if "lane.extra.lapsed_skips" in self.arrays:  # a checkpoint's `final` may be unfilled
            arrays["lapsed_skips"] = self.arrays["lane.extra.lapsed_skips"]
        runs, why = suspect_runs(releases_in(self.about), Evidence(cell, arrays, mdp))
        return np.broadcast_to(runs, len(self.arrays["seeds"])), why


class DamagedManifest(InputError):
    pass


@collector_paused()
def manifest_of(study: Study) -> Manifest:
    """What study.json holds for a study."""
    cells = [
        {
            "key": entry.key,
            "earlier_keys": entry.earlier_keys,
            "place": entry.place,
            "ids": [
                len(ids) if isinstance(ids, range) else list(ids) for ids in entry.cell.mdp.labels
            ],
            "settings": record_of(entry.cell),
            "pairs": int(entry.cell.mdp.allowed.sum()),
        }
        for entry in study.entries
    ]
    manifest = {
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "config": study.config,
        "grid": study.grid,
        "seeds": study.seeds.tolist(),
        "stops": study.options.stops,
        "cells": cells,
    }
    return dict(json.loads(json.dumps(manifest, default=_as_json)))


class Store:
    """A sweep's files. They are written atomically, and no two settings share a file name."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest_path = self.folder / "study.json"
        self._cells = os.path.join(folder, "cells")  # `Path` is slow for thousands of them

    def shows_another(self, manifest: Manifest) -> bool:
        """Whether the folder's study.json describes a different study."""

        def runs(study: Manifest) -> Any:
            keys = [cell["key"] for cell in study["cells"]]
            return study["grid"], study["seeds"], study["stops"], keys

        try:
            return self.manifest_path.exists() and runs(self.manifest()) != runs(manifest)
        except (DamagedManifest, KeyError, TypeError):
            return False

    def continued(self, study: Study) -> Study:
        """The study, with each cell on its `on_former_engine` if only that one has files here."""

        def is_begun(entry: StudyCell) -> bool:
            keys = entry.key, *entry.earlier_keys
            files = (*self.paths(keys, "result"), *self.paths(keys, "checkpoint"))
            return any(steps == study.options.steps for steps, _ in files)

        def chosen(entry: StudyCell) -> StudyCell:
            former = entry.on_former_engine()
            return former if former and is_begun(former) and not is_begun(entry) else entry

        return dataclasses.replace(study, entries=list(map(chosen, study.entries)))

    def begin(self, study: Study, manifest: Manifest) -> None:
        """Write the study's manifest and MDPs. Earlier results are all kept."""
        if self.manifest_path.exists():
            try:
                self.manifest()
            except DamagedManifest as error:
                notify(f"{error}; it is kept as study.json.damaged and written again")
                set_aside([damaged := self.folder / "study.json.damaged"])
                self.manifest_path.replace(damaged)
        for name in "mdps", "cells":
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        for folder, _, names in os.walk(self.folder):
            for scratch in (Path(folder, name) for name in names if is_scratch(name)):
                with suppress(FileNotFoundError):  # A recent one may belong to another shard.
                    if time.time() - scratch.stat().st_mtime > _STALE_SECONDS:
                        scratch.unlink()
        for key in {entry.key for entry in study.entries} - self.keys():
            with suppress(FileExistsError):  # another shard was quicker
                os.mkdir(os.path.join(self._cells, key))
        digests = (cell["settings"]["mdp_sha256"] for cell in manifest["cells"])
        mdps = dict(zip(digests, (entry.cell.mdp for entry in study.entries), strict=True))
        for digest, mdp in mdps.items():
            path = self._mdp_path(digest)
            if not path.exists() or _unpacked(path) is None:
                mdp.save(path)
        with replacing(self.manifest_path) as file:
            file.write(json.dumps(manifest).encode())

    def _mdp_path(self, digest: str) -> Path:
        return self.folder / "mdps" / f"{digest[:24]}.npz"

    def mdp(self, digest: str) -> MDP | None:
        """A stored MDP, or `None` if its file is missing or damaged."""
        with suppress(InputError):
            return MDP.load(self._mdp_path(digest))
        return None

    def manifest(self) -> Manifest:
        try:
            manifest: Manifest = json.loads(read_patiently(self.manifest_path))
            found = manifest["format_version"]
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{self.folder} is not a sweep: it has no study.json") from None
        except (ValueError, KeyError, TypeError):
            raise DamagedManifest(f"{self.manifest_path} is damaged") from None
        check_format(self.manifest_path, found, FORMAT_VERSION)
        if "cells" not in manifest:
            raise DamagedManifest(f"{self.manifest_path} is damaged")
        return manifest

    def write(
        self,
        key: str,
        kind: Kind,
        steps: int,
        seeds: NDArray[Any],
        arrays: Arrays,
        made_by: Mapping[str, str],
    ) -> None:
        """Write a result or checkpoint. `made_by` names the engine and the library versions."""
        # The salt keeps the name apart from that of an earlier file that this one corrects.
        name = hashlib.sha256(seeds.astype("<i8").tobytes() + _SALT).hexdigest()[:12]
        about = {
            "format_version": CHECKPOINT_VERSION if kind == "checkpoint" else FORMAT_VERSION,
            "finality_rule": RULE,
            "key": key,
            "steps": steps,
            "arrays": sorted([*arrays, "seeds"]),
            **made_by,
        }
        contents = arrays | {
            "seeds": seeds,
            "about": np.frombuffer(json.dumps(about).encode(), np.uint8),
        }
        path = os.path.join(self._cells, key, f"{kind}-{steps}-{name}.npz")
        with replacing(path) as file:
            npz.write_arrays(file, contents)

    def keys(self) -> set[str]:
        """The keys of the cells that have a subfolder."""
        with suppress(FileNotFoundError, NotADirectoryError):
            return set(os.listdir(self._cells))
        return set()

    def paths(self, keys: Iterable[str], kind: Kind) -> list[tuple[int, Path]]:
        """A cell's files with the `steps` they were made for, longest first."""
        found = []
        for folder in (os.path.join(self._cells, key) for key in keys):
            with suppress(FileNotFoundError):  # `glob` would also hide a failing disk
                for name in os.listdir(folder):
                    if parts := re.fullmatch(rf"{kind}-(\d+)-.*\.npz", name):
                        found.append((int(parts[1]), Path(os.path.join(folder, name))))
        return sorted(found, reverse=True)

    def read(self, path: Path, repair: bool) -> Stored | None:
        """A file's content, or `None` with a warning if it is damaged. `repair` moves it aside.

        An I/O error does not count as damage: it raises `OSError`, and the file stays.
        """
        try:
            arrays = _unpacked(path) or _unpacked(path) or {}  # retry: a bad read can be transient
        except FileNotFoundError:  # another shard has set it aside
            return None
        with suppress(KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError):
            about = json.loads(arrays.pop("about").tobytes())
            newest = CHECKPOINT_VERSION if path.name.startswith("checkpoint") else FORMAT_VERSION
            check_format(path, about["format_version"], newest)
            belongs = about["key"] == path.parent.name and f"-{about['steps']}-" in path.name
            if belongs and sorted(arrays) == about["arrays"]:
                return Stored(arrays, about)
        if repair:
            with suppress(FileNotFoundError):
                path.replace(path.with_suffix(".damaged"))
        remedy = "its runs are computed again" if repair else "run the sweep again to replace it"
        notify(f"{path} is damaged; {remedy}")
        return None


def _unpacked(path: Path) -> Arrays | None:
    """An npz file's arrays, or `None` if it is corrupt."""
    with suppress(InputError):
        return npz.read_arrays(io.BytesIO(read_patiently(path)))
    return None


def _as_json(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if is_family(value):  # it would print its address
        return agent_label(*named(value))
    return list(value) if isinstance(value, range) else str(value)


@contextmanager
def claiming(folder: Path, shard: tuple[int, int]) -> Iterator[None]:
    """Lock one shard of a folder. Raise `InputError` if another process holds it."""
    if (lock := _acquired(folder, _name(shard))) is None:
        raise InputError(f"another process is running this sweep in {folder}")
    try:
        yield
    finally:
        lock.release()


def others_are_running(folder: Path, shard: tuple[int, int]) -> bool:
    names = {path.name.partition("-")[2] for path in folder.glob(".l*-*-of-*")}
    for name in names - {_name(shard)}:
        if (lock := _acquired(folder, name)) is None:
            return True
        lock.release()
    return False


def _name(shard: tuple[int, int]) -> str:
    return "{}-of-{}".format(*shard)


def _acquired(folder: Path, name: str) -> BaseFileLock | None:
    try:
        try:
            # Wait a second, as `others_are_running` in another process takes the lock briefly.
            lock: BaseFileLock = FileLock(folder / f".lock-{name}", fallback_to_soft=False)
            lock.acquire(timeout=1)
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            # A plain marker file would outlive a killed job, whereas a lease expires.
            lock = SoftFileLease(folder / f".lease-{name}", lease_duration=_LEASE_SECONDS)
            lock.acquire(timeout=1.2 * _LEASE_SECONDS)
    except Timeout:
        return None
    return lock


def open_sweep(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Read the results of the study last run in a folder, finished or not.

    It needs neither the config file nor the MDPs' own files.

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


@collector_paused()
def assemble(store: Store, manifest: Manifest) -> xr.Dataset:
    """The results in a folder for the study of `manifest`, whatever its study.json says."""
    grid, seeds, stops = manifest["grid"], np.array(manifest["seeds"]), manifest["stops"]
    shape, begun = tuple(map(len, grid.values())), store.keys()
    cells = {int(np.ravel_multi_index(c["place"], shape)): c for c in manifest["cells"]}
    keys = {i: begun & {cell["key"], *cell.get("earlier_keys", ())} for i, cell in cells.items()}
    paths = {
        index: [path for steps, path in store.paths(own, "result") if steps == stops[-1]]
        for index, own in keys.items()
    }
    size = sum(path.stat().st_size for found in paths.values() for path in found)
    require_memory(2.0 * size, f"the sweep in {store.folder}", "open it on a larger machine")

    def labels(index: int) -> Labels:
        ids = cells.get(index, manifest["cells"][0])["ids"]
        return Labels(*(range(given) if isinstance(given, int) else tuple(given) for given in ids))

    custom: dict[str, Any] = {}
    for cell in cells.values():
        custom |= cell["settings"].get(CUSTOM_RECORDS, {})
    ids = list(map(labels, range(math.prod(shape))))
    assembler = Assembler(grid, ids, seeds, stops, None, custom)
    done, outdated, suspect = np.zeros((3, math.prod(shape), len(seeds)), bool)
    place_of = {seed: place for place, seed in enumerate(seeds.tolist())}
    versions, settings, mdp_with = defaultdict(set), {}, lru_cache(1)(store.mdp)
    for index, found in paths.items():
        planned, engines, rates, reasons = cells[index]["settings"], set(), {}, set()
        files = filter(None, (store.read(path, repair=False) for path in found))
        # The latest release's files come first, so those that they replace leave no trace.
        for stored in sorted(files, key=lambda one: one.about.get(VERSION) != __version__):
            places = np.array([place_of.get(seed, -1) for seed in stored.arrays["seeds"].tolist()])
            doubted, why = stored.suspect(planned, partial(mdp_with, planned["mdp_sha256"]))
            is_better = suspect[index, places] | outdated[index, places]
            rows = np.flatnonzero((places >= 0) & (~done[index, places] | (is_better & ~doubted)))
            if len(rows):
                places = places[rows]
                assembler.add(index, places, Records.from_flat(stored.arrays), rows)
                done[index, places], suspect[index, places] = True, doubted[rows]
                reasons.add(why)
                outdated[index, places] = stored.outdated(planned.get("guarantee", True))[rows]
                engines.add(stored.about.get("engine", planned["engine"]))
                if "steps_per_second" in stored.about:
                    rates = {"steps_per_second": stored.about["steps_per_second"]}
                for name in manifest["versions"].keys() & stored.about.keys():
                    versions[name].add(stored.about[name])
        engine = ", ".join(sorted(engines)) or planned["engine"]
        why = max(filter(None, reasons), key=len) if suspect[index].any() else None
        settings[tuple(cells[index]["place"])] = (
            planned | rates | {"engine": engine, MAY_BE_WRONG: why}
        )
    if (count := int(done.sum())) < len(cells) * len(seeds):
        notify(
            f"the sweep is unfinished: {numeral(count)} of {numeral(len(cells) * len(seeds))} runs "
            "are done"
        )
    if outdated.any():
        notify(f"{store.folder}: {OLD_FLAGS}; run the sweep again to re-evaluate them")
    notice_suspect_cells(store.folder, settings.values(), "run the sweep again to recompute them")

    config = manifest["config"]
    about = {"title": config.get("title"), "config": config, "until": config.get("until")}
    about |= {"steps": stops[-1], "finality_rule": None if outdated.any() else RULE}
    pairs = {tuple(cell["place"]): cell["pairs"] for cell in cells.values()}
    runs = assembler.dataset(settings, pairs, about)
    runs.attrs |= manifest["versions"] | {k: ", ".join(sorted(v)) for k, v in versions.items()}
    runs["done"] = (*grid, "seed"), done.reshape(*shape, len(seeds))
    return runs
