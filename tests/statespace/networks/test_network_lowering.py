import collections
import functools
import itertools
import math
import operator
import tomllib

import numpy as np
import pytest
from network_oracle import TIMES, explore, occupancy, oracle_cdf, random_network, stationary
from random_networks import network_model
from scipy import sparse, stats
from scipy.sparse.linalg import splu

from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.statespace.expressions import ARITHMETIC, COMPARISONS
from sojourn.statespace.languages.network.reader import network_from_dict
from sojourn.statespace.networks.network import Timing
from sojourn.statespace.networks.starts import QueueVectors
from support import EXAMPLES

KINDS = ["cycle", "response", "interdeparture"]
TREE = tomllib.loads((EXAMPLES / "tree.toml").read_text())
OPERATIONS = ARITHMETIC | COMPARISONS | {"div": operator.truediv, "not": operator.not_}


def value(expr, state):
    if not expr.args:
        return expr.value if expr.is_constant else state[expr.value]
    first = value(expr.args[0], state)
    if expr.op == "if":
        return value(expr.args[1 if first else 2], state)
    if expr.op in ("and", "or"):
        return value(expr.args[1], state) if first == (expr.op == "and") else first
    rest = (value(arg, state) for arg in expr.args[1:])
    return first if expr.op == "convert" else OPERATIONS[expr.op](first, *rest)


class Interpreted:
    """A model's chain, by plain interpretation."""

    def __init__(self, model):
        self.model, self.names = model, [variable.name for variable in model.variables]
        self.successors = functools.cache(lambda row: list(self._successors(row)))
        self.start = {tuple(variable.initial for variable in model.variables): 1.0}
        if model.starts:
            batches = [batch for rank in range(3) for batch in model.starts(rank, 3)]
            pairs = [(tuple(r), w) for rows, ws in batches for r, w in zip(rows, ws, strict=True)]
            self.start = dict(pairs)
            assert len(self.start) == len(pairs)

    def _successors(self, row):
        state = dict(zip(self.names, map(int, row), strict=True))
        assert all(v.low <= state[v.name] <= v.high for v in self.model.variables)
        for command in self.model.activities:
            if value(command.guard, state):
                after = state | {name: value(new, state) for name, new in command.updates}
                rate = value(command.rate, state)
                assert rate >= 0
                yield rate, tuple(after.values())

    def values(self, expr, rows):
        return np.array([value(expr, dict(zip(self.names, row, strict=True))) for row in rows])

    def entry_weights(self):
        """Return the long-run flow into the sources, from which no arc leads back."""
        is_source = functools.cache(lambda row: self.values(self.model.passage.source, [row])[0])
        states, generator = explore(
            self.start, lambda row: (arc for arc in self.successors(row) if not is_source(arc[1]))
        )
        limit = np.append(list(self.start.values()), np.zeros(len(states) - len(self.start)))
        step = splu((sparse.eye_array(len(states)) - 1e3 * generator.T).tocsc())
        for _ in range(20):  # long implicit steps find the limit of a reducible chain too
            limit = step.solve(limit)
        flows = collections.Counter()
        for row, share in zip(states, limit, strict=True):
            for rate, after in self.successors(row):
                if is_source(after):
                    flows[after] += share * rate
        return flows

    def cdf(self, times=TIMES, target=None):
        question = self.model.passage
        start = self.entry_weights() if question.source else self.start

        def successors(row):
            for rate, after in () if row in ("done", "gone") else self.successors(row):
                if self.values(target or question.target, [after])[0]:
                    after = "done"
                elif question.avoid and self.values(question.avoid, [after])[0]:
                    after = "gone"
                yield rate, after

        states, generator = explore(start, successors)
        return occupancy(generator, list(start.values()), times)[:, states.index("done")]

    def mean(self, text, time=None):
        states, generator = explore(self.start, self.successors)
        weights = stationary(generator) if time is None else occupancy(generator, [1], [time])[0]
        return weights @ self.values(self.model.parse(text, "`measures`"), states)


def chain(data, *timing, **options):
    timed = Timing(*timing) if timing else None
    return Interpreted(network_model(network_from_dict(data), timed, **options))


def open_network(**stations):
    return {"stations": stations}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("closed", "finite"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("seed", range(8))
def test_timings_match_a_chain_of_job_lists(seed, closed, finite, kind):
    data = random_network(seed, closed, finite)
    name = list(data["stations"])[seed % len(data["stations"])]
    assert chain(data, kind, name).cdf() == pytest.approx(oracle_cdf(data, kind, name), abs=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_the_neglected_mass_bounds_the_error_of_a_jackson_network(kind, discipline):
    data = open_network(
        a={"arrivals": 0.2, "rate": 3, "discipline": discipline, "routing": {"a": 0.2, "b": 0.4}},
        b={"arrivals": 0.1, "rates": [2, 3], "servers": 2, "routing": {"a": 0.5}},
    )
    exact = oracle_cdf(data, kind, "a", cut=12)
    for tolerance in (1e-2, 1e-7):
        found = chain(data, kind, "a", tolerance=tolerance)
        assert found.model.passage.source is None
        assert np.abs(found.cdf() - exact).max() < found.model.neglected_mass < tolerance


@pytest.mark.parametrize("kind", KINDS)
def test_stations_that_cannot_matter_are_left_out(kind):
    data = open_network(
        before={"arrivals": 0.1, "rate": 5, "routing": {"a": 0.9, "after": 0.1}},
        a={"rate": 1, "capacity": 2, "discipline": "ps", "routing": {"a": 0.3, "after": 0.5}},
        after={"rate": 1, "capacity": 1},
    )
    found = chain(data, kind, "a")
    assert "before" not in found.names and found.model.neglected_mass == 0
    assert found.cdf() == pytest.approx(oracle_cdf(data, kind, "a", cut=6), abs=1e-9)
    with pytest.raises(InputError, match="'after' has no effect"):
        found.model.parse("after > 0", "`avoid`")
    kept = chain(data, kind, "a", expressions=[("after > 0", "`avoid`")], tolerance=1e-6)
    assert "after" in kept.names and kept.cdf() == pytest.approx(found.cdf(), abs=1e-6)


def test_jobs_that_can_never_change_places_are_all_counted():
    data = {
        "population": 3,
        "stations": {
            "hub": {"rate": 2, "capacity": 1, "routing": {"a": 0.3, "b": 0.3, "c": 0.4}},
            **{
                name: {"rate": rate, "capacity": 1, "routing": {"hub": 1}}
                for name, rate in zip("abc", (1, 2, 5), strict=True)
            },
        },
    }
    expected = oracle_cdf(data, "cycle", "hub")
    assert chain(data, "cycle", "hub").cdf() == pytest.approx(expected, abs=1e-10)


def test_the_tree_matches_its_reference_with_a_minimal_chain():
    found = chain(TREE | {"population": 6}, "cycle", "q1")
    assert found.cdf([5, 20]) == pytest.approx([0.9165421523992, 0.9999967770653], abs=1e-12)
    # The jobs behind the tagged one are dropped: it is last at q1, or on one of three branches.
    branches = 2 * (math.comb(7, 2) + 6) + 6
    assert len(explore(found.start, found.successors)[0]) == math.comb(11, 6) + branches + 1
    large = network_model(network_from_dict(TREE | {"population": 41}), Timing("cycle", "q1"))
    assert sum(variable.high.bit_length() for variable in large.variables) < 63


def test_start_weights_survive_a_large_population():
    stations = {
        "think": {"rate": 1e-3, "servers": "infinite", "routing": {"cpu": 1}},
        "cpu": {"rate": 5, "routing": {"think": 1}},
    }
    found = chain({"population": 4001, "stations": stations}, "cycle", "cpu")
    start = found.start
    thinking = found.values(found.model.parse("think", "`avoid`"), start)
    expected = stats.poisson.logpmf(thinking, 5000) - stats.poisson.logcdf(4000, 5000)
    assert list(start.values()) == pytest.approx(np.exp(expected), rel=1e-8, abs=1e-200)


@pytest.mark.parametrize("exactly", [False, True])
@pytest.mark.parametrize(("bounds", "total"), [((2, 0, 5), 4), ((3, 3), 6), ((4,), 0)])
def test_ranks_share_out_every_vector_once(bounds, total, exactly):
    region = QueueVectors(bounds, total, exactly)
    found = [tuple(row) for rank in range(4) for rows in region.vectors(rank, 4) for row in rows]
    every = itertools.product(*(range(bound + 1) for bound in bounds))
    assert found == [n for n in every if (sum(n) == total if exactly else sum(n) <= total)]
    assert region.size() == len(found)


def test_steady_means_of_a_tandem():
    data = open_network(a={"arrivals": 1, "rate": 4, "routing": {"b": 1}}, b={"rate": 3})
    found = chain(data)
    assert [found.mean("a"), found.mean("b")] == pytest.approx([1 / 3, 1 / 2], abs=1e-9)


def test_a_transient_is_cut_soundly_even_if_unstable():
    data = open_network(
        a={"arrivals": 3, "rate": 1, "servers": "infinite", "initial": 2, "routing": {"b": 1}},
        b={"rate": 1e-30},
    )
    found = chain(data, horizon=2)
    assert found.mean("a", 2) == pytest.approx(3 - math.exp(-2), abs=1e-9)
    assert found.mean("a + b", 2) == pytest.approx(8, abs=1e-9)
    with pytest.raises(NotApplicable, match="unstable: jobs reach 'b' at rate 3"):
        chain(data)


def test_a_long_horizon_does_not_enlarge_a_stable_chain_much():
    found = chain(open_network(a={"arrivals": 1, "rate": 2}), horizon=1e9)
    assert found.model.variables[0].high < 80 and found.model.neglected_mass < 1e-10


@pytest.mark.parametrize(("rate", "stable"), [(0.8, True), (0.66, False)])
def test_losses_upstream_decide_stability(rate, stable):
    gate = {"arrivals": 2, "rate": 1, "capacity": 1, "routing": {"b": 1}}  # passes 2/3
    data = open_network(gate=gate, b={"rate": rate})
    if not stable:
        with pytest.raises(NotApplicable, match=r"at rate 0\.666667"):
            chain(data)
        return
    found = chain(data)
    assert found.mean("b > 0") == pytest.approx(2 / 3 / rate, abs=1e-10)
    assert "estimate" in found.model.warnings[0]


def test_the_chain_reaches_the_levels_that_are_asked_about():
    data = open_network(a={"arrivals": 2, "rate": 1e-30})
    found = chain(data, expressions=[("a >= 7", "`target`")])
    assert found.model.neglected_mass == 0
    cdf = found.cdf(target=found.model.parse("a >= 7", "`target`"))
    assert cdf == pytest.approx(stats.gamma.cdf(TIMES, 7, scale=0.5), abs=1e-12)
    rare = chain(open_network(a={"arrivals": 1, "rate": 2}), expressions=[("a>99", "`measures`")])
    assert rare.model.variables[0].high > 130


def test_an_unaffordable_tolerance_is_relaxed_aloud(monkeypatch):
    monkeypatch.setattr("sojourn.engine.reduction.cuts.AFFORDABLE_STATES", 2_000_000)
    data = open_network(**{name: {"arrivals": 0.9, "rate": 1} for name in "abc"})
    model = network_model(network_from_dict(data))
    assert 1e-10 < model.neglected_mass < 1e-4 and "above the tolerance" in model.warnings[0]
    with pytest.raises(LimitError, match="millions of jobs"):
        chain(open_network(a={"arrivals": 1 - 1e-9, "rate": 1}))


@pytest.mark.parametrize(
    "text", ['café == 1 && "web-1" = 2', "web-1 + module = 5 || false", "cafe\u0301 * init = 4"]
)
def test_any_station_name_works_in_expressions(text):
    state = {"café": 1, "web-1": 2, "module": 3, "init": 4}
    model = chain(open_network(**{name: {"arrivals": 1, "rate": 9} for name in state})).model
    assert value(model.parse(text, "`target`"), state) is True
    with pytest.raises(InputError, match="did you mean 'module'"):
        model.parse("modul > 1", "`target`")


def test_what_has_no_chain_is_refused():
    tandem = open_network(a={"arrivals": 1, "rate": 2}, idle={"rate": 1})
    demands = {"population": 2, "stations": {"a": {"demand": 1}}}
    for data, timing, message in [
        (tandem, ("cycle", "a"), "no job ever comes back"),
        (tandem, ("response", "idle"), "no arrivals reach"),
        (tandem, ("response", "idel"), "did you mean 'idle'"),
        (demands, (), "sojourn means"),
        (TREE | {"think_time": 1}, (), "think_time"),
    ]:
        with pytest.raises(InputError, match=message):
            chain(data, *timing)
