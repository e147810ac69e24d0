import json
import random

import numpy as np
import pytest
from arc_lists import dense_rates
from scipy import io, linalg, sparse

import sojourn
from sojourn import InputError, SojournError
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.statespace.languages.explicit import scanning
from support import run_sojourn

MTX = """%%MatrixMarket matrix coordinate real general
% a café's queue
3 3 6
1 1 -2.5
1 2 2.5
2 2 -4.0e0
2 1 1
2 3 3

3 3 0
"""
LISTING = {
    "tra": "# Transitions (CTMC)\n3 4\n0 1 2.5 arrive\n1 0 1\n1 2 .3e1 café\n2 2 1\n",
    "lab": '# Labels\n0="init" 1="deadlock" 2="füll"\n0: 0\n2: 1 2\n',
    "sta": "# States\n(n,up)\n0:(-1,true)\n1:(0,true)\n2:(1,false)\n",
}
PEXP = "\n".join(LISTING.values()) + (
    '\n# Reward structure "cost"\n# State rewards\n3 2\n0 4\n1 1/2\n'
    '\n# Reward structure "cost"\n# Transition rewards\n3 3\n0 1 10\n1 2 7\n2 2 1\n'
    "\n# Reward structure\n# Transition rewards\n3 1\n1 0 1\n"
)
STORM = {
    "tra": "ctmc\n0 1 2.5\n1 0 1\n1 2 3\n",
    "lab": "#DECLARATION\ninit fü füll\n#END\n0 init fü\n2 füll\n",
    "sta": None,
}
TEXTS = LISTING | {"mtx": MTX, "pexp": PEXP}
CDF = linalg.expm(np.array([[-2.5, 2.5, 0], [1, -4, 3], [0, 0, 0]]))[0, 2]
SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "tabs": lambda text: text.replace(" ", "\t").replace("\n", " \n").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
}


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(scanning, "PIECE_BYTES", 23)


def write_listing(folder, save=str.encode, case=str, **changed):
    for suffix, text in (LISTING | changed).items():
        if text is not None:
            (folder / f"é.{case(suffix)}").write_bytes(save(text))
    return folder / f"é.{case('tra')}"


def cdf(path, target):
    return sojourn.passage(path, target=target, times=[1]).cdf(1)


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_files_as_people_save_them(tmp_path, save):
    (tmp_path / "Q.MTX").write_bytes(save(MTX))
    assert cdf(tmp_path / "Q.MTX", "state=3") == pytest.approx(CDF, abs=1e-11)
    listing = write_listing(tmp_path, save, str.upper)
    assert cdf(listing, "füll & !up & n=1 & state=2") == pytest.approx(CDF, abs=1e-11)
    (tmp_path / "q.pexp").write_bytes(save(PEXP))
    assert cdf(tmp_path / "q.pexp", "füll & !up & n=1") == pytest.approx(CDF, abs=1e-11)
    storm = write_listing(tmp_path, save, str.upper, **STORM)
    assert cdf(storm, "füll & !fü") == pytest.approx(CDF, abs=1e-11)


def test_a_legacy_code_page_may_be_in_comments_and_actions_only(tmp_path):
    (tmp_path / "q.txt").write_bytes(MTX.encode("cp1252"))
    assert cdf(tmp_path / "q.txt", "deadlock") == pytest.approx(CDF, abs=1e-11)
    with pytest.raises(InputError, match=r"lab, line 2: .*save the file as UTF-8"):
        sojourn.load(write_listing(tmp_path, lambda text: text.encode("cp1252")))


def test_the_command_line_and_prisms_loops_on_deadlocks(tmp_path):
    done = run_sojourn("explore", write_listing(tmp_path), "--json")
    counts = [json.loads(done.stdout)[key] for key in ("states", "transitions", "deadlocks")]
    assert counts == [3, 3, 1]


def test_rates_may_be_fractions(tmp_path):
    long = f"{3 * 10**30}/{10**30}"
    path = write_listing(
        tmp_path, tra=f"3 4\n0 1 5/2 go\n1 0 1.00000000000000000000\n1 2 {long}\n2 2 1/3"
    )
    assert cdf(path, "state=2") == pytest.approx(CDF, abs=1e-11)
    third = write_listing(tmp_path, tra="3 1\n0 2 1/3\n")
    assert sojourn.passage(third, target="state=2").mean() == pytest.approx(3, rel=1e-14)


@pytest.mark.parametrize("line", ["0 2 1/0", "0 2 1/", "0 2 1/2/3", "0 2 -1/3", "0 4/2 1"])
def test_bad_fractions(tmp_path, line):
    with pytest.raises(InputError, match=r"tra, line 2: .*/"):
        sojourn.explore(write_listing(tmp_path, tra=f"3 1\n{line}\n"))


def test_starts_and_what_may_be_a_dtmc(tmp_path):
    with pytest.warns(sojourn.SojournWarning, match="state 0 is taken"):
        assert cdf(write_listing(tmp_path, lab=None, sta=None), "state=2") == pytest.approx(CDF)
    with pytest.warns(sojourn.SojournWarning, match="weighted equally|as a DTMC's do") as caught:
        texts = {"tra": "3 3\n0 1 .5\n0 2 .5\n1 2 1\n", "lab": '0="init"\n0: 0\n1: 0\n'}
        result = sojourn.passage(write_listing(tmp_path, **texts), target="state=2")
    assert (len(caught), result.mean()) == (2, pytest.approx((1.5 + 1) / 2))


@pytest.mark.mpi
@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize("symmetric", [False, True])
def test_what_scipy_writes_is_read_bit_for_bit(comm, shared_path, form, symmetric):
    values = np.random.default_rng(3).lognormal(0, 4, (7, 7))
    rates = (values + values.T if symmetric else values) * (
        np.add.outer(range(7), range(7)) % 3 > 0
    )
    np.fill_diagonal(rates, 0)
    if comm.rank == 0:
        io.mmwrite(shared_path / "q.mtx", form(rates - np.diag(rates.sum(axis=1))))
        assert ("symmetric" in (shared_path / "q.mtx").read_text()) == symmetric
    comm.barrier()
    chain = sojourn.load(shared_path / "q.mtx").load(comm, Progress())
    assert (dense_rates(chain.arcs) == rates).all()


@pytest.mark.mpi
def test_a_listing_and_its_errors_on_any_ranks(comm, shared_path):
    def written(**changed):
        comm.barrier()
        return comm.broadcast(comm.rank or write_listing(shared_path, **changed))

    sojourn.explore(written(), output=shared_path / "chain.h5")
    for path in (written(), shared_path / "chain.h5"):
        assert cdf(path, '"füll" & n=1 & !up') == pytest.approx(CDF, abs=1e-11)
    with pytest.raises(InputError, match="line 7: the rate '-1' is negative"):
        cdf(written(tra=LISTING["tra"] + "0 1 -1\n"), "up")


@pytest.mark.mpi
def test_a_combined_file_has_rewards_which_a_stored_chain_keeps(comm, shared_path):
    if comm.rank == 0:
        (shared_path / "q.pexp").write_text(PEXP, "utf-8")
    comm.barrier()
    sojourn.explore(shared_path / "q.pexp", output=shared_path / "q.h5")
    stays = linalg.solve([[2.5, -1], [-2.5, 4]], [1, 0])
    for path in (shared_path / "q.pexp", shared_path / "q.h5"):
        found = sojourn.check(path, properties=['R{"cost"}=? [ F "füll" ]', 'R{2}=? [ F "füll" ]'])
        earned = [stays @ [4 + 2.5 * 10, 0.5 + 3 * 7], stays[1]]
        assert [answer["value"] for answer in found.to_dict()["properties"]] == pytest.approx(
            earned
        )


@pytest.mark.parametrize("header", ["ctmc", "3 3", "# Transitions (CTMC)\n3 3"])
def test_probabilities_are_pointed_out_whatever_the_file_says(tmp_path, header):
    path = write_listing(tmp_path, tra=f"{header}\n0 1 .5\n0 2 .5\n1 2 1\n")
    assert "as a DTMC's do" in sojourn.explore(path, progress=Progress()).warnings[0]


def test_numbers_are_rounded_as_python_rounds_them(tmp_path, monkeypatch):
    monkeypatch.undo()
    dice = random.Random(5)
    texts = ["9007199254740993", "1e23", "4.9e-324", "5.", "+.5", "0." + "0" * 400 + "1e401", "1D2"]
    for _ in range(3000):
        value = dice.random() * 10.0 ** dice.randint(-30, 30)
        texts += [f"{value:.{dice.randint(0, 19)}e}", f"{value + 1:.{dice.randint(0, 19)}f}"]
    lines = "".join(f"0 {number} {text}\n" for number, text in enumerate(texts, 1))
    (tmp_path / "n.tra").write_text(f"{len(texts) + 1} {len(texts)}\n{lines}")
    arcs = sojourn.load(tmp_path / "n.tra").load(Comm(), Progress()).arcs
    assert arcs.rates[arcs.codes].tolist() == [float(text.replace("D", "e")) for text in texts]


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("mtx", "%%MatrixMarket", "%", "line 1: a Matrix Market file begins"),
        ("mtx", "real", "pattern", "line 1: a 'pattern' file holds no rates"),
        ("mtx", "general", "symmetric", "line 5: a symmetric file lists nothing above"),
        ("mtx", "3 3 6", "3 4 6", "line 3: the matrix is 3 by 4"),
        ("mtx", "3 3 0\n", "", "line 3: this announces 6 entries, but the file has 5"),
        ("mtx", "3 3 6", "3 3 5", "announces 5 entries, but the file has 6"),
        ("mtx", "2 1 1", "0 1 1", "line 7: '0' is not a state; they run from 1 to 3"),
        ("mtx", "1 2 2.5", "1 2 2,5", r"line 5: '2,5' .* decimal point.*\n    1 2 2,5\n {8}\^"),
        ("mtx", "2 1 1", "2 1 -1", "line 7: the rate '-1' is negative"),
        ("mtx", "2 1 1", "2 1 1e999", "line 7: '1e999' is not a finite number"),
        ("mtx", "2 3 3", "2 3 4", "row 2 sums to 1, not to 0"),
        ("tra", "CTMC", "DTMC", "type DTMC"),
        ("tra", "3 4\n", "3 3 4\n", "type MDP"),
        ("tra", "3 4\n", "3 5\n", "line 2: this announces 5 transitions, but there are 4"),
        ("tra", "1 0 1\n", "1 1:0\n", "line 4: .*row form"),
        ("tra", "1 0 1\n", "1 0 0 1\n", "line 4: '1' is not the name of an action"),
        ("tra", "1 0 1\n", "1 3 1\n", "line 4: '3' is not a state"),
        ("tra", "3 4\n", "dtmc\n", "type DTMC"),
        ("lab", LISTING["lab"], STORM["lab"] + "1 f\n", "line 6: 'f' is not a declared label"),
        ("pexp", "CTMC", "DTMC", "type DTMC"),
        ("pexp", "# Transitions", "#", "no section headed"),
        ("pexp", "# States", "# Labels", "line 13: this is the second section of labels"),
        ("pexp", "2:(1,false)", "2:(1,7)", "line 17: up is true or false"),
        ("pexp", "0 4\n", "", "line 21: this announces 2 rewards, but there are 1"),
        ("pexp", "0 1 10", "0 2 10", "there is no transition from 0 to 2"),
        ("lab", "2: 1 2", "2: 1 3", "lab, line 4: '3' is not a declared label"),
        ("lab", '2="', '1="', "line 2: a label or its number is declared twice"),
        ("sta", "1:(0,true)\n", "", "sta: state 1 is missing"),
        ("sta", "(0,true)", "(0,1)", "line 4: up is true or false, not '1'"),
        ("sta", "(0,true)", "(0.5,true)", "line 4: '0.5' is not an integer"),
    ],
)
def test_errors_name_the_file_and_the_line(tmp_path, suffix, old, new, message):
    listing = write_listing(tmp_path, **{suffix: TEXTS[suffix].replace(old, new)})
    with pytest.raises(InputError, match=message):
        sojourn.explore(listing.with_suffix(f".{suffix}"))


def test_a_size_that_cannot_fit_is_refused_before_it_is_allocated(tmp_path):
    (tmp_path / "q.mtx").write_text(MTX.replace("3 3 6", f"{10**17} {10**17} 6"))
    with pytest.raises(sojourn.LimitError, match="not enough memory"):
        sojourn.explore(tmp_path / "q.mtx")


@pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
@pytest.mark.parametrize("suffix", [*TEXTS, "storm.tra", "storm.lab"])
def test_damaged_files_give_a_chain_or_a_message(tmp_path, monkeypatch, suffix):
    monkeypatch.setenv("SOJOURN_MEMORY", "20M")
    dice, path = (
        random.Random(suffix),
        write_listing(tmp_path).with_suffix(f".{suffix[-4:].lstrip('.')}"),
    )
    text = TEXTS.get(suffix) or STORM[suffix[-3:]]
    scraps = [
        b"",
        b"\n",
        b" ",
        b"-",
        b"e",
        b".",
        b"9" * 30,
        b"77",
        b"\0",
        b"\xff",
        b"#",
        b"%",
        b'"',
    ]
    refused = 0
    for _ in range(150):
        data = text.encode()
        for _ in range(dice.randint(1, 3)):
            at = dice.randrange(len(data) + 1)
            data = data[:at] + dice.choice(scraps) + data[at + dice.choice([0, 1, 1, 5, 999]) :]
        path.write_bytes(data)
        try:
            assert sojourn.explore(path).states > 0
        except SojournError:
            refused += 1
    assert refused > 50
