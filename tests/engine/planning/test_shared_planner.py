"""What one command answers, the others do too, and each on no more of a chain than it needs."""

import math
import shutil

import numpy as np
import pytest
from scipy.linalg import expm

import sojourn
from sojourn.core.progress import Progress
from support import ROOT

CASES = ROOT / "tests" / "cases"
JOBS = np.arange(120)
QUEUE = np.diag(np.full(119, 0.8), 1) + np.diag(np.ones(119), -1)
QUEUE -= np.diag(QUEUE.sum(axis=1))

pytestmark = pytest.mark.mpi


class Notes(Progress):
    text = ""

    def note(self, text):
        self.text += text + "\n"


def stopped(generator, ends):
    return generator * ~ends[:, None]


def integral(rates, time):
    widened = np.zeros((121, 121))
    widened[:120, :120], widened[:120, 120] = QUEUE, rates
    return expm(widened * time)[0, 120]


def until(holds, goal, first, last):
    later = expm(stopped(QUEUE, goal | ~holds) * (last - first)) @ goal
    return expm(stopped(QUEUE, ~holds) * first)[0] @ (later * holds)


ANY = JOBS >= 0
ON_A_QUEUE = {
    "P=? [ F[5,10] n>=6 ]": until(ANY, JOBS >= 6, 5, 10),
    "P=? [ n<9 U[2,7] n=4 ]": until(JOBS < 9, JOBS == 4, 2, 7),
    "P=? [ G[1,3] n<3 ]": 1 - until(ANY, JOBS >= 3, 1, 3),
    "P=? [ F[1,2] n>=22 ]": until(ANY, JOBS >= 22, 1, 2),
    'R{"length"}=? [ C<=10 ]': integral(JOBS, 10),
    'R{"served"}=? [ C<=10 ]': integral(JOBS > 0, 10),
    'R{"length"}=? [ I=4 ]': expm(QUEUE * 4)[0] @ JOBS,
    'R{"length"}=? [ F n>=6 ]': np.linalg.solve(-QUEUE[:6, :6], JOBS[:6])[0],
}


def assert_covered(found, exact):
    assert found["value"] == pytest.approx(exact, rel=1e-6, abs=0)
    assert abs(found["value"] - exact) <= found["error_bound"] + 1e-13 * exact < 1e-8


@pytest.mark.parametrize("text", ON_A_QUEUE)
def test_a_property_of_an_infinite_chain(text):
    (found,) = sojourn.check(CASES / "unbounded_queue.sm", text).properties
    assert_covered(found, ON_A_QUEUE[text])


def test_several_properties_of_an_infinite_chain_with_one_that_needs_it_all():
    *answered, refused = sojourn.check(
        CASES / "unbounded_queue.sm", [*ON_A_QUEUE, "S=? [ n=0 ]"]
    ).properties
    for found, exact in zip(answered, ON_A_QUEUE.values(), strict=True):
        assert_covered(found, exact)
    assert "infinitely many" in refused["refused"]


def test_bounded_properties_of_an_open_network():
    network = sojourn.network({"n": {"arrivals": 0.8, "rate": 1}})
    texts = ["P=? [ F[5,10] n>=6 ]", "P=? [ n<9 U[2,7] n=4 ]"]
    for text, found in zip(texts, sojourn.check(network, texts).properties, strict=True):
        assert_covered(found, ON_A_QUEUE[text])


def test_each_property_gets_its_own_reduction(shared_path):
    texts = [f"P=? [ F<=10 max({half})=9 ]" for half in ("b0,b1,b2,b3,b4", "b5,b6,b7,b8,b9")]
    texts += ["filter(max, P=? [ F<=1 b0=1 ], b0=0)", "S=? [ b1=0 ] + S=? [ b2=0 ]"]
    empty = sum((1 - load) / (1 - load**10) for load in (0.55, 0.6))
    for _ in range(2):
        result = sojourn.check(
            CASES / "ten_buffers.sm", texts, checkpoint=shared_path, progress=(notes := Notes())
        )
        exact = [0.100726939732, 0.521830802904, 1 - math.exp(-1), empty]
        assert [found["value"] for found in result.properties] == pytest.approx(exact, abs=1e-11)
        assert result.details["states"] < 100_000
    assert notes.text.count("the chain of") == 5


def test_bounded_properties_of_a_huge_chain_take_a_region_each():
    total = "+".join(f"b{k}" for k in range(10))
    texts = [f"P=? [ F<=0.01 {total}>0 ]", f"P=? [ F<=0.02 {total}>0 & b0<9 ]"]
    result = sojourn.check(CASES / "ten_buffers.sm", texts)
    assert [result[0], result[1]] == pytest.approx(-np.expm1([-0.145, -0.29]), abs=1e-10)


def test_properties_of_one_small_chain_share_it():
    texts = ["P=? [ F<=1 b0=3 ]", "P=? [ F<=2 b0=4 ]", "P=? [ F[1,2] b0=0 ]", "S=? [ b0=0 ]"]
    sojourn.check(CASES / "ten_buffers.sm", texts, progress=(notes := Notes()))
    assert notes.text.count("dropped") == 1


def test_a_released_checkpoint_of_other_fits_is_opened_but_not_trusted(comm, shared_path):
    if comm.rank == 0:
        shutil.copytree(ROOT / "tests/format1/fitted", shared_path / "fitted")
    comm.barrier()
    model, folder = shared_path / "fitted" / "queue.toml", shared_path / "fitted" / "steady"
    found = sojourn.steady(model, "a", checkpoint=folder, progress=Progress())
    assert found.measures == sojourn.steady(model, "a", progress=Progress()).measures
    with pytest.raises(sojourn.InputError, match="differs in: measures"):
        sojourn.steady(model, "a>0", checkpoint=folder)
