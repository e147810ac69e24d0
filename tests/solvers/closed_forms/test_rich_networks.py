"""Closed forms for classes, general service, priorities and abandonment."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import sojourn
from sojourn.comparators import bayesian_expansion, path_time, quasi_product_form
from sojourn.core.errors import NotApplicable
from sojourn.core.progress import Progress
from sojourn.distributions.laws.discrete import discrete_transforms
from sojourn.solvers.closed_forms.networks import exact_passage
from sojourn.solvers.inequalities import network_moments
from sojourn.statespace.networks.network import Timing
from sojourn.statespace.networks.traffic import Unstable

TIMES = np.array([0, 0.3, 1.1, 2.7, 8.2])
RANKS = {"high": {"priority": 2}, "low": {"priority": 1}}


def law(kind, mean, **more):
    return {"type": kind, "mean": mean} | more


def erlang(phases, mean):
    return law("erlang", mean, phases=phases)


def exact(stations, *timing, job_class=None, **more):
    return exact_passage(sojourn.network(stations, **more), Timing(*timing, job_class=job_class))


def measured(folder, times, name="times.csv"):
    np.savetxt(folder / name, times)
    return {"type": "samples", "file": str(folder / name)}


LINE = {
    "a": {"arrivals": 1, "rate": 2, "routing": {"b": 1}},
    "b": {"rate": 3, "routing": {"c": 1}},
    "c": {"rate": 1.5},
}
RANKED = {"arrivals": {"high": 0.3, "low": 0.4}, "rate": 1, "discipline": "priority"}
CENTRE = {"arrivals": 25, "servers": 100, "rate": 0.25, "abandonment": 0.5}


@pytest.mark.parametrize(
    ("station", "kind", "values", "error"),
    [
        ({"arrivals": 0.7, "service": erlang(3, 1)}, "response", {2: 0.514845915343}, 1e-10),
        (RANKED, "waiting", {2: 0.573092597352, 10: 0.906975743837}, 1e-10),
        (CENTRE, "waiting", {0: 0.570001232757, 1 / 3: 0.864860248799, 2: 0.953316701563}, 1e-12),
        (
            {"arrivals": 0.7, "service": law("deterministic", 1)},
            "waiting",
            {0.5: 0.425720264578, 5: 0.972724036912},
            1e-12,
        ),
        (
            {"arrivals": 0.6, "service": law("lognormal", 1, cv=1.5)},
            "waiting",
            {2: 0.68744364, 10: 0.93991224, 30: 0.99606163},
            1e-8,
        ),
    ],
)
def test_single_stations_match_their_references(station, kind, values, error):
    more = {"classes": RANKS, "job_class": "low"} if station is RANKED else {}
    time = exact({"s": station}, kind, "s", **more)
    assert time.cdf(list(values)) == pytest.approx(list(values.values()), rel=0, abs=error)
    assert time.method == "exact" and time.error_bound < 1e-9 and not time.warnings


def test_a_line_matches_its_reference():
    time = exact(LINE, "end_to_end")
    assert time.cdf([2, 10]) == pytest.approx([0.283553510386, 0.982122940508], rel=0, abs=1e-12)
    assert time.mean() == pytest.approx(3.5) and not time.error_is_estimate


TWO = {"high": 0.15, "low": 0.1}
MIXED_LAWS = {"high": erlang(2, 0.5), "low": law("exponential", 1.1)}
BRANCHING = {
    "a": {"arrivals": 0.3, "rate": 1, "servers": 2, "routing": {"b": 0.3, "c": 0.5}},
    "b": {"service": erlang(2, 1), "servers": "infinite"},
    "c": {"arrivals": 0.1, "service": erlang(2, 0.4)},
}
CLOSED = {
    "a": {"rate": 1.5, "servers": 2, "routing": {"high": {"b": 1}, "low": {"b": 0.4, "c": 0.6}}},
    "b": {"service": MIXED_LAWS, "discipline": "ps", "routing": {"a": 1}},
    "c": {"service": erlang(2, 1), "servers": "infinite", "routing": {"a": 1}},
}
RING = {
    name: {"rate": rate, "routing": {to: 1}}
    for name, to, rate in zip("abc", "bca", (1, 2, 3), strict=True)
}
FEEDBACK = {
    "a": {"arrivals": 0.2, "service": erlang(2, 0.2), "discipline": "ps", "routing": {"b": 1}},
    "b": {"rate": 1, "servers": 2, "routing": {"a": 0.3}},
}


def queue(**keys):
    return {"s": {"arrivals": TWO, "service": MIXED_LAWS} | keys}


def buffered(**keys):
    return {"s": {"arrivals": 3, "rate": 1, "servers": 2, "capacity": 6} | keys}


@pytest.mark.parametrize(
    ("stations", "more", "question"),
    [
        (queue(), {}, {"response": "s"}),
        (queue(discipline="priority"), {"classes": RANKS}, {"response": "s"}),
        (queue(discipline="preemptive"), {"classes": RANKS}, {"response": "s", "job_class": "low"}),
        (queue(discipline="preemptive"), {"classes": RANKS}, {"waiting": "s"}),
        (queue(servers=2, capacity=2), {}, {"end_to_end": True}),
        (buffered(), {}, {"waiting": "s"}),
        (buffered(), {}, {"end_to_end": True}),
        (buffered(abandonment=0.7), {}, {"waiting": "s"}),
        (BRANCHING, {}, {"end_to_end": True}),
        (BRANCHING, {}, {"between": "a,c"}),
        (FEEDBACK, {}, {"waiting": "b"}),
        (CLOSED, {"population": {"high": 2, "low": 2}}, {"waiting": "a"}),
        (CLOSED, {"population": {"high": 2, "low": 2}}, {"response": "a", "job_class": "low"}),
        (RING, {"population": 4}, {"between": "a,b"}),
        (RING, {"population": 4}, {"waiting": "b"}),
    ],
)
def test_the_closed_forms_agree_with_the_chain(stations, more, question):
    network = sojourn.network(stations, **more)
    found, chain = (
        sojourn.passage(network, **question, times=TIMES, method=name, progress=Progress())
        for name in ("exact", "uniformization")
    )
    assert found.cdf(TIMES) == pytest.approx(chain.cdf(TIMES), rel=0, abs=2e-9)
    assert found.pdf(TIMES) == pytest.approx(chain.pdf(TIMES), rel=0, abs=1e-7)
    assert found.arrival_probability == pytest.approx(chain.arrival_probability, rel=1e-8)
    assert found.moment(2) == pytest.approx(chain.moment(2), rel=1e-7)
    share = 0.97 * found.arrival_probability
    assert found.cdf(found.ppf(share)) == pytest.approx(share, rel=1e-9)


def test_refused_arrivals_do_not_count():
    weights = np.cumprod([1, 3, *[1.5] * 5])
    for kind in ("waiting", "response"):
        refused = exact(buffered(), kind, "s").refused_share
        assert refused == pytest.approx(weights[-1] / weights.sum(), rel=1e-12)
    assert exact({"s": CENTRE}, "waiting", "s").refused_share is None


def test_small_tails_keep_their_digits():
    """The wait of an M/PH/1 queue is phase-type (Neuts)."""
    generator = 3 * (np.eye(3, k=1) - np.eye(3))
    start = 0.7 * np.linalg.solve(-generator.T, [1, 0, 0])
    restarted = generator + np.outer([0, 0, 3], start)
    time = exact({"s": {"arrivals": 0.7, "service": erlang(3, 1)}}, "waiting", "s")
    for t in (50, 400):
        assert time.sf(t) == pytest.approx(
            (start @ linalg.expm(restarted * t)).sum(), rel=1e-7, abs=0
        )
    far = (start @ linalg.expm(restarted * time.isf(1e-14))).sum()
    assert far == pytest.approx(1e-14, rel=1e-6, abs=0) and not time.warnings
    # With equal rates, the high class waits an exponential time if the server is busy.
    high = exact({"s": RANKED}, "waiting", "s", classes=RANKS, job_class="high")
    assert high.sf(100) == pytest.approx(0.7 * math.exp(-70), rel=1e-7, abs=0)


def test_a_tail_without_digits_says_so():
    time = exact({"s": {"arrivals": 0.5, "service": law("weibull", 1, cv=0.9)}}, "waiting", "s")
    assert time.sf(200) < 1e-10 and "few digits" in time.warnings[0]


def lattice_wait(values, arrivals, step, count=1 << 19):
    """Pollaczek and Khinchine's geometric sum, with each residual spread over two grid points."""
    above = 1 - np.searchsorted(np.sort(values), step * (np.arange(count) + 0.5)) / len(values)
    residual = arrivals * step * (above + np.append(0, above[:-1])) / 2
    return np.fft.irfft((1 - residual.sum()) / (1 - np.fft.rfft(residual)))


@pytest.mark.parametrize(
    ("count", "digits", "most_copies"),
    [(3, 2, 3), (4000, 1, 4000), (4000, 4, 4000), (4000, 4, 100)],
)
def test_measured_service_times(tmp_path, monkeypatch, count, digits, most_copies):
    monkeypatch.setattr("sojourn.solvers.closed_forms.pieces._MOST_COPIES", most_copies)
    values = np.round(np.random.default_rng(1).gamma(2, 0.5, count) + 0.1, digits)
    stations = {"s": {"arrivals": 0.4, "service": measured(tmp_path, values)}}
    step = 1e-4
    masses = lattice_wait(values, 0.4, step)
    grid, waits = step * np.arange(len(masses)), masses.cumsum() - masses / 2
    waits[0] = 1 - 0.4 * values.mean()
    times = np.array([0.25, 0.77, 1.33, 2.05, 6.01]) + step / 2
    wait, response = (exact(stations, kind, "s") for kind in ("waiting", "response"))
    responses = [np.interp(t - values, grid, waits, left=0).mean() for t in times]
    for found, wanted in ((wait, np.interp(times, grid, waits)), (response, responses)):
        assert np.abs(found.cdf(times) - wanted).max() < found.error_bound + 1e-8 < 1e-5
    least = values.min()
    assert response.cdf(least) == pytest.approx(waits[0] * np.mean(values == least), rel=1e-9)
    assert response.ppf(response.cdf(least) / 2) == least
    assert wait.mean() == pytest.approx(0.2 * np.mean(values**2) / waits[0], rel=1e-12)


def test_the_transform_of_many_values():
    values = np.sort(np.random.default_rng(2).lognormal(0, 1, 3000))
    s = np.add.outer([-0.05, 1e-9, 0.4, 30], 1j * np.array([0, 1e-6, 2, 90, 4e4])).ravel()
    transforms = discrete_transforms(values, np.full(3000, 1 / 3000))
    for points in (s, *s[:, None]):
        value, complement = transforms(points)
        lost = -np.expm1(-np.outer(points, values)).mean(axis=1)
        assert value == pytest.approx(1 - lost, rel=0, abs=1e-12)
        assert complement / points == pytest.approx(lost / points, rel=1e-11)


def test_a_tail_is_probed_at_minus_the_rate_of_the_higher_class():
    """The search for that point's busy root starts at 0. The mean is Cobham's."""
    service = {"type": "samples", "values": [0, 0.5, 0.5, 3]}
    stations = queue(arrivals={"high": 0.2, "low": 0.3}, service=service, discipline="priority")
    time = exact(stations, "response", "s", classes=RANKS, job_class="low")
    assert 0 < time.sf([0.3, 1.1, 8.2, 40])[-1] < 1e-4
    assert time.mean() == pytest.approx(1 + 0.25 * 2.375 / 0.8 / 0.5, rel=1e-12)


def test_an_interrupted_fixed_service_keeps_its_jump():
    services = {"high": law("exponential", 0.5), "low": law("deterministic", 1)}
    stations = queue(discipline="preemptive", service=services)
    time = exact(stations, "response", "s", classes=RANKS, job_class="low")
    assert time.cdf([0.999999, 1]) == pytest.approx([0, 0.825 * math.exp(-0.15)], rel=1e-12)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    mean = 1 + (time.sf(np.add.outer(np.arange(25) + 1.5, nodes / 2)) @ weights).sum() / 2
    assert mean == pytest.approx(1 / 0.925 + 0.0875 / 0.925 / 0.825, rel=1e-6)
    assert time.mean() == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    ("service", "frozen"),
    [
        (law("lognormal", math.exp(0.5), cv=math.sqrt(math.e - 1)), stats.lognorm(1)),
        (law("gamma", 1, cv=2), stats.gamma(0.25, scale=4)),
        (law("weibull", 2, cv=math.sqrt(5)), stats.weibull_min(0.5)),
        ({"type": "uniform", "low": 0.5, "high": 2}, stats.uniform(0.5, 1.5)),
    ],
)
def test_a_general_delay_alone_and_before_a_queue(service, frozen):
    delay = {"arrivals": 1, "service": service, "servers": "infinite", "routing": {"b": 1}}
    stations = {"a": delay, "b": {"rate": 3}}
    alone, both = exact(stations, "response", "a"), exact(stations, "end_to_end")
    assert alone.sf(TIMES) == pytest.approx(frozen.sf(TIMES), rel=1e-11, abs=0)
    assert alone.pdf(TIMES[1:]) == pytest.approx(frozen.pdf(TIMES[1:]), rel=1e-11, abs=0)
    wanted = integrate.quad(
        lambda x: frozen.cdf(x) * 2 * math.exp(2 * (x - 1.7)), 0, 1.7, points=[0.5]
    )
    assert both.cdf(1.7) == pytest.approx(wanted[0], rel=0, abs=1e-9)


def test_a_branch_of_a_fork_has_poisson_input():
    stations = {"f": {"arrivals": 0.7, "fork": ["a", "b"]}, "a": {"service": erlang(3, 1)}}
    time = exact(stations | {"b": {"rate": 2}}, "response", "a")
    assert time.cdf(10) == pytest.approx(0.989357826764, rel=0, abs=1e-10)


def changed(stations, **changes):
    merged = {name: stations.get(name, {}) | changes.get(name, {}) for name in stations | changes}
    return {name: {k: v for k, v in keys.items() if v} for name, keys in merged.items()}


GENERAL = {"rate": None, "service": erlang(2, 0.3)}


@pytest.mark.parametrize(
    ("changes", "timing", "cause"),
    [
        ({"a": GENERAL}, ("waiting", "b"), "phase-type service at 'a' under FCFS shapes"),
        ({"b": GENERAL | {"servers": 2}}, ("waiting", "b"), "several servers"),
        ({"b": GENERAL, "c": {"routing": {"a": 0.1}}}, ("waiting", "b"), "shapes the arrivals"),
        ({"a": {"abandonment": 1}}, ("waiting", "c"), "abandonment at 'a'"),
        ({"a": {"capacity": 3}}, ("end_to_end",), "lost at 'a'"),
        ({"a": {"routing": {"b": 0.5, "c": 0.5}}}, ("end_to_end",), "overtake"),
        ({"b": {"servers": "infinite"}}, ("end_to_end",), "overtake"),
        ({"c": {"discipline": "ps"}}, ("between", "b", "c"), "processor sharing"),
        ({"c": {"routing": {"a": 0.1}}}, ("end_to_end",), "twice"),
        ({"a": {"rate": None, "fork": ["d", "d"]}, "d": {"rate": 9}}, ("waiting", "d"), "fork"),
        ({"a": {"rate": None, "fork": ["d"]}, "d": {"rate": 9}}, ("waiting", "b"), "fork"),
    ],
)
def test_what_is_no_theorem_is_refused(changes, timing, cause):
    with pytest.raises(NotApplicable, match=cause):
        exact(changed(LINE, **changes), *timing)


def test_an_unstable_network_is_told_apart():
    network = sojourn.network({"s": {"arrivals": 2, "service": erlang(2, 1)}})
    with pytest.raises(Unstable):
        exact_passage(network, Timing("waiting", "s"))
    with pytest.raises(Unstable):
        sojourn.means(network)


def test_the_other_comparators_refuse_by_name():
    rich, ring = sojourn.network(changed(LINE, a=GENERAL)), sojourn.network(RING, population=2)
    for ask in (
        lambda: path_time(rich, ["a", "b"]),
        lambda: quasi_product_form(rich, [1]),
        lambda: bayesian_expansion(rich, response="a"),
        lambda: network_moments(rich, Timing("response", "b"), 1),
    ):
        with pytest.raises(NotApplicable, match="phase-type service at 'a'"):
            ask()
    with pytest.raises(NotApplicable, match="`waiting`"):
        sojourn.passage(ring, waiting="a", method="be")
