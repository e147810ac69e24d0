"""The count of combinations that a sample allows, on sets of known size."""

import math

import numpy as np
import pytest

from sojourn.statespace.generator.estimate import by_collisions, combinations
from sojourn.statespace.model import Variable

RANDOM = np.random.default_rng(0)
COUNT = 20_000


def shared(tokens, places):
    """Sample the ways to put tokens in places, each of which is sometimes full."""
    chances = RANDOM.dirichlet(np.full(places, 0.5), COUNT)
    return np.vstack([RANDOM.multinomial(tokens, chances), tokens * np.eye(places, dtype=int)])


def without_neighbours(length):
    bits = RANDOM.integers(2, size=(COUNT, length))
    for at in range(1, length):
        bits[:, at] &= 1 - bits[:, at - 1]
    return bits


@pytest.mark.parametrize(
    ("sample", "size"),
    [
        (shared(40, 8), math.comb(47, 7)),
        (np.hstack([shared(9, 4), shared(9, 4)])[:, RANDOM.permutation(8)], 220**2),
        (without_neighbours(40), 267_914_296),  # the 42nd Fibonacci number
        (3 * RANDOM.integers(50, size=(COUNT, 5)) - 7, 50**5),
        (np.ones((COUNT, 3), int), 1),
    ],
    ids=["an equation", "two, interleaved", "pairs", "strides", "one state"],
)
def test_sets_with_such_rules_are_counted(sample, size):
    variables = [Variable("x", int(column.min()), int(column.max()), 0) for column in sample.T]
    assert combinations(sample, variables) == pytest.approx(size, rel=0.1)


def test_a_variable_that_is_still_growing_gets_its_declared_range():
    sample = np.column_stack([np.arange(COUNT), RANDOM.integers(100, size=COUNT)])
    variables = [Variable(name, 0, 999_999, 0) for name in "xy"]
    assert combinations(sample, variables) == pytest.approx(1e8, rel=1e-9)


def test_collisions_give_the_size_if_draws_are_even_and_less_if_not():
    even, skewed = (np.floor(1e6 * RANDOM.random((10 * COUNT, 1)) ** power) for power in (1, 4))
    assert by_collisions(even.astype(np.int64)) == pytest.approx(1e6, rel=0.05)
    assert 1e5 < by_collisions(skewed.astype(np.int64)) < 1e6
