"""The benchmarks compare like with like, and count what they say."""

import pytest

import ucbms_jax as ucb
from experiments.benchmarks import baselines, engines, kernels


@pytest.mark.slow
def test_the_benchmarks_baselines_are_the_same_agent():
    P, R = [[[0, 1], [1, 0]], [[1, 0], [0, 1]]], [[0.1, 0.3], [0.8, 0.2]]
    cycle = ucb.MDP.from_arrays(P, R, 0.9, layout="SAS'")
    ours = ucb.simulate(engines.AGENT, cycle, 30_000)["q_values"].values[0]
    plain = baselines.multistage_loop(*baselines.loop_arguments(engines.AGENT, cycle), 30_000, 0)
    assert ours == pytest.approx(plain, rel=1e-9)
    assert ours == pytest.approx(baselines.tuned_loop(engines.AGENT, cycle)(30_000, 0), rel=1e-9)
    garnet = engines.garnet(6)
    values = baselines.tuned_loop(engines.AGENT, garnet)(10**7, 0).max(axis=1)
    ours = ucb.simulate(engines.AGENT, garnet, 10**7)["q_values"].values[0].max(axis=1)
    assert ours == pytest.approx(values, rel=0.01)


def test_the_benchmark_counts_kernels_by_the_turns_of_their_loops():
    text = """
%picked (a: f64[1000], i: s32[2,1]) -> f64[2] {
  %a = f64[1000]{0} parameter(0)
  %i = s32[2,1]{1,0} parameter(1)
  ROOT %g = f64[2]{0} gather(%a, %i), index_vector_dim=1
}

%inner (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %c = f32[4]{0} copy(%p)
}

%test (q: f32[4]) -> pred[] {
  ROOT %q = pred[] constant(true)
}

%round (r: f32[4]) -> f32[4] {
  %r = f32[4]{0} parameter(0)
  %f = f64[2]{0} fusion(%x, %y), kind=kLoop, calls=%picked
  ROOT %w = f32[4]{0} while(%r), condition=%test, body=%inner, {"known_trip_count":{"n":"3"}}
}

ENTRY %main (m: f32[4]) -> f32[4] {
  %m = f32[4]{0} parameter(0)
  ROOT %v = f32[4]{0} while(%m), condition=%test, body=%round, op_name="counted_loop_0/while"
}
"""
    cost = kernels.Program(text).cost(calls=2, turns={0: 10})
    assert cost == (10 * (1 + 3), 10 + 2, 10 * ((2 * 32 + 8 + 16) + 3 * 32))


@pytest.mark.slow
def test_the_tuned_q_learning_loop_learns_the_optimal_values():
    mdp, agent = engines.garnet(6), ucb.agents.QLearning(learning_rate=0.002, exploration=0.5)
    learned = baselines.tuned_q_learning(agent, mdp)(10**7, 0)
    assert learned == pytest.approx(ucb.solve(mdp).q_values, rel=0.01)
