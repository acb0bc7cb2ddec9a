"""The exponent of 1/(1-γ) for agents tuned at each γ, beside that at their published constants."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ucbms_jax import analysis, plots
from ucbms_jax.analysis.table_text import compact
from ucbms_jax.plots.captions import describe
from ucbms_jax.plots.style import SIZE
from ucbms_jax.studies.workbench import Workbench
from ucbms_jax.tuning import tune

_QUICK: dict[str, Any] = {"gamma": [0.8, 0.9, 0.95], "mdps": ["bandit"]}
_QUICK_PUBLISHED = _QUICK | {"seeds": 2, "agents": ["RMax"]}
_QUICK_TUNED: dict[str, Any] = _QUICK | {
    "seeds": (2, 2, 2),
    "agents": [{"name": "RMax", "m": [1, 10]}],
}


def tuned_scaling(bench: Workbench) -> None:
    published = bench.sweep("published", _QUICK_PUBLISHED)
    tuned = tune(**bench.config("tuned") | (_QUICK_TUNED if bench.quick else {}), out=bench.out)
    print(tuned)
    # A run that never learns has as many mistakes as it has steps, which says nothing of γ.
    stuck = analysis.never_learned(tuned.runs)
    learned = tuned.runs.assign(mistakes=tuned.runs["mistakes"].where(~stuck))

    exponents = pd.DataFrame({"agent": published["agent"].values})
    for name, runs in {"published": published, "tuned": tuned.runs, "learned": learned}.items():
        bench.table(f"scaling_{name}", table := analysis.scaling_table(runs), show=False)
        fits = table[["exponent", "95% low", "95% high"]].values
        exponents[name] = [compact(mean, low, high, decimals=2) for mean, low, high in fits]
    counts = stuck.sum(["mdp", "epsilon", "seed"]).values
    exponents[f"never learned, of {stuck.sizes['seed']} at each γ"] = [
        ", ".join(map(str, row)) for row in counts
    ]
    bench.table("exponents", exponents.rename(columns={"learned": "tuned, runs that learned"}))
    bench.table("learned_fits", analysis.fit_table(learned), show=False)
    bench.leaps("leaps", tuned.runs)

    left, right = Figure((1.8 * SIZE[0], 4.2), layout="constrained").subplots(1, 2)
    left.set_title("At the constants for a guarantee", fontsize="medium")
    right.set_title("Tuned at each γ", fontsize="medium")
    plots.scaling(published, ax=left)
    plots.scaling(learned, ax=right, slopes=())
    describe(right, f"{int(stuck.sum())} of {stuck.size} runs never learned, and are left out.")
    bench.figure("tuned_scaling", left)
