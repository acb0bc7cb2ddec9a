import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ucbms_jax as ucb
from tests.helpers import irregular_mdp
from ucbms_jax import MDP
from ucbms_jax.mdp.formats import files

HEADER = "idstatefrom,idaction,idstateto,probability,reward\n"
ROWS = "0,0,0,0.25,1.5\n0,0,1,0.75,0\n0,1,1,1,-2\n1,0,0,1,1250.5\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (path := tmp_path / "model.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return MDP.load(path, gamma=0.9, **options)

    return load


def test_the_clean_file(load):
    mdp = load(CLEAN)
    assert mdp.allowed.tolist() == [[True, True], [True, False]]
    assert ucb.solve(mdp).values[0] == pytest.approx((-2 + 0.9 * 1250.5) / (1 - 0.81))


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",,\n", "\n\n,,,,\n")),
        *(CLEAN.replace(",", gap) for gap in ("\t", " , ", "|", ";", "  ")),
        GERMAN,
        GERMAN.replace("1250,5", "1.250,5"),
        "sep=;\n" + GERMAN.replace("1250,5", "1\u00a0250,5"),
        CLEAN.upper(),
        "My model, version 2\n\n" + CLEAN + "# the end\n",
        "\n".join(", ".join(f'"{c}"' for c in line.split(",")) for line in CLEAN.splitlines()),
        "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
        "\n".join(f"{i or ''},{line}" for i, line in enumerate(CLEAN.splitlines())),
        "State,Action,Next State,Prob,Reward\n" + ROWS,
        CLEAN.replace("0.25", "25%").replace("0.75", "3/4").replace("-2", "−2"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("\n0,1,1", "\n0.0,1.0,1.0"),
        CLEAN.replace("0,0,1,0.75,0", "0,0,1,0.5,0\n0,0,1,0.25,-0.0"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_same_mdp_however_it_was_saved(load, content):
    assert load(content).fingerprint() == load(CLEAN).fingerprint()


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN + "1,0,0,1,1250.5\n", "lines 5, 6: the probabilities of state 1, action 0 sum to 2"),
        (CLEAN.replace("0.75", "0.7"), "lines 2, 3: .* sum to 0.95"),
        (HEADER + "0,0,0,0.5,0\n0,0,1,0.4,0\n", "sum to 0.9"),
        (CLEAN.replace("-2", "NaN"), "line 4: the reward 'NaN' is not a finite number"),
        (CLEAN.replace("0.25", "inf"), "line 2: the probability .* is inf"),
        (CLEAN.replace("-2", "1e999"), "line 4: the reward .* is inf"),
        (CLEAN.replace("-2", ""), "line 4: the reward is empty"),
        (CLEAN.replace("0.25", "-0.25"), "line 2: the probability .* negative"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 6 cells"),
        (CLEAN + "1,1,0\n", "line 6 has 3 cells"),
        (GERMAN.replace("1250,5", "1.250"), "line 5: the reward '1.250' is ambiguous"),
        (GERMAN.replace("1,5", "1.5"), "line 2: the reward '1.5' is not a finite number with"),
        (HEADER + '0,0,0,1,"1,250"\n', "ambiguous"),
        (CLEAN.replace("reward", "gain"), "line 1: the header has no column for reward"),
        (CLEAN.replace("reward", "reward,R"), "'reward' and 'R' could each be the reward"),
        (HEADER + "Home,go,home,1,0\n", "line 2: the states 'Home' and 'home' differ only"),
        (ROWS, "no header"),
        (HEADER, "no rows"),
        ("", "no header"),
        (b"\x89PNG\x81\x8d", "line 1 is not UTF-8"),
    ],
)
def test_errors_give_the_cause_and_the_line(load, content, message):
    with pytest.raises(ValueError, match=f"model.csv: .*{message}"):
        load(content)


def test_a_stated_decimal_mark_resolves_ambiguity(load):
    assert load(GERMAN.replace("1250,5", "1.250"), decimal=",").rewards.max() == 1250


def test_rounded_probabilities_are_renormalised(load):
    with pytest.warns(ucb.Notice, match="renormalised"):
        mdp = load(HEADER + "".join(f"{s},0,{t},0.333,1\n" for s in range(3) for t in range(3)))
    np.testing.assert_allclose(ucb.solve(mdp).values, 10)


def test_ids_with_gaps_missing_pairs_and_terminal_states(load):
    with pytest.warns(ucb.Notice, match="terminal.*: 40"):
        mdp = load(HEADER + "10,2,40,1,-5\n1,1,10,1,-1\n1,2,40,1,-7\n", start=10)
    best = ucb.solve(mdp)
    assert mdp.labels == ((1, 10, 40), (1, 2)) and mdp.start.tolist() == [0, 1, 0]
    assert best.values == pytest.approx([-5.5, -5, 0]) and best.policy[:2].tolist() == [0, 1]


@pytest.mark.slow
def test_names_in_a_windows_code_page_label_the_results(load):
    text = HEADER + "café,stay,café,1,0\ncafé,go,bar,1,0\nbar,go,café,1,1\n"
    with pytest.warns(ucb.Notice, match="Windows-1252"):
        mdp = load(text.encode("cp1252"))
    agent = ucb.agents.DelayedQ(m=1)
    q = ucb.simulate(agent, mdp, 500)["q_values"].isel(seed=0)
    assert q.sel(state="bar", action="stay") == -np.inf < q.sel(state="café", action="go")
    assert set(ucb.trace(agent, mdp, 500)["state"].values) == {"café", "bar"}


def test_outcomes_are_never_pooled(load):
    text = "idoutcome," + HEADER + "0,0,0,0,1,5\n1,0,0,0,1,7\n"
    with pytest.raises(ValueError, match="2 separate models"):
        load(text)
    assert [ucb.solve(load(text, outcome=k)).values[0] for k in (0, "1")] == pytest.approx([50, 70])


def test_river_swim_in_its_published_units(load):
    listed = ucb.mdps.river_swim().transitions()
    rows = (f"{s},{a},{t},{p},{r * 10_000}\n" for s, a, t, p, r in zip(*listed, strict=True))
    values = ucb.solve(load(HEADER + "".join(rows))).values
    assert values[[0, 5]] == pytest.approx([1530.963998, 9875.275470], abs=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([".csv", ".npz"]))
def test_saving_and_loading_changes_nothing(tmp_path_factory, seed, suffix):
    base, path = irregular_mdp(seed), tmp_path_factory.mktemp("mdp") / f"saved{suffix}"
    names = ["=SUM(A1)", 'a "b", c', "'-x", "#é"]
    mdp = MDP.from_arrays(*base.to_arrays(), 0.8, "#é", state_ids=names)
    mdp.save(path)
    loaded = MDP.load(path) if suffix == ".npz" else MDP.load(path, 0.8, start="#é")
    assert loaded.fingerprint() == mdp.fingerprint() and loaded.labels == mdp.labels
    assert suffix == ".npz" or "\n=" not in path.read_text("utf-8")


def test_npz_files(tmp_path):
    path, (P, R) = tmp_path / "m.npz", ucb.mdps.river_swim().to_arrays()
    np.savez(path, P=P.transpose(1, 0, 2), R=R.transpose(1, 0, 2), gamma=0.95)
    assert ucb.solve(MDP.load(path, layout="ASS'")).values[0] == pytest.approx(0.61379, abs=1e-5)
    np.savez(path, P=np.array([print], object), R=R)
    with pytest.raises(ValueError, match="plain arrays"):
        MDP.load(path, 0.9)
    np.savez(path, about=np.frombuffer(json.dumps({"format_version": 2}).encode(), np.uint8))
    with pytest.raises(ValueError, match="format version 2"):
        MDP.load(path)
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(ValueError, match="not a readable npz"):
        MDP.load(path)


def test_a_file_past_the_limit_is_rejected_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_CSV_BYTES + 1)
    with pytest.raises(ValueError, match="past the limit of 256 MiB"):
        MDP.load(path, 0.9)
