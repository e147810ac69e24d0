"""Lumping, on chains that are built around a known quotient."""

import numpy as np
import pytest
from dense import generator, rate_matrices
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import distributions, gap
from scipy import sparse, stats
from scipy.linalg import null_space

import sojourn
from sojourn.core.progress import Progress
from sojourn.engine.operators.lumping import choice, refinement
from sojourn.engine.operators.lumping.residues import PRIMES, residues_of
from support import EXAMPLES

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]

PARTITIONS = st.sampled_from(["auto", "random"])


@st.composite
def lumpable(draw):
    """Return rates and each state's lump. A lump's rates are tenths, shared out at random."""
    quotient = np.ceil(draw(rate_matrices(spread=3, most=7)) * 10).astype(int)
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    lumps = np.repeat(np.arange(len(quotient)), random.integers(1, 5, len(quotient)))
    lumps[1:] = random.permutation(lumps[1:])
    rates = np.zeros((len(lumps),) * 2)
    for state, own in enumerate(lumps):
        for other, tenths in enumerate(quotient[own]):
            ends = np.flatnonzero(lumps == other)
            tenths = random.integers(3000) if other == own else tenths
            rates[state, ends] = random.multinomial(tenths, np.ones(len(ends)) / len(ends)) / 10
    np.fill_diagonal(rates, 0)
    return rates, lumps


@given(lumpable(), PARTITIONS, st.sampled_from(["auto", "polynomial", "euler"]))
def test_a_lumped_passage_is_that_of_the_whole_chain(chain, partition, method):
    (rates, lumps), times = chain, [0.05, 1, 6]
    is_target, model = lumps == lumps.max(), sojourn.from_generator(chain[0], initial=0)
    options = {"lump": "always", "partition": partition, "method": method}
    result = sojourn.passage(model, target=is_target, times=times, moments=2, **options)
    assert result.details["lumped_states"] <= lumps.max()
    rates[is_target] = 0
    for time, exact in zip(times, distributions(rates, times), strict=True):
        arrived = sum(exact[state] for state in np.flatnonzero(is_target))
        assert gap(result.cdf(time), arrived) <= result.error_bound < 1e-8
    whole = sojourn.passage(model, target=is_target, times=times, moments=2, lump="never")
    assert whole.to_dict()["lumped_states"] is None
    assert result.moments == pytest.approx(whole.moments, rel=1e-11)
    assert result.arrival_probability == pytest.approx(whole.arrival_probability, rel=1e-11)


@settings(max_examples=12)
@given(lumpable(), PARTITIONS)
def test_a_lumped_transient_is_that_of_the_whole_chain(chain, partition):
    rates, lumps = chain
    model, values = sojourn.from_generator(rates, initial=0), lumps % 3 - 0.5
    result = sojourn.transient(model, {"f": values}, 2.0, lump="always", partition=partition)
    exact = sum(p * f for p, f in zip(distributions(rates, [2])[0], values.tolist(), strict=True))
    assert gap(result.measures["f"]["mean"][0], exact) <= result.measures["f"]["error_bound"] < 1e-9
    assert result.details["lumped_states"] <= lumps.max() + 1


@settings(max_examples=12)
@given(rate_matrices(irreducible=True, most=5), PARTITIONS)
def test_equally_likely_states_share_their_long_run(one, partition):
    np.fill_diagonal(one, 0)
    rates = sparse.kronsum(sparse.kronsum(one, one), one).toarray()
    values, notes = np.cos(np.arange(len(rates))), []
    progress = Progress()
    progress.note = notes.append
    options = {"lump": "always", "partition": partition, "progress": progress}
    found = sojourn.steady(sojourn.from_generator(rates), {"f": values}, **options).measures["f"]
    (shares,) = null_space(generator(rates).T).T
    assert abs(found["mean"] - shares @ values / shares.sum()) <= found["error_bound"] + 1e-13
    assert found["error_bound"] < 1e-10 and "equally likely" in str(notes)


def two_roads(first, second):
    """From state 0 through 1 or 2, which leave at these rates, to 3."""
    rates = np.zeros((4, 4))
    rates[0, 1:3], rates[1:3, 3] = 1, (first, second)
    model = sojourn.from_generator(rates, initial=0)
    return sojourn.passage(model, target=[3], times=1, moments=1, lump="always")


@pytest.mark.parametrize(
    ("first", "second", "states"),
    [(0.3, 0.1 + 0.2, 2), (1, 1 + 1e-13, 3), (1e-30, 2e-30, 3), (1, 1 + PRIMES[0], 3)],
)
def test_only_rates_that_agree_up_to_rounding_are_lumped(first, second, states):
    result = two_roads(first, second)
    assert result.details["lumped_states"] == states
    assert abs(result.mean() / (0.5 + 0.5 / first + 0.5 / second) - 1) <= result.moment_errors[0]


def test_a_partition_that_fails_its_check_is_not_used(monkeypatch):
    monkeypatch.setattr(refinement, "residues_of", lambda rates, *_: np.ones(len(rates), np.uint32))
    result = two_roads(1, 2)
    assert "lumped_states" not in result.details and result.mean() == pytest.approx(1.25)


def test_residues_add_as_the_fractions_do():
    rates = np.array([1 / 3, 1 / 6, 0.5, 1 / 3600, 7 / 3600, 8 / 3600, 2**-80, 2**-80, 2**-79])
    first, second, total = residues_of(rates, PRIMES[0], True).reshape(-1, 3).T.astype(int)
    assert ((first + second) % PRIMES[0]).tolist() == total.tolist() and len(set(total)) == 3


@pytest.mark.parametrize(("customers", "lumped"), [(6, None), (15, 39_045)])
def test_auto_lumps_the_papers_tree_once_it_is_large(customers, lumped):
    question = {"constants": {"N": customers}, "source": "start", "target": "finish"}
    result = sojourn.passage(EXAMPLES / "tree.sm", times=[20, 120], **question)
    assert result.details.get("lumped_states") == lumped
    right = {6: 0.9999967770653, 15: 0.9971790278943}[customers]
    assert abs(result.cdf(20) - right) <= result.error_bound + 1e-13 < 1e-10


def test_auto_gives_up_early_on_a_long_path(monkeypatch):
    monkeypatch.setattr(choice, "LEAST_WORK", 0)
    rounds, progress = [], Progress()
    progress.advance = lambda done, total=None, detail="": rounds.append(detail == "rounds")
    model = sojourn.from_generator(sparse.eye_array(6001, k=1), initial=0)
    result = sojourn.passage(model, target=[6000], times=6000, progress=progress)
    assert "lumped_states" not in result.details and 0 < sum(rounds) < 10
    assert abs(result.cdf(6000) - stats.gamma(6000).cdf(6000)) <= result.error_bound


@pytest.mark.mpi
def test_lumps_are_shared_evenly_wherever_their_first_states_are(comm):
    from sojourn.cluster.halo import Halo
    from sojourn.engine.operators.lumping.lumps import Lumps

    labels = np.arange(600)[:: -1 if comm.rank else 1].copy()
    lumps = Lumps(Halo(comm, 1200), np.tile(labels, 2))
    assert lumps.halo.owned == 600 // comm.size
    assert (lumps.totals() == 2 * comm.size).all()
    first = lumps.of_leaders(np.tile(labels, 2) + 1000 * comm.rank)
    assert (comm.gather_arrays(first) == np.arange(600)).all()
