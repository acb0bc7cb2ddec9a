"""Environments with wrappers, in older styles, and as bare tables."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv

import ucbms_jax as ucb
from tests.helpers import noisy_mdp
from ucbms_jax import MDP
from ucbms_jax.sweeps import Study

TABLE = {0: {0: [(1.0, 2, 1.0, True)]}, 1: {0: [(1.0, 2, 5.0, True)]}, 2: {0: [(1.0, 2, 0, True)]}}
LAKE = MDP.from_gymnasium("FrozenLake-v1", 0.9)


def lake(**options):
    return gym.make("FrozenLake-v1", **options)


def start_value(env, **options):
    mdp = MDP.from_gymnasium(env, 0.9, **options)
    return ucb.solve(mdp).values @ mdp.start


def test_a_reward_wrapper_is_applied():
    env = wrappers.TransformReward(lake(), lambda reward: reward - 0.01)
    assert start_value(env) == pytest.approx(-0.0120556467)
    doubled = wrappers.RecordEpisodeStatistics(wrappers.TransformReward(env, lambda r: 2 * r))
    assert start_value(doubled) == pytest.approx(-0.0241112934)
    cliff = wrappers.ClipReward(gym.make("CliffWalking-v1"), -2, 0)
    assert MDP.from_gymnasium(cliff, 0.9).rewards.min() == -2


def test_action_and_observation_wrappers_are_applied():
    two = wrappers.TransformAction(
        lake(is_slippery=False), lambda a: a - 4, gym.spaces.Discrete(2, start=5)
    )
    mdp = MDP.from_gymnasium(two, 0.9)
    assert mdp.labels.actions == (5, 6) and mdp.successors[0, :, 0].tolist() == [4, 1]
    assert start_value(two) == pytest.approx(0.9**5)
    space = gym.spaces.Discrete(16, start=1)
    flipped = MDP.from_gymnasium(
        wrappers.TransformObservation(lake(), lambda s: 16 - s, space), 0.9
    )
    assert flipped.labels.states == tuple(range(1, 17)) and flipped.start[-1] == 1
    np.testing.assert_allclose(ucb.solve(flipped).values[::-1], ucb.solve(LAKE).values)


class OwnTable(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.P = {
            s: {a: [(p, t, 3 * r, end) for p, t, r, end in listed] for a, listed in row.items()}
            for s, row in env.unwrapped.P.items()
        }

    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, 3 * reward, *rest


class Shaped(gym.Wrapper):
    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, reward + state, *rest


class PeeksAtTheState(gym.RewardWrapper):
    def reward(self, reward):
        return reward - (self.unwrapped.s == 12)


class StartsElsewhere(gym.Wrapper):
    def reset(self, **options):
        self.env.reset(**options)
        self.unwrapped.s = 9
        return 9, {}


class CostlyLake(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, reward - 0.1, *rest


def test_a_table_on_the_wrapper_takes_precedence():
    assert start_value(wrappers.TimeLimit(OwnTable(lake()), 9)) == pytest.approx(3 * 0.068891, 1e-5)


@pytest.mark.parametrize(
    "wrap, name",
    [
        (Shaped, "Shaped"),
        (lambda env: wrappers.TimeLimit(Shaped(env), 5), "Shaped"),
        (PeeksAtTheState, "PeeksAtTheState"),
        (StartsElsewhere, "StartsElsewhere"),
        (wrappers.NormalizeReward, "NormalizeReward"),
        (wrappers.FlattenObservation, "FlattenObservation"),
        (lambda env: wrappers.StickyAction(env, 0.25), "StickyAction"),
        (lambda env: wrappers.TransformObservation(env, lambda s: s // 4, None), "TransformObs"),
        (lambda env: CostlyLake(), "CostlyLake"),
    ],
)
def test_any_other_change_is_rejected_by_name(wrap, name):
    with pytest.raises(ValueError, match=f"{name}.* give it a table P of its own"):
        MDP.from_gymnasium(wrap(lake()), 0.9)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"is_slippery": "no"}, "is_slippery of FrozenLake-v1 must be true or false, got 'no'"),
        ({"is_slippery": None}, "true or false"),
        ({"desc": "SFFG"}, "must be a list"),
        ({"map_name": 8}, "must be text"),
        ({"map_name": "9x9"}, "cannot make"),
        ({"slippery": False}, "cannot make"),
    ],
)
def test_an_option_of_the_wrong_type_is_rejected(options, message):
    with pytest.raises(ValueError, match=message):
        MDP.from_gymnasium("FrozenLake-v1", 0.9, **options)


def test_a_built_in_flag_of_the_wrong_type_is_rejected():
    with pytest.raises(ValueError, match="mean_rewards must be true or false"):
        ucb.mdps.river_swim(mean_rewards="no")


@pytest.mark.parametrize("desc, sizes", [(["SF", "FG"], [4]), ([["SF", "FG"], ["SFG"]], [4, 3])])
def test_a_map_is_one_value_in_a_study(desc, sizes):
    mdp = {"name": "FrozenLake-v1", "desc": desc, "is_slippery": [False, True]}
    study = Study.load({"steps": 1, "seeds": 1, "gamma": 0.9, "agents": ["RMax"], "mdps": [mdp]})
    assert [entry.cell.mdp.num_states for entry in study.entries] == np.repeat(sizes, 2).tolist()


class Older:
    P, isd, nS, nA = TABLE, np.array([0.5, 0.5, 0]), 3, 1

    def reset(self):
        return 1


def test_older_environments_and_bare_tables():
    assert start_value(Older()) == pytest.approx(3)
    with pytest.warns(ucb.Notice, match="start in state 1, as reset did"):
        assert start_value(type("Oldest", (Older,), {"isd": None})()) == 5
    with pytest.warns(ucb.Notice, match="runs start in 0"):
        assert (
            start_value(TABLE) == start_value([list(row.values()) for row in TABLE.values()]) == 1
        )
    named = {"a": {"go": [(1, (0, 1), 2)]}, (0, 1): {"stop": [(1, "z", 7, True)]}}
    assert start_value(named, start="a") == pytest.approx(2 + 0.9 * 7)
    assert start_value(named, start=(0, 1)) == 7
    assert MDP.from_gymnasium(lake().unwrapped.P, 0.9, start=0).fingerprint() == LAKE.fingerprint()


def test_spaces_that_do_not_start_at_zero():
    class Offset:
        observation_space = gym.spaces.Discrete(2, start=-1)
        action_space = gym.spaces.Discrete(2, start=1)
        initial_state_distrib = (0, 1)

        def __init__(self):
            self.P = {s: {a: [(1, 1 - a, s + a, False)] for a in (1, 2)} for s in (-1, 0)}

    mdp = MDP.from_gymnasium(Offset(), 0.5)
    assert mdp.labels == ((-1, 0), (1, 2)) and mdp.start.tolist() == [0, 1]
    assert ucb.solve(mdp).values == pytest.approx([2, 3])
    (env := Offset()).P[0][1] = [(1, 1, 0, False)]
    with pytest.raises(ValueError, match="has 1, outside its observation_space"):
        MDP.from_gymnasium(env, 0.5)


def test_the_exported_table_agrees_with_step_for_every_action():
    env, seen = noisy_mdp().to_gymnasium(), set()
    state, _ = env.reset(seed=0)
    for action in np.random.default_rng(0).integers(3, size=3000).tolist():
        next_state, reward, *_ = env.step(action)
        assert (next_state, reward) in [outcome[1:3] for outcome in env.P[state][action]]
        assert sum(outcome[0] for outcome in env.P[state][action]) == pytest.approx(1)
        seen.add((state, action))
        state = next_state
    assert len(seen) == 12 > env.mdp.allowed.sum()


def test_a_custom_reset_is_checked_against_the_stated_start():
    class Elsewhere(FrozenLakeEnv):
        starts = (0,)

        def reset(self, **options):
            _, info = super().reset(**options)
            self.s = int(self.np_random.choice(self.starts))
            return self.s, info

    env = Elsewhere(desc=["SS", "FG"])
    with pytest.warns(
        ucb.Notice, match="custom reset that always gave state 0, so runs start there"
    ):
        assert MDP.from_gymnasium(env, 0.9).start.tolist() == [1, 0, 0, 0]
    env.starts = 0, 1
    assert MDP.from_gymnasium(env, 0.9).start.tolist() == [0.5, 0.5, 0, 0]
    for env.starts in (0, 1, 2), (0, 0, 0, 1):
        with pytest.raises(ucb.InputError, match="does not follow its start distribution"):
            MDP.from_gymnasium(env, 0.9)


def test_errors_for_vector_and_unimportable_environments():
    with pytest.raises(ucb.InputError, match=r"env.unwrapped.envs\[0\]"):
        MDP.from_gymnasium(many := gym.make_vec("FrozenLake-v1", 2), 0.9)
    assert MDP.from_gymnasium(many.unwrapped.envs[0], 0.9).fingerprint() == LAKE.fingerprint()
    gym.register("Unimportable-v0", "no_such_module:Env")
    with pytest.raises(ucb.InputError, match=r"cannot make.*no_such_module"):
        MDP.from_gymnasium("Unimportable-v0", 0.9)


class Corridor(gym.Env):
    """Action 1 moves right, and the last state has reward 1. `step` may charge a toll before it."""

    observation_space, action_space = gym.spaces.Discrete(30), gym.spaces.Discrete(2)

    def __init__(self, toll=0.0, holder="s"):
        self.toll, self.holder, self.isd = toll, holder, np.eye(30)[0]
        self.P = {
            s: {a: [(1.0, min(s + 1, 29) * a, float(s == 29), False)] for a in (0, 1)}
            for s in range(30)
        }

    def reset(self, seed=None, options=None):
        setattr(self, self.holder, 0)
        return 0, {}

    def step(self, action):
        here = getattr(self, self.holder)
        setattr(self, self.holder, there := min(here + 1, 29) * action)
        return there, float(here == 29) - self.toll * (here == self.toll_at), False, False, {}

    toll_at = 28


@pytest.mark.parametrize("holder, toll_at", [("s", 28), ("state", 28), ("place", 2)])
def test_a_direct_subclass_of_env_is_checked_against_its_step(holder, toll_at):
    assert start_value(Corridor(holder=holder)) == pytest.approx(10 * 0.9**29)
    (env := Corridor(0.25, holder)).toll_at = toll_at
    with pytest.warns(ucb.Notice, match=f"step of Corridor does not follow.* state {toll_at} "):
        MDP.from_gymnasium(env, 0.9)


def test_a_table_whose_third_entry_is_a_flag_gets_a_warning():
    env = Corridor()
    env.P = {
        s: {a: [(1.0, one[0][1], False)] for a, one in row.items()} for s, row in env.P.items()
    }
    with pytest.warns(ucb.Notice) as notices:
        MDP.from_gymnasium(env, 0.9)
    assert "is true or false" in str(notices[0].message) and "reward 1" in str(notices[1].message)
    with pytest.warns(ucb.Notice, match="is true or false"):
        MDP.from_gymnasium(env.P, 0.9, start=0)


def test_a_step_that_fails_is_reported_and_the_table_is_read():
    env = Corridor()
    env.step = lambda action: 1 / 0
    with pytest.warns(ucb.Notice, match="not checked against its step.*ZeroDivisionError"):
        assert MDP.from_gymnasium(env, 0.9).num_states == 30
