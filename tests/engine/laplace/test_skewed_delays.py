"""Weibull, lognormal and Pareto delays."""

import math

import numpy as np
import pytest
from flint import acb, ctx
from scipy import stats
from semi_markov import with_delays

import sojourn
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.distributions.laws.quadrature import pareto_transform, weibull_transform

LAWS = {
    "weibullLT(0.5, 2, s)": stats.weibull_min(0.5, scale=2),
    "weibullLT(6, 2, s)": stats.weibull_min(6, scale=2),
    "lognormalLT(-1, 1.5, s)": stats.lognorm(1.5, scale=math.exp(-1)),
    "lognormalLT(1, 0.1, s)": stats.lognorm(0.1, scale=math.e),
    "paretoLT(2.5, 0.5, s)": stats.pareto(2.5, scale=0.5),
}
POINTS = np.outer(10.0 ** np.arange(-24, 25, 3), [1, 1 + 1j, 1e-3 + 1j, 0.2 - 1j]).ravel()


def passage(*moves, **options):
    return sojourn.passage(with_delays(*moves), target="x == 9", progress=Progress(), **options)


@pytest.mark.parametrize(
    ("transform", "shape", "formula"),
    [
        (weibull_transform, 1.0, lambda s: 1 / (1 + s)),
        (weibull_transform, 2.0, lambda s: (s * s / 4).hypgeom_u(1, 0.5) / 2),
        (weibull_transform, 0.5, lambda s: (1 / (4 * s)).hypgeom_u(1, 1.5) / (4 * s)),
        (pareto_transform, 0.3, lambda s: 0.3 * s.hypgeom_u(1, 1 - acb(0.3))),
        (pareto_transform, 7.5, lambda s: 7.5 * s.hypgeom_u(1, -6.5)),
    ],
)
def test_the_transforms_keep_their_digits(transform, shape, formula):
    values, complements = transform(shape, POINTS)
    with ctx.workprec(400):
        for s, value, complement in zip(POINTS, values, complements, strict=True):
            wanted = formula(acb(s))
            assert abs(value - complex(wanted)) < 3e-14 * float(formula(acb(s.real)).real)
            assert complement == pytest.approx(complex(1 - wanted), rel=3e-14, abs=0)


@pytest.mark.parametrize("delay", LAWS)
def test_one_delay_is_inverted_and_drawn(delay):
    law, move = LAWS[delay], (0, 1, delay, 9)
    times = law.ppf([1e-12, 0.01, 0.5, 0.99, 1 - 1e-7])[delay.startswith("pareto") :]
    found = passage(move, times=times, moments=2)
    assert np.abs(found.cdf(times) - law.cdf(times)).max() <= found.error_bound < 2e-10
    assert found.cdf(times[0]) == pytest.approx(law.cdf(times[0]), rel=1e-6, abs=0)
    assert found.moments == pytest.approx([law.mean(), law.var() + law.mean() ** 2], rel=1e-12)
    drawn = passage(move, times=times, method="simulation", samples=20_000)
    assert np.abs(drawn.cdf(times) - law.cdf(times)).max() < drawn.error_bound


def test_laguerre_takes_a_smooth_one():
    found = passage((0, 1, "weibullLT(3, 2, s)", 9), times=[1, 3], method="laguerre")
    assert found.sf([1, 3]) == pytest.approx(np.exp([-1 / 8, -27 / 8]), rel=0, abs=1e-10)


def test_moments_are_infinite_where_they_are():
    first = (0, 1, "expLT(1, s)", 1)
    assert passage(first, (1, 1, "paretoLT(2, 3, s)", 9), moments=3).moments == [
        pytest.approx(7),
        math.inf,
        math.inf,
    ]
    endless = passage((0, 1, "paretoLT(0.5, 1, s)", 9))
    assert endless.mean() == math.inf and endless.ppf(0.9) == pytest.approx(100, rel=1e-7)
    unused = "(1 - x) * paretoLT(0.5, 1, s) + x * expLT(2, s)"
    assert passage(first, (1, 1, unused, 9), moments=1, times=[1]).mean() == pytest.approx(1.5)


def test_long_run_shares_follow_the_means():
    def share(down):
        model = with_delays((0, 1, "weibullLT(0.5, 2, s)", 1), (1, 1, down, 0))
        return sojourn.steady(model, "x").measures["x"]["mean"]

    assert share("paretoLT(1.5, 2, s)") == pytest.approx(0.6)
    with pytest.raises(InputError, match=r"line 3.*infinite mean"):
        share("paretoLT(1, 2, s)")


@pytest.mark.parametrize("method", ["euler", "simulation"])
@pytest.mark.parametrize(
    "delay", ["weibullLT(0, 1, s)", "lognormalLT(0, -1, s)", "paretoLT(2, 0, s)"]
)
def test_bad_parameters_are_named(delay, method):
    with pytest.raises(InputError, match=rf"line 2.*{delay[:7]}.* needs"):
        passage((0, 1, delay, 9), method=method)


def test_an_unknown_delay_lists_the_known_ones():
    with pytest.raises(InputError, match=r"known delays are expLT, .*paretoLT"):
        with_delays((0, 1, "weibull(1, 2, s)", 9))
    builder = sojourn.ModelBuilder().variable("x", 0, 1)
    with pytest.raises(InputError, match=r"known delays are expLT, .*paretoLT"):
        builder.transition("t", updates={"x": 1}, delay="cauchyLT(1, s)").build()
