"""Root finding and Poisson tails, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from scipy import stats

from sojourn.distributions import poisson
from sojourn.distributions.roots import bisect, bracket, first_crossing, first_integer


def test_a_bracket_grows_up_to_its_limit():
    assert bracket(lambda x: x >= 5, 1.0, 100.0) == (4, 8)
    assert bracket(lambda x: x >= 5, 7.0, 100.0) == (0, 7)
    assert bracket(lambda x: x >= 5, 1.0, 6.0, lambda x: 3 * x) == (3, 6)
    assert bracket(lambda x: x >= 5, 1.0, 4.5) == (4.5, math.inf)


def test_bisection_keeps_the_root_inside():
    low, high = bisect(lambda x: x * x >= 2, 1.0, 2.0, 30)
    assert low < math.sqrt(2) < high == low + 2.0**-30


def test_the_first_integer():
    found = [first_integer(lambda n, k=k: n >= k, 3, 9) for k in range(12)]
    assert found == [min(max(k, 4), 9) for k in range(12)]


@pytest.mark.parametrize("secant", [False, True])
def test_a_crossing_is_the_first_point_at_the_level(secant):
    for rising, level, root in [
        (np.expm1, 1.0, math.log(2)),
        (np.floor, 1.5, 2.0),
        (lambda x: np.minimum(x, 0.7), 0.7, 0.7),
    ]:
        found = first_crossing(rising, level, 0.0, 3.1, secant=secant)
        assert found == pytest.approx(root, rel=2e-14, abs=0)


@pytest.mark.parametrize("mean", [0.01, 3.0, 250.0, 1e6])
@pytest.mark.parametrize("tail", [1e-3, 1e-12])
def test_poisson_tails_are_bounded_from_above(mean, tail):
    law, steps = stats.poisson(mean), poisson.steps_needed(mean, tail)
    assert law.sf(steps - 1) <= poisson.tail_bound(mean, steps) <= tail
    assert law.sf(steps - 3 - 0.05 * math.sqrt(mean)) > tail
    count, bound = poisson.chernoff_cut(mean, tail)
    assert law.sf(count) <= bound <= tail
