import numpy as np

from sojourn.engine.linear.elimination.wide import Wide

EXTREMES = np.array([0, 5e-324, 3e-310, 1e-300, 0.1, 1, 3, 1e300, np.finfo(float).max])


def test_doubles_come_back_exactly():
    assert np.array_equal(Wide.of(EXTREMES).scaled(0), EXTREMES)
    assert np.array_equal(Wide.of(EXTREMES, 10**12).scaled(10**12), EXTREMES)


def test_scaling_past_the_range_of_doubles():
    numbers = Wide.of(np.array([3.0, 3.0, 3.0, 0.0]))
    assert numbers.scaled(np.array([2, 10**10, -(10**10), -5000])).tolist() == [0.75, 0, np.inf, 0]


def test_logarithms_and_the_top():
    numbers = Wide.of(np.array([0.0, 8.0, 3.0]), np.array([9000, -5000, 4000]))
    np.testing.assert_allclose(numbers.log2(), [-np.inf, -4997, 4000 + np.log2(3)], rtol=1e-15)
    assert numbers.scaled(numbers.top()).tolist() == [0, 0, 1.5]
    assert numbers[:1].top() == numbers[:0].top() == 0
