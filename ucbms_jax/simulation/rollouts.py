"""`rollout`: one run as a pure function, for use under `jit`, `vmap`, `scan` and `shard_map`."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ucbms_jax._util.hardware import make_room_for_programs
from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax._util.spelling import summary
from ucbms_jax.agents import Agent
from ucbms_jax.agents.custom.traits import custom_code_of
from ucbms_jax.arrays.counts import MOST_EXACT_STEPS
from ucbms_jax.arrays.modes import Mode, default_flags, is_64_bit, is_traced, signature
from ucbms_jax.arrays.random_keys import as_threefry, data_as_keys, is_jax_key, keys_as_data
from ucbms_jax.bellman.stack import Stack
from ucbms_jax.engines import DEFAULT, streams
from ucbms_jax.engines.scoring import MAX_SCORED_STATES
from ucbms_jax.errors import InputError, check_count
from ucbms_jax.mdp import MDP
from ucbms_jax.measures import MEASURES
from ucbms_jax.measures.custom import CustomRecord, Record
from ucbms_jax.request import Resolved, Scoring
from ucbms_jax.simulation.cell import Cell, cell_with, narrowed, require_agent
from ucbms_jax.simulation.continuation import (
    Carry,
    Terms,
)
from ucbms_jax.simulation.options import MAX_STEPS_32_BIT, Options
from ucbms_jax.simulation.preflight import preflight
from ucbms_jax.simulation.primitive import IN_FIELDS, on_host, one_run, state_shapes
from ucbms_jax.simulation.validity import (
    FOR_64_BITS,
)


class _Fields(NamedTuple):
    steps: Array
    mistakes: Array | None
    regret: Array | None
    reward: Array
    state: chex.ArrayTree
    suboptimality: Array | None = None


@jax.tree_util.register_pytree_with_keys_class
class Rollout(_Fields):
    """The result of one run, with rewards normalised to [0, 1]. `vmap` adds leading axes.

    It unpacks into the six fields before `records`. It also holds what `start=` needs, which with
    scoring includes an [S, S] matrix.

    Attributes:
        steps: [snapshots], the steps that were recorded, counted from the start of the whole run.
        mistakes: [snapshots], or [E, snapshots] for E values of `epsilon`; `None` if not scored.
        regret: [snapshots], the sum of V* - V^π over the states visited; `None` if not scored.
        reward: [snapshots], the cumulative reward.
        state: The final agent state.
        suboptimality: [snapshots], V* - V^π from the start distribution; `None` unless recorded.
        records: What `record` asked for, with the names and axes of `simulate`'s variables.
        valid: Whether the run can be trusted. If not, its counts are -1 and its floats NaN.
    """

    _others: Mapping[str, Array] = MappingProxyType({})  # the records that are not fields
    _carry: Any = None

    @property
    def records(self) -> dict[str, Array]:
        field = {} if self.suboptimality is None else {"suboptimality": self.suboptimality}
        return {**self._others, **field}

    @property
    def valid(self) -> Array:
        if isinstance(self._carry, Carry):
            return self._carry.progress.valid
        return ~jnp.isnan(self.reward[..., -1])

    def _replace(self, **changes: Any) -> Self:
        return self.tree_unflatten(None, (*super()._replace(**changes), self._others, self._carry))

    def __repr__(self) -> str:
        try:
            return _summary(self)
        except (AttributeError, IndexError, TypeError, ValueError):  # traced, or mapped to others
            return summary("Rollout", self._asdict() | self.records)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        keys = map(jax.tree_util.GetAttrKey, (*self._fields, "records", "_carry"))
        # One that is made from six fields to serve as `out_axes` must cover the carry too.
        is_prefix = self._carry is None and not hasattr(self.reward, "shape")
        rest = dict(self._others), self.reward if is_prefix else self._carry
        return list(zip(keys, (*self, *rest), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Sequence[Any]) -> Self:
        made = cls(*parts[:-2])
        made._others, made._carry = dict(parts[-2]), parts[-1]
        return made


def _summary(runs: Rollout) -> str:
    """The totals at the last snapshot, and the shapes of the records."""
    valid, steps = np.asarray(runs.valid), np.asarray(runs.steps)
    if valid.dtype != bool or valid.shape != steps.shape[:-1]:
        raise ValueError
    lines = {"last step": " to ".join(map(numeral, sorted({*np.ravel(_ends(steps[..., -1]))})))}
    if invalid := int((~valid).sum()):
        lines["invalid"] = f"{counted(invalid, 'run')}, left out below"
    for name in "mistakes", "regret", "reward":
        if (totals := getattr(runs, name)) is not None and valid.any():
            by_epsilon = np.asarray(totals)[..., -1][valid].reshape(valid.sum(), -1).T
            lines[name] = "; ".join(map(_mean_and_range, by_epsilon))
    if runs.records:
        lines["records"] = ", ".join(f"{k} {list(v.shape)}" for k, v in runs.records.items())
    axes = " × ".join(map(numeral, valid.shape)) + " runs, " if valid.ndim else ""
    title = f"Rollout ({axes}{counted(steps.shape[-1], 'snapshot')})"
    return summary(title, lines | {"state": runs.state})


def _ends(values: Any) -> tuple[Any, Any]:
    return values.min().item(), values.max().item()


def _mean_and_range(values: Any) -> str:
    low, high = map(numeral, _ends(values))
    return low if len(values) == 1 else f"mean {numeral(values.mean(dtype=float))}, {low} to {high}"


def rollout(
    agent: Agent[Any],
    mdp: MDP,
    steps: int | float,
    seed: ArrayLike | None = None,
    *,
    snapshots: int | Iterable[int] | None = None,
    epsilon: ArrayLike | Sequence[ArrayLike] | None = None,
    score: Scoring | None = None,
    record: Record = (),
    start: Rollout | None = None,
) -> Rollout:
    """Simulate one exactly scored run, as a pure function of the agent, the MDP and the seed.

    Any number in those three may be traced, and so may `epsilon` and `start`. It simulates step by
    step, in the precision of JAX's x64 flag. What is not traced gets the checks and warnings of
    `simulate`. Compiled code cannot raise an error, so a run with an invalid traced number, or
    whose custom agent breaks the contract, is not `valid`, and a warning gives the cause.

    >>> from ucbms_jax import agents, mdps
    >>> agent, river = agents.UCBMultiStage(bonus_scale=0.001), mdps.river_swim()
    >>> runs = jax.vmap(lambda seed: rollout(agent, river, 1000, seed, snapshots=4))(np.arange(8))
    >>> runs.steps[0].tolist(), runs.mistakes.shape
    ([1, 10, 100, 1000], (8, 4))

    Args:
        agent: One agent.
        mdp: One MDP. Use `vmap` for a stack.
        steps: The length of the run. It is static, as are `snapshots`, `score` and `record`.
        seed: An integer, which gives the run of `simulate(..., engine="walk")`; or a JAX key. By
            default 0, or that of `start`.
        snapshots: Steps to record, or a number of log-spaced ones; by default ten per decade.
        epsilon: The ε for counting mistakes, or a list of them; by default the agent's.
        score: False leaves out mistakes and regret, and their O(S²) cost. "mistakes" leaves out
            regret alone, at the same cost. By default it is True.
        record: As for `simulate`. "average_regret" needs an MDP that is not traced.
        start: A run to continue for `steps` more, on this MDP, which must have the same states and
            allowed actions. `snapshots` then count from its end. Its totals, `epsilon`, `score` and
            records go on. Another `seed` gives it another future.

    Returns:
        A `Rollout`, which is a pytree.
    """
    require_agent(agent)
    if not isinstance(mdp, MDP) or mdp.is_stack:
        raise InputError("rollout takes one MDP; for a stack, use jax.vmap")
    carry = None if start is None else _carry_of(start)
    if carry and epsilon is None:
        epsilon = carry.terms.epsilon
    if score is None:
        score = _scoring_of(carry) if carry else True
    options = _options(mdp, steps, snapshots, epsilon, score, record, carry)
    make_room_for_programs()
    with default_flags(disable_jit=jax.config.values["jax_disable_jit"]):
        cell = _checked_cell(agent, on_host(mdp), options, epsilon)
        is_one = not (isinstance(epsilon, list | tuple) or np.ndim(epsilon))  # type: ignore[arg-type]
        terms, marks = Terms.of(cell, is_one), jnp.asarray(options.snapshots)
        keys = carry.keys if carry and seed is None else _keys(0 if seed is None else seed)
        resumed = None
        if carry and start is not None:
            state = _checked_state(start, cell)
            resumed = carry.progress, state, carry.differences(terms, options.steps)
            marks += start.steps[-1]
        values, state, fault, progress = one_run(cell, keys, terms.agent, resumed)
        if fault is not None and not is_traced(fault) and fault.kind:
            run = "continued" if carry else f"seed {0 if seed is None else seed}"
            raise fault.error(agent, mdp.labels, f"{mdp.name} ({run})")
        for name in values.keys() & (m.name for m in cell.shape.measures if "epsilon" in m.dims):
            values[name] = values[name][..., 0] if is_one else jnp.moveaxis(values[name], -1, 0)
    *totals, last = (values.pop(name, None) for name in IN_FIELDS)
    keys = narrowed(keys, options.precision)
    carry = Carry(progress, keys, terms, options.record, options.custom)
    return Rollout.tree_unflatten(None, (marks, *totals, data_as_keys(state), last, values, carry))


def _carry_of(start: Any) -> Carry:
    if not isinstance(start, Rollout) or not isinstance(carry := start._carry, Carry):
        hint = "; for a start state, see MDP.from_arrays" * (not isinstance(start, tuple))
        raise InputError(f"start must be a Rollout that rollout has returned{hint}")
    if np.ndim(step := carry.progress.run.step):
        raise InputError(f"start holds runs of shape {step.shape}; to continue them, use jax.vmap")
    if step.dtype != jnp.result_type(int):
        raise InputError(
            f"start counts its steps in {step.dtype}; continue it with jax_enable_x64 as it was, "
            "and with its arrays unchanged"
        )
    return carry


def _checked_state(start: Rollout, cell: Cell) -> Any:
    """The state of `start`, with its keys as plain arrays, if it is one of this agent here."""
    state = keys_as_data(jax.tree.map(jnp.asarray, start.state))
    if signature(state) != signature(state_shapes(cell.shape)):
        raise InputError(
            f"the state of `start` is not one of {type(cell.agent).__name__} with "
            f"{counted(cell.mdp.num_states, 'state')} and {counted(cell.mdp.num_actions, 'action')}"
            "; continue it with the same agent, on an MDP of the same size"
        )
    return state


def _options(
    mdp: MDP, steps: Any, snapshots: Any, epsilon: Any, score: Any, record: Any, carry: Carry | None
) -> Options:
    if is_traced((steps, snapshots, score)):
        raise InputError("steps, snapshots and score fix shapes, so they cannot be traced")
    steps, precision = check_count("steps", steps, 1, MOST_EXACT_STEPS), 64 if is_64_bit() else 32
    if precision == 32 and steps > MAX_STEPS_32_BIT:
        raise InputError(f"more than {numeral(MAX_STEPS_32_BIT, 1)} steps need jax_enable_x64")
    known = None if is_traced(epsilon) else epsilon
    options = Options.checked(steps, DEFAULT.name, known, record, score, snapshots, None, precision)
    if carry:
        options = _with_records_of(carry, options)
    solves = score or any(MEASURES[name].needs_solution for name in options.record)
    if solves and mdp.num_states > MAX_SCORED_STATES:
        raise InputError(
            f"rollout solves densely, for at most {numeral(MAX_SCORED_STATES)} states, and the MDP "
            f"has {numeral(mdp.num_states)}; use score=False, or simulate with "
            'score="mistakes", or with score=False and record="suboptimality"'
        )
    return dataclasses.replace(options, for_64_bits=FOR_64_BITS, needs_inverse="rollout")


def _scoring_of(carry: Carry) -> Scoring:
    totals = carry.progress.latest
    return "regret" in totals or ("mistakes" if "mistakes" in totals else False)


def _with_records_of(carry: Carry, options: Options) -> Options:
    if options.score != _scoring_of(carry):
        raise InputError("score must be as it was for `start`, whose totals go on; leave it out")
    for name in (n for n in options.record if MEASURES[n].start and n not in carry.record):
        raise InputError(f"{name} covers a whole run, and `start` did not record it")
    earlier = {one.name: CustomRecord.of(one.name, one.dims, one.function) for one in carry.custom}
    return dataclasses.replace(
        options,
        record=tuple(name for name in MEASURES if name in (*carry.record, *options.record)),
        custom=tuple((earlier | {one.name: one for one in options.custom}).values()),
    )


def _checked_cell(agent: Agent[Any], mdp: MDP, options: Options, epsilon: Any) -> Cell:
    """The cell, after those of `simulate`'s checks and warnings that need nothing traced."""
    if is_traced(epsilon):
        listed = epsilon if isinstance(epsilon, list | tuple) else jnp.ravel(epsilon)
        options = dataclasses.replace(options, epsilons=tuple(on_host(list(listed))))
    stack = Stack([mdp])
    settings = agent, mdp.task, stack.reward_maps[0]
    with nullcontext() if is_traced(settings) else Mode().on_host():
        resolved = Resolved(agent, custom_code_of(agent), mdp.task, *stack.reward_maps[0])
    cell = cell_with(resolved, stack, 0, options, "cpu")
    warn = preflight([cell], seeds=1, copies=1)
    warn()
    return cell


def _keys(seed: Any) -> Any:
    if isinstance(seed, jax.Array | np.ndarray) and is_jax_key(seed):
        if (key := as_threefry(seed)).ndim == 0:
            return streams.keys_from(key)
    elif is_traced(seed) and np.ndim(seed) == 0 and jnp.issubdtype(seed.dtype, jnp.integer):
        return streams.seed_keys(seed)
    elif not is_traced(seed) and np.ndim(seed) == 0:
        return streams.seed_keys([check_count("seed", seed, 0, 2**63 - 1)])[0]
    raise InputError("seed must be one integer or one JAX key; for several, use jax.vmap")
