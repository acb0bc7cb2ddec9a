"""The studies behind docs/results.md. Each has its config beside it, as NAME.toml."""

import warnings
from pathlib import Path

from ucbms_jax._util.storage import write_sparing
from ucbms_jax.errors import (
    AbsorbingStatesNotice,
    LittleLearningNotice,
    OffPolicyNotice,
    check_choice,
)
from ucbms_jax.errors import Notice as Notice
from ucbms_jax.studies.ablations import ablations
from ucbms_jax.studies.accuracy_and_size import accuracy_and_size
from ucbms_jax.studies.finality import finality
from ucbms_jax.studies.headline import headline
from ucbms_jax.studies.main_theorem import main_theorem
from ucbms_jax.studies.published import published
from ucbms_jax.studies.regret import regret
from ucbms_jax.studies.tuned_scaling import tuned_scaling
from ucbms_jax.studies.tuning import tuning
from ucbms_jax.studies.workbench import Workbench, config_text

STUDIES = {
    study.__name__: study
    for study in (
        headline,
        main_theorem,
        accuracy_and_size,
        regret,
        tuning,
        tuned_scaling,
        ablations,
        published,
        finality,
    )
}


def run_study(name: str, folder: Path, quick: bool = False) -> None:
    """Run or resume a study, and write its config, tables and figures into `folder`."""
    study = STUDIES[check_choice("study", name, STUDIES)]
    folder.mkdir(parents=True, exist_ok=True)
    if not quick:
        write_sparing(folder / f"{name}.toml", config_text(name))
    with warnings.catch_warnings():
        # These are expected: tuning tries over-cautious settings, and gap_regret is recorded.
        for expected in LittleLearningNotice, AbsorbingStatesNotice, OffPolicyNotice:
            warnings.simplefilter("ignore", expected)
        study(Workbench(name, folder, quick))
