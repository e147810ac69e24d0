"""The intervals of a network's quantiles and moments, where the run has seen too little."""

import math

import pytest
from scipy import stats
from simulated_networks import simulate

import sojourn
from sojourn.statespace.languages.network.reader import network_from_dict

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.core.errors.SojournWarning")

REGULAR = {"interarrival": {"type": "erlang", "phases": 2, "mean": 1.25}, "rate": 1}


def queue(**keys):
    return network_from_dict({"stations": {"q": keys}})


def waits(seed, **keys):
    return simulate({"q": keys}, "waiting", "q", seed=seed, samples=3000, max_steps=300_000)


def beyond_reach(result):
    return [text.partition(" is beyond")[0] for text in result.warnings if "the reach" in text]


def test_a_quantile_beyond_the_timings_is_named_and_open():
    """The G/M/1 root makes the response time exponential."""
    asked = {"response": "q", "quantiles": [1e-9, 0.9, 0.9999999], "samples": 3000}
    found = sojourn.passage(queue(**REGULAR), method="simulation", **asked)
    assert beyond_reach(found) == ["the 1e-09 quantile", "the 0.9999999 quantile"]
    for level, (low, high) in found.quantile_intervals.items():
        assert low < 61.9576336 * math.log1p(-level) / math.log(1e-7) < high
        assert (low == 0, high == math.inf) == (level < 0.9, level > 0.9)


def test_the_quantiles_of_those_that_arrive_have_intervals_of_their_own():
    network, asked = queue(arrivals=0.9, rate=1, abandonment=0.2), [0.99, 0.9999999]
    exact = sojourn.passage(network, waiting="q", quantiles=asked).arrivals_quantiles
    found = sojourn.passage(
        network, waiting="q", quantiles=asked, method="simulation", samples=3000
    )
    assert beyond_reach(found) == ["the 0.9999999 quantile of those that arrive"]
    near, far = found.to_dict()["arrivals_quantile_intervals"].values()
    assert near[0] < exact[0.99] < near[1] and far[0] < exact[0.9999999] and far[1] is None


def test_sweeps_and_sizes_name_their_quantiles_too():
    network = queue(**REGULAR | {"rate": 2})
    asked = {"response": "q", "method": "simulation", "samples": 1000}
    swept = sojourn.passage(network, quantiles=1e-9, vary="q.servers=1,2", **asked)
    sized = sojourn.size(network, "q.servers=1:2", quantiles=1e-9, within=1, **asked)
    assert beyond_reach(swept) == beyond_reach(sized) == ["the 1e-09 quantile"]
    assert sized.to_dict()["passage"]["quantile_intervals"]["1e-09"][0] == 0


@pytest.mark.parametrize(("load", "servers"), [(1, 12), (2.5, 10), (10, 20)])
def test_the_moments_of_rare_waits_hold(load, servers):
    """No wait is seen in the first queue, and a few bursts of them in the others."""
    lost = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    share, rate = lost / (1 - load / servers * (1 - lost)), servers - load
    for seed in range(8):
        found = waits(seed, arrivals=load, rate=1, servers=servers)
        low, high = found.details["mean_interval"]
        assert low <= share / rate <= high < 0.01
        assert found.limits.moment(2)[0] <= 2 * share / rate**2 <= found.limits.moment(2)[1]
        assert found.mean() or "the mean rests on times" in found.warnings[-1]


def test_a_long_service_that_was_never_drawn_is_allowed_for():
    """By Pollaczek and Khinchine, it makes the mean wait 11, and holds up one job in 1,000."""
    law = {"type": "hyperexponential", "probabilities": [1 - 1e-7, 1e-7], "rates": [1, 1e-4]}
    found = waits(0, arrivals=0.5, service=law)
    assert found.mean() < 1.1 and found.details["mean_interval"][1] > 11.02
    assert found.sf(100) == 0 and found.band(100.0)[0] < 1 - 1e-3
