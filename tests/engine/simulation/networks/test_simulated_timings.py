"""Simulated timings of networks, against closed forms and values that were found elsewhere."""

import math

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from simulated_networks import assert_cdf, assert_mean, fixed, simulate

import sojourn
from sojourn.statespace.languages.network.reader import network_from_dict

TIMES = np.array([0.1, 0.5, 1, 2, 4, 8])
GOLD_FIRST = {"gold": {"priority": 1}}
LINE = {
    "a": {"arrivals": 1, "rate": 2, "routing": {"b": 1}},
    "b": {"rate": 3, "routing": {"c": 1}},
    "c": {"rate": 1.5},
}
FEEDBACK = {"q": {"arrivals": 1, "rate": 4, "routing": {"q": 0.5}}}
FORK = {"f": {"arrivals": 0.5, "fork": ["a", "b"]}, "a": {"rate": 1}, "b": {"rate": 1}}


def queue(**keys):
    return {"q": keys}


def delay(**keys):
    return {"servers": "infinite", **keys}


def decay(rate):
    return -np.expm1(-rate * TIMES)


@pytest.mark.parametrize(
    ("stations", "timing", "values"),
    [
        (LINE, ["end_to_end"], {2: 0.283553510386, 10: 0.982122940508}),
        (LINE, ["between", "a", "c"], {2: 0.283553510386, 10: 0.982122940508}),
        (FEEDBACK, ["end_to_end"], {1: 0.666074855409, 5: 0.984608235024}),
        (
            queue(arrivals=0.7, service={"type": "erlang", "phases": 3, "mean": 1}),
            ["response", "q"],
            {2: 0.514845915343, 10: 0.989357826764},
        ),
        (
            queue(arrivals=25, rate=0.25, servers=100, abandonment=0.5),
            ["waiting", "q"],
            {0: 0.570001232757, 1 / 3: 0.864860248799, 2: 0.953316701563},
        ),
        (FORK, ["response", "f"], {2: 0.434599901654, 10: 0.986868077136}),
        (
            queue(arrivals=0.7, service=fixed(1)),
            ["waiting", "q"],
            {0: 0.3, 0.5: 0.425720264578, 5: 0.972724036912},
        ),
        (
            queue(arrivals=0.6, service={"type": "lognormal", "mean": 1, "cv": 1.5}),
            ["waiting", "q"],
            {2: 0.68744364, 10: 0.93991224, 30: 0.99606163},
        ),
    ],
)
def test_reference_networks(stations, timing, values):
    assert_cdf(simulate(stations, *timing), list(values), list(values.values()))


@pytest.mark.parametrize(
    "law",
    [
        {"type": "uniform", "low": 0.3, "high": 3},
        {"type": "gamma", "mean": 1, "cv": 2},
        {"type": "erlang", "mean": 1, "phases": 20},
        {"type": "weibull", "mean": 1, "cv": 1.7},
        {"type": "hyperexponential", "probabilities": [0.9, 0.1], "rates": [3, 0.2]},
        {"type": "phase-type", "initial": [0.3, 0.7], "generator": [[-2, 2], [0.5, -3]]},
        {"type": "samples", "values": [0, 0.5, 0.5, 3]},
    ],
    ids=lambda law: law["type"],
)
def test_a_delay_takes_its_service_time(law):
    stations = {"q": delay(arrivals=1, service=law)}
    exact = network_from_dict({"stations": stations}).stations[0].by_class["jobs"].service
    found = simulate(stations, "response", "q", samples=25_000)
    assert_cdf(found, TIMES, 1 - exact.sf(TIMES))
    assert_mean(found, exact.mean)


@pytest.mark.parametrize(
    ("gaps", "transform"),
    [
        (fixed(1.5), lambda s: math.exp(-1.5 * s)),
        (
            {"type": "hyperexponential", "probabilities": [0.9, 0.1], "rates": [3, 0.05]},
            lambda s: 2.7 / (3 + s) + 0.005 / (0.05 + s),
        ),
    ],
    ids=["even", "bursty"],
)
def test_renewal_arrivals_wait_as_in_the_gi_m_1_queue(gaps, transform):
    busy = optimize.brentq(lambda chance: transform(1 - chance) - chance, 0, 0.999)
    found = simulate(queue(interarrival=gaps, rate=1), "waiting", "q")
    assert_cdf(found, TIMES, 1 - busy * np.exp(-(1 - busy) * TIMES))


def test_renewal_arrivals_are_never_taken_for_poisson_ones():
    network = sojourn.network(queue(interarrival={"gold": fixed(2)}, rate=1))
    for ask in (
        lambda: sojourn.passage(network, interdeparture="q", method="exact"),
        lambda: sojourn.passage(network, response="q", method="uniformization"),
        lambda: sojourn.passage(network, response="q", method="be"),
        lambda: sojourn.transient(network, "q", [1], method="qpf"),
        lambda: sojourn.steady(network, "q"),
        lambda: sojourn.means(network),
    ):
        with pytest.raises(sojourn.NotApplicable, match="arrivals at 'q' that are not Poisson"):
            ask()
    poisson = sojourn.network(queue(interarrival={"type": "exponential", "mean": 2}, rate=1))
    assert sojourn.passage(poisson, response="q").mean() == pytest.approx(2, rel=1e-9)


def test_priority_without_preemption():
    stations = queue(arrivals={"gold": 0.3, "low": 0.4}, rate=1, discipline="priority")
    found = simulate(stations, "waiting", "q", job_class="low", classes=GOLD_FIRST)
    assert_cdf(found, [2, 10], [0.573092597352, 0.906975743837])


def test_preempted_work_is_resumed():
    service = {"gold": fixed(1), "low": fixed(2)}
    stations = queue(arrivals={"gold": 0.3, "low": 0.15}, service=service, discipline="preemptive")
    found = simulate(stations, "response", "q", job_class="low", classes=GOLD_FIRST)
    assert_mean(found, 2 / 0.7 + (0.3 + 0.15 * 4) / 2 / 0.7 / 0.4)


@pytest.mark.parametrize("speed", [{"rate": 1}, {"rates": [1, 1, 1, 1 + 1e-9]}])
def test_the_first_class_never_sees_those_that_it_preempts(speed):
    arrivals, abandonment = {"gold": 1, "mid": 0.5, "low": 1}, {"low": 0.5}
    keys = {"servers": 2, "discipline": "preemptive", "abandonment": abandonment, **speed}
    classes = GOLD_FIRST | {"low": {"priority": -1}}
    stations = queue(arrivals=arrivals, **keys)
    found = simulate(stations, "waiting", "q", job_class="gold", classes=classes)
    assert_cdf(found, TIMES, 1 - np.exp(-TIMES) / 3)


def test_preempted_jobs_give_up():
    """Alone in the station, a low job is served at rate 1, and preempted at rate 2."""
    stations = queue(
        arrivals={"gold": 2},
        rate={"gold": 5, "low": 1},
        abandonment={"low": 3},
        routing={"low": {"q": 1}},
        discipline="preemptive",
    )
    found = simulate(
        stations, "response", "q", job_class="low", classes=GOLD_FIRST, population={"low": 1}
    )
    golds = np.diag(np.full(39, 2.0), 1) + np.diag(np.full(39, 5.0), -1)
    golds -= np.diag(golds.sum(axis=1))
    ends = np.r_[1.0, np.full(39, 3.0)]
    starts = 0.4 ** np.arange(40) * ends
    served = np.linalg.solve(np.diag(ends) - golds, np.eye(40)[0])
    assert_cdf(found, [1e9], [starts @ served / starts.sum()])


def test_sharing_is_insensitive_and_has_an_atom_for_jobs_that_stay_alone():
    stations = queue(arrivals=0.5, service=fixed(1), discipline="ps")
    found = simulate(stations, "response", "q")
    assert_mean(found, 2)
    assert_cdf(found, [1 - 1e-9, 1], [0, 0.5 * math.exp(-0.5)])
    assert simulate(stations, "waiting", "q").cdf(0) == 1


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_speeds_and_servers_give_the_mean_of_a_birth_and_death_chain(discipline):
    stations = queue(arrivals=2, rates=[1, 0.8, 1.5], servers=2, discipline=discipline)
    weights = np.cumprod([1, 2 / 1, 2 / 1.6, *[2 / 3] * 200])
    found = simulate(stations, "response", "q", samples=25_000)
    assert_mean(found, weights @ np.arange(203) / weights.sum() / 2)


def test_jobs_that_are_turned_away_are_not_timed():
    found = simulate(queue(arrivals=1, rate=1, capacity=2), "end_to_end")
    assert_cdf(found, TIMES, (decay(1) + stats.gamma.cdf(TIMES, 2)) / 2)
    assert found.refused_share == pytest.approx(1 / 3, abs=0.01)


def test_jobs_that_are_lost_later_never_arrive():
    stations = {"a": delay(arrivals=1, rate=1, routing={"b": 1}), "b": {"rate": 1, "capacity": 1}}
    found = simulate(stations, "end_to_end")
    assert_cdf(found, TIMES, stats.gamma.cdf(TIMES, 2) / 2)
    assert found.mean() == found.ppf(0.6) == math.inf and found.refused_share is None
    median = found.ppf(0.5 * found.arrival_probability)
    assert median == pytest.approx(stats.gamma.median(2), rel=0.03)
    assert simulate(stations, "response", "a").arrival_probability == 1


def test_a_closed_job_that_finds_no_room_is_served_again():
    stations = {
        "a": {"rate": 1, "routing": {"b": 1}},
        "b": {"rate": 2, "capacity": 1, "routing": {"a": 1}},
    }
    # With 'b' full a third of the time, 2 / 3 of a job a unit of time gets round.
    assert_mean(simulate(stations, "cycle", "a", population=2), 3)
    assert simulate(stations, "response", "b", population=2).refused_share is None


def test_a_closed_job_that_gives_up_goes_on_if_there_is_room():
    stations = {
        "a": {"rate": 1, "abandonment": 3, "routing": {"b": 1}},
        "b": {"rate": 2, "capacity": 1, "routing": {"a": 1}},
    }
    assert_cdf(simulate(stations, "response", "a", population=2), [1e9], [1 / 4])


def test_a_job_that_comes_straight_back_keeps_its_priority():
    """The gold job is always back before the server chooses, so the other is never served."""
    stations = queue(
        rate={"gold": 1, "low": 9}, routing={"q": 1}, discipline="priority", capacity=2
    )
    options = {"population": {"low": 1, "gold": 1}, "classes": GOLD_FIRST}
    assert_cdf(simulate(stations, "cycle", "q", job_class="gold", **options), TIMES, decay(1))


def test_every_arrival_begins_a_timing():
    stations = {
        "a": delay(arrivals=1, rate=4, routing={"a": 0.75, "b": 0.2}),
        "b": delay(rate=2),
    }
    generator = np.array([[-1, 0.8, 0], [0, -2, 2], [0, 0, 0]])
    cdf = [linalg.expm(generator * time)[0, 2] for time in TIMES]
    assert_cdf(simulate(stations, "between", "a", "b"), TIMES, cdf)
    assert_cdf(simulate(stations, "between", "a", "a"), TIMES, decay(4))
    assert_cdf(simulate(stations, "cycle", "a"), TIMES, 0.75 * decay(4))


@pytest.mark.parametrize(("job_class", "rate"), [(None, 1.5), ("gold", 0.5)])
def test_departures_are_a_poisson_stream(job_class, rate):
    stations = queue(arrivals={"gold": 0.5, "low": 1}, rate=2)
    found = simulate(stations, "interdeparture", "q", job_class=job_class)
    assert_cdf(found, TIMES, decay(rate))
    assert np.allclose(found.pdf(TIMES), rate * np.exp(-rate * TIMES), rtol=0.05, atol=0.02)


def test_a_quorum_of_tasks_through_a_further_fork():
    stations = {
        "f": {"arrivals": 1, "fork": ["a", "a", "g"], "quorum": 2},
        "g": {"fork": ["a", "a"]},
        "a": delay(rate=1),
    }
    one, both = decay(1), decay(1) ** 2
    assert_cdf(simulate(stations, "end_to_end"), TIMES, both + 2 * one * (1 - one) * both)
    assert_cdf(simulate(stations, "response", "g"), TIMES, both)
    assert_cdf(simulate(stations, "response", "a"), TIMES, one)


@pytest.mark.parametrize(("quorum", "arrives"), [(1, 1), (2, 0.5)])
def test_a_lost_task_loses_the_job_only_if_the_quorum_needs_it(quorum, arrives):
    stations = {
        "f": {"arrivals": 1, "fork": ["a", "b"], "quorum": quorum},
        "a": {"rate": 1, "capacity": 1},
        "b": delay(rate=1),
    }
    assert_cdf(simulate(stations, "response", "f"), [1e9], [arrives])


def test_fixed_times_give_exact_atoms_however_long_the_run():
    found = simulate(queue(arrivals=1e-9, service=fixed(1e-3)), "response", "q")
    assert found.cdf([1e-3 * (1 - 1e-9), 1e-3]).tolist() == [0, 1]
    ring = {
        "a": {"service": fixed(0.1), "routing": {"b": 1}},
        "b": {"service": fixed(0.2), "routing": {"a": 1}},
    }
    found = simulate(ring, "cycle", "a", population=3)
    assert found.cdf([0.6 - 1e-9, 0.6]).tolist() == [0, 1] and not found.warnings


def test_of_simultaneous_events_the_one_that_was_set_first_goes_first():
    stations = {
        "a": {"arrivals": 0.5, "service": fixed(0.7), "routing": {"b": 1}},
        "b": {"service": fixed(0.7), "capacity": 1},
    }
    assert simulate(stations, "end_to_end").arrival_probability == 1
