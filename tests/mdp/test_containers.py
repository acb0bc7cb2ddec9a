"""Other libraries' containers, workbooks and workspaces give the MDP that their author meant."""

import io
import itertools
import json
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from jax.experimental.sparse import BCOO, BCSR
from scipy import io as matlab
from scipy import sparse

import ucbms_jax as ucb
from tests.helpers import AGENT
from tests.mdp.test_formats import ACTIONS, PLAIN, STATES, VALUES, P, R
from ucbms_jax import MDP
from ucbms_jax.cli import main

LABELS = {"state": STATES, "action": ACTIONS, "next_state": STATES}
LABELLED = xr.DataArray(P, LABELS), xr.DataArray(R, {"state": STATES, "action": ACTIONS})
HEADER = ["state", "action", "next_state", "probability", "reward"]
ROWS = [[int(s), int(a), int(t), 1, R[s, a]] for s, a, t in np.argwhere(P)]


def is_plain(mdp):
    return mdp.fingerprint() == PLAIN.fingerprint()


@pytest.mark.parametrize("order", list(itertools.permutations(LABELS)))
def test_xarray_is_read_by_its_dimensions_and_labels(order):
    transitions = LABELLED[0].sortby("next_state", ascending=False).transpose(*order)
    by_pair = LABELLED[1].sortby(["state", "action"], ascending=False)
    for rewards in by_pair, by_pair.T, by_pair.broadcast_like(transitions):
        start = xr.DataArray([0, 1, 0], {"state": STATES[::-1]})
        mdp = MDP.from_arrays(transitions, rewards, 0.9, start, allowed=xr.ones_like(by_pair.T))
        assert mdp.labels == (tuple(STATES), tuple(ACTIONS)) and mdp.start.tolist() == [0, 1, 0]
        assert ucb.solve(mdp).values == pytest.approx(VALUES)


def test_xarray_without_labels_or_known_names_keeps_its_axes_together():
    square = np.random.default_rng(0).dirichlet(np.ones(2), (2, 2))
    rewards = np.array([[0, 1], [0.5, 0.25]])
    wanted = MDP.from_arrays(square, rewards, 0.9, layout="SAS'").fingerprint()
    by_action = xr.DataArray(square, dims=("x", "u", "y")).transpose("u", ...)
    transposed = xr.DataArray(rewards, dims=("x", "u")).T
    assert MDP.from_arrays(by_action, transposed, 0.9, layout="ASS'").fingerprint() == wanted
    assert is_plain(MDP.from_arrays(LABELLED[0].transpose("action", ...), R.T, 0.9))
    with pytest.raises(ucb.InputError, match="do not fit in the layout ASS'"):
        MDP.from_arrays(*LABELLED, 0.9, layout="ASS'")


def test_a_plain_array_follows_an_xarrays_order_and_default_dimension_names_are_ignored():
    numbered = xr.DataArray(P, {"state": [2, 0, 1]}, dims=list(LABELS))
    assert is_plain(mdp := MDP.from_arrays(numbered, R, 0.9)) and mdp.state_ids == (2, 0, 1)
    bare = xr.DataArray(P.swapaxes(0, 1)), xr.DataArray(R)
    assert is_plain(MDP.from_arrays(*bare, 0.9, layout="ASS'"))


def test_an_xarray_reward_over_next_state_is_received_on_arrival():
    arrival = xr.DataArray([5.0, 0, 0], {"next_state": STATES[::-1]})
    mdp = MDP.from_arrays(LABELLED[0], arrival, 0.9)
    assert mdp.mean_rewards.tolist() == [[0, 0], [0, 5], [0, 5]]
    with pytest.raises(ucb.InputError, match="broadcast it against P"):
        MDP.from_arrays(P, arrival, 0.9)


@pytest.mark.parametrize("levels", [[0, 1], [-1, 0, 5]])
@pytest.mark.filterwarnings("ignore:R was read as the reward of each outcome")
def test_a_list_of_reward_values_belongs_to_the_fourth_axis(levels):
    joint = np.random.default_rng(0).dirichlet(np.ones(3 * len(levels)), (3, 2))
    joint = joint.reshape(3, 2, 3, -1)
    mdp = MDP.from_arrays(joint, levels, 0.9)
    np.testing.assert_allclose(mdp.mean_rewards, joint.sum(axis=2) @ levels)


class Frame:
    """A stand-in for Polars and Arrow tables, which have `to_pandas`."""

    def __init__(self, *data, **named):
        self.to_pandas = lambda: pd.DataFrame(*data, **named)


@pytest.mark.slow
def test_other_containers():
    boxed = np.empty(2, object)
    boxed[0], boxed[1] = P[:, 0], P[:, 1]
    assert is_plain(MDP.from_arrays(boxed, Frame(R), 0.9, layout="ASS'"))
    assert is_plain(MDP.load(Frame(ROWS, columns=HEADER), 0.9))
    assert is_plain(MDP.from_arrays(sparse.csr_array(P.reshape(6, 3)), R.ravel(), 0.9))
    by_action = sparse.csr_array(P.swapaxes(0, 1).reshape(6, 3))
    assert is_plain(MDP.from_arrays(by_action, R.T.reshape(6, 1), 0.9, layout="ASS'"))
    with pytest.raises(ucb.InputError, match=r"numpy.asarray\(x.todense\(\)\)"):
        MDP.from_arrays(BCOO.fromdense(P), R, 0.9)


def test_a_policy_in_the_mdps_own_names():
    mdp = MDP.from_arrays(*LABELLED, 0.9)
    for policy in dict.fromkeys(STATES[::-1], "on"), ["on"] * 3, pd.Series("on", STATES[::-1]):
        assert ucb.evaluate(mdp, policy) == pytest.approx(VALUES)
    assert ucb.evaluate(mdp, {"top": "on", "low": "back", "mid": "on"})[0] == pytest.approx(10)
    deterministic = {state: {"on": 1} for state in STATES}
    assert ucb.evaluate(mdp, probabilities=deterministic) == pytest.approx(VALUES)
    with pytest.raises(ucb.InputError, match="no entry for state 'top'"):
        ucb.evaluate(mdp, {"low": "on", "mid": "on"})
    with pytest.raises(ucb.InputError, match="the action 'off' is not one of the actions"):
        ucb.evaluate(mdp, ["on", "on", "off"])


def test_a_table_that_went_through_json():
    table = {
        s: {a: [(1.0, int(P[s, a].argmax()), R[s, a], False)] for a in (1, 0)} for s in (2, 0, 1)
    }
    mdp = MDP.from_gymnasium(json.loads(json.dumps(table)), 0.9, start=0)
    assert is_plain(mdp) and mdp.labels == PLAIN.labels


def test_ids_can_be_stored_in_a_results_file(tmp_path):
    mdp = MDP.from_arrays(P, R / 2, 0.9, start=2**70, state_ids=[-1, 2**63, 2**70])
    ucb.save_results(ucb.simulate(AGENT, mdp, 10), tmp_path / "runs.nc")
    found = ucb.open_results(tmp_path / "runs.nc")["state"].values
    assert list(map(int, found)) == [-1, 2**63, 2**70] and mdp.start[2] == 1
    with pytest.raises(ucb.InputError, match="no file can hold"):
        MDP.from_arrays(P, R, 0.9, action_ids=["a\0b", "c"])


def test_the_caller_names_the_columns(tmp_path, capsys):
    path = tmp_path / "own.csv"
    frame = pd.DataFrame(ROWS, columns=["状态", "a", "s_prime", "weight", "profit"])
    frame.assign(r=7).to_csv(path, index=False)
    columns = {
        "state": "状态",
        "next_state": "S_prime",
        "probability": "weight",
        "reward": "profit",
    }
    with pytest.warns(ucb.Notice, match="not used: 'r'"):
        assert is_plain(MDP.load(path, 0.9, columns=columns))
    typed = ",".join(f"{key}={cell}" for key, cell in columns.items())
    main(["solve", str(path), "--gamma", "0.9", "--json", "--columns", typed])
    assert [*json.loads(capsys.readouterr().out)["values"].values()] == pytest.approx(VALUES)
    with pytest.raises(SystemExit):
        main(["solve", str(path), "--gamma", "0.9"])
    assert "as in --columns state=HEADING" in capsys.readouterr().err
    with pytest.raises(ucb.InputError, match="no column 'over'"):
        MDP.load(path, 0.9, columns=columns | {"done": "over"})


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    content.seek(0)
    return content


def test_a_workbooks_table_is_found_or_chosen():
    table, other = [["My\nmodel"], [], HEADER, *ROWS], [HEADER, ["NA", "go", "NA", 1, 0.125]]
    assert is_plain(MDP.load(workbook(notes=[["Read me"]], model=table), 0.9))
    with pytest.raises(ucb.InputError, match="'model' and 'other' each have a table"):
        MDP.load(workbook(model=table, other=other), 0.9)
    chosen = MDP.load(workbook(model=table, other=other), 0.9, sheet="other")
    assert (chosen.state_ids, chosen.rewards.item()) == (("NA",), 0.125)
    with pytest.raises(ucb.InputError, match="sheet 'model': line 10: the reward is a formula"):
        MDP.load(workbook(model=[*table, [0, 0, 0, 1, "=1/0"]]), 0.9)


def test_a_workbook_past_its_limits_or_damaged_is_rejected():
    with pytest.raises(ucb.InputError, match="span more than the limit"):
        MDP.load(workbook(model=[HEADER, *ROWS, *[[]] * 5000, {"XFD": 1}]), 0.9)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "<")
    with pytest.raises(ucb.InputError, match="not a readable workbook"):
        MDP.load(io.BytesIO(content.getvalue()), 0.9)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_unused_variables_are_not_unpacked_and_two_discounts_must_agree(
    suffix, tmp_path, monkeypatch
):
    def saved(**variables):
        path, variables = tmp_path / f"work{suffix}", {"P": P, "R": R} | variables
        if suffix == ".mat":
            matlab.savemat(path, variables, do_compression=True)
        else:
            np.savez_compressed(path, **variables)
        return path

    monkeypatch.setattr("ucbms_jax.mdp.formats.archives.MAX_UNPACKED_BYTES", 2**20)
    unused = {"trace": np.zeros(2**18), "states": np.array(STATES, object)}
    with pytest.warns(ucb.Notice, match="not used: 'states', 'trace'"):
        assert is_plain(MDP.load(saved(gamma=0.9, discount=0.9, **unused)))
    with pytest.raises(ucb.InputError, match="unpacks to more than the limit"):
        MDP.load(saved(start=unused["trace"]), 0.9)
    with pytest.raises(ucb.InputError, match=r"both gamma = 0\.1 and discount = 0\.95; give gamma"):
        MDP.load(path := saved(gamma=0.1, discount=0.95))
    assert is_plain(MDP.load(path, 0.9))


def test_the_error_for_octaves_format_says_how_to_convert_it():
    with pytest.raises(ucb.InputError, match="save -v7"):
        MDP.load(io.StringIO("# Created by Octave 7.3.0\n# name: P\n"), 0.9)


@pytest.mark.parametrize("decimal", [",", None])
def test_a_typed_number_keeps_its_value_beside_text_with_a_decimal_comma(decimal):
    rows = [[0, 0, 0, 1, 1.125], [0, "1", 0, "1,0", "2,5"], [0, 2, 0, 1.0, 1e-20]]
    for source in workbook(model=[HEADER, *rows]), pd.DataFrame(rows, columns=HEADER):
        mark = decimal or ("," if isinstance(source, pd.DataFrame) else None)
        mdp = MDP.load(source, 0.9, decimal=mark)
        assert mdp.mean_rewards.tolist() == [[1.125, 2.5, 1e-20]]
        assert list(mdp.labels.actions) == [0, 1, 2]


def test_text_that_reads_like_a_typed_number_is_still_text():
    rows = [HEADER, [0, 0, 0, 1, 1.125], [0, 1, 0, 1, "1.125"], [0, 2, 0, 1, "1,125"]]
    assert MDP.load(workbook(model=rows), 0.9, decimal=",").mean_rewards.tolist() == [
        [1.125, 1125, 1.125]
    ]
    with pytest.raises(ucb.InputError, match="ambiguous"):
        MDP.load(workbook(model=rows), 0.9)


@pytest.mark.parametrize(
    "rows, message",
    [
        ([HEADER, *ROWS, ["=A3", "=B3", "=C3", "=D3", "=E3"]], "the state is a formula"),
        ([[*HEADER, "done"], [0, 0, 0, 1, 0.5, "=C2=0"]], "line 2: the end flag is a formula"),
        ([[*HEADER, '="done"'], [0, 0, 0, 1, 0.5, True]], "line 1: a heading is a formula"),
        ([HEADER, [0, "#REF!", 0, 1, 1]], "line 2: the action is the error #REF!"),
    ],
)
def test_a_cell_without_a_value_is_an_error(rows, message):
    with pytest.raises(ucb.InputError, match=message):
        MDP.load(workbook(model=rows), 0.9)


def with_stored_value(value, is_calculated):
    """A workbook whose one reward is a formula, as other programs would have saved it."""
    book, content = workbook(model=[HEADER, [0, 0, 0, 1, "=1/4"]]), io.BytesIO()
    with zipfile.ZipFile(book) as given, zipfile.ZipFile(content, "w") as changed:
        for name in given.namelist():
            part = re.sub(rb"<v ?/>|<v></v>", b"<v>%r</v>" % value, given.read(name))
            changed.writestr(
                name, part.replace(b'fullCalcOnLoad="1"', b"") if is_calculated else part
            )
    return io.BytesIO(content.getvalue())


def test_a_formula_is_read_by_its_stored_value_unless_that_is_a_placeholder():
    for value, is_calculated in (0.25, True), (0, True), (0.25, False):
        assert MDP.load(with_stored_value(value, is_calculated), 0.9).rewards.item() == value
    with pytest.raises(ucb.InputError, match="never calculated"):
        MDP.load(with_stored_value(0, False), 0.9)


def test_formulas_outside_the_table_and_pasted_lines_are_accepted():
    rows = [["=TODAY()"], [*HEADER, "check"], *([*row, "=D3"] for row in ROWS), [*[None] * 5, "=1"]]
    with pytest.warns(ucb.Notice, match="not used: 'check'"):
        assert is_plain(MDP.load(workbook(model=rows), 0.9))
    assert is_plain(
        MDP.load(workbook(model=[[";".join(map(str, row))] for row in (HEADER, *ROWS)]), 0.9)
    )


def test_a_dense_matrix_has_a_row_for_each_pair_as_a_sparse_one_has():
    flat, full = P.reshape(-1, len(P)), np.broadcast_to(R[..., None], P.shape)
    for rewards in R, R.ravel(), full.reshape(flat.shape):
        assert is_plain(MDP.from_arrays(flat, rewards, 0.9))
    assert is_plain(MDP.from_arrays(P.swapaxes(0, 1).reshape(flat.shape), R, 0.9, layout="ASS'"))


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_rewards_may_be_a_column_for_each_action(kind):
    matrices = [sparse.csr_matrix(matrix) for matrix in P.swapaxes(0, 1)]
    assert is_plain(MDP.from_arrays(matrices, [kind(column[:, None]) for column in R.T], 0.9))


def test_a_list_of_another_librarys_sparse_matrices_names_the_remedy():
    with pytest.raises(ucb.InputError, match=r"x\.todense"):
        MDP.from_arrays([P[:, 0], BCSR.fromdense(P[:, 1])], R, 0.9, layout="ASS'")


def test_scipy_is_not_given_the_unused_variables_of_a_mat_file(tmp_path):
    """To find a variable's name, SciPy would unpack a whole block of it."""
    matlab.savemat(
        path := tmp_path / "big.mat",
        {"zeros": np.zeros(2**22), "P": P, "R": R},
        do_compression=True,
    )
    tracemalloc.start()
    try:
        with pytest.warns(ucb.Notice, match="not used: 'zeros'"):
            assert is_plain(MDP.load(path, 0.9))
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_a_frame_may_hold_anything_in_a_column_that_is_not_read():
    frame = pd.DataFrame(ROWS, columns=HEADER).assign(tags=[["a"]] * (len(ROWS) - 1) + [None])
    with pytest.warns(ucb.Notice, match="not used: 'tags'"):
        assert is_plain(MDP.load(frame, 0.9))
