"""The `Measure` class, and the `Tally` of a run's totals."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from ucbms_jax.agents.base import Agent, Info, Transition
from ucbms_jax.bellman.stack import Stack, TrueModel
from ucbms_jax.errors import Notice
from ucbms_jax.request import Request


class Moment(NamedTuple):
    """What a measure sees of one run. E is the number of values of ε that are scored."""

    agent: Agent[Any]
    state: Any  # its Q and policy are current, but it may have counted steps still to absorb
    absorbed: Callable[[], Any]  # in `observe`, the agent state once it has absorbed them
    step: Array
    position: Array
    model: TrueModel
    mdp_index: Array
    thresholds: Array  # [E], a step with a larger suboptimality is a mistake
    score: Any  # the `Score` of the policy in force; `None` without scoring
    residuals: Any  # [S], V - (r_π + γ·P_π·V); `None` unless a measure `needs_residuals`
    tables: dict[str, Any]  # each measure's `tables` and `constants`, by its name
    constants: dict[str, Any]

    @property
    def losses(self) -> Any:
        """[S], the suboptimality V* - V^π; `None` unless the run is scored by the inverse."""
        return self.score and self.score.losses


class Origin(NamedTuple):
    """Where a run began, for `read`."""

    model: Any  # the `TrueModel`, if a measure `needs_solution`
    tables: dict[str, Any]
    mdp_index: Any
    position: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Measure:
    """A quantity that runs record. Give what it needs, and list it in `MEASURES`.

    Its functions from `start` on are traced, and written for one run. But `simulate` calls `read`
    with NumPy arrays that have a leading axis over runs.
    """

    name: str
    dims: tuple[str, ...] = ()  # of one value: any of "state", "action" and "epsilon", in order
    dtype: type = float
    holds_actions: bool = False  # whether its values are indices of actions
    at_end: bool = False  # whether it is read once, and not at each snapshot
    slot: str = ""  # the name of its total in checkpoints, if it shares another measure's
    needs_solution: bool = False
    needs_residuals: bool = False
    is_costly: bool = False  # `read` then runs once for equal values; it cannot be `at_end`
    outlasts_stop: bool = False  # whether a run that `until` has stopped keeps its last value
    custom_shape: tuple[int, ...] | None = None  # of a custom record, whose `dims` may be any
    working_bytes: int = 0  # for one run, if `observe` may need far more than the run holds

    label: str = ""  # for captions; like `axis_label`, by default its name
    axis_label: str = ""
    cost_rank: int = 0  # if positive, `tune` can minimise it, and tables show it in this order
    in_summary: bool = False
    is_total: bool = True  # whether it grows with the steps
    is_noisy: bool = False  # whether noise can exceed its mean, and make it negative

    whenever: Callable[[Request], bool] | None = None  # it is recorded then, and not by `record`
    check: Callable[[Request], None] = lambda request: None  # it may raise `InputError`
    warning: Callable[[Request], Notice | None] = lambda request: None
    # If `read` returns a dict: its keys, from the agent, the agent state and `score`.
    variables: Callable[[Agent[Any], Any, bool], list[str]] | None = None
    tables: Callable[[Stack, int], Any] | None = None  # a row for each MDP, given the precision
    constants: Callable[[Request, Any], Any] | None = None  # for a request, given its values of ε

    # Its total at step 0, and hooks `(total, at, ...)` that return the new total. Their arguments
    # are scalars, or have a row for each state. Steps come in any order, and `count` may be 0.
    start: Callable[[Moment], Any] | None = None
    # (here, count): visits under `at.residuals` if it needs them, and else under `at.losses`.
    # `here` selects their entries.
    on_visits: Callable[[Any, Moment, Callable[[Array], Array], Array], Any] | None = None
    on_pairs: Callable[[Any, Moment, Array, Array, Array], Any] | None = None  # (s, a, count)
    # (transition, k, count), for a pair's k-th outcome. A state's row has a column for each k.
    on_outcomes: Callable[[Any, Moment, Transition, Array, Array], Any] | None = None
    on_update: Callable[[Any, Moment], Any] | None = None  # at step 0, and when Q may have changed
    on_events: Callable[[Any, Moment, Info], Any] | None = None
    on_switch: Callable[[Any, Moment, Array], Any] | None = None  # (whether `at.score` will change)
    # Not traced. For a run scored from a log, `(total, mistakes [S, E])` replaces `on_visits`.
    on_mistakes: Callable[[Any, Any], Any] | None = None

    observe: Callable[[Any, Moment], Any] = lambda total, at: total  # at a snapshot
    read: Callable[[Any, Origin], Any] = lambda observed, origin: observed
    # A run that `rollout` continues on another MDP starts new totals. This joins the two values.
    join: Callable[[Any, Any], Any] = operator.add

    @property
    def key(self) -> str:
        return self.slot or self.name

    @property
    def needs_inverse(self) -> bool:
        """If so, its runs cannot be scored in windows."""
        return bool(self.on_visits) and not (self.needs_residuals or self.on_mistakes)

    @property
    def is_custom(self) -> bool:
        return self.custom_shape is not None

    def shape(self, pairs: Sequence[int], epsilons: int) -> tuple[int, ...]:
        """That of one value, where `pairs` is S and A."""
        sizes = {"state": pairs[0], "action": pairs[1], "epsilon": epsilons}
        own = dict(zip(self.dims, self.custom_shape or (), strict=False))
        return tuple((own | sizes)[ids_along(dim) or dim] for dim in self.dims)


def ids_along(dim: str) -> str | None:
    """Which of the MDP's ids label a dimension, such as "next_state": "state", "action" or none."""
    return kind if (kind := dim.rpartition("_")[2]) in ("state", "action") else None


def read_out(
    measures: Sequence[Measure], observed: Sequence[Any], origin: Origin, read_costly: Any
) -> dict[str, Any]:
    """The values of a snapshot, by variable. `read_costly(measure, observed)` reads costly ones."""
    values: dict[str, Any] = {}
    for one, seen in zip(measures, observed, strict=True):
        value = read_costly(one, seen) if one.is_costly else one.read(seen, origin)
        values |= value if one.variables else {one.name: value}
    return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tally:
    """A run's totals, by `key`. A measure that is not recorded has none, and costs nothing."""

    measures: tuple[Measure, ...] = dataclasses.field(metadata={"static": True})
    totals: dict[str, Any]

    @staticmethod
    def keeping(measures: tuple[Measure, ...]) -> tuple[Measure, ...]:
        """One measure for each total."""
        return tuple({measure.key: measure for measure in measures if measure.start}.values())

    @classmethod
    def start(cls, measures: tuple[Measure, ...], at: Moment) -> "Tally":
        kept = cls.keeping(measures)
        return cls(kept, {one.key: one.start(at) for one in kept if one.start})
