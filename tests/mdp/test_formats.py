"""An input gives the MDP that its author meant, or a message with the cause and the remedy."""

import gzip
import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import io as matlab
from scipy import sparse

import ucbms_jax as ucb
from tests.helpers import irregular_mdp, noisy_mdp
from ucbms_jax import MDP
from ucbms_jax.cli import main

# Three states and two actions. Going right twice and staying has reward 2 for ever: V*(0) = 16.2.
P, R = np.eye(3)[[[0, 1], [0, 2], [0, 2]]], np.array([[1.0, 0], [0, 0], [0, 2]])
VALUES, STATES, ACTIONS = [16.2, 18, 20], ["low", "mid", "top"], ["back", "on"]
PLAIN = MDP.from_arrays(P, R, 0.9)
strict = pytest.mark.filterwarnings("error")


def values(mdp):
    return ucb.solve(mdp).values.tolist()


def table(text, **options):
    return MDP.load(io.StringIO(text.replace(" ", "\n")), **{"gamma": 0.9} | options)


@pytest.mark.parametrize("junk", [np.nan, None, np.inf, -1, "n/a", [], [1, 2, 3, 4], [None] * 3])
@strict
def test_entries_masked_by_allowed_may_hold_anything(junk):
    probs, by_pair, by_step = P.tolist(), R.tolist(), (R[..., None] * P).tolist()
    probs[1][0] = by_step[1][0] = junk
    by_pair[1][0] = None if isinstance(junk, list) else junk
    allowed = [[1, 1], [0, 1], [1, 1]]
    wanted = MDP.from_arrays(P, R, 0.9, allowed=allowed).fingerprint()
    for rewards in by_pair, by_step:
        assert MDP.from_arrays(probs, rewards, 0.9, allowed=allowed).fingerprint() == wanted
    with pytest.raises(ValueError, match=r"state 1, action 0|rectangular"):
        MDP.from_arrays(probs, by_pair, 0.9, allowed=np.ones((3, 2)))


def test_states_may_list_fewer_actions():
    mdp = MDP.from_arrays(
        [[[0, 1]], [[0, 1], [1, 0]]], [[1], [2, 0]], 0.9, layout="SAS'", allowed=[[1, 0], [1, 1]]
    )
    assert values(mdp) == pytest.approx([19, 20])


@pytest.mark.parametrize("mark", ["reward", "zeros", "reward with junk", "row of a table"])
def test_the_usual_marks_of_an_unavailable_action(mark):
    probs, rewards = P.copy(), R.copy()
    if mark != "reward":
        probs[2, 1] = 0 if mark == "zeros" else np.nan
    if mark != "zeros":
        rewards[2, 1] = -np.inf
    with pytest.warns(ucb.Notice, match=r"unavailable \(1, such as state 2, action 1\)"):
        mdp = (
            table("s,a,next,p,r 0,0,0,1,1 0,1,1,1,0 1,0,0,1,0 1,1,2,1,0 2,0,0,1,0 2,1,2,1,-inf")
            if mark == "row of a table"
            else MDP.from_arrays(probs, rewards, 0.9)
        )
    assert not mdp.allowed[2, 1] and values(mdp) == pytest.approx([10, 9, 9])
    assert mdp.reward_map == (0, 1)


@pytest.mark.parametrize("masked", [False, True])
def test_a_state_with_no_action_is_terminal(masked):
    probs = P * np.array([1, 1, masked])[:, None, None]
    with pytest.warns(ucb.Notice) as caught:
        mdp = MDP.from_arrays(probs, R + 20, 0.9, allowed=[[1, 1], [0, 1], [not masked] * 2])
    assert "terminal, with reward 0: 2" in str(caught[-1].message)
    assert values(mdp) == pytest.approx([210, 20, 0])


def rows(size, round_):
    row = np.random.default_rng(0).dirichlet(np.full(size, 5.0))
    return np.stack([round_(np.roll(row, shift))[None] for shift in range(size)])


@pytest.mark.parametrize(
    "probs",
    [
        np.full((3, 1, 3), 0.33),
        np.full((3, 1, 3), 0.333, np.float32),
        np.full((7, 1, 7), 0.1429).tolist(),
        rows(40, lambda row: row.round(4)),
        rows(40, lambda row: np.array([float(f"{p:.3g}") for p in row])),
        rows(9, lambda row: row.astype(np.float16)),
        rows(9, lambda row: row.astype(jax.numpy.bfloat16)),
        rows(500, lambda row: (row * (1 + 1e-5)).astype(np.float32)),
        rows(500, lambda row: (row * (1 + 1e-5)).astype(np.float32)).tolist(),
    ],
)
def test_rounded_probabilities_are_accepted_with_a_warning(probs):
    with pytest.warns(ucb.Notice, match="renormalised"):
        mdp = MDP.from_arrays(probs, np.ones(len(probs)), 0.999, start=probs[0][0])
    assert values(mdp) == pytest.approx([1000] * len(probs), rel=1e-9)


@pytest.mark.parametrize(
    "row",
    [
        [0.33, 0.33, 0.32],
        [0.3331, 0.3331, 0.3331],
        np.array([1, 1, 1]) / 3.0001,
        np.array([1, 1, 1], np.float32) / np.float32(3.0001),
        [0.9, 0, 0],
        [1.001, -0.001, 0],
    ],
)
def test_errors_that_rounding_cannot_explain_are_rejected(row):
    with pytest.raises(ValueError, match=r"sum to|negative"):
        MDP.from_arrays(np.tile(row, (3, 1, 1)), np.ones(3), 0.9)


@strict
def test_a_probability_that_rounds_slightly_below_zero_is_accepted():
    row = [0.9, 0.1, 1 - 0.9 - 0.1]
    assert row[2] < 0 == MDP.from_arrays([[row]] * 3, [0, 0, 1], 0.9).to_arrays()[0][0, 0, 2]


def test_as_many_states_as_actions_needs_a_layout():
    keep, mend, rewards = [[0.7, 0.3], [0, 1]], [[1, 0], [0.9, 0.1]], [[4, 1], [0, -2]]
    with pytest.warns(ucb.Notice, match="read as SAS'; give layout"):
        MDP.from_arrays([keep, mend], rewards, 0.9)
    mdp = MDP.from_arrays([keep, mend], rewards, 0.9, layout="ASS'", reward_layout="SA")
    right = np.linalg.solve(np.eye(2) - 0.9 * np.array([keep[0], mend[1]]), [4, -2])
    assert values(mdp) == pytest.approx(right)


def by_action(cube, states=STATES):
    """A frame for each action, with its rows and its columns in different orders."""
    frames = (pd.DataFrame(cube[:, a], states, states) for a in range(2))
    orders = ([0, 1, 2], [2, 0, 1]), ([1, 2, 0], [2, 1, 0])
    return {a: f.iloc[order] for a, f, order in zip(ACTIONS, frames, orders, strict=True)}


REWARDS = pd.DataFrame(R, STATES, ACTIONS).iloc[::-1, ::-1]
PAIRS = pd.DataFrame(P.reshape(6, 3), pd.MultiIndex.from_product([STATES, ACTIONS]), STATES)
NAMES = {"state_ids": STATES, "action_ids": ACTIONS}


@pytest.mark.parametrize(
    "probs, rewards, options",
    [
        (by_action(P), REWARDS, {}),
        (by_action(P), REWARDS.T, {}),
        (by_action(P), REWARDS.stack(), {}),
        (by_action(P), by_action(R[..., None] * P), {}),
        (list(by_action(P).values()), REWARDS, {"action_ids": ACTIONS}),
        (PAIRS.iloc[:, ::-1], REWARDS, {}),
        (PAIRS.swaplevel().sort_index(ascending=False), REWARDS, NAMES),
        (P, REWARDS, NAMES),
        (P, pd.DataFrame(R), NAMES),
    ],
)
@strict
def test_frames_are_read_by_label(probs, rewards, options):
    start, allowed = pd.Series({"top": 0.25, "low": 0.75}), REWARDS.notna()
    allowed.loc["mid", "back"] = False
    mdp = MDP.from_arrays(probs, rewards, 0.9, start, allowed=allowed, **options)
    assert mdp.labels == (tuple(STATES), tuple(ACTIONS)) and values(mdp) == pytest.approx(VALUES)
    assert mdp.start.tolist() == [0.75, 0, 0.25] and np.argwhere(~mdp.allowed).tolist() == [[1, 0]]


def test_frames_beside_plain_arrays():
    shuffled = pd.DataFrame(R, [1, 2, 3]).iloc[[2, 0, 1], ::-1]
    assert values(MDP.from_arrays(P, shuffled, 0.9)) == pytest.approx(VALUES)
    by_state = MDP.from_arrays(P, pd.Series({"top": 2, "low": 0, "mid": 1}), 0.9, state_ids=STATES)
    assert by_state.mean_rewards[:, 0].tolist() == [0, 1, 2]
    with pytest.warns(ucb.Notice, match="P has no labels"):
        mdp = MDP.from_arrays(P, pd.DataFrame(R, STATES, ACTIONS), 0.9, start="mid")
    assert values(mdp) == pytest.approx(VALUES) and mdp.start.tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match=r"labels of R do not match.*'peak'"):
        MDP.from_arrays(P, REWARDS.rename(index={"top": "peak"}), 0.9, **NAMES)


@pytest.mark.parametrize(
    "ids, start, wanted",
    [
        ([(0, 1), (1, 0)], (0, 1), [1, 0]),
        ([(0, 1), (1, 0)], (np.int64(1), np.int64(0)), [0, 1]),
        ([(0, 1), (1, 0)], [0, 1], [0, 1]),
        ([(0, 1), (1, 0)], {(0, 1): 0.25, (1, 0): 0.75}, [0.25, 0.75]),
        ([1, 0], 0, [0, 1]),
        ([1, 0], 1.0, [1, 0]),
        ([1, 0], pd.Series([0.25, 0.75], [0, 1]), [0.75, 0.25]),
    ],
)
def test_a_start_that_matches_a_state_id_is_read_as_that_id(ids, start, wanted):
    mdp = MDP.from_arrays(np.full((2, 1, 2), 0.5), [0, 1], 0.9, start, state_ids=ids)
    assert mdp.start.tolist() == wanted


@pytest.mark.parametrize("heading", ["done", "Terminated", "is_terminal", "end_of_episode"])
@pytest.mark.parametrize("no, yes", [("0", "1"), ("False", "TRUE"), ("", "yes"), ("0.0", "1.0")])
def test_an_end_flag_ends_the_episode(heading, no, yes):
    rows = f"a,go,b,1,1,{no} b,go,c,1,5,{yes} c,go,c,1,9,{no}"
    assert values(table(f"s,a,next,p,r,{heading} {rows}")) == pytest.approx([5.5, 5, 0])
    with pytest.warns(ucb.Notice, match="end in state 'end'"):
        mdp = table(f"s,a,next,p,r,{heading} a,go,a,0.5,1,{no} a,go,a,0.5,1,{yes}")
    assert values(mdp) == pytest.approx([1 / 0.55, 0])


def test_other_columns_that_change_the_model():
    with pytest.warns(ucb.Notice, match="read as -cost"):
        assert values(table("s,a,next,p,cost 0,0,0,1,3 0,1,0,1,2")) == pytest.approx([-20])
    with pytest.warns(ucb.Notice, match="reward - cost"):
        assert values(table("s,a,next,p,r,cost 0,0,0,1,5,4 0,1,0,1,3,1")) == pytest.approx([20])
    assert values(table("s,a,next,p,r,allowed 0,0,0,1,5,no 0,1,0,1,3,yes")) == pytest.approx([30])
    assert table("s,a,next,p,r,discount 0,0,0,1,1,0.5", gamma=None).gamma == 0.5
    assert table("s,a,next,p,r,initial 0,0,1,1,1,0 1,0,0,1,1,1").start.tolist() == [0, 1]
    assert table("s,a,next,p,r,start_prob 0,0,1,1,1,.2 1,0,0,1,1,.8").start.tolist() == [0.2, 0.8]


@pytest.mark.parametrize(
    "column, first, second, message",
    [
        ("done", "0", "maybe", "line 3: the end flag 'maybe' must be true or false"),
        ("discount", "0.5", "0.6", "line 3: the discount differs from that on line 2"),
        ("allowed", "1", "0", "line 3: the availability differs"),
        ("duration", "2", "2", "duration 1"),
        ("Penalty", "1", "0", "'Penalty' may change the model"),
    ],
)
def test_columns_with_unsupported_values_are_rejected(column, first, second, message):
    with pytest.raises(ValueError, match=message):
        table(f"s,a,next,p,r,{column} 0,0,0,0.5,1,{first} 0,0,0,0.5,2,{second}")


def cell(matrices):
    boxed = np.empty((1, len(matrices)), object)
    for index, matrix in enumerate(matrices):
        boxed[0, index] = matrix
    return boxed


@pytest.mark.parametrize(
    "probs, rewards",
    [
        (P.transpose(0, 2, 1), R),
        (P.transpose(0, 2, 1), (R[..., None] * P).transpose(0, 2, 1)),
        (P, R),
        (cell([sparse.csc_array(P[:, a]) for a in range(2)]), sparse.csc_array(R)),
        (cell([P[:, a] for a in range(2)]), cell([R[:, a, None] * P[:, a] for a in range(2)])),
        (cell([P[:, a] for a in range(2)]), (R[..., None] * P).transpose(0, 2, 1)),
    ],
)
@strict
def test_matlab_files_in_the_mdp_toolbox_layouts(probs, rewards, tmp_path):
    matlab.savemat(tmp_path / "m.mat", {"P": probs, "R": rewards, "discount": 0.9})
    assert MDP.load(tmp_path / "m.mat").fingerprint() == PLAIN.fingerprint()


def test_matlab_vectors_and_starts(tmp_path, capsys):
    path = tmp_path / "m.mat"
    matlab.savemat(path, {"P": P[:, 1], "R": [0, 0, 2], "start": [0, 1, 0], "gamma": 0.5})
    mdp = MDP.load(path)
    assert values(mdp) == pytest.approx([1, 2, 4]) and mdp.start.tolist() == [0, 1, 0]
    main(["run", str(path), "--steps", "10", "--seeds", "1"])
    assert "gamma 0.5" in capsys.readouterr().out
    matlab.savemat(path, {"P": P[:, 1], "R": [0, 0, 2], "start": 1})
    with pytest.raises(ValueError, match="from 0 or from 1"):
        MDP.load(path, 0.9)


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("m.json", b'[\n["state","action","next","p","r"],\n[0,0,0,1,1]]', "JSON format is not"),
        ("m.csv", pickle.dumps([1]), "pickle format is not"),
        ("m.parquet", b"PAR1\x15", "Parquet format is not"),
        ("m.npy", b"\x93NUMPY\x01", ".npy format is not"),
        ("m.pomdp", b"discount: 0.9\nstates: 2\nactions: 1\n", ".pomdp format is not"),
        ("m.yaml", b"state: 1\n", ".yaml format is not"),
        ("m.xml.gz", gzip.compress(b"<?xml version", mtime=0), "XML or HTML format is not"),
        ("m.bin", bytes(range(129, 256)), ".bin format is not"),
        ("m.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "save it with -v7"),
        ("m.mat", b"s,a,next,p,r\n", "not a readable MATLAB file"),
        ("m.csv.gz", gzip.compress(b"s,a,next,p,r\n0,0,0,1,1\n", mtime=0)[:-9], "damaged gzip"),
    ],
)
def test_other_formats_are_named(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        MDP.load(tmp_path / name, 0.9)


def test_loading_an_array_suggests_from_arrays():
    with pytest.raises(ValueError, match=r"got ndarray; MDP\.from_arrays takes arrays"):
        MDP.load(P, 0.9)


def test_a_gzip_bomb_is_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr("ucbms_jax.mdp.formats.files.MAX_CSV_BYTES", 2**20)
    (tmp_path / "m.csv.gz").write_bytes(gzip.compress(bytes(2**21)))
    with pytest.raises(ValueError, match="past the limit of 1 MiB once unpacked"):
        MDP.load(tmp_path / "m.csv.gz", 0.9)


def mixed_values(mdp, probs):
    moves, rewards = mdp.to_arrays(outcomes=True)
    matrix = np.eye(len(probs)) - mdp.gamma * np.einsum("sa,satk->st", probs, moves)
    return np.linalg.solve(matrix, np.einsum("sa,satk->s", probs, moves * rewards))


@pytest.mark.parametrize("mdp", [noisy_mdp(), ucb.mdps.garnet(601, 2, 2)], ids=["dense", "sparse"])
def test_stochastic_policies(mdp):
    probs = np.random.default_rng(0).random((2, 1, *mdp.allowed.shape)) * mdp.allowed
    probs /= probs.sum(axis=-1, keepdims=True)
    wanted = np.array([mixed_values(mdp, one) for one in probs[:, 0]])
    np.testing.assert_allclose(ucb.evaluate(mdp, probabilities=probs), wanted[:, None], 1e-10)
    np.testing.assert_allclose(ucb.evaluate([mdp] * 2, probabilities=probs[:, 0]), wanted, 1e-10)


def test_stochastic_policies_under_grad_and_by_label():
    def value(p):
        return ucb.evaluate(coins, probabilities=jax.numpy.stack([1 - p, p])[None])[0]

    coins = MDP.from_arrays([[[1], [1]]], [[1, 3]], 0.5)
    with jax.enable_x64(True):
        assert jax.jit(jax.value_and_grad(value))(0.25) == pytest.approx((3, 4))
    named = MDP.from_arrays(P, R, 0.9, **NAMES)
    onwards = pd.DataFrame({"on": 1, "back": 0}, STATES[::-1])
    assert ucb.evaluate(named, probabilities=onwards) == pytest.approx(VALUES)
    assert ucb.evaluate(named, pd.Series({"top": 1, "mid": 1, "low": 0})) == pytest.approx(
        [10, 18, 20]
    )


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"probabilities": np.full((4, 3), 1 / 3)}, "state 0, action 0, which is not available"),
        ({"probabilities": irregular_mdp().allowed * 0.5}, "state 1 sum to 1.5"),
        ({"probabilities": -1.0 * irregular_mdp().allowed}, "not a probability"),
        ({"probabilities": np.ones(4)}, r"shape \[..., 4, 3\]"),
        ({"policy": np.full((4, 3), 1 / 3)}, "goes in `probabilities`"),
        ({}, "either policy"),
    ],
)
def test_bad_stochastic_policies(arguments, message):
    with pytest.raises(ValueError, match=message):
        ucb.evaluate(irregular_mdp(), **arguments)


@pytest.mark.parametrize(
    "make",
    [
        ucb.mdps.hard,
        ucb.mdps.river_swim,
        PLAIN.with_gamma,
        lambda g: table("s,a,next,p,r 0,0,0,1,1", gamma=g),
    ],
)
def test_the_error_for_gamma_one_says_what_to_use(make):
    with pytest.raises(ValueError, match=r"such as 0\.999"):
        make(1.0)


def test_inputs_that_hold_no_mdp_are_rejected_with_a_remedy():
    with pytest.raises(ucb.InputError, match="no state has an available action"):
        ucb.MDP.from_arrays(np.zeros((3, 2, 3)), np.ones((3, 2)), 0.9)
    with pytest.raises(ucb.InputError, match="a matrix for each action"):
        ucb.MDP.from_arrays({"stay": np.eye(3)}, np.ones(3), 0.9)
    with io.StringIO("state,action,next,p,reward\n0,0,0,1,1") as file:
        pass
    with pytest.raises(ucb.InputError, match="it is closed"):
        ucb.MDP.load(file, 0.9)
