"""`rollout` gives the runs of `simulate`, whatever is traced."""

import dataclasses
import pickle
import re
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import (
    AGENT,
    RIVER,
    as_on_a_device,
    cpu_devices,
    explores,
    irregular_mdp,
    noisy_mdp,
    quick_only,
    run_python,
    slow,
    warned,
)
from tests.references.values import policy_values
from tests.simulation.test_custom_agents import BrieflyNaN, Learner
from ucbms_jax import agents
from ucbms_jax.measures import record_names

STEPS = 3000
QUICK_LEARNERS = {"bonus_scale": 0.01, "m": 5, "groups": 3}


@pytest.fixture(autouse=True)
def in_64_bits():
    with jax.enable_x64(True):
        yield


def assert_same_runs(found, runs):
    np.testing.assert_array_equal(
        np.reshape(found.mistakes, runs["mistakes"].shape), runs["mistakes"]
    )
    for name in "regret", "reward":
        np.testing.assert_allclose(getattr(found, name), runs[name], 1e-9, 1e-9)


def test_a_seed_gives_the_run_of_simulate():
    options = {"epsilon": [0.01, 0.02], "snapshots": [7, 500]}
    found = jax.jit(jax.vmap(partial(ucb.rollout, AGENT, RIVER, 10**5, **options)))(np.arange(3))
    runs = ucb.simulate(AGENT, RIVER, 10**5, 3, **options)
    assert found.steps[0].tolist() == [7, 500, 10**5] and len(np.unique(found.mistakes)) > 6
    assert_same_runs(found, runs)
    resolved = AGENT.resolve(RIVER.task)
    np.testing.assert_allclose(jax.vmap(resolved.q_values)(found.state), runs["q_values"], 1e-12)


@pytest.mark.slow
@warned
@pytest.mark.parametrize(
    ("agent", "on_a_device", "is_traced"),
    [
        (AGENT, False, False),
        (AGENT, True, False),
        (AGENT, False, True),
        (agents.QLearning(), False, False),
        (agents.QLearning(), True, True),
    ],
)
def test_every_record_is_that_of_simulate(agent, on_a_device, is_traced):
    mdp, names = noisy_mdp(), set(record_names()) - ({"average_regret"} if is_traced else set())
    options = {"epsilon": [0.01, 0.3], "snapshots": [7, 500], "record": names}
    runs = ucb.simulate(agent, mdp, STEPS, 2, **options)

    def run(given, seed):
        return ucb.rollout(agent, given if is_traced else mdp, STEPS, seed, **options)

    with as_on_a_device(on_a_device):
        found = jax.jit(jax.vmap(run, (None, 0)))(mdp, np.arange(2))
    assert_same_runs(found, runs)
    always = {"mistakes", "regret", "reward", "q_values", "stopped_at", "settled", "certified"}
    assert found.records.keys() == set(runs) - always - {"off_policy_steps"}
    for name, values in found.records.items():
        assert values.shape == runs[name].shape and values.dtype == runs[name].dtype, name
        np.testing.assert_allclose(values, runs[name], 1e-9, 1e-9, err_msg=name)


@warned
@pytest.mark.slow
@pytest.mark.parametrize("agent, sizes", [(AGENT, (300, 16)), (agents.RMax(m=3), (130, 2))])
def test_large_sums_and_extremes_compile_in_a_callers_program(agent, sizes):
    """XLA would hand them to a library from 4,096 entries on."""
    mdp, record = ucb.mdps.garnet(*sizes), ["gap_regret", "optimism", "pseudo_regret"]
    found = jax.jit(partial(ucb.rollout, agent, mdp, STEPS, record=record))(0)
    runs = ucb.simulate(agent, mdp, STEPS, record=record).isel(seed=0)
    assert_same_runs(found, runs)
    for name in record:
        np.testing.assert_allclose(found.records[name], runs[name], 1e-9, 1e-9, err_msg=name)


@pytest.mark.parametrize("table", ["rewards", "allowed", "start"])
def test_a_table_of_the_wrong_shape_is_named(table):
    mdp = dataclasses.replace(RIVER, **{table: getattr(RIVER, table)[..., :1]})
    for run in ucb.simulate, ucb.rollout, jax.jit(ucb.rollout, static_argnums=(0, 2)):
        with pytest.raises(ucb.InputError, match=rf"{table} has shape \(.*1,?\), not \(6"):
            run(AGENT, mdp, STEPS)


@pytest.mark.slow
def test_records_travel_with_the_six_fields():
    found = ucb.rollout(AGENT, RIVER, STEPS, record=["gap_regret", "suboptimality"])
    steps, mistakes, regret, reward, state, suboptimality = found
    assert found.records["suboptimality"] is suboptimality and found.records["gap_regret"][-1] > 0
    copies = found._replace(reward=0), pickle.loads(pickle.dumps(found)), jax.device_get(found)
    for copy in copies:
        np.testing.assert_array_equal(copy.records["gap_regret"], found.records["gap_regret"])
    assert ucb.Rollout(steps, mistakes, regret, reward, state).records == {}
    with pytest.raises(ucb.InputError, match="cannot be found for a traced MDP"):
        jax.jit(lambda mdp: ucb.rollout(AGENT, mdp, STEPS, record="average_regret"))(RIVER)


@pytest.mark.slow
@warned
def test_mdps_constants_and_seeds_are_nested_axes():
    mdps, scales = [irregular_mdp(0), noisy_mdp(1, gamma=0.6)], np.array([1e-4, 0.01])

    def run(mdp, scale, seed):
        return ucb.rollout(AGENT.replace(bonus_scale=scale), mdp, STEPS, seed)

    for axis in (None, None, 0), (0, None, None), (None, 0, None):
        run = jax.vmap(run, axis)
    found = jax.jit(run)(ucb.MDP.stack(mdps), scales, np.arange(2))
    each = [AGENT.replace(bonus_scale=scale) for scale in scales]
    assert_same_runs(found, ucb.simulate(each, mdps, STEPS, 2))


@warned
@pytest.mark.slow
@pytest.mark.parametrize("name", agents.CATALOGUE)
def test_every_agent_takes_traced_constants_tables_and_gamma(name):
    kind, mdps = agents.CATALOGUE[name], [irregular_mdp(0, 0.8), irregular_mdp(1, 0.6)]
    agent = kind(**{key: v for key, v in QUICK_LEARNERS.items() if key in kind().parameters()})
    run = jax.jit(jax.vmap(partial(ucb.rollout, steps=STEPS, seed=5), (None, 0)))
    assert_same_runs(
        run(agent, ucb.MDP.stack(mdps)), ucb.simulate(agent, mdps, STEPS, [5]).isel(seed=0)
    )


@explores
@pytest.mark.parametrize("agent", [AGENT, slow(agents.QLearning()), slow(agents.RMax(m=5))])
@pytest.mark.parametrize("on_device", quick_only([], [False, True]))
def test_32_bits_give_the_run_of_simulate(agent, on_device):
    with jax.enable_x64(False), as_on_a_device(on_device):
        found = jax.jit(jax.vmap(partial(ucb.rollout, agent, RIVER, STEPS)))(np.arange(2))
    runs = ucb.simulate(agent, RIVER, STEPS, 2, precision=32)
    assert (found.mistakes.dtype, found.regret.dtype) == (np.int32, np.float32)
    np.testing.assert_array_equal(found.mistakes, runs["mistakes"])
    np.testing.assert_allclose(found.regret, runs["regret"], 1e-4)


@pytest.mark.slow
def test_a_key_takes_the_place_of_a_seed():
    run = jax.jit(partial(ucb.rollout, AGENT, RIVER, 10**5, score=False))
    first, again, raw, other = (
        run(key) for key in (*map(jax.random.key, (1, 1)), jax.random.PRNGKey(1), jax.random.key(2))
    )
    assert first.mistakes is None and first.regret is None
    assert first.reward[-1] == again.reward[-1] == raw.reward[-1] != other.reward[-1]


@pytest.mark.slow
def test_suboptimality_is_that_of_each_snapshots_policy():
    mdp = irregular_mdp()
    found = jax.jit(lambda m: ucb.rollout(AGENT, m, STEPS, record="suboptimality", score=False))(
        mdp
    )
    policies = ucb.simulate(AGENT, mdp, STEPS, record="policy")["policy"].values[0]
    optimal = ucb.solve(mdp).values
    expected = [(optimal - policy_values(mdp, policy)) @ mdp.start for policy in policies]
    assert len(set(expected)) > 2
    np.testing.assert_allclose(found.suboptimality, expected, atol=1e-12)


@pytest.mark.slow
def test_a_custom_agent_runs_and_a_contract_violation_gives_no_count():
    found = jax.jit(lambda seed: ucb.rollout(Learner(), RIVER, STEPS, seed))(0)
    assert_same_runs(found, ucb.simulate(Learner(), RIVER, STEPS).isel(seed=0))
    with pytest.warns(ucb.Notice, match="1 of 1 runs: BrieflyNaN breaks the contract: its Q"):
        broken = jax.jit(lambda seed: ucb.rollout(BrieflyNaN(), RIVER, STEPS, seed))(0)
        jax.block_until_ready(broken)
    assert (broken.mistakes == -1).all() and np.isnan([broken.regret, broken.reward]).all()
    with pytest.raises(agents.ContractError, match="NaN"):
        ucb.rollout(BrieflyNaN(), RIVER, STEPS)


VALID = {"gamma": 0.9, "own": 0.01, "scored": 0.01, "scale": 0.001, "horizon": 20, "r": 1, "p": 1}
INVALID = [
    ({"gamma": 1}, r"gamma must be in \(0, 1\)"),
    ({"scored": 1e-15}, "64-bit arithmetic cannot resolve epsilon = 1e-15"),
    ({"scored": 20}, r"epsilon must be at most 1/\(1-gamma\) = 10"),
    ({"own": 20}, "epsilon must be at most"),
    ({"own": -1}, "epsilon must be a finite number above 0"),
    ({"own": np.nan}, "epsilon must be a finite number above 0"),
    ({"scale": -1}, "bonus_scale must be"),
    ({"horizon": 0}, "horizon must be at least 1"),
    ({"r": np.nan}, "rewards must be finite"),
    ({"p": 0.5}, "must be non-negative and sum to 1"),
]


def with_settings(gamma, own, scored, scale, horizon, r, p):
    tables = {"rewards": r * RIVER.rewards, "probabilities": p * RIVER.probabilities}
    mdp = dataclasses.replace(RIVER, **tables).with_gamma(gamma)
    agent = AGENT.replace(epsilon=own, bonus_scale=scale, horizon=horizon)
    return ucb.rollout(agent, mdp, 100, epsilon=scored, snapshots=1)


@pytest.mark.slow
@pytest.mark.parametrize("on_device", quick_only([False], [False, True]))
def test_an_invalid_traced_setting_gives_no_count_and_a_warning_with_its_cause(on_device):
    """The third run is valid: a traced count is rounded up, and 1e60 is finite in 64 bits."""
    run = jax.jit(jax.vmap(lambda settings: with_settings(**settings)))
    for changes, message in INVALID:
        rows = VALID | changes, VALID, VALID | {"horizon": 19.5, "scale": 1e60}
        settings = {name: np.array([row[name] for row in rows], float) for name in VALID}
        with as_on_a_device(on_device), pytest.warns(ucb.Notice, match=f"1 of 3 runs: .*{message}"):
            found = jax.block_until_ready(run(settings))
        assert found.mistakes.ravel().tolist() == [-1, 100, 100], changes
        assert np.isnan([found.regret[0], found.reward[0]]).all() and found.regret[1] > 0
        with pytest.raises(ucb.InputError, match=message):
            with_settings(**VALID | changes)


@pytest.mark.slow
def test_32_bits_warn_of_the_discounts_that_they_cannot_resolve():
    def run(gamma):
        return ucb.rollout(AGENT, RIVER.with_gamma(gamma), 100).mistakes[-1]

    remedy = "epsilon = 0.01 at gamma = 0.99; it needs at least 0.019, or jax_enable_x64"
    with jax.enable_x64(False), pytest.warns(ucb.Notice, match=remedy):
        counts = jax.vmap(run)(gammas := jnp.array([0.9, 0.99]))
    assert counts.tolist() == [100, -1]
    with jax.enable_x64(False):
        assert jax.export.export(jax.jit(jax.vmap(run)))(gammas).call(gammas).tolist() == [100, -1]


@warned
@pytest.mark.slow
@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize("kind, name", [(agents.FOCUS, "span"), (agents.PSRL, "concentration")])
def test_an_invalid_constant_cannot_make_a_run_loop_for_ever(kind, name, on_device):
    def run(value):
        return ucb.rollout(kind(**{name: value}), RIVER, 20).mistakes[-1]

    with as_on_a_device(on_device):
        counts = jax.jit(jax.vmap(run))(jnp.array([np.inf, 1, np.nan, -1]))
    assert (counts < 0).tolist() == [True, False, True, True]


@pytest.mark.slow
def test_what_is_not_traced_gets_the_warnings_of_simulate():
    cliff = ucb.MDP.from_gymnasium("CliffWalking-v1", 0.9)

    def said(call, *arguments):
        with pytest.warns(ucb.Notice) as notices:
            warnings.simplefilter("always")
            jax.eval_shape(call, *arguments)
        return {str(one.message) for one in notices}

    def run(scale=0.001, gamma=0.9):
        return ucb.rollout(agents.UCBMultiStage(bonus_scale=scale), cliff.with_gamma(gamma), 10**6)

    wanted = said(
        lambda: ucb.simulate(agents.UCBMultiStage(bonus_scale=0.001), cliff, 10).sizes["seed"]
    )
    kinds = "normalised", "absorbing", "too coarse"
    wanted = [next(text for text in wanted if kind in text) for kind in kinds]
    assert said(run) >= set(wanted) and said(run, 0.001) == set(wanted)
    assert said(run, 0.001, 0.9) == set(wanted[:2])


@pytest.mark.slow
def test_traced_rewards_that_are_normalised_get_a_warning():
    mdp = dataclasses.replace(RIVER, rewards=100 * RIVER.rewards)
    with pytest.warns(ucb.Notice, match="normalised.* epsilon = 0.01 is 1 in its own units"):
        jax.block_until_ready(jax.jit(lambda mdp: ucb.rollout(AGENT, mdp, 100))(mdp))


@pytest.mark.parametrize("traced", [0, 1, 2])
def test_a_run_of_years_is_refused_whatever_is_traced(traced):
    def run(one):
        agent, mdp, seed = (one if place == traced else x for place, x in enumerate(given))
        return ucb.rollout(agent, mdp, 1e16, seed)

    given = agents.MBIEEB(), RIVER, 0
    with pytest.raises(ucb.InputError, match="past the limit of 30 days"):
        jax.eval_shape(run, given[traced])
    with pytest.warns(ucb.Notice, match="needs about 7 hours"):
        jax.eval_shape(lambda b: ucb.rollout(AGENT.replace(bonus_scale=b), RIVER, 1e12), 0.001)


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_every_key_of_a_batch_counts_under_any_generator(impl):
    keys, mdp = jax.random.split(jax.random.key(0, impl=impl), 8), irregular_mdp()

    def draws(key):
        return ucb.rollout(AGENT, mdp, 50, key, score=False).reward[-1], mdp.step(key, 0, 1).reward

    batched = jax.vmap(draws)
    forwards, backwards = np.array(batched(keys)), np.array(batched(keys[::-1]))
    assert (forwards == backwards[:, ::-1]).all() and len(set(forwards[0])) == 8


@pytest.mark.slow
@warned
def test_each_run_reads_its_own_mdp_and_ends_with_every_step_absorbed():
    """Two axes of MDPs, which differ in their start too."""
    mdps = [dataclasses.replace(irregular_mdp(i), start=np.eye(4)[i]) for i in range(4)]
    grid = jax.tree.map(lambda x: x.reshape(2, 2, *x.shape[1:]), ucb.MDP.stack(mdps))
    agent = agents.RMax(m=10**4)
    run = jax.vmap(jax.vmap(lambda mdp: ucb.rollout(agent, mdp, 500, record="suboptimality")))
    found = jax.tree.map(lambda x: x.reshape(4, *x.shape[2:]), jax.jit(run)(grid))
    runs = ucb.simulate(agent, mdps, 500, record=["suboptimality", "visits"]).isel(seed=0)
    assert_same_runs(found, runs)
    np.testing.assert_allclose(found.suboptimality, runs["suboptimality"], 1e-9)
    np.testing.assert_array_equal(found.state.samples.visits, runs["visits"])


@pytest.mark.parametrize("platform", ["cuda", slow("tpu")])
def test_it_lowers_for_a_device_with_no_callback(platform):
    """On the device's own machine there is one, before the loop, to warn of invalid runs."""

    def run(mdp, scale, seed):
        part = partial(ucb.rollout, AGENT.replace(bonus_scale=scale), mdp, STEPS)
        return part(start=part(seed, record=["mistakes_by_cause", {"n": lambda s: s.visits}]))

    with jax.enable_x64(platform == "cuda"):
        traced = jax.jit(jax.vmap(run)).trace(ucb.mdps.garnets(3), np.ones(3), np.arange(3))
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text and not re.findall(r"callback|stablehlo\.(?:send|recv)", text)


@pytest.mark.slow
def test_it_runs_under_shard_map():
    script = """
import jax, numpy as np, ucbms_jax as ucb
from tests.helpers import AGENT
jax.config.update("jax_enable_x64", True)
mesh, each = jax.sharding.Mesh(np.array(jax.devices()), ("mdps",)), jax.P("mdps")
run, stack = jax.vmap(lambda mdp: ucb.rollout(AGENT, mdp, 10**4, 3)), ucb.mdps.garnets(8)
found = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=each, out_specs=each))(stack)
assert len(found.mistakes.devices()) == 4
assert (found.mistakes == ucb.simulate(AGENT, stack, 10**4, [3])["mistakes"].values[:, 0]).all()
go_on = jax.vmap(lambda mdp, start: ucb.rollout(AGENT, mdp, 10**4, start=start))
found = jax.jit(jax.shard_map(go_on, mesh=mesh, in_specs=each, out_specs=each))(stack, found)
whole = ucb.simulate(AGENT, stack, 2 * 10**4, [3])["mistakes"].values[:, 0, -1]
assert (found.mistakes[:, -1] == whole).all()
"""
    run_python("-c", script, **cpu_devices(4))


@pytest.mark.slow
def test_sharded_seeds_are_divided_among_the_devices():
    script = """
import jax, numpy as np, ucbms_jax as ucb
mdp = ucb.mdps.garnet(6, 2, 3)
agent, kinds, seeds = ucb.agents.QLearning(exploration=0.9), jax.sharding.AxisType, np.arange(6)
run = jax.jit(jax.vmap(lambda seed: ucb.rollout(agent, mdp, 999, seed, snapshots=1).reward))
wanted = ucb.simulate(agent, mdp, 999, 6, precision=32, snapshots=1)["reward"].values
assert len(np.unique(wanted)) == 6
for kind in kinds.Auto, kinds.Explicit:
    mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))
    sharded = jax.device_put(seeds, jax.NamedSharding(mesh, jax.P("x")))
    with jax.set_mesh(mesh if kind == kinds.Explicit else None):
        program = run.lower(sharded).compile()
    assert "xla_cpu_small_call" in program.as_text()
    np.testing.assert_allclose(program(sharded), wanted, rtol=1e-5)
"""
    run_python("-W", "ignore", "-c", script, **cpu_devices(4))


def test_a_64_bit_run_is_not_lowered_for_a_tpu():
    with jax.enable_x64(True), pytest.raises(ucb.InputError, match="TPU lacks float64"):
        traced = jax.jit(lambda seed: ucb.rollout(AGENT, RIVER, STEPS, seed).mistakes).trace(0)
        traced.lower(lowering_platforms=("tpu",))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"mdp": ucb.mdps.garnets(2)}, "for a stack, use jax.vmap"),
        ({"seed": [1, 2]}, "for several, use jax.vmap"),
        ({"seed": -1}, "seed must be"),
        ({"agent": "RMax"}, "expected an agent"),
        ({"record": "visit"}, "did you mean 'visits'"),
        ({"epsilon": 11}, "at most 1/"),
        ({"mdp": ucb.mdps.garnet(5000)}, 'record="suboptimality"'),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ucb.InputError, match=message):
        ucb.rollout(**{"agent": AGENT, "mdp": RIVER, "steps": 10} | changes)


def test_the_length_cannot_be_traced():
    with pytest.raises(ucb.InputError, match="cannot be traced"):
        jax.jit(partial(ucb.rollout, AGENT, RIVER))(10)
