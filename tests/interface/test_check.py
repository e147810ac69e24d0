import json
import math
import random

import pytest

import sojourn
from support import ROOT, call_sojourn

MODEL = """ctmc
const double mu = 2;
module m
  x : [0..2];
  [go] x=0 -> mu : (x'=1);
  [] x=1 -> 1 : (x'=2);
endmodule
label "done" = x=2;
rewards "busy" x<2 : 1; endrewards
rewards "done" [go] true : 3; endrewards
"""
LEFT = 1 - math.exp(-2)


@pytest.fixture
def model(tmp_path):
    (tmp_path / "m.sm").write_text(MODEL)
    return tmp_path / "m.sm"


def values(model, text, **options):
    (path := model.with_suffix(".props")).write_text(text)
    return [
        found.get("value", found.get("refused"))
        for found in sojourn.check(model, path, **options).properties
    ]


def test_a_file_mixes_constants_labels_and_names_with_or_without_semicolons(model):
    text = """
        const double T; const N = 1; // comment
        label "moved" = x >= N;
        "first": P=? [ F<=T ("moved") ]
        R{"busy"}=? [ F "done" ]; "twice": 2 * "first"
        P>0.5 [ F<=N+0 x=N ] & !"done"
        R{2}=? [ C ]
        Tmin=? [ F "deadlock" ]
        Pmax=? [ (F<=T x>0) ]
        filter(count, P>=1 [ X "done" ])
        P=? [ F<=T "done" {x>0}{min}{max} ]
    """
    *single, ends = values(model, text, constants={"T": 1})
    assert single == pytest.approx([LEFT, 1.5, 2 * LEFT, True, 3, 1.5, LEFT, 2], rel=1e-10)
    assert ends == pytest.approx([1 - math.exp(-1), 1], rel=1e-10)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("P=? [ F G x=2 ]", "LTL"),
        ("P=? [ x=0 U (x=1 U x=2) ]", "LTL"),
        ("P=? [ (F x=1) & x=0 ]", "LTL"),
        ("E [ F x=1 ]", "CTL"),
        ('P=? [ F{"busy"}<=3 x=1 ]', "bound on a reward"),
        ('R{"bussy"}=? [ C ]', "did you mean 'busy'"),
        ("R{3}=? [ C ]", "2 reward structures"),
        ("R=? [ F<=1 x=1 ]", "no time bound"),
        ('P=? [ F "don" ]', "line 2: unknown label 'don'"),
        ("P=? [ F<=x x=1 ]", "must be a constant"),
        ("P=? [ F[2,1] x=1 ]", "out of order"),
        ("P>2 [ F x=1 ]", "no probability"),
        ("const T; P=? [ F<=T x=1 ]", "T has no value"),
        ('"a": !"a"', "defined by itself"),
        ("filter(state, x, x>0)", "needs one state, and 2"),
        ("filter(min, x, false)", "no reachable state"),
        ("filter(argmin, x)", "not covered"),
        ("quantile(min t, P>0.5 [ F<=t x=2 ])", "quantiles are not covered"),
        ('R{"busy"}/{"done"}=? [ S ]', "a ratio of rewards"),
        ("const T = 1; const T = 2; T", "already defined on line 2"),
        ('label "done" = x= ; P=? [ F "done" ]', "expected an expression"),
        ("formula f = P>0 [ F f ]; f", "defined by itself"),
    ],
)
def test_what_is_refused_leaves_the_others_their_answers(model, text, why):
    first, refusal = values(model, f"P=? [ F<=1 x>0 ];\n{text}")
    assert first == pytest.approx(LEFT, rel=1e-10) and why in refusal


def test_a_constant_that_both_files_declare_is_set_in_both(model):
    found = values(model, "const double mu; mu; T=? [ F x=1 ]", constants={"mu": 4})
    assert found == pytest.approx([4, 0.25], rel=1e-10)


def test_damage_never_gives_a_traceback(model):
    text = 'const T=1; "a": P>0.5 [ x<2 U[0,T] S>0 [ "done" ] ]; filter(max, R{1}=? [ C<=T ], "a")'
    rng, outcomes = random.Random(0), set()
    for _ in range(150):
        at = rng.randrange(len(text))
        damaged = text[:at] + rng.choice(["", *'[](){}";,=?FUR!']) + text[at + rng.randrange(3) :]
        outcomes.add(sojourn.check(model, properties=damaged).status)
    assert outcomes == {0, 2}


def test_a_threshold_within_the_bound_is_undecided_and_nesting_carries_that(model):
    close = f"P>{LEFT!r} [ F<=1 x>0 ]"
    asked = [
        close,
        f"{close} | x=0",
        f"P=? [ F<=0 {close} ]",
        "P<1 [ F<=1000 x>0 ]",
        "P>0 [ F<=1e-200 x=2 ]",
    ]
    undecided, decided, nested, *by_graph = sojourn.check(model, asked).properties
    assert undecided["undecided"] and undecided["value"] is None and decided["value"] is True
    assert nested["error_bound"] >= 0.5 and [found["value"] for found in by_graph] == [True, True]


def test_small_chances_and_their_complements_keep_their_digits(model):
    result = sojourn.check(
        model, ["P=? [ G<=15 x=0 ]", "P=? [ F<=1e-7 x=2 ]", "filter(min, P=? [ G<=15 x=0 ] + x)"]
    )
    assert [result[k] for k in range(3)] == pytest.approx(
        [math.exp(-30), 1e-14, math.exp(-30)], rel=1e-6, abs=0
    )


def test_several_initial_states_give_a_range_or_must_all_agree(model):
    model.write_text(MODEL + "init x<2 endinit")
    with pytest.warns(sojourn.SojournWarning, match="2 states are initial"):
        times, holds = values(model, "T=? [ F x=2 ]\nP>0.9 [ X x=2 ]")
    assert times == pytest.approx([1, 1.5], rel=1e-12) and holds is False


@pytest.mark.filterwarnings("ignore:.*deadlocks")
def test_a_goal_in_a_vanishing_state_counts():
    result = sojourn.check(
        ROOT / "tests/cases/alarm.mod", ["P=? [ F<=1 s=1 ]", "P>0 [ F s=1 ]", "P=? [ F[1,2] s=1 ]"]
    )
    assert result[0] == pytest.approx(0.393469340287, rel=1e-10) and result[1] is True
    assert "vanishing" in result.properties[2]["refused"]


@pytest.mark.filterwarnings("ignore:.*deadlocks")
def test_a_filter_of_the_start_holds_though_that_is_vanishing():
    model = sojourn.ModelBuilder("toss").variable("x", 0, 3)
    model.transition("heads", when="x=0", weight=1, updates={"x": "1"})
    model.transition("tails", when="x=0", weight=3, updates={"x": "2"})
    model.transition("go", when="x=1", rate=2, updates={"x": "3"})
    result = sojourn.check(model.build(), 'filter(state, P=? [ F<=1 x=3 ], "init")')
    assert result[0] == pytest.approx(LEFT / 4, rel=1e-10)


def test_an_endless_chain_answers_what_a_region_can(tmp_path):
    (path := tmp_path / "births.sm").write_text(
        "ctmc module m x : int; [] true -> 2 : (x'=x+1); endmodule"
    )
    result = sojourn.check(path, ["P=? [ F<=1 x=1 ]", "P=? [ F=1 x=1 ]", "S=? [ x=1 ]"])
    assert [result[0], result[1]] == pytest.approx([LEFT, 2 * math.exp(-2)], rel=1e-9)
    assert "infinitely many" in result.properties[2]["refused"]


def test_the_command_prints_json_and_tells_a_refusal_by_its_status(model):
    model.with_suffix(".props").write_text('"a": R=? [ F false ]; "b": P=? [ G F x=1 ]; "c": x')
    done = call_sojourn(
        "check",
        model,
        model.with_suffix(".props"),
        "--name",
        "a",
        "--name",
        "b",
        "--property",
        "x=0",
        "--json",
    )
    infinite, refused, given = json.loads(done.stdout)["properties"]
    assert done.returncode == 2 and "value" not in refused and given["value"] is True
    assert (infinite["name"], infinite["text"], infinite["value"]) == ("a", "R=? [ F false ]", None)
    assert (
        "    0.8646647168  (within"
        in call_sojourn("check", model, "--property", "P=? [F<=1 x>0]").stdout
    )


def test_a_sweep_of_a_time_bound_takes_one_pass(model, monkeypatch):
    from sojourn.engine.questions.checking import forward

    calls, solve = [], forward.in_model
    monkeypatch.setattr(forward, "in_model", lambda *given: calls.append(given) or solve(*given))
    sweep = sojourn.check(model, "P=? [ F<=T x>0 ]", vary=["mu=1,2", "T=0:2:0.5"])
    assert len(calls) == 2 and len(sweep.runs) == 10
    for run in sweep.runs:
        exponent = run["constants"]["mu"] * run["constants"]["T"]
        assert run["properties"][0]["value"] == pytest.approx(1 - math.exp(-exponent), rel=1e-10)


def test_rewards_serve_as_measures(model):
    model.write_text(MODEL.replace("endmodule", "[] x=2 -> 2 : (x'=0); endmodule"))
    found = sojourn.steady(model, ["busy", 'R{"done"}', "done"]).measures
    assert [each["mean"] for each in found.values()] == pytest.approx([0.75, 1.5, 0.25], rel=1e-10)
    with pytest.warns(sojourn.SojournWarning, match="rewards of transitions"):
        assert sojourn.transient(model, "R{2}", [0]).measures["R{2}"]["mean"] == [0]
