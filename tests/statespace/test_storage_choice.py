"""When `auto` takes blocks, and when it gives them up."""

import math

import numpy as np
import pytest
from block_chains import choose_cuts
from dense import prism
from scipy import stats

import sojourn
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.statespace.blocks import generate as of_blocks
from sojourn.statespace.generator import generate
from sojourn.statespace.generator.assembly import compiled
from sojourn.statespace.generator.generate import BLOCK_STATES, Search

pytestmark = pytest.mark.mpi


def queues(*capacities):
    """Independent queues, of which the k-th has arrivals at rate k."""
    queue = "module m{0} q{0} : [0..{1}]; [] q{0}<{1} -> {0} : (q{0}'=q{0}+1);"
    queue += "[] q{0}>0 -> 2 : (q{0}'=q{0}-1); endmodule\n"
    return prism("".join(queue.format(*pair) for pair in enumerate(capacities, 1)))


@pytest.mark.parametrize(("share", "storage"), [(0.9, "arcs"), (1.5, "blocks")])
def test_only_a_large_chain_gets_blocks(share, storage):
    side = math.isqrt(int(share * BLOCK_STATES))
    found = sojourn.explore(queues(side - 1, side - 1))
    assert (found.states, found.transitions) == (side**2, 4 * side * (side - 1))
    assert found.details["storage"] == storage


def test_a_model_without_repeats_is_given_up_early(comm):
    moves = "1 : (x'=mod(x*x+3*y+1,701)) + 1 : (y'=mod(y*x+x+y+1,701)) + 1 : (y'=mod(y+1,701))"
    model = prism(f"module m x : [0..700]; y : [0..700]; [] true -> {moves}; endmodule")
    search = Search(comm, model, storage="auto")
    while not search.is_complete:
        assert search.work <= max(2 * search.states, BLOCK_STATES)
        search.advance(2 * search.states + 1)
    assert search.states > 2 * BLOCK_STATES
    assert search.storage == "arcs"


@pytest.mark.parametrize("limit", ["SMALLEST_BLOCKS", "MOST_BYTES"])
def test_poor_blocks_give_their_states_to_arcs(comm, monkeypatch, limit):
    monkeypatch.setattr(of_blocks, limit, 1e6 if limit == "SMALLEST_BLOCKS" else 0)
    chain = Search(comm, queues(599, 599), storage="auto").chain()
    assert (chain.cut, chain.states, chain.count_arcs()) == (None, 600**2, 4 * 600 * 599)


def test_a_search_that_grows_costly_changes_its_cut(comm, monkeypatch):
    """Walks of two steps take all queues for short ones."""
    monkeypatch.setattr(of_blocks, "WALK_STEPS", 2)
    monkeypatch.setattr(of_blocks, "FIRST_REVIEW", 100_000)
    monkeypatch.setattr(of_blocks, "EFFORT_PER_STEP", 200)
    code = compiled(comm, queues(30, 30, 30, 30, 30, 30), [], None, None)
    generator = of_blocks.BlockGenerator(comm, code, Progress())
    assert len(generator.search.code.upper) < 3
    while not generator.search.is_complete:
        generator.do_round()
    assert (generator.search.states, len(generator.search.code.upper)) == (31**6, 3)


def test_a_fault_far_from_the_likely_states_stops_only_a_question_that_needs_all():
    counter = "module m# x# : [0..400]; [] true -> # : (x#'=x#+1); endmodule\n"
    model = prism("".join(counter.replace("#", str(k)) for k in (1, 2, 3)))
    found = sojourn.passage(model, target="x3=5 & x1+x2=0", times=[1.0, 2.0])
    assert found.details["storage"] == "arcs"
    np.testing.assert_allclose(found.cdf(2.0), stats.poisson.sf(4, 12) / 2**5, rtol=0, atol=1e-10)
    with pytest.raises(InputError, match=r"line \d: x\d would become 401"):
        sojourn.explore(model)


def test_a_wide_pair_of_copies_is_not_counted_on_blocks():
    model = prism("module a x : [0..9]; [] x<9 -> (x'=x+1); endmodule module b = a [x=y] endmodule")
    found = {
        storage: sojourn.passage(model, target="x+y=7", times=[3.0], storage=storage, max_states=30)
        for storage in ("arcs", "blocks")
    }
    for result in found.values():
        np.testing.assert_allclose(result.cdf(3.0), stats.poisson.sf(6, 6), rtol=0, atol=1e-10)
    assert "2 copies" in found["arcs"].details["reduction"]
    assert "reduction" not in found["blocks"].details


@pytest.mark.parametrize(("upper", "storage"), [("q1", "blocks"), ("q2", "arcs")])
def test_an_unlumped_solve_keeps_the_order_of_the_file(monkeypatch, upper, storage):
    monkeypatch.setattr(generate, "_first_turn_of_blocks", lambda code, storage: 0)
    choose_cuts(monkeypatch, lambda code: [upper])
    found = sojourn.steady(queues(19, 19), measures={"empty": "q1+q2=0"}, lump="never")
    assert found.details["storage"] == storage
    assert found.measures["empty"]["mean"] == pytest.approx(0.5 / (1 - 0.5**20) / 20, rel=1e-9)
