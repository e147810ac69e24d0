import io
import random

import numpy as np
import pandas as pd
import pytest
from arc_lists import dense_rates
from scipy import linalg

import sojourn
from sojourn import InputError, SojournError
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress

Q = np.array([[-1.5, 1.25, 0.25], [2, -2.5, 0.5], [0, 0, 0]])
NAMES = ("Up", "Wörn out", "Down")
FRAME = pd.DataFrame(Q, NAMES, NAMES)
CSV = "state,Up,Wörn out,Down\nUp,-1.5,1.25,0.25\nWörn out,2,-2.5,0.5\nDown,0,0,0\n"
EDGES = "from,to,rate\nUp,Wörn out,1.25\nUp,Down,0.25\nWörn out,Up,2\nWörn out,Down,0.5\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
NAMED = {
    "plain": CSV,
    "semicolons": GERMAN,
    "declared": "sep=;\n" + GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "title": "Rates, per hour\n\nExported;2024\n" + GERMAN,
    "margins": ",,,,,\n" + "".join(f",{line},\n" for line in CSV.splitlines()) + ",,,,,\n",
    "empty cells": ",Up,Wörn out,Down\nUp,,1.25,0.25\nWörn out,2,,0.5\nDown,,,\n",
    "dashes": "from/to,Up,Wörn out,Down\nUp,-,5/4,25%\nWörn out,2,\u2014,50 %\nDown,-,-,NA\n",
    "some diagonal": CSV.replace("-2.5", "").replace("-1.5", "(1.5)"),
    "other order": ",down,UP,Wörn out\nUp,0.25,-1.5,1.25\nWörn out,0.5,2,-2.5\nDown,0,0,0\n",
    "names last": "Down,Wörn out,Up,\n0.25,1.25,0,Up\n0.5,0,2,Wörn out\n0,0,0,Down\n",
    "totals": ",Up,Wörn out,Down,Total,Note\nUp,,1.25,.25,1.5,new\nWörn out,2,,.5,2.5\nDown\nSum,2",
    "R": '"","Up","Wörn.out","Down"\n"Up",NA,1.25,.25\n"Wörn out",2,NA,.5\n"Down",0,0,NA\n',
    "R's table": '"Up" "Wörn out" "Down"\n"Up" 0 1.25 .25\n"Wörn out" 2 0 .5\n"Down" 0 0 0\n',
    "pandas": FRAME.to_csv(),
    "no index": FRAME.to_csv(index=False),
    "no index, empty cells": "Up,Wörn out,Down\n,1.25,0.25\n2,,0.5\n,,\n",
    "no header": FRAME.to_csv(header=False),
    "no header, empty cells": "Up,,1.25,0.25\nWörn out,2,,0.5\nDown,,,\n",
    "counted rows": FRAME.reset_index(drop=True).to_csv(),
    "counted columns": pd.DataFrame(Q, NAMES).to_csv(),
    "index and names": FRAME.reset_index().to_csv(),
    "edges": EDGES,
    "bare edges": EDGES.partition("\n")[2],
    "edges in German": EDGES.replace("from,to", "von,nach").replace(",", ";").replace(".", ","),
    "edges with more": pd.read_csv(io.StringIO(EDGES))
    .set_axis(["From state", "toState", "Rate (1/h)"], axis=1)
    .iloc[:, ::-1]
    .assign(note="x")
    .to_csv(),
    "melted": FRAME.stack().rename_axis(["source", "target"]).rename("value").to_csv(),
}
NUMBERED = {
    "bare": ("-1.5,1.25,0.25\n2,-2.5,0.5\n0,0,0\n", 1),
    "empty cells": (",1.25,0.25\n2,,0.5\n,,\n,,\n", 1),
    "title and gap": ("Rates\n0,1.25,0.25,\n,,,\n2,0,0.5,\n0,0,0,\n", 1),
    "savetxt": ("# rates\n" + "\n".join(" ".join(f"{x:.18e}" for x in row) for row in Q), 1),
    "pandas": (pd.DataFrame(Q).to_csv(), 0),
    "no index": (pd.DataFrame(Q).to_csv(index=False), 0),
    "no header": (pd.DataFrame(Q).to_csv(header=False), 0),
    "R": ('"","V1","V2","V3"\n"1",0,1.25,0.25\n"2",2,0,0.5\n"3",0,0,0\n', 1),
    "other order": (",7,5,6\n5,0.25,0,1.25\n6,0.5,2,0\n7,0,0,0\n", 5),
    "edges": ("i,j,q\n1,3,0.25\n1,2,1.25\n2,1,2\n2,3,0.5\n", 1),
}


def saved(folder, text, encoding="utf-8"):
    (folder / "q.csv").write_bytes(text.encode(encoding))
    return sojourn.load(folder / "q.csv")


def rates_and_warnings(model):
    chain = model.load(Comm(), Progress())
    return dense_rates(chain.arcs).tolist(), list(chain.warnings)


READ = (np.maximum(Q, 0).tolist(), [])


@pytest.mark.parametrize("text", NAMED.values(), ids=NAMED)
def test_tables_with_names(tmp_path, text):
    model = saved(tmp_path, text)
    assert (model.state_names, rates_and_warnings(model)) == (NAMES, READ)


@pytest.mark.parametrize(("text", "first"), NUMBERED.values(), ids=NUMBERED)
def test_tables_with_numbers(tmp_path, text, first):
    model = saved(tmp_path, text)
    assert (model.variables[0].low, rates_and_warnings(model)) == (first, READ)


@pytest.mark.parametrize(
    "text", ["A,,1,2\nB,,,3\nC,,4,\n", "0,,1,2\n1,,,3\n2,,4,\n", ",1,2\n,,3\n,4,\n"]
)
def test_an_empty_column_is_a_state_that_is_never_entered(tmp_path, text):
    assert rates_and_warnings(saved(tmp_path, text)) == ([[0, 1, 2], [0, 0, 3], [0, 4, 0]], [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    model = saved(tmp_path, GERMAN.replace("\n", end), encoding)
    rates, warnings = rates_and_warnings(model)
    assert (model.state_names, rates, len(warnings)) == (NAMES, READ[0], encoding == "cp1252")


@pytest.mark.parametrize(
    ("row", "rates"),
    [
        ("A;;1,250;2", [1.25, 2]),
        ("A;;1.250;0,5", [1250, 0.5]),
        ("A;;1.250;2", [1.25, 2]),
        ("A;;1,250;0.5", [1250, 0.5]),
        ("A;;1.250,5;1\u00a0000,5", [1250.5, 1000.5]),
        ("A;;1,250E-03;1'000", [0.00125, 1000]),
        ('A,,"1,250.5","1,000"', [1250.5, 1000]),
        ('A,,"1,250","0,5"', [1.25, 0.5]),
    ],
)
def test_the_table_decides_what_a_comma_is(tmp_path, row, rates):
    model = saved(tmp_path, "_A_B_C\n{}\nB___\nC___\n".replace("_", row[1]).format(row))
    assert rates_and_warnings(model)[0][0][1:] == rates


@pytest.mark.mpi
def test_names_are_labels_and_a_stored_chain_keeps_them(comm, shared_path):
    if comm.rank == 0:
        (shared_path / "q.csv").write_text(CSV, "utf-8")
    comm.barrier()
    sojourn.explore(shared_path / "q.csv", output=shared_path / "q.h5")
    for path in (shared_path / "q.csv", shared_path / "q.h5"):
        found = sojourn.transient(path, ["Wörn out", 'Up | "Wörn out"', "state=3"], [1]).measures
        up, worn, down = linalg.expm(Q)[0]
        means = [measure["mean"][0] for measure in found.values()]
        assert means == pytest.approx([worn, up + worn, down], abs=1e-9)
        assert sojourn.load(path).state_names == NAMES


@pytest.mark.parametrize(
    "names",
    [["A", "A+", "A-"], ["30", "10", "20"], ["=1+1", "1e3", "true"], ["to", "from", "rate"]],
)
def test_any_text_is_a_name(tmp_path, names):
    model = saved(tmp_path, pd.DataFrame(Q, names, names).to_csv())
    for target in (names[2], f'"{names[2]}" & state>0', [names[2]]):
        assert sojourn.passage(model, target=target, moments=1).mean() == pytest.approx(3)


def test_a_number_is_a_name_where_names_are_numbers(tmp_path):
    model = saved(tmp_path, "from,to,rate\n30,1,4\n1,2,2\n")
    assert sojourn.passage(model, target="state=1").mean() == pytest.approx(0.25)
    assert sojourn.passage(model, target=[2]).mean() == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("0.5", "n/a"), "line 3: 'n/a' in column 4 is not a finite number"),
        (CSV.replace("-2.5", "#REF!"), "line 3: '#REF!' in column 3"),
        (CSV.replace("0.5", "1e999"), "line 3: '1e999'"),
        (',A,B\nA,0,"1,250"\nB,2,0\n', "line 2: '1,250' .* may be two"),
        (CSV.replace("\nDown", "\nDwon"), "line 4: 'Dwon' has a row but no column; did you mean"),
        (CSV + "Up,0,1,1\n", "line 5: two states are named 'Up'"),
        (CSV.replace("0.25", "-0.25"), r"\(Up, Down\) is -0.25"),
        (CSV.replace("-2.5", "-3"), "row 'Wörn out' sums to -0.5"),
        (",A,B,cost\nA,,1,5\nB,2,,7\n", "line 1: the column 'cost' has no row"),
        (",A,B\nC,0,1\nD,2,0\n", "must be named as the rows are"),
        (",A,B\nA,90%,10%\nB,0%,100%\n", "rows hold probabilities"),
        ("1,2,5\n2,1,3\n2,3,1\n3,1,1\n", "4 rows of 3 rates.*headings from, to and rate"),
        (EDGES.replace("rate", "mean time"), "line 1: .*head the columns from, to and rate"),
        (EDGES.replace(",2", ","), "line 4: this transition has no rate"),
        (EDGES.replace("Up,Down", ",Down"), "line 3: a transition needs both"),
        ("from,to,rate\n", "no transitions"),
    ],
)
def test_errors_name_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        saved(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",A,B,C\nA,,33%,66%\nB,100%,,\nC,.5,.5,\n", "sum to 1, as a DTMC's do"),
        ("from,to,p rate\nA,A,0.5\nA,B,0.5\nB,A,1\n", "sum to 1, as a DTMC's do"),
        (CSV.replace("Down,0,0,0\n", ""), "taken as absorbing: 'Down'"),
        (EDGES.replace("Up,2", "UP,2"), "'Up' and 'UP' are taken as two states"),
        (",1,2\n1,,3\n2,4,\n", "taken as names"),
    ],
)
def test_what_is_in_doubt_is_pointed_out(tmp_path, text, message):
    assert message in rates_and_warnings(saved(tmp_path, text))[1][0]


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c,initial\na,-3,2,0,.5\nb,0,-2,1,.3\nc,1,0,-4,.2\n",
        ",c,b,a\nalpha,.2,.3,.5\na,0,2,-3\nb,1,-2,0\nc,-4,0,1\n",
    ],
)
def test_a_phase_type_law_in_a_table(tmp_path, text):
    assert sojourn.passage(saved(tmp_path, text)).mean() == pytest.approx(79 / 110, rel=1e-10)


def test_damaged_tables_give_a_chain_or_a_message(tmp_path):
    dice, refused = random.Random(1), 0
    texts = [*NAMED.values(), *(text for text, _ in NUMBERED.values())]
    scraps = ["", "\n", ",", ";", " ", "-", '"', "e", "9" * 30, "e308", "\0", "%", "/", "initial"]
    for _ in range(600):
        text = dice.choice(texts)
        for _ in range(dice.randint(1, 3)):
            at = dice.randrange(len(text) + 1)
            text = text[:at] + dice.choice(scraps) + text[at + dice.choice([0, 1, 1, 5, 999]) :]
        try:
            assert saved(tmp_path, text).states > 0
        except SojournError:
            refused += 1
    assert refused > 200


FRAMES = {
    "plain": FRAME,
    "other order": FRAME.iloc[:, ::-1],
    "names in a column": pd.read_csv(io.StringIO(CSV)),
    "no index": FRAME.reset_index(drop=True),
    "no headings": pd.DataFrame(Q, NAMES),
    "no diagonal": FRAME.mask(np.eye(3, dtype=bool)).astype("Float64"),
    "dashes": FRAME.astype(str).mask(np.eye(3, dtype=bool), "-"),
    "edges": pd.read_csv(io.StringIO(EDGES)),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_frames(frame):
    model = sojourn.from_generator(frame)
    assert (model.state_names, rates_and_warnings(model)) == (NAMES, READ)


def test_frames_with_numbers_or_gaps():
    for frame in (pd.DataFrame(Q), pd.DataFrame(Q)[[2, 0, 1]], pd.DataFrame(Q, *[[1, 2, 3]] * 2)):
        assert rates_and_warnings(sojourn.from_generator(frame)) == READ
    gaps = sojourn.from_generator(FRAME.where(FRAME > 0))
    assert rates_and_warnings(gaps) == (READ[0], ["matrix: missing values are taken as 0"])


def test_sets_and_values_go_by_name():
    start = pd.Series({"Wörn out": 0.75, "Up": 0.25})
    model = sojourn.from_generator(FRAME, initial=start, labels={"alive": {"Up", "Wörn out"}})
    cost = pd.Series([5.0, 1.0, 0.0], NAMES[::-1])
    found = sojourn.transient(model, {"cost": cost, "alive": "alive"}, [1]).measures
    at_one = [0.25, 0.75, 0] @ linalg.expm(Q)
    assert found["cost"]["mean"][0] == pytest.approx(at_one @ [0, 1, 5], abs=1e-9)
    assert found["alive"]["mean"][0] == pytest.approx(1 - at_one[2], abs=1e-9)
    later = sojourn.from_generator(FRAME, initial="Wörn out", target=["Down"])
    assert sojourn.passage(later).mean() == pytest.approx(2.8)
    with pytest.raises(InputError, match="no state is named 'Dwn'; did you mean 'Down'"):
        sojourn.passage(model, target=["Dwn"])
