"""The quantities that runs record. See docs/concepts.md for their definitions."""

from ucbms_jax.measures import average_regret, estimates, gaps, totals
from ucbms_jax.measures.base import Measure

MEASURES: dict[str, Measure] = {  # in the order of a result's variables
    measure.name: measure
    for measure in (
        totals.REWARD,
        totals.MISTAKES,
        totals.REGRET,
        estimates.PSEUDO_REGRET,
        estimates.OPTIMISM,
        totals.OFF_POLICY_STEPS,
        average_regret.AVERAGE_REGRET,
        gaps.GAP_REGRET,
        estimates.POLICY,
        estimates.Q_HISTORY,
        gaps.SUBOPTIMALITY,
        estimates.COUNTS,
        totals.VISITS,
    )
}


def record_names() -> list[str]:
    """The names that `record` accepts."""
    return [name for name, measure in MEASURES.items() if not measure.whenever]


def costs() -> list[str]:
    """The records that `tune` can minimise, in the order in which tables show them."""
    return [
        name for _, name in sorted((m.cost_rank, n) for n, m in MEASURES.items() if m.cost_rank)
    ]


def measure_named(name: str) -> Measure:
    """A variable's measure. Any other variable, such as an agent's counter, has the defaults."""
    return MEASURES.get(name) or Measure(name)
