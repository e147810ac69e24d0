import math

import numpy as np
import pytest
from dense_networks import closed_network, dense_passage, random_routing, ring
from scipy import stats

from sojourn.core.errors import InputError, NotApplicable
from sojourn.solvers.inequalities import chebyshev_bound, markov_bound, network_moments
from sojourn.statespace.languages.network.reader import network_from_dict
from sojourn.statespace.networks.network import Timing

BOUNDS = (markov_bound, chebyshev_bound)
MESH = closed_network(
    4,
    random_routing(np.random.default_rng(0), 4),
    1,
    {"rate": 2, "servers": 2},
    {"rates": [3, 1]},
    0.7,
)


def test_the_formulas():
    markov, chebyshev = markov_bound([2]), chebyshev_bound([2, 13])
    assert markov.cdf([0, 2, 8]) == pytest.approx([0, 0, 0.75])
    assert chebyshev.cdf([0, 2, 5, 8]) == pytest.approx([0, 0, 0, 0.75])
    assert markov.ppf(0.75) == chebyshev.ppf(0.75) == 8
    assert (markov.pdf(8), chebyshev.pdf(8)) == pytest.approx((2 / 64, 18 / 216))
    assert (chebyshev.mean(), chebyshev.var()) == (2, 9)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(
    "law", [stats.expon(), stats.gamma(30), stats.lognorm(1), stats.uniform(5)]
)
def test_they_are_bounds(bound, law):
    found, times = bound([law.moment(1), law.moment(2)]), np.linspace(0, 100, 1001)
    assert (found.cdf(times) <= law.cdf(times)).all()
    assert (found.ppf([0.01, 0.5, 0.99]) >= law.ppf([0.01, 0.5, 0.99])).all()
    assert found.is_bound and not found.warnings


def test_a_fixed_delay():
    found = chebyshev_bound([0.1, 0.01])
    assert found.cdf([0.09, 0.11]) == pytest.approx([0, 1])
    assert found.ppf(0.99) == pytest.approx(0.1)


@pytest.mark.parametrize("bound", BOUNDS)
def test_infinite_moments_bound_nothing(bound):
    found = bound([math.inf, math.inf])
    assert found.cdf([1, 1e300, math.inf]).tolist() == [0, 0, 0]
    assert found.ppf(0.5) == math.inf and found.warnings


@pytest.mark.parametrize("moments", [[1], [-1, 2], [math.nan, 1], [2, 1]])
def test_impossible_moments_are_refused(moments):
    with pytest.raises(InputError):
        chebyshev_bound(moments)


@pytest.mark.parametrize("kind", ["cycle", "response", "interdeparture"])
def test_the_mean_is_exact_and_an_estimated_variance_claims_no_bound(kind):
    timing = Timing(kind, "q1")
    exact = dense_passage(MESH, timing)
    assert network_moments(MESH, timing, 1) == ([pytest.approx(exact.moment(1), rel=1e-10)], [], 1)
    moments = network_moments(MESH, timing, 2)
    assert moments.values[1] == pytest.approx(exact.moment(2), rel=0.02)
    found = chebyshev_bound(*moments)
    assert not found.is_bound and "not a bound" in found.warnings[0]
    assert markov_bound(*moments).is_bound


def test_a_closed_form_gives_the_exact_variance():
    network, timing = (
        closed_network(4, ring(3), *({"rate": r} for r in (1, 2, 3))),
        Timing("cycle", "q2"),
    )
    exact = dense_passage(network, timing)
    expected = pytest.approx([exact.moment(1), exact.moment(2)], rel=1e-10)
    assert network_moments(network, timing, 2) == (expected, [], 2)


@pytest.mark.parametrize(
    ("keys", "mean"),
    [
        ({"rate": 3}, 1.0),
        ({"rate": 1.5, "servers": 2}, 1 / 1.5 / (1 - (2 / 3) ** 2)),
        ({"rate": 0.01, "servers": "infinite"}, 100.0),
    ],
)
def test_means_of_an_open_network(keys, mean):
    feedback = {"arrivals": 1, "discipline": "ps", "routing": {"a": 0.5}}
    network = network_from_dict({"stations": {"a": keys | feedback}})
    assert network_moments(network, Timing("response", "a"), 1).values == pytest.approx([mean])
    assert network_moments(network, Timing("interdeparture", "a"), 1).values == pytest.approx([0.5])


def test_a_network_with_no_formula_is_refused():
    network = closed_network(
        3, random_routing(np.random.default_rng(0), 3), 1, 2, {"rate": 1, "capacity": 1}
    )
    with pytest.raises(NotApplicable, match="uniformization"):
        network_moments(network, Timing("cycle", "q1"), 1)
