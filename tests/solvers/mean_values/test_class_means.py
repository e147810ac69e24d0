"""Mean values of networks with classes, against their chains."""

import pytest

import sojourn
from sojourn.core.errors import NotApplicable

ERLANG = {"type": "erlang", "phases": 2, "mean": 0.4}
LAWS = {"x": ERLANG, "y": {"type": "exponential", "mean": 0.7}}
RANKS = {"x": {"priority": 2}, "y": {"priority": 1}}
CLOSED = {
    "a": {"rate": 1.5, "servers": 2, "routing": {"x": {"b": 1}, "y": {"b": 0.4, "c": 0.6}}},
    "b": {"service": LAWS, "discipline": "ps", "routing": {"a": 1}},
    "c": {"service": ERLANG, "servers": "infinite", "routing": {"a": 1}},
}
OPEN = {
    "a": {"arrivals": {"x": 0.1, "y": 0.2}, "service": LAWS, "discipline": "ps"}
    | {"routing": {"x": {"a": 0.2, "b": 0.5}, "y": {"b": 1}}},
    "b": {"rate": 2, "servers": 2},
}


def mixed(**shared):
    station = {"arrivals": {"y": 0.4}, "routing": {"x": {"b": 1}}} | shared
    return {"a": station, "b": {"rate": 2, "routing": {"a": 1}}}


def single(discipline):
    return {"a": {"arrivals": {"x": 0.2, "y": 0.1}, "service": LAWS, "discipline": discipline}}


@pytest.mark.parametrize(
    ("stations", "more"),
    [
        (CLOSED, {"population": {"x": 2, "y": 2}}),
        (OPEN, {}),
        (mixed(service=LAWS, discipline="ps"), {"population": {"x": 2}}),
        (mixed(rate={"x": 1, "y": 0.5}, discipline="ps", servers=3), {"population": {"x": 4}}),
        (mixed(rate={"x": 1, "y": 0.5}, discipline="ps", servers=3), {"population": {"x": 1}}),
        (single("fcfs"), {}),
        (single("priority"), {"classes": RANKS}),
        (single("preemptive"), {"classes": RANKS}),
    ],
)
def test_queue_lengths_agree_with_the_chain(stations, more):
    network = sojourn.network(stations, **more)
    found, chain = sojourn.means(network), sojourn.steady(network, list(stations))
    for name, by_class in found.queue_length.items():
        assert sum(by_class.values()) == pytest.approx(chain.measures[name]["mean"], rel=1e-7)


def test_figures_by_class():
    found = sojourn.means(sojourn.network(OPEN))
    assert found.throughput == pytest.approx({"x": 0.1, "y": 0.2})
    assert found.utilization["a"] == pytest.approx({"x": 0.05, "y": 0.14})
    assert found.residence_time["a"] == pytest.approx({"x": 0.5 / 0.81, "y": 0.7 / 0.81})
    assert found.probability({"a": {"x": 1, "y": 2}}) == pytest.approx(0.81 * 3 * 0.05 * 0.14**2)
    ranked = sojourn.means(sojourn.network(single("preemptive"), classes=RANKS))
    assert ranked.residence_time["a"]["x"] == pytest.approx(0.4 + 0.2 * 0.24 / 2 / 0.92)
    network = sojourn.network(CLOSED, population={"x": 1, "y": 0})
    assert sojourn.means(network).throughput == pytest.approx({"x": 1 / (1 / 1.5 + 0.4), "y": 0})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"discipline": "fcfs"}, "phase-type service at 'a' under FCFS"),
        ({"discipline": "fcfs", "routing": {"b": 1}}, "shapes the arrivals at 'b'"),
        ({"discipline": "fcfs", "abandonment": 1}, "abandonment at 'a'"),
        ({"capacity": 4}, "'a' can be full"),
    ],
)
def test_other_networks_are_refused_by_name(changes, cause):
    with pytest.raises(NotApplicable, match=cause):
        sojourn.means(sojourn.network(OPEN | {"a": OPEN["a"] | changes}))
