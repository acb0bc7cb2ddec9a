"""Custom agents in `simulate`, `trace` and `sweep`: contract violations, edits and fast paths."""

import functools
import random
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import as_on_a_device, counts_first, irregular_mdp, warned
from ucbms_jax import agents
from ucbms_jax.agents import ContractError, get, put, when
from ucbms_jax.agents.custom.traits import traits_of
from ucbms_jax.errors import LittleLearningNotice
from ucbms_jax.simulation.cell import make_cell
from ucbms_jax.simulation.options import Options
from ucbms_jax.simulation.preflight import cell_notices

RIVER, IRREGULAR = ucb.mdps.river_swim(gamma=0.9), irregular_mdp()
ONE_PAIR = ucb.MDP.from_arrays([[[1.0]]], [[1.0]], gamma=0.5, layout="SAS'")
GENERATOR = np.random.default_rng(0)


def cell_of(agent, mdp=RIVER, steps=1000, **options):
    return make_cell(agent, mdp, Options.checked(steps, **options))


def warnings_of(agent, *arguments, **options):
    """The warnings about the agent's code."""
    notices = cell_notices([cell_of(agent, *arguments, **options)])
    return " ".join(str(one) for one in notices if not isinstance(one, LittleLearningNotice))


class Learner(agents.Agent):
    local_updates = True

    def init(self, task):
        return jnp.where(task.allowed, 5.0, -jnp.inf)

    def q_values(self, q):
        return q

    def update(self, q, transition):
        s, a, reward, following = transition
        old = get(q, s, a)
        return put(q, old + self.change(reward + 0.8 * get(q, following).max() - old), s, a), {}

    def change(self, error):
        return 0.1 * error


def variant(parent, **members):
    return type("Variant", (parent,), members | {"__module__": __name__})


class BrieflyNaN(Learner):
    """Writes a NaN to Q, which the next visit to the pair overwrites."""

    def update(self, q, transition):
        s, a = transition[:2]
        return put(q, jnp.where(get(q, s, a) == 5, jnp.nan, 4.0), s, a), {}


class NaNElsewhere(Learner):
    local_updates = False

    def policy(self, q):
        return jnp.array([1, 1, 0, 0])

    def update(self, q, transition):
        return put(q, jnp.nan, 3, 1), {}


class StagedNaN(agents.DelayedQ):
    def close(self, state, s, a, due):
        state, info = super().close(state, s, a, due)
        q = jnp.where(due, jnp.nan, get(state.table.q, s, a))
        return state._replace(table=state.table.assign(s, a, q)), info


class LateUnavailableAction(agents.DelayedQ):
    def policy(self, state):
        return jnp.where(state.version > 2, 0, state.table.policy)


FAULTS = [
    (BrieflyNaN(), "NaN for action . in state . of mdp .seed 7."),
    (NaNElsewhere(), "NaN for action 1 in state 3"),
    (variant(Learner, init=lambda _, task: jnp.ones((4, 3)))(), "action 0 in state 0 .* not avail"),
    (variant(Learner, act=lambda *_: jnp.int32(2))(), "action 2 in state 3 .* not available"),
    (variant(Learner, act=lambda *_: jnp.int32(3))(), "action 3 in state"),
    (variant(Learner, act=lambda *_: jnp.int32(-1))(), "action -1 in state"),
]


@pytest.mark.parametrize("agent, message", FAULTS)
def test_a_contract_violation_raises_with_its_location(agent, message):
    with pytest.raises(ContractError, match=message):
        ucb.simulate(agent, IRREGULAR, 200, [7], score=False, snapshots=1)


@pytest.mark.parametrize("name", ["mistakes", "visits", "settled", "step"])
def test_a_counter_cannot_replace_another_variable(name):
    agent = variant(Learner, update=lambda self, q, step: (q, {name: 1}))()
    for run in ucb.simulate, ucb.rollout:
        with pytest.raises(ucb.InputError, match=f"counts of Variant has '{name}'"):
            run(agent, IRREGULAR, 200, record="counts")


def test_a_counter_may_be_named_steps_or_counts():
    agent = variant(Learner, update=lambda self, q, step: (q, {"steps": 2, "counts": 3}))()
    options = {"record": "counts", "snapshots": 1, "score": False}
    with pytest.warns(ucb.Notice, match="policy_switches is left out"):
        runs = ucb.simulate(agent, IRREGULAR, 200, **options)
        run = ucb.rollout(agent, IRREGULAR, 200, **options)
    for found in runs, run.records:
        assert (found["steps"].item(), found["counts"].item(), run.steps.item()) == (400, 600, 200)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["walk", "batch", "leap"])
@pytest.mark.parametrize(
    "kind, message", [(StagedNaN, "NaN"), (LateUnavailableAction, "not available")]
)
def test_every_engine_checks_a_staged_agent_at_run_time(kind, message, engine):
    with as_on_a_device(engine == "batch"), pytest.raises(ContractError, match=message):
        ucb.simulate(kind(m=5), IRREGULAR, 500, 2, engine=engine, score=False)


def test_trace_and_sweep_also_raise_on_a_violation_and_store_no_result(tmp_path):
    with pytest.raises(ContractError, match="NaN"):
        ucb.trace(BrieflyNaN(), IRREGULAR, 200, score=False)
    study = {"steps": 200, "seeds": 1, "agents": [BrieflyNaN()], "mdps": [IRREGULAR]}
    with pytest.raises(ucb.SweepError, match="NaN"):
        ucb.sweep(study | {"score": False}, tmp_path)
    with pytest.warns(ucb.Notice, match="0 of 1 runs"):
        assert not ucb.open_sweep(tmp_path)["done"].any()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.rand() < 1e-9,  # the very same program each time
        lambda: random.random(),
        lambda: GENERATOR.random(),
        lambda: np.random.default_rng().random() < 1e-9,
        jax.jit(lambda: jnp.float64(np.random.rand())),
    ],
)
def test_host_side_randomness_is_rejected_every_time(draw):
    agent = variant(Learner, change=lambda _, error: draw() * error)()
    for attempt in ucb.check_agent, lambda agent: ucb.simulate(agent, RIVER, 10):
        with pytest.raises(ContractError, match=r"np\.random"):
            attempt(agent)


def test_host_side_randomness_in_init_gets_a_warning_unless_it_has_a_fixed_seed():
    assert "np.random" in warnings_of(
        variant(Learner, init=lambda *_: jnp.array(np.random.rand(6, 2)))()
    )
    seeded = variant(Learner, init=lambda *_: jnp.array(np.random.default_rng(0).random((6, 2))))
    assert not warnings_of(seeded())


def test_an_integer_q_is_rejected():
    whole = variant(Learner, init=lambda _, task: jnp.full(task.allowed.shape, 10))
    with pytest.raises(ContractError, match="integer dtype int64"):
        ucb.simulate(whole(), RIVER, 10)
    promoted = variant(whole, update=lambda _, q, transition: (q + transition.reward, {}))
    with pytest.raises(ContractError, match=r"from int64\[6, 2\] to float64"):
        ucb.simulate(promoted(), RIVER, 10)


@pytest.mark.parametrize(
    "term, drops",
    [
        (lambda n, reward: n + reward, True),
        (lambda n, reward: n * 1.5, True),
        (lambda n, reward: n + 1.0, False),
        (lambda n, reward: jnp.maximum(jnp.ceil(n * 1.5), 1), False),
        (lambda n, reward: (n * 1.5).astype(int), False),
    ],
)
def test_a_fraction_put_in_any_table_of_integers_gets_a_warning(term, drops):
    class Summing(agents.Agent):
        def init(self, task):
            return jnp.zeros(task.allowed.shape, int)

        def q_values(self, sums):
            return 1.0 * sums

        def update(self, sums, transition):
            s, a, reward, _ = transition
            return put(sums, term(get(sums, s, a), reward), s, a), {}

    assert ("table of integers" in warnings_of(Summing())) == drops


def test_an_agent_is_checked_in_the_precision_of_its_run():
    narrow = variant(
        Learner,
        init=lambda _, task: jnp.zeros(task.allowed.shape, jnp.float32),
        update=lambda _, q, transition: (q + transition.reward, {}),
    )
    runs = ucb.simulate(narrow(), ONE_PAIR, 10, 1, precision=32, score=False)
    assert runs["q_values"].item() == 10
    with pytest.raises(ContractError, match=r"float32.* to float64"):
        ucb.simulate(narrow(), ONE_PAIR, 10, 1, precision=64, score=False)


def test_a_staged_agent_is_told_that_its_update_is_not_run():
    parent = agents.UCBMultiStage
    assert "`update` is never run" in warnings_of(
        variant(parent, update=lambda _, state, t: (state, {}))()
    )


def jittery(kept, drawn):
    """A noisy agent. `kept` gives its initial key; `drawn` gives the next key and some noise."""

    class Jittery(agents.Agent):
        def init(self, task, key):
            return jnp.zeros(task.allowed.shape), kept(key)

        def q_values(self, state):
            return state[0]

        def update(self, state, transition):
            key, noise = drawn(state[1])
            return (put(state[0], noise, *transition[:2]), key), {}

    return Jittery()


def split_and_draw(key):
    key, draw = jax.random.split(key)
    return key, jax.random.normal(draw)


@pytest.mark.parametrize(
    "kept, drawn, message",
    [
        (lambda key: jax.random.key(0), split_and_draw, "in every run"),
        (lambda key: key, lambda key: (key, split_and_draw(jax.random.key(0))[1]), "in every run"),
        (lambda key: key, lambda key: (key, 0.0), "neither its Q nor its actions"),
        (lambda key: key, lambda key: (key, jax.random.normal(key)), "on every step"),
        (lambda key: key, split_and_draw, None),
    ],
)
def test_misuse_of_a_random_key_gets_a_warning(kept, drawn, message):
    text = warnings_of(jittery(kept, drawn))
    assert message in text if message else not text


@pytest.mark.slow
@pytest.mark.parametrize("kind", agents.CATALOGUE.values())
def test_an_empty_subclass_gets_no_warning_and_keeps_every_fast_path(kind):
    assert not warnings_of(variant(kind)(), IRREGULAR)
    own, parents = (cell_of(one(), IRREGULAR) for one in (variant(kind), kind))
    assert traits_of(own.arrays.agent)._replace(code=None) == traits_of(parents.arrays.agent)
    assert counts_first(variant(kind)(), IRREGULAR) == counts_first(kind(), IRREGULAR)


class Memory(NamedTuple):
    learner: Any
    last: agents.Transition

    @property
    def table(self):
        return self.learner.table


class Replaying(agents.QLearning):
    """Replays each transition once, on the next step."""

    def init(self, task):
        zero = jnp.int32(0)
        return Memory(super().init(task), agents.Transition(zero, zero, jnp.zeros(()), zero))

    def act(self, state, position, noise=0.5):
        return super().act(state.learner, position, noise)

    def update(self, state, transition):
        learner = super().update(state.learner, transition)[0]
        return Memory(super().update(learner, state.last)[0], transition), {}


@pytest.mark.slow
@warned
@pytest.mark.parametrize("members, verb", [({}, "inherits"), ({"local_updates": True}, "sets")])
def test_a_false_local_updates_claim_warns_and_scoring_stays_exact(members, verb):
    agent, mdp = variant(Replaying, **members)(learning_rate=0.3), ucb.mdps.gridworld(gamma=0.9)
    with pytest.warns(ucb.Notice, match=f"{verb} local_updates"):
        runs = ucb.simulate(agent, mdp, 400, 1, record="policy", snapshots=range(1, 401))
    with warnings.catch_warnings(action="ignore"):
        states = ucb.trace(agent, mdp, 400)["state"].values
    (P, _), optimal, rows = mdp.to_arrays(), ucb.solve(mdp).values, np.arange(mdp.num_states)
    policies = [np.zeros_like(rows), *runs["policy"].values[0, :-1]]
    suboptimalities = [
        (optimal - np.linalg.solve(np.eye(len(P)) - 0.9 * P[rows, pi], mdp.mean_rewards[rows, pi]))[
            s
        ]
        for pi, s in zip(policies, states, strict=True)
    ]
    np.testing.assert_allclose(runs["regret"][0], np.cumsum(suboptimalities))


def _with_at(self, q, transition):
    s, a, reward, following = transition
    return q.at[s, a].add(reward + q[following].max() - q[s, a]), {}


def _masked(self, q, transition):
    return jnp.where(transition.reward > 0, put(q, 1.0, *transition[:2]), q), {}


def _in_a_loop(self, q, transition):
    return when(transition.reward > 0, lambda q: put(q, 1.0, *transition[:2]), q), {}


@pytest.mark.parametrize(
    "members, is_local",
    [
        ({}, True),
        ({"update": _with_at}, True),
        ({"update": _masked}, True),
        ({"update": _in_a_loop}, True),
        ({"q_values": lambda _, q: q + 1 / jnp.sqrt(1 + q.max(axis=1, keepdims=True))}, True),
        ({"q_values": lambda _, q: q / q.sum(axis=0)}, False),
        ({"q_values": lambda _, q: q[::-1]}, False),
        ({"update": lambda _, q, step: (put(q, 1.0, step.next_state, 0), {})}, False),
        ({"update": lambda _, q, step: (q.at[:, step.action].set(1.0), {})}, False),
        ({"update": lambda _, q, step: (q.at[step.action, step.state].set(1.0), {})}, False),
        ({"update": lambda _, q, step: (put(q, 1.0, step.state + 1, 0), {})}, False),
        ({"update": lambda _, q, step: (put(0.9 * q, 1.0, *step[:2]), {})}, False),
    ],
)
def test_local_updates_hold_only_if_the_code_confirms_them(members, is_local):
    assert traits_of(cell_of(variant(Learner, **members)()).arrays.agent).local_updates == is_local


class Relaying(agents.UCBMultiStageAdvantage):
    def close(self, state, position, action, due):
        return super().close(state, position, action, due)


class Shrinking(agents.UCBMultiStage):
    def close(self, state, position, action, due):
        state, info = super().close(state, position, action, due)
        q = state.table.q[position, action]
        return state.with_q(position, action, jnp.where(due, 0.999 * q, q)), info


class ClippingToMean(agents.UCBMultiStage):
    def close(self, state, position, action, due):
        state, info = super().close(state, position, action, due)
        q = get(state.table.q, position, action)
        clipped = jnp.minimum(q, state.table.values.mean())
        return state.with_q(position, action, jnp.where(due, clipped, q)), info


def test_a_variant_with_local_triggers_keeps_the_counting_loop_on_a_large_mdp():
    mdp = ucb.mdps.garnet(400, 2, 3, gamma=0.9)
    for kind in Relaying, Shrinking:
        assert counts_first(kind(), mdp) and not warnings_of(kind(), mdp)
    assert not counts_first(ClippingToMean(), mdp)
    assert "get the speed back" in warnings_of(ClippingToMean(), mdp)


@pytest.mark.slow
@warned
@pytest.mark.parametrize("kind", [Shrinking, ClippingToMean])
def test_a_variants_run_matches_step_by_step_updates(kind):
    agent = kind(bonus_scale=0.01, horizon=5)
    steps = ucb.trace(agent, IRREGULAR, 2000, score=False)
    columns = (steps[name].values for name in agents.Transition._fields)
    with jax.enable_x64():
        state = jax.lax.scan(agent.update, agent.init(IRREGULAR.task), agents.Transition(*columns))[
            0
        ]
    runs = ucb.simulate(agent, IRREGULAR, 2000, 1, score=False)
    np.testing.assert_allclose(runs["q_values"][0], state.table.q)


@pytest.mark.slow
def test_a_variant_that_computes_the_same_makes_the_same_leaps():
    own, parents = (
        ucb.simulate(kind(epsilon=0.05), RIVER, 10**10, 2, engine="leap", snapshots=1)
        for kind in (Relaying, agents.UCBMultiStageAdvantage)
    )
    assert own["leaps"].equals(parents["leaps"]) and own["mistakes"].equals(parents["mistakes"])


def test_a_variant_without_trigger_skipping_gets_a_warning_and_a_longer_estimate():
    changed = variant(
        Relaying,
        close=lambda self, state, s, a, due: Relaying.close(self, state, s, a, due & (s >= 0)),
    )
    slow, fast = (cell_of(kind(), steps=10**12) for kind in (changed, Relaying))
    assert slow.engine.seconds(slow) > 1000 * fast.engine.seconds(fast)
    text = warnings_of(changed(), steps=10**12)
    assert "its own close" in text and "skip_idle_triggers" in text and "stage_repeats" in text
    assert not warnings_of(Relaying(), steps=10**12)


RATE = 0.1


def scaled(error):
    return RATE * error


def add_scaled(_, pair):
    return pair[0], RATE * pair[0]


@functools.cache
def cached_rate():
    return RATE


jitted = jax.jit(scaled)


@pytest.mark.parametrize(
    "change",
    [
        lambda _, error: jitted(error),
        lambda _, error: jax.lax.fori_loop(0, 1, add_scaled, (error, error))[1],
        lambda _, error: jax.lax.cond(error > 0, scaled, scaled, error),
        lambda _, error: cached_rate() * error,
    ],
)
def test_an_edit_reaches_helpers_that_were_traced_before(change, tmp_path, monkeypatch):
    agent = variant(Learner, init=lambda *_: jnp.zeros((1, 1)), change=change)()
    study = {"steps": 10, "seeds": 1, "agents": [agent], "mdps": [ONE_PAIR], "score": False}
    for rate in 0.1, 0.5:
        monkeypatch.setitem(globals(), "RATE", rate)
        assert ucb.sweep(study, tmp_path)["q_values"].item() == pytest.approx(
            5 * (1 - (1 - 0.2 * rate) ** 10)
        )


@pytest.mark.slow
@pytest.mark.parametrize("schedule", [lambda n: RATE + 0.0 * n, lambda n: jitted(1.0 + 0 * n)])
def test_a_schedule_runs_and_is_recorded_with_the_present_value_of_a_variable(
    schedule, monkeypatch
):
    agent = agents.QLearning(learning_rate=schedule)
    for rate in 0.125, 0.5:
        monkeypatch.setitem(globals(), "RATE", rate)
        runs = ucb.simulate(agent, ONE_PAIR, 10, 1, score=False)
        assert runs["q_values"].item() == pytest.approx(2 * (1 - (1 - 0.5 * rate) ** 10))
        assert f'"10": {rate}' in runs.attrs["cells"]


@pytest.mark.parametrize(
    "schedule", [lambda n: 1 / n, lambda n: n**-0.5, lambda n: 1 / jnp.sqrt(n)]
)
def test_a_rate_undefined_at_count_zero_is_rejected_with_a_remedy(schedule):
    with pytest.raises(ucb.InputError, match=r"learning_rate .* count 0.*1/\(count \+ 1\)"):
        agents.QLearning(learning_rate=schedule)
