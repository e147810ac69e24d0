"""One general server with its true law, against formulas and against Erlang laws as phases."""

import math

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from one_server import Queue, Service
from scipy import optimize

import sojourn
from sojourn.engine.operators import operator
from sojourn.engine.regenerative import elimination

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
REFERENCE = 1e-11
"""The relative error of the formulas."""
SERVICES = st.one_of(
    st.builds(Service, st.sampled_from(["lognormal", "weibull", "gamma"]), st.floats(0.15, 2.5)),
    st.builds(Service, st.just("uniform"), st.floats(0.05, 1)),
    st.just(Service("deterministic")),
).filter(lambda law: law.type != "gamma" or law.cv**-2 % 1)


def examples(share):
    """Run this share of the usual examples. Each is too slow to be shrunk."""
    count = math.ceil(share * settings().max_examples)
    return settings(max_examples=count, phases=[Phase.generate])


def queue(service, rate, room=None):
    limit = {"capacity": room} if room else {}
    return sojourn.network({"q": {"arrivals": rate, "service": service.table, **limit}})


def covers(value, error, truth, digits=1e-6):
    """Whether a stated error covers the true one, and leaves these digits."""
    return abs(value - truth) <= error + REFERENCE * truth and error <= digits * truth


def long_run(network, text):
    found = sojourn.steady(network, {"it": text})
    assert found.error_is_estimate and "fit" not in found.details
    return found.measures["it"]["mean"], found.measures["it"]["error_bound"]


def survival(network, times, **timing):
    found = sojourn.passage(network, times=times, **timing)
    assert "fit" not in found.details
    curves = found._distribution.curves_at(np.array(times, float))
    return curves[2], found._distribution.budgets(np.array(times, float), curves)[1].total


@pytest.mark.mpi
def test_a_lossy_link_loses_what_its_heavy_tail_says():
    mean, error = long_run(queue(Service("lognormal", 1), 0.5, 70), "q=70")
    assert mean == pytest.approx(1.99435516e-9, rel=1e-8, abs=0) and error < 1e-16


def test_an_unbounded_queue_is_cut_beyond_its_heavy_tail():
    service = Service("lognormal", 1)
    found = long_run(queue(service, 0.5), "q>=25")
    assert covers(*found, Queue(service, 0.5, 25).overflowing())
    assert found[0] == pytest.approx(6.02718609e-6, rel=1e-6)


@pytest.mark.mpi
def test_a_backlog_builds_up_in_one_long_service():
    network = queue(Service("lognormal", 1.5), 0.3)
    found = sojourn.passage(network, target="q>=60", times=[1e4], moments=1)
    assert found.cdf(1e4) == pytest.approx(1.2849654e-4, rel=1e-7)
    assert found.mean() == pytest.approx(7.64177788e7, rel=1e-8)


@pytest.mark.mpi
def test_a_job_that_arrives_during_a_service_waits_for_the_rest():
    (value,), (error,) = survival(queue(Service("lognormal", 0.8), 0.8, 2), [60], response="q")
    assert value == pytest.approx(6.89729669e-10, rel=1e-8, abs=0) and error < 1e-6 * value


@examples(0.5)
@given(SERVICES, st.floats(0.02, 1.5), st.integers(2, 60))
def test_the_error_covers_the_chance_of_a_full_queue(service, rate, room):
    assume((truth := Queue(service, rate, room).full()) > 1e-40)
    assert covers(*long_run(queue(service, rate, room), f"q={room}"), truth)


@examples(0.5)
@given(SERVICES, st.floats(0.02, 0.9), st.integers(2, 40))
def test_the_error_covers_the_mean_time_to_a_backlog(service, rate, level):
    assume((truth := Queue(service, rate, level).time_to_fill()) < 1e30)
    found = sojourn.passage(queue(service, rate), target=f"q>={level}", times=[0], moments=1)
    assert covers(found.mean(), found._distribution.moment_errors[0] * truth, truth)


@examples(0.02)
@given(SERVICES, st.floats(0.05, 0.8), st.integers(2, 40))
def test_the_error_covers_the_tail_of_an_unbounded_queue(service, rate, level):
    assume((truth := Queue(service, rate, level).overflowing()) > 1e-12)
    assert covers(*long_run(queue(service, rate), f"q>={level}"), truth, digits=1)


@examples(0.04)
@given(SERVICES, st.floats(0.05, 2), st.floats(1, 12))
def test_the_error_covers_the_tail_of_a_wait(service, rate, decades):
    formulas = Queue(service, rate, 2)
    assume(formulas.waits_longer([0])[0] > 10**-decades)
    last = max(formulas.kinks, default=1e5) * (1 - 1e-3)
    time = last
    if formulas.waits_longer([last])[0] < 10**-decades:
        time = optimize.brentq(lambda t: formulas.waits_longer([t])[0] - 10**-decades, 0, last)
    (value,), (error,) = survival(queue(service, rate, 2), [time], waiting="q")
    assert covers(value, error, formulas.waits_longer([time])[0], digits=1)


@examples(0.02)
@given(st.floats(0.1, 1.3), st.integers(2, 25), st.integers(1, 99))
def test_the_error_covers_the_tail_of_a_fixed_service(rate, room, percent):
    time, fixed = math.ceil(room * percent / 25) / 4, Service("deterministic")
    truth = Queue(fixed, rate, room).waits_longer_if_fixed(time - 1) if time >= 1 else 1.0
    assume(truth > 1e-12)
    (value,), (error,) = survival(queue(fixed, rate, room), [time], response="q")
    assert covers(value, error, truth, digits=0.01)


def erlang(mean, is_clock):
    """Return Erlang's law of 3 phases, or a gamma law so near it that only a clock can run it."""
    if is_clock:
        return {"type": "gamma", "mean": mean, "cv": (1 + 1e-8) / math.sqrt(3)}
    return {"type": "erlang", "phases": 3, "mean": mean}


def tandem(is_clock):
    first = {"arrivals": 0.8, "capacity": 3, "service": erlang(0.9, is_clock), "initial": 2}
    second = {"rate": 1.1, "capacity": 2, "routing": {"q": 0.2}}
    return sojourn.network({"q": first | {"routing": {"b": 0.7, "q": 0.1}}, "b": second})


def repair_shop(is_clock):
    shop = {"service": erlang(0.5, is_clock), "routing": {"b": 1}}
    floor = {"rate": 0.4, "servers": 2, "capacity": 3, "routing": {"q": 1}}
    return sojourn.network({"q": shop, "b": floor}, population=4)


def priorities(is_clock):
    laws = {"gold": erlang(0.4, is_clock), "iron": erlang(1.2, is_clock), "tin": erlang(1, False)}
    desk = {"arrivals": dict.fromkeys(laws, 0.3), "service": laws, "capacity": 3}
    classes = {"gold": {"priority": 2}, "iron": {"priority": 1}, "tin": {"priority": 1}}
    desk |= {"discipline": "priority", "abandonment": 0.2}
    return sojourn.network({"q": desk}, classes=classes)


def figures(found):
    curve = found._distribution.curves_at(np.array([0.0, 2.0, 3.0]))
    return [
        *curve.ravel(),
        *found._distribution.moments[:2],
        found._distribution.arrival_probability,
    ]


@pytest.mark.parametrize(
    ("network", "question"),
    [
        (tandem, {"end_to_end": True}),
        (tandem, {"response": "b"}),
        (tandem, {"source": "q=1 & b<2", "target": "b=2", "avoid": "q=3"}),
        (tandem, {"source": "b=1", "target": "q=0", "weights": "entry"}),
        (repair_shop, {"cycle": "q"}),
        (repair_shop, {"interdeparture": "q"}),
        (priorities, {"waiting": "q", "job_class": "iron"}),
        (priorities, {"target": "q=0"}),
    ],
)
def test_a_clock_gives_the_passage_that_its_phases_give(network, question):
    clocked, phased = (
        sojourn.passage(network(is_clock), times=[2, 3], moments=2, **question)
        for is_clock in (True, False)
    )
    assert clocked.method == "euler" and "fit" not in clocked.details
    assert figures(clocked) == pytest.approx(figures(phased), rel=1e-6, abs=1e-9)
    assert clocked.details.get("refused_share") == pytest.approx(
        phased.details.get("refused_share")
    )


@pytest.mark.parametrize("source", [None, "q=2"])
def test_a_clock_gives_the_measures_over_time_that_its_phases_give(source):
    clocked, phased = (
        sojourn.transient(tandem(is_clock), {"n": "q - b"}, times=[0, 1, 3], source=source)
        for is_clock in (True, False)
    )
    assert clocked.method == "euler"
    for figure in ("mean", "variance"):
        expected = phased.measures["n"][figure]
        assert clocked.measures["n"][figure] == pytest.approx(expected, rel=1e-6, abs=1e-10)


def test_a_quantile_far_in_a_heavy_tail():
    service = Service("lognormal", 1)
    found = sojourn.passage(queue(service, 0.8, 2), waiting="q", times=[0], quantiles=[1 - 2**-36])
    (time,) = found.quantiles.values()
    assert Queue(service, 0.8, 2).waits_longer([time])[0] == pytest.approx(2**-36, rel=1e-5, abs=0)


def test_a_measure_jumps_when_a_fixed_service_ends():
    station = {"arrivals": 0.5, "initial": 1, "service": Service("deterministic").table}
    found = sojourn.transient(sojourn.network({"q": station}), {"n": "q"}, times=[0.5, 1, 1.5])
    # After the first service, a second one runs unless nothing has arrived, and none has ended.
    assert found.measures["n"]["mean"] == pytest.approx([1.25, 0.5, 0.75], rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("limit", [(operator, "SMALL_STATES"), (elimination, "_MOST_ENTRIES")])
def test_products_alone_solve_a_chain_that_is_not_small(monkeypatch, limit):
    service = Service("lognormal", 1)
    monkeypatch.setattr(*limit, 5)
    formulas, network = Queue(service, 0.2, 30), queue(service, 0.2, 30)
    assert covers(*long_run(network, "q=30"), formulas.full())
    found = sojourn.passage(network, target="q=12", moments=1)
    truth = Queue(service, 0.2, 12).time_to_fill()
    assert covers(found.mean(), found._distribution.moment_errors[0] * truth, truth, 1e-4)


@pytest.mark.parametrize(
    ("station", "options"),
    [({"servers": 2}, {}), ({}, {"method": "uniformization"}), ({}, {"weights": "jump"})],
)
def test_what_one_clock_cannot_answer_is_fitted(station, options):
    law = {"arrivals": 0.5, "capacity": 3, "service": Service("gamma", 0.9).table}
    network = sojourn.network({"q": law | station})
    assert (
        "fit" in sojourn.passage(network, source="q=1", target="q=3", times=[1], **options).details
    )
