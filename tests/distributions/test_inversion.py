"""Inversion against closed forms: the result is right, and its error estimate covers the error."""

import math

import numpy as np
import pytest
from scipy import stats

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.inversion import Inversion, KnownParts, invert

METHODS = ("euler", "laguerre")


def gamma(shape):
    return lambda s: np.exp(-shape * np.log1p(s))


def uniform_from_1_to_2(s):
    return -np.exp(-s) * np.expm1(-s) / s


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [1, 2.5, 20, 1000])
def test_smooth_distributions(method, shape):
    exact = stats.gamma(shape)
    times, shares = np.linspace(0, exact.isf(1e-6), 60), [0.01, 0.5, 0.999]
    result = invert(gamma(shape), shape, method=method, times=times)
    assert np.abs(result.cdf(times) - exact.cdf(times)).max() <= result.error_bound <= 1e-10
    np.testing.assert_allclose(result.pdf(times), exact.pdf(times), rtol=0, atol=2e-9)
    np.testing.assert_allclose(result.ppf(shares), exact.ppf(shares), rtol=1e-8)
    assert result.error_is_estimate and not result.warnings


@pytest.mark.parametrize(("shape", "density"), [(0.5, math.inf), (1, 1), (1.05, 0), (3, 0)])
def test_the_density_at_zero(shape, density):
    assert invert(gamma(shape), 1).pdf(0) == pytest.approx(density, abs=1e-12)


def test_quantiles_close_to_zero():
    shares = [1e-3, 0.1]
    np.testing.assert_allclose(
        invert(gamma(0.1), 1).ppf(shares), stats.gamma(0.1).ppf(shares), 1e-6
    )


def test_a_curve_shares_its_points():
    def count(times):
        asked = []
        invert(lambda s: asked.append(len(s)) or 1 / (1 + s), times[-1], times=times)
        return sum(asked)

    times = np.linspace(0.1, 10, 100)
    assert count(times) < 5 * count(times[-1:])


@pytest.mark.parametrize("method", METHODS)
def test_a_kink_is_reported_and_covered(method):
    times = np.array([0.5, 1, 1.001, 1.5, 2, 3])
    result = invert(uniform_from_1_to_2, 3, method=method, times=times, most_points=1024)
    assert np.abs(result.cdf(times) - (times - 1).clip(0, 1)).max() <= result.error_bound < 1e-2
    assert len(result.warnings) == 1 and "kink" in result.warnings[0]


def test_times_away_from_a_kink_keep_their_digits():
    result = invert(uniform_from_1_to_2, 1.5, times=[0.9, 1.1, 2.1])
    np.testing.assert_allclose(result.cdf([0.9, 1.1, 2.1]), [0, 0.1, 1], atol=1e-10, rtol=0)
    assert not result.warnings


def test_a_jump_is_exact_if_known_and_reported_if_not():
    def transform(s):
        return 0.5 * np.exp(-s) + 0.5 / (1 + s)

    exact = 1 - 0.5 / math.e
    known = invert(transform, 1, KnownParts(atom_times=np.ones(1), atom_masses=np.full(1, 0.5)))
    assert known.cdf(1) == pytest.approx(exact, abs=1e-10)
    assert known.ppf(0.6) == 1 and not known.warnings
    unknown = invert(transform, 1, most_points=512)
    assert 0.2 < abs(unknown.cdf(1) - exact) <= unknown.error_bound and unknown.warnings
    with pytest.raises(ConvergenceError, match="use `method='euler'`"):
        invert(transform, 1, method="laguerre", most_points=256)


def test_a_quantile_on_a_plateau_is_where_it_begins():
    result = invert(lambda s: (1 + np.exp(-200 * s)) / 2 * gamma(50)(s), 100)
    assert stats.gamma(50).isf(1e-8) < result.median() < stats.gamma(50).isf(1e-13)


def test_accuracy_is_relative_to_the_chance_of_arriving():
    result = invert(lambda s: 1e-14 / (1 + s), 1, KnownParts(mass=1e-14))
    assert result.cdf(2) == pytest.approx(1e-14 * (1 - math.exp(-2)), rel=1e-9, abs=0)
    assert result.median() == math.inf


def test_what_cannot_be_known_is_refused():
    with pytest.raises(ConvergenceError, match="beyond the accuracy"):
        invert(gamma(1), 1).ppf(1 - 1e-14)
    with pytest.raises(ConvergenceError, match="no finite value"):
        invert(lambda s: np.full(len(s), np.nan), 1)


def test_a_frozen_result_answers_only_what_it_knows():
    inversion = Inversion(
        lambda s, _: (1 / (1 + s), 0 * s.real), 1, KnownParts(), "euler", 1e-10, 1024
    )
    inversion.prepare(np.array([1.0, 2.0]))
    inversion.freeze()
    result = inversion.distribution
    assert abs(result.cdf(0.8) + math.expm1(-0.8)) <= result.error_bound
    assert "too little solving" in result.warnings[0]
    for question in (lambda: result.cdf(3), lambda: result.ppf(0.99), lambda: result.cdf(1e-4)):
        with pytest.raises(LimitError, match="ask for it in"):
            question()
