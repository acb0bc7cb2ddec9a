"""All agents, tuned with an equal budget and evaluated on fresh seeds."""

from typing import Any

from ucbms_jax import analysis
from ucbms_jax.studies.workbench import Workbench
from ucbms_jax.tuning import tune

_QUICK: dict[str, Any] = {"steps": 1e4, "mdps": ["river_swim"], "agents": ["RMax"]}
_QUICK |= {"budget": 4, "finalists": 2, "seeds": (2, 2, 2)}


def tuning(bench: Workbench) -> None:
    tuned = tune(**bench.config() | (_QUICK if bench.quick else {}), out=bench.out)
    bench.table("tuning_summary", analysis.summary_table(tuned.runs), show=False)
    print(tuned)
