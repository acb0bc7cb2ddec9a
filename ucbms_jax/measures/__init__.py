"""The quantities that runs record. See docs/concepts.md for their definitions."""

from ucbms_jax.measures import average_regret, mistakes, standard
from ucbms_jax.measures.base import Measure

MEASURES: dict[str, Measure] = {  # in the order of a result's variables
    measure.name: measure
    for measure in (
        standard.REWARD,
        mistakes.MISTAKES,
        standard.REGRET,
        standard.PSEUDO_REGRET,
        standard.OPTIMISM,
        standard.OFF_POLICY_STEPS,
        average_regret.AVERAGE_REGRET,
        standard.GAP_REGRET,
        mistakes.BY_STATE,
        mistakes.BY_CAUSE,
        standard.POLICY,
        standard.Q_HISTORY,
        standard.SUBOPTIMALITY,
        standard.COUNTS,
        standard.VISITS,
    )
}


def record_names() -> list[str]:
    """The names that `record` accepts."""
    return [name for name, measure in MEASURES.items() if not measure.whenever]


def costs() -> list[str]:
    """The records that `tune` can minimise, in the order in which tables show them."""
    ranked = sorted((one.cost_rank, name) for name, one in MEASURES.items() if one.cost_rank)
    return [name for _, name in ranked]


def measure_named(name: str) -> Measure:
    """A variable's measure. Any other variable, such as an agent's counter, has the defaults."""
    return MEASURES.get(name) or Measure(name)
