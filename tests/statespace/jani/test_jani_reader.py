import copy
import json
import math
import random

import pytest
from jani_models import automaton, counter, edge, mean_time, model, op, saved, to, transient

import sojourn
from sojourn.core.errors import InputError, LimitError, SojournError, SojournWarning
from sojourn.statespace import limits
from sojourn.statespace.load import load_file

X = [counter("x", 3)]
UP = edge(to(x=op("+", "x", 1)), rate=2, guard=op("<", "x", 3))


def test_edges_with_actions_fire_only_through_vectors_at_the_product_of_their_rates(tmp_path):
    left = automaton("a", edge(to(x=1), rate=2, action="p"), edge(to(x=2), rate=50, action="q"))
    right = automaton("b", edge(to(chance=0.25, y=1), to(chance=0.75), rate=3, action="r"))
    path = saved(tmp_path, model([left, right], [*X, counter("y", 1)], syncs=[["p", "r"]]))
    assert mean_time(path, "x>0") == pytest.approx(1 / 6, rel=1e-12)
    assert mean_time(path, "y=1") == pytest.approx(1 / 1.5, rel=1e-12)


def test_each_copy_of_an_automaton_has_its_own_location_and_variables(tmp_path):
    edges = edge(to("m"), rate=1), edge(to("m", y=1), at="m", rate=1)
    part = automaton("a", *edges, locations="lm", variables=[counter("y", 1)])
    path = saved(tmp_path, model([part], elements=[{"automaton": "a"}] * 2))
    assert mean_time(path, '"a_1.m" & "a_2.m"') == pytest.approx(1.5, rel=1e-12)
    assert mean_time(path, '"a_2.y"=1') == pytest.approx(2, rel=1e-12)


def test_higher_indices_see_what_partners_assign_and_input_enabling_never_blocks(tmp_path):
    sender = automaton("a", edge(to(sent=op("+", "x", 1)), rate=4, action="go"))
    taking = edge(to(index=1, x="sent"), rate=1, guard=op("<", "x", 3), action="go")
    shy = automaton("c", edge(to(), rate=0.5, guard=op("=", "x", 0), action="go"))
    elements = [{"automaton": "a"}, {"automaton": "b"}, {"automaton": "c", "input-enable": ["go"]}]
    parts, variables = [sender, automaton("b", taking), shy], [*X, transient("sent", "int", 0)]
    path = saved(tmp_path, model(parts, variables, syncs=[["go"] * 3], elements=elements))
    assert mean_time(path, "deadlock") == pytest.approx(1 / 2 + 2 / 4, rel=1e-12)


@pytest.mark.parametrize("share", [op("/", "x", "x"), op("*", 1, op("/", "x", "x"))])
def test_a_probability_is_not_read_where_the_rate_is_zero(share, tmp_path):
    down = edge(to(chance=share, x=op("-", "x", 1)), rate="x")
    path = saved(tmp_path, model([automaton("a", down)], [counter("x", 2, 2)]))
    assert sojourn.explore(path).states == 3
    assert mean_time(path, "x=0") == pytest.approx(1.5, rel=1e-12)


@pytest.mark.parametrize(
    ("rate", "value"),
    [
        (op("/", 1, 2), 0.5),
        (op("pow", 2, -2), 0.25),
        (op("log", 8, 2), 3),
        (op("%", -1, 3), 2),
        (op("%", -2.5, 2), 1.5),
        (op("%", 2, 0.75), 0.5),
        (op("-", op("-", 1, 3)), 2),
        (op("-", op("trc", 2.7), op("sgn", -4.5)), 3),
        (op("ite", op("⇒", False, False), {"constant": "π"}, 1), math.pi),
        ({"op": "call", "function": "less", "args": [5, 3]}, 2),
    ],
)
def test_operators(rate, value, tmp_path):
    parameters = [{"name": name, "type": "real"} for name in "xy"]
    less = {"name": "less", "type": "real", "parameters": parameters, "body": op("-", "x", "y")}
    data = model([automaton("a", edge(to(), rate=rate))], X, functions=[less])
    found = load_file(saved(tmp_path, data), {}).commands[0].rate.value
    assert found == pytest.approx(value, rel=1e-15)


def test_variables_without_initial_values_start_wherever_the_restriction_allows(tmp_path):
    restriction = {"restrict-initial": {"exp": op("<", "x", 2)}}
    path = saved(tmp_path, model([automaton("a", UP)], [counter("x", 3, None)], **restriction))
    with pytest.warns(SojournWarning, match="2 states are initial"):
        assert mean_time(path, "x=3") == pytest.approx((1.5 + 1) / 2, rel=1e-12)


def test_transient_variables_are_labels_also_by_the_name_that_storm_changed(tmp_path):
    setting = {"name": "l", "transient-values": [{"ref": "label_full", "value": op("=", "x", 3)}]}
    part = automaton("a", UP, locations=[setting])
    path = saved(tmp_path, model([part], [*X, transient("label_full", "bool", False)]))
    for target, mean in [("label_full", 1.5), ('"full"', 1.5), ('!"init"', 0.5)]:
        assert mean_time(path, target) == pytest.approx(mean, rel=1e-12)


def test_constants_are_needed_only_where_they_are_read(tmp_path):
    constants = [{"name": n, "type": "real"} for n in "rT"]
    constants.append({"name": "idle", "type": "int", "value": 1})
    soon = op("Pmax", {**op("F", op("=", "x", 1)), "time-bounds": {"upper": "T"}})
    part = automaton("a", edge(to(x=1), rate="r"))
    path = saved(tmp_path, model([part], X, constants=constants, properties={"soon": soon}))
    with pytest.raises(InputError, match="the constant r has no value"):
        load_file(path, {})
    found = load_file(path, {"r": 2, "idle": 3})
    assert "the constant T has no value" in found.properties[0].refusal
    assert "nothing reads idle" in found.warnings[0]


@pytest.mark.parametrize(("kind", "rate"), [("ma", None), ("ctmc", 2)])
def test_probabilities_are_checked_only_where_an_edge_fires(kind, rate, tmp_path):
    """They add up to 1 at x=1 and x=2, and the partner's guard says where they are read."""
    toss = edge(to(chance=op("/", 1, "x"), x=3), to(chance=op("/", op("-", "x", 1), 2), x=0))
    toss = toss | {"action": "go", "rate": rate and {"exp": rate}}

    def states(start):
        gate = automaton("b", edge(to(), guard=op("=", "x", start), action="go"))
        data = model([automaton("a", toss), gate], [counter("x", 3, start)], kind, [["go", "go"]])
        return sojourn.steady(saved(tmp_path, data), "x").measures["x"]["mean"]

    assert states(2) == pytest.approx(1.5, rel=1e-12)
    with pytest.raises(InputError, match=r"automata\[0\].edges\[0\]: .* to 1 .*\(x=3\)"):
        states(3)


def test_shares_of_a_rate_need_no_check(tmp_path):
    total = op("+", op("+", "x", 2), 0.5)
    ends = [to(chance=op("/", part, total)) for part in ("x", 2, 0.5)]
    found = load_file(saved(tmp_path, model([automaton("a", edge(*ends, rate=total))], X)), {})
    assert [command.rate.op for command in found.commands] == ["convert", "constant", "constant"]


def test_one_partner_must_have_a_rate(tmp_path):
    passive = automaton("b", edge(to("m"), action="go"), locations="lm")
    parts = [automaton("a", UP | {"action": "go"}), passive]
    path = saved(tmp_path, model(parts, X, syncs=[["go", "go"]]))
    assert mean_time(path, '"b.m"') == pytest.approx(0.5, rel=1e-12)
    with pytest.raises(InputError, match=r"automata\[1\].edges\[0\]: this edge has no rate"):
        load_file(saved(tmp_path, model(parts, X, syncs=[["go", "go"], [None, "go"]])), {})


def test_a_lone_automaton_needs_no_syncs(tmp_path):
    data = changed(action="go")
    del data["system"]["syncs"]
    with pytest.warns(SojournWarning, match="fires alone"):
        assert mean_time(saved(tmp_path, data), "x=3") == pytest.approx(1.5, rel=1e-12)


def test_a_step_resets_transient_variables_before_it_assigns(tmp_path):
    setting = {"name": "l", "transient-values": [{"ref": "t", "value": 3}]}
    part = automaton("a", edge(to(x="t"), rate="t"), locations=[setting])
    path = saved(tmp_path, model([part], [*X, transient("t", "int", 2)]))
    with pytest.warns(SojournWarning, match="a rate reads a transient variable"):
        assert mean_time(path, "x=2") == pytest.approx(1 / 3, rel=1e-12)


def changed(**members):
    return model([automaton("a", {**UP, **members})], X)


RECURSIVE = {"name": "f", "type": "int", "body": {"op": "call", "function": "f", "args": []}}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed() | {"type": "mdp"}, "at type: a model of type 'mdp'"),
        (changed(rate=None), r"m.jani, at automata\[0\].edges\[0\]: this edge has no rate"),
        (changed(gaurd={"exp": True}), "'gaurd' .* did you mean 'guard'"),
        (changed(guard={"exp": op("∧", True, "y")}), r"guard.exp.right: unknown name 'y'"),
        (changed(guard={"exp": 1}), "a guard must be a Boolean"),
        (changed(rate={"exp": {"op": "aa"}}), "arrays are not supported"),
        (changed(destinations=[to(chance=0.5)]), "add up to 0.5"),
        (changed(destinations=[to(x=0.5)]), "must be an integer"),
        (changed(destinations=[to(x=op("/", op("+", "x", 2), 2))]), r"a fraction.*\(x=1\)"),
        (changed(destinations=[to(chance=op("+", "x", 1), x=1)]), r"add up to 1 .*\(x=1\)"),
        (changed(rate={"exp": op("%", 1.5, "x")}), r"divisor of % is not positive .*\(x=0\)"),
        (changed(rate={"exp": RECURSIVE["body"]}) | {"functions": [RECURSIVE]}, "recursion"),
        (changed() | {"variables": [{"name": "x", "type": "clock"}]}, "clocks"),
        (changed(guard=None), r"edges\[0\]: x would become 4"),
    ],
)
def test_errors_name_the_path(data, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sojourn.explore(saved(tmp_path, data))


def test_nesting_is_read_up_to_the_limit(tmp_path):
    def nested(depth):
        total = '{"op":"+","right":1,"left":' * depth + "0" + "}" * depth
        path = saved(tmp_path, changed(rate={"exp": "SUM"}))
        path.write_text(path.read_text("utf-8").replace('"SUM"', total), "utf-8")
        return load_file(path, {}).commands[0].rate.value

    assert nested(limits.EXPRESSION_DEPTH) == limits.EXPRESSION_DEPTH
    for depth in (limits.EXPRESSION_DEPTH + 20, 200_000):
        with pytest.raises(LimitError, match=r"line \d+: an expression is nested too deeply"):
            nested(depth)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings_line_ends_and_stored_chains(encoding, tmp_path):
    path = saved(tmp_path, changed(guard={"exp": op("≤", "x", 2)}))
    other = tmp_path / "no-suffix"
    other.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    sojourn.explore(other, output=tmp_path / "m.h5")
    assert mean_time(tmp_path / "m.h5", "x=3") == pytest.approx(1.5, rel=1e-12)


def test_damage_gives_only_errors_for_users(tmp_path):
    goal = {**op("U", True, "full"), "time-bounds": {"upper": "T"}}
    cost = {"op": "Emin", "exp": "cost", "accumulate": ["steps"], "reach": "full"}
    setting = {"name": "l", "transient-values": [{"ref": "full", "value": op("=", "x", 3)}]}
    edges = UP, edge(to("m", 0.5, cost=1), to("l", 0.5), rate=1), edge(to(), at="m", action="go")
    whole = model(
        [automaton("a", *edges, locations=[setting, "m"])],
        [*X, transient("full", "bool", False), transient("cost", "real", 0)],
        "ma",
        [["go"]],
        properties={"p": op("Pmin", goal), "e": cost},
        constants=[{"name": "T", "type": "real", "value": 1}],
    )
    text, rng, refused = json.dumps(whole), random.Random(1), 0
    junk = [None, True, -1, 1e300, 10**30, math.nan, "", "x", "\ud800", [], [[]], {}, {"op": []}]
    for attempt in range(800):
        data = json.loads(text)
        slots = [(data, key) for key in whole]
        for holder, key in slots:
            if isinstance(inner := holder[key], dict | list):
                slots += [
                    (inner, k) for k in (inner if isinstance(inner, dict) else range(len(inner)))
                ]
        (holder, key), (donor, name) = rng.sample(slots, 2)
        holder[key] = copy.deepcopy(rng.choice([*junk, *[donor[name]] * 6]))
        damaged, cut = json.dumps(data), rng.randrange(len(text))
        (tmp_path / "m.jani").write_text(damaged if attempt % 8 else text[:cut] + text[cut + 3 :])
        try:
            load_file(tmp_path / "m.jani", {})
        except SojournError as error:
            refused += "m.jani" in str(error).encode().decode()
    assert refused > 400
