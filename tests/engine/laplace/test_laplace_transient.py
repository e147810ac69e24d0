"""Measures over time in semi-Markov chains."""

import numpy as np
import pytest
from dense import dnamaca
from scipy import linalg, stats
from semi_markov import with_delays

import sojourn
from sojourn.core.errors import ConvergenceError, NotApplicable
from sojourn.core.progress import Progress
from sojourn.engine.laplace import transient

TIMES = np.array([0, 0.05, 0.7, 2.3, 9.1, 40.5])


def alternating(up, down):
    return with_delays((0, 1, up, 1), (1, 1, down, 0))


def measured(model, measure, times=TIMES, **options):
    found = sojourn.transient(model, {"f": measure}, times, progress=Progress(), **options)
    return found.measures["f"]


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "laguerre"])
def test_erlang_delays_agree_with_their_stages(method):
    moves = [(0, 1, "erlangLT(3, 2, s)", 1), (1, 3, "expLT(2, s)", 0), (1, 1, "expLT(2, s)", 2)]
    model = with_delays(*moves, (2, 9, "expLT(1, s)", 0), (2, 1, "expLT(1, s)", 3))
    rates = np.zeros((5, 5))
    rates[[0, 1, 2, 2, 3, 3], [1, 2, 0, 3, 0, 4]] = 3, 3, 1.5, 0.5, 0.9, 0.1
    shares = np.array([linalg.expm((rates - np.diag(rates.sum(1))) * t)[0] for t in TIMES])
    found = sojourn.transient(
        model, {"x": "x", "busy": "x == 1"}, TIMES, method=method, progress=Progress()
    )
    for name, values in (("x", np.array([0, 0, 1, 2, 3])), ("busy", np.eye(5)[2])):
        mean, measure = shares @ values, found.measures[name]
        assert np.abs(measure["mean"] - mean).max() <= measure["error_bound"] < 1e-9
        assert measure["variance"] == pytest.approx(shares @ values**2 - mean**2, rel=0, abs=3e-9)
    assert found.error_is_estimate and "an estimate" in str(found)


def test_a_fixed_repair_time_leaves_kinks():
    times = np.array([0.4, 1.5, 3.3, 12.7])
    repairs = np.arange(13)[:, None]
    up = (stats.poisson.pmf(repairs, 0.8 * (times - repairs).clip(min=0)) * (times > repairs)).sum(
        0
    )
    found = measured(alternating("expLT(0.8, s)", "detLT(1, s)"), "x == 0", times)
    assert np.abs(found["mean"] - up).max() <= found["error_bound"] < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("small_chain", [0, 100])
def test_fixed_delays_leave_jumps(monkeypatch, small_chain):
    monkeypatch.setattr("sojourn.engine.operators.operator.SMALL_STATES", small_chain)
    found = measured(alternating("detLT(1, s)", "detLT(0.001, s)"), "x", [0.5, 1, 1.001, 100.0995])
    assert found["mean"] == pytest.approx([0, 1, 0, 1], rel=0, abs=1e-12)
    model = with_delays((0, 1, "0.25 * detLT(1, s) + 0.75 * expLT(1, s)", 1))
    times = np.array([0.999, 1, 3])
    wanted = 0.25 * (times >= 1) - 0.75 * np.expm1(-times)
    assert measured(model, "x", times)["mean"] == pytest.approx(wanted, rel=0, abs=1e-10)


@pytest.mark.parametrize("delay", ["detLT(1, s)", "(detLT(1, s) + detLT(3, s)) / 2"])
def test_a_lasting_rhythm_is_resolved_or_refused(monkeypatch, delay):
    model = with_delays((0, 1, "erlangLT(2, 4, s)", 1), ("x > 0", 1, delay, "3 - x"))
    late = np.array([200.3, 201.3])
    odd = [
        np.diff(stats.gamma.cdf(t % 2 + np.arange(-1, 61), 4, scale=0.5))[::2].sum() for t in late
    ]
    found = measured(model, "x == 1", late, tolerance=1e-6)
    simulated = measured(model, "x == 1", late, method="simulation", samples=4000)
    assert (np.abs(found["mean"] - simulated["mean"]) < 2 * simulated["half_width"]).all()
    if delay.startswith("det"):
        assert np.abs(found["mean"] - odd).max() <= found["error_bound"] < 1e-5
    monkeypatch.setattr("sojourn.engine.laplace.points.BAND_POINTS", (1024, 1024))
    with pytest.raises(ConvergenceError, match="rhythm"):
        measured(model, "x == 1", [1e6])


def test_skewed_delays_agree_with_simulation():
    model = alternating(
        "weibullLT(1.7, 2, s)", "0.5 * lognormalLT(-1, 1, s) + paretoLT(0.8, 1, s) / 2"
    )
    found, simulated = (measured(model, "x", method=name) for name in ("auto", "simulation"))
    assert (np.abs(found["mean"] - simulated["mean"]) <= 2 * simulated["half_width"]).all()
    assert found["error_bound"] < 1e-8


def test_a_ctmc_can_be_inverted_too():
    rates = np.array([[-2, 2, 0], [1, -1.1, 0.1], [0, 0, 0]])
    wanted = [linalg.expm(rates * t)[0] @ [5, -1, 2] for t in TIMES]
    for solver in ("auto", "direct"):
        chain, values = sojourn.from_generator(rates), np.array([5.0, -1, 2])
        found = measured(chain, values, method="euler", linear_solver=solver)
        assert np.abs(found["mean"] - wanted).max() <= found["error_bound"] < 1e-8


@pytest.mark.mpi
def test_a_split_matrix_with_sources_and_excluded_states(monkeypatch):
    monkeypatch.setattr(transient, "choose_group_size", lambda moves, _: moves.comm.size)
    text = r"""\model{ \statevector{ \type{int}{x} } \initial{ x = 0; }
        \transition{up}{ \condition{x < 6} \action{next->x = x + 1;} UP }
        \transition{down}{ \condition{x > 0} \action{next->x = x - 1;} DOWN } }
        \transient{ \sourcecondition{x < 2} \targetcondition{x == 3} \excludedcondition{x == 5}
        \t_start{1} \t_stop{9} \t_step{4} }"""
    delay = r"\sojourntimeLT{ return expLT((x < 6) + (x > 0), s); }"
    delayed, raced = (
        sojourn.transient(dnamaca(text.replace("UP", how).replace("DOWN", how))).measures["target"]
        for how in (delay, r"\rate{1}")
    )
    assert delayed["mean"] == pytest.approx(raced["mean"], rel=0, abs=1e-9)


def test_a_checkpoint_keeps_the_s_points(tmp_path):
    model = alternating("erlangLT(3, 2, s)", "expLT(1, s)")
    first, again = (sojourn.transient(model, "x", TIMES, checkpoint=tmp_path) for _ in range(2))
    assert (again.details["s_points"], again.details["s_points_reused"]) == (
        0,
        first.details["s_points"],
    )
    assert (first.measures["x"]["mean"] == again.measures["x"]["mean"]).all()


def test_a_method_for_rates_names_the_one_for_delays():
    with pytest.raises(NotApplicable, match="euler"):
        measured(alternating("detLT(1, s)", "expLT(1, s)"), "x", method="uniformization")
