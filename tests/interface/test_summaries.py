"""What a person reads: digits, errors, warnings and plots."""

import math
import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sojourn
from sojourn.cli.display import Display
from sojourn.core.progress import Progress
from sojourn.results.remarks import said_once
from sojourn.results.rounding import Below, Reported, probability, quantile, span
from support import EXAMPLES, call_sojourn

ERLANG = "ctmc\nconst double r = 2;\nmodule m\nx : [0..3];\n[] x<3 -> r : (x'=x+1);\nendmodule\n"
DESK = {"arrivals": 3, "rate": 1, "servers": 4, "abandonment": 0.5}
sizes = st.builds(
    lambda digits, power: digits * 10.0**power, st.floats(1, 10), st.integers(-150, 150)
)
shares = st.builds(lambda power: 10.0**power, st.floats(-17, 1))


@pytest.fixture
def erlang(tmp_path):
    path = tmp_path / "erlang.sm"
    path.write_text(ERLANG)
    return path


def legend_of(axes):
    return [text.get_text().strip() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("figure", "alone", "stated"),
    [
        (Reported(1 / 3, 0.0), "0.3333333333", "0.3333333333"),
        (Reported(1 / 3, 1e-16), "0.3333333333", "0.3333333333 ± 4e-11"),
        (Reported(1 / 3, 2e-4), "0.3333", "0.3333 ± 0.0003"),
        (Reported(1 / 3, 6e-4), "0.333", "0.3333 ± 0.0007"),
        (Reported(1 / 3, None), "0.3333", "0.3333"),
        (Reported(0.9996, 2e-3), "1.000", "1.000 ± 0.003"),
        (Reported(-15432.1, 120.0), "-15400", "-15400 ± 200"),
        (Reported(7.64177e7, 1e5), "7.64e+07", "7.64e+07 ± 200000"),
        (Reported(9.9e-13, 9.9e-13), "<2e-12", "no right digit (<2e-12)"),
        (Reported(0.5, math.inf), "no right digit", "no right digit"),
        (Reported(math.inf, math.inf), "infinite", "infinite"),
        (probability(1.0002, 1e-4), "1.0000", "1.0000 ± 0.0001"),
        (probability(0.7, 0.5), "<1", "no right digit (0.1 to 1.0)"),
        (quantile(205.2, (198.4, 212.1), True), "210", "205 (198 to 213)"),
        (
            quantile(44.88, (41.37, math.inf), True),
            "no right digit",
            "no right digit (at least 41.3)",
        ),
    ],
)
def test_how_a_figure_is_written(figure, alone, stated):
    assert (figure.rounded(), figure.stated()) == (alone, stated)


@given(sizes, shares, st.sampled_from([-1, 1]))
def test_what_is_printed_covers_the_error_and_has_no_digit_below_it(size, share, sign):
    value, error = sign * size, share * size
    alone, slack = Reported(value, error).rounded(), 1 + 1e-5
    if isinstance(alone, Below):
        assert share > 0.316 and float(alone[1:]) >= size + error
        return
    centre, radius = map(float, Reported(value, error).stated().split(" ± "))
    assert abs(centre - value) + error <= slack * radius <= max(3 * error, 2e-9 * size)
    if "." in alone:  # the zeros of a whole number only fill its places
        assert error < math.sqrt(10) * slack * 10.0 ** Decimal(alone).as_tuple().exponent
    low, high = map(float, span(size - error, size + error).split(" to "))
    assert low <= size - error and size + error <= high


def test_a_loose_tolerance_leaves_fewer_digits_and_json_keeps_them(erlang):
    found = sojourn.passage(erlang, target="x=3", quantiles=0.5, method="euler", tolerance=1e-4)
    centre, radius = re.search(r"50% by +(\S+) ± (\S+)", str(found)).groups()
    assert len(centre) < 10 < len(repr(found.to_dict()["quantiles"]["0.5"]))
    assert abs(float(centre) - 1.3370301568617806) <= float(radius)  # of gamma(3, scale=0.5)
    assert "bound" not in str(found) and "an estimate" in str(found)


def test_simulated_quantiles_show_their_intervals(erlang, tmp_path):
    asked = {"target": "x=3", "quantiles": 0.9, "method": "simulation", "samples": 500}
    swept = sojourn.passage(erlang, vary="r=2,4", **asked)
    for result in (sojourn.passage(erlang, **asked), swept):
        low, high = map(float, re.search(r"\((\S+) to (\S+)\)", str(result)).groups())
        assert low < 2.66116 < high < 1.3 * low and "bound" not in str(result)
    swept.save(tmp_path / "out.csv")
    header, row, _ = (tmp_path / "out.csv").read_text().splitlines()
    assert header.endswith(",error_is_estimate") and row.endswith(",true")


@pytest.mark.parametrize(
    ("question", "detail"),
    [
        ("passage --target x=3", "uniformization"),
        ("passage --target x=3 --vary r=1,2", "uniformization"),
        ("size --target x=3 --vary r=1:4 --quantiles 0.5 --within 1", "uniformization"),
        ("transient --measure x --times 1", "uniformization"),
        ("steady --measure x", "solver"),
        ("check --property P=?[F<=1(x=3)]", "time"),
        ("explore", "time"),
    ],
)
def test_only_verbose_shows_the_solver_and_the_stages(erlang, question, detail):
    name, *options = question.split()
    plain, verbose = (call_sojourn(name, erlang, *options, *more) for more in ([], ["--verbose"]))
    assert detail in verbose.stdout and detail not in plain.stdout + plain.stderr
    timings = re.compile(r"^time +[\d.]+ s", re.MULTILINE)
    assert timings.search(verbose.stdout) and not timings.search(plain.stdout)


def test_a_sweep_and_a_comparison_warn_once_in_the_models_terms():
    network = sojourn.network({"desk": DESK})
    asked = {"waiting": "desk", "quantiles": 0.5, "samples": 100, "progress": Progress()}
    (said,) = sojourn.passage(network, vary="desk.servers=3:5", **asked).warnings
    assert said.startswith("some jobs abandon or are lost, so the waiting time at desk has")
    compared = sojourn.compare(network, **asked | {"progress": Progress()})
    assert sum(said in text for text in compared.warnings) == 1


def test_those_that_finish_include_those_that_never_wait():
    asked = {"waiting": "desk", "quantiles": [0.5, 0.9], "progress": Progress()}
    found = sojourn.passage(sojourn.network({"desk": DESK}), **asked)
    late = found.arrivals_quantiles[0.9]
    assert found.cdf(late) == pytest.approx(0.9 * found.arrival_probability, rel=1e-9)
    assert "of those that finish  50% by 0\n" in str(found)


def test_a_warning_that_is_taken_back_is_never_shown(capsys):
    display = Display()
    with display.tentatively():
        display.warn("of a coarse fit")
        display.warnings.clear()
        display.warn("of the last fit")
    for text in 2 * display.warnings:
        display.warn(text)
    assert capsys.readouterr().err == "warning: of the last fit\n"


def test_warnings_that_differ_in_numbers_merge_across_runs_but_not_within_one():
    said = {
        "N=1": ["line 3 is odd", "line 7 is odd", "off by 1e-05", "q1 is full"],
        "N=2": ["line 3 is odd", "line 7 is odd", "off by 0.25", "q2 is full"],
    }
    assert said_once(said, "at ") == [
        "line 3 is odd",
        "line 7 is odd",
        "at N=1 (and likewise N=2): off by 1e-05",
        "at N=1: q1 is full",
        "at N=2: q2 is full",
    ]


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("times", [None, [0.5, 1]])
def test_marks_lie_on_a_curve_that_is_named_for_the_event(times, log):
    network = sojourn.network({"$desk_$": DESK})
    asked = {"quantiles": [0.5, 0.8, 0.919, 0.99], "times": times, "progress": Progress()}
    found = sojourn.passage(network, waiting="$desk_$", **asked)
    axes = found.plot(log=log).axes[1]
    curve, *marks = axes.lines
    assert "waiting time at $desk_$" in axes.get_ylabel()
    assert not axes.yaxis.label.get_parse_math() and axes.get_ylim()[1] <= 1
    assert legend_of(axes)[:2] == ["survival function" if log else "CDF", "50% by 0"]
    assert len(marks) == 3 and len(curve.get_xdata()) > 100  # 99% are never served
    for (time,), (height,) in (mark.get_data() for mark in marks):
        assert height == pytest.approx(found.sf(time) if log else found.cdf(time), rel=1e-9)
        assert np.interp(time, *curve.get_data()) == pytest.approx(height, rel=1e-9)


def test_a_files_own_target_names_the_event():
    found = sojourn.passage(EXAMPLES / "voting.mod", times=[10])
    assert "time to reach p2==CC\n" in str(found)


def test_the_axis_of_a_transient_probability_ends_at_1(erlang):
    chance, _, count, _ = sojourn.transient(erlang, ["x=3", "x"], "0:20:1").plot().axes
    assert chance.get_ylim() == (0, 1) and count.get_ylim()[1] > 3
    assert legend_of(chance) == ["mean of x=3"]
