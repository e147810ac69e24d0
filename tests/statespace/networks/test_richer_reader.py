import re

import numpy as np
import pytest

import sojourn
from sojourn.distributions.laws import Gamma, exponential
from sojourn.statespace.networks.coverage import Feature, features, has_product_form, is_exponential
from support import EXAMPLES

QUEUE = "[stations.q]\narrivals = 1\n"
TWO = "[stations.q]\narrivals = { a = 1, b = 2 }\n"
FORK = '[stations.x]\nrate = 9\n[stations.f]\narrivals = 1\nfork = ["x"]\n'
SAMPLES = QUEUE + 'service = { type = "samples", file = "times.csv"%s }\n'


@pytest.fixture
def read(tmp_path):
    def read(text, constants=None):
        (tmp_path / "net.toml").write_text(text)
        return sojourn.load(tmp_path / "net.toml", constants)

    return read


def law_of(network, station=0):
    return next(iter(network.stations[station].by_class.values())).service


@pytest.mark.parametrize(
    ("keys", "mean", "squared_cv"),
    [
        ('type = "exponential", mean = 2', 2, 1),
        ('type = "deterministic", mean = 2', 2, 0),
        ('type = "erlang", phases = 4, mean = 2', 2, 0.25),
        ('type = "hyperexponential", probabilities = [0.5, 0.5], rates = [1, 0.25]', 2.5, 1.72),
        ('type = "phase-type", initial = [1, 0], generator = [[-2, 2], [0, -2]]', 1, 0.5),
        ('type = "uniform", low = 1, high = 3', 2, 1 / 12),
        ('type = "gamma", mean = 2, cv = 3', 2, 9),
        ('type = "lognormal", mean = 2, cv = 1.5', 2, 2.25),
        ('type = "weibull", mean = 2, cv = 0.3', 2, 0.09),
        ('type = "samples", values = [1, 3]', 2, 0.25),
    ],
)
def test_each_law_has_its_moments(read, keys, mean, squared_cv):
    law = law_of(read(f"{QUEUE}service = {{ {keys} }}"))
    assert (law.mean, law.squared_cv) == pytest.approx((mean, squared_cv), rel=1e-12)
    times = np.linspace(0, 20, 301 if law.phase_count > 1 else 4001) ** 2
    assert np.trapezoid(law.sf(times), times) == pytest.approx(mean, rel=1e-2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (QUEUE + 'service = { type = "lognorm", mean = 1 }', "line 3: .*did you mean 'lognormal'"),
        (QUEUE + 'service = { type = "gamma", mean = 1 }', "line 3: gamma service .* needs cv"),
        (QUEUE + 'service = { type = "gamma", mean = 1, cv = -1 }', "line 3: service.cv of 'q'"),
        (QUEUE + 'service = { type = "erlang", mean = 1, phases = 1.5 }', "line 3: .*whole number"),
        (QUEUE + 'service = { type = "uniform", low = 2, high = 1 }', "line 3: .*at least its low"),
        (QUEUE + 'service = { type = "uniform", low = 0, hi = 1 }', "line 3: unknown key 'hi'"),
        (QUEUE + "service = 3", "line 3: service of 'q' must be a table"),
        (
            QUEUE + 'service = { type = "phase-type", initial = [1], generator = [[0]] }',
            "line 3: .*never ends",
        ),
        (
            QUEUE + 'service = { type = "hyperexponential", probabilities = [0.5], rates = [1] }',
            "line 3: .*add up to 1",
        ),
        (SAMPLES % "", "line 3: .*times.csv: no such file"),
        (TWO + "rate = { a = 9 }", "line 1: class 'b' comes to 'q', which has no rate"),
        (TWO + "rate = { a = 9, c = 9 }", "line 3: unknown class 'c'"),
        (TWO + "rate = 9\n[classes.aa]\npriority = 1", "line 4: .*did you mean 'a'"),
        (TWO + 'rate = 9\n[classes.a]\npriority = "top"', "line 5: priority of 'a' must be a"),
        (TWO + "rate = 9\nrouting = { b = { q = 1 } }", "line 4: .*never leave .* class 'b'"),
        (QUEUE + 'rate = 9\ndiscipline = "ps"\nabandonment = 1', "line 5: no job waits"),
        (QUEUE + "rate = 9\nquorum = 1", "line 4: quorum goes with fork"),
        (FORK + "quorum = 2", "line 6: quorum of 'f' must be at most its 1 branches"),
        (FORK + "servers = 2", "line 6: the fork 'f' has no queue"),
        (FORK.replace('"x"]', '"y"]'), "line 5: unknown station 'y'"),
        (FORK.replace("= 9", "= 9\nrouting = { f = 0.5 }"), "line 6: the tasks of 'f' come back"),
        (
            "population = { c = 2 }\n" + TWO + "rate = 9\nrouting = { c = { q = 0.9 } }",
            "line 5: the routing of 'q' for class 'c' adds up to 0.9",
        ),
    ],
)
def test_bad_keys_and_values_are_told_with_their_line(read, text, message):
    with pytest.raises(sojourn.InputError, match=f"net.toml, {message}"):
        read(text)


LAW = '{ type = "exponential", mean = 2 }'
WRONG_FORMS = ['"2"', "true", "[[1], 2]", "{ values = [1, 2] }", "{ mean = [2] }"]


@pytest.mark.parametrize(
    "line",
    [
        *(f"rate = 9\n{key}" for key in ("abandonment", "servers", "discipline", "capacity")),
        *(f"rate = 9\n{key}" for key in ("routing", "initial", "interarrival")),
        *("rate", "rates", "service", "fork", 'fork = ["q"]\nquorum'),
        *('service.type = "exponential"\nservice.mean', 'service.type = "samples"\nservice.values'),
    ],
)
def test_a_value_of_the_wrong_form_is_told_what_to_write(read, line):
    key = re.split(r"[\n.]", line)[-1]
    for value in WRONG_FORMS:
        with pytest.raises(sojourn.InputError, match=rf"line \d: .*as in ({key} = |\[)"):
            read(f"{QUEUE}{line} = {value}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (QUEUE + f"rate = 9\nabandonment = {LAW}", "not a law; give the rate at which each wait"),
        (TWO + "rate = 9\nabandonment = { 1 = 0.1, 2 = 0.3 }", r"by class \(a, b\), .*any queue"),
        (QUEUE + f"rate = {LAW}", "a law goes under service"),
        (f"[stations.q]\nrate = 9\narrivals = {LAW}", "goes under interarrival"),
        ("[stations.q]\nrate = 9\narrivals = { mean = 2, cv = 1 }", "goes under interarrival"),
        (QUEUE + 'service = { type = "exponential", rate = 2 }', "mean is 1 over its rate"),
        (TWO + "rate = 9\nrouting = { a = 0.5 }", "unknown station 'a'.* by class as in"),
        (TWO + "rate = 9\npriority = 1", r"write it in \[classes.NAME\]"),
        (QUEUE + "rate = 1/3", "cannot be a formula"),
        (QUEUE + "rate = 0,5", "write numbers as in 0.5"),
    ],
)
def test_a_value_that_belongs_to_another_key_is_sent_there(read, text, message):
    with pytest.raises(sojourn.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("data", "column"),
    [
        (b"0.5\n1.5\n", ""),
        ("\ufefflatency\r\n0,5\r\n\r\n1,5\r\n".encode(), ""),
        ("id\tms\n1\t0.5\n2\t1.5\n".encode("utf-16"), ', column = "ms"'),
        (b'sep=;\n"a;b";ms;\nx;0,5;\ny;1,5;\n', ", column = 2"),
        (b"# measured\nwhen,ms\n1,0.5\n2,\n3,1.5e0\n", ', column = "ms"'),
    ],
)
def test_samples_as_people_save_them_stay_with_the_network(read, tmp_path, data, column):
    (tmp_path / "times.csv").write_bytes(data)
    network = read(SAMPLES % column)
    assert law_of(network).times.tolist() == [0.5, 1.5]
    (tmp_path / "times.csv").unlink()
    again = sojourn.api.subjects.loaded(network, {"q.arrivals": 0.1})
    assert law_of(again) == law_of(network) and again.source.text == network.source.text


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"1,2\n3,4\n", "has 2 columns"), (b"ms\n1\n-2\n", "line 3: a time must be a number")],
)
def test_bad_samples(read, tmp_path, data, message):
    (tmp_path / "times.csv").write_bytes(data)
    with pytest.raises(sojourn.InputError, match=message):
        read(SAMPLES % "")


def test_constants_reach_any_number():
    given = {"app.service.gold.cv": 0, "edge.arrivals.gold": 1, "search.quorum": 2}
    network = sojourn.load(EXAMPLES / "four_tiers.toml", given | {"classes.gold.priority": 0})
    edge, app, search = network.stations[:3]
    assert (edge.arrivals, app.by_class["gold"].service.squared_cv, search.quorum) == (1.12, 0, 2)
    assert app.discipline == "fcfs"


def test_a_network_is_exponential_by_what_it_means_not_by_how_it_is_written(read):
    service = 'service = { type = "gamma", mean = 0.1, cv = %s }\ndiscipline = "%s"'
    network = read(TWO + service % (1, "priority"))
    assert is_exponential(network) and network.stations[0].rates == (10,)
    assert law_of(network) == exponential(10)
    network = read(TWO + service % (0.5, "fcfs"))
    assert law_of(network) == Gamma(4, 40) and not has_product_form(network)
    assert features(network) == {Feature.GENERAL_SERVICE: "phase-type service at 'q'"}
    assert has_product_form(read(TWO + service % (0.5, "ps")))
