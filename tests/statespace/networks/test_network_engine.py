import math

import pytest
from network_oracle import TIMES, oracle_cdf, random_network

import sojourn
from sojourn.statespace.languages.network.reader import network_from_dict

pytestmark = pytest.mark.filterwarnings("ignore:some .* infinite mean")


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["cycle", "response", "interdeparture"])
@pytest.mark.parametrize(("closed", "finite"), [(True, False), (True, True), (False, True)])
def test_the_engine_matches_a_chain_of_job_lists(comm, closed, finite, kind):
    data = random_network(4, closed, finite)
    found = sojourn.passage(network_from_dict(data), times=TIMES, comm=comm, **{kind: "a"})
    assert found.cdf(TIMES) == pytest.approx(oracle_cdf(data, kind, "a"), abs=1e-10)


def test_a_job_that_has_left_stays_lost_whatever_else_is_avoided():
    data = random_network(4, closed=False, finite=True)
    found = sojourn.passage(network_from_dict(data), times=TIMES, cycle="a", avoid="a > 99")
    assert found.cdf(TIMES) == pytest.approx(oracle_cdf(data, "cycle", "a"), abs=1e-10)


@pytest.mark.parametrize("seed", [1, 2])
def test_later_jobs_may_fill_the_station_that_a_cycle_returns_to(seed):
    """Phases that all end at one rate are exponential service, in a chain that counts phases."""
    data = random_network(seed, closed=False, finite=True)
    stations, name = data["stations"], list(data["stations"])[seed % len(data["stations"])]
    law = {"type": "phase-type", "initial": [1, 0], "generator": [[-3, 1], [1, -3]]}
    stations["a"] = {key: value for key, value in stations["a"].items() if key != "rates"}
    phased = sojourn.network(stations | {"a": stations["a"] | {"service": law}})
    stations["a"]["rate"] = 2
    found = sojourn.passage(phased, times=TIMES, cycle=name, method="uniformization")
    assert found.cdf(TIMES) == pytest.approx(oracle_cdf(data, "cycle", name), abs=1e-10)


def test_like_stations_are_counted_and_not_told_apart():
    spokes = {name: {"rate": 2, "routing": {"hub": 1}} for name in "uvwxyz"}
    hub = {"rate": 5, "routing": dict.fromkeys(spokes, 1 / 6)}
    network = sojourn.network({"hub": hub, **spokes}, population=12)
    found = sojourn.passage(network, cycle="hub", times=[5])
    assert found.details["states"] < 600
    exact = sojourn.passage(network, cycle="hub", times=[5], method="exact")
    assert found.cdf(5) == pytest.approx(exact.cdf(5), abs=1e-10)


def test_a_job_that_rejoins_its_queue_unnoticed_is_no_transition():
    """A path that starts in an avoided state would end at such a transition."""
    question = {"response": "a", "avoid": "a>2", "times": [1]}
    station = {"rate": 2, "discipline": "ps", "routing": {"a": 1}}
    found = sojourn.passage(sojourn.network({"a": station}, population=4), **question)
    assert found.cdf(1) == pytest.approx(-math.expm1(-2 / 4), abs=1e-10)
