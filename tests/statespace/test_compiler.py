"""Native code, the NumPy evaluator and constant folding are three independent implementations."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

from sojourn.statespace import expressions as e
from sojourn.statespace.compiler.native import NativeExpressions, call_expression
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import Variable

LAYOUT = Layout(
    [Variable("a", -3, 4, 0), Variable("b", -2, 3, 0), Variable("c", 0, 1, 0, e.Kind.BOOL)]
)
VALUES = np.array(list(itertools.product(range(-3, 5), range(-2, 4), (0, 1))))
A, B, C = e.variable("a"), e.variable("b"), e.variable("c", e.Kind.BOOL)
UNARY = ["neg", "abs", "not", *e.TO_INTEGER]
BINARY = [*e.COMPARISONS, *e.INTEGER, "add", "sub", "mul", "min", "max", "pow", "div", "and", "or"]
BINARY += ["ieee_div"]
TREES = st.recursive(
    st.sampled_from([A, B, C, *map(e.constant, (0, 2, -3, 0.5, -1.25, True))]),
    lambda inner: (
        st.builds(e.apply, st.sampled_from(UNARY), inner)
        | st.builds(e.apply, st.sampled_from(BINARY), inner, inner)
        | st.builds(e.apply, st.just("if"), inner, inner, inner)
    ),
    max_leaves=8,
)


@njit
def call_for_each(address, keys):
    return np.array([call_expression(address, keys, row) for row in range(len(keys))])


def check(expr):
    code, keys = NativeExpressions([expr], LAYOUT), LAYOUT.pack(VALUES)
    for key, values, native in zip(
        keys, VALUES, call_for_each(code.addresses[0], keys), strict=True
    ):
        try:
            expected = float(evaluate(expr, LAYOUT.columns(key[None])).item())
        except Fault:
            expected = math.nan
        assert native == pytest.approx(expected, rel=1e-13, nan_ok=True)
        a, b, c = values.tolist()
        folded = e.substitute(expr, {A: e.constant(a), B: e.constant(b), C: e.constant(bool(c))})
        if folded.is_constant:
            assert native == pytest.approx(float(folded.value), rel=1e-13, nan_ok=True)


@settings(max_examples=100)
@given(TREES)
def test_random_expressions(expr):
    check(expr)


@pytest.mark.parametrize("op", BINARY)
def test_each_operator(op):
    check(e.apply(op, A, B))
    check(e.apply(op, e.apply("mul", A, 0.75), B))


@pytest.mark.parametrize("name", e.MATH)
def test_each_function(name):
    x = e.apply("div", e.apply("add", A, 4.1), 4.0)
    check(
        e.apply(name, x, B) if name in ("hypot", "fmod", "atan2", "copysign") else e.apply(name, x)
    )


def test_integer_overflow_is_a_fault():
    huge = e.apply("mul", e.apply("pow", A, 30), e.apply("pow", A, 10))
    check(huge)
    with pytest.raises(Fault, match="64-bit"):
        evaluate(huge, {"a": np.array([3])})


@pytest.mark.parametrize("op", ["min", "max", "lt", "ge", "eq", "ne"])
def test_infinities_nans_and_signed_zeros(op):
    odd, zero = e.apply("ieee_div", A, B), e.apply("mul", B, 0.0)
    for pair in ((odd, zero), (zero, odd)):
        check(e.apply("ieee_div", 1, e.apply(op, *pair)))
