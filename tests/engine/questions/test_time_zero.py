"""Arrivals at time 0, and passages that end in vanishing states."""

import json
import math
import shutil
from typing import NamedTuple

import numpy as np
import pytest
from dense import dnamaca, from_arcs, stationary
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import sojourn
from sojourn import InputError
from sojourn.core.progress import Progress
from sojourn.distributions.atom import Atom
from sojourn.distributions.distribution import Distribution
from sojourn.engine.planning import chains
from support import ROOT, run_sojourn

EXACT = ["auto", "uniformization", "euler", "laguerre"]
BOUNDS = ["markov", "chebyshev"]


def text_of(*arcs, start=0, more=""):
    """A DNAmaca model over s, from (origin, what fires it, end) triples."""
    transitions = "".join(
        f"\\transition{{t{k}}}{{ \\condition{{s == {i}}} \\action{{next->s = {j};}} {how} }}\n"
        for k, (i, how, j) in enumerate(arcs)
    )
    state = f"\\statevector{{ \\type{{short}}{{s}} }} \\initial{{s = {start};}}"
    return f"\\model{{ {state}\n{transitions}{more} }}\n"


def rate(value):
    return f"\\rate{{{float(value)!r}}}"


def weight(value):
    return f"\\weight{{{float(value)!r}}}"


def delay(transform):
    return f"\\weight{{1.0}} \\sojourntimeLT{{ return {transform}; }}"


CACHE = text_of((0, weight(3), 2), (0, weight(7), 1), (1, rate(2), 2))
ALARM_ARCS = (0, rate(0.5), 1), (1, weight(9), 0), (1, weight(1), 2)
ALARM = text_of(*ALARM_ARCS)
REPAIRED = text_of(*ALARM_ARCS, (2, rate(0.2), 0))


def passage(model, **options):
    model = dnamaca(model) if isinstance(model, str) else model
    return sojourn.passage(model, **{"progress": Progress(), "samples": 20_000} | options)


def close_to(expected, method):
    return pytest.approx(expected, abs=0.015 if method == "simulation" else 2e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("partition", ["auto", "stripes"])
@pytest.mark.parametrize("method", [*EXACT, "simulation"])
def test_immediate_transitions_into_the_target_are_an_atom(method, partition):
    options = {"method": method, "partition": partition, "quantiles": [0.2, 0.9], "moments": 2}
    found = passage(CACHE, target="s==2", times=[0, 1], **options)
    assert found.cdf([0, 1]) == close_to([0.3, 1 - 0.7 * math.exp(-2)], method)
    assert found.sf([0, 1]) == close_to([0.7, 0.7 * math.exp(-2)], method)
    assert found.pdf(0) == pytest.approx(1.4)
    assert found.quantiles[0.2] == 0
    assert found.quantiles[0.9] / 3 == close_to(math.log(7) / 6, method)
    assert found.moments == close_to([0.35, 0.35], method)
    assert found.arrival_probability == 1
    assert not found.warnings and "return_time" not in found.details


@pytest.mark.mpi
@pytest.mark.parametrize("method", [*EXACT, "simulation"])
@pytest.mark.parametrize("times", [None, [500]])
def test_a_start_in_an_absorbing_target_is_an_atom(method, times):
    model = sojourn.from_generator([[-0.4, 0.4], [0, 0]], initial=[0.6, 0.4], target=[1])
    found = passage(model, method=method, times=times, partition="stripes", moments=1)
    curves = found.to_arrays()
    assert curves["cdf"] == close_to(1 - 0.6 * np.exp(-0.4 * curves["t"]), method)
    assert curves["cdf"][-1] > 0.999
    assert found.mean() / 3 == close_to(0.5, method)
    assert found.quantiles[0.5] / 3 == close_to(math.log(1.2) / 1.2, method)
    assert not found.warnings


@pytest.mark.parametrize("method", BOUNDS)
def test_inequalities_start_at_the_atom(method):
    found = passage(CACHE, target="s==2", times="0:4:0.5", method=method, quantiles=[0.3, 0.9])
    assert found.cdf(0) == pytest.approx(0.3) and found.mean() == pytest.approx(0.35)
    assert (found.sf(found.times) >= 0.7 * np.exp(-2 * found.times) - 1e-15).all()
    assert found.quantiles[0.3] == 0 and found.sf(found.quantiles[0.9]) == pytest.approx(0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [*EXACT, *BOUNDS, "simulation"])
def test_the_atom_may_be_everything(method):
    for model, question in [
        (CACHE, {"target": "s>0"}),
        (CACHE, {"target": "s==0", "start_counts": True}),
        (text_of((0, rate(1), 0)), {"target": "s==0"}),
        (sojourn.from_generator([[-1, 1], [0, 0]], initial=[0, 1], target=[1]), {}),
    ]:
        found = passage(model, method=method, moments=2, samples=100, **question)
        curves = found.to_arrays()
        assert (curves["cdf"] == 1).all() and not curves["sf"].any() and not curves["pdf"].any()
        assert list(found.quantiles.values()) == [0] * 4 and found.moments == [0, 0]
        assert found.arrival_probability == 1
        assert bool(found.warnings) == (method == "simulation")  # a rare path may take time


@pytest.mark.mpi
@pytest.mark.parametrize("method", [*EXACT, "simulation"])
def test_paths_are_lost_at_time_zero(method):
    both = passage(CACHE, target="s==2", avoid="s==1", times=[0, 9], method=method)
    assert both.cdf([0, 9]) == close_to([0.3, 0.3], method)
    assert both.arrival_probability == close_to(0.3, method)
    assert both.ppf([0.25, 0.5]).tolist() == [0, math.inf] and both.mean() == math.inf
    onward = text_of((0, weight(3), 2), (0, weight(7), 1), (2, rate(1), 1), (1, rate(2), 3))
    lost = passage(onward, target="s==3", avoid="s==2", times=[0, 1], method=method)
    assert lost.sf([0, 1]) == close_to([1, 0.3 + 0.7 * math.exp(-2)], method)


def test_what_is_left_beside_a_large_atom_keeps_its_digits():
    model = text_of((0, weight(1), 2), (0, weight(1e-20), 1), (1, rate(2), 2))
    found = passage(model, target="s==2")
    assert found.sf([0, 1]) == pytest.approx([1e-20, 1e-20 * math.exp(-2)], rel=1e-9, abs=0)
    assert found.mean() == pytest.approx(5e-21, rel=1e-9, abs=0)
    assert found.isf(1e-21) == pytest.approx(math.log(10) / 2) and found.isf(1e-19) == 0
    assert found.times[-1] >= math.log(1000) / 2


def test_an_atom_follows_what_the_later_part_learns():
    def curves(times):
        later.error_bound, later.method = 1e-3, "second"
        return np.exp(-times) / 2, -np.expm1(-times) / 2, (1 + np.exp(-times)) / 2

    later = Distribution("first", curves, 1e-6, arrival_probability=0.5, loss_probability=0.5)
    later.arrival_probability_error, later.errors = 1e-8, lambda t: (t * 1e-4, t * 1e-5)
    whole = Atom(0.2, 0.8).added_to(later)
    assert whole.error_bound == pytest.approx(8e-7) and whole.method == "first"
    assert whole.cdf([0, math.inf]) == pytest.approx([0.2, 0.6])
    assert whole.error_bound == pytest.approx(8e-4) and whole.method == "second"
    assert whole.sf(math.inf) == 0.4
    assert whole.arrival_probability_error == pytest.approx(0.4e-8 / 0.6)
    assert np.ravel(whole.errors(np.ones(1))) == pytest.approx([8e-5, 8e-6])
    assert whole.ppf([0.2, 0.4, 0.6]) == pytest.approx([0, math.log(2), math.inf])


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_semi_markov_passages(method):
    uniform = delay("uniformLT(0, 2, s)")
    model = text_of((0, weight(3), 2), (0, weight(7), 1), (1, uniform, 2), (2, weight(1), 1))
    found = passage(model, target="s==2", times=[0, 1], moments=1, method=method)
    tolerance = 0.015 if method == "simulation" else 1e-6
    assert [*found.cdf([0, 1]), found.mean()] == pytest.approx([0.3, 0.65, 0.7], abs=tolerance)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [*EXACT, "simulation"])
def test_a_vanishing_state_may_be_a_target_or_avoided(method):
    found = passage(ALARM, target="s==1", times=[1], method=method)
    assert found.cdf(1) == close_to(1 - math.exp(-0.5), method)
    assert passage(ALARM, target="s==2", avoid="s==1", times=[9], method=method).cdf(9) == 0


@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_a_kept_vanishing_state_is_spared_timed_transitions_and_invariants(method):
    text = text_of(*ALARM_ARCS, (1, rate(1), 7), more="\\invariant{s != 1 && s != 7}")
    block = "\\passage{ \\sourcecondition{s == 0} \\targetcondition{s == 1} }"
    for found in (
        passage(text, target="s==1", times=[1], method=method),
        passage(text + block, times=[1], method=method),
    ):
        assert found.cdf(1) == close_to(1 - math.exp(-0.5), method)


def test_a_built_model_stops_at_vanishing_targets_however_far_it_goes_on():
    builder = sojourn.ModelBuilder().variable("n", 0, 10**9).variable("alarm", False, True)
    builder.transition("grow", rate=2, updates={"n": "n+1", "alarm": "mod(n, 2)=1"})
    builder.transition("clear", when="alarm", weight=1, updates={"alarm": False})
    found = passage(builder.build(), target="alarm", times=[1], max_states=10)
    assert found.cdf(1) == pytest.approx(1 - 3 * math.exp(-2))


@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_a_round_through_vanishing_states_is_a_way_out(method):
    model = text_of((0, rate(2), 1), (1, weight(1), 0))
    found = passage(model, target="s==0", times=[0, 1], method=method)
    assert found.cdf([0, 1]) == close_to([0, 1 - math.exp(-2)], method)
    assert found.details["return_time"]


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_vanishing_states_are_no_sources(method):
    with pytest.raises(InputError, match="only in vanishing states"):
        passage(REPAIRED, source="s==1", target="s==2", method=method)
    found = passage(REPAIRED, source="s<2", target="s==2", times=[10], method=method)
    assert found.cdf(10) == close_to(1 - math.exp(-0.5), method)
    assert "only the tangible ones" in found.warnings[0]


def test_no_second_chain_for_a_question_that_no_vanishing_state_meets(monkeypatch):
    models, note_chain = [], chains.note_chain
    monkeypatch.setattr(
        chains, "note_chain", lambda *a: models.append(a[1].model) or note_chain(*a)
    )
    for target in ("s==2", "s*s==4"):
        assert passage(REPAIRED, source="s==0", target=target).mean() == pytest.approx(20)
    assert [len(model.watched) for model in models] == [0, 1]


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_the_start_counts_only_if_asked(method):
    model, options = from_arcs((0, 1, 1), (1, 1, 0)), {"times": [0, 1], "method": method}
    back = passage(model, target="x=0", **options)
    assert back.cdf([0, 1]) == close_to([0, 1 - 2 / math.e], method)
    assert back.to_dict()["return_time"] and "return time" in str(back)
    there = passage(model, target="x=0", start_counts=True, **options)
    assert there.cdf(0) == 1 and "return_time" not in there.to_dict()
    options |= {"target": "x=1", "avoid": "x=0"}
    assert passage(model, **options).cdf(1) == close_to(1 - 1 / math.e, method)
    assert passage(model, start_counts=True, **options).cdf(1) == 0


def test_a_timing_has_its_own_start():
    stations = {"a": {"rate": 1, "routing": {"b": 1}}, "b": {"rate": 2, "routing": {"a": 1}}}
    stations["b"]["capacity"] = 1
    network = sojourn.network(stations, population=2)
    assert "return_time" not in passage(network, cycle="a").details
    with pytest.raises(InputError, match="leave out `start_counts`"):
        passage(network, cycle="a", start_counts=True)


def test_the_command_line(tmp_path):
    (tmp_path / "alarm.mod").write_text(REPAIRED)
    asked = tmp_path / "alarm.mod", "--target", "s==0"
    assert "return time; with --start-counts it" in run_sojourn("passage", *asked).stdout
    compared = run_sojourn("compare", *asked, "--start-counts", "--json", "--samples", 10)
    methods = json.loads(compared.stdout)["methods"]
    assert {name: found["cdf"][0] for name, found in methods.items()} == dict.fromkeys(
        ["engine", "simulation", "chebyshev", "markov"], 1
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "text", "question", "expected"),
    [
        ("cache", CACHE, {"target": "s==2"}, 1 - 0.7 * math.exp(-2)),
        ("alarm", ALARM, {"target": "s>0"}, 1 - math.exp(-0.5)),
        ("repaired", REPAIRED, {"source": "s==0", "target": "s>0"}, 1 - math.exp(-0.5)),
    ],
)
def test_a_checkpoint_that_knows_no_instant_arrivals_does_no_harm(
    name, text, question, expected, comm, shared_path
):
    """The first release wrote these, with a CDF that is too low by over 0.1."""
    options = question | {"times": [1], "checkpoint": shared_path / name}
    if comm.rank == 0:
        shutil.copytree(ROOT / "tests/format1/instant" / name, shared_path / name)
    comm.barrier()
    mean = passage(text, **options | {"checkpoint": None}).mean()
    for _ in range(2):
        found = passage(text, **options)
        assert [found.cdf(1), found.mean()] == pytest.approx([expected, mean])
    with pytest.raises(InputError, match="differs in: start_counts"):
        passage(text, start_counts=True, **options)


class Net(NamedTuple):
    """`values` are weights in the rows of vanishing states, and rates in the others."""

    values: np.ndarray
    vanishes: np.ndarray
    target: np.ndarray
    avoid: np.ndarray
    source: np.ndarray | None
    start_counts: bool

    def model_text(self):
        kinds = [weight if vanishes else rate for vanishes in self.vanishes]
        arcs = zip(*np.nonzero(self.values), strict=True)
        return text_of(*((i, kinds[i](self.values[i, j]), j) for i, j in arcs))

    def question(self):
        sets = {"target": self.target, "avoid": self.avoid, "source": self.source}
        return {"start_counts": self.start_counts, "weights": "time"} | {
            name: " || ".join(["s==99", *(f"s=={k}" for k in np.flatnonzero(mask))])
            for name, mask in sets.items()
            if mask is not None
        }

    def start(self):
        if self.source is None:
            return np.eye(len(self.values))[0]
        # A vanishing state may be given any stay: the others keep their ratios.
        shares = stationary(self.values) * (self.source & ~self.vanishes)
        return shares / shares.sum()

    def cdf(self, times):
        """The states are: each one started in, each one entered, arrived, and lost."""
        size, start = len(self.values), self.start()
        entering = np.zeros((size, 2 * size + 2))
        ends = np.where(self.target, -2, np.where(self.avoid, -1, size + np.arange(size)))
        entering[np.arange(size), ends] = 1
        stuck = self.target & ~(self.values * (1 - np.eye(size))).any(axis=1)
        counts = stuck | self.start_counts
        initial = (start * counts) @ entering + np.pad(start * ~counts, (0, size + 2))
        moves = np.pad(np.tile(self.values @ entering, (2, 1)), ((0, 2), (0, 0)))
        fast = np.pad(np.tile(self.vanishes, 2), (0, 2))
        jumps = np.zeros_like(moves)
        jumps[fast] = moves[fast] / moves[fast].sum(axis=1, keepdims=True)
        settle = np.linalg.inv(np.eye(len(moves)) - jumps)[:, ~fast]
        rates = moves[~fast] @ settle
        generator = rates - np.diag(rates.sum(axis=1))
        return [(initial @ settle @ expm(generator * t))[-2] for t in times]


@st.composite
def nets(draw):
    """Each state leads to the next, and the last is tangible, so there is no timeless trap."""
    random, size = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(3, 8))
    present = (random.random((size, size)) < 1.5 / size) | np.eye(size, k=1, dtype=bool)
    vanishes, target, avoid, source = random.random((4, size)) < [[0.5], [0.25], [0.15], [0.5]]
    vanishes[-1], target[random.integers(size)], source[-1] = False, True, True
    present[-1, 0] |= (has_source := draw(st.booleans()))
    values = present * random.uniform(0.2, 3, (size, size))
    return Net(
        values, vanishes, target, avoid, source if has_source else None, random.random() < 0.3
    )


@pytest.mark.long
@pytest.mark.mpi(max_size=2)
def test_random_nets_agree_with_dense_matrices(shared_path):
    times = [0, 0.3, 2]

    @settings(max_examples=40)
    @given(
        nets(), st.sampled_from(["uniformization", "euler"]), st.sampled_from(["auto", "stripes"])
    )
    def check(net, method, partition):
        model, expected = dnamaca(net.model_text()), net.cdf(times)
        sojourn.explore(model, output=shared_path / "chain.h5", progress=Progress())
        options, returns = net.question() | {"times": times, "partition": partition}, set()
        for subject, how in [
            (model, method),
            (shared_path / "chain.h5", "auto"),
            (model, "simulation"),
        ]:
            found = passage(subject, method=how, **options)
            assert found.cdf(times) == close_to(expected, how)
            assert 1 - found.sf(times) == close_to(expected, how)
            returns.add(found.details.get("return_time"))
        assert len(returns) == 1

    check()
