"""Models of many commands, whose like ones share a loop, against the interpreter."""

from collections import defaultdict

import interpreter
import numpy as np
import pytest
from dense import dnamaca, prism
from hypothesis import given, settings
from hypothesis import strategies as st

import sojourn
from sojourn.core.errors import InputError
from sojourn.statespace.compiler import successors
from sojourn.statespace.compiler.native import NativeModel
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.layout import Layout

FEWEST = successors.WORTH_TABLES
RANGES = {"a": (0, 3), "b": (-2, 2), "c": (0, 1000), "d": (-(10**17), 10**17), "e": (5, 5)}


def ring(states, last=""):
    steps = (f"[] x={i} -> {i + 1} : (x'={(i + 1) % states});\n" for i in range(states))
    return prism(f"module m x : [0..{states - 1}];\n{''.join(steps)}{last} endmodule")


def code_of(model):
    return successors.SuccessorModule(model, Layout(model.variables), None).text


def check_successors(model, states):
    layout = Layout(model.variables)
    expander = Expander(NativeModel(model, layout))
    for state in states:
        batch, found = expander.expand(layout.pack(np.array([state]))), defaultdict(float)
        ends = zip(*layout.columns(batch.keys).values(), strict=True)
        for end, rate in zip(ends, batch.rates, strict=True):
            found[end] += rate
        assert found == pytest.approx(interpreter.successors(model, state), rel=1e-12)


@pytest.mark.parametrize("states", [FEWEST - 1, FEWEST, 4000])
def test_a_ring_with_a_command_for_each_state(states):
    model = ring(states)
    assert (code_of(model).count("\n") < 500) == (states >= FEWEST)
    found = sojourn.passage(model, target="x=0", moments=1, times=[1])
    assert found.mean() == pytest.approx((1 / np.arange(1, states + 1)).sum(), rel=1e-10)


@settings(max_examples=3)
@given(st.integers(0, 2**32))
def test_commands_that_differ_in_constants_and_variables(seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    def value(name, beyond=0):
        low, high = RANGES[name]
        return pick(low - beyond, high + beyond, *np.clip([-1, 0, 1, 2, 500, 501], low, high))

    def command(action):
        x, y = random.choice([*RANGES], 2)
        flag, op = pick("f", "g"), pick("=", "!=", "<", "<=", ">", ">=")
        guard, rate, update = pick(
            (f"{x}{op}{value(x, 1)} & {flag}", random.random(), f"({y}'={value(y)})"),
            (f"!{flag} & {value(x, 1)}{op}{x}", f"{pick(0, 1, 2)}*a", f"({flag}'=a>{value('a')})"),
            (f"{x}>{RANGES[x][0]} & {x}<{value(x, 1)}", "pow(1.5, a)", f"({x}'={x}-1) & (f'=g)"),
            (f"{flag}={pick('true', 'false')} | {x}={value(x)}", f"mod(c, {pick(2, 7)})", "true"),
        )
        return f"[{action}] {guard} -> {rate} : {update};\n"

    text = "".join(f"{name} : [{low}..{high}];" for name, (low, high) in RANGES.items())
    text += "f : bool; g : bool;" + "".join(command(f"s{i}" * (i < 60)) for i in range(300))
    partners = (f"[s{i}] z<={i % 3} -> {i} : (z'={i % 2}) + 1 : (z'=2);" for i in range(60))
    model = prism(f"module m {text} endmodule module n z : [0..2]; {''.join(partners)} endmodule")
    assert "@sieve" in code_of(model)
    states = [[*map(value, RANGES), *random.integers([2, 2, 3])] for _ in range(40)]
    check_successors(model, [tuple(map(int, state)) for state in states])


def test_priorities_hold_between_tables():
    transitions = "".join(
        rf"\transition{{t{i}}}{{\condition{{x>={i % 150 + 100 * (i < 150)}}}"
        rf"\action{{next->x={i % 200};}}\rate{{{i + 1}}}\priority{{{1 + (i < 150)}}}}}"
        for i in range(300)
    )
    model = dnamaca(rf"\model{{\statevector{{\type{{short}}{{x}}}}\initial{{x=0;}}{transitions}}}")
    check_successors(model, [(-1,), (0,), (99,), (100,), (300,)])


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("[] x={} -> (x'=x+2);", "x would become 200"),
        ("[] x={} -> 197-x : (x'=0);", "the rate is negative"),
        ("[] mod(1, {}-x)>=0 & x<0 -> (x'=0);", "mod with a divisor below 1"),
    ],
)
def test_a_fault_in_a_row_names_its_line(command, cause):
    rows = "".join(command.format(x) + "\n" for x in (300, 301, 198, 302))
    with pytest.raises(InputError, match=f"line 205: {cause}.*x=198"):
        sojourn.explore(ring(200, rows))


def test_a_long_shared_formula_and_a_deep_one():
    long, deep = "+".join(f"{i}*x" for i in range(300)), "".join(f"x={i}?{i}:" for i in range(900))
    steps = "".join(f"[] x>{i} -> {i}*f + g : (x'={i});" for i in range(FEWEST))
    model = prism(f"formula f={long}; formula g={deep}0; module m x:[0..200]; {steps} endmodule")
    layout = Layout(model.variables)
    rates = Expander(NativeModel(model, layout)).expand(layout.pack(np.array([[4]]))).rates
    assert rates.tolist() == [i * 4 * sum(range(300)) + 4 for i in range(4)]
