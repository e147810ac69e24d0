import math

import numpy as np
import pytest
from arc_lists import dense_rates
from dense import dnamaca, from_arcs, from_rates, prism, rate_matrices, stationary
from hypothesis import given

import sojourn
from sojourn.cluster.comm import world
from sojourn.statespace.generator.generate import generate

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]


def rate_matrix(model):
    return dense_rates(generate(world(), model).arcs)


def net(variables, initial, *transitions, extra=""):
    body = "".join(
        f"\\transition{{t{number}}}{{\\condition{{{condition}}} \\action{{{action}}} {timing}}}\n"
        for number, (condition, action, timing) in enumerate(transitions)
    )
    vector = f"\\statevector{{\\type{{short}}{{{variables}}}}} \\initial{{{initial}}}"
    return dnamaca(f"\\model{{{vector}\n{body}}}\n{extra}")


@given(rate_matrices())
def test_the_chain_has_the_models_rates(rates):
    np.testing.assert_array_equal(rate_matrix(from_rates(rates)), rates)


def test_counts():
    found = sojourn.explore(from_arcs((0, 1, 1), (0, 2, 1), (1, 1, 1), (1, 1, 2), (0, 0, 3)))
    assert (found.states, found.transitions, found.deadlocks) == (3, 3, 1)


def test_states_of_several_words_are_sorted_and_exact():
    wide = "".join(f"w{k} : [-1000000000..1000000000] init -7;\n" for k in range(5))
    model = prism(f"""module m {wide} x : [0..20];
        [] w4<20 -> 1 : (w4'=w4+1); [] w2>-30 -> 2 : (w2'=w2-1);
        [] x<20 -> 3 : (x'=x+1); endmodule""")
    chain = generate(world(), model)
    assert chain.layout.words == 3
    keys = world().gather_arrays(chain.keys).tolist()
    assert keys == sorted(keys)
    assert len(set(map(tuple, keys))) == 28 * 24 * 21
    assert chain.arcs.distinct_pairs() == 27 * 24 * 21 + 28 * 23 * 21 + 28 * 24 * 20


def test_a_long_thin_chain():
    model = prism("module m x : [0..200000]; [] x<200000 -> 1 : (x'=x+1); endmodule")
    assert sojourn.explore(model).states == 200_001


def test_stripes_are_balanced_by_entries(comm):
    model = prism("""module m a : [0..299]; b : [0..299];
        [] a<299 -> 1 : (a'=a+1); [] b<299 -> 1 : (b'=b+1);
        [] a>150 -> 1 : (b'=mod(b+2,300)) + 1 : (b'=mod(b+3,300))
            + 1 : (b'=mod(b+4,300)); endmodule""")
    arcs = generate(comm, model).arcs
    loads = comm.gather_counts(len(arcs.sources) + 3 * arcs.rows)
    assert loads.max() <= 1.05 * loads.mean()


def test_synchronised_choices_multiply_at_run_time():
    modules = "".join(
        f"module m{k} x{k} : [0..2];"
        f"[go] x{k}=0 -> {k + 1} : (x{k}'=1) + 0.5 : (x{k}'=2); endmodule\n"
        for k in range(17)
    )
    chain = generate(world(), prism(modules))
    assert chain.states == 1 + 2**17
    total = world().sum(chain.arcs.outflow().sum())
    assert total == pytest.approx(math.prod(k + 1.5 for k in range(17)), rel=1e-12)


def test_many_partners_with_one_enabled_command_each():
    module = """module m{0} x{0} : bool;
        [go] x{0} -> 1 : (x{0}'=false); [go] !x{0} -> 2 : (x{0}'=true); endmodule\n"""
    rates = rate_matrix(prism("".join(module.format(k) for k in range(70))))
    np.testing.assert_array_equal(rates, [[0, 2.0**70], [1, 0]])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("[] true -> 2.5-x : (x'=min(x+1,5));", r"line 3: the rate is negative \(-0.5\).*x=3"),
        ("[] true -> 1 : (x'=x+1);", r"line 3: x would become 6, outside its range 0..5.*x=5"),
        ("[] x<5 -> 1/(2-x) : (x'=x+1);", r"line 3: the rate is not finite \(inf\).*x=2"),
        ("[] x<5 -> min(1,x/x) : (x'=x+1);", r"line 3: the rate is not finite \(nan\).*x=0"),
        ("[] x<5 -> 1/0 : (x'=x+1);", r"line 3: the rate is not finite \(inf\).*x=0"),
        ("[] x<5 -> (x'=min(1,round(1/x)));", r"line 3: .*no 64-bit integer.*x=0"),
        ("[] mod(7,2-x)>=0 -> 1 : (x'=x+1);", r"line 3: mod with a divisor below 1.*x=2"),
        ("[] mod(7,3-2*x)>=0 -> 1 : (x'=x+1);", r"line 3: mod with a divisor below 1.*x=2"),
        ("[] mod(x,-2)>=0 -> 1 : (x'=x+1);", r"line 3: mod with a divisor below 1.*x=0"),
        ("[] x<5 -> pow(1e200,x) : (x'=x+1);", r"line 3: the rate is not finite.*x=2"),
        ("[] x<5 -> pow(1-x,0.5)+1 : (x'=x+1);", r"line 3: the rate is not finite.*x=2"),
    ],
)
def test_faults_name_the_line_and_the_state(command, message):
    with pytest.raises(sojourn.InputError, match=message):
        sojourn.explore(prism(f"module m x : [0..5];\n{command}\nendmodule"))


def test_reals_divide_as_in_ieee():
    model = prism("module m n : [0..4]; [] n<4 -> min(1, 2/n) : (n'=n+1); endmodule")
    np.testing.assert_array_equal(rate_matrix(model), np.diag([1, 1, 1, 2 / 3], 1))
    found = sojourn.passage(model, target="1/(4-n) > 9", method="simulation", samples=4000)
    assert found.mean() == pytest.approx(4.5, abs=0.15)
    with pytest.raises(sojourn.InputError, match=r"not finite.*n=0"):
        sojourn.steady(model, "1/n")


def test_a_fault_that_is_never_evaluated_is_none():
    model = prism("module m x : [0..2]; [] x=0 | 1/x>0.7 -> (x>0 ? 3/x : 1) : (x'=x+1); endmodule")
    np.testing.assert_array_equal(rate_matrix(model), np.diag([1, 3], 1))


def test_limits_on_states_and_memory(monkeypatch):
    endless = net(
        "a, b", "a = 0; b = 0;", *((1, f"next->{v} = {v} + 1;", r"\rate{1}") for v in "ab")
    )
    with pytest.raises(sojourn.LimitError, match="more than 5,000 states"):
        sojourn.explore(endless, max_states=5000)
    monkeypatch.setenv("SOJOURN_MEMORY", "20M")
    steps = ((f"{v} < 3000", f"next->{v} = {v} + 1;", r"\rate{1}") for v in "ab")
    with pytest.raises(sojourn.LimitError, match="not enough memory"):
        sojourn.explore(net("a, b", "a = 0; b = 0;", *steps), storage="arcs")


def test_undeclared_ranges_grow_as_needed_and_stay_compact():
    names = [f"v{k}" for k in range(30)]
    ring = [(f"{a} > 0", f"next->{a} = {a} - 1; next->{b} = {b} + 1;", r"\rate{1}")
            for a, b in zip(names, names[1:] + names[:1], strict=True)]  # fmt: skip
    start = "".join(f"{name} = {int(name == 'v0')};" for name in names)
    assert generate(world(), net(", ".join(names), start, *ring)).layout.words == 1
    walk = [("v0 > 0 && n > -3000", "next->n = n - 1000;", r"\rate{1}")]
    chain = generate(world(), net(", ".join([*names, "n"]), start + "n = 0;", *ring, *walk))
    assert chain.states == 30 * 4


def test_overflow_of_a_type_is_an_error():
    with pytest.raises(sojourn.InputError, match=r"a would become 32768.*a=16384"):
        sojourn.explore(net("a", "a = 1;", (1, "next->a = 2 * a;", r"\rate{1}")))


def arc(origin, end, timing):
    return f"x == {origin}", f"next->x = {end};", timing


def test_priorities():
    model = net(
        "x",
        "x = 0;",
        arc(0, 9, r"\rate{5}"),
        arc(0, 1, r"\rate{2} \priority{3}"),
        arc(1, 9, r"\rate{5} \priority{7}"),
        arc(1, 8, r"\weight{5}"),
        arc(1, 2, r"\weight{1} \priority{2}"),
        arc(1, 3, r"\weight{3} \priority{2}"),
    )
    np.testing.assert_allclose(rate_matrix(model)[0], [0, 0.5, 1.5])


@pytest.mark.long
@given(rate_matrices(irreducible=True))
def test_vanishing_states_are_eliminated_and_their_firings_counted(rates):
    vanishing = np.arange(len(rates)) % 3 != 1
    pairs = list(zip(*np.nonzero(rates), strict=True))
    arcs = [
        arc(i, j, f"\\{'weight' if vanishing[i] else 'rate'}{{{float(rates[i, j])!r}}}")
        for i, j in pairs
    ]
    counted = r"\countmeasure{c}{\estimator{mean} \precondition{x != 1} \postcondition{x > 1}}"
    model = net("x", "x = 0;", *arcs, extra=rf"\performance{{{counted}}}")
    jumps, v, t = rates / rates.sum(axis=1, keepdims=True), vanishing, ~vanishing
    onward = np.linalg.solve(np.eye(v.sum()) - jumps[v][:, v], jumps[v][:, t])
    np.testing.assert_allclose(
        rate_matrix(model), rates[t][:, t] + rates[t][:, v] @ onward, 1e-9, 1e-12
    )
    chain = generate(world(), model)
    start = chain.initial.gathered(chain.arcs.halo).dense(chain.states)
    np.testing.assert_allclose(start, onward[0], 1e-9, 1e-12)
    flows = stationary(rates)[:, None] * rates / stationary(rates)[t].sum()
    expected = np.delete(flows, 1, axis=0)[:, 2:].sum()
    assert sojourn.steady(model).measures["c"]["mean"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("length", [300, 400])
def test_a_long_cycle_of_vanishing_states_is_left_at_either_end(length):
    """From 1, a fair walk reaches `length` before 0 with the chance 1 / `length`."""
    inside = f"x > 0 && x < {length}"
    start = "x == 0", "next->x = 1;", "\\rate{1.0}"
    steps = [(inside, f"next->x = x + {step};", "\\weight{1}") for step in (1, -1)]
    expected = [[1 - 1 / length, 1 / length], [0, 0]]
    np.testing.assert_allclose(rate_matrix(net("x", "x = 0;", start, *steps)), expected, rtol=1e-12)


def test_a_timeless_trap_is_an_error():
    loop = [arc(0, 1, r"\rate{1}"), arc(1, 0, r"\weight{1}"), arc(1, 2, r"\weight{1}")]
    with pytest.raises(sojourn.InputError, match=r"timeless trap.*x=[23]"):
        sojourn.explore(
            net("x", "x = 0;", *loop, arc(2, 3, r"\weight{1}"), arc(3, 2, r"\weight{1}"))
        )


def test_dnamaca_warns_of_dropped_arcs_and_deadlocks():
    found = sojourn.explore(net("x", "x = 0;", (1, "next->x = x + 1;", r"\rate{2.5 - x}")))
    assert found.states == 4
    assert ["dropped" in found.warnings[0], "deadlock" in found.warnings[1]] == [True, True]


def test_a_broken_invariant_names_the_state():
    model = dnamaca(r"""\model{\statevector{\type{int}{x}} \initial{x = 0;} \invariant{x < 3}
        \transition{up}{\condition{x < 5} \action{next->x = x + 1;} \rate{1}}}""")
    with pytest.raises(sojourn.InputError, match=r"line 1: the invariant does not hold.*x=3"):
        sojourn.explore(model)


def test_an_expression_of_thousands_of_terms():
    terms = "+".join(f"(x=0 ? {k} : 1)/(x+{k}+1)" for k in range(2000))
    rates = rate_matrix(prism(f"module m x : [0..1]; [] true -> {terms} : (x'=1-x); endmodule"))
    k = np.arange(2000)
    np.testing.assert_allclose(rates, [[0, (k / (k + 1)).sum()], [(1 / (k + 2)).sum(), 0]])
