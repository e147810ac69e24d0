"""The same seed gives the same numbers on any number of ranks, from a model or from its matrix."""

import numpy as np
import pytest
from random_networks import network_model
from scipy import linalg
from simulated import assert_in_band, chain_model, delay, dnamaca, passage, prism, transient

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, LimitError
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import absorbing_chain
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.quantities import Sampling
from sojourn.engine.simulation.passage import simulate_chain_passage
from sojourn.engine.simulation.rounds import Patience
from sojourn.engine.simulation.transient import simulate_chain_transient
from sojourn.statespace.generator.generate import generate
from sojourn.statespace.networks.network import Timing
from support import EXAMPLES

pytestmark = pytest.mark.mpi

TIMES = np.linspace(0, 5, 26)
ARCS = [(0, 2.0, 1), (1, 1.0, 0), (1, 1.0, 1), (1, 3.0, 2), (0, 0.5, 3), (3, 1.0, 4), (4, 1.0, 3)]


def same_on_all(comm, run):
    together, alone = run(comm), run(Comm())
    assert np.array_equal(together.curves(TIMES), alone.curves(TIMES))
    assert (together.details, together.moments) == (alone.details, alone.moments)
    return together


def distributions():
    generator = np.zeros((5, 5))
    for a, rate, b in ARCS:
        generator[a, b] += rate
        generator[a, a] -= rate
    return np.array([linalg.expm(generator * t)[0] for t in TIMES])


def matrix_passage(comm, model, target):
    chain = generate(comm, model)
    targets = chain.where(model.parse(target, ""), "")
    absorbing = absorbing_chain(chain, chain.initial, targets, chain.where(None, ""))
    return simulate_chain_passage(Job(comm), absorbing, Sampling(20_000, 1), Patience())


def matrix_transient(chain, values, samples):
    job, moves, sampling = Job(chain.comm), operator_of(chain), Sampling(samples, 1)
    return simulate_chain_transient(job, moves, None, chain.initial, values, TIMES, sampling)


@pytest.mark.parametrize("samples", [2, 700_000])
def test_a_passage_with_a_trap(comm, samples):
    model = chain_model(ARCS)
    found = same_on_all(comm, lambda comm: passage(model, "x=2", comm=comm, samples=samples))
    assert_in_band(found, TIMES, distributions()[:, 2])


def test_seeds_differ(comm):
    first, second = (passage(chain_model(ARCS), "x=2", comm=comm, seed=seed) for seed in (0, 1))
    assert first.median() != second.median()


@pytest.mark.parametrize("count", [5, 100_000])
def test_sources_however_they_are_shared_out(comm, count):
    model = prism(f"module m x:[0..{count}]; [] x>0 -> x/{count}:(x'=0); endmodule")
    values = np.arange(1, count + 1)

    def run(comm):
        mine = values[comm.rank :: comm.size][:: -1 if comm.size > 1 else 1]
        return passage(model, "x=0", comm=comm, starts=(mine[:, None], mine / values.sum()))

    cdf = 1 - np.exp(-np.outer(TIMES, values / count)) @ values / values.sum()
    assert_in_band(same_on_all(comm, run), TIMES, cdf)


def test_a_network(comm):
    model = network_model(sojourn.load(EXAMPLES / "tree.toml"), Timing("cycle", "q1"))
    found = same_on_all(comm, lambda comm: passage(model, comm=comm, samples=10_000))
    assert_in_band(found, [5, 20], [0.1744004544131, 0.954430640707])


def test_matrices(comm):
    found = same_on_all(comm, lambda comm: matrix_passage(comm, chain_model(ARCS), "x=2"))
    assert_in_band(found, TIMES, distributions()[:, 2])
    assert matrix_passage(comm, chain_model(ARCS), "x=1").pdf(0) == 2
    assert matrix_passage(comm, chain_model(ARCS), "false").arrival_probability == 0
    model = dnamaca(
        ("x<2", "next->x=x+1;", delay("expLT(x+1, s)", 3)), ("x==0", "next->x=5;", delay("1/(1+s)"))
    )
    found = same_on_all(comm, lambda comm: matrix_passage(comm, model, "x==2"))
    assert_in_band(found, TIMES, 0.75 * (1 - np.exp(-TIMES)) ** 2)
    assert matrix_passage(comm, model, "x==1").pdf(0) == 0.75


def test_transients(comm, monkeypatch):
    model = chain_model(ARCS)

    def by_matrix(comm):
        chain = generate(comm, model)
        values = [chain.values(model.parse("x/3", ""), "")]
        return matrix_transient(chain, values, 9001)

    for run in (by_matrix, lambda comm: transient(model, ["x/3"], TIMES, comm, samples=9001)):
        found = run(comm)
        assert np.array_equal(found, run(Comm()))
        errors = np.abs(found.means - distributions() @ np.arange(5) / 3)
        assert (errors <= 1.8 * found.half_widths).all()
    chain = generate(comm, model)
    monkeypatch.setenv("SOJOURN_MEMORY", "100")
    with pytest.raises(LimitError, match="each rank needs all of it"):
        matrix_transient(chain, [], 10)


def test_an_error_on_one_path_ends_all_ranks(comm):
    model = prism("module m x:[0..1]; [] x=0 -> 1:(x'=1); [] x=1 -> 1:(x'=x+1); endmodule")
    with pytest.raises(InputError, match="x would become 2"):
        passage(model, "false", comm=comm, samples=1)
