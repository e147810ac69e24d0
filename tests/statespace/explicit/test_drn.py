import random
import warnings

import numpy as np
import pytest
from scipy import linalg

import sojourn
from sojourn import InputError, SojournError, SojournWarning
from sojourn.statespace.languages.explicit import scanning

DRN = """// Exported by storm
@type: CTMC
@value_type: double
@parameters

@placeholders
$7 : 1/4
@reward_models
cost  served
@nr_states
4
@nr_choices
4
@model
state 0 !5/2 [0, 1, 0] init
//[\t& n=-1\t& x=0]
\taction arrive [0, 0, 0]
\t\t1 : 5/2
state 1 !4.25 [1.5, 1, 0] "in use" café
//[up\t& n=0\t& x=0.000277778]
\taction 0 [0, 0, 2]
\t\t0 : 1
\t\t1 : $7
\t\t2 : .3e1

state 2 [-1/4, 1, 0] café
//[!up\t& n=1\t& x=1e-07]
// a comment
\taction __NOLABEL__
\t\t3 : 2
state 3 !1 [0, 0, 0] deadlock
//[!up\t& n=2\t& x=1/3]
\taction 0 [0, 0, 0]
\t\t3 : 1
"""
Q = np.array([[-2.5, 2.5, 0, 0], [1, -4, 3, 0], [0, 0, -2, 2], [0, 0, 0, 0]])
STAYS = np.linalg.inv(-Q[:3, :3])[0]
AUTOMATON = """@type: Markov Automaton
@nr_states
2
@model
state 0 !4 init
action 0
0 : 0.25
1 : 0.75
state 1 !0
"""


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(scanning, "PIECE_BYTES", 23)


def written(folder, text, comm=None):
    path = folder / "chain.drn"
    if comm is None or comm.rank == 0:
        path.write_bytes(text.encode() if isinstance(text, str) else text)
    if comm is not None:
        comm.barrier()
    return path


@pytest.mark.mpi
@pytest.mark.parametrize("is_stored", [False, True])
def test_labels_variables_and_rewards(comm, shared_path, is_stored):
    path = written(shared_path, DRN, comm)
    if is_stored:
        found = sojourn.explore(path, output=(path := shared_path / "chain.h5"))
        assert (found.states, found.transitions, found.deadlocks) == (4, 5, 1)
    asked = ['R{"cost"}=? [F "deadlock"]', "R{2}=? [F n=2]", 'R{"served"}=? [F !up]']
    found = sojourn.check(path, properties=[*asked, 'P=? [F=1 "in use"]'])
    expected = [STAYS @ [0, 1.5, -0.25], STAYS.sum(), STAYS[1] * 8.5, linalg.expm(Q)[0, 1]]
    assert [found[at] for at in range(4)] == pytest.approx(expected, rel=1e-9)
    result = sojourn.transient(path, "cost", [1.0], by_state=True)
    mean = linalg.expm(Q)[0] @ [0, 1.5, -0.25, 0]
    assert result.measures["cost"]["mean"] == pytest.approx([mean], rel=1e-9)
    assert {name: column.tolist() for name, column in result.by_state["states"].items()} == {
        "state": [0, 1, 2, 3],
        "up": [True, True, False, False],
        "n": [-1, 0, 1, 2],
    }


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\t", "    ").replace("\n", " \n").rstrip().encode(),
    ],
    ids=["bom", "utf-16", "cr", "spaces"],
)
def test_however_it_was_saved(tmp_path, save):
    found = sojourn.check(written(tmp_path, save(DRN)), properties='R{"served"}=? [F "café" & !up]')
    assert found[0] == pytest.approx(STAYS[1] * 8.5, rel=1e-9)


def test_an_automaton_that_only_waits_lists_probabilities(tmp_path):
    found = sojourn.passage(written(tmp_path, AUTOMATON), target="state=1")
    assert found.mean() == pytest.approx(1 / 3, rel=1e-12)


def test_a_chain_of_probabilities_gets_a_warning(tmp_path):
    path = written(tmp_path, AUTOMATON.replace("Markov Automaton", "CTMC").replace("!4", "!1"))
    with pytest.warns(SojournWarning, match="sum to 1"):
        sojourn.explore(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("CTMC", "DTMC", "line 2: .*type 'DTMC'"),
        ("CTMC", "MDP", "type 'MDP'"),
        ("CTMC", "Markov Automaton", "instantaneous action|exit rate"),
        ("double", "double-interval", "intervals"),
        ("@parameters\n", "@parameters\np q", "line 5: a parametric model"),
        ("@nr_states\n4", "@nr_states\n5", "announces 5 states, but there are 4"),
        ("@model\n", "", "line 14: .*@model"),
        ("@model\n", "@model\n0 : 1\n", "a state must come first"),
        ("state 2 ", "state 1 ", "state 1 is listed twice"),
        ("\t\t0 : 1\n", "", "line 19: .*add up to 3.25, not to its exit rate"),
        ("3 : 2", "4 : 2", "line 30: '4' is not a state"),
        ("3 : 2", "3 : -2", "negative"),
        ("3 : 2", "3 : 2,5", "line 30: .*TARGET : RATE"),
        ("3 : 2", "3 : 1/0", "not a finite number"),
        ("3 : 2", "3 : 2\naction 1\n0 : 1", "one action"),
        (": $7", ": $8", "placeholder '8' is not defined"),
        ("[0, 0, 2]", "[0, 2]", "line 21: .*3 rewards"),
        ("n=1", "m=1", "line 26: a valuation must follow"),
    ],
)
def test_refusals(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        sojourn.explore(written(tmp_path, DRN.replace(old, new)))


def test_an_instantaneous_action_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 5: .*instantaneous action"):
        sojourn.explore(written(tmp_path, AUTOMATON.replace("!4", "!0")))


def test_damage_gives_an_answer_or_a_message(tmp_path):
    chance, refused = random.Random(0), 0
    for _ in range(300):
        data = bytearray(DRN.encode())
        for _ in range(chance.randint(1, 3)):
            at, start = chance.randrange(len(data)), chance.randrange(len(data))
            noise = bytes([chance.choice(b'\n\t /:[],!$"&=-e9@\xff\x0b\x1a')])
            data[at : at + chance.choice([0, 1, 9])] = chance.choice([b"", noise, data[start:][:9]])
        with warnings.catch_warnings(action="ignore", category=SojournWarning):
            try:
                assert sojourn.explore(written(tmp_path, bytes(data))).states == 4
            except SojournError:
                refused += 1
    assert 100 < refused < 300
