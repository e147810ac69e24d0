"""JMT's files are written here from Python, and held to their twins in the TOML form."""

import itertools
import math
import random
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sojourn
from sojourn.core.errors import InputError, NotApplicable, SojournError
from sojourn.solvers.mean_values.solve import solve_means
from sojourn.statespace.languages.jmt.jsim import read_jsim
from sojourn.statespace.load import load_file
from sojourn.statespace.model import Source
from support import ROOT, outside

CASES = ROOT / "tests" / "cases" / "readers"


def part(kind, *inner, name="", tag="subParameter"):
    """The `inner` items are elements, or else one value."""
    body = "\n".join(x if str(x).startswith("<") else f"<value>{x}</value>" for x in inner)
    return f'<{tag} classPath="jmt.engine.{kind}" name="{name}">{body}</{tag}>'


def parameter(name, *inner):
    return part(name, *inner, name=name, tag="parameter")


def each(name, entry):
    """One entry for the classes A and B, or a pair of them."""
    pair = entry if isinstance(entry, tuple) else (entry, entry)
    return parameter(
        name, *(f"<refClass>{c}</refClass>{e}" for c, e in zip("AB", pair, strict=True))
    )


def law(kind, *numbers, strategy="ServiceTimeStrategy"):
    values = [x if str(x).startswith("<") else part("Double", x) for x in numbers]
    return part(strategy, part(f"random.{kind}"), part(f"random.{kind}Par", *values))


def section(kind, *parameters):
    return f'<section className="{kind}">\n{"".join(parameters)}</section>'


def chances(**shares):
    entries = (part("Entry", part("String", to), part("Double", p)) for to, p in shares.items())
    return part("EmpiricalStrategy", part("Entry", *entries))


def router(strategy=None):
    return section("Router", each("RoutingStrategy", strategy or part("RandomStrategy")))


def buffer(*more, size=-1, rule="drop", order="TailStrategy"):
    rules, orders = (
        each("dropStrategies", part("String", rule)),
        each("QueuePutStrategy", part(order)),
    )
    return section(
        "Queue", parameter("size", size), rules, parameter("FCFSstrategy"), orders, *more
    )


def queue(service, *more, kind="Server", servers=1, route=None, waits=None):
    own = parameter("maxJobs", servers) * (kind != "Delay"), each("ServiceStrategy", service)
    return (waits or buffer()) + section(kind, *own, *more) + router(route)


def source(first, second=None):
    laws = each("ServiceStrategy", (first, second or part("ServiceTimeStrategy", "null")))
    return section("RandomSource", laws) + TUNNEL + router()


def fork(tasks=1, block=-1):
    return (
        buffer()
        + TUNNEL
        + section("Fork", parameter("jobsPerLink", tasks), parameter("block", block))
    )


def join(kind="NormalJoin", required=-1):
    strategy = each("JoinStrategy", part(kind, part("Integer", required)))
    return section("Join", strategy) + TUNNEL + router()


def exp(rate):
    return law("Exponential", rate)


TUNNEL, SINK = section("ServiceTunnel"), section("JobSink")
OPEN = (
    '<userClass name="A" type="open" priority="0"/><userClass name="B" type="open" priority="3"/>'
)
CLOSED = '<userClass name="A" type="closed" customers="3" referenceSource="d"/>'


def jsim(paths, classes=OPEN, more="", **nodes):
    pairs = [pair for path in paths.split() for pair in itertools.pairwise(path.split(">"))]
    links = "".join(f'<connection source="{a}" target="{b}"/>\n' for a, b in pairs)
    listed = "".join(f'<node name="{name}">{inner}</node>\n' for name, inner in nodes.items())
    head = '<?xml version="1.0" encoding="ISO-8859-1"?>\n'
    return f"{head}<archive><sim>{classes}\n{listed}{links}{more}</sim></archive>"


def single(station, arrivals=None):
    return jsim("s>q>out", s=arrivals or source(exp(1)), q=station, out=SINK)


def forked(splitting=None, joining=None):
    nodes = {
        "f": splitting or fork(),
        "a": queue(exp(4)),
        "b": queue(exp(4)),
        "j": joining or join(),
    }
    return jsim("s>f>a>j>out f>b>j", s=source(exp(1)), out=SINK, **nodes)


def circuit(waits=None, more=""):
    nodes = {"q": queue(exp(2), waits=waits), "d": queue(exp(1), kind="Delay"), "out": SINK}
    return jsim("d>q>d q>out", CLOSED, more, **nodes)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="m.jsimg", encoding="latin-1"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


ROWS = part(
    "T",
    part("Row", part("Double", -4), part("Double", 4 + 1e-12)),
    part("Row", part("Double", 0), part("Double", -8)),
)


@pytest.mark.parametrize(
    ("service", "peer"),
    [
        (law("Erlang", 6, 3), stats.gamma(3, scale=1 / 6)),
        (law("GammaDistr", 0.5, 0.8), stats.gamma(0.5, scale=0.8)),
        (law("Lognormal", -1, 0.5), stats.lognorm(0.5, scale=math.exp(-1))),
        (law("Weibull", 0.5, 2), stats.weibull_min(2, scale=0.5)),
        (law("Uniform", 0.1, 0.5), stats.uniform(0.1, 0.4)),
        (law("DeterministicDistr", 0.5), (0.5, 0.25)),
        (law("HyperExp", 0.2, 1, 4), (0.2 + 0.8 / 4, 0.4 + 1.6 / 16)),
        (law("CoxianDistr", 4, 2, 0.75), (0.25 + 0.25 / 2, 2 / 16 + 0.25 * (2 / 8 + 2 / 4))),
        (
            law(
                "PhaseTypeDistr", part("a", part("Row", part("Double", 1), part("Double", 0))), ROWS
            ),
            (3 / 8, 1 / 16 + 1 / 64 + 9 / 64),
        ),
    ],
    ids=itertools.count(),
)
def test_laws_give_the_mean_of_pollaczek_and_khinchine(service, peer, saved):
    mean, square = peer if isinstance(peer, tuple) else (peer.mean(), peer.moment(2))
    found = sojourn.means(saved(single(queue(service)))).residence_time["q"]["A"]
    assert found == pytest.approx(mean + square / (2 * (1 - mean)), rel=1e-9)


def test_priorities_buffers_and_impatience_match_the_toml_form(saved):
    leaving = law("Exponential", 0.5, strategy="Reneging"), part("Reneging", "null")
    waits = buffer(each("Impatience", leaving), size=5, order="FCFSPRStrategyPriority")
    unused = parameter("maxRunning", -1), parameter("serversPerServerType", part("Integer", 2))
    station = queue((exp(2), exp(3)), *unused, servers=2, waits=waits)
    found = load_file(saved(single(station, source(exp(1), exp(0.25)))), {"q.rate.B": 7})
    keys = {"rate": {"A": 2, "B": 7}, "arrivals": {"A": 1, "B": 0.25}, "abandonment": {"A": 0.5}}
    keys |= {"servers": 2, "capacity": 5, "discipline": "preemptive"}
    twin = sojourn.network({"q": keys}, classes={"B": {"priority": 3}})
    assert (found.stations, found.priorities) == (twin.stations, twin.priorities)


def test_nodes_that_take_no_time_are_left_out_of_the_routes(saved):
    text = jsim(
        "s>r>a>z>r r>b>out r>z",
        s=source(exp(1)),
        r=buffer() + TUNNEL + router(chances(a=0.333, b=0.333, z=0.333)),
        z=queue(part("ZeroServiceTimeStrategy"), kind="Delay", route=part("RoundRobinStrategy")),
        a=queue(exp(4), kind="PSServer"),
        b=queue(exp(4)),
        out=SINK,
    )
    found = sojourn.means(saved(text)).utilization
    assert found == {name: {"A": pytest.approx(0.25, rel=1e-12)} for name in "ab"}


def test_closed_jobs_pass_sinks_by_and_start_where_they_are_preloaded(saved):
    preload = '<preload><stationPopulations stationName="q"><classPopulation population="2" '
    path = saved(circuit(buffer(size=3), preload + 'refClass="A"/></stationPopulations></preload>'))
    assert [(s.name, s.initial) for s in load_file(path, {}).stations] == [("d", 1), ("q", 2)]
    found = sojourn.means(path, constants={"population": 1}).throughput["A"]
    assert found == pytest.approx(1 / 1.5, rel=1e-12)
    with pytest.raises(InputError, match="'q' has a buffer that drops closed jobs"):
        load_file(path, {"population": 4})


def test_forks_and_quorums(saved):
    found = sojourn.passage(saved(forked()), end_to_end=True, times=[1]).mean()
    assert found == pytest.approx((12 - 0.25) / 8 / 3, rel=1e-7)  # Flatto and Hahn
    station = load_file(saved(forked(fork(2), join("PartialJoin", 3))), {}).stations[0]
    assert (station.fork, station.quorum) == (("a", "a", "b", "b"), 3)


@pytest.mark.parametrize("method", ["auto", "mom", "mva", "convolution"])
def test_each_class_counts_its_cycles_at_its_own_reference(method):
    found = sojourn.means(CASES / "two_references.jsimg", method)
    assert found.exact.throughput == {"Web": Fraction(12, 7), "Batch": Fraction(3, 7)}
    assert found.throughput == pytest.approx({"Web": 12 / 7, "Batch": 3 / 7}, rel=1e-12)
    times = [found.residence_time[name]["Batch"] for name in ("Cpu", "Disk")]
    assert times == pytest.approx([5 / 3, 2 / 3], rel=1e-12)


@pytest.mark.mpi
def test_a_cycle_at_a_reference_lasts_as_its_throughput_says():
    path = CASES / "two_references.jsimg"
    found = sojourn.passage(path, cycle="Disk", job_class="Batch", moments=1)
    assert found.mean() == pytest.approx(7 / 3, rel=1e-7)


def test_decomposition_counts_cycles_at_a_router(saved):
    nodes = {
        "d": queue(exp(1), kind="Delay"),
        "q": queue(exp(4)),
        "r": buffer() + TUNNEL + router(),
    }
    path = saved(jsim("d>q>r>d r>q", CLOSED.replace('"d"', '"r"'), **nodes))
    # Two passes a visit to d, at the rate of `circuit`.
    found = sojourn.means(path, "decomposition").throughput["A"]
    assert found == pytest.approx(2 * 30 / 19, rel=1e-9)


@given(st.integers(0, 2**32))
def test_a_lone_job_passes_any_reference_as_the_traffic_equations_say(number):
    rng, names = np.random.default_rng(number), "abcde"
    routes = rng.integers(0, 3, (5, 5)) + np.roll(np.eye(5), 1, axis=1)
    routes /= routes.sum(axis=1, keepdims=True)
    means = rng.permutation([0.5, *rng.choice([0, 0, 0.25, 2], 4)])
    nodes = {}
    for name, mean, row in zip(names, means, routes, strict=True):
        route = chances(**dict(zip(names, row, strict=True)))
        service = exp(1 / mean) if mean else part("ZeroServiceTimeStrategy")
        is_router = not mean and rng.random() < 0.5
        nodes[name] = (
            buffer() + TUNNEL + router(route) if is_router else queue(service, route=route)
        )
    reference = rng.integers(5)
    classes = CLOSED.replace('"3"', '"1"').replace('"d"', f'"{names[reference]}"')
    text = jsim(" ".join(map(">".join, itertools.product(names, names))), classes, **nodes)
    visits = np.linalg.matrix_power((routes + np.eye(5)) / 2, 2**11)[0]
    found = solve_means(read_jsim(Source("jsim", "m.jsimg", text)), "mva").throughput["A"]
    assert found == pytest.approx(visits[reference] / (visits @ means), rel=1e-10)


@pytest.mark.mpi
def test_a_source_may_route_to_a_sink():
    path = CASES / "source_to_sink.jsimg"
    assert sojourn.passage(path, response="Desk", moments=1).mean() == pytest.approx(1, rel=1e-7)
    found = sojourn.means(path)
    assert found.throughput == {"Calls": 2}
    assert found.residence_time["Desk"]["Calls"] == pytest.approx(0.75, rel=1e-12)
    for method in ("auto", "exact", "uniformization", "simulation"):
        with pytest.raises(NotApplicable, match="'Calls' go from their source to a sink"):
            sojourn.passage(path, end_to_end=True, method=method)


def test_a_class_that_is_never_served_leaves_the_others_their_timings(saved):
    ways = router((chances(q=1), chances(out=1)))
    arrivals = source(exp(1), exp(5)).replace(router(), ways)
    path = saved(jsim("s>q>out s>out", s=arrivals, q=queue(exp(3)), out=SINK))
    assert sojourn.means(path).throughput == {"A": 1, "B": 5}
    found = sojourn.passage(path, end_to_end=True, job_class="A").mean()
    assert found == pytest.approx(0.5, rel=1e-9)
    with pytest.raises(NotApplicable, match="'B' go from their source to a sink"):
        sojourn.passage(path, end_to_end=True)


def test_a_limit_on_sharing_is_judged_by_the_population_or_the_buffer(saved):
    path = CASES / "idle_limit.jsimg"
    assert sojourn.means(path).throughput["Users"] == pytest.approx(30 / 19, rel=1e-12)
    assert load_file(path, {"population": 10}).jobs == 10
    with pytest.raises(InputError, match=r"'Cpu' has a limit .* can bind \(10\)"):
        load_file(path, {"population": 11})
    station = queue(exp(2), parameter("maxRunning", 4), kind="PSServer", waits=buffer(size=4))
    assert load_file(saved(single(station)), {}).stations[0].capacity == 4
    with pytest.raises(InputError, match="'q' has a limit"):
        load_file(saved(single(station)), {"q.capacity": 5})


REGION = '<blockingRegion name="R"><regionNode nodeName="q"/>{}</blockingRegion>'
WEIGHED = '<globalConstraint maxJobs="6"/><classWeight jobClass="A" weight="2"/>'
SIZED = '<globalMemoryConstraint maxMemory="12"/><classSize jobClass="A" size="4"/>'
BY_CLASS = '<classConstraint jobClass="A" maxJobsPerClass="3"/>'
BRANCHES = {"a": queue(exp(4)), "b": queue(exp(4)), "d": queue(exp(1), kind="Delay"), "j": join()}


@pytest.mark.parametrize(
    "text",
    [
        *(circuit(more=REGION.format(bounds)) for bounds in (WEIGHED, SIZED, BY_CLASS)),
        jsim("d>f>a>j>d f>b>j", CLOSED, f=fork(block=3), **BRANCHES),
    ],
    ids=["weights", "memory", "class", "fork"],
)
def test_regions_and_forks_may_have_limits_that_never_bind(text, saved):
    assert load_file(saved(text), {}).jobs == 3
    with pytest.raises(InputError, match=r"can be full|can bind"):
        load_file(saved(text), {"population": 4})


def test_a_buffer_with_room_for_its_own_classes_keeps_the_product_form(saved):
    classes = CLOSED + '<userClass name="B" type="open" priority="0"/>'
    arrivals = source(part("ServiceTimeStrategy", "null"), exp(1))
    nodes = {"q": queue(exp(2), waits=buffer(size=3)), "d": queue(exp(1), kind="Delay")}
    text = jsim("d>q>d s>p>out", classes, s=arrivals, p=queue(exp(2)), out=SINK, **nodes)
    assert sojourn.means(saved(text)).throughput == pytest.approx({"A": 30 / 19, "B": 1}, rel=1e-12)


def test_negative_priorities_are_zero(saved):
    station = queue(exp(9), waits=buffer(order="TailStrategyPriority"))
    text = single(station, source(exp(1), exp(1))).replace('priority="3"', 'priority="-3"')
    assert load_file(saved(text), {}).stations[0].discipline == "fcfs"


HALVES = part("row", *(f"<refClass>{c}</refClass>{part('Float', 0.5)}" for c in "AB"))
SWITCH = section("ClassSwitch", each("matrix", HALVES))
REFUSED = {
    "'s' has pareto times between arrivals": single(queue(exp(2)), source(law("Pareto", 3, 1))),
    "'q' has pareto service": single(queue(law("Pareto", 3, 1))),
    "'q' has load-dependent": single(queue(part("LoadDependentStrategy", part("LDParameter")))),
    "'q' has the service order LCFS": single(queue(exp(2), waits=buffer(order="HeadStrategy"))),
    "'q' has the rule 'BAS blocking'": single(
        queue(exp(2), waits=buffer(size=2, rule="BAS blocking"))
    ),
    "'q' has a buffer that drops closed": circuit(buffer(size=2)),
    "'q' has balking": single(
        queue(exp(2), waits=buffer(each("Impatience", part("Balking", part("x")))))
    ),
    "'q' has the feature 'set up'": single(queue(exp(2), each("setUpStrategies", exp(1)))),
    "'q' has a limit on the jobs": single(
        queue(exp(2), parameter("maxRunning", 4), kind="PSServer")
    ),
    "'q' has unequal processor sharing .GPS": single(
        queue(exp(9), each("PSStrategy", part("GPSStrategy")), kind="PSServer"),
        source(exp(1), exp(1)),
    ),
    "'q' has the feature 'order'": single(queue(exp(2), parameter("order", "by size"))),
    "'q' has the feature 'random get'": single(
        queue(exp(2), waits=buffer(parameter("RandomGetStrategy")))
    ),
    "'s' has the feature 'batch'": single(
        queue(exp(2)), source(exp(1)).replace("</section>", parameter("batch", 2) + "</section>", 1)
    ),
    "'q' has no room for any job": jsim(
        "s>q>p>out",
        s=source(exp(1)),
        q=buffer(size=0) + TUNNEL + router(),
        p=queue(exp(2)),
        out=SINK,
    ),
    "'s' has arrivals that are not Poisson, and leave": jsim(
        "s>out s>q>out", s=source(law("Erlang", 2, 2)), q=queue(exp(2)), out=SINK
    ),
    "the element <breakdowns> of <node>": single("<breakdowns/>" + queue(exp(2))),
    "the attribute 'batch' of <userClass>": circuit().replace("customers", 'batch="2" customers'),
    "'q' has class switching": single(buffer() + SWITCH + router()),
    "'q' is a place of a Petri net": single(section("Storage") + TUNNEL + section("Linkage")),
    "'q' has round robin routing": jsim(
        "s>q>q>out", s=source(exp(1)), q=queue(exp(9), route=part("RoundRobinStrategy")), out=SINK
    ),
    "'f' has a limit on forked jobs": forked(fork(block=2)),
    "'f' has tasks that do not all meet": forked(joining=queue(exp(9))),
    "'j' has a strategy of the kind 'guard join'": forked(joining=join("GuardJoin")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_networks_lack_is_refused_by_name(message, saved):
    with pytest.raises(InputError, match=rf"m.jsimg, line \d+: {message}"):
        load_file(saved(REFUSED[message]), {})


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_encodings_line_ends_and_stored_chains(encoding, saved, tmp_path):
    text = circuit().replace('"q"', '"Café 1"').replace("\n", "\r\n")
    sojourn.explore(saved(text, "no-suffix", encoding), output=tmp_path / "m.h5")
    found = sojourn.steady(tmp_path / "m.h5", measures=['"Café 1"=0'])
    assert found.measures['"Café 1"=0']["mean"] == pytest.approx(
        1 / (1 + 3 / 2 + 6 / 4 + 6 / 8), rel=1e-9
    )


def jmva(classes, **stations):
    def station(name, tag, times, visits):
        lists = [
            "".join(
                f'<{key} customerclass="{c}">{x}</{key}>' for c, x in zip("AB", row, strict=False)
            )
            for key, row in (("servicetime", times), ("visit", visits))
        ]
        inner = "<servicetimes>{}</servicetimes><visits>{}</visits>".format(*lists)
        return f'<{tag} name="{name}">{inner}</{tag}>\n'

    listed = "".join(station(name, *rest) for name, rest in stations.items())
    inner = f"<classes>{classes}</classes>\n<stations>{listed}</stations>"
    return f"<model><parameters>{inner}</parameters></model>"


TWO = '<closedclass name="A" population="2"/>'
MIXED = jmva(
    '<closedclass name="A" population="1"/><openclass name="B" rate="0.5"/>',
    d=("delaystation", [1, 2], [1, 1]),
    q=("listation", [0.25, 0.5], [2, 2]),
)


@pytest.mark.parametrize(
    ("tag", "times", "weights"),
    [("listation", 0.25, [1 / 2, 1 / 2, 1 / 4]), ("ldstation", "0.25;0.1", [1 / 2, 1 / 2, 1 / 10])],
)
def test_closed_mean_values_follow_the_product_form(tag, times, weights, saved):
    path = saved(jmva(TWO, d=("delaystation", [1], [1]), q=(tag, [times], [2])), "m.jmva")
    found = sojourn.means(path)
    length = (weights[1] + 2 * weights[2]) / sum(weights)
    assert found.queue_length["q"]["A"] == pytest.approx(length, rel=1e-12)
    assert found.throughput["A"] == pytest.approx(2 - length, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "reference", "throughput"),
    [
        (MIXED, "d", {"A": 0.5, "B": 0.5}),
        (MIXED, "q", {"A": 1, "B": 1}),
        (jmva(TWO, d=("delaystation", [1], [1]), q=("listation", [0.25], [2])), "q", {"A": 2.4}),
        (jmva(TWO, d=("delaystation", [1], [1]), q=("listation", [0], [3])), "q", {"A": 6}),
        (jmva(TWO, d=("delaystation", [1], [1]), q=("listation", [1], [0])), "q", {"A": 2}),
    ],
    ids=itertools.count(),
)
def test_mean_values_are_per_visit_to_the_reference_station(text, reference, throughput, saved):
    entries = "".join(f'<Class name="{name}" refStation="{reference}"/>' for name in throughput)
    named = text.replace(
        "</stations>", f"</stations><ReferenceStation>{entries}</ReferenceStation>"
    )
    found, plain = sojourn.means(saved(named, "m.jmva")), sojourn.means(saved(text, "m.jmva"))
    assert found.throughput == pytest.approx(throughput, rel=1e-12)
    for name, rate in throughput.items():
        jobs = plain.queue_length["d"][name]
        assert found.residence_time["d"][name] == pytest.approx(jobs / rate, rel=1e-12)


def test_a_region_with_a_bound_is_refused_in_mean_values_too(saved):
    region = '<blockingRegion name="R"><globalConstraint maxJobs="{}"/></blockingRegion></model>'
    text = MIXED.replace("</model>", region)
    assert load_file(saved(text.format(-1.0), "m.jmva"), {}).names == ["d", "q"]
    with pytest.raises(InputError, match="'R' is a finite capacity region"):
        load_file(saved(text.format(4), "m.jmva"), {})


@pytest.mark.parametrize("method", ["auto", "exact", "uniformization", "simulation"])
def test_mixed_demands_give_means_and_nothing_else(method, saved):
    path = saved(MIXED, "m.jmva")
    found = sojourn.means(path)
    assert found.throughput == pytest.approx({"A": 0.5, "B": 0.5}, rel=1e-12)
    assert found.residence_time["q"] == pytest.approx({"A": 1, "B": 3}, rel=1e-12)
    with pytest.raises(NotApplicable, match="demands"):
        sojourn.passage(path, response="q", method=method)


@pytest.mark.parametrize(
    ("text", "name"),
    [(forked(), "m.jsimg"), (circuit(), "m.jsimg"), (MIXED, "m.jmva")],
    ids=["fork", "closed", "jmva"],
)
def test_damage_gives_only_errors_for_users(text, name, saved):
    spots = list(re.finditer(r'(?<==")[^"]*|(?<=>)[^<>\n]+|<\w+[^>]*/>', text))
    rng, refused = random.Random(2), 0
    junk = ["", "0", "-1", "1e999", "nan", "1e-320", "2.5", "1e30", "<", "null"]
    for _ in range(400):
        spot, other = rng.sample(spots, 2)
        damaged = text[: spot.start()] + rng.choice([*junk, *[other[0]] * 8]) + text[spot.end() :]
        try:
            load_file(saved(damaged, name), {})
        except SojournError as error:
            refused += name in str(error)
    assert refused > 50


def test_the_stock_examples():
    for name, mean in [("mg1fcfs", 1.75), ("mg1ps", 1)]:
        found = sojourn.means(outside(f"jmt/open_1class_1stat_{name}.jsimg")).residence_time
        assert [*map(sum, map(dict.values, found.values()))] == pytest.approx([mean], rel=1e-9)
    busy = sojourn.means(outside("jmt/closed_2class_2stat.jsimg")).utilization["Queue 1"]
    assert sum(busy.values()) == pytest.approx(1, rel=1e-9)
    raid = outside("jmt/open_1class_3stat_fork.jsimg")
    assert 32.9 < sojourn.passage(raid, end_to_end=True, method="simulation").mean() < 34.7
    with pytest.raises(InputError, match="'FCR' is a finite capacity region"):
        load_file(outside("jmt/open_2class_3stat_fcr.jsimg"), {})
