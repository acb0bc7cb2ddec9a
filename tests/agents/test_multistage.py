"""Both UCB-MultiStage agents against plain-Python references, under `walk` and `batch`."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ucbms_jax as ucb
from tests.helpers import ALL_RECORDS, as_on_a_device, irregular_mdp, noisy_mdp, slow, warned
from tests.references import multistage, values
from ucbms_jax.agents import Transition, UCBMultiStage, UCBMultiStageAdvantage
from ucbms_jax.agents._shared.stages import most_stages

# Padded to the shape of `noisy_mdp`, so that both use the same compiled programs.
MDP, STEPS, EPSILONS = irregular_mdp().padded(6), 6000, [0.02, 0.2]
SMALL = {"horizon": 6, "stage_repeats": 3, "bonus_scale": 0.005}


def pair(name, **changes):
    shared = MDP.allowed.tolist(), MDP.gamma, 6, 3, 0.005
    if name == "plain":
        return UCBMultiStage(**SMALL, max_visits=900), multistage.MultiStage(*shared, N0=900)
    agent = UCBMultiStageAdvantage(**SMALL, reference_visits=150)
    return agent, multistage.Advantage(*shared, N1=150, **changes)


def run(agent, engine, seeds=(3,), mdp=MDP, steps=STEPS):
    with as_on_a_device(engine == "batch"):
        return ucb.simulate(
            agent, mdp, steps, seeds, engine=engine, epsilon=EPSILONS, record=ALL_RECORDS
        )


@pytest.mark.parametrize(
    "name, engine",
    [("plain", "walk"), ("plain", "batch"), ("advantage", "walk"), slow("advantage", "batch")],
)
def test_every_record_matches_the_reference(name, engine):
    agent, reference = pair(name)
    path, runs = ucb.trace(agent, MDP, STEPS, seed=3), run(agent, engine, [5, 3]).sel(seed=3)
    suboptimality, tables = values.replay(reference, MDP, path)
    states, at = path["state"].values, runs["step"].values
    after = np.concatenate([tables[1:], [reference.Q]])

    np.testing.assert_array_equal(path["action"], tables.argmax(-1)[np.arange(STEPS), states])
    np.testing.assert_allclose(runs["q_values"], reference.Q, rtol=1e-9)
    np.testing.assert_allclose(runs["q_history"], after[at - 1], rtol=1e-9)
    np.testing.assert_array_equal(runs["policy"], after.argmax(-1)[at - 1])
    np.testing.assert_allclose(path["loss"], suboptimality, atol=1e-10)
    np.testing.assert_allclose(runs["regret"], suboptimality.cumsum()[at - 1], atol=1e-8)
    np.testing.assert_allclose(runs["reward"], path["reward"].cumsum()[at - 1])
    for name, count in reference.counts.items():
        assert runs[name][-1] == count > 0
    assert runs["policy_switches"][-1] == (after.argmax(-1) != tables.argmax(-1)).any(1).sum() > 20
    assert all(runs["visits"][s, a] == x["n"] for (s, a), x in reference.stats.items())

    P, R = MDP.to_arrays()
    q_star = (P * (R + MDP.gamma * values.best_values(MDP))).sum(-1)
    gaps = values.best_values(MDP)[states] - q_star[states, path["action"]]
    np.testing.assert_allclose(runs["gap_regret"], gaps.cumsum()[at - 1], atol=1e-8)
    margins = np.minimum.accumulate((after - q_star)[:, MDP.allowed].min(axis=1))
    np.testing.assert_allclose(runs["optimism"], margins[at - 1], atol=1e-9)
    V, taken = tables.max(-1), (states, path["action"].values)
    residuals = V[np.arange(STEPS), states] - (P[taken] * (R[taken] + MDP.gamma * V)).sum(-1)
    for epsilon in EPSILONS:
        scored = runs.sel(epsilon=epsilon)
        np.testing.assert_array_equal(
            scored["mistakes"], (suboptimality > epsilon).cumsum()[at - 1]
        )
        assert 0 < scored["mistakes"][-1] < STEPS
        clipped = residuals * (residuals >= epsilon / (8 * 6))
        np.testing.assert_allclose(scored["pseudo_regret"], clipped.cumsum()[at - 1], atol=1e-8)


@pytest.mark.parametrize("part", ["stage variance", "ref variance", "reference update", "clearing"])
def test_ablating_any_part_of_advantage_changes_q_at_these_settings(part):
    agent, broken = pair("advantage", without=part)
    values.replay(broken, MDP, ucb.trace(agent, MDP, STEPS, seed=3))
    q = run(agent, "walk")["q_values"].values[0]
    assert abs(q[MDP.allowed] - np.array(broken.Q)[MDP.allowed]).max() > 1e-5


@pytest.mark.parametrize("horizon, repeats", [(47, 0), (55, 1), (1, 2)])
def test_stages_grow_in_integers(horizon, repeats):
    agent = UCBMultiStage(horizon=horizon, stage_repeats=repeats, bonus_scale=0.01)
    runs = run(agent, "walk").isel(seed=0, step=-1)
    for name, each in ("type_one_updates", repeats), ("type_two_updates", 1):
        ends = np.array(list(multistage.stage_ends(horizon, each)))
        assert runs[name] == (ends[:, None] <= runs["visits"].values.ravel()).sum()


@pytest.mark.parametrize(
    "gamma, epsilon, H, B", [(0.9, 0.1, 64, 8), (0.9, 0.01, 86, 10), (0.99, 0.1, 895, 30)]
)
def test_published_constants(gamma, epsilon, H, B):
    task, iota = ucb.mdps.river_swim(gamma).task, math.log(40)
    plain = UCBMultiStage(epsilon=epsilon).resolve(task)
    advantage = UCBMultiStageAdvantage(epsilon=epsilon).resolve(task)
    assert (plain.horizon, plain.stage_repeats, advantage.stage_repeats) == (H, B, H**3)
    n0 = 6**3 * 2 * H**5 * math.log(4 * H**2 * 6 / epsilon) * iota / epsilon**2
    n1 = 12 * H**8 * math.log(4 * H / epsilon) * iota
    assert plain.max_visits == pytest.approx(n0, rel=1e-12)
    assert advantage.reference_visits == pytest.approx(n1, rel=1e-12)


def test_the_union_bound_covers_the_true_number_of_stages():
    task = MDP.task
    agent = UCBMultiStage(**SMALL, max_visits=10**5, union_bound=True).resolve(task)
    stages = [sum(end <= 10**5 for end in multistage.stage_ends(6, each)) + 1 for each in (3, 1)]
    assert stages[0] <= most_stages(6, 3, 1e5) <= 2 * stages[0]
    exact = math.log(2 * (8 * 12 * sum(stages) + 6 + 3) / 0.05)
    assert exact <= agent.log_term <= exact + math.log(2)
    assert UCBMultiStageAdvantage(union_bound=True).resolve(task).log_term > agent.log_term


@warned
@given(st.integers(0, 10**6), st.sampled_from([0.3, 0.5]), st.sampled_from(["plain", "advantage"]))
def test_q_never_rises_and_stays_optimistic_at_the_papers_constants(seed, gamma, name):
    agent, mdp = type(pair(name)[0])(epsilon=0.5), irregular_mdp(seed, gamma).padded(6)
    runs = run(agent, "walk", [seed], mdp, 10**5)
    history = runs["q_history"].values[0][:, mdp.allowed]
    assert (np.diff(history, axis=0) <= 0).all() and history[-1].min() < history[0].min()
    assert runs["optimism"].min() >= 0


@pytest.mark.parametrize("x64", [True, False])
def test_the_agent_works_under_a_callers_jit_vmap_and_scan(x64):
    agent, reference = pair("advantage")
    path = ucb.trace(agent, MDP, 1500, seed=3)
    values.replay(reference, MDP, path)

    def learn(scale):
        scaled = agent.replace(bonus_scale=scale)
        steps = Transition(*(jnp.asarray(path[name].values) for name in Transition._fields))
        return scaled.q_values(jax.lax.scan(scaled.update, scaled.init(MDP.task), steps)[0])

    with jax.enable_x64(x64):
        chex.clear_trace_counter()
        program = jax.jit(jax.vmap(chex.assert_max_traces(learn, 1)))
        small, large = (np.asarray(program(jnp.array([c, 1])))[0] for c in (0.005, 0.3))
    np.testing.assert_allclose(small, reference.Q, rtol=1e-9 if x64 else 1e-5)
    assert (large >= small).all() and (large > small).any()


@pytest.mark.parametrize("name", ["plain", "advantage"])
def test_random_rewards_match_the_reference(name):
    (agent, reference), mdp = pair(name), noisy_mdp()
    suboptimality, _ = values.replay(reference, mdp, ucb.trace(agent, mdp, STEPS))
    runs = run(agent, "walk", [0], mdp).isel(seed=0, step=-1)
    np.testing.assert_allclose(runs["q_values"], reference.Q, rtol=1e-9)
    assert runs["regret"] == pytest.approx(suboptimality.sum())


@pytest.mark.parametrize("parent", [UCBMultiStage, UCBMultiStageAdvantage])
def test_a_variant_whose_override_would_be_ignored_is_rejected(parent):
    with pytest.raises(ucb.InputError, match=r"Bold defines _bonus_weight.*override close"):

        class Bold(parent):
            def _bonus_weight(self, constants):
                return 0.5

    class Whole(parent):
        def _increments(self, count):
            return count

        def absorb(self, state, transition, count):
            return super().absorb(state, transition, self._increments(count))

    assert Whole(epsilon=0.2).epsilon == 0.2
