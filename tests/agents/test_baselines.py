"""The baseline agents, against plain-Python references, under every engine, and the contract."""

import ast
import inspect
import math

import jax
import numpy as np
import optax
import pytest
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import as_on_a_device, explores, noisy_mdp, quick_only
from tests.references import baselines, values
from ucbms_jax import agents
from ucbms_jax.request import abstract_state
from ucbms_jax.simulation.cell import make_cell
from ucbms_jax.simulation.options import Options

MDP, STEPS = noisy_mdp(), 2000  # with random rewards and unavailable actions
TASK = MDP.allowed.tolist(), MDP.gamma
EXACT = {"tolerance": 1e-12}
DECAY = {"schedule": "linear_schedule", "init_value": 1, "end_value": 0.5, "transition_steps": 64}
CASES = {
    "DelayedQ": (agents.DelayedQ(m=8, margin=0.05), lambda: baselines.DelayedQ(*TASK, 8, 0.05)),
    "UCBQLearning": (
        agents.UCBQLearning(horizon=7.5, bonus_scale=0.003),
        lambda: baselines.UCBQ(*TASK, 7.5, 0.003),
    ),
    "BatchedUCBQLearning": (
        agents.BatchedUCBQLearning(horizon=7.5, bonus_scale=0.003, resolution=8),
        lambda: baselines.BatchedUCBQ(*TASK, 7.5, 0.003, 8),
    ),
    "QLearning": (
        agents.QLearning(learning_rate=DECAY, exploration=0.3),
        lambda: baselines.QLearning(*TASK, lambda n: 1 - min(n, 64) / 128),
    ),
    "OptimisticQ": (agents.OptimisticQ(bonus_scale=0.1), lambda: baselines.OptimisticQ(*TASK, 0.1)),
    "RMax": (agents.RMax(m=20, **EXACT), lambda: baselines.RMax(*TASK, 20)),
    "MoRMax": (
        agents.MoRMax(m=10, margin=0.01, **EXACT),
        lambda: baselines.MoRMax(*TASK, 10, 0.01),
    ),
    "MBIEEB": (agents.MBIEEB(m=25, beta=0.4, **EXACT), lambda: baselines.MBIEEB(*TASK, 25, 0.4)),
    "UCRLGamma": (
        agents.UCRLGamma(m=4321.1, horizon=5, log_term=1.0, confidence_scale=0.1, **EXACT),
        lambda: baselines.UCRL(*TASK, 0.1, 4321.1, 5, 0.1 * (1 + math.log(4))),
    ),
    "MedianPAC": (
        agents.MedianPAC(groups=4, max_samples=256, tolerance=0.01, bonus_scale=4),
        lambda: baselines.MedianPAC(*TASK, 4, 256, 0.01, 4),
    ),
    "FOCUS": (
        agents.FOCUS(span=0.3, max_steps=1e6, confidence_scale=0.01),
        lambda: baselines.FOCUS(*TASK, 0.3, 0.01 * math.log(9 * 16 * 3 * 1e6 / 0.05)),
    ),
    "UCRL2": (agents.UCRL2(confidence_scale=0.003), lambda: baselines.UCRL2(*TASK, 0.003)),
    "KL-UCRL": (
        agents.UCRL2(confidence_scale=0.03, kl=True),
        lambda: baselines.UCRL2(*TASK, 0.03, kl=True),
    ),
}


def replayed(name):
    """A trace, the reference after replaying it, and the suboptimality and Q before each step."""
    path, reference = ucb.trace(CASES[name][0], MDP, STEPS, seed=2), CASES[name][1]()
    return path, reference, *values.replay(reference, MDP, path)


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_its_reference_at_every_step(name):
    agent, (path, _, suboptimality, tables) = CASES[name][0], replayed(name)
    np.testing.assert_allclose(path["loss"], suboptimality, atol=1e-10)
    assert len(np.unique(suboptimality.round(9))) > 5
    greedy = tables.argmax(-1)[np.arange(STEPS), path["state"]] == path["action"]
    assert greedy.all() or name == "QLearning"
    assert MDP.allowed[path["state"], path["action"]].all()

    def step(state, transition):
        return agent.update(state, transition)[0], agent.q_values(state)

    steps = agents.Transition(*(path[column].values for column in agents.Transition._fields))
    with jax.enable_x64(True):
        q = jax.jit(lambda steps: jax.lax.scan(step, agent.init(MDP.task), steps)[1])(steps)
        np.testing.assert_allclose(q, tables, rtol=1e-9)


@explores
@pytest.mark.slow
@pytest.mark.parametrize("engine", ["walk", "batch"])
@pytest.mark.parametrize("name", CASES)
def test_each_engine_agrees_with_the_reference(name, engine):
    agent, (_, reference, suboptimality, tables) = CASES[name][0], replayed(name)
    with as_on_a_device(engine == "batch"):
        runs = ucb.simulate(agent, MDP, STEPS, [7, 2], engine=engine, record="q_history")
    runs = runs.sel(seed=2)
    np.testing.assert_allclose(runs["q_history"][:-1], tables[runs["step"][:-1]], rtol=1e-9)
    np.testing.assert_allclose(runs["q_values"], reference.Q, rtol=1e-9)
    assert runs["mistakes"][-1] == (suboptimality > agent.epsilon).sum()


@explores
@pytest.mark.parametrize("name", quick_only(["UCBMultiStage"], agents.CATALOGUE))
def test_obeys_the_contract(name):
    kind = agents.CATALOGUE[name]
    small = {"horizon": 4, "stage_repeats": 2, "bonus_scale": 0.01} if "Multi" in name else {}
    agent = CASES[name][0] if name in CASES else kind(**small)
    assert ucb.check_agent(agent, steps=150) is None
    assert kind.caution in agent.parameters()


SLOW = {
    "DelayedQ": agents.DelayedQ(m=4000, margin=0.02),
    "RMax": agents.RMax(m=20_000),
    "UCRLGamma": agents.UCRLGamma(m=2e6, horizon=5, log_term=1.0),
    "MedianPAC": agents.MedianPAC(groups=4, bonus_scale=0.3),
    "FOCUS": agents.FOCUS(confidence_scale=0.01),
    "UCRL2": agents.UCRL2(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOW)
def test_leap_and_walk_have_the_same_distribution(name):
    by_walk, by_leap = (
        ucb.simulate(
            SLOW[name], MDP, 300_000, seeds, engine=engine, snapshots=1, record="q_history"
        )
        for engine, seeds in (("walk", range(100)), ("leap", range(100, 300)))
    )
    assert by_leap["leapt_steps"].mean() > 0.7 * 300_000
    for measure in (lambda r: r["regret"][:, -1], lambda r: r["q_values"][:, 1, 1]):
        assert stats.ks_2samp(measure(by_walk), measure(by_leap)).pvalue > 0.002


@pytest.mark.parametrize("name", ["UCBQLearning", "MBIEEB", "QLearning"])
def test_leap_rejects_agents_that_are_not_staged(name):
    with pytest.raises(ValueError, match=f"cannot run {name}: its values can change on every step"):
        ucb.simulate(CASES[name][0], MDP, 10, engine="leap")


def test_batches_of_size_one_reproduce_ucb_q_learning():
    exact, batched = (
        CASES["UCBQLearning"][0],
        CASES["BatchedUCBQLearning"][0].replace(resolution=200),
    )
    first, second = (ucb.trace(agent, MDP, STEPS, seed=2) for agent in (exact, batched))
    assert first.equals(second)


@pytest.mark.slow
def test_batching_barely_changes_the_mistake_count_when_the_bonus_dominates():
    mdps = [ucb.mdps.garnet(4, 3, 4, 0.7, seed=seed) for seed in range(5)]
    pair = [
        kind(epsilon=0.05, bonus_scale=0.05)
        for kind in (agents.UCBQLearning, agents.BatchedUCBQLearning)
    ]
    runs = ucb.simulate(pair, mdps, 4e6, 6, snapshots=1)
    exact, batched = runs["mistakes"][..., -1].mean("seed")
    assert (exact > 1e5).all() and (exact < 3e6).all()
    np.testing.assert_allclose(batched, exact, rtol=0.05)


@pytest.mark.slow
def test_psrl_matches_its_reference_in_regret_and_episode_count():
    runs = ucb.simulate(agents.PSRL(), MDP, 400, 1000, record=["counts", "gap_regret"], snapshots=1)
    optimal = ucb.solve(MDP)
    gaps, regrets, episodes = optimal.values[:, None] - optimal.q_values, [], []
    for seed in range(100):
        reference, state, regret = baselines.PSRL(*TASK, seed), seed % 2, 0
        for _ in range(400):
            action = int(np.argmax(reference.Q[state]))
            [k] = reference.random.choices(
                range(MDP.rewards.shape[-1]), MDP.probabilities[state, action]
            )
            next_state, regret = int(MDP.successors[state, action, k]), regret + gaps[state, action]
            reference.update(state, action, float(MDP.rewards[state, action, k]), next_state)
            state = next_state
        regrets.append(regret)
        episodes.append(reference.episodes)
    assert stats.ks_2samp(regrets, runs["gap_regret"][:, 0]).pvalue > 0.01
    assert stats.ttest_ind(episodes, runs["episodes"][:, 0]).pvalue > 0.01
    assert not runs["settled"].any()


def test_psrl_uses_only_public_names():
    tree = ast.parse(inspect.getsource(agents.psrl))
    imports = [n for n in tree.body if isinstance(n, ast.ImportFrom) and "ucbms" in n.module]
    assert {a.name for n in imports for a in n.names} <= {*agents.__all__, *ucb.__all__}


@pytest.mark.slow
def test_optimistic_q_matches_the_authors_regret_on_jump_river_swim():
    """The authors' five runs give 1228 to 1263 at step 10,000, and 3391 to 3766 at 49,000."""
    mdp, gain = ucb.mdps.jump_river_swim(), 0.2096027
    assert 1e-9 * ucb.solve(mdp.with_gamma(1 - 1e-9)).values[0] == pytest.approx(gain, abs=1e-6)
    runs = ucb.simulate(agents.OptimisticQ(), mdp, 49_000, 500, snapshots=[10_000], score=False)
    low, high = (gain * runs["step"] - runs["reward"]).quantile([0.01, 0.99], "seed").values
    assert (low < [1228, 3391]).all() and (high > [1263, 3766]).all() and (high < 1.2 * low).all()


@pytest.mark.slow
def test_psrl_samples_from_the_dirichlet_distribution():
    shapes = np.array([0.3, 1, 4])
    samples = agents.psrl._dirichlet(jax.random.key(0), np.tile(shapes, (5000, 1)))
    for column, shape in zip(samples.T, shapes, strict=True):
        assert stats.kstest(column, stats.beta(shape, shapes.sum() - shape).cdf).pvalue > 0.005


def test_default_constants_match_the_worked_example():
    def resolved(kind):
        return kind(epsilon=0.1, failure_prob=0.1).resolve(task)

    task = ucb.mdps.river_swim(gamma=0.9).task
    assert resolved(agents.DelayedQ).m == 707_777_992
    assert resolved(agents.RMax).m == 308_464_705
    assert resolved(agents.MoRMax).m == pytest.approx(1.698e9, rel=3e-4)
    ucbq, ucrl, median = map(resolved, (agents.UCBQLearning, agents.UCRLGamma, agents.MedianPAC))
    assert ucbq.horizon == pytest.approx(153.513, abs=1e-3)
    assert ucbq._bonus(0.9, ucbq.horizon, 12, 1) == pytest.approx(1797.78, abs=0.01)
    assert (ucrl.log_term, ucrl.m, ucrl.horizon) == pytest.approx(
        (12.5905, 3.2106e10, 85), rel=2e-5
    )
    assert ucrl._thresholds(task).min() == pytest.approx(2.68e7, rel=2e-3)
    assert (median.tolerance, median.groups, median.max_samples) == pytest.approx(
        (0.002, 67, 67 * 2**25)
    )
    mbie, tau = resolved(agents.MBIEEB), 0.1 * 0.01 / 8
    assert mbie.m == math.ceil(2 * (6 * math.log(2) + math.log(240)) / tau**2)
    assert mbie.beta == pytest.approx(10 * math.sqrt(math.log(240 * mbie.m) / 2))


@pytest.mark.parametrize("name", agents.CATALOGUE)
def test_only_model_based_state_grows_faster_than_sa(name):
    agent, options = agents.CATALOGUE[name](), Options.checked(1)
    shapes = (make_cell(agent, ucb.mdps.garnet(s, 4), options).shape for s in (50, 500))
    states = (jax.tree.leaves(abstract_state(one.signature, one.sizes[:2])) for one in shapes)
    small, large = (sum(x.size * x.dtype.itemsize for x in state) for state in states)
    planners = "RMax", "MoRMax", "UCRLGamma", "MedianPAC", "MBIEEB", "PSRL", "FOCUS", "UCRL2"
    model_based = name in planners
    assert large > 50 * small if model_based else large <= 10 * small


@pytest.mark.slow
@explores
def test_exploration_follows_its_schedule_and_is_uniform_over_allowed_actions():
    schedule = optax.piecewise_constant_schedule(1.0, {6000: 0.0})
    agent = agents.QLearning(exploration=schedule, learning_rate=0.0, ties="first")
    path = ucb.trace(agent, MDP, 8000)
    greedy = path["action"] == MDP.allowed.argmax(axis=1)[path["state"]]
    assert greedy[6000:].all() and not greedy[5990:6000].all()
    visits = ucb.simulate(agent, MDP, 6000, 200, record="visits")["visits"].sum("seed").values
    for counts, allowed in zip(visits, MDP.allowed, strict=True):
        assert stats.chisquare(counts[allowed]).pvalue > 0.001 and not counts[~allowed].any()


def test_the_planner_does_not_sweep_under_vmap_unless_a_model_changed():
    from ucbms_jax.agents._shared.planner import replan
    from ucbms_jax.agents._shared.q_table import QTable

    sweeps = []

    def backup(values):
        jax.debug.callback(lambda: sweeps.append(1))
        return 0.5 * values[:, None] + np.zeros(3)

    plan = jax.jit(
        jax.vmap(lambda changed: replan(QTable.optimistic(MDP.task), backup, 1e-3, changed))
    )
    jax.block_until_ready(plan(np.array([False, False])))
    assert not sweeps
    np.testing.assert_allclose(plan(np.array([True, False])).values[:, 0], [0, 5], atol=0.01)
    assert sweeps
