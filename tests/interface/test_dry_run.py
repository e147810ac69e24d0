"""Dry runs against real ones, and the refusal of what cannot fit."""

import json
import math
import re

import numpy as np
import pytest

import sojourn
from sojourn.cluster.memory import format_apart
from sojourn.engine.job import DryRun
from sojourn.statespace import sizes
from support import EXAMPLES, call_sojourn, run_sojourn

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")

TREE = EXAMPLES / "tree.sm"
CYCLE = {"constants": {"N": 5}, "source": "start", "target": "finish"}
START = " & ".join(f"x{i}=0" for i in range(6))
ENDLESS = "ctmc module m x : int; [] true -> 3 : (x'=x+1); [] x>0 -> x : (x'=x-1); endmodule"
GENERAL = """
[stations.desk]
arrivals = 1
servers = 2
capacity = 4
service = { type = "lognormal", mean = 1, cv = 0.8 }
"""


def queues(folder, count, length):
    """Write a model of (length + 1) ** count states, of which no two can be lumped.

    The ranges differ, so that the modules are no copies even if their rates are made alike.
    """
    modules = (
        f"module m{i} x{i} : [0..{length + i}]; [] x{i}<{length} -> {1 + i / 7} : (x{i}'=x{i}+1); "
        f"[] x{i}>0 -> 2 : (x{i}'=x{i}-1); endmodule"
        for i in range(count)
    )
    total = "+".join(f"x{i}" for i in range(count))
    (path := folder / "queues.sm").write_text(f"ctmc formula all = {total}; {' '.join(modules)}")
    return path


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("question", "model", "keywords"),
    [
        ("passage", TREE, CYCLE),
        ("passage", TREE, CYCLE | {"method": "laguerre", "times": [1]}),
        ("explore", TREE, {"constants": {"N": 5}, "storage": "blocks"}),
        ("passage", EXAMPLES / "voting.mod", {"times": [20], "constants": {"CC": 4}}),
        ("transient", TREE, {"constants": {"N": 5}, "measures": "n1", "times": [1]}),
        ("steady", TREE, {"constants": {"N": 5}, "measures": "n1"}),
        ("steady", TREE, {"constants": {"N": 3}, "by_state": True, "linear_solver": "krylov"}),
        ("steady", sojourn.from_generator(np.ones((3, 3)) - np.eye(3)), {}),
        ("explore", EXAMPLES / "workshop.pnpro", {}),
    ],
)
def test_states_storage_and_method_are_those_of_the_real_run(question, model, keywords):
    ask = getattr(sojourn, question)
    dry, real = ask(model, dry_run=True, **keywords), ask(model, **keywords).to_dict()
    assert (dry.states, dry.storage) == (real["states"], real["storage"])
    assert dry.method == real.get("method", real.get("linear_solver", "explore"))
    assert dry.fits
    assert not dry.states_is_estimate
    assert not {"cdf", "measures", "transitions"} & dry.to_dict().keys()


@pytest.mark.parametrize("method", ["exact", "simulation", "be", "markov"])
def test_some_methods_need_no_chain(method):
    dry = sojourn.passage(EXAMPLES / "tree.toml", cycle="q1", method=method, dry_run=True)
    assert (dry.method, dry.states, dry.storage) == (method, 0, None)


@pytest.mark.mpi
def test_a_stored_chain_is_sized_from_its_file(shared_path):
    model = {"model": TREE, "constants": {"N": 4}, "output": shared_path / "tree.h5"}
    sojourn.explore(**model, dry_run=True)
    assert not model["output"].exists()
    states = sojourn.explore(**model).states
    assert sojourn.steady(model["output"], "n1", dry_run=True).states == states


def test_properties_are_sized_by_the_largest_chain_and_faulty_ones_are_named():
    asked = {"constants": {"N": 4}, "properties": ["S=? [ n1>0 ]", 'P=? [ F<=1 "finish" ]']}
    assert (
        sojourn.check(TREE, dry_run=True, **asked).states
        == (sojourn.check(TREE, **asked).details["states"])
    )
    asked["properties"].append("S=? [ n11>0 ]")
    dry = sojourn.check(TREE, dry_run=True, **asked)
    assert dry.status == 2
    assert "did you mean 'n1'" in dry.warnings[0]


@pytest.mark.mpi
@pytest.mark.parametrize(("values", "largest"), [("2,6,4", 6), ("1:13:1", 13)])
def test_a_sweep_is_sized_at_its_largest_point(values, largest):
    dry = sojourn.steady(TREE, "n1", vary=f"N={values}", dry_run=True)
    assert (dry.point, dry.states) == ({"N": largest}, math.comb(largest + 5, 5))


@pytest.mark.mpi
def test_an_infinite_chain_is_sized_by_its_region(comm, shared_path):
    comm.on_root(lambda: (shared_path / "endless.sm").write_text(ENDLESS))
    model = sojourn.load(shared_path / "endless.sm")
    dry, real = (sojourn.transient(model, "x", [5], dry_run=is_dry) for is_dry in (True, False))
    assert dry.states_is_estimate
    assert dry.states == real.details["states"]
    with pytest.raises(sojourn.LimitError, match="infinitely many states"):
        sojourn.steady(model, "x", dry_run=True)


def test_a_fit_is_sized_as_an_estimate(tmp_path):
    (path := tmp_path / "desk.toml").write_text(GENERAL)
    dry, real = (sojourn.steady(path, "desk", dry_run=is_dry) for is_dry in (True, False))
    assert dry.states_is_estimate
    assert 1 / 4 < dry.states / real.details["states"] < 4


def test_what_cannot_be_counted_in_time_is_estimated(tmp_path):
    dry = sojourn.steady(queues(tmp_path, 12, 20), "all", dry_run=DryRun(0.01), lump="never")
    assert dry.states_is_estimate
    assert dry.states == pytest.approx(21**12, rel=0.1)
    assert not dry.fits


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"target": "finnish"}, "finnish"),
        ({"method": "eular"}, "euler"),
        ({"constants": {"M": 3}}, "M"),
        ({"dry_run": "yes"}, "True or False"),
    ],
)
def test_a_typing_error_fails_as_in_the_real_run(keywords, cause):
    with pytest.raises(sojourn.InputError, match=cause):
        sojourn.passage(TREE, **CYCLE | {"dry_run": True} | keywords)


def test_only_a_json_file_is_written(tmp_path):
    words = "passage", TREE, "--const", "N=5", "--target", "finish", "--dry-run"
    files = "--checkpoint", tmp_path / "saved", "--plot", tmp_path / "a.png", "--output"
    done = call_sojourn(*words, *files, tmp_path / "a.csv")
    assert "uniformization, the likely choice of auto" in done.stdout
    assert not [*tmp_path.iterdir()]
    printed = json.loads(call_sojourn(*words, "--json", *files, tmp_path / "a.json").stdout)
    assert printed == json.loads((tmp_path / "a.json").read_text())
    assert [path.name for path in tmp_path.iterdir()] == ["a.json"]


@pytest.mark.mpi
@pytest.mark.parametrize("storage", ["arcs", "blocks"])
def test_a_job_that_cannot_fit_is_refused_with_its_size(comm, shared_path, monkeypatch, storage):
    path = comm.on_root(lambda: queues(shared_path, 6, 9))
    monkeypatch.setenv("SOJOURN_MEMORY", "20M")
    asked = {"target": "all=50", "moments": 1, "storage": storage, "lump": "never"}
    dry = sojourn.passage(path, dry_run=True, **asked)
    with pytest.raises(sojourn.LimitError) as refusal:
        sojourn.passage(path, **asked)
    assert not dry.fits
    needed, free = format_apart(dry.bytes_needed, dry.to_dict()["bytes_free"])
    for part in (f"{dry.states:,} states", needed, free, "nodes like", "`times`", "simulation"):
        assert part in str(refusal.value)


@pytest.mark.parametrize("question", ["steady", "passage"])
def test_a_chain_that_fits_only_if_it_lumps_is_refused_only_if_it_does_not(
    tmp_path, monkeypatch, question
):
    monkeypatch.setitem(sizes._OF_BLOCKS, sizes.Work.SOLVE, sizes._Bytes(1e5))
    monkeypatch.setenv("SOJOURN_MEMORY", "400M")
    ask, path = getattr(sojourn, question), queues(tmp_path, 4, 9)
    asked = {"measures": "all>9"} if question == "steady" else {"target": "all=36", "moments": 1}
    asked |= {"storage": "blocks", "lump": "always"}
    assert not ask(path, dry_run=True, **asked).fits
    with pytest.raises(sojourn.LimitError, match="states, for which this question needs"):
        ask(path, **asked)
    path.write_text(re.sub(r"-> 1\.\d+ :", "-> 1 :", path.read_text()).replace("-> 2", "-> 1"))
    assert ask(path, **asked).details["states"] == 10_000


@pytest.mark.parametrize(("storage", "length"), [("arcs", 10), ("blocks", 13)])
def test_the_memory_is_that_of_the_real_run(tmp_path, storage, length):
    def words(length):
        asked = ["--target", f"all={6 * length}", "--times", "0.1", "--source", START]
        return ["passage", queues(tmp_path, 6, length), *asked, "--storage", storage, "--json"]

    call_sojourn(*words(6))  # compiling would add to the peak
    real = json.loads(run_sojourn(*words(length)).stdout)["peak_bytes"]
    dry = json.loads(call_sojourn(*words(length), "--dry-run").stdout)["bytes_needed"]
    assert real > 1.5 * sizes.RANK_BYTES
    assert 0.8 < dry / real < 1.3


def test_a_bounded_time_tries_a_region_before_it_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("SOJOURN_MEMORY", "8M")
    path = queues(tmp_path, 3, 99)
    assert sojourn.transient(path, "all", [0.5]).details["whole_chain"] is False
    with pytest.raises(sojourn.LimitError, match=r"1,000,000 states.*do not fit either"):
        sojourn.transient(path, "all", [500])


def test_more_states_than_a_rank_can_number_are_counted_but_not_solved(tmp_path, monkeypatch):
    monkeypatch.setattr("sojourn.engine.planning.forecast.STRIPE_STATES", 9_999)
    asked = {"model": queues(tmp_path, 4, 9), "storage": "blocks"}
    assert sojourn.explore(**asked, dry_run=True).fits
    with pytest.raises(sojourn.LimitError, match=r"10,000 states, and one rank.*least 2 ranks"):
        sojourn.steady(measures="all", **asked)


@pytest.mark.parametrize("free", [0, 999, 999_600, 999_700_000, 1_600_000_000, 3 * 10**12])
@pytest.mark.parametrize("more", [1, 1000, 20_000_000])
def test_a_need_never_reads_as_what_is_free(free, more):
    def value(text):
        number, unit = re.fullmatch(r"([\d,.]+) (\w+)", text).groups()
        return float(number.replace(",", "")) * 1000 ** "bkMGT".index(unit[0])

    needed, shown = map(value, format_apart(free + more, free))
    assert needed > shown
    assert shown == pytest.approx(free, rel=0.05)
