"""The state of one run, and the operations on it that the engines share.

`take_step` chooses an action, samples the transition, updates the tally and passes the transition
to the agent. It sets `Run.pending` when costlier work may be due: `close_stage` handles a trigger,
and `rescore` evaluates a changed policy.

Not every step goes through `take_step`. For most staged agents, `walk` and `batch` only count
transitions (see `counting`), and `leap` takes single steps only between leaps. All three use the
`tally_*` functions and `close_stage`. `batch` updates the score itself, in place of `rescore`.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Agent, Info, StagedAgent, Transition, first_state, overridden
from ucbms_jax.agents.traits import traits_of
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import first_true, get, put
from ucbms_jax.arrays.running_sums import accumulate, zero_sums
from ucbms_jax.engines import scoring, streams
from ucbms_jax.engines.faults import Fault
from ucbms_jax.engines.sampler import Sampler
from ucbms_jax.engines.scoring import Score, TrueModel
from ucbms_jax.mdp import Task


class Environment(NamedTuple):
    """The M MDPs that runs share, in the forms that the engines need."""

    sampler: Sampler
    model: TrueModel
    neighbours: Any = None  # `counting.Neighbours`, for agents that need them
    outcome_lists: Any = None  # `leap.OutcomeLists`, for that engine
    allowed: Any = None  # [M, S, A], if the agent is checked for faults
    regret_terms: Any = None  # `RegretTerms.of_outcomes`, if the average regret is recorded


class Setup(NamedTuple):
    """The constants of one run. E is the number of values of ε that are scored."""

    agent: Agent[Any]
    mdp_index: Array  # the run's MDP, as an index into `Environment`
    keys: Array  # one word for each of `streams.STREAMS`
    thresholds: Array  # [E], a step with a larger suboptimality is a mistake
    clips: Array  # [E], ε/(8H): the pseudo-regret ignores smaller Bellman residuals


class Tally(NamedTuple):
    """Running totals. Those that were not asked for are `None`, and cost nothing."""

    reward: Array
    mistakes: Array | None = None  # [E]
    regret: Array | None = None
    pseudo_regret: Array | None = None  # [E]
    optimism: Array | None = None
    visits: Array | None = None  # [S, A]
    counts: Info | None = None
    off_policy_steps: Array | None = None  # steps on which `act` deviated from the scored policy
    average_regret: Array | None = None  # without the telescoped term h(s_t) - h(s_0)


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


def start_run(
    env: Environment, setup: Setup, task: Task, *, score: bool, record: Collection[str]
) -> Run:
    """A run at step 0 in state 0. It depends on the seed only if the agent takes a key."""
    agent, zero = setup.agent, jnp.zeros((), jnp.int32)
    state = first_state(agent, task, streams.as_jax_key(setup.keys[streams.AGENT]))
    tally = Tally(zero_sums())
    scores = residuals = None
    if score:
        scores = scoring.start_score(env.model, setup.mdp_index, greedy_policy(setup, state))
        tally = tally._replace(mistakes=zero_counts(len(setup.thresholds)), regret=zero_sums())
    if score and overridden(agent, Agent, "act") and not isinstance(agent, StagedAgent):
        tally = tally._replace(off_policy_steps=zero_counts())
    if "pseudo_regret" in record:
        residuals = jnp.zeros(len(task.allowed))
        tally = tally._replace(pseudo_regret=zero_sums(len(setup.clips)))
    if "optimism" in record:
        tally = tally._replace(optimism=jnp.full((), jnp.inf, float))
    if "visits" in record or "gap_regret" in record:
        tally = tally._replace(visits=zero_counts(*task.allowed.shape))
    if "average_regret" in record:
        tally = tally._replace(average_regret=zero_sums())
    if "counts" in record:
        example = Transition(zero, zero, jnp.zeros(()), zero)
        _, info = jax.eval_shape(agent.update, state, example)
        names = [*info, "policy_switches"] if score else list(info)
        tally = tally._replace(counts={name: zero_counts() for name in names})
    idle = jnp.zeros((), bool)
    run = Run(zero_counts(), zero, zero, idle, state, scores, residuals, tally)
    if env.allowed is not None:
        run = _check_policy(env, setup, run._replace(fault=Fault.none()), everywhere=True)
    return _update_q_records(env, setup, run)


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
    action = greedy = get(greedy_policy(setup, run.state), position)
    if not isinstance(agent, StagedAgent):
        action = agent.act(run.state, position, noise).astype(jnp.int32)
    if (departures := run.tally.off_policy_steps) is not None:
        departures += action != greedy
        run = run._replace(tally=run.tally._replace(off_policy_steps=departures))
    reward, next_state, outcome = env.sampler.draw(setup.mdp_index, position, action, word)
    transition = Transition(position, action, reward, next_state)
    count = jnp.asarray(active).astype(run.step.dtype)

    run = tally_pair(setup, run, position, action, count)
    run = tally_rewards(env, setup, run._replace(step=run.step + count), transition, outcome, count)
    if isinstance(agent, StagedAgent):
        state = agent.absorb(run.state, transition, count)
        run = run._replace(state=state)
        pending = agent.visits_left(state, position, action) <= 0
    else:
        state, info = agent.update(run.state, transition)
        run = run._replace(state=state, tally=count_events(run.tally, info))
        run = _check_choice(env, setup, run, position, action)
        reads_q = run.residuals is not None or run.tally.optimism is not None
        pending = reads_q | policy_changed(setup, run._replace(last_position=position))
    moved, held = (position, next_state, pending), (run.last_position, position, run.pending)
    last_position, position, pending = select(active, moved, held)
    return run._replace(position=position, last_position=last_position, pending=pending), transition


def tally_pair(setup: Setup, run: Run, position: Array, action: Array, count: Array) -> Run:
    """Add `count` visits to a state-action pair to the tally, except for their rewards."""
    run = tally_losses(setup, run, count, partial(_entry, position))
    return run._replace(tally=tally_visits(run.tally, position, action, count))


def tally_losses(
    setup: Setup, run: Run, visits: Array, in_states: Callable[[Array], Array] = jnp.asarray
) -> Run:
    """Add the mistakes, regret and pseudo-regret of `visits` to the tally.

    `visits` is [S], or covers only the states whose entries `in_states` selects from an [S] array.
    """
    tally, axes = run.tally, range(-visits.ndim, 0)

    def for_each_epsilon(levels: Array) -> Array:
        return levels.reshape(-1, *[1] * visits.ndim)

    if run.score is not None:
        assert tally.mistakes is not None and tally.regret is not None
        losses = in_states(run.score.losses)
        mistakes = jnp.where(losses > for_each_epsilon(setup.thresholds), visits, 0)
        tally = tally._replace(
            mistakes=tally.mistakes + mistakes.sum(axes),
            regret=_add_copies(tally.regret, losses, visits),
        )
    if run.residuals is not None:
        assert tally.pseudo_regret is not None
        residuals = in_states(run.residuals)
        clipped = jnp.where(residuals >= for_each_epsilon(setup.clips), residuals, 0)
        tally = tally._replace(pseudo_regret=_add_copies(tally.pseudo_regret, clipped, visits))
    return run._replace(tally=tally)


def tally_rewards(
    env: Environment, setup: Setup, run: Run, transitions: Transition, k: Array, counts: Array
) -> Run:
    """Add `counts` copies of transitions, each the `k`-th outcome of its pair, to the tally."""
    tally = run.tally._replace(reward=_add_copies(run.tally.reward, transitions.reward, counts))
    if tally.average_regret is not None:
        term_of = jnp.vectorize(partial(get, env.regret_terms, setup.mdp_index))
        terms = term_of(transitions.state, transitions.action, k)
        tally = tally._replace(average_regret=_add_copies(tally.average_regret, terms, counts))
    return run._replace(tally=tally)


def tally_visits(tally: Tally, position: Array, action: Array, count: Array) -> Tally:
    if tally.visits is None:
        return tally
    visits = get(tally.visits, position, action) + count
    return tally._replace(visits=put(tally.visits, visits, position, action))


def close_stage(env: Environment, setup: Setup, run: Run) -> Run:
    """Let the agent handle a pending trigger."""
    agent = setup.agent
    if isinstance(agent, StagedAgent):
        action = get(greedy_policy(setup, run.state), run.last_position)
        state, info = agent.close(run.state, run.last_position, action, run.pending)
        run = run._replace(state=state, tally=count_events(run.tally, info))
    run = _check_policy(env, setup, run, everywhere=not traits_of(agent).local_updates)
    return _update_q_records(env, setup, run._replace(pending=jnp.zeros((), bool)))


def policy_changed(setup: Setup, run: Run) -> Array:
    """Whether the agent's policy differs from the one that the score describes."""
    if run.score is None:
        return jnp.zeros((), bool)
    policy = greedy_policy(setup, run.state)
    if traits_of(setup.agent).local_updates:
        return get(policy, run.last_position) != get(run.score.policy, run.last_position)
    return jnp.any(policy != run.score.policy)


def rescore(env: Environment, setup: Setup, run: Run) -> Run:
    """Re-evaluate the agent's policy, if it has changed."""
    if run.score is None:
        return run
    changed, policy = policy_changed(setup, run), greedy_policy(setup, run.state)
    score = scoring.follow(env.model, setup.mdp_index, run.score, policy, changed)
    return count_switch(run._replace(score=score), changed)


def with_tiled_score(env: Environment, run: Run) -> Run:
    """The run with its score in the form that a CPU updates fastest."""
    if run.score is None:
        return run
    return run._replace(score=scoring.for_many_switches(env.model, run.score))


def with_plain_score(run: Run) -> Run:
    """Undo `with_tiled_score`."""
    return run if run.score is None else run._replace(score=scoring.plain(run.score))


def count_switch(run: Run, changed: Array) -> Run:
    return run._replace(tally=count_events(run.tally, {"policy_switches": changed}))


def greedy_policy(setup: Setup, state: Any) -> Array:
    return setup.agent.policy(state).astype(jnp.int32)


def _entry(position: Array, vector: Array) -> Array:
    return get(vector, position)


def _add_copies(sums: Array, terms: Array, counts: Array) -> Array:
    """Add `counts * terms` to `sums`, summed over the last `counts.ndim` axes."""
    added = jnp.sum(counts * terms, axis=range(-counts.ndim, 0))
    return accumulate(sums, added, where=jnp.any(counts > 0))


def count_events(tally: Tally, info: Info) -> Tally:
    if tally.counts is None:
        return tally
    return tally._replace(counts=tally.counts | {k: tally.counts[k] + v for k, v in info.items()})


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
    position, policy = run.last_position, greedy_policy(setup, run.state)
    if everywhere:
        allowed = get(env.allowed, setup.mdp_index)
        taken = allowed & (jnp.arange(allowed.shape[1]) == policy[:, None])
        first = first_true(~taken.any(axis=1))
        position = jnp.where(first < len(policy), first, position)
    return _check_choice(env, setup, run, position, get(policy, position))


def _update_q_records(env: Environment, setup: Setup, run: Run) -> Run:
    """Update the records that depend on the agent's Q: optimism and the Bellman residuals."""
    if run.tally.optimism is None and run.residuals is None:
        return run
    model = jax.tree.map(lambda table: get(table, setup.mdp_index), env.model)
    q = setup.agent.q_values(run.state)
    if run.tally.optimism is not None:
        margin = scoring.optimism(model, q)
        tally = run.tally._replace(optimism=jnp.minimum(run.tally.optimism, margin))
        run = run._replace(tally=tally)
    if run.residuals is not None:
        policy = greedy_policy(setup, run.state)
        run = run._replace(residuals=scoring.bellman_residuals(model, q, policy))
    return run
