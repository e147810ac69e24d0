"""Which form a run takes, what it says of that, and what checkpoints and sweeps keep of blocks."""

import shutil
from functools import partial

import dense
import numpy as np
import pytest
from block_chains import choose_cuts
from interruptions import Notes, killed_after

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.engine.job import Job
from sojourn.engine.planning import race
from sojourn.engine.quantities import Transient
from sojourn.engine.questions.transient.answer import demand_of
from sojourn.engine.reduction.projection.growth import Projection
from sojourn.statespace.generator import generate, resume
from support import EXAMPLES, ROOT

TREE = EXAMPLES / "tree.sm"
CYCLE = {"source": "start", "target": "finish", "times": [5], "constants": {"N": 6}}
CYCLE_CDF = pytest.approx(0.9165421523992, abs=1e-10)
GRID = """const double r = 1; module m x : [0..59]; y : [0..59];
    [] x<59 -> r : (x'=x+1); [] x>0 -> 1 : (x'=x-1);
    [] y<59 -> 1 : (y'=y+1); [] y>0 -> 2 : (y'=y-1); endmodule"""


def cut_at(monkeypatch, *upper):
    choose_cuts(monkeypatch, lambda _: upper)


@pytest.fixture
def early_blocks(monkeypatch):
    """`auto` turns to blocks after a few states."""
    monkeypatch.setattr(generate, "BLOCK_STATES", 100)
    monkeypatch.setattr(generate, "_STATES_PER_COMMAND", 0)
    cut_at(monkeypatch, "x")


def test_auto_takes_arcs_for_what_lists_them(early_blocks, tmp_path):
    def form(question, **options):
        return question(dense.prism(GRID), progress=Progress(), **options).details["storage"]

    assert form(sojourn.explore) == "blocks"
    assert form(sojourn.explore, storage="arcs") == "arcs"
    assert form(sojourn.explore, output=tmp_path / "chain.h5") == "arcs"
    assert form(sojourn.steady, by_state=True) == "arcs"
    assert form(sojourn.steady, measures="x+y", linear_solver="direct") == "arcs"
    assert form(sojourn.passage, target="x+y=90", times=[0], method="euler") == "arcs"


def test_a_run_that_cannot_have_blocks_says_why_once(tmp_path):
    sojourn.explore(TREE, constants={"N": 2}, output=tmp_path / "tree.h5")
    cases = {
        "is a stored chain": tmp_path / "tree.h5",
        "lists its transitions": sojourn.from_generator(np.array([[-1.0, 1], [2, -2]])),
        "is semi-Markov": EXAMPLES / "voting.mod",
    }
    for cause, model in cases.items():
        found = sojourn.explore(model, storage="blocks", progress=Progress())
        assert found.details["storage"] == "arcs"
        assert [cause in text for text in found.warnings] == [True]
        assert not sojourn.explore(model, progress=Progress()).warnings
    service = {"type": "deterministic", "mean": 0.5}
    queue = sojourn.network({"a": {"arrivals": 1, "service": service, "capacity": 3}})
    found = sojourn.steady(queue, measures="a", storage="blocks", progress=Progress())
    assert found.warnings == ["the chain is kept as arcs, as the model has clocks"]


def test_forced_blocks_race_no_region_unless_the_chain_is_infinite(monkeypatch):
    monkeypatch.setattr(race, "WHOLE_STATES", 100)
    cut_at(monkeypatch, "x")
    ask = partial(sojourn.transient, measures="x+y", times=[0.01], progress=Progress())
    wide = dense.prism(GRID.replace("59", "199"))
    assert not ask(wide).details["whole_chain"]
    assert ask(wide, storage="blocks").details["states"] == 40_000
    counter = dense.prism("module m x : int; y : int; [] true -> 2 : (x'=x+1); endmodule")
    found = ask(counter, storage="blocks")
    assert found.measures["x+y"]["mean"] == pytest.approx([0.02], rel=1e-9)
    assert found.details["storage"] == "arcs" and "infinite" in found.warnings[0]


def test_the_form_reaches_sweeps_sizing_and_comparisons():
    timing = {"cycle": "q1", "storage": "blocks", "progress": Progress()}
    network, few = EXAMPLES / "tree.toml", {"population": 2}
    compared = sojourn.compare(network, constants=few, times=[1], samples=100, **timing)
    assert compared.to_dict()["storage"] == "blocks"
    sized = sojourn.size(network, vary="population=1:2", quantiles=0.5, within=1e3, **timing)
    assert sized.to_dict()["passage"]["storage"] == sized.to_dict()["storage"] == "blocks"


@pytest.mark.mpi
@pytest.mark.parametrize("storage", ["auto", "blocks"])
def test_a_sweep_keeps_its_blocks(early_blocks, monkeypatch, storage):
    choices = []
    choose_cuts(monkeypatch, lambda code: choices.append(code) or "x")
    asked = {"measures": "x+y", "storage": storage, "partition": "stripes"}
    runs = sojourn.steady(dense.prism(GRID), vary="r=0.25,0.5", **asked).to_dict()["runs"]
    assert [run.get("reused_states") for run in runs] == [None, True] and len(choices) == 1
    assert [run["storage"] for run in runs] == ["blocks"] * 2
    means = [run["measures"]["x+y"]["mean"] for run in runs]
    assert means == pytest.approx([4 / 3, 2], rel=1e-9)


@pytest.mark.parametrize(("rates", "states"), [((1, 1e-29), [9, 3]), ((1e-29, 1), [3, 9])])
def test_kept_blocks_are_given_up_where_a_rate_underflows(monkeypatch, rates, states):
    cut_at(monkeypatch, "x")
    model = dense.prism(
        "const double r = 1; module m x : [0..2]; y : [0..2]; [] true -> 1 : (x'=mod(x+1, 3));"
        "[] y<2 -> (y+1e-300)*r : (y'=y+1); endmodule"
    )
    found = sojourn.steady(model, measures="x+y", vary={"r": rates}, storage="blocks")
    assert [run["states"] for run in found.to_dict()["runs"]] == states


def test_kept_blocks_still_show_a_fault(monkeypatch):
    cut_at(monkeypatch, "x")
    model = dense.prism(GRID.replace("-> r :", "-> (x+1e290)*r :"))
    asked = {"measures": "x+y", "times": [0], "storage": "blocks", "progress": Progress()}
    first, second = sojourn.transient(model, vary={"r": [1.0, 1e29]}, **asked).to_dict()["runs"]
    assert "error" not in first and "finite" in second["error"]


@pytest.mark.mpi
@pytest.mark.parametrize("lump", ["always", "never"])
def test_blocks_resume_at_their_cut_on_other_ranks(comm, shared_path, monkeypatch, lump):
    ask = partial(sojourn.passage, TREE, **CYCLE, lump=lump, partition="stripes")
    ask = partial(ask, checkpoint=shared_path, method="uniformization")
    first, second = (comm, Comm()) if comm.size == 2 else (Comm(), comm)
    cut_at(monkeypatch, "n2", "at")
    if first is comm or comm.rank == 0:
        killed_after("uniformization", 3, partial(ask, storage="blocks", comm=first))
    comm.barrier()
    cut_at(monkeypatch, "n1")
    if second is comm or comm.rank == 0:
        found = ask(comm=second, progress=(notes := Notes()))
        assert found.cdf(5) == CYCLE_CDF and found.details["storage"] == "blocks"
        assert "finished stationary" in notes.text and "uniformization, after" in notes.text
        assert not [*shared_path.rglob("chain.h5"), *shared_path.rglob("exploration.h5")]


def test_no_vector_is_read_in_another_order(tmp_path, monkeypatch):
    def resumed(storage):
        found = ask(storage=storage, progress=(notes := Notes()))
        assert found.cdf(5) == CYCLE_CDF and found.details["storage"] == storage
        return "resumed" in notes.text

    ask = partial(sojourn.passage, TREE, **CYCLE, lump="never", checkpoint=tmp_path)
    cut_at(monkeypatch, "n2", "at")
    assert not resumed("blocks")
    (tmp_path / "cut.h5").write_bytes(b"damaged")
    cut_at(monkeypatch, "n6")
    assert not resumed("blocks")
    assert not resumed("arcs")
    assert resumed("blocks") and resumed("arcs")


@pytest.mark.parametrize(("mark", "form"), [(resume._MAY_TURN, "blocks"), ("other", "arcs")])
def test_a_saved_search_goes_on_as_its_release_would(
    early_blocks, tmp_path, monkeypatch, mark, form
):
    ask = partial(sojourn.explore, dense.prism(GRID), checkpoint=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(resume, "_MAY_TURN", mark)
        killed_after(resume.PIECE, 1, ask)
    found = ask(progress=(notes := Notes()))
    assert (found.states, found.details["storage"]) == (3600, form)
    assert "the exploration" in notes.text


def test_a_released_checkpoint_resumes_on_arcs(tmp_path):
    folder = shutil.copytree(ROOT / "tests/format1/checkpoint", tmp_path / "saved")
    (tmp_path / "queue.sm").write_text(sojourn.load(ROOT / "tests/format1/chain.h5").source.text)
    asked = {"source": "n<2", "target": "full", "times": [1, 4], "moments": 1, "storage": "blocks"}
    found = sojourn.passage(
        tmp_path / "queue.sm", **asked, checkpoint=folder, progress=(notes := Notes())
    )
    assert found.details["storage"] == "arcs" and "uniformization, after" in notes.text
    assert found.warnings == ["the chain is kept as arcs, as the checkpoint has begun on arcs"]


@pytest.mark.parametrize(("time", "is_whole"), [(0.001, False), (30, True)])
def test_little_is_spent_on_a_region_that_loses_to_blocks(
    early_blocks, monkeypatch, time, is_whole
):
    monkeypatch.setattr(race, "WHOLE_STATES", 1000)
    monkeypatch.setattr(generate.Search, "chain", lambda _: "whole")
    sizes, do_round = [], Projection.do_round
    monkeypatch.setattr(Projection, "do_round", lambda p: (do_round(p), sizes.append(p.states)))
    body = "# : [0..99]; [] #<99 -> 2 : (#'=#+1); [] #>0 -> 1 : (#'=#-1);"
    model = dense.prism("".join(f"module m{v} {body.replace('#', v)} endmodule " for v in "xyz"))
    demand = partial(demand_of, model, Transient({"x": model.parse("x", "")}, np.array([time])))
    search = generate.Search(Comm(), model, storage="auto")
    assert (race.whole_or_region(Job(Comm()), search, demand) == "whole") == is_whole
    assert 0 < max(sizes) < 3000
