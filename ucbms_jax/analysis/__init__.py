"""Statistics over seeds, power-law fits and tables."""

from ucbms_jax.analysis.causes import cause_table
from ucbms_jax.analysis.latex import to_latex
from ucbms_jax.analysis.power_law import PowerLaw, fit_power_law
from ucbms_jax.analysis.scaling import fit_scaling, local_slopes, scaling_points
from ucbms_jax.analysis.statistics import bootstrap, compare, pac_quantile, summarize
from ucbms_jax.analysis.summaries import fit_table, scaling_table, summary_table, tidy, to_csv
from ucbms_jax.results.joining import join
from ucbms_jax.results.reading import never_learned

__all__ = [
    "PowerLaw",
    "bootstrap",
    "cause_table",
    "compare",
    "fit_power_law",
    "fit_scaling",
    "fit_table",
    "join",
    "local_slopes",
    "never_learned",
    "pac_quantile",
    "scaling_points",
    "scaling_table",
    "summarize",
    "summary_table",
    "tidy",
    "to_csv",
    "to_latex",
]
