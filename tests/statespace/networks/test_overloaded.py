"""A network without an equilibrium still answers questions about a bounded time from its start."""

import numpy as np
import pytest
from network_oracle import explore, occupancy
from random_networks import network_model
from scipy import stats

import sojourn
from sojourn.statespace.networks.traffic import Unstable

ERLANG = {"type": "erlang", "phases": 2, "mean": 1}


def desk(arrivals, **service):
    return sojourn.network({"desk": {"arrivals": arrivals, "initial": 2, **service}})


def emptied_by(time, arrivals, phases):
    """Return the chance that two jobs of Erlang service, and those after them, are all done."""

    def successors(work):
        if work:
            yield phases, work - 1
            yield arrivals * (work < 200), work + phases

    states, generator = explore([2 * phases], successors)
    return occupancy(generator, [1], [time])[0, states.index(0)]


@pytest.mark.mpi
def test_an_overloaded_desk_may_still_empty(comm):
    found = sojourn.passage(desk(1.5, rate=1), target="desk=0", times=[5])
    assert found.cdf(5) == pytest.approx(0.346597438297, abs=1e-11)


@pytest.mark.parametrize("arrivals", [1 - 1e-9, 1, 3])
@pytest.mark.parametrize(("service", "phases"), [({"rate": 1}, 1), ({"service": ERLANG}, 2)])
def test_any_load_and_any_service(arrivals, service, phases):
    found = sojourn.passage(desk(arrivals, **service), target="desk=0", times=[5])
    assert found.cdf(5) == pytest.approx(emptied_by(5, arrivals, phases), abs=1e-10)


@pytest.mark.parametrize("service", [{"rate": 1}, {"service": ERLANG}])
def test_an_overload_behind_a_buffer(service):
    gate = {"arrivals": 3, "rate": 2, "capacity": 3, "routing": {"desk": 1}}
    unbounded, bounded = (
        sojourn.network({"gate": gate, "desk": {"initial": 2, "capacity": capacity, **service}})
        for capacity in (None, 60)
    )
    found, expected = (sojourn.passage(n, target="desk=0", times=[5]) for n in (unbounded, bounded))
    assert found.cdf(5) == pytest.approx(expected.cdf(5), abs=1e-10)


def test_a_transient_that_no_affordable_cut_would_serve(monkeypatch):
    network = desk(3, rate=1e-30)
    assert network_model(network, horizon=50).neglected_mass > 0
    monkeypatch.setattr("sojourn.engine.reduction.cuts.AFFORDABLE_STATES", 100)
    model = network_model(network, horizon=50)
    assert not (model.variables[0].declared or model.neglected_mass or model.warnings)
    found = sojourn.transient(model, "desk>150", [50]).measures["desk>150"]["mean"]
    np.testing.assert_allclose(found, stats.poisson.sf(148, 150), rtol=0, atol=1e-10)


@pytest.mark.parametrize("arrivals", [0.5, 1.5])
def test_a_tolerance_of_zero_asks_for_no_cut(arrivals):
    model = network_model(desk(arrivals, rate=1), tolerance=0)
    assert not (model.variables[0].declared or model.neglected_mass)
    found = sojourn.passage(model, target="desk=0", times=[5])
    assert found.cdf(5) == pytest.approx(emptied_by(5, arrivals, 1), abs=1e-10)


@pytest.mark.parametrize("service", [{"rate": 1}, {"service": ERLANG}])
def test_what_needs_an_equilibrium_is_refused(service):
    network = desk(1.5, **service)
    for question in ({"response": "desk"}, {"source": "desk=2", "target": "desk=0"}):
        with pytest.raises(Unstable):
            sojourn.passage(network, times=[5], **question)
    with pytest.raises(Unstable):
        sojourn.steady(network, "desk")
