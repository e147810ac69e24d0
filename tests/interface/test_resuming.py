"""Each kind of work is cut off just after a save, as by `kill -9`, and resumed on other ranks."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from interruptions import Notes, killed_after

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.engine.job import DEFAULT_TOLERANCE
from support import EXAMPLES

TREE = {"model": EXAMPLES / "tree.sm", "constants": {"N": 4}}
ERLANG = {"type": "erlang", "phases": 2, "mean": 0.8}
NEEDS_FIT = {"type": "gamma", "mean": 0.8, "cv": 0.9}


def by_state(**options):
    found = sojourn.transient(**TREE, by_state=True, times=[0.5, 1, 5], **options)
    return found.by_state["probabilities"]


def checked(**options):
    texts = ["S=? [n1>1]", "P=? [F<=5 n1=0]", "filter(avg, P=? [F<=50 n6>3], n1>0)"]
    return [
        p["value"]
        for p in sojourn.check(**TREE, properties=texts, **options).to_dict()["properties"]
    ]


def waiting(service=ERLANG, **options):
    network = sojourn.network({"a": {"arrivals": 1, "service": service, "capacity": 3}})
    found = sojourn.passage(network, waiting="a", times=[1, 2], moments=2, **options)
    return [*found.cdf([1, 2]), *found.moments, found.error_bound, found.details.get("events", 0)]


def simulated(samples):
    return partial(waiting, method="simulation", samples=samples)


EVENTS = "the simulation, after"
# The question, the piece and which save of it is the last, and what is then taken up.
CASES = {
    "by state": (by_state, "by-state", 12, "uniformization, after"),
    "a later property": (checked, "uniformization", 2, "uniformization, after"),
    "backward values": (checked, "mean-values", 2, "the values of all states, after"),
    "a tagged job's finer fit": (
        partial(waiting, NEEDS_FIT, method="uniformization"),
        "fit-1/instant/uniformization",
        2,
        "fit-1/instant: uniformization",
    ),
    "a simulation's warm-up": (simulated(2000), "simulation", 1, EVENTS),
    "a simulation that counts": (simulated(300_000), "simulation", 25, EVENTS),
    "a simulation within a part": (simulated(300_000), "simulation", 22, EVENTS),
    "a simulation for want of a chain": (
        partial(waiting, max_states=5, samples=2000),
        "simulation",
        4,
        EVENTS,
    ),
}


@pytest.mark.mpi
@pytest.mark.parametrize("case", CASES)
def test_work_resumes_with_the_same_answer(comm, shared_path, case):
    ask, piece, last, note = CASES[case]
    # On 2 ranks the work goes from all of them to one, and on 3 from one to all.
    first, second = (comm, Comm()) if comm.size == 2 else (Comm(), comm)
    if first is comm or comm.rank == 0:
        killed_after(piece, last, partial(ask, checkpoint=shared_path, comm=first))
    expected = ask(progress=Notes())
    comm.barrier()
    for _ in range(2 if second is comm or comm.rank == 0 else 0):  # and once it has finished
        found = ask(checkpoint=shared_path, comm=second, progress=(notes := Notes()))
        assert note in notes.text
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=DEFAULT_TOLERANCE)


def test_a_simulation_that_another_release_saved_is_taken_up(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "format1" / "simulation.zip", tmp_path)
    asked = {"waiting": "q", "method": "simulation", "samples": 1000}
    ask = partial(sojourn.passage, tmp_path / "queue.toml", **asked)
    resumed = ask(checkpoint=tmp_path / "saved", progress=(notes := Notes()))
    assert EVENTS in notes.text and resumed.moments == ask().moments
