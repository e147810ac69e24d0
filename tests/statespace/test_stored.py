import hashlib
import json
import resource
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from arc_lists import dense_rates
from scipy import sparse
from scipy.linalg import expm

import sojourn
from sojourn import InputError, LimitError
from sojourn.cluster import checked_files
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.statespace.load import read_source
from sojourn.statespace.stored import contents
from support import EXAMPLES, run_sojourn

FORMAT_1 = Path(__file__).parent.parent / "format1"
FSIZE = resource.RLIMIT_FSIZE
TREE = {"source": "start", "target": "finish", "times": [5]}
TREE_CDF = pytest.approx(0.9165421523992, abs=1e-10)
COUNTED = r"""\model{
  \constant{K}{3} \constant{UNUSED}{1}
  \statevector{ \type{short}{ n } } \initial{ n = 0; }
  \transition{arrive}{ \condition{ n < K } \action{ next->n = n + 1; } \rate{1.0} }
  \transition{serve}{ \condition{ n > 0 } \action{ next->n = n - 1; } \rate{2.0} }
  \transition{never}{ \condition{ n == 1 } \rate{-1} }
}
\performance{ \countmeasure{served}{ \estimator{mean} \transition{serve} } }
"""


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "tree.h5"
    sojourn.explore(EXAMPLES / "tree.sm", constants={"N": 6}, output=path, comm=Comm())
    return path


@pytest.mark.mpi
def test_any_ranks_read_what_any_ranks_wrote(comm, shared_path, tree, monkeypatch):
    monkeypatch.setattr(checked_files, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(checked_files, "PIECE_BYTES", 2500)
    path = shared_path / "shared.h5"
    sojourn.explore(EXAMPLES / "tree.sm", constants={"N": 6}, output=path)
    for stored, readers in ((path, comm), (path, Comm()), (comm.broadcast(tree), comm)):
        result = sojourn.passage(stored, **TREE, comm=readers)
        assert result.cdf(5) == TREE_CDF
        assert "explore" not in result.seconds

    read, block = [], checked_files.CheckedFile._block
    monkeypatch.setattr(
        checked_files.CheckedFile, "_block", lambda *a: read.append(a[1:]) or block(*a)
    )
    assert sojourn.explore(path).states == 5544
    with h5py.File(path, locking=False) as file:
        blocks = file["sources"].nbytes / 1000
    assert len({at for name, at in read if name == "sources"}) < 1.2 * blocks / comm.size


@pytest.mark.mpi
def test_semi_markov_delays_and_the_files_own_question(comm, shared_path):
    counts = sojourn.explore(EXAMPLES / "voting.mod", output=shared_path / "voting.h5")
    result = sojourn.passage(shared_path / "voting.h5", method="markov", times=[25])
    assert counts.states == 2061
    assert result.moments[0] == pytest.approx(22.2372310652, 1e-9)


@pytest.mark.mpi
def test_failures_reach_every_rank(comm, shared_path, tree):
    path = shared_path / "chain.h5"
    if comm.rank == 0:
        with h5py.File(shutil.copy(tree, path), "r+") as file:
            file["sources"][-1] -= 1
    before, limits = comm.broadcast(comm.rank or path.read_bytes()), resource.getrlimit(FSIZE)
    with pytest.raises(InputError, match="block 0 of 'sources' fails its checksum"):
        sojourn.explore(path)
    model = sojourn.load(comm.broadcast(tree))
    resource.setrlimit(FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(LimitError, match="File too large"):
            sojourn.explore(model, output=path)
    finally:
        resource.setrlimit(FSIZE, limits)
    assert [file.read_bytes() for file in shared_path.iterdir()] == [before]


@pytest.mark.mpi
@pytest.mark.parametrize("most_codes", [50, 1 << 16])
def test_the_documented_arrays_are_the_matrix(comm, shared_path, monkeypatch, most_codes):
    monkeypatch.setattr(contents, "MOST_CODES", most_codes)
    rates = np.triu(np.random.default_rng(0).random((30, 30)), 1)
    sojourn.explore(sojourn.from_generator(rates), output=shared_path / "m.h5")
    with h5py.File(shared_path / "m.h5", locking=False) as file:
        assert ("codes" in file) == (most_codes > 50)
        values = file["rates"][:][file["codes"][:]] if "codes" in file else file["rates"][:]
        matrix = sparse.csc_array((values, file["sources"][:], file["starts"][:]), (30, 30))
    assert (matrix.toarray() == rates).all()
    model = sojourn.load(shared_path / "m.h5")
    chain = model.source.stored.load(comm, model, None, Progress())
    assert (dense_rates(chain.arcs) == rates).all()


def test_the_command_line_takes_a_moved_chain(tmp_path):
    model = shutil.copy(EXAMPLES / "tree.sm", tmp_path)
    assert not run_sojourn(
        "explore", model, "--const=N=6", "--output", tmp_path / "c.h5"
    ).returncode
    Path(model).unlink()
    moved = (tmp_path / "c.h5").rename(tmp_path / "no extension")
    done = run_sojourn("passage", moved, "--source=start", "--target=finish", "--times=5", "--json")
    assert json.loads(done.stdout)["cdf"] == [TREE_CDF]


def test_count_measures_warnings_and_constants(tmp_path):
    (tmp_path / "q.mod").write_text(COUNTED)
    sojourn.explore(tmp_path / "q.mod", output=tmp_path / "q.h5", progress=Progress())
    with pytest.warns(sojourn.SojournWarning, match="line 6: transitions of rate"):
        result = sojourn.steady(tmp_path / "q.h5", constants={"K": 3, "UNUSED": 2})
    assert result.measures["served"]["mean"] == pytest.approx(14 / 15, 1e-12)
    with pytest.raises(InputError, match="built with its model's own K"):
        sojourn.steady(tmp_path / "q.h5", constants={"K": 4})


def test_conflicts_and_limits(tree, monkeypatch):
    assert sojourn.explore(tree, constants={"N": 6}).states == 5544
    for subject in (tree, sojourn.load(tree)):
        with pytest.raises(InputError, match="was built with N=6"):
            sojourn.explore(subject, constants={"N": 7})
    with pytest.raises(LimitError, match="5,544 states, more than 5,000"):
        sojourn.explore(tree, max_states=5000)
    monkeypatch.setenv("SOJOURN_MEMORY", "100k")
    with pytest.raises(LimitError, match="not enough memory"):
        sojourn.explore(tree)


def test_a_stored_network_answers_a_networks_questions(tmp_path):
    network, path = EXAMPLES / "tree.toml", tmp_path / "network.h5"
    sojourn.explore(network, output=path, constants={"population": 6})
    steady = sojourn.steady(path, "q1")
    assert steady.details["stored_chain"] == str(path)
    expected = sojourn.means(path).to_dict()["queue_length"]["q1"]["jobs"]
    assert steady.measures["q1"]["mean"] == pytest.approx(expected, 1e-9)
    cycle = sojourn.passage(path, cycle="q1", times=[5])
    assert (cycle.cdf(5), "stored_chain" in cycle.details) == (TREE_CDF, False)
    with pytest.raises(InputError, match="`constants`: the chain in"):
        sojourn.steady(path, "q1", constants={"population": 7})


def test_no_bit_can_change_unnoticed(tmp_path):
    data, path = (FORMAT_1 / "chain.h5").read_bytes(), tmp_path / "chain.h5"
    for at in range(0, len(data), 19):
        path.write_bytes(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        with pytest.raises(InputError):
            sojourn.explore(path)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99999])
def test_a_truncated_file_is_refused(tree, tmp_path, share):
    (tmp_path / "cut.h5").write_bytes(tree.read_bytes()[: int(share * tree.stat().st_size)])
    with pytest.raises(InputError, match=r"cut\.h5 is damaged"):
        sojourn.explore(tmp_path / "cut.h5")


def edit_header(file):
    file["header"][()] = np.bytes_(file["header"][()].replace(b"mu1 = 3", b"mu1 = 4"))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (edit_header, "its header fails its checksum"),
        (lambda file: file["rates"].write_direct(2 * file["rates"][:]), "'rates' fails"),
        (lambda file: file.pop("keys"), "structure is broken"),
        (lambda file: file.attrs.modify("format", 2), "has format 2.*upgrade"),
        (lambda file: file.attrs.pop("kind"), "holds other data, not a stored chain"),
    ],
)
def test_an_edited_file_is_refused(tree, tmp_path, edit, message):
    with h5py.File(shutil.copy(tree, tmp_path / "edited.h5"), "r+") as file:
        edit(file)
    with pytest.raises(InputError, match=message):
        sojourn.explore(tmp_path / "edited.h5")


@pytest.mark.parametrize("language", ["builder", "explicit"])
@pytest.mark.parametrize("text", ['{"states": 3', "[]", "{}", "[" * 100_000], ids=len)
def test_a_damaged_description_of_a_model_is_refused(tree, language, text):
    source = replace(sojourn.load(tree).source, language=language, text=text, constants={})
    with pytest.raises(InputError, match="description of its model is damaged"):
        read_source(source)


def test_a_chain_that_is_replaced_while_loaded_is_noticed(tree, tmp_path):
    model = sojourn.load(shutil.copy(tree, tmp_path / "c.h5"))
    sojourn.explore(EXAMPLES / "tree.sm", constants={"N": 2}, output=tmp_path / "c.h5")
    with pytest.raises(InputError, match="was replaced"):
        sojourn.explore(model)


def test_a_result_names_its_origin_and_is_no_chain(tree, tmp_path):
    sojourn.passage(tree, **TREE).save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        text = (EXAMPLES / "tree.sm").read_bytes()
        assert file.attrs["model_sha256"] == hashlib.sha256(text).hexdigest()
        assert (file.attrs["version"], file.attrs["format"]) == (sojourn.__version__, 1)
        assert dict(file["constants"].attrs) == {"N": 6}
        assert file["options"].attrs["target"] == "finish"
        assert file["cdf"][0] == TREE_CDF
    with pytest.raises(InputError, match="holds a Sojourn result, not a stored chain"):
        sojourn.explore(tmp_path / "result.h5")


def test_files_of_format_1_still_serve(tmp_path):
    """tests/format1 holds this question about the model in its chain.h5. Never write it anew."""
    question = {"source": "n<2", "target": "full", "times": [1, 4], "moments": 1}
    q = np.array([[-1.0, 1, 0, 0], [2, -3, 1, 0], [0, 2, -3, 1], [0, 0, 0, 0]])
    expected = pytest.approx([(np.array([2, 1, 0, 0]) / 3 @ expm(q * t))[3] for t in (1, 4)], 1e-9)
    assert sojourn.passage(FORMAT_1 / "chain.h5", **question).cdf([1, 4]) == expected

    class Notes(Progress):
        def note(self, text):
            notes.append(text.rpartition(": ")[2].split()[:2])

    notes, folder = [], shutil.copytree(FORMAT_1 / "checkpoint", tmp_path / "checkpoint")
    (tmp_path / "queue.sm").write_text(sojourn.load(FORMAT_1 / "chain.h5").source.text)
    result = sojourn.passage(tmp_path / "queue.sm", **question, checkpoint=folder, progress=Notes())
    assert (result.cdf([1, 4]), result.warnings) == (expected, [])
    assert notes == [["the", "chain"], ["the", "finished"], ["uniformization,", "after"]]

    result.save(tmp_path / "result.h5")
    with h5py.File(FORMAT_1 / "result.h5") as old, h5py.File(tmp_path / "result.h5") as new:
        assert old["cdf"][:] == expected
        assert {*old, *old.attrs} <= {*new, *new.attrs}
        assert old.attrs["model_sha256"] == new.attrs["model_sha256"]
