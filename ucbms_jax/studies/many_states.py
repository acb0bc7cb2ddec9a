"""Tuned UCB-MultiStage's mistakes against SA, up to 10,000 states."""

from typing import Any

from ucbms_jax import analysis, plots
from ucbms_jax.studies.workbench import Workbench
from ucbms_jax.tuning import tune

_QUICK_TUNED: dict[str, Any] = {"steps": 1e4, "budget": 2, "finalists": 1, "seeds": (1, 1, 2)}
_QUICK_TUNED["agents"] = [{"name": "UCBMultiStage", "bonus_scale": [0, 0.001], "horizon": 2}]
_QUICK_MDPS = [{"name": "garnet", "states": [30, 50, 100], "actions": 4, "branching": 3}]


def many_states(bench: Workbench) -> None:
    tuned = tune(**bench.config("tuned") | (_QUICK_TUNED if bench.quick else {}), out=bench.out)
    print(tuned)
    quick = {"steps": 2e6, "seeds": 2, "mdps": _QUICK_MDPS}
    runs = bench.sweep("size", quick, agents=tuned.agents)
    bench.table("summary", analysis.summary_table(runs))
    bench.table("fits", analysis.fit_table(runs))
    ax = plots.scaling(runs, "pairs", plots.new_axes())
    ax.set_title("Garnets with 4 actions, γ = 0.8, ε = 0.2", fontsize="medium")
    bench.figure("many_states", ax, "One MDP of each size, with constants tuned on the smallest.")
