"""Each law against SciPy's distribution of the same name, and against ball arithmetic."""

import math
import pickle
from dataclasses import astuple

import numpy as np
import pytest
from flint import acb, ctx
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from sojourn.distributions import laws

REFERENCES = {
    laws.exponential(2.0): stats.expon(scale=0.5),
    laws.Gamma(2.5, 2.0): stats.gamma(2.5, scale=0.5),
    laws.Uniform(0.5, 2.0): stats.uniform(0.5, 1.5),
    laws.Lognormal(-0.5, 0.6): stats.lognorm(0.6, scale=math.exp(-0.5)),
    laws.Weibull(1.5, 2.0): stats.weibull_min(1.5, scale=2),
    laws.Pareto(4.5, 0.7): stats.pareto(4.5, scale=0.7),
    laws.PhaseType((1.0, 0.0), ((0.0, 3.0), (0.0, 0.0)), (0.0, 3.0)): stats.gamma(2, scale=1 / 3),
}
TIMES = np.array([0, 0.3, 0.9, 1.7, 4])
POINTS = np.array([1e-12 + 1e-12j, 0.3, 1 + 3j])


@pytest.mark.parametrize("law", REFERENCES, ids=lambda law: law.name)
def test_curves_moments_and_transforms(law):
    exact = REFERENCES[law]
    assert law.least == exact.ppf(0)
    assert law.sf(TIMES) == pytest.approx(exact.sf(TIMES), rel=1e-12, abs=0)
    assert law.cdf(TIMES) == pytest.approx(exact.cdf(TIMES), rel=1e-12, abs=0)
    assert [law.moment(k) for k in range(4)] == pytest.approx([*map(exact.moment, range(4))], 1e-9)

    def tail(s):
        def damped(t):
            return exact.sf(t) * np.exp(-s * t)

        pieces = (0, law.least), (law.least, exact.isf(0))
        return sum(integrate.quad(damped, *ends, complex_func=True)[0] for ends in pieces)

    tails = np.array([*map(tail, POINTS)])
    values = (1 - POINTS * tails) * np.exp(POINTS * law.least)
    assert law.transform(POINTS) == pytest.approx(values, rel=1e-7, abs=0)
    assert np.array(law.transform_and_tail(POINTS)) == pytest.approx(
        np.array([values, tails]), rel=1e-7, abs=0
    )


@pytest.mark.parametrize("kind", laws.PARAMETRIC)
def test_columns_of_parameters_stand_for_a_law_in_each_row(kind):
    rows = np.array([[1.0, 2.0], [2.5, 3.0], [2.5, 4.0]])[:, : len(kind.__match_args__)]
    together = kind(*rows.T[:, :, None])
    transforms = np.array([np.broadcast_to(part, (3, 3)) for part in together.transforms(POINTS)])
    for at, row in enumerate(rows.tolist()):
        law = kind(*row)
        series = [law.moment(k) / math.factorial(k) for k in range(6)]
        assert together.moment_series(6)[at] == pytest.approx(series, rel=1e-13, abs=0)
        assert transforms[:, at] == pytest.approx(np.array(law.transforms(POINTS)), 1e-14, abs=0)


SIZES = st.floats(-12, 12).map(lambda power: 10**power)
FORMULAS = (
    st.builds(laws.exponential, SIZES)
    | st.builds(laws.Gamma, st.floats(0.01, 30), SIZES)
    | st.builds(lambda high, share: laws.Uniform(share * high, high), SIZES, st.floats(0, 0.99))
)


@given(FORMULAS, st.floats(-14, 3), st.floats(-1.5, 1.5))
def test_a_transform_and_its_complement_keep_their_digits(law, power, angle):
    s = np.array([10**power * np.exp(1j * angle) / law.mean])
    with ctx.workprec(300):
        balls = type(law)(*map(acb, astuple(law)))
        value, at_real = (
            balls.ball_transform(point) * (point * law.least).exp()
            for point in (acb(s[0]), acb(s[0].real))
        )
        complement = complex(1 - value)
    for found in (law.transform(s)[0], law.transforms(s)[0][0]):
        assert abs(found - complex(value)) < 1e-13 * float(at_real.real)
    assert law.transforms(s)[1][0] == pytest.approx(complement, rel=1e-14, abs=0)


def test_a_transform_ends_at_its_pole():
    values = laws.Gamma(2.0, 3.0).transform(np.array([-2, -4 + 1j]))
    assert values[0] == pytest.approx(9) and np.isnan(values[1])


def test_a_used_law_can_be_pickled():
    law = laws.Samples.of([3, 1, 1])
    expected = (2 + np.exp(-2 * POINTS)) / 3
    assert law.transform(POINTS) == pytest.approx(expected, rel=1e-14, abs=0)
    assert pickle.loads(pickle.dumps(law)) == law


def test_laws_are_spelt_as_in_the_digests_of_stored_chains():
    assert [*map(repr, [laws.Deterministic(1.0), *list(REFERENCES)[1:5]])] == [
        "Deterministic(time=1.0)",
        "Gamma(shape=2.5, rate=2.0)",
        "Uniform(low=0.5, high=2.0)",
        "Lognormal(mu=-0.5, sigma=0.6)",
        "Weibull(shape=1.5, scale=2.0)",
    ]
