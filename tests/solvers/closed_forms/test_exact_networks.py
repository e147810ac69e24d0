import math
import tomllib

import numpy as np
import pytest
from network_oracle import TIMES, oracle_cdf, random_network
from scipy import stats

from sojourn.core.errors import InputError, NotApplicable
from sojourn.solvers.closed_forms.networks import exact_passage, path_time
from sojourn.statespace.languages.network.reader import network_from_dict
from sojourn.statespace.networks.network import Timing
from support import EXAMPLES

TREE = tomllib.loads((EXAMPLES / "tree.toml").read_text())


def exact(data, kind, station):
    return exact_passage(network_from_dict(data), Timing(kind, station))


def ring(population, *rates, **extras):
    names = "abcdef"[: len(rates)]
    stations = {
        name: {"rate": rate, "routing": {to: 1}} | extras.get(name, {})
        for name, to, rate in zip(names, names[1:] + "a", rates, strict=True)
    }
    return {"population": population, "stations": stations}


def tree(population, *rates):
    pairs = zip(TREE["stations"].items(), rates, strict=True)
    stations = {name: station | {"rate": rate} for (name, station), rate in pairs}
    return {"population": population, "stations": stations}


@pytest.mark.parametrize(
    "row",
    [
        (6, 2.3209915749203, 5.978052586508, 0.04312323949062, 0.9165421523992, 0.9999967770653),
        (15, 5.15780293567604, 12.44002882625, 0.1364713846401, 0.5975602682131, 0.9971790278943),
        (27, 9.06540978542505, 19.53557091073, 0.07443335869574, 0.1744004544131, 0.954430640707),
    ],
)
def test_the_tree_matches_its_reference(row):
    time = exact(TREE | {"population": row[0]}, "cycle", "q1")
    found = [time.mean(), time.ppf(0.95), time.pdf(5), time.cdf(5), time.cdf(20)]
    assert found == pytest.approx(row[1:], abs=1e-11)
    assert time.method == "exact" and time.error_bound < 1e-12 and time.cdf(0) == 0


def transform(network, s):
    """Proposition 5, summed over the tree's routes by Buzen's algorithm in plain doubles."""
    rates = np.array([station.rates[0] for station in network.stations])
    visits = network.visits() / (network.visits() / rates).max()

    def constant(loads):
        series = np.eye(1, network.jobs)[0]
        for load in loads:
            series = np.convolve(series, load ** np.arange(network.jobs))[: network.jobs]
        return series[-1]

    total = 0
    for share, route in ((0.2, [0, 1, 4]), (0.5, [0, 2]), (0.3, [0, 3, 5])):
        slowed = rates + s * np.isin(range(6), route)
        total += share * np.prod(rates / slowed) * constant(visits / slowed)
    return total / constant(visits / rates)


@pytest.mark.parametrize(
    "rates",
    [
        (3, 5, 4, 6, 2, 1),
        (2, 2, 2, 2, 2, 2),
        (3, 1, 3, 1, 1, 3),
        (3, 3, 2, 1, 2, 1 - 1e-12),
        (1e4, 1, 1e-2, 5e3, 1, 1e2),
    ],
    ids=["distinct", "equal", "partly equal", "nearly equal", "stiff"],
)
def test_a_thousand_customers(rates):
    network = network_from_dict(tree(1000, *rates))
    time = exact_passage(network, Timing("cycle", "q1"))
    demands, queues = network.visits() / rates, np.zeros(6)
    for jobs in range(1, 1001):  # mean value analysis
        residence = demands * (1 + queues)
        queues = jobs * residence / residence.sum()
    assert time.mean() == pytest.approx(residence.sum(), rel=1e-12)
    assert time.error_bound < 1e-10
    s = 1 / time.mean()
    edges = np.append(0, np.geomspace(1e-9, 0.3, 40))
    edges = np.append(edges, np.geomspace(0.33, 30, 36)) / s
    _, cdf, sf = time.curves(edges)
    assert (np.diff(cdf) >= 0).all() and cdf + sf == pytest.approx(1, abs=1e-15)
    busy = np.flatnonzero(np.diff(cdf) > 1e-14)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[busy, None] / 2
    times = edges[busy, None] + half * (1 + nodes)
    integral = (half * weights * np.exp(-s * times) * time.pdf(times)).sum()
    assert integral == pytest.approx(transform(network, s), abs=1e-11)


def test_a_ring_of_equal_servers_has_erlang_cycles():
    time, erlang = exact(ring(1000, 2, 2, 2), "cycle", "b"), stats.gamma(1002, scale=0.5)
    times = np.linspace(400, 650, 6)
    assert time.sf(times) == pytest.approx(erlang.sf(times), rel=1e-10)
    assert time.pdf(times) == pytest.approx(erlang.pdf(times), rel=1e-10)
    assert time.moment(3) == pytest.approx(1002 * 1003 * 1004 / 8, rel=1e-13)


FEEDBACK = {
    "a": {"arrivals": 0.1, "rate": 2, "routing": {"a": 0.2, "b": 0.5}},
    "b": {"arrivals": 0.1, "rate": 1, "servers": 2, "routing": {"a": 0.6}},
}
ALONE = {"arrivals": 1, "rate": 4}


@pytest.mark.parametrize(
    ("data", "kind", "station"),
    [
        (ring(4, 1, 2, 3), "cycle", "b"),
        (ring(4, 2, 2, 3, 2), "cycle", "a"),
        (ring(5, 1, 2, 3, a={"servers": 2}, c={"servers": 3}), "cycle", "a"),
        (ring(4, 1, 2, 3, a={"servers": "infinite"}, b={"servers": 2}), "cycle", "a"),
        (ring(4, 1, 2, 3, c={"servers": "infinite"}), "cycle", "a"),
        (ring(4, 1, 2, a={"routing": {"a": 0.3, "b": 0.7}}), "cycle", "a"),
        (ring(1, 1, 2, 3, b={"discipline": "ps"}), "cycle", "a"),
        (tree(3, 2, 2, 2, 1, 2, 1), "cycle", "q1"),
        (tree(3, 3, 5, 4, 6, 2, 1), "response", "q6"),
        (ring(5, 1, 2, a={"servers": 2}, b={"discipline": "ps"}), "response", "a"),
        (ring(4, 1, 2, 3), "interdeparture", "b"),
        (ring(1, 1, 2, 3), "interdeparture", "b"),
        ({"stations": FEEDBACK}, "cycle", "a"),
        ({"stations": FEEDBACK}, "response", "a"),
        ({"stations": FEEDBACK}, "response", "b"),
        ({"stations": {"a": ALONE | {"servers": 2, "capacity": 4}}}, "response", "a"),
        ({"stations": {"a": ALONE | {"rate": 9, "discipline": "ps"}}}, "response", "a"),
        ({"stations": {"a": ALONE | {"capacity": 3}}}, "interdeparture", "a"),
        ({"stations": {"a": ALONE | {"rate": 20, "routing": {"a": 0.5}}}}, "interdeparture", "a"),
        ({"stations": {"a": ALONE | {"servers": 3}}}, "interdeparture", "a"),
    ],
)
def test_closed_forms_match_a_chain_of_job_lists(data, kind, station):
    expected = oracle_cdf(data, kind, station, cut=13)
    assert exact(data, kind, station).cdf(TIMES) == pytest.approx(expected, abs=1e-10)


def test_whatever_is_not_refused_is_right():
    answered = 0
    for seed in range(40):
        data = random_network(seed, closed=seed % 4 > 0, finite=seed % 2 == 0)
        for kind in ("cycle", "response", "interdeparture"):
            try:
                time = exact(data, kind, "a")
            except NotApplicable as refusal:
                assert "`method='auto'`" in str(refusal)
                continue
            answered += 1
            assert time.cdf(TIMES) == pytest.approx(oracle_cdf(data, kind, "a"), abs=1e-10)
    assert answered >= 20


def test_an_open_cycle_may_never_end():
    time = exact({"stations": FEEDBACK}, "cycle", "a")
    assert time.cdf(1e6) == pytest.approx(0.5) and time.mean() == time.ppf(0.6) == math.inf


def test_paths_in_open_and_closed_networks():
    stations = {
        "a": {"arrivals": 1, "rate": 3, "routing": {"b": 0.5, "c": 0.5}},
        "b": {"rate": 2.5, "routing": {"c": 1}},
        "c": {"rate": 3},
    }
    bypass = network_from_dict({"stations": stations})
    for path in (["a", "b"], ["a", "c"], ["b", "c"]):
        expected = stats.gamma.cdf(TIMES, 2, scale=0.5)
        assert path_time(bypass, path).cdf(TIMES) == pytest.approx(expected, abs=1e-14)
    with pytest.raises(NotApplicable, match="from 'a' to 'c' without passing 'b'"):
        path_time(bypass, ["a", "b", "c"])
    with pytest.raises(InputError, match="no job goes from 'c'"):
        path_time(bypass, ["c", "a"])
    data, path = tree(3, 3, 5, 4, 6, 2, 1), ["q2", "q5", "q1"]
    expected = oracle_cdf(data, path, "q2")
    assert path_time(network_from_dict(data), path).cdf(TIMES) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("data", "station", "message"),
    [
        (TREE, "q2", "visit 'q1' again"),
        (ring(3, 1, 2, 3, b={"servers": 2}), "a", "servers of 'b'"),
        (ring(3, 1, 2, b={"discipline": "ps"}), "a", "processor sharing"),
        (ring(3, 1, 2, b={"capacity": 2}), "a", "block"),
        ({"stations": {"a": ALONE | {"routing": {"a": 0.8}}}}, "a", "unstable"),
    ],
)
def test_overtaking_is_refused(data, station, message):
    with pytest.raises(NotApplicable, match=message):
        exact(data, "cycle", station)
