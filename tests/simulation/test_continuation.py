"""`rollout(start=...)` continues a run, on the same MDP or another."""

import dataclasses
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER, as_on_a_device, irregular_mdp, noisy_mdp, warned
from tests.references.values import best_values, policy_values
from tests.simulation.test_custom_agents import BrieflyNaN, Learner
from ucbms_jax import agents
from ucbms_jax.arrays.random_keys import keys_as_data
from ucbms_jax.measures import record_names
from ucbms_jax.simulation.continuation import checksum

EAGER = agents.UCBMultiStageAdvantage(epsilon=0.01, bonus_scale=0.001, horizon=5, stage_repeats=2)
QUICK_LEARNERS = {"bonus_scale": 0.01, "m": 5, "groups": 3}


@pytest.fixture(autouse=True)
def in_64_bits():
    with jax.enable_x64(True):
        yield


def assert_identical(first, second):
    first, second = (keys_as_data((*runs, runs.records, runs.valid)) for runs in (first, second))
    jax.tree.map(partial(np.testing.assert_array_equal, strict=True), first, second)


def assert_parts_equal_the_whole(agent, mdp, **options):
    """The first part ends in the middle of a stage, with steps still to absorb."""

    def whole(seed):
        return ucb.rollout(agent, mdp, 900, seed, snapshots=[401], **options)

    def parts(seed):
        first = ucb.rollout(agent, mdp, 400, seed, snapshots=1, **options)
        return ucb.rollout(agent, mdp, 500, snapshots=[1], start=first)

    found, expected = (jax.jit(jax.vmap(run))(np.arange(3)) for run in (parts, whole))
    assert_identical(found, expected)
    assert found.valid.all() and len(set(found.reward[:, -1].tolist())) == 3


@pytest.mark.slow
@warned
@pytest.mark.parametrize(
    "agent, on_a_device, bits",
    [
        (EAGER, False, 64),
        (EAGER, True, 64),
        (EAGER, False, 32),
        (agents.QLearning(), True, 64),
        (agents.QLearning(), False, 32),
    ],
)
def test_two_parts_equal_one_whole_in_every_record(agent, on_a_device, bits):
    with as_on_a_device(on_a_device), jax.enable_x64(bits == 64):
        assert_parts_equal_the_whole(agent, noisy_mdp(), epsilon=[0.01, 0.3], record=record_names())


@warned
@pytest.mark.slow
@pytest.mark.parametrize("kind", [agents.MoRMax, agents.PSRL, Learner], ids=lambda k: k.__name__)
def test_two_parts_equal_one_whole_with_a_planner_a_key_or_custom_code(kind):
    agent = kind(**{key: v for key, v in QUICK_LEARNERS.items() if key in kind().parameters()})
    assert_parts_equal_the_whole(agent, irregular_mdp())


@warned
@pytest.mark.slow
@pytest.mark.parametrize(
    "mdp, options",
    [
        (ucb.mdps.garnet(130), {"record": "mistakes_by_cause"}),  # a tiled inverse
        (ucb.mdps.garnet(70, 2, 66), {}),  # too many outcomes to count first
        (irregular_mdp(), {"score": False, "record": {"n": lambda state: state.visits}}),
    ],
)
def test_two_parts_equal_one_whole_in_each_form_of_the_loop(mdp, options):
    assert_parts_equal_the_whole(EAGER, mdp, **options)


@pytest.mark.slow
def test_a_scan_of_parts_equals_one_whole():
    part = partial(ucb.rollout, AGENT, RIVER, 777, snapshots=1)

    def scanned(seed):
        def go_on(run, _):
            run = part(start=run)
            return run, run.mistakes[-1]

        return jax.lax.scan(go_on, part(seed), length=99)

    last, counts = jax.jit(jax.vmap(scanned))(np.arange(2))
    marks = 777 * np.arange(2, 101)
    runs = ucb.simulate(AGENT, RIVER, marks[-1], 2, snapshots=marks)
    np.testing.assert_array_equal(counts, runs["mistakes"])
    np.testing.assert_array_equal(last.regret[:, 0], runs["regret"][:, -1])
    assert last.steps.tolist() == [[77_700]] * 2


def assert_scored_as_replayed(agent, mdps):
    """Each MDP has 60 steps. Visits and policies at every step give the path."""
    record = ["policy", "gap_regret", "optimism", "q_history", "counts", "mistakes_by_cause"]
    record += ["average_regret", {"n": lambda state: state.visits}]
    policy, seen, run = mdps[0].allowed.argmax(axis=1), 0, None
    totals, least, gains = np.zeros(3), np.inf, 0
    for index, mdp in enumerate(mdps):
        first = {"record": record} if run is None else {"start": run}
        q = 1 / (1 - mdp.gamma) if run is None else np.asarray(run.records["q_history"][-1])
        run = ucb.rollout(agent, mdp, 60, snapshots=range(1, 60), **first)
        optimal, best_q = best_values(mdp), np.where(mdp.allowed, ucb.solve(mdp).q_values, 0)
        found = jax.device_get(run.records)
        for t in range(60):
            [(s, a)], seen = np.argwhere(found["n"][t] - seen), found["n"][t]
            loss = (optimal - policy_values(mdp, policy))[s]
            totals += loss > agent.epsilon, loss, optimal[s] - best_q[s, a]
            least = min(
                least, *((one - best_q)[mdp.allowed].min() for one in (q, found["q_history"][t]))
            )
            policy, q = found["policy"][t], found["q_history"][t]
            reported = run.mistakes[t], run.regret[t], found["gap_regret"][t], found["optimism"][t]
            np.testing.assert_allclose(reported, [*totals, least], 1e-9, 1e-9)
        np.testing.assert_allclose(found["mistakes_by_cause"].sum(axis=(1, 2)), run.mistakes)
        gains += 60 * ucb.solve_average(mdp).gain[0]
        assert found["average_regret"][-1] == pytest.approx(gains - run.reward[-1].item())
        assert run.steps.tolist() == list(range(60 * index + 1, 60 * index + 61))
    assert run.mistakes[-1] > 0 and run.valid


@pytest.mark.slow
@warned
@settings(max_examples=5)
@given(st.lists(st.integers(0, 2), min_size=3, max_size=3))
def test_each_step_is_scored_against_the_mdp_that_it_is_taken_in(seeds):
    assert_scored_as_replayed(EAGER, list(map(irregular_mdp, seeds)))


@warned
@pytest.mark.slow
@pytest.mark.parametrize("on_a_device", [False, True])
def test_the_mdps_may_differ_in_their_numbers_of_outcomes(on_a_device):
    with as_on_a_device(on_a_device):
        assert_scored_as_replayed(EAGER, [irregular_mdp(), noisy_mdp(), irregular_mdp(1)])


@pytest.mark.slow
@warned
def test_waiting_steps_keep_the_rewards_of_their_own_mdp_and_the_gain_changes():
    """One state, whose first action is taken throughout the first stage of 86 visits."""
    poor, rich = (ucb.MDP.from_arrays([[[1], [1]]], [[r, 2 * r]], 0.9) for r in (0.1, 0.4))
    first = ucb.rollout(AGENT, poor, 30, record="average_regret", snapshots=1)
    both = ucb.rollout(AGENT, rich, 56, start=first, snapshots=1)
    np.testing.assert_allclose([both.reward, both.records["average_regret"]], 30 * 0.1 + 56 * 0.4)
    bonus = 0.001 * 2 * np.sqrt(86 * np.log(40))
    np.testing.assert_allclose(both.state.table.q[0, 0], both.reward[0] / 86 + 9 + bonus)


@warned
@pytest.mark.slow
def test_a_scan_changes_the_mdp_for_some_runs_of_a_batch():
    mdps, order = [irregular_mdp(0), noisy_mdp(1)], np.array([[0, 0, 0], [1, 1, 0], [0, 1, 1]])
    part, stack = partial(ucb.rollout, EAGER, steps=200, snapshots=1), ucb.MDP.stack(mdps)

    def scanned(indices):
        chosen = jax.tree.map(lambda table: jnp.asarray(table)[indices], stack)
        return jax.lax.scan(lambda run, mdp: (part(mdp, start=run), None), part(mdps[0]), chosen)[0]

    found = jax.jit(jax.vmap(scanned))(order)
    for row, indices in enumerate(order):
        run = part(mdps[0])
        for index in indices:
            run = part(mdps[index], start=run)
        assert found.mistakes[row] == run.mistakes
        np.testing.assert_allclose([found.regret[row], found.reward[row]], [run.regret, run.reward])


@warned
@pytest.mark.slow
def test_it_goes_on_without_jit_and_under_strict_promotion():
    part = partial(
        ucb.rollout, agents.OptimisticQ(), steps=4, snapshots=1, record="mistakes_by_cause"
    )
    expected = part(irregular_mdp(1), start=part(irregular_mdp()))
    with jax.disable_jit(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = part(irregular_mdp(1), start=part(irregular_mdp()))
    np.testing.assert_allclose([found.mistakes, found.regret], [expected.mistakes, expected.regret])


go_on = partial(ucb.rollout, AGENT, RIVER, 20_000, snapshots=1)


@pytest.mark.slow
def test_a_seed_chooses_the_future_and_a_pickle_keeps_it():
    first = go_on(3)
    same = go_on(start=first)
    assert_identical(go_on(3, start=pickle.loads(pickle.dumps(first))), same)
    assert go_on(4, start=first).reward != same.reward
    recorded = ucb.rollout(AGENT, RIVER, 5, record={"n": lambda state: state.visits})
    assert pickle.loads(pickle.dumps(recorded)).records["n"][-1].sum() == 5


@pytest.mark.slow
def test_a_replaced_state_is_the_one_that_goes_on():
    first = go_on()
    table = agents.QTable.of(jnp.asarray(ucb.solve(RIVER).q_values) - jnp.array([1, 0]))
    taught = go_on(start=first._replace(state=first.state._replace(table=table)))
    assert taught.mistakes == first.mistakes < go_on(start=first).mistakes


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"start": 3}, "start must be a Rollout"),
        ({"epsilon": 0.02}, "epsilon differs"),
        ({"epsilon": [0.01]}, "epsilon differs"),
        ({"score": False}, "score must be as it was"),
        ({"record": "visits"}, "visits covers a whole run"),
        ({"agent": agents.RMax(m=5)}, "is not one of RMax with 6 states"),
        ({"mdp": ucb.mdps.river_swim(states=5)}, "with 5 states"),
        ({"mdp": dataclasses.replace(RIVER, allowed=np.eye(6, 2) == 0)}, "allowed actions differ"),
    ],
)
def test_what_cannot_go_on_is_refused(changes, message):
    with pytest.raises(ucb.InputError, match=message):
        ucb.rollout(**{"agent": AGENT, "mdp": RIVER, "steps": 20_000, "start": go_on()} | changes)


@pytest.mark.slow
def test_a_batch_another_precision_and_too_many_steps_are_refused():
    first = go_on()
    with pytest.raises(ucb.InputError, match=r"shape \(2,\); to continue them, use jax.vmap"):
        go_on(start=jax.tree.map(lambda x: jnp.stack([x, x]), first))
    with jax.enable_x64(False):
        with pytest.raises(ucb.InputError, match="jax_enable_x64 as it was"):
            go_on(start=first)
        with pytest.raises(ucb.InputError, match="whole run would pass the limit"):
            ucb.rollout(AGENT, RIVER, 2e9, start=go_on())


@pytest.mark.parametrize(
    "agent, mdp, message",
    [
        (AGENT.replace(bonus_scale=0.002), RIVER, "keeps what `init` derived"),
        (AGENT, RIVER.with_gamma(0.8), "keeps what `init` derived"),
        (AGENT, dataclasses.replace(RIVER, rewards=5 * RIVER.rewards), "normalised differently"),
    ],
)
def test_a_change_that_the_agent_may_not_see_gets_a_warning(agent, mdp, message):
    with pytest.warns(ucb.Notice) as notices:
        assert ucb.rollout(agent, mdp, 20_000, snapshots=1, start=go_on()).valid
    assert any(message in str(notice.message) for notice in notices)


@pytest.mark.slow
def test_a_traced_conflict_makes_a_run_invalid_for_good():
    def run(epsilon, scale):
        return ucb.rollout(AGENT.replace(bonus_scale=scale), RIVER, 9, epsilon=epsilon, start=first)

    first = ucb.rollout(AGENT, RIVER, 9)
    with pytest.warns(ucb.Notice) as notices:
        found = jax.vmap(run)(jnp.array([0.01, 0.02, 0.01]), jnp.array([0.001, 0.001, 1]))
    said = " ".join(str(notice.message) for notice in notices)
    assert "1 of 3 runs: epsilon differs" in said and "keeps what `init` derived" in said
    assert found.valid.tolist() == [True, False, True]
    assert found.mistakes[:, -1].tolist() == [18, -1, 18]
    assert "invalid: 1 run" in repr(found) and "mistakes: mean 18," in repr(found)
    later = ucb.rollout(AGENT, RIVER, 9, start=jax.tree.map(lambda x: x[1], found), epsilon=0.02)
    assert not later.valid and later.mistakes[-1] == -1 and np.isnan(later.reward).all()


@warned
@pytest.mark.slow
def test_a_broken_contract_stays_invalid():
    def run(seed):
        first = ucb.rollout(BrieflyNaN(), RIVER, 3000, seed)
        return first.valid, ucb.rollout(BrieflyNaN(), RIVER, 10, start=first).valid

    assert not np.any(jax.jit(run)(0))


@pytest.mark.slow
def test_a_rollout_of_six_fields_still_serves_as_out_axes():
    axes = ucb.Rollout(None, 0, 0, 0, 0)
    found = jax.vmap(go_on, out_axes=axes)(np.arange(2))
    assert found.steps.shape == (1,) and found.valid.tolist() == [True, True]
    assert ucb.Rollout(*found).valid.tolist() == [True, True]


@given(st.lists(st.floats(), min_size=2, max_size=2, unique_by=repr))
def test_a_checksum_is_the_same_when_traced_and_sees_order(values):
    tree = np.array(values), np.array([True, False]), np.int8(3)
    assert (checksum(tree) == jax.jit(checksum)(tree)).all()
    assert (checksum(tree) != checksum((tree[0][::-1], *tree[1:]))).any()


def test_results_print_as_short_summaries():
    run, stack = go_on(), ucb.mdps.garnets(50)
    assert f"mistakes: {run.mistakes[0]:,}" in repr(run) and "last step: 20,000" in repr(run)
    assert "policy: [1, 1, 1, 1, 1, 1]" in repr(ucb.solve(RIVER))
    texts = []
    jax.eval_shape(
        lambda seed, mdp: texts.extend(map(repr, (go_on(seed), ucb.solve(mdp)))), 0, RIVER
    )
    others = jax.eval_shape(go_on), jax.tree.map(jnp.mean, run), jax.tree.map(jnp.shape, run)
    texts += map(repr, (run, ucb.solve(stack), ucb.solve_average(stack), *others))
    assert all(len(text) < 250 and text.count("\n") > 2 for text in texts), texts
