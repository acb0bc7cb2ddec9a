"""A cell's key: a digest of everything that determines a seed's records, except the run length."""

import hashlib
import json
from typing import Any

from ucbms_jax.arrays.counts import NEVER_64_BIT
from ucbms_jax.compat.migration import in_keys, records_in_keys
from ucbms_jax.errors import InputError
from ucbms_jax.simulation.cell import Cell, describe


def keys_of(cell: Cell) -> list[str]:
    """The key to write under, then any other to read. `batch` runs are stored as `walk` runs."""
    settings, engines = _settings(cell), cell.engine.same_runs or [cell.engine.name]
    texts = (json.dumps(settings | {"engine": engine}, sort_keys=True) for engine in engines)
    return [hashlib.sha256(text.encode()).hexdigest()[:24] for text in texts]


def _settings(cell: Cell) -> dict[str, Any]:
    settings, options = describe(cell), cell.options
    if any(isinstance(c, dict) and "sampled" in c for c in settings["constants"].values()):
        raise InputError('a sweep cannot store a function; give {"schedule": name, ...} instead')
    del settings["mdp"]  # its digest identifies it, so renaming an MDP keeps the key
    settings |= {
        "record": records_in_keys(options.record),
        "score": "from logs" if cell.engine.logs else cell.score,  # their checkpoints differ
        "until": options.until,
    }
    if options.custom:  # their axes are in the manifest, so to rename one recomputes nothing
        settings["custom"] = {record.name: record.digest for record in options.custom}
    settings["constants"] = in_keys(cell.agent, settings["constants"])
    if cell.is_wide:
        settings["counts"] = "wide"
    else:  # derived counts that no run can reach are all equivalent
        for name, value in settings["constants"].items():
            if isinstance(value, int) and getattr(cell.resolved.given, name) is None:
                settings["constants"][name] = min(value, NEVER_64_BIT)
    # Derived constants may differ in the last bit from one machine's libm to another's.
    settings["constants"] = {
        name: f"{value:.12g}"
        if isinstance(value, float) or (isinstance(value, int) and value > 10**12)
        else value
        for name, value in settings["constants"].items()
    }
    return settings
