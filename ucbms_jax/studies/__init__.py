"""The studies behind docs/results.md. Each is NAME.py, with its config in NAME.toml."""

import warnings
from importlib import import_module
from pathlib import Path

from ucbms_jax._util.storage import write_sparing
from ucbms_jax.errors import (
    AbsorbingStatesNotice,
    LittleLearningNotice,
    OffPolicyNotice,
    check_choice,
)

STUDIES = (
    "headline",
    "main_theorem",
    "accuracy_and_size",
    "many_states",
    "regret",
    "tuning",
    "tuned_scaling",
    "ablations",
    "published",
    "finality",
)


def run_study(name: str, folder: Path, quick: bool = False) -> None:
    """Run or resume a study, and write its config, tables and figures into `folder`."""
    from ucbms_jax.studies.workbench import Workbench, config_text  # `--help` must not load JAX

    study = getattr(import_module(f"{__name__}.{check_choice('study', name, STUDIES)}"), name)
    folder.mkdir(parents=True, exist_ok=True)
    if not quick:
        write_sparing(folder / f"{name}.toml", config_text(name))
    with warnings.catch_warnings():
        # These are expected: tuning tries over-cautious settings, and gap_regret is recorded.
        for expected in LittleLearningNotice, AbsorbingStatesNotice, OffPolicyNotice:
            warnings.simplefilter("ignore", expected)
        study(Workbench(name, folder, quick))
