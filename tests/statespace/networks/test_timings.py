"""The chain of any network, against values that were found without it."""

import itertools
import math

import numpy as np
import pytest
from random_networks import random_question
from scipy import linalg, stats

import sojourn

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
ERLANG = {"type": "erlang", "phases": 3, "mean": 1}
BY_PRIORITY = {"high": {"priority": 2}}


def line(*rates, arrivals=1.0):
    names = [f"q{k}" for k in range(len(rates))]
    stations = {name: {"rate": rate} for name, rate in zip(names, rates, strict=True)}
    for name, to in itertools.pairwise(names):
        stations[name]["routing"] = {to: 1}
    stations["q0"]["arrivals"] = arrivals
    return sojourn.network(stations)


def lone(classes=None, **keys):
    return sojourn.network({"q": keys}, classes=classes)


def solved(network, times, **question):
    return sojourn.passage(network, times=times, method="uniformization", **question)


FORK = sojourn.network(
    {"f": {"arrivals": 0.5, "fork": ["a", "b"]}, "a": {"rate": 1}, "b": {"rate": 1}}
)
TWO_CLASSES = {"rate": 1, "arrivals": {"high": 0.3, "low": 0.4}}
CALL_CENTRE = lone(arrivals=25, servers=100, rate=0.25, abandonment=0.5)
REFERENCE = {
    "line": (line(2, 3, 1.5), {"end_to_end": True}, {2: 0.283553510386, 10: 0.982122940508}),
    "feedback": (
        lone(arrivals=1, rate=4, routing={"q": 0.5}),
        {"end_to_end": True},
        {1: 0.666074855409, 5: 0.984608235024},
    ),
    "erlang": (
        lone(arrivals=0.7, service=ERLANG),
        {"response": "q"},
        {2: 0.514845915343, 10: 0.989357826764},
    ),
    "priority": (
        lone(BY_PRIORITY, discipline="priority", **TWO_CLASSES),
        {"waiting": "q", "job_class": "low"},
        {2: 0.573092597352, 10: 0.906975743837},
    ),
    "abandonment": (
        CALL_CENTRE,
        {"waiting": "q"},
        {0: 0.570001232757, 1 / 3: 0.864860248799, 2: 0.953316701563},
    ),
    "fork": (FORK, {"response": "f"}, {2: 0.434599901654, 10: 0.986868077136}),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.mpi] * (n in ("priority", "fork"))) for n in REFERENCE],
)
def test_reference_networks(name):
    network, question, values = REFERENCE[name]
    result = solved(network, list(values), **question)
    errors = np.abs(result.cdf(list(values)) - list(values.values()))
    assert errors.max() <= result.error_bound + 1e-12 and result.error_bound < 2e-10


@pytest.mark.parametrize(
    ("arrivals", "service", "values"),
    [
        (0.7, {"type": "deterministic", "mean": 1}, {0.5: 0.425720264578, 5: 0.972724036912}),
        (
            0.6,
            {"type": "lognormal", "mean": 1, "cv": 1.5},
            {2: 0.68744364, 10: 0.93991224, 30: 0.99606163},
        ),
    ],
)
def test_a_fit_says_what_it_costs(arrivals, service, values):
    with pytest.warns(sojourn.SojournWarning, match="fitted by phases .* costs an estimated"):
        result = solved(lone(arrivals=arrivals, service=service), list(values), waiting="q")
    errors = np.abs(result.cdf(list(values)) - list(values.values()))
    assert errors.max() <= result.error_bound < 1.1e-3 and result.error_is_estimate


def test_the_mean_of_a_fork():
    assert solved(FORK, [1], response="f", moments=1).mean() == pytest.approx(2.875, rel=1e-8)


def test_a_high_class_that_preempts_has_the_server_to_itself():
    network = lone(BY_PRIORITY, discipline="preemptive", **TWO_CLASSES)
    high = solved(network, [2], response="q", job_class="high")
    assert high.cdf(2) == pytest.approx(1 - math.exp(-0.7 * 2), rel=1e-9)
    low = solved(network, [2], response="q", job_class="low", moments=1)
    assert low.mean() == pytest.approx(1 / (1 - 0.3) / (1 - 0.7), rel=1e-8)


def test_the_summary_gives_the_losses_and_the_quantiles_of_the_rest():
    with pytest.warns(
        sojourn.SojournWarning, match="abandon or are lost, so the waiting time at q"
    ):
        result = sojourn.passage(
            CALL_CENTRE, waiting="q", quantiles=[0.9, 0.99], method="polynomial"
        )
    assert result.quantiles[0.99] == math.inf
    for level, time in result.arrivals_quantiles.items():
        assert result.cdf(time) == pytest.approx(level * result.arrival_probability, rel=1e-9)
    assert "abandon or are lost" in repr(result) and "99% by" in repr(result)


def test_a_job_that_is_turned_away_is_counted_apart():
    result = solved(lone(arrivals=1, rate=1, capacity=3), [0], waiting="q")
    assert result.details["refused_share"] == pytest.approx(1 / 4, rel=1e-9)
    assert result.cdf(0) == pytest.approx(1 / 3, rel=1e-9)


@pytest.mark.parametrize("seed", [1, 3, 12, 31, 35, 41, 44, 57, 60, 147])
def test_random_networks_agree_with_the_simulator(seed):
    (network, question), times = random_question(seed), [0, 0.1, 0.3, 1, 3]
    exact = solved(network, times, tolerance=1e-5, **question)
    simulated = sojourn.passage(
        network, times=times, method="simulation", samples=20_000, **question
    )
    assert np.abs(exact.cdf(times) - simulated.cdf(times)).max() < simulated.error_bound
    shares = (result.details.get("refused_share", 0) for result in (exact, simulated))
    assert abs(next(shares) - next(shares)) < 0.01


def test_jobs_behind_the_tagged_one_are_kept_if_they_can_overtake():
    stations = {
        "a": {"arrivals": 0.5, "rate": 2, "routing": {"b": 0.5, "c": 0.5}},
        "b": {"rate": 1, "routing": {"c": 1}},
        "c": {"rate": 2},
    }
    for network in (sojourn.network(stations), line(3, 4, 5, arrivals=0.4)):
        question = {"end_to_end": True, "tolerance": 1e-6, "lump": "never"}
        small = solved(network, [1, 3], **question)
        whole = solved(network, [1, 3], avoid="false", **question)  # which keeps every queue
        assert small.details["states"] < whole.details["states"]
        np.testing.assert_allclose(small.cdf([1, 3]), whole.cdf([1, 3]), rtol=0, atol=2e-6)


def test_auto_simulates_a_chain_that_is_too_large_and_says_why():
    network = lone(arrivals=1.2, servers=2, service=ERLANG)
    question = {"response": "q", "times": [2], "samples": 5000}
    exact = sojourn.passage(network, **question)
    with pytest.warns(sojourn.SojournWarning, match="simulated.* more than .* states"):
        rough = sojourn.passage(network, max_states=200, **question)
    assert (exact.method, rough.method) == ("uniformization", "simulation")
    assert (
        abs(exact.cdf(2) - rough.cdf(2)) < rough.error_bound and "why_simulated" in rough.to_dict()
    )
    with pytest.raises(sojourn.LimitError, match="more than 200 states"):
        sojourn.passage(network, max_states=200, method="uniformization", **question)


def test_an_unstable_network_is_refused_even_if_only_its_chain_shows_it():
    stations = {"q": {"arrivals": 3, "rate": 2, "capacity": 3, "routing": {"r": 1}}}
    for network in (
        lone(arrivals=1.1, service=ERLANG),
        sojourn.network(stations | {"r": {"service": ERLANG}}),
    ):
        with pytest.raises(sojourn.NotApplicable, match="unstable"):
            solved(network, [1], end_to_end=True)


def test_long_run_lengths_are_those_of_pollaczek_and_khinchine():
    for service, second in ((ERLANG, 4 / 3), ({"type": "gamma", "mean": 1, "cv": 0.8}, 1.64)):
        found = sojourn.steady(lone(arrivals=0.6, service=service), "q").measures["q"]
        assert abs(found["mean"] - (0.6 + 0.36 * second / 0.8)) <= found["error_bound"] < 2e-3
    assert sojourn.steady(FORK, "f").measures["f"]["mean"] == pytest.approx(0.5 * 2.875, rel=1e-8)


def test_initial_jobs_draw_their_first_phases():
    service = {"type": "hyperexponential", "probabilities": [0.3, 0.7], "rates": [1, 4]}
    network = lone(arrivals=2, initial=3, servers="infinite", service=service)
    stays = 0.3 * math.exp(-0.5) + 0.7 * math.exp(-2)
    arrived = 2 * (0.3 * (1 - math.exp(-0.5)) + 0.7 * (1 - math.exp(-2)) / 4)
    found = sojourn.transient(network, "q", [0.5]).measures["q"]["mean"]
    assert found == pytest.approx([3 * stays + arrived], rel=1e-8)


def test_a_busy_period_as_a_passage_between_queue_lengths():
    network = lone(arrivals=0.5, initial=1, service=ERLANG)
    assert solved(network, [1], target="q=0", moments=1).mean() == pytest.approx(2, rel=1e-7)


def test_a_quorum_of_delays_is_an_order_statistic():
    law = {"type": "phase-type", "initial": [0.5, 0.5], "generator": [[-3, 2], [1, -2]]}
    branches = {name: {"service": law, "servers": "infinite"} for name in "abc"}
    network = sojourn.network({"f": {"arrivals": 0.05, "fork": [*"abc"], "quorum": 2}, **branches})
    done = 1 - np.array([0.5, 0.5]) @ linalg.expm(np.array(law["generator"], float)).sum(axis=1)
    result = solved(network, [1], response="f", tolerance=1e-4)
    assert result.cdf(1) == pytest.approx(stats.binom.sf(1, 3, done), rel=1e-8)


def test_a_class_without_jobs_changes_nothing():
    stations = {
        "a": {"rate": 1, "routing": {"b": 1}},
        "b": {"service": ERLANG, "routing": {"a": 1}},
    }
    networks = (sojourn.network(stations, population=jobs) for jobs in (2, {"x": 2, "y": 0}))
    alone, beside = (solved(network, [1], waiting="b").cdf(1) for network in networks)
    assert 0 < alone == pytest.approx(beside, rel=1e-12)
