"""`check_agent` catches agents that break the contract."""

import itertools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import ucbms_jax as ucb
from tests.helpers import as_on_a_device, slow
from ucbms_jax import agents

COUNTER = itertools.count()


class Constant(agents.Agent):
    def init(self, task):
        return jnp.where(task.allowed, 1.0, -jnp.inf)

    def q_values(self, state):
        return state

    def update(self, state, transition):
        return state, {}


class Impure(Constant):
    def update(self, state, transition):
        return state + next(COUNTER), {}


class Branching(Constant):
    def update(self, state, transition):
        return (state + 1 if transition.reward > 0.5 else state), {}


class Narrowing(Constant):
    def update(self, state, transition):
        return state.astype(jnp.float32), {}


class TakesDisallowedAction(Constant):
    def act(self, state, position, noise=0.5):
        return jnp.int32(0)


class Rising(Constant):
    q_never_rises: ClassVar[bool] = True

    def update(self, state, transition):
        return state + 1, {}


class NonLocal(Constant):
    local_updates: ClassVar[bool] = True

    def update(self, state, transition):
        return state.at[2, transition.next_state % 3].add(1), {}


class Unfinished(agents.StagedAgent):
    init, q_values = Constant.init, Constant.q_values


class IgnoresCount(agents.DelayedQ):
    def absorb(self, state, transition, count):
        return super().absorb(state, transition, jnp.minimum(count, 1))


@pytest.mark.parametrize(
    "agent, message",
    [
        (Impure(), "pure"),
        (Branching(), "under jit"),
        (Narrowing(), "shapes and dtypes"),
        (TakesDisallowedAction(), "allowed actions only"),
        (Rising(), "q_never_rises"),
        (NonLocal(), "local_updates"),
        slow(IgnoresCount(m=5), "absorbing 2 samples"),
        (Constant, "an instance"),
        (Unfinished(), "must define absorb, close, visits_left"),
    ],
)
def test_the_error_names_the_violated_rule(agent, message):
    with pytest.raises(agents.ContractError, match=message):
        ucb.check_agent(agent, steps=150)


class Sorting(Constant):
    """A sort prevents compilation to a native loop."""

    def update(self, state, transition):
        return state.at[transition.state, transition.action].add(-jnp.sort(state[2])[-1] / 9), {}


@pytest.mark.slow
def test_an_agent_without_a_native_loop_still_runs_with_a_warning():
    from tests.helpers import irregular_mdp

    with pytest.warns(ucb.Notice, match="sort"):
        runs = ucb.simulate(Sorting(), irregular_mdp(), 50, record="visits")
    assert runs["visits"].sum() == 50 and (runs["visits"] > 0).sum() > 4


def test_agents_and_mdps_have_key_paths():
    tree = agents.UCBMultiStage(bonus_scale=0.25), ucb.mdps.river_swim(0.75)
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    assert (leaves["[0].bonus_scale"], leaves["[1].gamma"]) == (0.25, 0.75)
    assert leaves["[1].rewards"] is tree[1].rewards


def test_the_helpers_assert_their_shapes():
    table = agents.QTable.of(jnp.ones((2, 2)))
    for wrong in (
        lambda: agents.QTable.of(jnp.ones((5, 2, 2))),
        lambda: table.assign(0, 1, jnp.ones(2)),
        lambda: agents.replan(table, lambda values: values / 2, 0.1),
    ):
        with pytest.raises(AssertionError, match="rank"):
            wrong()


@pytest.mark.slow
def test_the_native_loop_supports_the_primitives_of_newer_jax():
    class Exotic(agents.Agent):
        def init(self, task, key):
            return jnp.where(task.allowed, 1.0, -jnp.inf), key

        def q_values(self, state):
            return state[0]

        def update(self, state, transition):
            key, draw = jax.random.split(state[1])
            x = jax.random.poisson(draw, 3.0) + jnp.empty_like(transition.reward) * 0 + 1
            x = jnp.log2(x) + jnp.sinc(x / 7) + special.betaln(x, 2.0) + special.fresnel(x)[0]
            return (agents.put(state[0], x, transition.state, transition.action), key), {}

    native = ucb.simulate(Exotic(), ucb.mdps.river_swim(), 300, 2)  # a warning would fail the test
    with as_on_a_device():
        plain = ucb.simulate(Exotic(), ucb.mdps.river_swim(), 300, 2)
    np.testing.assert_allclose(native["q_values"], plain["q_values"], rtol=1e-9)


class Unmasked(agents.UCBMultiStage):
    def close(self, state, s, a, due):
        target = 1000 * self.bonus_scale  # above Vmax unless the bonus is small
        state, info = super().close(state, s, a, due)
        return state.with_q(s, a, jnp.minimum(agents.get(state.table.q, s, a), target)), info


@pytest.mark.slow
def test_a_check_that_saw_no_update_says_so():
    with pytest.warns(ucb.Notice, match="Q never changed in 400 steps.*lower bonus_scale"):
        ucb.check_agent(Unmasked())
    with pytest.raises(agents.ContractError):
        ucb.check_agent(Unmasked(bonus_scale=0.001))
