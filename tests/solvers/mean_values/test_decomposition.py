import json
import math
from decimal import Decimal

import numpy as np
import pytest

from sojourn.core.errors import InputError
from sojourn.solvers.mean_values.decomposition import decomposition_bounds
from sojourn.solvers.mean_values.solve import solve_means
from sojourn.statespace.languages.network.reader import network_from_dict


def full(inner, population, think_time, limit):
    """Solve the outer model's balance equations in decimals, with every level of the inner."""
    jobs = np.arange(population + 1)
    departures = [inner(min(n, limit)) for n in range(1, population + 1)]
    weights = [Decimal(1)]
    for n, rate in enumerate(departures):
        ratio = (population - n) / think_time / rate
        weights.append(weights[-1] * Decimal(ratio))
    p = (np.array(weights) / sum(weights)).astype(float)
    throughput = p[1:] @ departures
    return {"throughput": throughput, "jobs": p @ jobs, "response_time": p @ jobs / throughput}


def mva_curve(demands, population):
    lengths, curve = np.zeros(len(demands)), {}
    for jobs in range(1, population + 1):
        times = demands * (1 + lengths)
        curve[jobs] = jobs / times.sum()
        lengths = curve[jobs] * times
    return curve


def assert_encloses(bounds, wanted):
    for name, value in wanted.items():
        assert bounds[name][0] <= value <= bounds[name][1]


def test_bounds_enclose_the_full_decomposition_from_few_points():
    draw, shares = np.random.default_rng(3), []
    for case in range(40):
        demands = draw.uniform(0.05, 1, draw.integers(2, 12))
        curve, calls = mva_curve(demands, 300), []
        think_time, limit = 300 * demands.max() * draw.uniform(0.5, 2), (300, 100)[case % 2]

        def inner(jobs, calls=calls, curve=curve):
            calls.append(jobs)
            return curve[jobs]

        found = decomposition_bounds(inner, 300, think_time, admission_limit=limit)
        assert_encloses(found.bounds, full(curve.get, 300, think_time, limit))
        assert_encloses(found.bounds, {name: getattr(found, name) for name in found.bounds})
        assert found.bounds["jobs"][1] < 1.05 * found.bounds["jobs"][0]
        assert sorted(calls) == list(found.points)
        shares.append(len(calls) / 300)
    assert max(shares) < 0.15


def test_a_concave_curve_that_peaks_in_the_last_interval():
    def inner(jobs):
        return 1 + jobs * (186 - jobs) / 1000

    found = decomposition_bounds(inner, 300, 21.5, admission_limit=100, tolerance=1)
    assert inner(93) > inner(100) > inner(80)
    assert_encloses(found.bounds, full(inner, 300, 21.5, 100))


@pytest.mark.parametrize("limit", range(1, 10))
def test_small_limits(limit):
    found = decomposition_bounds(math.sqrt, 12, 3, admission_limit=limit)
    assert_encloses(found.bounds, full(math.sqrt, 12, 3, limit))


def test_thrashing_gets_no_bounds():
    def inner(jobs):
        return jobs * math.exp(-jobs / 40)

    found = decomposition_bounds(inner, 300, 40)
    assert found.bounds is None
    assert "not concave" in found.warnings[0]
    assert found.jobs == pytest.approx(full(inner, 300, 40, 300)["jobs"], rel=1e-10)


@pytest.mark.parametrize("rate", [0, math.nan, None])
def test_a_bad_inner_model(rate):
    with pytest.raises(InputError, match="for 1 jobs"):
        decomposition_bounds(lambda jobs: rate, 10, 1)


def terminals(**disk):
    stations = {
        "users": {"rate": 0.01, "servers": "infinite", "routing": {"cpu": 1}},
        "cpu": {"rate": 8, "servers": 2, "routing": {"disk": 0.8, "users": 0.2}},
        "disk": {"routing": {"cpu": 1}} | disk,
    }
    return network_from_dict({"population": 300, "stations": stations})


def test_without_a_limit_the_bounds_enclose_the_exact_network():
    network = terminals(rate=12)
    means, exact = solve_means(network, "decomposition"), solve_means(network, "convolution")
    outside = 300 - exact.queue_length["users"]["jobs"]
    assert_encloses(means.bounds, {"throughput": exact.throughput["jobs"], "jobs": outside})
    for name, row in exact.queue_length.items():
        assert means.queue_length[name] == pytest.approx(row, rel=0.01)
    assert (means.details["delay"], means.details["admission_limit"]) == ("users", 300)
    assert json.loads(json.dumps(means.to_dict()))["bounds"]["jobs"] == list(means.bounds["jobs"])


def test_an_admission_limit_on_a_network_with_think_time():
    stations = {"a": {"demand": 0.3}, "b": {"demand": 0.25, "copies": 2}}
    network = network_from_dict({"population": 300, "think_time": 100, "stations": stations})
    means = solve_means(network, admission_limit=10)
    assert_encloses(
        means.bounds, full(mva_curve(np.array([0.3, 0.25, 0.25]), 10).get, 300, 100, 10)
    )
    admitted = sum(row["jobs"] for row in means.queue_length.values())
    assert admitted + means.details["waiting_for_admission"] == pytest.approx(means.details["jobs"])


def test_a_bend_between_the_chosen_levels_of_a_network_is_found():
    network = terminals(rates=[12] * 150 + [11.9, 12])
    means = solve_means(network, "decomposition")
    assert means.to_dict()["bounds"] is None
    assert "not concave" in means.warnings[0]
    assert means.throughput == pytest.approx(solve_means(network, "mva").throughput, rel=1e-10)
