"""Runs of more than 10^18 steps, which use float64 counters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ucbms_jax as ucb
from tests.helpers import irregular_mdp
from ucbms_jax import agents
from ucbms_jax.agents import UCBMultiStage
from ucbms_jax.agents.base import first_state
from ucbms_jax.arrays.counts import wide_counts
from ucbms_jax.cli import main

HARD = [ucb.mdps.hard(gamma, 0.05) for gamma in (0.99, 0.999)]


@pytest.mark.slow
def test_mistakes_on_the_hard_mdp_match_recorded_noise_free_values():
    """These are regression values. `fluid_limit` agrees with the final ones to 0.2%."""
    runs = ucb.simulate(UCBMultiStage(epsilon=0.05), HARD, 1e36).isel(seed=0)
    expected = [[1.717e13, 1.730e13, 1.732e13, 1.732e13], [1.241e17, 3.082e17, 3.189e17, 3.193e17]]
    np.testing.assert_allclose(runs["mistakes"].sel(step=[1e18, 1e21, 1e24, 1e36]), expected, 0.01)
    assert runs["certified"].all() and not (runs["discarded_leaps"] + runs["lapsed_skips"]).any()
    assert (runs["mistakes"] <= runs["step"]).all() and runs.attrs["steps"] == 1e36


@pytest.mark.slow
@pytest.mark.parametrize("kind", [agents.RMax, agents.DelayedQ])
def test_the_baselines_settle_too(kind):
    runs = ucb.simulate(kind(epsilon=0.05), HARD[1], 1e36, until="settled")
    assert runs["certified"].all() and runs["stopped_at"] < 1e26
    assert runs["mistakes"][0, -1] > 8 * runs.attrs["m"] and runs["mistakes"][0, -1] > 2**63


@pytest.mark.slow
def test_float64_counters_agree_with_integer_ones():
    """The agent learns between 10^15 and 10^18 steps, and float64 counters round from 9e15."""
    agent = UCBMultiStage(epsilon=0.05, horizon=8, bonus_scale=1e5, max_visits=10**18)
    mdp = ucb.mdps.hard(0.8, 0.05)
    exact, wide = (ucb.simulate(agent, mdp, steps, 200) for steps in (1e18, 2e18))
    for name in "mistakes", "regret", "reward":
        first, second = (runs[name].sel(step=[10**15, 10**18]).values for runs in (exact, wide))
        np.testing.assert_allclose(first[:, 0], second[:, 0], rtol=1e-12)
        assert (first[:, 1] > 2 * first[:, 0]).all()
        assert stats.ks_2samp(first[:100, 1], second[100:, 1]).pvalue > 0.01


STAGED = [
    UCBMultiStage(horizon=4, stage_repeats=2, bonus_scale=0.01),
    agents.UCBMultiStageAdvantage(
        horizon=4, stage_repeats=2, bonus_scale=0.01, reference_visits=30
    ),
    agents.BatchedUCBQLearning(horizon=3, resolution=1, bonus_scale=0.003),
    agents.MoRMax(m=5),
    agents.PSRL(),
    agents.FOCUS(),
    agents.UCRL2(),
    agents.UCRLGamma(m=4321.1, horizon=5, log_term=1.0, confidence_scale=0.1),
    agents.MedianPAC(groups=4, max_samples=256, tolerance=0.01),
]


@pytest.mark.parametrize("agent", STAGED, ids=lambda agent: type(agent).__name__)
def test_every_counter_of_an_agent_becomes_float64(agent):
    task = irregular_mdp().task
    with jax.enable_x64(True), wide_counts(True):
        state = jax.eval_shape(lambda: first_state(agent, task, jax.random.key(0)))
        step = agents.Transition(*jnp.zeros(2, jnp.int32), 0.5, jnp.int32(1))
        after = jax.eval_shape(agent.update, state, step)[0]
    types = [[leaf.dtype for leaf in jax.tree.leaves(tree)] for tree in (state, after)]
    assert agent.wide_counts and types[0] == types[1] and np.int64 not in types[0]


def test_constants_do_not_saturate():
    task = ucb.mdps.hard(0.9999, 0.05).task
    paper, rmax = (
        kind(epsilon=0.05).resolve(task) for kind in (agents.UCBMultiStageAdvantage, agents.RMax)
    )
    horizon, log_term = float(paper.horizon), np.log(40)
    assert paper.max_visits == pytest.approx(
        128 * horizon**5 * 400 * np.log(320 * horizon**2) * log_term
    )
    assert paper.reference_visits == pytest.approx(8 * horizon**8 * np.log(80 * horizon) * log_term)
    assert rmax.m == pytest.approx(2 * np.log(16 * 320) / (0.05e-8 / 4) ** 2)
    assert jax.jit(lambda agent: agent.m > 0)(rmax)


class Narrow(agents.StagedAgent):
    def init(self, task):
        return jnp.zeros(task.allowed.shape, int)


@pytest.mark.parametrize(
    "agent, steps, options, message",
    [
        (UCBMultiStage(), 2e36, {}, r"at most 1e36"),
        (UCBMultiStage(), 1e19, {"engine": "walk", "until": "settled"}, "use the leap engine"),
        (agents.UCBQLearning(), 1e19, {"until": "settled"}, "BatchedUCBQLearning"),
        (Narrow(), 1e19, {}, r"Narrow, whose integers would overflow.*count_type"),
    ],
)
def test_unsupported_long_runs_are_rejected(agent, steps, options, message):
    with pytest.raises(ValueError, match=message):
        ucb.simulate(agent, HARD[0], steps, **options)


@pytest.mark.slow
def test_sweeps_files_statistics_and_plots(tmp_path, capsys):
    agent = {"name": "UCBMultiStage", "horizon": 8, "bonus_scale": 1e8, "max_visits": 1e33}
    config = {"seeds": 6, "gamma": [0.7, 0.75, 0.8], "epsilon": 0.05, "until": "settled"}
    config |= {"agents": [agent], "mdps": ["hard"]}
    for steps in 1e18, 1e20, 1e30:
        runs = ucb.sweep(config | {"steps": steps}, tmp_path / "extended")
    xr.testing.assert_equal(runs, ucb.sweep(config | {"steps": 1e30}, tmp_path / "at once"))
    final = runs["mistakes"].isel(step=-1)
    assert runs["settled"].all() and (final > 1e20).all() and (runs["stopped_at"] < 1e30).all()

    ucb.save_results(runs, tmp_path / "runs.nc")
    xr.testing.assert_equal(ucb.open_results(tmp_path / "runs.nc"), runs)
    with pytest.warns(ucb.Notice, match="seeds, so"):
        np.testing.assert_allclose(ucb.analysis.summarize(final)["mean"], final.mean("seed"))
    main(["report", str(tmp_path / "extended"), "--out", str(tmp_path)])
    assert "1e30 steps" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_batched_ucb_q_learning_settles_at_the_published_constants():
    agent = agents.BatchedUCBQLearning(epsilon=0.05, resolution=1)  # as in the headline
    runs = ucb.simulate(agent, HARD[0], 1e24, until="settled")
    assert runs["settled"].all() and not runs["certified"].any()
    assert 1e18 < runs["stopped_at"] < 1e24 and runs["mistakes"][0, -1] > 1.732e13
