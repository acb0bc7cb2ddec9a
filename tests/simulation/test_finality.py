"""A settled mistake count does not grow, and a final one is flagged as settled."""

import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import RIVER, group_of, late_learner
from ucbms_jax import agents, analysis
from ucbms_jax.agents import RMax, UCBMultiStage
from ucbms_jax.simulation import finality

STAGED = [kind for kind in agents.CATALOGUE.values() if issubclass(kind, agents.StagedAgent)]
PUBLISHED = [kind for kind in STAGED if kind.__name__ in ucb.bounds.BOUNDS]


def last(runs):
    return runs["mistakes"].isel(step=-1, drop=True)


def two_state_mdps():
    """Twenty MDPs of one shape, so that each agent compiles once. Half have a rare state."""
    generator, mdps = np.random.default_rng(0), []
    for index in range(20):
        P = generator.dirichlet([1, 1], (2, 2))
        if index % 2:
            rare = 10.0 ** -generator.integers(2, 6)
            P[0] = 1 - rare, rare
        mdps.append(
            ucb.MDP.from_arrays(P, generator.random((2, 2)), (0.7, 0.8)[index // 10], layout="SAS'")
        )
    return mdps


@pytest.mark.slow
@pytest.mark.parametrize("kind", PUBLISHED, ids=lambda kind: kind.__name__)
def test_settled_counts_do_not_grow_and_final_ones_settle(kind):
    agent, mdps = kind(epsilon=0.05), two_state_mdps()
    if kind is agents.MedianPAC:
        agent = agent.replace(groups=50)  # enough for either γ
    if kind is agents.UCBMultiStageAdvantage:
        mdps = [mdp.with_gamma(0.6) for mdp in mdps]  # where its H⁴ stages are few
    truth = ucb.simulate(agent, mdps, 1e18, engine="leap")
    plateaued = last(truth) <= 1.01 * truth["mistakes"].sel(step=10**16)
    assert plateaued.sum() >= 15 and truth["settled"].where(plateaued).mean() >= 0.9

    shorter = [ucb.simulate(agent, mdps, steps, engine="leap") for steps in (1e4, 1e6, 1e9, 1e12)]
    shorter.append(ucb.simulate(agent, mdps, 1e18, engine="leap", until="settled"))
    settled = np.array([runs["settled"] for runs in shorter])
    grew = np.array([last(truth) > 1.1 * last(runs) for runs in shorter])
    assert grew.sum() >= 10 and settled.sum() >= 20 and not (settled & grew).any()

    # A plateau before learning has begun. Twenty copies reuse the compiled program.
    early = ucb.simulate(agent, [late_learner(0.8).padded(2)] * 20, 10**4, engine="leap")
    assert (last(early) == 1).all() and not early["settled"].any()


def test_rmax_has_its_true_count_and_exponent_once_settled():
    agent, mdps = agents.RMax(epsilon=0.1), [late_learner(gamma) for gamma in (0.8, 0.9, 0.95)]
    runs = ucb.simulate(agent, mdps, 1e18, until="settled")
    assert last(runs).values.ravel().tolist() == [1 + agent.resolve(m.task).m for m in mdps]
    assert runs["certified"].all() and (runs["stopped_at"] < 1e11).all()
    assert analysis.fit_scaling(runs).exponent == pytest.approx(4, abs=1e-3)


@pytest.mark.slow
def test_advantage_has_not_settled_before_its_reference_is_set():
    agent = agents.UCBMultiStageAdvantage(epsilon=0.01, stage_repeats=10)
    early, late = (ucb.simulate(agent, RIVER, steps) for steps in (1e16, 1e18))
    assert last(early) < 1.01 * early["mistakes"].sel(step=10**15) and last(late) > 3 * last(early)
    assert not early["settled"]


def test_the_flag_is_the_same_with_and_without_until():
    agent = agents.RMax(epsilon=0.01, m=60)
    stopped = ucb.simulate(agent, RIVER, 10**5, 40, until="settled")
    ends = np.unique(stopped["stopped_at"])
    assert len(ends) > 2
    for steps in ends[[0, len(ends) // 2, -1]]:
        fixed = ucb.simulate(agent, RIVER, int(steps), 40)
        going = stopped["stopped_at"] >= steps
        wanted = stopped["settled"] & (stopped["stopped_at"] == steps)
        np.testing.assert_array_equal(fixed["settled"][going], wanted[going])


@pytest.mark.slow
def test_no_certificate_with_a_small_bonus():
    agent, mdp = agents.UCBMultiStage(epsilon=0.01, bonus_scale=0.001), ucb.mdps.hard(0.9, 0.05)
    stopped, full = (ucb.simulate(agent, mdp, 1e6, 64, until=until) for until in ("settled", None))
    assert not stopped["certified"].any() and not full["certified"].any()
    assert (last(full) > 2 * last(stopped)).sum() <= 1 < stopped["settled"].sum()


class Renamed(agents.UCBMultiStage):
    pass


@pytest.mark.parametrize(
    "agent, keeps",
    [
        *((kind(), kind in PUBLISHED) for kind in STAGED),
        (agents.UCBQLearning(), True),
        (agents.UCBMultiStage(bonus_scale=2, stage_repeats=1, union_bound=True), True),
        (agents.RMax(m=10**15), True),
        (agents.UCBMultiStage(bonus_scale=0.99), False),
        (agents.UCBMultiStage(horizon=10), False),
        (agents.UCBMultiStageAdvantage(log_term=0.1), False),
        (agents.UCBQLearning(horizon=2), False),
        (agents.RMax(m=1000), False),
        (agents.RMax(tolerance=0.1), False),
        (agents.MoRMax(margin=0.1), False),
        (agents.DelayedQ(margin=1e-6, m=10**12), False),
        (agents.UCRLGamma(confidence_scale=0.5), False),
        (agents.MedianPAC(groups=3), False),
        (agents.QLearning(), False),
        (Renamed(), False),
    ],
)
def test_which_constants_keep_the_guarantee(agent, keeps):
    assert agent.resolve(RIVER.task).keeps_guarantee(RIVER.task) == keeps


@pytest.mark.slow
@pytest.mark.parametrize("agent", [agents.RMax(epsilon=0.01), agents.UCRLGamma(epsilon=0.001)])
def test_an_event_beyond_what_32_bits_can_count_still_lies_ahead(agent):
    runs = ucb.simulate(agent, late_learner(0.95), 10**4, precision=32, epsilon=0.1)
    assert last(runs) == 1 and not runs["settled"]


def at_the_optimum(agent, mdp, runs):
    """A group, and runs with Q = Q* whose mistake counts have plateaued."""
    group, optimal = group_of(agent, mdp, 1e6, range(runs)), ucb.solve(mdp)
    q, policy = (np.repeat(table[None], runs, axis=0) for table in optimal[1:])
    zeros, flags = np.zeros(runs, int), np.zeros(q.shape, bool)
    counts = np.full((runs, 2, 1), 50)
    return group, finality.snapshot_of(
        group, counts, (zeros, 0.0 * policy, q, policy, flags, flags[..., 0])
    )


def test_a_pending_event_keeps_a_plateaued_run_unsettled():
    group, runs = at_the_optimum(agents.UCBMultiStage(epsilon=0.05, bonus_scale=0.1), RIVER, 2)
    runs.events_ahead[1, 5, 1] = True
    settled, certified = finality.judge(group, (10**5, 10**6), runs)
    assert settled.ravel().tolist() == [True, False] and not certified.any()


@pytest.mark.slow
def test_the_contract_catches_an_event_that_was_not_announced():
    class Silent(agents.RMax):
        def events_ahead(self, state):
            return state.known

    with pytest.raises(agents.ContractError, match="only at events_ahead"):
        ucb.check_agent(Silent(m=3))


@pytest.mark.slow
def test_a_recorded_run_keeps_a_valid_policy_and_is_not_certified_early():
    # With one state and these records, XLA computes a new Q twice, with different rounding.
    agent, bandit = (
        agents.UCBMultiStageAdvantage(epsilon=1e-7, union_bound=True),
        ucb.mdps.bandit(0.9, 1e-7),
    )
    runs = ucb.simulate(agent, bandit, 1e32, until="settled", record=["counts", "visits"])
    constants = agent.resolve(bandit.task)
    # The worse arm is dropped when γ·2H·√(ι/k) equals its action gap; k is then 1/H of its visits.
    wanted = 4 * constants.horizon**3 * constants.log_term * (0.9 / 1.01e-8) ** 2
    assert last(runs) == pytest.approx(wanted, rel=0.05) and runs["certified"]


def test_settled_is_under_one_percent_growth_in_the_last_decade():
    runs = ucb.simulate(RMax(epsilon=0.01, m=3), RIVER, 10**5, 60)
    then, now = runs["mistakes"].sel(step=10**4), runs["mistakes"].sel(step=10**5)
    np.testing.assert_array_equal(runs["settled"], now - then < 0.01 * then)
    assert 0 < runs["settled"].sum() < 60


@pytest.mark.slow
def test_no_mistakes_before_learning_begins_is_not_settled():
    good_first = ucb.mdps.hard(seed=1)
    assert ucb.solve(good_first).policy[1] == 0
    runs = ucb.simulate(UCBMultiStage(epsilon=0.05), good_first, 10**5, 2, until="settled")
    assert (runs["mistakes"] == 0).all() and not runs["settled"].any()
    assert (runs["stopped_at"] == 10**5).all()


def test_the_certificate():
    group, runs = at_the_optimum(UCBMultiStage(epsilon=0.05), ucb.mdps.hard(), 3)
    runs.q[1, 1, 0] = runs.q[1, 1].max() + 0.001  # the suboptimal arm can still be taken
    runs.q[2, 3, 0] -= 0.01  # optimism has failed
    assert finality.is_certified(group, runs).ravel().tolist() == [True, False, False]
