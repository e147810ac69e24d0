import functools
import itertools
import json

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.solvers.quasi_product_form.transient import qpf_transient
from sojourn.statespace.expressions import apply, constant, variable
from sojourn.statespace.languages.network.reader import network_from_dict, read_network
from sojourn.statespace.model import Source
from support import EXAMPLES


def example(name, constants=None):
    return read_network(Source("network", name, (EXAMPLES / name).read_text(), constants or {}))


def forward_operator(network):
    """Return the transposed generator of the whole chain, and its start as an array."""
    shape = [station.capacity + 1 for station in network.stations]
    routing, entries = network.routing_matrix(), []
    number = {state: n for n, state in enumerate(itertools.product(*map(range, shape)))}
    for state in number:
        moves = [(None, j, station.arrivals) for j, station in enumerate(network.stations)]
        for i, station in enumerate(network.stations):
            shares = [*enumerate(routing[i]), (None, station.exit_probability)]
            moves += [(i, j, station.service_rate(state[i]) * share) for j, share in shares]
        for i, j, rate in moves:
            if rate:
                after = [min(n - (k == i) + (k == j), shape[k] - 1) for k, n in enumerate(state)]
                entries += [(rate, number[*after], number[state])]
                entries += [(-rate, number[state], number[state])]
    rates, rows, columns = zip(*entries, strict=True)
    start = np.zeros(shape)
    start[tuple(station.initial for station in network.stations)] = 1
    return sparse.csr_array((rates, (rows, columns))), start


def exact(network, stop, count):
    operator, start = forward_operator(network)
    return expm_multiply(operator, start.ravel(), 0, stop, count).reshape(count, *start.shape)


def moments(joint, values):
    axes = tuple(range(1, joint.ndim))
    mean = (joint * values).sum(axes)
    return mean, (joint * values**2).sum(axes) - mean**2


def small():
    stations = {
        "a": {"arrivals": 1, "rate": 2, "initial": 2, "routing": {"b": 0.5, "c": 0.3, "a": 0.1}},
        "b": {"rate": 0.5, "servers": 2, "routing": {"d": 0.7, "c": 0.3}},
        "c": {"rates": [1, 0.6], "arrivals": 0.2, "initial": 1, "routing": {"d": 0.5}},
        "d": {"rate": 0.9, "routing": {"a": 0.4, "b": 0.1}},
    }
    for station, capacity in zip(stations.values(), (3, 2, 2, 4), strict=True):
        station["capacity"] = capacity
    return network_from_dict({"stations": stations})


@pytest.mark.parametrize(
    "options",
    [{"dag": "a+b+c+d"}, {"dimension": 4}, {"dag": "a>b,a>c,b>c,a>d,b>d,c>d"}, {"dag": "d+b>a+c"}],
)
def test_a_complete_dag_is_the_chain(options):
    found = qpf_transient(small(), np.linspace(0, 6, 4), **options)
    assert found.joint("a", "b", "c", "d") == pytest.approx(exact(small(), 6, 4), abs=1e-8)
    assert found.joint("d", "a") == pytest.approx(found.joint("a", "d").swapaxes(1, 2))


@pytest.mark.parametrize(
    ("dag", "families"),
    [
        ("product", {"a": "", "b": "", "c": "", "d": ""}),
        ([["a", "d"], ["b", "c"]], {"ad": "", "bc": ""}),
        ("c>a>b>d", {"c": "", "a": "c", "b": "a", "d": "b"}),
        ({"b": ["a"], "c": "a"}, {"a": "", "b": "a", "c": "a", "d": ""}),
        ("d>a+b,d>c", {"d": "", "ab": "d", "c": "d"}),
        ("a>b,a>c,b>c,b>d,c>d", {"a": "", "b": "a", "c": "ab", "d": "bc"}),
    ],
)
def test_equation_5_summed_over_all_states(dag, families):
    operator, start = forward_operator(small())

    def onto(array, names):
        return array.sum(tuple(i for i in range(4) if "abcd"[i] not in names), keepdims=True)

    def product(table):
        factors = [
            onto(table, node + given).clip(0)
            / (onto(onto(table, node + given).clip(0), given) + 1e-300)
            for node, given in families.items()
        ]
        return functools.reduce(np.multiply, factors)

    def derivative(_, table):  # the table is only a store for its marginals
        return operator @ product(table.reshape(start.shape)).ravel()

    table = solve_ivp(derivative, (0, 3), start.ravel(), rtol=1e-9, atol=1e-12).y[:, -1]
    table, found = table.reshape(start.shape), qpf_transient(small(), [3], dag=dag)
    for node, given in families.items():
        wanted = onto(table, node + given).squeeze()
        assert found.joint(*sorted(node + given))[0] == pytest.approx(wanted, abs=1e-7)
    a, b, c, d = np.indices(start.shape)
    terms = apply("sub", apply("add", variable("a"), apply("mul", 2, variable("d"))), variable("c"))
    measure = apply("add", apply("div", terms, 4), apply("gt", variable("b"), 0))
    wanted = moments(product(table)[None], (a + 2 * d - c) / 4 + (b > 0))
    assert np.array(found.moments(measure)) == pytest.approx(np.array(wanted), abs=1e-6)


def infinite_servers(initial):
    stations = {
        "a": {"arrivals": 5, "rate": 1, "initial": initial, "routing": {"b": 0.5, "c": 0.4}},
        "b": {"rate": 2, "routing": {"d": 1}},
        "c": {"arrivals": 1, "rate": 0.7, "routing": {"d": 0.6}},
        "d": {"rate": 1.5, "routing": {"a": 0.3}},
    }
    network = network_from_dict(
        {"stations": {k: s | {"servers": "infinite"} for k, s in stations.items()}}
    )
    drift = np.zeros((5, 5))
    drift[:4, :4] = (network.routing_matrix().T - np.eye(4)) * [1, 2, 0.7, 1.5]
    drift[:4, 4] = [5, 0, 1, 0]
    return network, lambda time: (expm(drift * time) @ [initial, 0, 0, 0, 1])[:4]


@pytest.mark.parametrize("dag", ["auto", "product", "a+d,b+c"])
def test_infinite_servers_are_exact(dag):
    network, means = infinite_servers(0)
    found = qpf_transient(network, [4, 0.5, 0, 4], dag=dag)
    for k, time in enumerate(found.times):
        for name, mean in zip("abcd", means(time), strict=True):
            marginal = found.marginals[name][k]
            assert marginal == pytest.approx(
                stats.poisson.pmf(range(len(marginal)), mean), abs=1e-8
            )
            assert found.variances[name][k] == pytest.approx(mean, abs=1e-7)
    assert 0 < found.truncated_mass < 1e-9
    json.dumps(found.details)


@pytest.mark.parametrize("dag", ["auto", "a>b>d,a>c>d"])
def test_infinite_servers_have_exact_means_from_any_start(dag):
    network, means = infinite_servers(6)
    found = qpf_transient(network, [1], dag=dag)
    assert [found.means[name][0] for name in "abcd"] == pytest.approx(means(1), abs=1e-7)


def test_a_dag_that_is_not_decomposable_improves_on_the_product_form():
    wanted = exact(small(), 6, 4).sum((1, 2, 3))
    errors = [
        np.abs(qpf_transient(small(), [0, 2, 4, 6], dag=dag).marginals["d"] - wanted).max()
        for dag in ("a>b>d,a>c>d", "product")
    ]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("initial", [0, 5])
def test_central_server_beats_each_partial_product_form(initial):
    network = example("central_server.toml", {"server.initial": initial})
    wanted = moments(exact(network, 30, 31).sum((2, 3)), np.arange(16))

    def errors(dag):
        found = qpf_transient(network, np.arange(31), dag=dag)
        return np.abs(np.array([found.means["server"], found.variances["server"]]) - wanted).max(1)

    best = errors("auto")
    for groups in ("server+fast", "server+slow", "fast+slow", "product"):
        assert (best < errors(groups)).all()


@pytest.mark.parametrize(
    ("name", "edges"),
    [
        ("central_server.toml", "server>fast,server>slow"),
        ("multipath.toml", "q1>q2,q1>q3,q2>q4,q2>q5,q4>q6"),
        ("production.toml", "q1>q2,q2>q3,q2>q4,q4>q5,q4>q6"),
    ],
)
def test_auto_finds_the_dags_of_the_paper(name, edges):
    assert sorted(qpf_transient(example(name), [0]).dag.split(",")) == edges.split(",")
    assert qpf_transient(example(name), [0], dimension=3).details["dimension"] == 3


def simulated_means(network, times, runs):
    """Simulate single servers, all runs in step, by uniformization."""
    draw, size = np.random.default_rng(1), len(network.stations)
    rates = np.zeros((size + 1, size + 1))  # the last row and column are the outside
    for i, station in enumerate(network.stations):
        rates[i] = station.rates[0] * np.append(
            network.routing_matrix()[i], station.exit_probability
        )
        rates[size, i] = station.arrivals
    jobs = np.tile([*(station.initial for station in network.stations), 0], (runs, 1))
    counts, every, path = np.cumsum(rates) / rates.sum(), np.arange(runs), []
    for _ in range(int(stats.poisson.isf(1e-9, rates.sum() * times[-1]))):
        path.append(jobs[:, :size].mean(axis=0))
        source, target = np.divmod(np.searchsorted(counts, draw.random(runs)), size + 1)
        moves = (source == size) | (jobs[every, source] > 0)
        jobs[every, source] -= moves
        jobs[every, target] += moves & (jobs[every, target] < 50)
    return stats.poisson.pmf(np.arange(len(path)), rates.sum() * times[:, None]) @ path


@pytest.mark.parametrize(
    ("name", "constants"),
    [
        ("multipath.toml", {}),
        ("multipath.toml", {f"q{i}.initial": 10 for i in range(2, 6)}),
        ("production.toml", {}),
    ],
)
def test_large_networks_follow_simulation(name, constants):
    network, times = example(name, constants), np.array([5.0, 10, 20, 40])
    found = np.array(list(qpf_transient(network, times).means.values())).T
    assert found == pytest.approx(simulated_means(network, times, 30_000), rel=0.05)


def test_an_overloaded_queue_grows_without_a_cut():
    network = network_from_dict({"stations": {"a": {"arrivals": 3, "rate": 1, "initial": 40}}})
    found = qpf_transient(network, [100])
    assert (found.means["a"][0], found.variances["a"][0]) == pytest.approx((240, 400), rel=1e-6)
    assert found.truncated_mass < 1e-8


def test_a_distant_time_gives_the_jackson_equilibrium():
    stations = {"a": {"arrivals": 1, "rate": 4, "routing": {"b": 1}}, "b": {"rate": 5}}
    found = qpf_transient(network_from_dict({"stations": stations}), [1e12], dag="product")
    assert (found.means["a"][0], found.means["b"][0]) == pytest.approx((1 / 3, 1 / 4), rel=1e-8)


def test_measures():
    found = qpf_transient(small(), [0, 2], dag="a>b,a>c")
    a, b = np.indices((4, 3))
    product = apply("mul", variable("a"), variable("b"))
    assert np.allclose(found.moments(product), moments(found.joint("a", "b"), a * b))
    assert np.allclose(found.moments(constant(3)), [[3, 3], [0, 0]])
    with pytest.raises(NotApplicable, match=r"node b\+c"):
        found.moments(apply("mul", variable("c"), variable("b")))
    with pytest.raises(InputError, match="no value at a=0: division by zero"):
        found.moments(apply("div", 1, variable("a")))
    with pytest.raises(InputError, match="no station 'e'"):
        found.moments(variable("e"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dag": "a>b>c>a"}, InputError, "cycle"),
        ({"dag": "a+b,a>c"}, InputError, "'a' in two nodes"),
        ({"dag": "a>,c"}, InputError, "name is missing"),
        ({"dag": "a>x"}, InputError, "no station 'x'"),
        ({"dag": 3}, InputError, "must be text"),
        ({"dag": "a>c,b>c", "dimension": 2}, InputError, "past the dimension"),
        ({"dimension": 0}, InputError, "at least 1"),
        ({"times": [-1]}, InputError, "none below 0"),
        ({"tolerance": 0}, InputError, "tolerance"),
        ({"times": [1e3], "max_steps": 20}, LimitError, "uniformization"),
        ({"times": [1e3], "max_steps": 90}, LimitError, "90 steps reached only"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        qpf_transient(small(), **{"times": [1]} | options)


def test_closed_and_oversized_networks_are_refused():
    with pytest.raises(NotApplicable, match="uniformization"):
        qpf_transient(example("tree.toml"), [1])
    stations = {
        "a": {"rate": 1, "initial": 10**7, "routing": {"b": 1}},
        "b": {"rate": 1, "initial": 10**7},
    }
    with pytest.raises(LimitError, match="memory"):
        qpf_transient(network_from_dict({"stations": stations}), [1])
