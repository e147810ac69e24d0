"""The check of a quantile against the curve, and the interval that the curve's error gives it."""

import math

import numpy as np
import pytest
from scipy import stats

from sojourn.core.errors import LimitError
from sojourn.distributions.atom import Atom
from sojourn.distributions.budget import Source
from sojourn.distributions.distribution import Distribution, FurtherError
from sojourn.distributions.table import tabulated

LAW = stats.expon()


def exponential(error=1e-12, share=1.0, **fields):
    def curves(t):
        return share * LAW.pdf(t), share * LAW.cdf(t), 1 - share + share * LAW.sf(t)

    return Distribution("exact", curves, error, arrival_probability=share, moments=[1.0], **fields)


def interval(distribution, level):
    return tabulated(distribution, np.ones(1), [level]).quantile_intervals.get(level)


@pytest.mark.parametrize("error", [1e-12, None])
@pytest.mark.parametrize("wrong", [0.0, 0.1, 0.6932, 50.0, math.inf, math.nan])
def test_a_quantile_that_the_curve_contradicts_is_not_returned(wrong, error):
    found = exponential(error, find_quantile=lambda *_: wrong)
    found.cdf(1.0)
    assert found.ppf(0.5) == pytest.approx(math.log(2), rel=1e-13)


def test_a_far_tail_is_checked_by_the_survival_function():
    found = exponential(0.0, find_quantile=lambda *_: 45.0)
    assert found.isf(1e-20) == pytest.approx(LAW.isf(1e-20), rel=1e-13)


def test_a_contradicted_quantile_beyond_the_curve_is_refused():
    with pytest.raises(LimitError, match="lies beyond"):
        exponential(find_quantile=lambda *_: 1.0, horizon=2.0).ppf(0.99)


@pytest.mark.parametrize("fit", [0.0, 1e-6, 0.02])
def test_an_interval_allows_for_the_whole_budget_and_little_more(fit):
    table = tabulated(exponential(1e-9), np.ones(1), [0.9])
    table.distribution.further_errors.append(FurtherError(Source.FIT, lambda *_: fit, True))
    (low, high), error = table.quantile_intervals[0.9], 1e-9 + fit
    assert LAW.ppf(0.9 - 1.5 * error) < low < LAW.ppf(0.9 - error)
    assert LAW.ppf(0.9 + error) < high < LAW.ppf(0.9 + 1.5 * error)


def test_a_level_within_the_error_of_the_limit_has_no_upper_end():
    low, high = interval(exponential(1e-3), 0.9999)
    assert LAW.ppf(0.998) < low < LAW.ppf(0.9989) and high == math.inf
    low, high = interval(exponential(1e-3, share=0.5), 0.5001)
    assert 0 < low < LAW.ppf(0.998) and high == math.inf
    assert interval(exponential(1e-3, share=0.5), 0.6) == (math.inf, math.inf)


def test_intervals_at_atoms_and_on_a_flat_stretch():
    law = stats.rv_discrete(values=([1, 3], [0.5, 0.5]))
    steps = Distribution("steps", lambda t: (0 * t, law.cdf(t), law.sf(t)), 1e-12)
    assert interval(steps, 0.3) == pytest.approx((1, 1), rel=1e-12)
    low, high = interval(steps, 0.5)
    assert 0.999 < low < 1 and 3 <= high < 3.5
    assert interval(Atom(0.4, 0.6).added_to(exponential()), 0.3) == (0, 0)


def test_a_method_with_no_error_figure_gives_no_interval():
    assert interval(exponential(None), 0.5) is None


def test_curves_stay_within_their_ranges():
    found = Distribution("rough", lambda t: (-1e-9 * t, t + 1e-9, -1e-9 * t), 1e-8)
    assert (found.pdf(1), found.cdf(1), found.sf(1)) == (0, 1, 0)
