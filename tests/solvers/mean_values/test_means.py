import itertools
import json
import math
import pickle
import random
from fractions import Fraction

import numpy as np
import pytest

from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.solvers.mean_values.solve import solve_means
from sojourn.statespace.languages.network.reader import network_from_dict, read_network
from sojourn.statespace.model import Source
from support import EXAMPLES

FIGURES = ("queue_length", "utilization", "residence_time")


def example(name, **constants):
    return read_network(Source("network", name, (EXAMPLES / name).read_text(), constants))


def by_demand(population, think_time, demands, copies=None, servers=None):
    def table(values):
        return {f"c{r}": value for r, value in enumerate(values)}

    stations = {
        f"q{k}": {
            "demand": table(row),
            "copies": copies[k] if copies else 1,
            "servers": servers[k] if servers else 1,
        }
        for k, row in enumerate(demands)
    }
    return network_from_dict(
        {"population": table(population), "think_time": table(think_time), "stations": stations}
    )


def random_network(seed, values, classes=(1, 4)):
    draw = random.Random(seed)
    queues, classes = draw.randint(1, 4), draw.randint(*classes)
    demands = [[draw.choice(values) for _ in range(classes)] for _ in range(queues)]
    used = [any(column) for column in zip(*demands, strict=True)]
    return by_demand(
        [draw.randint(1, 3) for _ in range(classes)],
        [draw.choice([0, 0.5, 7] if busy else [2]) for busy in used],
        demands,
        [draw.choice([1, 1, 3]) for _ in range(queues)],
    )


def rational_mva(network):
    """Return throughputs, queue lengths and G, with each copy as a queue of its own."""
    classes = list(network.population)
    queues = [station for station in network.stations for _ in range(station.copies)]
    lengths, constants = {}, {}
    for jobs in itertools.product(*(range(n + 1) for n in network.population.values())):
        rates, by_class, constants[jobs] = {}, {}, Fraction(1)
        for r, name in enumerate(classes):
            if jobs[r]:
                fewer = (*jobs[:r], jobs[r] - 1, *jobs[r + 1 :])
                times = [
                    Fraction(str(queue.demand[name])) * (1 + lengths[fewer][k])
                    for k, queue in enumerate(queues)
                ]
                rates[name] = jobs[r] / (Fraction(str(network.think_time[name])) + sum(times))
                by_class[name] = [rates[name] * time for time in times]
                constants[jobs] = constants[fewer] / rates[name]
        lengths[jobs] = [sum(row[k] for row in by_class.values()) for k in range(len(queues))]
    totals = {
        s.name: {name: s.copies * by_class[name][queues.index(s)] for name in classes}
        for s in network.stations
    }
    return rates, totals, constants[jobs]


def assert_exact(means, reference):
    exact = means.exact
    assert means.details["exact_arithmetic"]
    assert (exact.throughput, exact.queue_length, exact.normalizing_constant) == reference


def assert_close(found, wanted, rel=1e-11):
    assert found.throughput == pytest.approx(dict(wanted.throughput), rel=rel)
    for figure in FIGURES:
        for station, row in getattr(wanted, figure).items():
            assert getattr(found, figure)[station] == pytest.approx(row, rel=rel, abs=1e-300)


@pytest.mark.parametrize("seed", range(25))
def test_each_form_equals_rational_mva(seed):
    network = random_network(seed, [n / 10**4 for n in range(1, 20000, 7)], classes=(1, 5))
    reference = rational_mva(network)
    for branching in (0, 1, 2, "all"):
        means = solve_means(network, "mom", branching=branching)
        assert not means.warnings
        assert "branching" in means.details
        assert_exact(means, reference)


def test_degenerate_models_are_exact_and_say_so():
    routes = set()
    for seed in range(80):
        network = random_network(seed, [0, 0.1, 0.1, 0.2])
        means = solve_means(network, "mom", branching=(0, 1, "all")[seed % 3])
        assert_exact(means, rational_mva(network))
        assert bool(means.warnings) == means.details.get("singular", False)
        if means.warnings:
            assert "singular" in means.warnings[0]
            routes.add(means.details.get("form", means.method))
    assert routes == {"minors", "convolution"}


@pytest.mark.parametrize("seed", range(40))
def test_minor_recursion_on_its_own(seed):
    from sojourn.core.progress import Progress
    from sojourn.solvers.mean_values.integers import Scaling
    from sojourn.solvers.mean_values.minors import minor_recursion
    from sojourn.solvers.mean_values.model import closed_model

    network = random_network(seed, [0, 1, 1, 2], classes=(2, 4))
    scaling = Scaling(closed_model(network))
    found = scaling.solution(minor_recursion(scaling.integers, Progress()))
    rates, lengths, constant = rational_mva(network)
    assert (found.throughput, found.constant) == (list(rates.values()), constant)
    for name, row in found.queue_length.items():
        assert row == list(lengths[name].values())


def test_levels_follow_the_theorems():
    network = by_demand([1] * 5, [1] * 5, [[2, 3, 5, 7, 11], [13, 17, 19, 23, 29], [9, 4, 1, 6, 8]])
    levels = [solve_means(network, branching=b).details["level"] for b in (0, 1, "all")]
    assert levels == [5, 4, 2]


@pytest.mark.parametrize("method", ["mva", "convolution"])
@pytest.mark.parametrize("seed", range(10))
def test_baselines(method, seed):
    network = random_network(seed, [0, 0.012, 0.3, 1.7])
    means = solve_means(network, method)
    assert means.method == method
    assert_close(means, solve_means(network, "mom"))
    assert means.exact.normalizing_constant == rational_mva(network)[2]


def test_multiclass_example():
    means = solve_means(example("multiclass.toml"))
    assert means.method == "mom"
    assert (
        means.exact.throughput
        == solve_means(example("multiclass.toml"), branching=1).exact.throughput
    )
    json.dumps(means.to_dict(), allow_nan=False)
    smaller = example("multiclass.toml", **{"population.order": 9, "population.report": 5})
    assert_close(solve_means(smaller, "mom"), solve_means(smaller, "mva"))


def test_large_singular_model_lies_next_to_a_perturbed_one():
    def network(nudge):
        demands = [
            [0.012, nudge, 0.009, 0.002],
            [0.012 + nudge, 0.011, 0.02, 0],
            [0.003, 0.008, 0.01, 0.047],
        ]
        return by_demand([200, 150, 100, 80], [3, 0, 6, 15], demands)

    singular, nearby = solve_means(network(0), "mom"), solve_means(network(1e-12), "mom")
    assert singular.details["form"] == "minors"
    assert not nearby.warnings
    assert singular.throughput == pytest.approx(nearby.throughput, rel=1e-8)
    assert singular.queue_length["q1"] == pytest.approx(nearby.queue_length["q1"], rel=1e-7)


def test_auto_takes_mva_for_many_queues_and_few_jobs():
    demands = np.random.default_rng(1).integers(1, 999, (30, 4)).tolist()
    assert solve_means(by_demand([3] * 4, [0] * 4, demands)).method == "mva"


def test_copies_are_summed_but_utilization_is_of_one():
    copied = solve_means(by_demand([4], [1], [[0.3], [0.2]], copies=[2, 1]))
    apart = solve_means(by_demand([4], [1], [[0.3], [0.2], [0.3]]), "mva")
    assert copied.queue_length["q0"]["c0"] == pytest.approx(2 * apart.queue_length["q0"]["c0"])
    assert copied.utilization["q0"] == pytest.approx(apart.utilization["q0"])
    pairs = [apart.exact.probability({"q0": n, "q2": 3 - n}) for n in range(4)]
    assert copied.exact.probability({"q0": 3}) == sum(pairs)


@pytest.mark.parametrize("method", ["mom", "mva", "convolution"])
def test_empty_classes_idle_stations_and_pure_delays(method):
    network = by_demand([3, 0], [1, 1], [[0, 5], [0.5, 1]], servers=[1, "infinite"])
    means = solve_means(network, method)
    assert means.throughput == pytest.approx({"c0": 2, "c1": 0})
    assert means.queue_length == {"q0": {"c0": 0, "c1": 0}, "q1": pytest.approx({"c0": 1, "c1": 0})}
    assert means.exact.probability({"q1": {"c0": 3}}) == Fraction(1, 27)
    assert means.probability({"q1": {"c1": 1}}) == 0


def stationary(network):
    """Solve the Markov chain of a closed single-class network."""
    size, routing = len(network.stations), network.routing_matrix()
    every = itertools.product(range(network.jobs + 1), repeat=size)
    states = [state for state in every if sum(state) == network.jobs]
    generator = np.zeros((len(states), len(states)))
    for row, state in enumerate(states):
        for i, j in itertools.permutations(range(size), 2):
            if state[i]:
                after = tuple(n - (k == i) + (k == j) for k, n in enumerate(state))
                rate = network.stations[i].service_rate(state[i]) * routing[i, j]
                generator[row, states.index(after)] = rate
    generator -= np.diag(generator.sum(axis=1))
    generator[:, 0] = 1
    return np.array(states), np.linalg.solve(generator.T, np.eye(len(states))[0])


@pytest.mark.parametrize("method", ["mva", "convolution"])
def test_load_dependent_stations_against_the_chain(method):
    stations = {
        "a": {"rate": 2, "routing": {"a": 0.1, "b": 0.3, "c": 0.6}},
        "b": {"rate": 0.4, "servers": 3, "routing": {"d": 1}},
        "c": {"rates": [1, 0.7, 1.2, 0.5], "servers": 2, "routing": {"a": 0.5, "d": 0.5}},
        "d": {"rates": [0.9, 0.5], "servers": "infinite", "routing": {"a": 1}},
    }
    network = network_from_dict({"population": 7, "stations": stations})
    states, p = stationary(network)
    means = solve_means(network, method)
    first = [network.stations[0].service_rate(n) for n in states[:, 0]]
    assert means.throughput["jobs"] == pytest.approx(p @ first, rel=1e-11)
    for k, station in enumerate(network.stations):
        busy = p @ np.minimum(states[:, k], station.servers) / (1, 3, 2, 1)[k]
        assert means.queue_length[station.name]["jobs"] == pytest.approx(
            p @ states[:, k], rel=1e-11
        )
        assert means.utilization[station.name]["jobs"] == pytest.approx(busy, rel=1e-11)
        two = p[states[:, k] == 2].sum()
        assert means.probability({station.name: 2}) == pytest.approx(two, rel=1e-10)
    assert_close(means, means.exact)
    state = dict(zip(stations, states[40].tolist(), strict=True))
    assert means.probability(state) == pytest.approx(p[40], rel=1e-10)


def test_many_servers_under_load_keep_their_digits():
    network = by_demand([2500], [40], [[9], [0.011], [0.7]], [1, 1, 2], [900, 1, 64])
    assert_close(solve_means(network, "mva"), solve_means(network, "convolution"), rel=1e-9)
    smaller = example("multitier.toml", population=400)
    means = solve_means(smaller, "mva")
    assert_close(means, means.exact)


def test_several_classes_on_several_servers_against_the_product_form():
    demands, servers = [[0.5, 0.2], [0.3, 0.9]], [2, 3]
    network = by_demand([3, 4], [1, 2], demands, servers=servers)
    weights = {}
    for jobs in itertools.product(range(4), range(5), repeat=2):
        left = (3 - jobs[0] - jobs[2], 4 - jobs[1] - jobs[3])
        if min(left) >= 0:
            weight = 2 ** left[1] / math.prod(map(math.factorial, (*left, *jobs)))
            for (a, b), row, c in zip((jobs[:2], jobs[2:]), demands, servers, strict=True):
                weight *= row[0] ** a * row[1] ** b
                weight *= math.prod(n / min(n, c) for n in range(1, a + b + 1))
            weights[jobs] = weight
    total, means = sum(weights.values()), solve_means(network)
    found = [means.queue_length[q][c] for q in ("q0", "q1") for c in ("c0", "c1")]
    assert found == pytest.approx(np.array(list(weights.values())) @ list(weights) / total)
    assert means.exact.log_normalizing_constant == pytest.approx(math.log(total))
    state = {"q0": {"c0": 1, "c1": 2}, "q1": {"c1": 1}}
    assert means.probability(state) == pytest.approx(weights[1, 2, 0, 1] / total)


def test_copies_of_a_multiserver_share_their_jobs():
    copied = solve_means(by_demand([6], [1], [[0.8]], [2], [2]))
    apart = solve_means(by_demand([6], [1], [[0.8], [0.8]], None, [2, 2]))
    pairs = [apart.exact.probability({"q0": n, "q1": 5 - n}) for n in range(6)]
    assert copied.exact.probability({"q0": 5}) == sum(pairs)
    assert copied.exact.queue_length["q0"]["c0"] == 2 * apart.exact.queue_length["q0"]["c0"]


@pytest.mark.parametrize("method", ["mom", "mva", "convolution"])
def test_tree_has_the_known_mean_cycle_time(method):
    assert 27 / solve_means(example("tree.toml"), method).throughput["jobs"] == pytest.approx(
        9.06540978542505, rel=1e-13
    )


def test_open_network():
    stations = {
        "a": {"arrivals": 1, "rate": 4, "routing": {"b": 0.5, "c": 0.5}},
        "b": {"rate": 1, "servers": 2, "routing": {"a": 1}},
        "c": {"rate": 0.001, "servers": "infinite"},
        "unused": {"rate": 1},
    }
    means = solve_means(network_from_dict({"stations": stations}))
    assert (means.method, means.throughput) == ("jackson", {"jobs": 1})
    lengths, busy = (
        [row["jobs"] for row in t.values()] for t in (means.queue_length, means.utilization)
    )
    assert lengths == pytest.approx([1, 4 / 3, 1000, 0], rel=1e-12)
    assert busy == pytest.approx([0.5, 0.5, 1000, 0], rel=1e-12)
    assert means.probability({"a": 5, "b": 0}) == pytest.approx(1 / 64 / 3)
    stations["a"]["rate"] = 2
    with pytest.raises(InputError, match="'a' is unstable"):
        solve_means(network_from_dict({"stations": stations}))


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("multitier.toml", {"method": "mom"}, NotApplicable, "'front'.*convolution"),
        ("central_server.toml", {}, NotApplicable, "sojourn steady"),
        ("central_server.toml", {"method": "mom"}, NotApplicable, "closed networks"),
        ("multiclass.toml", {"method": "convolution"}, LimitError, "`method='mom'`"),
        ("multiclass.toml", {"method": "decomposition"}, NotApplicable, "single class"),
        ("tree.toml", {"method": "decomposition"}, NotApplicable, "needs a delay"),
        ("tree.toml", {"method": "convolve"}, InputError, "did you mean 'convolution'"),
        ("tree.toml", {"branching": -1}, InputError, "branching must be"),
        ("tree.toml", {"method": "mva", "admission_limit": 3}, InputError, "for `method='dec"),
        ("multitier.toml", {"admission_limit": 0}, InputError, "at least 1"),
        ("multitier.toml", {"delay": "thinq"}, InputError, "did you mean 'think'"),
    ],
)
def test_refusals(name, options, error, message):
    with pytest.raises(error, match=message):
        solve_means(example(name), **options)


def test_results_can_be_sent_between_processes():
    means = solve_means(example("multitier.toml"))
    before = means.probability({"front": 1})
    assert pickle.loads(pickle.dumps(means)).probability({"front": 1}) == before


def test_hopeless_sizes_are_refused_at_once():
    demands = np.random.default_rng(1).integers(1, 999, (40, 30)).tolist()
    with pytest.raises(LimitError):
        solve_means(by_demand([10**12] * 30, [1] * 30, demands))
