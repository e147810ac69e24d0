"""Lumping, on chains that are built around a known quotient."""

import functools
import itertools
import math

import numpy as np
import pytest
from arc_lists import as_arcs
from block_chains import block_chain
from dense import generator, rate_matrices
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import distributions, gap
from random_operators import random_cuts
from scipy import sparse, stats
from scipy.linalg import null_space

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.cluster.halo import Halo
from sojourn.core.progress import Progress
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.blocks.operator import BlockOperator
from sojourn.engine.operators.lumping import choice, ordinary, refinement, rows
from sojourn.engine.operators.lumping.lumps import Lumps
from sojourn.engine.operators.lumping.residues import PRIMES, residues_of
from sojourn.engine.operators.lumping.signatures import absorb
from sojourn.engine.operators.storage import ring_operator
from sojourn.statespace.blocks.links import RUN, LinkList, Matrices, linked
from sojourn.statespace.chain import Weights
from sojourn.statespace.rowset import numbered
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
    monkeypatch.setattr(ordinary, "residues_of", lambda _, rates, *__: np.int32(rates > 0))
    monkeypatch.setattr(refinement, "residues_of", lambda _, rates, *__: np.int32(rates > 0))
    result = two_roads(1, 2)
    assert "lumped_states" not in result.details and result.mean() == pytest.approx(1.25)


def test_residues_add_as_the_fractions_do():
    rates = np.array([1 / 3, 1 / 6, 0.5, 1 / 3600, 7 / 3600, 8 / 3600, 2**-80, 2**-80, 2**-79])
    residues = residues_of(Comm(), rates, PRIMES[0], True)
    first, second, total = residues.reshape(-1, 3).T.astype(int)
    assert ((first + second) % PRIMES[0]).tolist() == total.tolist() and len(set(total)) == 3


@pytest.mark.parametrize("storage", ["arcs", "blocks"])
@pytest.mark.parametrize(("customers", "lumped"), [(6, None), (15, 39_045)])
def test_auto_lumps_the_papers_tree_once_it_is_large(customers, lumped, storage):
    question = {"constants": {"N": customers}, "source": "start", "target": "finish"}
    result = sojourn.passage(EXAMPLES / "tree.sm", times=[20, 120], storage=storage, **question)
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


def test_lumps_are_shared_evenly_wherever_their_first_states_are(comm):
    labels = np.tile(np.arange(600)[:: -1 if comm.rank else 1], 2)
    groups, firsts = numbered(labels[:, None], expected=7)
    lumps = Lumps(Halo(comm, 1200), groups, firsts, labels[firsts])
    assert lumps.halo.owned == 600 // comm.size
    assert (lumps.totals() == 2 * comm.size).all()
    first = lumps.of_leaders(labels + 1000 * comm.rank)
    assert (comm.gather_arrays(first) == np.arange(600)).all()


def product_chain(random):
    """Return whole-number rates of three parts that move alone or together, and their sizes."""
    kinds = [random.integers(4, size=(n, n)) * (random.random((n, n)) < 0.4) for n in (2, 3, 11)]
    parts = [kinds[k] for k in (*random.integers(2, size=2), random.integers(3))]
    rates = functools.reduce(sparse.kronsum, map(sparse.csr_array, parts[::-1])).toarray()
    if random.random() < 0.5:
        rates += functools.reduce(np.kron, parts)
    return rates, [len(part) for part in parts]


def stored(comm, form, rates, width, random):
    """Return an operator on arcs, or on blocks of one `width` or of any, shared out at random."""
    if form == "arcs":
        entries = *rates.nonzero(), rates[rates.nonzero()]
        return ArcOperator(
            as_arcs(len(rates), *entries, comm, random_cuts(comm, random, len(rates)))
        )
    cuts = np.arange(0, len(rates) + 1, width)
    if form == "uneven blocks":
        cuts = np.unique([0, len(rates), *random.integers(len(rates), size=4)])
    blocks, numbers, links = list(itertools.starmap(slice, itertools.pairwise(cuts))), {(): 0}, []
    for (source, above), (end, beside) in itertools.product(enumerate(blocks), repeat=2):
        if (piece := rates[above, beside]).any():
            scale = 2.0 ** math.frexp(piece.max())[1]
            links.append(
                (source, end, scale, numbers.setdefault(runs_of(piece / scale), len(numbers)))
            )
    table = np.reshape(links, (-1, 4))[comm.rank :: comm.size].T
    links = LinkList(*table[:2].astype(int), table[2], table[3].astype(int))
    runs = np.array([run for matrix in numbers for run in matrix], RUN)
    own = slice(*random_cuts(comm, random, len(blocks))[comm.rank : comm.rank + 2])
    matrices = Matrices(np.cumsum([0, *map(len, numbers)]), runs)
    return BlockOperator(linked(comm, np.diff(cuts)[own], links, matrices))


def runs_of(matrix):
    runs = {}
    for source, end in np.argwhere(matrix).tolist():
        rate = matrix[source, end]
        runs[source, end, rate] = runs.pop((source - 1, end - 1, rate), 0) + 1
    return tuple(sorted((s - n + 1, e - n + 1, n, rate) for (s, e, rate), n in runs.items()))


def refined(matrix, *marks):
    """Split by the totals of a whole matrix until nothing changes. Number lumps by first sight."""
    table, count = np.column_stack(marks), 0
    while True:
        seen = {}
        lumps = np.array([seen.setdefault(tuple(row), len(seen)) for row in table.tolist()])
        if len(seen) == count:
            return lumps
        count = len(seen)
        table = np.column_stack([lumps, matrix @ np.eye(count)[lumps]])


def whole(lumps, operator):
    """Return each state's lump and the rates among the lumps, self-loops aside."""
    gather, own = operator.comm.gather_arrays, operator.halo.first + np.arange(operator.rows)
    rates = [gather(operator.forward(1.0 * (own == lump))) for lump in range(lumps.count)]
    return gather(lumps.spread(own)), np.array(rates)


FORMS = pytest.mark.parametrize("form", ["arcs", "even blocks", "uneven blocks"])
SEEDS = st.integers(0, 2**32).map(np.random.default_rng)


@FORMS
@given(SEEDS)
def test_ordinary_lumps_are_the_coarsest_and_keep_their_rates(comm, form, random):
    tenths, sizes = product_chain(random)
    operator = stored(comm, form, tenths / 10, sizes[-1], random)
    own = slice(operator.halo.first, operator.halo.first + operator.rows)
    local_states = np.indices(sizes).reshape(3, -1)
    values = local_states[random.integers(3) :].sum(axis=0) == 1
    leak = (local_states[: random.integers(4)] == 1).sum(axis=0)
    leaking = np.repeat(np.arange(operator.rows), leak[own])[::-1]
    leaks = [Weights(leaking, np.full(len(leaking), 0.7)), Weights.of(np.zeros(0))]
    found = operator.lumped(leaks, [values[own]], math.inf, Progress())

    lumps, rates = whole(found.lumps, found.operator)
    assert lumps.tolist() == refined(tenths - np.diag(tenths.sum(axis=1)), values, leak).tolist()
    others = 1 - np.eye(len(rates))[lumps]
    assert rates[lumps] == pytest.approx(tenths @ (1 - others) * others / 10, rel=1e-14, abs=0)
    assert found.operator.rate_error < 1e-15
    assert (found.lumps.spread(found.values[0]) == values[own]).all()
    kept = found.lumps.spread(found.leaks[0].dense(found.operator.rows))
    assert kept == pytest.approx(0.7 * leak[own], rel=1e-15, abs=0)


@FORMS
@given(SEEDS)
def test_exact_lumps_are_the_coarsest_and_keep_their_flows(comm, form, random):
    rates, sizes = product_chain(random)
    found = stored(comm, form, rates / 8, sizes[-1], random).equally_likely(math.inf, Progress())
    np.fill_diagonal(rates, 0)
    right = refined(rates.T, rates.sum(axis=1))
    if right.max() == len(rates) - 1:
        assert found is None
        return
    lumps, among = whole(found.lumps, found.operator)
    assert lumps.tolist() == right.tolist()
    members = np.eye(len(among))[lumps]
    flows = members.T @ rates @ members / 8 * (1 - np.eye(len(among)))
    assert among * members.sum(axis=0)[:, None] == pytest.approx(flows, rel=1e-15, abs=0)


@FORMS
@given(SEEDS)
def test_the_check_finds_any_wrong_lump(comm, form, random):
    """Right lumps are joined or a rate is changed, or neither."""
    rates, sizes = product_chain(random)
    steps = rates - np.diag(rates.sum(axis=1))
    labels = refined(steps, np.arange(len(rates)) % sizes[-1] == 0)
    rates[tuple(random.integers(len(rates), size=2))] += random.integers(2)
    labels[labels == random.choice(labels)] = random.choice(labels) if random.random() < 0.5 else -1
    is_right = len(set(labels)) == refined(rates - np.diag(rates.sum(axis=1)), labels).max() + 1

    matrix = stored(comm, form, rates / 8, sizes[-1], random).rate_matrix(True)
    own, known = matrix.halo, np.zeros(matrix.extent, np.uint64)
    known[: own.owned] = labels[own.first :][: own.owned] + 1
    absorb(known, known.copy())
    matrix.begin(known)
    lumps = Lumps(own, *matrix.grouped(known.view(np.int64), 1))
    found = rows.lump_rates(lumps, matrix.pieces(lumps.groups), lumps.numbers, True)
    assert (found.difference == 0) == is_right


@pytest.mark.parametrize("upper", [["n1"], ["n3", "at", "ahead"], ["lap", "n2", "n4", "n5", "n6"]])
def test_the_papers_tree_has_the_same_lumps_at_any_cut(comm, upper):
    chain = block_chain(comm, sojourn.load(EXAMPLES / "tree.sm", {"N": 9}), upper)
    found = BlockOperator(chain.arcs).equally_likely(math.inf, Progress())
    assert found.lumps.count == math.comb(9 + 5, 5)  # the lengths of the queues


@pytest.mark.parametrize(
    ("counts", "goes_on"),
    [
        (range(3000, 3017), True),
        ([8000] * 17, False),
        ([k**3 // 2 + 1 for k in range(17)], True),
        ([k**6 // 8192 + 1 for k in range(17)], False),
        ([1.61**k for k in range(17)], True),
    ],
)
def test_auto_gives_up_once_too_many_lumps_are_in_sight(counts, goes_on):
    assert choice.Budget(ring_operator(10_000), 100).allows(list(counts), [1.0] * 17) == goes_on


@pytest.mark.parametrize(("size", "is_tried"), [(300, True), (500, False)])
def test_auto_does_not_try_blocks_whose_rates_all_differ(comm, size, is_tried):
    blocks = np.arange(size)
    runs = np.array([(k, (k + 1) % size, 1, k + 1.0) for k in range(size)], RUN)
    links = LinkList(blocks, blocks, blocks + 1.0, np.ones(size, int))
    own = slice(comm.rank, None, comm.size)
    links, matrices = LinkList(*(a[own] for a in links)), Matrices(np.array([0, 0, size]), runs)
    operator = BlockOperator(linked(comm, np.full(size, size)[own], links, matrices))
    assert bool(choice.affordable_rounds("auto", operator, 1e6)) == is_tried
