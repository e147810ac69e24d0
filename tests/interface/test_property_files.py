"""Property files that are faulty in places, or long and deep, and the start of a listed chain."""

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sojourn
from sojourn.statespace.languages.prism.property_reader import read_properties
from sojourn.statespace.languages.syntax.tokens import Document
from support import ROOT

CASES = ROOT / "tests/cases/readers"
LINE = CASES / "line.sm"
SOON = (1 - math.exp(-1)) ** 3
SOUND = [
    "P=? [ F<=1 x=3 ]",
    'R{"time"}=? [ F x=3 ]',
    "P>0.5 [ x<2\n    U<=1 x=2 ]",
    "filter(max,\nS=? [ x=3 ],\nx>0)",
    "x=0",
]
FAULTY = [
    "P=? [ F x=1",
    "P=? [ F x=",
    "P=? [ F (x=1 ]",
    "P=? F x=1",
    "P=? [ x=1 ] ]",
    "P=? [ F x=1 ] P=? [ F x=2 ]",
    "R=? [ I ]",
    'P=? [ F "done ]',
    "P=? [ F x=1 ] /* open",
    "P=? [ F x=1 ; x=2 ]",
    "P=? [ F \u22641 x=1 ]",
    "P=? [ F func(1, x) ]",
    "P=? [ F x=\ufffd ]",
    "<<1>> P=? [ F x=1 ]",
    "multi(\nP=? [ F x=1 ] @,\nP=? [ F x=2 ]\n)",
    "P>0.5 [ F x=# ]\n  & x=0",
    "P>0 [ F " * 60 + "x=1" + " ]" * 60,
    "(" * 1001 + "x" + ")" * 1001,
    "what is the mean ?",
]


def checked(folder, text, **options):
    (folder / "m.props").write_bytes(text.encode("latin-1"))
    found = sojourn.check(LINE, folder / "m.props", **options).properties
    return [each.get("value", each.get("refused")) for each in found]


@pytest.fixture(scope="module")
def line():
    return sojourn.load(LINE)


def read(model, text):
    return read_properties([Document("m.props", text)], model, {})[0]


@pytest.mark.mpi
def test_the_grammar_of_other_tools_is_refused_alone():
    result = sojourn.check(LINE, CASES / "one_unread.props")
    assert [result["soon"], result["mean"]] == pytest.approx([SOON, 11 / 6], rel=1e-10)
    assert ["refused" in found for found in result.properties] == [False, True, True, False]


@pytest.mark.mpi
def test_a_weak_until_with_a_lower_bound():
    found = sojourn.check(LINE, "P=? [ x=0 W[1,2] x=3 ]")[0]
    assert found == pytest.approx(1 - math.exp(-1) + math.exp(-2), rel=1e-10)


@pytest.mark.parametrize("faulty", FAULTY, ids=lambda text: ascii(text[:30]))
@pytest.mark.parametrize("end", ["\n", ";\n"])
def test_a_fault_names_its_line_and_leaves_its_neighbours(line, faulty, end):
    for sound in SOUND:
        before, refused, after = read(line, end.join([SOUND[0], faulty, sound]))
        assert refused.formula is None and re.match(r"m\.props, line [23]: ", refused.refusal)
        assert [before, after] == read(line, f"{SOUND[0]};{sound}")


@given(
    parts=st.lists(st.tuples(st.sampled_from(SOUND + FAULTY[:-3]), st.booleans(), st.booleans())),
)
def test_any_mixture_keeps_its_order(line, parts):
    """Each property may have a name, and may have a semicolon."""
    lines = [
        f'"p{at}": ' * is_named + text + ";" * is_closed
        for at, (text, is_named, is_closed) in enumerate(parts)
    ]
    alone = [read(line, text)[0] for text in lines]
    together = read(line, "\n".join(lines))
    assert [(p.name, p.formula) for p in together] == [(p.name, p.formula) for p in alone]


def test_faults_reach_only_those_that_use_them(tmp_path):
    text = """
        const double T = 1
        const V = ;
        "a": P=? [ F<=T x=3 ]
        "b": P=? [ F<=V x=3 ]
        "c": P=? [ F x=\xe9 ]
        "d": "c" + 1
        "e": 1
        "e": 2
    """
    a, b, c, d, first, second = checked(tmp_path, text)
    assert a == pytest.approx(SOON, rel=1e-10) and "line 3: expected an expression" in b
    assert "not valid UTF-8" in c and d == c
    assert first == 1 and "already defined on line 8" in second


@pytest.mark.parametrize(
    ("first", "link", "last", "value"),
    [
        ('"p0": P>0 [ F x=3 ]', '"p{1}": P>0 [ "p{0}" U "p{0}" ]', '"p{}"', True),
        ('"p0": x', '"p{1}": filter(max, "p{0}")', '"p{}"', 3),
        ('"p0": x', '"p{1}": filter(state, "p{0}" + 1, "init")', '"p{}"', 400),
        ('label "p0" = x=0', 'label "p{1}" = !"p{0}"', '"p{}"', True),
        ("formula p0 = x=3", "formula p{1} = P>0 [ X p{0} ]", "p{}", True),
        ("const p0 = 0", "const p{1} = p{0} + 1", "p{}", 400),
    ],
)
def test_long_chains_are_answered(tmp_path, first, link, last, value):
    links = [link.format(at, at + 1) for at in reversed(range(400))]
    text = "\n".join([f'"last": {last.format(400)}', *links, first])
    assert checked(tmp_path, text, names="last") == [value]


@pytest.mark.mpi
def test_each_of_a_long_chain_is_answered():
    links = [f'"p{at + 1}": P>0 [ F "p{at}" ]' for at in range(299)]
    result = sojourn.check(LINE, properties="\n".join(['"p0": P>0 [ F x=3 ]', *links]))
    assert [found["value"] for found in result.properties] == [True] * 300


def listed(folder, form, starts):
    """Write the chain 0 -> 1 -> 2, at rates 1 and 2, in which state 1 is "mid"."""
    first, second = (state in starts for state in (0, 1))
    if form == "drn":
        states = [f"0 !1{' init' * first}\naction 0\n1 : 1", f"1 !2 mid{' init' * second}"]
        states[1] += "\naction 0\n2 : 2\nstate 2 !1 deadlock\naction 0\n2 : 1\n"
        text = "\nstate ".join(["@type: CTMC\n@nr_states\n3\n@model", *states])
    else:
        text = "3 2\n0 1 1\n1 2 2\n"
        (folder / "m.lab").write_text(f'0="init" 1="mid"\n0:{" 0" * first}\n1: 1{" 0" * second}\n')
    (folder / f"m.{form}").write_text(text)
    return folder / f"m.{form}"


@pytest.mark.parametrize("form", ["tra", "drn"])
def test_a_listed_chain_is_asked_about_its_own_start(tmp_path, form):
    asked = ["state", '"init" & "mid"', '"mid" => P>0.9 [ F<=0.1 state=2 ]', "T=? [ F state=2 ]"]
    result = sojourn.check(listed(tmp_path, form, [1]), asked)
    assert [result[at] for at in range(4)] == pytest.approx([1, True, False, 0.5], rel=1e-10)


@pytest.mark.parametrize("form", ["tra", "drn"])
def test_several_listed_starts_give_a_range(tmp_path, form):
    asked = ["T=? [ F state=2 ]", 'filter(min, T=? [ F state=2 ], "init")', '"mid"']
    with pytest.warns(sojourn.SojournWarning, match="2 states are initial"):
        result = sojourn.check(listed(tmp_path, form, [0, 1]), asked)
    assert [*result[0], result[1]] == pytest.approx([0.5, 1.5, 0.5], rel=1e-10)
    assert result[2] is False


def test_a_stored_chain_keeps_its_several_starts(tmp_path):
    sojourn.explore(listed(tmp_path, "tra", [0, 1]), output=tmp_path / "m.h5")
    with pytest.warns(sojourn.SojournWarning, match="2 states are initial"):
        result = sojourn.check(tmp_path / "m.h5", "T=? [ F state=2 ]")
    assert list(result[0]) == pytest.approx([0.5, 1.5], rel=1e-10)


def test_an_initial_distribution_gives_a_mean_but_a_filter_sees_its_states():
    chain = sojourn.from_generator([[-1, 1, 0], [0, -2, 2], [0, 0, 0]], initial=[0.25, 0.75, 0])
    result = sojourn.check(chain, ["T=? [ F state=2 ]", 'filter(max, T=? [ F state=2 ], "init")'])
    assert [result[0], result[1]] == pytest.approx([0.75, 1.5], rel=1e-10)


def test_a_state_named_init_is_not_taken_for_the_start(tmp_path):
    (tmp_path / "m.csv").write_text("from,to,rate\nup,init,2\n")
    assert sojourn.check(tmp_path / "m.csv", properties='"up"')[0] is True
