"""`rollout` gives the runs of `simulate`, whatever is traced."""

import re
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
    broken = jax.jit(lambda seed: ucb.rollout(BrieflyNaN(), RIVER, STEPS, seed))(0)
    assert (broken.mistakes == -1).all() and np.isnan([broken.regret, broken.reward]).all()
    with pytest.raises(agents.ContractError, match="NaN"):
        ucb.rollout(BrieflyNaN(), RIVER, STEPS)


@pytest.mark.slow
def test_an_invalid_traced_setting_gives_no_count():
    def run(gamma, epsilon):
        return ucb.rollout(AGENT, RIVER.with_gamma(gamma), 100, epsilon=epsilon).mistakes[-1]

    counts = jax.jit(jax.vmap(run))(jnp.array([0.9, 1, 0.9]), jnp.array([0.01, 0.01, 1e-15]))
    assert counts.tolist() == [100, -1, -1]


@pytest.mark.parametrize("platform", ["cuda", slow("tpu")])
def test_it_lowers_for_a_device_with_no_callback(platform):
    def run(mdp, scale, seed):
        return ucb.rollout(AGENT.replace(bonus_scale=scale), mdp, STEPS, seed)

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
"""
    run_python("-c", script, XLA_FLAGS="--xla_force_host_platform_device_count=4")


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"mdp": ucb.mdps.garnets(2)}, "for a stack, use jax.vmap"),
        ({"seed": [1, 2]}, "for several, use jax.vmap"),
        ({"seed": -1}, "seed must be"),
        ({"agent": "RMax"}, "expected an agent"),
        ({"record": "visits"}, "record for rollout"),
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
