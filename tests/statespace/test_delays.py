"""The table of delays against SciPy's distributions and closed forms."""

import math

import numpy as np
import pytest
from flint import acb
from scipy import integrate, stats
from semi_markov import with_delays

from sojourn.cluster.comm import Comm
from sojourn.core.errors import ConvergenceError, InputError
from sojourn.statespace.delays.laws import DelayLaws
from sojourn.statespace.generator.generate import generate

UNIFORM, ERLANG = stats.uniform(1.5, 2.5), stats.gamma(3, scale=0.5)
CASES = {
    "expLT(2.0, s)": stats.expon(scale=0.5),
    "erlangLT(2.0, 3, s)": ERLANG,
    "gammaLT(2.0, 1.5, s)": stats.gamma(1.5, scale=0.5),
    "uniformLT(1.5, 4.0, s)": UNIFORM,
    "detLT(6.0, s) * expLT(1.0, s)": stats.expon(6),
    "uniformLT(0.0, 1.0, s) * uniformLT(1.0, 2.0, s)": stats.triang(0.5, 1, 2),
    "0.4 * uniformLT(1.5, 2.5, s) + 0.6 * uniformLT(2.5, 4.0, s) + 0 * detLT(1.0, s)": UNIFORM,
    "pow(2 / (2 + s), 3)": ERLANG,
    "exp(-3 * log(1 + s / 2))": ERLANG,
    "exp(-6 * s) / (1 + s)": stats.expon(6),
    "1 / sqrt(1 + 2 * s) / (1 + 2 * s)": stats.chi2(3),
    "(exp(-1.5 * s) - exp(-4 * s)) / (2.5 * s)": UNIFORM,
    "0.4 * exp(-1.5 * s) / s - 0.4 * exp(-4 * s) / s": UNIFORM,
}


def delays_of(*moves):
    return DelayLaws(generate(Comm(), with_delays(*moves)).delays)


@pytest.mark.parametrize("text", CASES)
def test_transforms_and_moments(text):
    delays, exact = delays_of((0, 1, text, 1)), CASES[text]
    least, most = exact.ppf(0), exact.isf(1e-17)
    moments = [exact.moment(k) / math.factorial(k) for k in range(1, 5)]
    assert delays.least[0] == least and not len(delays.atoms()[0])
    np.testing.assert_allclose(delays.moments(4)[0], [1, *moments], rtol=1e-12)
    for s in (0.01 + 0.02j, 1 + 3j):
        expected = integrate.quad(
            lambda x, s=s: exact.pdf(x) * np.exp(-s * (x - least)),
            least,
            most,
            points=[2],
            complex_func=True,
        )[0]
        assert delays.shifted(np.array([s]))[0, 0] == pytest.approx(expected, abs=1e-8)
        whole = complex(delays.ball_value(0, acb(s)))
        assert whole == pytest.approx(expected * np.exp(-s * least), abs=1e-8)
    tiny = np.array([1e-13 + 1e-13j])
    assert delays.complement(tiny)[0, 0] == pytest.approx(
        tiny[0] * (moments[0] - least), 1e-11, abs=0
    )
    assert 0 < abs(delays.shifted(np.array([1e4 + 0j]))[0, 0]) < 1e-3


def test_equal_delays_are_one_whatever_their_command():
    delays = delays_of(
        ("x < 50", 1, "x % 2 ? expLT(1.0 + x % 4, s) : detLT(1.0, s)", "x + 1"),
        ("x < 50", 1, "expLT(2.0, s)", "x + 1"),
    )
    assert sorted(delays.moments(1)[:, 1]) == [0.25, 0.5, 1]


def test_an_unused_branch_may_have_no_value():
    delays = delays_of(("x < 3", 1, "x == 0 ? 1 : expLT(6 / x, s)", "x + 1"))
    np.testing.assert_allclose(sorted(delays.moments(1)[:, 1]), [0, 1 / 6, 1 / 3])


@pytest.mark.parametrize(
    ("text", "atoms"),
    [
        ("0.25 + 0.5 * detLT(2.0, s) + 0.25 * expLT(1.0, s)", {0: 0.25, 2: 0.5}),
        ("pow(0.5 + 0.5 * exp(-s), 2) * uniformLT(1.0, 1.0, s)", {1: 0.25, 2: 0.5, 3: 0.25}),
        ("(2 + s) / (2 + 2 * s)", {0: 0.5}),
    ],
)
def test_atoms(text, atoms):
    _, times, masses = delays_of((0, 1, text, 1)).atoms()
    assert dict(zip(times, masses, strict=True)) == pytest.approx(atoms)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5 * expLT(1.0, s) + 0.4 * detLT(1.0, s)", r"is 0\.9 at s = 0"),
        ("expLT(2.0 - x, s)", r"x=2: expLT\(0, s\) needs a rate above 0"),
        ("uniformLT(x, 1.5, s)", r"x=2: uniformLT\(2, 1.5, s\) needs"),
        ("erlangLT(1.0, 2.5, s)", "whole number of stages"),
        ("detLT(1.0 - x, s)", r"x=2: detLT\(-1, s\)"),
        ("expLT(2 / (2 - x), s)", "x=2: its delay meets division by zero"),
        ("1 / s", "has no value at s = 0"),
        ("exp(s)", "can be negative"),
        ("1 / (1 - s)", "mean is too low"),
    ],
)
def test_errors_name_line_and_state(text, message):
    with pytest.raises(InputError, match=f"test.mod, line 3: transition 't1'.*{message}"):
        delays_of(("x < 3", 1, "expLT(1.0, s)", "x + 1"), ("x < 3", 1, text, "x + 1"))


def test_a_transform_above_1_is_refused():
    with pytest.raises(InputError, match="never exceeds 1"):
        delays_of((0, 1, "1 - s", 1)).shifted(np.array([5 + 0j]))


def test_a_heavy_tail_has_a_transform_but_no_moments():
    delays = delays_of((0, 1, "exp(-sqrt(s))", 1))
    assert delays.shifted(np.array([4 + 0j]))[0, 0] == pytest.approx(math.exp(-2))
    with pytest.raises(ConvergenceError, match="no Taylor series"):
        delays.moments(1, np.arange(1))
