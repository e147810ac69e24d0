"""Infinite and huge chains, against closed forms."""

import math
import os
import signal

import numpy as np
import pytest
from scipy import stats

import sojourn
from sojourn import InputError, Interrupted, LimitError
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.engine.planning import race
from sojourn.engine.reduction.intervals import value_range
from sojourn.engine.reduction.projection import growth
from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.generator import generate
from support import ROOT, outside

COUNTER = "x : int; [] true -> 2 : (x'=x+1);"
INFINITE_SERVER = "x : int; [] true -> 30 : (x'=x+1); [] x>0 -> x : (x'=x-1);"
YULE = "x : int init 1; [] true -> x : (x'=x+1);"
TWO_COUNTERS = "x : int; y : int; [] true -> 2 : (x'=x+1); [] true -> 3 : (y'=y+1);"
FLIP = "f : [0..1]; [] true -> 1e7 : (f'=1-f);"


@pytest.fixture(autouse=True)
def early_decisions(monkeypatch):
    monkeypatch.setattr(race, "WHOLE_STATES", 2000)
    monkeypatch.setattr(race, "WHOLE_PASSAGE_STATES", 0)
    monkeypatch.setattr(generate, "SUSPICIOUS_STATES", 2000)


@pytest.fixture
def model(tmp_path):
    def written(text):
        declarations = sorted(text.split(";")[:-1], key=lambda part: "->" in part)
        (tmp_path / "m.sm").write_text(f"ctmc module m {';'.join(declarations)}; endmodule")
        return sojourn.load(tmp_path / "m.sm")

    return written


class Watcher(Progress):
    """Keeps the notes, and signals its own process some way into a stage."""

    def __init__(self, stage=None, calls=0):
        super().__init__()
        self.notes, self._stage, self._calls = "", stage, calls

    def advance(self, *_):
        self._calls -= self.current == self._stage
        if self._stage and self._calls == 0:
            self._stage = None
            os.kill(os.getpid(), signal.SIGUSR1)

    def note(self, text):
        self.notes += text + "\n"


def passage(*arguments, **options):
    return sojourn.passage(*arguments, **{"progress": Watcher(), "lump": "never"} | options)


def transient(*arguments, **options):
    """Idle variables are kept, since they are what makes most of these chains infinite."""
    return sojourn.transient(*arguments, lump="never", **options)


def assert_within_bounds(result, exact):
    found = result.to_dict()
    assert (np.abs(np.array(found["cdf"]) - exact) <= np.array(found["cdf_errors"]) + 1e-15).all()
    assert result.error_bound < 1e-10


@pytest.mark.mpi
@pytest.mark.parametrize("partition", ["auto", "stripes"])
def test_the_first_of_two_counters_to_fill_keeps_small_digits(model, partition):
    times = np.array([0.0, 2.5, 4.0, 15.0])
    result = passage(model(TWO_COUNTERS), target="x=30", times=times, partition=partition)
    exact = stats.gamma(30, scale=0.5).cdf(times)
    assert exact[1] < 1e-12
    assert result.cdf(times) == pytest.approx(exact, rel=1e-6, abs=0)
    assert_within_bounds(result, exact)
    assert not result.error_is_estimate
    assert result.details["states"] < 10_000
    assert (result.arrival_probability, result.moments, result.warnings) == (None, [], [])


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "uniformization", "polynomial", "rational"])
def test_an_infinite_server_queue(model, method):
    times, measures = np.array([0.5, 4.0]), {"jobs": "x", "many": "x>=70"}
    result = transient(model(INFINITE_SERVER), measures, times, method=method)
    law, jobs = stats.poisson(30 * -np.expm1(-times)), result.measures["jobs"]
    assert np.abs(jobs["mean"] - law.mean()).max() <= jobs["error_bound"] < 1e-7
    assert jobs["variance"] == pytest.approx(law.var(), rel=1e-8)
    assert result.measures["many"]["mean"][1] == pytest.approx(law.sf(69)[1], rel=1e-6, abs=0)
    assert result.error_is_estimate


@pytest.mark.mpi
def test_a_bounded_measure_of_a_yule_process_has_a_true_bound(model):
    result = transient(model(YULE), ["x>100", "max(0, min(x, 50))"], [3.0])
    law = stats.geom(math.exp(-3))
    exact = law.sf(100), law.sf(np.arange(50)).sum()
    for found, mean in zip(result.measures.values(), exact, strict=True):
        assert found["mean"][0] == pytest.approx(mean, rel=1e-9)
    assert not result.error_is_estimate


@pytest.mark.mpi
def test_the_bound_covers_what_escapes_at_a_loose_tolerance(model):
    result = transient(model(TWO_COUNTERS), "x+y>150", [30.0], tolerance=1e-2)
    found = result.measures["x+y>150"]
    assert abs(found["mean"][0] - stats.poisson(150).sf(150)) <= found["error_bound"] < 1e-2
    assert found["error_bound"] >= result.details["escaped_mass"] > 0


@pytest.mark.mpi
def test_a_long_thin_chain(model):
    result = transient(model(COUNTER), "x>=10100", [5000.0])
    assert result.measures["x>=10100"]["mean"][0] == pytest.approx(
        stats.poisson(10_000).sf(10_099), rel=1e-9
    )
    assert result.details["states"] < 35_000


@pytest.mark.mpi
def test_a_stiff_chain_is_scouted_by_implicit_steps(model):
    result = passage(model(TWO_COUNTERS + FLIP), target="x=3", times=[0.01, 1.0])
    exact = stats.gamma(3, scale=0.5).cdf([0.01, 1.0])
    assert result.cdf([0.01, 1.0]) == pytest.approx(exact, rel=1e-6)
    assert result.details["escaped_mass"] < 1e-11


def test_the_switch_whose_counts_have_no_limit():
    result = passage(ROOT / "tests/cases/unbounded_switch.sm", target="switched", times=[100])
    assert result.cdf(100) == pytest.approx(0.388268106066, abs=1e-10)


@pytest.mark.parametrize("target", ["p2>10", "p2>5 & p1>5"])
def test_the_hill_toggle_agrees_with_a_box_that_is_generated_whole(target, tmp_path, monkeypatch):
    path = outside("qcomp/hill-toggle.prism")
    found = passage(path, target=target, times=[10]).cdf(10)
    monkeypatch.setattr(race, "WHOLE_STATES", math.inf)
    (tmp_path / "box.sm").write_text(path.read_text().replace("[] true", "[] p1+p2<200"))
    boxed = passage(tmp_path / "box.sm", target=target, times=[10]).cdf(10)
    assert found == pytest.approx(boxed, rel=1e-6, abs=0)


@pytest.mark.mpi
def test_a_box_of_a_trillion_states(model):
    queues = "".join(
        f"{x} : [0..999]; [] {x}<999 -> {rate} : ({x}'={x}+1); [] {x}>0 -> {x} : ({x}'={x}-1);"
        for x, rate in zip("abcd", (10, 1, 0.1, 0.01), strict=True)
    )
    result = transient(model(queues), "a+b+c+d", [1.0])
    found = result.measures["a+b+c+d"]
    assert abs(found["mean"][0] + 11.11 * math.expm1(-1)) <= found["error_bound"] < 1e-7
    assert not result.error_is_estimate
    assert result.details["states"] < 40_000


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("limit", "times", "is_whole"), [(40, [5.0], True), (4000, [5.0], False), (80, [40.0], True)]
)
def test_a_small_chain_and_one_that_is_needed_stay_whole(model, limit, times, is_whole):
    text = TWO_COUNTERS.replace("true -> 2", f"x<{limit} -> 2").replace(
        "true -> 3", f"y<{limit} -> 3"
    )
    result = passage(model(text), target="x=40", times=times)
    assert ("escaped_mass" not in result.details) == is_whole
    assert result.moments == ([pytest.approx(20, rel=1e-9)] if is_whole else [])


@pytest.mark.mpi
def test_quantiles_beyond_the_times_move_the_horizon(model):
    levels = [1e-9, 0.5, 0.999999]
    result = passage(model(TWO_COUNTERS), target="x=10", times=[0.1], quantiles=levels)
    exact = stats.gamma(10, scale=0.5).ppf(levels)
    assert list(result.quantiles.values()) == pytest.approx(exact, rel=1e-7)


@pytest.mark.mpi
def test_a_quantile_that_too_few_reach(model):
    result = passage(model(TWO_COUNTERS + "z : int; [] true -> 1 : (z'=z+1);"), target="x=1",
                     avoid="y=1", times=[0.1], quantiles=[0.2, 0.5])  # fmt: skip
    assert result.quantiles == {0.2: pytest.approx(math.log(2) / 5, rel=1e-8), 0.5: math.inf}


def test_a_quantile_that_cannot_be_told_from_never_is_an_error(model):
    text = "x : int; s : [0..2]; [] s=0 -> 1 : (s'=1) + 3 : (s'=2);" + INFINITE_SERVER[8:]
    with pytest.raises(LimitError, match=r"the CDF is 0.25 .* may not exist"):
        passage(model(text), target="s=1", times=[1.0], quantiles=[0.5])


@pytest.mark.mpi
def test_a_result_goes_on_or_says_what_to_ask_for(model, comm):
    text = TWO_COUNTERS.replace("true -> 3", "y<9999 -> 3")
    result, law = passage(model(text), target="x=20", times=[1.0]), stats.gamma(20, scale=0.5)
    assert "escaped_mass" in result.details
    assert math.isnan(result.cdf(math.inf))
    later = [
        (lambda: result.cdf(9.0), law.cdf(9.0), "`times`"),
        (lambda: result.ppf(0.99), law.ppf(0.99), "`quantiles`"),
        (result.mean, 10.0, "`moments=1`"),
    ]
    for ask, exact, advice in later:
        if comm.size == 1:
            assert ask() == pytest.approx(exact, rel=1e-8)
        else:
            with pytest.raises((LimitError, InputError), match=advice):
                ask()


def test_a_result_survives_a_question_that_fails(model):
    result = passage(model(TWO_COUNTERS), target="x=20", times=[5.0], max_states=5000)
    with pytest.raises(LimitError, match="max_states"):
        result.mean()
    result = passage(model(TWO_COUNTERS), target="x>=y+20", times=[5.0], max_states=20_000)
    before = result.cdf(5.0)
    with pytest.raises(LimitError, match="max_states"):
        result.cdf(500.0)
    assert result.cdf(5.0) == before
    assert result.cdf(6.0) > before


def test_a_target_that_is_not_met_is_not_called_unreachable(model, monkeypatch):
    monkeypatch.setattr(growth, "DEEP_STATES", 0)
    monkeypatch.setattr(growth, "DEEP_GROWTH", 1.5)
    result = passage(model(TWO_COUNTERS), target="x=5000", times=[1.0])
    assert (result.cdf(1.0), result.arrival_probability, result.quantiles) == (0, None, {})
    assert ["too small to be worth" in text for text in result.warnings] == [True]


def test_time_zero_alone(model):
    assert passage(model(TWO_COUNTERS), target="x=1", times=[0.0]).pdf(0.0) == pytest.approx(2)
    assert transient(model(YULE), "x", [0.0]).measures["x"]["mean"] == [1]


def test_a_passage_that_ends_in_a_vanishing_state(tmp_path):
    (tmp_path / "m.mod").write_text(
        r"""\model{ \statevector{ \type{int}{kept, new, gone} } \initial{ kept = 0; }
        \transition{come}{ \condition{!new} \action{next->new = 1;} \rate{4} }
        \transition{keep}{ \condition{new} \weight{1} \action{next->new = 0; next->kept = kept+1;} }
        \transition{drop}{ \condition{new} \weight{3} \action{next->new = 0; next->gone = gone+1;} }
        }"""
    )
    result = passage(tmp_path / "m.mod", target="kept == 1 && new", times=[2.0])
    assert_within_bounds(result, 1 - (4 * math.exp(-2) - math.exp(-8)) / 3)
    assert "escaped_mass" in result.details


def test_a_cdf_far_below_the_tolerance_has_its_digits(model):
    result = passage(model(TWO_COUNTERS), target="x=60", times=[1.0])
    assert result.cdf(1.0) == pytest.approx(stats.poisson(2).sf(59), rel=1e-6, abs=0)


@pytest.mark.mpi
@pytest.mark.parametrize(("start_counts", "exact"), [(False, 0.0), (True, 1.0)])
def test_a_start_in_the_target(model, start_counts, exact):
    text = (
        "f : [0..1]; [] f=0 -> 1 : (f'=1); [] f=1 -> 1 : (f'=0); y : int; [] f=1 -> 9 : (y'=y+1);"
    )
    result = passage(model(text), target="f=0", times=[2.0], start_counts=start_counts)
    assert result.cdf(2.0) == pytest.approx(exact or stats.gamma(2).cdf(2.0), rel=1e-9)


def test_a_start_in_the_target_keeps_the_moves_of_idle_variables(model):
    text = INFINITE_SERVER + "y : int; [] true -> 70 : (y'=y+1);"
    result = passage(model(text), target="x=0", times=[0.01], lump="auto")
    whole = passage(model(text.replace("y+1", "1-y")), target="x=0", times=[0.01], max_states=999)
    assert result.cdf(0.01) == pytest.approx(whole.cdf(0.01), rel=1e-9)
    assert result.cdf(0.01) > 0.4


@pytest.mark.mpi
@pytest.mark.parametrize("question", [{}, {"times": [1.0], "moments": 1}, {"quantiles": [0.5]}])
def test_what_needs_all_of_an_infinite_chain_is_refused(model, question):
    with pytest.raises(LimitError, match="infinitely many states, since nothing limits y"):
        passage(model(TWO_COUNTERS), target="x=3", **question)


@pytest.mark.parametrize(
    "command",
    ["x!=7777 -> 1", "true -> 7777-x", "2*x+1!=15555 -> 1", "x*x!=7777*7777 -> 1", "x<7777 -> 1"],
)
def test_a_long_finite_chain_is_not_taken_for_an_infinite_one(model, command):
    result = sojourn.steady(model(f"x : int; [] {command} : (x'=x+1);"), "x")
    assert result.details["states"] == 7778


def test_a_round_of_several_transitions_shows_an_infinite_chain(model):
    text = "x : int; s : [0..2]; [] s<2 -> 1 : (s'=s+1); [] s=2 -> 1 : (s'=0) & (x'=x-1);"
    with pytest.raises(LimitError, match="nothing limits x"):
        sojourn.steady(model(text), "x")


@pytest.mark.long
@pytest.mark.mpi
def test_an_explosion_is_an_error(model, monkeypatch):
    monkeypatch.setattr("sojourn.engine.reduction.projection.trends.EXPLOSIVE_STATES", 5000)
    with pytest.raises(LimitError, match="seems to explode"):
        transient(model(YULE.replace("-> x", "-> x*x")), "x>5", [1.0])


def test_a_fault_counts_only_where_probability_goes(model):
    text = "x : int; [] true -> 1 : (x'=x+1); [] x>0 -> pow(1.5, x) : (x'=x-1);"
    result = passage(model(text), target="x<0", avoid="x=-1", times=[1.0])
    assert "not finite" in result.warnings[0]
    with pytest.raises(InputError, match="not finite"):
        passage(model("x : int; [] true -> pow(2.0, x) : (x'=x+1);"), target="x<0", times=[1.0])


@pytest.mark.mpi
def test_a_region_outgrows_the_ranges_that_were_guessed(model):
    idle = "".join(f"{x} : int; [] x<0 -> 1 : ({x}'={x}+1);" for x in "abcdefg")
    result = transient(model(TWO_COUNTERS + idle), "x-y", [40.0], max_states=200_000)
    assert result.measures["x-y"]["mean"][0] == pytest.approx(-40, rel=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("stage", "calls", "resumed"), [("scout", 25, "a region of"), ("solve", 3, "uniformization")]
)
def test_a_stopped_run_resumes_on_other_ranks(model, comm, shared_path, stage, calls, resumed):
    question = {"target": "x=100", "times": [50.0], "partition": "stripes"}
    for folder, first, second in (("a", comm, Comm()), ("b", Comm(), comm)):
        question["checkpoint"] = shared_path / folder
        if first is comm or comm.rank == 0:
            stopper = Watcher(stage if first.rank == first.size - 1 else None, calls)
            with pytest.raises(Interrupted):
                passage(model(TWO_COUNTERS), **question, comm=first, progress=stopper)
        comm.barrier()
        if second is comm or comm.rank == 0:
            watcher = Watcher()
            result = passage(model(TWO_COUNTERS), **question, comm=second, progress=watcher)
            assert_within_bounds(result, stats.poisson(100).sf(99))
            assert resumed in watcher.notes


@pytest.mark.parametrize(
    "text",
    ["a-2*b", "a*b-b", "a/(b+4)", "pow(a, 2)+floor(b/2)", "b>0 ? -a : max(a, b)", "mod(x, 3)"],
)
def test_the_range_of_a_measure_holds_all_its_values(model, text):
    found = model("a : [0..5]; b : [-3..2]; x : int; [] true -> 1 : (x'=x+1);")
    low, high = value_range(expr := found.parse(text, ""), found.variables)
    grid = dict(zip("abx", np.meshgrid(range(6), range(-3, 3), range(-9, 9)), strict=True))
    values = evaluate(expr, grid)
    assert -30 < low <= values.min() <= values.max() <= high < 30
    assert value_range(found.parse(f"({text})+x*a", ""), found.variables) == (-math.inf, math.inf)
