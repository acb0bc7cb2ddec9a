"""The state of one run, and the operations on it that the engines share.

`take_step` chooses an action, samples the transition, updates the tally and passes the transition
to the agent. It sets `Run.pending` when costlier work may be due: `close_stage` handles a trigger,
and `rescore` evaluates a changed policy.

Not every step goes through `take_step`. For most staged agents, `walk` and `batch` only count
transitions (see `counting`), and `leap` takes single steps only between leaps. All three use
`tallied` and `close_stage`. `batch` calls `switch_towards` in place of `rescore`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Agent, StagedAgent, Transition
from ucbms_jax.agents.custom.contract import Fault
from ucbms_jax.agents.custom.traits import traits_of
from ucbms_jax.arrays import inverses
from ucbms_jax.arrays.control_flow import for_each, select, when, when_any
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import first_true, get, put
from ucbms_jax.bellman.stack import TrueModel
from ucbms_jax.engines import scoring, streams
from ucbms_jax.engines.log import Log
from ucbms_jax.engines.sampler import Sampler
from ucbms_jax.engines.scoring import Score
from ucbms_jax.measures.base import Measure, Moment, Tally

Hook = Literal["on_visits", "on_pairs", "on_outcomes", "on_update", "on_events", "on_switch"]


class Environment(NamedTuple):
    """The M MDPs that runs share, in the forms that the engines need."""

    sampler: Sampler
    model: TrueModel
    neighbours: Any  # `counting.Neighbours`, for agents that need them
    allowed: Any  # [M, S, A], if the agent is checked for faults
    tables: dict[str, Any]  # each measure's, by its name
    extra: Any  # the engine's


class Setup(NamedTuple):
    """The constants of one run. E is the number of values of ε that are scored."""

    agent: Agent[Any]
    mdp_index: Array  # the run's MDP, as an index into `Environment`
    keys: Array  # one word for each of `streams.STREAMS`
    thresholds: Array  # [E], a step with a larger suboptimality is a mistake
    constants: dict[str, Any]  # each measure's, by its name


class Waiting(NamedTuple):
    """Steps that are counted but not yet absorbed. K is the maximum outcomes per pair."""

    outcomes: Array  # [S, K], of each state's greedy action, not yet absorbed
    # [S], visits that are absorbed but not scored, minus those that are scored but not absorbed
    unscored: Array


class Run(NamedTuple):
    """The variables of one run. `position` is the MDP state, and `state` is the agent state."""

    step: Array
    position: Array
    last_position: Array
    pending: Array
    state: Any
    score: Score | None
    residuals: Array | None  # [S], the Bellman residuals φ = V - (r_π + γ·P_π·V)
    tally: Tally
    extra: Any = None  # engine-specific state
    waiting: Waiting | None = None  # `None` if the agent processes each transition immediately
    fault: Fault | None = None  # `None` for a built-in agent
    log: Log | None = None  # only inside a call of an engine that `logs`


def start_run(
    env: Environment,
    setup: Setup,
    state: Any,
    score: bool,
    measures: tuple[Measure, ...],
    logs: bool = False,
) -> Run:
    """A run at step 0 in state 0, of an agent whose state is `state`."""
    scores = residuals = None
    if score:
        policy = greedy_policy(setup, state)
        scores = Score(policy) if logs else scoring.start_score(env.model, setup.mdp_index, policy)
    if any(measure.needs_residuals for measure in measures):
        residuals = jnp.zeros(env.model.start.shape[1])
    zero, idle = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    run = Run(zero_counts(), zero, zero, idle, state, scores, residuals, Tally((), {}))
    run = run._replace(tally=Tally.start(measures, moment_of(env, setup, run)))
    if env.allowed is not None:
        run = _check_policy(env, setup, run._replace(fault=Fault.none()), everywhere=True)
    return _after_update(env, setup, run)


def transition_word(setup: Setup, step: Array) -> Array:
    return streams.word(setup.keys[streams.TRANSITIONS], step)


def step_draws(setup: Setup, step: Array) -> tuple[Array, Array]:
    """A step's random word for the transition, and its uniform variate for `act`."""
    noise = streams.uniform(streams.word(setup.keys[streams.NOISE], step))
    return transition_word(setup, step), noise


def take_step(
    env: Environment, setup: Setup, run: Run, active: Any = True, draws: Any = None
) -> tuple[Run, Transition]:
    """Take one step. `active=False` masks it out, which is allowed only for a staged agent.

    A loop should carry `step_draws` over from its previous iteration and pass them as `draws`.
    Otherwise XLA recomputes them for each use.
    """
    agent, position = setup.agent, run.position
    word, noise = draws or step_draws(setup, run.step)
    if isinstance(agent, StagedAgent):
        action = greedy_action(setup, run, position)
    else:
        action = agent.act(run.state, position, noise).astype(jnp.int32)
    reward, next_state, outcome = env.sampler.draw(setup.mdp_index, position, action, word)
    transition = Transition(position, action, reward, next_state)
    count = jnp.asarray(active).astype(run.step.dtype)

    run = run._replace(log=run.log and run.log.with_visit(run.step, position))
    run = tally_pair(env, setup, run._replace(step=run.step + count), position, action, count)
    run = tallied(env, setup, run, "on_outcomes", transition, outcome, count)
    if isinstance(agent, StagedAgent):
        state = agent.absorb(run.state, transition, count)
        run = run._replace(state=state)
        pending = agent.visits_left(state, position, action) <= 0
    else:
        state, info = agent.update(run.state, transition)
        run = tallied(env, setup, run._replace(state=state), "on_events", info)
        run = _check_choice(env, setup, run, position, action)
        changed = policy_changed(setup, run._replace(last_position=position))
        pending = follows_q(run.tally.measures) | changed
    moved, held = (position, next_state, pending), (run.last_position, position, run.pending)
    last_position, position, pending = select(active, moved, held)
    return run._replace(position=position, last_position=last_position, pending=pending), transition


def follows_q(measures: Sequence[Measure]) -> bool:
    """Whether any of them reads all of Q after each update."""
    return any(measure.on_update or measure.needs_residuals for measure in measures)


def moment_of(env: Environment, setup: Setup, run: Run) -> Moment:
    learner = setup.agent, run.state, lambda: run.state, run.step, run.position
    scored = setup.thresholds, run.score, run.residuals
    return Moment(*learner, env.model, setup.mdp_index, *scored, env.tables, setup.constants)


def tallied(env: Environment, setup: Setup, run: Run, hook: Hook, *arguments: Any) -> Run:
    """Update each total by one of its measure's hooks."""
    at, totals = moment_of(env, setup, run), dict(run.tally.totals)
    for measure in run.tally.measures:
        read = at.residuals if measure.needs_residuals else at.losses
        is_deferred = hook == "on_visits" and read is None  # until a log is scored
        if (update := getattr(measure, hook)) and not is_deferred:
            totals[measure.key] = update(totals[measure.key], at, *arguments)
    return run._replace(tally=Tally(run.tally.measures, totals))


def tally_visits(env: Environment, setup: Setup, run: Run, position: Array, count: Array) -> Run:
    return tallied(env, setup, run, "on_visits", lambda vector: get(vector, position), count)


def tally_pair(
    env: Environment, setup: Setup, run: Run, position: Array, action: Array, count: Array
) -> Run:
    """Add `count` visits to a state-action pair to the tally, except for their outcomes."""
    run = tally_visits(env, setup, run, position, count)
    return tallied(env, setup, run, "on_pairs", position, action, count)


def close_stage(env: Environment, setup: Setup, run: Run) -> Run:
    """Let the agent handle a pending trigger."""
    agent = setup.agent
    if isinstance(agent, StagedAgent):
        action = greedy_action(setup, run, run.last_position)
        state, info = agent.close(run.state, run.last_position, action, run.pending)
        run = tallied(env, setup, run._replace(state=state), "on_events", info)
    run = _check_policy(env, setup, run, everywhere=not traits_of(agent).local_updates)
    return _after_update(env, setup, run._replace(pending=jnp.zeros((), bool)))


def policy_changed(setup: Setup, run: Run) -> Array:
    """Whether the agent's policy differs from the one that the score describes."""
    if run.score is None:
        return jnp.zeros((), bool)
    if traits_of(setup.agent).local_updates:
        position = run.last_position
        return greedy_action(setup, run, position) != get(run.score.policy, position)
    return jnp.any(greedy_policy(setup, run.state) != run.score.policy)


def rescore(env: Environment, setup: Setup, run: Run) -> Run:
    """Re-evaluate the agent's policy, or log its switches, if it has changed."""
    if run.score is None:
        return run
    policy, changed = greedy_policy(setup, run.state), policy_changed(setup, run)
    if run.log is None:
        return follow_policy(env, setup, run, policy, changed)

    def switch(position: Array, action: Array, carry: tuple[Score, Log]) -> tuple[Score, Log]:
        followed = Score(put(carry[0].policy, action, position))
        return followed, carry[1].with_switch(run.step, position, action)

    def switch_at(position: Array, carry: tuple[Score, Log]) -> tuple[Score, Log]:
        return switch(position, get(policy, position), carry)

    if traits_of(setup.agent).local_updates:  # XLA would copy a policy that the loop reads
        pair = run.last_position, greedy_action(setup, run, run.last_position)
        score, log = when(changed, partial(switch, *pair), (run.score, run.log))
    else:
        score, log = for_each(policy != run.score.policy, switch_at, (run.score, run.log))
    run = run._replace(score=score, log=log)
    return tallied(env, setup, run, "on_events", {"policy_switches": changed})


def follow_policy(env: Environment, setup: Setup, run: Any, policy: Array, changed: Array) -> Run:
    """Update a run's dense score to `policy`, which matters only if it has `changed`."""
    score, (run, changed) = run.score, _before_switch(env, setup, run, changed)
    score = scoring.follow(env.model, setup.mdp_index, score, policy, changed)
    return tallied(env, setup, run._replace(score=score), "on_events", {"policy_switches": changed})


def switch_towards(env: Environment, setup: Setup, run: Any, policy: Array, changed: Array) -> Run:
    """One action of `follow_policy`, without a loop. `changed` is true at its first one."""
    score, (run, changed) = run.score, _before_switch(env, setup, run, changed)
    score = scoring.switch_first(env.model, setup.mdp_index, score, policy)
    return tallied(env, setup, run._replace(score=score), "on_events", {"policy_switches": changed})


def _before_switch(env: Environment, setup: Setup, run: Run, changed: Array) -> tuple[Run, Array]:
    """Let the measures read the score, if it is about to change. Returns the run and `changed`.

    Change the score on the flag that is returned. XLA then knows the order, and copies no inverse.
    """
    if not any(measure.on_switch for measure in run.tally.measures):
        return run, changed

    def read(carry: tuple[Tally, Array]) -> tuple[Tally, Array]:
        after = tallied(env, setup, run._replace(tally=carry[0]), "on_switch", changed)
        return after.tally, changed

    tally, changed = when_any(changed, read, (run.tally, jnp.zeros((), bool)))
    return run._replace(tally=tally), changed


def with_tiled_score(env: Environment, run: Run) -> Run:
    """The run with its score in the form that a CPU updates fastest."""
    if run.score is None or run.log or not scoring.suits_tiles(env.model):
        return run
    return run._replace(
        score=run.score._replace(inverse=inverses.tiled(inverses.plain(run.score.inverse)))
    )


def with_plain_score(run: Run) -> Run:
    """Undo `with_tiled_score`."""
    score = run.score and run.score._replace(inverse=inverses.plain(run.score.inverse))
    return run._replace(score=score)


def greedy_policy(setup: Setup, state: Any) -> Array:
    return setup.agent.policy(state).astype(jnp.int32)


def greedy_action(setup: Setup, run: Run, position: Array) -> Array:
    return setup.agent._greedy_action(run.state, position)


def _check_choice(env: Environment, setup: Setup, run: Run, position: Array, action: Array) -> Run:
    if run.fault is None:
        return run
    allowed = get(env.allowed, setup.mdp_index, position)
    return run._replace(
        fault=run.fault.or_in_state(setup.agent, run.state, allowed, position, action)
    )


def _check_policy(env: Environment, setup: Setup, run: Run, everywhere: bool) -> Run:
    """Check the last state or, with `everywhere`, the first with an unavailable action, if any."""
    if run.fault is None:
        return run
    position = run.last_position
    if everywhere:
        allowed, policy = get(env.allowed, setup.mdp_index), greedy_policy(setup, run.state)
        taken = allowed & (jnp.arange(allowed.shape[1]) == policy[:, None])
        first = first_true(~taken.any(axis=1))
        position = jnp.where(first < len(policy), first, position)
    return _check_choice(env, setup, run, position, greedy_action(setup, run, position))


def _after_update(env: Environment, setup: Setup, run: Run) -> Run:
    """Update what depends on the agent's Q."""
    if run.residuals is not None:
        model = jax.tree.map(lambda table: get(table, setup.mdp_index), env.model)
        q, policy = setup.agent.q_values(run.state), greedy_policy(setup, run.state)
        run = run._replace(residuals=scoring.bellman_residuals(model, q, policy))
    return tallied(env, setup, run, "on_update")
