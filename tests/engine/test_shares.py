"""What one rank holds and receives must follow its share of the chain, and not the whole."""

import json
import subprocess
import sys

import numpy as np
import pytest
import shares
from dense import prism
from semi_markov import with_delays

import sojourn
from sojourn.cluster import gathering
from sojourn.engine.job import Job
from sojourn.engine.linear.direct import Elimination
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.storage import replicates
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.generator.generate import generate
from support import BIN

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
RANKS = 16
SLACK = 1_500_000
"""Bytes, for samples of a bounded size. The whole chain's table of rates takes 4.6 million."""


def test_eight_times_the_chain_on_eight_times_the_ranks_costs_a_rank_no_more(tmp_path):
    shares.write_models(tmp_path, 2, RANKS)
    alone = shares.questions(tmp_path, RANKS, 1)
    command = [BIN / "mpiexec", "-n", str(RANKS), sys.executable, "-m", "mpi4py", shares.__file__]
    run = subprocess.run([*command, tmp_path, *alone], capture_output=True, text=True, timeout=280)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    for name, question in alone.items():
        pair, many = found[name]
        assert many["value"] == pytest.approx(question(), rel=1e-8, abs=0), name
        ranks = slice(name == "elimination", None)  # there, rank 0 holds the one copy
        assert max(many["peak"][ranks]) <= max(pair["peak"][ranks]) + SLACK, name
        # In a pair, a rank has one neighbour and not two, and half of all states are its own.
        assert 0 < max(many["received"][ranks]) <= 3 * max(pair["received"][ranks]) + SLACK, name


@pytest.mark.mpi
@pytest.mark.parametrize("few_rows", [0, 1000])
def test_tables_merge_to_the_same_in_pairs_as_at_once(comm, monkeypatch, few_rows):
    def summed(keys, values):
        keys, which = np.unique(keys, return_inverse=True)
        return keys, np.bincount(which, values)

    monkeypatch.setattr(gathering, "_FEW_ROWS", few_rows)
    own = np.arange(comm.rank + 1)
    keys, counts = gathering.merged_table(comm, summed, own, np.ones(len(own)))
    assert keys.tolist() == list(range(comm.size))
    assert counts.tolist() == list(range(comm.size, 0, -1))


def ring(states):
    return prism(
        f"module m x : [0..{states - 1}]; [] true -> 1 : (x'=mod(x+1,{states})); endmodule"
    )


@pytest.mark.mpi(min_size=2)
def test_a_copy_that_would_not_fit_is_never_made(comm, monkeypatch):
    job = Job(comm)
    arcs = generate(comm, ring(1000)).arcs
    assert Elimination(ArcOperator(arcs), job.linear, job.progress).planned(1e9)
    monkeypatch.setenv("SOJOURN_MEMORY", "90k")
    monkeypatch.delattr(Arcs, "gathered")
    assert not Elimination(ArcOperator(arcs), job.linear, job.progress).planned(1e9)


@pytest.mark.mpi(min_size=2)
def test_auto_iterates_if_the_node_cannot_hold_the_factors_of_all_copies(comm, monkeypatch):
    size, chosen = 400, []
    model = sojourn.from_generator(np.ones((size, size)) - np.eye(size), target=[size - 1])
    monkeypatch.setattr("sojourn.engine.linear.direct.ENTRY_BYTES", 1000)  # 80 MB of factors
    planned = Elimination.planned
    monkeypatch.setattr(Elimination, "planned", lambda *a: chosen.append(planned(*a)) or chosen[-1])
    for memory, eliminates in (("1G", True), ("200M", False)):
        monkeypatch.setenv("SOJOURN_MEMORY", memory)
        chosen.clear()
        found = sojourn.passage(model, moments=1, lump="never")
        assert found.mean() == pytest.approx(1, rel=1e-9, abs=0)
        assert any(chosen) == eliminates


@pytest.mark.mpi
def test_few_states_with_many_arcs_stay_spread_out(comm, monkeypatch):
    arcs = generate(comm, ring(1000)).arcs
    assert replicates(Job(comm), ArcOperator(arcs))
    monkeypatch.setattr("sojourn.engine.operators.operator.SMALL_ARCS", 999)
    assert not replicates(Job(comm), ArcOperator(arcs))


@pytest.mark.mpi
def test_more_distinct_delays_than_a_rank_can_hold_are_refused(monkeypatch):
    model = with_delays(("x < 100", 1, "expLT(1.0 + x, s)", "x + 1"))
    monkeypatch.setenv("SOJOURN_MEMORY", "1G")
    assert sojourn.explore(model).states == 101
    monkeypatch.setattr("sojourn.statespace.generator.linking._DELAY_BYTES", 20 << 20)
    with pytest.raises(sojourn.LimitError, match="each rank needs all distinct delays"):
        sojourn.explore(model)
