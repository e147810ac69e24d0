"""Against rational arithmetic, or balls of Arb that are much narrower than a rounding."""

import math

import numpy as np
import pytest
from arc_lists import as_arcs, lattice, tangle
from flint import arb, ctx, fmpq, fmpq_mat

from sojourn.core.progress import Progress
from sojourn.engine.linear.elimination import factors as module
from sojourn.engine.linear.elimination.factors import Factors
from sojourn.engine.linear.elimination.ordering import (
    level_dissection,
    metis_dissection,
    symmetrised,
)
from sojourn.engine.linear.elimination.pattern import WIDEST, Pattern, analyse
from sojourn.engine.linear.elimination.wide import Wide

ORDERINGS = {
    "own": lambda graph: np.arange(graph.size),
    "reversed": lambda graph: np.arange(graph.size)[::-1].copy(),
    "levels": level_dissection,
    "metis": metis_dissection,
}


@pytest.fixture(autouse=True)
def precision(monkeypatch):
    monkeypatch.setattr(ctx, "prec", 200)


def factor(chain, leak, ordering=None):
    arcs = as_arcs(len(leak), *chain)
    if ordering is None:
        pattern = analyse(arcs, math.inf, math.inf)
    else:
        graph, parallel = symmetrised(arcs)
        pattern = Pattern(graph, ORDERINGS[ordering](graph), parallel)
    factors = Factors(pattern, arcs, leak)
    assert factors.relative_error <= pattern.relative_error < 1e-9
    return factors


def balls(wide):
    pairs = zip(wide.fractions.tolist(), wide.powers.tolist(), strict=True)
    return [
        arb(fraction) * arb(2) ** int(power) if fraction else arb(0) for fraction, power in pairs
    ]


def assert_within(found, exact, bound):
    for value, truth in zip(found, exact, strict=True):
        assert abs(value - truth) <= bound * truth, (value, truth)


def by_fractions(chain, leak, inflow):
    def exact(number):
        return fmpq(*float(number).as_integer_ratio())

    system = fmpq_mat(len(leak), len(leak))
    for state, rate in enumerate(leak):
        system[state, state] = exact(rate)
    for source, end, rate in zip(*(part.tolist() for part in chain), strict=True):
        system[source, source] += exact(rate)
        system[end, source] -= exact(rate)
    return [arb(x) for x in system.solve(fmpq_mat([[exact(b)] for b in inflow])).entries()]


def by_balls(chain, leak, inflow):
    """Remove one state after another from dictionaries of rates. The key None is the leak."""
    rows, x = [{None: arb(rate)} for rate in leak.tolist()], [arb(b) for b in inflow.tolist()]
    for source, end, rate in zip(*(part.tolist() for part in chain), strict=True):
        rows[source][end] = rows[source].get(end, 0) + arb(rate)
    steps = []
    for k, row in enumerate(rows):
        row.pop(k, None)
        pivot = sum(row.values())
        into = {i: rows[i].pop(k) for i in range(k + 1, len(rows)) if k in rows[i]}
        for j, rate in row.items():
            chance = rate / pivot
            if j is not None:
                x[j] += x[k] * chance
            for i, entering in into.items():
                rows[i][j] = rows[i].get(j, 0) + entering * chance
        steps.append((k, pivot, into))
    for k, pivot, into in reversed(steps):
        x[k] = (x[k] + sum(x[i] * rate for i, rate in into.items())) / pivot
    return x


def sparse_vector(random, size, decades):
    vector = 10 ** random.uniform(-decades, decades, size)
    return vector * (random.permutation(size) <= size // 10)


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.parametrize("decades", [1, 200])
@pytest.mark.parametrize("size", [1, 2, 3, 7, 16])
def test_small_chains_against_fractions(size, decades, ordering):
    random = np.random.default_rng([size, decades])
    chain = tangle(random, size, 2, decades)
    leak, inflow = sparse_vector(random, size, decades), sparse_vector(random, size, decades)
    factors = factor(chain, leak, ordering)
    exact = by_fractions(chain, leak, inflow)
    assert_within(balls(factors.solve(inflow)), exact, factors.relative_error)
    assert_within(by_balls(chain, leak, inflow), exact, 1e-40)


@pytest.mark.parametrize("decades", [1, 60, 200, 307])
@pytest.mark.parametrize(
    ("size", "degree"), [(WIDEST, 40), (WIDEST + 1, 40), (2 * WIDEST + 9, 12), (150, 1), (200, 0.2)]
)
def test_chains_of_several_supernodes(size, degree, decades):
    random = np.random.default_rng([size, decades])
    chain = tangle(random, size, degree, decades)
    leak, inflow = sparse_vector(random, size, decades), sparse_vector(random, size, decades)
    exact = by_balls(chain, leak, inflow)
    for ordering in ORDERINGS:
        factors = factor(chain, leak, ordering)
        assert_within(balls(factors.solve(inflow)), exact, factors.relative_error)


def test_rates_at_both_ends_of_the_doubles():
    random = np.random.default_rng(1)
    sources, ends, _ = tangle(random, 14, 4, 1)
    chain = sources, ends, random.choice([5e-324, 3e-310, 1.0, 1.7e308], len(ends))
    leak, inflow = np.eye(14)[3] * 5e-324, np.eye(14)[5] * 1.7e308
    factors = factor(chain, leak)
    found = factors.solve(Wide.of(inflow, 10**7))
    exact = [x * arb(2) ** 10**7 for x in by_fractions(chain, leak, inflow)]
    assert_within(balls(found), exact, factors.relative_error)


@pytest.mark.parametrize("ordering", ORDERINGS)
def test_states_that_are_not_reached_get_exactly_zero(ordering):
    chain = lattice((12, 12), (1e-150, 3.0), (0.0, 0.0))
    leak, inflow = np.eye(144)[-1], np.eye(144)[5 * 12 + 4]
    factors = factor(chain, leak, ordering)
    found = factors.solve(inflow)
    assert np.count_nonzero(found.fractions) == 7 * 8
    assert_within(balls(found), by_balls(chain, leak, inflow), factors.relative_error)


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.parametrize("decades", [1, 200])
def test_several_closed_classes(decades, ordering):
    """Arcs of rate 0 join the classes, and 20 other states lead into them."""
    random = np.random.default_rng(decades)
    *classes, passing = np.split(random.permutation(120), [1, 3, 30, 100])
    chains = [tangle(random, len(states), 2, decades) for states in classes]
    parts = [(s[i], s[j], rates) for s, (i, j, rates) in zip(classes, chains, strict=True)]
    parts.append((*random.integers(120, size=(2, 30)), np.zeros(30)))
    parts.append((passing, random.choice(np.concatenate(classes), 20), np.ones(20)))
    parts.append((passing, np.roll(passing, 1), np.ones(20)))
    factors = factor(tuple(map(np.concatenate, zip(*parts, strict=True))), np.zeros(120), ordering)
    found = factors.stationary()
    assert not found[passing].fractions.any()
    for states, (sources, ends, rates) in zip(classes, chains, strict=True):
        # A leak from a state that is fed back into it changes no ratio.
        pinned = np.eye(len(states))[0]
        values = balls(found[states])
        exact = by_balls((sources, ends, rates), pinned, pinned)
        assert_within([x / values[0] for x in values], exact, 2 * factors.relative_error)


@pytest.mark.parametrize(
    ("shape", "ups", "downs", "ordering"),
    [
        ((6001,), [0.1], [1.0], None),
        ((6001,), [1.0], [0.1], None),
        ((6001,), [0.1], [1.0], "levels"),
        ((90, 80), [1.0, 3.0], [2.0, 1.0], None),
        ((90, 80), [1e-9, 3.0], [2.0, 1e-14], None),
        ((70, 60), [1e-90, 1e40], [2.0, 1e-14], "metis"),
        ((70, 60), [1e-9, 3.0], [2.0, 1e-14], "own"),
        ((13, 12, 11), [1e-30, 1.0, 7.0], [1.0, 1e-40, 5.0], None),
    ],
)
def test_product_forms_with_strong_drift(shape, ups, downs, ordering):
    factors = factor(lattice(shape, ups, downs), np.zeros(math.prod(shape)), ordering)
    ratios = [arb(up) / arb(down) for up, down in zip(ups, downs, strict=True)]
    exact = [math.prod(map(pow, ratios, state)) for state in np.ndindex(shape)]
    found = factors.stationary()
    assert_within(
        [x / balls(found[:1])[0] for x in balls(found)], exact, 2 * factors.relative_error
    )


def epidemic(people):
    """State k has k + 1 infected; the last recovery leaks."""
    infected = np.arange(1, people)
    rates = np.append(2 * infected * (people - infected) / people, infected + 1)
    chain = np.append(infected - 1, infected), np.append(infected, infected - 1), rates
    return chain, np.append(1.0, np.zeros(people - 1))


@pytest.mark.parametrize("ordering", ORDERINGS)
def test_a_mean_past_the_doubles(ordering):
    chain, leak = epidemic(5000)
    factors = factor(chain, leak, ordering)
    mean = sum(balls(factors.solve(1.0 * (np.arange(5000) == 2499))))
    descents = [1 / arb(5000)]  # mean times from i infected to i - 1, for falling i
    for infected in range(4999, 0, -1):
        descents.append((1 + arb(chain[2][infected - 1]) * descents[-1]) / infected)
    assert_within([mean], [sum(descents[-2500:])], factors.relative_error)
    assert_within([mean], [arb("1.8398e418")], 1e-4)


def assert_solves_signed(factors, b):
    gains, losses = (factors.solve(np.maximum(part, 0)).scaled(0) for part in (b, -b))
    assert 1e-3 < (gains + losses).sum() < 1e5
    errors = np.abs(factors.solve_signed(b) - (gains - losses))
    assert np.all(errors <= 1e-11 * (gains + losses) + 1e-100)


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.parametrize(
    ("people", "gamma"),
    [(50, 1e-300), (50, 1), (1600, 1e133), (1800, 1e149), (2000, 1e166), (3590, 1e300)],
)
def test_a_shifted_solve_on_the_scale_of_a_rare_event(people, gamma, ordering):
    chain, leak = epidemic(people)
    factors = factor(chain, leak + 1 / gamma, ordering)
    assert_solves_signed(factors, np.random.default_rng(0).normal(size=people) / gamma)
    assert_solves_signed(factors, -1.0 * (np.arange(people) == people // 2) / gamma)


@pytest.mark.parametrize("gamma", [1e-300, 1e-3, 1e20, 1e140, 1e160, 1e300])
@pytest.mark.parametrize("drift", [2.0, 1e30])
def test_a_shifted_solve_on_a_grid(gamma, drift):
    factors = factor(lattice((40, 50), (1, drift), (drift, 1)), np.full(2000, 1 / gamma))
    assert_solves_signed(factors, np.random.default_rng(0).normal(size=2000) / gamma)
    assert not factors.solve_signed(np.zeros(2000)).any()


def test_a_pattern_serves_several_leaks_and_progress_is_told(monkeypatch):
    monkeypatch.setattr(module, "CHUNK_WORK", 1e4)
    arcs, shares = as_arcs(900, *lattice((30, 30), (1, 2), (3, 4))), []
    pattern, progress = analyse(arcs, math.inf, math.inf), Progress()
    progress.advance = lambda done, total: shares.append(done / total)
    for leak in (0.25, 1e-200):
        shares.clear()
        factors = Factors(pattern, arcs, np.full(900, leak), progress)
        mean = sum(balls(factors.solve(np.eye(900)[7])))
        assert_within([mean], [1 / arb(leak)], factors.relative_error)
        assert len(shares) > 5 and shares == sorted(shares) and shares[-1] == 1


def test_a_chain_without_states():
    assert len(factor(([], [], []), np.zeros(0)).solve(np.zeros(0))) == 0


def test_questions_without_an_answer_are_refused():
    chain = [0], [1], [1.0]
    with pytest.raises(ValueError, match="do not lead to a leak"):
        factor(chain, np.array([1.0, 0.0])).solve(np.ones(2))
    with pytest.raises(ValueError, match="no stationary vector"):
        factor(chain, np.ones(2)).stationary()
    with pytest.raises(ValueError, match="each inflow"):
        factor(chain, np.ones(2)).solve(np.array([1.0, -1.0]))
    with pytest.raises(ValueError, match="each leak"):
        factor(chain, np.array([1.0, np.inf]))
