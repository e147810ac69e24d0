"""Stated errors cover the true ones on small stiff chains, whatever else is asked."""

import math

import flint
import numpy as np
import pytest
from arc_lists import as_arcs
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import exactly, gap

import sojourn
from sojourn.cluster.comm import world
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.planning.backward import accumulated, expected_later
from support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")

CASES = ROOT / "tests" / "cases"
SEEDS = st.integers(0, 2**32)
LEVELS = [1e-6, 0.01, 0.5, 0.9, 0.9999, 1 - 1e-9]
MOST_JUMPS = {"auto": 1e13, "rational": 1e13, "polynomial": 1e5, "uniformization": 3e4}
"""By method, the largest q t that it is asked about."""
EXAMPLES = settings(max_examples=settings().max_examples // 4)
"""Shared among the four methods."""
BITS = 256
"""Enough for the exponential of these chains, to 40 decimal places."""


class StiffChain:
    """A random chain of a few states, each of which can be reached from 0, and times to ask."""

    def __init__(self, seed, method):
        random = self.random = np.random.default_rng(seed)
        size = self.size = int(random.integers(3, 10))
        present = random.random((size, size)) < random.choice([0.0, 1.0, 2.5]) / size
        for state in range(1, size):
            present[random.choice([state - 1, random.integers(state)]), state] = True
        np.fill_diagonal(present, False)
        decades = min(random.choice([1, 4, 8, 11]), math.log10(MOST_JUMPS[method]))
        self.rates = present * 10 ** random.uniform(-decades / 2, decades / 2, (size, size))
        fastest = self.rates.sum(axis=1).max()
        jumps = min(10 ** (decades + random.uniform(0, 6)), MOST_JUMPS[method])
        exponents = random.uniform(-2, math.log10(jumps), random.integers(1, 8))
        self.times = np.sort(np.append(10**exponents, jumps)) / fastest
        tolerance = float(random.choice([1e-10, 1e-10, 1e-8, 1e-6]))
        self.options = {"method": method, "tolerance": tolerance}
        self.model = sojourn.from_generator(self.rates, initial=0)

    def moves(self, time, absorbing=None):
        """Return exp(Q t) as a list of rows."""
        generator = exactly(self.rates * (np.arange(self.size) != absorbing)[:, None])
        with flint.ctx.workprec(BITS):
            return (generator * flint.arb(float(time))).exp().tolist()


def assert_within(value, exact, error):
    assert gap(value, exact) <= error + 1e-40


def check_passage(seed, method):
    chain = StiffChain(seed, method)
    target = chain.size - 1

    def cdf(time):
        return chain.moves(time, target)[0][target]

    reached = float(cdf(chain.times[-1]))
    levels = [0.7 * reached, *(p for p in chain.random.choice(LEVELS, 1).tolist() if p < reached)]
    times = [chain.times, chain.times[:1], None][chain.random.choice(3, p=[0.6, 0.2, 0.2])]
    if times is None and MOST_JUMPS[method] < 1e13 and reached < 0.9999:
        times = chain.times[-1:]  # the default grid would lie too late for steps
    result = sojourn.passage(
        chain.model, target=[target], times=times, quantiles=levels, **chain.options
    )
    for level, (low, high) in result.quantile_intervals.items():
        assert low <= result.quantiles[level] <= high
        assert cdf(low) < level and (high == math.inf or cdf(high) >= level)
        if level == levels[0] and level > 1e-9 and method != "polynomial":
            assert float(cdf(high) - cdf(low)) <= 1e-5 * level
    found = result.to_dict()
    for at in range(0, len(result.times), 1 + len(result.times) // 9):
        exact = cdf(result.times[at])
        assert_within(found["cdf"][at], exact, found["cdf_errors"][at])
        assert_within(found["sf"][at], 1 - exact, found["sf_errors"][at])
        assert 0 <= found["cdf"][at] <= 1 and 0 <= found["sf"][at] <= 1 and found["pdf"][at] >= 0
    return result


def check_transient(seed, method):
    chain = StiffChain(seed, method)
    states = np.arange(chain.size)
    measures = {"last": states == chain.size - 1, "signed": chain.random.normal(size=chain.size)}
    measures |= {"later": states > 0}
    by_state = bool(chain.random.integers(2))
    result = sojourn.transient(
        chain.model, measures, chain.times, by_state=by_state, **chain.options
    )
    for at, time in enumerate(chain.times):
        shares = chain.moves(time)[0]
        for name, values in measures.items():
            mean = result.measures[name]["mean"][at]
            exact = sum(share * float(value) for share, value in zip(shares, values, strict=True))
            assert_within(mean, exact, result.mean_errors[name][at])
            assert_within(mean, exact, result.error_bound * np.abs(1.0 * values).max())
            assert name == "signed" or 0 <= mean <= 1
        if by_state:
            chances = result.by_state["probabilities"][at]
            gaps = np.array([*map(gap, chances, shares)])
            assert (gaps <= result.by_state["error_bounds"] + 1e-40).all()
            assert gaps.sum() <= result.error_bound and 0 <= chances.min() <= chances.max() <= 1


def check_backwards(seed, method):
    chain = StiffChain(seed, method)
    size, random = chain.size, chain.random
    sources, ends = np.nonzero(chain.rates)
    comm, rates = world(), chain.rates[sources, ends]
    operator = ArcOperator(as_arcs(size, sources, ends, rates, comm, np.array([0, size])))
    values = 10 ** random.uniform(-6, 0, size) * (random.random(size) < 0.4)
    job = Job(comm, partition="stripes", **chain.options)
    given = ByState(values, np.zeros(size))
    means = expected_later(job, operator, np.ones(size, bool), given, chain.times)
    integrals = accumulated(job, operator, values, chain.times)
    generator = exactly(np.pad(chain.rates, (0, 1)))
    for state, value in enumerate(values.tolist()):
        generator[state, size] = value
    for time, mean, integral in zip(chain.times.tolist(), means, integrals, strict=True):
        with flint.ctx.workprec(BITS):
            rows = (generator * flint.arb(time)).exp().tolist()
        for state, (*chances, earned) in enumerate(rows[:size]):
            exact = sum(p * value for p, value in zip(chances, values.tolist(), strict=True))
            assert_within(mean.values[state], exact, mean.errors[state])
            assert_within(integral.values[state], earned, integral.errors[state])


@pytest.mark.parametrize("method", MOST_JUMPS)
@pytest.mark.parametrize("check", [check_passage, check_transient, check_backwards])
@EXAMPLES
@given(SEEDS)
def test_each_stated_error_covers_the_true_one(check, method, seed):
    check(seed, method)


@pytest.mark.parametrize(
    ("check", "seed"), [(check_passage, 43), (check_transient, 1910), (check_backwards, 1041)]
)
def test_rounding_in_a_window_grows_with_the_values(check, seed):
    check(seed, "rational")


def test_a_series_gives_way_if_a_passage_outlasts_its_mean_by_far():
    assert check_passage(505, "auto").method == "rational"


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "source", "target", "level", "typical", "exact"),
    [
        ("median_at_an_edge.sm", "x=2|x=5|x=8", "x=3|x=4", 0.5, 2.136, 0.401179211942),
        ("far_quantile_at_an_edge.sm", "x=3", "x=3", 0.9999, 3.088, 0.430964058521),
    ],
)
def test_the_edge_of_a_window_is_no_quantile(name, source, target, level, typical, exact):
    times = [float(f"{typical * k:.3g}") for k in (1e-4, 0.01, 0.1, 0.5, 1, 3, 10, 25)]
    ends = {"source": source, "target": target, "weights": "entry"}
    result = sojourn.passage(CASES / name, times=times, quantiles=level, **ends)
    assert result.quantiles[level] == pytest.approx(exact, rel=1e-10)
    assert result.quantile_errors[level] < 1e-8


@pytest.mark.mpi
def test_an_estimate_holds_far_into_the_window_of_an_earlier_time():
    times = [0.1, 1, 3, 20, 90, 5e4, 3e5, 5e5]
    options = {"times": times, "method": "rational", "tolerance": 1e-6}
    result = sojourn.passage(CASES / "rational_estimate.csv", target="state=4", **options)
    found = result.to_dict()
    assert abs(found["cdf"][2] - 0.0898683866560017) <= found["cdf_errors"][2] < 1e-9


@pytest.mark.mpi
def test_a_far_tail_keeps_its_digits_where_all_modes_have_faded():
    model = sojourn.from_generator(np.array([[0, 1.0], [0, 0]]), initial=0)
    result = sojourn.passage(model, target=[1], times=[20, 400], method="rational")
    found = result.to_dict()
    assert abs(found["sf"][0] - math.exp(-20)) <= found["sf_errors"][0] < 1e-15
